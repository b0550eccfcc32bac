"""Take a batch apart into the means over noise that must be sampled.

1. Whatever has a closed form takes no runs.
2. The rest is cut into *groups* with one spectrum, whose batch is (S, M, T): the sharers of one
   member's runs, such as initial states; the members; and the output times.
3. Independent spins with independent noise are averaged one at a time, with step 1 for each.
4. The durations of a long last step share their runs, as a `scan`.
5. Members of similar length form an `Ensemble`, whose mean is then estimated.

A *member* is one set of parameters in a batch. A *run* is one realisation of the noise. A *piece*
is the time between two switches of the controls. A *lone* spin is an independent one that is solved
without its partner; `spins` names those that evolve. A step's *parts* are its simultaneous pulses
and waits.

An experiment's steps stop at `end`, and `time` holds its output times or is None. `Sources` is one
member's noise: `densities` holds the spectrum of each *source* (left or right offset, exchange,
drive), `correlation` is that of the two offsets, and `runs` is the user's number or 0. An
`Estimate` is a mean (4, 4, ...) of Pauli components and its `quality` (QUALITY_ROWS, ...): the
standard error, the relative one, the bias and the runs. The `Goal` says what must be accurate: the
`coherences` or only populations, small probabilities too (`is_relative`), or all sharers together
as the states that fix one gate (`is_propagator`).

`ClosedForm.holds` says for each member and time whether the mean is exact without runs. `gathered`
makes a group's experiment from its flat indices, and `members_of` picks some of its M members.
`MIN_RUNS` is the fewest runs that a mean takes by default. `acting_sources` names the sources that
have noise and a term to act through. A spectrum `is_quiet` if it is zero. A part's `drive` holds
its Rabi frequency on each spin. `Pieces` has `length` rows and `ndim` batch axes, and with no terms
it only decays.
"""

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
from .closed_form import ClosedForm, Evaluate, Propagate
from .draws import MIN_RUNS
from .ensemble import Ensemble, acting_sources
from .estimate import QUALITY_ROWS, Estimate, estimate
from .goal import Goal
from .groups import count_pieces, ensembles_of, gathered, groups_of
from .scan import scanned
from .slices import NoiseSlices, members_of

# Up to this correlation a mean is linear in it, to within 1e-4.
_WEAK_CORRELATION = 0.04
# The share of an ensemble's time that its set-up takes, for the progress bar.
_SET_UP_SHARE = 0.3


