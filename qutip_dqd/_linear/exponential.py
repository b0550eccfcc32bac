"""Solve dv/dt = v @ generator for a constant generator of any size, to rounding error.

Each function is written for one member. Leading axes, shown as ``...``, broadcast.

A propagator is held as its change, exp(...) − 1. Squaring then keeps slow rates beside fast ones,
which adding the 1 would round away. `norm` always bounds the generator's 2-norm.
"""

import math
from typing import Any

import numpy as np

from .._support.arrays import Array, Real, Shape
from . import plan

#: A Taylor series on vectors is summed up to this norm. Its largest term is then 11.
REACH = 4.0
#: At that norm, the last of this many terms is below 1e-16.
TERMS = 32
#: A Taylor series of matrices starts from at most this norm, and is then squared.
MATRIX_REACH = 0.5

# Up to these norms, 4, 8, 12 and 16 terms give exp(A) − 1 to 1e-16 of its size.
_REACHES = 3e-4, 0.05, 0.3, 0.8
_ORDERS = np.arange(TERMS)
_INVERSE_FACTORIALS = np.array([1 / math.factorial(k) for k in range(TERMS)])


def room(count: int, shape: Shape, dtype: Any) -> tuple[Array, Array]:
    """Return room for `count` stacks of matrices (..., n, n), and the same as (count, numbers).

    Many small matrices lie with their members innermost, where NumPy's loops over them are long.
    """
    flat = np.empty((count, math.prod(shape)), dtype)
    if shape[-1] > plan.SMALL_SIZE or math.prod(shape[:-2]) < plan.SMALL_FROM:
        return flat.reshape(count, *shape), flat
    return flat.reshape(count, *shape[::-1]).transpose(0, *range(len(shape), 0, -1)), flat


def product(first: Array, second: Array, out: Array | None = None) -> Array:
    """Return `first` @ `second`. A large one is taken in parts, between which Ctrl-C is heard."""
    size = second.shape[-1]
    if size <= plan.SMALL_SIZE and min(second.strides[-2:]) >= 8 * plan.SMALL_FROM:
        return np.einsum("...ij,...jk->...ik", first, second, out=out)
    if size < 1024:
        return np.matmul(first, second, out=out)
    rows = range(0, first.shape[-2], 256)
    return np.concatenate([first[..., k : k + 256, :] @ second for k in rows], axis=-2, out=out)


def compose(first: Array, second: Array) -> Array:
    """Return the change of two propagators in turn: (1 + first)(1 + second) − 1."""
    change = product(first, second)
    change += first
    change += second
    return change


def expm1(exponent: Array, norm: float) -> Array:
    """Return exp(exponent) − 1 for matrices (..., n, n), by scaling and squaring."""
    squarings = max(math.ceil(math.log2(norm / _REACHES[-1])), 0) if norm else 0
    blocks = 1 + sum(norm * 0.5**squarings > reach for reach in _REACHES[:-1])

    # The series as a polynomial in A⁴, whose coefficients are sums of A to A⁴.
    matrices, flat = room(4 + blocks, exponent.shape, exponent.dtype)
    powers, sums = matrices[:4], matrices[4:]
    np.multiply(exponent, 0.5**squarings, out=powers[0])
    for k in range(1, 4):
        product(powers[k - 1], powers[0], out=powers[k])
    np.matmul(_INVERSE_FACTORIALS[1 : 4 * blocks + 1].reshape(-1, 4), flat[:4], out=flat[4:])
    change = sums[-1]
    for block in sums[-2::-1]:
        change = product(change, powers[3])
        change += block

    for _ in range(squarings):
        change = compose(change, change)
    return change


def apply_powers(change: Array, counts: Array, vectors: Array) -> Array:
    """Return `vectors` (..., T, V, n) @ (1 + `change`) to the whole powers `counts` (..., T)."""
    # The binary digits of the counts, (digits, ..., T).
    depth = math.frexp(counts.max())[1]
    halved = np.floor(np.multiply.outer(0.5 ** np.arange(depth), counts))
    digits = (halved % 2)[..., None, None]
    used = digits.reshape(depth, -1).any(axis=1).tolist() if depth else []
    for k, is_used in enumerate(used):
        if k:
            # Members that are long done are dropped, before their rounding errors overflow.
            change = change * halved[k].any(axis=-1)[..., None, None] if k > 40 else change
            change = compose(change, change)
        if is_used:
            vectors = vectors + digits[k] * times_matrix(vectors, change)
    return vectors


