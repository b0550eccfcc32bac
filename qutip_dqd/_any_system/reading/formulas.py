"""Evaluate a user's function or string at many times, for all members of a batch.

Its value is what QuTiP gets from a *single call*: with a float time, and one member's plain
numbers as arguments. `tracing.trace` records a *tape*, which gives the values of many such calls at
once, or returns None where it cannot prove them equal. The routes are tried in this order:

1. One trace, over the times and the members.
2. A trace over the times for each member, as ``math.sqrt(rate) * np.cos(t)`` needs.
3. A trace over the members for each time, as ``amplitude * math.cos(t)`` needs.
4. Single calls, which also fill in each value that a trace has left as NaN.

A `Batch` holds named `arrays` that broadcast to its `shape`. A *member* is one element of that
shape, as a dict of plain numbers. ``batch.only(names)`` keeps some arrays, and their axes.
A `Function` is what QuTiP's coefficient wraps: ``call(time, arguments)`` calls it, `source` and
`args` are what it was made of, and `names` are the arguments that it can read.
Below, ``...`` stands for the axes of the batch. Those that a function does not depend on have
length 1.

A tape's ``arguments`` are those that the function has used. ``breakpoints.held_by`` lists all
objects that a function refers to, and ``tracing.escapes_tracing`` tells whether code uses ``type``
or ``is``, which no tracer notices. ``progress.check`` lets Ctrl-C stop the work.

A *tracer* is the stand-in for a number that records what is done with it. ``tracing.trace(function,
numbers)`` calls the function with a dict of tracers, one for each of the named numbers.
"""

import math
import time
from collections.abc import Iterator
from types import CodeType
from typing import Any

import numpy as np

from ..._support import progress, tiling, tracing
from ..._support.arrays import Array, Shape, padded
from . import breakpoints
from .batch import Batch
from .qutip_forms import Function

#: The name of the time in a trace. No argument can have it.
_TIME = "the time"
#: A trace costs about as much as this many single calls.
_CALLS_IN_A_TRACE = 24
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

    def timed(self, chunks: list[slice]) -> Iterator[slice]:
        """Yield `chunks` of the calls, and judge by those so far how long all will take."""
        began = time.process_time()
        for done, chunk in enumerate(chunks, 1):
            yield chunk
            progress.check()  # for Ctrl-C
            spent = time.process_time() - began
            # Extrapolate only after a twentieth of the patience. A shorter time says little, as it
            # may hold an import or a garbage collection.
            expected = self._seconds + spent * (len(chunks) / done if spent > PATIENCE / 20 else 1)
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


def ignores_time(function: Function, batch: Batch, any_time: float) -> bool:
    """Return whether `function` is proved not to use the time, for each member's plain numbers."""

    def call_all(tracers: dict[str, Any]) -> Any:
        """Call it for each member with a traced time. Return that time if any call does."""
        for member in batch.members():
            # To return the time itself is a use of it too.
            if (result := function.call(tracers[_TIME], member)) is tracers[_TIME]:
                return result
        return None

    tape = tracing.trace(call_all, {_TIME: any_time})
    return tape is not None and not tape.arguments


