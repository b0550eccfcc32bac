"""One call of ``qutip.mesolve``, for one piece: the time between two switches.

The piece runs from 0 to 1 in its own unit of time, and in the frame in which free spins stand
still. So results do not depend on users' units, and a long wait does not oscillate. In that unit a
frequency is a number of radians, and a rate a number of lifetimes.

The state is a vector of 144 elements, the nine blocks of `liouvillian`. Only those that can change
are handed to QuTiP, few enough for an implicit method where the piece is stiff.

A coefficient of H is a `Wave`: a sum of `tones`, perhaps times an envelope whose `span` is (start,
duration). Its `amplitude` bounds its magnitude, `frequency` is that of its quickest tone, and
`rounding_error` is what the envelope's rounding leaves in one step. A `Contribution` is an
operator's commutator, or a jump's dissipator, times a weight.

An `OpenPiece` has its `start`, its `terms` of H, and its `jumps`, the collapse operators √rate ·
operator. A jump whose `opens` is None is a spin's bath, and any other moves an electron. A piece
that `is_instant` is a map with Kraus operators instead. `IN_DOTS` is 16, and `EVERYWHERE` 144. A
wave's tones are each (amplitude, angular frequency, phase), and an envelope has no feature shorter
than 1/`RESOLUTION` of its duration. ``operators.piece_terms`` gives H as pairs (operator, wave),
and ``superoperator`` adds contributions up on the first `size` elements.
"""

import contextlib
import itertools
import math
import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import qutip

from .._experiment import envelopes
from .._support import progress
from .._support.arrays import Array
from .._timeline.pieces import PerSpin
from . import cost, operators
from .jumps import OpenPiece
from .liouvillian import EVERYWHERE, IN_DOTS, Contribution, superoperator
from .waves import Wave

# The error that a whole piece may have. Errors add up from step to step, so the tolerance is this
# over the piece's radians, between the rounding's limit and a cap that costs little.
_PIECE_ERROR, _MIN_TOLERANCE, _MAX_TOLERANCE = 1e-9, 1e-14, 1e-11
# An evolution by fewer radians than this changes no digit, and some integrators cannot start on it.
_NO_CHANGE = 1e-17
# The run reports its progress and sees Ctrl-C after so many radians, but at most so many times.
_CHECKPOINT_RADIANS, _MAX_CHECKPOINTS = 300.0, 200_000
# The options that are times.
_STEP_OPTIONS = ("first_step", "max_step", "min_step")
# The other integrators are SciPy's, which keep global state, so only one thread may be inside them.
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


def integrate(
    piece: OpenPiece, frame: PerSpin, vector: Array, elapsed: Array, options: Mapping[str, Any]
) -> Array:
    """Return the state (n, 144) at each of the `elapsed` times (n,) after the start of a piece.

    The state starts as `vector` (144,). The `frame` follows each spin's offset from its ``larmor``,
    and `options` are the user's, for QuTiP's integrator.
    """
    out = np.tile(vector, (len(elapsed), 1))
    if piece.is_instant:
        kraus = [operator.full() for operator in operators.kraus(piece.terms, frame)]
        rho = vector[:IN_DOTS].reshape(4, 4, order="F")
        out[:, :IN_DOTS] = np.ravel(sum(K @ rho @ K.conj().T for K in kraus), "F")
    unit = float(elapsed.max())
    if not unit or np.abs(vector).max() < np.finfo(float).tiny:
        return out

    # Only the 16 elements in the dots can change, until a jump of transport has opened.
    size = IN_DOTS if all(jump.opens is None for jump in piece.jumps) else EVERYWHERE
    generator, waves, lifetimes = _generator(piece, frame, unit, size)
    drive_radians = sum(wave.amplitude for wave in waves)
    fractions = elapsed / unit
    fractions[fractions * (lifetimes + drive_radians) < _NO_CHANGE] = 0.0
    if not fractions.any():
        return out

    radians = drive_radians + max((wave.frequency for wave in waves), default=0.0)
    # It is stiff if it has more lifetimes than suit an explicit method.
    is_stiff = bool(lifetimes > cost.explicit_limit(radians))
    settings = _settings(waves, radians, is_stiff, unit, options)
    # Decay costs an explicit method steps, and an implicit one hardly any.
    work = radians if is_stiff else radians + lifetimes
    out[:, :size] = _states_at(fractions, generator, vector[:size], settings, work)
    return out


