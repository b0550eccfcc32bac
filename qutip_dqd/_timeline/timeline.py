"""The one timeline that every solver reads: the steps on a device, as pieces of named terms.

A *piece* is the time between two switches, and `Pieces` holds several as the rows of arrays. A step
that recurs is resolved only once, as one of the *distinct* steps, which all start at time 0. One
index of the batch is a *member*.

A resolved step has `length` pieces, and `is_constant` if none of them varies in time. Its `instant`
is its map if it takes no time. ``placed(start, phase)`` moves pieces to a start time, and rotates
their frame about z by a phase.

The `schedule` lists the steps as the user's plain numbers, and to *resolve* one is to work out its
duration, frame and pieces on the device's two `sides`, with or without the rotating-wave
approximation, `rwa`. ``step.pieces(n)`` yields its pieces at most n at a time, and by default all
at once. ``rows`` yields them singly, and ``take`` picks some by index. In shapes ``...`` is the
batch, and ``padded((), ndim)`` is one 1 for each of its axes.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, islice

import numpy as np

from .._experiment.sides import Sides
from .._support import progress
from .._support.arrays import Array, Real, Shape, padded, stack
from .._support.lazy import lazy
from .pieces import Pieces, concatenate
from .resolved_steps import ResolvedStep
from .schedule import PlainStep, Schedule

# Resolved steps are kept while their number times the members is below this: some tens of MB.
_MAX_KEPT = 2**20
# This many are kept for any batch, since they are no larger than the user's own arrays.
_ALWAYS_KEPT = 4
# An instant map, a 16 × 16 matrix, takes about as much memory as this many pieces.
_PIECES_IN_A_MAP = 16


class _ResolvedOnDemand:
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
        """`members` is the batch shape. Only the `spins` evolve: 0 is the left, and 1 the right."""

        def resolve(plain: PlainStep) -> ResolvedStep:
            return ResolvedStep(sides, plain, rwa, len(members), spins)

        plains = schedule.distinct
        fits = len(plains) * math.prod(members) <= _MAX_KEPT or len(plains) <= _ALWAYS_KEPT
        self.distinct = list(map(resolve, plains)) if fits else _ResolvedOnDemand(resolve, plains)
        self.order, self.phases = schedule.order, schedule.phases
        #: The number of batch axes.
        self.ndim = len(members)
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
        """The time at which the last step stops, the paper's t_ESR."""
        return self.stop(self.steps, start=0.0)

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

    def tables(self, steps: range, start: Real, max_pieces: int) -> Iterator[Pieces]:
        """Yield the pieces of `steps` in order, at most `max_pieces` at a time.

        Neighbouring steps are joined while they fit. One that varies in time comes alone.
        """

        def size(step: ResolvedStep) -> int:
            """Return how much of `max_pieces` a step takes up."""
            if not step.is_constant:
                return max_pieces + 1  # so that it fits beside no other
            return _PIECES_IN_A_MAP if step.instant else step.length

        order = np.array(self.order[steps.start : steps.stop], int)
        numbers, which = np.unique(order, return_inverse=True)  # order = numbers[which]
        sizes = np.array([size(self.distinct[number]) for number in numbers.tolist()], int)[which]
        size_before = np.append(0, np.cumsum(sizes))  # (steps + 1,)

        all_starts, first = self.starts(steps, start), 0
        while first < len(order):
            # The steps from `first` up to `stop` fit together. One that is too large is cut up.
            last_fit = (
                int(np.searchsorted(size_before, size_before[first] + max_pieces, "right")) - 1
            )
            stop = max(last_fit, first + 1)
            starts = list(islice(all_starts, stop - first))
            phases = self.phases[steps.start + first : steps.start + stop]
            if len(starts) > 1:
                yield self._joined(order[first:stop], starts, phases)
            else:
                for pieces in self.distinct[order[first]].pieces(max_pieces):
                    yield pieces.placed(starts[0], phases[0])
            first = stop

    def _joined(self, order: Array, starts: list[Real], phases: list[float]) -> Pieces:
        """Return the pieces of the constant steps ``distinct[order]``, at their `starts`.

        They are picked by index from a pool that holds the pieces of each distinct step once.
        """
        numbers, which = np.unique(order, return_inverse=True)  # order = numbers[which]
        pool = [next(self.distinct[number].pieces()) for number in numbers]
        lengths = np.array([pieces.length for pieces in pool])
        first_in_pool = (np.cumsum(lengths) - lengths)[which]  # (steps,)

        # For each piece of the result: its step, and its position in that step.
        step = np.repeat(np.arange(len(order)), lengths[which])
        within_step = np.arange(len(step)) - np.searchsorted(step, step)
        pieces = concatenate(pool).take(first_in_pool[step] + within_step)
        start = stack(starts, self.ndim)[step]  # (pieces, ...)
        phase = np.array(phases)[step].reshape(-1, *padded((), self.ndim)) if any(phases) else 0.0
        return pieces.placed(start, phase)
