"""Cross one piece whose weights are constant: v → v · exp(duration · Σₖ wₖ Mₖ).

A generator is exponentiated once, however many durations and states of the batch share it.
"""

import math

import numpy as np

from .._support import progress, tiling
from .._support.arrays import Array, Shape, greatest, joint_shape, padded, shape_of, stack
from .._support.tiling import tiles
from . import exponential, plan, product
from .folding import Folding, flatten_columns
from .table import Table


def propagate(piece: Table, vectors: Array) -> Array:
    """Return `vectors` (count, size, ...) after the piece's duration."""
    terms, duration = piece.terms, piece.duration
    own = joint_shape(shape_of(*piece.weights, piece.norm), terms.shape)
    has_own_times = math.prod(joint_shape(own, shape_of(duration))) > math.prod(own)
    if own and terms.size <= plan.SMALL_SIZE and not (has_own_times or terms.shape):
        return _small(piece, vectors)
    if own or (isinstance(duration, np.ndarray) and vectors.size > terms.size):
        return _folded(piece, own, vectors)

    # One generator, with one state or one duration: the overhead is all that counts.
    size, norm = terms.size, float(piece.norm)
    generator = np.array(piece.weights).dot(terms.matrices.reshape(len(piece.weights), -1))
    generator = generator.reshape(size, size)
    if isinstance(duration, np.ndarray):
        times, path = duration.ravel(), None
        if size >= plan.EVEN_SIZE and len(times) >= plan.EVEN_TIMES:
            path = exponential.even_orbit(generator, norm, times, vectors.ravel())
        if path is None:
            path = exponential.orbit(generator, norm, times, vectors.reshape(1, size))[:, 0]
        return path.T.reshape(1, size, *padded(duration.shape, vectors.ndim - 2))
    if vectors.size == size:
        after = exponential.propagate(generator, norm, duration, vectors.ravel())
        return after.reshape(vectors.shape)
    change = exponential.expm1(generator * duration, norm * duration)
    return vectors + (change.T @ vectors.reshape(len(vectors), size, -1)).reshape(vectors.shape)


def _small(piece: Table, vectors: Array) -> Array:
    """The same for small matrices, one for each member, which can stay in the batch's layout."""
    size, matrices = piece.terms.size, piece.terms.matrices
    angles = stack(piece.weights, vectors.ndim - 2) * piece.duration
    exponents = angles.reshape(len(angles), -1).T @ matrices.reshape(len(angles), -1)
    change = exponential.expm1(
        exponents.reshape(-1, size, size), greatest(piece.norm * piece.duration)
    )
    change = change.transpose(1, 2, 0).reshape(size, size, *angles.shape[1:])
    return vectors + product.apply(vectors, change)


def _folded(piece: Table, own: Shape, vectors: Array) -> Array:
    """The same for any batch, of which the generator has the axes `own`."""
    terms, size = piece.terms, piece.terms.size
    folding = Folding(own, shape_of(piece.duration), vectors.shape[2:])
    generators, shared, time_count, _ = folding.sizes
    weights = folding.fold(stack(piece.weights, len(folding.shape)), 1, Folding.OPERATOR)
    norms = folding.fold(piece.norm, 0, Folding.OPERATOR)
    times = folding.fold(piece.duration, 0, Folding.OPERATOR, Folding.SHARED, Folding.TIME)
    rows = flatten_columns(
        folding.fold(vectors, 2, Folding.OPERATOR, Folding.SHARED, Folding.STATE)
    )
    matrices = terms.folded(folding)
    # With one time and many vectors, the propagator itself is cheapest.
    by_propagator = time_count == 1 and rows.shape[2] >= size

    out = np.empty((*times.shape, *rows.shape[2:]), np.result_type(matrices, rows))
    each = max(size**2, rows[0, 0].size * (1 if by_propagator else 16))
    outer = generators, shared
    for members, both in progress.each(
        list(tiles(outer, [(outer, tiling.CACHED_NUMBERS // each)]))
    ):
        generator = sum_of_terms(weights[members], matrices, members)[:, None]
        norm, time, start = norms[members, None], times[members, both], rows[members, both]
        if by_propagator:
            change = exponential.expm1(generator * time[..., None], (norm * time[..., 0]).max())
            out[members, both, 0] = start + exponential.product(start, change)
        else:
            out[members, both] = exponential.orbit(generator, norm, time, start)
    return folding.unfold(out, vectors.shape[:2])


def sum_of_terms(weights: Array, matrices: Array, members: slice | Array) -> Array:
    """Return (members, ..., size, size) from their `weights` (members, ..., terms).

    `matrices` is what `Terms.folded` gives.
    """
    flat = matrices.reshape(*matrices.shape[:2], -1)
    if len(flat) > 1:
        total = weights.reshape(len(weights), -1, weights.shape[-1]) @ flat[members]
    else:
        total = weights.reshape(-1, weights.shape[-1]) @ flat[0]
    return total.reshape(*weights.shape[:-1], *matrices.shape[2:])
