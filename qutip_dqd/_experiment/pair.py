"""Two values of one field, for the left and the right side."""

import copy
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import checks, units
from .._support.arrays import Shape, shape_of
from .._support.values import Value


@dataclass(frozen=True, eq=False, repr=False)
class Pair(Value):
    """Different values of a field for the left and the right side.

    Arithmetic with a number, an array or another `Pair` acts on each side.

    Examples
    --------
    >>> dqd.Device(rabi=dqd.Pair(1.0, 1.2)).rabi.right
    1.2
    >>> 10 * dqd.Pair(1, 2) + 5
    Pair(15, 25)
    """

    left: Any
    right: Any

    # NumPy then leaves `array * pair` to `__rmul__`, and makes no array of Pairs.
    __array_ufunc__ = None

    def __post_init__(self) -> None:
        """Keep a copy of each side that could be changed later. A *batch* is an array of values."""
        for name, value in self._fields().items():
            if units.first_unit(value) is not None:  # a quantity of astropy or pint
                # Only the field that it is given for can say what becomes of the unit.
                self._set(name, copy.deepcopy(value))
            elif isinstance(value, list | range | np.ndarray):
                try:
                    # Keep a batch as a read-only array. `_set` writes to the frozen instance.
                    self._set(name, checks.real(name, value, checks.ANY))
                except (TypeError, ValueError):
                    # The Device reports it, and can name the field.
                    continue

    def __add__(self, other: Any) -> "Pair":
        return _arithmetic(operator.add, self, other)

    def __sub__(self, other: Any) -> "Pair":
        return _arithmetic(operator.sub, self, other)

    def __rsub__(self, other: Any) -> "Pair":
        return _arithmetic(operator.sub, other, self)

    def __mul__(self, other: Any) -> "Pair":
        return _arithmetic(operator.mul, self, other)

    def __truediv__(self, other: Any) -> "Pair":
        return _arithmetic(operator.truediv, self, other)

    def __rtruediv__(self, other: Any) -> "Pair":
        return _arithmetic(operator.truediv, other, self)

    def __neg__(self) -> "Pair":
        return self * -1

    __radd__ = __add__
    __rmul__ = __mul__


def _arithmetic(operation: Callable[[Any, Any], Any], first: Any, second: Any) -> Pair:
    def apply(*operands: Any) -> Any:
        # A list is a batch, which Python's own arithmetic would repeat or join.
        return operation(*[np.array(x) if isinstance(x, list | tuple) else x for x in operands])

    return per_side(apply, first, second)


def both(value: Any) -> tuple[Any, Any]:
    """Return the left and the right value of a field, whether or not it is a `Pair`."""
    return (value.left, value.right) if isinstance(value, Pair) else (value, value)


def per_side(function: Callable[..., Any], *values: Any) -> Any:
    """Return `function` of the `values`: for each side, as a `Pair`, if any of them is one."""
    if any(isinstance(value, Pair) for value in values):
        return Pair(*map(function, *map(both, values)))
    return function(*values)


def labelled(name: str, value: Any) -> dict[str, Any]:
    """Return a field as ``{name: value}``, or a `Pair` under ``name.left`` and ``name.right``."""
    if isinstance(value, Pair):
        return {f"{name}.left": value.left, f"{name}.right": value.right}
    return {name: value}


def checked_per_side(name: str, value: Any, check: Callable[[str, Any], Any]) -> Any:
    """Return ``check(label, value)``, or for a `Pair` the `Pair` of its checked sides."""
    checked = [check(label, side) for label, side in labelled(name, value).items()]
    return Pair(*checked) if isinstance(value, Pair) else checked[0]


def batch_shapes(fields: dict[str, Any]) -> dict[str, Shape]:
    """Return the shapes of those `fields`, and sides of fields, that are arrays, by label."""
    return {
        label: shape_of(side)
        for name, value in fields.items()
        if isinstance(value, np.ndarray | Pair)
        for label, side in labelled(name, value).items()
        if shape_of(side)
    }
