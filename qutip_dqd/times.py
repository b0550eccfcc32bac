"""When things happen in a protocol."""

from typing import Any

import numpy as np

from . import checks
from .arrays import Array, Real
from .device import Device
from .experiment import prepare, require_single
from .protocol import Steps, checked_steps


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
    return prepare(device, checked_steps(steps)[0]).evaluate("esr_time", lambda tile: tile.end)


def time_grid(
    device: Device, steps: Steps, points: int = 100, *, until: float | None = None
) -> Array:
    """Return a ``tlist`` that resolves every step and the transport, however short each is.

    Parameters
    ----------
    device, steps
        One unbatched experiment.
    points
        The number of intervals in each step, in the travel time and in the detection after it.
    until
        The last time. By default it is t_ESR, or after a `Release` a time by which more than 99%
        of the pairs are detected.

    Returns
    -------
    ndarray
        Increasing times from 0, with every switching time between steps among them.

    Examples
    --------
    >>> dqd.time_grid(dqd.Device(rabi=1), [dqd.Wait(100), dqd.Pulse("left", angle=1)], points=2)
    array([  0. ,  50. , 100. , 100.5, 101. ])
    """
    experiment = prepare(device, steps)
    require_single(experiment, "time_grid")
    points = checks.count("points", points)
    edges: list[Any] = [0.0, *[segment.stop for segment in experiment.segments]]
    if experiment.released:
        gates: list[Any] = [experiment.end + side.travel_time for side in experiment.sides]
        waits: list[Any] = [
            sum(1 / rate for rate in (side.tunnel_rate, side.exit_rate) if rate)
            for side in experiment.sides
        ]
        edges += [*gates, max(gates) + 5.5 * max(waits)]
    if until is not None:
        until = checks.scalar("until", until, checks.NON_NEGATIVE)
        edges = [edge for edge in edges if edge < until] + [until]
    knots = np.unique(edges)
    return np.unique(np.append(np.linspace(knots[:-1], knots[1:], points, endpoint=False), knots))
