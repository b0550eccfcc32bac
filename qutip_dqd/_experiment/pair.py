"""Two values of one field, for the left and the right side."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import checks, units
from .._support.values import Value


@dataclass(frozen=True, eq=False, repr=False)
class Pair(Value):
    """Different values of a `Device` field for the left and the right side.

    Examples
    --------
    >>> dqd.Device(rabi=dqd.Pair(1.0, 1.2)).rabi.right
    1.2
    """

    left: Any
    right: Any

    def __post_init__(self) -> None:
        for name, value in self._fields().items():
            if units.first_unit(value) is not None:
                # Only the field that it is given for can say what becomes of the unit.
                self._set(name, copy.deepcopy(value))
            elif isinstance(value, list | range | np.ndarray):
                try:
                    self._set(name, checks.real(name, value, checks.ANY))
                except (TypeError, ValueError):
                    # The Device reports it, and can name the field.
                    continue
