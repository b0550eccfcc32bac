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

from ..._experiment import dephasing, pauli
from ..._experiment.experiment import Experiment
from ..._experiment.instants import Instant
from ..._experiment.phases import Waits
from ..._experiment.pieces import Pieces
from ..._experiment.schedule import Schedule
from ..._support.arrays import Array, Real, nonzero, padded, stack

#: Takes a state (4, 4, ...) through pieces, from the rotating frame to the rotating frame.
Cross: TypeAlias = Callable[[Experiment, Pieces, Array], Array]

# d/dφ of the map of a turn about z, on one spin's components.
_ABOUT_Z = np.array([[0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, -1], [0, 0, 1, 0]])
# A map that fails to commute by less than this does commute: π has been rounded.
_ROUNDING = 1e-12


def _signs(instant: Instant, spins: tuple[int, ...], ndim: int) -> Array:
    """Return (2, ...): for each spin, the s in map · turn(φ) = turn(sφ) · map, or zeros if none."""
    matrix = instant.transfer(spins)
    matrix = np.moveaxis(matrix, (0, 1), (-2, -1))
    signs, holds = np.zeros((2, *padded(matrix.shape[:-2], ndim))), True
    turns = [np.kron(_ABOUT_Z, np.eye(4)), np.kron(np.eye(4), _ABOUT_Z)]
    for k in spins:
        turn = turns[k] if len(spins) == 2 else _ABOUT_Z
        before, after = turn @ matrix, matrix @ turn
        keeps, reverses = (np.abs(before - s * after).max((-2, -1)) < _ROUNDING for s in (1, -1))
        signs[k], holds = np.where(keeps, 1, -1), holds & (keeps | reverses)
    return signs * holds


class ClosedForm:
    """The closed form of one tile.

    Attributes
    ----------
    holds : bool or ndarray
        For each member and output time, whether there is one.
    """

    def __init__(self, experiment: Experiment, coherences: bool) -> None:
        """`coherences` says whether they are wanted, or only populations."""
        self._experiment, timeline, spins = experiment, experiment.timeline, experiment.spins
        self.holds: bool | Array = True
        signs: dict[int, Array] = {}
        for index in set(timeline.order):
            step = timeline.distinct[index]
            if step.parts:
                is_idle = np.logical_not(step.steers(0) | step.steers(1))
                self.holds = self.holds & (is_idle | (step.duration == 0))
        if not np.any(self.holds):
            return

        # y for each spin in each wait. It is 0 from the first step on that does not commute.
        y = np.reshape([float(k in spins) for k in (0, 1)], (2, *padded((), timeline.ndim)))
        self._lead, self._waits, self._signs = 0, [], []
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
                    signs[index] = _signs(step.instant, spins, timeline.ndim)
                y = y * signs[index]
                if nonzero(mixes := signs[index][spins[0]] == 0):
                    first = np.minimum(first, np.where(mixes, start, math.inf))
                    last = np.where(mixes, start, last)
        self._signs.append(y)

        time = experiment.end if experiment.time is None else experiment.time
        is_over = (first == last) & ((time == last) | (not coherences))
        self.holds = self.holds & ((time < first) | is_over)
        self._matters = coherences or bool(np.any(time >= first))

    def mean(self, cross: Cross, evaluate: Callable[[Experiment], Array]) -> Array:
        """Return the mean of what `evaluate` gives without noise, wherever the form `holds`."""
        experiment, lead = self._experiment, self._lead
        quiet, state = replace(experiment, noise=None), experiment.state
        if not self._matters:
            return evaluate(quiet)
        for pieces in experiment.timeline.tables(range(lead), 0.0, 2**30):
            state = cross(experiment, pieces, state)
        steps = experiment.schedule
        rest = replace(
            quiet, schedule=Schedule(steps.distinct, steps.order[lead:], steps.phases[lead:])
        )
        covariance = self._covariance()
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
        experiment, times = self._experiment, self._experiment.time
        members, count = experiment.members, math.prod(experiment.members)
        used, order = np.unique(np.array(self._waits, int), return_inverse=True)
        durations = [experiment.timeline.distinct[index].duration for index in used]
        # One more wait reaches from t_ESR to the last output.
        durations.append(0.0 if times is None else np.maximum(times.max() - experiment.end, 0))
        waits = Waits(
            np.broadcast_to(stack(durations, len(members)), (len(durations), *members)).reshape(
                -1, count
            ),
            [*order.tolist(), len(used)],
            None if times is None else np.broadcast_to(times, (count, len(times))),
        )
        signs = np.stack([np.broadcast_to(y, self._signs[-1].shape) for y in self._signs], axis=1)
        signs = np.broadcast_to(signs, (*signs.shape[:2], *members)).reshape(2, -1, count)

        out = np.empty((count, 1 if times is None else len(times), 2, 2))
        for own, sources in dephasing.spectra_of(experiment):
            own_signs = signs[..., own] if len(own) < count else signs
            out[own] = dephasing.covariance(sources, waits.take(own), own_signs)
        return out.reshape(*experiment.shape, 2, 2)
