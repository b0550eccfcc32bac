"""The way from a tile down to ensembles: by closed form, by group, by spin, and by scan."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._experiment.noise import Sources
from .._pair import compiled
from .._pair.independent import spin_by_spin
from .._support import progress
from .._support.arrays import Array, nonzero
from .._timeline.experiment import Experiment
from .._timeline.pieces import Pieces
from .closed_form import ClosedForm, Propagate
from .draws import MIN_RUNS
from .ensemble import Ensemble, acting
from .estimate import Estimate, Goal, estimate
from .groups import count_pieces, ensembles_of, gathered, groups_of
from .scan import scanned
from .slices import NoiseSlices, members_of

# Up to this correlation a mean is a straight line, to within 1e-4.
_WEAK = 0.04


class Sampler(NamedTuple):
    """One pass over a tile. Its methods return a mean (4, 4, ...), and note its quality."""

    propagate: Propagate
    evaluate: Callable[[Experiment], Array]
    goal: Goal
    qualities: dict[tuple[int, ...], list[Array]]

    def exact_or(
        self, sample: Callable[[Experiment, Array], Array], experiment: Experiment
    ) -> Array:
        """Return the closed form where there is one. `sample` is told where there is none."""
        form = ClosedForm(experiment, self.goal.coherences)
        holds = np.broadcast_to(form.holds, experiment.shape)
        out = np.zeros((4, 4, *experiment.shape))
        if not holds.all():
            out[...] = sample(experiment, ~holds)
        if holds.any():
            exact = form.mean(self.propagate, self.evaluate)
            np.copyto(out[: len(exact), : len(exact)], exact, where=holds)
        return out

    def of_tile(self, experiment: Experiment, wanted: Array) -> Array:
        """Sample the `wanted` members, in groups that have one spectrum."""
        times = 1 if experiment.time is None else len(experiment.time)
        groups = list(groups_of(experiment, wanted.reshape(-1, times).sum(axis=1) > 0))
        # From the request alone, so that one seed gives one result whatever ran before.
        work = count_pieces(experiment) * sum(g.size * (s.runs or MIN_RUNS) for g, s in groups)
        experiment = compiled.with_engine(experiment, work, repeatable=True)

        def solve(group: tuple[Array, Sources]) -> Array:
            grid, sources = group
            members = gathered(experiment, grid[..., None] * times)
            parts = progress.each(_mixture(sources))
            return np.sum([share * self._of_group(own, members) for share, own in parts], axis=0)

        out = np.zeros((4, 4, wanted.size // times, times))
        for (grid, _), mean in zip(groups, progress.in_parallel(solve, groups), strict=True):
            out[:, :, grid] = mean
        return out.reshape(4, 4, *experiment.shape)

    def _of_group(self, sources: Sources, members: Experiment) -> Array:
        def of_spin(alone: Experiment) -> Array:
            # The pair's state says which parts of the spin's map must be accurate.
            counted = replace(alone, state=members.state)
            return self.exact_or(lambda *_: self._sampled(sources, counted), alone)

        if _are_independent(members, sources):
            return spin_by_spin(of_spin, members)
        return self._sampled(sources, members)

    def _sampled(self, sources: Sources, members: Experiment) -> Array:
        sample = partial(self._estimate, sources)
        if members.time is None and not self.goal.is_propagator:
            mean, quality = scanned(sample, members)
        else:
            mean, quality = sample(members, members.time, False)
        self.qualities[members.spins].append(quality.reshape(4, -1).max(axis=1))
        return mean

    def _estimate(
        self, sources: Sources, members: Experiment, times: Array | None, is_shared: bool
    ) -> Estimate:
        """Return the estimate (…, S, M, T) at some `times`, or else at t_ESR."""
        (sharers, count, _), pieces = members.shape, NoiseSlices.of(members).until_free()
        free_from, ends = pieces.stop[:, None], np.broadcast_to(members.end, (1, count, 1))[0]
        wanted = np.maximum(ends, free_from) if times is None else np.tile(times, (count, 1))
        # After the slices no noise reaches the populations.
        asked = wanted if self.goal.coherences else np.minimum(wanted, free_from)
        names, goal = (
            acting(pieces, sources, members.spins),
            self.goal._replace(is_shared=is_shared),
        )
        shape = sharers, *asked.shape
        out = Estimate(np.empty((4, 4, *shape)), np.empty((4, *shape)))

        spans = np.maximum(asked, free_from).max(axis=1)
        ensembles = list(ensembles_of(pieces, spans, sources, together=times is None))
        for own, span, felt in progress.each(ensembles):
            distinct, position = np.unique(asked[own], axis=1, return_inverse=True)
            some = members_of(members, own)
            with progress.portion(0.3):
                ensemble = Ensemble(some, pieces.of_members(own), felt, names, distinct, span)
            for whole, values in zip(out, estimate(self.propagate, ensemble, goal), strict=True):
                values = values.reshape(*values.shape[:-1], len(own), -1)
                whole[..., own, :] = values[..., position.ravel()]

        # Decay commutes with the turns about z, so it is applied to their mean.
        if nonzero(idle := np.maximum(np.minimum(wanted, ends) - free_from, 0)):
            return out._replace(
                mean=self.propagate(members, Pieces(1, 3, 0.0, idle[None]), out.mean)
            )
        return out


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
