"""Arithmetic with twice the digits, for a rate times a time far above 1.

A double rounds the sum of a rate of 1e9 and one of 1 by 1e-7, and that error is all there by t = 1.
So a number is held as a high and a low double. Factors are cut into parts so short that their
products are exact (Dekker), which lets ordinary matrix products do the work (Ozaki).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._support import progress
from .._support.arrays import Array
from . import exponential
from .exponential import product


class DoubleDouble(NamedTuple):
    """The sum of two arrays, of which `low` is below the rounding of `high`."""

    high: Array
    low: Array


def _halves(x: Array) -> tuple[Array, Array]:
    spread = x * (2.0**27 + 1)
    high = spread - (spread - x)
    return high, x - high


def products(a: Array, b: Array, exact: bool) -> Array:
    """Return summands (summands, n) that add up to a·b: a rounded one, or `exact` ones."""
    if not exact:
        return (a * b)[None]
    parts = [b.real, 1j * b.imag] if np.iscomplexobj(b) else [b]
    return np.array([x * y for x in _halves(a) for part in parts for y in _halves(part)])


def totals(places: Array, values: Array, size: int) -> Array:
    if not np.iscomplexobj(values):
        return np.bincount(places, values, size).astype(float, copy=False)
    out = np.empty(size, complex)
    out.real = np.bincount(places, values.real, size)
    out.imag = np.bincount(places, values.imag, size)
    return out


def add_up(places: Array, summands: Array, size: int, exact: bool) -> list[Array]:
    """Add `summands` (summands, n) into their `places` (n): [rounded], or `exact` [high, low]."""
    if not exact:
        return [totals(places, summands.sum(axis=0), size)]
    magnitudes = np.bincount(places, np.abs(summands).sum(axis=0), size)
    coarse = _rounded(summands, np.ldexp(1.0, np.frexp(magnitudes)[1] - 50)[places])
    parts = [totals(places, part.sum(axis=0), size) for part in (coarse, summands - coarse)]
    high, low = _add(*parts)
    # What cancels to all those digits is zero, and no rate that is merely slow.
    is_left = np.abs(high) > 1e-29 * magnitudes
    return [high * is_left, low * is_left]


def _rounded(x: Array, grid: Array | float) -> Array:
    """Round to multiples of `grid`, a power of two. Sums of such numbers are exact."""
    shift = grid * (1.5 * 2.0**52) * (1 + 1j if np.iscomplexobj(x) else 1)
    return (x + shift) - shift


def _add(*terms: Array) -> DoubleDouble:
    high, low = terms[0], np.zeros(())
    for term in terms[1:]:
        total = high + term
        taken = total - high
        high, low = total, low + ((high - (total - taken)) + (term - taken))
    total = high + low
    return DoubleDouble(total, low - (total - high))


def _thirds(x: DoubleDouble, bits: int) -> tuple[Array, Array, Array]:
    """Return parts that add up to `x`. The first two have only so many `bits`, on one grid."""
    grid = 2.0 ** (math.frexp(np.abs(x.high).max())[1] - bits)
    first = _rounded(x.high, grid)
    rest = x.high - first
    second = _rounded(rest, grid * 2.0**-bits)
    return first, second, (rest - second) + x.low


def _product(x: DoubleDouble, y: DoubleDouble) -> list[Array]:
    """Return matrices that add up to x @ y, to 1e-28 of the largest entries."""
    bits = (50 - x.high.shape[-1].bit_length()) // 2
    x1, x2, x3 = _thirds(x, bits)
    y1, y2, y3 = (x1, x2, x3) if y is x else _thirds(y, bits)
    return [
        product(x1, y1),
        product(x1, y2) + product(x2, y1),
        product(x1, y3) + product(x2, y2 + y3) + product(x3, y.high),
    ]


def residual(vectors: Array, matrix: DoubleDouble, target: Array) -> Array:
    """Return `target` − `vectors` @ `matrix`, with no digit lost where the two nearly cancel."""
    return -_add(-target, *_product(DoubleDouble(vectors, np.zeros(())), matrix)).high


#: The Taylor series is summed for a time that is halved this many times.
_HALVINGS = 18


def _first_change(exponent: DoubleDouble) -> DoubleDouble:
    """Return exp(2⁻¹⁸ · exponent) − 1. The norm must be at most 1."""
    x = DoubleDouble(exponent.high * 0.5**_HALVINGS, exponent.low * 0.5**_HALVINGS)
    square = _add(*_product(x, x))
    tail = product(square.high, x.high / 6 + product(square.high, x.high) / 120 + square.high / 24)
    return _add(*x, square.high / 2, square.low / 2 + tail)


def _doubled(change: DoubleDouble) -> DoubleDouble:
    """Return U² − 1 from U − 1."""
    first, second, third = _product(change, change)
    return _add(2 * change.high, first, second, third + 2 * change.low)


def orbit(generator: DoubleDouble, norm: float, times: Array, vectors: Array) -> Array:
    """Return `vectors` (members, V, n) at each of `times` (T,), as (members, T, V, n).

    Each square of a propagator doubles the error made before it, so all have twice the digits.
    """
    # With a power of two as the unit of time, neither the matrix nor the times are rounded.
    unit = 0.5 ** math.frexp(norm)[1]
    counts, rests = np.divmod(times, unit)
    with progress.untimed():
        path = exponential.orbit(generator.high, norm, rests, vectors)
        change = _first_change(DoubleDouble(generator.high * unit, generator.low * unit))
    for power in progress.each(range(1 - _HALVINGS, math.frexp(counts.max())[1])):
        change = _doubled(change)
        if power >= 0:
            counts, odd = np.divmod(counts, 2)
            if odd.any():
                path[:, odd == 1] += exponential.times_matrix(path[:, odd == 1], change.high)
    return path


def long_means(exponent: DoubleDouble) -> Iterator[Array]:
    """Yield ever longer means over time of exp(t · exponent) − 1, whose norm must be at most 1.

    Mean k spans a time of about 3ᵏ. Each is (U² + U⁴)/2 of the one before, which removes what
    oscillates as well as what decays.
    """
    change = _first_change(exponent)
    for _ in range(_HALVINGS):
        change = _doubled(change)
    while True:
        yield change.high
        change = _doubled(change)
        first, second, third = _product(change, change)
        change = _add(
            change.high, change.high / 2, first / 2, second / 2, third / 2 + 1.5 * change.low
        )
