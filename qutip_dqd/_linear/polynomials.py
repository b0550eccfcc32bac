"""A function as piecewise polynomials: a Chebyshev series Σₖ cₖ Tₖ on each of some *panels*."""

import numpy as np

from .._support.arrays import Array, Shape


class Polynomials:
    """A function of x, or a batch of them. ``...`` is the batch.

    Attributes
    ----------
    edges : ndarray
        (panels + 1,), rising.
    series : ndarray
        (panels, degree + 1, ...), real or complex. Negligible coefficients must be exactly zero,
        since the last ones set how finely a solver slices the panel.
    peaks : ndarray
        (panels,): a bound on the magnitude.
    radians, frequencies : ndarray
        (panels,): the phase by which a sinusoid that varies as quickly advances in the panel, and
        its angular frequency.
    """

    def __init__(self, edges: Array, series: Array) -> None:
        self.edges, self.series = edges, series
        self.degree: int = series.shape[1] - 1
        magnitudes = np.abs(series).reshape(*series.shape[:2], -1).max(axis=-1)  # (panels, k)
        self.peaks = magnitudes.sum(axis=1)
        # A sinusoid of height 1 that advances by r has |cₖ| ≤ 2 (r/4)ᵏ / k!. Solve that for r.
        k = np.arange(1, series.shape[1])
        factorials = np.cumprod(k, dtype=float)
        powers = magnitudes[:, 1:] / (2 * self.peaks[:, None] + 1e-300) * factorials  # (r/4)ᵏ
        self.radians = 4 * (powers ** (1 / k)).max(axis=1, initial=0.0)
        self.frequencies = self.radians / (edges[1:] - edges[:-1])

    @property
    def shape(self) -> Shape:
        """The batch shape."""
        return self.series.shape[2:]

    def locate(self, x: Array) -> Array:
        """Return the panel of each x. The first and the last one reach further out."""
        return self.edges[1:-1].searchsorted(x, "right")

    def basis(self, panels: Array, x: Array) -> Array:
        """Return each Tₖ of some `panels` at `x`, along a new last axis."""
        low, high = self.edges[panels], self.edges[panels + 1]
        fraction = np.minimum(np.maximum((x - low) / (high - low), 0), 1)
        # With cos θ = 2 · fraction − 1, Tₖ = cos kθ is the real part of exp(iθ)ᵏ. Multiplying is
        # four times quicker than taking cosines.
        phasor = 2 * fraction - 1 + 2j * np.sqrt(fraction * (1 - fraction))
        factors = np.empty((*fraction.shape, self.degree + 1), complex)
        factors[..., 0], factors[..., 1:] = 1, phasor[..., None]
        return np.ascontiguousarray(factors.cumprod(axis=-1).real)

    def at(self, x: Array) -> Array:
        """Return the values (points, ...) at `x` (points,)."""
        panels = self.locate(x)
        return np.einsum("pk,pk...->p...", self.basis(panels, x), self.series[panels])
