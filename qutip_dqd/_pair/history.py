"""The spin pair in the dots at each output time.

Only the pieces that hold an output are taken one by one. All between them is crossed at once.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from .._experiment import pauli
from .._experiment.experiment import Experiment
from .._experiment.pieces import NEITHER, Pieces, frame_angles
from .._support import progress
from .._support.arrays import Array, Real, greatest, least, nonzero, shape_of
from . import crossing
from .dots import Walk

# A piece's stop and the next one's start are rounded differently; this covers the gap.
_OVERLAP = 1 + 1e-15


def history(experiment: Experiment, on_kernel: bool, coherences: bool) -> Array:
    """Return the state (4, 4, ...) at each output time: in the rotating frame, if `coherences`.

    From t_ESR on, the state only precesses at its offsets. That commutes with transport and decay,
    which `transport` then applies.
    """
    record = _Record(experiment, on_kernel, coherences)
    timeline = experiment.timeline
    for steps, holds_output in progress.weighted(record.stretches()):
        if holds_output:
            record.step(steps.start)
        else:
            for leg in record.legs(steps):
                record.cross(leg)

    columns = np.flatnonzero(record.times >= least(timeline.end))
    if columns.size:
        state, since = record.state, record.times[columns] - timeline.end
        if coherences:
            angles = [-s.offset * since if nonzero(s.offset) else 0.0 for s in experiment.sides]
            state = pauli.turn(record.turn_to(NEITHER), *angles)
        record.write(columns, state, timeline.end)
    return record.out


class _Record(Walk):
    """A walk that writes down the state as it passes the output times."""

    def __init__(self, experiment: Experiment, on_kernel: bool, coherences: bool) -> None:
        super().__init__(experiment, on_kernel)
        assert experiment.time is not None
        self.times, self._ordered = experiment.time, np.sort(experiment.time)
        self._coherences = coherences
        # A lone spin's map is needed whole, as it may turn coherences into populations.
        size = 4 if coherences or len(experiment.spins) == 1 else 2
        self.out = np.empty((size, size, *experiment.shape))

    def _holding(self, earliest: Array, latest: Array) -> list[int]:
        """Return which of some spans of time hold an output."""
        before = np.searchsorted(self._ordered, earliest, "left")
        return np.flatnonzero(np.searchsorted(self._ordered, latest, "right") > before).tolist()

    def stretches(self) -> Iterator[tuple[float, tuple[range, bool]]]:
        """Yield each step that holds outputs, and the runs between them, with their shares."""
        timeline = self.experiment.timeline
        bounds = np.array([(least(t), greatest(t)) for t in timeline.starts(timeline.steps, 0.0)])
        holding = set(self._holding(bounds[:-1, 0], bounds[1:, 1]))
        cuts = {0, *holding, *[index + 1 for index in holding]}
        if self._ordered[-1] >= bounds[-1, 0]:
            cuts.add(len(timeline.steps))
        for first, stop in pairwise(sorted(cuts)):
            yield (stop - first) / max(cuts), (range(first, stop), first in holding)

    def step(self, index: int) -> None:
        """Cross a step that holds outputs."""
        timeline = self.experiment.timeline
        step, start = timeline.distinct[timeline.order[index]], self.time
        members = math.prod(step.shape)
        tables = step.pieces(crossing.pieces_at_once(members, self.state, self.on_kernel))
        azimuth = timeline.phases[index] + step.plain.phase
        self.turn_to(frame_angles(step.shift, start, azimuth))

        for table in progress.weighted((t.length / step.length, t) for t in tables):
            table, done = table.placed(start, timeline.phases[index]), 0
            rows = [0]
            if table.length > 1:
                starts, stops = (
                    np.reshape(x, (table.length, -1)) for x in (table.start, table.stop)
                )
                rows = self._holding(starts.min(axis=1), stops.max(axis=1) * _OVERLAP)
            for row in progress.each(rows):
                self._skip(table, done, row)
                self._piece(table.row(row) if table.length > 1 else table)
                done = row + 1
            self._skip(table, done, table.length)
        self.time = start + step.duration
        self.frame = frame_angles(step.shift, self.time, azimuth)

    def _skip(self, table: Pieces, first: int, stop: int) -> None:
        if first < stop:
            rows = table.take(slice(first, stop))
            self.state = crossing.pieces(self.experiment, rows, self.state, self.on_kernel)

    def _piece(self, piece: Pieces) -> None:
        experiment, times, last = self.experiment, self.times, self._ordered[-1]
        latest = greatest(piece.stop) * _OVERLAP
        columns = np.flatnonzero((times >= least(piece.start)) & (times <= latest))
        # The piece's end rides along as one more time, unless no output lies beyond it.
        wanted = np.append(times[columns], np.inf if last * _OVERLAP >= least(piece.stop) else last)
        elapsed = np.maximum(np.minimum(wanted - piece.start, piece.duration), 0)
        path = crossing.pieces(
            experiment, piece._replace(duration=elapsed), self.state, self.on_kernel
        )
        self.state = path[..., -1:]
        if columns.size:
            path = path[..., :-1] if path.shape[-1] > 1 else path
            if self._coherences:
                path = crossing.turn(experiment, path, piece.frame_angles(wanted[:-1]), NEITHER)
            self.write(columns, path, piece.start)

    def write(self, columns: Array, values: Array, start: Real) -> None:
        """Fill `columns` for the members that have reached `start`; later pieces overwrite them."""
        in_order = columns[-1] - columns[0] < columns.size
        where = slice(columns[0], columns[-1] + 1) if in_order else columns
        values = values[: len(self.out), : len(self.out)]
        if shape_of(start):
            values = np.where(self.times[columns] >= start, values, self.out[..., where])
        self.out[..., where] = values
