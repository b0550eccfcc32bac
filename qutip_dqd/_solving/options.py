"""Check QuTiP's solver ``options``, and pick out those that steer an integrator.

`checks.choice` returns a string if it is among those allowed, `checks.scalar` one number within a
range, and `checks.count` a whole number ≥ 1. Each refuses anything else, by the name in its first
argument. A *piece* is the time between two switches of the controls.
"""

import math
from collections.abc import Mapping
from typing import Any

import qutip

from .._qutip.cost import UNLIMITED_STEPS
from .._support import checks
from .._support.progress import Progress

# QuTiP's other integrators cannot follow a drive that depends on time.
_INTEGRATORS = ("adams", "bdf", "dop853", "lsoda", "tsit5", "vern7", "vern9")
_NUMBERS = {
    "atol": checks.POSITIVE,
    "rtol": checks.NON_NEGATIVE,
    "first_step": checks.NON_NEGATIVE,
    "min_step": checks.NON_NEGATIVE,
    "max_step": checks.Range(0.0, math.inf, "a number ≥ 0"),
}
_COUNTS = ("nsteps", "order", "max_order_ns", "max_order_s")
# These suit whichever integrator is chosen for a piece.
_COMMON = {*_NUMBERS, "nsteps"}


def integrator_options(options: Any) -> dict[str, Any]:
    """Check all `options`, and return the integrator's. As in QuTiP, None is the default.

    Of the solver's own options only the progress bar has an effect: states are always there when
    asked for, and are normalised as they come.
    """
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, as in QuTiP 5, got {checks.brief(options)}")
    # The solver's own options with their defaults, and the integrators' classes by name.
    general, integrators = qutip.MESolver.solver_options, qutip.MESolver.avail_integrators()
    stated = {key: value for key, value in options.items() if value is not None}
    names = [name for name in _INTEGRATORS if name in integrators]
    method = checks.choice("options['method']", stated.get("method", general["method"]), names)
    allowed = sorted({*general, *integrators[method].integrator_options})
    for key in options:
        checks.choice(f"a key of options with the method {method!r}", key, allowed)
    Progress.check("options['progress_bar']", stated.get("progress_bar"))
    checks.instance("options['progress_kwargs']", stated.get("progress_kwargs", {}), dict)

    chosen = {key: value for key, value in stated.items() if key not in general}
    if "method" in stated or chosen.keys() - _COMMON:
        # An option such as `order` belongs to QuTiP's default integrator, and so asks for it.
        chosen["method"] = method
    for key in chosen.keys() & _NUMBERS:
        chosen[key] = checks.scalar(f"options[{key!r}]", chosen[key], _NUMBERS[key])
    for key in chosen.keys() & _COUNTS:  # QuTiP holds each in a C int.
        chosen[key] = min(checks.count(f"options[{key!r}]", chosen[key]), UNLIMITED_STEPS)
    if chosen.get("max_step") == math.inf:
        chosen["max_step"] = 0.0  # QuTiP's way to say that there is no limit
    return chosen
