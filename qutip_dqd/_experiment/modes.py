"""One member's spectrum, and its autocovariance as a sum of exponentials.

The autocovariance is c(t) = Re ∫ S(f) exp(2πift) df. On the real axis that integrand oscillates,
and no grid of frequencies serves both a short pulse and a long train. But between its edges S is
analytic, so the path may be bent into the upper half plane, where exp(2πift) decays. There about a
hundred nodes give c(t) to 13 digits, at all times up to the length of the protocol at once. Each
node is a mode, c(t) = Re Σ weight · exp(−rate · t), and integrals over time have closed forms.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._support.arrays import Array

# In cycles over the whole protocol: slower noise is static, and faster noise leaves no trace.
_SLOWEST, _FASTEST = 1e-8, 1e18
#: Where a spectrum rises faster than f to this power, what lies beyond `_FASTEST` would count.
STEEPEST_RISE = 0.5
# The trapezoid rule's step for each radian of the path's angle. Its error is exp(−2π / this).
_STEP = 0.2
_SERIES = [1 / math.factorial(order + 2) for order in range(12, -1, -1)]


class Band(NamedTuple):
    """S = height · (f / anchor)^−exponent, from `low` to `high`."""

    low: float
    high: float
    height: float
    anchor: float
    exponent: float

    def at(self, frequencies: Array) -> Array:
        """Return S, continued to any real or complex frequencies."""
        return self.height * (frequencies / self.anchor) ** -self.exponent


class Line(NamedTuple):
    """c(t) = variance · exp(−rate · t): a Lorentzian, or with no rate a static spread."""

    variance: float
    rate: float

    def at(self, frequencies: Array) -> Array:
        """Return S at real or complex frequencies other than 0."""
        return 4 * self.variance * self.rate / (self.rate**2 + (2 * math.pi * frequencies) ** 2)


class Modes(NamedTuple):
    """c(t) = Re Σ weights · exp(−rates · t)."""

    weights: Array
    rates: Array

    def variance(self, durations: Array) -> Array:
        """Return the variance of the noise's integral over each of `durations`."""
        return (integrals(self.rates, durations)[2] @ self.weights).real


def integrals(rates: Array, durations: Array) -> tuple[Array, Array, Array]:
    """Return exp(−rate · t) at t = duration, its integral up to there, and twice that one's.

    Each is (durations, rates). The last is the integral of exp(−rate |t − t'|) over both times.
    """
    lengths, position = np.unique(durations, return_inverse=True)
    lengths = lengths[:, None]
    x = -lengths * rates
    is_small = np.abs(x) < 0.5
    decay, large = np.exp(x), np.where(is_small, 1.0, x)
    once = (decay - 1) / large
    twice = (once - 1) / large
    small = x[is_small]
    twice[is_small] = series = np.polyval(_SERIES, small)
    once[is_small] = 1 + small * series
    return decay[position], (lengths * once)[position], (2 * lengths**2 * twice)[position]


class Density(NamedTuple):
    """A sum of bands and lines. With neither there is no noise."""

    bands: tuple[Band, ...] = ()
    lines: tuple[Line, ...] = ()

    @property
    def is_quiet(self) -> bool:
        return not (self.bands or self.lines)

    @property
    def edges(self) -> list[float]:
        """The frequencies at which a band starts or stops, in order."""
        return sorted({edge for band in self.bands for edge in (band.low, band.high)})

    @property
    def saturation(self) -> float:
        """A time after which the variance of the noise's integral no longer changes, or inf."""
        lowest = 0.0 if self.lines else min(self.edges, default=0.0)
        return 1e7 / lowest if lowest else math.inf

    def plus(self, other: "Density") -> "Density":
        """Return the sum of two spectra."""
        return Density(self.bands + other.bands, self.lines + other.lines)

    def at(self, frequencies: Array) -> Array:
        """Return S at frequencies > 0. A band holds its lower edge, and not its upper one."""
        out = np.zeros(frequencies.shape)
        for line in self.lines:
            out += line.at(frequencies)
        for band in self.bands:
            inside = (frequencies >= band.low) & (frequencies < band.high)
            out[inside] += band.at(frequencies[inside])
        return out

    def modes(self, span: float) -> Modes:
        """Return modes that hold for times up to `span`."""
        found = [_line(*line) for line in self.lines]
        for band in self.bands:
            low = band.low or min(_SLOWEST / span, band.high / 2)
            if not band.low:
                found.append(_line(_variance_below(low, [band]), 0.0))
            nodes, steps = _path(low, band.high, span, [band], math.pi / 2)
            found.append(Modes(band.at(nodes) * steps, -2j * math.pi * nodes))
        return _joined(found)


