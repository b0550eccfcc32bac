"""The kernel's algorithms, for one member.

A member's vectors lie in blocks of 16 numbers: one state of the pair, or four of a spin alone.
"""

import inspect
import math
from typing import Any, NamedTuple

import numpy as np

from ..._experiment.pauli import X, Y
from ..._kernel.lanes import WIDTH, broadcast, get, lane, nonzero, put, with_lane
from ..._kernel.policy import inlined, inner
from ..._linear.exponential import REACH, TERMS
from ..._support.arrays import Array
from .. import equations
from ..equations import Pair, Spin, SpinRates

MATRIX_REACH = 0.5
_INVERSE_FACTORIALS = np.array([1 / math.factorial(k) for k in range(TERMS + 2)])
# The rows of the input. Each spin's rates follow, in the order of `SpinRates`.
FIRST_ROTATION, SECOND_ROTATION, MAP_INDEX, _NORM, _TIME, _EXCHANGE, _RATES = range(7)
_RATES_PER_SPIN = len(SpinRates._fields)

for _function in vars(equations).values():
    if inspect.isfunction(_function) and _function.__module__ == equations.__name__:
        inlined(_function)


class _Exponent(NamedTuple):
    """A generator times a time. A spin alone is the second."""

    first: SpinRates
    first_beside: SpinRates
    second: SpinRates
    second_beside: SpinRates
    half_exchange: Any
    is_pair: bool
    #: Terms that are zero are skipped.
    has_x: bool
    has_y: bool
    has_decay: bool
    has_exchange: bool


@inlined
def _spin(numbers: Array, at: int, factor: Any) -> Spin:
    one, z, y, x = (
        get(numbers, at),
        get(numbers, at + 1),
        get(numbers, at + 2),
        get(numbers, at + 3),
    )
    return factor * one, factor * z, factor * y, factor * x


@inlined
def _block(numbers: Array, at: int, factor: Any) -> Pair:
    """Return `factor` times the block at `at`."""
    return (
        _spin(numbers, at, factor),
        _spin(numbers, at + 4, factor),
        _spin(numbers, at + 8, factor),
        _spin(numbers, at + 12, factor),
    )


@inlined
def _put_block(numbers: Array, at: int, block: Pair) -> None:
    for a in range(4):
        for b in range(4):
            put(numbers, at + 4 * a + b, block[a][b])


@inlined
def _on_spins(term: equations.Term, exponent: _Exponent, r: Pair, out: Pair) -> Pair:
    out = equations.second_spin(term, exponent.second, exponent.second_beside, r, out)
    return equations.first_spin(term, exponent.first, exponent.first_beside, r, out)


@inner
def _cubic(rates: SpinRates, last: int, vectors: Array, at: int, one: float) -> None:
    """Do as `_series` does up to the order `last`, for one spin, whose series is a cubic in A.

    By Cayley and Hamilton, A⁴ = −a₁A − a₂A² − a₃A³.
    """
    x, y, z, relaxation, _, dephasing = rates
    along, across = z * z + dephasing * dephasing, x * x + y * y
    a1 = relaxation * along + dephasing * across
    a2 = along + across + (relaxation + relaxation) * dephasing
    a3 = relaxation + dephasing + dephasing
    c1, c2, c3 = broadcast(0.0), broadcast(0.0), broadcast(0.0)
    for order in range(last, 0, -1):
        c1, c2, c3 = broadcast(_INVERSE_FACTORIALS[order]) - a1 * c3, c1 - a2 * c3, c2 - a3 * c3

    for row in range(at, at + 16, 4):
        total = _spin(vectors, row, c3)
        total = _plus_bloch(rates, total, _spin(vectors, row, c2))
        total = _plus_bloch(rates, total, _spin(vectors, row, c1))
        total = _plus_bloch(rates, total, _spin(vectors, row, broadcast(one)))
        for k in range(4):
            put(vectors, row + k, total[k])


