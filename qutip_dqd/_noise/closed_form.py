"""The exact mean, where the noise on the offsets only dephases.

Waits, decay and z rotations commute with a turn about z, and a π pulse reverses it. So all that the
noise does between a first and a last rotation is one Gaussian turn, straight after the first. What
follows a last rotation at once is free to be anything, and later waits leave populations alone.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._experiment import pauli
from .._spectra.phases import Waits
from .._support.arrays import Array, Real, components_last, padded
from .._timeline.experiment import Experiment
from .._timeline.instants import Instant
from .._timeline.pieces import Pieces
from .._timeline.schedule import Schedule
from . import dephasing

#: Takes a state (4, 4, ...) through pieces, from the rotating frame to the rotating frame.
Propagate: TypeAlias = Callable[[Experiment, Pieces, Array], Array]

# d/dφ of the map of a turn about z: on a lone spin's components, and for each spin on the pair's.
_ABOUT_Z = pauli.ROTATION_PARTS[2]
_TURNS = np.array([np.kron(_ABOUT_Z, np.eye(4)), np.kron(np.eye(4), _ABOUT_Z)])
# A map that fails to commute by less than this does commute: π has been rounded.
_ROUNDING = 1e-12


def _signs(instant: Instant, spins: tuple[int, ...], ndim: int) -> Array:
    """Return (2, ...): for each spin, the s in map · turn(φ) = turn(sφ) · map, or 0 if none."""
    matrix = components_last(instant.transfer(spins), 2)[..., None, :, :]
    turns = _TURNS if len(spins) == 2 else np.array([_ABOUT_Z * (k in spins) for k in (0, 1)])
    before, after = turns @ matrix, matrix @ turns
    keeps, reverses = (np.abs(before - s * after).max((-2, -1)) < _ROUNDING for s in (1, -1))
    signs = np.where(keeps, 1.0, -1.0 * reverses)
    return signs.reshape(-1, 2).T.reshape(2, *padded(signs.shape[:-1], ndim))


class ClosedForm:
    """The closed form of one tile. It `holds` for some members and output times, or for all."""

    def __init__(self, experiment: Experiment, coherences: bool) -> None:
        """`coherences` says whether they are wanted, or only populations."""
        self._experiment, timeline = experiment, experiment.timeline
        self.holds: bool | Array = True
        for step in map(timeline.distinct.__getitem__, set(timeline.order)):
            if step.parts:
                is_idle = np.logical_not(step.steers(0) | step.steers(1))
                self.holds = self.holds & (is_idle | (step.duration == 0))
        if not np.any(self.holds):
            return

        # The instant steps before the first wait are counted. After that, each wait has a y for
        # each spin, which is 0 from the first step on that mixes its coherences with anything.
        self._lead, self._waits, self._signs = 0, [], []
        y, signs = np.ones((2, *padded((), timeline.ndim))), {}
        first: Real = math.inf
        last: Real = 0.0
        for index, (step, start, _) in zip(timeline.order, timeline, strict=True):
            if step.parts:
                self._waits.append(index)
                self._signs.append(y)
            elif not self._waits:
                self._lead += 1
            elif step.instant:
                if index not in signs:
                    signs[index] = _signs(step.instant, experiment.spins, timeline.ndim)
                y = y * signs[index]
                if not signs[index].all():
                    mixes = signs[index].prod(axis=0) == 0
                    first = np.minimum(first, np.where(mixes, start, math.inf))
                    last, y = np.where(mixes, start, last), y * ~mixes
        self._signs.append(y)

        time = experiment.end if experiment.time is None else experiment.time
        is_over = (first == last) & ((time == last) | (not coherences))
        self.holds = self.holds & ((time < first) | is_over)
        # Populations feel the phase of a spin only if some step mixes it into them.
        self._is_felt = [
            k in experiment.spins
            and (coherences or not all(own[k].all() for own in signs.values()))
            for k in (0, 1)
        ]

    def mean(self, propagate: Propagate, evaluate: Callable[[Experiment], Array]) -> Array:
        """Return the mean of what `evaluate` gives without noise, wherever the form holds."""
        experiment, lead = self._experiment, self._lead
        quiet, state, steps = replace(experiment, noise=None), experiment.state, experiment.schedule
        if not any(self._is_felt):
            return evaluate(quiet)
        for pieces in experiment.timeline.tables(range(lead), 0.0, 2**30):
            state = propagate(experiment, pieces, state)
        used = {index: k for k, index in enumerate(dict.fromkeys(steps.order[lead:]))}
        order = [used[index] for index in steps.order[lead:]]
        steps = Schedule(tuple([steps.distinct[k] for k in used]), order, steps.phases[lead:])
        rest, covariance = replace(quiet, schedule=steps), self._covariance()
        if experiment.time is None:
            return evaluate(replace(rest, state=dephasing.dephased(state, covariance)))

        # Each time has its own covariance. So each order of coherence is solved on its own.
        orders = dephasing.ORDERS.reshape(-1, *padded((), len(experiment.shape)), 4, 4)
        parts = pauli.from_matrix(pauli.to_matrix(state) * orders)
        solved = evaluate(replace(rest, state=parts, shape=(len(orders), *experiment.shape)))
        kept = (np.exp(-dephasing.exponents(covariance)) * orders).max(axis=(-2, -1))
        return (solved * kept).sum(axis=2)

    def _covariance(self) -> Array:
        """Return that of the two spins' angles, (..., 2, 2)."""
        experiment, times, members = (
            self._experiment,
            self._experiment.time,
            self._experiment.members,
        )
        used, order = np.unique(np.array(self._waits, int), return_inverse=True)
        durations = [experiment.timeline.distinct[index].duration for index in used]
        # One more wait reaches from t_ESR to the last output.
        durations.append(0.0 if times is None else np.maximum(times.max() - experiment.end, 0))
        flat = np.array([np.broadcast_to(own, members).ravel() for own in durations])
        outputs = None if times is None else np.tile(times, (flat.shape[1], 1))
        waits = Waits(flat, [*order.tolist(), len(used)], outputs)

        signs = np.stack(np.broadcast_arrays(*self._signs), axis=1)
        signs[np.logical_not(self._is_felt)] = 0
        signs = np.broadcast_to(signs, (*signs.shape[:2], *members)).reshape(
            2, len(self._signs), -1
        )
        out = np.empty((flat.shape[1], 1 if times is None else len(times), 2, 2))
        for own, sources in dephasing.spectra_of(experiment):
            rows = own if len(own) < len(out) else slice(None)
            out[rows] = dephasing.covariance(sources, waits.take(rows), signs[..., rows])
        return out.reshape(*experiment.shape, 2, 2)
