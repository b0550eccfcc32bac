"""exp(generator · t) applied to states, to rounding error, on whole batches.

Two kernels share the work. Where each member has its own generator and turns by a few radians, a
Taylor series is summed on the vectors, with all members in one banded matrix. Otherwise the time is
split into whole steps, taken by repeated squaring, and a fraction, taken from the Taylor terms of
one step; so one generator serves any number of times and states.

Propagators are held as exp(...) − 1. Squaring then keeps slow rates beside fast ones, which adding
the 1 would round away.
"""

import math

import numpy as np
from scipy import sparse

from .._support.arrays import Array, Folding, Real, nonzero, shape_of, stack, tiles
from .generator import Generator

# A series is summed up to this norm. Its 32nd term is then below 1e-16, and its largest is 11.
_REACH, _TERMS = 4.0, 32
_ORDERS = np.arange(_TERMS)
_INVERSE_FACTORIALS = np.array([1 / math.factorial(k) for k in range(_TERMS)])
# Past this norm, or with fewer generators than this, squaring is cheaper than more series.
_BANDED_NORM, _BANDED_LEAST = 8 * _REACH, 24
# Members at a time, measured: enough to hide the calls, few enough to stay in the cache.
_BANDED_CHUNK, _DENSE_CHUNK = 8192, 128


def propagate(generator: Generator, time: Real, state: Array) -> Array:
    """Return `state` (4, 4, ...) after `time`."""
    folding = Folding(shape_of(*generator.weights), shape_of(time), state.shape[2:])
    generators, *others = folding.sizes
    if generators >= _BANDED_LEAST and math.prod(others) <= 2:
        return _propagate_members(generator, time, state, folding.shape)
    rates = folding.fold(
        stack([generator.norm, *generator.weights], len(folding.shape)), 1, Folding.OPERATOR
    )
    times = folding.fold(time, 0, Folding.OPERATOR, Folding.SHARED, Folding.TIME)
    vectors = folding.fold(state, 2, Folding.OPERATOR, Folding.SHARED, Folding.STATE)
    vectors = vectors.reshape(*vectors.shape[:3], 16)
    return folding.unfold(_dense(generator.table, rates, times, vectors), (4, 4))


def _propagate_members(
    generator: Generator, time: Real, state: Array, shape: tuple[int, ...]
) -> Array:
    """Give each member to the kernel that suits it, so that a stiff one slows no other."""
    used = [k for k, weight in enumerate(generator.weights) if nonzero(weight)] or [0]
    table = generator.table[used]
    scaled = np.empty((1 + len(used), *shape))
    for row, rate in zip(
        scaled, [generator.norm, *[generator.weights[k] for k in used]], strict=True
    ):
        np.multiply(rate, time, out=row)
    scaled = scaled.reshape(len(scaled), -1)
    out = np.array(np.broadcast_to(state, (4, 4, *shape)), order="C").reshape(16, -1)

    stiff = np.flatnonzero(scaled[0] > _BANDED_NORM)
    if stiff.size:
        vectors = out[:, stiff].T[:, None, None]
        out[:, stiff] = _dense(table, scaled[:, stiff].T, np.ones((stiff.size, 1, 1)), vectors)[
            :, 0, 0, 0
        ].T
    easy = np.flatnonzero(scaled[0] <= _BANDED_NORM)
    offsets, bands = _bands(table)
    for (chunk,) in tiles(easy.shape, [(easy.shape, _BANDED_CHUNK)]) if easy.size else ():
        members = easy[chunk] if stiff.size else chunk
        out[:, members] = _banded(offsets, bands, scaled[:, members], out[:, members])
    return out.reshape(4, 4, *shape)


def _bands(table: Array) -> tuple[Array, sparse.csr_array]:
    """Return the offsets of the table's diagonals, and their entries (diagonal · 16, weight)."""
    source, target = np.nonzero(table.any(axis=0))
    offsets, diagonal = np.unique(source - target, return_inverse=True)
    bands = np.zeros((len(offsets), 16, len(table)))
    bands[diagonal, source] = table[:, source, target].T
    return offsets, sparse.csr_array(bands.reshape(-1, len(table)))


