"""Two quadrature rules for ∫ S(f) exp(2πift) df over a band, for all times 0 ≤ t ≤ span at once.

Each gives nodes fₖ and weights wₖ, with which the integral is Σ wₖ exp(2πi fₖ t). S is analytic
within the band, and made of power laws f^−α. Its *steepness* is 1 + max |α|.

- On the real axis, a rule needs about ten nodes for each cycle that the band's width makes in the
  span. That suits narrow bands.
- A wide band's contour is bent into the upper half plane, where exp(2πift) decays. There the
  trapezoid rule converges exponentially, and about a hundred nodes give 13 digits.

A *panel* is a part of a band that has a Gauss–Legendre rule of its own.

Spectra are one-sided, over the frequency f in cycles per unit time, so that the variance is ∫₀^∞ S
df. `density(f, near)` is S at complex f, continued from the band that holds the real frequency
`near`.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .._support.arrays import Array

#: Gives S at complex frequencies, continued from the band that holds a real one.
DensityFunction: TypeAlias = Callable[[Array, Any], Array]

# Gauss–Legendre quadrature with 6 nodes is good to about 1e-12 over a third of a cycle.
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(6)
_PANELS_PER_CYCLE = 3
# 32 Chebyshev nodes interpolate exp(2πift) over 3 cycles, to 1e-14.
_CHEBYSHEV_NODES, _INTERVAL_CYCLES = chebyshev.chebpts1(32), 3.0
# Towards f = 0 the intervals shrink by this factor, so that slow noise keeps its relative accuracy.
_INTERVAL_RATIO = 100

# The trapezoid rule's step, for each radian of the arc's angle. Its error is exp(−2π/0.2) = 2e-14.
_STEP_PER_RADIAN = 0.2
# A doubly exponential tail is below rounding after this length: exp(−exp(3.6)) = 1e-16.
_TAIL_LENGTH = 3.6
# An arc ends where the rest of the band holds 10⁻¹⁰ of a variance, for times down to 10⁻⁶ spans.
_TAIL_DIGITS, _TIME_DECADES = 10, 6


def on_real_axis(
    density: DensityFunction, lows: Array, highs: Array, steepness: Array, span: float
) -> tuple[Array, Array]:
    """Return the nodes and weights for all the bands from `lows` to `highs` together.

    Their number follows the cycles that the bands cover, however many bands there are. `lows`,
    `highs` and `steepness` are (bands,).
    """
    # Composite Gauss–Legendre quadrature in ln f, on panels in which neither factor changes much.
    log_widths = np.log1p((highs - lows) / lows)  # (bands,)
    # For each unit of ln f: `steepness` panels for S, and those for the wave's cycles at the high
    # end.
    counts = np.ceil(log_widths * (steepness + _PANELS_PER_CYCLE * highs * span)).astype(int)
    band = np.repeat(np.arange(len(lows)), counts)[:, None]  # (panels, 1)
    place_in_band = np.arange(len(band))[:, None] - (np.cumsum(counts) - counts)[band]
    panel_width = (log_widths / counts)[band]
    f = lows[band] * np.exp((place_in_band + (_GAUSS_NODES + 1) / 2) * panel_width)  # (panels, 6)
    # df = f d(ln f), and Gauss–Legendre weights add up to 2.
    weights = density(f, lows[band]) * f * panel_width * _GAUSS_WEIGHTS / 2

    unit = _INTERVAL_CYCLES / span
    nodes, weights = _on_chebyshev_nodes(f.ravel() / unit, weights.ravel())
    return nodes * unit, weights


def _on_chebyshev_nodes(points: Array, weights: Array) -> tuple[Array, Array]:
    """Replace a rule with many `points` > 0 by one on the Chebyshev nodes of a few intervals.

    The intervals are [1, 2], [2, 3], ... and [0.01, 1], [0.0001, 0.01], ... In each, the new
    weights have the same Chebyshev moments Σ w Tₙ(x) as the old, where x runs from −1 to 1.
    """
    shrinking = _INTERVAL_RATIO ** np.floor(np.log(points) / math.log(_INTERVAL_RATIO))
    starts, interval = np.unique(
        np.where(points < 1, shrinking, np.floor(points)), return_inverse=True
    )
    half_widths = np.minimum((_INTERVAL_RATIO - 1) * starts, 1) / 2  # (intervals,)
    x = (points - starts[interval]) / half_widths[interval] - 1

    moments = []  # (orders, intervals)
    previous, current = weights * x, weights  # w Tₙ₋₁ and w Tₙ, where T₋₁ = T₁
    for _ in _CHEBYSHEV_NODES:
        moments.append(np.bincount(interval, current))
        previous, current = current, 2 * x * current - previous
    vandermonde = chebyshev.chebvander(_CHEBYSHEV_NODES, len(_CHEBYSHEV_NODES) - 1)
    nodes = starts + half_widths * (_CHEBYSHEV_NODES[:, None] + 1)
    return nodes.ravel(), np.linalg.solve(vandermonde.T, moments).ravel()


def on_arc(
    density: DensityFunction, low: float, high: float, exponents: Array, span: float, angle: float
) -> tuple[Array, Array]:
    """Return the nodes and weights of a circular arc from `low` to `high`, which leaves at `angle`.

    The arc is (f − low) / (high − f) = exp(u + i · angle) for real u, and so approaches each end
    geometrically. Very near an end the integrand is constant. There the substitution
    u = v − exp(first − v) + exp(v − last) makes it vanish doubly exponentially, as in tanh-sinh
    quadrature. The trapezoid rule is applied in v. `exponents` are the α of the band's terms.
    """
    # Noise beyond f has a share of about (ft)^−(1 + α) in the variance of its integral over t.
    decades = _TAIL_DIGITS / (1 + max(exponents.min(), 0))
    # It lies so many decades above the shortest time's frequency, and one more above `low`.
    cutoff = max(10 ** (decades + _TIME_DECADES) / span, 10 ** (decades + 1) * low)
    is_cut_off, high = high > cutoff, min(high, cutoff)

    # Near an end f₀, S changes within f₀/steepness, and the wave within 1/(2π span). `first` and
    # `last` are the u at which the arc is that near to each end, with a margin of 1. A wave at a
    # cutoff has decayed, and does not count.
    width, steepness = high - low, 1 + np.abs(exponents).max()
    radians = 2 * math.pi * width * span
    first = math.log(low) - math.log(steepness * width + low * (1 + radians)) - 1
    last = math.log(1 + steepness * width / high + (0 if is_cut_off else radians)) + 1

    step = _STEP_PER_RADIAN * angle / _refinement(steepness, math.log(high / low))
    v = step * np.arange(
        math.floor((first - _TAIL_LENGTH) / step), math.ceil((last + _TAIL_LENGTH) / step)
    )
    low_tail, high_tail = np.exp(first - v), np.exp(v - last)
    ratio = np.exp(v - low_tail + high_tail + 1j * angle)
    # This is ratio / (1 + ratio), in a form that rounding cannot push below the real axis.
    nodes = low + width * (np.abs(ratio) ** 2 + ratio) / np.abs(1 + ratio) ** 2
    df_dv = width * ratio / (1 + ratio) ** 2 * (1 + low_tail + high_tail)
    return nodes, density(nodes, low) * df_dv * step


def _refinement(steepness: float, log_width: float) -> float:
    """Return how much finer a steep band's steps must be, since its phase changes along the arc.

    The numbers are empirical: they keep ten digits for exponents from −10 to 10. `log_width` is
    ln(high/low).
    """
    return max(1, 0.8 + (steepness - 1) * min(log_width, 1.5) / 7)
