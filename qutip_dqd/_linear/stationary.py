"""The state that dv/dt = v · A ends in, or its mean over time, for a stack of members.

v is a row vector of n unknowns, some of which are *populations*, and their sum is the *trace*. Each
column of A is one equation of v · A = 0. Since A keeps the trace, one of them is redundant, and the
condition on the trace takes its place: that is the *bordered* system. A member goes on to the next
of three steps only if it needs to:

1. LU factorisation, dense or sparse (SuperLU), with a statistical estimate of the error.
2. Iterative refinement with residuals in double-double arithmetic, for rates up to 10¹³ apart.
3. If the bordered system is singular, the mean of v(t) over a very long time. That is the answer
   for a given initial state, and otherwise shows whether the answer depends on it.

A *member* is one such equation. Sparse matrices are `Entries`: arrays (label, row, column, value),
in which the label is the member's index, and entries in one place add up.
``double_double.products`` gives summands whose sum is a product with no rounding, and ``add_up``
gives sums as a high and a low half.

Those two need ``exact=True``, or else they round. ``add_up(places, summands, size)`` adds summands
(parts, entries) into their flat `places`, of which there are `size`. `chosen` is always an array of
members' indices, and `CACHED_NUMBERS` numbers fit in the processor's cache.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from .._support import progress, tiling
from .._support.arrays import Array
from . import double_double
from .double_double import DoubleDouble
from .sparse import Entries, SparseTerms

#: The relative rounding of a double.
ROUNDING = 2e-16
#: From this size on, a sparse factorisation is quicker than a dense one, unless more than this
#: share of the entries are filled.
_SPARSE_FROM, _MAX_SPARSE_FILLING = 256, 0.05
#: With a larger estimate of the error, a matrix cannot be told from a singular one.
_SINGULAR = 0.02
#: A state is refined if its error may exceed this, or this share of the largest unknown read.
_MAX_ERROR, _MAX_RELATIVE_ERROR = 1e-11, 1e-10
#: Refinement stops at a correction below the first number, and has failed above the second.
_CONVERGED, _NOT_CONVERGED = 1e-15, 1e-12
#: Below `_SINGULAR`, each refinement gains more than a digit.
_MAX_REFINEMENTS = 12
#: The very long time for an exact A, in units of 1/‖A‖; and a bound on what double-double rounding
#: adds to a mean in each such unit.
_EXACT_HORIZON, _DOUBLE_DOUBLE_ROUNDING = 1e18, 1e-27
#: For an A with the error e, that time is this factor over √e: 10⁷ for the rounding of a double.
_HORIZON_FACTOR = 0.15
#: The longest implicit Euler step, in the same unit, whose matrix a double can still factorise;
#: and the most such steps.
_MAX_EULER_STEP, _MAX_EULER_STEPS = 1e13, 30
#: A mean that still changes by more than this has not settled: for an exact A, and a rounded one.
_EXACT_DRIFT, _ROUNDED_DRIFT = 1e-9, 1e-7

#: Takes right-hand sides b (members, count, n) and the indices of those members. Returns the x of
#: the same shape for which x · matrix = b, or NaN for a singular matrix.
_Solver: TypeAlias = Callable[[Array, Array], Array]


class Generators(NamedTuple):
    """The matrices A of some members."""

    #: (members, n, n), or None if they are large and sparse.
    dense: Array | None
    #: (members, n): for each column, the sum of the magnitudes that were added up to give it.
    magnitudes: Array
    #: Takes indices of members. Returns entries that add up to their matrices with no rounding,
    #: labelled by the position among those indices.
    entries: Callable[[Array], Entries]

    @classmethod
    def of_matrices(cls, matrices: Array, magnitude: float) -> "Generators":
        """Take `matrices` (members, n, n) that were computed from numbers of this `magnitude`."""

        def entries(chosen: Array) -> Entries:
            places = np.nonzero(matrices[chosen])
            return Entries(places[0], places[1], places[2], matrices[chosen][places])

        return cls(matrices, np.full(matrices.shape[:2], magnitude), entries)

    @classmethod
    def of_terms(cls, terms: SparseTerms, weights: Array) -> "Generators":
        """Take A = Σₖ wₖ Mₖ for each of the `weights` (batch, terms) and each stacked equation.

        The members run through the batch for the first equation, then for the second, and so on.
        `terms` lists the entries (term, row, column, value) of `count` matrices Mₖ, for so many
        `equations` of one `size`. A row counts through all equations, and a column does not.
        """
        n, batch = terms.size, len(weights)
        equation, row = np.divmod(terms.row, n)  # of each entry

        def entries(chosen: Array) -> Entries:
            """Return the exact summands of each wₖ · Mₖ, labelled by the position in `chosen`."""
            member, entry = np.nonzero(chosen[:, None] // batch == equation)
            factors = weights[chosen[member] % batch, terms.term[entry]]
            summands = double_double.products(terms.value[entry], factors, exact=True)
            part, k = np.nonzero(summands)  # The summands are (parts, entries).
            return Entries(member[k], row[entry[k]], terms.column[entry[k]], summands[part, k])

        shape = terms.equations, terms.count, n
        places = np.ravel_multi_index((equation, terms.term, terms.column), shape)
        column_sums = np.bincount(places, np.abs(terms.value), math.prod(shape)).reshape(shape)
        magnitudes = (np.abs(weights) @ column_sums).reshape(-1, n)
        if is_sparse(terms):
            return cls(None, magnitudes, entries)
        flat = terms.matrices.reshape(terms.count, n * n, terms.equations)
        dense = weights @ np.moveaxis(flat, -1, 0)  # (equations, batch, n²)
        return cls(dense.reshape(-1, n, n), magnitudes, entries)

    def leak(self, trace: Array) -> float:
        """Return the largest rate at which an unknown changes the trace, relative to the rates.

        `trace` (members, n) is 1 for the populations, and 0 for the rest.
        """
        if self.dense is None:
            member, row, column, value = self.entries(np.arange(len(trace)))
            gains = np.zeros(trace.shape, value.dtype)
            np.add.at(gains, (member, row), value * trace[member, column])
        else:
            gains = (self.dense @ trace[..., None])[..., 0]
        rates = (self.magnitudes * trace).sum(axis=1)
        return float((np.abs(gains).max(axis=1) / np.maximum(rates, 1e-300)).max())


def is_sparse(terms: SparseTerms) -> bool:
    """Return whether these terms get a sparse factorisation."""
    is_filled = len(terms.value) > _MAX_SPARSE_FILLING * terms.size**2
    # `may_be_dense` says that memory has room for dense matrices.
    return terms.size >= _SPARSE_FROM and not (is_filled and terms.may_be_dense)


class Solution(NamedTuple):
    #: (members, n).
    states: Array
    #: (members,): estimates of the error, and of how far a state depends on an unknown start.
    errors: Array
    spreads: Array


class Stationary(NamedTuple):
    """The equations of some members, and what is asked of them."""

    generators: Generators
    #: The relative error of the generators' entries themselves, or 0 if they are exact.
    input_error: float
    #: (members, n): 1 for the populations, and 0 for the rest.
    trace: Array
    #: (members, n): the initial states, or None for any state with a trace of 1.
    initial: Array | None
    #: (members, n): which unknowns the caller reads.
    is_read: Array

    def solve(self, refine: bool = True) -> Solution:
        """Return the steady states. Without `refine`, step 2 is left out."""
        members, n = self.trace.shape
        traces = 1.0 if self.initial is None else (self.initial * self.trace).sum(1, keepdims=True)
        right_side = self._is_replaced * traces  # (members, n)

        # Step 1. The error is estimated as the effect of rounding each equation at random,
        # which is tried twice. A singular matrix gives NaN, which counts as an error of 1.
        solve = self._bordered_solver()
        roundings = np.broadcast_to(max(ROUNDING, self.input_error) * _scatter(n), (members, 2, n))
        solved = solve(np.concatenate([right_side[:, None], roundings], 1), np.arange(members))
        states = solved[:, 0]  # Of the three right sides, the first is the true one.
        errors = np.nan_to_num(np.abs(solved[:, 1:]).max(axis=(1, 2)), nan=1.0)
        is_singular = errors > _SINGULAR
        errors *= right_side.any(axis=1)  # With no trace, the state is exactly 0.

        # Step 2.
        largest = np.abs(states[self.is_read & ~is_singular[:, None]]).max(initial=0.0)
        is_inexact = errors > min(_MAX_ERROR, _MAX_RELATIVE_ERROR * largest)
        chosen = np.flatnonzero(is_inexact & ~is_singular)
        if refine and len(chosen):
            matrix = self._bordered_entries(chosen)
            states[chosen], errors[chosen] = _refined(
                solve, chosen, matrix, right_side[chosen], states[chosen]
            )
            is_singular[chosen] = ~(errors[chosen] < _NOT_CONVERGED)

        # Step 3.
        spreads, singular = np.zeros(members), np.flatnonzero(is_singular)
        for chunk in progress.each(tiling.chunks(len(singular), tiling.CACHED_NUMBERS // n**2)):
            chosen = singular[chunk]
            states[chosen], errors[chosen], spreads[chosen] = self._long_time_mean(chosen)
        return Solution(states, errors, spreads)

    @property
    def _is_replaced(self) -> Array:
        """(members, n): the equation that gives way to the trace: the first population's."""
        return (self.trace > 0) & (self.trace.cumsum(axis=1) == 1)

    @property
    def _scales(self) -> Array:
        """(members, n): a factor that brings each equation to a size near 1."""
        return _reciprocal_power_of_two(np.maximum(self.generators.magnitudes, 1e-300))

    def _bordered_entries(self, chosen: Array) -> Entries:
        """Return the scaled and bordered matrices of the `chosen` members, with no rounding."""
        is_replaced, scales = self._is_replaced[chosen], self._scales[chosen]
        member, row, column, value = self.generators.entries(chosen)
        scaled = Entries(member, row, column, value * scales[member, column])
        kept = scaled.take(~is_replaced[member, column])
        member, population = np.nonzero(self.trace[chosen])
        replaced = is_replaced.argmax(axis=1)[member]
        return _joined(kept, Entries(member, population, replaced, np.ones(len(member))))

    def _bordered_solver(self) -> _Solver:
        """Return the solver of all members' scaled and bordered systems."""
        members, n = self.trace.shape
        if self.generators.dense is None:
            return _sparse_solver(self._bordered_entries(np.arange(members)), members, n)
        matrices = self.generators.dense * self._scales[:, None]
        member, replaced = np.nonzero(self._is_replaced)
        matrices[member, :, replaced] = self.trace[member]
        return lambda right_sides, chosen: _solve_dense(matrices[chosen], right_sides)

    def _long_time_mean(self, chosen: Array) -> Solution:
        """Return step 3 for the `chosen` members."""
        trace, is_read = self.trace[chosen], self.is_read[chosen]
        if self.initial is None:
            # Start from equal populations, and from arbitrary numbers: one row of `_scatter`.
            uniform = trace / np.maximum(trace.sum(axis=1, keepdims=True), 1)
            arbitrary = np.broadcast_to(_scatter(trace.shape[1])[0], trace.shape)
            starts = np.stack([uniform, arbitrary], axis=1)  # (members, 2, n)
        else:
            starts = self.initial[chosen, None]  # (members, 1, n)

        # An error e in A grows to e · t, while a decay at the rate γ is left at about 1 / (γ t).
        horizon, max_drift = _EXACT_HORIZON, _EXACT_DRIFT
        if self.input_error:
            horizon, max_drift = _HORIZON_FACTOR / math.sqrt(self.input_error), _ROUNDED_DRIFT
        A = self._normalised_entries(chosen)
        if self.generators.dense is None:
            ends, changes = _mean_by_euler_steps(A, starts, horizon, max_drift)
        else:
            ends, changes = _mean_by_squaring(A, starts, horizon)
        if np.isnan(ends).any():
            # NaN would pass every test of the errors.
            raise ValueError(
                "no steady state was found, since the equation is singular to rounding or its "
                "solutions grow. Use mesolve to follow the state in time"
            )

        states = ends[:, 0]  # (members, n), from the first start
        if self.initial is None:
            # If the state is unique, any start leads to its own trace times that state.
            expected = (starts[:, 1] * trace).sum(axis=1, keepdims=True) * states
            spreads = np.abs((ends[:, 1] - expected) * is_read).max(axis=1)
            return Solution(states, spreads, spreads)
        drifts = (changes[:, 0] * is_read).max(axis=1)
        # A state that still moves may end anywhere.
        return Solution(states, np.where(drifts > max_drift, 1.0, drifts), np.zeros(len(chosen)))

    def _normalised_entries(self, chosen: Array) -> Entries:
        """Return the matrices of the `chosen` members, each scaled to a norm just below 1."""
        entries = self.generators.entries(chosen)
        row_sums = np.zeros(self.trace[chosen].shape)
        np.add.at(row_sums, (entries.label, entries.row), np.abs(entries.value))
        norms = np.maximum(row_sums, self.generators.magnitudes[chosen]).max(axis=1)
        factors = _reciprocal_power_of_two(norms)
        return entries._replace(value=entries.value * factors[entries.label])


