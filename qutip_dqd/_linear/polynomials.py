"""A function as piecewise polynomials, with a new one at each kink or jump."""

import numpy as np

from .._support.arrays import Array, Shape


def chebyshev_basis(fractions: Array, count: int) -> Array:
    """Return the first Chebyshev polynomials on [0, 1], along a new last axis.

    They are cos kθ, the real parts of the powers of exp(iθ). That is four times quicker than cos.
    """
    x = np.minimum(np.maximum(fractions, 0), 1)
    powers = np.empty((*x.shape, count), complex)
    powers[..., 0], powers[..., 1:] = 1, (2 * x - 1 + 2j * np.sqrt(x * (1 - x)))[..., None]
    return np.ascontiguousarray(powers.cumprod(axis=-1).real)


class Polynomials:
    """A Chebyshev series on each of some intervals.

    Attributes
    ----------
    edges : ndarray
        (intervals + 1,), rising.
    series : ndarray
        (intervals, degree + 1, ...), real or complex. Negligible coefficients must be exactly
        zero, since the last ones set how finely it is sliced.
    """

    def __init__(self, edges: Array, series: Array) -> None:
        self.edges, self.series = edges, series
        sizes = np.abs(series).reshape(*series.shape[:2], -1).max(axis=-1)
        #: For each interval, a bound on the magnitude.
        self.peaks = sizes.sum(axis=1)
        # A sinusoid that turns by r in an interval has the coefficients 2 (r/4)ᵏ / k! at most.
        orders = np.arange(1, series.shape[1])
        relative = sizes[:, 1:] / (2 * self.peaks[:, None] + 1e-300) * np.cumprod(orders * 1.0)
        #: For each interval, the angle of a sinusoid that varies as quickly.
        self.radians = 4 * (relative ** (1 / orders)).max(axis=1, initial=0.0)
        #: For each interval, the angular frequency of a sinusoid that varies as quickly.
        self.frequencies = self.radians / (edges[1:] - edges[:-1])
        self.degree: int = series.shape[1] - 1

    @property
    def shape(self) -> Shape:
        """The batch shape."""
        return self.series.shape[2:]

    def locate(self, x: Array) -> Array:
        """Return the interval of each x. The first and the last one reach further out."""
        return self.edges[1:-1].searchsorted(x, "right")

    def basis(self, intervals: Array, x: Array) -> Array:
        """Return the Chebyshev polynomials of some `intervals` at `x`, along a new last axis."""
        low, high = self.edges[intervals], self.edges[intervals + 1]
        return chebyshev_basis((x - low) / (high - low), self.series.shape[1])

    def at(self, x: Array) -> Array:
        """Return the values (points, ...) at `x` (points,)."""
        intervals = self.locate(x)
        return np.einsum("pk,pk...->p...", self.basis(intervals, x), self.series[intervals])
