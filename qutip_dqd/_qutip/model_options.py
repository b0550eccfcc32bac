"""Options under which QuTiP's own solvers get a built model right.

A model is a row of *pieces*, the times between two switches. Each has its collapse operators, or
*jumps*, and terms of H, each an operator with a coefficient, or *wave*.

A wave's `amplitude` bounds its magnitude, `frequency` is its highest angular frequency, `stop` is
when it ends, and `rounding_error` is what its envelope's rounding leaves in one step. An envelope
has no feature shorter than 1/`RESOLUTION` of its time. A jump of transport `opens` at some time
after the release; for a bath that is None.

`pieces` and `terms` have one item for each piece. ``nsteps`` limits an integrator's steps between
two outputs. ``mcsolve`` searches for a jump's time to within ``norm_t_tol``, in at most
``norm_steps`` tries.
"""

import inspect
import itertools
import math
from collections.abc import Iterator
from typing import Any

import qutip

from .._experiment import envelopes
from .._support import messages
from .cost import UNLIMITED_STEPS
from .jumps import OpenPiece
from .operators import Term

# With these tolerances, Adams's errors stay below 1e-6 over a whole protocol.
_ATOL, _RTOL = 1e-14, 1e-12
# Its errors add up to many times its tolerance, and it bears one this far below an envelope's
# rounding at little cost.
_ADAMS_MARGIN = 64
# A pulse of fewer radians than this may be stepped over, since resolving it would take for ever.
_NEGLIGIBLE_AREA = 1e-8
# Trajectories carry sampling noise, so they need no tighter tolerances than these.
_TRAJECTORY_ATOL, _TRAJECTORY_RTOL = 1e-10, 1e-8
# A jump is placed to this share of the mean time between jumps, in up to so many tries. An error
# above the last share would show in a histogram of clicks.
_JUMP_TIME_TOLERANCE, _JUMP_SEARCH_STEPS, _VISIBLE_JUMP_DELAY = 1e-6, 100, 1e-3


class _NotForMcsolve(str):
    """The name of an integrator, which warns when ``mcsolve`` looks it up.

    One set of options cannot serve both solvers, as ``mesolve`` refuses the key that ``mcsolve``
    needs. QuTiP has no hook for this, so the name looks at who is asking. Unlike a special dict, it
    survives in copies such as ``{**options, "progress_bar": False}``.
    """

    def __hash__(self) -> int:
        """Return the hash. Warn if an `MCSolver` with the default ``norm_t_tol`` asks."""
        caller = getattr(inspect.currentframe(), "f_back", None)
        solver = caller.f_locals.get("self") if caller else None
        options = getattr(solver, "options", {}) if isinstance(solver, qutip.MCSolver) else {}
        if options.get("norm_t_tol") == _default_jump_tolerance():
            messages.warn(
                "with the model's options, mcsolve places jumps only to 1e-6 of the unit of time, "
                "which is too coarse for these rates and delays the clicks; pass its mc_options",
                UserWarning,
            )
        return super().__hash__()

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def _default_jump_tolerance() -> float:
    """Return the time to within which ``mcsolve`` places a jump, unless told otherwise."""
    return qutip.MCSolver.solver_options["norm_t_tol"]


def solver_options(
    pieces: list[OpenPiece], terms: list[list[Term]]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the options for ``mesolve`` and for ``mcsolve``, from each piece's `terms` of H."""
    atol = max(_ATOL, _rounding_at_switches(pieces, terms), _rounding_of_envelopes(terms))
    max_step = min(_step_limits(pieces, terms), default=math.inf)
    for_mesolve = {
        # The Runge–Kutta integrators give up at a switching time when the unit is the second.
        "method": "adams",
        "atol": atol,
        "rtol": _RTOL,
        "nsteps": UNLIMITED_STEPS,
        "max_step": max_step if max_step < math.inf else 0,  # 0 is QuTiP's "no limit".
    }
    total_rate = sum(jump.rate for jump in pieces[-1].jumps)  # The last piece has all the jumps.
    for_mcsolve = for_mesolve | {
        "atol": max(atol, _TRAJECTORY_ATOL),
        "rtol": _TRAJECTORY_RTOL,
        "norm_t_tol": _JUMP_TIME_TOLERANCE / (total_rate or 1.0),
        "norm_steps": _JUMP_SEARCH_STEPS,
    }
    if _default_jump_tolerance() * total_rate > _VISIBLE_JUMP_DELAY:
        for_mesolve["method"] = _NotForMcsolve(for_mesolve["method"])
    return for_mesolve, for_mcsolve


def _step_limits(pieces: list[OpenPiece], terms: list[list[Term]]) -> Iterator[float]:
    """Yield half of each pulse, the shortest feature of each envelope, and half of each period."""
    for piece, piece_terms in zip(pieces, terms, strict=True):
        for _, wave in piece_terms:
            if wave.amplitude * piece.duration >= _NEGLIGIBLE_AREA:
                yield piece.duration / (2 if wave.envelope is None else envelopes.RESOLUTION)
                yield math.pi / wave.frequency if wave.frequency else math.inf


def _rounding_at_switches(pieces: list[OpenPiece], terms: list[list[Term]]) -> float:
    """Return the error from placing each switch only to the clock's rounding.

    An integrator that is asked for less stalls there.
    """
    error = 0.0
    for piece, (before, after) in zip(pieces[1:], itertools.pairwise(terms), strict=True):
        switched = [wave.amplitude for _, wave in before + after if wave.stop < math.inf]
        switched += [jump.rate for jump in piece.jumps if jump.opens is not None]
        # A term that switches two roundings early or late is wrong by its size times that time.
        error = max(error, 2 * math.ulp(piece.start) * max(switched, default=0.0))
    return error


def _rounding_of_envelopes(terms: list[list[Term]]) -> float:
    """Return the tolerance below which an envelope's own rounding would stall the integrator."""
    errors = [wave.rounding_error for piece_terms in terms for _, wave in piece_terms]
    return max(errors, default=0.0) / _ADAMS_MARGIN
