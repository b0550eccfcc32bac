"""Ready-made lists of steps. Their numbers may be arrays, like those of any step.

A `Pulse` is a microwave burst on its `target`, the "left" or the "right" spin or "both". It rotates
about (cos phase, sin phase, 0), for a `duration` or by an `angle` in radians; ``**pulse`` are its
other arguments. With `ideal`, a `Rotation` takes its place, which is exact and takes no time. A
sequence's `phase` is that of its last pulse. A `Wait` is free evolution, and a `Release` lets the
electrons leave for the detectors. ESR is electron spin resonance. `checks.real` returns a float or
a read-only array, and refuses one outside its range.
"""

from __future__ import annotations

import math
from typing import Any

from numpy.typing import ArrayLike

from .._support import checks, resources
from .steps import Pulse, Release, Rotation, Step, Wait

# The phases of pulses about x and about y.
_ABOUT_X, _ABOUT_Y = 0.0, math.pi / 2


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
        Pulse("left", angle=checks.real("theta_left", theta_left, checks.ANGLE)),
        Pulse("right", angle=checks.real("theta_right", theta_right, checks.ANGLE)),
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
    >>> dqd.probability(dqd.Device(rabi=1), steps, "d*", "uu").round(12)
    array([0. , 0.5, 1. ])
    """
    return [Pulse(target, duration=duration, **pulse)]


def _rotation(
    target: str, angle: float, phase: ArrayLike, ideal: bool, pulse: dict[str, Any]
) -> Step:
    """Return a `Pulse` with the further arguments `pulse`, or if `ideal` a `Rotation`."""
    if fixed := sorted(pulse.keys() & {"angle", "duration"}):
        raise TypeError(
            f"a sequence sets the angle of each of its pulses, got {fixed[0]}=. For longer or "
            "shorter pulses, give an amplitude"
        )
    if not checks.flag("ideal", ideal):
        return Pulse(target, angle=angle, phase=phase, **pulse)
    if pulse:
        raise TypeError(
            f"ideal=True uses Rotations, which take no arguments of a Pulse, got "
            f"{', '.join(pulse)}. For Ramsey fringes, give the device an offset, and for "
            "an exchange that is always on, a residual_exchange"
        )
    return Rotation(target, angle, axis=checks.real("phase", phase, checks.ANGLE))


def ramsey(
    target: str, wait: ArrayLike, *, phase: ArrayLike = 0.0, ideal: bool = False, **pulse: Any
) -> list[Step]:
    """Return a Ramsey experiment: π/2, a wait, π/2. With no dephasing it flips the spin.

    Parameters
    ----------
    target
        As for `Pulse`.
    wait
        The time between the pulses.
    phase
        The phase of the last pulse, in radians.
    ideal
        Whether to use a `Rotation`, which takes no time and makes no error, for each pulse.
    **pulse
        Other arguments of `Pulse`, such as ``detuning``, for every pulse. An ``exchange`` or an
        ``offset`` given here acts only during the pulses, and not in the wait. For one that is
        always on, use the device's ``residual_exchange`` or ``offset``.

    Examples
    --------
    >>> device = dqd.Device(rabi=1, T2_star=1.0)
    >>> flipped = dqd.probability(device, dqd.ramsey("left", 1.0, ideal=True), "d*", "uu")
    >>> round(2 * flipped - 1, 4)  # 1/e
    0.3679
    """
    return [
        _rotation(target, math.pi / 2, _ABOUT_X, ideal, pulse),
        Wait(checks.real("wait", wait, checks.NON_NEGATIVE)),
        _rotation(target, math.pi / 2, phase, ideal, pulse),
    ]


def hahn_echo(
    target: str, wait: ArrayLike, *, phase: ArrayLike = 0.0, ideal: bool = False, **pulse: Any
) -> list[Step]:
    """Return a Hahn echo: π/2, wait/2, π, wait/2, π/2. With no dephasing it restores the spin.

    Parameters
    ----------
    target, phase, ideal, **pulse
        As for `ramsey`. An ``exchange`` reaches only the pulses; see ``Device.residual_exchange``.
    wait
        The total time between the pulses.

    Examples
    --------
    >>> device = dqd.Device(rabi=1e6, T2_star=1.0)
    >>> dqd.outcomes(device, dqd.hahn_echo("left", 10.0), "uu").round(6)
    array([1., 0., 0., 0.])
    """
    half = checks.real("wait", wait, checks.NON_NEGATIVE) / 2
    first, pause, last = ramsey(target, half, phase=phase, ideal=ideal, **pulse)
    return [first, pause, _rotation(target, math.pi, _ABOUT_X, ideal, pulse), pause, last]


def cpmg(
    target: str,
    wait: ArrayLike,
    pulses: int,
    *,
    phase: ArrayLike = 0.0,
    ideal: bool = False,
    **pulse: Any,
) -> list[Step]:
    """Return a CPMG train: π/2 about x, π pulses about y, and −π/2 about x.

    The π pulses come after the fractions (k + ½)/`pulses` of the free time. With no dephasing, the
    train restores the spin.

    Parameters
    ----------
    target, phase, ideal, **pulse
        As for `ramsey`. An ``exchange`` reaches only the pulses; see ``Device.residual_exchange``.
    wait
        The total time between the pulses.
    pulses
        The number of π pulses: one whole number, which may be 0.

    Examples
    --------
    >>> steps = dqd.cpmg("left", 10.0, 8, ideal=True)
    >>> round(dqd.probability(dqd.Device(rabi=1, T2_star=1.0), steps, "u*", "uu"), 6)
    1.0
    """
    wait = checks.real("wait", wait, checks.NON_NEGATIVE)
    pulses = checks.count("pulses", pulses, least=0)
    # Each pulse and its wait take about this many bytes while they are solved.
    resources.require_memory("pulses", (pulses,), itemsize=200)
    first = _rotation(target, math.pi / 2, _ABOUT_X, ideal, pulse)
    last = _rotation(target, -math.pi / 2, phase, ideal, pulse)
    if not pulses:
        return [first, Wait(wait), last]
    flip = _rotation(target, math.pi, _ABOUT_Y, ideal, pulse)
    half, whole = Wait(wait / (2 * pulses)), Wait(wait / pulses)
    return [first, half, *[flip, whole] * (pulses - 1), flip, half, last]
