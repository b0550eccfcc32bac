"""Evaluate a user's function or string at many times, for all members of a batch.

Its value is what QuTiP gets from a *single call*: with a float time, and one member's plain
numbers as arguments. `tracing.trace` gives the values of many such calls at once, or None where it
cannot prove them equal. The routes are tried in this order:

1. One trace, over the times and the members.
2. A trace over the times for each member, as ``math.sqrt(rate) * np.cos(t)`` needs.
3. A trace over the members for each time, as ``amplitude * math.cos(t)`` needs.
4. Single calls, which also fill in each value that a trace has left as NaN.

Below, ``...`` stands for the axes of the batch. Those that a function does not depend on have
length 1.
"""

import math
import time
from collections.abc import Callable, Iterable
from types import CodeType
from typing import Any

import numpy as np

from ..._support import progress, tiling, tracing
from ..._support.arrays import Array, padded
from . import breakpoints
from .batch import Batch
from .qutip_forms import Function

#: The name of the time in a trace. No argument can have it.
_TIME = "the time"
#: A trace costs about as much as this many single calls.
_CALLS_IN_A_TRACE = 16
#: Between so many single calls, the clock is read and Ctrl-C is looked for.
_CALLS_AT_ONCE = 1024
#: Single calls that are expected to take longer than this many seconds bring a warning.
PATIENCE = 10.0

_ADVICE = (
    "Write it with arithmetic, comparisons and NumPy's elementwise functions, such as np.cos, "
    "np.where and np.interp, in place of math, if and indexing"
)


def as_column(values: Array, batch: Batch) -> Array:
    """Return `values` (times,) as (times, ...)."""
    return values.reshape(-1, *padded((), len(batch.shape)))


class Stopwatch:
    """Times the single calls of one function, and warns once if they will take long."""

    def __init__(self, name: str, advice: str) -> None:
        """`name` is the operator's, and `advice` gives the quicker spelling."""
        self._name, self._advice = name, advice
        self._seconds, self._has_warned = 0.0, False

    def timed(self, groups: Iterable[Any], count: int) -> Iterable[Any]:
        """Yield `count` `groups` of calls, and judge by those so far how long all will take."""
        began = time.process_time()
        for done, group in enumerate(groups, 1):
            yield group
            progress.check()
            spent = time.process_time() - began
            # A very short time says little, as it may hold an import or a garbage collection.
            expected = self._seconds + spent * (count / done if spent > PATIENCE / 20 else 1)
            if expected > PATIENCE and not self._has_warned:
                self._has_warned = True
                progress.warn(
                    f"A function in {self._name} is called for one time and one member at once, "
                    f"which will take {progress.duration(expected)} or more. {self._advice}"
                )
        self._seconds += time.process_time() - began


def is_traceable(held: list[object]) -> bool:
    """Return whether a trace would notice every use, given all that a function refers to."""
    return not any(tracing.escapes_tracing(item) for item in held if type(item) is CodeType)


def ignores_time(function: Function, batch: Batch, times: Array) -> bool:
    """Return whether `function` is proved not to use the time, for each member's plain numbers."""

    def call_all(tracers: dict[str, Any]) -> None:
        for member in batch.members():
            function.call(tracers[_TIME], member)

    traced = tracing.trace(call_all, {_TIME: times})
    return traced is not None and not traced.used


