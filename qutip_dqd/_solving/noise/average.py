"""Average any solver over noise that has a spectrum, and say how good the mean is.

Each member of a batch is solved on its own, and each output time has its own number of runs. So no
result depends on what else was asked for.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._experiment import pauli
from ..._experiment.experiment import Experiment
from ..._experiment.noise import Sources
from ..._experiment.pieces import Pieces
from ..._support import blas, messages, progress
from ..._support.arrays import Array, nonzero, padded
from ..._support.lazy import lazy
from .ensemble import TOLERANCE, Cross, Ensemble, acting
from .estimate import AIM, FEWEST_RUNS, MOST_RUNS, RELATIVE_AIM, Estimate, Goal, errors, sample
from .resolution import Resolution
from .slices import Slices

# The standard errors that bring a warning: of a probability, and relative to the infidelity.
_POOR, _RELATIVE_POOR = 1e-3, 0.02
# Initial states of the pair that are solved at once: enough for the probes of a propagator.
_STATES = 16
# With fewer runs times slices, a member is mostly Python, and threads would only wait in turn.
_HEAVY = 2**18
# Up to this correlation a mean is a straight line, to within 1e-4.
_WEAK = 0.04


class SamplingWarning(UserWarning):
    """A mean over noise may be off by more than 2e-3, or a small infidelity by more than 3%."""


class Quality(NamedTuple):
    """The worst of the members of a request."""

    #: The standard error of a probability.
    error: float = 0.0
    relative: float = 0.0
    bias: float = 0.0
    runs: int = 0


class SpectralAverage:
    """The mean for one request."""

    def __init__(self, experiment: Experiment, coherences: bool) -> None:
        """`coherences` says whether they are wanted, or only populations."""
        self._planned, self._coherences = experiment, coherences
        self._qualities = [Quality()]

    @lazy
    def work(self) -> tuple[int, int]:
        """Roughly the runs and the slices of a member, judging by the first."""
        member = self._planned.take(np.array(0))
        noise: Any = member.noise
        pieces, sources = Slices.of(member), noise._sources(member.sides)
        densities = {name: sources.densities[name] for name in acting(member, pieces, sources)}
        if not (densities and pieces.free_from):
            return 1, len(pieces)
        longest, _ = Resolution(member, pieces, densities).longest(TOLERANCE)
        return int(noise.runs or 4 * FEWEST_RUNS), len(pieces.cut(longest))

    @property
    def quality(self) -> Quality:
        """How good the means have been so far."""
        error, relative, bias, runs = np.max(self._qualities, axis=0).tolist()
        return Quality(error, relative, bias, int(runs))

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
            size = f"of {error:.1e}" if error > _POOR else f"of {relative:.0%} of the infidelity"
            factor = max(error / AIM, relative / RELATIVE_AIM) ** 2
            found = f"a standard error {size}; about {runs * factor:.0e} runs would do"
            messages.warn(
                f"the mean over noise, from {runs:,} runs, has "
                f"{found if math.isfinite(error) else 'an unknown error'}. Raise Noise(runs=...)"
                + (", or leave it at None" if runs < MOST_RUNS / 64 else ""),
                SamplingWarning,
            )

    def __call__(self, cross: Cross, experiment: Experiment) -> Array:
        """Return the mean state (4, 4, ...) in the dots, as `history` or else `final` gives it.

        A batch axis in front of those that were planned holds the probes of one propagator.
        """
        shape = experiment.shape if experiment.time is None else experiment.shape[:-1]
        are_probes = len(experiment.shape) > len(self._planned.shape)
        # Members that differ only in their initial state share their noise.
        own = padded(experiment.own_shape, len(experiment.shape))[: len(shape)]
        shared = [axis for axis, n in enumerate(own) if n == 1]
        members = np.arange(math.prod(shape)).reshape(shape)
        members = np.moveaxis(members, shared, range(-len(shared), 0)).reshape(math.prod(own), -1)
        times = 1 if experiment.time is None else len(experiment.time)
        states = np.broadcast_to(experiment.state, (4, 4, *experiment.shape)).reshape(
            4, 4, -1, times
        )

        def solve(group: Array) -> Array:
            member = replace(
                experiment.take(np.array(group[0] * times)), state=states[:, :, group, 0]
            )
            return self._member(cross, member, experiment.time, are_probes)

        out, groups = np.empty((4, 4, members.size, times)), list(members)
        is_heavy = math.prod(self.work) >= _HEAVY
        means = (
            progress.in_parallel(solve, groups) if is_heavy else map(solve, progress.each(groups))
        )
        with blas.one_thread():
            for group, mean in zip(groups, means, strict=True):
                out[:, :, group] = mean
        return out.reshape(4, 4, *experiment.shape)

    def _member(
        self, cross: Cross, member: Experiment, times: Array | None, are_probes: bool
    ) -> Array:
        """Return the mean (4, 4, states, outputs) of one experiment with states (4, 4, states)."""
        noise: Any = member.noise
        times = np.array([member.end], float) if times is None else times
        mixture = _mixture(member, noise._sources(member.sides))

        def mean_for(sources: Sources, coherences: bool) -> Array:
            solver = _Member(cross, member, sources, times, are_probes)
            found, size = solver.estimates(coherences), 4 if coherences else 2
            for _, scatter, relative, bias, runs in found:
                error = errors(scatter[:size, :size]).max() if relative < math.inf else math.inf
                self._qualities.append(Quality(error, relative, bias, runs))
            return np.concatenate([part.mean for part in found], axis=2)

        def mean(coherences: bool) -> Array:
            parts = [share * mean_for(own, coherences) for share, own in progress.each(mixture)]
            return np.sum(parts, axis=0)

        if are_probes or noise.runs or not self._coherences:
            return mean(self._coherences)
        # Coherences may take more runs. The populations stay those that any other call gives.
        populations, whole = map(mean, progress.each((False, True)))
        return _with_populations(whole, populations)


class _Member(NamedTuple):
    """One experiment with states (4, 4, states), and what is asked of it."""

    cross: Cross
    experiment: Experiment
    sources: Sources
    times: Array
    are_probes: bool

    def estimates(self, coherences: bool) -> list[Estimate]:
        """Return the estimates for the states, some at a time."""
        experiment, states, size = self.experiment, self.experiment.state, 4 if coherences else 2
        if not _are_independent(experiment, self.sources):
            parts = np.split(states, range(_STATES, states.shape[2], _STATES), axis=2)
            return [
                self._estimate(
                    replace(experiment, state=part), coherences, lambda x: x[:size, :size]
                )
                for part in progress.each(parts)
            ]

        def of_spin(side: int) -> Estimate:
            def counted(maps: Array) -> Array:
                own, before = maps.swapaxes(0, side)[:size, :, 0], states.swapaxes(0, side)
                return np.einsum("aitr,ibs->abstr", own, before)

            return self._estimate(experiment.alone(side), coherences, counted)

        left, right = map(of_spin, progress.each((0, 1)))
        return [_combined(left, right, states)]

    def _estimate(
        self, experiment: Experiment, coherences: bool, counted: Callable[[Array], Array]
    ) -> Estimate:
        pieces = Slices.of(experiment)
        # After the slices no noise reaches the populations.
        asked = self.times if coherences else np.minimum(self.times, pieces.free_from)
        asked, position = np.unique(asked, return_inverse=True)
        with progress.portion(0.3):
            ensemble = Ensemble(experiment, pieces, self.sources, asked)
        found = sample(self.cross, ensemble, experiment.noise, Goal(self.are_probes, counted))
        mean, scatter = found.mean[:, :, :, position], found.scatter[:, :, :, position]
        # Decay commutes with the turns about z, so it is applied to their mean.
        idle = np.maximum(np.minimum(self.times, experiment.end) - pieces.free_from, 0)
        if nonzero(idle):
            mean = self.cross(experiment, Pieces(1, 2, pieces.free_from, idle[None]), mean)
        return found._replace(mean=mean, scatter=scatter)


def _with_populations(state: Array, populations: Array) -> Array:
    """Return `state` with the `populations` of another, scaled so that it stays positive."""
    rho = pauli.to_matrix(state)
    old, new = (np.einsum("...ii->...i", x).real for x in (rho, pauli.to_matrix(populations)))
    scale = np.sqrt((np.abs(new) + 1e-14) / (np.abs(old) + 1e-14))
    out = pauli.from_matrix(rho * scale[..., None] * scale[..., None, :])
    out[: pauli.Y, : pauli.Y] = populations[: pauli.Y, : pauli.Y]
    return out


def _are_independent(member: Experiment, sources: Sources) -> bool:
    """Return whether each spin evolves on its own, and with noise of its own."""
    if sources.correlation or not member.are_spins_independent(in_flight=False):
        return False
    bursts = [burst for step in member.timeline.distinct for burst in step.parts]
    both_driven = all(any(burst.drive[k] for burst in bursts) for k in (0, 1))
    return sources.densities["drive"].is_quiet or not both_driven


def _mixture(member: Experiment, sources: Sources) -> list[tuple[float, Sources]]:
    """Return the sources whose means make up the member's, each with its share.

    With no correlation, the offsets are drawn apart, which has another sampling error. So
    beside zero the mean is interpolated: at a step there, a fit that starts from zero would stop.
    """
    share, apart = abs(sources.correlation) / _WEAK, sources._replace(correlation=0.0)
    if not (0 < share < 1 and Slices.of(member).free_from):
        return [(1.0, sources)]
    joint = sources._replace(correlation=math.copysign(_WEAK, sources.correlation))
    return [(1 - share, apart), (share, joint)]


def _combined(left: Estimate, right: Estimate, states: Array) -> Estimate:
    """Return the pair's estimate, from those of the maps of two independent spins."""
    first, second = left.mean[..., None], right.mean.swapaxes(0, 1)[..., None]
    states = states[..., None, None]
    scatter = pauli.per_spin(left.scatter, second, states)
    scatter += pauli.per_spin(first, right.scatter.swapaxes(0, 1), states)
    return Estimate(
        pauli.per_spin(first, second, states)[..., 0],
        scatter,
        max(left.relative, right.relative),
        left.bias + right.bias,
        max(left.runs, right.runs),
    )
