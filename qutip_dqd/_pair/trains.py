"""A *train* of steps that recur, as a table in which each step is one known propagator.

A step that comes later, or with another phase, is the same step in a frame that is rotated about z.
So each *distinct* step is solved once. One with a *tone*, a drive that still oscillates in its
frame, meets that tone at another angle at each *occurrence*. There its period is solved once, and
gives a propagator for each occurrence. A *member* is one entry of the batch, ``...`` in shapes. A
*tile* is a box of members that are solved together. A *piece* is the time between two switches, and
a *table* is a row of pieces.

The `schedule` lists the steps as plain numbers, and the `timeline` has them on the device. In both,
step i is ``distinct[order[i]]`` with the phase ``phases[i]``, and ``uses`` counts each distinct
step's occurrences. A phase that is an array is in ``step.plain.phase`` instead. A step's `parts`
are pulses or waits that start together, and `frequencies` counts those of its tones. Its frame is
faster than spin k's Larmor frequency by ``shift[k]``. ``experiment.spins`` are the sides that
evolve. The batch has `ndim` axes, and ``padded((), ndim)`` is as many ones.

The *kernel* is the compiled solver, and ``experiment.rwa`` is the rotating-wave approximation.
``terms_of`` gives the fixed matrices of the equation of motion, for vectors of the length `size`.
``step.pieces(n)`` yields a step's pieces n at a time, ``max_pieces`` is how many fit in a table,
and ``tables_of`` makes tables of them. A step's `shape` is the batch axes that it depends on. A
table's `maps` are matrices that act at the start of a piece. `TILE` is the usual number of members
in a tile, and `WORKING_NUMBERS` that of numbers in a working array.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._linear import solvers
from .._linear.table import Frame, Table
from .._support import progress, tiling
from .._support.arrays import Array, Real, nonzero, padded, stack
from .._timeline.experiment import Experiment
from .._timeline.resolved_steps import ResolvedStep, piece_count
from .._timeline.schedule import Schedule
from .tables import max_pieces, tables_of, terms_of

#: Up to this many steps, joining them in one table costs more than it saves.
FEW_STEPS = 4
#: The most propagators of the pair that are kept, for all members together: 16 MB.
MAX_PROPAGATORS = 2**13
# The most distinct steps in a train.
_MAX_DISTINCT = 1024
# Steps that recur this often on average make a train, which is 5 to 14 times quicker. On the kernel
# a vector costs far less than a propagator, and on NumPy hardly less.
_RECURRENCE_ON_NUMPY, _RECURRENCE_ON_KERNEL = 3, 8
# With tones, a tile leaves room for the propagators of at least this many occurrences.
_MIN_OCCURRENCES = 64
# A table holds about this many numbers for each step and member: its times and its frame.
_NUMBERS_A_STEP = 8


def recur(schedule: Schedule, steps: range, on_kernel: bool) -> bool:
    """Return whether `steps` recur often enough to pay for their propagators."""
    uses = schedule.uses(steps)
    lengths = [piece_count(schedule.distinct[number]) for number in uses]
    pieces = sum(length * count for length, count in zip(lengths, uses.values(), strict=True))
    recurrence = _RECURRENCE_ON_KERNEL if on_kernel else _RECURRENCE_ON_NUMPY
    return len(uses) <= _MAX_DISTINCT and pieces >= recurrence * sum(lengths)


def max_members(experiment: Experiment) -> int:
    """Return for how many members the propagators of recurring steps fit in the working memory."""
    schedule = experiment.schedule
    steps = range(len(schedule.order))
    if len(steps) <= FEW_STEPS or len(schedule.distinct) == len(steps):
        # There is no train, and so no limit below that on a tile's states, which is this.
        return 2 * tiling.TILE
    kept = min(sum(count > 1 for count in schedule.uses(steps).values()), _MAX_DISTINCT)
    # A tone is a counter-rotating drive, or the carrier of a second part.
    may_have_tones = not experiment.rwa or any(len(step.parts) > 1 for step in schedule.distinct)
    if may_have_tones:
        kept = max(kept, min(len(steps), _MIN_OCCURRENCES))
    return _max_propagators(experiment) // kept


def _max_propagators(experiment: Experiment) -> int:
    """Return how many propagators may be kept. One spin's is a sixteenth of the pair's."""
    return MAX_PROPAGATORS * (16 if len(experiment.spins) == 1 else 1)


def tables(experiment: Experiment, steps: range, start: Real, members: int) -> Iterator[Table]:
    """Yield tables in which each of `steps` is one map. They depend on so many `members`.

    The first step begins at the time `start`. A table's `order` is the index of each step's map.
    """
    timeline, ndim, terms = experiment.timeline, experiment.timeline.ndim, terms_of(experiment)
    # Step i is distinct[order[i]]. An array over steps has the shape `by_step`.
    numbers, order = np.unique(timeline.order[steps.start : steps.stop], return_inverse=True)
    distinct, by_step = [timeline.distinct[k] for k in numbers], (-1, *padded((), ndim))
    phases = np.reshape(timeline.phases[steps.start : steps.stop], by_step)

    def pick(values: list[Real], indices: Array) -> Real:
        """Return (steps, ...) from one value for each distinct step, or 0 if all are zero."""
        return stack(values, ndim)[indices] if any(map(nonzero, values)) else 0.0

    has_tones = any(step.frequencies for step in distinct)
    maps = () if has_tones else tuple([_propagator(experiment, step) for step in distinct])
    # The most steps × members in a table, and from that its steps, which are at least two.
    capacity = (
        _max_propagators(experiment) if has_tones else tiling.WORKING_NUMBERS // _NUMBERS_A_STEP
    )
    length = max(capacity // max(members, np.size(start), 2), 2)

    # What is left over is spread among the tables, so that none has a single step.
    for rows in np.array_split(np.arange(len(order)), max(len(order) // length, 1)):
        indices = order[rows]
        # Adding up the start and then the steps' durations gives the edges between the steps.
        summands = stack([start, *[step.duration for step in distinct]], ndim)
        summands = summands[np.append(0, indices + 1)]
        edges = summands.cumsum(axis=0)  # (steps + 1, ...)
        starts, durations, start = edges[:-1], summands[1:], edges[-1]

        # Each step's frame is rotated by speeds · t − phase.
        speeds = [pick([step.shift[k] for step in distinct], indices) for k in experiment.spins]
        phase = phases[rows] + pick([step.plain.phase for step in distinct], indices)
        if has_tones:
            maps = _each_occurrence(experiment, distinct, indices, starts, phases[rows])
        map_indices = (np.arange(len(rows)) if has_tones else indices).reshape(by_step)
        table = Table(terms, len(rows), ndim, starts, durations, maps=maps, order=map_indices)
        yield table._replace(frame=Frame(tuple(speeds), phase))


def _each_occurrence(
    experiment: Experiment, distinct: list[ResolvedStep], order: Array, starts: Array, phases: Array
) -> tuple[Array, ...]:
    """Return the propagator of each of the steps ``distinct[order]``, at its start and phase."""
    maps: dict[int, Array] = {}
    for number in np.unique(order).tolist():
        # The occurrences are one more batch axis, on which the generator does not depend.
        occurrences = np.flatnonzero(order == number)
        matrices = _propagator(
            experiment, distinct[number], starts[occurrences], phases[occurrences]
        )
        # (size, size, occurrences, ...)
        shape = (*matrices.shape[:2], len(occurrences), *matrices.shape[3:])
        by_occurrence = np.moveaxis(np.broadcast_to(matrices, shape), 2, 0)
        maps.update(zip(occurrences.tolist(), by_occurrence, strict=True))
    return tuple([maps[index] for index in range(len(order))])


def _propagator(
    experiment: Experiment, step: ResolvedStep, start: Real = 0.0, phase: Real = 0.0
) -> Array:
    """Return a step's propagator (size, size, ...) in its own frame.

    `start` and `phase` may have an axis of occurrences in front, which becomes part of the batch.
    """
    size, ndim = terms_of(experiment).size, max(experiment.timeline.ndim, np.ndim(start))
    vectors = np.eye(size).reshape(size, size, *padded((), ndim))
    for pieces in step.pieces(max_pieces(experiment, math.prod(step.shape))):
        # The occurrences have their axis where several pieces would have theirs.
        for part in pieces.rows() if np.ndim(start) else [pieces]:
            # ``placed`` moves the pieces from time 0 to `start`, and adds the `phase`.
            for table in tables_of(experiment, part._replace(ndim=ndim).placed(start, phase)):
                # This counts for no progress, as the tables of the train do.
                with progress.portion(fraction=0.0):
                    vectors = solvers.propagate(table, vectors)
    return vectors
