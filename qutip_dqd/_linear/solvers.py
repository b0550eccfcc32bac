"""Hand the pieces of a table to the solver that they call for: constant, varying or product."""

import math
from functools import reduce

import numpy as np

from .._support import progress, tiling
from .._support.arrays import Array, arrays_in, components_last, nonzero, padded
from . import constant, plan, product, varying
from .table import Angles, Table, of_pieces


def propagate(table: Table, vectors: Array, rotations: Angles = ()) -> Array:
    """Take `vectors` (count, size, ...) from the frame of the first piece to that of the last.

    `rotations` are the turns after each piece, into the frame of the next.
    """
    if table.waveforms:
        acting = [own for own in table.waveforms if any(map(nonzero, own.amplitudes))]
        table = table._replace(waveforms=tuple(acting))
    is_stepped = bool(table.weights) and (
        bool(table.waveforms) or table.terms.is_stepped(table, vectors)
    )
    if not is_stepped and (out := table.terms.shortcut(table, rotations, vectors)) is not None:
        return out
    if table.length == 1:
        if table.maps and table.order >= 0:
            vectors = product.apply(vectors, table.maps[table.order])
        if table.weights:
            vectors = (varying if is_stepped else constant).propagate(table, vectors)
        return table.terms.rotate(vectors, rotations) if rotations else vectors

    most = pieces_at_once(table)
    for first in progress.each(range(0, table.length, most)):
        rows = slice(first, first + most) if first + 1 < table.length and most > 1 else first
        part = table.take(rows)
        own_turns = tuple([of_pieces(angle, rows, table.ndim) for angle in rotations])
        if part.length == 1:
            vectors = propagate(part, vectors, own_turns)
        else:
            matrix = product.whole(propagators(part, own_turns))
            vectors = product.apply(vectors, np.moveaxis(matrix, (-2, -1), (0, 1)))
    return vectors


def pieces_at_once(table: Table) -> int:
    """Return for how many pieces to form all `propagators` together. With 1, none are formed."""
    numbers = math.prod(table.shape) * table.terms.size**2
    return 2 * tiling.CACHED_NUMBERS // numbers if numbers <= plan.PIECES_AT_ONCE else 1


def propagators(table: Table, rotations: Angles = ()) -> Array:
    """Return each piece's propagator, with its map and its turn, as (pieces, ..., size, size)."""
    terms, ones = table.terms, padded((), table.ndim)
    unit = np.eye(terms.size).reshape(terms.size, terms.size, *ones)
    factors = []
    if table.maps:
        used, order = np.unique(
            np.broadcast_to(table.order, (table.length, *ones)), return_inverse=True
        )
        maps = np.broadcast_arrays(*[table.maps[k] if k >= 0 else unit for k in used.tolist()])
        factors.append(np.ascontiguousarray(components_last(np.stack(maps, 2), 2))[order.ravel()])
    if table.weights:
        # The pieces become one more batch axis, of a single piece.
        together = table._replace(length=1, ndim=table.ndim + 1, maps=(), order=-1)
        factors.append(np.moveaxis(propagate(together, unit[:, :, None]), (0, 1), (-2, -1)))
    if any(map(nonzero, rotations)):
        factors.append(terms.rotation_matrices(rotations))
    matrices = reduce(np.matmul, factors)
    return np.ascontiguousarray(np.broadcast_to(matrices, (table.length, *matrices.shape[1:])))


def rotations_between(table: Table) -> Angles:
    """Return the turn after each piece into the frame of the next; none after the last."""
    if table.length == 1 or all(a.ndim <= table.ndim for a in arrays_in(table.frame)):
        return ()
    following, start = table.frames(np.minimum(np.arange(table.length) + 1, table.length - 1))
    return following.angles_from(table.frame, start)
