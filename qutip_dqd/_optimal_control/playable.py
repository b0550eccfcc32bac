"""Map an optimiser's real numbers to samples that a generator can play, and gradients back.

    samples = Gaussian smoothing of the signal

A wait's signal is the numbers themselves, which the optimiser keeps from 0 to 1. A pulse's numbers
are the real and imaginary parts of z, and its signal is z · sin|z| / |z|, which cannot leave the
unit circle. The smoothing only averages, so the samples stay within the same limits.

With `zero_ends`, the first and the last sample are 0, and only those between are *free*.

A step's `envelope` holds its samples, which share its `duration` equally. A pulse's are I + iQ and
multiply its `amplitude`, and a wait's multiply its `exchange`.
"""

import math

import numpy as np
import scipy.fft

from .._experiment.steps import Pulse, Wait
from .._support import messages
from .._support.arrays import Array

# The multiples of 2π by which a frequency's aliases differ. Further ones have a gain below 1e-18.
_ALIASES = math.tau * np.arange(-5, 6)
# Keeps (ω/cutoff)² finite, for a bandwidth that lets nothing but the mean pass.
_MIN_CUTOFF = 1e-100
# A sample stays this far inside the unit circle, so that rounding cannot take it outside.
_MARGIN = 1e-15
# A first guess may exceed its limit by this much, as rounding, without a warning.
_ROUNDING = 1e-9
# A random guess is a sum of the slowest cosines, whose amplitudes have this standard deviation for
# a pulse and for a wait. It then fills about half of the allowed range.
_RANDOM_WAVES, _PULSE_DEVIATION, _WAIT_DEVIATION = 8, 0.2, 0.1


class Playable:
    """The samples of one pulse or wait, as a function of some real numbers.

    Attributes
    ----------
    bounds : list
        For each number, the limits (low, high) within which the optimiser must keep it.
    """

    def __init__(self, step: Pulse | Wait, bandwidth: float | None, zero_ends: bool) -> None:
        """The `bandwidth` is in cycles per unit time, and None means no smoothing."""
        self.is_pulse, self._zero_ends = isinstance(step, Pulse), zero_ends
        count = np.asarray(step.envelope).size
        if zero_ends and count < 3:
            raise ValueError(f"zero_ends needs at least 3 samples in each envelope, got {count}")
        self._free = slice(1, -1) if zero_ends else slice(None)
        self._free_count = free = count - 2 if zero_ends else count
        # A pulse has two numbers for each free sample, Re z and Im z, and they have no limits.
        self.bounds = [(None, None)] * 2 * free if self.is_pulse else [(0, 1)] * free

        self._gains = None
        if bandwidth is not None:
            sample_time = np.asarray(step.duration).min() / count  # the shortest in a batch
            self._gains = self._filter_gains(math.tau * bandwidth * sample_time)

    def _filter_gains(self, cutoff: float) -> Array:
        """Return the gain (free,) of each wave of the sine or cosine transform of `_smoothed`.

        A wave of ω radians per sample keeps 2^(−(ω/cutoff)²/2). With its aliases added, that is a
        mean of neighbours whose weights are a Gaussian, and so all positive.
        """
        # The `cutoff` is in radians per sample, so π is the Nyquist frequency.
        cutoff, free = min(max(cutoff, _MIN_CUTOFF), math.pi), self._free_count
        if self._zero_ends:
            omega = math.pi * np.arange(1, free + 1) / (free + 1)
        else:
            omega = math.pi * np.arange(free) / free
        aliased = np.append(0, omega)[:, None] + _ALIASES  # (1 + free, aliases); ω = 0 comes first
        gains = np.exp2(-((aliased / cutoff) ** 2) / 2).sum(axis=1)
        return gains[1:] / gains[0]  # so that a constant passes unchanged

    def _smoothed(self, signal: Array) -> Array:
        """Filter a signal (free,). The filter is symmetric, so it is its own transpose too."""
        if self._gains is None:
            return signal
        if self._zero_ends:
            return scipy.fft.idst(self._gains * scipy.fft.dst(signal, type=1), type=1)
        return scipy.fft.idct(self._gains * scipy.fft.dct(signal))

    def samples(self, numbers: Array) -> Array:
        """Return the samples for these `numbers`."""
        if self.is_pulse:
            z = numbers.view(complex)
            signal = z * np.sinc(np.abs(z) / math.pi)  # NumPy's sinc(x) is sin(πx)/πx.
            free = self._smoothed(signal)
            free = free / np.maximum(np.abs(free) + _MARGIN, 1)
        else:
            free = self._smoothed(numbers).clip(0, 1)
        return np.pad(free, 1) if self._zero_ends else free

    def gradient(self, numbers: Array, by_samples: Array) -> Array:
        """Return a gradient by the `numbers`, from one by the samples, ∂/∂I + i ∂/∂Q."""
        by_signal = self._smoothed(by_samples[self._free])
        if not self.is_pulse:
            return by_signal
        # A change of z changes the signal by cos|z| times as much along z, and sin|z|/|z| across.
        z = numbers.view(complex)
        radius, outward = np.abs(z), np.exp(1j * np.angle(z))
        along = (by_signal / outward).real * np.cos(radius)
        across = (by_signal / outward).imag * np.sinc(radius / math.pi)
        return ((along + 1j * across) * outward).view(float)

    def numbers(self, samples: Array) -> Array:
        """Return the numbers whose signal is `samples`, cut off at its limits."""
        is_negative_exchange = not self.is_pulse and samples.min() < 0
        if np.abs(samples).max() > 1 + _ROUNDING or is_negative_exchange:
            limits = "abs(f) ≤ 1" if self.is_pulse else "0 to 1"
            factor = "amplitude" if self.is_pulse else "exchange"
            messages.warn(
                f"the first guess has samples beyond {limits}, which are cut off. To allow more, "
                f"scale them down and raise the step's {factor}"
            )
        signal = samples[self._free]
        if not self.is_pulse:
            return signal.clip(0, 1)
        z = np.arcsin(np.minimum(np.abs(signal), 1)) * np.exp(1j * np.angle(signal))
        return z.view(float)

    def random(self, rng: np.random.Generator) -> Array:
        """Return the numbers of a slow, random signal."""
        phases = np.outer(np.linspace(0, math.pi, self._free_count), np.arange(_RANDOM_WAVES))
        waves = np.cos(phases)  # (free, waves)
        if self.is_pulse:
            return (waves @ rng.normal(0, _PULSE_DEVIATION, (_RANDOM_WAVES, 2))).ravel()
        return (0.5 + waves @ rng.normal(0, _WAIT_DEVIATION, _RANDOM_WAVES)).clip(0, 1)
