"""Transport in closed form, from the time t_ESR at which the last timed step ends.

Each electron runs down its own chain of *positions*, dot D → channel C → exit X. The exit opens
``travel_time`` after the release. Three quantities travel along the chain, and differ only in how
they decay on the way:

    the probability n                               not at all
    the excess polarization u = z − polarization·n  at 1/T1
    a coherence                                     at 1/T2

Without a release the tunnel rates are zero, and the same formulas let the spins idle in the dots.
A *place*, such as CD, is the left position and the right one. A state is held as Pauli components
⟨σa ⊗ σb⟩, in the order ONE, Z, Y, X. In shapes, ``...`` is the batch, with the output times last.

A side's ``relaxation`` is 1/T1 at a position, and its ``local_decay`` is 1/T2. In the *uniform*
model, all coherences of the pair in one place decay at one rate instead, Γ = ``uniform_decay``.
``pauli.per_spin`` applies one linear map to each spin's index of a state. `TINY` keeps a divisor
from being zero. ``two_decays(a, b, t)`` is the convolution of exp(−at) and exp(−bt), and
``three_decays`` that of three.

The *release* starts the tunnelling at t_ESR, if the experiment is `released`. D → C has the
`tunnel_rate`, and C → X the `exit_rate`. A side's `polarization` is its z in equilibrium. The
experiment's `end` is t_ESR, `time` holds the output times, and `shape` is the batch.
``pauli.TO_POPULATIONS`` takes (n, z) to the populations of ↑ and ↓.
"""

from itertools import pairwise

import numpy as np

from .._experiment import basis, pauli
from .._experiment.pauli import ONE, X, Y, Z
from .._experiment.sides import COHERENT_PLACES, Side, uniform_decay
from .._support.arrays import Array, Real, is_equal, stack
from .._timeline.experiment import Experiment
from .decays import TINY, three_decays, two_decays

# For each of the paper's 36 states, the index 2 · position + spin of the left and the right side.
_LEFT_INDEX = (2 * basis.POSITIONS[0][:, None] + [0, 0, 1, 1]).ravel()
_RIGHT_INDEX = (2 * basis.POSITIONS[1][:, None] + [0, 1, 0, 1]).ravel()
# The fields of a side on which its populations depend.
_POPULATION_FIELDS = "T1", "T1_channel", "polarization", "tunnel_rate", "exit_rate", "travel_time"


def _tunnel_rate(experiment: Experiment, side: Side) -> Real:
    return side.tunnel_rate if experiment.released else 0.0


def _time_since_end(experiment: Experiment) -> Array:
    assert experiment.time is not None
    return np.maximum(experiment.time - experiment.end, 0)


def chain(side: Side, tunnel: Real, in_dot: Real, in_channel: Real, time: Real) -> Array:
    """Return (3, ...): what is in the dot, the channel and the exit, of a quantity that began as 1.

    It leaves the dot at the rate `tunnel`, and decays at the rates `in_dot` and `in_channel`.
    """
    leave_dot, leave_channel = tunnel + in_dot, side.exit_rate + in_channel
    time_closed = np.minimum(time, side.travel_time)
    time_open = time - time_closed
    # When the exit opens: what waits in the channel, and the flow into it.
    waiting = tunnel * two_decays(leave_dot, in_channel, time_closed)
    inflow = tunnel * np.exp(-leave_dot * time_closed)

    channel = waiting * np.exp(-leave_channel * time_open)
    channel += inflow * two_decays(leave_dot, leave_channel, time_open)
    # Of all that has left the channel since the exit opened, a fixed share went through the exit.
    # `entered` is all that was in the channel then, or has come in since.
    entered = waiting + inflow * (np.expm1(-(leave_dot + TINY) * time_open) / -(leave_dot + TINY))
    exit_share = side.exit_rate / (leave_channel + TINY)
    out = np.empty((3, *channel.shape))
    out[0], out[1], out[2] = np.exp(-leave_dot * time), channel, (entered - channel) * exit_share
    return out


def _population_map(experiment: Experiment, side: Side, time: Array) -> Array:
    """Return (3, 2, 2, ...): for each position, the map from (1, z) at t_ESR to (n, z)."""
    # The decay rates (2, ...) of n and of u, so that one call follows both.
    ndim = len(experiment.shape)
    in_dot = stack([0.0, side.relaxation("D")], ndim)
    in_channel = stack([0.0, side.relaxation("C")], ndim)
    n, u = chain(side, _tunnel_rate(experiment, side), in_dot, in_channel, time).swapaxes(0, 1)
    relaxed = side.polarization * (n - u)  # the z of a spin that began with z = 0
    out = np.zeros((3, 2, 2, *relaxed.shape[1:]))
    out[:, ONE, ONE], out[:, Z, ONE], out[:, Z, Z] = n, relaxed, u
    return out


def _population_maps(experiment: Experiment, time: Array) -> tuple[Array, Array]:
    """Return that map for each side. Sides that are alike share one."""
    left, right = experiment.sides
    left_map = _population_map(experiment, left, time)
    if all(is_equal(getattr(left, name), getattr(right, name)) for name in _POPULATION_FIELDS):
        return left_map, left_map
    return left_map, _population_map(experiment, right, time)


