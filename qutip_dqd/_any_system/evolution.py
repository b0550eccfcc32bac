"""Propagate the state through one piece of time after another, and hand over the outputs.

A *piece* is the time between two switches, and a `Stage` holds its equations. A *member* is one set
of parameters of the batch, and a *tile* is a box of members that are solved together, shown in
shapes as ``...``.

The state has the shape (vectors, elements, ...). A ket or a density matrix is one *vector*, and a
propagator has one for each column. The *elements* are those entries of a vector that matter in the
current piece. They fall into *blocks* that do not touch. A block is a stack of one or more
*equations* of `size` unknowns each, and its ``positions`` (size, equations) index the elements.

A `Table` holds a block's linear equation over an interval of time. A `Walk` is the solver that
takes vectors through tables. Its arrays have one more axis at the end, for the output times.

A block's ``terms`` are the matrices of its equation, and hold its ``size`` and its number of
``equations``. A stage's ``weights`` hold their factors as functions of time, and the ``piece`` with
its ``start``, ``stop`` and ``period``. ``sparse.moved`` takes a state to another set of elements,
of which the new ones are 0. `progress` only reports how far the work is. `tiling` gives the numbers
in an array that stays in the cache (``CACHED_NUMBERS``), and in any temporary one
(``WORKING_NUMBERS``).

A *stretch* is a part of a piece that is solved in one go. ``padded((), n)`` is a shape of n ones. A
`Collector` gathers the outputs: its ``wanted`` gives the elements that they read, and its
``matrix`` the `Stage.readout`. ``blocks.split`` cuts a piece's elements into blocks.
``readout.norms`` gives the norms of kets, or the traces of density matrices.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._linear.table import Table
from .._linear.walk import Walk
from .._support import progress, tiling
from .._support.arrays import Array, Real, Shape, Tile, padded
from . import readout, sparse
from .closed_subsets import blocks
from .closed_subsets.blocks import Block
from .closed_subsets.liouvillian import Liouvillian
from .closed_subsets.weights import Weights
from .outputs import Collector
from .reading.equation import Equation

#: Takes a part of the output times, a stage's elements, and the values (vectors, rows, ..., times).
#: The rows are those of the stage's `readout`, or the elements if it has none.
Record: TypeAlias = Callable[[slice, Array, Array], None]

#: The most output values that are held at once: 32 MB, or 64 MB if they are complex.
_MAX_OUTPUT_NUMBERS = 4 * tiling.WORKING_NUMBERS
#: A tile has at least this many members if their states fit, to hide Python's time.
_MIN_MEMBERS = 16
#: A state is normalised again before its norm has changed by exp(this), which costs three digits.
_MAX_DECAY = 7.0
#: The decay that is assumed where the norm has overflowed or vanished.
_OVERFLOW_DECAY = 99.0
#: A stretch is never cut below this many radians of the fastest rate.
_MIN_RADIANS = 0.1
#: Python's time for solving a block, counted in dense entries. It serves only the progress bar.
_BLOCK_OVERHEAD = 1000.0


class Stage(NamedTuple):
    """The equations of one piece."""

    elements: Array
    blocks: list[Block]
    weights: Weights
    #: The matrix (rows, elements) that gives all outputs, or None if they need the elements.
    readout: Any

    def members_at_once(self, vectors: int) -> int:
        """Return the size of a tile whose states, and dense matrices if any, stay small."""
        numbers = vectors * len(self.elements) + 1  # in the state of one member, and never 0
        # The state and its successor should both stay in the processor's cache.
        in_cache = max(tiling.CACHED_NUMBERS // 2 // numbers, _MIN_MEMBERS)
        # A period's propagator is dense, and so are the matrices of stacked equations.
        dense = [b for b in self.blocks if self.weights.piece.period or b.terms.equations > 1]
        largest = max([numbers, *[block.positions.size * block.terms.size for block in dense]])
        # The solvers hold about four arrays of the largest kind at once.
        return min(in_cache, tiling.WORKING_NUMBERS // 4 // largest)

    @property
    def rows(self) -> int:
        """The number of values that are handed over for each vector, member and time."""
        return len(self.elements) if self.readout is None else self.readout.shape[0]


def stages(
    liouvillians: list[Liouvillian], outputs: Collector, normalize: bool, backward: bool
) -> list[Stage]:
    """Return the equations of each piece, for all members at once.

    The pieces are in the order in which they are solved, which is `backward` in time or not. A
    `Liouvillian` is the right-hand side in one piece. With `normalize`, norms or traces are needed
    besides the `outputs`.
    """
    equation = liouvillians[0].equation
    # The `support` is the elements that are not zero at first, and `wanted` those that are read, or
    # None for all. If ρ is held as the real matrix Re ρ + Im ρ, `mirrored` adds the transposed
    # ones.
    support, wanted = equation.mirrored(equation.support), outputs.wanted(normalize)
    if wanted is not None:
        wanted = equation.mirrored(wanted)
    # For each piece: the elements that the state reaches and the outputs need, with their links.
    subsystems = blocks.subsystems(liouvillians, support, wanted, equation.is_real)
    ndim = len(equation.batch.shape) + 2  # A table's batch is (equations, members..., times).
    result = []
    for liouvillian, subsystem in zip(liouvillians, subsystems, strict=True):
        split = blocks.split(subsystem, ndim)
        weights = Weights(liouvillian.piece, split, backward)
        matrix = outputs.matrix(subsystem.elements, normalize)
        result.append(Stage(subsystem.elements, split, weights, matrix))
    return result


class Evolution(NamedTuple):
    """The solution for one tile of the batch."""

    equation: Equation
    #: The output times, in rising order.
    times: Array
    #: Whether the state is normalised on the way, so that it keeps its digits however it decays.
    normalize: bool
    #: The tile's slices of the batch, and its shape.
    tile: Tile
    shape: Shape
    record: Record

    def run(self, stages: list[Stage]) -> None:
        """Solve from the initial state on, and `record` all outputs."""
        elements = stages[0].elements
        state = self.equation.start(elements)  # (vectors, elements), the same for all members
        state = state.reshape(*state.shape, *padded((), len(self.shape)))
        first = 0  # the first output that is still to come
        # Each piece takes the outputs from `first` up to `stop`, which are those until its end.
        for stage in progress.each(stages):
            state, elements = sparse.moved(state, elements, stage.elements), stage.elements
            stop = int(self.times.searchsorted(stage.weights.piece.stop, "right"))
            state = self._through_piece(stage, state, first, stop)
            first = stop
            if first == len(self.times):
                return

    def _through_piece(self, stage: Stage, state: Array, first: int, stop: int) -> Array:
        """Return the state after a piece, which holds the outputs from `first` up to `stop`.

        The piece is solved in stretches, each with few enough outputs and not too much decay.
        """
        piece, times = stage.weights.piece, self.times[:stop]
        # At each output time the rows are held, and for a stack its whole state too.
        stacked = [block.positions.size for block in stage.blocks if block.terms.equations > 1]
        numbers_per_time = len(state) * max([stage.rows, *stacked]) * math.prod(self.shape)
        max_outputs = max(_MAX_OUTPUT_NUMBERS // (numbers_per_time + 1), 1)
        now, piece_end = piece.start, min(piece.stop, self.times[-1])
        # The piece's `rate` is its largest rate or frequency, and may be 0.
        min_length, max_length = _MIN_RADIANS / max(piece.rate, 1e-300), math.inf

        while now < piece_end or first < stop:
            end = piece_end if first + max_outputs >= stop else times[first + max_outputs - 1]
            end = min(end, now + max_length)
            part = slice(first, min(int(times.searchsorted(end, "right")), first + max_outputs))
            fraction = (end - now) / (piece_end - now) if now < piece_end else 1.0
            # A state that grows may overflow. The stretch is then shortened, and solved again.
            with progress.portion(fraction), np.errstate(all="ignore" if self.normalize else None):
                values, after = self._through_stretch(stage, state, now, end, times[part])
                if self.normalize:
                    # Only a single vector is ever normalised. Its norms or traces are (...).
                    norms = readout.norms(self.equation, stage.elements, after[0])
                    after = after / norms
                    # The largest |log(norm)| of any member. The norm was 1 before the stretch.
                    decay = np.nan_to_num(np.abs(np.log(np.abs(norms))), nan=_OVERFLOW_DECAY).max()
            if self.normalize:
                # Aim the next stretch at half of the decay that is allowed. The clip bounds the
                # factor by which the length changes.
                growth = _MAX_DECAY / 2 / np.clip(decay, 1, _OVERFLOW_DECAY)
                max_length = max(growth * (end - now), min_length)
                if decay > _MAX_DECAY and end - now > 2 * min_length:
                    continue  # Solve it again, unless it is about as short as is allowed.
            if part.stop > part.start:
                self.record(part, stage.elements, values)
            now, first, state = end, part.stop, after
        return state

    def _through_stretch(
        self, stage: Stage, state: Array, start: float, stop: float, times: Array
    ) -> tuple[Array, Array]:
        """Return the values (vectors, rows, ..., times) at `times`, and the state at `stop`."""
        dtype = state.dtype if stage.readout is None else np.result_type(state, stage.readout.dtype)
        values = np.zeros((len(state), stage.rows, *self.shape, len(times)), dtype)
        after = np.zeros((*state.shape[:2], *self.shape), state.dtype)

        # For the progress bar, a block costs as much as its dense matrices have entries.
        costs = [b.positions.size * b.terms.size + _BLOCK_OVERHEAD for b in stage.blocks]
        shares = (np.array(costs) / sum(costs)).tolist()
        for block in progress.weighted(zip(shares, stage.blocks, strict=True)):
            # Skip the vectors that are zero in this block, as most columns of a propagator are.
            is_filled = state[:, block.positions].reshape(len(state), -1).any(axis=1)
            if not is_filled.any():
                continue
            # This index picks (filled vectors, size, equations, ...) out of the state.
            place = np.flatnonzero(is_filled)[:, None, None], block.positions
            matrix = None if stage.readout is None else stage.readout[:, block.positions.ravel()]
            tables = list(stage.weights.tables(block, self.tile, start, stop))
            path, after[place] = self._through_block(tables, state[place], times, matrix)
            if matrix is None:
                values[place] = path
            else:
                values += path
        return values, after

    def _through_block(
        self, tables: list[Table], vectors: Array, times: Array, matrix: Any
    ) -> tuple[Array, Array]:
        """Take `vectors` (vectors, size, equations, ...) through the `tables` of one block.

        Returns them at `times`, along a further last axis, and at the end. With a `matrix`
        (rows, size · equations), the first result is its product with them, (1, rows, ..., times).
        """
        count, size, equations = vectors.shape[:3]
        # A walk can apply the matrix itself, and so form no states. But it applies the same one to
        # each equation, so the matrix of a stack is applied afterwards.
        walk_reads = matrix is not None and equations == 1
        leading_shape = (1, matrix.shape[0], 1) if walk_reads else (count, size, equations)
        dtype = np.result_type(vectors, matrix.dtype) if walk_reads else vectors.dtype
        path = np.empty((*leading_shape, *self.shape, len(times)), dtype)

        def write(part: slice, values: Array, _table_start: Real) -> None:
            """Take the walk's `values` at a `part` of the times. They have the axes of `path`."""
            path[..., part] = values

        with_time_axis = vectors[..., None]
        walk = Walk(with_time_axis, times, write, readout=matrix if walk_reads else None)
        for table in progress.each(tables):
            walk.propagate(table)
        # A walk holds its current vectors, which are now those at the end.
        end = walk.vectors[..., 0]  # (vectors, size, equations, ...)
        if matrix is None:
            return path, end
        # A matrix is used only for a density matrix, which is one vector.
        readings = path if walk_reads else matrix @ path.reshape(size * equations, -1)
        return readings.reshape(1, matrix.shape[0], *self.shape, len(times)), end
