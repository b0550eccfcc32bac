"""`mesolve` and `propagator`: check the arguments, solve, and fill QuTiP's result."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._support import checks, progress, resources
from .._support.arrays import Array, Tile
from .._support.tiling import tiles
from . import evolution
from .closed_subsets.links import Links
from .outputs import Outputs
from .reading import pieces
from .reading.equation import Equation
from .reading.sample_times import Coverage, Hint


def mesolve(
    H: Any,
    rho0: qutip.Qobj,
    tlist: ArrayLike,
    c_ops: Any = None,
    *,
    e_ops: Any = None,
    args: dict[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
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
        The output times. The state is `rho0` at ``tlist[0]``, and no time may be earlier.
    options
        QuTiP's ``store_states``, ``store_final_state``, ``normalize_output``, ``progress_bar``,
        ``progress_kwargs`` and ``max_step``. The integrators' other options are allowed, and have
        no effect.
    batch
        Names and arrays, which broadcast to the shape (...). Each member's numbers reach the
        coefficients as `args` do. A function that is written with NumPy is called with arrays, and
        any other one member by member.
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
        If the operators do not repeat with the `period`, if they are too stiff or too rough where
        they vary, or if a closed subset has more than 2,048 elements.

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
    settings, given = _settings(options), _times("tlist", tlist)
    hinted = pieces.hints(switches, period, given[0], given.max())
    equation = Equation(H, c_ops, args, given, batch)
    equation.start_from(rho0)
    # QuTiP keeps a ket or a matrix normalised if it starts so, whatever the equation does.
    normalize = settings["normalize_output"] and (equation.is_ket or equation.is_matrix)
    if normalize:
        norm = rho0.norm() if rho0.isket else rho0.tr()
        normalize = abs(norm - 1) <= qutip.settings.core["atol"]
    form = qutip.Result if batch is None else BatchResult
    result = form(e_ops, settings, solver="analytic.mesolve")
    _fill(result, equation, hinted, given, normalize)
    return result


def propagator(
    H: Any,
    t: ArrayLike,
    c_ops: Any = None,
    args: dict[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    tlist: ArrayLike | None = None,
    order: int = 3,
    batch: Mapping[str, ArrayLike] | None = None,
    switches: ArrayLike = (),
    period: float | Sequence[float | None] | None = None,
) -> Any:
    """Return what ``qutip.propagator`` does, by the method of `mesolve` and as exactly.

    Parameters
    ----------
    t
        One time, for the propagator from 0 to then. Or a list, for those from its first time on.
    H, c_ops, args, options, batch, switches, period
        As for `mesolve`.
    tlist, order
        For coefficients that are arrays, as in QuTiP: their times, which are `t` by default, and
        the order of their spline. 0 holds each sample.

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
    given = _times("t", t if is_list else [0.0, checks.scalar("t", t, checks.NON_NEGATIVE)])
    hinted = pieces.hints(switches, period, given[0], given.max())
    samples = {"tlist": given if tlist is None else _times("tlist", tlist), "order": order}
    equation = Equation(H, c_ops, args, given, batch, samples)
    equation.start_from_identity()
    form = qutip.Result if batch is None else BatchResult
    result = form(None, settings, solver="analytic.propagator")
    _fill(result, equation, hinted, given if is_list else given[1:], False)
    return result.states if is_list else result.final_state


class BatchResult(qutip.Result):
    """What `mesolve` returns for a batch: a ``qutip.Result`` that holds arrays in place of lists.

    Attributes
    ----------
    expect, e_data
        Each has the shape (..., T), for the batch's shape and T times.
    states : ndarray
        (..., T, rows, columns), where each matrix is what ``Qobj.full`` would give. It is an empty
        list if the states are not stored.
    final_state : ndarray or None
        (..., rows, columns).
    """

    def __repr__(self) -> str:
        return (
            f"<BatchResult: {self.stats['batch']} members, {len(self.times)} times, "
            f"{len(self.e_ops)} e_ops, states {'' if len(self.states) else 'not '}stored>"
        )


