"""The fast path under the RWA: closed forms and exact exponentials, with no time stepping."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import Any

from numpy.typing import ArrayLike

from ..device import Device
from ..protocol import Steps
from ..result import Result
from ..states import StateLike

__all__ = ["solve"]


def __getattr__(name: str) -> ModuleType:
    # SymPy is an extra, and slow to import.
    if name == "symbolic":
        return importlib.import_module(f"{__name__}.symbolic")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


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
    # The one import that points down the layers: checks and the noise average live in the solver.
    from .. import solver

    return solver.solve(
        device, steps, tlist, state, method="analytic", frame=frame, e_ops=e_ops, options=options
    )
