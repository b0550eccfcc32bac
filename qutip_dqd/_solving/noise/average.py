"""Average any solver over noise that has a spectrum, and say how good the mean is.

Members are grouped only so that they can be set up together. Each has its own slices and each
output its own number of runs, so no result depends on what else was asked for.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._experiment import dephasing, pauli
from ..._experiment.experiment import Experiment
from ..._experiment.instants import Turn
from ..._experiment.noise import Sources
from ..._experiment.pieces import Pieces
from ..._experiment.resolved_steps import piece_count
from ..._experiment.sides import dot_decays
from ..._linear import plan
from ..._support import blas, messages, progress
from ..._support.arrays import Array, arrays_in, joint_shape, nonzero, padded, shape_of
from ..independent import spin_by_spin
from .closed_form import ClosedForm, Cross
from .draws import FEWEST_RUNS
from .ensemble import Ensemble, acting
from .estimate import AIM, MOST_RUNS, RELATIVE_AIM, UNKNOWN, Estimate, Goal, estimate
from .scan import scanned
from .slices import NoiseSlices, members_of

# The standard errors that bring a warning: of a probability, and relative to the infidelity.
_POOR, _RELATIVE_POOR = 1e-3, 0.02
# The most sharers that are solved at once, and the most pieces times members.
_SHARERS, _PIECES = 256, 2**16
# Pieces and cycles, times members, in one ensemble. It then takes some tens of MB.
_ENSEMBLE = 2**10
# Up to this correlation a mean is a straight line, to within 1e-4.
_WEAK = 0.04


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
        return sources.runs or 8 * FEWEST_RUNS, math.ceil(len(pieces) + 8 * pieces.cycles().item())

    @property
    def quality(self) -> Quality:
        """How good the means have been so far."""
        pair, left, right = (np.max(own, axis=0) for own in self._qualities.values())
        both = math.hypot(left[0], right[0]), max(left[1], right[1]), left[2] + right[2]
        error, relative, bias = np.maximum(pair[:3], both).tolist()
        runs = round(max(pair[3], left[3], right[3]))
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
            size = f"of {error:.1e}" if error > _POOR else f"of {relative:.0%} of the infidelity"
            factor = max(error / AIM, relative / RELATIVE_AIM) ** 2
            found = f"a standard error {size}; about {runs * factor:.0e} runs would do"
            messages.warn(
                f"the mean over noise, from {runs:,} runs, has "
                f"{found if math.isfinite(error) else 'an unknown error'}. Raise Noise(runs=...)"
                + (", or leave it at None" if runs < MOST_RUNS / 64 else ""),
                SamplingWarning,
            )

    def __call__(
        self, cross: Cross, evaluate: Callable[[Experiment], Array], experiment: Experiment
    ) -> Array:
        """Return the mean (4, 4, ...) of the state in the dots. `evaluate` gives it without noise.

        A batch axis in front of those that were planned holds the states that fix a propagator.
        """
        is_propagator = len(experiment.shape) > len(self._planned.shape)

        def mean(coherences: bool) -> Array:
            sampler = _Sampler(cross, evaluate, Goal(coherences, is_propagator), self._qualities)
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


class _Sampler(NamedTuple):
    """The way from a tile down to ensembles. Each method returns a mean (4, 4, ...)."""

    cross: Cross
    evaluate: Callable[[Experiment], Array]
    goal: Goal
    qualities: dict[tuple[int, ...], list[Array]]

    def exact_or(
        self, sample: Callable[[Experiment, Array], Array], experiment: Experiment
    ) -> Array:
        """Return the closed form where there is one. `sample` is told where there is none."""
        form = ClosedForm(experiment, self.goal.coherences)
        holds, out = (
            np.broadcast_to(form.holds, experiment.shape),
            np.zeros((4, 4, *experiment.shape)),
        )
        if not holds.all():
            out[...] = sample(experiment, ~holds)
        if holds.any():
            exact = form.mean(self.cross, self.evaluate)
            np.copyto(out[: len(exact), : len(exact)], exact, where=holds)
        return out

    def of_tile(self, experiment: Experiment, wanted: Array) -> Array:
        """Sample the `wanted` members, in groups that have one spectrum."""
        times = 1 if experiment.time is None else len(experiment.time)
        groups = list(_groups(experiment, wanted.reshape(-1, times).sum(axis=1) > 0))
        # From the request alone, so that one seed gives one result whatever ran before.
        work = _piece_count(experiment) * sum(g.size * (s.runs or FEWEST_RUNS) for g, s in groups)
        experiment = replace(experiment, on_kernel=work > plan.KERNEL_FROM)

        def solve(group: tuple[Array, Sources]) -> Array:
            grid, sources = group
            members = _gathered(experiment, grid[..., None] * times)
            parts = progress.each(_mixture(sources))
            return np.sum([share * self._of_group(own, members) for share, own in parts], axis=0)

        out = np.zeros((4, 4, wanted.size // times, times))
        for (grid, _), mean in zip(groups, progress.in_parallel(solve, groups), strict=True):
            out[:, :, grid] = mean
        return out.reshape(4, 4, *experiment.shape)

    def _of_group(self, sources: Sources, members: Experiment) -> Array:
        def of_spin(alone: Experiment) -> Array:
            # The pair's state says which parts of the spin's map must be accurate.
            return self.exact_or(
                lambda *_: self._sampled(sources, replace(alone, state=members.state)), alone
            )

        if _are_independent(members, sources):
            return spin_by_spin(of_spin, members)
        return self._sampled(sources, members)

    def _sampled(self, sources: Sources, members: Experiment) -> Array:
        sample = partial(self._estimate, sources)
        if members.time is None and not self.goal.is_propagator:
            mean, quality = scanned(sample, members)
        else:
            mean, quality = sample(members, members.time, True)
        self.qualities[members.spins].append(quality.reshape(4, -1).max(axis=1))
        return mean

    def _estimate(
        self, sources: Sources, members: Experiment, times: Array | None, relative: bool
    ) -> Estimate:
        """Return the estimate (…, S, M, T) at some `times`, or else at t_ESR."""
        (sharers, count, _), pieces = members.shape, NoiseSlices.of(members).until_free()
        free_from, ends = pieces.stop[:, None], np.broadcast_to(members.end, (1, count, 1))[0]
        wanted = np.maximum(ends, free_from) if times is None else np.tile(times, (count, 1))
        # After the slices no noise reaches the populations.
        asked = wanted if self.goal.coherences else np.minimum(wanted, free_from)
        names, goal = acting(pieces, sources, members.spins), self.goal._replace(relative=relative)
        shape = sharers, *asked.shape
        out = Estimate(np.empty((4, 4, *shape)), np.empty((4, *shape)))

        spans = np.maximum(asked, free_from).max(axis=1)
        for own, span, cycles in progress.each(list(_alike(pieces, spans, together=times is None))):
            distinct, position = np.unique(asked[own], axis=1, return_inverse=True)
            some = members_of(members, own)
            with progress.portion(0.3):
                resolved = sources.averaged_above((256 + 4 * cycles) / span)
                ensemble = Ensemble(some, pieces.of_members(own), resolved, names, distinct, span)
            for whole, values in zip(out, estimate(self.cross, ensemble, goal), strict=True):
                values = values.reshape(*values.shape[:-1], len(own), -1)
                whole[..., own, :] = values[..., position.ravel()]

        # Decay commutes with the turns about z, so it is applied to their mean.
        if nonzero(idle := np.maximum(np.minimum(wanted, ends) - free_from, 0)):
            return out._replace(mean=self.cross(members, Pieces(1, 3, 0.0, idle[None]), out.mean))
        return out


def _piece_count(experiment: Experiment) -> int:
    steps = experiment.schedule
    uses = steps.uses(range(len(steps.order)))
    return sum(piece_count(steps.distinct[index]) * count for index, count in uses.items())


def _groups(experiment: Experiment, wanted: Array) -> Iterator[tuple[Array, Sources]]:
    """Yield the flat indices (S, M) of `wanted` members to solve together, and their noise.

    They have one spectrum and the same terms switched on, and so take the route that each would.
    """
    shape, steps = experiment.members, experiment.schedule.distinct
    own = [
        step if isinstance(step.instant, Turn) else step._replace(instant=None) for step in steps
    ]
    numbers = arrays_in((experiment.sides, *own, *dot_decays(experiment.sides, experiment.uniform)))
    axes = padded(joint_shape(shape_of(*numbers), experiment.noise.shape), len(shape))  # type: ignore[union-attr]
    indices = np.arange(math.prod(shape)).reshape(shape)
    # A flat index is that of a member's first sharer, plus that of the first member's sharer.
    firsts = indices[tuple(map(slice, axes))].ravel()
    sharers = indices[tuple([slice(1 if n > 1 else None) for n in axes])].ravel()

    switches = [np.broadcast_to((x == 0) | np.isinf(x), shape).ravel() for x in numbers]
    labels = np.unique([*switches, wanted | True], axis=1, return_inverse=True)[1].ravel()
    # The pieces of simultaneous parts come in an order that can differ between members.
    is_uneven = any(len(step.parts) > 1 for step in steps)
    most = 1 if is_uneven else max(_PIECES // max(_piece_count(experiment), 1), 1)
    is_wanted = np.zeros(len(wanted), bool)
    is_wanted[firsts] = wanted[firsts[:, None] + sharers].any(axis=1)
    for members, sources in dephasing.spectra_of(experiment):
        for label in np.unique(labels[members]):
            alike = members[(labels[members] == label) & is_wanted[members]]
            for first in range(0, len(alike), most):
                for some in np.split(sharers, range(_SHARERS, len(sharers), _SHARERS)):
                    yield some[:, None] + alike[first : first + most], sources


def _gathered(experiment: Experiment, grid: Array) -> Experiment:
    """Return the members with the flat indices `grid` (S, M, 1), in the shape (S, M, T)."""
    first, every = (experiment.take(own) for own in (grid[:1], grid))
    steps = [
        one if isinstance(one.instant, Turn) else one._replace(instant=each.instant)
        for one, each in zip(first.schedule.distinct, every.schedule.distinct, strict=True)
    ]
    times, schedule = experiment.time, replace(first.schedule, distinct=tuple(steps))
    shape = *grid.shape[:2], 1 if times is None else len(times)
    return replace(first, schedule=schedule, state=every.state, shape=shape, time=times)


def _alike(
    pieces: NoiseSlices, spans: Array, together: bool
) -> Iterator[tuple[Array, float, float]]:
    """Yield the members of each ensemble, and bounds on their span and on their pieces and cycles.

    The bounds are powers of 4 and of 2, so that they are what they would be for a member alone.
    """
    spans = 4 ** np.ceil(np.log2(np.where(spans > 0, spans, 1).clip(1e-100)) / 2)
    sizes = 2 ** np.ceil(np.log2(len(pieces) + 1 + pieces.cycles()))
    for span, size in np.unique([spans, sizes], axis=1).T.tolist():
        members = np.flatnonzero((spans == span) & (sizes == size))
        most = max(int(_ENSEMBLE / size), 1) if together else 1
        yield from ((members[k : k + most], span, size) for k in range(0, len(members), most))


def _are_independent(members: Experiment, sources: Sources) -> bool:
    """Return whether each spin evolves on its own, and with noise of its own."""
    if sources.correlation or not members.are_spins_independent(in_flight=False):
        return False
    parts = [part for step in members.timeline.distinct for part in step.parts]
    both_driven = all(any(nonzero(part.drive[k]) for part in parts) for k in (0, 1))
    return sources.densities["drive"].is_quiet or not both_driven


def _mixture(sources: Sources) -> list[tuple[float, Sources]]:
    """Return the sources whose means make up the member's, each with its share.

    With no correlation, the offsets are drawn apart, which has another sampling error. So
    beside zero the mean is interpolated: at a step there, a fit that starts from zero would stop.
    """
    if not 0 < (share := abs(sources.correlation) / _WEAK) < 1:
        return [(1.0, sources)]
    joint = sources._replace(correlation=math.copysign(_WEAK, sources.correlation))
    return [(1 - share, sources._replace(correlation=0.0)), (share, joint)]


def _with_populations(state: Array, populations: Array) -> Array:
    """Return `state` with the `populations` of another, scaled so that it stays positive."""
    rho = pauli.to_matrix(state)
    old, new = (np.einsum("...ii->...i", x).real for x in (rho, pauli.to_matrix(populations)))
    scale = np.sqrt((np.abs(new) + 1e-14) / (np.abs(old) + 1e-14))
    out = pauli.from_matrix(rho * scale[..., None] * scale[..., None, :])
    out[: pauli.Y, : pauli.Y] = populations[: pauli.Y, : pauli.Y]
    return out
