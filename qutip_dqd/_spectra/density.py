"""One power spectral density S(f) as plain numbers: a sum of power-law bands and Lorentzian lines.

S is one-sided, over the frequency f in cycles per unit time, so that the variance is ∫₀^∞ S df.
Each term can also be evaluated at a complex f, by analytic continuation, which a contour integral
needs. A band is continued from the real frequency `near`, which says which of several power laws is
meant.

A *table* is a measured spectrum, with one power law between each two of its points.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from .._support.arrays import Array

# From this many bands on a table is long, and its fast part is worth joining into so many bins.
_LONG_TABLE, _BINS = 64, 16
# After so many periods of its lowest frequency, a noise's integral has a constant variance.
_SATURATION_PERIODS = 1e7


class Bands(NamedTuple):
    """Adjacent power laws: S = heights · (f / anchors)^−exponents between each two `edges`."""

    #: (bands + 1,), rising. The other arrays are (bands,).
    edges: Array
    heights: Array
    anchors: Array
    exponents: Array

    @classmethod
    def single(cls, low: float, high: float, height: float, anchor: float, exponent: float) -> Self:
        """Return one power law, from `low` to `high`."""
        return cls(*map(np.array, ([low, high], [height], [anchor], [exponent])))

    @property
    def is_long(self) -> bool:
        """Whether it is a table of so many bands that `binned_above` may change it."""
        return len(self.heights) >= _LONG_TABLE

    def _locate(self, f: Any) -> tuple[Array, Array]:
        """Return the band of each frequency, and whether it lies in any. A lower edge does."""
        band = self.edges.searchsorted(f, "right") - 1
        is_inside = (band >= 0) & (band < len(self.heights))
        return band * is_inside, is_inside

    def at(self, f: Array, near: Any) -> Array:
        """Return S at real or complex `f`, continued from the band that holds `near`."""
        band, is_inside = self._locate(near)
        exponent = self.exponents[band] * is_inside
        return is_inside * self.heights[band] * (f / self.anchors[band]) ** -exponent

    def exponent_at(self, f: Any) -> Array:
        """Return the exponent at real frequencies, or 0 outside the bands."""
        band, is_inside = self._locate(f)
        return self.exponents[band] * is_inside

    def integrals(self, power: int = 0) -> Array:
        """Return ∫ S(f) f^power df over each band.

        In the variable ln f the integrand is g = S f^(power + 1) ∝ f^p. So the integral is g at the
        edge where it is larger, times (1 − exp(−|p| W)) / |p| for the band's width W in ln f.
        """
        p = power + 1 - self.exponents
        edge = np.where(p > 0, self.edges[1:], self.edges[:-1])
        with np.errstate(divide="ignore", invalid="ignore"):
            g = self.heights * self.anchors ** (power + 1) * (edge / self.anchors) ** p
            log_width = np.log1p(np.diff(self.edges) / self.edges[:-1])
            factor = np.where(p == 0, log_width, -np.expm1(-np.abs(p) * log_width) / np.abs(p))
            return np.where(self.heights > 0, g * factor, 0.0)

    def binned_above(self, frequency: float) -> "Bands":
        """Return a long table with its bands above `frequency` joined into a few flat bins.

        Only a table has many bands, and its edges are finite. Each bin keeps its ∫ S/f² df. That
        sets the variance of the noise's integral, which is all that matters of noise far faster
        than the spins.
        """
        first, count = int(self.edges.searchsorted(frequency)), len(self.heights)
        if count - first < _LONG_TABLE:
            return self
        ideal_edges = np.geomspace(self.edges[first], self.edges[-1], _BINS + 1)
        cuts = np.unique(self.edges.searchsorted(ideal_edges).clip(first, count))
        edges = self.edges[cuts]
        heights = np.add.reduceat(self.integrals(power=-2), cuts[:-1]) / -np.diff(1 / edges)
        bins = Bands(edges, heights, anchors=edges[:-1], exponents=np.zeros(len(heights)))
        return Bands(*(np.append(old[:first], new) for old, new in zip(self, bins, strict=True)))


class Line(NamedTuple):
    """Noise with the autocovariance variance · exp(−rate · t): a Lorentzian, or static noise."""

    variance: float
    rate: float

    def at(self, f: Array, near: Any = None) -> Array:
        """Return S at real or complex frequencies other than 0."""
        return 4 * self.variance * self.rate / (self.rate**2 + (2 * math.pi * f) ** 2)


class Density(NamedTuple):
    """A sum of bands and lines."""

    bands: tuple[Bands, ...] = ()
    lines: tuple[Line, ...] = ()

    @property
    def is_quiet(self) -> bool:
        """Whether there is no noise."""
        return not (self.bands or self.lines)

    @property
    def edges(self) -> Array:
        """The finite frequencies > 0 at which a band starts or stops, in order."""
        edges = np.unique(np.concatenate([[], *[bands.edges for bands in self.bands]]))
        return edges[(edges > 0) & (edges < math.inf)]

    @property
    def saturation_time(self) -> float:
        """A time after which the variance of the noise's integral no longer changes, or inf."""
        lowest = 0.0 if self.lines else min([bands.edges[0] for bands in self.bands], default=0.0)
        return _SATURATION_PERIODS / lowest if lowest else math.inf

    def plus(self, other: "Density") -> "Density":
        """Return the sum of two spectra."""
        return Density(self.bands + other.bands, self.lines + other.lines)

    def at(self, f: Array, near: Any = None) -> Array:
        """Return S at frequencies > 0, or continued to complex ones from the real `near`."""
        terms: Any = self.bands + self.lines
        return sum((term.at(f, f if near is None else near) for term in terms), np.zeros(f.shape))

    def binned_above(self, frequency: float) -> "Density":
        """Return the spectrum without the fine structure of long tables above `frequency`."""
        return self._replace(bands=tuple(bands.binned_above(frequency) for bands in self.bands))
