"""`mesolve`: check the arguments, solve, and fill QuTiP's result."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._support import checks, progress, resources
from .._support.arrays import Array
from . import limits, stretches
from .equation import Equation
from .evolution import Request, evolve
from .generator import Generator
from .outputs import Outputs


def mesolve(
    H: Any,
    rho0: qutip.Qobj,
    tlist: ArrayLike,
    c_ops: Any = None,
    *,
    e_ops: Any = None,
    args: dict[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    switches: ArrayLike = (),
    period: float | Sequence[float | None] | None = None,
) -> qutip.Result:
    """Solve any master equation that is constant or periodic in stretches, with no time stepping.

    This is the paper's method. It finds the elements of ρ that the initial state can reach and that
    the outputs need, splits them into closed subsets, and solves those exactly: to 1e-10 in any
    units, and to 1e-8 after 10⁶ periods. `subsets` shows the split.

    Parameters
    ----------
    H, rho0, c_ops, e_ops, args
        As for ``qutip.mesolve``. A ket with no `c_ops` stays a ket. Operators as `e_ops` are
        quickest, since only the elements that they read are solved.
    tlist
        The output times. The state is `rho0` at ``tlist[0]``, and no time may be earlier.
    options
        QuTiP's ``store_states``, ``store_final_state``, ``normalize_output``, ``progress_bar`` and
        ``progress_kwargs``. ``max_step`` makes the probes of the operators closer than that. The
        integrators' other options are allowed, and have no effect.
    switches
        The times at which the operators change. They cut time into stretches.
    period
        The period with which the operators repeat within a stretch, or None if they are constant.
        Give one for all stretches, or a list that is one longer than `switches`. A period as long
        as its stretch allows any shape there. `Model.timing` holds both arguments for `build`.

    Returns
    -------
    qutip.Result
        Its ``stats`` tell how many of the elements were solved.

    Raises
    ------
    ValueError
        If probing shows that the operators are not as `switches` and `period` say, or if a closed
        subset has more than 2,048 elements.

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
    """
    began = time.perf_counter()
    settings = _settings(options)
    given = _times(tlist)
    claimed = stretches.claims(switches, period, given[0], given.max())
    equation = Equation(H, rho0, c_ops, args, given)
    result = qutip.Result(e_ops, settings, solver="analytic.mesolve")

    store = settings["store_states"]
    store = bool(store or (store is None and not result.e_ops))
    shape = len(given), len(equation.initial), equation.size
    if store:
        resources.require_memory("states", shape, 16)
    if len(result.e_ops) * len(given) > limits.NUMBERS:
        # Each value ends up as a Python number in a list.
        resources.require_memory("e_ops", (len(result.e_ops), len(given)), 48)
    order = np.argsort(given, kind="stable") if (given[1:] < given[:-1]).any() else None
    times, back = (given, None) if order is None else (given[order], np.argsort(order))

    with progress.watched(
        "analytic.mesolve", settings["progress_bar"], settings["progress_kwargs"]
    ):
        with progress.untimed():
            found = stretches.probe(equation, claimed, times, settings.get("max_step", 0.0))
            generators = [Generator(equation, stretch) for stretch in found]
        normalize = settings["normalize_output"] and _needs_normalizing(rho0, equation, generators)

        runs = [(Outputs(equation, result.e_ops, times, store, normalize), times)]
        if settings["store_final_state"] and not store:
            # On its own, so that the other times still need only the elements that `e_ops` read.
            runs.append((Outputs(equation, {}, given[-1:], True, normalize), given[-1:]))
        # Stored states take this memory anyway, and each block repeats the exponentials.
        block = max(4 * limits.NUMBERS, math.prod(shape) // 4 if store else 0)
        solved = [
            evolve(equation, generators, Request(when, outputs.wanted, outputs.record, block))
            for outputs, when in progress.each(runs)
        ]

    outputs = runs[0][0]
    result.times.extend(given.tolist())
    result.states.extend(
        outputs.states if back is None or not store else [outputs.states[k] for k in back]
    )
    if len(runs) > 1:
        result._final_state = runs[1][0].states[0]
    for key, values in outputs.expectations(back).items():
        result.e_data[key].extend(values)
    result.stats.update(
        {
            "method": "closed subsets",
            "num_collapse": len(equation.kinds) - 1,
            "elements": equation.size,
            "elements solved": max(solved),
            "run time": time.perf_counter() - began,
        }
    )
    return result


def _times(tlist: Any) -> Array:
    try:
        times = checks.real_array("tlist", tlist, checks.FINITE)
    except TypeError as error:
        raise ValueError(str(error)) from None
    if times.ndim != 1:
        raise ValueError(f"tlist must be a one-dimensional list of times, got shape {times.shape}")
    if times.min() < times[0]:
        raise ValueError(
            f"tlist must begin with its earliest time, at which the state is rho0, got {times[0]} "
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


def _needs_normalizing(rho0: qutip.Qobj, equation: Equation, generators: list[Generator]) -> bool:
    """QuTiP keeps a ket or a matrix normalised if it starts so, whatever the equation does."""
    if not (equation.is_ket or equation.is_matrix):
        return False
    if all(generator.keeps_trace for generator in generators):
        return False
    norm = rho0.norm() if rho0.isket else rho0.tr()
    return bool(abs(norm - 1) <= qutip.settings.core["atol"])
