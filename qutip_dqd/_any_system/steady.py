"""`steadystate`: check the arguments, and find each block's state after a long time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._linear.double_double import DoubleDouble
from .._linear.sparse import Entries, SparseTerms
from .._linear.stationary import Stationary
from .._linear.walk import Walk
from .._support import checks, progress, resources, tiling
from .._support.arrays import Array, Shape, Tile, padded
from .._support.tiling import in_tile, tiles
from . import limits, outputs, sparse
from .closed_subsets import blocks, search
from .closed_subsets.blocks import Block
from .closed_subsets.links import Links
from .closed_subsets.weights import Weights
from .outputs import Readout
from .reading import pieces
from .reading.equation import SUPER, Equation
from .reading.pieces import FittedPiece
from .reading.sample_times import Coverage, Hint
from .reading.sampling import constant_values

#: Operators are checked to repeat over so many periods.
_PERIODS = 64
#: The error of a period's propagator, in roundings.
_PERIOD_ROUNDINGS = 8.0
#: Up to this many steady states are refined to all digits, needed or not. That triples their time.
ALWAYS_REFINED = 256


def steadystate(
    H: Any,
    c_ops: Any = None,
    *,
    e_ops: Any = None,
    args: dict[str, Any] | None = None,
    batch: Mapping[str, ArrayLike] | None = None,
    period: ArrayLike | None = None,
    rho0: qutip.Qobj | None = None,
    method: str | None = None,
    solver: str | None = None,
) -> Any:
    """Return the state after a long time, or its mean over time if it goes on oscillating.

    It is right to 1e-10, also for rates that are 10¹² apart. Only the elements of ρ that `e_ops`
    and the populations depend on are solved.

    Parameters
    ----------
    H, c_ops, args, batch
        As for `mesolve`. A coefficient takes the time first, also if it does not depend on it.
    e_ops
        An operator, or a list or dict of operators. Their values come in that order.
    period
        The period of operators that depend on time. It may be an array that joins the batch.
    rho0
        The initial state, a ket or a density matrix. It matters only if the steady state is not
        unique.
    method, solver
        QuTiP's choices of algorithm. They are allowed, and have no effect.

    Returns
    -------
    Qobj or ndarray
        The density matrix, which for a batch is an array (..., N, N). With `e_ops`, their
        expectation values (..., len(e_ops)).

    Raises
    ------
    ValueError
        If the result depends on the initial state and there is no `rho0`, if the equation does
        not keep the trace, or if the operators depend on time and do not have the `period`.

    Examples
    --------
    The excitation of a driven qubit that decays, at three detunings:

    >>> import qutip
    >>> lower = qutip.destroy(2)
    >>> H = [qutip.sigmax() / 2, [lower.dag() @ lower, lambda t, detuning: detuning]]
    >>> batch = {"detuning": [0, 0.5, 1.5]}
    >>> dqd.analytic.steadystate(H, [lower], e_ops=[lower.dag() @ lower], batch=batch).round(4)
    array([[0.3333],
           [0.25  ],
           [0.0833]])
    """
    equation = Equation(H, c_ops, args, None, batch)
    periods = None if period is None else checks.real_array("period", period, checks.POSITIVE)
    if periods is not None:
        shape = checks.common_shape({"batch": equation.batch.shape, "period": periods.shape})
        equation.batch = equation.batch.spread(shape)
    if rho0 is not None:
        equation.start_from(rho0, as_matrix=True)
        if not equation.is_matrix:
            raise TypeError(f"rho0 must be a ket or a density matrix, got a {rho0.type}")
    readout = Readout(equation, qutip.Result(e_ops, qutip.MESolver.solver_options).e_ops)
    if readout.called or not all(isinstance(e, qutip.Qobj) for e in readout.linear.values()):
        raise TypeError(f"e_ops must be constant operators, got {checks.brief(e_ops)}")

    shape, count = equation.batch.shape, len(readout.linear)
    own = (count,) if count else (equation.levels, equation.levels)
    out = resources.allocate("the steady states", (*shape, *own), complex)
    with progress.watched("analytic.steadystate"):
        for tile, piece in _pieces(equation, periods):
            _SteadyState(equation, tile, piece, readout).fill(out[tile])

    if count:
        columns = [readout.typed(key, out[..., k]) for k, key in enumerate(readout.linear)]
        return np.stack(columns, axis=-1)
    if equation.starts_hermitian:
        out = (out + out.swapaxes(-1, -2).conj()) / 2
    return out if shape or batch is not None else outputs.qobj(equation, out)


def _pieces(equation: Equation, periods: Array | None) -> Iterator[tuple[Tile, FittedPiece]]:
    """Yield what acts on the members of each tile."""
    batch = equation.batch
    if periods is None:
        values = {signal: constant_values(signal, batch) for signal in equation.signals}
        yield (slice(None),) * len(batch.shape), pieces.constant(equation, values, Hint(0, 0, None))
        return
    for outer in progress.each(list(tiles(batch.shape, [(periods.shape, 1)]))):
        period = float(np.asarray(in_tile(periods, outer)).item())
        hint = Hint(0.0, _PERIODS * period, period)
        coverage = Coverage(np.zeros(0), hint.stop, is_endless=True)
        for inner, (piece,) in pieces.by_tile(equation, batch.within(outer), [hint], coverage):
            yield pieces.nested(batch.shape, outer, inner), piece


class _SteadyState:
    """The blocks of the members that share a piece."""

    def __init__(
        self, equation: Equation, tile: Tile, piece: FittedPiece, readout: Readout
    ) -> None:
        self._equation, self._piece, self._readout = equation, piece, readout
        self._batch, has_state = equation.batch.within(tile), equation.has_state
        links = Links(equation, piece, exact=True)
        support = equation.mirrored(equation.support) if has_state else None
        wanted = readout.wanted
        if wanted is not None:
            wanted = equation.mirrored(sparse.union(wanted, equation.populations))
        elif not has_state:
            resources.require_memory("the density matrix", (equation.levels,) * 2, 96)
        self._elements = elements = equation.mirrored(search.elements([links], support, wanted)[0])
        filled = np.ones(len(elements), bool) if support is None else np.isin(elements, support)
        self._blocks = blocks.split(links, elements, filled, len(equation.batch.shape) + 2)
        for block in self._blocks:
            if not block.terms.may_be_dense:
                raise limits.too_large(f"Subsets that feed one another have {block.terms.size:,}")
        self._is_population = elements % (equation.levels + 1) == 0
        self._is_read = np.ones(len(elements), bool)
        if (read := readout.wanted) is not None:
            self._is_read = np.isin(elements, equation.mirrored(read))
        self._matrix = readout.matrix(elements) if readout.linear else None
        self._weights = Weights(piece, self._blocks)
        self._with_means = {
            number: self._with_mean(block)
            for number, block in enumerate(self._blocks)
            if self._weights.vary(block)
        }

        groups = [
            elements[own][self._is_population[own]] // (equation.levels + 1)
            for block in self._blocks
            for own in block.places.T[self._is_population[block.places].any(axis=0)]
        ]
        if len(groups) > 1 and not has_state:
            raise _not_unique(
                f"the levels fall into {len(groups)} groups that nothing connects, such as "
                f"{checks.brief(groups[0].tolist())} and {checks.brief(groups[1].tolist())}"
            )

    def fill(self, out: Array) -> None:
        """Solve all members, and write the expectation values or the states into `out`."""
        shape = self._batch.shape
        is_few = math.prod(self._equation.batch.shape) <= ALWAYS_REFINED
        dtype = float if self._equation.is_real else complex
        numbers = sum(block.places.size * block.terms.size for block in self._blocks)

        def solve(tile: Tile) -> None:
            own = out[tile]
            members = own.shape[: len(shape)]
            values = np.zeros((len(self._elements), *members), dtype)
            for number, block in progress.each(list(enumerate(self._blocks))):
                values[block.places] = self._block(number, tile, members, is_few)
            if self._matrix is None:
                own[...] = outputs.matrices(self._equation, self._elements, values[None])
                return
            own[...] = 0
            sums = self._matrix @ values.reshape(len(values), math.prod(members))
            own[..., self._readout.owners] = sums.T.reshape(*members, len(sums))

        most = tiling.WORKING_NUMBERS // 2 // (numbers + 1)
        list(progress.in_parallel(solve, list(tiles(shape, [(shape, most)]))))

    def _block(self, number: int, tile: Tile, shape: Shape, is_few: bool) -> Array:
        """Return a block's steady values (size, equations, ...), for a tile of this `shape`."""
        block, equation = self._blocks[number], self._equation
        (size, equations), members = block.places.shape, math.prod(shape)

        def each(values: Array) -> Array:
            """Return `values` (elements,) as (equations · members, size)."""
            return values[block.places].T.repeat(members, axis=0)

        trace, is_read = each(self._is_population).astype(float), each(self._is_read)
        start = each(equation.start(self._elements)[0]) if equation.has_state else None
        if number in self._with_means:
            change, means = self._one_period(self._with_means[number], tile, shape)
            sizes = np.full(trace.shape, _PERIOD_ROUNDINGS)
            problem = Stationary(change, sizes, None, False, trace, start, is_read | True)
        else:
            own, is_exact = self._generators(block, tile, shape), SUPER not in equation.roles
            problem = Stationary(*own, is_exact, trace, start, is_read)
        if not problem.keeps_trace():
            raise ValueError(
                "there is no steady state, since the equation does not keep the trace: H must be "
                "Hermitian, and a superoperator must conserve probability"
            )
        vectors, errors, spreads = problem.solve(is_few)
        if spreads.max() > limits.DOUBTFUL:
            member = self._batch.within(tile).member(int(spreads.argmax()) % members)
            raise _not_unique(
                f"{f'for {checks.brief(member)} ' if member else ''}something besides the trace is "
                "conserved, as in a dark state, or decays too slowly to be told from that"
            )
        limits.doubt(errors.max(), "the slowest rate is lost in the rounding of the fastest")
        if number in self._with_means:
            read = self._is_read[block.places].any(axis=1)
            vectors[:, read] = (vectors[:, None] @ means)[:, 0]
        return vectors.T.reshape(size, equations, *shape)

    def _generators(
        self, block: Block, tile: Tile, shape: Shape
    ) -> tuple[Array, Array, Callable[[Array], DoubleDouble]]:
        """Return the first three fields of a `Stationary`, for a block with constant weights."""
        terms, members = block.terms, math.prod(shape)
        weights = np.empty((*shape, terms.count))
        for k, weight in enumerate(self._weights.constants(block, tile)):
            weights[..., k] = weight
        weights = weights.reshape(members, terms.count)
        dense = terms.matrices.reshape(terms.count, terms.size, terms.size, terms.equations)
        dense = np.moveaxis(dense, -1, 0)
        matrices = weights @ dense.reshape(terms.equations, terms.count, terms.size**2)
        return (
            matrices.reshape(-1, terms.size, terms.size),
            (np.abs(weights) @ np.abs(dense).sum(axis=2)).reshape(-1, terms.size),
            lambda chosen: terms.exactly(weights[chosen % members], chosen // members),
        )

    def _with_mean(self, block: Block) -> Block:
        """Add unknowns m with dm/dt = v / period, for the elements v that are read."""
        assert self._piece.period
        old, read = block.terms, np.flatnonzero(self._is_read[block.places].any(axis=1))
        size, labels = old.size + len(read), [*block.labels, 0]
        rows = np.add.outer(size * np.arange(old.equations), read).ravel()
        entries = Entries(
            np.append(old.term, np.full(len(rows), old.count)),
            np.append(old.row + old.row // old.size * len(read), rows),
            np.append(old.column, np.tile(np.arange(old.size, size), old.equations)),
            np.append(old.value, np.full(len(rows), 1 / self._piece.period)),
        )
        terms = SparseTerms(entries, size, old.equations, len(self._batch.shape) + 2)
        return Block(block.places, labels, terms)

    def _one_period(self, block: Block, tile: Tile, shape: Shape) -> tuple[Array, Array]:
        """Return the change over one period, and the map from its start to the means in it."""
        assert self._piece.period
        size, equations = block.places.shape
        start = np.eye(size, block.terms.size, dtype=block.terms.dtype)
        walk = Walk(start.reshape(*start.shape, *padded((), len(shape) + 2)))
        for table in self._weights.tables(block, tile, 0.0, self._piece.period):
            walk.propagate(table)
        after = np.broadcast_to(walk.vectors[..., 0], (*start.shape, equations, *shape))
        after = np.moveaxis(after.reshape(*start.shape, -1), -1, 0)
        return after[..., :size] - np.eye(size), after[..., size:]


def _not_unique(reason: str) -> ValueError:
    return ValueError(
        f"the steady state is not unique, since {reason}. Give the initial state as rho0, or add "
        "the relaxation that is missing to c_ops"
    )
