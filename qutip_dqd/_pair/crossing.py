"""Cross pieces, or a whole step, by the solver that their terms call for."""

import math

from .._experiment import pauli
from .._experiment.experiment import Experiment
from .._experiment.pieces import NEITHER, PerSpin, Pieces
from .._experiment.resolved_steps import ResolvedStep
from .._support import progress
from .._support.arrays import Array, Real, nonzero
from . import constant, floquet

# Pieces times members in one table. It bounds the memory, and in NumPy stays in the cache.
_KERNEL_CHUNK, _NUMPY_CHUNK = 2**17, 512


def turn(experiment: Experiment, state: Array, old: PerSpin, new: PerSpin) -> Array:
    """Take `state` from one frame to another. Each is given by its angles about z."""
    if old is new:
        return state
    left, right = (new[k] - old[k] if k in experiment.spins else 0.0 for k in (0, 1))
    return pauli.turn(state, left, right)


def pieces(
    experiment: Experiment, table: Pieces, state: Array, on_kernel: bool, turns: PerSpin = NEITHER
) -> Array:
    """Take `state` through `table` in its frame, turning by `turns` before each piece."""
    if len(experiment.spins) == 1:
        turns = (turns[0], 0.0) if experiment.spins == (0,) else (0.0, turns[1])
    if not table.tones:
        return constant.cross(experiment, table, state, on_kernel, turns)
    # Pieces with tones are never joined, so they share one frame.
    for piece in progress.weighted((1 / table.length, row) for row in table.rows()):
        if any(map(nonzero, piece.tones[0].drive)):
            state = floquet.cross(experiment, piece, state)
        else:
            state = constant.cross(experiment, piece, state, on_kernel)
    return state


def pieces_at_once(members: int, state: Array, on_kernel: bool) -> int:
    """Return how many pieces to cross in one call, if they differ between `members`."""
    if not on_kernel:
        return max(_NUMPY_CHUNK // members, 1)
    return max(_KERNEL_CHUNK // max(members, state.size // 64, 16), 1)


def whole_step(
    experiment: Experiment,
    step: ResolvedStep,
    start: Real,
    phase: Real,
    state: Array,
    on_kernel: bool,
) -> Array:
    """Take `state` through a whole step, in its frame."""
    if step.length == 1 and step.is_constant:
        return constant.cross(experiment, next(step.pieces()), state, on_kernel)
    most = pieces_at_once(math.prod(step.shape), state, on_kernel)
    for table in progress.weighted((t.length / step.length, t) for t in step.pieces(most)):
        if step.is_constant:
            state = constant.cross(experiment, table, state, on_kernel)
            continue
        # Row by row, since `start` may have a batch axis where a table has its pieces.
        for piece in progress.weighted((1 / table.length, row) for row in table.rows()):
            state = pieces(experiment, piece.placed(start, phase), state, on_kernel)
    return state
