"""Transport from t_ESR on, in closed form.

Each electron runs down its own chain, dot → channel → exit. Three quantities travel along it and
differ only in how they decay on the way: the probability n, the excess polarization
u = z − polarization · n, and the coherence. Without a release the tunnel rates are zero, and the
same formulas let the spins idle in the dots.
"""

import numpy as np

from .._experiment import basis, pauli
from .._experiment.pauli import ONE, X, Y, Z
from .._experiment.sides import COHERENT_PLACES, Side, uniform_decay
from .._support.arrays import Array, Real, is_equal, stack
from .._timeline.experiment import Experiment
from .decays import TINY, three, two

# The paper's order of the 36 states, in a matrix of each side's (position, spin).
_ROWS, _COLUMNS = (
    (2 * basis.POSITIONS[side][:, None] + spins).ravel()
    for side, spins in enumerate(([0, 0, 1, 1], [0, 1, 0, 1]))
)


def _tunnel_rate(experiment: Experiment, side: Side) -> Real:
    return side.tunnel_rate if experiment.released else 0.0


def _since(experiment: Experiment) -> Array:
    assert experiment.time is not None
    return np.maximum(experiment.time - experiment.end, 0)


def chain(side: Side, tunnel: Real, in_dot: Real, in_channel: Real, time: Real) -> Array:
    """Return (3, ...): what is in the dot, the channel and the exit, of a quantity that began as 1.

    It decays at the rates `in_dot` and `in_channel` on the way.
    """
    leave_dot, leave_channel = tunnel + in_dot, side.exit_rate + in_channel
    closed = np.minimum(time, side.travel_time)
    opened = time - closed
    waiting = tunnel * two(leave_dot, in_channel, closed)
    inflow = tunnel * np.exp(-leave_dot * closed)
    channel = waiting * np.exp(-leave_channel * opened)
    channel += inflow * two(leave_dot, leave_channel, opened)
    out = np.empty((3, *channel.shape))
    out[0], out[1] = np.exp(-leave_dot * time), channel
    # Of all that has left the channel since the exit opened, a fixed share went through the exit.
    entered = waiting + inflow * (np.expm1(-(leave_dot + TINY) * opened) / -(leave_dot + TINY))
    out[2] = (entered - channel) * (side.exit_rate / (leave_channel + TINY))
    return out


def _population_map(experiment: Experiment, side: Side, time: Array) -> Array:
    """Return (3, 2, 2, ...): for each position, the map from (1, z) at t_ESR to (n, z)."""
    ndim = len(experiment.shape)
    in_dot, in_channel = (stack([0.0, side.relaxation(p)], ndim) for p in "DC")
    n, u = chain(side, _tunnel_rate(experiment, side), in_dot, in_channel, time).swapaxes(0, 1)
    feed = side.polarization * (n - u)
    out = np.zeros((3, 2, 2, *feed.shape[1:]))
    out[:, ONE, ONE], out[:, Z, ONE], out[:, Z, Z] = n, feed, u
    return out


def _population_maps(experiment: Experiment, time: Array) -> tuple[Array, Array]:
    """Return that map for each side. Sides that are alike share one."""
    left, right = experiment.sides
    names = "T1", "T1_channel", "polarization", "tunnel_rate", "exit_rate", "travel_time"
    first = _population_map(experiment, left, time)
    if all(is_equal(getattr(left, name), getattr(right, name)) for name in names):
        return first, first
    return first, _population_map(experiment, right, time)


def populations(experiment: Experiment, state: Array) -> Array:
    """Return the 36 populations (36, ...), from the `state` that `history` gives."""
    flat = [
        (pauli.TO_POPULATIONS @ moves.reshape(3, 2, -1)).reshape(6, 2, *moves.shape[3:])
        for moves in _population_maps(experiment, _since(experiment))
    ]
    return pauli.per_spin(flat[0], flat[1], state)[_ROWS, _COLUMNS]


def blocks(experiment: Experiment, state: Array, traced: bool) -> Array:
    """Return the Pauli components in every place (12, 12, ...), or their sum (4, 4, ...)."""
    time, maps = _since(experiment), []
    for side, diagonal in zip(experiment.sides, _population_maps(experiment, time), strict=True):
        coherence = np.zeros((3, *[1] * len(experiment.shape)))
        if not experiment.uniform:
            rates = stack([side.local_decay("D"), side.local_decay("C")], len(experiment.shape))
            coherence = chain(side, _tunnel_rate(experiment, side), rates[0], rates[1], time)
        full = np.zeros((3, 4, 4, *np.broadcast_shapes(diagonal.shape[3:], coherence.shape[1:])))
        full[:, :Y, :Y] = diagonal
        full[:2, Y, Y] = full[:2, X, X] = coherence[:2]
        maps.append(full.sum(axis=0) if traced else full.reshape(12, *full.shape[2:]))
    out = pauli.per_spin(maps[0], maps[1], state)
    if experiment.uniform:
        coherent = state * pauli.COHERENT.reshape(4, 4, *[1] * len(experiment.shape))
        for place, factor in enumerate(_uniform_coherence(experiment, time)):
            row, column = (0, 0) if traced else 4 * basis.POSITIONS[:, place]
            out[row : row + 4, column : column + 4] += factor * coherent
    return out


def _uniform_coherence(experiment: Experiment, time: Array) -> tuple[Real, Real, Real, Real]:
    """Return how much of each coherence is in DD, CD, DC and CC, in the uniform model."""
    sides = experiment.sides
    left, right = (_tunnel_rate(experiment, side) for side in sides)
    decay = [uniform_decay(sides, place) for place in COHERENT_PLACES]
    gates = [side.travel_time for side in sides]
    dd: Real = 1.0
    cd: Real = 0.0
    dc: Real = 0.0
    cc: Real = 0.0
    start: Real = 0.0
    # The rates are constant before the first exit opens, until the second does, and from then on.
    for stop in (np.minimum(gates[0], gates[1]), np.maximum(gates[0], gates[1]), np.inf):
        span = np.maximum(np.minimum(time, stop) - start, 0)
        exit_left, exit_right = (side.exit_rate * (side.travel_time <= start) for side in sides)
        a, b = decay[0] + left + right, decay[1] + right + exit_left
        c, d = decay[2] + left + exit_right, decay[3] + exit_left + exit_right
        cc = cc * np.exp(-d * span) + right * cd * two(b, d, span) + left * dc * two(c, d, span)
        cc = cc + dd * left * right * (three(a, b, d, span) + three(a, c, d, span))
        cd = cd * np.exp(-b * span) + left * dd * two(a, b, span)
        dc = dc * np.exp(-c * span) + right * dd * two(a, c, span)
        dd, start = dd * np.exp(-a * span), stop
    return dd, cd, dc, cc


def final_map(side: Side) -> tuple[Real, Real]:
    """Return the n and the u that reach the exit as t → ∞."""
    tunnel, in_dot, in_channel = side.tunnel_rate, side.relaxation("D"), side.relaxation("C")
    leave_dot = tunnel + in_dot
    waiting = tunnel * two(leave_dot, in_channel, side.travel_time)
    entered = waiting + tunnel / (leave_dot + TINY) * np.exp(-leave_dot * side.travel_time)
    arrives = (tunnel > 0) * (side.exit_rate > 0) * 1.0
    return arrives, entered * (side.exit_rate / (side.exit_rate + in_channel + TINY))
