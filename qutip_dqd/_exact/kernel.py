"""The compiled kernel: carry members through many pieces or steps, with no Python between them.

Each algorithm is written for one member. Its numbers are `lanes`, which hold several members, and
only `cross` and `multiply` at the end know about the batch. Importing this module loads Numba and
compiles, or reads the cache, so only `compiled` does it.
"""

import math
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable

from .._experiment.pauli import X, Y
from .._support.arrays import Array
from . import equations, exponential, lanes
from .equations import Pair, Spin, SpinRates
from .exponential import MATRIX_REACH, REACH, TERMS
from .lanes import WIDTH, empty, get, put, read, same, write

Function = TypeVar("Function", bound=Callable[..., Any])

_INVERSE_FACTORIALS = np.array([1 / math.factorial(k) for k in range(TERMS + 2)])
# The rows of the input. Each spin's rates follow, in the order of `SpinRates`.
_FIRST_TURN, _SECOND_TURN, _NORM, _TIME, _EXCHANGE, _RATES = range(6)
_RATES_PER_SPIN = len(SpinRates._fields)


def _inner(function: Function) -> Function:
    # These allocate nothing, so they can do without Numba's reference counting.
    return numba.njit(function, error_model="numpy", no_cpython_wrapper=True, _nrt=False)


def _inlined(function: Function) -> Function:
    """Let compiled code call a function, with its numbers kept in registers."""
    return register_jitable(forceinline=True, _nrt=False, error_model="numpy")(function)


def _entry(signature: str) -> Callable[[Function], Function]:
    """The policy for compiled code: it releases the GIL, and is cached where that is possible."""

    def compile_now(function: Function) -> Function:
        # Numba's cache watches this file alone, so the others that it compiles go into the name.
        files = (Path(str(module.__file__)) for module in (equations, exponential, lanes))
        function.__qualname__ += f"_{zlib.crc32(b''.join(map(Path.read_bytes, files))):x}"
        try:
            return numba.njit(signature, nogil=True, error_model="numpy", cache=True)(function)
        except (RuntimeError, OSError):
            # Neither the package's folder nor the user's cache can be written.
            return numba.njit(signature, nogil=True, error_model="numpy")(function)

    return compile_now


for _name in ("bloch", "beside_coherence", "second_spin", "swapped", "first_spin", "exchange"):
    _inlined(getattr(equations, _name))


# ---- One member
#
# Its vectors lie in blocks of 16 numbers: one state of the pair, or four of a spin alone.


class _Exponent(NamedTuple):
    """A generator times a time. A spin alone is the second."""

    first: SpinRates
    first_beside: SpinRates
    second: SpinRates
    second_beside: SpinRates
    half_exchange: Any
    is_pair: bool
    has_exchange: bool


@_inlined
def _spin(numbers: Array, at: int, factor: Any) -> Spin:
    one, z, y, x = (
        get(numbers, at),
        get(numbers, at + 1),
        get(numbers, at + 2),
        get(numbers, at + 3),
    )
    return factor * one, factor * z, factor * y, factor * x


@_inlined
def _block(numbers: Array, at: int, factor: Any) -> Pair:
    """Return `factor` times the block at `at`."""
    return (
        _spin(numbers, at, factor),
        _spin(numbers, at + 4, factor),
        _spin(numbers, at + 8, factor),
        _spin(numbers, at + 12, factor),
    )


@_inlined
def _put_block(numbers: Array, at: int, block: Pair) -> None:
    for a in range(4):
        for b in range(4):
            put(numbers, at + 4 * a + b, block[a][b])


@_inner
def _series(exponent: _Exponent, norm: float, vectors: Array, at: int, one: float) -> None:
    """Multiply the block at `at` by one + A + A²/2! + …, by Horner's rule and to rounding."""
    last, power = 1, norm * norm
    while power * _INVERSE_FACTORIALS[last + 1] > 1e-16:
        last, power = last + 1, power * norm

    total = _block(vectors, at, same(_INVERSE_FACTORIALS[last]))
    for order in range(last - 1, -1, -1):
        out = _block(vectors, at, same(_INVERSE_FACTORIALS[order] if order else one))
        out = equations.second_spin(exponent.second, exponent.second_beside, total, out)
        if exponent.is_pair:
            out = equations.first_spin(exponent.first, exponent.first_beside, total, out)
        if exponent.has_exchange:
            out = equations.exchange(exponent.half_exchange, total, out)
        total = out
    _put_block(vectors, at, total)


