"""Add runs to a mean until it is good enough, judging by the scatter between its replicas."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._support import progress
from .._support.arrays import Array
from .._timeline.experiment import Experiment
from .closed_form import Propagate
from .draws import MIN_RUNS
from .ensemble import Ensemble
from .tally import Tally

#: With ``runs=None``, the runs double up to this.
MAX_RUNS = 2**18
# They also stop doubling at this many slices times runs, which is some seconds of work.
_MAX_WORK = 2**25
#: The standard errors that are aimed at: of a probability, and relative to the infidelity.
AIM, RELATIVE_AIM = 4e-4, 0.008
# An infidelity below this needs no relative accuracy.
_NEGLIGIBLE = 1e-9
#: The error of one pair of runs, of which the scatter says nothing.
UNKNOWN = 1e100
#: The rows of `Estimate.quality`: those two errors, the error that no runs remove, and the runs.
ERROR, RELATIVE, BIAS, RUNS = range(4)


class Estimate(NamedTuple):
    """A mean (4, 4, ...) over runs, and what is known of its error, (4, ...)."""

    mean: Array
    quality: Array


class Goal(NamedTuple):
    """What must be accurate."""

    #: Whether the coherences count, or only the populations.
    coherences: bool
    #: Whether the sharers are the states that fix one propagator, and so count together.
    is_propagator: bool
    #: Whether the runs are those of a `scan`. They leave small probabilities to others.
    is_shared: bool = False

    def shortfall(self, error: Array, relative: Array) -> Array:
        """Return how many times larger the errors are than is aimed at."""
        return np.maximum(error / AIM, 0 if self.is_shared else relative / RELATIVE_AIM)


def ramp(x: Any) -> Array:
    """Return 0 below 0, 1 above 1, and a smooth rise in between."""
    x = np.clip(x, 0, 1)
    return x**2 * (3 - 2 * x)


def falls_short(ratio: Array) -> Array:
    """Return how much of a mean is to be replaced, if its error is `ratio` times the aim."""
    return ramp(4 * (ratio - 1))


def estimate(propagate: Propagate, ensemble: Ensemble, goal: Goal) -> Estimate:
    """Return the mean (4, 4, S, C) for each sharer and column, each from as many runs as it needs.

    A column is a member, or else an output. A lone spin's mean is its map. Near the aim, the means
    before and after a doubling are blended, so that a change in the number of runs makes no jump.
    """
    fixed, slices = ensemble.sources.runs, np.count_nonzero(ensemble.slices.durations, axis=0)
    most = fixed or np.minimum(MAX_RUNS, _MAX_WORK / np.maximum(slices, 1))
    # A gate's error is mostly quadratic, which the fit leaves nothing of.
    done, runs = 0, fixed or MIN_RUNS * (1 if goal.is_propagator else 2)
    if not ensemble.size:
        runs = most = 1
    # In a long step, slow noise moves the fringe, and with it the effect of all other noise.
    draws = ensemble.draws(runs, kept=int(goal.is_shared))
    pending = np.ones((ensemble.experiment.shape[0], ensemble.times.size))
    mean, quality = np.zeros((4, 4, *pending.shape)), np.zeros((4, *pending.shape))
    opposites = np.full(pending.shape, 0.5)
    tally: Any = None
    before: Any = 0.0
    while pending.any():
        columns, pairs = np.flatnonzero(pending.any(axis=0)), range(done // 2, (runs + 1) // 2)
        # Some tens of MB at a time.
        each = min(len(columns), len(ensemble.times)) * (len(ensemble.slices) + 8 * len(pending))
        at_once = 2 ** int(math.log2(np.clip(2**19 / each, 16, 8192)))
        chunks = [pairs[first : first + at_once] for first in range(0, len(pairs), at_once)]
        solve = partial(Tally.of, propagate, ensemble, draws, columns, opposites[:, columns], runs)
        with progress.portion(1.0 if np.all(runs >= most) else 0.5):
            for more in progress.in_parallel(solve, chunks):
                tally = tally or Tally(*map(np.zeros_like, more))
                for total, part in zip(tally, more, strict=True):
                    total[..., columns, :] += part

        found, scatter = tally.mean_and_scatter(draws.ridge, pairs.stop)
        error, relative = _errors(found, scatter, tally, ensemble.experiment, goal)
        if ensemble.size and runs <= 2:
            error = error + UNKNOWN
        # Replicas can agree by chance. An error counts only as far as the last makes it plausible.
        likely, before = np.maximum(error, before / 3), error
        shortfall = goal.shortfall(likely, relative)
        if not done:
            # Many results are all but even in the noise. The second run of a pair is dropped if
            # the odd part will be well within the aim by the time that the even part is.
            odd = _errors(found, tally.odd / tally.weight, tally, ensemble.experiment, goal)
            opposites *= ramp(4 * goal.shortfall(*odd) / np.sqrt(1 + shortfall) - 1)
        onward = falls_short(shortfall) * (runs < most)
        share, pending = pending * (1 - onward), pending * onward
        mean += share * found
        quality += [share * own for own in (error, relative, ensemble.bias, runs)]
        done, runs = runs, 2 * runs
    return Estimate(mean, quality)


def _errors(
    mean: Array, scatter: Array, tally: Tally, experiment: Experiment, goal: Goal
) -> tuple[Array, Array]:
    """Return for each sharer and column the standard error of a probability, and relative to it."""

    def counted(values: Array) -> Array:
        """Return the components that count, of the states that the user has given."""
        size = 4 if goal.coherences else 2
        if len(experiment.spins) == 2:
            return values[:size, :size]
        maps, states = (x.swapaxes(0, experiment.spins[0]) for x in (values, experiment.state))
        return np.einsum("ai...,ib...->ab...", maps[:size], states)

    # A reading of a component r gives ±1 with the chances (trace ± r)/2.
    means, scatters = counted(mean[..., None]), counted(scatter)
    signs = np.array([1, -1]).reshape(2, 1, 1, 1, 1, 1)
    chances = np.abs(means[0, 0] + signs * means)[..., 0] / 2
    # In units of the trace, since the square of a likelihood may underflow.
    trace = np.abs(means[0, 0, ..., 0]).clip(experiment.least_trace, 1)
    errors = np.linalg.norm((scatters[0, 0] + signs * scatters) / trace[..., None], axis=-1) / 2
    if not goal.is_propagator:
        # A small chance is the infidelity of a good pulse.
        relative = errors / (chances / trace + _NEGLIGIBLE)
        return trace * errors.max(axis=(0, 1, 2)), relative.max(axis=(0, 1, 2))

    # A gate's infidelity is in proportion to the purity that the mean has lost.
    purity = np.einsum("absc,absc->c", mean, mean)
    lost = np.abs(tally.squares[:, 0] / tally.weight[:, 0] - purity)
    change = np.linalg.norm(2 * np.einsum("absc,absck->ck", mean, scatter), axis=-1)
    return errors.max(axis=(0, 1, 2, 3)), change / (lost + _NEGLIGIBLE * purity + 1e-300)
