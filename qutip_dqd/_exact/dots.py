"""Carry the spin pair through the timed steps, while both electrons are in the dots.

Each segment is solved in its own frame, where its generator depends on neither the clock nor the
carrier's phase. Frames differ only by rotations about z, which leave populations alone.
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from .._experiment import pauli
from .._experiment.experiment import Experiment
from .._experiment.pauli import ONE, Y, Z
from .._experiment.sides import dot_decays
from .._experiment.timeline import Segment
from .._support import resources
from .._support.arrays import (
    Array,
    Real,
    Shape,
    Tile,
    contract,
    greatest,
    joint,
    least,
    nonzero,
    part,
    shape_of,
    tiles,
)
from .generator import Generator, generator
from .propagate import propagate

#: Advances a state (4, 4, ...) by a time from the start of a segment, in the segment's frame.
Evolve: TypeAlias = Callable[[Experiment, Segment, Real, Array], Array]

_ROTATING = Segment(0.0, 0.0, False, (0.0, 0.0), None, 0.0, (0.0, 0.0), 0.0, None)
# A propagator costs 16 states, so it pays once it serves about as many.
_REUSE = 16
# Members in one matrix product: large enough to be quick, small enough to stay in the cache.
_PRODUCT_CHUNK = 2**17
# Rounding costs about 1e-16 for each radian turned.
_MOST_RADIANS = 1e10


def evolve_rwa(experiment: Experiment, segment: Segment, time: Real, state: Array) -> Array:
    """Advance `state` under the RWA."""
    if not segment.active:
        return idle(experiment, time, state)
    return propagate(checked_generator(experiment, segment, time), time, state)


def checked_generator(experiment: Experiment, segment: Segment, time: Real) -> Generator:
    """Return a segment's generator, with a warning if rounding will show over `time`."""
    rates = generator(experiment, segment)
    if (radians := greatest(rates.turning * time)) > _MOST_RADIANS:
        resources.warn(
            f"a step turns the spins by {radians:.1e} rad, so double precision may leave an error "
            f"of {min(radians * 1e-16, 1):.0e}. Are all numbers in one unit of time?",
            RuntimeWarning,
        )
    return rates


def idle(experiment: Experiment, time: Real, state: Array) -> Array:
    """Let the spins precess and decay, in closed form and in the rotating frame."""
    sides = experiment.sides
    state = pauli.turn(state, -sides[0].offset * time, -sides[1].offset * time)
    flips = [side.relaxation("D") * time for side in sides]
    decays = [rate * time for rate in dot_decays(sides, experiment.uniform)]
    shape = joint(state.shape[2:], shape_of(*flips, *decays, *[s.polarization for s in sides]))
    out = np.empty((4, 4, *shape))
    out[...] = state
    # Flips feed the partner's coherences only where the baths are independent.
    partners = Y if experiment.uniform else 4
    for axis, side in enumerate(sides):
        spin = out.swapaxes(0, axis)
        spin[Z, :partners] *= np.exp(-flips[axis])
        spin[Z, :partners] -= np.expm1(-flips[axis]) * side.polarization * spin[ONE, :partners]
        spin[Y:, : partners if axis else 4] *= np.exp(-decays[axis])
    return out


def _reframe(state: Array, old: Segment, new: Segment, time: Real) -> Array:
    """Go from one segment's frame to another's at `time`, apart from the new phase."""
    left, right = new.shift[0] - old.shift[0], new.shift[1] - old.shift[1]
    return pauli.turn(state, _angle(left, time) + old.phase, _angle(right, time) + old.phase)


def _angle(frequency: Real, time: Real) -> Real:
    """Return frequency · time, which takes on the axes of `time` only if it has to."""
    return frequency * time if nonzero(frequency) else 0.0


def _through(experiment: Experiment, evolve: Evolve, segment: Segment, state: Array) -> Array:
    for piece in segment.pieces():
        state = evolve(experiment, piece, piece.duration, state)
    return state


def _shared_propagator(
    experiment: Experiment, evolve: Evolve, segment: Segment, state: Array, others: Shape = ()
) -> Array | None:
    """Return a step's propagator (4, 4, 4, 4, ...) if enough members of `state` would share it.

    `others` is the shape of whatever else the propagator is going to be multiplied by.
    """
    if not segment.active or state.size < 16 * _REUSE:
        return None
    own = shape_of(*generator(experiment, segment).weights, segment.duration, segment.phase)
    own = joint(own, others, () if experiment.rwa else shape_of(segment.start, segment.carrier))
    if math.prod(joint(own, state.shape[2:])) < _REUSE * math.prod(own):
        return None
    inputs = np.eye(16).reshape(4, 4, 16, *[1] * (state.ndim - 2))
    matrix = _through(experiment, evolve, segment, inputs)
    # The input components come first while the phase turns them.
    matrix = np.moveaxis(matrix.reshape(4, 4, 4, 4, *matrix.shape[3:]), (2, 3), (0, 1))
    return np.moveaxis(pauli.turn(matrix, segment.phase, segment.phase), (0, 1), (2, 3))


