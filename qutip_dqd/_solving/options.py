"""Check QuTiP's solver ``options``, and pick out those that steer an integrator."""

from collections.abc import Mapping
from typing import Any

import qutip

from .._support import checks
from .._support.resources import Progress

# States are always there when asked for, and are normalised as they come.
_WITHOUT_EFFECT = ("store_states", "store_final_state", "normalize_output")
_PROGRESS = ("progress_bar", "progress_kwargs")
_INTEGRATORS = ("adams", "bdf", "dop853", "lsoda", "tsit5", "vern7", "vern9")
_NUMBERS = ("atol", "rtol", "first_step", "max_step", "min_step")


def integrator_options(options: Any) -> dict[str, Any]:
    """Check all `options`, and return the integrator's."""
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, as in QuTiP 5, got {checks.brief(options)}")
    # With no method named, only what every one of them takes is safe.
    allowed = {*_NUMBERS, "nsteps", "method"}
    if "method" in options:
        known = qutip.MESolver.avail_integrators()
        names = [name for name in _INTEGRATORS if name in known]
        method = checks.choice("options['method']", options["method"], names)
        allowed = {"method", *known[method].integrator_options}
    for key in options:
        checks.choice("a key of options", key, sorted({*allowed, *_WITHOUT_EFFECT, *_PROGRESS}))
    Progress.check("options['progress_bar']", options.get("progress_bar"))
    checks.instance("options['progress_kwargs']", options.get("progress_kwargs", {}), dict)

    chosen = {key: value for key, value in options.items() if key in allowed}
    for key in chosen.keys() & _NUMBERS:
        bounds = checks.POSITIVE if key == "atol" else checks.NON_NEGATIVE
        chosen[key] = checks.scalar(f"options[{key!r}]", chosen[key], bounds)
    if "nsteps" in chosen:
        chosen["nsteps"] = min(checks.count("options['nsteps']", chosen["nsteps"]), 2**31 - 1)
    return chosen
