"""Candidate breakpoints of a function: the numbers that it holds.

No sampling finds every brief pulse, and to search for a kink takes many calls. But such a time is
nearly always written in the function, its arguments or its variables. So the objects that it refers
to are searched breadth first, and each number is a candidate. A wrong one only costs some samples.
"""

import contextlib
import gc
from collections import deque
from collections.abc import Iterable, Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import qutip
from qutip.core.coefficient import Coefficient

from ..._support.arrays import Array
from . import qutip_forms

#: The most objects that are opened, and the most numbers that are taken from one list or array.
#: They keep the search within some milliseconds if a function refers to a whole data set.
_MAX_OBJECTS, _MAX_NUMBERS = 2000, 2**18
#: Packages whose code holds none of the user's times.
_LIBRARIES = ("numpy", "scipy", "qutip")


def held_by(source: object) -> list[object]:
    """Return all that `source` refers to: its code, constants, variables and attributes."""
    # Numbers are collected, and any other object is *opened*: its contents join those waiting.
    numbers: list[object] = []
    # By id. Holding each object keeps its id from being used again.
    opened: dict[int, object] = {}
    scopes = _Scopes()
    waiting = deque([source])
    while waiting and len(opened) < _MAX_OBJECTS:
        item = waiting.popleft()
        if issubclass(type(item), int | float | np.number):
            numbers.append(item)
        elif id(item) not in opened:
            opened[id(item)] = item
            waiting.extend(_contents(item, scopes))
    # Past the limit nothing more is opened, but the floats that were already met are kept.
    numbers += [item for item in waiting if type(item) is float]
    return [*numbers, *opened.values()]


class _Scopes:
    """The namespaces of modules and classes that were met, and the names that any code mentions.

    Each name is looked up in each namespace, which finds globals, methods and class attributes.
    """

    def __init__(self) -> None:
        self._namespaces: list[Mapping[str, Any]] = []
        self._names = {"__call__"}

    def add_namespace(self, namespace: Mapping[str, Any]) -> list[object]:
        """Return its values for the names so far."""
        self._namespaces.append(namespace)
        return [namespace[name] for name in sorted(self._names) if name in namespace]

    def add_names(self, names: Iterable[str]) -> list[object]:
        """Return their values in the namespaces so far."""
        new_names = [name for name in names if name not in self._names]
        self._names.update(new_names)
        return [space[name] for space in self._namespaces for name in new_names if name in space]


def _contents(item: Any, scopes: _Scopes) -> Iterable[object]:
    """Return the objects that `item` refers to directly. `scopes` finds those that code names."""
    if isinstance(item, CodeType):
        return [*item.co_consts, *scopes.add_names(item.co_names)]
    if isinstance(item, FunctionType):
        # The first part of the name of the function's module is its package.
        if str(item.__globals__.get("__name__")).partition(".")[0] in _LIBRARIES:
            return [item.__closure__]  # A library's wrapper may hold the user's function there.
        variables = item.__closure__, item.__defaults__, item.__kwdefaults__, item.__dict__
        return [item.__code__, *variables, *scopes.add_namespace(item.__globals__)]
    if isinstance(item, type | ModuleType):
        bases = item.__bases__ if isinstance(item, type) else ()
        return [*bases, *scopes.add_namespace(vars(item))]
    if isinstance(item, Coefficient):
        # QuTiP's compiled coefficients show their function, arguments and knots only when pickled.
        with contextlib.suppress(Exception):
            return qutip_forms.pickled_fields(item)
    if isinstance(item, str | qutip.Qobj | np.ufunc):
        return []  # These hold no times.
    # Any other object, such as a list, a dict or an instance: all that the collector sees in it.
    return gc.get_referents(item)[:_MAX_NUMBERS]


def numbers_among(items: Iterable[Any]) -> Array:
    """Return the real numbers in `items`, with both signs, since t + 5 changes sign at −5."""
    scalars, arrays = [], []
    for item in items:
        kind = type(item)
        is_small_integer = issubclass(kind, int) and abs(item) < 2**63  # Others may overflow.
        if is_small_integer or issubclass(kind, float | np.floating | np.integer):
            scalars.append(float(item))
        elif issubclass(kind, np.ndarray) and item.dtype.kind in "fiu":  # floats and integers
            stride = item.size // _MAX_NUMBERS + 1
            arrays.append(np.asarray(item).flat[::stride].astype(float))
    numbers = np.concatenate([np.array(scalars), *arrays])
    return np.concatenate([numbers, -numbers])
