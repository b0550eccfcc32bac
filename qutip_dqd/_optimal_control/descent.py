"""Minimise a gate's mean infidelity by L-BFGS-B, from a first guess and then from random ones.

The optimiser varies one flat array of real *numbers*. Each control, a pulse or a wait with samples,
has a `Playable` that turns its share of them into samples. A *descent* is one run of L-BFGS-B.

`Playable.numbers` is the inverse of that, `Playable.gradient` the chain rule through it, and its
`bounds` hold (low, high) for each number. Calling a `GateProblem` with samples gives the fidelity
and its gradients, for a batch ``...`` of devices. The *goal* is an infidelity that is good enough.

`GateProblem.samples` holds each control's first guess. `Playable.random` draws the numbers of a
slow random signal. `bar.advance` moves the progress bar by a share of the whole.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._support.arrays import Array
from .._support.progress import Progress
from .gradients import GateProblem
from .playable import Playable

# A descent has stalled when so many iterations have left more than this share of its infidelity.
_PATIENCE, _STALLED_SHARE = 30, 0.98
# Once it has reached the goal, it goes on only while they leave less than this share.
_QUICK_SHARE = 0.5
# An infidelity that no laboratory could tell from 0.
_PERFECT = 1e-11
# The gradients that L-BFGS-B remembers. A robust pulse has narrow valleys, which take many.
_MEMORY = 50
# The share of a random guess that is mixed into the first, which may sit on a symmetry or a limit.
_JITTER = 0.01


class Descents:
    """Descents for one problem, and the best samples that any has seen.

    Attributes
    ----------
    infidelity, samples
        The least mean infidelity so far, and each control's samples that give it.
    is_minimum
        Whether the descent that found those ended before its limit of iterations.
    history
        `infidelity` at first, and after each iteration.
    """

    def __init__(self, problem: GateProblem, controls: list[Playable], goal: float) -> None:
        """Start from the problem's own samples, which are the best so far."""
        self._problem, self._controls, self._goal = problem, controls, goal
        # Where each control's numbers end in the flat array, except for the last.
        self._cuts = np.cumsum([len(control.bounds) for control in controls])[:-1]
        self._first_guess = np.concatenate(list(map(Playable.numbers, controls, problem.samples)))
        self.infidelity, self.samples, self.is_minimum = math.inf, problem.samples, False
        self.history = [self._cost(self._first_guess)[0]]

    def explore(
        self, rng: np.random.Generator, starts: int, iterations: int, bar: Progress
    ) -> None:
        """Make up to `starts` descents of up to so many `iterations`, until the goal is reached."""
        for start in range(starts):
            guess = np.concatenate([control.random(rng) for control in self._controls])
            if start == 0:
                guess = self._first_guess + _JITTER * (guess - self._first_guess)
            before = self.infidelity
            taken = self._descend(guess, iterations, lambda: bar.advance(1 / starts / iterations))
            bar.advance((1 - taken / iterations) / starts)
            # Only the first descent, or one that does clearly better, decides `is_minimum`.
            if start == 0 or self.infidelity < _STALLED_SHARE * before:
                self.is_minimum = taken < iterations
            if self.infidelity <= self._goal:
                return

    def _cost(self, numbers: Array) -> tuple[float, Array]:
        """Return the infidelity, averaged over the batch, and its gradient by the `numbers`."""
        shares = np.split(numbers, self._cuts)
        samples = list(map(Playable.samples, self._controls, shares))
        fidelity, gradients = self._problem(samples)  # (...), and (..., samples) for each control
        infidelity = float(1 - fidelity.mean())
        if infidelity < self.infidelity:
            self.infidelity, self.samples = infidelity, samples
        by_samples = [-gradient.reshape(fidelity.size, -1).mean(axis=0) for gradient in gradients]
        by_numbers = list(map(Playable.gradient, self._controls, shares, by_samples))
        return infidelity, np.concatenate(by_numbers)

    def _descend(self, numbers: Array, iterations: int, tick: Callable[[], None]) -> int:
        """Go downhill from `numbers`, call `tick` at each iteration, and return their count."""
        from scipy.optimize import minimize

        infidelities: list[float] = []

        def after_iteration(intermediate_result: Any) -> None:
            """Record SciPy's iterate, and stop the descent if it has stalled or is perfect."""
            infidelity = intermediate_result.fun
            infidelities.append(infidelity)
            self.history.append(self.infidelity)
            tick()
            earlier = infidelities[-_PATIENCE] if len(infidelities) >= _PATIENCE else math.inf
            max_share = _QUICK_SHARE if infidelity <= self._goal else _STALLED_SHARE
            if infidelity > max_share * earlier or infidelity < min(_PERFECT, self._goal):
                raise StopIteration

        # SciPy's own tests for an end are absolute, and too coarse for a small infidelity. And its
        # limit on calls would end a long descent early, as if at a minimum.
        no_limits = {"ftol": 0, "gtol": 0, "maxfun": math.inf}
        minimize(
            self._cost,
            numbers,
            jac=True,
            method="L-BFGS-B",
            bounds=[bound for control in self._controls for bound in control.bounds],
            callback=after_iteration,
            options={"maxiter": iterations, "maxcor": _MEMORY, **no_limits},
        )
        return len(infidelities)
