"""The time for which a spin stays coherent, as a laboratory measures it.

The signal is the height of a fringe, which three phases of the last pulse fix. The time at which it
falls to 1/e is first bracketed, and then found by regula falsi in its Illinois form, for all
members of a batch at once.

A *member* is one set of parameters in a batch. A device's `shape` is that of its batch. `cpmg`
gives the steps: two π/2 pulses, the last at a `phase`, with so many π pulses in the free time
between. The *residual exchange* is one that never switches off. A *run* is one realisation of a
noise. The *exponent* of a decay is −ln(signal).

A `device` holds the two spins' parameters, whose arrays broadcast to one batch. `_shapes` holds
each one's shape by its name. A device's T1 is the time of a spin flip, T2 that of a coherence's
exponential decay, and T2_star that of its Gaussian decay by an offset that varies from shot to
shot. Its `noise` is None, or a `Noise` with spectra. An `offset` shifts a spin's splitting. The
`target` is the spin that is pulsed and read, `pulses` counts the π pulses, and `ideal` ones take no
time. The *closed form* is that of ideal pulses with no exchange. `probability` solves the steps,
and gives the chance of a reading, in which * is either value. `padded(shape, n)` puts 1s before a
shape until it has n axes. `plain` makes an array with no axes a float.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._experiment.device import Device
from .._experiment.noise import Noise
from .._experiment.sequences import cpmg
from .._experiment.spectra import Static
from .._readout.events import probability
from .._support import checks, progress, resources
from .._support.arrays import Array, Real, padded, plain

_PULSES = checks.Range(0, 1e6, "whole numbers from 0 to 10**6", unit="")
# Times are sought between these, which suits any unit from femtoseconds to days.
_SHORTEST, _LONGEST = 1e-18, 1e24
# The error that is left in the signal: for the closed form, for other exact means, and for runs.
_CLOSED_FORM_ERROR, _EXACT_ERROR, _SAMPLED_ERROR = 1e-12, 1e-9, 3e-4
# A costly search starts at this fraction of a guess, and gives up at this multiple of it.
_BELOW_GUESS, _ABOVE_GUESS = 0.5, 20
# No decay's exponent grows faster than this power of the time. One below the second is rounding.
_MAX_POWER, _MIN_EXPONENT = 6, 1e-15
# The least factor between two times of the bracketing: small at first, and then large, so that a
# signal which levels off is passed quickly. They reach from the shortest time to the longest.
_MIN_GROWTH = [1.2] * 60 + [10.0] * 50
_MAX_ITERATIONS = 60
# The share of the work that is left which one signal takes, for the progress bar.
_SIGNAL_SHARE = 0.05


def coherence_time(
    device: Device, target: str = "left", *, pulses: ArrayLike = 0, ideal: bool = True
) -> Real:
    """Return the free time after which a Ramsey signal, an echo or a CPMG train has fallen to 1/e.

    The signal is the height of the fringe that `cpmg` gives when its last phase is scanned, so an
    ``offset`` does not shorten it, and readout errors play no part. ``T1``, ``T2``, ``T2_star``,
    ``noise`` and ``residual_exchange`` all count. Both spins start as ↑.

    Parameters
    ----------
    device
        As for `solve`.
    target
        ``"left"`` or ``"right"``.
    pulses
        The number of π pulses: 0 gives T2*, and 1 the echo's time. An array joins the batch.
    ideal
        Whether each pulse is a `Rotation`, for which the time is exact. With real pulses under a
        `Noise`, or a residual exchange under that or ``T2_star``, it comes from means over runs,
        and is good to about 1%.

    Returns
    -------
    float or ndarray
        With the batch shape. It is inf if the signal never falls so far, and 0 if the pulses alone
        leave less than 1/e. A narrow line in a spectrum can make a brief dip before that time.

    Examples
    --------
    >>> device = dqd.Device(rabi=1, T2=40, T2_star=3, decoherence="local")
    >>> dqd.coherence_time(device, pulses=[0, 1]).round(3)
    array([ 2.89, 40.  ])
    """
    checks.instance("device", device, Device)
    checks.choice("target", target, ("left", "right"))
    counts, ideal = checks.real("pulses", pulses, _PULSES), checks.flag("ideal", ideal)
    if np.any(counts % 1):
        raise ValueError(f"pulses must be {_PULSES.words}, got {checks.brief(pulses)}")
    shape = checks.common_shape(device._shapes | {"pulses": np.shape(counts)})
    out = resources.allocate("coherence_time", shape)
    with progress.watched("coherence_time"):
        for count in progress.each(np.unique(counts).astype(int).tolist()):
            np.copyto(out, _fall_time(device, target, count, ideal), where=np.equal(counts, count))
    return plain(out)


def _fall_time(device: Device, target: str, pulses: int, ideal: bool) -> Array:
    """Return the 1/e time of each member."""
    device = device.replace(readout_error_up=0, readout_error_down=0)
    uncoupled = device.replace(residual_exchange=np.zeros(device.shape))
    shortest = np.full(device.shape, _SHORTEST)

    def closed_form_time(pulses: int) -> Array:
        """Return each member's 1/e time, with so many ideal π pulses and no exchange."""
        signal = _signal(uncoupled, target, pulses, ideal=True)
        return _first_fall(signal, shortest, _LONGEST, _CLOSED_FORM_ERROR)

    ideal_time, exchange = closed_form_time(pulses), np.abs(device.residual_exchange)
    is_costly = (exchange > 0) | (not ideal)
    if not is_costly.any():
        return ideal_time

    # Real pulses and an exchange have no closed form, so that of ideal ones says where to look. If
    # it never falls, their faults may still make it fall as a Ramsey signal does.
    guess = ideal_time
    if np.isinf(guess).any():
        guess = np.where(
            np.isinf(guess), np.nan_to_num(closed_form_time(pulses=0), posinf=0), guess
        )
    # An exchange J can move the coherence to the other spin, in a few 1/J for each free interval.
    swap_time = 1 / np.where(exchange > 0, exchange, np.inf)
    earliest = np.where((swap_time > 0) & ((swap_time < guess) | (guess == 0)), swap_time, guess)
    # Members that are not costly search from 0 to 0, and so not at all.
    start = _BELOW_GUESS * earliest * is_costly
    stop = _ABOVE_GUESS * np.maximum(guess, (pulses + 1) * swap_time) * is_costly
    # With an exchange, `_signal` has T2_star sampled as a Noise.
    is_sampled = device.noise or (exchange.any() and device.T2_star is not None)
    error = _SAMPLED_ERROR if is_sampled else _EXACT_ERROR
    time = _first_fall(_signal(device, target, pulses, ideal), start, stop, error)
    return np.where(is_costly, time, ideal_time)