def _reciprocal_power_of_two(x: Array) -> Array:
    """Return the power of two that scales x into [½, 1), and so rounds nothing."""
    return np.ldexp(1.0, -np.frexp(x)[1])


def _scatter(n: int) -> Array:
    """Return (2, n) numbers between −1 and 1 that follow no pattern, and are the same each time."""
    return np.cos(np.outer([1.0, 2.3], np.arange(1, n + 1) ** 2))


def _joined(first: Entries, second: Entries) -> Entries:
    return Entries(*map(np.concatenate, zip(first, second, strict=True)))


def _with_diagonal(matrices: Entries, members: int, n: int, value: float) -> Entries:
    """Return `matrices` of the size n, with `value` added to the diagonal of each member."""
    member, diagonal = np.divmod(np.arange(members * n), n)
    return _joined(matrices, Entries(member, diagonal, diagonal, np.full(members * n, value)))


def _solve_dense(matrices: Array, right_sides: Array) -> Array:
    """Return x (members, count, n) with x · `matrices` = `right_sides`, or NaN where singular."""
    matrices, columns = matrices.swapaxes(1, 2), right_sides.swapaxes(1, 2)
    try:
        return np.linalg.solve(matrices, columns).swapaxes(1, 2)
    except np.linalg.LinAlgError:
        with np.errstate(all="ignore"):
            is_regular = np.linalg.slogdet(matrices)[0] != 0
        solved = np.full(columns.shape, np.nan, np.result_type(matrices, columns))
        solved[is_regular] = np.linalg.solve(matrices[is_regular], columns[is_regular])
        return solved.swapaxes(1, 2)


