"""The variance of the phase φ = ∫ y(t) η(t) dt that a noise η gives a spin under ideal π pulses.

The switching function y is constant in each wait. With the noise's autocovariance as a sum of
modes, c(t) = Re Σ w exp(−rt), the variance ∬ y(t) y(t') c(t − t') dt dt' is summed wait by wait.
Each mode remembers the past as its amplitude a = ∫ y(t') exp(−r (t − t')) dt'. With x = −rτ and the
φ functions of `phi`, a wait τ

    adds  Re Σ w (2 (yτ)² φ₂(x) + 2 yτ φ₁(x) a)  to the variance,  and takes a to  eˣ a + yτ φ₁(x).

An echo cancels slow modes almost wholly, and rounding would spoil that. So their static limit is
split off. With the area Y = ∫ y dt it has a = Y and the variance w Y², and the recursion carries
only the rest. Arrays have the axes M for members, T for output times and K for modes.

A *member* is one set of parameters in a batch.

`Modes` holds the complex `weights` w and `rates` r, each (K,), of a one-sided spectrum. `phi`
returns φ₀ = eˣ to φ₃, where φₖ = 1/k! + x φₖ₊₁. `chunks(n, k)` cuts range(n) into slices of at most
k, and at least 1.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._support import progress
from .._support.arrays import Array
from .._support.tiling import CACHED_NUMBERS, chunks
from .modes import Modes
from .phi import phi

# Complex numbers in one array: if possible few enough for the processor's cache, and at most 2 MB.
_CACHED_ENTRIES, _MAX_ENTRIES = CACHED_NUMBERS // 2, 2**17
# A sequence of pulses repeats few durations, so the factors of the last so many are kept.
_KEPT_WAITS = 4


class Waits(NamedTuple):
    """Waits that follow each other from time 0, for each of M members."""

    #: (distinct, M). Wait i lasts ``durations[order[i]]``.
    durations: Array
    order: Sequence[int] = (0,)
    #: (M, T), the times up to which φ is wanted. None is the end, and then T is 1.
    times: Array | None = None

    def take(self, members: Any) -> "Waits":
        """Return the waits of some members."""
        times = None if self.times is None else self.times[members]
        return Waits(self.durations[:, members], self.order, times)

    @property
    def shape(self) -> tuple[int, int]:
        """(M, T)."""
        return self.durations.shape[1], 1 if self.times is None else self.times.shape[1]

    @property
    def total_time(self) -> Array:
        """The sum of all waits, (M,)."""
        return np.bincount(self.order, minlength=len(self.durations)) @ self.durations


class _Factors(NamedTuple):
    """The recursion for one wait. For a slow mode, a stands for its amplitude minus Y."""

    #: (M, K): the next a is decay · a + from_area · Y + from_wait · yτ.
    decay: Array
    from_area: Array
    from_wait: Array
    #: The variance's coefficients of 2 yτ a, (M, K), and of 2 yτ Y and (yτ)², (M,).
    with_amplitudes: Array
    with_area: Array
    with_itself: Array

    @classmethod
    def of(cls, modes: Modes, duration: Array, is_slow: Array) -> "_Factors":
        """Return those of a wait with the `duration` (M,). `is_slow` (M, K) marks slow modes."""
        x = -duration[:, None] * modes.rates
        decay, phi1, phi2, phi3 = phi(x, max_order=3)
        # Without their static limits, eˣ − 1 = xφ₁, φ₁ − 1 = xφ₂ and φ₂ − ½ = xφ₃.
        rest_of_phi1 = np.where(is_slow, x * phi2, phi1)
        rest_of_phi2 = np.where(is_slow, x * phi3, phi2)
        return cls(
            decay,
            from_area=is_slow * x * phi1,
            from_wait=rest_of_phi1,
            with_amplitudes=phi1 * modes.weights,
            with_area=((is_slow * rest_of_phi1) @ modes.weights).real,
            with_itself=2 * (rest_of_phi2 @ modes.weights).real,
        )

    def added_variance(self, y_tau: Array, area: Array, amplitudes: Array) -> Array:
        """Return what the wait adds to the variance, (M,)."""
        with_past = np.einsum("mk,mk->m", self.with_amplitudes, amplitudes).real
        with_past += self.with_area * area
        return y_tau * (y_tau * self.with_itself + 2 * with_past)


def variance(modes: Modes, waits: Waits, signs: Any = ((1.0,),)) -> Array:
    """Return the variance (M, T) of φ. `signs` (waits, M) holds the value of y in each wait."""
    members, outputs = waits.shape
    signs = np.broadcast_to(signs, (len(waits.order), members))
    max_modes = max(min(len(modes.rates), _MAX_ENTRIES // outputs), 1)
    member_chunks = chunks(members, _CACHED_ENTRIES // (max_modes * outputs))
    mode_chunks = chunks(len(modes.rates), max_modes)
    out = np.zeros(waits.shape)
    for rows, columns in progress.each(list(product(member_chunks, mode_chunks))):
        some_modes = Modes(modes.weights[columns], modes.rates[columns])
        out[rows] += _summed_over_waits(some_modes, waits.take(rows), signs[:, rows])
    return out


def _summed_over_waits(modes: Modes, waits: Waits, signs: Array) -> Array:
    """Return the variance (M, T), by the recursion at the head of this file."""
    # A mode is slow if it changes little in all the waits together.
    is_slow = np.abs(modes.rates) * waits.total_time[:, None] < 1  # (M, K)
    static_variance = is_slow @ modes.weights.real  # (M,)

    @lru_cache(_KEPT_WAITS)
    def factors_of(index: int) -> _Factors:
        """Return the factors of the distinct wait with this `index`."""
        return _Factors.of(modes, waits.durations[index], is_slow)

    total, area, start = np.zeros((3, len(is_slow)))  # The variance, Y and the time, each (M,).
    amplitudes = np.zeros(is_slow.shape, complex)
    times, at_times = waits.times, np.zeros(waits.shape)
    for index, y in zip(waits.order, signs, strict=True):
        duration = waits.durations[index]
        if not duration.any():
            continue
        stop = start + duration
        if (
            times is not None
            and (inside := (start[:, None] < times) & (times <= stop[:, None])).any()
        ):
            # An output inside the wait ends it early. `m` is the member of each such output.
            m = np.nonzero(inside)[0]
            elapsed = times[inside] - start[m]
            y_tau = y[m] * elapsed
            early = _Factors.of(modes, elapsed, is_slow[m])
            added = early.added_variance(y_tau, area[m], amplitudes[m])
            at_times[inside] = total[m] + added + static_variance[m] * (area[m] + y_tau) ** 2

        factors, y_tau = factors_of(index), y * duration
        total += factors.added_variance(y_tau, area, amplitudes)
        amplitudes *= factors.decay
        amplitudes += area[:, None] * factors.from_area + y_tau[:, None] * factors.from_wait
        area, start = area + y_tau, stop
    at_end = (total + static_variance * area**2)[:, None]
    return at_end if times is None else np.where(times > start[:, None], at_end, at_times)