def _signal(device: Device, target: str, pulses: int, ideal: bool) -> Callable[[Array], Array]:
    """Return the function that gives each member's fringe height, from 0 to 1, for a free time."""
    is_coupled = np.any(device.residual_exchange)
    if (ideal or is_coupled) and not (device.noise and device.noise._spectra()):
        # As part of a Noise, T2_star has a closed form at any time, or else a bounded cost. A Noise
        # counts only if it has a spectrum, so it gets a static one of size 0.
        device = device.replace(noise=(device.noise or Noise()).replace(offset=Static(0)))
    phases = 2 * math.pi / 3 * np.arange(3).reshape(3, *padded((), len(device.shape)))

    def signal(wait: Array) -> Array:
        """Return the fringe's height (...) for the total free time `wait` (...)."""
        steps = cpmg(target, wait, pulses, phase=phases, ideal=ideal)
        with progress.portion(_SIGNAL_SHARE):
            # (3, ...): the probability of reading the target as ↑.
            fringe = probability(device, steps, "u*" if target == "left" else "*u", state="uu")
        # The fringe is a + (height/2) cos(phase − b), whose Fourier coefficient is height/4.
        return 4 * np.abs((fringe * np.exp(1j * phases)).mean(axis=0))

    return signal


def _first_fall(signal: Callable[[Array], Array], start: Array, stop: Real, error: float) -> Array:
    """Return when `signal` is within `error` of 1/e, searching upwards from `start` to `stop`.

    That is 0 if it is below 1/e at time 0, and inf if it does not fall so far.
    """

    def excess(time: Array) -> Array:
        """Return how far the signal is above 1/e. Each `at_` name holds this at that time."""
        return signal(time) - 1 / math.e

    # 1. Bracket the fall between the last two times, in steps too short to pass over it.
    previous, latest = np.zeros_like(start), start
    at_previous, at_latest = excess(previous), excess(latest)
    for min_growth in _MIN_GROWTH:
        goes_on = (at_previous > 0) & (at_latest > 0) & (latest < stop)
        if not goes_on.any():
            break
        exponent = np.maximum(-np.log(np.maximum(at_latest, 0) + 1 / math.e), _MIN_EXPONENT)
        # Even at the largest power, the exponent would only just reach 1.
        growth = np.maximum(exponent ** (-1 / _MAX_POWER), min_growth)
        previous = np.where(goes_on, latest, previous)
        at_previous = np.where(goes_on, at_latest, at_previous)
        latest = np.where(goes_on, latest * growth, latest)
        at_latest = excess(latest)
    falls, if_no_fall = (at_previous > 0) & (at_latest <= 0), np.where(at_previous > 0, math.inf, 0)

    # 2. Follow the secant. An end of the bracket that stays has its value halved.
    for _ in range(_MAX_ITERATIONS):
        is_open = falls & (np.abs(at_latest) > error)
        if not is_open.any():
            break
        inverse_slope = (latest - previous) / np.where(is_open, at_latest - at_previous, np.inf)
        time = latest - at_latest * inverse_slope
        at_time = excess(time)
        changes_sign = at_time * at_latest < 0
        previous = np.where(changes_sign, latest, previous)
        at_previous = np.where(changes_sign, at_latest, at_previous / 2)
        latest, at_latest = time, at_time
    return np.where(falls, latest, if_no_fall)
