"""Group the steps of a timeline into tables, in the way that suits each.

- A step alone is in its own frame, where it depends on neither the clock nor the carrier's phase.
  So it is computed only on the batch axes that it depends on.
- Many steps of a small batch are joined in one table, so that no Python runs for each.
- Steps that recur are solved once; see `trains`.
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
from .tables import tables_of

#: Steps are joined up to this many members, on NumPy and on the kernel. Beyond that the time for
#: one step hides Python's.
JOINED_MEMBERS = 7, 1024


def tables(experiment: Experiment) -> Iterator[tuple[float, Table]]:
    """Yield the tables up to t_ESR, or to the last output, each with its share of the work."""
    timeline, schedule = experiment.timeline, experiment.schedule
    start: Real = 0.0
    for steps, shape in _groups(experiment):
        share, members = len(steps) / len(timeline.steps), math.prod(shape)
        if len(steps) > trains.FEW_STEPS and trains.recur(schedule, steps, experiment.on_kernel):
            for table in trains.tables(experiment, steps, start, members):
                yield share * table.length / len(steps), table
        elif len(steps) > trains.FEW_STEPS and members <= JOINED_MEMBERS[experiment.on_kernel]:
            total = sum(timeline.distinct[k].length * n for k, n in schedule.uses(steps).items())
            for pieces in timeline.tables(steps, start, max_pieces(experiment, members)):
                yield from _with_shares(experiment, pieces, share / total)
        else:
            for index in steps:
                step = timeline.distinct[timeline.order[index]]
                most = max_pieces(experiment, math.prod(step.shape)) if step.length > 1 else 1
                for pieces in step.pieces(most):
                    placed = pieces.placed(start, timeline.phases[index])
                    yield from _with_shares(experiment, placed, share / len(steps) / step.length)
                # In a map, the last step's stop has an entry for every member.
                start = start + step.duration if index + 1 < len(timeline.steps) else start
            continue
        start = timeline.stop(steps, start) if steps.stop < len(timeline.steps) else start


def max_pieces(experiment: Experiment, members: int) -> int:
    """Return how many pieces a table may have, if they differ between so many `members`."""
    return max(trains.TABLE_SIZE[experiment.on_kernel] // max(members, 16), 1)


def _with_shares(
    experiment: Experiment, pieces: Pieces, share: float
) -> Iterator[tuple[float, Table]]:
    if experiment.time is not None and greatest(pieces.stop) > (last := experiment.time.max()):
        # A pulse may last all but for ever, so nothing is solved beyond the last output.
        pieces = pieces._replace(
            duration=np.minimum(np.maximum(last - pieces.start, 0), pieces.duration)
        )
    return ((share * table.length, table) for table in tables_of(experiment, pieces))


def _groups(experiment: Experiment) -> Iterator[tuple[range, Shape]]:
    """Yield steps that may share a table, and their batch axes.

    A group ends before a step that brings a new batch axis. A step that holds an output is alone.
    """
    timeline, order = experiment.timeline, experiment.schedule.order
    if len(order) <= trains.FEW_STEPS:
        yield from [(timeline.steps, ())] if order else []
        return
    cuts, end = {0}, len(order)
    if experiment.time is not None:
        times = np.sort(experiment.time)
        bounds = np.array([(least(t), greatest(t)) for t in timeline.starts(timeline.steps, 0.0)])
        holding = times.searchsorted(bounds[1:, 1], "right") > times.searchsorted(bounds[:-1, 0])
        cuts.update(*[(np.flatnonzero(holding) + k).tolist() for k in (0, 1)])
        end = end if times[-1] >= bounds[-1, 0] else max(cuts)

    # The distinct steps are in the order of their first use.
    shapes = [step.shape if experiment.shape else () for step in timeline.distinct]
    reached: Shape = ()
    for number, shape in enumerate(shapes):
        if math.prod(joint_shape(reached, shape)) > math.prod(reached):
            cuts.add(min(order.index(number), end))
            reached = joint_shape(reached, shape)
    for first, stop in pairwise(sorted({*cuts, end})):
        yield range(first, stop), joint_shape(*[shapes[k] for k in set(order[first:stop])])
