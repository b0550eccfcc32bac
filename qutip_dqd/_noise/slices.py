"""The timeline of some members, cut into slices in each of which the noise is held constant.

A *piece* is the time between two switches of the controls, or an instant step. A *slice* is a part
of a piece. Solvers read either as a table (`Pieces`), whose numbers have an axis for its rows if it
has several, and then three batch axes (S, M, T): the *sharers* of one member's runs, such as
several initial states; the members; and the output times, or inside a solver the runs.

A *member* is one set of parameters in a batch. A slice is *active* while a drive or an exchange is
on. An *instant* step takes no time. An experiment's `sides` holds the device's numbers for each
spin, and an *offset* is what adds to a spin's splitting. `total_speed` bounds the angular frequency
at which the spins' state changes.

A table has `length` rows, each with a `start`, a `duration` and an `offset` for each spin, and
`take` picks some of them. `drive_strength` and `exchange_strength` bound a row's Rabi frequencies
and its exchange. An experiment's `_map` and `map_arrays` apply a function to each array.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._support.arrays import Array, map_arrays
from .._timeline.experiment import Experiment
from .._timeline.pieces import Pieces
from .terms import drive_strength, exchange_strength, total_speed

#: Asks the timeline for tables that are as long as they can be.
ALL_PIECES = 2**30
# A remainder below this fraction of a slice is rounding error, and gets no slice.
_ROUNDING = 1e-9


def _of_members(array: Array, members: Array) -> Array:
    """Return some `members` of an array (..., M, T), unless it is the same for all."""
    return array[..., members, :] if array.shape[-2] > 1 else array


def members_of(experiment: Experiment, members: Array) -> Experiment:
    """Return some of the M members, given in order, of an experiment of the shape (S, M, T)."""
    sharers, count, times = experiment.shape
    if len(members) == count:
        return experiment
    state, shape = _of_members(experiment.state, members), (sharers, len(members), times)
    return experiment._map(lambda array: _of_members(array, members), state=state, shape=shape)


def as_column(values: Array) -> Array:
    """Return `values` (rows, M, runs) with the axes of a table's numbers."""
    return values[:, None] if len(values) > 1 else values