@_inner
def _add_product(rows: Array, count: int, matrix: Array, at: int, size: int, out: Array) -> None:
    """Add the first `count` vectors of `rows`, times the matrix at `at`, to those of `out`."""
    # Two rows by four columns at a time stay in registers, and share their loads.
    for row in range(0, count * size, 2 * size):
        other = min(row + size, (count - 1) * size)
        for j in range(0, size, 4):
            upper, lower = _spin(out, row + j, same(1.0)), _spin(out, other + j, same(1.0))
            for i in range(size):
                entries = _spin(matrix, at + i * size + j, same(1.0))
                upper = _plus_times(upper, get(rows, row + i), entries)
                lower = _plus_times(lower, get(rows, other + i), entries)
            for k in range(4):
                put(out, row + j + k, upper[k])
                put(out, other + j + k, lower[k])


@_inlined
def _plus_times(total: Spin, x: Any, row: Spin) -> Spin:
    return (
        total[0] + x * row[0],
        total[1] + x * row[1],
        total[2] + x * row[2],
        total[3] + x * row[3],
    )


@_inlined
def _squared(row: Spin, change: Pair) -> Spin:
    """Return a row of 2C + C² for one spin, whose component 1 never changes."""
    one, z, y, x = row
    total = _plus_times((one, z + z, y + y, x + x), z, change[1])
    total = _plus_times(_plus_times(total, y, change[2]), x, change[3])
    return one, total[1], total[2], total[3]