class Sampler(NamedTuple):
    """One pass over a batch. Its methods return a mean state (4, 4, ...) of Pauli components."""

    #: A solver without noise: it takes a state through pieces, or gives an experiment's states.
    propagate: Propagate
    evaluate: Evaluate
    goal: Goal
    #: Under the spins that were sampled, each mean's worst `Estimate.quality` is appended here.
    qualities: dict[tuple[int, ...], list[Array]]

    def mean(self, experiment: Experiment) -> Array:
        """Return the mean of any batch."""
        return self._exact_or_sampled(experiment, partial(self._by_groups, experiment))

    def _exact_or_sampled(self, experiment: Experiment, sample: Callable[[Array], Array]) -> Array:
        """Return the closed form where there is one. `sample` is told where there is none."""
        closed_form = ClosedForm(experiment, self.goal.coherences)
        is_exact = np.broadcast_to(closed_form.holds, experiment.shape)
        out = np.zeros((4, 4, *experiment.shape))
        if not is_exact.all():
            out[...] = sample(~is_exact)
        if is_exact.any():
            exact = closed_form.mean(self.propagate, self.evaluate)
            size = len(exact)  # 2 if it holds only the populations
            np.copyto(out[:size, :size], exact, where=is_exact)
        return out

    def _by_groups(self, experiment: Experiment, is_wanted: Array) -> Array:
        """Sample the members that have a wanted entry, with the groups on all threads."""
        times = 1 if experiment.time is None else len(experiment.time)
        # Each group is its flat indices (S, M) in the batch, and its noise.
        groups = list(groups_of(experiment, is_wanted.reshape(-1, times).sum(axis=1) > 0))
        runs = sum(indices.size * (sources.runs or MIN_RUNS) for indices, sources in groups)
        # Use the compiled solver if so many matrix exponentials repay its start. `reproducible`
        # makes that choice depend on the work alone, so that a seed gives one result.
        exponentials = runs * count_pieces(experiment)
        experiment = compiled.with_engine(experiment, exponentials, reproducible=True)

        def solve(indices_and_sources: tuple[Array, Sources]) -> Array:
            """Return the mean (4, 4, S, M, T) of one group."""
            indices, sources = indices_and_sources
            # From the flat indices (S, M) of members to those (S, M, 1) of their first outputs.
            group = gathered(experiment, indices[..., None] * times)
            mixture = progress.each(_mixture(sources))
            return np.sum([share * self._of_group(group, part) for share, part in mixture], axis=0)

        out = np.zeros((4, 4, is_wanted.size // times, times))
        for (indices, _), mean in zip(groups, progress.in_parallel(solve, groups), strict=True):
            out[:, :, indices] = mean
        return out.reshape(4, 4, *experiment.shape)

    def _of_group(self, group: Experiment, sources: Sources) -> Array:
        """Return the mean (4, 4, S, M, T) of one group, spin by spin where that is allowed."""

        def of_spin(alone: Experiment) -> Array:
            """Return a lone spin's mean Pauli transfer matrix (4, 4, S, M, T).

            Its own axis, the first for the left spin, is the output, and its partner's the input.
            `alone.state` is the unit matrix, which the closed form propagates. The runs of a lone
            spin always start from that too, and use their `state` only to judge the accuracy.
            """
            judged = replace(alone, state=group.state)
            return self._exact_or_sampled(alone, lambda _: self._sampled(judged, sources))

        # `spin_by_spin` calls `of_spin` for each lone spin's transfer matrix, and applies both.
        if _are_independent(group, sources):
            return spin_by_spin(of_spin, group)
        return self._sampled(group, sources)

    def _sampled(self, group: Experiment, sources: Sources) -> Array:
        """Return a group's mean (4, 4, S, M, T) over runs, and record its worst quality."""

        def of_scan(members: Experiment, shared_times: Array | None) -> Estimate:
            """Return the estimate that `scanned` asks for: at `shared_times`, or at the end."""
            # With `shared_times`, several members are read as the outputs of one longer step. Such
            # a scan leaves small probabilities to the members' own runs.
            goal = self.goal._replace(is_relative=shared_times is None)
            return self._estimate(members, sources, shared_times, goal)

        if group.time is None and not self.goal.is_propagator:
            mean, quality = scanned(of_scan, group)
        else:
            mean, quality = self._estimate(group, sources, group.time, self.goal)
        self.qualities[group.spins].append(quality.reshape(QUALITY_ROWS, -1).max(axis=1))
        return mean

    def _estimate(
        self, group: Experiment, sources: Sources, times: Array | None, goal: Goal
    ) -> Estimate:
        """Return the estimate (…, S, M, T) at some `times`, or else at the end of the steps."""
        sharers, members, _ = group.shape
        # After these pieces the spins are free: they only precess and decay.
        pieces = NoiseSlices.of(group).until_free(group)
        free_from = pieces.stop[:, None]  # (M, 1): the time at which the last of them stops
        end = np.broadcast_to(group.end, (1, members, 1))[0]  # (M, 1)
        # The output times, (M, T). The maximum only guards against rounding.
        outputs = np.maximum(end, free_from) if times is None else np.tile(times, (members, 1))
        # Precession leaves the populations alone, so these need no runs beyond the pieces.
        sampled_times = outputs if goal.coherences else np.minimum(outputs, free_from)  # (M, T)

        shape = (sharers, *outputs.shape)
        total = Estimate(np.empty((4, 4, *shape)), np.empty((QUALITY_ROWS, *shape)))
        source_names = acting_sources(pieces, sources, group.spins)
        # For how long each member needs its noise, (M,).
        spans = np.maximum(sampled_times, free_from).max(axis=1)
        # An ensemble has either several members or several times, so with `times` each member is
        # one. Each comes as its `rows` among the M members, a bound on their spans, and the
        # `sources` with spectral detail that is too fast for them binned.
        ensembles = list(ensembles_of(pieces, spans, sources, one_by_one=times is not None))
        for rows, max_span, binned in progress.each(ensembles):
            distinct_times, position = np.unique(sampled_times[rows], axis=1, return_inverse=True)
            with progress.portion(_SET_UP_SHARE):
                experiment, its_pieces = members_of(group, rows), pieces.of_members(rows)
                ensemble = Ensemble(
                    experiment, its_pieces, binned, source_names, distinct_times, max_span
                )
            for out, values in zip(total, estimate(self.propagate, ensemble, goal), strict=True):
                values = values.reshape(*values.shape[:-1], len(rows), -1)  # (…, S, rows, times)
                out[..., rows, :] = values[..., position.ravel()]

        # Decay commutes with precession, so that of the free steps is applied to the mean.
        free_time = np.maximum(np.minimum(outputs, end) - free_from, 0)
        if nonzero(free_time):
            decay = Pieces(length=1, ndim=3, start=0.0, duration=free_time[None])
            return total._replace(mean=self.propagate(group, decay, total.mean))
        return total


def _are_independent(group: Experiment, sources: Sources) -> bool:
    """Return whether each spin evolves on its own, and with noise of its own."""
    # Only the time in the dots counts, and not the electrons' release from them.
    if sources.correlation or not group.are_spins_independent(after_release=False):
        return False
    parts = [part for step in group.timeline.distinct for part in step.parts]
    are_both_driven = all(any(nonzero(part.drive[k]) for part in parts) for k in (0, 1))
    # The drives on both spins share one noise.
    return sources.densities["drive"].is_quiet or not are_both_driven


def _mixture(sources: Sources) -> list[tuple[float, Sources]]:
    """Return the noises whose means make up that of `sources`, each after its share.

    With no correlation the offsets are drawn apart, which has another sampling error. A fit that
    starts from zero would stop at that jump. So for a weak correlation the mean is interpolated.
    """
    share = abs(sources.correlation) / _WEAK_CORRELATION
    if not 0 < share < 1:
        return [(1.0, sources)]
    correlated = sources._replace(correlation=math.copysign(_WEAK_CORRELATION, sources.correlation))
    return [(1 - share, sources._replace(correlation=0.0)), (share, correlated)]
