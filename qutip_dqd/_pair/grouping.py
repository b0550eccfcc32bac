"""Group the steps of a timeline into tables, in the way that suits each.

A *piece* is the time between two switches, and a *table* is a row of pieces as the solvers take it.
A *member* is one entry of the batch. Each table comes with its *share* of the work, for progress.

- A step alone is in its own frame, where it depends on neither the clock nor the carrier's phase.
  So it is computed only on the batch axes that it depends on.
- Many steps of a small batch are joined in one table, so that no Python runs for each.
- Steps that recur are solved once; see `trains`.

The `schedule` lists the steps as plain numbers, and the `timeline` has them on the device. In both,
step i is ``distinct[order[i]]``, with the drive's phase ``phases[i]``, and `steps` is a range of i.
The `length` of a step or table counts its pieces, and a step's `shape` is the batch axes that it
depends on. `Pieces` are named terms in a row, of which ``tables_of`` makes tables; ``max_pieces``
says how many fit in one. An *output* is one of the times asked for, ``experiment.time``, which may
be None. The *kernel* is the compiled solver.

``timeline.starts(steps, start)`` yields each step's start and then the last one's stop, and
``timeline.tables`` yields their pieces, joined up to a limit. ``experiment.shape`` is the batch.
`least` and `greatest` are extremes over it, and `joint_shape` broadcasts shapes. ``trains.recur``
tells whether steps recur often enough to be solved only once.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from .._linear.table import Table
from .._support.arrays import Real, Shape, greatest, joint_shape, least
from .._timeline.experiment import Experiment
from .._timeline.pieces import Pieces
from . import trains
from .tables import max_pieces, tables_of

# Steps are joined up to this many members, on NumPy and on the kernel. Beyond that, the time for
# one step hides Python's.
_MAX_JOINED_ON_NUMPY, _MAX_JOINED_ON_KERNEL = 7, 1024


def tables(experiment: Experiment) -> Iterator[tuple[float, Table]]:
    """Yield (share, table) up to the end of the last timed step, or to the last output."""
    timeline, schedule = experiment.timeline, experiment.schedule
    max_joined = _MAX_JOINED_ON_KERNEL if experiment.on_kernel else _MAX_JOINED_ON_NUMPY
    start: Real = 0.0
    # A group's steps recur, or are joined, or come one by one. `start` is the time of its first.
    for steps, shape in _groups(experiment):
        step_share, members = 1 / len(timeline.steps), math.prod(shape)
        are_many = len(steps) > trains.FEW_STEPS
        if are_many and trains.recur(schedule, steps, experiment.on_kernel):
            for table in trains.tables(experiment, steps, start, members):
                yield step_share * table.length, table
        elif are_many and members <= max_joined:
            # How often each distinct step occurs.
            uses = schedule.uses(steps).items()
            piece_count = sum(timeline.distinct[number].length * count for number, count in uses)
            for pieces in timeline.tables(steps, start, max_pieces(experiment, members)):
                yield from _with_shares(experiment, pieces, step_share * len(steps) / piece_count)
        else:
            yield from _one_by_one(experiment, steps, start, step_share)
        start = timeline.stop(steps, start) if steps.stop < len(timeline.steps) else start


def _one_by_one(
    experiment: Experiment, steps: range, start: Real, step_share: float
) -> Iterator[tuple[float, Table]]:
    """Yield (share, table) for each of `steps` on its own. The first begins at `start`."""
    timeline = experiment.timeline
    # The last step's stop is not computed, since in a map it has an entry for every member.
    for index, step_start in zip(steps, timeline.starts(steps, start), strict=False):
        step = timeline.distinct[timeline.order[index]]
        length = max_pieces(experiment, math.prod(step.shape)) if step.length > 1 else 1
        for pieces in step.pieces(length):
            # A distinct step starts at time 0 with the phase 0. Move it to those of this use.
            placed = pieces.placed(step_start, timeline.phases[index])
            yield from _with_shares(experiment, placed, step_share / step.length)


def _with_shares(
    experiment: Experiment, pieces: Pieces, piece_share: float
) -> Iterator[tuple[float, Table]]:
    """Yield (share, table) for `pieces`, each of which has the share `piece_share`."""
    if experiment.time is not None and greatest(pieces.stop) > (last := experiment.time.max()):
        # A pulse may last all but for ever, so nothing is solved beyond the last output.
        until_last = np.maximum(last - pieces.start, 0)
        pieces = pieces._replace(duration=np.minimum(until_last, pieces.duration))
    return ((piece_share * table.length, table) for table in tables_of(experiment, pieces))


def _groups(experiment: Experiment) -> Iterator[tuple[range, Shape]]:
    """Yield steps that may share a table, and their batch axes.

    A group ends before a step that brings a new batch axis. A step that holds an output is alone.
    """
    timeline, order = experiment.timeline, experiment.schedule.order
    if len(order) <= trains.FEW_STEPS:
        yield from [(timeline.steps, ())] if order else []
        return
    # The steps before which a group begins, and the one before which the last group ends.
    cuts, end = {0}, len(order)
    if experiment.time is not None:
        times = np.sort(experiment.time)
        starts = timeline.starts(timeline.steps, start=0.0)
        # The edges between the steps: the earliest and the latest among the members.
        earliest, latest = np.array([(least(t), greatest(t)) for t in starts]).T  # (steps + 1,)
        holds_output = times.searchsorted(latest[1:], "right") > times.searchsorted(earliest[:-1])
        with_outputs = np.flatnonzero(holds_output)
        cuts.update(with_outputs.tolist(), (with_outputs + 1).tolist())
        # Leave out the steps after the last output.
        end = end if times[-1] >= earliest[-1] else max(cuts)

    # The distinct steps are listed in the order of their first use.
    shapes = [step.shape if experiment.shape else () for step in timeline.distinct]
    shape_so_far: Shape = ()
    for number, shape in enumerate(shapes):
        if math.prod(joint_shape(shape_so_far, shape)) > math.prod(shape_so_far):
            cuts.add(min(order.index(number), end))
            shape_so_far = joint_shape(shape_so_far, shape)
    for first, stop in pairwise(sorted({*cuts, end})):
        yield range(first, stop), joint_shape(*[shapes[k] for k in set(order[first:stop])])
