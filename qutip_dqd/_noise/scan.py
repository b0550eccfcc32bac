"""Let the durations of a long last step share their runs, as outputs of one longer step.

Each member must get what it would get alone, so the longer step cannot be the longest of a batch.
It is the next rung of a fixed ladder, on which the step's angle doubles. Just below a rung, the
results of that and of the next one are blended. Shared runs are not drawn evenly for any one
output, so a member whose small probability they leave inaccurate takes runs of its own.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._support import progress
from .._support.arrays import Array, Real, arrays_in
from .._timeline.experiment import Experiment
from .estimate import RELATIVE, RELATIVE_AIM, Estimate, falls_short, ramp
from .slices import members_of

#: Gives the estimate (…, S, M, T) at some times, or at t_ESR. The flag is `Goal.is_shared`.
Sample: TypeAlias = Callable[[Experiment, Array | None, bool], Estimate]

# Up to this angle a member has runs of its own. The blend takes this fraction of a rung.
_LOWEST_RUNG, _BLEND = 8 * math.pi, 0.15


def scanned(sample: Sample, experiment: Experiment) -> Estimate:
    """Return the estimate at t_ESR."""
    timeline, (sharers, members, _) = experiment.timeline, experiment.shape
    last = timeline.distinct[timeline.order[-1]]
    if len(last.parts) != 1 or (part := last.parts[0]).envelope:
        return sample(experiment, None, False)

    def flat(value: Real) -> Array:
        return np.broadcast_to(value, (1, members, 1)).ravel()

    speeds = flat(sum(map(np.abs, (*part.drive, part.exchange))))
    heights = np.log2(np.maximum(speeds * flat(last.duration) / _LOWEST_RUNG, 0.5))
    if heights.max() <= -_BLEND:
        return sample(experiment, None, False)

    def share_from(rung: int) -> Array:
        """Return how much of each member's result comes from this rung or a higher one."""
        return ramp((heights - rung + 1) / _BLEND + 1)

    own = np.tile(1 - share_from(1), (sharers, 1))
    total = Estimate(np.zeros((4, 4, sharers, members)), np.zeros((4, sharers, members)))

    def add(found: Estimate, columns: Array, shares: Array) -> None:
        for whole, values in zip(total, found, strict=True):
            whole[..., columns] += shares * values.reshape(*values.shape[:-2], -1)

    # Members are alike if all their numbers are, but for that duration.
    unending = _lasting(experiment, 0.0)
    numbers = [*arrays_in((experiment.sides, unending.schedule.distinct)), experiment.state]
    numbers = [
        np.broadcast_to(x, (*x.shape[:-2], members, 1)).reshape(-1, members) for x in numbers
    ]
    labels = np.unique(np.vstack(numbers), axis=1, return_inverse=True)[1].ravel()
    groups = []
    for rung in range(1, math.ceil(heights.max()) + 2):
        shares = share_from(rung) - share_from(rung + 1)
        for label in np.unique(labels[shares > 0]):
            groups.append((rung, shares, np.flatnonzero((labels == label) & (shares > 0))))

    for rung, shares, group in progress.each(groups):
        longer = _lasting(
            members_of(experiment, group[:1]), _LOWEST_RUNG * 2**rung / speeds[group[0]]
        )
        found = sample(longer, flat(experiment.end)[group], True)
        lacking = falls_short(found.quality[RELATIVE, :, 0] / RELATIVE_AIM)
        add(found, group, shares[group] * (1 - lacking))
        own[:, group] += shares[group] * lacking
    if len(rest := np.flatnonzero(own.any(axis=0))):
        add(sample(members_of(experiment, rest), None, False), rest, own[:, rest])
    return Estimate(total.mean[..., None], total.quality[..., None])


def _lasting(experiment: Experiment, duration: float) -> Experiment:
    """Return the experiment with another `duration` of its last step."""
    steps = experiment.schedule
    *earlier, index = steps.order
    (part,) = steps.distinct[index].parts
    sign = 1.0 if part.angle is None else np.where(part.angle < 0, -1.0, 1.0)
    amplitude = part.amplitude * (sign if np.ndim(sign) else float(sign))
    part = part._replace(angle=None, duration=duration, amplitude=amplitude)
    distinct = [*steps.distinct, steps.distinct[index]._replace(parts=(part,))]
    if index not in earlier:
        distinct[index] = distinct[-1]
    order = [*earlier, len(steps.distinct)]
    return replace(experiment, schedule=replace(steps, distinct=tuple(distinct), order=order))
