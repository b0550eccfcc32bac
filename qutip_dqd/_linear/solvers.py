"""Hand the pieces of a table to their solver, or multiply the propagators of many small ones.

In each *piece* of a table, row vectors (count, size, ...) obey dv/dt = v · Σₖ wₖ(t) Mₖ, where
``...`` is the batch. A piece may begin with an instant *map*, and has a rotating frame of its own.
Its weights wₖ vary in time if it has *waveforms*. A *table* is a row of pieces. A *member* is one
entry of the batch.

A table has `length` pieces, and ``take`` picks some. Its batch has `ndim` axes, and a number that
differs between pieces has one more in front, from which ``of_pieces`` picks. Its `order` is the
index of each piece's map, or −1 for none, and with no `weights` only the maps act. Its `terms` hold
the Mₖ and know how to rotate a vector. A piece is *stepped* if it is solved by the Taylor series
method of `varying`, and not by the exponentials of `constant`.

A table's `shape` is the batch axes that its propagators depend on, and `size` is the length of a
vector. ``table.frames(k)`` gives the frames and starts of the pieces k, and ``new.angles_from(old,
time)`` the rotation between two frames. ``product.apply`` multiplies vectors by a matrix, and
``product.whole`` multiplies a stack of matrices in order. ``components_last(x, components=n)``
moves x's first n axes behind the batch. ``padded((), ndim)`` is one 1 for each batch axis, and
`CACHED_NUMBERS` numbers fit in the processor's cache.
"""

import math
from functools import reduce

import numpy as np

from .._support import progress, tiling
from .._support.arrays import Array, arrays_in, components_last, nonzero, padded
from . import constant, product, varying
from .table import Angles, Table, of_pieces

#: The propagators of many pieces are formed together while members × size² is at most this. A piece
#: on its own takes 60 µs of Python, which is as long as 8 exponentials of size 16 take.
MAX_NUMBERS_AT_ONCE = 8 * 16**2


def propagate(table: Table, vectors: Array, rotations: Angles = ()) -> Array:
    """Take `vectors` (count, size, ...) from the frame of the first piece to that of the last.

    `rotations` are the angles after each piece, into the frame of the next.
    """
    if table.waveforms:
        # Drop the waveforms that add nothing to any weight.
        acting = [wave for wave in table.waveforms if any(map(nonzero, wave.amplitudes))]
        table = table._replace(waveforms=tuple(acting))
    is_stepped = varying.is_stepped(table, vectors)
    # The terms may know a better way through constant pieces, or else give None.
    if not is_stepped and (out := table.terms.shortcut(table, rotations, vectors)) is not None:
        return out

    if table.length == 1:
        if table.maps and table.order >= 0:
            vectors = product.apply(vectors, table.maps[table.order])
        if table.weights:
            vectors = (varying if is_stepped else constant).propagate(table, vectors)
        return table.terms.rotate(vectors, rotations) if rotations else vectors

    # Several pieces go one at a time, or as the product of a chunk's propagators.
    for chunk in progress.each(tiling.chunks(table.length, pieces_at_once(table))):
        part = table.take(chunk)
        rows = chunk if part.length > 1 else chunk.start
        angles = tuple([of_pieces(angle, rows, table.ndim) for angle in rotations])
        if part.length == 1:
            vectors = propagate(part, vectors, angles)
        else:
            matrix = product.whole(propagators(part, angles))  # (..., size, size)
            vectors = product.apply(vectors, np.moveaxis(matrix, (-2, -1), (0, 1)))
    return vectors


def pieces_at_once(table: Table) -> int:
    """Return for how many pieces to form all `propagators` together. With 1, none are formed."""
    numbers = math.prod(table.shape) * table.terms.size**2
    # A chunk's propagators hold at most two cached arrays' worth of numbers.
    return 2 * tiling.CACHED_NUMBERS // numbers if numbers <= MAX_NUMBERS_AT_ONCE else 1


def propagators(table: Table, rotations: Angles = ()) -> Array:
    """Return (pieces, ..., size, size): each piece's map, then its evolution, then its rotation."""
    terms, single_member = table.terms, padded((), table.ndim)
    unit = np.eye(terms.size).reshape(terms.size, terms.size, *single_member)
    factors = []
    if table.maps:
        map_indices = np.broadcast_to(table.order, (table.length, *single_member))
        used, position = np.unique(map_indices, return_inverse=True)
        maps = np.broadcast_arrays(*[table.maps[k] if k >= 0 else unit for k in used.tolist()])
        # (used maps, ..., size, size)
        stacked = components_last(np.stack(maps, axis=2), components=2)
        factors.append(np.ascontiguousarray(stacked)[position.ravel()])
    if table.weights:
        # The pieces become one more batch axis, of a single piece.
        as_batch = table._replace(length=1, ndim=table.ndim + 1, maps=(), order=-1)
        factors.append(components_last(propagate(as_batch, unit[:, :, None]), components=2))
    if any(map(nonzero, rotations)):
        factors.append(terms.rotation_matrices(rotations))
    # With no map, weight or rotation, the pieces do nothing.
    matrices = reduce(np.matmul, factors) if factors else components_last(unit, components=2)[None]
    return np.ascontiguousarray(np.broadcast_to(matrices, (table.length, *matrices.shape[1:])))


def rotations_between(table: Table) -> Angles:
    """Return the rotation after each piece into the frame of the next; none after the last."""
    has_one_frame = table.length == 1 or all(a.ndim <= table.ndim for a in arrays_in(table.frame))
    if has_one_frame:
        return ()
    next_frames, next_starts = table.frames(
        np.minimum(np.arange(table.length) + 1, table.length - 1)
    )
    return next_frames.angles_from(table.frame, next_starts)