@inlined
def _plus_bloch(rates: SpinRates, r: Spin, out: Spin) -> Spin:
    out = equations.about_y(rates, r, equations.about_x(rates, r, out))
    return equations.decay(rates, r, equations.about_z(rates, r, out))


@inner
def _series(exponent: _Exponent, norm: float, vectors: Array, at: int, one: float) -> None:
    """Multiply the block at `at` by one + A + A²/2! + …, by Horner's rule and to rounding."""
    last, power = 1, norm * norm
    while power * _INVERSE_FACTORIALS[last + 1] > 1e-16:
        last, power = last + 1, power * norm
    if not exponent.is_pair:
        _cubic(exponent.second, last, vectors, at, one)
        return

    total = _block(vectors, at, broadcast(_INVERSE_FACTORIALS[last]))
    for order in range(last - 1, -1, -1):
        out = _block(vectors, at, broadcast(_INVERSE_FACTORIALS[order] if order else one))
        out = _on_spins(equations.about_z, exponent, total, out)
        if exponent.has_x:
            out = _on_spins(equations.about_x, exponent, total, out)
        if exponent.has_y:
            out = _on_spins(equations.about_y, exponent, total, out)
        if exponent.has_decay:
            out = _on_spins(equations.decay, exponent, total, out)
        if exponent.has_exchange:
            out = equations.exchange(exponent.half_exchange, total, out)
        total = out
    _put_block(vectors, at, total)


@inner
def add_product(rows: Array, count: int, matrix: Array, at: int, size: int, out: Array) -> None:
    """Add the first `count` vectors of `rows`, times the matrix at `at`, to those of `out`."""
    # Two rows by four columns at a time stay in registers, and share their loads.
    for row in range(0, count * size, 2 * size):
        other = min(row + size, (count - 1) * size)
        for j in range(0, size, 4):
            upper, lower = (
                _spin(out, row + j, broadcast(1.0)),
                _spin(out, other + j, broadcast(1.0)),
            )
            for i in range(size):
                entries = _spin(matrix, at + i * size + j, broadcast(1.0))
                upper = _plus_times(upper, get(rows, row + i), entries)
                lower = _plus_times(lower, get(rows, other + i), entries)
            for k in range(4):
                put(out, row + j + k, upper[k])
                put(out, other + j + k, lower[k])