def power_seconds(power: float, members: int, size: int) -> float:
    """Return the rough time of `apply_powers`. A squaring takes 20 µs, and runs at 30 GFlop/s."""
    return math.log2(power + 1) * (2e-5 + members * size**3 / 1.5e10)


def times_matrix(vectors: Array, matrix: Array) -> Array:
    """Return `vectors` (..., T, V, n) @ `matrix` (..., n, n), as one product for each member."""
    rows = product(vectors.reshape(*vectors.shape[:-3], -1, vectors.shape[-1]), matrix)
    return rows.reshape(*rows.shape[:-2], *vectors.shape[-3:])


def propagate(generator: Array, norm: float, time: float, vector: Array) -> Array:
    """Return one `vector` (n,) after one `time`: `orbit` without its overhead, for fits."""
    if norm * time > REACH:
        return vector + vector.dot(expm1(generator * time, norm * time))
    count = TERMS if norm * time > MATRIX_REACH else TERMS // 2
    power = (generator * time).astype(np.result_type(generator, vector), copy=False)
    terms = np.empty((count, len(vector)), power.dtype)
    terms[0], known = vector, 1
    while True:
        terms[:known].dot(power, terms[known : 2 * known])
        known *= 2
        if known == count:
            return _INVERSE_FACTORIALS[:count].dot(terms)
        power = power.dot(power)


def orbit(generator: Array, norm: Real, times: Array, vectors: Array) -> Array:
    """Return `vectors` (..., V, n) at each of `times` (..., T), as (..., T, V, n).

    One `generator` (..., n, n) serves any number of times: each is a whole number of steps, taken
    by repeated squaring, and a fraction, taken from the Taylor terms of one step.
    """
    *members, count, size = vectors.shape
    steps_per_time = np.asarray(norm / REACH + 1e-300)[..., None]
    step = generator / steps_per_time[..., None]
    fractions, whole_steps = np.modf(times * steps_per_time)

    # The terms vectors @ stepᵏ, (..., TERMS · V, n). Each product doubles their number.
    terms = np.empty((*members, TERMS * count, size), np.result_type(step, vectors))
    terms[..., :count, :] = vectors
    known, power = count, step
    while True:
        np.matmul(terms[..., :known, :], power, out=terms[..., known : 2 * known, :])
        known *= 2
        if known == TERMS * count:
            break
        power = product(power, power)

    path = _taylor_factors(fractions) @ terms.reshape(*members, TERMS, count * size)
    path = path.reshape(*path.shape[:-1], count, size)
    if whole_steps.any():
        return apply_powers(expm1(step, REACH), whole_steps, path)
    return path


def even_orbit(generator: Array, norm: float, times: Array, vector: Array) -> Array | None:
    """Return one `vector` (n,) at `times` (T,) if those are evenly spaced, but for the last one.

    Each then costs one product, and every square of the propagator doubles how many are found at
    once.
    """
    count = len(times) - 1
    gap = (times[-2] - times[0]) / (count - 1)
    unevenness = np.abs(times[:-1] - times[0] - gap * np.arange(count)).max()
    if unevenness * norm > 1e-12 or gap < 0 or times[-1] < times[-2]:
        return None
    path = np.empty((count + 1, len(vector)), np.result_type(generator, vector))
    path[0] = propagate(generator, norm, times[0], vector) if times[0] else vector
    known, stride, change = 1, 1, expm1(generator * gap, norm * gap)
    while known < count:
        # A square must save more than it costs, and a product costs as much as 16 more rows.
        if known == 2 * stride and 8 * (count - known) > stride * len(vector):
            stride, change = known, compose(change, change)
        earlier = path[known - stride : min(known, count - stride)]
        np.add(earlier, product(earlier, change), out=path[known : known + len(earlier)])
        known += stride
    rest = times[-1] - times[-2]
    path[-1] = propagate(generator, norm, rest, path[-2]) if rest else path[-2]
    return path


def _taylor_factors(x: Array) -> Array:
    """Return xᵏ/k! along a new last axis."""
    if x.size <= 16:
        return x[..., None] ** _ORDERS * _INVERSE_FACTORIALS
    powers = np.empty((TERMS, x.size))
    powers[0], known, power = 1, 1, x.ravel()
    while known < TERMS:
        np.multiply(powers[:known], power, out=powers[known : 2 * known])
        known, power = 2 * known, power * power
    powers *= _INVERSE_FACTORIALS[:, None]
    return powers.T.reshape(*x.shape, TERMS)
