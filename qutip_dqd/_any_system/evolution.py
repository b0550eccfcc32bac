"""Walk each block through its tables, piece after piece, and hand over the wanted elements."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linear import plan
from .._linear.walk import Walk
from .._support import progress
from .._support.arrays import Array, Real, Shape, Tile, padded
from . import blocks, search, sparse
from .equation import Equation
from .links import Links
from .weights import Weights

#: Takes a part of the output times, some elements, and their values (columns, elements, ..., times)
#: in the form in which they are held. The elements that it is not given are zero.
Record = Callable[[slice, Array, Array], None]
#: A state is normalised again before its norm has changed by more than exp(this).
_MOST_DECAY = 7.0


class Stage(NamedTuple):
    """The equations of one piece."""

    elements: Array
    blocks: list[blocks.Block]
    weights: Weights
    #: The places among the `elements` of those that are both solved and read.
    shown: Array

    @property
    def solved(self) -> int:
        return sum(block.places.size for block in self.blocks)

    def members_at_once(self, columns: int) -> int:
        """Return the size of a tile whose states, and dense matrices if any, stay small."""
        dense = [
            block.places.size * block.terms.size
            for block in self.blocks
            if self.weights.piece.period or block.terms.shape
        ]
        states = plan.CACHED // 2 // (columns * self.solved + 1)
        return min(max(states, 16), plan.NUMBERS // 4 // max(dense, default=1))


def stages(pieces: list[Links], wanted: Array | None) -> list[Stage]:
    """Find the blocks of each piece, for all members at once. `wanted` is None for all elements."""
    equation, found = pieces[0].equation, []
    reached = equation.mirrored(equation.support)
    wanted = None if wanted is None else equation.mirrored(wanted)
    for links, elements in zip(pieces, search.elements(pieces, reached, wanted), strict=True):
        elements = equation.mirrored(elements)
        filled = sparse.locate(reached, elements)[1]
        own = blocks.split(links, elements, filled, len(equation.batch.shape) + 2)
        shown = sparse.union(elements[:0], *[block.places.ravel() for block in own])
        reached = elements[shown]
        if wanted is not None:
            shown = shown[sparse.locate(wanted, reached)[1]]
        found.append(Stage(elements, own, Weights(links.piece, own), shown))
    return found


def norms(equation: Equation, elements: Array, values: Array) -> Array:
    """Return the norms of kets, or the traces of matrices, from `values` (elements, ...)."""
    if equation.is_ket:
        return np.linalg.norm(values, axis=0)
    return values[elements % (equation.levels + 1) == 0].sum(axis=0)


class Evolution(NamedTuple):
    """What is to be solved for each tile."""

    equation: Equation
    stages: list[Stage]
    #: The output times, in rising order.
    times: Array
    #: Whether the state is normalised on the way, so that it keeps its digits however it decays.
    normalize: bool

    def run(self, tile: Tile, shape: Shape, record: Record) -> None:
        """Solve the members of a `tile`, which has this `shape`."""
        elements, done = self.stages[0].elements, 0
        state = self.equation.start(elements)
        state = state.reshape(*state.shape, *padded((), len(shape)))
        for stage in progress.each(self.stages):
            elements, state = stage.elements, sparse.moved(state, elements, stage.elements)
            piece = stage.weights.piece
            now, stop, span = piece.start, min(piece.stop, self.times[-1]), math.inf
            last = int(self.times.searchsorted(stop, "right"))
            most = max(
                4 * plan.NUMBERS // (len(state) * len(stage.shown) * math.prod(shape) + 1), 1
            )
            while now < stop or done < last:
                # One part of the piece: few enough outputs for the memory, and not too much decay.
                end = min(stop if last - done <= most else self.times[done + most - 1], now + span)
                part = slice(done, min(int(self.times.searchsorted(end, "right")), done + most))
                with progress.portion((end - now) / (stop - now) if now < stop else 1.0):
                    values, after = cross(stage, tile, shape, state, now, end, self.times[part])
                if self.normalize:
                    norm = norms(self.equation, elements, after[0])
                    with np.errstate(all="ignore"):
                        decay = float(np.nan_to_num(np.abs(np.log(np.abs(norm))), nan=99).max())
                    span = max(
                        (end - now) * _MOST_DECAY / 2 / np.clip(decay, 1, 99), 0.1 / piece.rate
                    )
                    if decay > _MOST_DECAY and (end - now) * piece.rate > 0.2:
                        continue
                    after = after / norm
                if part.stop > part.start:
                    record(part, elements[stage.shown], values)
                now, done, state = end, part.stop, after
            if done == len(self.times):
                return


def cross(
    stage: Stage, tile: Tile, shape: Shape, state: Array, start: float, stop: float, times: Array
) -> tuple[Array, Array]:
    """Take `state` (columns, elements, ...) from `start` to `stop`.

    Returns the shown elements at `times`, (columns, shown, ..., times), and the state at the end.
    """
    values = np.zeros((len(state), len(stage.shown), *shape, len(times)), state.dtype)
    after = np.zeros((*state.shape[:2], *shape), state.dtype)
    costs = np.array([block.places.size * block.terms.size + 1000.0 for block in stage.blocks])
    for block in progress.weighted(zip((costs / costs.sum()).tolist(), stage.blocks, strict=True)):
        # Most columns of a superoperator are zero in any one block.
        vectors = state[:, block.places]
        columns = np.flatnonzero(vectors.reshape(len(state), -1).any(axis=1))
        if not len(columns):
            continue
        where, present = sparse.locate(stage.shown, block.places.ravel())
        into, chosen = (columns[:, None], where[present]), np.flatnonzero(present)

        def write(part: slice, path: Array, _: Real, into=into, chosen=chosen, block=block) -> None:  # type: ignore[no-untyped-def]
            own = path[:, *np.divmod(chosen, block.places.shape[1])]
            values[*into, ..., part] = own

        walk = Walk(vectors[columns][..., None], times if len(chosen) else None, write)
        for table in progress.each(list(stage.weights.tables(block, tile, start, stop))):
            walk.cross(table)
        after[columns[:, None, None], block.places] = walk.vectors[..., 0]
    return values, after
