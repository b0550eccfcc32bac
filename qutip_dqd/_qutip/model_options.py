"""Options under which QuTiP's own solvers get a built model right."""

import inspect
import math
from typing import Any

import qutip

from .._experiment import envelopes
from .._support import messages
from .operators import OpenPiece, Product, Wave

# A pulse that turns less than this may be stepped over, since resolving it would take for ever.
_NEGLIGIBLE_AREA = 1e-8


class _NotForMcsolve(str):
    """The name of an integrator, which warns when ``mcsolve`` looks it up.

    One set of options cannot serve both solvers, as ``mesolve`` refuses the key that ``mcsolve``
    needs. QuTiP has no hook for this, so the name looks at who is asking. Unlike a special dict, it
    survives in copies such as ``{**options, "progress_bar": False}``.
    """

    def __hash__(self) -> int:
        caller = getattr(inspect.currentframe(), "f_back", None)
        solver = caller.f_locals.get("self") if caller else None
        is_mcsolve = isinstance(solver, qutip.MCSolver)
        if is_mcsolve and getattr(solver, "options", {}).get("norm_t_tol") == _jump_tolerance():
            messages.warn(
                "with the model's options, mcsolve places jumps only to 1e-6 of the unit of time, "
                "which is too coarse for these rates and delays the clicks; pass its mc_options",
                UserWarning,
            )
        return super().__hash__()

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def _jump_tolerance() -> float:
    """Return the time to within which ``mcsolve`` places a jump, unless told otherwise."""
    return qutip.MCSolver.solver_options["norm_t_tol"]


def solver_options(
    pieces: list[OpenPiece], terms: list[list[tuple[Product, Wave]]]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the options for ``mesolve`` and for ``mcsolve``."""
    options, rate = _for_mesolve(pieces, terms), sum(jump.rate for jump in pieces[-1].jumps)
    for_mcsolve = options | {
        # Trajectories carry sampling noise, so they need no tighter tolerances than these.
        "atol": max(options["atol"], 1e-10),
        "rtol": 1e-8,
        "norm_t_tol": 1e-6 / (rate or 1.0),
        "norm_steps": 100,
    }
    if _jump_tolerance() * rate > 1e-3:
        options["method"] = _NotForMcsolve(options["method"])
    return options, for_mcsolve


def _for_mesolve(
    pieces: list[OpenPiece], terms: list[list[tuple[Product, Wave]]]
) -> dict[str, Any]:
    """Limit the step to a part of every pulse, and of every period of a coefficient."""
    limits = []
    for piece, own in zip(pieces, terms, strict=True):
        for _, wave in own:
            if wave.amplitude * piece.duration < _NEGLIGIBLE_AREA:
                continue
            limits.append(piece.duration / (2 if wave.envelope is None else envelopes.RESOLUTION))
            if wave.frequency:
                limits.append(math.pi / wave.frequency)
    # A switch cannot be located more finely than the clock's rounding, and asking for that stalls.
    blur = 0.0
    for piece, own, earlier in zip(pieces[1:], terms[1:], terms, strict=False):
        rates = [wave.amplitude for _, wave in own + earlier if wave.stop < math.inf]
        rates += [jump.rate for jump in piece.jumps if jump.opens is not None]
        blur = max(blur, 2 * math.ulp(piece.start) * max(rates, default=0.0))
    # Nor can an envelope be integrated much more finely than its own rounding. Adams's errors add
    # up to many times its tolerance, and it bears a tighter one at little cost.
    waves = (wave for own in terms for _, wave in own if wave.jitter)
    blur = max([blur, *[wave.blur / 64 for wave in waves]])
    max_step = min(limits, default=math.inf)
    return {
        # The Runge–Kutta integrators give up at a switching time when the unit is the second.
        "method": "adams",
        "atol": max(blur, 1e-14),
        "rtol": 1e-12,
        "nsteps": 2**31 - 1,
        "max_step": max_step if max_step < math.inf else 0,  # 0 is QuTiP's "no limit".
    }