class Formula:
    """One of QuTiP's coefficients that is not taken apart any further.

    Attributes
    ----------
    names : list of str
        The arrays of the batch that it may depend on.
    breakpoints : ndarray
        The numbers that it holds, as candidates for the times of its kinks and pulses.
    is_quick : bool
        Whether all members are evaluated at once, by route 1 or 3.
    """

    def __init__(
        self, name: str, coefficient: Any, function: Function | None, batch: Batch, any_time: float
    ) -> None:
        """Trace the function once, to find the routes that work and the arrays that it uses.

        `function` is what QuTiP's `coefficient` wraps, or None for single calls only. `name` is its
        operator's, and `any_time` is a time at which it may be called.
        """
        self._coefficient, self._any_time = coefficient, any_time
        self._stopwatch = Stopwatch(name, _ADVICE)
        # All the objects that the function refers to, with its code.
        held = breakpoints.held_by((function.source, function.args) if function else coefficient)
        self.breakpoints = breakpoints.numbers_among(held)
        self.names = [key for key in batch.arrays if not function or key in function.names]
        self._function = function if is_traceable(held) else None
        #: Whether routes 2 and 3 have not failed so far.
        self._traces_members = self._traces_times = self._function is not None

        # A valid tape has no branch on a value, so the one of the first member serves all, and the
        # names that it does not use can be dropped.
        first_member = {key: batch.arrays[key].item(0) for key in self.names}
        self._tape = self._trace({_TIME: any_time} | first_member, plain={})
        if self._tape:
            self.names = [key for key in self.names if key in self._tape.arguments]
        # Route 3 pays only for enough members, and is tried here with the time as a plain number.
        is_batch = math.prod(batch.only(self.names).shape) >= _CALLS_IN_A_TRACE
        self.is_quick = bool(
            self._tape or (is_batch and self._trace(first_member, plain={_TIME: any_time}))
        )

    def is_constant(self, batch: Batch) -> bool:
        """Return whether it is proved not to depend on time."""
        if self._tape:
            return _TIME not in self._tape.arguments
        if not (self._function and self.names):
            return False
        return ignores_time(self._function, batch.only(self.names), self._any_time)

    def sample(self, times: Array, batch: Batch) -> Array:
        """Return the values (times, ...) at `times` (times,), by the first route that works."""
        batch = batch.only(self.names)
        shape, members = (len(times), *batch.shape), math.prod(batch.shape)
        values = _run(self._tape, {_TIME: as_column(times, batch)} | batch.arrays, shape)
        if values is None and self._traces_members and len(times) >= _CALLS_IN_A_TRACE:
            values = self._for_each_member(times, batch)
            self._traces_members = values is not None
        if values is None and self._traces_times and members >= _CALLS_IN_A_TRACE:
            values = self._for_each_time(times, batch)
            self._traces_times = values is not None
        if values is None:
            values = np.full(shape, np.nan)
        elif np.isfinite(values).all():
            return values
        return self._filled(values.reshape(len(times), members), times, batch).reshape(shape)

    def _trace(self, traced: dict[str, Any], plain: dict[str, Any]) -> tracing.Tape | None:
        """Record it with tracers for some arguments, and `plain` numbers for the others."""
        if (function := self._function) is None:
            return None

        def call(tracers: dict[str, Any]) -> Any:
            """Return the function's value for the `tracers` and the plain numbers together."""
            arguments = plain | tracers
            return function.call(arguments.pop(_TIME), arguments)

        return tracing.trace(call, traced)

    def _for_each_member(self, times: Array, batch: Batch) -> Array | None:
        """Route 2. Return the values (times, ...), or None if a trace fails."""
        columns = []
        for member in batch.members():
            progress.check()
            tape = self._trace({_TIME: self._any_time}, plain=member)
            if (column := _run(tape, {_TIME: times}, times.shape)) is None:
                return None
            columns.append(column)
        return np.stack(columns, axis=1).reshape(len(times), *batch.shape)

    def _for_each_time(self, times: Array, batch: Batch) -> Array | None:
        """Route 3. Return the values (times, ...), or None if a trace fails."""
        rows, first_member = [], batch.member(0)
        for now in times.tolist():
            progress.check()
            tape = self._trace(first_member, plain={_TIME: now})
            if (row := _run(tape, batch.arrays, batch.shape)) is None:
                return None
            rows.append(row)
        return np.array(rows)

    def _filled(self, values: Array, times: Array, batch: Batch) -> Array:
        """Return `values` (times, members), with single calls in place of those not finite."""
        values = values.astype(complex)
        # The member and the time of each call, sorted by member.
        columns, rows = np.nonzero(~np.isfinite(values.T))
        # QuTiP's coefficient with each member's arguments.
        bound = [self._coefficient.replace_arguments(member) for member in batch.members()]
        for chunk in self._stopwatch.timed(tiling.chunks(len(rows), _CALLS_AT_ONCE)):
            calls = zip(columns[chunk].tolist(), times[rows[chunk]].tolist(), strict=True)
            values[rows[chunk], columns[chunk]] = [complex(bound[k](now)) for k, now in calls]
        return values


def _run(tape: tracing.Tape | None, arrays: dict[str, Array], shape: Shape) -> Array | None:
    """Return a tape's values for named `arrays`, in this `shape`. None if there are none."""
    values = tape.run(arrays) if tape else None
    # A function that returns an array of its own is no coefficient, as single calls will say.
    if values is None or values.ndim not in (0, len(shape)):
        return None
    return values if values.shape == shape else np.broadcast_to(values, shape)
