"""Double-double arithmetic for matrix exponentials, where a rate times a time is far above 1.

A double rounds the sum of a rate of 1e9 and one of 1 by 1e-7, and that error is all there by t = 1.
So a number is held as the sum of a high and a low double, which has 32 digits. Sums use Knuth's
two-sum. Factors are split into parts so short that their products are exact (Dekker), which lets
ordinary matrix products do the work (Ozaki).

A propagator U is held as its *change*, U − 1. Matrices are (members, n, n), and act on rows.
``product`` is their matrix product, and ``exponential.orbit`` does as `orbit` does, in plain
doubles.

``exponential.times_matrix`` multiplies vectors (members, times, count, n) by each member's matrix.
A *member* is one entry of the batch, and a *place* is an index into a flat array of sums.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._support import progress
from .._support.arrays import Array
from . import exponential
from .exponential import product

# The bits that a sum may fill and stay exact: a double's 53, less a margin.
_EXACT_BITS = 50
# A sum that is below this fraction of its summands has cancelled to all of its digits.
_ROUNDING = 1e-29
# The Taylor series is summed for a time that is halved this many times. Five terms then give 32
# digits, and only the first two need more than doubles.
_HALVINGS = 18


class DoubleDouble(NamedTuple):
    """The sum of two arrays, of which `low` is below the rounding of `high`."""

    high: Array
    low: Array


def _halves(x: Array) -> tuple[Array, Array]:
    """Return two numbers of 26 bits each that add up to `x`, by Dekker's splitting."""
    spread = x * (2.0**27 + 1)
    high = spread - (spread - x)
    return high, x - high


def products(a: Array, b: Array, exact: bool) -> Array:
    """Return summands (summands, n) that add up to a·b: a rounded one, or `exact` ones."""
    if not exact:
        return (a * b)[None]
    b_parts = [b.real, 1j * b.imag] if np.iscomplexobj(b) else [b]
    return np.array([x * y for x in _halves(a) for part in b_parts for y in _halves(part)])


def totals(places: Array, values: Array, size: int) -> Array:
    """Return (size,): the sum of the real or complex `values` in each place, in plain doubles."""
    if not np.iscomplexobj(values):
        return np.bincount(places, values, size).astype(float, copy=False)
    out = np.empty(size, complex)
    out.real = np.bincount(places, values.real, size)
    out.imag = np.bincount(places, values.imag, size)
    return out


def add_up(places: Array, summands: Array, size: int, exact: bool) -> list[Array]:
    """Add `summands` (summands, n) into their `places` (n,), of which there are `size`.

    Returns [rounded sums], or if `exact` [high, low].
    """
    if not exact:
        return [totals(places, summands.sum(axis=0), size)]
    # Each place gets a grid on which its summands add up exactly. What rounding to that grid
    # leaves over is so small that its sum may be rounded.
    magnitudes = np.bincount(places, np.abs(summands).sum(axis=0), size)
    grids = np.ldexp(1.0, np.frexp(magnitudes)[1] - _EXACT_BITS)
    coarse = _rounded(summands, grids[places])
    parts = [totals(places, part.sum(axis=0), size) for part in (coarse, summands - coarse)]
    high, low = _add(*parts)
    # What has cancelled is set to zero, or it would be taken for a slow rate.
    remains = np.abs(high) > _ROUNDING * magnitudes
    return [high * remains, low * remains]


def _rounded(x: Array, grid: Array | float) -> Array:
    """Round to multiples of `grid`, a power of two, by adding a number whose last bit is that."""
    # With 1.5 · 2⁵², the sum keeps its exponent for either sign of x.
    shift = grid * (1.5 * 2.0**52) * (1 + 1j if np.iscomplexobj(x) else 1)
    return (x + shift) - shift


