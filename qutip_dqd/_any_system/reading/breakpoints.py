"""The numbers that a function holds, as guesses at the times when something happens.

No sampling finds every brief pulse. But its time is nearly always written in the function or in its
arguments, and a wrong guess only costs some samples.
"""

import gc
from collections import deque
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, ModuleType

import numpy as np
import qutip
from qutip.core.coefficient import Coefficient

from ..._support.arrays import Array

#: The most objects that are opened, and the most numbers that are taken from one list or array.
_MAX_OBJECTS, _MAX_NUMBERS = 2000, 2**18


def held_by(source: object) -> list[object]:
    """Return all that `source` refers to: its constants, variables, arguments and attributes."""
    numbers: list[object] = []
    # Holding an item keeps its id from being used again.
    seen: dict[int, object] = {}
    waiting = deque([source])
    while waiting and len(seen) < _MAX_OBJECTS:
        item = waiting.popleft()
        if isinstance(item, int | float | np.number):
            numbers.append(item)
        elif id(item) not in seen:
            seen[id(item)] = item
            waiting.extend(_contents(item))
    return [*numbers, *[item for item in waiting if isinstance(item, float)], *seen.values()]


def _contents(item: object) -> Iterator[object]:
    if isinstance(item, CodeType):
        yield from item.co_consts
    elif isinstance(item, FunctionType):
        yield from (item.__code__, item.__closure__, item.__defaults__, item.__kwdefaults__)
        inner = [part for part in item.__code__.co_consts if isinstance(part, CodeType)]
        for code in (item.__code__, *inner):
            yield from map(item.__globals__.get, code.co_names)
    elif isinstance(item, type | ModuleType):
        if item is not np:
            yield from [value for value in vars(item).values() if type(value) in (int, float)]
    elif isinstance(item, Coefficient):
        # Compiled coefficients show their numbers only when asked how to pickle them.
        yield from item.__reduce__()[1:]
    elif not isinstance(item, str | qutip.Qobj | np.ufunc):
        yield from gc.get_referents(item)[:_MAX_NUMBERS]


def numbers_among(items: Iterable[object]) -> Array:
    """Return the real numbers in `items`, with both signs, since t + 5 changes sign at −5."""
    numbers, arrays = [], []
    for item in items:
        if isinstance(item, float | np.floating | np.integer) or (
            isinstance(item, int) and abs(item) < 2**63
        ):
            numbers.append(float(item))
        elif isinstance(item, np.ndarray) and item.dtype.kind in "fiu":
            arrays.append(np.asarray(item).flat[:: item.size // _MAX_NUMBERS + 1].astype(float))
    found = np.concatenate([np.array(numbers), *arrays])
    return np.append(found, -found)
