"""The exponential of the spins' generator, applied to one member's vectors, for Numba to compile.

exp(A) is summed as a Taylor series on the vectors. For a large norm or many vectors, the series is
summed on the unit matrix and then squared. A propagator U is held as its *change*, U − 1.

Vectors hold Pauli components in the order 1, z, y, x, and lie in flat arrays in *blocks* of 16: one
state of the pair, or four of a spin alone. Inside a function, a `Spin` is a tuple of 4 numbers and
a `Pair` is a tuple of 4 of those, which stay in registers. Each number is a SIMD vector that holds
several members, one in each *lane*. ``get`` and ``put`` read and write an array's entry. A *member*
is one entry of the batch, and a *piece* is a time in which its generator is constant.

`equations` has the terms of the master equation, each of which adds a state's rate of change to a
sum. A spin's `SpinRates` are its angular velocity (x, y, z), `relaxation` = 1/T1, `pumping` =
polarization/T1 and `dephasing` = 1/T2. In the *uniform* model all coherences of the pair decay at
one rate, so a spin has other rates beside a coherence of its partner. There are `WIDTH` lanes, and
``broadcast`` puts a float into all. Matrices are stored row by row, and act on row vectors.

A is the generator times a time, an `_Exponent`, and `inputs` holds one piece's numbers at the
indices named below. `REACH` is the largest norm for which a series is summed on vectors, and
`TERMS` its most terms. ``lane(x, k)`` is lane k of x, ``with_lane(x, k, value)`` replaces it, and
``nonzero`` asks whether any lane differs from 0. `X` and `Y` are the indices of those components.
The decorators `inner` and `inlined` compile a function.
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

#: The inputs of a piece: each spin's angle about z after it, the index of the instant map before it
#: or −1, a bound on the generator's norm, the duration, the exchange, and each spin's `SpinRates`.
FIRST_ROTATION, SECOND_ROTATION, MAP_INDEX, _NORM, _DURATION, _EXCHANGE, _RATES = range(7)
_RATES_PER_SPIN = len(SpinRates._fields)
# A series on vectors is summed up to the norm `REACH`, and one that is squared up to this norm.
_MATRIX_REACH = 0.5
_INVERSE_FACTORIALS = np.array([1 / math.factorial(k) for k in range(TERMS + 2)])

# The equations are plain arithmetic on tuples, so they can be compiled as they are.
for _function in vars(equations).values():
    if inspect.isfunction(_function) and _function.__module__ == equations.__name__:
        inlined(_function)


class _Exponent(NamedTuple):
    """A generator times a time. A spin alone is the second."""

    #: Each spin's rates, and those that hold where its partner is in a coherence.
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
def _spin(numbers: Array, start: int, factor: Any) -> Spin:
    """Return `factor` times the 4 numbers from `start` on."""
    one, z = get(numbers, start), get(numbers, start + 1)
    y, x = get(numbers, start + 2), get(numbers, start + 3)
    return factor * one, factor * z, factor * y, factor * x


@inlined
def _block(numbers: Array, start: int, factor: Any) -> Pair:
    """Return `factor` times the 16 numbers from `start` on."""
    one, z = _spin(numbers, start, factor), _spin(numbers, start + 4, factor)
    y, x = _spin(numbers, start + 8, factor), _spin(numbers, start + 12, factor)
    return one, z, y, x


@inlined
def _put_block(numbers: Array, start: int, block: Pair) -> None:
    for a in range(4):
        for b in range(4):
            put(numbers, start + 4 * a + b, block[a][b])


@inlined
def _plus_times(total: Spin, factor: Any, row: Spin) -> Spin:
    """Return `total` + `factor` · `row`."""
    one, z, y, x = total
    return one + factor * row[0], z + factor * row[1], y + factor * row[2], x + factor * row[3]


@inlined
def _plus_term(term: equations.Term, exponent: _Exponent, state: Pair, out: Pair) -> Pair:
    """Return `out` plus one term of Bloch's equations, for both spins of `state`."""
    out = equations.second_spin(term, exponent.second, exponent.second_beside, state, out)
    return equations.first_spin(term, exponent.first, exponent.first_beside, state, out)


@inlined
def _plus_bloch(rates: SpinRates, spin: Spin, out: Spin) -> Spin:
    """Return `out` + `spin` · A, for the generator A of a spin alone."""
    out = equations.about_y(rates, spin, equations.about_x(rates, spin, out))
    return equations.decay(rates, spin, equations.about_z(rates, spin, out))