@_inner
def _by_squaring(
    exponent: _Exponent, norm: float, squarings: int, vectors: Array, change: Array, spare: Array
) -> None:
    """Multiply `vectors` by exp(A) to the power 2^squarings."""
    size = 16 if exponent.is_pair else 4
    for i in range(size):
        for j in range(size):
            put(change, i * size + j, same(1.0 if i == j else 0.0))
    for at in range(0, size * size, 16):
        _series(exponent, norm, change, at, 0.0)

    # The propagator is held as its change C, so its square has the change 2C + C².
    if exponent.is_pair:
        for _ in range(squarings):
            for entry in range(size * size):
                put(spare, entry, get(change, entry) + get(change, entry))
            _add_product(change, size, change, 0, size, spare)
            change, spare = spare, change
    else:
        # One spin's fits in registers.
        c = _block(change, 0, same(1.0))
        for _ in range(squarings):
            c = _squared(c[0], c), _squared(c[1], c), _squared(c[2], c), _squared(c[3], c)
        _put_block(change, 0, c)

    for entry in range(len(vectors) // WIDTH):
        put(spare, entry, get(vectors, entry))
    _add_product(spare, len(vectors) // (WIDTH * size), change, 0, size, vectors)


@_inner
def _turn(inputs: Array, row: int, vectors: Array, work: Array) -> None:
    """Turn the spin of one index about z, by its angle in `row` of `inputs`."""
    angle, cos, sin, turned = 0.0, 1.0, 0.0, False
    for lane in range(WIDTH):
        if inputs[row * WIDTH + lane] != angle:
            angle, turned = inputs[row * WIDTH + lane], True
            cos, sin = math.cos(angle), math.sin(angle)
        work[lane], work[WIDTH + lane] = cos, sin
    own, partner = (4, 1) if row == _FIRST_TURN else (1, 4)
    for block in range(0, len(vectors) // WIDTH if turned else 0, 16):
        for at in range(block, block + 4 * partner, partner):
            x, y = get(vectors, at + X * own), get(vectors, at + Y * own)
            put(vectors, at + X * own, get(work, 0) * x - get(work, 1) * y)
            put(vectors, at + Y * own, get(work, 1) * x + get(work, 0) * y)


@_inlined
def _rates(inputs: Array, at: int, time: Any) -> SpinRates:
    x, y, z, relaxation = _spin(inputs, at, time)
    return SpinRates(x, y, z, relaxation, get(inputs, at + 4) * time, get(inputs, at + 5) * time)


@_inner
def _piece(
    inputs: Array, is_pair: bool, uniform: bool, vectors: Array, change: Array, spare: Array
) -> None:
    """Take `vectors` through the piece that `inputs` describe."""
    norm, has_exchange = 0.0, False
    for lane in range(WIDTH):
        norm = max(norm, inputs[_NORM * WIDTH + lane] * inputs[_TIME * WIDTH + lane])
        has_exchange |= inputs[_EXCHANGE * WIDTH + lane] != 0

    # The series is cheaper for few vectors and small angles, and squaring otherwise. The costs
    # are in terms of the series, on one block.
    blocks = len(vectors) // (16 * WIDTH)
    repeats, squarings = max(np.ceil(norm / REACH), 1.0), max(math.frexp(norm / MATRIX_REACH)[1], 0)
    series_cost = blocks * (10 * repeats + 5 * norm)
    square_cost = 210 + 45 * squarings + 3 * blocks if is_pair else 14 + squarings + 2 * blocks
    parts = repeats if series_cost < square_cost else math.ldexp(1.0, squarings)

    time = get(inputs, _TIME) * same(1 / parts)
    first, second = _rates(inputs, _RATES, time), _rates(inputs, _RATES + _RATES_PER_SPIN, time)
    exponent = _Exponent(
        first,
        equations.beside_coherence(first, same(0.0), same(0.5)) if uniform else first,
        second,
        equations.beside_coherence(second, same(0.0), same(0.5)) if uniform else second,
        get(inputs, _EXCHANGE) * time * same(0.5),
        is_pair,
        has_exchange,
    )
    if series_cost < square_cost:
        for at in range(0, 16 * blocks, 16):
            for _ in range(int(repeats)):
                _series(exponent, norm / parts, vectors, at, 1.0)
    else:
        _by_squaring(exponent, norm / parts, squarings, vectors, change, spare)


# ---- The batch


@_inner
def _gather(source: Array, at: int, members: int, out: Array, row: int) -> None:
    """Read one number of the next members. If only `members` are left, the last one repeats."""
    if members >= WIDTH:
        put(out, row, read(source, at))
    elif members == 1:
        put(out, row, same(source[at]))
    else:
        for lane in range(WIDTH):
            out[row * WIDTH + lane] = source[at + min(lane, members - 1)]


@_inner
def _scatter(source: Array, row: int, members: int, out: Array, at: int) -> None:
    """Undo `_gather`."""
    if members >= WIDTH:
        write(out, at, get(source, row))
    else:
        for lane in range(members):
            out[at + lane] = source[row * WIDTH + lane]


@_inner
def _inputs(numbers: Array, layout: Array, piece: int, member: int, left: int, out: Array) -> None:
    """Read every row for one piece. `layout` has its offset, and strides for piece and member."""
    for row in range(len(layout)):
        at = layout[row, 0] + piece * layout[row, 1] + member * layout[row, 2]
        _gather(numbers, at, left if layout[row, 2] else 1, out, row)


@_entry("void(f8[::1], i8[:, ::1], i8, b1, b1, f8[::1], i8)")
def cross(
    numbers: Array,
    layout: Array,
    pieces: int,
    is_pair: bool,
    uniform: bool,
    state: Array,
    members: int,
) -> None:
    """Take `state` (numbers of a member, members), flat and in place, through `pieces` pieces."""
    length = len(state) // members
    inputs, vectors, work = empty(len(layout)), empty(length), empty(2)
    change, spare = empty(max(length, 256)), empty(max(length, 256))

    for member in range(0, members, WIDTH):
        left = members - member
        for row in range(length):
            _gather(state, row * members + member, left, vectors, row)
        for piece in range(pieces):
            _inputs(numbers, layout, piece, member, left, inputs)
            _turn(inputs, _FIRST_TURN, vectors, work)
            _turn(inputs, _SECOND_TURN, vectors, work)
            _piece(inputs, is_pair, uniform, vectors, change, spare)
        for row in range(length):
            _scatter(vectors, row, left, state, row * members + member)


@_entry("void(f8[::1], i8[:, ::1], i8[::1], f8[::1], i8, f8[::1], i8)")
def multiply(
    numbers: Array, layout: Array, order: Array, bank: Array, size: int, state: Array, members: int
) -> None:
    """Take `state` through the propagators `order` of `bank` (kinds, size, size, members)."""
    length, stored = len(state) // members, len(bank) // members
    inputs, matrices, work = empty(len(layout)), empty(stored), empty(2)
    vectors, product = empty(length), empty(length)

    for member in range(0, members, WIDTH):
        left = members - member
        for row in range(stored):
            _gather(bank, row * members + member, left, matrices, row)
        for row in range(length):
            _gather(state, row * members + member, left, vectors, row)
        for step in range(len(order)):
            _inputs(numbers, layout, step, member, left, inputs)
            _turn(inputs, _FIRST_TURN, vectors, work)
            _turn(inputs, _SECOND_TURN, vectors, work)
            for row in range(length):
                put(product, row, same(0.0))
            _add_product(
                vectors, length // size, matrices, order[step] * size * size, size, product
            )
            vectors, product = product, vectors
        for row in range(length):
            _scatter(vectors, row, left, state, row * members + member)
