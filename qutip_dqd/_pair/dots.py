"""Walk the spin pair through the timed steps, while both electrons are in the dots."""

import math
from collections.abc import Iterator
from itertools import chain, pairwise

import numpy as np

from .._experiment import pauli
from .._linear.folding import contract
from .._linear.walk import Walk
from .._support import progress, tiling
from .._support.arrays import Array, Real, Tile, joint_shape, least, nonzero
from .._support.tiling import in_tile, tiles
from .._timeline.experiment import Experiment
from .._timeline.pieces import Pieces
from . import grouping
from .tables import tables_of, terms_of


def _vectors(experiment: Experiment, state: Array) -> Array:
    return terms_of(experiment).vectors(state, experiment.spins[0])


def _state(experiment: Experiment, vectors: Array) -> Array:
    return terms_of(experiment).state(vectors, experiment.spins[0])


def final(experiment: Experiment, coherences: bool) -> Array:
    """Return the state (4, 4, ...) at t_ESR: in the rotating frame, if `coherences` matter."""
    walk = Walk(_vectors(experiment, experiment.state))
    for table in progress.weighted(grouping.tables(experiment)):
        walk.propagate(table)
    return _state(experiment, walk.at_rest() if coherences else walk.vectors)


def readings(experiment: Experiment, left: Array, right: Array) -> Iterator[tuple[Tile, Array]]:
    """Apply a map (2, 2, ...) to each spin's (1, z) at t_ESR, and yield the result tile by tile.

    The maps join the last table's propagator, so a large batch of whole states is never formed.
    """
    walk, matrix = Walk(_vectors(experiment, experiment.state)), None
    ahead = pairwise(chain(grouping.tables(experiment), [None]))
    for table, is_last in progress.weighted(
        (own[0], (own[1], not more)) for own, more in ahead if own
    ):
        if is_last:
            matrix = walk.shared_propagator(table, joint_shape(left.shape[2:], right.shape[2:]))
        if matrix is None:
            walk.propagate(table)
    if matrix is None:
        yield (), pauli.per_spin(left, right, _state(experiment, walk.vectors))
        return
    images = matrix.swapaxes(0, 1).reshape(4, 4, 16, *matrix.shape[2:])
    images = pauli.per_spin(left, right, images)
    matrix = images.reshape(4, 16, *images.shape[3:]).swapaxes(0, 1)
    # Cutting the first axis first makes each tile one block of the result's memory.
    shape, most = experiment.shape, 4 * tiling.CACHED_NUMBERS
    rows = (shape[0], *[1] * (len(shape) - 1)), most // math.prod(shape[1:])
    for tile in tiles(shape, [rows, (shape, most)]):
        read = contract(in_tile(walk.vectors, tile), in_tile(matrix, tile))
        yield tile, read.reshape(2, 2, *read.shape[2:])
        progress.check()


def history(experiment: Experiment, coherences: bool) -> Array:
    """Return the state (4, 4, ...) at each output time: in the rotating frame, if `coherences`.

    From t_ESR on, the state only precesses at its offsets. That commutes with transport and decay,
    which `transport` then applies.
    """
    assert experiment.time is not None
    rising = None if (np.diff(experiment.time) >= 0).all() else np.argsort(experiment.time)
    times = experiment.time if rising is None else experiment.time[rising]
    # A lone spin's map is needed whole, as it may turn coherences into populations.
    size = 4 if coherences or len(experiment.spins) == 1 else 2
    out = np.empty((size, size, *experiment.shape))

    def put(columns: slice, state: Array, since: Real) -> None:
        state = state[:size, :size]
        if np.size(since) > 1:
            state = np.where(times[columns] >= since, state, out[..., columns])
        out[..., columns] = state

    def write(columns: slice, vectors: Array, since: Real) -> None:
        put(columns, _state(experiment, vectors), since)

    walk = Walk(_vectors(experiment, experiment.state), times, write, any_frame=not coherences)
    for table in progress.weighted(grouping.tables(experiment)):
        walk.propagate(table)

    end = experiment.end
    if (first := int(times.searchsorted(least(end)))) < len(times):
        state = _state(experiment, walk.at_rest() if coherences else walk.vectors)
        if coherences:
            since = times[first:] - end
            angles = [-s.offset * since if nonzero(s.offset) else 0.0 for s in experiment.sides]
            state = pauli.rotate(state, *angles)
        put(slice(first, None), state, end)
    return out if rising is None else out[..., np.argsort(rising)]


def propagate(experiment: Experiment, pieces: Pieces, state: Array) -> Array:
    """Take `state` (4, 4, ...) through the noisy `pieces` of many runs, in the rotating frame."""
    walk = Walk(_vectors(experiment, state))
    for table in tables_of(experiment, pieces):
        walk.propagate(table)
        progress.check()
    return _state(experiment, walk.at_rest())
