"""The numbers in QuTiP's operators that depend on time: how to sample them, and where to look."""

import gc
import re
from collections import deque
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import qutip
from qutip.core.cy.coefficient import Coefficient, FunctionCoefficient, SumCoefficient

from .._support.arrays import Array
from . import limits, sparse

_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")


class NewEntries(Exception):
    """A function has returned entries that were zero so far, so earlier samples are too narrow."""


def _waves(coefficient: Coefficient) -> tuple[Any, ...]:
    """Return the functions that a coefficient adds up, if `build` made them all. If not, ()."""
    found, waiting = [], [coefficient]
    while waiting:
        part = waiting.pop()
        # QuTiP has no public way into a coefficient.
        inside = gc.get_referents(part)
        if type(part) is SumCoefficient:
            inside = [item for item in inside if isinstance(item, Coefficient)]
            waiting += inside
        else:
            inside = [item for item in inside if hasattr(type(item), "qutip_dqd_window")]
            found += inside
        if not inside or type(part) not in (SumCoefficient, FunctionCoefficient):
            return ()
    return tuple(found)


class Factor:
    """One coefficient. Those of `build` are sampled many times at once, and only where they act."""

    width = 1

    def __init__(self, name: str, coefficient: Coefficient) -> None:
        self.name, self.source = name, coefficient
        self._waves = _waves(coefficient)
        self._windows = np.array([wave.qutip_dqd_window for wave in self._waves])
        #: Equal for coefficients that are known to be equal.
        self.key = self._waves or id(coefficient)

    def sample(self, times: Array) -> Array:
        """Return the values (times, 1)."""
        if not self._waves:
            return np.fromiter(map(self.source, times.tolist()), complex, len(times))[:, None]
        values, (starts, stops) = np.zeros(len(times)), self._windows.T
        for k in np.flatnonzero((starts <= times.max()) & (times.min() < stops)):
            inside = (starts[k] <= times) & (times < stops[k])
            values[inside] += self._waves[k].sample(times[inside])
        return values[:, None]

    def landmarks(self) -> Array:
        """Return guesses at the times when it changes."""
        return self._windows.ravel() if self._waves else _numbers_in(self.source, 2**18)


class Matrix:
    """A function that returns an operator. Each entry that it has ever returned is a signal."""

    def __init__(self, name: str, source: qutip.QobjEvo) -> None:
        self.name, self.source = name, source
        #: The entries, as row · size + column.
        self.places = np.zeros(0, int)

    @property
    def width(self) -> int:
        return len(self.places)

    def sample(self, times: Array) -> Array:
        """Return the values (times, width)."""
        size, known = self.source.shape[0], self.places
        values = np.zeros((len(times), len(known)), complex)
        first = 0
        while first < len(times):
            # Only a few matrices are alive at once, and fewer if they are large.
            count = min(max(limits.NUMBERS // size**2, 1), 256)
            found = sparse.entries_of([self.source(t) for t in times[first : first + count]])
            places = found.row * size + found.column
            columns, present = sparse.locate(known, places)
            if present.all():
                values[first + found.label, columns] = found.value
            else:
                self.places = sparse.union(self.places, places)
            first += count
        if self.places is not known:
            raise NewEntries
        return values

    def landmarks(self) -> Array:
        """Return guesses at the times when it changes."""
        return _numbers_in(self.source, 2**10)


def _numbers_in(source: object, most: int) -> Array:
    """Return the numbers that a coefficient holds, and at `most` so many of each array.

    No sampling finds every brief pulse. But its time is nearly always written in the function, its
    arguments or its grid. A wrong guess only costs a sample.
    """
    numbers: list[float] = []
    seen: dict[int, object] = {}
    arrays, waiting = [], deque([source])
    while waiting and len(seen) < 2000:
        item = waiting.popleft()
        if isinstance(item, float | np.floating | np.integer) or (
            isinstance(item, int) and abs(item) < 2**63
        ):
            numbers.append(float(item))
        elif isinstance(item, np.ndarray):
            if item.dtype.kind in "fi" and item.ndim <= 2:
                arrays.append(np.asarray(item).flat[:: item.size // most + 1])
        elif id(item) not in seen:
            # Holding the item keeps its id from being used again.
            seen[id(item)] = item
            waiting.extend(_contents(item))
    return np.concatenate([np.array(numbers, float), *arrays])


def _contents(item: object) -> Iterator[object]:
    if isinstance(item, str):
        yield from map(float, _NUMBER.findall(item[:1000]))
    elif isinstance(item, CodeType):
        yield from (part for part in item.co_consts if not isinstance(part, str))
    elif isinstance(item, FunctionType):
        yield from (item.__code__, item.__closure__, item.__defaults__, item.__kwdefaults__)
        yield from map(item.__globals__.get, item.__code__.co_names)
    elif isinstance(item, Coefficient):
        # Compiled coefficients show their numbers only when asked how to pickle them.
        yield from item.__reduce__()[1:]
    elif not isinstance(item, type | ModuleType | qutip.Qobj | np.ufunc):
        yield from gc.get_referents(item)[:1000]
