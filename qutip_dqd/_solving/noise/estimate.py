"""Add runs to a mean until it is good enough, judging by the scatter between its replicas."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._support import progress
from ..._support.arrays import Array
from .draws import REPLICAS
from .ensemble import Cross, Ensemble, Sums

#: With ``runs=None``, the runs double from the first of these up to the second.
FEWEST_RUNS, MOST_RUNS = 256, 2**18
# They also stop doubling at this many slices times runs, which is some seconds of work.
_MOST_WORK = 2**26
#: The standard errors that are aimed at: of a probability, and relative to the infidelity.
AIM, RELATIVE_AIM = 4e-4, 0.008
# An infidelity below this needs no relative accuracy.
_NEGLIGIBLE = 1e-9


class Estimate(NamedTuple):
    """A mean over runs, and what is known of its error."""

    #: (4, 4, states, outputs).
    mean: Array
    #: One more axis, of the replicas. The root of the sum of squares is the standard error.
    scatter: Array
    #: The standard error relative to the infidelity, at most; and likewise the bias and the runs.
    relative: float
    bias: float
    runs: int


class Goal(NamedTuple):
    """What must be accurate."""

    #: Whether the states are the probes of one propagator, and so count together.
    are_probes: bool
    #: From the means (4, 4, states, outputs, ...) that are solved for, to what counts of them.
    counted: Callable[[Array], Array]


def errors(scatter: Array) -> Array:
    """Return the standard error of the chance that a reading of each component gives +1."""
    return np.sqrt((scatter**2).sum(axis=-1)) / 2


def sample(cross: Cross, ensemble: Ensemble, noise: Any, goal: Goal) -> Estimate:
    """Return the mean for each state and output, each from as many runs as it needs.

    Near the aim, the means before and after a doubling are blended. So results do not jump where a
    change of the parameters changes the number of runs.
    """
    pending = np.ones((1, len(ensemble.times)))
    if not ensemble.is_random:
        exact = ensemble.run(cross, np.zeros((8, 1)), np.ones((1, 1)), pending[0] > 0).states
        return Estimate(exact[..., 0], np.zeros((*exact.shape[:-1], REPLICAS)), 0.0, 0.0, 1)

    done, runs = 0, int(noise.runs or FEWEST_RUNS)
    most = int(noise.runs or min(MOST_RUNS, _MOST_WORK / len(ensemble.slices)))
    draws = ensemble.draws(int(noise.seed), widened=runs >= FEWEST_RUNS)

    def solve(pairs: range) -> Sums:
        normals, weights = draws(pairs)
        shares = weights[:, None] * np.eye(REPLICAS)[np.array(pairs) % REPLICAS]
        shares = np.tile(shares, (2, 1))[: runs - 2 * pairs.start]
        return ensemble.run(cross, normals, shares, pending.max(axis=0) > 0)

    sums: Any = (0.0, 0.0, 0.0)
    blend: Any = (0.0, 0.0, 0.0)
    before: Any = 0.0
    while pending.any():
        pairs, at_once = range(done // 2, (runs + 1) // 2), ensemble.pairs_at_once
        chunks = [pairs[first : first + at_once] for first in range(0, len(pairs), at_once)]
        with progress.portion(1.0 if runs >= most else 0.5):
            for more in progress.in_parallel(solve, chunks):
                sums = Sums(*map(np.add, sums, more))
        mean, scatter, error, relative = _judged(sums, goal)
        # Eight replicas can agree by chance, so the first estimate needs a margin, and a later
        # one counts only if the one before it makes it plausible.
        error, before = np.maximum(error, before / 3) if done else 1.7 * error, error
        shortfall = np.maximum(error / AIM, relative / RELATIVE_AIM)
        onward = np.clip(2 * shortfall - 1.5, 0, 1) if runs < most else 0 * shortfall
        onward = onward**2 * (3 - 2 * onward)
        share, pending = pending * (1 - onward), pending * onward
        parts = mean * share, scatter * share[..., None], relative * share
        blend = tuple(map(np.add, blend, parts))
        done, runs = runs, 2 * runs
    mean, scatter, relative = blend
    # One pair of runs says nothing about its error.
    return Estimate(mean, scatter, relative.max() if done > 2 else math.inf, ensemble.bias, done)


def _judged(sums: Sums, goal: Goal) -> tuple[Array, Array, Array, Array]:
    """Return the mean and its scatter, and for each state and output the two standard errors."""
    total, replicas = sums.weights.sum(), int(np.count_nonzero(sums.weights))
    mean = sums.states.sum(axis=-1) / total
    scatter = (sums.states - mean[..., None] * sums.weights) / total
    scatter *= math.sqrt(replicas / max(replicas - 1, 1))
    error = errors(goal.counted(scatter))
    # Relative to the chance of the rarer reading, which for a good pulse is its infidelity.
    rarer = np.abs(1 - np.abs(goal.counted(mean[..., None])[..., 0])) / 2
    relative = (error / (rarer + _NEGLIGIBLE)).max(axis=(0, 1))
    if not goal.are_probes:
        return mean, scatter, error.max(axis=(0, 1)), relative

    # A gate's infidelity is in proportion to the purity that the mean has lost.
    purity = np.einsum("abst,abst->t", mean, mean)
    lost = np.abs(sums.squares / total - purity) + _NEGLIGIBLE * purity + 1e-300
    change = 2 * np.einsum("abst,abstr->tr", mean, scatter)
    return mean, scatter, error.max(axis=(0, 1, 2)), np.sqrt((change**2).sum(axis=-1)) / lost
