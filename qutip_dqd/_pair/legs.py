"""Cut the timeline into legs, each of which is crossed in the way that suits it.

- A single step is crossed in its own frame, where it depends on neither the clock nor the
  carrier's phase. So it is computed only on the batch axes that it depends on.
- Many steps of a small batch are joined in tables of pieces, so that no Python runs for each.
- Steps that recur are solved once for each kind; see `trains`.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._experiment.experiment import Experiment
from .._experiment.pieces import NEITHER, PerSpin, Pieces, frame_angles
from .._experiment.resolved_steps import piece_count
from .._support import progress
from .._support.arrays import Array, Real, Shape, joint_shape, nonzero, shape_of
from . import constant, crossing, trains

# Up to this many steps, joining them costs more than it saves.
_FEW_STEPS = 4
# With more members than this, the kernel's time for one step hides Python's.
_MANY_MEMBERS = 1024


class Leg(NamedTuple):
    """A linear map of the state, in a frame that has the `shift` of `Pieces`.

    The state enters with the phase 0 and leaves with `phase`.
    """

    shift: PerSpin
    phase: Real
    #: The batch axes that the map depends on.
    shape: Shape
    cross: Callable[[Array], Array]
    #: Gives the time at which it ends. In a map that has an entry for every member.
    stop: Callable[[], Real]
    #: Whether it ends at t_ESR.
    is_last: bool


def legs(
    experiment: Experiment, steps: range, start: Real, on_kernel: bool
) -> Iterator[tuple[float, Leg]]:
    """Yield the legs of `steps`, each with its share of their work."""
    timeline = experiment.timeline
    for run, shape in _runs(experiment, steps):
        members, share = math.prod(shape), len(run) / len(steps)
        joinable = members < constant.FEW_MEMBERS or (on_kernel and members <= _MANY_MEMBERS)
        if len(run) > _FEW_STEPS and trains.recur(experiment.schedule, run, on_kernel):
            cross = partial(trains.cross, experiment, run, start, on_kernel)
        elif len(run) > _FEW_STEPS and joinable:
            cross = partial(_cross_tables, experiment, run, start, members, on_kernel)
        else:
            for index in run:
                leg = _step(experiment, index, start, on_kernel)
                yield 1 / len(steps), leg
                start = start if leg.is_last else leg.stop()
            continue
        if any(timeline.distinct[kind].follows_clock for kind in experiment.schedule.uses(run)):
            shape = joint_shape(shape, shape_of(start))
        stop, is_last = partial(timeline.stop, run, start), run.stop == len(timeline.steps)
        yield share, Leg(NEITHER, 0.0, shape, cross, stop, is_last)
        start = start if is_last else stop()


def _runs(experiment: Experiment, steps: range) -> Iterator[tuple[range, Shape]]:
    """Cut `steps` where one brings in a new batch axis, and yield each run with its own axes."""
    if not experiment.shape or len(steps) <= _FEW_STEPS:
        yield from [(steps, ())] if steps else []
        return
    order, segments = experiment.schedule.order, experiment.timeline.distinct
    # In the order of their first use.
    shapes = {kind: segments[kind].shape for kind in experiment.schedule.uses(steps)}
    reached: Shape = ()
    cuts = {steps.start, steps.stop}
    for kind, shape in shapes.items():
        if math.prod(joint_shape(reached, shape)) > math.prod(reached):
            cuts.add(order.index(kind, steps.start))
            reached = joint_shape(reached, shape)
    for first, stop in pairwise(sorted(cuts)):
        yield range(first, stop), joint_shape(*[shapes[k] for k in set(order[first:stop])])


def _step(experiment: Experiment, index: int, start: Real, on_kernel: bool) -> Leg:
    timeline = experiment.timeline
    step, phase = timeline.distinct[timeline.order[index]], timeline.phases[index]
    azimuth = phase + step.plain.phase
    shape = step.shape if experiment.shape else ()
    if step.frequencies:
        shape = joint_shape(shape, shape_of(start))
    # The turn by the phase is part of the leg, so that it joins a shared propagator.
    by_phase = frame_angles(NEITHER, 0.0, azimuth)

    def cross(state: Array) -> Array:
        state = crossing.turn(experiment, state, NEITHER, by_phase)
        return crossing.whole_step(experiment, step, start, phase, state, on_kernel)

    is_last = index + 1 == len(timeline.steps)
    return Leg(step.shift, azimuth, shape, cross, lambda: start + step.duration, is_last)


def _cross_tables(
    experiment: Experiment, steps: range, start: Real, members: int, on_kernel: bool, state: Array
) -> Array:
    timeline = experiment.timeline
    schedule = experiment.schedule
    total = sum(piece_count(schedule.distinct[k]) * n for k, n in schedule.uses(steps).items())
    tables = timeline.tables(steps, start, crossing.pieces_at_once(members, state, on_kernel))
    for pieces in progress.weighted((table.length / total, table) for table in tables):
        state = cross_table(experiment, pieces, state, on_kernel)
    return state


def cross_table(experiment: Experiment, pieces: Pieces, state: Array, on_kernel: bool) -> Array:
    """Take `state` through any `pieces`, from the rotating frame to the rotating frame."""
    first, last = (pieces.row(index) for index in (0, pieces.length - 1))
    state = crossing.turn(experiment, state, NEITHER, first.frame_angles(first.start))

    def from_previous(value: Real) -> Real:
        if np.ndim(value) <= pieces.ndim:
            return 0.0
        return np.diff(value, axis=0, prepend=np.asarray(value)[:1])

    # From differences of the frames, which are exactly zero between the pieces of one step.
    shifts, phase = map(from_previous, pieces.shift), from_previous(pieces.phase)
    left, right = ((s * pieces.start if nonzero(s) else 0.0) - phase for s in shifts)
    state = crossing.pieces(experiment, pieces, state, on_kernel, (left, right))
    return crossing.turn(experiment, state, last.frame_angles(last.stop), NEITHER)
