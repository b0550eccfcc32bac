"""The ``mesolve`` path for one unbatched experiment: integrate its pieces one after the other.

A piece is the time between two switches. QuTiP's state is a vector of 144 elements: a 4 × 4 block
for each of the nine places, stacked by columns, with the 16 in the dots first. It is held in the
frame that follows each spin's offset, in which free spins stand still.

Results are Pauli components ⟨σa ⊗ σb⟩ in the rotating frame: (4, 4) in the dots, or (12, 12) in all
places, where each side's index is 4 · position + component, for the dot, the channel and the exit.
t_ESR is the time at which the last timed step ends, and `options` are for QuTiP's integrator.

An `OpenPiece` is a piece with its `terms` of H, which are None if there are none, and its *jumps*,
or collapse operators. A jump whose `opens` is None always acts: it is a spin's bath, and not
transport. `integrate` returns the vector at each of some times since a piece's start.
`pauli.rotate` rotates the left and the right spin about z by two angles.

A *place* is a position for each electron. `IN_DOTS` is 16, and `EVERYWHERE` 144. A side's `offset`
is by how much its spin's splitting exceeds the frequency of the rotating frame. After the
*release*, at t_ESR, its electron leaves the dot at the `tunnel_rate`, and the channel at the
`exit_rate`, once the exit has opened after the `travel_time`. The experiment's `end` is t_ESR, its
`state` the initial components, and its `schedule` the timed steps. ``pieces.rows()`` yields single
pieces, and ``progress.weighted`` the item of each (share, item).
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._experiment import basis, pauli
from .._support import progress
from .._support.arrays import Array
from .._timeline.experiment import Experiment
from .._timeline.pieces import Pieces
from .._timeline.schedule import Schedule
from . import cost
from .jumps import OpenPiece, all_jumps, open_pieces
from .liouvillian import EVERYWHERE, IN_DOTS
from .one_piece import integrate

_NO_STEPS = Schedule((), [], [])
# After so many of the longest lifetime, less than 1e-15 of the electrons are still on their way.
_ALL_ARRIVED = 40


def _vector(state: Array) -> Array:
    """Return QuTiP's vector for Pauli components (4, 4) in the dots."""
    return np.pad(pauli.to_matrix(state).ravel("F"), (0, EVERYWHERE - IN_DOTS))


def run(experiment: Experiment, times: Array | None, options: Mapping[str, Any]) -> Array:
    """Return the Pauli components (12, 12, T) at the `times` (T,), or for None at t_ESR."""
    pieces = open_pieces(experiment)
    if times is None:
        times = np.array([experiment.end])
        # The steps' pieces are those with terms, except for a residual exchange that never ends.
        step_pieces = sum(piece.terms is not None and piece.duration < math.inf for piece in pieces)
        piece_of_time = np.array([step_pieces])  # the first piece after the steps
    else:
        # An output on a switching time belongs to the piece that begins there.
        piece_of_time = np.searchsorted([piece.start for piece in pieces], times, side="right") - 1
    last = piece_of_time.max()
    # Each piece's rough run time is its share of the progress bar.
    seconds = np.array([cost.seconds(experiment, p.terms, times.max()) for p in pieces[: last + 1]])

    frame = experiment.sides[0].offset, experiment.sides[1].offset
    vector, out = _vector(experiment.state), np.empty((len(times), EVERYWHERE), complex)
    for index in progress.weighted(zip(seconds / seconds.sum(), range(last + 1), strict=True)):
        piece, is_inside = pieces[index], piece_of_time == index
        elapsed = np.minimum(times[is_inside] - piece.start, piece.duration)
        elapsed = np.append(elapsed, piece.duration if index < last else 0.0)  # and on to its end
        path = integrate(piece, frame, vector, elapsed, options)
        out[is_inside], vector = path[:-1], path[-1]

    # From QuTiP's vectors to Pauli components, and from the offsets' frame to the rotating one.
    blocks = out.reshape(-1, 9, 4, 4).transpose(1, 0, 3, 2)  # (place, T, row, column)
    components = pauli.from_matrix(blocks)  # (4, 4, place, T)
    components = pauli.rotate(components, *[-offset * times for offset in frame])
    by_position = np.empty((3, 4, 3, 4, len(times)))
    left_position, right_position = basis.POSITIONS  # of each place
    by_position[left_position, :, right_position] = np.moveaxis(components, 2, 0)
    return by_position.reshape(12, 12, -1)


def propagate(
    experiment: Experiment, pieces: Pieces, state: Array, options: Mapping[str, Any]
) -> Array:
    """Take one `state` (4, 4) through unbatched `pieces`, which may each have offsets of noise."""
    baths = [jump for jump in all_jumps(experiment) if jump.opens is None]
    for piece in pieces.rows():
        # Go into the frame of this piece's offsets, integrate, and go back to the rotating frame.
        frame = piece.offset
        state = pauli.rotate(state, *[offset * piece.start for offset in frame])
        with_baths = OpenPiece(float(piece.start), float(piece.duration), piece, baths)
        (vector,) = integrate(
            with_baths, frame, _vector(state), np.array([piece.duration]), options
        )
        state = pauli.from_matrix(vector[:IN_DOTS].reshape(4, 4, order="F"))
        state = pauli.rotate(state, *[-offset * piece.stop for offset in frame])
        progress.check()
    return state


def transport(experiment: Experiment, times: Array, options: Mapping[str, Any]) -> Array:
    """Return (12, 12, 16, T): what each Pauli component has become, `times` after t_ESR.

    The offsets and the residual exchange are left out.
    """
    left, right = (side._replace(offset=0.0, residual_exchange=0.0) for side in experiment.sides)
    idle = replace(experiment, sides=(left, right), schedule=_NO_STEPS)
    units = progress.each(list(np.eye(16).reshape(16, 4, 4)))
    return np.stack([run(replace(idle, state=unit), times, options) for unit in units], axis=2)


def exits(experiment: Experiment) -> Array:
    """Release the state at once, and return the components (1, z) ⊗ (1, z) in the two exits."""
    sides: Any = experiment.sides
    rates = [rate for side in sides for rate in (side.tunnel_rate, side.exit_rate) if rate]
    # The travel time is doubled so that the wait after it is not rounded away.
    late = 2 * max(side.travel_time for side in sides) + _ALL_ARRIVED / min(rates, default=math.inf)
    components = run(replace(experiment, schedule=_NO_STEPS), np.array([late]), options={})[..., 0]
    in_exit = slice(4 * 2 + pauli.ONE, 4 * 2 + pauli.Z + 1)  # The exit is position 2.
    return components[in_exit, in_exit]
