"""One member's spectrum, and its autocovariance as a sum of exponentials.

The autocovariance is c(t) = Re ∫ S(f) exp(2πift) df. Any rule of quadrature turns that into

    c(t) = Re Σₖ wₖ exp(−rₖ t),   rₖ = −2πi fₖ,

whose terms are the *modes*. Integrals of c over time then have closed forms. On the real axis a
rule needs ten nodes for each cycle that a band spans in the time t. But between its edges S is
analytic, so a wide band's path is bent into the upper half plane, where exp(2πift) decays. There
about a hundred nodes give 13 digits, at all times up to the length of the protocol at once.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .._support.arrays import Array

# In cycles over the whole protocol: slower noise is static, a narrower band stays real, and the
# faster part of a rising band is one mode.
_SLOWEST, _NARROW, _FASTEST = 1e-8, 8.0, 1e8
# The trapezoid rule's step for each radian of the path's angle. Its error is exp(−2π / this).
_STEP = 0.2
# So many Chebyshev nodes interpolate exp(2πift) over so many cycles, to 1e-14.
_NODES, _CYCLES = chebyshev.chebpts1(32), 3.0
_LONG = 64
_GAUSS = legendre.leggauss(6)


def phi(x: Array, last: int) -> list[Array]:
    """Return φ₀ = eˣ and φₖ = ∫₀¹ eˣᵘ (1 − u)ᵏ⁻¹/(k − 1)! du up to k = `last`, for Re x ≤ 0.

    They obey φₖ = 1/k! + x φₖ₊₁, which is stable upwards for large x and downwards for small x.
    """
    is_small = np.abs(x) < 1
    small, inverse, found = x[is_small], 1 / np.where(is_small, 1.0, x), [np.exp(x)]
    for k in range(last):
        found.append((found[-1] - 1 / math.factorial(k)) * inverse)
    series = np.zeros_like(small)
    for k in range(16, 0, -1):
        series *= small
        series += 1 / math.factorial(k)
        if k <= last:
            found[k][is_small] = series
    return found


class Modes(NamedTuple):
    """c(t) = Re Σ weights · exp(−rates · t)."""

    weights: Array
    rates: Array

    @classmethod
    def joined(cls, parts: list[tuple[Any, Any]]) -> Self:
        """Return the sum of several, each given as its weights and its rates."""
        return cls(*(np.hstack(x, dtype=complex) for x in zip(([], []), *parts, strict=True)))


class Bands(NamedTuple):
    """S = heights · (f / anchors)^−exponents, with one of each between two `edges`."""

    edges: Array
    heights: Array
    anchors: Array
    exponents: Array

    @property
    def is_long(self) -> bool:
        """Whether it is a table of so many bands that `averaged_above` may change it."""
        return len(self.heights) >= _LONG

    def _locate(self, f: Any) -> tuple[Array, Array]:
        """Return the band of each frequency, and whether it lies in any. A lower edge does."""
        index = self.edges.searchsorted(f, "right") - 1
        inside = (index >= 0) & (index < len(self.heights))
        return index * inside, inside

    def at(self, f: Array, near: Any) -> Array:
        """Return S at real or complex `f`, continued from the band that holds `near`."""
        k, inside = self._locate(near)
        return inside * self.heights[k] * (f / self.anchors[k]) ** (-self.exponents[k] * inside)

    def exponent(self, near: Any) -> Array:
        """Return the exponent at some frequencies."""
        k, inside = self._locate(near)
        return self.exponents[k] * inside

    def integrals(self, power: int = 0) -> Array:
        """Return ∫ S(f) f^power df over each band."""
        rise = power + 1 - self.exponents
        # It is S f^(power + 1) at the edge where that is larger, times a width in log f.
        edge = np.where(rise > 0, self.edges[1:], self.edges[:-1])
        with np.errstate(divide="ignore", invalid="ignore"):
            width = np.log1p(np.diff(self.edges) / self.edges[:-1])
            width = np.where(rise == 0, width, -np.expm1(-np.abs(rise) * width) / np.abs(rise))
            size = self.anchors ** (power + 1) * (edge / self.anchors) ** rise
            return np.where(self.heights > 0, self.heights * size * width, 0.0)

    def averaged_above(self, frequency: float) -> "Bands":
        """Return a long table with its bands above `frequency` joined into a few flat ones.

        Each keeps its ∫ S/f² df, the variance of the phase, which is all that so fast a noise does.
        """
        first, count = int(self.edges.searchsorted(frequency)), len(self.heights)
        if count - first < _LONG:
            return self
        wanted = np.geomspace(self.edges[first], self.edges[-1], 17)
        cuts = np.unique(self.edges.searchsorted(wanted).clip(first, count))
        edges = self.edges[cuts]
        heights = np.add.reduceat(self.integrals(-2), cuts[:-1]) / -np.diff(1 / edges)
        flat = edges, heights, edges[:-1], 0 * heights
        return Bands(*(np.append(x[:first], more) for x, more in zip(self, flat, strict=True)))


class Line(NamedTuple):
    """c(t) = variance · exp(−rate · t): a Lorentzian, or with no rate a static spread."""

    variance: float
    rate: float

    def at(self, f: Array, near: Any = None) -> Array:
        """Return S at real or complex frequencies other than 0."""
        return 4 * self.variance * self.rate / (self.rate**2 + (2 * math.pi * f) ** 2)


class Density(NamedTuple):
    """A sum of bands and lines. With neither there is no noise."""

    bands: tuple[Bands, ...] = ()
    lines: tuple[Line, ...] = ()

    @property
    def is_quiet(self) -> bool:
        return not (self.bands or self.lines)

    @property
    def edges(self) -> Array:
        """The finite frequencies > 0 at which a band starts or stops, in order."""
        edges = np.unique(np.concatenate([[], *[bands.edges for bands in self.bands]]))
        return edges[(edges > 0) & (edges < math.inf)]

    @property
    def saturation(self) -> float:
        """A time after which the variance of the noise's integral no longer changes, or inf."""
        lowest = 0.0 if self.lines else min([bands.edges[0] for bands in self.bands], default=0.0)
        return 1e7 / lowest if lowest else math.inf

    def plus(self, other: "Density") -> "Density":
        """Return the sum of two spectra."""
        return Density(self.bands + other.bands, self.lines + other.lines)

    def at(self, f: Array, near: Any = None) -> Array:
        """Return S at frequencies > 0, or continued to complex ones from the real `near`."""
        terms: Any = self.bands + self.lines
        return sum((term.at(f, f if near is None else near) for term in terms), np.zeros(f.shape))

    def modes(self, span: float) -> Modes:
        """Return modes that hold for times up to `span`."""
        found: list[tuple[Any, Any]] = list(self.lines)
        for bands in self.bands:
            found += _quadrature(bands.at, bands.edges, bands.exponents[None], span, math.pi / 2)
        return Modes.joined(found)