def _sparse_solver(matrices: Entries, members: int, n: int) -> _Solver:
    """Factorise `matrices` of the size n, which are labelled by their member."""
    # SuperLU reports a singular matrix cleanly only if it has a diagonal, even one of zeros.
    matrices = _with_diagonal(matrices, members, n, value=0.0)
    factors = []
    for member in progress.each(range(members)):
        _, row, column, value = matrices.take(matrices.label == member)
        matrix = csc_array((value, (row.astype(np.int32), column.astype(np.int32))), (n, n))
        try:
            factors.append(splu(matrix))
        except RuntimeError:
            factors.append(None)

    def solve(right_sides: Array, chosen: Array) -> Array:
        """Return x (chosen, count, n) with x · matrix = `right_sides`, or NaN if singular."""
        solved = np.full(right_sides.shape, np.nan, matrices.value.dtype)
        for k, member in enumerate(chosen):
            if factors[member] is not None:
                solved[k] = factors[member].solve(right_sides[k].T, trans="T").T
        return solved

    return solve


def _refined(
    solve: _Solver, chosen: Array, matrices: Entries, right_side: Array, x: Array
) -> tuple[Array, Array]:
    """Improve x (members, n) in x · matrix = `right_side`. Return it, and its last corrections.

    The members are those `chosen` among the ones that `solve` knows, and label the `matrices`.
    """
    member, row, column, value = matrices
    # The right side joins the sum, since it cancels against the products.
    places = np.append(member * x.shape[1] + column, np.arange(x.size))
    factors = np.append(-value, right_side)
    for _ in range(_MAX_REFINEMENTS):
        progress.check()
        unknowns = np.append(x[member, row], np.ones(x.size))
        summands = double_double.products(unknowns, factors, exact=True)
        residual, _ = double_double.add_up(places, summands, x.size, exact=True)
        # The residual is one right side for each member. A failed solve counts as an error of 1.
        corrections = np.nan_to_num(solve(residual.reshape(len(x), 1, -1), chosen)[:, 0], nan=1.0)
        x, errors = x + corrections, np.abs(corrections).max(axis=1)
        if errors.max() < _CONVERGED:
            break
    return x, errors