@dataclass(frozen=True)
class NoiseSlices:
    """n slices in a row, for M members. Where a member needs fewer, some of its take no time."""

    #: The whole timeline, uncut.
    piece_tables: tuple[Pieces, ...]
    #: The number of each of those tables' first piece, and then the number of all pieces.
    first_pieces: Array
    #: (n,): the number of each slice's piece, and its place among the slices of that piece.
    piece_numbers: Array
    places: Array
    #: (n,): whether a drive or an exchange is on.
    is_active: Array
    #: (n, M).
    starts: Array
    durations: Array

    @classmethod
    def of(cls, experiment: Experiment) -> Self:
        """Return one slice for each piece of the timeline."""
        timeline = experiment.timeline
        tables = tuple(timeline.tables(timeline.steps, start=0.0, max_pieces=ALL_PIECES))
        first_pieces = np.cumsum([0, *[pieces.length for pieces in tables]])
        numbers = np.arange(first_pieces[-1])
        # `column` needs only the tables, the pieces' numbers and M.
        zeros = np.zeros((len(numbers), experiment.shape[1]))
        blank = cls(
            tables,
            first_pieces,
            numbers,
            places=0 * numbers,
            is_active=0 * numbers,
            starts=zeros,
            durations=zeros,
        )
        strengths = blank.column(lambda pieces: drive_strength(pieces) + exchange_strength(pieces))
        return replace(
            blank,
            is_active=strengths.sum(axis=1) > 0,
            starts=blank.column(lambda pieces: pieces.start),
            durations=blank.column(lambda pieces: pieces.duration),
        )

    def __len__(self) -> int:
        return len(self.piece_numbers)

    def __getitem__(self, rows: Any) -> "NoiseSlices":
        by_slice = self.piece_numbers, self.places, self.is_active, self.starts, self.durations
        return NoiseSlices(self.piece_tables, self.first_pieces, *[x[rows] for x in by_slice])

    @property
    def stop(self) -> Array:
        """When the last slice stops, (M,); 0 if there is none."""
        return self.starts[-1:].sum(axis=0) + self.durations[-1:].sum(axis=0)

    def of_members(self, members: Array) -> Self:
        """Return the slices of some members, which are given in order."""
        if len(members) == self.starts.shape[1]:
            return self
        tables = map_arrays(lambda array: _of_members(array, members), self.piece_tables)
        starts, durations = self.starts[:, members], self.durations[:, members]
        return replace(self, piece_tables=tables, starts=starts, durations=durations)

    def column(self, read: Callable[[Pieces], Any]) -> Array:
        """Return (n, M): for each slice, the number that `read` gives for its piece."""
        by_piece = np.empty((self.first_pieces[-1], 1, self.starts.shape[1], 1))
        for first, pieces in zip(self.first_pieces, self.piece_tables, strict=False):
            by_piece[first : first + pieces.length] = read(pieces)
        return by_piece[self.piece_numbers, 0, :, 0]  # from (pieces, S = 1, M, T = 1)

    def cycles(self) -> Array:
        """Return roughly how many revolutions the spins make in the active slices, (M,)."""
        return self.is_active @ (self.column(total_speed) * self.durations) / (2 * np.pi)

    def until_free(self, experiment: Experiment) -> "NoiseSlices":
        """Return the slices up to the last one that is not free, with free neighbours joined.

        In a *free* slice the spins only decay, and precess at the offsets of the device.
        """
        left, right = (side.offset for side in experiment.sides)

        def has_instant_or_offset(pieces: Pieces) -> Any:
            """Return whether each piece is an instant step, or shifts the device's offsets."""
            is_instant = pieces.order >= 0  # It numbers a piece's instant step, or is −1.
            return is_instant | (pieces.offset[0] != left) | (pieces.offset[1] != right)

        is_free = ~(self.is_active | self.column(has_instant_or_offset).any(axis=1))
        count = np.flatnonzero(~is_free).max(initial=-1) + 1
        follows_free = np.append(False, is_free)[:-1]
        kept = np.flatnonzero(~(is_free & follows_free)[:count])
        return replace(self[kept], durations=np.add.reduceat(self.durations[:count], kept))

    def cut(self, lengths: Array) -> "NoiseSlices":
        """Cut each slice into parts of the `lengths` (n, M), and a remainder.

        As parameters change, a new part then grows from nothing, and no result jumps.
        """
        lengths = np.minimum(lengths, self.durations)
        needed = np.ceil(self.durations / np.where(lengths > 0, lengths, 1) - _ROUNDING)
        return self._parts(needed.max(axis=1).clip(1).astype(int), lengths)

    def divided(self, counts: Array) -> "NoiseSlices":
        """Cut slice i into ``counts[i]`` equal parts."""
        return self._parts(counts, self.durations / counts[:, None])

    def _parts(self, counts: Array, lengths: Array) -> "NoiseSlices":
        """Cut slice i into ``counts[i]`` parts, of the `lengths` (n, M) for as long as it lasts."""
        parents = np.repeat(np.arange(len(self)), counts)
        places = np.arange(len(parents)) - np.searchsorted(parents, parents)
        whole = self[parents]
        elapsed = np.minimum(places[:, None] * lengths[parents], whole.durations)
        durations = np.minimum(whole.durations - elapsed, lengths[parents])
        return replace(whole, places=places, starts=whole.starts + elapsed, durations=durations)

    def tables(self) -> Iterator[tuple[slice, Pieces]]:
        """Yield the slices as tables, each after the rows that it holds."""
        table_of_slice = self.first_pieces.searchsorted(self.piece_numbers, "right") - 1
        # The rows at which a new table starts, and the end.
        edges = np.flatnonzero(np.diff(table_of_slice, prepend=-1, append=-1)).tolist()
        for rows in map(slice, edges, edges[1:]):
            number = table_of_slice[rows.start]
            pieces = self.piece_tables[number].take(
                self.piece_numbers[rows] - self.first_pieces[number]
            )
            start, duration = (as_column(x[rows, :, None]) for x in (self.starts, self.durations))
            # `order` says which of the table's `instants` each row is, or is −1 for none.
            instants = pieces.instants if np.any(pieces.order >= 0) else ()
            yield rows, pieces._replace(start=start, duration=duration, instants=instants)
