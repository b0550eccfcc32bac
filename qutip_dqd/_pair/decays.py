"""Chains of exponential decays, as divided differences that stay exact where rates coincide."""

import math

import numpy as np

from .._support.arrays import Array, Real, magnitude

# Stands in for a rate of zero in a denominator; its effect is below rounding in any unit of time.
TINY = 1e-200


def two(a: Real, b: Real, time: Real) -> Array:
    """Return the convolution of exp(−a t) and exp(−b t): (e^(−at) − e^(−bt))/(b − a)."""
    gap = -np.maximum(magnitude(a - b), TINY)
    return np.exp(-np.minimum(a, b) * time) * (np.expm1(gap * time) / gap)


def three(a: Real, b: Real, c: Real, time: Real) -> Array:
    """Return the convolution of three decays with the rates `a`, `b` and `c`."""
    low, middle, high = np.sort(np.broadcast_arrays(a, b, c), axis=0)
    apart = (two(low, middle, time) - two(middle, high, time)) / np.maximum(high - low, TINY)

    # Where the rates are close that difference cancels, and the Taylor series is used.
    close = (high - low) * time < 0.1
    near = np.where(close, time, 0.0)
    x, y = (low - middle) * near, (low - high) * near
    series, symmetric, power = 0.5, 1.0, 1.0
    for order in range(1, 10):
        power = power * x
        symmetric = symmetric * y + power
        series = series + symmetric / math.factorial(order + 2)
    return np.where(close, near * (near * np.exp(-low * near)) * series, apart)