def _banded(offsets: Array, bands: sparse.csr_array, scaled: Array, vectors: Array) -> Array:
    """Sum the series for `vectors` (16, n). `scaled` holds each norm and weight, times t."""
    norm, size = scaled[0].max(), vectors.size
    repeats = max(math.ceil(norm / _REACH), 1)
    terms = np.count_nonzero((norm / repeats) ** _ORDERS * _INVERSE_FACTORIALS > 1e-16)
    data = (bands @ (scaled[1:] / repeats)).reshape(-1, size)
    matrix = sparse.dia_array((data, offsets * vectors.shape[1]), shape=(size, size))
    total = vectors.ravel()
    for _ in range(repeats):
        start = total
        for order in range(terms - 1, 0, -1):
            total = matrix @ total
            total *= 1 / order
            total += start
    return total.reshape(vectors.shape)


def _dense(table: Array, rates: Array, times: Array, vectors: Array) -> Array:
    """Propagate `vectors` (g, s, v, 16) by `times` (g, s, t), giving (g, s, t, v, 16).

    `rates` (g, 1 + weights) holds each generator's norm and weights.
    """
    outer = times.shape[:2]
    if math.prod(vectors.shape[:3]) <= _DENSE_CHUNK:
        return _orbit(table, rates, times, vectors)
    out = np.empty((*times.shape, *vectors.shape[2:]))
    for tile in tiles(outer, [(outer, _DENSE_CHUNK // vectors.shape[2])]):
        out[tile] = _orbit(table, rates[tile[0]], times[tile], vectors[tile])
    return out


def _orbit(table: Array, rates: Array, times: Array, vectors: Array) -> Array:
    g, s, v, _ = vectors.shape
    pace = rates[:, :1] / _REACH + 1e-300
    step = ((rates[:, 1:] / pace) @ table.reshape(-1, 256)).reshape(g, 16, 16)
    fraction, whole = np.modf(times * pace[:, :, None])

    # vectors @ stepᵏ for every k, doubling their number with each product.
    terms = np.empty((g, _TERMS * s * v, 16))
    known, power = s * v, step
    terms[:, :known] = vectors.reshape(g, known, 16)
    while True:
        np.matmul(terms[:, :known], power, out=terms[:, known : 2 * known])
        known *= 2
        if known == terms.shape[1]:
            break
        power = power @ power
    out = _taylor_factors(fraction) @ terms.reshape(g, _TERMS, s, v * 16).swapaxes(1, 2)
    if whole.any():
        counts = np.repeat(whole.reshape(g, -1), v, axis=1)
        apply_powers(_expm1(step), counts, out.reshape(g, -1, 16))
    return out.reshape(*times.shape, v, 16)


def _taylor_factors(x: Array) -> Array:
    """Return xᵏ/k! along a new last axis."""
    if x.size <= 16:
        return x[..., None] ** _ORDERS * _INVERSE_FACTORIALS
    powers = np.empty((_TERMS, x.size))
    powers[0], known, power = 1, 1, x.ravel()
    while known < _TERMS:
        np.multiply(powers[:known], power, out=powers[known : 2 * known])
        known, power = 2 * known, power * power
    powers *= _INVERSE_FACTORIALS[:, None]
    return powers.T.reshape(*x.shape, _TERMS)


def _expm1(step: Array) -> Array:
    """Return exp(step) − 1 for norms up to `_REACH`: 16 terms of an eighth, squared three times."""
    powers = np.empty((4, *step.shape))
    powers[0] = step / 8
    for k in range(1, 4):
        np.matmul(powers[k - 1], powers[0], out=powers[k])
    groups = (_INVERSE_FACTORIALS[1:17].reshape(4, 4) @ powers.reshape(4, -1)).reshape(powers.shape)
    change = groups[3]
    for group in groups[2::-1]:
        change = change @ powers[3] + group
    for _ in range(3):
        change = compose(change, change)
    return change


def compose(first: Array, second: Array) -> Array:
    """Return (1 + first)(1 + second) − 1."""
    product = first @ second
    product += first
    product += second
    return product


def apply_powers(change: Array, counts: Array, vectors: Array) -> None:
    """Multiply `vectors` (g, n, 16) in place by (1 + change)^counts, for whole `counts` (g, n)."""
    depths = np.frexp(counts.max(axis=1))[1]
    finishing = set(depths.tolist())
    active: slice | Array = slice(None)
    for bit in range(max(finishing)):
        if bit in finishing:
            change = change[depths[active] > bit]
            active = np.flatnonzero(depths > bit)
        if bit:
            change = compose(change, change)
        odd = np.floor(counts[active] * 0.5**bit) % 2
        vectors[active] += odd[..., None] * (vectors[active] @ change)
