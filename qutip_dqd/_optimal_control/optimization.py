"""Shape the samples of a gate's steps for the least mean infidelity.

A *control* is a pulse or a wait that has samples. `GateProblem` gives the fidelity and its gradient
by them, for fixed draws of the noise. A `Playable` keeps one control within its limits and its
bandwidth. `Descents` runs L-BFGS-B from several guesses. It keeps the least `infidelity` with its
`samples`, and `is_minimum` says that the descent to those ended before its limit of iterations.

The fidelity is the average gate fidelity F = (d F_process + 1)/(d + 1), on d = 4 levels or for one
qubit 2. A pulse's samples are its complex envelope I + iQ, and a wait's multiply its exchange. Each
is held for an equal share of the duration. A `GateProblem` has the `controls` by their place, and
`steps_with` puts other samples into them.

A `device` holds the two spins' parameters, and `steps` are the pulses and waits that act on them.
Their arrays broadcast to one batch. `gate` is the unitary that is meant, or its name. `free_z`
allows the best z rotation of each spin after the steps. `qubit`, "left" or "right", judges that
spin alone, with the other fully mixed and traced out; None judges the pair. A `Target` holds those
three. `rwa` says whether to make the rotating-wave approximation. A device's `noise` is None or a
`Noise`, whose `runs` is the number of its draws, or None to leave that open. `Stored` only lets a
result be pickled.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._experiment.device import Device
from .._experiment.steps import Step, Steps
from .._gates.budget import without_noise
from .._gates.fidelity import gate_fidelity
from .._gates.targets import Target
from .._support import checks, messages
from .._support.arrays import Array
from .._support.progress import Bar, Progress
from .._support.values import Stored
from .descent import Descents
from .gradients import GateProblem
from .playable import Playable

# A search needs far fewer runs of noise than a figure that is to be good to 3%.
_RUNS = 64


@dataclass(frozen=True, eq=False, repr=False)
class Optimized(Stored):
    """What `optimize` found.

    Attributes
    ----------
    steps : list
        The steps, with the best samples.
    infidelity : float
        1 − `gate_fidelity` of those, averaged over the batch.
    history : ndarray
        The least infidelity so far: at first, after each iteration of all starts, and at the end.
        Under a `Noise` it is that of the fixed draws.
    converged : bool
        Whether the goal was reached, or a minimum at which decay and noise are most of the error.
    message : str
        Why the search ended.
    """

    steps: list[Step]
    infidelity: float
    history: Array
    converged: bool
    message: str

    def __repr__(self) -> str:
        return f"<Optimized: infidelity {self.infidelity:.3g}; {self.message}>"


def _with_few_runs(device: Device, runs: int | None) -> Device:
    """Return the device with the number of runs of its `Noise` that steer a search."""
    checks.instance("device", device, Device)
    runs = None if runs is None else checks.count("runs", runs)
    if device.noise is None or (runs is None and device.noise.runs is not None):
        return device
    return device.replace(noise=device.noise.replace(runs=runs or _RUNS))


def optimize(
    device: Device,
    steps: Steps,
    gate: str | ArrayLike | qutip.Qobj,
    *,
    free_z: bool = False,
    qubit: str | None = None,
    seed: int = 0,
    bandwidth: float | None = None,
    zero_ends: bool = False,
    goal: float = 1e-5,
    iterations: int = 1000,
    restarts: int = 3,
    runs: int | None = None,
    rwa: bool = True,
    progress_bar: Bar = None,
) -> Optimized:
    """Find the samples with which the steps come closest to a gate.

    SciPy's L-BFGS-B follows `gate_gradient` to the least mean infidelity over the batch, the
    device's ``T2_star`` and its `Noise`, so the result is robust to those. A pulse's samples stay
    within abs(f) ≤ 1, and a wait's from 0 to 1. Ctrl-C ends the search with the best so far. A
    warning says when it did not converge.

    Parameters
    ----------
    device, steps, gate, free_z, qubit, rwa, progress_bar
        As for `gate_gradient`. The samples of the steps are the first guess.
    seed
        Chooses the random guesses. One seed gives one result.
    bandwidth
        In cycles per unit time. The samples are then what a Gaussian filter, which is 3 dB down at
        this frequency, makes of a signal within the same limits.
    zero_ends
        Whether the first and the last sample of each control are 0.
    goal
        An infidelity that is good enough to need no restart.
    iterations
        How many are spent at most on one guess.
    restarts
        How many random guesses are tried after the first, while the `goal` is not reached.
    runs
        How many fixed draws of a `Noise` steer the search; by default its own ``runs``, or else 64.
        The result is judged under the `Noise` as it was given.

    Returns
    -------
    Optimized

    Examples
    --------
    >>> device = dqd.Device(rabi=1, offset=[-0.1, 0, 0.1])
    >>> guess = dqd.Pulse("left", duration=12, envelope=np.full(8, 0.3))
    >>> found = dqd.optimize(device, guess, "x", qubit="left", goal=1e-4)
    >>> found.converged, found.infidelity < 1e-4
    (True, True)
    """
    target, zero_ends = Target.checked(gate, free_z, qubit), checks.flag("zero_ends", zero_ends)
    rng = np.random.default_rng(checks.count("seed", seed, least=0))
    if bandwidth is not None:
        bandwidth = checks.scalar("bandwidth", bandwidth, checks.POSITIVE)
    goal = checks.scalar("goal", goal, checks.FRACTION)
    iterations = checks.count("iterations", iterations)
    starts = checks.count("restarts", restarts, least=0) + 1
    Progress.check("progress_bar", progress_bar)
    problem = GateProblem(_with_few_runs(device, runs), steps, target, rwa)
    if not problem.controls:
        raise ValueError(
            "steps must have samples to vary, got none. Give a Pulse or a Wait a duration and a "
            "first guess, such as envelope=np.full(40, 0.5)"
        )
    controls = [Playable(step, bandwidth, zero_ends) for step in problem.controls.values()]
    search, bar = Descents(problem, controls, goal), Progress(progress_bar)

    def infidelity(device: Device) -> float:
        """Return the mean infidelity of the best samples on a `device`, with no fixed draws."""
        best = problem.steps_with(search.samples)
        fidelity = gate_fidelity(device, best, gate, free_z=free_z, qubit=qubit, rwa=rwa)
        return float(1 - np.mean(fidelity))

    converged = False
    try:
        search.explore(rng, starts, iterations, bar)
        # The samples are fitted to the fixed draws of a noise, so those would flatter them.
        error = infidelity(device) if device.noise else search.infidelity
        if error <= goal:
            converged, message = True, "it reached the goal"
        elif search.infidelity <= goal:
            message = "it reached the goal only for its fixed draws of the noise; raise `runs`"
        elif not search.is_minimum:
            message = f"it was still falling after {iterations} iterations; raise `iterations`"
        elif infidelity(without_noise(device)) < error / 2:  # Under half of it is coherent.
            converged, message = True, "it found a minimum whose error is mostly decay and noise"
        else:
            message = (
                f"it stalled above the goal of {goal:g}, with {starts - 1} restarts. Try longer "
                "steps, more samples, or more `restarts`"
            )
    except KeyboardInterrupt:
        error, message = search.infidelity, "it was interrupted, and this is the best so far"
    bar.finish()
    if not converged:
        messages.warn(f"optimize did not converge, at an infidelity of {error:.2g}: {message}")
    history = np.array([*search.history, search.infidelity])
    return Optimized(problem.steps_with(search.samples), error, history, converged, message)