def _fill(
    result: qutip.Result, equation: Equation, hinted: list[Hint], given: Array, normalize: bool
) -> None:
    """Solve the equation for the times that are `given`, as the result's options say."""
    began, settings, batched = time.perf_counter(), result.options, isinstance(result, BatchResult)
    store = not result.e_ops if settings["store_states"] is None else bool(settings["store_states"])
    order = np.argsort(given, kind="stable") if (given[1:] < given[:-1]).any() else None
    times, back = (given, slice(None)) if order is None else (given[order], np.argsort(order))
    outputs = [Outputs(equation, result.e_ops, times, store, batched)]
    if settings["store_final_state"] and not store:
        # On its own, so that the other times still need only the elements that `e_ops` read.
        outputs.append(Outputs(equation, {}, given[-1:], True, batched))

    coverage = Coverage(times, hinted[-1].stop - hinted[0].start, settings.get("max_step", 0.0))
    solved = 0
    with progress.watched(result.solver, settings["progress_bar"], settings["progress_kwargs"]):
        for tile, found in pieces.by_tile(equation, equation.batch, hinted, coverage):
            links = [Links(equation, piece) for piece in found]
            needs_it = normalize and not all(own.keeps_trace for own in links)
            for own in progress.each(outputs):
                solved = max(solved, _solve(links, tile, own, needs_it))

    result.times.extend(given.tolist())
    result.e_data.update(outputs[0].expectations(back))
    if store and batched:
        result.states = outputs[0].states[..., back, :, :]
        result._final_state = result.states[..., -1, :, :]
    elif store:
        result.states.extend(outputs[0].states[back])
    elif len(outputs) > 1:
        result._final_state = outputs[1].states[..., 0, :, :] if batched else outputs[1].states[0]
    result.stats.update(
        {
            "method": "closed subsets",
            "num_collapse": len(equation.roles) - 1,
            "elements": equation.size,
            "elements solved": solved,
            "run time": time.perf_counter() - began,
        }
    )
    if batched:
        result.stats["batch"] = equation.batch.shape


def _solve(links: list[Links], outer: Tile, outputs: Outputs, normalize: bool) -> int:
    """Solve the members that were fitted together. Return the most elements in any piece."""
    equation, whole = links[0].equation, links[0].equation.batch.shape
    with progress.untimed():
        stages = evolution.stages(links, outputs.wanted(normalize))
    whole_way = evolution.Evolution(equation, stages, outputs.times, normalize)
    members = equation.batch.within(outer)
    most = min(stage.members_at_once(len(equation.initial)) for stage in stages)

    def solve(inner: Tile) -> None:
        record = partial(outputs.record, pieces.nested(whole, outer, inner), normalize)
        whole_way.run(inner, members.within(inner).shape, record)

    parts = list(tiles(members.shape, [(members.shape, most)]))
    # The user's functions are called from the user's thread only.
    threads = 1 if outputs.calls_back else None
    with resources.limits(threads=threads):
        list(progress.in_parallel(solve, parts))
    return max(stage.solved for stage in stages)


def _times(name: str, tlist: Any) -> Array:
    try:
        times = checks.real_array(name, tlist, checks.FINITE)
    except TypeError as error:
        raise ValueError(str(error)) from None
    if times.ndim != 1:
        raise ValueError(f"{name} must be a one-dimensional list of times, got shape {times.shape}")
    if times.min() < times[0]:
        raise ValueError(
            f"{name} must begin with its earliest time, at which the state is rho0, got {times[0]} "
            f"and later {times.min()}"
        )
    return np.array(times)


def _settings(options: Any) -> dict[str, Any]:
    """Return all options that have an effect. As in QuTiP, None is the default."""
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be a dict, as in QuTiP 5, got {checks.brief(options)}")
    general = qutip.MESolver.solver_options
    settings = {key: general[key] for key in general.keys() - {"method", "matrix_form"}}
    if options:
        integrators = qutip.MESolver.avail_integrators().values()
        allowed = sorted(set(general).union(*[each.integrator_options for each in integrators]))
        for key, value in options.items():
            checks.choice("a key of options", key, allowed)
            if value is not None and (key in settings or key == "max_step"):
                settings[key] = value
    progress.Progress.check("options['progress_bar']", settings["progress_bar"])
    checks.instance("options['progress_kwargs']", settings["progress_kwargs"], dict)
    if "max_step" in settings:
        allowed_steps = checks.Range(0.0, np.inf, "a number ≥ 0")
        settings["max_step"] = checks.scalar(
            "options['max_step']", settings["max_step"], allowed_steps
        )
    return settings
