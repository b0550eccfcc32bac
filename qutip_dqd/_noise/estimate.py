"""Double the runs of a mean until its standard error meets the goal.

Each entry of the result stops on its own, so that it does not depend on the others. Near the
target, the means before and after a doubling are blended, so that a change in the number of runs
makes no jump. Runs are counted in antithetic pairs, with opposite noise.

The axes are (4, 4) for Pauli components; S for the sharers of one member's runs, such as initial
states; and C for the *columns*, which are members, or else the outputs of one.

A *member* is one set of parameters in a batch. A *run* is one realisation of the noise. An
*ensemble* is the set-up that the runs of some members share. A *slice* is a time in which the noise
is held constant. A *lone* spin is an independent one that is solved without its partner; `spins`
names those that evolve.

An ensemble's `times` (members, outputs) are those of its columns, and its `experiment` has the
batch shape (S, members, outputs). Its `size` counts the normal numbers of a run, and its `bias` is
the error that slicing leaves. The `Goal` says what must be accurate; `is_propagator` means that the
sharers are the states which fix a gate. `propagate` is the solver.

*Replicas* are independent randomisations of the runs' Sobol points. A `Tally` has the axis C last
but one in each of its sums. Its `squares` are the weighted sums of each result's square, and
`total_weight` those of the weights. `Goal.errors` gives the standard error of a probability, and
that relative to a small one. `chunks(n, k)` cuts range(n) into slices of at most k, and at least 1.
`progress.in_parallel` is a map on threads.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._support import progress
from .._support.arrays import Array
from .._support.tiling import chunks
from .closed_form import Propagate
from .draws import MIN_RUNS, Draws
from .ensemble import Ensemble
from .goal import Goal, replaced_share
from .tally import Tally

#: With ``runs=None``, the runs double up to this.
MAX_RUNS = 2**18
# They also stop doubling at this many slices times runs, which is some seconds of work.
_MAX_WORK = 2**25
#: It stands for the error of a single pair, which has no scatter to tell it.
UNKNOWN_ERROR = 1e100
# Replicas can agree by chance, so an error is not believed to fall by more than this in a doubling.
_MAX_FALL = 3
# A chunk holds so many slices times pairs, which takes some tens of MB. A state counts as 8 slices.
_CHUNK_ENTRIES, _SLICES_PER_STATE = 2**19, 8
# Its pairs are enough to hide Python's overhead, and few enough to share among threads.
_CHUNK_PAIRS = 16, 8192

#: The rows of `Estimate.quality`: the standard error of a probability, and relative to a small one;
#: the error that no number of runs removes; and the number of runs.
QUALITY_ROWS = 4
ERROR, RELATIVE_ERROR, BIAS, RUNS = range(QUALITY_ROWS)


class Estimate(NamedTuple):
    """A mean (4, 4, ...) over runs, and what is known of its error, (QUALITY_ROWS, ...)."""

    mean: Array
    quality: Array


def estimate(propagate: Propagate, ensemble: Ensemble, goal: Goal) -> Estimate:
    """Return the mean (4, 4, S, C). That of a lone spin is its Pauli transfer matrix."""
    runs, max_runs = _first_and_last_runs(ensemble, goal)
    # `draws` gives each run's normal numbers. A `Tally` holds weighted sums over the runs so far.
    draws, shape = ensemble.draws(runs), (ensemble.experiment.shape[0], ensemble.times.size)
    total = Estimate(np.zeros((4, 4, *shape)), np.zeros((QUALITY_ROWS, *shape)))
    pending = np.ones(shape)  # (S, C): the share of each result that awaits more runs
    tally: Any = None
    last_error: Any = 0.0
    pairs_done = 0
    while pending.any():
        # 1. Solve more pairs, for the columns that need them.
        columns, pairs = np.flatnonzero(pending.any(axis=0)), range(pairs_done, (runs + 1) // 2)
        # For the progress bar, a round that may not be the last takes half of what is left.
        with progress.portion(1.0 if np.all(runs >= max_runs) else 0.5):
            for more in _tallies(propagate, ensemble, draws, columns, runs, pairs):
                tally = tally or Tally(*map(np.zeros_like, more))
                for sums, further_sums in zip(tally, more, strict=True):
                    sums[..., columns, :] += further_sums

        # 2. Judge the mean. The residuals are those of independent replicas, and their norm is its
        # standard error. `ridge` regularises the regression on control variates.
        mean, residuals = tally.mean_and_residuals(draws.ridge, pairs.stop)
        mean_square = (tally.squares / tally.total_weight)[:, 0]  # of all components, (C,)
        error, relative_error = goal.errors(mean, residuals, mean_square, ensemble.experiment)
        if ensemble.size and pairs.stop == 1:
            error = error + UNKNOWN_ERROR
        # How many times larger the errors are than their targets.
        shortfall = goal.shortfall(np.maximum(error, last_error / _MAX_FALL), relative_error)

        # 3. Keep the share of this mean that is good enough. The share that the next one replaces
        # rises from 0 to 1 as the shortfall passes 1.
        replaced = replaced_share(shortfall) * (runs < max_runs)
        kept, pending = pending * (1 - replaced), pending * replaced
        total.mean[...] += kept * mean
        total.quality[...] += [kept * x for x in (error, relative_error, ensemble.bias, runs)]
        last_error, pairs_done, runs = error, pairs.stop, 2 * runs
    return total


def _first_and_last_runs(ensemble: Ensemble, goal: Goal) -> tuple[int, Any]:
    """Return the number of runs to start with, and that at which each member stops doubling."""
    if not ensemble.size:  # No source acts, so a run takes no random numbers.
        return 1, 1
    if fixed := ensemble.sources.runs:  # The user has chosen the number.
        return fixed, fixed
    slices = np.count_nonzero(ensemble.slices.durations, axis=0)  # for each member
    # A gate's error is mostly quadratic in the noise, which control variates leave nothing of.
    first = MIN_RUNS if goal.is_propagator else 2 * MIN_RUNS
    return first, np.minimum(MAX_RUNS, _MAX_WORK / np.maximum(slices, 1))


def _tallies(
    propagate: Propagate,
    ensemble: Ensemble,
    draws: Draws,
    columns: Array,
    runs: int,
    pairs: range,
) -> Iterator[Tally]:
    """Solve `pairs` in chunks on all threads, and yield the sums of each. See `Tally.of`."""
    members, sharers = min(len(columns), len(ensemble.times)), ensemble.experiment.shape[0]
    entries_per_pair = members * (len(ensemble.slices) + _SLICES_PER_STATE * sharers)
    # A power of 2 divides the pairs of each doubling evenly.
    length = 2 ** int(math.log2(np.clip(_CHUNK_ENTRIES / entries_per_pair, *_CHUNK_PAIRS)))
    solve = partial(Tally.of, propagate, ensemble, draws, columns, runs)
    return progress.in_parallel(solve, [pairs[chunk] for chunk in chunks(len(pairs), length)])
