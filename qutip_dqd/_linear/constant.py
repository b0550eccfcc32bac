"""Propagate through one piece whose weights are constant: v → v · exp(duration · Σₖ wₖ Mₖ).

The sum is the *generator*. It is exponentiated once, however many durations and states of the batch
share it. The vectors are (count, size, ...), where ``...`` is the batch. A *piece* is the time
between two switches. A *member* is one entry of the batch, and a *tile* is a box of members that is
small enough for the processor's cache.

The piece is a `Table` of length 1. Its `terms` hold the `matrices` Mₖ (terms, size, size, ...),
with the batch axes ``terms.shape`` if members have their own, and its `norm` bounds the generator's
2-norm. Of `exponential`, ``expm1`` gives the *change* exp(A) − 1. ``orbit`` gives vectors (...,
count, size) at many times, as (..., times, count, size), from a series of `TERMS` terms.
``even_orbit`` does so for one vector, and gives None unless the times are evenly spaced.

Exponentials are Taylor series with scaling and squaring. A `Folding` takes the batch shapes of the
generator, the times and the vectors, and sorts their axes into flat ones. ``by_member(x,
components=n)`` gives x as (members, its first n axes), and ``unfold`` restores the batch.
`CACHED_NUMBERS` numbers fit in the cache, and ``padded`` gives a shape leading ones.
"""

import numpy as np

from .._support import progress, tiling
from .._support.arrays import Array, Shape, joint_shape, padded, shape_of, stack
from . import exponential
from .folding import Folding
from .table import Table

# From this size and this many times on, evenly spaced times are worth a routine of their own. It is
# twice as quick for 1,000 times at size 118.
_EVEN_FROM_SIZE, _EVEN_FROM_TIMES = 20, 8


def propagate(piece: Table, vectors: Array) -> Array:
    """Return `vectors` (count, size, ...) after the piece's duration."""
    terms, duration = piece.terms, piece.duration
    generator_shape = joint_shape(shape_of(*piece.weights, piece.norm), terms.shape)
    if generator_shape or (isinstance(duration, np.ndarray) and vectors.size > terms.size):
        return _propagate_batch(piece, generator_shape, vectors)

    # There is one generator, with one duration or one vector. Python's time is all that counts.
    size, norm = terms.size, float(piece.norm)
    flat_terms = terms.matrices.reshape(len(piece.weights), size * size)
    generator = np.array(piece.weights).dot(flat_terms).reshape(size, size)
    if not isinstance(duration, np.ndarray):
        change = exponential.expm1(generator * duration, norm * duration)
        return vectors + (change.T @ vectors.reshape(len(vectors), size, -1)).reshape(vectors.shape)
    times, path = duration.ravel(), None  # The path will be (times, size).
    if size >= _EVEN_FROM_SIZE and len(times) >= _EVEN_FROM_TIMES:
        path = exponential.even_orbit(generator, norm, times, vectors.ravel())
    if path is None:
        path = exponential.orbit(generator, norm, times, vectors.reshape(1, size))[:, 0]
    return path.T.reshape(1, size, *padded(duration.shape, vectors.ndim - 2))


def _propagate_batch(piece: Table, generator_shape: Shape, vectors: Array) -> Array:
    """Do the same for any batch.

    It is folded into four axes: *members*, each with a generator; *groups*, each with both times
    and vectors of its own; *times*; and *vectors*.
    """
    size = piece.terms.size
    folding = Folding(generator_shape, shape_of(piece.duration), vectors.shape[2:])
    # (members, terms)
    weights = folding.by_member(stack(piece.weights, len(folding.shape)), components=1)
    norms = folding.by_member(piece.norm)
    times = folding.times(piece.duration)  # (members, groups, times)
    starts = folding.vectors(vectors)  # (members, groups, vectors, size)
    matrices = piece.terms.matrices
    matrices = folding.by_member(matrices, components=3) if piece.terms.shape else matrices
    flat_terms = matrices.reshape(*matrices.shape[:-2], size * size)  # ([members,] terms, size²)

    # With one time and many vectors, the propagator itself is cheapest. Otherwise each vector has
    # the terms of a Taylor series, about half of which are in use at once.
    by_propagator = times.shape[2] == 1 and starts.shape[2] >= size
    numbers = max(size**2, starts[0, 0].size * (1 if by_propagator else exponential.TERMS // 2))
    # A tile has at most so many (members, groups), of which each holds `numbers`.
    limit = times.shape[:2], tiling.CACHED_NUMBERS // numbers

    out = np.empty((*times.shape, *starts.shape[2:]), np.result_type(matrices, starts))
    for tile in progress.each(list(tiling.tiles(times.shape[:2], [limit]))):
        members = tile[0]
        if piece.terms.shape:
            generators = weights[members, None] @ flat_terms[members]
        else:
            generators = weights[members] @ flat_terms
        generators = generators.reshape(-1, 1, size, size)  # All groups share them.
        norm, time, start = norms[members, None], times[tile], starts[tile]
        if by_propagator:
            change = exponential.expm1(generators * time[..., None], (norm * time[..., 0]).max())
            out[tile][:, :, 0] = start + exponential.product(start, change)
        else:
            out[tile] = exponential.orbit(generators, norm, time, start)
    return folding.unfold(out, vectors.shape[:2])
