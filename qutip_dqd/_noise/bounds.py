"""Bounds on what one spectrum S can do to the spins, from which the length of a slice is chosen.

A *slice* is a time h in which the noise η keeps only two moments: m = ∫ η dt and its slope
s = ∫ (2t/h − 1) η dt. A *speed* is an angular frequency. The noise's autocovariance is a sum of
modes, Re Σ w exp(−rt), whose integrals are the φ functions of `phi`, at −rh.

Every bound is continuous in its arguments, so that results are too.

A *member* is one set of parameters in a batch. A *band* of the spectrum is a power law between two
frequencies, its *edges*. A *line* is a Lorentzian with a decay `rate`, which is 0 for static noise.
`phi(x, k)` returns the list φ₀(x) to φₖ(x).

Spectra are one-sided, over the frequency f in cycles per unit time, so that the variance is ∫₀^∞ S
df. A `Density` is such a spectrum: `at` gives S(f), and `edges` are those of all its bands, rising.
`Modes` holds the `weights` w and `rates` r. The φ functions are φ₀ = eˣ and φₖ = 1/k! + x φₖ₊₁. A
*slope share*, from 0 to 1, is how much of s a slice keeps.
"""

import math

import numpy as np

from .._spectra.density import Density
from .._spectra.modes import Modes
from .._spectra.phi import phi
from .._support.arrays import Array

# Above an edge of a band, the bound on S falls with this power of f, and not at once.
_FADING_POWER = 8
# A band that rises without an upper edge is bounded by its value this many times further up.
_REACH = 30
# The variance of the noise's mean is tabulated for so many octaves of time below the span.
_OCTAVES = 30
# Noise that is slower than the spins does not weaken a drive. So a slice counts for at most so
# many radians of their rotation, about half a revolution.
_MAX_RADIANS = 3
# Added to a time or a frequency, and to a density, before their logarithm or inverse is taken.
_TINY, _TINY_DENSITY = 1e-100, 1e-300


class Bounds:
    """The bounds of one spectrum."""

    def __init__(self, density: Density, modes: Modes, span: float) -> None:
        """The `modes` of the `density` hold for times up to `span`."""
        self._density, self._modes = density, modes

        # Between edges S is monotonic, so its peaks lie at them. For each gap between edges, keep
        # ln of the largest peak above it, and of the largest S · f^power below it.
        edges = density.edges
        self._log_edges = np.log(edges)
        peaks = np.maximum(density.at(edges), density.at(np.nextafter(edges, 0)))
        log_peaks = np.log(peaks + _TINY_DENSITY)
        self._peak_above = np.append(np.maximum.accumulate(log_peaks[::-1])[::-1], -np.inf)
        faded = log_peaks + _FADING_POWER * self._log_edges
        self._peak_below = np.append(-np.inf, np.maximum.accumulate(faded))

        # The times are powers of 2 over a frequency of the spectrum, so that neither the unit nor
        # another member of the batch moves them. Any would do, so it is the first that exists.
        frequencies = [*edges[:1], *[line.rate for line in density.lines if line.rate], 1]
        anchor = math.log2(frequencies[0])
        self._log2_times = (
            math.ceil(math.log2(span) + anchor) - anchor - np.arange(_OCTAVES, -1, -1)
        )
        times = 2.0**self._log2_times
        # The mean over a time t has the variance 2 Re Σ w φ₂(−rt).
        variance_of_mean = 2 * (phi(-times[:, None] * modes.rates, 2)[2] @ modes.weights).real
        # Times t it is constant for white noise, which bounds it at still shorter times.
        self._log_diffusion = np.log(np.abs(times * variance_of_mean) + _TINY_DENSITY)

    def density_at(self, speed: Array) -> Array:
        """Return S at `speed` itself."""
        return self._density.at(speed / (2 * math.pi) + _TINY)

    def density_above(self, speed: Array) -> Array:
        """Return the largest S at `speed` or above."""
        log_f = np.log(speed / (2 * math.pi) + _TINY)
        # Three bounds: the peaks at higher edges, the fading ones at lower edges, and the bands
        # themselves, which may rise with no upper edge.
        gap = self._log_edges.searchsorted(log_f)
        log_peak = np.maximum(self._peak_above[gap], self._peak_below[gap] - _FADING_POWER * log_f)
        in_bands = np.maximum(self.density_at(speed), self.density_at(_REACH * speed))
        return np.maximum(in_bands, np.exp(log_peak))

    def variance_of_mean(self, time: Array) -> Array:
        """Return the variance of the noise's mean over a `time`."""
        time = time + _TINY
        return np.exp(np.interp(np.log2(time), self._log2_times, self._log_diffusion)) / time

    def missed_variance(self, length: Array, slope_share: Array, speed: Array) -> Array:
        """Return the variance of the phase ∫ η dt that a slice misses, if the spins have a `speed`.

        About its mean in the slice, the phase has the variance 2h² Σ w φ₄. A slice of this `length`
        keeps ⟨m² + s²⟩/12 of that, where s counts with its `slope_share`.
        """
        lengths = np.minimum(length, _MAX_RADIANS / (speed + _TINY))
        h, position = np.unique(lengths, return_inverse=True)
        weights, rates = self._modes
        # 2h² Σ w φₖ for k = 2, 3 and 4.
        second, third, fourth = (
            (2 * h**2 * (phi_k @ weights).real)[position].reshape(length.shape)
            for phi_k in phi(-h[:, None] * rates, 4)[2:]
        )
        # ⟨m²⟩ and ⟨s²⟩.
        m_squared, s_squared = second, 4 * (third - fourth) - second
        return fourth - (m_squared + slope_share**2 * s_squared) / 12
