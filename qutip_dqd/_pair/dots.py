"""Carry the spin pair through the timed steps, while both electrons are in the dots.

Frames differ only by turns about z, which leave populations alone. So a state stays in the frame
of its last leg until another one is needed.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._experiment import pauli
from .._experiment.experiment import Experiment
from .._experiment.pieces import NEITHER, PerSpin, frame_angles
from .._linear.folding import contract
from .._support import progress
from .._support.arrays import Array, Real, Shape, Tile, in_tile, joint_shape, tiles
from . import crossing
from .legs import Leg, legs

# A propagator costs 16 states, so it pays once it serves about as many.
_REUSE = 16
# Members in one matrix product: large enough to be quick, small enough to stay in the cache.
_PRODUCT_CHUNK = 2**17


class Walk:
    """A state (4, 4, ...) on its way along the timeline."""

    def __init__(self, experiment: Experiment, on_kernel: bool) -> None:
        self.experiment, self.on_kernel = experiment, on_kernel
        self.state = experiment.state
        self.frame: PerSpin = NEITHER
        self.time: Real = 0.0

    def turn_to(self, frame: PerSpin) -> Array:
        """Change the frame, and return the state."""
        self.state = crossing.turn(self.experiment, self.state, self.frame, frame)
        self.frame = frame
        return self.state

    def legs(self, steps: range) -> Iterator[Leg]:
        """Yield the legs of `steps`, which begin now, with the state ready to enter each."""
        for leg in progress.weighted(legs(self.experiment, steps, self.time, self.on_kernel)):
            self.turn_to(frame_angles(leg.shift, self.time, 0.0))
            yield leg
            self.time = leg.stop()
            self.frame = frame_angles(leg.shift, self.time, leg.phase)

    def cross(self, leg: Leg) -> None:
        """Take the state through a leg."""
        matrix = self.shared_propagator(leg)
        self.state = leg.cross(self.state) if matrix is None else contract(matrix, self.state)

    def shared_propagator(self, leg: Leg, others: Shape = ()) -> Array | None:
        """Return a leg's propagator (4, 4, 4, 4, ...) if enough members of the state share it.

        `others` is the shape of whatever else the propagator is going to be multiplied by.
        """
        if self.state.size <= 16 * _REUSE:
            return None
        own = joint_shape(leg.shape, others)
        if math.prod(joint_shape(own, self.state.shape[2:])) <= _REUSE * math.prod(own):
            return None
        matrix = leg.cross(np.eye(16).reshape(4, 4, 16, *[1] * (self.state.ndim - 2)))
        return matrix.reshape(4, 4, 4, 4, *matrix.shape[3:])


def final(experiment: Experiment, on_kernel: bool, coherences: bool) -> Array:
    """Return the state (4, 4, ...) at t_ESR: in the rotating frame, if `coherences` matter."""
    walk = Walk(experiment, on_kernel)
    for leg in walk.legs(experiment.timeline.steps):
        walk.cross(leg)
    return walk.turn_to(NEITHER) if coherences else walk.state


def readings(
    experiment: Experiment, on_kernel: bool, left: Array, right: Array
) -> Iterator[tuple[Tile, Array]]:
    """Apply a map (2, 2, ...) to each spin's (1, z) at t_ESR, and yield the result tile by tile.

    The maps join the last leg's propagator, so a large batch of whole states is never formed.
    """
    walk, matrix = Walk(experiment, on_kernel), None
    for leg in walk.legs(experiment.timeline.steps):
        if leg.is_last:
            matrix = walk.shared_propagator(leg, joint_shape(left.shape[2:], right.shape[2:]))
        if matrix is None:
            walk.cross(leg)
        if leg.is_last:
            break
    if matrix is None:
        yield (), pauli.per_spin(left, right, walk.state)
        return
    matrix = pauli.per_spin(left, right, matrix)
    # Cutting the first axis first makes each tile one stretch of the result's memory.
    shape = experiment.shape
    rows = (shape[0], *[1] * (len(shape) - 1)), _PRODUCT_CHUNK // math.prod(shape[1:])
    for tile in tiles(shape, [rows, (shape, _PRODUCT_CHUNK)]):
        yield tile, contract(in_tile(matrix, tile), in_tile(walk.state, tile))
        progress.check()
