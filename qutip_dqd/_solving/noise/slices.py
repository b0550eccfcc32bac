"""One member's timeline, cut into slices in each of which the noise is held at its mean."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._experiment.experiment import Experiment
from ..._experiment.pieces import Drive, Pieces
from ..._experiment.resolved_steps import ResolvedStep
from ..._support.arrays import Array, Number, map_arrays
from ..._support.lazy import lazy

# A key holds the number of a slice's piece above this many bits, and its place in it below them.
_PLACE_BITS = 24


def is_driven(table: Pieces) -> Any:
    """Return whether a pulse is on, for each of the pieces."""
    drives = [*table.drive, *[drive for tone in table.tones for drive in tone.drive]]
    return sum(map(np.abs, drives)) != 0


def has_exchange(table: Pieces) -> Any:
    """Return whether the exchange is on, for each of the pieces."""
    return sum(map(np.abs, [table.exchange, *[ramp.exchange for ramp in table.ramps]])) != 0


def _acts(step: ResolvedStep) -> bool:
    """Return whether a kind of step may do anything to the spins that evolve."""
    return any(map(step.steers, (0, 1))) or step.instant is not None


def _is_idle(table: Pieces) -> Array:
    acts = (is_driven(table) | has_exchange(table)) & (table.duration != 0)
    return np.broadcast_to(np.logical_not(acts | (table.order >= 0)), table.length)


def _rows(table: Pieces, rows: Array, start: Array, duration: Array) -> Pieces:
    """Return the `rows` of a table, with other times."""
    if len(rows) == 1:
        return table.row(rows[0])._replace(start=start.item(), duration=duration.item())
    return table.take(rows)._replace(start=start, duration=duration)


@dataclass(frozen=True)
class Slices:
    """All of a timeline up to the last time that anything but its offset acts on a spin."""

    tables: list[Pieces]
    #: A name for each slice, which stays the same when other slices come or go.
    keys: Array
    #: When the last slice stops. From then on the spins are free.
    free_from: float

    @classmethod
    def of(cls, experiment: Experiment) -> Self:
        """Return an unbatched experiment's pieces, with idle ones that follow each other joined."""
        timeline, tables, keys, count = experiment.timeline, [], [np.zeros(0, int)], 0
        if not any(map(_acts, timeline.distinct)):
            return cls([], keys[0], 0.0)
        whole = [(table, _is_idle(table)) for table in timeline.tables(timeline.steps, 0.0, 2**30)]
        free_from = float(timeline.end)
        while whole and whole[-1][1].all():
            free_from = float(np.min(whole.pop()[0].start))
        for table, idle in whole:
            start, duration = (
                np.broadcast_to(x, table.length) for x in (table.start, table.duration)
            )
            rows = np.flatnonzero(~(idle & np.append(False, idle[:-1])))
            duration = np.add.reduceat(duration, rows)
            if table is whole[-1][0] and idle[-1]:
                free_from, rows, duration = float(start[rows[-1]]), rows[:-1], duration[:-1]
            tables.append(_without_idle_terms(_rows(table, rows, start[rows], duration)))
            keys.append((count + rows) << _PLACE_BITS)
            count += table.length
        return cls(tables, np.concatenate(keys), free_from)

    def __len__(self) -> int:
        return len(self.keys)

    def column(self, value: Callable[[Pieces], Any]) -> Array:
        """Return, for each slice, the number that `value` reads from its table."""
        parts = [np.full(table.length, value(table)) for table in self.tables]
        return np.concatenate(parts) if parts else np.zeros(0, bool)

    @lazy
    def starts(self) -> Array:
        """When each slice starts, and then `free_from`."""
        starts = np.append(self.column(lambda table: table.start), self.free_from)
        # Rounding must not put them out of order.
        return np.minimum.accumulate(starts[::-1])[::-1]

    @lazy
    def durations(self) -> Array:
        """How long each slice lasts, and then 0."""
        return np.append(self.column(lambda table: table.duration), 0.0)

    def between(self, first: int, stop: int) -> Iterator[tuple[slice, Pieces]]:
        """Yield the slices from `first` up to `stop` as tables, each with its place among all."""
        bounds = self._bounds
        for index in range(np.searchsorted(bounds, first, "right") - 1, len(self.tables)):
            table, begin = self.tables[index], int(bounds[index])
            low, high = max(first, begin), min(stop, begin + table.length)
            if low >= high:
                return
            if high - low < table.length:
                table = table.take(slice(low - begin, high - begin))
            yield slice(low, high), table

    @lazy
    def _bounds(self) -> Array:
        return np.cumsum([0, *[table.length for table in self.tables]])

    def cut(self, longest: Array) -> "Slices":
        """Cut each slice into parts of its `longest` length, and a remainder.

        As parameters change, a new part then grows from nothing, and no result jumps.
        """
        durations = self.durations[:-1]
        if not (longest < durations).any():
            return self
        longest = np.minimum(longest, durations)
        counts = np.ceil(np.maximum(durations / np.maximum(longest, 1e-300), 1)).astype(int)
        tables, keys = [], []
        for where, table in self.between(0, len(self)):
            rows = np.repeat(np.arange(table.length), counts[where])
            place, length = np.arange(len(rows)) - np.searchsorted(rows, rows), longest[where][rows]
            duration = np.clip(durations[where][rows] - place * length, 0, length)
            tables.append(_rows(table, rows, self.starts[where][rows] + place * length, duration))
            keys.append(self.keys[where][rows] + place)
        return Slices(tables, np.concatenate(keys), self.free_from)


def _without_idle_terms(table: Pieces) -> Pieces:
    """Return a table in which a term that is zero throughout is a plain zero, and costs nothing."""
    plain = map_arrays(lambda array: array if array.any() else 0.0, table)
    return plain._replace(start=table.start, duration=table.duration)


def perturbed(table: Pieces, noise: dict[str, Array]) -> Pieces:
    """Return a table's pieces with `noise` added, for a batch of (states, outputs, runs).

    `noise` holds the mean (pieces, 1, outputs, runs) of some sources, by name.
    """
    table = map_arrays(lambda array: array.reshape(-1, 1, 1, 1), table)._replace(ndim=3)
    if table.length == 1:
        noise = {name: values[0] for name, values in noise.items()}

    def scaled(value: Number, name: str) -> Any:
        return value * (1 + noise[name]) if name in noise and np.any(value) else value

    def drives(drive: Drive) -> Drive:
        return scaled(drive[0], "drive"), scaled(drive[1], "drive")

    return table._replace(
        offset=(table.offset[0] + noise.get("left", 0), table.offset[1] + noise.get("right", 0)),
        drive=drives(table.drive),
        exchange=scaled(table.exchange, "exchange"),
        tones=tuple(tone._replace(drive=drives(tone.drive)) for tone in table.tones),
        ramps=tuple(r._replace(exchange=scaled(r.exchange, "exchange")) for r in table.ramps),
    )
