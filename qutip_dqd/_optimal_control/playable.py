"""Map an optimiser's numbers to samples that a generator can play, and gradients back.

    samples = smoothing · signal

A wait's signal is the numbers themselves, which the optimiser keeps from 0 to 1. A pulse's signal
is z · sin|z| / |z|, which cannot leave the unit circle. The smoothing only averages, so the samples
stay within the same limits.
"""

import math

import numpy as np
import scipy.fft

from .._experiment.steps import Pulse, Wait
from .._support import messages
from .._support.arrays import Array


class Playable:
    """The samples of one control, as a function of some real numbers."""

    def __init__(self, step: Pulse | Wait, bandwidth: float | None, zero_ends: bool) -> None:
        self.is_pulse, self._zero_ends = isinstance(step, Pulse), zero_ends
        count = np.asarray(step.envelope).size
        if zero_ends and count < 3:
            raise ValueError(f"zero_ends needs at least 3 samples in each envelope, got {count}")
        self._free = slice(1, -1) if zero_ends else slice(None)
        self._count = count - 2 * zero_ends
        self.bounds = [(None, None)] * 2 * self._count if self.is_pulse else [(0, 1)] * self._count

        # A wave of ω radians per sample keeps 2^(−(ω/cutoff)²/2). With its aliases added, that is
        # a mean of neighbours whose weights are a Gaussian, and so all positive.
        self._gains = None
        if bandwidth is not None:
            shortest = np.asarray(step.duration).min()
            cutoff = np.clip(math.tau * bandwidth * shortest / count, 1e-100, math.pi)
            waves = math.pi * (np.arange(self._count) + zero_ends) / (self._count + zero_ends)
            aliases = np.append(0, waves)[:, None] + math.tau * np.arange(-5, 6)
            gains = np.exp2(-((aliases / cutoff) ** 2) / 2).sum(axis=1)
            self._gains = gains[1:] / gains[0]

    def _smoothed(self, signal: Array) -> Array:
        if self._gains is None:
            return signal
        if self._zero_ends:
            return scipy.fft.idst(self._gains * scipy.fft.dst(signal, 1), 1)
        return scipy.fft.idct(self._gains * scipy.fft.dct(signal))

    def samples(self, numbers: Array) -> Array:
        """Return the samples for these `numbers`."""
        if self.is_pulse:
            z = numbers.view(complex)
            free = self._smoothed(z * np.sinc(np.abs(z) / math.pi))
            free = free / np.maximum(np.abs(free) + 1e-15, 1)  # rounding must not cross the limit
        else:
            free = self._smoothed(numbers).clip(0, 1)
        return np.pad(free, 1) if self._zero_ends else free

    def gradient(self, numbers: Array, by_samples: Array) -> Array:
        """Return a gradient by the `numbers`, from one by the samples."""
        by_signal = self._smoothed(by_samples[self._free])
        if not self.is_pulse:
            return by_signal
        z = numbers.view(complex)
        radius, outward = np.abs(z), np.exp(1j * np.angle(z))
        own = by_signal / outward
        own = own.real * np.cos(radius) + 1j * own.imag * np.sinc(radius / math.pi)
        return (own * outward).view(float)

    def numbers(self, samples: Array) -> Array:
        """Return the numbers whose signal is `samples`, cut off at its limits."""
        if np.abs(samples).max() > 1 + 1e-9 or not (self.is_pulse or samples.min() >= 0):
            limits, factor = (
                ("abs(f) ≤ 1", "amplitude") if self.is_pulse else ("0 to 1", "exchange")
            )
            messages.warn(
                f"the first guess has samples beyond {limits}, which are cut off. To allow more, "
                f"scale them down and raise the step's {factor}"
            )
        signal = samples[self._free]
        if not self.is_pulse:
            return signal.clip(0, 1)
        return (np.arcsin(np.minimum(np.abs(signal), 1)) * np.exp(1j * np.angle(signal))).view(
            float
        )

    def random(self, rng: np.random.Generator) -> Array:
        """Return the numbers of a slow, random signal."""
        waves = np.cos(np.outer(np.linspace(0, math.pi, self._count), np.arange(8)))
        if self.is_pulse:
            return (waves @ rng.normal(0, 0.2, (8, 2))).ravel()
        return (0.5 + waves @ rng.normal(0, 0.1, 8)).clip(0, 1)