def _step(experiment: Experiment, evolve: Evolve, segment: Segment, state: Array) -> Array:
    """Advance `state` through a whole step."""
    matrix = _shared_propagator(experiment, evolve, segment, state)
    if matrix is not None:
        return contract(matrix, state)
    return _through(experiment, evolve, segment, pauli.turn(state, -segment.phase, -segment.phase))


def _up_to(experiment: Experiment, evolve: Evolve, before: list[Segment], goal: Segment) -> Array:
    """Return the state at the start of `goal`, in its frame, after the segments `before` it."""
    state, frame = experiment.state, _ROTATING
    for segment in before:
        state = _step(experiment, evolve, segment, _reframe(state, frame, segment, segment.start))
        frame = segment
    return _reframe(state, frame, goal, goal.start)


def final(experiment: Experiment, evolve: Evolve) -> Array:
    """Return the state (4, 4, ...) at t_ESR, in the rotating frame."""
    return _up_to(experiment, evolve, experiment.segments, _ROTATING._replace(start=experiment.end))


def readings(
    experiment: Experiment, evolve: Evolve, left: Array, right: Array
) -> Iterator[tuple[Tile, Array]]:
    """Apply a map (2, 2, ...) to each spin's (1, z) at t_ESR, and yield the result tile by tile.

    The maps join the last step's propagator, so a large batch of whole states is never formed.
    """
    *before, last = experiment.segments or [_ROTATING]
    state = _up_to(experiment, evolve, before, last)
    matrix = _shared_propagator(
        experiment, evolve, last, state, joint(left.shape[2:], right.shape[2:])
    )
    if matrix is None:
        yield (), pauli.per_spin(left, right, _step(experiment, evolve, last, state))
        return
    matrix = pauli.per_spin(left, right, matrix)
    for tile in tiles(experiment.shape, [(experiment.shape, _PRODUCT_CHUNK)]):
        yield tile, contract(part(matrix, tile), part(state, tile))


def history(experiment: Experiment, evolve: Evolve, coherences: bool) -> Array:
    """Return the rotating-frame state at each output time: (4, 4, ...), or only (2, 2, ...).

    From t_ESR on, the state only precesses at its offsets. That commutes with transport and decay,
    which `transport` then applies.
    """
    time, size = experiment.time, 4 if coherences else 2
    assert time is not None
    out = np.empty((size, size, *experiment.shape))
    state, frame = experiment.state, _ROTATING
    pieces, latest = experiment.pieces, greatest(time)
    stops = [piece.start for piece in pieces[1:]] + [experiment.end] * bool(pieces)
    for piece, stop in zip(pieces, stops, strict=True):
        if least(piece.start) > latest:
            return out
        state = pauli.turn(_reframe(state, frame, piece, piece.start), -piece.phase, -piece.phase)
        frame = piece
        columns = np.flatnonzero((time >= least(piece.start)) & (time < greatest(stop)))
        # The piece's end rides along as one more time, unless no output lies beyond it.
        wanted = np.append(time[columns], np.inf if latest >= least(stop) else latest)
        elapsed = np.maximum(np.minimum(wanted - piece.start, piece.duration), 0)
        path = evolve(experiment, piece, elapsed, state)
        state, path = path[..., -1:], path[..., :-1]
        if coherences and columns.size:
            path = _reframe(path, piece, _ROTATING, wanted[:-1])
        _write(out, columns, path, wanted[:-1], piece.start)

    columns = np.flatnonzero(time >= least(experiment.end))
    if coherences and columns.size:
        state = _reframe(state, frame, _ROTATING, experiment.end)
        since = time[columns] - experiment.end
        state = pauli.turn(state, *[-_angle(side.offset, since) for side in experiment.sides])
    _write(out, columns, state, time[columns], experiment.end)
    return out


def _write(out: Array, columns: Array, values: Array, time: Array, start: Real) -> None:
    """Fill `columns` for the members that have reached `start`; later pieces overwrite them."""
    if not columns.size:
        return
    in_order = columns[-1] - columns[0] < columns.size
    where = slice(columns[0], columns[-1] + 1) if in_order else columns
    values = values[: len(out), : len(out)]
    out[..., where] = (
        np.where(time >= start, values, out[..., where]) if shape_of(start) else values
    )
