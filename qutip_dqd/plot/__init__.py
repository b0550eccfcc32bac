"""Figures, in QuTiP's manner: each function takes an optional ``ax`` and returns ``(fig, ax)``.

`overview` shows a whole experiment, and is the one with several axes.

Those with a time axis take ``device_unit``, the unit that the device's times are in. From ``"s"``,
``"ms"``, ``"µs"`` or ``"ns"``, the axis picks the prefix that suits it. Other text is printed as it
is. The default, None, assumes seconds if a stage is shorter than 1e-4, and otherwise names no unit.
"""

from types import ModuleType

from .. import _released
from .._support.public import publish
from ._bloch import bloch
from ._budget import error_budget
from ._curves import comparison, populations
from ._filters import filter_function
from ._levels import levels
from ._maps import density_matrix, parameter_map
from ._overview import overview
from ._pulses import pulses
from ._subsets import subsets

__all__ = [
    "bloch",
    "comparison",
    "density_matrix",
    "error_budget",
    "filter_function",
    "levels",
    "overview",
    "parameter_map",
    "populations",
    "pulses",
    "subsets",
]

publish(globals())


def __getattr__(name: str) -> ModuleType:
    return _released.submodule(__name__, name)
