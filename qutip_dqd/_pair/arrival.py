"""How long detection takes. Times here count from the release, and do not depend on the spins.

Each electron has a position: 0 in its dot, 1 in its channel and 2 in its exit. It moves on at the
``tunnel_rate``, and then at the ``exit_rate``, once the exit has opened after the ``travel_time``.
One index of the batch is a *member*. ``prepare(device, [])`` is the device with no steps, as an
`Experiment`: ``at`` gives it output times as the last batch axis, and ``evaluate`` applies a
function to its members, some at a time.

The *release* is when the electrons may start to leave the dots. ``chain(side, tunnel_rate, in_dot,
in_channel, time)`` solves those rate equations in closed form, with further losses at the rates
`in_dot` and `in_channel`. ``require_rates`` refuses a device that lacks either rate. In shapes
``...`` is the batch, and T counts the times in `tlist`. `target` says whose arrival is awaited:
"left", "right", or the later of "both".
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._experiment.device import Device
from .._experiment.sides import Side
from .._experiment.steps import TARGETS
from .._support import checks
from .._support.arrays import Array, Real
from .._timeline.experiment import Experiment, prepare, require_rates
from .transport import chain

_EXIT = 2


def _positions(side: Side, time: Real) -> Array:
    """Return the probabilities (3, ...) that an electron is in its dot, channel and exit."""
    return np.clip(chain(side, side.tunnel_rate, in_dot=0.0, in_channel=0.0, time=time), 0, 1)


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
    """Return the mean first-passage time of the pair's Markov chain to both exits."""
    sides = experiment.sides
    is_stuck: bool | Array = False
    for side in sides:
        is_stuck = is_stuck | (side.tunnel_rate == 0) | (side.exit_rate == 0)
    # Each side's rates out of the positions 0 and 1. A stuck member gets any that divide safely.
    left, right = (
        [np.where(is_stuck, 1.0, rate) for rate in (side.tunnel_rate, side.exit_rate)]
        for side in sides
    )

    # Once both exits are open the rates are constant. The mean time still to go from the positions
    # (i, j) is the dwell time there, plus the weighted means from those that they lead to.
    to_go: dict[tuple[int, int], Real] = {(_EXIT, _EXIT): 0.0}
    # Go backwards, from the pair of positions before (exit, exit).
    for i, j in sorted(np.ndindex(3, 3), reverse=True)[1:]:
        moves = [(left[i], to_go[i + 1, j])] if i < _EXIT else []
        moves += [(right[j], to_go[i, j + 1])] if j < _EXIT else []
        total_rate = sum(rate for rate, _ in moves)
        to_go[i, j] = (1 + sum(rate * rest for rate, rest in moves)) / total_rate

    both_open = np.maximum(sides[0].travel_time, sides[1].travel_time)
    p_left, p_right = (_positions(side, both_open) for side in sides)
    mean = both_open + sum(p_left[i] * p_right[j] * rest for (i, j), rest in to_go.items())
    return np.where(is_stuck, np.inf, mean)


def _distribution(name: str, device: Device, tlist: ArrayLike, target: str, is_pdf: bool) -> Array:
    """Return the pdf or the cdf (..., T) of the last arrival on the `target` sides.

    The electrons are independent, so the cdf is the product of theirs, and the pdf follows by the
    product rule. `TARGETS` gives the indices of those sides. `name` is the public function, for
    errors.
    """
    require_rates(device, name)
    awaited, times = TARGETS[checks.choice("target", target, TARGETS)], checks.times(tlist)

    def evaluate(members: Experiment) -> Real:
        """Return the pdf or the cdf (..., T) of some members."""
        assert members.time is not None
        pdf: Real = 0.0
        cdf: Real = 1.0
        for side in (members.sides[k] for k in awaited):
            _, in_channel, in_exit = _positions(side, members.time)
            flux = side.exit_rate * in_channel * (members.time >= side.travel_time)
            pdf, cdf = pdf * in_exit + cdf * flux, cdf * in_exit
        return pdf if is_pdf else cdf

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
    return _distribution("detection_time_pdf", device, tlist, target, is_pdf=True)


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
    return _distribution("detection_time_cdf", device, tlist, target, is_pdf=False)
