"""Shape the samples of a gate's steps for the least mean infidelity."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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
from .gradients import GateProblem
from .playable import Playable

# A descent has stalled when so many iterations have left this share of its infidelity. Once it has
# reached the goal, it goes on only while it still falls quickly.
_PATIENCE, _STALLED, _SLOW = 30, 0.98, 0.5
# An infidelity that no laboratory could tell from 0.
_PERFECT = 1e-11
# The gradients that L-BFGS-B remembers. A robust pulse has narrow valleys, which take many.
_MEMORY = 50
# The share of a random guess that is mixed into the first, which may sit on a symmetry or a limit.
_JITTER = 0.01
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


class _Descents:
    """Descents by L-BFGS-B, and the best samples that any has seen."""

    def __init__(self, problem: GateProblem, controls: list[Playable], goal: float) -> None:
        self._problem, self._controls, self._goal = problem, controls, goal
        self._cuts = np.cumsum([len(own.bounds) for own in controls])[:-1]
        self._first = np.concatenate(list(map(Playable.numbers, controls, problem.samples)))
        #: The least infidelity, and its samples.
        self.best = math.inf, problem.samples
        #: Whether the descent that found those ended by itself.
        self.is_minimum = False
        self.history = [self._cost(self._first)[0]]

    def explore(
        self, rng: np.random.Generator, starts: int, iterations: int, bar: Progress
    ) -> None:
        """Descend from the first guess, and then from random ones until the goal is reached."""
        for start in range(starts):
            guess, before = (
                np.concatenate([own.random(rng) for own in self._controls]),
                self.best[0],
            )
            if start == 0:
                guess = self._first + _JITTER * (guess - self._first)
            taken = self._descend(guess, iterations, lambda: bar.advance(1 / starts / iterations))
            bar.advance((1 - taken / iterations) / starts)
            if start == 0 or self.best[0] < _STALLED * before:
                self.is_minimum = taken < iterations
            if self.best[0] <= self._goal:
                return

    def _cost(self, numbers: Array) -> tuple[float, Array]:
        """Return the mean infidelity, and its gradient."""
        parts = np.split(numbers, self._cuts)
        samples = list(map(Playable.samples, self._controls, parts))
        fidelity, gradients = self._problem(samples)
        error = float(1 - fidelity.mean())
        if error < self.best[0]:
            self.best = error, samples
        means = [-own.reshape(fidelity.size, -1).mean(axis=0) for own in gradients]
        return error, np.concatenate(list(map(Playable.gradient, self._controls, parts, means)))

    def _descend(self, numbers: Array, iterations: int, tick: Callable[[], None]) -> int:
        """Go downhill from `numbers`, and return how many iterations that took."""
        from scipy.optimize import minimize

        errors: list[float] = []

        def watch(intermediate_result: Any) -> None:
            errors.append(error := intermediate_result.fun)
            self.history.append(self.best[0])
            tick()
            earlier = errors[-_PATIENCE] if len(errors) >= _PATIENCE else math.inf
            is_slow = error > earlier * (_SLOW if error <= self._goal else _STALLED)
            if is_slow or error < min(_PERFECT, self._goal):
                raise StopIteration

        minimize(
            self._cost,
            numbers,
            jac=True,
            method="L-BFGS-B",
            bounds=[bound for own in self._controls for bound in own.bounds],
            callback=watch,
            # SciPy's own tests for an end are absolute, and too coarse for a small infidelity.
            options={"maxiter": iterations, "maxcor": _MEMORY, "ftol": 0, "gtol": 0},
        )
        return len(errors)


def _with_few_runs(device: Device, runs: int | None) -> Device:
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
        The most that are spent on one guess.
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
    rng = np.random.default_rng(checks.count("seed", seed, 0))
    if bandwidth is not None:
        bandwidth = checks.scalar("bandwidth", bandwidth, checks.POSITIVE)
    goal = checks.scalar("goal", goal, checks.FRACTION)
    iterations = checks.count("iterations", iterations)
    starts = checks.count("restarts", restarts, 0) + 1
    Progress.check("progress_bar", progress_bar)
    problem = GateProblem(_with_few_runs(device, runs), steps, target, rwa)
    if not problem.controls:
        raise ValueError(
            "steps must have samples to vary, got none. Give a Pulse or a Wait a duration and a "
            "first guess, such as envelope=np.full(40, 0.5)"
        )
    controls = [Playable(own, bandwidth, zero_ends) for own in problem.controls.values()]
    search, bar = _Descents(problem, controls, goal), Progress(progress_bar)

    def infidelity(device: Device) -> float:
        best = problem.steps_with(search.best[1])
        fidelity = gate_fidelity(device, best, gate, free_z=free_z, qubit=qubit, rwa=rwa)
        return float(1 - np.mean(fidelity))

    converged = False
    try:
        search.explore(rng, starts, iterations, bar)
        # The samples are fitted to the fixed draws of a noise, so those would flatter them.
        error = infidelity(device) if device.noise else search.best[0]
        if error <= goal:
            converged, message = True, "it reached the goal"
        elif search.best[0] <= goal:
            message = "it reached the goal only for its fixed draws of the noise; raise `runs`"
        elif not search.is_minimum:
            message = f"it was still falling after {iterations} iterations; raise `iterations`"
        elif infidelity(without_noise(device)) < error / 2:
            converged, message = True, "it found a minimum whose error is mostly decay and noise"
        else:
            message = (
                f"it stalled above the goal of {goal:g}, with {starts - 1} restarts. Try longer "
                "steps, more samples, or more `restarts`"
            )
    except KeyboardInterrupt:
        error, message = search.best[0], "it was interrupted, and this is the best so far"
    bar.finish()
    if not converged:
        messages.warn(f"optimize did not converge, at an infidelity of {error:.2g}: {message}")
    history = np.array([*search.history, search.best[0]])
    return Optimized(problem.steps_with(search.best[1]), error, history, converged, message)
