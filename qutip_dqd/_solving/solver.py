"""The entry points: convert and check the arguments, choose a method, and run it.

An `Experiment` is the checked arguments, and a `Method` solves it. The paper's t_ESR is the time at
which the last timed step ends.

RWA is the rotating-wave approximation. The *fast path* is "analytic" with it, and "floquet"
without. A *member* is one index of the batch.

`prepare` makes the `Experiment` from a `device`, its `steps` (pulses, waits and so on) and the
spins' initial `state`; its `shape` is that of the batch, to which all arrays broadcast, and
`released` says that the electrons finally leave for the detectors. Both fast paths propagate the
Lindblad equation by matrix exponentials, series and closed forms, and "mesolve" by QuTiP's
integrator. The 36 levels are four spin states in each of nine *places* of the two electrons (dot,
channel or exit), and `blocks` has the 4 × 4 matrix of each place. `allocate` returns an empty array
unless it is too large, and `progress.watched` shows the bar and warns of a long call.
"""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from .._experiment.device import Device
from .._experiment.states import StateLike
from .._experiment.steps import Steps
from .._pair import workload
from .._support import checks, progress
from .._support.arrays import Array
from .._support.progress import Bar
from .._support.resources import allocate, require_memory
from .._timeline.experiment import Experiment, prepare
from . import observables
from .fast import FastPath
from .method import Method
from .options import integrator_options
from .result import Result
from .stepping import Mesolve

METHODS = ("analytic", "floquet", "mesolve")


def choose(
    experiment: Experiment,
    method: str | None,
    *,
    coherences: bool,
    vectors: int = 1,
    options: Mapping[str, Any] | None = None,
) -> Method:
    """Return `method` if it can do what is asked, or for None the fastest that can.

    `coherences` says whether they are wanted, or only populations. Each member of the batch has so
    many `vectors` to solve: 1 for a state, and more for a propagator.
    """
    # `options` are QuTiP's solver options. Only mesolve uses the integrator's, but all are checked.
    integrator = integrator_options(options)
    if method is None or checks.choice("method", method, METHODS) != "mesolve":
        fast = "analytic" if experiment.rwa else "floquet"
        obstacle = workload.obstacle(experiment)  # what the fast path cannot solve, in words
        if method and obstacle:
            raise ValueError(f"method={method!r} cannot solve {obstacle}; method='mesolve' can")
        if method and method != fast:
            raise ValueError(
                f"method={method!r} needs rwa={not experiment.rwa}, got rwa={experiment.rwa}; "
                f"method={fast!r} and method='mesolve' can do that"
            )
        if not obstacle:
            return FastPath(experiment, coherences, vectors)
    return Mesolve(experiment, coherences, vectors, integrator)


