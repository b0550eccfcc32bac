"""Hand the pieces of a table to the solver that they call for: constant, varying or product."""

import math

import numpy as np

from .._support import progress
from .._support.arrays import Array, arrays_in, nonzero, padded
from . import constant, exponential, plan, product, varying
from .table import Angles, Table, of_pieces


def cross(table: Table, vectors: Array, turns: Angles = ()) -> Array:
    """Take `vectors` (count, size, ...) from the frame of the first piece to that of the last.

    `turns` are the turns after each piece, into the frame of the next.
    """
    if table.waveforms:
        acting = [own for own in table.waveforms if any(map(nonzero, own.amplitudes))]
        table = table._replace(waveforms=tuple(acting))
    if not table.waveforms and (out := table.terms.shortcut(table, turns, vectors)) is not None:
        return out
    if table.length == 1:
        if table.maps and table.order >= 0:
            vectors = product.apply(vectors, table.maps[table.order])
        if table.weights:
            vectors = (varying if table.waveforms else constant).cross(table, vectors)
        return table.terms.turn(vectors, turns) if turns else vectors

    most = pieces_at_once(table)
    for first in progress.each(range(0, table.length, most)):
        rows = slice(first, first + most) if first + 1 < table.length and most > 1 else first
        part = table.take(rows)
        own_turns = tuple([of_pieces(angle, rows, table.ndim) for angle in turns])
        if part.length == 1:
            vectors = cross(part, vectors, own_turns)
        else:
            matrix = product.whole(propagators(part, own_turns))
            vectors = product.apply(vectors, np.moveaxis(matrix, (-2, -1), (0, 1)))
    return vectors


def pieces_at_once(table: Table) -> int:
    """Return for how many pieces to form all `propagators` together. With 1, none are formed."""
    numbers = math.prod(table.shape) * table.terms.size**2
    return 4 * plan.CACHED // numbers if numbers <= plan.PIECES_AT_ONCE else 1


def propagators(table: Table, turns: Angles = ()) -> Array:
    """Return each piece's propagator, with its map and its turn, as (pieces, ..., size, size)."""
    size, ones = table.terms.size, padded((), table.ndim)
    matrices = np.eye(size).reshape(size, size, 1, *ones)
    if table.maps:
        used, order = np.unique(
            np.broadcast_to(table.order, (table.length, *ones)).ravel(), return_inverse=True
        )
        maps = [table.maps[k] if k >= 0 else matrices[:, :, 0] for k in used.tolist()]
        matrices = np.stack(np.broadcast_arrays(*maps), axis=2).take(order, axis=2)
    # The pieces become one more batch axis, of a single piece.
    together = table._replace(length=1, ndim=table.ndim + 1, maps=(), order=-1)
    matrices = np.moveaxis(cross(together, matrices, turns), (0, 1), (-2, -1))
    out = exponential.room(1, (table.length, *matrices.shape[1:]), matrices.dtype)[0][0]
    out[...] = matrices
    return out


def turns_between(table: Table) -> Angles:
    """Return the turn after each piece into the frame of the next; none after the last."""
    if table.length == 1 or all(a.ndim <= table.ndim for a in arrays_in(table.frame)):
        return ()
    rows = np.arange(table.length)
    following = table._replace(weights=(), waveforms=()).take(np.minimum(rows + 1, rows[-1]))
    return following.frame.angles_from(table.frame, following.start)
