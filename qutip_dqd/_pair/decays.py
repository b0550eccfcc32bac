"""Chains of exponential decays, as divided differences that stay exact where rates coincide.

What passes through n stages, which it leaves at the rates a, b, …, is the convolution of
exp(−at), exp(−bt), …. Up to its sign, that is the divided difference of exp(−xt) at those rates.
"""

import math

import numpy as np

from .._support.arrays import Array, Real, magnitude

#: Stands in for a rate of zero in a denominator. Its effect is below rounding in any unit of time.
TINY = 1e-200
# Rates count as close if they differ by less than this over the time. A difference of two decays
# then loses one digit at most, and so many orders of the series leave less than 1e-17.
_CLOSE, _ORDERS = 0.1, 9


def two_decays(a: Real, b: Real, time: Real) -> Array:
    """Return the convolution of exp(−at) and exp(−bt), (exp(−at) − exp(−bt))/(b − a)."""
    gap = -np.maximum(magnitude(a - b), TINY)
    return np.exp(-np.minimum(a, b) * time) * (np.expm1(gap * time) / gap)


def three_decays(a: Real, b: Real, c: Real, time: Real) -> Array:
    """Return the convolution of three decays with the rates `a`, `b` and `c`."""
    low, middle, high = np.sort(np.broadcast_arrays(a, b, c), axis=0)
    difference = two_decays(low, middle, time) - two_decays(middle, high, time)
    if_apart = difference / np.maximum(high - low, TINY)

    # Where the rates are close that difference cancels. Use the Taylor series instead,
    #     t² exp(−low · t) Σₙ hₙ(x, y)/(n + 2)!,   with hₙ = xⁿ + xⁿ⁻¹y + … + yⁿ.
    is_close = (high - low) * time < _CLOSE
    t = np.where(is_close, time, 0.0)  # 0 where the series is not used, so it cannot overflow
    x, y = (low - middle) * t, (low - high) * t
    series, h, x_to_n = 1 / 2, 1.0, 1.0
    for n in range(1, _ORDERS + 1):
        x_to_n = x_to_n * x
        h = h * y + x_to_n
        series = series + h / math.factorial(n + 2)
    return np.where(is_close, t * (t * np.exp(-low * t)) * series, if_apart)