def geometric_mean(first: Density, second: Density, span: float) -> Modes:
    """Return the modes of √(S₁ S₂), for times up to `span`."""
    pair = first, second

    def root(f: Array, near: Any) -> Array:
        values = [own.at(f, near) for own in pair]
        size = np.sqrt(np.abs(values[0])) * np.sqrt(np.abs(values[1]))
        if np.isrealobj(f):
            return size
        return size * np.exp(0.5j * np.unwrap(np.angle(values)).sum(axis=0))

    both = first.plus(second)
    corners = [line.rate / (2 * math.pi) for line in both.lines if line.rate]
    edges = np.unique([0.0, *both.edges, *corners, math.inf])
    # A line falls with any exponent from 0 to 2.
    exponents = [bands.exponent(edges[:-1]) for bands in both.bands]
    exponents += [np.full(len(edges) - 1, x) for x in ((0, 2) if corners else (0,))]
    # Terms with the exponents α and β differ in phase by (α − β) · arg f. While that stays below
    # π their sum has no zero, at which the root would branch.
    spread = np.ptp(exponents, axis=0) * np.log(np.minimum(edges[1:] / (edges[:-1] + 1e-150), 3))
    static = [sum(line.variance for line in own.lines if not line.rate) for own in pair]
    found = _quadrature(root, edges, np.array(exponents), span, math.pi / np.maximum(2 * spread, 4))
    return Modes.joined([(math.sqrt(static[0] * static[1]), 0.0), *found])