def _add(*summands: Array) -> DoubleDouble:
    """Return a sum. The rounding error of each addition is found by two-sum, and kept in `low`."""
    high, low = summands[0], np.zeros(())
    for summand in summands[1:]:
        total = high + summand
        added = total - high
        rounding_error = (high - (total - added)) + (summand - added)
        high, low = total, low + rounding_error
    total = high + low
    return DoubleDouble(total, low - (total - high))


def _thirds(x: DoubleDouble, bits: int) -> tuple[Array, Array, Array]:
    """Return ever smaller parts that add up to `x`. The first two have only so many `bits`."""
    grid = 2.0 ** (math.frexp(np.abs(x.high).max())[1] - bits)
    first = _rounded(x.high, grid)
    rest = x.high - first
    second = _rounded(rest, grid * 2.0**-bits)
    return first, second, (rest - second) + x.low


def _square(x: DoubleDouble) -> tuple[Array, Array, Array]:
    """Return ever smaller matrices that add up to x @ x, to 1e-28 of the largest entries."""
    # A sum of n products of two numbers with so many bits is exact.
    bits = (_EXACT_BITS - x.high.shape[-1].bit_length()) // 2
    x1, x2, x3 = _thirds(x, bits)
    return (
        product(x1, x1),
        product(x1, x2) + product(x2, x1),
        product(x1, x3) + product(x2, x2 + x3) + product(x3, x.high),
    )


def _first_change(exponent: DoubleDouble) -> DoubleDouble:
    """Return exp(x) − 1 for x = `exponent` / 2^_HALVINGS. The exponent's norm must be at most 1."""
    x = DoubleDouble(exponent.high * 0.5**_HALVINGS, exponent.low * 0.5**_HALVINGS)
    square = _add(*_square(x))
    # x³/3! + x⁴/4! + x⁵/5!
    tail = product(square.high, x.high / 6 + product(square.high, x.high) / 120 + square.high / 24)
    return _add(*x, square.high / 2, square.low / 2 + tail)


def _doubled(change: DoubleDouble) -> DoubleDouble:
    """Return the change over twice the time: (1 + C)² − 1 = 2C + C²."""
    first, second, third = _square(change)
    return _add(2 * change.high, first, second, third + 2 * change.low)


def orbit(generator: DoubleDouble, norm: float, times: Array, vectors: Array) -> Array:
    """Return `vectors` (members, count, n) at each of `times`, as (members, times, count, n).

    Each time is a whole number of units, taken by binary exponentiation, and a short remainder.
    A squaring doubles the error made before it, so only the squarings need the extra digits.
    `norm` bounds the generator's 2-norm.
    """
    # With a power of two as the unit of time, neither the matrix nor the times are rounded.
    unit = 0.5 ** math.frexp(norm)[1]
    units, remainders = np.divmod(times, unit)
    with progress.untimed():
        path = exponential.orbit(generator.high, norm, remainders, vectors)
        change = _first_change(DoubleDouble(generator.high * unit, generator.low * unit))
    for digit in progress.each(range(1 - _HALVINGS, math.frexp(units.max())[1])):
        change = _doubled(change)  # over 2^digit units
        # From one unit on, apply it to the times whose binary digit is 1.
        if digit >= 0:
            units, bits = np.divmod(units, 2)
            if bits.any():
                path[:, bits == 1] += exponential.times_matrix(path[:, bits == 1], change.high)
    return path


def long_means(exponent: DoubleDouble) -> Iterator[Array]:
    """Yield ever longer means over time of exp(t · exponent) − 1, whose norm must be at most 1.

    Mean k spans a time of about 3ᵏ. From the mean U, the next is (U² + U⁴)/2, which removes what
    oscillates as well as what decays.
    """
    change = _first_change(exponent)
    for _ in range(_HALVINGS):
        change = _doubled(change)
    while True:
        yield change.high
        # With C = U² − 1, the next mean's change is 3C/2 + C²/2.
        change = _doubled(change)
        first, second, third = _square(change)
        smallest = third / 2 + 1.5 * change.low
        change = _add(change.high, change.high / 2, first / 2, second / 2, smallest)
