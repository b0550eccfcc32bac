"""The ``mesolve`` path: one call of ``qutip.mesolve`` for each piece.

The Liouvillian is QuTiP's, of the 36-level operators. Coherences between places never arise, so it
is restricted to the elements that can: 16 in the dots and 144 in flight. Those are handed to
``mesolve`` as a 4 × 4 or 12 × 12 matrix, small enough for an implicit method where it is stiff.

Each piece runs from 0 to 1 in its own unit of time, and in the frame in which free spins stand
still. So results do not depend on users' units, and a long wait does not oscillate.
"""

import contextlib
import itertools
import math
import threading
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import qutip
from scipy import sparse

from .._experiment import basis, envelopes, pauli
from .._support import progress
from .._support.arrays import Array
from .._timeline.experiment import Experiment
from .._timeline.pieces import PerSpin, Pieces
from .._timeline.schedule import Schedule
from . import cost, operators
from .operators import OpenPiece, Product, Wave

# Where each element of the nine blocks lies in QuTiP's column-stacked density matrix.
_PLACE, _COLUMN, _ROW = np.indices((9, 4, 4)).reshape(3, -1)
_ELEMENTS = 36 * (4 * _PLACE + _COLUMN) + 4 * _PLACE + _ROW

# Radians between two moments at which the run reports its progress and sees Ctrl-C.
_CHECKPOINT, _MAX_CHECKPOINTS = 300.0, 200_000
_STEP_OPTIONS = ("first_step", "max_step", "min_step")
# SciPy's integrators keep global state, so only one thread may be inside them.
_REENTRANT, _SCIPY_LOCK = ("tsit5", "vern7", "vern9"), threading.RLock()


_BDF: Any = qutip.MESolver.avail_integrators()["bdf"]


class _NewtonBDF(_BDF):
    """QuTiP's BDF integrator with Newton iteration, without which it cannot take stiff steps.

    LSODA is no alternative: it overlooks stiffness once the fast modes have decayed, and stalls.
    """

    integrator_options = _BDF.integrator_options | {"with_jacobian": True}


class _StiffSolver(qutip.MESolver):
    """The solver behind ``mesolve``, with that integrator; registering it would be global."""

    @classmethod
    def avail_integrators(cls) -> dict[str, Any]:
        return {"bdf": _NewtonBDF}


def _mesolve(
    generator: qutip.QobjEvo, state: qutip.Qobj, times: Array, e_ops: Any, options: dict[str, Any]
) -> Any:
    with contextlib.nullcontext() if options["method"] in _REENTRANT else _SCIPY_LOCK:
        if options["method"] == "bdf":
            return _StiffSolver(generator, options=options).run(state, times, e_ops=e_ops)
        return qutip.mesolve(generator, state, times, e_ops=e_ops, options=options)


@cache
def _liouvillian(product: Product, dissipative: bool) -> tuple[Array, Array, Array]:
    """Return the rows, columns and values of a unit operator's superoperator, on the blocks."""
    operator = product.qobj()
    full = qutip.lindblad_dissipator(operator) if dissipative else qutip.liouvillian(operator)
    kept = full.to("csr").data_as("csr_matrix")[_ELEMENTS][:, _ELEMENTS].tocoo()
    return kept.row, kept.col, kept.data


def _matrix(terms: list[tuple[Product, bool, float]], size: int) -> Array:
    total = np.zeros((144, 144) if size > 16 else (16, 16), complex)
    for product, dissipative, weight in terms:
        rows, columns, values = _liouvillian(product, dissipative)
        inside = columns < size
        total[rows[inside], columns[inside]] += weight * values[inside]
    return total


def _superoperator(matrix: Array) -> qutip.Qobj:
    side = [math.isqrt(len(matrix))]
    return qutip.Qobj(
        sparse.csr_matrix(matrix), dims=[[side, side], [side, side]], superrep="super"
    )


def _rescaled(wave: Wave, start: float, unit: float) -> Wave:
    # A large phase would make the coefficient jitter by its rounding, which stalls the integrator.
    tones = tuple((a * unit, f * unit, phase + f * start % math.tau) for a, f, phase in wave.tones)
    span = wave.span and ((wave.span[0] - start) / unit, wave.span[1] / unit)
    return replace(wave, tones=tones, span=span)


