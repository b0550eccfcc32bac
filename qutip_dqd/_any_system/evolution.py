"""Walk each block through its tables, piece after piece, and hand over the wanted elements."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linear.walk import Walk
from .._support import progress, tiling
from .._support.arrays import Array, Real, Shape, Tile, padded
from . import sparse
from .closed_subsets import blocks, search
from .closed_subsets.links import Links
from .closed_subsets.weights import Weights
from .reading.equation import Equation

#: Takes a part of the output times, some elements, and their values (columns, elements, ..., times)
#: in the form in which they are held. The elements that it is not given are zero.
Record = Callable[[slice, Array, Array], None]
#: A state is normalised again before its norm has changed by more than exp(this).
_MAX_DECAY = 7.0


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
        states = tiling.CACHED_NUMBERS // 2 // (columns * self.solved + 1)
        return min(max(states, 16), tiling.WORKING_NUMBERS // 4 // max(dense, default=1))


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
            last = int(self.times.searchsorted(stage.weights.piece.stop, "right"))
            state = self._through(stage, tile, shape, state, slice(done, last), record)
            if (done := last) == len(self.times):
                return

    def _through(
        self, stage: Stage, tile: Tile, shape: Shape, state: Array, outputs: slice, record: Record
    ) -> Array:
        """Cross a piece in parts, each with few enough outputs and not too much decay."""
        piece, times, done = stage.weights.piece, self.times[: outputs.stop], outputs.start
        most = max(
            4 * tiling.WORKING_NUMBERS // (len(state) * len(stage.shown) * math.prod(shape) + 1), 1
        )
        now, stop, span = piece.start, min(piece.stop, self.times[-1]), math.inf
        while now < stop or done < len(times):
            end = min(stop if len(times) - done <= most else times[done + most - 1], now + span)
            part = slice(done, min(int(times.searchsorted(end, "right")), done + most))
            # A state that grows may overflow, and is then taken a shorter way.
            quietly = np.errstate(all="ignore") if self.normalize else contextlib.nullcontext()
            with progress.portion((end - now) / (stop - now) if now < stop else 1.0), quietly:
                values, after = _propagate(stage, tile, shape, state, (now, end), times[part])
                if self.normalize:
                    norm = norms(self.equation, stage.elements, after[0])
                    decay = np.nan_to_num(np.abs(np.log(np.abs(norm))), nan=99).max()
                    shortest, after = 0.1 / (piece.rate + 1e-300), after / norm
                    span = max((end - now) * _MAX_DECAY / 2 / np.clip(decay, 1, 99), shortest)
            if self.normalize and decay > _MAX_DECAY and end - now > 2 * shortest:
                continue
            if part.stop > part.start:
                record(part, stage.elements[stage.shown], values)
            now, done, state = end, part.stop, after
        return state


def _propagate(
    stage: Stage, tile: Tile, shape: Shape, state: Array, span: tuple[float, float], times: Array
) -> tuple[Array, Array]:
    """Take `state` (columns, elements, ...) through a `span` of time.

    Returns the shown elements at `times`, (columns, shown, ..., times), and the state at the end.
    """
    values = np.zeros((len(state), len(stage.shown), *shape, len(times)), state.dtype)
    after = np.zeros((*state.shape[:2], *shape), state.dtype)

    def walk_through(block: blocks.Block, columns: Array) -> None:
        places, is_shown = sparse.locate(stage.shown, block.places.ravel())
        unknown, equation = np.nonzero(is_shown.reshape(block.places.shape))

        def write(part: slice, path: Array, _: Real) -> None:
            values[columns[:, None], places[is_shown], ..., part] = path[:, unknown, equation]

        vectors = state[columns[:, None, None], block.places][..., None]
        walk = Walk(vectors, times if len(unknown) else None, write)
        for table in progress.each(list(stage.weights.tables(block, tile, *span))):
            walk.propagate(table)
        after[columns[:, None, None], block.places] = walk.vectors[..., 0]

    costs = np.array([block.places.size * block.terms.size + 1000.0 for block in stage.blocks])
    for block in progress.weighted(zip((costs / costs.sum()).tolist(), stage.blocks, strict=True)):
        # Most columns of a superoperator are zero in any one block.
        columns = np.flatnonzero(state[:, block.places].reshape(len(state), -1).any(axis=1))
        if len(columns):
            walk_through(block, columns)
    return values, after