class Formula:
    """One of QuTiP's coefficients that is not taken apart any further.

    Attributes
    ----------
    names : list of str
        The arrays of the batch that it may depend on.
    breakpoints : ndarray
        The numbers that it holds, as candidates for the times of its kinks and pulses.
    is_quick : bool
        Whether route 1 works.
    """

    def __init__(
        self, name: str, coefficient: Any, function: Function | None, batch: Batch, times: Array
    ) -> None:
        """Trace it once, at any `times` (times,) of the run. With no `function`, nothing is traced.

        `function` is what the `coefficient` wraps, and `name` is its operator's.
        """
        self._coefficient, self._times = coefficient, times
        self._stopwatch = Stopwatch(name, _ADVICE)
        held = breakpoints.held_by((function.source, function.args) if function else coefficient)
        self.breakpoints = breakpoints.numbers_among(held)
        self.names = [key for key in batch.arrays if not function or key in function.names]
        self._function = function if is_traceable(held) else None
        #: The routes that have not failed yet.
        self._routes: list[Callable[[Array, Batch], Array | None]] = []
        if self._function:
            self._routes = [self._trace_all, self._trace_each_member, self._trace_each_time]

        # A valid trace has no branch on a value, so what holds for one member holds for all.
        one_member = {key: batch.arrays[key].flat[:1] for key in self.names}
        traced = self._trace({_TIME: times} | one_member, {})
        self.is_quick = traced is not None
        self._uses_time = traced is None or _TIME in traced.used
        if traced is not None:
            self.names = [key for key in self.names if key in traced.used]

    @property
    def is_traced(self) -> bool:
        """Whether a trace may have given any of its values."""
        return self._function is not None

    def is_constant(self, batch: Batch) -> bool:
        """Return whether it is proved not to depend on time."""
        if self.is_quick or not (self._function and self.names):
            return not self._uses_time
        return ignores_time(self._function, batch.only(self.names), self._times)

    def sample(self, times: Array, batch: Batch) -> Array:
        """Return the values (times, ...) at `times` (times,)."""
        batch = batch.only(self.names)
        members = math.prod(batch.shape)
        values = None
        for route in list(self._routes):
            if route == self._trace_each_member and len(times) < _CALLS_IN_A_TRACE:
                continue
            if route == self._trace_each_time and members < _CALLS_IN_A_TRACE:
                continue
            if (values := route(times, batch)) is not None:
                break
            self._routes.remove(route)
        if values is None:
            values = np.full((len(times), *batch.shape), np.nan)
        elif np.isfinite(values).all():
            return values
        values = self._filled(values.reshape(len(times), members), times, batch)
        return values.reshape(len(times), *batch.shape)

    def _trace(self, arrays: dict[str, Array], plain: dict[str, Any]) -> tracing.Traced | None:
        """Trace it with some arguments as `arrays`, and others as `plain` numbers."""
        if (function := self._function) is None:
            return None

        def call(tracers: dict[str, Any]) -> Any:
            arguments = plain | tracers
            return function.call(arguments.pop(_TIME), arguments)

        return tracing.trace(call, arrays)

    def _values(self, arrays: dict[str, Array], plain: dict[str, Any], shape: Any) -> Array | None:
        """Return the result of `_trace` as floats or complex numbers of this `shape`, or None."""
        if (traced := self._trace(arrays, plain)) is None:
            return None
        values = np.asarray(traced.values)
        if values.dtype.kind not in "biufc" or values.ndim not in (0, len(shape)):
            return None
        values = values.astype(complex if values.dtype.kind == "c" else float, copy=False)
        return values if values.shape == shape else np.broadcast_to(values, shape)

    def _trace_all(self, times: Array, batch: Batch) -> Array | None:
        arrays = {_TIME: as_column(times, batch)} | batch.arrays
        return self._values(arrays, {}, (len(times), *batch.shape))

    def _trace_each_member(self, times: Array, batch: Batch) -> Array | None:
        columns = []
        for member in batch.members():
            progress.check()
            if (column := self._values({_TIME: times}, member, times.shape)) is None:
                return None
            columns.append(column)
        return np.stack(columns, axis=1).reshape(len(times), *batch.shape)

    def _trace_each_time(self, times: Array, batch: Batch) -> Array | None:
        rows = []
        for now in times.tolist():
            progress.check()
            if (row := self._values(batch.arrays, {_TIME: now}, batch.shape)) is None:
                return None
            rows.append(row)
        return np.array(rows)

    def _filled(self, values: Array, times: Array, batch: Batch) -> Array:
        """Return `values` (times, members), with single calls in place of those not finite."""
        values = values.astype(complex)
        is_missing = ~np.isfinite(values)
        chunks = tiling.chunks(len(times), _CALLS_AT_ONCE)
        groups = ((*member, chunk) for member in enumerate(batch.members()) for chunk in chunks)
        for column, member, chunk in self._stopwatch.timed(groups, values.shape[1] * len(chunks)):
            rows = chunk.start + is_missing[chunk, column].nonzero()[0]
            values[rows, column] = single_calls(self._coefficient, times[rows], member)
        return values


def single_calls(coefficient: Any, times: Array, member: dict[str, Any]) -> Array:
    """Return a coefficient's values (times,) for one member, through QuTiP's public interface."""
    bound = coefficient.replace_arguments(member) if member else coefficient
    return np.fromiter(map(bound, times.tolist()), complex, len(times))
