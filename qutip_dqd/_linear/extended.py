"""Arithmetic with twice the digits, for a rate times a time far above 1.

A double rounds the sum of a rate of 1e9 and one of 1 by 1e-7, and that error is all there by t = 1.
So a number is held as a high and a low double. Factors are cut into pieces so short that their
products are exact (Dekker), which lets ordinary matrix products do the work (Ozaki).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._support.arrays import Array
from .exponential import product


class Double(NamedTuple):
    """The sum of two arrays, of which `low` is below the rounding of `high`."""

    high: Array
    low: Array


def _halves(x: Array) -> tuple[Array, Array]:
    spread = x * (2.0**27 + 1)
    high = spread - (spread - x)
    return high, x - high


def products(a: Array, b: Array, exact: bool) -> Array:
    """Return complex pieces (pieces, n) that add up to a·b: a rounded one, or `exact` ones."""
    if not exact:
        return (a * b)[None]
    return np.array(
        [
            first * second
            for first in _halves(a)
            for half in _halves(b)
            for second in (half.real, 1j * half.imag)
        ]
    )


def _totals(places: Array, values: Array, size: int) -> Array:
    if not np.iscomplexobj(values):
        return np.bincount(places, values, size)
    totals = np.empty(size, complex)
    totals.real = np.bincount(places, values.real, size)
    totals.imag = np.bincount(places, values.imag, size)
    return totals


def add_up(places: Array, pieces: Array, size: int, exact: bool) -> list[Array]:
    """Sum `pieces` (pieces, n) into their `places` (n), as [rounded] or as `exact` [high, low]."""
    if not exact:
        return [_totals(places, pieces.sum(axis=0), size)]
    magnitudes = np.bincount(places, np.abs(pieces).sum(axis=0), size)
    coarse = _rounded(pieces, np.ldexp(1.0, np.frexp(magnitudes)[1] - 50)[places])
    parts = [_totals(places, part.sum(axis=0), size) for part in (coarse, pieces - coarse)]
    return list(_add(*parts))


def _rounded(x: Array, grid: Array | float) -> Array:
    """Round to multiples of `grid`, a power of two. Sums of such numbers are exact."""
    shift = grid * (1.5 * 2.0**52) * (1 + 1j if np.iscomplexobj(x) else 1)
    return (x + shift) - shift


def _add(*terms: Array) -> Double:
    high, low = terms[0], np.zeros(())
    for term in terms[1:]:
        total = high + term
        taken = total - high
        high, low = total, low + ((high - (total - taken)) + (term - taken))
    total = high + low
    return Double(total, low - (total - high))


def _square(x: Double) -> list[Array]:
    """Return matrices that add up to x @ x, to 1e-28 of the largest entry."""
    bits = (50 - x.high.shape[-1].bit_length()) // 2
    grid = 2.0 ** (math.frexp(np.abs(x.high).max())[1] - bits)
    first = _rounded(x.high, grid)
    rest = x.high - first
    second = _rounded(rest, grid * 2.0**-bits)
    third = (rest - second) + x.low
    return [
        product(first, first),
        product(first, second) + product(second, first),
        product(first, third) + product(second, second + third) + product(third, x.high),
    ]


#: The Taylor series is summed for a step that is halved this many times.
HALVINGS = 18


def doubling_changes(exponent: Double) -> Iterator[Array]:
    """Yield exp(2ᵏ · exponent) − 1 for k from −`HALVINGS` on. The norm must be at most 1."""
    x = Double(exponent.high * 0.5**HALVINGS, exponent.low * 0.5**HALVINGS)
    square = _add(*_square(x))
    tail = product(square.high, x.high / 6 + product(square.high, x.high) / 120 + square.high / 24)
    change = _add(*x, square.high / 2, square.low / 2 + tail)
    while True:
        yield change.high
        first, second, third = _square(change)
        change = _add(2 * change.high, first, second, third + 2 * change.low)