def geometric_mean(first: Density, second: Density, span: float) -> Modes:
    """Return the modes of √(S₁ S₂), for times up to `span`."""
    pair = first, second
    static = [sum(line.variance for line in own.lines if not line.rate) for own in pair]
    found = [_line(math.sqrt(static[0] * static[1]), 0.0)]
    edges = sorted({0.0, *first.edges, *second.edges, math.inf})
    for low, high in pairwise(edges):
        bands = [[band for band in own.bands if band.low <= low < band.high] for own in pair]
        lines = [[line for line in own.lines if line.rate] for own in pair]
        terms: list[list[Band | Line]] = [[*b, *n] for b, n in zip(bands, lines, strict=True)]
        if not all(terms):
            continue
        if not low:
            low = _SLOWEST * min([1 / span, high, *[line.rate for line in lines[0] + lines[1]]])
            slow = _variance_below(low, terms[0]) * _variance_below(low, terms[1])
            found.append(_line(math.sqrt(slow), 0.0))
        # A flatter path keeps clear of the poles and the zeros of a sum.
        nodes, steps = _path(low, high, span, bands[0] + bands[1], math.pi / 4)
        for own in terms:
            values = np.sum([term.at(nodes) for term in own], axis=0)
            steps = steps * np.sqrt(np.abs(values)) * np.exp(0.5j * np.unwrap(np.angle(values)))
        found.append(Modes(steps, -2j * math.pi * nodes))
    return _joined(found)


def _line(variance: float, rate: float) -> Modes:
    return Modes(np.array([variance], complex), np.array([rate], complex))


def _joined(found: list[Modes]) -> Modes:
    weights, rates = zip(_line(0.0, 0.0), *found, strict=True)
    return Modes(np.concatenate(weights)[1:], np.concatenate(rates)[1:])


def _variance_below(frequency: float, terms: Sequence[Band | Line]) -> float:
    """Return the integral from 0 of bands that start there, and of lines that are still flat."""
    return sum(
        float(term.at(np.array(frequency)))
        * frequency
        / (1 - term.exponent if isinstance(term, Band) else 1)
        for term in terms
    )


def _path(
    low: float, high: float, span: float, bands: list[Band], angle: float
) -> tuple[Array, Array]:
    """Return the nodes and the steps of an arc from `low` to `high`, which leaves at `angle`.

    With (f − low) / (high − f) = exp(u + i · angle), even steps in u approach each end
    geometrically. Closer to an end than 1/span nothing changes any more, and the steps lengthen.
    """
    slopes = [band.exponent for band in bands]
    fastest = max(_FASTEST / span, 1e3 * low)
    is_cut = high > fastest and min(slopes, default=0) >= -STEEPEST_RISE
    high = fastest if is_cut else high
    width, steepness = high - low, 1 + max(map(abs, slopes), default=0)
    cycles = 2 * math.pi * width * span
    first = math.log(low / steepness) - math.log(width + low * (1 + cycles) / steepness) - 1
    last = 1 + math.log(1 + steepness * width / high + (0 if is_cut else cycles))

    # A steep band turns its phase quickly along the arc, and needs finer steps.
    step = _STEP * angle / max(1, 0.8 + (steepness - 1) * min(math.log(high / low), 1.5) / 7)
    even = step * np.arange(math.floor((first - 3.6) / step), math.ceil((last + 3.6) / step))
    before, after = np.exp(first - even), np.exp(even - last)
    ratio = np.exp(even - before + after + 1j * angle)
    # ratio / (1 + ratio), such that rounding cannot push it below the real axis, where modes grow.
    nodes = low + width * (np.abs(ratio) ** 2 + ratio) / np.abs(1 + ratio) ** 2
    return nodes, width * ratio / (1 + ratio) ** 2 * (1 + before + after) * step
