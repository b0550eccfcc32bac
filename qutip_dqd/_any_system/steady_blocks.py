"""The steady state of a master equation, block by block.

The *elements* are the entries of ρ that the outputs or the populations depend on. They fall into
*blocks*, each of which is one equation dv/dt = v · A(t) for a row vector v, or a stack of such
equations of one size. For a constant A, `Stationary` solves v · A = 0.

For a periodic A, it solves v · (U − 1) = 0, with the propagator U over one period. That is the
state at the start of a period. Its mean m over the period is carried along as further unknowns,
which obey dm/dt = v / period.

A *tile* is a box of the batch of parameters, shown in shapes as ``...``. The axis *members* runs
through that tile for each equation of a stack in turn. A block's ``positions`` (size, equations)
index the elements, and its ``terms`` hold the entries of the matrices Mₖ in A = Σₖ wₖ Mₖ.

With N levels, ρ[i, j] has the number i + N·j. If ``equation.is_real``, the unknowns are those of
the real matrix Re ρ + Im ρ. A *reading* is the expectation value of one of the ``e_ops``.

A *piece* holds the operators as real functions of time. A *table* holds a block's equation over an
interval of time, and a *walk* is the solver that takes vectors through tables.

`Generators` holds the matrix A, or U − 1, of each member. `Weights` holds the wₖ, and its ``vary``
tells whether any of a block's depends on time. Of the ``terms``, ``count`` is the number of the Mₖ,
``size`` that of the unknowns of one equation, and ``term`` the k of each entry. ``limits.doubt``
warns if an estimated error is above ``limits.DOUBTFUL``.

The ``terms`` list their entries as ``term``, ``row``, ``column`` and ``value``, for a stack of so
many ``equations``. A block's ``labels`` tell which function of time each wₖ is. Without an initial
state, ``equation.has_state`` is false. ``equation.roles`` tells of each operator whether it is H, a
jump or a superoperator (`SUPER`). `Readout` holds the ``e_ops`` as ``operators``, and ``wanted`` is
the elements that they read. ``batch.within(tile)`` holds a tile's sets of parameters, and
``member(k)`` gives the k-th as a dict. ``tiling.WORKING_NUMBERS`` is the size to which temporary
arrays are held. ``progress.PATIENCE`` is the seconds from which a call warns of its length.
*Double-double* arithmetic has twice the digits of a double.
"""

import math

import numpy as np

from .._linear import stationary
from .._linear.sparse import Entries, SparseTerms
from .._linear.stationary import Generators, Stationary
from .._linear.walk import Walk
from .._support import checks, progress, tiling
from .._support.arrays import Array, Shape, Tile, padded
from . import limits, sparse
from .closed_subsets import blocks
from .closed_subsets.blocks import Block
from .closed_subsets.links import Graph, Links
from .closed_subsets.liouvillian import Liouvillian
from .closed_subsets.weights import Weights
from .reading.batch import Batch
from .reading.equation import SUPER, Equation
from .reading.real_functions import FittedPiece
from .readout import Readout, full_states

#: The error of a period's propagator, in roundings.
_PERIOD_ROUNDINGS = 8.0
#: The share of the rates at which the trace may change: by rounding, and in a superoperator, which
#: may have been made in single precision, as those of ``qutip.piqs`` are.
_MAX_LEAK, _MAX_SUPEROPERATOR_LEAK = 1e-12, 1e-6
#: A sparse LU factorisation ends in a dense matrix about as large as the graph's widest layer, w.
#: Measured on cavities and spin chains, it holds 8 w² numbers and 150 for each unknown, each with a
#: 4-byte index, and takes 3 ns times w³.
_FILL_PER_SQUARE, _FILL_PER_UNKNOWN, _INDEX_BYTES, _SECONDS_PER_CUBE = 8, 150, 4, 3e-9


