"""Add runs to a mean until it is good enough, judging by the scatter between its replicas."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._experiment import dephasing
from ..._support import progress
from ..._support.arrays import Array, arrays_in
from .closed_form import Cross
from .draws import FEWEST_RUNS, REPLICAS
from .ensemble import Ensemble
from .runs import Pairs

#: With ``runs=None``, the runs double up to this.
MOST_RUNS = 2**18
# They also stop doubling at this many slices times runs, which is some seconds of work.
_MOST_WORK = 2**25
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
    #: Whether runs are added until a small probability is accurate in proportion.
    relative: bool = True


def ramp(x: Any) -> Array:
    """Return 0 below 0, 1 above 1, and a smooth rise in between."""
    x = np.clip(x, 0, 1)
    return x**2 * (3 - 2 * x)


def falls_short(ratio: Array) -> Array:
    """Return how much of a mean is to be replaced, if its error is `ratio` times the aim."""
    return ramp(2 * ratio - 1.5)


class _Sums(NamedTuple):
    """Weighted sums over runs, for each of C columns: the members, or else the outputs."""

    #: Of the states, (4, 4, S, C, replicas).
    states: Array
    #: Of the squares of their components, (C,).
    squares: Array
    #: Of the weights themselves, (C, replicas).
    weights: Array


def estimate(cross: Cross, ensemble: Ensemble, goal: Goal) -> Estimate:
    """Return the mean (4, 4, S, C) for each sharer and column, each from as many runs as it needs.

    A lone spin's mean is its map. Near the aim, the means before and after a doubling are blended,
    so results do not jump where a change of the parameters changes the number of runs.
    """
    experiment, (members, outputs) = ensemble.experiment, ensemble.times.shape
    start = experiment.state if len(experiment.spins) == 2 else np.eye(4).reshape(4, 4, 1, 1, 1)
    sharers = max([start.shape[2], *map(len, arrays_in(experiment.schedule.distinct))])
    shape, slices = (
        (sharers, members * outputs),
        np.count_nonzero(ensemble.slices.durations, axis=0),
    )
    done, runs = 0, ensemble.sources.runs or FEWEST_RUNS
    most = ensemble.sources.runs or np.minimum(MOST_RUNS, _MOST_WORK / np.maximum(slices, 1))
    if not (draws := ensemble.draws(runs)):
        runs = most = 1

    def solve(pairs: range) -> _Sums:
        own, wanted = (columns, np.zeros(1, int)) if members > 1 else (np.zeros(1, int), columns)
        normals, weights = np.zeros((len(own), ensemble.size, 1)), np.ones((len(own), 1))
        if draws:
            normals, weights = draws(pairs, own)
        weights = np.tile(weights, 2) * (np.arange(2 * len(pairs)) < runs - 2 * pairs.start)
        replicas = np.tile(np.eye(REPLICAS)[np.array(pairs) % REPLICAS], (2, 1))
        totals, squares = [], []
        state = start[:, :, :, own] if start.shape[3] > 1 else start
        for states, left_open in Pairs(cross, ensemble, own, normals).states(state, wanted):
            size = (4, 4, sharers, len(left_open))
            total = np.broadcast_to((states * weights) @ replicas, (*size, REPLICAS))
            totals.append(
                dephasing.dephased(total, left_open[:, None]) if left_open.any() else total
            )
            square = np.einsum("abscr,abscr->cr", states, states) if goal.is_propagator else 0.0
            squares.append(np.broadcast_to((square * weights).sum(axis=1), len(left_open)))
        return _Sums(np.concatenate(totals, axis=3), np.concatenate(squares), weights @ replicas)

    sums = _Sums(
        np.zeros((4, 4, *shape, REPLICAS)), np.zeros(shape[1]), np.zeros((shape[1], REPLICAS))
    )
    pending, mean, quality = np.ones((experiment.shape[0], shape[1])), 0.0, 0.0
    before: Any = 0.0
    while pending.any():
        columns, pairs = np.flatnonzero(pending.any(axis=0)), range(done // 2, (runs + 1) // 2)
        # A few tens of MB at a time.
        each = min(len(columns), members) * (len(ensemble.slices) + 32 * sharers)
        at_once = 2 ** int(math.log2(min(max(2**20 / each, 16), 8192)))
        with progress.portion(1.0 if np.all(runs >= most) else 0.5):
            chunks = [pairs[first : first + at_once] for first in range(0, len(pairs), at_once)]
            for states, squares, weights in progress.in_parallel(solve, chunks):
                sums.states[..., columns, :] += states
                sums.squares[columns] += squares
                sums.weights[columns] += weights
        found, errors = _judged(sums, ensemble, goal)
        # Replicas can agree by chance. So the first estimate of an error needs a margin, and a
        # later one counts only as far as the one before makes it plausible.
        error, relative = errors if runs > 2 or not draws else errors + UNKNOWN
        likely, before = np.maximum(error, before / 3) if done else 1.5 * error, error
        shortfall = np.maximum(likely / AIM, goal.relative * relative / RELATIVE_AIM)
        onward = falls_short(shortfall) * (runs < most)
        share, pending = pending * (1 - onward), pending * onward
        mean = mean + share * found
        quality = quality + share * np.array(
            np.broadcast_arrays(error, relative, ensemble.bias, runs, share)[:4]
        )
        done, runs = runs, 2 * runs
    return Estimate(np.asarray(mean), np.asarray(quality))


def _judged(sums: _Sums, ensemble: Ensemble, goal: Goal) -> tuple[Array, Array]:
    """Return the mean, and for each sharer and column its two standard errors, (2, S, C).

    Replica k has the sum X_k and the weight W_k. The mean is ΣX/ΣW, and its variance is the sum of
    the squares of the scatter (X_k − mean · W_k)/ΣW, times K/(K − 1) for K replicas.
    """
    total, replicas = sums.weights.sum(axis=1), int(np.count_nonzero(sums.weights[0]))
    mean = sums.states.sum(axis=-1) / total
    scatter = (sums.states - mean[..., None] * sums.weights) / total[:, None]
    scatter *= math.sqrt(replicas / max(replicas - 1, 1))

    def counted(values: Array) -> Array:
        """Return the components that count, of the states that the user has given."""
        size, spins = 4 if goal.coherences else 2, ensemble.experiment.spins
        if len(spins) == 2:
            return values[:size, :size]
        maps, states = (x.swapaxes(0, spins[0]) for x in (values, ensemble.experiment.state))
        return np.einsum("ai...,ib...->ab...", maps[:size], states)

    # A reading of a component r gives ±1 with the chances (trace ± r)/2.
    means, scatters = counted(mean[..., None]), counted(scatter)
    signs = np.array([1, -1]).reshape(2, 1, 1, 1, 1, 1)
    chances = (means[0, 0] + signs * means)[..., 0] / 2
    errors = np.linalg.norm(scatters[0, 0] + signs * scatters, axis=-1) / 2
    error = errors.max(axis=(0, 1, 2))
    if not goal.is_propagator:
        # A small chance is the infidelity of a good pulse.
        return mean, np.array(
            [error, (errors / (np.abs(chances) + _NEGLIGIBLE)).max(axis=(0, 1, 2))]
        )

    # A gate's infidelity is in proportion to the purity that the mean has lost.
    purity = np.einsum("absc,absc->c", mean, mean)
    lost = np.abs(sums.squares / total - purity) + _NEGLIGIBLE * purity + 1e-300
    change = np.linalg.norm(2 * np.einsum("absc,absck->ck", mean, scatter), axis=-1)
    return mean, np.array([error.max(axis=0), change / lost])[:, None]
