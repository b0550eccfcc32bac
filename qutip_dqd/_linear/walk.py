"""The one walk: carry a state through tables, from frame to frame, and write down the outputs."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._support import progress, tiling
from .._support.arrays import Array, Real, Shape, joint_shape, map_arrays, padded
from . import plan, product, solvers, varying
from .folding import contract
from .table import AT_REST, Frame, Table

#: Takes a part of the output times, the state there (count, size, ..., times), and the start of
#: their piece. Where that differs between members, the values hold only for those that it has
#: reached. A time at which two pieces meet is written by both, and the later one holds.
Write: TypeAlias = Callable[[slice, Array, Real], None]


class Walk:
    """Some `vectors` (count, size, ...) on their way through tables that follow each other.

    They stay in the frame of their last piece until another one is needed.
    """

    def __init__(
        self,
        vectors: Array,
        times: Array | None = None,
        write: Write | None = None,
        *,
        frame: Frame = AT_REST,
        any_frame: bool = False,
        readout: Any = None,
    ) -> None:
        """Start in `frame`.

        The rising output `times` lie along the last batch axis, where all else has length 1. They
        are written in the frame at rest, unless `any_frame` will do.
        """
        self.vectors, self.frame = vectors, frame
        self._times, self._write, self._any_frame = times, write, any_frame
        self._readout = readout
        self._last: Table | None = None

    def propagate(self, table: Table) -> None:
        """Take the state through a table."""
        holding = self._holding(table)
        if not holding:
            self._pass(table)
        elif self._are_outputs_spread(table, holding):
            most = solvers.pieces_at_once(table)
            for first in progress.each(range(0, table.length, most)):
                self._write_pieces(table.take(slice(first, first + most)))
        else:
            done = 0
            for index in progress.each(holding):
                if done < index:
                    self._pass(table.take(slice(done, index)))
                self._write_piece(table.take(index))
                done = index + 1
            if done < table.length:
                self._pass(table.take(slice(done, None)))

    def at_rest(self) -> Array:
        """Return the state after the last table, in the frame at rest."""
        if self._last is not None:
            last = self._last.take(self._last.length - 1)
            self._turn(last, AT_REST, last.stop)
        return self.vectors

    def shared_propagator(self, table: Table, others: Shape = ()) -> Array | None:
        """Return a table's propagator (size, size, ...) if enough vectors share it, or else None.

        The state is left ready to be multiplied by it. `others` is the shape of whatever else the
        propagator is going to be multiplied by.
        """
        count, size, *batch = self.vectors.shape
        if self.vectors.size <= plan.SHARED_FROM:
            return None
        own = joint_shape(table.shape, others)
        if count * math.prod(joint_shape(own, tuple(batch))) <= size * math.prod(own):
            return None
        # The turn by the phase is part of the propagator, since it has few members.
        frame, start = table.frames(0)
        self._turn(table, frame._replace(phase=0.0), start)
        inner = Walk(np.eye(size).reshape(size, size, *padded((), len(batch))), frame=self.frame)
        inner._through(table)
        self.frame, self._last = inner.frame, table
        return inner.vectors

    def _turn(self, table: Table, frame: Frame, time: Real) -> None:
        if angles := frame.angles_from(self.frame, time):
            self.vectors = table.terms.rotate(self.vectors, angles)
        self.frame = frame

    def _pass(self, table: Table) -> None:
        """Cross pieces that hold no output."""
        matrix = self.shared_propagator(table)
        if matrix is None:
            self._through(table)
        else:
            self.vectors = contract(self.vectors, matrix)

    def _through(self, table: Table) -> None:
        self._turn(table, *table.frames(0))
        self.vectors = solvers.propagate(table, self.vectors, solvers.rotations_between(table))
        self.frame, self._last = table.frames(-1)[0], table

    def _outputs_in(self, table: Table) -> tuple[Array, Array]:
        """Return for each piece the first output that any member has in it, and the one beyond."""
        assert self._times is not None
        starts, stops = (
            np.reshape(x, (len(x) if np.ndim(x) > table.ndim else 1, -1))
            for x in (np.asarray(table.start), np.asarray(table.stop))
        )
        latest = stops.max(axis=1)
        # A piece's stop and the next one's start are rounded differently. This covers the gap.
        latest = latest + 1e-15 * np.maximum(np.abs(latest), np.abs(starts).max(axis=1))
        first = self._times.searchsorted(starts.min(axis=1))
        return first, self._times.searchsorted(latest, "right")

    def _holding(self, table: Table) -> list[int]:
        """Return the pieces that hold an output."""
        if self._times is None:
            return []
        first, stop = self._outputs_in(table)
        return np.flatnonzero(np.broadcast_to(stop > first, table.length)).tolist()

    def _are_outputs_spread(self, table: Table, holding: list[int]) -> bool:
        """Return whether many pieces of few members hold a few outputs each."""
        if len(holding) < 3 or table.maps or solvers.pieces_at_once(table) == 1:
            return False
        first, stop = self._outputs_in(table)
        is_one_clock = np.size(table.start) == table.length == len(first)
        are_few = stop[-1] - first[0] <= plan.OUTPUTS_AT_ONCE * len(holding)
        return is_one_clock and are_few and self.vectors.size <= plan.PIECES_AT_ONCE

    def _write_piece(self, piece: Table) -> None:
        """Cross one piece. The times since its start take the place of its duration."""
        assert self._times is not None
        self._turn(piece, piece.frame, piece.start)
        self._last, began = piece, piece.start
        first, stop = (int(bound[0]) for bound in self._outputs_in(piece))
        members = math.prod(joint_shape(piece.shape, self.vectors.shape[2:]))
        count, size = self.vectors.shape[:2]
        reads_terms = self._readout is not None and varying.can_read(piece, self.vectors)
        numbers = members * count * (self._readout.shape[0] if reads_terms else size)
        most = max(4 * tiling.WORKING_NUMBERS // max(numbers, 1), 1)
        for column in progress.each(range(first, stop, most)):
            columns = slice(column, min(column + most, stop))
            # The piece's end rides along with the last outputs, as one more time.
            is_last = columns.stop == stop
            times = np.append(self._times[columns], [np.inf] if is_last else [])
            elapsed = np.maximum(np.minimum(times - piece.start, piece.duration), 0)
            timed = piece._replace(duration=elapsed)
            if reads_terms:
                assert self._write is not None
                path, end = varying.read(timed, self.vectors, self._readout)
                self._write(columns, path[..., : columns.stop - column], began)
            else:
                path = solvers.propagate(timed, self.vectors)
                self._put(piece, columns, path[..., : columns.stop - column], began)
                end = path[..., -1:]
            if is_last or piece.period is None:
                self.vectors, passed = end, elapsed[..., -1:]
                later = {"start": piece.start + passed, "clock": piece.clock + passed}
                piece = piece._replace(duration=piece.duration - passed, order=-1, **later)

    def _write_pieces(self, table: Table) -> None:
        """Cross many pieces at once, and then solve each output from the start of its piece."""
        assert self._times is not None
        if table.length == 1:
            self.propagate(table)
            return
        self._turn(table, *table.frames(0))
        so_far = product.running(solvers.propagators(table, solvers.rotations_between(table)))
        after = np.einsum("ci...,p...ij->pcj...", self.vectors, so_far)
        before = np.concatenate([np.broadcast_to(self.vectors, after[:1].shape), after[:-1]])
        self.vectors, self.frame, self._last = after[-1], table.frames(-1)[0], table

        begins, ends = self._outputs_in(table)
        columns = slice(int(begins[0]), int(ends[-1]))
        if len(times := self._times[columns]):
            owners = np.ravel(table.start).searchsorted(times, "right") - 1

            def along_times(array: Array) -> Array:
                return array[owners].swapaxes(0, -1)[0] if array.ndim > table.ndim else array

            each = map_arrays(along_times, table)._replace(length=1)
            each = each._replace(duration=np.minimum(times - each.start, each.duration))
            self._put(
                each,
                columns,
                solvers.propagate(each, along_times(before)),
                float(np.min(table.start)),
            )

    def _put(self, piece: Table, columns: slice, values: Array, since: Real) -> None:
        assert self._times is not None
        assert self._write is not None
        angles = () if self._any_frame else AT_REST.angles_from(piece.frame, self._times[columns])
        values = piece.terms.rotate(values, angles) if angles else values
        if self._readout is not None:
            read = self._readout @ values.swapaxes(0, 1).reshape(values.shape[1], -1)
            values = read.reshape(len(read), len(values), *values.shape[2:]).swapaxes(0, 1)
        count = columns.stop - columns.start
        self._write(columns, np.broadcast_to(values, (*values.shape[:-1], count)), since)