class SteadyBlocks:
    """The blocks of a `batch` of members, whose operators one `piece` holds."""

    def __init__(
        self, equation: Equation, batch: Batch, piece: FittedPiece, readout: Readout
    ) -> None:
        """Find the elements that the `readout` needs, and split them into blocks."""
        self._equation, self._batch, self._piece, self._readout = equation, batch, piece, readout
        self._ndim = len(batch.shape) + 2  # A table's batch is (equations, ..., times).

        # Stage 1: the elements that matter. None stands for all. The `support` is not zero in the
        # initial state, and `mirrored` adds the transposed elements that the real form needs.
        support = equation.mirrored(equation.support) if equation.has_state else None
        read = wanted = readout.wanted
        if read is not None:
            read = equation.mirrored(read)
            wanted = sparse.union(read, equation.populations)
        liouvillian = Liouvillian(equation, piece, exact=True)  # with sums in double-double
        # The elements that the support reaches and that reach those wanted, and their links.
        (subsystem,) = blocks.subsystems([liouvillian], support, wanted, equation.is_real)
        self._elements = elements = subsystem.elements
        self._is_population = elements % (equation.levels + 1) == 0
        self._is_read = np.ones(len(elements), bool) if read is None else np.isin(elements, read)
        # (elements,): the initial values of the one vector that a density matrix is.
        self._initial = equation.start(elements)[0] if equation.has_state else None

        # Stage 2: their blocks, and the refusals that need no solving.
        self._blocks = blocks.split(subsystem, self._ndim)
        self._weights = Weights(piece, self._blocks)
        if not equation.has_state:
            self._require_connected_levels()
        for block in self._blocks:
            # Up to this size, even dense matrices are quick enough.
            if block.terms.size > limits.QUICK_DENSE_SIZE:
                self._check_cost(block)

    def _require_connected_levels(self) -> None:
        """Refuse populations in several equations, since each of those keeps its own trace."""
        groups = []  # for each equation with populations, the levels that those belong to
        for block in self._blocks:
            is_population = self._is_population[block.positions]  # (size, equations)
            for k in np.flatnonzero(is_population.any(axis=0)):
                populations = self._elements[block.positions[is_population[:, k], k]]
                groups.append((populations // (self._equation.levels + 1)).tolist())
        if len(groups) > 1:
            raise _not_unique(
                f"the levels fall into {len(groups)} groups that nothing connects, such as "
                f"{checks.brief(groups[0])} and {checks.brief(groups[1])}"
            )

    def _check_cost(self, block: Block) -> None:
        """Refuse a large block whose factorisation will not fit, and warn of a slow one."""
        terms = block.terms
        what = f"The steady state of {terms.size:,} coupled elements"
        if self._weights.vary(block):  # A period's propagator is a dense matrix.
            limits.require_bytes(what, limits.dense_bytes(terms.size, terms.value.itemsize))
            return
        # The block as a graph, with one link from the row to the column of each entry.
        links = Links(terms.term, terms.row, terms.column, terms.value)
        width = Graph(links, terms.size).max_layer()  # of a breadth-first search
        fill = min(_FILL_PER_SQUARE * width**2 + _FILL_PER_UNKNOWN * terms.size, terms.size**2)
        limits.require_bytes(what, fill * (terms.value.itemsize + _INDEX_BYTES))
        seconds = _SECONDS_PER_CUBE * width**3
        if seconds > progress.PATIENCE:
            progress.warn(
                f"{what} will take about {progress.duration(seconds)} to factorise, and Ctrl-C "
                "waits for that. If the system relaxes quickly, analytic.mesolve to a late time "
                "is far quicker"
            )

    def fill(self, out: Array) -> None:
        """Write the expectation values (..., e_ops), or else the states (..., N, N), into `out`."""
        shape, readout = self._batch.shape, self._readout
        # (readings, elements), or None if the states are wanted.
        matrix = readout.matrix(self._elements) if readout.operators else None

        def solve(tile: Tile) -> None:
            """Fill one tile of `out`."""
            tile_shape = self._batch.within(tile).shape
            dtype = float if self._equation.is_real else complex
            values = np.zeros((len(self._elements), *tile_shape), dtype)
            for block in progress.each(self._blocks):
                values[block.positions] = self._solve_block(block, tile, tile_shape)
            if matrix is None:
                one_vector = values[None]  # (1, elements, ...): a density matrix is one vector.
                out[tile] = full_states(self._equation, self._elements, one_vector)
                return
            readings = matrix @ values.reshape(len(values), math.prod(tile_shape))
            # Each operator is constant, and so has one reading, or none if it has no entries.
            # `operator_of` gives the index of each reading's operator.
            out[tile] = 0
            out[tile][..., readout.operator_of] = readings.T.reshape(*tile_shape, len(readings))

        # A member's dense matrices have so many numbers, and the factorisation copies them once.
        dense_numbers = sum(block.positions.size * block.terms.size for block in self._blocks)
        max_members = tiling.WORKING_NUMBERS // 2 // (dense_numbers + 1)
        list(progress.in_parallel(solve, list(tiling.tiles(shape, [(shape, max_members)]))))

    def _solve_block(self, block: Block, tile: Tile, shape: Shape) -> Array:
        """Return a block's steady values (size, equations, ...), for a `tile` of this `shape`."""
        tile_size, is_periodic = math.prod(shape), self._weights.vary(block)

        def by_member(values: Array) -> Array:
            """Return `values` (elements,) as (members, size)."""
            return values[block.positions].T.repeat(tile_size, axis=0)

        # `trace` is 1 for the populations and 0 elsewhere, and `is_read` marks what outputs need.
        trace, is_read = by_member(self._is_population).astype(float), by_member(self._is_read)
        initial = None if self._initial is None else by_member(self._initial)
        if is_periodic:
            averaged = np.flatnonzero(is_read.any(axis=0))  # the unknowns whose mean is needed
            change, to_means = self._one_period(block, averaged, tile, shape)
            # `magnitude` is the size of the numbers whose rounding the entries carry.
            generators = Generators.of_matrices(change, magnitude=_PERIOD_ROUNDINGS)
            is_read = np.ones_like(is_read)  # The means depend on all unknowns.
        else:
            count = block.terms.count
            weights = np.empty((*shape, count))  # the wₖ
            for k, weight in enumerate(self._weights.constants(block, tile)):
                weights[..., k] = weight
            generators = Generators.of_terms(block.terms, weights.reshape(tile_size, count))

        # `leak` is the largest rate at which an unknown changes the trace, relative to the rates.
        input_error = self._input_error(generators.leak(trace), is_periodic)
        problem = Stationary(generators, input_error, trace, initial, is_read)
        # (members, size); and (members,): the errors, and how far a state depends on its start.
        # Iterative refinement is of use only for a constant A, since U − 1 is itself rounded.
        states, errors, spreads = problem.solve(refine=not is_periodic)
        if spreads.max() > limits.DOUBTFUL:
            member = self._batch.within(tile).member(int(spreads.argmax()) % tile_size)
            raise _not_unique(
                f"{f'for {checks.brief(member)} ' if member else ''}something besides the trace is "
                "conserved, as in a dark state, or decays too slowly to be told from that"
            )
        limits.doubt(errors.max(), "the slowest rate is lost in the rounding of the fastest")
        if is_periodic:
            # For each member, a row (1, size) times a matrix (size, averaged).
            states[:, averaged] = (states[:, None] @ to_means)[:, 0]
        return states.T.reshape(*block.positions.shape, *shape)

    def _input_error(self, leak: float, is_periodic: bool) -> float:
        """Return the relative error of A, given the relative rate at which it changes the trace."""
        has_superoperator = SUPER in self._equation.roles
        if leak > (_MAX_SUPEROPERATOR_LEAK if has_superoperator else _MAX_LEAK):
            raise ValueError(
                "there is no steady state, since the equation does not keep the trace: H must be "
                "Hermitian, and a superoperator must conserve probability"
            )
        if leak > _MAX_LEAK:  # A true Liouvillian has no leak, so the leak measures the error.
            return leak
        # From H and jump operators, A is built with no rounding. Otherwise it has a double's.
        return stationary.ROUNDING if has_superoperator or is_periodic else 0.0

    def _one_period(
        self, block: Block, averaged: Array, tile: Tile, shape: Shape
    ) -> tuple[Array, Array]:
        """Return U − 1 (members, size, size), and the map from v to the means of some unknowns.

        Those are the `averaged` ones, and the map has the shape (members, size, averaged).
        """
        period, (size, equations) = self._piece.period, block.positions.shape
        assert period
        extended = _with_means(block, averaged, period, self._ndim) if len(averaged) else block
        # Each unknown v starts once at 1, with all means at 0.
        starts = np.eye(size, extended.terms.size, dtype=block.terms.dtype)
        # The walk's vectors are (starts, extended size, equations, ..., 1), with a last axis for
        # the times.
        walk = Walk(starts.reshape(*starts.shape, *padded((), self._ndim)))
        for table in self._weights.tables(extended, tile, start=0.0, stop=period):
            walk.propagate(table)
        # After one period, each start has become one row of the extended propagator.
        ends = np.broadcast_to(walk.vectors[..., 0], (*starts.shape, equations, *shape))
        ends = np.moveaxis(ends.reshape(*starts.shape, -1), -1, 0)  # (members, size, extended size)
        return ends[..., :size] - np.eye(size), ends[..., size:]


def _with_means(block: Block, averaged: Array, period: float, ndim: int) -> Block:
    """Append an unknown m with dm/dt = v / `period` for each of the `averaged` unknowns v.

    The terms have `ndim` batch axes. Their rows count through all equations of the stack.
    """
    terms = block.terms
    size = terms.size + len(averaged)
    equation, row = np.divmod(terms.row, terms.size)
    # Entries are (term, row, column, value). A row is the unknown that feeds the column.
    dynamics = Entries(terms.term, equation * size + row, terms.column, terms.value)

    # The means are one more term. Its label is 0, which stands for the weight 1.
    equation, mean = np.divmod(np.arange(terms.equations * len(averaged)), len(averaged))
    term, rate = np.full(len(mean), terms.count), np.full(len(mean), 1 / period)
    means = Entries(term, equation * size + averaged[mean], terms.size + mean, rate)
    extended = SparseTerms(sparse.concatenate([dynamics, means]), size, terms.equations, ndim)
    return Block(block.positions, [*block.labels, 0], extended)


def _not_unique(reason: str) -> ValueError:
    return ValueError(
        f"the steady state is not unique, since {reason}. Give the initial state as rho0, or add "
        "the relaxation that is missing to c_ops"
    )
