"""`steadystate`: check the arguments, and put the steady states of all members together.

The method is to solve Lρ = 0 with tr ρ = 1 by an LU factorisation, for each set of coupled elements
of ρ. With a period, the propagator over one period, minus 1, takes the place of L. `H`, `c_ops` and
`args` are QuTiP's. `batch` maps names to arrays of the coefficients' parameters, which broadcast.

In shapes, ``...`` is the batch. A *piece* holds the operators of some members as real functions of
time, and `SteadyBlocks` solves those members.

A *member* is one set of parameters of the batch, and a *tile* is a box of members, given by slices.
A *signal* is one of the user's functions. To fit signals, a `Hint` gives the interval and its
period, and a `Coverage` says where else they must be sampled. A `Readout` sorts the ``e_ops`` into
operators and callables.

`Equation` reads and checks the operators. It has N ``levels``. Its state ``is_matrix`` if it is one
N × N matrix, and ``starts_hermitian`` if that is Hermitian. ``batch.within(tile)`` holds a tile's
members, and `in_tile` gives a tile's share of an array. ``resources.allocate`` returns an empty
array unless it is too large, and `progress` only reports how far the work is.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._support import checks, progress, resources
from .._support.arrays import Array, Tile
from .._support.tiling import in_tile, tiles
from .reading import pieces
from .reading.equation import Equation
from .reading.real_functions import FittedPiece
from .reading.sample_times import Coverage, Hint
from .reading.sampling import constant_values
from .readout import Readout, qobj
from .steady_blocks import SteadyBlocks

#: Operators are checked to repeat over so many periods.
_PERIODS = 64
#: The keywords with which ``qutip.steadystate`` tunes its algorithms, or the solvers that it calls.
_TUNING = """
    use_rcm use_wbm use_precond weight sparse return_info mtol power_tol power_maxiter power_eps
    propagator_T propagator_tol propagator_max_iter permc_spec use_umfpack diag_pivot_thresh
    drop_tol drop_rule fill_factor options rcond tol rtol atol maxiter restart x0 M callback
    callback_type inner_m outer_k
"""


def steadystate(
    H: Any = None,
    c_ops: Any = None,
    *,
    e_ops: Any = None,
    args: dict[str, Any] | None = None,
    batch: Mapping[str, ArrayLike] | None = None,
    period: ArrayLike | None = None,
    rho0: qutip.Qobj | None = None,
    A: Any = None,
    rho: qutip.Qobj | None = None,
    method: str | None = None,
    solver: str | None = None,
    **tuning: Any,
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
    A, rho
        QuTiP's names for `H` and `rho0`.
    method, solver, **tuning
        QuTiP's choices of algorithm, such as ``use_rcm`` and ``weight``. They have no effect.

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
    MemoryError
        If the factorisation would not fit within `limits`.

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
    for keyword in tuning.keys() - _TUNING.split():
        raise TypeError(f"steadystate() got an unexpected keyword argument {keyword!r}")
    H, rho0 = _either("H", H, "A", A), _either("rho0", rho0, "rho", rho)
    # There are no output times, which is what `tlist` would hold.
    equation = Equation(H, c_ops, args, tlist=None, batch=batch)
    periods = None if period is None else checks.real_array("period", period, checks.POSITIVE)
    if periods is not None:
        shape = checks.common_shape({"batch": equation.batch.shape, "period": periods.shape})
        equation.batch = equation.batch.spread(shape)  # The periods' axes join the batch.
    if rho0 is not None:
        equation.start_from(rho0, as_matrix=True)
        if not equation.is_matrix:
            raise TypeError(f"rho0 must be a ket or a density matrix, got a {rho0.type}")
    # A ``qutip.Result`` turns any form of `e_ops` into a dict.
    readout = Readout(equation, qutip.Result(e_ops, qutip.MESolver.solver_options).e_ops)
    operators = readout.operators
    if readout.callables or not all(isinstance(e, qutip.Qobj) for e in operators.values()):
        raise TypeError(f"e_ops must be constant operators, got {checks.brief(e_ops)}")

    shape = equation.batch.shape
    member_shape = (len(operators),) if operators else (equation.levels, equation.levels)
    out = resources.allocate("the steady states", (*shape, *member_shape), complex)
    with progress.watched("analytic.steadystate"):
        for tile, piece in _pieces(equation, periods):
            SteadyBlocks(equation, equation.batch.within(tile), piece, readout).fill(out[tile])

    if operators:
        # `typed` makes the values real where QuTiP's would be.
        columns = [readout.typed(key, out[..., k]) for k, key in enumerate(operators)]
        return np.stack(columns, axis=-1)
    if equation.starts_hermitian:  # So it is with no rho0. Remove what rounding has added.
        out = (out + out.swapaxes(-1, -2).conj()) / 2
    return out if shape or batch is not None else qobj(equation, out)


def _either(name: str, value: Any, alias: str, alias_value: Any) -> Any:
    """Return an argument that may be given by its `name` here, or by QuTiP's `alias`."""
    if value is not None and alias_value is not None:
        raise TypeError(f"{alias} is QuTiP's name for {name}, so give only one of them")
    return alias_value if value is None else value


def _pieces(equation: Equation, periods: Array | None) -> Iterator[tuple[Tile, FittedPiece]]:
    """Yield tiles of the batch, each with the piece that acts on its members."""
    batch = equation.batch
    if periods is None:
        # `constant_values` refuses a signal that depends on time.
        values = {signal: constant_values(signal, batch) for signal in equation.signals}
        whole_batch = (slice(None),) * len(batch.shape)
        # The length of a constant piece does not matter, so it has none.
        yield whole_batch, pieces.constant(equation, values, Hint(start=0, stop=0, period=None))
        return
    # Each period is fitted on its own, so each outer tile holds 1 entry of `periods`. `by_tile` may
    # cut its members into inner tiles, and `nested` gives their place in the whole batch.
    for outer in progress.each(list(tiles(batch.shape, [(periods.shape, 1)]))):
        period = float(np.asarray(in_tile(periods, outer)).item())
        hint = Hint(start=0.0, stop=_PERIODS * period, period=period)
        # There are no output times, and the period must go on for ever.
        coverage = Coverage(times=np.zeros(0), duration=hint.stop, is_endless=True)
        for inner, (piece,) in pieces.by_tile(equation, batch.within(outer), [hint], coverage):
            yield pieces.nested(batch.shape, outer, inner), piece