def _settings(
    waves: list[Wave], decay: float, unit: float, user: Mapping[str, Any]
) -> dict[str, Any]:
    """Choose the integrator, tolerances and step limit for a piece of length 1."""
    frequency = max((wave.frequency for wave in waves), default=0.0)
    radians = frequency + sum(wave.amplitude for wave in waves)
    # Errors add up from step to step, so the tolerance tightens with their number.
    tolerance = min(max(1e-9 / (1 + radians), 1e-14), 1e-11)
    tolerance = max([tolerance, *[wave.blur for wave in waves]])
    limits = [math.pi / frequency] if frequency > 1 else []
    limits += [wave.span[1] / envelopes.RESOLUTION for wave in waves if wave.span]
    chosen = {
        "method": "bdf" if decay > cost.explicit_limit(radians) else "vern9",
        "atol": tolerance,
        "rtol": tolerance,
        "nsteps": 2**31 - 1,
        "max_step": min(limits, default=0),
    }
    chosen |= {key: value / unit if key in _STEP_OPTIONS else value for key, value in user.items()}
    if limits:
        chosen["max_step"] = min(chosen["max_step"] or math.inf, *limits)
    return chosen | {"store_states": False, "normalize_output": False, "progress_bar": ""}


def _integrate(
    piece: OpenPiece,
    frame: PerSpin,
    vector: Array,
    elapsed: Array,
    options: Mapping[str, Any],
) -> Array:
    """Return the 144 elements at each of the `elapsed` times after the start of a piece."""
    unit = float(elapsed.max())
    out = np.tile(vector, (len(elapsed), 1))
    if piece.is_instant:
        kraus = [operator.full() for operator in operators.kraus(piece.terms, frame)]
        rho = vector[:16].reshape(4, 4).T
        out[:, :16] = np.ravel(sum(own @ rho @ own.conj().T for own in kraus), "F")
    if not unit or np.abs(vector).max() < np.finfo(float).tiny:
        return out
    size = 16 if all(jump.opens is None for jump in piece.jumps) else 144
    terms = [
        (product, _rescaled(wave, piece.start, unit))
        for product, wave in operators.piece_terms(piece.terms, frame, frame)
    ]
    constant = _matrix(
        [(jump.operator, True, jump.rate * unit) for jump in piece.jumps]
        + [(product, False, wave(0.0)) for product, wave in terms if wave.constant],
        size,
    )
    varying = [
        [_superoperator(_matrix([(product, False, 1.0)], size)), wave]
        for product, wave in terms
        if not wave.constant
    ]
    waves, decay = [wave for _, wave in terms], -constant.diagonal().real.min()
    speed = decay + sum(wave.amplitude for wave in waves)
    # A time too short to change anything is too short for some integrators to start.
    fractions = np.where(elapsed / unit * speed < 1e-17, 0.0, elapsed / unit)
    if not fractions.any():
        return out

    radians = max((wave.frequency for wave in waves), default=0.0) + speed - decay
    # Decay costs an explicit method steps, and an implicit one hardly any.
    work = radians + (decay if decay <= cost.explicit_limit(radians) else 0.0)
    checkpoints = np.linspace(0, 1, min(math.ceil(work / _CHECKPOINT), _MAX_CHECKPOINTS) + 1)
    grid, position = np.unique(np.concatenate([fractions, checkpoints]), return_inverse=True)
    outputs = position[: len(elapsed)].tolist()
    wanted, states, calls = set(outputs), {}, itertools.count()
    intervals = progress.weighted((share, None) for share in np.diff(grid).tolist())

    def record(time: float, state: qutip.Qobj) -> None:
        # By count, since some integrators report a time that is off by a rounding.
        if (index := next(calls)) in wanted:
            states[index] = state.full().ravel("F")
        next(intervals, None)

    # The tolerances are absolute, and the trace may be the tiny probability of a long record.
    side, scale = math.isqrt(size), min(4 * np.abs(vector).max(), 1.0)
    _mesolve(
        qutip.QobjEvo([_superoperator(constant), *varying]),
        qutip.Qobj(vector[:size].reshape(side, side).T / scale),
        grid,
        [record],
        _settings(waves, decay, unit, options),
    )
    out[:, :size] = [scale * states[index] for index in outputs]
    return out