@inner
def _spin_series(rates: SpinRates, last: int, vectors: Array, start: int, constant: float) -> None:
    """Do as `_series` does up to the order `last`, for a spin alone.

    By the Cayley-Hamilton theorem A⁴ = −a₁A − a₂A² − a₃A³, so the series is a cubic in A:
    `constant` + c₁A + c₂A² + c₃A³.
    """
    # The characteristic polynomial of A is λ (λ³ + a₃λ² + a₂λ + a₁), whatever the pumping.
    x, y, z, relaxation, _, dephasing = rates
    free_squared, drive_squared = z * z + dephasing * dephasing, x * x + y * y
    a1 = relaxation * free_squared + dephasing * drive_squared
    a2 = free_squared + drive_squared + (relaxation + relaxation) * dephasing
    a3 = relaxation + dephasing + dephasing
    # Horner's rule on the coefficients, with each A⁴ replaced as it arises.
    c1 = c2 = c3 = broadcast(0.0)
    for order in range(last, 0, -1):
        c1, c2, c3 = _INVERSE_FACTORIALS[order] - a1 * c3, c1 - a2 * c3, c2 - a3 * c3

    # Horner's rule for the cubic, on each of the block's four vectors.
    for vector in range(start, start + 16, 4):
        total = _spin(vectors, vector, c3)
        total = _plus_bloch(rates, total, _spin(vectors, vector, c2))
        total = _plus_bloch(rates, total, _spin(vectors, vector, c1))
        total = _plus_bloch(rates, total, _spin(vectors, vector, constant))
        for k in range(4):
            put(vectors, vector + k, total[k])


@inner
def _series(exponent: _Exponent, norm: float, vectors: Array, start: int, constant: float) -> None:
    """Multiply the block at `start` by `constant` + A + A²/2! + …, where ‖A‖ ≤ `norm`."""
    # The series ends before the first term whose bound is below rounding.
    last, next_power = 1, norm * norm
    while next_power * _INVERSE_FACTORIALS[last + 1] > 1e-16:
        last, next_power = last + 1, next_power * norm
    if not exponent.is_pair:
        _spin_series(exponent.second, last, vectors, start, constant)
        return

    # Horner's rule: total ← vector / order! + total · A.
    total = _block(vectors, start, _INVERSE_FACTORIALS[last])
    for order in range(last - 1, -1, -1):
        out = _block(vectors, start, _INVERSE_FACTORIALS[order] if order else constant)
        out = _plus_term(equations.about_z, exponent, total, out)
        if exponent.has_x:
            out = _plus_term(equations.about_x, exponent, total, out)
        if exponent.has_y:
            out = _plus_term(equations.about_y, exponent, total, out)
        if exponent.has_decay:
            out = _plus_term(equations.decay, exponent, total, out)
        if exponent.has_exchange:
            out = equations.exchange(exponent.half_exchange, total, out)
        total = out
    _put_block(vectors, start, total)


@inner
def _add_product(rows: Array, count: int, matrix: Array, start: int, size: int, out: Array) -> None:
    """Add the first `count` vectors of `rows`, times the matrix at `start`, to those of `out`."""
    # Two rows by four columns at a time stay in registers, and share their loads. An odd last row
    # stands for both.
    for upper in range(0, count * size, 2 * size):
        lower = min(upper + size, (count - 1) * size)
        for j in range(0, size, 4):
            upper_sums, lower_sums = _spin(out, upper + j, 1.0), _spin(out, lower + j, 1.0)
            for i in range(size):
                entries = _spin(matrix, start + i * size + j, 1.0)
                upper_sums = _plus_times(upper_sums, get(rows, upper + i), entries)
                lower_sums = _plus_times(lower_sums, get(rows, lower + i), entries)
            for k in range(4):
                put(out, upper + j + k, upper_sums[k])
                put(out, lower + j + k, lower_sums[k])


