"""A function as piecewise polynomials: a Chebyshev series Σₖ cₖ Tₖ on each of some *panels*."""

import numpy as np
from numpy.polynomial.chebyshev import chebval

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
        # A sinusoid of height 1 that advances by r has |cₖ| ≤ 2 (r/4)ᵏ / k!. Solve that for r, and
        # take the largest over k. The 1e-300 keeps a panel of zeros from dividing by 0.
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

    def in_panels(self, panels: Array, coefficients: Array, x: Array) -> Array:
        """Return series with these `coefficients` (degree + 1, ...) at `x`, in its `panels`."""
        low, high = self.edges[panels], self.edges[panels + 1]
        y = np.minimum(np.maximum(2 * (x - low) / (high - low) - 1, -1), 1)
        return chebval(y, coefficients, tensor=False)

    def at(self, x: Array) -> Array:
        """Return the values (points, ...) at `x` (points,)."""
        x = x.reshape(-1, *[1] * len(self.shape))
        panels = self.locate(x)
        return self.in_panels(panels, self.series[panels.ravel()].swapaxes(0, 1), x)