def run(
    experiment: Experiment,
    times: Array | None,
    options: Mapping[str, Any],
) -> Array:
    """Return one unbatched experiment's Pauli components (12, 12, T), in the rotating frame.

    With `times` None, the only output is at t_ESR.
    """
    pieces = operators.open_pieces(experiment)
    vector = np.zeros(144, complex)
    vector[:16] = pauli.to_matrix(experiment.state).ravel("F")
    clock = np.array([experiment.end]) if times is None else times
    # An output on a switching time belongs to the piece that begins there.
    owner = np.searchsorted([piece.start for piece in pieces], clock, side="right") - 1
    if times is None:
        owner[:] = sum(piece.terms is not None and piece.duration < math.inf for piece in pieces)
    pieces = pieces[: owner.max() + 1]
    costs = np.array([cost.seconds(experiment, piece.terms, clock.max()) for piece in pieces])

    out = np.empty((len(clock), 144), complex)
    frame = experiment.sides[0].offset, experiment.sides[1].offset
    for index, piece in progress.weighted(zip(costs / costs.sum(), enumerate(pieces), strict=True)):
        elapsed = np.minimum(clock[owner == index] - piece.start, piece.duration)
        elapsed = np.append(elapsed, piece.duration if index < owner.max() else 0.0)
        path = _integrate(piece, frame, vector, elapsed, options)
        out[owner == index], vector = path[:-1], path[-1]

    blocks = pauli.from_matrix(out.reshape(-1, 9, 4, 4).transpose(1, 0, 3, 2))
    blocks = pauli.rotate(blocks, *[-side.offset * clock for side in experiment.sides])
    grid = np.empty((3, 4, 3, 4, len(clock)))
    grid[basis.POSITIONS[0], :, basis.POSITIONS[1]] = np.moveaxis(blocks, 2, 0)
    return grid.reshape(12, 12, -1)


def propagate(
    experiment: Experiment, table: Pieces, state: Array, options: Mapping[str, Any]
) -> Array:
    """Take one `state` (4, 4) through unbatched pieces, from the rotating frame to the same."""
    baths = [jump for jump in operators.jumps(experiment) if jump.opens is None]
    for piece in table.rows():
        frame, vector = piece.offset, np.zeros(144, complex)
        state = pauli.rotate(state, *[offset * piece.start for offset in frame])
        vector[:16] = pauli.to_matrix(state).ravel("F")
        opened = OpenPiece(float(piece.start), float(piece.duration), piece, baths)
        (vector,) = _integrate(opened, frame, vector, np.array([piece.duration]), options)
        state = pauli.from_matrix(vector[:16].reshape(4, 4).T)
        state = pauli.rotate(state, *[-offset * piece.stop for offset in frame])
        progress.check()
    return state


def transport(experiment: Experiment, times: Array, options: Mapping[str, Any]) -> Array:
    """Return (12, 12, 16, T): what each Pauli component has become, `times` after t_ESR.

    The offsets and the residual exchange are left out.
    """
    left, right = (side._replace(offset=0.0, residual_exchange=0.0) for side in experiment.sides)
    still = replace(experiment, sides=(left, right), schedule=Schedule((), [], []))
    units = progress.each(list(np.eye(16).reshape(16, 4, 4)))
    return np.stack([run(replace(still, state=unit), times, options) for unit in units], axis=2)


def exits(experiment: Experiment) -> Array:
    """Release one unbatched state at once, and return its (1, z) components in XX as t → ∞."""
    sides: Any = experiment.sides
    rates = [rate for side in sides for rate in (side.tunnel_rate, side.exit_rate) if rate]
    # After 40 of the longest lifetime, less than 1e-15 is still on its way. The travel time is
    # doubled so that this wait is not rounded away beside it.
    late = 2 * max(side.travel_time for side in sides) + 40 / min(rates, default=math.inf)
    return run(replace(experiment, schedule=Schedule((), [], [])), np.array([late]), {})[
        8:10, 8:10, 0
    ]
