"""The mean of any solver's result over a device's noise, and how good that mean is.

``T2_star`` alone is averaged by quadrature, to 3e-8. A `Noise`, which takes in ``T2_star``, has a
closed form or is sampled, and then has a standard error. A result is a state of Pauli components
(4, 4, ...) in the order 1, z, y, x, so that the first two of each spin hold the populations.

A *member* is one set of parameters in a batch. A *run* is one realisation of the noise. A *slice*
is a time in which the noise is held constant. A *lone* spin is an independent one that is solved
without its partner; `spins` names those that evolve.
A *piece* is the time between two switches of the controls.

`propagate` and `evaluate` are a solver without noise: the first takes a state through pieces, and
the second gives an experiment's states. An experiment's batch has a `shape`, whose last axis holds
the output times (`time`) if there are any; `members` is that shape with all times counted as one.
Its steps stop at `end`. A sampled mean is a *blend* of those before and after a doubling of the
runs.

An experiment's `take` gives the members with some flat indices, in the shape of those. A
`Quadrature` holds the nodes over T2_star, and its `size` counts those of some spins. `TILE` is the
number of members that are solved at once. A `Noise` has the `runs` that the user has fixed, or
None. `ERROR`, `RELATIVE_ERROR`, `BIAS` and `RUNS` index the four numbers of a `Quality`, and the
`TARGET_` errors are those at which sampling stops. `ClosedForm.holds` says where the mean is exact
without runs. `chunks(n, k)` cuts range(n) into slices of at most k, and at least 1.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._experiment import pauli
from .._pair.trains import max_members
from .._support import blas, messages, progress
from .._support.arrays import Array
from .._support.tiling import TILE, chunks
from .._timeline.experiment import Experiment
from .closed_form import ClosedForm, Evaluate, Propagate
from .dephasing import spectra_of
from .draws import MIN_RUNS
from .estimate import BIAS, ERROR, MAX_RUNS, QUALITY_ROWS, RELATIVE_ERROR, RUNS, UNKNOWN_ERROR
from .goal import TARGET_ERROR, TARGET_RELATIVE_ERROR, Goal
from .runs import quadrature_runs
from .sampler import Sampler
from .slices import NoiseSlices
from .static_noise import Quadrature, horizons

__all__ = ["Evaluate", "SamplingWarning", "SpectralAverage", "static_mean"]

# The standard errors that bring a warning: of a probability, and relative to an infidelity.
_POOR_ERROR, _POOR_RELATIVE_ERROR = 1e-3, 0.02
# What a mean typically takes, for estimates of time and memory.
_TYPICAL_RUNS, _SLICES_PER_CYCLE = 8 * MIN_RUNS, 8
# Below so many runs, leaving their number open can still gain a factor of 8 in the error.
_FEW_RUNS = MAX_RUNS // 64
# A population below this is rounding error.
_ROUNDING = 1e-14


def static_mean(quadrature: Quadrature, evaluate: Evaluate, experiment: Experiment) -> Array:
    """Return the mean of `evaluate` over the ``T2_star`` of the spins that evolve."""

    def weighted_sum(rows: slice) -> Array:
        """Return the share of the mean from some nodes, which are the first batch axis, n."""
        # The experiment with the offsets of those nodes, and their weights (n,).
        runs = quadrature_runs(experiment, quadrature, rows)
        values = evaluate(runs.experiment)
        values = np.broadcast_to(values, values.shape[:2] + runs.experiment.shape)
        return np.einsum("n,abn...->ab...", runs.weights, values)

    # A solver has the memory for 2 · TILE states at a time. It also keeps the propagators of steps
    # that recur, which fit for `max_members`.
    max_runs = min(
        2 * TILE // math.prod(experiment.shape),
        max_members(experiment) // math.prod(experiment.members),
    )
    sums = progress.in_parallel(weighted_sum, chunks(quadrature.size(experiment.spins), max_runs))
    mean = next(sums)
    for partial_sum in sums:
        mean += partial_sum

    # The nodes are too few to show that a coherence has averaged to zero, so it is set to zero.
    time = experiment.end if experiment.time is None else experiment.time
    # σy and σx. A spin's axis may hold its 4 components thrice: in the dot, channel and exit.
    is_transverse = np.arange(len(mean)) % 4 >= pauli.Y
    for side in experiment.spins:
        # `dephased` is the time from which that spin's coherences have averaged to zero.
        mean.swapaxes(0, side)[is_transverse] *= time <= horizons(experiment, side).dephased
    return mean


class SamplingWarning(UserWarning):
    """A mean over noise may be off by more than 2e-3, or a small infidelity by more than 3%."""


class Quality(NamedTuple):
    """The worst values among the members of a request."""

    #: The standard error of a probability, and that relative to a small infidelity.
    error: float
    relative_error: float
    #: The error that no number of runs removes.
    bias: float
    runs: int


class SpectralAverage:
    """The mean over a `Noise`, for one request."""

    def __init__(self, experiment: Experiment, coherences: bool) -> None:
        """`coherences` says whether they are wanted, or only populations."""
        self._request, self._coherences = experiment, coherences
        # The four numbers of `Quality` for each mean so far: of the pair, and of each spin alone.
        self._qualities: dict[Any, list[Array]] = {
            k: [np.zeros(QUALITY_ROWS)] for k in ((0, 1), (0,), (1,))
        }

    def __call__(self, propagate: Propagate, evaluate: Evaluate, experiment: Experiment) -> Array:
        """Return the mean state in the dots, for a part of the request's batch.

        One more batch axis in front holds the initial states that fix a propagator.
        """
        is_propagator = len(experiment.shape) > len(self._request.shape)

        def mean(coherences: bool) -> Array:
            """Return the mean state (4, 4, ...), accurate in its `coherences` too if asked."""
            # The goal says what must be accurate. The sampler appends to `_qualities`.
            goal = Goal(coherences, is_propagator)
            return Sampler(propagate, evaluate, goal, self._qualities).mean(experiment)

        has_fixed_runs = experiment.noise and experiment.noise.runs is not None
        with blas.one_thread():
            if is_propagator or has_fixed_runs or not self._coherences:
                return mean(self._coherences)
            # Where the closed form holds for every member and time, nothing is sampled.
            if np.all(ClosedForm(experiment, coherences=True).holds):
                return mean(coherences=True)
            # Coherences may take more runs. The populations stay those that any other call gives.
            populations, state = map(mean, progress.each((False, True)))
        return _with_populations(state, populations)

    def work(self) -> tuple[int, int]:
        """Return roughly the runs and the slices of a member, judging by the first."""
        # The first member alone, with the three batch axes that the sampling has.
        member = self._request.take(np.zeros((1, 1, 1), int))
        if np.all(ClosedForm(member, self._coherences).holds):
            return 1, 0
        # `sources.runs` is the number that the user has fixed, or 0.
        (_, sources), pieces = next(spectra_of(member)), NoiseSlices.of(member)
        # Each time between two switches takes a slice, and each revolution of the spins several.
        slices = len(pieces) + _SLICES_PER_CYCLE * pieces.cycles().item()
        return sources.runs or _TYPICAL_RUNS, math.ceil(slices)

    @property
    def quality(self) -> Quality:
        """How good the means have been so far."""
        pair, left, right = (np.max(x, axis=0).tolist() for x in self._qualities.values())
        # The errors of independent spins add in quadrature, and their biases in full.
        error = max(pair[ERROR], math.hypot(left[ERROR], right[ERROR]))
        bias = max(pair[BIAS], left[BIAS] + right[BIAS])
        relative_error = max(x[RELATIVE_ERROR] for x in (pair, left, right))
        runs = round(max(x[RUNS] for x in (pair, left, right)))
        if runs and self._request.noise and self._request.noise.runs is None:
            # A blend of two means has taken the runs of the larger one.
            runs = 2 ** math.ceil(math.log2(runs))
        # A single pair of runs reports a huge UNKNOWN_ERROR. A blend may hold only a share of that,
        # so the threshold is its root.
        is_unknown = error > math.sqrt(UNKNOWN_ERROR)
        return Quality(math.inf if is_unknown else error, relative_error, bias, runs)

    def warn_if_poor(self) -> None:
        """Say so if any mean falls short of what is promised."""
        error, relative_error, bias, runs = self.quality
        if bias > _POOR_ERROR:
            messages.warn(
                f"the mean over noise may be off by {min(bias, 1):.1g}, whatever the runs: the "
                "protocol is too long for the noise in it to be resolved. Shorten it, or narrow "
                "the spectrum",
                SamplingWarning,
            )
        if error > _POOR_ERROR or relative_error > _POOR_RELATIVE_ERROR:
            # `least_trace` is below 1 only for the likelihood of a long record of measurements.
            small_quantity = "infidelity" if self._request.least_trace == 1 else "likelihood"
            relative = f"{relative_error:.0%} of the {small_quantity}"
            size = f"{error:.1e}" if error > _POOR_ERROR else relative
            shortfall = max(error / TARGET_ERROR, relative_error / TARGET_RELATIVE_ERROR)
            # A standard error falls as 1/√runs.
            known = f"a standard error of {size}; about {runs * shortfall**2:.0e} runs would do"
            messages.warn(
                f"the mean over noise, from {runs:,} runs, has "
                f"{known if math.isfinite(error) else 'an unknown error'}. Raise Noise(runs=...)"
                + (", or leave it at None" if runs < _FEW_RUNS else ""),
                SamplingWarning,
            )


def _with_populations(state: Array, other: Array) -> Array:
    """Return `state` with the populations of an `other`.

    Scaling the rows and columns of the density matrix alike keeps it positive.
    """
    rho = pauli.to_matrix(state)
    old, new = (np.einsum("...ii->...i", x).real for x in (rho, pauli.to_matrix(other)))
    scale = np.sqrt((np.abs(new) + _ROUNDING) / (np.abs(old) + _ROUNDING))
    out = pauli.from_matrix(rho * scale[..., None] * scale[..., None, :])
    out[: pauli.Y, : pauli.Y] = other[: pauli.Y, : pauli.Y]
    return out
