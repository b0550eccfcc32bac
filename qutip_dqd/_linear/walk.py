"""The one walk: take a state through tables, from frame to frame, and write down the outputs.

A *table* is a row of *pieces* of time. In each, the state's row vectors (count, size, ...) obey a
linear equation in that piece's rotating frame. ``...`` is the batch, and a *member* is one entry of
it. An *output* is the state at one of the times that were asked for. Those times lie along the
batch's last axis, where everything else has length 1.

A table has `length` pieces, and ``take`` picks some. Its batch has `ndim` axes, of which its
propagator depends on `shape`, and a number that differs between pieces has one more axis in front.
``frames(k)`` gives the frame and the start of piece k. A frame is rotated against the one `AT_REST`
by speeds · t − phase. A piece may begin with one of the instant `maps`, whose index is its `order`,
or −1. The parts of its equation that vary start at the time `clock`, and repeat after its `period`,
unless that is None.

``solvers.propagators`` forms the propagators (pieces, ..., size, size) of up to ``pieces_at_once``
pieces together; that number is 1 for a large batch. ``product.running`` gives their cumulative
products. ``contract`` multiplies vectors by a matrix (size, size, ...).

A table's `terms` rotate vectors, and ``new.angles_from(old, time)`` is the rotation between two
frames. ``solvers.propagate`` takes vectors through a table, and ``rotations_between`` gives the
rotation after each piece into the next one's frame. The *stepper*, in `varying`, is the solver by
Taylor series. `MAX_NUMBERS_AT_ONCE` is the size limit for a batch that counts as small, and
`WORKING_NUMBERS` that of a working array. ``padded((), n)`` is n ones.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._support import progress, tiling
from .._support.arrays import Array, Real, Shape, joint_shape, map_arrays, padded
from . import product, solvers, varying
from .folding import contract
from .table import AT_REST, Frame, Table

#: Takes a part of the output times, the state there (count, size, ..., times), and the start of
#: their piece. Where that differs between members, the values hold only for those that it has
#: reached. A time at which two pieces meet is written by both, and the later one holds.
Write: TypeAlias = Callable[[slice, Array, Real], None]

# The outputs of many pieces are solved together if each piece has at most this many on average.
# That takes 5 µs for an output, against 150 µs for a piece on its own.
_MAX_OUTPUTS_A_PIECE = 24
# A propagator is formed for members to share only if the state has more numbers than this, since
# applying it costs 40 µs of Python.
_SHARED_FROM = 256
_NO_TIMES = np.empty(0)


class Walk:
    """Some `vectors` (count, size, ...) on their way through tables that follow each other.

    They stay in the `frame` of their last piece until another one is needed.
    """

    def __init__(
        self,
        vectors: Array,
        times: Array | None = None,
        write: Write = lambda *_: None,
        *,
        frame: Frame = AT_REST,
        any_frame: bool = False,
        readout: Any = None,
    ) -> None:
        """Start in `frame`, and hand the outputs at the rising `times` to `write`.

        They are in the frame at rest, unless `any_frame` will do. With a `readout` matrix
        (readings, size), dense or sparse, that times each vector is written in its place.
        """
        self.vectors, self.frame = vectors, frame
        self._times, self._write = _NO_TIMES if times is None else times, write
        self._any_frame, self._readout = any_frame, readout
        self._last_table: Table | None = None

    def propagate(self, table: Table) -> None:
        """Take the state through a table."""
        with_outputs = self._pieces_with_outputs(table)
        # The outputs are solved for many pieces at once, or else for one piece after another.
        if not with_outputs:
            self._propagate_without_outputs(table)
        elif self._are_outputs_spread(table, len(with_outputs)):
            for chunk in progress.each(tiling.chunks(table.length, solvers.pieces_at_once(table))):
                self._write_pieces(table.take(chunk))
        else:
            done = 0
            for index in progress.each(with_outputs):
                if done < index:
                    self._propagate_without_outputs(table.take(slice(done, index)))
                self._write_piece(table.take(index))
                done = index + 1
            if done < table.length:
                self._propagate_without_outputs(table.take(slice(done, None)))

    def at_rest(self) -> Array:
        """Return the state after the last table, in the frame at rest."""
        if self._last_table is not None:
            last_piece = self._last_table.take(self._last_table.length - 1)
            self._rotate(last_piece, AT_REST, last_piece.stop)
        return self.vectors

    def shared_propagator(self, table: Table, others: Shape = ()) -> Array | None:
        """Return a table's propagator (size, size, ...) if enough vectors share it, or else None.

        The state is left ready to be multiplied by it. `others` is the batch shape of whatever else
        the propagator is going to be multiplied by.
        """
        count, size, *batch = self.vectors.shape
        if self.vectors.size <= _SHARED_FROM:
            return None
        # A propagator costs as much as `size` vectors do.
        propagator_shape = joint_shape(table.shape, others)
        vector_count = count * math.prod(joint_shape(propagator_shape, tuple(batch)))
        if vector_count <= size * math.prod(propagator_shape):
            return None
        # The rotation by the frame's phase is left to the propagator, which has fewer members.
        frame, start = table.frames(0)
        self._rotate(table, frame._replace(phase=0.0), start)
        unit = Walk(np.eye(size).reshape(size, size, *padded((), len(batch))), frame=self.frame)
        unit._propagate_vectors(table)
        self.frame, self._last_table = unit.frame, table
        return unit.vectors

    def _rotate(self, table: Table, frame: Frame, time: Real) -> None:
        """Move the state into `frame`, at `time`."""
        if angles := frame.angles_from(self.frame, time):
            self.vectors = table.terms.rotate(self.vectors, angles)
        self.frame = frame

    def _propagate_without_outputs(self, table: Table) -> None:
        """Take the state through a table, by its propagator if enough vectors share that."""
        propagator = self.shared_propagator(table)
        if propagator is None:
            self._propagate_vectors(table)
        else:
            self.vectors = contract(self.vectors, propagator)

    def _propagate_vectors(self, table: Table) -> None:
        """Take the vectors themselves through a table, into the frame of its last piece."""
        self._rotate(table, *table.frames(0))
        self.vectors = solvers.propagate(table, self.vectors, solvers.rotations_between(table))
        self.frame, self._last_table = table.frames(-1)[0], table

    def _output_ranges(self, table: Table) -> tuple[Array, Array]:
        """Return for each piece the first output that any member has in it, and the one beyond."""
        # Both are (pieces or 1, members).
        starts, stops = (
            np.reshape(time, (len(time) if time.ndim > table.ndim else 1, -1))
            for time in (np.asarray(table.start), np.asarray(table.stop))
        )
        earliest, latest = starts.min(axis=1), stops.max(axis=1)
        # A piece's stop and the next one's start are rounded differently. This covers the gap.
        rounding = 1e-15 * np.maximum(np.abs(latest), np.abs(starts).max(axis=1))
        return self._times.searchsorted(earliest), self._times.searchsorted(
            latest + rounding, "right"
        )

    def _pieces_with_outputs(self, table: Table) -> list[int]:
        """Return the indices of the pieces in which any member has an output."""
        if not len(self._times):
            return []
        first, beyond = self._output_ranges(table)
        return np.flatnonzero(np.broadcast_to(beyond > first, table.length)).tolist()

    def _are_outputs_spread(self, table: Table, pieces_with_outputs: int) -> bool:
        """Return whether several pieces of few members have a few outputs each."""
        # Fewer than three such pieces are not worth joining.
        if pieces_with_outputs < 3 or table.maps or solvers.pieces_at_once(table) == 1:
            return False
        first, beyond = self._output_ranges(table)
        members_share_starts = np.size(table.start) == table.length == len(first)
        are_few = beyond[-1] - first[0] <= _MAX_OUTPUTS_A_PIECE * pieces_with_outputs
        return members_share_starts and are_few and self.vectors.size <= solvers.MAX_NUMBERS_AT_ONCE

    def _write_piece(self, piece: Table) -> None:
        """Go through one piece. The output times since its start take the place of its duration."""
        self._rotate(piece, piece.frame, piece.start)
        self._last_table, start = piece, piece.start
        first, beyond = (int(bound[0]) for bound in self._output_ranges(piece))

        # The stepper can apply the readout itself, and then forms no states for the outputs.
        stepper_reads = self._readout is not None and varying.can_read(piece, self.vectors)
        count, size, *batch = self.vectors.shape
        members = math.prod(joint_shape(piece.shape, tuple(batch)))
        numbers_an_output = members * count * (self._readout.shape[0] if stepper_reads else size)
        # A chunk of outputs fills at most four working arrays.
        max_outputs = 4 * tiling.WORKING_NUMBERS // max(numbers_an_output, 1)

        for chunk in progress.each(tiling.chunks(beyond - first, max_outputs)):
            outputs = slice(first + chunk.start, first + chunk.stop)
            # The piece's end is solved with the last outputs, as one more time: inf, which is cut
            # to the duration.
            is_last = outputs.stop == beyond
            times = np.append(self._times[outputs], [np.inf] if is_last else [])
            elapsed = np.maximum(np.minimum(times - piece.start, piece.duration), 0)
            timed = piece._replace(duration=elapsed)
            # `path` is the readout or the state at those times, and `end` the state at the last.
            if stepper_reads:
                path, end = varying.read(timed, self.vectors, self._readout)
                self._write(outputs, path[..., : chunk.stop - chunk.start], start)
            else:
                path = solvers.propagate(timed, self.vectors)
                end = path[..., -1:]
                self._write_states(piece, outputs, path[..., : chunk.stop - chunk.start], start)

            # Go on from the last of these times. A periodic piece reaches any time as quickly from
            # its start, and with less rounding. What is left of a piece has no instant map.
            if is_last or piece.period is None:
                self.vectors, passed = end, elapsed[..., -1:]
                piece = piece._replace(start=piece.start + passed, clock=piece.clock + passed)
                piece = piece._replace(duration=piece.duration - passed, order=-1)

    def _write_pieces(self, table: Table) -> None:
        """Go through many pieces at once, then solve each output from the start of its piece."""
        if table.length == 1:
            self.propagate(table)
            return
        # The states after and before each piece, (pieces, count, size, ...).
        self._rotate(table, *table.frames(0))
        cumulative = product.running(solvers.propagators(table, solvers.rotations_between(table)))
        after = np.einsum("ci...,p...ij->pcj...", self.vectors, cumulative)
        before = np.concatenate([np.broadcast_to(self.vectors, after[:1].shape), after[:-1]])
        self.vectors, self.frame, self._last_table = after[-1], table.frames(-1)[0], table

        first, beyond = self._output_ranges(table)
        outputs = slice(int(first[0]), int(beyond[-1]))
        if not len(times := self._times[outputs]):
            return
        piece_of_output = np.ravel(table.start).searchsorted(times, "right") - 1

        def by_output(array: Array) -> Array:
            """Turn the axis of the pieces, if there is one, into the last axis of the batch."""
            return array[piece_of_output].swapaxes(0, -1)[0] if array.ndim > table.ndim else array

        # One piece, whose numbers differ from output to output.
        piece = map_arrays(by_output, table)._replace(length=1)
        piece = piece._replace(duration=np.minimum(times - piece.start, piece.duration))
        states = solvers.propagate(piece, by_output(before))
        self._write_states(piece, outputs, states, float(np.min(table.start)))

    def _write_states(self, piece: Table, outputs: slice, states: Array, start: Real) -> None:
        """Write `states` (count, size, ..., outputs or 1), which are in the piece's frame."""
        times = self._times[outputs]
        if not self._any_frame and (angles := AT_REST.angles_from(piece.frame, times)):
            states = piece.terms.rotate(states, angles)
        if self._readout is not None:
            count, size, *batch = states.shape
            readings = self._readout @ states.swapaxes(0, 1).reshape(size, -1)
            states = readings.reshape(len(readings), count, *batch).swapaxes(0, 1)
        self._write(outputs, np.broadcast_to(states, (*states.shape[:-1], len(times))), start)
