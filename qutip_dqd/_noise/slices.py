"""The timeline of some members, cut into slices in each of which the noise is held constant."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._pair.tables import polynomials
from .._support.arrays import Array, Number, map_arrays, nonzero
from .._timeline.experiment import Experiment
from .._timeline.pieces import Drive, Pieces, Smooth


def is_driven(table: Pieces) -> Any:
    """Return whether a pulse is on, for each of the pieces."""
    drives = [*table.drive, *[drive for tone in table.tones for drive in tone.drive]]
    return sum(map(np.abs, drives)) != 0


def has_exchange(table: Pieces) -> Any:
    """Return whether the exchange is on, for each of the pieces."""
    return (
        sum(map(np.abs, [table.exchange, *[ramp.exchange for ramp in table.smooth_exchanges]])) != 0
    )


def speed(table: Pieces) -> Any:
    """Return a bound on how fast anything turns, for each of the pieces."""
    terms: list[Any] = [
        table.exchange,
        *[ramp.exchange * peak(ramp.smooth) for ramp in table.smooth_exchanges],
    ]
    terms += [*table.drive, *[table.shift[k] - table.offset[k] for k in (0, 1)]]
    for tone in table.tones:
        terms += [drive * peak(tone.smooth) for drive in tone.drive]
        terms += [] if tone.counter_rotating else [tone.frequency]
    return sum(map(np.abs, terms)) + shaping(table)


def peak(smooth: Smooth | None) -> float:
    """Return the largest magnitude of an envelope that is a function, or 1 if there is none."""
    return smooth.envelope.peak if smooth else 1.0


def shaping(table: Pieces) -> Any:
    """Return how fast such envelopes change, on average."""
    return sum(
        polynomials(own.envelope).radians.sum() / np.maximum(own.duration, 1e-100)
        for own in table.smooths
    )


def _of_members(array: Array, members: Array) -> Array:
    return array[..., members, :] if array.shape[-2] > 1 else array


def members_of(experiment: Experiment, members: Array) -> Experiment:
    """Return some of the M members, given in order, of an experiment of the shape (S, M, T)."""
    sharers, count, times = experiment.shape
    if len(members) == count:
        return experiment
    state, shape = _of_members(experiment.state, members), (sharers, len(members), times)
    return experiment._map(lambda array: _of_members(array, members), state=state, shape=shape)


@dataclass(frozen=True)
class NoiseSlices:
    """n slices in a row, for M members. Where a member needs fewer, some of its take no time."""

    #: All pieces of the timeline, and the number of each table's first one.
    source: tuple[Pieces, ...]
    bounds: Array
    #: (n,): the piece that each slice is part of, and its place in that piece.
    pieces: Array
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
        source = tuple(timeline.tables(timeline.steps, 0.0, 2**30))
        bounds = np.cumsum([0, *[table.length for table in source]])
        pieces, zeros = np.arange(bounds[-1]), np.zeros((bounds[-1], experiment.shape[1]))
        blank = cls(source, bounds, pieces, 0 * pieces, 0 * pieces, zeros, zeros)
        return replace(
            blank,
            is_active=blank.column(lambda t: is_driven(t) | has_exchange(t)).sum(axis=1) > 0,
            starts=blank.column(lambda table: table.start),
            durations=blank.column(lambda table: table.duration),
        )

    def __len__(self) -> int:
        return len(self.pieces)

    def __getitem__(self, rows: Any) -> "NoiseSlices":
        own = self.pieces, self.places, self.is_active, self.starts, self.durations
        return NoiseSlices(self.source, self.bounds, *[array[rows] for array in own])

    @property
    def stop(self) -> Array:
        """When the last slice stops, (M,)."""
        return self.starts[-1:].sum(axis=0) + self.durations[-1:].sum(axis=0)

    def of_members(self, members: Array) -> Self:
        """Return the slices of some members, which are given in order."""
        if len(members) == self.starts.shape[1]:
            return self
        source = map_arrays(lambda array: _of_members(array, members), self.source)
        starts, durations = self.starts[:, members], self.durations[:, members]
        return replace(self, source=source, starts=starts, durations=durations)

    def column(self, value: Callable[[Pieces], Any]) -> Array:
        """Return (n, M): for each slice, the number that `value` reads from its table."""
        out = np.empty((self.bounds[-1], 1, self.starts.shape[1], 1))
        for first, table in zip(self.bounds, self.source, strict=False):
            out[first : first + table.length] = value(table)
        return out[self.pieces, 0, :, 0]

    def cycles(self) -> Array:
        """Return roughly how often the spins turn, (M,)."""
        return self.is_active @ (self.column(speed) * self.durations) / (2 * np.pi)

    def until_free(self) -> "NoiseSlices":
        """Return the slices up to the last that does anything, with idle ones joined."""
        acts = self.is_active | self.column(lambda table: table.order >= 0).any(axis=1)
        count = np.flatnonzero(acts).max(initial=-1) + 1
        first = np.flatnonzero((acts | np.append(True, acts)[:-1])[:count])
        return replace(self[first], durations=np.add.reduceat(self.durations[:count], first))

    def cut(self, lengths: Array) -> "NoiseSlices":
        """Cut each slice into parts of the `lengths` (n, M), and a remainder.

        As parameters change, a new part then grows from nothing, and no result jumps.
        """
        lengths = np.minimum(lengths, self.durations)
        counts = np.ceil(self.durations / np.maximum(lengths, 1e-300) - 1e-9).max(axis=1).clip(1)
        return self._parts(counts.astype(int), lengths)

    def divided(self, counts: Array) -> "NoiseSlices":
        """Cut each slice into one of the `counts` (n,) of equal parts."""
        return self._parts(counts, self.durations / counts[:, None])

    def _parts(self, counts: Array, lengths: Array) -> "NoiseSlices":
        rows = np.repeat(np.arange(len(self)), counts)
        places, parts = np.arange(len(rows)) - np.searchsorted(rows, rows), self[rows]
        passed = np.minimum(places[:, None] * lengths[rows], parts.durations)
        durations = np.minimum(parts.durations - passed, lengths[rows])
        return replace(parts, places=places, starts=parts.starts + passed, durations=durations)

    def tables(self) -> Iterator[tuple[slice, Pieces]]:
        """Yield the slices as tables, each after its place among them."""
        owners = self.bounds.searchsorted(self.pieces, "right") - 1
        cuts = np.flatnonzero(np.diff(owners, prepend=-1, append=-1)).tolist()
        for where in map(slice, cuts, cuts[1:]):
            owner = owners[where.start]
            table = self.source[owner].take(self.pieces[where] - self.bounds[owner])
            # A term that is a plain zero costs the solver nothing.
            table = map_arrays(lambda array: array if array.any() else 0.0, table)
            start, duration = (by_piece(x[where, :, None]) for x in (self.starts, self.durations))
            instants = table.instants if np.any(table.order >= 0) else ()
            yield where, table._replace(start=start, duration=duration, instants=instants)


def by_piece(values: Array) -> Array:
    """Return `values` (pieces, M, runs) as `Pieces` holds them."""
    return values[:, None] if len(values) > 1 else values


def perturbed(table: Pieces, noise: dict[str, Any], gains: Any = (1.0, 1.0)) -> Pieces:
    """Return pieces with the `noise` of some sources, by name, and each spin's drive times a gain.

    All of them broadcast against the table's own numbers.
    """

    def scaled(value: Number, name: str, gain: Any = 1.0) -> Any:
        return value * gain * (1 + noise.get(name, 0.0)) if nonzero(value) else value

    def drives(drive: Drive) -> Drive:
        return scaled(drive[0], "drive", gains[0]), scaled(drive[1], "drive", gains[1])

    left, right = table.offset
    return table._replace(
        offset=(left + noise.get("left", 0.0), right + noise.get("right", 0.0)),
        drive=drives(table.drive),
        exchange=scaled(table.exchange, "exchange"),
        tones=tuple(tone._replace(drive=drives(tone.drive)) for tone in table.tones),
        smooth_exchanges=tuple(
            r._replace(exchange=scaled(r.exchange, "exchange")) for r in table.smooth_exchanges
        ),
    )