@inner
def apply_map(vectors: Array, matrices: Array, start: int, size: int, spare: Array) -> None:
    """Multiply `vectors` by the matrix at `start` of `matrices`. `spare` is working space."""
    for entry in range(len(vectors)):
        spare[entry], vectors[entry] = vectors[entry], broadcast(0.0)
    _add_product(spare, len(vectors) // size, matrices, start, size, vectors)


@inlined
def _square(row: Spin, change: Pair) -> Spin:
    """Return a row of 2C + C² for the `change` C of a spin alone, whose first column is zero."""
    one, z, y, x = row
    total = _plus_times((one, z + z, y + y, x + x), z, change[1])
    total = _plus_times(_plus_times(total, y, change[2]), x, change[3])
    return one, total[1], total[2], total[3]


@inner
def _by_squaring(
    exponent: _Exponent, norm: float, squarings: int, vectors: Array, change: Array, spare: Array
) -> None:
    """Multiply `vectors` by exp(A) to the power 2^`squarings`, where ‖A‖ ≤ `norm`.

    `change` and `spare` are working space.
    """
    # The change C = exp(A) − 1 is the series with the constant 0, applied to the unit matrix.
    size = 16 if exponent.is_pair else 4
    for i in range(size):
        for j in range(size):
            put(change, i * size + j, broadcast(1.0 if i == j else 0.0))
    for start in range(0, size * size, 16):
        _series(exponent, norm, change, start, 0.0)

    # The square of a propagator has the change 2C + C².
    if exponent.is_pair:
        for _ in range(squarings):
            for entry in range(size * size):
                spare[entry] = change[entry] + change[entry]
            _add_product(change, size, change, 0, size, spare)
            change, spare = spare, change
    else:
        # The change of a spin alone fits in registers.
        c = _block(change, 0, 1.0)
        for _ in range(squarings):
            c = _square(c[0], c), _square(c[1], c), _square(c[2], c), _square(c[3], c)
        _put_block(change, 0, c)

    for entry in range(len(vectors)):
        spare[entry] = vectors[entry]
    _add_product(spare, len(vectors) // size, change, 0, size, vectors)


@inner
def rotate(inputs: Array, which: int, vectors: Array) -> None:
    """Rotate one spin about z by ``inputs[which]``: `FIRST_ROTATION` or `SECOND_ROTATION`."""
    angles = inputs[which]
    if not nonzero(angles):
        return
    # Neighbouring lanes often have the same angle, and then share its cosine and sine.
    angle, cosine, sine = 0.0, 1.0, 0.0
    cosines = sines = broadcast(0.0)
    for k in range(WIDTH):
        if lane(angles, k) != angle:
            angle = lane(angles, k)
            cosine, sine = math.cos(angle), math.sin(angle)
        cosines, sines = with_lane(cosines, k, cosine), with_lane(sines, k, sine)

    # In a block, the component of the first spin counts in fours, and that of the second in ones.
    stride, partner_stride = (4, 1) if which == FIRST_ROTATION else (1, 4)
    for block in range(0, len(vectors), 16):
        for start in range(block, block + 4 * partner_stride, partner_stride):
            x, y = get(vectors, start + X * stride), get(vectors, start + Y * stride)
            put(vectors, start + X * stride, cosines * x - sines * y)
            put(vectors, start + Y * stride, sines * x + cosines * y)


@inlined
def _rates(inputs: Array, start: int, time: Any) -> SpinRates:
    """Return the six rates from `start` on, each multiplied by `time`."""
    x, y, z, relaxation = _spin(inputs, start, time)
    pumping, dephasing = get(inputs, start + 4) * time, get(inputs, start + 5) * time
    return SpinRates(x, y, z, relaxation, pumping, dephasing)


@inlined
def _exponent(inputs: Array, time: Any, is_pair: bool, uniform: bool) -> _Exponent:
    """Return the generator of `inputs`, times `time`."""
    first, second = _rates(inputs, _RATES, time), _rates(inputs, _RATES + _RATES_PER_SPIN, time)
    half_exchange, zero = inputs[_EXCHANGE] * time * 0.5, broadcast(0.0)
    # ``beside_coherence`` is given the numbers 0 and ½, in types that suit the lanes.
    return _Exponent(
        first,
        equations.beside_coherence(first, zero, 0.5) if uniform else first,
        second,
        equations.beside_coherence(second, zero, 0.5) if uniform else second,
        half_exchange,
        is_pair,
        nonzero(first.x) or nonzero(second.x),  # in any lane
        nonzero(first.y) or nonzero(second.y),
        # These rates are never negative, and pumping comes only with relaxation.
        nonzero(first.relaxation + first.dephasing + second.relaxation + second.dephasing),
        nonzero(half_exchange),
    )


@inner
def propagate_piece(
    inputs: Array, is_pair: bool, uniform: bool, vectors: Array, change: Array, spare: Array
) -> None:
    """Take `vectors` through a piece with these `inputs`. `change` and `spare` are scratch."""
    # All lanes take the same route, chosen for the largest norm × duration among them.
    norm = 0.0
    for k in range(WIDTH):
        norm = max(norm, lane(inputs[_NORM] * inputs[_DURATION], k))

    # Either repeat the series on the vectors, or square it. The costs are measured times, in units
    # of one order of the pair's series on one block. Squaring has a series on the unit matrix, the
    # squarings themselves, and a product for each block.
    blocks, repeats = len(vectors) // 16, max(np.ceil(norm / REACH), 1.0)
    squarings = max(math.frexp(norm / _MATRIX_REACH)[1], 0)
    series_cost = blocks * (10 * repeats + 5 * norm if is_pair else 6 * repeats)
    squaring_cost = 210 + 45 * squarings + 3 * blocks if is_pair else 6 + squarings + 2 * blocks
    # The duration is cut into so many equal parts: the repeats, or 2^squarings.
    parts = repeats if series_cost < squaring_cost else math.ldexp(1.0, squarings)

    exponent = _exponent(inputs, inputs[_DURATION] * (1 / parts), is_pair, uniform)
    if series_cost < squaring_cost:
        # The series with the constant 1 is exp(A).
        for start in range(0, len(vectors), 16):
            for _ in range(int(repeats)):
                _series(exponent, norm / parts, vectors, start, 1.0)
    else:
        _by_squaring(exponent, norm / parts, squarings, vectors, change, spare)
