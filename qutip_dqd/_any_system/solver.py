"""`mesolve`, `sesolve` and `propagator`, which take what their namesakes in QuTiP take.

Each checks its arguments and reads them into an `Equation`. `run.fill` then solves it: the elements
of ρ that matter are split into sets that do not touch, and the linear equation of each is solved by
matrix exponentials, or by Taylor series where the operators, fitted by polynomials, vary in time.

The three share these arguments. `H`, `c_ops`, `e_ops`, `args` and `options` are QuTiP's, and
`tlist` or `t` gives the output times. `batch` maps names to arrays of the coefficients' parameters,
which broadcast to the shape (...). `switches` are times at which the operators change, and cut time
into *pieces*. `period` is the time after which the operators repeat within a piece.

The arguments `switches` and `period` become *hints*: the start, the stop and the period of each
piece of time.

``run.fill(result, equation, hints, start, times, normalize)`` writes the outputs at `times` into a
result, from the initial state at the time `start`. With `normalize`, it divides each state by its
norm or trace. A ket stays one (``equation.is_ket``) if there is nothing but a Hamiltonian
(``is_closed``), and ``is_matrix`` means that one density matrix evolves.

The functions of `checks` take an argument's name for the error, its value, and what is allowed.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._support import checks, progress
from .._support.arrays import Array
from . import run
from .reading import pieces
from .reading.equation import Equation
from .run import BatchResult


def mesolve(
    H: Any,
    rho0: qutip.Qobj,
    tlist: ArrayLike,
    c_ops: Any = None,
    e_ops: Any = None,
    args: dict[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    batch: Mapping[str, ArrayLike] | None = None,
    switches: ArrayLike = (),
    period: float | Sequence[float | None] | None = None,
) -> qutip.Result:
    """Solve any master equation that ``qutip.mesolve`` takes, with no tolerances to set.

    This is the paper's method. It finds the elements of ρ that the initial state can reach and that
    the outputs need, splits them into closed subsets, and solves those exactly: to 1e-10 in any
    units, and to 1e-8 after 10⁶ periods. `subsets` shows the split.

    Operators may depend on time in any way. A pulse is found if it holds an output time, is wider
    than ``max_step`` or a thousandth of the run, or begins or ends at a number that is written in
    `args`, in `batch` or in the function. Only a narrower one, at a computed time, can be missed.

    Parameters
    ----------
    H, rho0, c_ops, e_ops, args
        As for ``qutip.mesolve``. A ket with no `c_ops` stays a ket. Operators as `e_ops` are
        quickest, since only the elements that they read are solved.
    tlist
        The output times. The state is `rho0` at ``tlist[0]``. The others are all later, in any
        order, or all earlier, which runs the equation backwards.
    options
        QuTiP's ``store_states``, ``store_final_state``, ``normalize_output``, ``progress_bar``,
        ``progress_kwargs`` and ``max_step``. The integrators' other options are allowed, and have
        no effect.
    batch
        Names and arrays, which broadcast to the shape (...). Each member's numbers reach the
        coefficients as `args` do. A function that is written with NumPy is evaluated on arrays,
        and any other one by single calls.
    switches
        A hint: times at which the operators change. They cut time into pieces, each of which has
        its own subsets.
    period
        A hint: the period with which the operators repeat within a piece, so that only one is
        solved. Give one for all pieces, or a list that is one longer than `switches`, with None
        where nothing repeats. `Model.timing` holds both hints for `build`.

    Returns
    -------
    qutip.Result
        Its ``stats`` tell how many of the elements were solved. For a `batch` it is a
        `BatchResult`, in which each ``expect[k]`` has the shape (..., len(tlist)).

    Raises
    ------
    ValueError
        If the operators do not repeat with the `period`, or are too stiff or too rough where they
        vary.
    MemoryError
        If the equations or the results would not fit within `limits`.

    Examples
    --------
    A qubit that decays, and is driven without the RWA for a million cycles:

    >>> import qutip
    >>> H = [np.pi * qutip.sigmaz(), [0.1 * qutip.sigmax(), lambda t: np.cos(2 * np.pi * t)]]
    >>> result = dqd.analytic.mesolve(
    ...     H, qutip.basis(2, 1), [0, 1e6], [0.3 * qutip.sigmam()], e_ops=qutip.sigmaz(), period=1
    ... )
    >>> result.expect[0].round(4)
    array([-1.    , -0.2882])

    A shaped pulse, for three areas at once:

    >>> H = [qutip.sigmax(), lambda t, area: area * np.sin(np.pi * t) ** 2]
    >>> up, batch = qutip.basis(2, 0), {"area": [0, np.pi / 3, np.pi]}
    >>> result = dqd.analytic.mesolve(H, up, [0, 1], e_ops=qutip.sigmaz(), batch=batch)
    >>> result.expect[0][:, -1].round(10)
    array([ 1. ,  0.5, -1. ])
    """
    settings, times = _settings(options), _times("tlist", tlist)
    hints = pieces.hints(switches, period, times.min(), times.max())
    equation = Equation(H, c_ops, args, times, batch)
    equation.start_from(rho0)
    result_type = qutip.Result if batch is None else BatchResult
    result = result_type(e_ops, settings, solver="analytic.mesolve")
    normalize = (equation.is_ket or equation.is_matrix) and _is_normalised(rho0)
    run.fill(result, equation, hints, times[0], times, normalize and settings["normalize_output"])
    return result


def sesolve(
    H: Any,
    psi0: qutip.Qobj,
    tlist: ArrayLike,
    e_ops: Any = None,
    args: dict[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    batch: Mapping[str, ArrayLike] | None = None,
    switches: ArrayLike = (),
    period: float | Sequence[float | None] | None = None,
) -> qutip.Result:
    """Solve any Schrödinger equation that ``qutip.sesolve`` takes, as `mesolve` does.

    Parameters
    ----------
    psi0
        A ket, or an operator, each of whose columns evolves as a ket.
    H, tlist, e_ops, args, options, batch, switches, period
        As for `mesolve`, except that `H` cannot be a superoperator.

    Returns
    -------
    qutip.Result
        For a `batch` it is a `BatchResult`.

    Examples
    --------
    >>> import qutip
    >>> up, times = qutip.basis(2, 0), [0, np.pi / 6, np.pi / 2]
    >>> dqd.analytic.sesolve(qutip.sigmax(), up, times, e_ops=qutip.sigmaz()).expect[0].round(10)
    array([ 1. ,  0.5, -1. ])
    """
    settings, times = _settings(options), _times("tlist", tlist)
    hints = pieces.hints(switches, period, times.min(), times.max())
    equation = Equation(H, c_ops=None, args=args, tlist=times, batch=batch)
    if not equation.is_closed:
        raise TypeError("H must be an operator, got a superoperator. Use mesolve for that")
    # Each column of psi0 is one initial ket.
    equation.start_from_kets(psi0)
    result_type = qutip.Result if batch is None else BatchResult
    result = result_type(e_ops, settings, solver="analytic.sesolve")
    normalize = psi0.isket and _is_normalised(psi0)
    run.fill(result, equation, hints, times[0], times, normalize and settings["normalize_output"])
    return result


def propagator(
    H: Any,
    t: ArrayLike,
    c_ops: Any = None,
    args: dict[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    piecewise_t: ArrayLike | None = None,
    *,
    tlist: ArrayLike | None = None,
    order: int = 3,
    boundary_conditions: Any = None,
    function_style: str | None = None,
    copy: bool = True,
    compress: bool = True,
    batch: Mapping[str, ArrayLike] | None = None,
    switches: ArrayLike = (),
    period: float | Sequence[float | None] | None = None,
) -> Any:
    """Return what ``qutip.propagator`` does, by the method of `mesolve` and as exactly.

    Parameters
    ----------
    t
        One time, for the propagator from 0 to then, even if it is negative. Or a list, for
        those from its first time on.
    H, c_ops, args, options, batch, switches, period
        As for `mesolve`.
    piecewise_t
        QuTiP's name for `switches`. The operators need not be constant between them.
    tlist, order, boundary_conditions
        For coefficients that are arrays, as in ``qutip.QobjEvo``: their times, which are `t` by
        default, and the order and the ends of their spline. The order 0 holds each sample.
    function_style, copy, compress
        As in ``qutip.QobjEvo``. The last two have no effect.

    Returns
    -------
    Qobj or list of Qobj
        The unitary, or the superoperator if there are `c_ops` or `H` is a Liouvillian. For a
        `batch` it is an array (..., n, n), or (..., len(t), n, n).

    Examples
    --------
    >>> import qutip
    >>> pulse = [qutip.sigmax(), lambda t: np.pi * np.sin(np.pi * t) ** 2]
    >>> dqd.analytic.propagator(pulse, 1) == -1j * qutip.sigmax()
    True
    """
    settings, is_list = _settings(options) | {"store_states": True}, np.ndim(t) > 0
    times = _times("t", t if is_list else [0.0, checks.scalar("t", t, checks.FINITE)])
    if piecewise_t is not None:
        if np.size(switches):
            raise TypeError("piecewise_t is QuTiP's name for switches, so give only one of them")
        switches = piecewise_t
    hints = pieces.hints(switches, period, times.min(), times.max())
    qobjevo_keywords = {
        "tlist": times if tlist is None else _times("tlist", tlist),
        "order": order,
        "boundary_conditions": boundary_conditions,
        "function_style": function_style,
    }
    equation = Equation(H, c_ops, args, times, batch, qobjevo_keywords)
    # The initial state is every basis ket, or with dissipation every element of ρ.
    equation.start_from_identity()
    result_type = qutip.Result if batch is None else BatchResult
    result = result_type(e_ops=None, options=settings, solver="analytic.propagator")
    run.fill(result, equation, hints, times[0], times if is_list else times[1:], normalize=False)
    return result.states if is_list else result.final_state


def _is_normalised(state: qutip.Qobj) -> bool:
    """Return whether QuTiP would keep a ket or a matrix normalised, whatever the equation does."""
    norm = state.norm() if state.isket else state.tr()
    return bool(abs(norm - 1) <= qutip.settings.core["atol"])


def _times(name: str, tlist: Any) -> Array:
    """Check the argument `name`, a list of times that all lie on one side of its first."""
    try:
        times = checks.real_array(name, tlist, checks.FINITE)
    except TypeError as error:  # Any bad list of times is a ValueError.
        raise ValueError(str(error)) from None
    if times.ndim != 1:
        raise ValueError(f"{name} must be a one-dimensional list of times, got shape {times.shape}")
    if times.min() < times[0] < times.max():
        raise ValueError(
            f"{name} must begin with its earliest time, or its latest to run backwards, got "
            f"{times[0]} and then times from {times.min()} to {times.max()}"
        )
    return np.array(times)


def _settings(options: Any) -> dict[str, Any]:
    """Check QuTiP's `options`, and return all that have an effect. None stands for the default."""
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be a dict, as in QuTiP 5, got {checks.brief(options)}")
    defaults = qutip.MESolver.solver_options
    # These two only choose among QuTiP's own algorithms.
    settings = {key: defaults[key] for key in defaults.keys() - {"method", "matrix_form"}}
    if options:
        # The options of any of QuTiP's integrators are allowed.
        integrators = qutip.MESolver.avail_integrators() | qutip.SESolver.avail_integrators()
        tuning = [integrator.integrator_options for integrator in integrators.values()]
        allowed = sorted(set(defaults).union(*tuning))
        for key, value in options.items():
            checks.choice("a key of options", key, allowed)
            if value is not None and (key in settings or key == "max_step"):
                settings[key] = value
    progress.Progress.check("options['progress_bar']", settings["progress_bar"])
    checks.instance("options['progress_kwargs']", settings["progress_kwargs"], dict)
    if "max_step" in settings:
        steps = checks.Range(low=0.0, high=np.inf, words="a number ≥ 0")
        settings["max_step"] = checks.scalar("options['max_step']", settings["max_step"], steps)
    return settings
