"""Let the durations of a long last step share their runs, as output times of one longer step.

Each member must get what it would get alone, so the longer step cannot be the longest of a batch.
It is the next *rung* of a fixed ladder: on rung k ≥ 1, the step rotates the spins by 2ᵏ times a
base angle. Up to that angle, a member has runs of its own. Just below a rung, the results of that
and of the next one are blended, so that they stay smooth.

Shared runs are not spread evenly for any one output. So a member whose small probability they leave
inaccurate takes runs of its own as well.

The batch is (S, M, T): the sharers of one member's runs, such as initial states; the members; and
the output times.

A *member* is one set of parameters in a batch. A *run* is one realisation of the noise. A schedule
holds each *distinct* step once, and its `order` lists their numbers as they occur. A step's *parts*
are its simultaneous pulses and waits. A part has a Rabi frequency on each spin (`drive`), an
`exchange`, and an `envelope` if its strength varies. An `Estimate` is a mean (4, 4, ...) of Pauli
components and its `quality` (QUALITY_ROWS, ...), the measures of its error. An experiment's steps
stop at `end`.

The `timeline` holds the steps as they are on the device, and `sides` the device's numbers for each
spin. The `residual_exchange` never switches off. A pulse has either a `duration` or an `angle`, and
its `amplitude` multiplies its drive. `members_of` picks some of the M members, and `arrays_in`
lists all arrays in nested tuples. `smoothstep` rises from 0 to 1 between `low` and `high`.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._support import progress
from .._support.arrays import Array, Real, arrays_in
from .._timeline.experiment import Experiment
from .estimate import QUALITY_ROWS, RELATIVE_ERROR, Estimate
from .goal import TARGET_RELATIVE_ERROR, replaced_share, smoothstep
from .slices import members_of

#: Gives the estimate (…, S, M, T) from shared runs at some times, or for None at the steps' end.
Sample: TypeAlias = Callable[[Experiment, Array | None], Estimate]

# Four revolutions. A shorter step is cheap, and converges sooner with runs of its own.
_BASE_ANGLE = 8 * math.pi
# The fraction of a rung over which two results are blended. Members in it cost twice.
_BLEND = 0.15


def scanned(sample: Sample, experiment: Experiment) -> Estimate:
    """Return the estimate (…, S, M, 1) at the end of the steps."""
    timeline, (sharers, members, _) = experiment.timeline, experiment.shape
    last_step = timeline.distinct[timeline.order[-1]]
    if len(last_step.parts) != 1 or (part := last_step.parts[0]).envelope:
        return sample(experiment, None)

    def by_member(value: Real) -> Array:
        """Return a number of the experiment for each member, (M,)."""
        return np.broadcast_to(value, (1, members, 1)).ravel()

    # 1. Each member's height on the ladder, in rungs. All below −1 are alike.
    # A step's speed is the sum of its Rabi frequencies and its exchange.
    exchange = part.exchange + experiment.residual_exchange
    speeds = by_member(sum(map(np.abs, (*part.drive, exchange))))
    heights = np.log2(np.maximum(speeds * by_member(last_step.duration) / _BASE_ANGLE, 0.5))
    if heights.max() <= -_BLEND:
        return sample(experiment, None)

    def share_above(rung: int) -> Array:
        """Return how much of each member's result comes from higher rungs than this, (M,)."""
        return smoothstep(heights, low=rung - _BLEND, high=rung)

    # 2. Members of one kind on one rung share a step.
    kinds, scans = _kinds(experiment), []
    for rung in range(1, math.ceil(heights.max()) + 2):  # A blend reaches one rung higher.
        shares = share_above(rung - 1) - share_above(rung)
        for kind in np.unique(kinds[shares > 0]):
            scans.append((rung, shares, np.flatnonzero((kinds == kind) & (shares > 0))))

    total = Estimate(np.zeros((4, 4, sharers, members)), np.zeros((QUALITY_ROWS, sharers, members)))
    unshared = np.tile(1 - share_above(0), (sharers, 1))  # the share from a member's own runs

    def add(estimate: Estimate, columns: Array, shares: Array) -> None:
        """Add an estimate whose M members, or else T times, are the `columns` of the total."""
        for sums, values in zip(total, estimate, strict=True):
            sums[..., columns] += shares * values.reshape(*values.shape[:-2], -1)

    for rung, shares, columns in progress.each(scans):
        duration = _BASE_ANGLE * 2**rung / speeds[columns[0]]
        longer = _with_last_duration(members_of(experiment, columns[:1]), duration)
        estimate = sample(longer, by_member(experiment.end)[columns])
        # (S, T): the share that is too inaccurate. It rises from 0 to 1 as the error passes its
        # target.
        replaced = replaced_share(estimate.quality[RELATIVE_ERROR, :, 0] / TARGET_RELATIVE_ERROR)
        add(estimate, columns, shares[columns] * (1 - replaced))
        unshared[:, columns] += shares[columns] * replaced

    # 3. What is left takes runs of its own.
    if len(rest := np.flatnonzero(unshared.any(axis=0))):
        add(sample(members_of(experiment, rest), None), rest, unshared[:, rest])
    return Estimate(total.mean[..., None], total.quality[..., None])


def _kinds(experiment: Experiment) -> Array:
    """Return a label (M,) that members share if they differ only in the last step's duration."""
    members, steps = (
        experiment.shape[1],
        _with_last_duration(experiment, duration=0.0).schedule.distinct,
    )
    numbers = [*arrays_in((experiment.sides, steps)), experiment.state]
    rows = [np.broadcast_to(x, (*x.shape[:-2], members, 1)).reshape(-1, members) for x in numbers]
    return np.unique(np.vstack(rows), axis=1, return_inverse=True)[1].ravel()


def _with_last_duration(experiment: Experiment, duration: float) -> Experiment:
    """Return the experiment with another `duration` of its last step."""
    schedule = experiment.schedule
    *earlier, last = schedule.order
    (part,) = schedule.distinct[last].parts
    # A pulse that was given by its angle keeps the sense of that, in its amplitude.
    sign = 1.0 if part.angle is None else 1.0 - 2.0 * (part.angle < 0)
    part = part._replace(angle=None, duration=duration, amplitude=part.amplitude * sign)
    distinct = [*schedule.distinct, schedule.distinct[last]._replace(parts=(part,))]
    if last not in earlier:
        distinct[last] = distinct[-1]  # No trace of the old duration may stay.
    order = [*earlier, len(schedule.distinct)]
    return replace(experiment, schedule=replace(schedule, distinct=tuple(distinct), order=order))
