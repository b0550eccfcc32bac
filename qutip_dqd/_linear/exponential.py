"""Matrix exponentials by a Taylor series with scaling and squaring: exp(A) = exp(A / 2ˢ)^(2ˢ).

Matrices are (..., n, n), and act on row vectors. Leading axes, shown as ``...``, broadcast. A
*member* is one entry of them.

A propagator U is held as its *change*, U − 1. Squaring then keeps slow rates beside fast ones,
which adding the 1 would round away. `norm` always bounds the 2-norm of the matrix beside it.
"""

import math

import numpy as np

from .._support import tiling
from .._support.arrays import Array, Real

#: A Taylor series on vectors is summed up to this norm. Its largest term is then 11.
REACH = 4.0
#: At that norm, the last of this many terms is below 1e-16.
TERMS = 32

# Up to these norms, 4, 8, 12 and 16 terms give exp(A) − 1 to 1e-16 of its size.
_NORM_LIMITS = 3e-4, 0.05, 0.3, 0.8
_ORDERS = np.arange(TERMS)
_INVERSE_FACTORIALS = np.array([1 / math.factorial(k) for k in range(TERMS)])
# From this size on a product takes so long that it is cut into this many rows at a time, so that
# Ctrl-C is noticed between them.
_LARGE_SIZE, _ROWS_AT_ONCE = 1024, 256
# After this many squarings, the rounding errors of a power that is no longer needed may overflow.
_SAFE_SQUARINGS = 40


def product(first: Array, second: Array) -> Array:
    """Return `first` @ `second`."""
    if second.shape[-1] < _LARGE_SIZE:
        return first @ second
    chunks = tiling.chunks(first.shape[-2], _ROWS_AT_ONCE)
    return np.concatenate([first[..., rows, :] @ second for rows in chunks], axis=-2)


def squared(change: Array) -> Array:
    """Return the change of a propagator's square: (1 + C)² − 1 = C² + 2C."""
    result = product(change, change)
    result += change
    result += change
    return result


def expm1(exponent: Array, norm: float) -> Array:
    """Return exp(`exponent`) − 1."""
    squarings = max(math.ceil(math.log2(norm / _NORM_LIMITS[-1])), 0) if norm else 0
    scale = 0.5**squarings
    block_count = 1 + sum(norm * scale > limit for limit in _NORM_LIMITS[:-1])

    # Paterson and Stockmeyer's method: the series is a polynomial in A⁴, whose coefficients are
    # *blocks* of four terms, each a sum of A to A⁴.
    powers = np.empty((4, *exponent.shape), exponent.dtype)
    np.multiply(exponent, scale, out=powers[0])
    for k in range(1, 4):
        powers[k] = product(powers[k - 1], powers[0])
    coefficients = _INVERSE_FACTORIALS[1 : 4 * block_count + 1].reshape(block_count, 4)
    blocks = (coefficients @ powers.reshape(4, -1)).reshape(block_count, *exponent.shape)
    change = blocks[-1]
    for block in blocks[-2::-1]:
        change = product(change, powers[3])
        change += block

    for _ in range(squarings):
        change = squared(change)
    return change


def apply_powers(change: Array, powers: Array, vectors: Array) -> Array:
    """Return `vectors` (..., times, count, n) @ (1 + `change`) to the whole `powers` (..., times).

    This is binary exponentiation: square k is applied where binary digit k of the power is 1.
    """
    digit_count = math.frexp(powers.max())[1]
    shifted = np.floor(np.multiply.outer(0.5 ** np.arange(digit_count), powers))
    digits = (shifted % 2)[..., None, None]  # (digits, ..., times, 1, 1)
    is_used = digits.reshape(digit_count, powers.size).any(axis=1).tolist()
    for k in range(digit_count):
        if k > _SAFE_SQUARINGS:
            # Set to zero the change of each member that has no digits left.
            change = change * shifted[k].any(axis=-1)[..., None, None]
        if k:
            change = squared(change)
        if is_used[k]:
            vectors = vectors + digits[k] * times_matrix(vectors, change)
    return vectors