def _generator(
    piece: OpenPiece, frame: PerSpin, unit: float, size: int
) -> tuple[qutip.QobjEvo, list[Wave], float]:
    """Return the Liouvillian in this `unit` of time, H's coefficients, and the top decay rate."""
    steady = [Contribution(jump.operator, jump.rate * unit, is_jump=True) for jump in piece.jumps]
    varying, waves = [], []
    for product, wave in operators.piece_terms(piece.terms, offsets=frame, frame=frame):
        wave = _rescaled(wave, piece.start, unit)
        waves.append(wave)
        if wave.constant:
            steady.append(Contribution(product, wave(0.0)))
        else:
            varying.append([superoperator([Contribution(product, weight=1.0)], size), wave])
    constant = superoperator(steady, size)
    return qutip.QobjEvo([constant, *varying]), waves, -constant.diag().real.min()


def _rescaled(wave: Wave, start: float, unit: float) -> Wave:
    """Return the coefficient for a clock that is 0 at `start` and counts in this `unit`."""
    # A large phase would make the coefficient jitter by its rounding, which stalls the integrator.
    tones = tuple(
        (amplitude * unit, frequency * unit, phase + frequency * start % math.tau)
        for amplitude, frequency, phase in wave.tones
    )
    span = wave.span and ((wave.span[0] - start) / unit, wave.span[1] / unit)
    return replace(wave, tones=tones, span=span)


def _settings(
    waves: list[Wave], radians: float, is_stiff: bool, unit: float, user: Mapping[str, Any]
) -> dict[str, Any]:
    """Return QuTiP's options for a piece with these coefficients, with the `user`'s over ours."""
    tolerance = min(max(_PIECE_ERROR / (1 + radians), _MIN_TOLERANCE), _MAX_TOLERANCE)
    tolerance = max([tolerance, *[wave.rounding_error for wave in waves]])
    settings = {
        "method": "bdf" if is_stiff else "vern9",
        "atol": tolerance,
        "rtol": tolerance,
        "nsteps": cost.UNLIMITED_STEPS,
        "max_step": 0,  # QuTiP's way to say that there is no limit
    }
    settings |= {
        key: value / unit if key in _STEP_OPTIONS else value for key, value in user.items()
    }
    # No step may span half a period of a tone, or the shortest feature of an envelope.
    # A tone of at most one radian in the whole piece needs no limit.
    step_limits = [math.pi / wave.frequency for wave in waves if wave.frequency > 1]
    step_limits += [wave.span[1] / envelopes.RESOLUTION for wave in waves if wave.span]
    if step_limits:
        settings["max_step"] = min(settings["max_step"] or math.inf, *step_limits)
    # States are recorded by a callback, and their trace need not be 1.
    return settings | {"store_states": False, "normalize_output": False, "progress_bar": ""}


def _states_at(
    times: Array, generator: qutip.QobjEvo, vector: Array, settings: dict[str, Any], radians: float
) -> Array:
    """Run ``mesolve`` from `vector` (size,) at time 0, and return the states (times, size).

    It also stops at checkpoints from 0 to 1, as many as its `radians` of work call for.
    """
    checkpoint_count = min(math.ceil(radians / _CHECKPOINT_RADIANS), _MAX_CHECKPOINTS)
    stops = np.concatenate([times, np.linspace(0, 1, checkpoint_count + 1)])
    grid, position = np.unique(stops, return_inverse=True)
    outputs = position[: len(times)].tolist()  # the index in `grid` of each of the `times`
    wanted, states, call_count = set(outputs), {}, itertools.count()
    progress_ticks = progress.weighted((share, None) for share in np.diff(grid).tolist())

    def record(time: float, state: qutip.Qobj) -> None:
        """Keep the state at this point of `grid` if it is wanted, and report progress."""
        # By count, since some integrators report a time that is off by a rounding.
        if (index := next(call_count)) in wanted:
            states[index] = state.full().ravel("F")
        next(progress_ticks, None)

    # The tolerances are absolute, and the trace may be the tiny probability of a long record. So
    # scale the state up until its largest element is at least that of a fully mixed pair, 1/4.
    scale, side = min(4 * np.abs(vector).max(), 1.0), math.isqrt(len(vector))
    rho = qutip.Qobj(vector.reshape(side, side, order="F") / scale)
    with contextlib.nullcontext() if settings["method"] in _REENTRANT else _SCIPY_LOCK:
        if settings["method"] == "bdf":
            _StiffSolver(generator, options=settings).run(rho, grid, e_ops=[record])
        else:
            qutip.mesolve(generator, rho, grid, e_ops=[record], options=settings)
    return scale * np.array([states[index] for index in outputs])
