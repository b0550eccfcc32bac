"""Average any solver over noise that has a spectrum, and say how good the mean is.

Members are grouped only so that they can be set up together. Each has its own slices and each
output its own number of runs, so no result depends on what else was asked for.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._experiment import pauli
from .._pair.trains import max_members
from .._support import blas, messages, progress
from .._support.arrays import Array
from .._support.tiling import TILE, chunks
from .._timeline.experiment import Experiment
from . import dephasing
from .closed_form import ClosedForm, Propagate
from .draws import MIN_RUNS
from .estimate import AIM, MAX_RUNS, RELATIVE_AIM, UNKNOWN, Goal
from .runs import quadrature_runs
from .sampler import Sampler
from .slices import NoiseSlices
from .static_noise import Quadrature, horizons

#: Gives the Pauli components (m, m, ...) of an experiment that has no noise.
Evaluate: TypeAlias = Callable[[Experiment], Array]

# The standard errors that bring a warning: of a probability, and relative to the infidelity.
_POOR, _RELATIVE_POOR = 1e-3, 0.02


def static_mean(quadrature: Quadrature, evaluate: Evaluate, experiment: Experiment) -> Array:
    """Return the mean of `evaluate` over the ``T2_star`` of the spins that evolve."""

    def weighted_sum(rows: slice) -> Array:
        runs = quadrature_runs(experiment, quadrature, rows)
        values = evaluate(runs.experiment)
        values = np.broadcast_to(values, values.shape[:2] + runs.experiment.shape)
        return np.einsum("n,abn...->ab...", runs.weights, values)

    # A solver takes two tiles of states at a time, and fewer in a long train of steps.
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
    is_transverse = np.arange(len(mean)) % 4 >= pauli.Y  # σy and σx, in each place
    for side in experiment.spins:
        mean.swapaxes(0, side)[is_transverse] *= time <= horizons(experiment, side).dephased
    return mean


class SamplingWarning(UserWarning):
    """A mean over noise may be off by more than 2e-3, or a small infidelity by more than 3%."""


class Quality(NamedTuple):
    """The worst of the members of a request."""

    #: The standard error of a probability.
    error: float
    relative: float
    bias: float
    runs: int


class SpectralAverage:
    """The mean for one request."""

    def __init__(self, experiment: Experiment, coherences: bool) -> None:
        """`coherences` says whether they are wanted, or only populations."""
        self._planned, self._coherences = experiment, coherences
        # What each estimate has achieved, for the pair and for each spin alone.
        self._qualities: dict[Any, list[Array]] = {k: [np.zeros(4)] for k in ((0, 1), (0,), (1,))}

    def work(self) -> tuple[int, int]:
        """Return roughly the runs and the slices of a member, judging by the first."""
        member = self._planned.take(np.zeros((1, 1, 1), int))
        if np.all(ClosedForm(member, self._coherences).holds):
            return 1, 0
        (_, sources), pieces = next(dephasing.spectra_of(member)), NoiseSlices.of(member)
        return sources.runs or 8 * MIN_RUNS, math.ceil(len(pieces) + 8 * pieces.cycles().item())

    @property
    def quality(self) -> Quality:
        """How good the means have been so far."""
        pair, left, right = (np.max(own, axis=0) for own in self._qualities.values())
        both = math.hypot(left[0], right[0]), max(left[1], right[1]), left[2] + right[2]
        error, relative, bias = np.maximum(pair[:3], both).tolist()
        runs = round(max(pair[3], left[3], right[3]))
        if runs and self._planned.noise and self._planned.noise.runs is None:
            # A blend of two means has taken the runs of the larger one.
            runs = 2 ** math.ceil(math.log2(runs))
        return Quality(error if error < math.sqrt(UNKNOWN) else math.inf, relative, bias, runs)

    def warn_if_poor(self) -> None:
        """Say so if any mean falls short of what is promised."""
        error, relative, bias, runs = self.quality
        if bias > _POOR:
            messages.warn(
                f"the mean over noise may be off by {min(bias, 1):.1g}, whatever the runs: the "
                "protocol is too long for the noise in it to be resolved. Shorten it, or narrow "
                "the spectrum",
                SamplingWarning,
            )
        if error > _POOR or relative > _RELATIVE_POOR:
            small = "infidelity" if self._planned.least_trace == 1 else "likelihood"
            size = f"of {error:.1e}" if error > _POOR else f"of {relative:.0%} of the {small}"
            factor = max(error / AIM, relative / RELATIVE_AIM) ** 2
            found = f"a standard error {size}; about {runs * factor:.0e} runs would do"
            messages.warn(
                f"the mean over noise, from {runs:,} runs, has "
                f"{found if math.isfinite(error) else 'an unknown error'}. Raise Noise(runs=...)"
                + (", or leave it at None" if runs < MAX_RUNS / 64 else ""),
                SamplingWarning,
            )

    def __call__(
        self, propagate: Propagate, evaluate: Callable[[Experiment], Array], experiment: Experiment
    ) -> Array:
        """Return the mean (4, 4, ...) of the state in the dots. `evaluate` gives it without noise.

        A batch axis in front of those that were planned holds the states that fix a propagator.
        """
        is_propagator = len(experiment.shape) > len(self._planned.shape)

        def mean(coherences: bool) -> Array:
            sampler = Sampler(propagate, evaluate, Goal(coherences, is_propagator), self._qualities)
            return sampler.exact_or(sampler.of_tile, experiment)

        noise = experiment.noise
        with blas.one_thread():
            if is_propagator or not self._coherences or (noise and noise.runs is not None):
                return mean(self._coherences)
            if np.all(ClosedForm(experiment, coherences=True).holds):
                return mean(coherences=True)
            # Coherences may take more runs. The populations stay those that any other call gives.
            populations, whole = map(mean, progress.each((False, True)))
        return _with_populations(whole, populations)


def _with_populations(state: Array, populations: Array) -> Array:
    """Return `state` with the `populations` of another, scaled so that it stays positive."""
    rho = pauli.to_matrix(state)
    old, new = (np.einsum("...ii->...i", x).real for x in (rho, pauli.to_matrix(populations)))
    scale = np.sqrt((np.abs(new) + 1e-14) / (np.abs(old) + 1e-14))
    out = pauli.from_matrix(rho * scale[..., None] * scale[..., None, :])
    out[: pauli.Y, : pauli.Y] = populations[: pauli.Y, : pauli.Y]
    return out