def _quadrature(
    density: Callable[[Array, Any], Array], edges: Array, exponents: Array, span: float, angles: Any
) -> list[tuple[Any, Any]]:
    """Return the modes of `density`(f, near), which is analytic between its `edges`.

    It is made of power laws with the `exponents` (terms, bands). Each band's path may leave the
    real axis at one of the `angles`.
    """
    lows, highs = edges[:-1].copy(), edges[1:]
    found: list[tuple[Any, Any]] = []
    if not lows[0]:
        lows[0] = _SLOWEST * min(1 / span, highs[0])
        at_low, at_half = density(lows[0] * np.array([1, 0.5]), lows[0])
        if at_low and at_half:
            found.append((at_low * lows[0] / (1 - math.log2(at_half / at_low)), 0.0))
    is_on, steepness = density(lows, lows) > 0, 1 + np.abs(exponents).max(axis=0)
    # What an echo leaves of noise steeper than 1/f² would be lost in the error of an arc.
    real_until = np.where(exponents.max(axis=0) > 2, np.maximum(lows, 1 / span), lows)
    real_until = np.where((highs - lows) * span < _NARROW, highs, real_until)

    if (real := is_on & (real_until > lows)).any():
        found.append(_on_real_axis(density, lows[real], real_until[real], steepness[real], span))
    for k in np.flatnonzero(is_on & (real_until < highs)):
        angle = np.broadcast_to(angles, lows.shape)[k]
        rises = exponents[:, k].min() < 0
        top = min(highs[k], max(_FASTEST / span, 1e4 * real_until[k])) if rises else highs[k]
        nodes, steps = _arc(real_until[k], top, exponents[:, k], span, angle)
        weights, rates = density(nodes, lows[k]) * steps, -2j * math.pi * nodes
        found.append((weights, rates))
        if rises:
            at_top, at_half = density(top * np.array([1, 0.5]), lows[k])
            tail = [top, highs[k]], [at_top], [top], [math.log2(at_half / at_top)]
            found.append(_fastest_mode(Bands(*map(np.array, tail)), (weights / rates).real.sum()))
    return found


def _fastest_mode(tail: Bands, diffusion: float) -> tuple[complex, complex]:
    """Return one mode that stands for the `tail` of a rising band and undoes the arc's `diffusion`.

    At times t ≫ 1/r a mode adds 2 Re(w t/r − w/r²) to the variance of a phase. A band must have no
    term in t, but where it rises, the arc's error in that term is large. So Re(w/r) cancels it, and
    −Re(w/r²) is ∫ S/(2πf)² df over the tail.
    """
    size = 2 * math.pi * tail.edges[0]
    rate, spread = size * (1 + 1j), tail.integrals(-2)[0] / (2 * math.pi) ** 2
    return rate * (-diffusion + 1j * (diffusion - 2 * size * spread)), rate


def _on_real_axis(
    density: Callable[[Array, Any], Array], lows: Array, highs: Array, steepness: Array, span: float
) -> tuple[Array, Array]:
    """Return the modes of narrow bands. Their number follows the cycles, not the bands."""
    # Gauss's rule in log f, on parts in which neither S nor exp(2πift) changes much.
    widths = np.log1p((highs - lows) / lows)
    counts = np.ceil(widths * (steepness + 3 * highs * span)).astype(int)
    band = np.repeat(np.arange(len(lows)), counts)[:, None]
    part = np.arange(len(band))[:, None] - (np.cumsum(counts) - counts)[band]
    step = (widths / counts)[band]
    f = lows[band] * np.exp((part + (_GAUSS[0] + 1) / 2) * step)
    variances = (density(f, lows[band]) * f * step * _GAUSS[1] / 2).ravel()

    # Each variance is shared out among the nodes of its interval, as interpolation would weigh
    # them. The intervals are _CYCLES wide, and shrink a hundredfold at a time towards f = 0.
    x = f.ravel() * span / _CYCLES
    floors = np.where(x < 1, 100 ** np.floor(np.log10(x) / 2), np.floor(x))
    floors, interval = np.unique(floors, return_inverse=True)
    radii = np.minimum(99 * floors, 1) / 2
    x = (x - floors[interval]) / radii[interval] - 1
    moments, before, current = [], variances * x, variances
    for _ in _NODES:
        moments.append(np.bincount(interval, current))
        before, current = current, 2 * x * current - before
    weights = np.linalg.solve(chebyshev.chebvander(_NODES, len(_NODES) - 1).T, moments)
    nodes = (floors + radii * (_NODES[:, None] + 1)) * _CYCLES / span
    return weights.ravel(), -2j * math.pi * nodes.ravel()


def _arc(
    low: float, high: float, exponents: Array, span: float, angle: float
) -> tuple[Array, Array]:
    """Return the nodes and the steps of an arc from `low` to `high`, which leaves at `angle`.

    With (f − low) / (high − f) = exp(u + i · angle), even steps in u approach each end
    geometrically. Closer to an end than 1/span nothing changes any more, and the steps lengthen.
    """
    # Beyond f, the variance of a phase has a share of about (f · span)^−(1 + exponent).
    fall = 1 + max(exponents.min(), 0)
    fastest = max(10 ** (6 + 10 / fall) / span, low * 10 ** (10 / fall + 1))
    is_cut, high = high > fastest, min(high, fastest)
    width, steepness = high - low, 1 + np.abs(exponents).max()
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
