"""When things happen in a protocol."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._experiment.device import Device
from .._experiment.steps import Steps, checked_steps, timed_steps
from .._support import checks, resources
from .._support.arrays import Array, Real
from .experiment import prepare


def esr_time(device: Device, steps: Steps) -> Real:
    """Return t_ESR, the time at which the last timed step ends.

    Returns
    -------
    float or ndarray
        In the device's unit of time, with the batch shape.

    Examples
    --------
    >>> dqd.esr_time(dqd.Device(rabi=2), dqd.turnstile(1, [1, 2]))
    array([1. , 1.5])
    """
    experiment = prepare(device, timed_steps(checked_steps(steps)))
    return experiment.evaluate("esr_time", lambda tile: tile.end)


def _milestones(side: Any) -> list[float]:
    """Return when an electron has all but left its dot, its channel and both, and its gate."""
    in_dot, in_channel = (
        5.5 / rate if rate else 0.0 for rate in (side.tunnel_rate, side.exit_rate)
    )
    gate = side.travel_time
    return [in_dot, gate, gate + in_channel, gate + in_channel + in_dot]


def time_grid(
    device: Device, steps: Steps, points: int = 100, *, until: float | None = None
) -> Array:
    """Return a ``tlist`` that resolves every step and the transport, however short each is.

    Parameters
    ----------
    device, steps
        One unbatched experiment.
    points
        The number of intervals in each step, and on each of the transport's time scales.
    until
        The last time. By default it is `esr_time`, or after a `Release` a time by which more than
        99% of the pairs are detected.

    Returns
    -------
    ndarray
        Increasing times from 0, with every time at which a step, or a part of one, ends.

    Examples
    --------
    >>> dqd.time_grid(dqd.Device(rabi=1), [dqd.Wait(100), dqd.Pulse("left", angle=1)], points=2)
    array([  0. ,  50. , 100. , 100.5, 101. ])
    """
    experiment = prepare(device, steps)
    checks.unbatched("time_grid", experiment.shape)
    points = checks.count("points", points)
    timeline = experiment.timeline
    edges: list[Any] = list(timeline.starts(timeline.steps, 0.0))
    edges += [start + part.duration for step, start, _ in timeline for part in step.parts]
    if experiment.released:
        edges += [experiment.end + time for side in experiment.sides for time in _milestones(side)]
    if until is not None:
        until = checks.scalar("until", until, checks.NON_NEGATIVE)
        edges = [edge for edge in edges if edge < until] + [until]
    knots = np.unique(edges)
    resources.require_memory("points", (len(knots), points), 32)
    return np.unique(np.append(np.linspace(knots[:-1], knots[1:], points, endpoint=False), knots))