@inner
def apply_map(vectors: Array, matrices: Array, at: int, size: int, spare: Array) -> None:
    """Multiply `vectors` by the matrix at `at`."""
    for entry in range(len(vectors)):
        put(spare, entry, get(vectors, entry))
        put(vectors, entry, broadcast(0.0))
    add_product(spare, len(vectors) // size, matrices, at, size, vectors)


@inlined
def _plus_times(total: Spin, x: Any, row: Spin) -> Spin:
    return (
        total[0] + x * row[0],
        total[1] + x * row[1],
        total[2] + x * row[2],
        total[3] + x * row[3],
    )


@inlined
def _squared(row: Spin, change: Pair) -> Spin:
    """Return a row of 2C + C² for one spin, whose component 1 never changes."""
    one, z, y, x = row
    total = _plus_times((one, z + z, y + y, x + x), z, change[1])
    total = _plus_times(_plus_times(total, y, change[2]), x, change[3])
    return one, total[1], total[2], total[3]


@inner
def _by_squaring(
    exponent: _Exponent, norm: float, squarings: int, vectors: Array, change: Array, spare: Array
) -> None:
    """Multiply `vectors` by exp(A) to the power 2^squarings."""
    size = 16 if exponent.is_pair else 4
    for i in range(size):
        for j in range(size):
            put(change, i * size + j, broadcast(1.0 if i == j else 0.0))
    for at in range(0, size * size, 16):
        _series(exponent, norm, change, at, 0.0)

    # The propagator is held as its change C, so its square has the change 2C + C².
    if exponent.is_pair:
        for _ in range(squarings):
            for entry in range(size * size):
                put(spare, entry, get(change, entry) + get(change, entry))
            add_product(change, size, change, 0, size, spare)
            change, spare = spare, change
    else:
        # One spin's fits in registers.
        c = _block(change, 0, broadcast(1.0))
        for _ in range(squarings):
            c = _squared(c[0], c), _squared(c[1], c), _squared(c[2], c), _squared(c[3], c)
        _put_block(change, 0, c)

    for entry in range(len(vectors)):
        put(spare, entry, get(vectors, entry))
    add_product(spare, len(vectors) // size, change, 0, size, vectors)


@inner
def rotate(inputs: Array, row: int, vectors: Array) -> None:
    """Turn the spin of one index about z, by its angle in `row` of `inputs`."""
    angle, cos, sin, turned = 0.0, 1.0, 0.0, False
    cosines = sines = broadcast(0.0)
    for k in range(WIDTH):
        if lane(inputs[row], k) != angle:
            angle, turned = lane(inputs[row], k), True
            cos, sin = math.cos(angle), math.sin(angle)
        cosines, sines = with_lane(cosines, k, cos), with_lane(sines, k, sin)
    own, partner = (4, 1) if row == FIRST_ROTATION else (1, 4)
    for block in range(0, len(vectors) if turned else 0, 16):
        for at in range(block, block + 4 * partner, partner):
            x, y = get(vectors, at + X * own), get(vectors, at + Y * own)
            put(vectors, at + X * own, cosines * x - sines * y)
            put(vectors, at + Y * own, sines * x + cosines * y)


@inlined
def _rates(inputs: Array, at: int, time: Any) -> SpinRates:
    x, y, z, relaxation = _spin(inputs, at, time)
    return SpinRates(x, y, z, relaxation, get(inputs, at + 4) * time, get(inputs, at + 5) * time)


@inner
def propagate_piece(
    inputs: Array, is_pair: bool, uniform: bool, vectors: Array, change: Array, spare: Array
) -> None:
    """Take `vectors` through the piece that `inputs` describe."""
    norm = 0.0
    for k in range(WIDTH):
        norm = max(norm, lane(inputs[_NORM] * inputs[_TIME], k))

    # The series is cheaper for few vectors and small angles, and squaring otherwise. The costs
    # are in terms of the series, on one block.
    blocks = len(vectors) // 16
    repeats, squarings = max(np.ceil(norm / REACH), 1.0), max(math.frexp(norm / MATRIX_REACH)[1], 0)
    series_cost = blocks * (10 * repeats + 5 * norm if is_pair else 6 * repeats)
    square_cost = 210 + 45 * squarings + 3 * blocks if is_pair else 6 + squarings + 2 * blocks
    parts = repeats if series_cost < square_cost else math.ldexp(1.0, squarings)

    time = get(inputs, _TIME) * broadcast(1 / parts)
    first, second = _rates(inputs, _RATES, time), _rates(inputs, _RATES + _RATES_PER_SPIN, time)
    half_exchange = get(inputs, _EXCHANGE) * time * broadcast(0.5)
    exponent = _Exponent(
        first,
        equations.beside_coherence(first, broadcast(0.0), broadcast(0.5)) if uniform else first,
        second,
        equations.beside_coherence(second, broadcast(0.0), broadcast(0.5)) if uniform else second,
        half_exchange,
        is_pair,
        nonzero(first.x) or nonzero(second.x),
        nonzero(first.y) or nonzero(second.y),
        # These rates are never negative, and pumping comes only with relaxation.
        nonzero(first.relaxation + first.dephasing + second.relaxation + second.dephasing),
        nonzero(half_exchange),
    )
    if series_cost < square_cost:
        for at in range(0, 16 * blocks, 16):
            for _ in range(int(repeats)):
                _series(exponent, norm / parts, vectors, at, 1.0)
    else:
        _by_squaring(exponent, norm / parts, squarings, vectors, change, spare)
