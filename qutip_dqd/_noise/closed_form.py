"""The exact mean over noise, for protocols of waits and ideal pulses.

Waits with no exchange, decay and z rotations commute with a rotation about z, and a π pulse
reverses it. So all that the offsets' noise η does to a spin is one rotation about z, by the
Gaussian angle

    φ = ∫ y(t) η(t) dt,

straight after the *opening* steps, which come before the first wait. The switching function y = ±1
changes sign at each π pulse. The mean is then the noise-free evolution of a dephased state.

Any other instant step *mixes* a spin's coherences with its populations, and y is 0 from there on.
The form still holds at the time of that step, and later for the populations, if no more follow.

A state is (4, 4, ...) Pauli components. M counts members, and T output times.

A *member* is one set of parameters in a batch. An *instant* step, such as a `Rotation` or a
`Measure`, takes no time. A schedule holds each *distinct* step once, and its `order` lists their
numbers as they occur. A step's *parts* are its simultaneous pulses and waits. An *offset* is what
adds to a spin's splitting. A *piece* is the time between two switches of the controls. An
experiment's steps stop at `end`, and `time` holds its output times or is None. `spins` names those
that evolve, 0 (left) and 1 (right). One that is solved without its partner is *lone*. Iterating
over a timeline gives each step with its start and its phase.

Pauli components are r[a, b] = ⟨σa ⊗ σb⟩, in the order 1, z, y, x. `pauli.to_matrix` gives ρ (...,
4, 4) from them, and `components_last(x, 2)` moves two leading axes to the end. A step's `instant`
is its map if it takes no time, and a schedule's `phases` holds each step's phase. `timeline.ndim`
counts the batch axes. `padded(shape, n)` puts 1s before a shape until it has n axes. `Waits` holds
`durations` (distinct, M), the `order` in which those are waited, and the output `times` (M, T).
`dephasing.dephased` averages a state over Gaussian angles with a covariance.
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
from .slices import ALL_PIECES

#: Takes a state through pieces of the timeline, from the rotating frame to the rotating frame.
Propagate: TypeAlias = Callable[[Experiment, Pieces, Array], Array]
#: Gives the state of an experiment that has no noise, at its output times or else at its end.
Evaluate: TypeAlias = Callable[[Experiment], Array]

# The generator of a rotation about z: on a lone spin's components, and for each spin on the pair's.
_ABOUT_Z = pauli.ROTATION_PARTS[2]
_PAIR_ABOUT_Z = np.array([np.kron(_ABOUT_Z, np.eye(4)), np.kron(np.eye(4), _ABOUT_Z)])
# A map that fails to commute by less than this does commute: π has been rounded.
_ROUNDING = 1e-12


def _sign_changes(instant: Instant, spins: tuple[int, ...], ndim: int) -> Array:
    """Return (2, ...): the factor 1, −1 or 0 by which an instant step multiplies each spin's y.

    It is 1 if the step's Pauli transfer matrix commutes with the generator, and −1 if they
    anticommute. The batch has `ndim` axes.
    """
    # The matrix acts on the `spins` that evolve, and gets an axis for the two generators.
    matrix = components_last(instant.transfer(spins), 2)[..., None, :, :]
    is_pair = len(spins) == 2
    generators = _PAIR_ABOUT_Z if is_pair else np.array([_ABOUT_Z * (k in spins) for k in (0, 1)])
    before, after = generators @ matrix, matrix @ generators  # (..., 2, size, size)
    commutes = np.abs(before - after).max(axis=(-2, -1)) < _ROUNDING
    anticommutes = np.abs(before + after).max(axis=(-2, -1)) < _ROUNDING
    signs = np.where(commutes, 1.0, -1.0 * anticommutes)
    return signs.reshape(-1, 2).T.reshape(2, *padded(signs.shape[:-1], ndim))


class ClosedForm:
    """The closed form of a batch. It `holds` for some members and output times, or for all."""

    def __init__(self, experiment: Experiment, coherences: bool) -> None:
        """`coherences` says whether they are wanted, or only populations."""
        self._experiment, timeline = experiment, experiment.timeline

        # 1. No step that takes time may have a drive or an exchange, the residual one included.
        self.holds: bool | Array = True
        for step in map(timeline.distinct.__getitem__, set(timeline.order)):
            if step.parts:
                # `steers` says for each member whether anything but its offset acts on a spin.
                is_free = np.logical_not(step.steers(0) | step.steers(1))
                self.holds = self.holds & (is_free | (step.duration == 0))
        if not np.any(self.holds):
            return

        # 2. Count the opening steps. Note each wait's distinct step and its y (2, ...).
        self._opening_steps, self._waits, self._signs = 0, [], []
        y, sign_changes = np.ones((2, *padded((), timeline.ndim))), {}
        # The times of the first and the last step that mixes, for each member.
        first_mixing: Real = math.inf
        last_mixing: Real = 0.0
        for number, (step, start, _) in zip(timeline.order, timeline, strict=True):
            if step.parts:
                self._waits.append(number)
                self._signs.append(y)
            elif not self._waits:
                self._opening_steps += 1
            elif step.instant:
                if number not in sign_changes:
                    sign_changes[number] = _sign_changes(
                        step.instant, experiment.spins, timeline.ndim
                    )
                y = y * sign_changes[number]
                if not sign_changes[number].all():
                    mixes = sign_changes[number].prod(axis=0) == 0
                    first_mixing = np.minimum(first_mixing, np.where(mixes, start, math.inf))
                    last_mixing, y = np.where(mixes, start, last_mixing), y * ~mixes
        self._signs.append(y)  # after the last step

        # 3. An output comes before all mixing, or all mixing happens at one time.
        time = experiment.end if experiment.time is None else experiment.time
        is_mixed_once = (first_mixing == last_mixing) & ((time == last_mixing) | (not coherences))
        self.holds = self.holds & ((time < first_mixing) | is_mixed_once)

        # Populations depend on the phase of a spin only if some step mixes it into them.
        is_mixed = [not all(signs[k].all() for signs in sign_changes.values()) for k in (0, 1)]
        self._phase_matters = [
            k in experiment.spins and (coherences or is_mixed[k]) for k in (0, 1)
        ]

    def mean(self, propagate: Propagate, evaluate: Evaluate) -> Array:
        """Return the mean of `evaluate` over the noise. It is right wherever the form holds."""
        experiment, opening = self._experiment, self._opening_steps
        quiet = replace(experiment, noise=None)
        if not any(self._phase_matters):
            return evaluate(quiet)
        state = experiment.state
        # Take the state through the opening steps. `tables` yields their pieces, many at a time.
        for pieces in experiment.timeline.tables(range(opening), start=0.0, max_pieces=ALL_PIECES):
            state = propagate(experiment, pieces, state)
        rest = replace(quiet, schedule=_without_first(experiment.schedule, opening))
        covariance = self._covariance()
        if experiment.time is None:
            return evaluate(replace(rest, state=dephasing.dephased(state, covariance)))

        # Each time has its own covariance. So each order of coherence is solved on its own, along
        # a new first batch axis, and is damped afterwards. An *order* is the elements of ρ that
        # decay alike. `masks` (orders, ..., 4, 4) picks them, and `exponents` gives each element's
        # decay exponent.
        masks = dephasing.COHERENCE_ORDERS.reshape(-1, *padded((), len(experiment.shape)), 4, 4)
        by_order = pauli.from_matrix(pauli.to_matrix(state) * masks)
        solved = evaluate(replace(rest, state=by_order, shape=(len(masks), *experiment.shape)))
        damping = (np.exp(-dephasing.exponents(covariance)) * masks).max(axis=(-2, -1))
        return (solved * damping).sum(axis=2)

    def _covariance(self) -> Array:
        """Return the covariance of the two spins' angles, (..., 2, 2)."""
        experiment = self._experiment
        times, shape = experiment.time, experiment.members  # the batch, with T counted as 1
        members = math.prod(shape)

        numbers, order = np.unique(np.array(self._waits, int), return_inverse=True)
        durations = [experiment.timeline.distinct[number].duration for number in numbers]
        # One more wait reaches from the end of the steps to the last output.
        durations.append(0.0 if times is None else np.maximum(times.max() - experiment.end, 0))
        waits = Waits(
            durations=np.array([np.broadcast_to(x, shape).ravel() for x in durations]),
            order=[*order.tolist(), len(numbers)],
            times=None if times is None else np.tile(times, (members, 1)),
        )
        # y, as (2 spins, waits, ...) and then (2, waits, M).
        signs = np.stack(np.broadcast_arrays(*self._signs), axis=1)
        signs[np.logical_not(self._phase_matters)] = 0
        signs = np.broadcast_to(signs, (*signs.shape[:2], *shape)).reshape(2, -1, members)

        out = np.empty((*waits.shape, 2, 2))  # (M, T, 2, 2)
        # Each distinct noise of the batch, after the flat indices of the members that have it.
        for indices, sources in dephasing.spectra_of(experiment):
            rows = indices if len(indices) < members else slice(None)  # All need no copy.
            out[rows] = dephasing.covariance(sources, waits.take(rows), signs[..., rows])
        return out.reshape(*experiment.shape, 2, 2)


def _without_first(schedule: Schedule, count: int) -> Schedule:
    """Drop the first `count` steps, and the distinct steps that only they use."""
    order = schedule.order[count:]
    new_numbers = {number: new for new, number in enumerate(dict.fromkeys(order))}
    distinct = tuple([schedule.distinct[number] for number in new_numbers])
    return Schedule(distinct, [new_numbers[number] for number in order], schedule.phases[count:])
