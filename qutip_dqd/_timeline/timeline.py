"""The one timeline that every solver reads: the steps on a device, as pieces of named terms."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, islice

import numpy as np

from .._experiment.sides import Sides
from .._support import progress
from .._support.arrays import Real, Shape, padded, stack
from .._support.lazy import lazy
from .pieces import Pieces, concatenate
from .resolved_steps import ResolvedStep
from .schedule import PlainStep, Schedule

# Resolved steps are kept while their number times the members is below this: some tens of MB.
_MAX_KEPT = 2**20


class _Unkept:
    """Steps that are resolved anew at each use, as all of them together would fill memory."""

    def __init__(
        self, resolve: Callable[[PlainStep], ResolvedStep], distinct: Sequence[PlainStep]
    ) -> None:
        self._resolve, self._distinct = resolve, distinct

    def __getitem__(self, index: int) -> ResolvedStep:
        progress.check()
        return self._resolve(self._distinct[index])

    def __iter__(self) -> Iterator[ResolvedStep]:
        return map(self.__getitem__, range(len(self._distinct)))


class Timeline:
    """Step i is ``distinct[order[i]]``, moved to its start and given the phase ``phases[i]``.

    Start times are added up as they are needed, so memory does not grow with the steps. A method
    that takes a range of `steps` takes the time at which the first of them starts, too.
    """

    def __init__(
        self, sides: Sides, schedule: Schedule, rwa: bool, members: Shape, spins: tuple[int, ...]
    ) -> None:
        def resolve(plain: PlainStep) -> ResolvedStep:
            return ResolvedStep(sides, plain, rwa, len(members), spins)

        distinct = schedule.distinct
        fits = len(distinct) * math.prod(members) <= _MAX_KEPT or len(distinct) <= 4
        self.distinct = list(map(resolve, distinct)) if fits else _Unkept(resolve, distinct)
        self.order, self.phases, self.ndim = schedule.order, schedule.phases, len(members)
        self.steps = range(len(self.order))

    def starts(self, steps: range, start: Real) -> Iterator[Real]:
        """Yield the time at which each step starts, and then that at which the last one stops."""
        order = self.order[steps.start : steps.stop]
        return accumulate((self.distinct[number].duration for number in order), initial=start)

    def stop(self, steps: range, start: Real) -> Real:
        """Return the time at which the last of `steps` stops."""
        return deque(self.starts(steps, start), maxlen=1)[0]

    @lazy
    def end(self) -> Real:
        """t_ESR."""
        return self.stop(self.steps, 0.0)

    def __iter__(self) -> Iterator[tuple[ResolvedStep, Real, float]]:
        """Yield each step with its start and phase."""
        start: Real = 0.0
        for number, phase in zip(self.order, self.phases, strict=True):
            step = self.distinct[number]
            yield step, start, phase
            start = start + step.duration

    def rows(self) -> Iterator[Pieces]:
        """Yield every piece on its own."""
        for step, start, phase in self:
            for pieces in step.pieces():
                yield from pieces.placed(start, phase).rows()

    def tables(self, steps: range, start: Real, most: int) -> Iterator[Pieces]:
        """Yield the pieces of `steps`, `most` at a time. Constant steps are joined in one table."""
        order = np.array(self.order[steps.start : steps.stop], int)
        distinct, own = np.unique(order, return_inverse=True)
        resolved = map(self.distinct.__getitem__, distinct.tolist())
        # An instant map takes as much memory as 16 pieces do.
        sizes = np.array(
            [(16 if s.instant else s.length) if s.is_constant else most + 1 for s in resolved], int
        )
        before = np.append(0, np.cumsum(sizes[own]))
        starts, first = self.starts(steps, start), 0
        while first < len(order):
            stop = max(int(np.searchsorted(before, before[first] + most, "right")) - 1, first + 1)
            begins = list(islice(starts, stop - first))
            phases = self.phases[steps.start + first : steps.start + stop]
            if len(begins) > 1:
                yield self._joined(order[first:stop], begins, phases)
            else:
                for pieces in self.distinct[order[first]].pieces(most):
                    yield pieces.placed(begins[0], phases[0])
            first = stop

    def _joined(self, order: np.ndarray, starts: list[Real], phases: list[float]) -> Pieces:
        """Return the pieces of several steps, picked from those of the few distinct ones."""
        distinct, own = np.unique(order, return_inverse=True)
        tables = [next(self.distinct[number].pieces()) for number in distinct]
        lengths = np.array([table.length for table in tables])
        first_of_own = np.cumsum(lengths) - lengths

        step = np.repeat(np.arange(len(order)), lengths[own])
        within_step = np.arange(len(step)) - np.searchsorted(step, step)
        pieces = concatenate(tables).take(first_of_own[own][step] + within_step)
        phase = np.array(phases)[step].reshape(-1, *padded((), self.ndim)) if any(phases) else 0.0
        return pieces.placed(stack(starts, self.ndim)[step], phase)
