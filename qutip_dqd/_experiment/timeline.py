"""The one timeline that every solver reads: the steps on a device, as pieces of named terms."""

from collections import deque
from collections.abc import Iterator
from itertools import accumulate, islice

import numpy as np

from .._support.arrays import Real, padded, stack
from .._support.lazy import lazy
from .pieces import Pieces, concatenate
from .schedule import Schedule
from .segments import Segment
from .sides import Sides


class Timeline:
    """Step i is ``segments[order[i]]``, moved to its start and given the phase ``phases[i]``.

    Start times are added up as they are needed, so memory does not grow with the steps. A method
    that takes a range of `steps` takes the time at which the first of them starts, too.
    """

    def __init__(
        self, sides: Sides, schedule: Schedule, rwa: bool, ndim: int, spins: tuple[int, ...]
    ) -> None:
        self.segments = [Segment(sides, kind, rwa, ndim, spins) for kind in schedule.kinds]
        self.order, self.phases, self.ndim = schedule.order, schedule.phases, ndim
        self.steps = range(len(self.order))

    def starts(self, steps: range, start: Real) -> Iterator[Real]:
        """Yield the time at which each step starts, and then that at which the last one stops."""
        durations = [segment.duration for segment in self.segments]
        kinds = self.order[steps.start : steps.stop]
        return accumulate(map(durations.__getitem__, kinds), initial=start)

    def stop(self, steps: range, start: Real) -> Real:
        """Return the time at which the last of `steps` stops."""
        return deque(self.starts(steps, start), maxlen=1)[0]

    @lazy
    def end(self) -> Real:
        """t_ESR."""
        return self.stop(self.steps, 0.0)

    def __iter__(self) -> Iterator[tuple[Segment, Real, float]]:
        """Yield each step's segment, start and phase."""
        segments = map(self.segments.__getitem__, self.order)
        return zip(segments, self.starts(self.steps, 0.0), self.phases, strict=False)

    def rows(self) -> Iterator[Pieces]:
        """Yield every piece on its own."""
        for segment, start, phase in self:
            for pieces in segment.pieces():
                yield from pieces.placed(start, phase).rows()

    def tables(self, steps: range, start: Real, most: int) -> Iterator[Pieces]:
        """Yield the pieces of `steps`, `most` at a time. Constant steps are joined in one table."""
        sizes = np.array([s.length if s.is_constant else most + 1 for s in self.segments])
        order = np.array(self.order[steps.start : steps.stop], int)
        before = np.append(0, np.cumsum(sizes[order]))
        starts, first = self.starts(steps, start), 0
        while first < len(order):
            stop = max(int(np.searchsorted(before, before[first] + most, "right")) - 1, first + 1)
            begins = list(islice(starts, stop - first))
            phases = self.phases[steps.start + first : steps.start + stop]
            if len(begins) > 1:
                yield self._joined(order[first:stop], begins, phases)
            else:
                for pieces in self.segments[order[first]].pieces(most):
                    yield pieces.placed(begins[0], phases[0])
            first = stop

    def _joined(self, order: np.ndarray, starts: list[Real], phases: list[float]) -> Pieces:
        """Return the pieces of several steps, picked from those of their few kinds."""
        kinds, kind_of_step = np.unique(order, return_inverse=True)
        tables = [next(self.segments[kind].pieces()) for kind in kinds]
        lengths = np.array([table.length for table in tables])
        first_of_kind = np.cumsum(lengths) - lengths

        step = np.repeat(np.arange(len(order)), lengths[kind_of_step])
        within_step = np.arange(len(step)) - np.searchsorted(step, step)
        pieces = concatenate(tables).take(first_of_kind[kind_of_step][step] + within_step)
        phase = np.array(phases)[step].reshape(-1, *padded((), self.ndim)) if any(phases) else 0.0
        return pieces.placed(stack(starts, self.ndim)[step], phase)
