"""Turn users' arguments into checked, immutable numbers.

`name` is always the argument's name, for the error. An array is *frozen* if its memory is a
``bytes`` object, which nobody can write to. `brief` gives a short repr of a value, and `plain`
makes an array of no axes a float. `allowed` is the `Range` of the values. A *batch* is an array of
parameters, given in place of one number to solve for each of them.
"""

import difflib
import importlib
import math
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from . import units
from .arrays import Array, Real, Shape, plain
from .messages import brief as brief

_LARGEST = float(np.finfo(float).max)
_SMALLEST = float(np.finfo(float).tiny)


class Range(NamedTuple):
    """A closed interval of allowed values, and its description."""

    low: float
    high: float
    words: str
    #: The unit in which the value is counted, "" for a pure number; None if the user chooses it.
    unit: str | None = None
    #: Whether the value only scales another, such as ``rabi``, which may then take up its unit.
    relative: bool = False


ANY = Range(-math.inf, math.inf, "a real number")
FINITE = Range(-_LARGEST, _LARGEST, "a finite real number")
NON_NEGATIVE = Range(0.0, _LARGEST, "a finite number ≥ 0")
POSITIVE = Range(_SMALLEST, _LARGEST, "a finite number > 0")
LIFETIME = Range(_SMALLEST, math.inf, "inf or a time > 0")
FRACTION = Range(0.0, 1.0, "a number from 0 to 1", unit="")
SIGNED_FRACTION = Range(-1.0, 1.0, "a number from −1 to 1", unit="")
NUMBER = FINITE._replace(unit="", relative=True)
FACTOR = NON_NEGATIVE._replace(unit="", relative=True)
ANGLE = FINITE._replace(unit="rad")


def freeze(array: Array) -> Array:
    """Return `array` in double precision and so that nobody can change it."""
    # Follow views back to what owns the memory. A frozen array needs no copy.
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    dtype = complex if array.dtype.kind == "c" else float
    if isinstance(owner, bytes) and array.dtype == dtype:
        return array
    return np.frombuffer(array.astype(dtype, copy=False).tobytes(), dtype).reshape(array.shape)


def bare(name: str, value: Any, allowed: Range) -> Any:
    """Return an argument without its unit, converted to `allowed.unit`. Refuse masked entries."""
    if units.is_masked(value):
        raise ValueError(f"{name} has masked entries; each must be {allowed.words}")
    return units.numbers(name, value, allowed.unit, relative=allowed.relative)


def as_array(value: Any) -> Array:
    """Return `value` as an array. Ragged lists give one of objects, for the caller to refuse."""
    try:
        return np.asarray(value)
    except ValueError:
        return np.asarray(None)


def real_array(name: str, value: Any, allowed: Range) -> Array:
    """Return a frozen array of at least one real number, all within `allowed`."""
    value = bare(name, value, allowed)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be {allowed.words} (or a rectangular array), got {brief(value)}"
        ) from None
    if array.dtype.kind not in "iuf":  # integers, unsigned ones and floats
        raise TypeError(f"{name} must be {allowed.words} (or an array of such), got {brief(value)}")
    if array.size == 0:
        raise ValueError(f"{name} is empty; it needs at least one value, {allowed.words}")
    array = freeze(array)
    # A NaN becomes both extremes, and fails the comparison.
    for extreme in (array.min(), array.max()):
        if not allowed.low <= extreme <= allowed.high:
            raise ValueError(f"{name} must be {allowed.words}, got {extreme}")
    return array


def real(name: str, value: Any, allowed: Range) -> Real:
    """Return a float, or for a batch a frozen array, within `allowed`.

    A tuple of two is refused: it could mean the left and the right dot (`Pair`), or two values.
    """
    if isinstance(value, float) or type(value) is int:
        # The common case needs no array. A number out of range gets its error below.
        if allowed.low <= value <= allowed.high:
            return float(value)
    elif isinstance(value, tuple) and len(value) == 2:
        first, second = map(brief, value)
        raise TypeError(
            f"{name} got the tuple {brief(value)}, which could mean two sides or a sweep: write "
            f"Pair({first}, {second}) for the sides of a Device, or [{first}, {second}] for a sweep"
        )
    return plain(real_array(name, value, allowed))


def scalar(name: str, value: Any, allowed: Range) -> float:
    """Return one number within `allowed`."""
    if isinstance(value, float) and allowed.low <= value <= allowed.high:
        return float(value)
    array = real_array(name, value, allowed)
    if array.ndim:
        raise ValueError(f"{name} must be a single value, {allowed.words}, got {brief(value)}")
    return float(array)


def count(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number that is at least `least`."""
    whole = isinstance(value, int | np.integer) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise ValueError(f"{name} must be a whole number ≥ {least}, got {brief(value)}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return True or False, refusing values that are merely truthy."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {brief(value)}")
    return bool(value)


def choice(
    name: str, value: Any, allowed: Collection[str], error: type[Exception] = ValueError
) -> str:
    """Return `value` if it is one of the `allowed` strings."""
    if isinstance(value, str) and value in allowed:
        return value
    close = difflib.get_close_matches(value, allowed, n=1) if isinstance(value, str) else []
    hint = f". Did you mean {close[0]!r}?" if close else ""
    raise error(f"{name} must be one of {', '.join(map(repr, allowed))}, got {brief(value)}{hint}")


def instance(name: str, value: Any, kind: type) -> None:
    """Refuse a `value` that is not a `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, got {brief(value)}")


def times(tlist: Any) -> Array:
    """Return output times as a frozen one-dimensional array."""
    try:
        array = real_array("tlist", tlist, NON_NEGATIVE)
    except TypeError as error:
        raise ValueError(str(error)) from None
    if array.ndim != 1:
        raise ValueError(f"tlist must be a one-dimensional list of times, got shape {array.shape}")
    return array


def common_shape(shapes: Mapping[str, Shape]) -> Shape:
    """Broadcast named shapes, naming them all if they do not fit."""
    if not shapes:
        return ()
    try:
        return np.broadcast_shapes(*set(shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"batch shapes must broadcast by NumPy's rules, got {listed}. "
            "For a grid, give each array its own axis, as in a[:, None]"
        ) from None


def unbatched(
    user: str, shape: Shape, remedy: str = "give single numbers in the device and the steps"
) -> None:
    """Refuse a batch `shape` other than (). `user` names the function that needs one experiment."""
    if shape:
        raise ValueError(f"{user} needs one experiment, got a batch of shape {shape}: {remedy}")


def optional_module(module: str, extra: str) -> ModuleType:
    """Import a module that comes with an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, from qutip-dqd's {extra!r} extra. Run "
            f'pip install ".[{extra}]" in a clone of qutip-dqd, or pip install {module}'
        ) from error
