"""Steps that recur, as a table of their propagators.

A step that comes later, or with another phase, is the same step in a frame that is turned about z.
So each distinct step is solved once. One with a tone meets that tone at another angle each time.
There its period is solved once, and gives a propagator for each occurrence.
"""

from collections.abc import Iterator

import numpy as np

from .._linear import solvers
from .._linear.table import Frame, Table
from .._support import progress, tiling
from .._support.arrays import Array, Real, nonzero, padded, stack
from .._support.tiling import TILE
from .._timeline.experiment import Experiment
from .._timeline.resolved_steps import ResolvedStep, piece_count
from .._timeline.schedule import Schedule
from .tables import tables_of, terms_of

# With tones, a tile leaves room for the propagators of at least this many occurrences.
_OCCURRENCES = 64
#: Up to this many steps, joining them in one table costs more than it saves.
FEW_STEPS = 4
#: Pieces × members in one table, on NumPy and on the kernel: some tens of MB.
TABLE_SIZE = 2**12, 2**17
#: Steps that recur this often on average are solved once, which makes a train 5 to 14 times
#: quicker. On the kernel a vector costs far less than a propagator; on NumPy hardly less.
RECURRENCE = 3, 8
#: The most distinct steps whose propagators are kept, and the most that are kept for all members.
MAX_DISTINCT, MAX_PROPAGATORS = 1024, 2**13


def recur(schedule: Schedule, steps: range, on_kernel: bool) -> bool:
    """Return whether `steps` recur often enough to pay for their propagators."""
    uses = schedule.uses(steps)
    lengths = [piece_count(schedule.distinct[number]) for number in uses]
    pieces = sum(length * count for length, count in zip(lengths, uses.values(), strict=True))
    return len(uses) <= MAX_DISTINCT and pieces >= RECURRENCE[on_kernel] * sum(lengths)


def max_members(experiment: Experiment) -> int:
    """Return for how many members the propagators of recurring steps fit in the working memory."""
    schedule = experiment.schedule
    steps = range(len(schedule.order))
    if len(steps) <= FEW_STEPS or len(schedule.distinct) == len(steps):
        return 2 * TILE
    kept = min(sum(count > 1 for count in schedule.uses(steps).values()), MAX_DISTINCT)
    if not experiment.rwa or any(len(step.parts) > 1 for step in schedule.distinct):
        kept = max(kept, min(len(steps), _OCCURRENCES))
    return _room(experiment) // kept


def _room(experiment: Experiment) -> int:
    """Return how many propagators may be kept. One spin's is a sixteenth of the pair's."""
    return MAX_PROPAGATORS * (16 if len(experiment.spins) == 1 else 1)


def tables(experiment: Experiment, steps: range, start: Real, members: int) -> Iterator[Table]:
    """Yield tables in which each of `steps` is one map. They depend on so many `members`."""
    timeline, ndim, terms = experiment.timeline, experiment.timeline.ndim, terms_of(experiment)
    numbers, order = np.unique(timeline.order[steps.start : steps.stop], return_inverse=True)
    distinct, column = [timeline.distinct[k] for k in numbers], (-1, *padded((), ndim))
    phases = np.reshape(timeline.phases[steps.start : steps.stop], column)

    def of_each(values: list[Real], own: Array) -> Real:
        return stack(values, ndim)[own] if any(map(nonzero, values)) else 0.0

    has_tones = any(step.frequencies for step in distinct)
    maps = () if has_tones else tuple([_propagator(experiment, step) for step in distinct])
    members = max(members, np.size(start))
    most = max(
        (_room(experiment) if has_tones else tiling.WORKING_NUMBERS // 8) // max(members, 2), 2
    )
    # The last table takes what is left over, so that none has a single piece.
    for rows in np.array_split(np.arange(len(order)), max(len(order) // most, 1)):
        own, phase = order[rows], phases[rows]
        durations = stack([start, *[step.duration for step in distinct]], ndim)[
            np.append(0, own + 1)
        ]
        edges = durations.cumsum(axis=0)
        if has_tones:
            maps = _each_occurrence(experiment, distinct, own, edges[:-1], phase)
        speeds = [of_each([step.shift[k] for step in distinct], own) for k in experiment.spins]
        frame = Frame(tuple(speeds), phase + of_each([step.plain.phase for step in distinct], own))
        which = (np.arange(len(own)) if has_tones else own).reshape(column)
        yield Table(
            terms, len(own), ndim, edges[:-1], durations[1:], frame=frame, maps=maps, order=which
        )
        start = edges[-1]


def _each_occurrence(
    experiment: Experiment, distinct: list[ResolvedStep], order: Array, starts: Array, phases: Array
) -> tuple[Array, ...]:
    """Return the propagator of each of the steps ``distinct[order]``."""
    maps: dict[int, Array] = {}
    for number in np.unique(order).tolist():
        # The occurrences are one more batch axis, on which the generator does not depend.
        chosen = np.flatnonzero(order == number)
        found = _propagator(experiment, distinct[number], starts[chosen], phases[chosen])
        found = np.broadcast_to(found, (*found.shape[:2], len(chosen), *found.shape[3:]))
        maps.update(zip(chosen.tolist(), np.moveaxis(found, 2, 0), strict=True))
    return tuple([maps[index] for index in range(len(order))])


def _propagator(
    experiment: Experiment, step: ResolvedStep, start: Real = 0.0, phase: Real = 0.0
) -> Array:
    """Return a step's propagator (size, size, ...) in its own frame."""
    size, ndim = terms_of(experiment).size, max(experiment.timeline.ndim, np.ndim(start))
    vectors = np.eye(size).reshape(size, size, *padded((), ndim))
    most = max(TABLE_SIZE[experiment.on_kernel] // max(int(np.prod(step.shape)), 16), 1)
    for pieces in step.pieces(most):
        # The occurrences have their axis where several pieces would have theirs.
        for own in pieces.rows() if np.ndim(start) else [pieces]:
            for table in tables_of(experiment, own._replace(ndim=ndim).placed(start, phase)):
                with progress.portion(0.0):
                    vectors = solvers.propagate(table, vectors)
    return vectors
