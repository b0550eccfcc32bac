"""Find what an input carries besides its numbers, and NumPy would drop: a unit or a mask.

Quantities are known by their attributes, so no library is imported: astropy's have ``to_value`` and
``unit``, and pint's have ``m_as``, ``magnitude`` and ``units``.
"""

import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .messages import brief, warn

#: Most inputs consist of these alone, and need no closer look.
_BARE = frozenset({float, int, complex, np.float64, np.int64, np.complex128, np.ndarray})


def _quantity(value: Any) -> Any:
    """Return `value` as a quantity, or None if it has no unit."""
    value_type = type(value)
    if hasattr(value_type, "to_value") or hasattr(value_type, "m_as"):
        return value
    if hasattr(value_type, "quantity") and getattr(value, "unit", None) is not None:
        return value.quantity  # a column of an astropy table
    if hasattr(value_type, "dims") and hasattr(value_type, "coords"):
        # An xarray object, which may wrap a quantity.
        return _quantity(getattr(value, "data", None))
    return None


def _unit(quantity: Any) -> Any:
    return quantity.unit if hasattr(quantity, "unit") else quantity.units


def _magnitude(quantity: Any) -> Any:
    return quantity.magnitude if hasattr(quantity, "m_as") else quantity.to_value()


def _parts_to_inspect(value: Any) -> Iterator[Any]:
    """Yield the parts of `value`, at any depth of lists, that may be more than bare numbers."""
    if not isinstance(value, list | tuple):
        if type(value) not in _BARE:
            yield value
    elif not _BARE.issuperset(map(type, value)):
        for item in value:
            yield from _parts_to_inspect(item)


def _replaced(value: Any, numbers_of: Callable[[Any], Any]) -> Any:
    """Return `value` with `numbers_of` each quantity in its place."""
    if isinstance(value, list | tuple):
        return [_replaced(item, numbers_of) for item in value]
    quantity = _quantity(value)
    return value if quantity is None else numbers_of(quantity)


def _converted(quantity: Any, unit: Any) -> Any:
    """Return the magnitude in `unit`. A radian counts as 1, and °C and gauss are understood."""
    if hasattr(quantity, "m_as"):
        # Pint converts gauss to tesla only in this context.
        contexts = ["Gaussian"] if isinstance(unit, str) and unit == "T" else []
        return quantity.to(unit, *contexts).magnitude
    if not hasattr(quantity, "unit"):
        return quantity.to_value(unit)  # another library's, which has no equivalencies
    # An astropy quantity, so that library has been imported by the user.
    astropy = sys.modules["astropy.units"]
    return quantity.to_value(unit, astropy.dimensionless_angles() + astropy.temperature())


def first_unit(value: Any) -> Any:
    """Return the unit of a quantity, or of the first one in a list; None if there is none."""
    quantities = (_quantity(part) for part in _parts_to_inspect(value))
    return next((_unit(quantity) for quantity in quantities if quantity is not None), None)


def is_masked(value: Any) -> bool:
    """Return whether any entry is masked, at any depth of lists."""
    return any(np.ma.is_masked(_replaced(part, _magnitude)) for part in _parts_to_inspect(value))


def split(value: Any) -> tuple[Any, str]:
    """Return the numbers in `value` and the name of their unit, which is "" if they have none.

    Quantities in a list are converted to the unit of the first one.
    """
    unit = first_unit(value)
    if unit is None:
        return value, ""

    def numbers_of(quantity: Any) -> Any:
        """Return the magnitude of one quantity in that unit."""
        return _magnitude(quantity) if _unit(quantity) == unit else _converted(quantity, unit)

    return _replaced(value, numbers_of), "" if str(unit) == "dimensionless" else str(unit)


def warn_dropped(name: str, unit: str) -> None:
    """Say that only the numbers of a quantity are used."""
    warn(
        f"{name} has the unit {unit}, which is dropped: its numbers are used as they stand. Give "
        "plain numbers, with all times and angular frequencies in one unit of time and angles in "
        "radians. Device.from_si converts its arguments, and its unit of time is the second"
    )


def numbers(name: str, value: Any, unit: str | None = None, *, relative: bool = False) -> Any:
    """Return the numbers of the argument `name`, without any unit that it came with.

    They are converted to `unit`, in which "" means a pure number. If `unit` is None, their unit is
    dropped with a warning. So it is if they do not convert but are `relative`: a factor on another
    argument, which may take up the unit.
    """
    original_unit = first_unit(value)
    if original_unit is None:
        return value
    if unit is not None:
        try:
            converted = _replaced(value, lambda quantity: _converted(quantity, unit))
        except (TypeError, ValueError):
            if not relative:
                wanted = f"in a unit that converts to {unit}" if unit else "a pure number"
                raise ValueError(f"{name} must be {wanted}, got {brief(value)}") from None
        else:
            # Both libraries count a radian as 1 here, so that 1 Hz becomes 1 rad/s.
            if unit == "rad/s" and re.search("Hz|hertz", str(original_unit)):
                warn(
                    f"{name} is an angular frequency, and its unit {original_unit} is converted "
                    "with no factor of 2π. Give it in rad/s to say which is meant"
                )
            return converted
    try:
        magnitudes, dropped_unit = split(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must have one kind of unit, got {brief(value)}") from None
    if dropped_unit:
        warn_dropped(name, dropped_unit)
    return magnitudes