def power_seconds(power: float, members: int, size: int) -> float:
    """Return the rough time of `apply_powers`. A squaring takes 20 µs, and runs at 30 GFlop/s."""
    return math.log2(power + 1) * (2e-5 + members * 2 * size**3 / 3e10)


def times_matrix(vectors: Array, matrix: Array) -> Array:
    """Return `vectors` (..., times, count, n) @ `matrix` (..., n, n), with one product for each."""
    rows = product(vectors.reshape(*vectors.shape[:-3], -1, vectors.shape[-1]), matrix)
    return rows.reshape(*rows.shape[:-2], *vectors.shape[-3:])


def orbit(generator: Array, norm: Real, times: Array, vectors: Array) -> Array:
    """Return `vectors` (..., count, n) at each of `times` (..., times), as (..., times, count, n).

    One `generator` serves any number of times. Each is a whole number of *steps* of the norm
    `REACH`, taken by repeated squaring, and a fraction, taken from the Taylor series of one step.
    """
    *members, count, size = vectors.shape
    steps_per_time = np.asarray(norm / REACH + 1e-300)[..., None]  # never 0, as it will divide
    step = generator / steps_per_time[..., None]
    fractions, whole_steps = np.modf(times * steps_per_time)

    # The rows vectors @ stepᵏ, for one k after another. Each product doubles how many are known.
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
    return apply_powers(expm1(step, REACH), whole_steps, path) if whole_steps.any() else path


def even_orbit(generator: Array, norm: float, times: Array, vector: Array) -> Array | None:
    """Return one `vector` (n,) at `times`, as (times, n), or None unless they are evenly spaced.

    The last time may be any later one. Each time costs one product with a vector, and every square
    of the propagator doubles how many are found at once.
    """
    count = len(times) - 1
    gap = (times[-2] - times[0]) / (count - 1)
    unevenness = np.abs(times[:-1] - times[0] - gap * np.arange(count)).max()
    # Taking the times for even ones would then change the result by more than 1e-12.
    if unevenness * norm > 1e-12 or gap < 0 or times[-1] < times[-2]:
        return None

    def after(time: float, start: Array) -> Array:
        """Return the vector `start` (n,) after this `time`."""
        return start + start @ expm1(generator * time, norm * time) if time else start

    path = np.empty((count + 1, len(vector)), np.result_type(generator, vector))
    path[0] = after(times[0], vector)
    # `change` advances by `stride` times, and the first `known` times are done.
    known, stride, change = 1, 1, expm1(generator * gap, norm * gap)
    while known < count:
        # A square costs as much as n rows. It halves the products that are left, each of which has
        # the overhead of 16 rows. So it saves 16 / 2 rows for each product that is left now.
        if known == 2 * stride and 8 * (count - known) > stride * len(vector):
            stride, change = known, squared(change)
        earlier = path[known - stride : min(known, count - stride)]
        np.add(earlier, product(earlier, change), out=path[known : known + len(earlier)])
        known += stride
    path[-1] = after(times[-1] - times[-2], path[-2])
    return path


def _taylor_factors(x: Array) -> Array:
    """Return xᵏ/k! along a new last axis."""
    if x.size <= 16:  # an empirical limit
        return x[..., None] ** _ORDERS * _INVERSE_FACTORIALS
    # For more numbers it is quicker to multiply, doubling the known powers each time.
    powers = np.empty((TERMS, x.size))
    powers[0], known, power = 1, 1, x.ravel()
    while known < TERMS:
        np.multiply(powers[:known], power, out=powers[known : 2 * known])
        known, power = 2 * known, power * power
    powers *= _INVERSE_FACTORIALS[:, None]
    return powers.T.reshape(*x.shape, TERMS)
