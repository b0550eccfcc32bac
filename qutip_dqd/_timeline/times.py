"""When things happen in a protocol.

`prepare` checks a device and its steps, and gives an `Experiment`, whose `shape` is the batch. Its
timed steps, all but a final `Release`, stop at the time `end`, and if it is `released` transport
starts then. Each electron leaves its dot for its channel at its side's `tunnel_rate`, and the
channel at the `exit_rate`, once the exit has opened after the `travel_time`. Its `timeline` yields
(step, start, phase), and ``starts`` gives each step's start and then the last one's stop. A step's
`parts` are the pulses and waits that start together.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._experiment.device import Device
from .._experiment.steps import Steps, checked_steps, timed_steps
from .._support import checks, resources
from .._support.arrays import Array, Real
from .experiment import prepare

# After so many lifetimes, 0.4% of the electrons are left, and so less than 1% of the pairs.
_LIFETIMES = 5.5
# While the grid is made, each of its times is held about four times over.
_BYTES_A_POINT = 32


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
    # A tile is the experiment for a part of the batch. The name is for messages.
    return experiment.evaluate("esr_time", lambda tile: tile.end)


def _milestones(side: Any) -> list[float]:
    """Return the times after the release at which one side's transport changes its pace.

    They are when its dot is all but empty, when its exit opens, when its channel is all but empty,
    and when the last electrons have come through both.
    """
    in_dot = _LIFETIMES / side.tunnel_rate if side.tunnel_rate else 0.0
    in_channel = _LIFETIMES / side.exit_rate if side.exit_rate else 0.0
    opens = side.travel_time
    return [in_dot, opens, opens + in_channel, opens + in_channel + in_dot]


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
    # The edges of all steps, and the end of each pulse or wait within a `Simultaneous`.
    edges: list[Any] = list(timeline.starts(timeline.steps, start=0.0))
    edges += [start + part.duration for step, start, _ in timeline for part in step.parts]
    if experiment.released:
        edges += [experiment.end + time for side in experiment.sides for time in _milestones(side)]
    if until is not None:
        until = checks.scalar("until", until, checks.NON_NEGATIVE)
        edges = [edge for edge in edges if edge < until] + [until]
    knots = np.unique(edges)  # Each interval between two of these is divided evenly.
    resources.require_memory("points", (len(knots), points), _BYTES_A_POINT)
    return np.unique(np.append(np.linspace(knots[:-1], knots[1:], points, endpoint=False), knots))