def _mean_by_squaring(A: Entries, starts: Array, horizon: float) -> tuple[Array, Array]:
    """Return the means of `starts` (members, count, n) over the time `horizon`, and their changes.

    Those are the magnitudes by which they differ from the means over a third of the time. The
    matrices `A` are labelled by their member, and have norms of at most 1.
    """
    members, _, n = starts.shape
    places = (A.label * n + A.row) * n + A.column
    high, low = double_double.add_up(places, A.value[None], members * n * n, exact=True)
    # Item k is the mean of exp(tA) − 1 over a time of about 3ᵏ.
    changes = double_double.long_means(DoubleDouble(high.reshape(-1, n, n), low.reshape(-1, n, n)))
    earlier = later = starts
    # Go on until the last two means both span the horizon.
    for k in progress.each(range(math.ceil(math.log(horizon, 3)) + 2)):
        mean = starts + starts @ next(changes)
        # Rounding grows with the time. So keep an earlier mean until one differs by more than that.
        rounding = _DOUBLE_DOUBLE_ROUNDING * 3.0**k
        has_moved = np.abs(mean - later).max(axis=2, keepdims=True) > rounding
        earlier, later = later, np.where(has_moved, mean, later)
    return later, np.abs(later - earlier)


def _mean_by_euler_steps(
    A: Entries, starts: Array, horizon: float, max_drift: float
) -> tuple[Array, Array]:
    """Do as `_mean_by_squaring` with sparse matrices, by implicit Euler steps of a length h.

    The step v → v · (1 − hA)⁻¹ is the mean of v(t) with the weight exp(−t/h). It keeps what is
    steady, and removes what decays or oscillates. Steps are taken until one changes the state by
    less than `max_drift`. The error of a step's own solution counts as a change.
    """
    members, count, n = starts.shape
    h = min(horizon, _MAX_EULER_STEP)
    shifted = _with_diagonal(A, members, n, value=-1 / h)  # x · (A − 1/h) = −v/h
    solve, everyone = _sparse_solver(shifted, members, n), np.arange(members)
    later = starts
    for _ in range(_MAX_EULER_STEPS):
        earlier, right_sides = later, later * (-1 / h)
        later = solve(right_sides, everyone)
        errors = np.empty((members, count, 1))
        for k in range(count):
            refined = _refined(solve, everyone, shifted, right_sides[:, k], later[:, k])
            later[:, k], errors[:, k, 0] = refined
        changes = np.abs(later - earlier) + errors
        if changes.max() < max_drift:
            break
    return later, changes
