"""The compiled kernel: carry members through many pieces or steps, with no Python between them.

Each algorithm is written for one member. Its numbers are `lanes`, which hold several members, and
only `cross` and `multiply` at the end know about the batch. Importing this module loads Numba and
compiles, or reads the cache, so only `compiled` does it.

A generator is given by its entries: for component j of the result, the entries from ``first[j]``
up to ``first[j + 1]``, each with the component ``sources[entry]`` that it multiplies.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from .._support.arrays import Array
from .exponential import MATRIX_REACH, REACH, TERMS
from .lanes import WIDTH, empty, get, put, read, same, write

Function = TypeVar("Function", bound=Callable[..., Any])

_RECIPROCALS = 1 / np.maximum(np.arange(TERMS + 2), 1)
# The rows of the input that come before the rates of the terms.
TURN_LEFT, TURN_RIGHT, NORM, TIME, RATES = range(5)


def _inner(function: Function) -> Function:
    return numba.njit(function, error_model="numpy", no_cpython_wrapper=True)


def _entry(signature: str) -> Callable[[Function], Function]:
    """The policy for compiled code: it releases the GIL, and is cached where that is possible."""

    def compile_now(function: Function) -> Function:
        try:
            return numba.njit(signature, nogil=True, error_model="numpy", cache=True)(function)
        except (RuntimeError, OSError):
            # Neither the package's folder nor the user's cache can be written.
            return numba.njit(signature, nogil=True, error_model="numpy")(function)

    return compile_now


# ---- One member


@_inner
def _terms_needed(norm: float) -> int:
    """Return the last order of the exponential series that is above rounding."""
    order, term = 1, norm * norm / 2
    while term > 1e-16:
        order += 1
        term *= norm * _RECIPROCALS[order + 1]
    return order


@_inner
def _series(entries: Array, first: Array, sources: Array, work: Array, terms: int) -> int:
    """Sum v (exp(A) − 1) by Horner's rule, as (v + (v + …) A/2) A.

    `work` holds v and room for two more vectors. Returns where in it the sum is.
    """
    size = len(first) - 1
    old, new = 0, size
    for order in range(terms, 0, -1):
        reciprocal, keep = same(_RECIPROCALS[order]), same(1.0 if order > 1 else 0.0)
        for j in range(size):
            total = same(0.0)
            for entry in range(first[j], first[j + 1]):
                total = total + get(entries, entry) * get(work, old + sources[entry])
            put(work, new + j, keep * get(work, j) + reciprocal * total)
        old, new = new, 3 * size - new
    return old


@_inner
def _add_product(rows: Array, row: int, matrix: Array, at: int, size: int, out: Array) -> None:
    """Add the vector at `row` of `rows`, times the matrix at `at`, to the same place in `out`."""
    # Four sums at a time stay in registers, and share the loads of the vector.
    for j in range(0, size, 4):
        to = row + j
        a, b, c, d = get(out, to), get(out, to + 1), get(out, to + 2), get(out, to + 3)
        for i in range(size):
            x, entry = get(rows, row + i), at + i * size + j
            a, b = a + x * get(matrix, entry), b + x * get(matrix, entry + 1)
            c, d = c + x * get(matrix, entry + 2), d + x * get(matrix, entry + 3)
        put(out, to, a)
        put(out, to + 1, b)
        put(out, to + 2, c)
        put(out, to + 3, d)


@_inner
def _by_series(
    entries: Array, first: Array, sources: Array, norm: float, repeats: int, vectors: Array,
    count: int, work: Array,
) -> None:  # fmt: skip
    """Multiply each of `count` vectors by exp(A), `repeats` times over."""
    size, terms = len(first) - 1, _terms_needed(norm)
    for row in range(0, count * size, size):
        for _ in range(repeats):
            for j in range(size):
                put(work, j, get(vectors, row + j))
            change = _series(entries, first, sources, work, terms)
            for j in range(size):
                put(vectors, row + j, get(work, j) + get(work, change + j))


@_inner
def _by_squaring(
    entries: Array, first: Array, sources: Array, norm: float, squarings: int, vectors: Array,
    count: int, work: Array, change: Array, spare: Array,
) -> None:  # fmt: skip
    """Multiply each of `count` vectors by exp(A) to the power 2^squarings."""
    size, terms = len(first) - 1, _terms_needed(norm)
    for i in range(size):
        for j in range(size):
            put(work, j, same(1.0 if i == j else 0.0))
        found = _series(entries, first, sources, work, terms)
        for j in range(size):
            put(change, i * size + j, get(work, found + j))

    # The propagator is held as its change C, so its square has the change 2C + C².
    for _ in range(squarings):
        for entry in range(size * size):
            put(spare, entry, get(change, entry) + get(change, entry))
        for row in range(0, size * size, size):
            _add_product(change, row, change, 0, size, spare)
        change, spare = spare, change

    for entry in range(count * size):
        put(spare, entry, get(vectors, entry))
    for row in range(0, count * size, size):
        _add_product(spare, row, change, 0, size, vectors)


@_inner
def _turn(
    inputs: Array, side: int, planes: Array, size: int, vectors: Array, count: int, work: Array
) -> None:
    """Turn one spin about z by its angle in `inputs`. `planes` holds its pairs (x, y)."""
    angle, cos, sin, turned = 0.0, 1.0, 0.0, False
    for lane in range(WIDTH):
        if inputs[side * WIDTH + lane] != angle:
            angle, turned = inputs[side * WIDTH + lane], True
            cos, sin = math.cos(angle), math.sin(angle)
        work[lane], work[WIDTH + lane] = cos, sin
    for row in range(0, count * size if turned else 0, size):
        for plane in range(planes.shape[1]):
            at_x, at_y = row + planes[side, plane, 0], row + planes[side, plane, 1]
            x, y = get(vectors, at_x), get(vectors, at_y)
            put(vectors, at_x, get(work, 0) * x - get(work, 1) * y)
            put(vectors, at_y, get(work, 1) * x + get(work, 0) * y)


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


@_entry(
    "void(f8[::1], i8[:, ::1], i8, i8[:, :, ::1], "
    "u4[::1], u4[::1], u4[:, ::1], f8[::1], f8[::1], i8)"
)
def cross(
    numbers: Array, layout: Array, pieces: int, planes: Array, first: Array, sources: Array,
    shares: Array, factors: Array, state: Array, members: int,
) -> None:  # fmt: skip
    """Take `state` (count, size, members), flat and in place, through `pieces` exponentials.

    Each row of `shares` is an entry and a term, whose rate adds to it with one of the `factors`.
    """
    size, filled = len(first) - 1, len(sources)
    count = len(state) // (members * size)
    inputs, entries, vectors = empty(len(layout)), empty(filled), empty(count * size)
    work, room = empty(3 * size), max(count, size) * size
    change, spare = empty(room), empty(room)

    for member in range(0, members, WIDTH):
        left = members - member
        for row in range(count * size):
            _gather(state, row * members + member, left, vectors, row)
        for piece in range(pieces):
            _inputs(numbers, layout, piece, member, left, inputs)
            for side in range(len(planes)):
                _turn(inputs, side, planes, size, vectors, count, work)

            # The series is cheaper for few vectors and small angles, and squaring otherwise.
            norm = 0.0
            for lane in range(WIDTH):
                norm = max(norm, inputs[NORM * WIDTH + lane] * inputs[TIME * WIDTH + lane])
            repeats = max(np.ceil(norm / REACH), 1.0)
            squarings = max(math.frexp(norm / MATRIX_REACH)[1], 0)
            series_cost = count * repeats * (10 + 5 * norm / repeats) * (filled + size)
            square_cost = size * (13 * (filled + size) + 0.5 * size * (squarings * size + count))
            parts = repeats if series_cost < square_cost else 2.0**squarings

            time = get(inputs, TIME) * same(1 / parts)
            for entry in range(filled):
                put(entries, entry, same(0.0))
            for k in range(len(shares)):
                rate = same(factors[k]) * get(inputs, RATES + shares[k, 1])
                put(entries, shares[k, 0], get(entries, shares[k, 0]) + rate * time)

            if series_cost < square_cost:
                _by_series(entries, first, sources, norm / parts, int(parts), vectors, count, work)
            else:
                _by_squaring(
                    entries, first, sources, norm / parts, squarings, vectors, count, work,
                    change, spare,
                )  # fmt: skip
        for row in range(count * size):
            _scatter(vectors, row, left, state, row * members + member)


@_entry("void(f8[::1], i8[:, ::1], i8[::1], i8[:, :, ::1], f8[::1], i8, f8[::1], i8)")
def multiply(
    numbers: Array, layout: Array, order: Array, planes: Array, bank: Array, size: int,
    state: Array, members: int,
) -> None:  # fmt: skip
    """Take `state` through the propagators `order` of `bank` (kinds, size, size, members)."""
    count, stored = len(state) // (members * size), len(bank) // members
    inputs, matrices, work = empty(len(layout)), empty(stored), empty(2)
    vectors, product = empty(count * size), empty(count * size)

    for member in range(0, members, WIDTH):
        left = members - member
        for row in range(stored):
            _gather(bank, row * members + member, left, matrices, row)
        for row in range(count * size):
            _gather(state, row * members + member, left, vectors, row)
        for step in range(len(order)):
            _inputs(numbers, layout, step, member, left, inputs)
            for side in range(len(planes)):
                _turn(inputs, side, planes, size, vectors, count, work)
            for entry in range(count * size):
                put(product, entry, same(0.0))
            for row in range(0, count * size, size):
                _add_product(vectors, row, matrices, order[step] * size * size, size, product)
            vectors, product = product, vectors
        for row in range(count * size):
            _scatter(vectors, row, left, state, row * members + member)