def solve(
    device: Device,
    steps: Steps,
    tlist: ArrayLike,
    state: StateLike = None,
    *,
    method: str | None = None,
    rwa: bool = True,
    frame: str = "rotating",
    e_ops: Any = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve the 36-level master equation, for one experiment or a batch.

    Parameters
    ----------
    device, steps
        The experiment. Their arrays broadcast to one batch shape.
    tlist
        Times since the start of the first step, in any order. They need not begin at 0.
    state
        The spin pair in the dots at time 0; the singlet by default. A ket or a density matrix, as
        a ``Qobj`` with dims ``[2, 2]`` or ``[4]`` or as an array; density matrices (..., 4, 4),
        which join the batch; or a label: ``"↑↓"``, ``"ud"`` and the like, ``"singlet"``,
        ``"triplet"``, ``"phi+"``, ``"phi-"``, ``"psi+"`` or ``"psi-"``. It starts a new
        experiment, with a new clock and new noise, even if it is the result of another.
    method
        ``"analytic"`` (RWA), ``"floquet"`` (no RWA) or ``"mesolve"`` (either). None takes the
        fastest that is exact for the request.
    rwa
        Whether to drop the counter-rotating half of the drive. False needs ``device.larmor``.
    frame
        ``"rotating"``, which follows each spin at its own ``larmor``, or ``"lab"``.
    e_ops
        As in QuTiP 5. An operator on the two spins alone is accepted too. A function
        ``f(t, state)`` gets all 36 levels, of which the spins are ``state.ptrace([1, 2])``.
    options
        As in QuTiP 5. None is needed for accuracy. ``progress_bar`` gives one bar for the whole
        run, and the integrator's options reach only ``"mesolve"``.

    Examples
    --------
    >>> device = dqd.Device(rabi=1, tunnel_rate=2, exit_rate=5)
    >>> result = dqd.solve(device, dqd.turnstile(np.pi / 2, np.pi / 8), [0, 3, 20])
    >>> result.population("X↑X↓").round(5)
    array([0.     , 0.21796, 0.34567])
    """
    began = time.perf_counter()
    experiment = prepare(device, steps, state, rwa=rwa, frame=frame)
    times, operators = checks.times(tlist), observables.checked(e_ops)
    require_memory("populations", (*experiment.shape, len(times), 36))
    timed = experiment.at(times)  # with the output times as the last batch axis
    chosen = choose(timed, method, coherences=False, options=options)
    bar = {} if options is None else options
    with progress.watched("solve", bar.get("progress_bar"), bar.get("progress_kwargs")):
        # (..., times, 36), and the density matrices, which may be computed only when wanted.
        populations, blocks = chosen.history(frame)
    # t_ESR of each member. That of `timed` will not do for a batch, where it has the times' axis,
    # nor if an exchange outlasts the steps (`ends_coupled`), where `at` has added a wait.
    if experiment.shape or experiment.ends_coupled:
        # `evaluate` gathers a number for each member, from one box (`tile`) of the batch at a time.
        end = experiment.evaluate("esr_time", lambda tile: tile.end)
    else:
        end = timed.end  # The same, and known already.
    result = Result(
        times=times.copy(),
        method=chosen.name,
        rwa=experiment.rwa,
        frame=frame,
        esr_time=end,
        released=experiment.released,
        populations=populations,
        blocks=blocks,
        e_data={},
        stats=chosen.stats(),
        e_ops=operators,
        options=options,
    )
    result.e_data = observables.evaluate(operators, result)
    result.stats["run time"] = time.perf_counter() - began
    return result


def spin_state(
    device: Device,
    steps: Steps,
    state: StateLike = None,
    *,
    method: str | None = None,
    rwa: bool = True,
    progress_bar: Bar = None,
) -> Array:
    """Return the spin pair in the dots when the last timed step ends, in the rotating frame.

    Handing it to another call as `state` does not continue the experiment: there the clock starts
    again at 0, and the noise is drawn anew, so an echo that is cut in two does not refocus. Put all
    steps in one list instead.

    Parameters
    ----------
    device, steps, state, method, rwa, progress_bar
        As for `outcomes`.

    Returns
    -------
    ndarray
        Complex density matrices (..., 4, 4), in the order ↑↑, ↑↓, ↓↑, ↓↓.

    Examples
    --------
    >>> steps = [dqd.Pulse("left", angle=np.pi / 4), dqd.Pulse("right", angle=np.pi / 8)]
    >>> round(float(dqd.spin_state(dqd.Device(rabi=1), steps)[1, 1].real), 5)
    0.48097
    """
    experiment = prepare(device, steps, state, rwa=rwa)
    out = allocate("spin_state", (*experiment.shape, 4, 4), complex)
    with progress.watched("spin_state", progress_bar):
        return choose(experiment, method, coherences=True).spin_state(out)


def outcomes(
    device: Device,
    steps: Steps,
    state: StateLike = None,
    *,
    method: str | None = None,
    rwa: bool = True,
    progress_bar: Bar = None,
) -> Array:
    """Return the probabilities of reading ↑↑, ↑↓, ↓↑ and ↓↓, readout errors included.

    After a `Release` they are ρ_33 to ρ_36 as t → ∞, and so all zero if a rate of zero keeps an
    electron from its exit. Without one, they are a measurement in the dots at `esr_time`.

    Parameters
    ----------
    device, steps, state, method, rwa
        As for `solve`.
    progress_bar
        As in QuTiP: True, ``"text"``, ``"enhanced"`` or ``"tqdm"``.

    Returns
    -------
    ndarray
        Real, (..., 4).

    Examples
    --------
    >>> device = dqd.Device(rabi=1, tunnel_rate=2, exit_rate=5)
    >>> dqd.outcomes(device, dqd.turnstile(np.pi / 2, np.pi / 8)).round(5)
    array([0.15433, 0.34567, 0.34567, 0.15433])
    >>> theta = np.linspace(0, np.pi, 100)
    >>> dqd.outcomes(device, dqd.turnstile(theta[:, None], theta)).shape
    (100, 100, 4)
    """
    experiment = prepare(device, steps, state, rwa=rwa)
    out = allocate("outcomes", (*experiment.shape, 4))
    with progress.watched("outcomes", progress_bar):
        return choose(experiment, method, coherences=False).outcomes(out)
