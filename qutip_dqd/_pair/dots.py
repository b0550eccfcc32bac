"""Walk the spin pair through the timed steps, while both electrons are in the dots.

A state is (4, 4, ...): the Pauli components ⟨σa ⊗ σb⟩ in the order 1, z, y, x, and then the batch.
So its corner [:2, :2] holds the populations. t_ESR is the time at which the last timed step ends. A
`Walk` takes the state, as row vectors, through *tables* of pieces of time, each in its own frame. A
*member* is one entry of the batch, and a *tile* is a box of members.

``experiment.spins`` are the sides that evolve, 0 (left) or 1 (right) or both. For a spin alone, the
partner's index of the state only counts four vectors. ``grouping.tables`` yields (share of the
work, table) for all steps, and ``progress.weighted`` counts the shares and yields the rest. A
walk's `vectors` are in the frame of its last piece, which differs from the rotating frame by an
angle about z; ``at_rest`` gives them in the rotating frame. A side's `offset` is its detuning in
that.

The *rotating frame* follows each spin at its Larmor frequency. The experiment's `state` is the
initial one, `shape` is the batch, `time` holds the output times, and `end` is t_ESR. `Pieces` are
the Hamiltonian's terms between switches, of which ``tables_of`` makes tables. ``in_tile`` is an
array's part in a tile, and `CACHED_NUMBERS` numbers fit in the processor's cache.
"""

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
from .tables import tables_of


def _vectors(experiment: Experiment, state: Array) -> Array:
    """Return `state` as vectors (count, size, ...): one of the pair, or four of a spin alone."""
    if len(experiment.spins) == 2:
        return state.reshape(1, 16, *state.shape[2:])
    return state.swapaxes(0, 1) if experiment.spins == (0,) else state


def _state(experiment: Experiment, vectors: Array) -> Array:
    """Undo `_vectors`."""
    if len(experiment.spins) == 2:
        return vectors.reshape(4, 4, *vectors.shape[2:])
    return _vectors(experiment, vectors)


def final(experiment: Experiment, coherences: bool) -> Array:
    """Return the state (4, 4, ...) at t_ESR: in the rotating frame, if `coherences` matter."""
    walk = Walk(_vectors(experiment, experiment.state))
    for table in progress.weighted(grouping.tables(experiment)):
        walk.propagate(table)
    return _state(experiment, walk.at_rest() if coherences else walk.vectors)


def readings(experiment: Experiment, left: Array, right: Array) -> Iterator[tuple[Tile, Array]]:
    """Apply a map (2, 2, ...) to each spin's (1, z) at t_ESR. Yield the result tile by tile.

    The result is (2, 2, ...): Σ left[a, i] · state[i, j] · right[b, j].

    Where many states share the last table's propagator, the maps are applied to that. A large batch
    of whole states is then never formed. The tile () is the whole batch.
    """
    walk, propagator = Walk(_vectors(experiment, experiment.state)), None
    # Each table with its share of the work, and the next one, which is None after the last.
    ahead = pairwise(chain(grouping.tables(experiment), [None]))
    flagged = ((this[0], (this[1], following is None)) for this, following in ahead if this)
    for table, is_last in progress.weighted(flagged):
        if is_last:
            # (16, 16, ...), or None if too few states share it. The walk stops before it.
            propagator = walk.shared_propagator(table, joint_shape(left.shape[2:], right.shape[2:]))
        if propagator is None:
            walk.propagate(table)
    if propagator is None:
        yield (), pauli.per_spin(left, right, _state(experiment, walk.vectors))
        return

    # Each of the propagator's 16 rows is a final state. Read them all.
    final_states = propagator.swapaxes(0, 1).reshape(4, 4, 16, *propagator.shape[2:])
    row_readings = pauli.per_spin(left, right, final_states)  # (2, 2, 16, ...)
    matrix = row_readings.reshape(4, 16, *row_readings.shape[3:]).swapaxes(0, 1)  # (16, 4, ...)
    # Cutting the first axis first makes each tile one block of the result's memory. Each limit
    # is a shape, and the most entries of it in a tile. The factor 4 is empirical.
    shape, max_members = experiment.shape, 4 * tiling.CACHED_NUMBERS
    first_axis = (shape[0], *[1] * (len(shape) - 1))
    limits = [(first_axis, max_members // math.prod(shape[1:])), (shape, max_members)]
    for tile in tiles(shape, limits):
        # The state (1, 16, ...) times the matrix.
        values = contract(in_tile(walk.vectors, tile), in_tile(matrix, tile))  # (1, 4, ...)
        yield tile, values.reshape(2, 2, *values.shape[2:])
        progress.check()


def history(experiment: Experiment, coherences: bool) -> Array:
    """Return the state at each output time, along the batch's last axis.

    With `coherences` it is (4, 4, ...), in the rotating frame, and otherwise only the populations.
    From t_ESR on, the state only precesses at its offsets. That commutes with transport and decay,
    which `transport` then applies.
    """
    assert experiment.time is not None
    is_sorted = (np.diff(experiment.time) >= 0).all()
    order = None if is_sorted else np.argsort(experiment.time)
    times = experiment.time if order is None else experiment.time[order]
    # A lone spin's map is needed whole, as it may take coherences to populations.
    size = 4 if coherences or len(experiment.spins) == 1 else 2
    out = np.empty((size, size, *experiment.shape))

    def write(outputs: slice, vectors: Array, valid_from: Real) -> None:
        """Store the state at some `outputs`. For each member it holds from a time of its own."""
        state = _state(experiment, vectors)[:size, :size]
        if np.size(valid_from) > 1:
            state = np.where(times[outputs] >= valid_from, state, out[..., outputs])
        out[..., outputs] = state

    # The walk calls `write` for the outputs in each piece. Populations are alike in every frame.
    walk = Walk(_vectors(experiment, experiment.state), times, write, any_frame=not coherences)
    for table in progress.weighted(grouping.tables(experiment)):
        walk.propagate(table)

    # The outputs from t_ESR on, which is `end`.
    end = experiment.end
    if (first := int(times.searchsorted(least(end)))) < len(times):
        state = _state(experiment, walk.at_rest() if coherences else walk.vectors)
        if coherences:
            elapsed = times[first:] - end
            angles = [-s.offset * elapsed if nonzero(s.offset) else 0.0 for s in experiment.sides]
            state = pauli.rotate(state, *angles)
        write(slice(first, None), _vectors(experiment, state), end)
    return out if order is None else out[..., np.argsort(order)]


def propagate(experiment: Experiment, pieces: Pieces, state: Array) -> Array:
    """Take `state` (4, 4, ...) through some `pieces`, from and to the rotating frame."""
    walk = Walk(_vectors(experiment, state))
    for table in tables_of(experiment, pieces):
        walk.propagate(table)
        progress.check()
    return _state(experiment, walk.at_rest())
