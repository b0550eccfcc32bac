"""Cross steps that recur, by solving each kind once and multiplying the propagators.

A step that comes later, or with another phase, is the same step in a frame that is turned about z.
One with a tone also meets that tone at another angle. There the period is solved once, and gives a
propagator for each occurrence.
"""

import math
from itertools import islice

import numpy as np

from .._experiment.experiment import Experiment
from .._experiment.pieces import NEITHER, PerSpin, frame_angles
from .._experiment.resolved_steps import ResolvedStep, piece_count
from .._experiment.schedule import Schedule
from .._support import progress
from .._support.arrays import (
    TILE,
    Array,
    Real,
    in_tile,
    joint_shape,
    nonzero,
    padded,
    shape_of,
    stack,
    tiles,
)
from . import compiled, constant, crossing
from .generator import Space

# Each kind's propagator is kept for every member in a tile, which bounds the number of kinds.
_MOST_KINDS = 1024
# Steps times members in one product.
_CHUNK = 2**19


def recur(schedule: Schedule, steps: range, on_kernel: bool) -> bool:
    """Return whether `steps` recur often enough to pay for their propagators."""
    uses = schedule.uses(steps)
    lengths = [piece_count(schedule.distinct[kind]) for kind in uses]
    pieces = sum(length * count for length, count in zip(lengths, uses.values(), strict=True))
    # On the kernel a vector costs far less than a propagator; in NumPy hardly less.
    return len(uses) <= _MOST_KINDS and pieces >= (8 if on_kernel else 3) * sum(lengths)


def cross(
    experiment: Experiment, steps: range, start: Real, on_kernel: bool, state: Array
) -> Array:
    """Take `state` (4, 4, ...) through `steps`, from the rotating frame to the rotating frame."""
    timeline = experiment.timeline
    kinds = experiment.schedule.uses(steps)
    shape, follows_clock, has_tones = padded((), timeline.ndim), False, False
    for step in map(timeline.distinct.__getitem__, kinds):
        shape = joint_shape(shape, step.shape)
        follows_clock |= step.follows_clock
        has_tones |= bool(step.frequencies)
    start = start if follows_clock else 0.0
    shape = joint_shape(shape, shape_of(start))

    # A tile holds about as many propagators as it would otherwise hold members.
    kept = min(len(steps), TILE // 4) if has_tones else len(kinds)
    out = np.empty((4, 4, *joint_shape(state.shape[2:], shape)))
    for box in progress.each(list(tiles(shape, [(shape, TILE // (2 * kept))]))):
        tile = tuple(cut if n > 1 else slice(None) for cut, n in zip(box, shape, strict=True))
        members = experiment.cut(tile)
        most = kept if has_tones else max(_CHUNK // max(math.prod(members.shape), 16), 1)
        train = _Train(members, on_kernel, has_tones)
        out[(slice(None),) * (out.ndim - len(tile)) + tile] = train.cross(
            steps, in_tile(start, tile), most, in_tile(state, tile)
        )
    return out


class _Train:
    """The train of one tile."""

    def __init__(self, experiment: Experiment, on_kernel: bool, has_tones: bool) -> None:
        self._experiment, self._on_kernel, self._has_tones = experiment, on_kernel, has_tones
        self._timeline, self._space = experiment.timeline, Space.of(experiment)
        self._multiply = compiled.multiply if on_kernel else constant.multiply

    def cross(self, steps: range, start: Real, most: int, state: Array) -> Array:
        """Cross `steps`, `most` at a time."""
        timeline, ndim = self._timeline, self._timeline.ndim
        kinds, first_use, order = np.unique(
            timeline.order[steps.start : steps.stop], return_index=True, return_inverse=True
        )
        segments = [timeline.distinct[kind] for kind in kinds]
        phases = np.array(timeline.phases[steps.start : steps.stop]).reshape(-1, *padded((), ndim))
        follows_clock = any(step.follows_clock for step in segments)
        starts, bank = timeline.starts(steps, start), None

        for first in progress.each(range(0, len(steps), most)):
            chunk, phase = order[first : first + most], phases[first : first + most]
            begins = stack(list(islice(starts, len(chunk))), ndim) if follows_clock else 0 * phase
            if self._has_tones:
                matrices = self._each_occurrence(segments, chunk, begins, phase)
                state = self._apply(matrices, np.arange(len(chunk)), NEITHER, state)
                continue
            # Each kind is solved at time 0, with the phase of its first use.
            if bank is None:
                bank = _stacked(
                    list(map(self._propagator, segments, phases[first_use].ravel().tolist()))
                )
            phase = phase - phases[first_use][chunk]
            shifts = (stack([s.shift[k] for s in segments], ndim)[chunk] for k in (0, 1))
            left, right = (shift * begins - phase if nonzero(shift) else -phase for shift in shifts)
            turns = np.diff(left, axis=0, prepend=0), np.diff(right, axis=0, prepend=0)
            state = self._apply(bank, chunk, turns, state)
            state = crossing.turn(self._experiment, state, (left[-1], right[-1]), NEITHER)
        return state

    def _apply(self, bank: Array, order: Array, turns: PerSpin, state: Array) -> Array:
        vectors = self._space.vectors(state)
        return self._space.state(self._multiply(self._space, bank, order.tolist(), turns, vectors))

    def _each_occurrence(
        self, segments: list[ResolvedStep], order: Array, starts: Array, phases: Array
    ) -> Array:
        """Return the propagator of each step, (steps, size, size, ...)."""
        found = {}
        for kind in progress.each(np.unique(order).tolist()):
            # The occurrences are one more batch axis, on which the generator does not depend.
            chosen = order == kind
            matrices = self._propagator(segments[kind], phases[chosen], starts[chosen])
            found[kind] = np.moveaxis(matrices, 2, 0)
        shape = joint_shape(*[matrices.shape[1:] for matrices in found.values()])
        bank = np.empty((len(order), *shape))
        for kind, matrices in found.items():
            bank[order == kind] = matrices
        return bank

    def _propagator(self, step: ResolvedStep, phase: Real, start: Real = 0.0) -> Array:
        """Return a step's propagator (size, size, ...) in the rotating frame."""
        experiment, space = self._experiment, self._space
        ones = padded((), max(self._timeline.ndim, np.ndim(start)))
        is_pair = space.size == 16
        state = np.eye(16).reshape(4, 4, 16, *ones) if is_pair else np.eye(4).reshape(4, 4, *ones)

        azimuth = phase + step.plain.phase
        enter = frame_angles(step.shift, start, azimuth)
        leave = frame_angles(step.shift, start + step.duration, azimuth)
        state = crossing.turn(experiment, state, NEITHER, enter)
        state = crossing.whole_step(experiment, step, start, phase, state, self._on_kernel)
        vectors = space.vectors(crossing.turn(experiment, state, leave, NEITHER))
        return vectors[0].swapaxes(0, 1) if is_pair else vectors


def _stacked(matrices: list[Array]) -> Array:
    return np.stack(np.broadcast_arrays(*matrices))