def populations(experiment: Experiment, state: Array) -> Array:
    """Return the 36 populations (36, ...), from the `state` in the dots, at t_ESR at the latest."""
    left, right = (  # each (6, 2, ...): from (1, z) to the populations of (position, spin)
        (pauli.TO_POPULATIONS @ moves.reshape(3, 2, -1)).reshape(6, 2, *moves.shape[3:])
        for moves in _population_maps(experiment, _time_since_end(experiment))
    )
    return pauli.per_spin(left, right, state)[_LEFT_INDEX, _RIGHT_INDEX]


def blocks(experiment: Experiment, state: Array, traced: bool) -> Array:
    """Return the Pauli components in every place, from the `state` (4, 4, ...) in the dots.

    They are (12, 12, ...), where each side's index is 4 · position + component. If `traced`, they
    are summed over the places, (4, 4, ...).
    """
    time, ndim, maps = _time_since_end(experiment), len(experiment.shape), []
    for side, of_populations in zip(
        experiment.sides, _population_maps(experiment, time), strict=True
    ):
        coherence = np.zeros((3, *[1] * ndim))  # The uniform model's are added below.
        if not experiment.uniform:
            in_dot, in_channel = stack([side.local_decay("D"), side.local_decay("C")], ndim)
            coherence = chain(side, _tunnel_rate(experiment, side), in_dot, in_channel, time)
        batch = np.broadcast_shapes(of_populations.shape[3:], coherence.shape[1:])
        by_position = np.zeros((3, 4, 4, *batch))  # (position, component after, component before)
        by_position[:, : Z + 1, : Z + 1] = of_populations
        by_position[:2, Y, Y] = by_position[:2, X, X] = coherence[:2]  # The exit keeps none.
        maps.append(by_position.sum(axis=0) if traced else by_position.reshape(12, 4, *batch))
    out = pauli.per_spin(maps[0], maps[1], state)

    if experiment.uniform:
        # `COHERENT` marks the components with an x or a y. `POSITIONS` is (sides, places), and its
        # first four places are DD, CD, DC and CC.
        coherences = state * pauli.COHERENT.reshape(4, 4, *[1] * ndim)
        for place, share in enumerate(_uniform_coherence(experiment, time)):
            row, column = (0, 0) if traced else 4 * basis.POSITIONS[:, place]
            out[row : row + 4, column : column + 4] += share * coherences
    return out


def _uniform_coherence(experiment: Experiment, time: Array) -> tuple[Real, Real, Real, Real]:
    """Return how much of each coherence is in DD, CD, DC and CC, in the uniform model.

    It tunnels DD → CD → CC or DD → DC → CC, decays at each place's Γ, and ends with any exit.
    """
    sides = experiment.sides
    left, right = (_tunnel_rate(experiment, side) for side in sides)
    decay = {place: uniform_decay(sides, place) for place in COHERENT_PLACES}
    dd: Real = 1.0
    cd: Real = 0.0
    dc: Real = 0.0
    cc: Real = 0.0
    # The rates are constant before the first exit opens, until the second does, and from then on.
    a, b = (side.travel_time for side in sides)
    edges: list[Real] = [0.0, np.minimum(a, b), np.maximum(a, b), np.inf]
    for start, stop in pairwise(edges):
        t = np.maximum(np.minimum(time, stop) - start, 0)
        exit_left, exit_right = (side.exit_rate * (side.travel_time <= start) for side in sides)
        # The total rate at which a coherence leaves each place.
        from_dd = decay["DD"] + left + right
        from_cd = decay["CD"] + right + exit_left
        from_dc = decay["DC"] + left + exit_right
        from_cc = decay["CC"] + exit_left + exit_right
        # Each place is updated before those that feed it.
        both_paths = sum(three_decays(from_dd, via, from_cc, t) for via in (from_cd, from_dc))
        cc = cc * np.exp(-from_cc * t) + dd * left * right * both_paths
        cc = cc + right * cd * two_decays(from_cd, from_cc, t)
        cc = cc + left * dc * two_decays(from_dc, from_cc, t)
        cd = cd * np.exp(-from_cd * t) + left * dd * two_decays(from_dd, from_cd, t)
        dc = dc * np.exp(-from_dc * t) + right * dd * two_decays(from_dd, from_dc, t)
        dd = dd * np.exp(-from_dd * t)
    return dd, cd, dc, cc


def final_map(side: Side) -> tuple[Real, Real]:
    """Return the n and the u that reach the exit as t → ∞, of n = 1 and u = 1 at the release."""
    tunnel, in_dot, in_channel = side.tunnel_rate, side.relaxation("D"), side.relaxation("C")
    n = (tunnel > 0) * (side.exit_rate > 0) * 1.0
    # u waits in the channel when the exit opens, or tunnels later. Then it exits or decays.
    leave_dot = tunnel + in_dot
    waiting = tunnel * two_decays(leave_dot, in_channel, side.travel_time)
    later = tunnel / (leave_dot + TINY) * np.exp(-leave_dot * side.travel_time)
    return n, (waiting + later) * (side.exit_rate / (side.exit_rate + in_channel + TINY))
