"""Closed forms, exponentials and Taylor series: solvers with no tolerances to set.

`solve` is the double dot under the RWA. `mesolve`, `sesolve`, `propagator` and `steadystate` take
any QuTiP system, as their namesakes do.
"""

from __future__ import annotations

from collections.abc import Mapping
from types import ModuleType
from typing import Any

from numpy.typing import ArrayLike

from .. import _released
from .._any_system.closed_subsets.subsets import Subset, Subsets, subsets
from .._any_system.run import BatchResult
from .._any_system.solver import mesolve, propagator, sesolve
from .._any_system.steady import steadystate
from .._experiment.device import Device
from .._experiment.states import StateLike
from .._experiment.steps import Steps
from .._solving import solver
from .._solving.result import Result
from .._support.public import publish

__all__ = [
    "BatchResult",
    "Subset",
    "Subsets",
    "mesolve",
    "propagator",
    "sesolve",
    "solve",
    "steadystate",
    "subsets",
]


def __getattr__(name: str) -> ModuleType:
    # SymPy is an extra, and slow to import.
    return _released.submodule(__name__, name, lazy=("symbolic",))


def solve(
    device: Device,
    steps: Steps,
    tlist: ArrayLike,
    state: StateLike = None,
    *,
    frame: str = "rotating",
    e_ops: Any = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Run `qutip_dqd.solve` with ``method="analytic"``.

    Examples
    --------
    >>> dqd.analytic.solve(dqd.Device(rabi=1), [dqd.Wait(1)], [0, 1]).method
    'analytic'
    """
    return solver.solve(
        device, steps, tlist, state, method="analytic", frame=frame, e_ops=e_ops, options=options
    )


publish(globals())
