"""Call a user's function or string with whole arrays, where that gives the right values.

QuTiP's public interface gives one value in each call, and that is what defines a coefficient. To
reach the function itself, or the knots of a spline, we read how the object is pickled. What is
called in that way is checked against single calls, and anything unknown gets only those.
"""

import contextlib
from collections.abc import Callable
from types import CodeType
from typing import Any, NoReturn, TypeAlias

import numpy as np
from qutip.core.cy import coefficient as coefficients
from qutip.core.cy.coefficient import Coefficient

from ..._support import progress
from ..._support.arrays import Array, padded
from . import breakpoints
from .batch import Batch

#: Takes the time and some arguments, which replace those that the function was made with.
_Call: TypeAlias = Callable[[Any, dict[str, Any]], Any]
#: Where an array of values is checked against single calls, besides at its largest one.
_CHECKED = (0.0, 0.27, 0.61, 1.0)


class Untouchable:
    """Stands for an argument. A function that still returns a value does not depend on that one."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("a function has used an argument that it ignored in a first call")

    # All other operations fail by themselves.
    __bool__ = __eq__ = __ne__ = __hash__ = __array__ = __repr__ = _refuse


def pickled(source: Any) -> list[Any]:
    """Return the fields of one of QuTiP's compiled objects."""
    fields, waiting = [], list(source.__reduce__()[:0:-1])
    while waiting:
        item = waiting.pop()
        if isinstance(item, tuple):
            waiting += item[::-1]
        elif not isinstance(item, type):
            fields.append(item)
    return fields


def function_in(fields: list[Any]) -> tuple[Any, dict[str, Any], _Call]:
    """Return the user's function among the fields of QuTiP's wrapper, its arguments, and a call."""
    function = next(field for field in fields if callable(field))
    args = next(field for field in fields if isinstance(field, dict))
    if any(field is True for field in fields):
        return function, args, lambda t, own: function(t, **args | own)
    return function, args, lambda t, own: function(t, args | own)


def column(values: Array, batch: Batch) -> Array:
    """Give `values` (P,) the axes of the batch."""
    return values.reshape(-1, *padded((), len(batch.shape)))


def _misleads_on_arrays(item: object) -> bool:
    """Return whether a part of a function may be wrong for arrays at too few times to be noticed.

    ``np.any`` would ask about all times at once, and ``np.vectorize`` takes its type from the first
    value, so that after a 0 it would round all others.
    """
    names = item.co_names if isinstance(item, CodeType) else ()
    return isinstance(item, np.vectorize) or "any" in names or "all" in names


class Formula:
    """One coefficient that is not made of others.

    Attributes
    ----------
    names, marks, is_quick
        As for a `Signal`.
    """

    def __init__(self, coefficient: Coefficient, batch: Batch, span: Array) -> None:
        """`span` holds two times at which it may be called."""
        self._coefficient, self._call = coefficient, lambda t, own: coefficient(t, own or None)
        self.names, self._span, self._uses_time = list(batch.arrays), span, False
        source: object = coefficient
        if type(coefficient) is coefficients.FunctionCoefficient:
            function, args, self._call = function_in(pickled(coefficient))
            self.names, source = [name for name in self.names if name in args], (function, args)
        elif type(coefficient) is coefficients.StrFunctionCoefficient:
            text, args = pickled(coefficient)
            with contextlib.suppress(SyntaxError):
                # This is the expression that QuTiP evaluates, among the same names.
                code, known = compile(text.strip(), "<string>", "eval"), coefficient.str_env | args
                self._call, source = lambda t, own: eval(code, known | own | {"t": t}), (code, args)
        held = breakpoints.held_by(source)
        self.marks = breakpoints.numbers_among(held)

        #: What is still believed to work with arrays: (the times, the members).
        self._ways = [(True, True), (True, False), (False, True)]
        if any(map(_misleads_on_arrays, held)):
            self._ways = []
        times = column(span, batch)
        self.is_quick = self._works(times, batch.only(self.names).arrays)
        for name in list(self.names) if self.is_quick else ():
            if self._works(times, batch.only(self.names).arrays | {name: Untouchable()}):
                self._leave_out(name)

    def _leave_out(self, name: str) -> None:
        """Make sure that an argument which seems to play no part can never silently play one."""
        self.names.remove(name)
        call, unused = self._call, {name: Untouchable()}
        self._call = lambda t, own: call(t, unused | own)
        self._coefficient = self._coefficient.replace_arguments(unused)

    def _works(self, times: Array, own: dict[str, Any]) -> bool:
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            return bool(self._ways) and np.asarray(self._call(times, own)).dtype.kind in "biufc"
        return False

    def sample(self, times: Array | None, batch: Batch) -> Array:
        """Return the values (times, ...). For None, (1, ...) if time plays no part, or raise."""
        batch = batch.only(self.names)
        if not self._uses_time:
            with contextlib.suppress(Exception):
                values = self._without_time(batch)
                return values if times is None else values.repeat(len(times), axis=0)
            self._uses_time = True
        if times is None:
            raise TypeError("the time was used")
        while self._ways:
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                values = self._with_arrays(times, batch, *self._ways[0])
                return self._checked(values, times, batch)
            progress.check()
            del self._ways[0]
        columns = []
        for member in batch.members():
            progress.check()
            own = self._coefficient.replace_arguments(member)
            columns.append(np.fromiter(map(own, times.tolist()), complex, len(times)))
        return np.stack(columns, axis=1).reshape(len(times), *batch.shape)

    def _without_time(self, batch: Batch) -> Array:
        anytime = Untouchable()
        if self._ways and batch.arrays:
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                values = np.broadcast_to(self._call(anytime, batch.arrays), (1, *batch.shape))
                return self._checked(values, self._span[:1], batch)
        values = np.array([self._call(anytime, member) for member in batch.members()])
        return self._checked(values.reshape(1, *batch.shape), self._span[:1], batch)

    def _with_arrays(self, times: Array, batch: Batch, all_times: bool, all_members: bool) -> Array:
        # The function must not change the times.
        times = np.broadcast_to(times, times.shape)
        if all_times and all_members:
            values = np.asarray(self._call(column(times, batch), batch.arrays))
            return values.reshape(len(times), *batch.shape)
        if all_times:
            values = np.stack([self._call(times, member) for member in batch.members()], axis=1)
            return values.reshape(len(times), *batch.shape)
        if not batch.arrays:
            raise TypeError("these would be single calls")
        rows = [self._call(time, batch.arrays) for time in times.tolist()]
        return np.array([np.broadcast_to(row, batch.shape) for row in rows])

    def _checked(self, values: Array, times: Array, batch: Batch) -> Array:
        """Return `values` as floating-point numbers, if some of them are what QuTiP would get."""
        dtype = complex if np.iscomplexobj(values) else float
        values = values.astype(dtype, casting="safe", copy=False)
        flat = values.reshape(len(times), -1)
        sizes = np.abs(flat)
        largest = divmod(int(sizes.argmax()), flat.shape[1])
        last_time, last_member = len(times) - 1, flat.shape[1] - 1
        spread = [(round(x * last_time), round((1 - x) * last_member)) for x in _CHECKED]
        for row, member in {largest, *spread}:
            single = self._coefficient(float(times[row]), batch.member(member) or None)
            if not abs(single - flat[row, member]) <= 1e-12 * sizes[largest]:
                raise ValueError("the values differ")
        return values
