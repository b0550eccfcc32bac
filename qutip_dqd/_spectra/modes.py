"""The autocovariance of a noise, as a sum of exponentials.

By the Wiener–Khinchin theorem, a spectrum S has the autocovariance c(t) = Re ∫ S(f) exp(2πift) df.
A quadrature rule with the nodes fₖ turns that into

    c(t) = Re Σₖ wₖ exp(−rₖ t),   rₖ = −2πi fₖ,

for times from 0 to some *span*. Its terms are the *modes*. Integrals of c over time then have
closed forms. A Lorentzian line is one mode, and static noise one with the rate 0. A band, in which
S ∝ f^−α with the *exponent* α, takes the rules of `contours`.

A `Density` is a sum of `bands`, each some adjacent power laws between `edges`, and of `lines`, each
a `variance` and a decay `rate`. Its `at(f, near)` is S, continued to complex f from the band that
holds the real frequency `near`. `on_real_axis` and `on_arc` return nodes and weights; the *arc*
joins a band's ends through the upper half plane. A band *rises* if α < 0.

Spectra are one-sided, over the frequency f in cycles per unit time, so that the variance is ∫₀^∞ S
df. `Density.edges` holds the finite edges > 0 of all its bands, and `plus` adds two spectra.
`Bands.single` is one band, S = height · (f/anchor)^−exponent, and `integrals(power)` is ∫ S f^power
df over each band. A band's *steepness* is 1 + max |α|.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from .._support.arrays import Array
from .contours import DensityFunction, on_arc, on_real_axis
from .density import Bands, Density

# Noise that makes fewer cycles than this in the span is static.
_STATIC_CYCLES = 1e-8
# A band whose width makes fewer cycles than this takes fewer nodes on the real axis than on an arc.
_NARROW_CYCLES = 8.0
# A rising band becomes one mode above so many cycles, and so many times its lower edge.
_TAIL_CYCLES, _TAIL_RATIO = 1e8, 1e4
# An arc of a cross spectrum leaves the real axis at most at this angle, since a line has a pole at
# twice that. Over a band wider than this ratio, its frequencies reach the whole angle.
_MAX_CROSS_ANGLE, _WIDE_RATIO = math.pi / 4, 3.0


class Modes(NamedTuple):
    """c(t) = Re Σ weights · exp(−rates · t). Both are complex, (modes,)."""

    weights: Array
    rates: Array

    @classmethod
    def joined(cls, parts: list[tuple[Any, Any]]) -> Self:
        """Return the sum of several, each given as its weights and its rates."""
        return cls(*(np.hstack(x, dtype=complex) for x in zip(([], []), *parts, strict=True)))


def modes_of(density: Density, span: float) -> Modes:
    """Return the modes of a spectrum, for times up to `span`."""
    parts: list[tuple[Any, Any]] = list(density.lines)
    for bands in density.bands:
        parts += _band_modes(bands.at, bands.edges, bands.exponents[None], span, angles=math.pi / 2)
    return Modes.joined(parts)


def geometric_mean(first: Density, second: Density, span: float) -> Modes:
    """Return the modes of the cross spectrum √(S₁ S₂), for times up to `span`."""

    def root(f: Array, near: Any) -> Array:
        """Return √(S₁ S₂) along a contour `f`, on the branch that is positive where it starts."""
        values = [first.at(f, near), second.at(f, near)]
        modulus = np.sqrt(np.abs(values[0])) * np.sqrt(np.abs(values[1]))
        if np.isrealobj(f):
            return modulus
        return modulus * np.exp(0.5j * np.unwrap(np.angle(values)).sum(axis=0))

    # Cut the axis wherever either spectrum has an edge, or a line its corner frequency.
    total = first.plus(second)
    corners = [line.rate / (2 * math.pi) for line in total.lines if line.rate]
    edges = np.unique([0.0, *total.edges, *corners, math.inf])
    lows, highs = edges[:-1], edges[1:]
    # A line falls with any exponent from 0 to 2. `exponents` is (terms, intervals).
    line_exponents = [np.full(len(lows), exponent) for exponent in ((0, 2) if corners else (0,))]
    exponents = np.array([bands.exponent_at(lows) for bands in total.bands] + line_exponents)

    # Terms with the exponents α and β differ in phase by (α − β) · arg f. While that stays below
    # π their sum has no zero, at which the root would branch. On a narrow band's arc, arg f stays
    # below the arc's angle times the band's width in ln f. The angles keep the difference below
    # π/2, for a margin.
    with np.errstate(divide="ignore", over="ignore"):
        log_widths = np.log(np.minimum(highs / lows, _WIDE_RATIO))
        angles = np.minimum(
            math.pi / 2 / (np.ptp(exponents, axis=0) * log_widths), _MAX_CROSS_ANGLE
        )

    # The static parts give one mode, with this weight and the rate 0.
    static = math.sqrt(_static_variance(first) * _static_variance(second))
    return Modes.joined([(static, 0.0), *_band_modes(root, edges, exponents, span, angles)])


def _static_variance(density: Density) -> float:
    return sum(line.variance for line in density.lines if not line.rate)


def _band_modes(
    density: DensityFunction, edges: Array, exponents: Array, span: float, angles: Any
) -> list[tuple[Any, Any]]:
    """Return weights and rates, in several parts, for a `density` that is analytic between `edges`.

    It is made of power laws with the `exponents` (terms, bands). A band's arc leaves the real axis
    at its entry of `angles`.
    """
    lows, highs = edges[:-1].copy(), edges[1:]
    parts: list[tuple[Any, Any]] = []

    # 1. The slowest part of a band that starts at f = 0 is static, with the variance ∫ S df.
    if not lows[0]:
        lows[0] = _STATIC_CYCLES * min(1 / span, highs[0])
        height, exponent = _power_law_at(density, lows[0], near=lows[0])
        parts.append((height * lows[0] / (1 - exponent), 0.0))

    # 2. Narrow bands stay on the real axis. So does the first cycle of noise steeper than 1/f²:
    # what an echo leaves of it would be lost in the error of an arc.
    has_noise = density(lows, lows) > 0
    arc_starts = np.where(exponents.max(axis=0) > 2, np.maximum(lows, 1 / span), lows)
    arc_starts = np.where((highs - lows) * span < _NARROW_CYCLES, highs, arc_starts)
    if (real := has_noise & (arc_starts > lows)).any():
        steepness = 1 + np.abs(exponents[:, real]).max(axis=0)
        nodes, weights = on_real_axis(density, lows[real], arc_starts[real], steepness, span)
        parts.append((weights, -2j * math.pi * nodes))

    # 3. The rest of each band takes an arc, and the far tail of a rising one a single mode.
    for band in np.flatnonzero(has_noise & (arc_starts < highs)):
        start, stop = arc_starts[band], highs[band]
        if rises := exponents[:, band].min() < 0:
            stop = min(stop, max(_TAIL_CYCLES / span, _TAIL_RATIO * start))
        angle = np.broadcast_to(angles, lows.shape)[band]
        nodes, weights = on_arc(density, start, stop, exponents[:, band], span, angle)
        rates = -2j * math.pi * nodes
        parts.append((weights, rates))
        if rises:
            height, exponent = _power_law_at(density, stop, near=start)
            tail = Bands.single(stop, highs[band], height, anchor=stop, exponent=exponent)
            parts.append(_tail_mode(tail, spurious_diffusion=(weights / rates).real.sum()))
    return parts


def _power_law_at(density: DensityFunction, f: float, near: float) -> tuple[float, float]:
    """Return S(f), and its exponent over the octave below f; or two zeros where S is zero."""
    height, octave_below = density(f * np.array([1, 0.5]), near)
    return (height, math.log2(octave_below / height)) if height and octave_below else (0.0, 0.0)


def _tail_mode(tail: Bands, spurious_diffusion: float) -> tuple[complex, complex]:
    """Return the weight w and rate r of one mode that stands for the `tail` of a rising band.

    At times t ≫ 1/r a mode adds 2 Re(w/r) t − 2 Re(w/r²) to the variance of the noise's integral.
    A band that leaves out f = 0 has no term in t, but the arc's error leaves one, whose Σ Re(w/r)
    is `spurious_diffusion`. So Re(w/r) cancels that, and −Re(w/r²) is the tail's ∫ S/(2πf)² df.
    """
    omega = 2 * math.pi * tail.edges[0]
    # Any rate of this size would do that is complex, so that w can meet both conditions.
    rate = omega * (1 + 1j)
    tail_variance = tail.integrals(power=-2)[0] / (2 * math.pi) ** 2
    weight_over_rate = -spurious_diffusion + 1j * (spurious_diffusion - 2 * omega * tail_variance)
    return weight_over_rate * rate, rate
