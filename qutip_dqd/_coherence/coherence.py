"""The time for which a spin stays coherent, as a laboratory measures it."""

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


def coherence_time(
    device: Device, target: str = "left", *, pulses: ArrayLike = 0, ideal: bool = True
) -> Real:
    """Return the free time after which a Ramsey signal, an echo or a CPMG train has fallen to 1/e.

    The signal is the height of the fringe that `cpmg` gives when its last phase is scanned, so an
    ``offset`` does not shorten it, and readout errors play no part. ``T1``, ``T2``, ``T2_star`` and
    ``noise`` all count. Both spins start as ↑.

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
        `Noise` it comes from means over runs, and is good to about 1%.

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
            np.copyto(out, _time(device, target, count, ideal), where=np.equal(counts, count))
    return plain(out)


def _time(device: Device, target: str, pulses: int, ideal: bool) -> Array:
    """Return the 1/e time of each member."""
    solved = device.replace(readout_error_up=0, readout_error_down=0)
    if ideal and not (device.noise and device.noise._spectra()):
        # As part of a Noise, T2_star has a closed form at any time.
        solved = solved.replace(noise=(device.noise or Noise()).replace(offset=Static(0)))
    phases = 2 * math.pi / 3 * np.arange(3).reshape(3, *padded((), len(device.shape)))

    def signal(wait: Array) -> Array:
        steps = cpmg(target, wait, pulses, phase=phases, ideal=ideal)
        with progress.portion(0.05):
            fringe = probability(solved, steps, "u*" if target == "left" else "*u", "uu")
        return np.abs((fringe * np.exp(1j * phases)).sum(axis=0)) * 4 / 3

    if ideal:
        return _first_fall(signal, np.full(device.shape, _SHORTEST), _LONGEST, 1e-12)
    # Real pulses are costly, so ideal ones say where to look.
    near = _time(device, target, pulses, ideal=True)
    if np.isinf(near).any():
        ramsey = _time(device, target, 0, ideal=True)
        near = np.where(np.isinf(near), np.nan_to_num(ramsey, posinf=0), near)
    return _first_fall(signal, near / 2, 20 * near, 3e-4 if device.noise else 1e-9)


def _first_fall(signal: Callable[[Array], Array], start: Array, stop: Real, error: float) -> Array:
    """Return when `signal` is within `error` of 1/e, searching upwards from `start` to `stop`."""
    low, high = 0 * start, start
    above, below = (signal(time) - 1 / math.e for time in (low, high))
    for attempt in range(200):
        if not (rises := (above > 0) & (below > 0) & (high < stop)).any():
            break
        # No decay's exponent grows faster than t⁶. A signal that levels off is passed quickly.
        safe = np.maximum(-np.log(np.maximum(below, 0) + 1 / math.e), 1e-15) ** (-1 / 6)
        low, above = np.where(rises, high, low), np.where(rises, below, above)
        high = np.where(rises, high * np.maximum(safe, 1.2 if attempt < 60 else 10), high)
        below = signal(high) - 1 / math.e

    # The Illinois form of regula falsi.
    falls, otherwise = (above > 0) & (below <= 0), np.where(above > 0, math.inf, 0.0)
    for _ in range(60):
        if not (is_open := falls & (np.abs(below) > error)).any():
            break
        time = high - is_open * below * (high - low) / np.where(is_open, below - above, 1)
        found = signal(time) - 1 / math.e
        crossed = found * below < 0
        low, above = np.where(crossed, high, low), np.where(crossed, below, above / 2)
        high, below = time, found
    return np.where(falls, high, otherwise)
