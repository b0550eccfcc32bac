"""Ready-made lists of steps. Their numbers may be arrays, like those of any step."""

from __future__ import annotations

import math
from typing import Any

from numpy.typing import ArrayLike

from .._support import checks
from .steps import Pulse, Release, Step, Wait


def turnstile(theta_left: ArrayLike, theta_right: ArrayLike) -> list[Step]:
    """Return the paper's three steps: ESR on the left, ESR on the right, and the release.

    Parameters
    ----------
    theta_left, theta_right
        θ1 and θ2, in radians.

    Examples
    --------
    >>> dqd.turnstile(1.5, 0.5)
    [Pulse('left', angle=1.5), Pulse('right', angle=0.5), Release()]
    """
    return [
        Pulse("left", angle=checks.real("theta_left", theta_left, checks.FINITE)),
        Pulse("right", angle=checks.real("theta_right", theta_right, checks.FINITE)),
        Release(),
    ]


def rabi(target: str, duration: ArrayLike, **pulse: Any) -> list[Step]:
    """Return a Rabi experiment: one burst, and then a measurement in the dots.

    Parameters
    ----------
    target, duration, **pulse
        As for `Pulse`.

    Examples
    --------
    >>> steps = dqd.rabi("left", [0, np.pi / 2, np.pi])
    >>> dqd.outcomes(dqd.Device(rabi=1), steps, "uu")[:, 2].round(12)  # ↓↑
    array([0. , 0.5, 1. ])
    """
    return [Pulse(target, duration=duration, **pulse)]


def ramsey(target: str, wait: ArrayLike, *, phase: ArrayLike = 0.0, **pulse: Any) -> list[Step]:
    """Return a Ramsey experiment: π/2, a wait, π/2. With no dephasing it flips the spin.

    Parameters
    ----------
    target
        As for `Pulse`.
    wait
        The time between the pulses.
    phase
        The phase of the last pulse, in radians.
    **pulse
        Other arguments of `Pulse`, such as ``detuning``, for every pulse.

    Examples
    --------
    >>> device = dqd.Device(rabi=1e6, T2_star=1.0)
    >>> flipped = dqd.outcomes(device, dqd.ramsey("left", 1.0), "uu")[2]
    >>> round(float(2 * flipped - 1), 4)  # 1/e
    0.3679
    """
    return [
        Pulse(target, angle=math.pi / 2, **pulse),
        Wait(checks.real("wait", wait, checks.NON_NEGATIVE)),
        Pulse(target, angle=math.pi / 2, phase=phase, **pulse),
    ]


def hahn_echo(target: str, wait: ArrayLike, *, phase: ArrayLike = 0.0, **pulse: Any) -> list[Step]:
    """Return a Hahn echo: π/2, wait/2, π, wait/2, π/2. With no dephasing it restores the spin.

    Parameters
    ----------
    target, phase, **pulse
        As for `ramsey`.
    wait
        The total time between the pulses.

    Examples
    --------
    >>> device = dqd.Device(rabi=1e6, T2_star=1.0)
    >>> dqd.outcomes(device, dqd.hahn_echo("left", 10.0), "uu").round(6)
    array([1., 0., 0., 0.])
    """
    half = checks.real("wait", wait, checks.NON_NEGATIVE) / 2
    first, pause, last = ramsey(target, half, phase=phase, **pulse)
    return [first, pause, Pulse(target, angle=math.pi, **pulse), pause, last]
