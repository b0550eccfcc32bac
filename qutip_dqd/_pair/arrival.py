"""How long detection takes. Times here count from the release, and do not depend on the spins."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._experiment.device import Device
from .._experiment.sides import Side
from .._experiment.steps import TARGETS
from .._support import checks
from .._support.arrays import Array, Real
from .._timeline.experiment import Experiment, prepare, require_rates
from .transport import chain


def _positions(side: Side, time: Real) -> Array:
    """Return the probabilities (3, ...) that an electron is in its dot, channel and exit."""
    return np.clip(chain(side, side.tunnel_rate, 0.0, 0.0, time), 0, 1)


def mean_detection_time(device: Device) -> Real:
    """Return the mean time from the release until both electrons are in exits.

    Returns
    -------
    float or ndarray
        In the device's unit of time, with its batch shape; inf where a rate is zero.

    Examples
    --------
    >>> dqd.mean_detection_time(dqd.Device(rabi=1, tunnel_rate=1, exit_rate=1))
    2.75
    """
    require_rates(device, "mean_detection_time")
    return prepare(device, []).evaluate("mean_detection_time", _mean_time)


def _mean_time(experiment: Experiment) -> Real:
    sides = experiment.sides
    stuck: bool | Array = False
    for side in sides:
        stuck = stuck | (side.tunnel_rate == 0) | (side.exit_rate == 0)
    left, right = ([np.where(stuck, 1.0, r) for r in (s.tunnel_rate, s.exit_rate)] for s in sides)

    # Once both exits are open the rates are constant. The mean time still to go from a place is
    # its dwell time plus the weighted means from the places that it leads to.
    to_go: dict[tuple[int, int], Real] = {(2, 2): 0.0}
    for i, j in sorted(np.ndindex(3, 3), reverse=True)[1:]:
        moves = [(left[i], to_go[i + 1, j])] if i < 2 else []
        moves += [(right[j], to_go[i, j + 1])] if j < 2 else []
        to_go[i, j] = (1 + sum(rate * rest for rate, rest in moves)) / sum(
            rate for rate, _ in moves
        )
    opened = np.maximum(sides[0].travel_time, sides[1].travel_time)
    first, second = (_positions(side, opened) for side in sides)
    mean = opened + sum(first[i] * second[j] * rest for (i, j), rest in to_go.items())
    return np.where(stuck, np.inf, mean)


def _distribution(
    name: str, device: Device, tlist: ArrayLike, target: str, pick: Callable[[Real, Real], Real]
) -> Array:
    require_rates(device, name)
    awaited, times = TARGETS[checks.choice("target", target, TARGETS)], checks.times(tlist)

    def evaluate(members: Experiment) -> Real:
        assert members.time is not None
        density: Real = 0.0
        arrived: Real = 1.0
        for side in (members.sides[k] for k in awaited):
            _, channel, detected = _positions(side, members.time)
            flux = side.exit_rate * channel * (members.time >= side.travel_time)
            density, arrived = density * detected + arrived * flux, arrived * detected
        return pick(density, arrived)

    return np.asarray(prepare(device, []).at(times).evaluate(name, evaluate))


def detection_time_pdf(device: Device, tlist: ArrayLike, target: str = "both") -> Array:
    """Return the probability density of the detection time.

    Parameters
    ----------
    device
        With ``tunnel_rate`` and ``exit_rate``.
    tlist
        Times since the release.
    target
        ``"both"`` for the later of the two arrivals, or ``"left"`` or ``"right"`` for one.

    Returns
    -------
    ndarray
        (..., T), in inverse time.

    Examples
    --------
    >>> device = dqd.Device(rabi=1, tunnel_rate=1, exit_rate=1)
    >>> dqd.detection_time_pdf(device, [0, 1], "left").round(4)  # t exp(−t)
    array([0.    , 0.3679])
    """
    return _distribution("detection_time_pdf", device, tlist, target, lambda pdf, _: pdf)


def detection_time_cdf(device: Device, tlist: ArrayLike, target: str = "both") -> Array:
    """Return the probability (..., T) that detection is over by each time.

    Parameters
    ----------
    device, tlist, target
        As for `detection_time_pdf`.

    Examples
    --------
    >>> device = dqd.Device(rabi=1, tunnel_rate=1, exit_rate=1, travel_time=0.5)
    >>> dqd.detection_time_cdf(device, [0.5, 50]).round(12)
    array([0., 1.])
    """
    return _distribution("detection_time_cdf", device, tlist, target, lambda _, cdf: cdf)
