"""The numbers in QuTiP's operators that depend on time or on the batch, and how to sample them.

QuTiP's public interface gives one value in each call, and that is what defines a signal. To call a
function with whole arrays, or to learn the knots of a spline, we read how the object is pickled.
What is called in that way is checked against single calls, and anything unknown gets only those.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NoReturn, TypeAlias

import numpy as np
import qutip
from qutip.core.cy import coefficient as coefficients
from qutip.core.cy.coefficient import Coefficient

from .._linear import plan
from .._support import progress
from .._support.arrays import Array, padded
from . import landmarks, sparse
from .batch import Batch

#: Takes the time and some arguments, which replace those that the function was made with.
_Call: TypeAlias = Callable[[Any, dict[str, Any]], Any]
#: Takes times (P,) and a batch, and returns values (P, ...). With None for the times it returns
#: (1, ...) if it can tell that they play no part, and raises an exception if not.
_Sampler: TypeAlias = Callable[[Array | None, Batch], Array]
#: Where an array of values is checked against single calls, besides at its largest one.
_CHECKED = (0.0, 0.27, 0.61, 1.0)


class _Untouchable:
    """Stands for an argument. A function that still returns a value does not depend on that one."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("a function has used an argument that it ignored in a first call")

    # All other operations fail by themselves.
    __bool__ = __eq__ = __ne__ = __hash__ = __array__ = __repr__ = _refuse


def _pickled(source: Any) -> list[Any]:
    """Return the fields of one of QuTiP's compiled objects."""
    fields, waiting = [], list(source.__reduce__()[:0:-1])
    while waiting:
        item = waiting.pop()
        if isinstance(item, tuple):
            waiting += item[::-1]
        elif not isinstance(item, type):
            fields.append(item)
    return fields


def _function_in(fields: list[Any]) -> tuple[Any, dict[str, Any], _Call]:
    """Return the user's function among the fields of QuTiP's wrapper, its arguments, and a call."""
    function = next(field for field in fields if callable(field))
    args = next(field for field in fields if isinstance(field, dict))
    if any(field is True for field in fields):
        return function, args, lambda t, own: function(t, **args | own)
    return function, args, lambda t, own: function(t, args | own)


class Signal:
    """Some complex numbers, each of which multiplies entries of the operator `name`.

    Attributes
    ----------
    names : set of str
        The arrays of the batch that it depends on.
    knots, marks : list of ndarray
        Times at which it is known to change its form, and guesses at such times.
    is_free : bool
        Whether it holds a function of the user's, which may do anything between two samples.
    is_quick : bool
        Whether those functions take arrays.
    """

    width = 1

    def __init__(self, name: str) -> None:
        self.name, self.names = name, set[str]()
        self.knots, self.marks = list[Array](), list[Array]()
        self.is_free, self.is_quick = False, True

    def _values(self, times: Array | None, batch: Batch) -> Array:
        """Do as a `_Sampler`, but return (times, width, ...)."""
        raise NotImplementedError

    def sample(self, times: Array, batch: Batch) -> Array:
        """Return the values (times, width, ...), which are finite."""
        try:
            # A formula such as sin(t)/t may fail at one time, which no integrator would hit.
            with contextlib.suppress(ZeroDivisionError), np.errstate(invalid="ignore"):
                if np.isfinite(values := self._values(times, batch)).all():
                    return values
            values = self._values(np.nextafter(times, np.inf), batch)
        except TypeError as error:
            error.add_note(f"This happened in a function of {self.name}.")
            raise
        if not np.isfinite(values).all():
            time = times[np.argwhere(~np.isfinite(values))[0, 0]]
            raise ValueError(f"{self.name} must be finite, got NaN or inf at t = {time:.12g}")
        return values

    def steady(self, batch: Batch) -> Array | None:
        """Return the values (1, width, ...) if they are finite, and known to be constant."""
        with contextlib.suppress(Exception):
            if np.isfinite(values := self._values(None, batch)).all():
                return values
        return None


class Factor(Signal):
    """One coefficient."""

    def __init__(self, name: str, coefficient: Coefficient, batch: Batch, span: Array) -> None:
        """`span` holds two times at which it may be called."""
        super().__init__(name)
        self._batch, self._span = batch, span
        self._waves: list[Any] = []
        self._sample = self._read(coefficient)
        #: Equal for coefficients that are known to be equal, as many of a built model are.
        is_wave = self._waves and type(coefficient) is coefficients.FunctionCoefficient
        self.key = self._waves[0] if is_wave else self

    def _values(self, times: Array | None, batch: Batch) -> Array:
        values = self._sample(times, batch)
        values = values.reshape(len(values), 1, *padded(values.shape[1:], len(batch.shape)))
        shape = len(values), 1, *batch.only(self.names).shape
        return values if values.shape == shape else np.broadcast_to(values, shape)

    def _read(self, coefficient: Coefficient) -> _Sampler:
        """Take sums and products apart, so that each part is sampled in the way that suits it."""
        form, fields = type(coefficient), _pickled(coefficient)
        inner = [field for field in fields if isinstance(field, Coefficient)]
        if form is coefficients.MulCoefficient:
            first, second = map(self._read, inner)
            return lambda t, batch: first(t, batch) * second(t, batch)
        if form is coefficients.ConjCoefficient:
            base = self._read(*inner)
            return lambda t, batch: base(t, batch).conj()
        if form is coefficients.NormCoefficient:
            base = self._read(*inner)
            return lambda t, batch: np.abs(base(t, batch)) ** 2
        if form is coefficients.ConstantCoefficient:
            return lambda t, batch: _column(
                np.full(1 if t is None else len(t), coefficient(0)), batch
            )
        if form is coefficients.InterCoefficient:
            self.knots.append(fields[0])
            return lambda t, batch: _column(_interpolated(fields[0], fields[1], t), batch)
        return self._read_sum(coefficient)

    def _read_sum(self, coefficient: Coefficient) -> _Sampler:
        """Read a sum of any number of parts. A model from `build` may have thousands of waves."""
        parts: list[_Sampler] = []
        waves, waiting = [], [coefficient]
        while waiting:
            part = waiting.pop()
            fields = _pickled(part)
            if type(part) is coefficients.SumCoefficient:
                waiting += [field for field in fields if isinstance(field, Coefficient)]
            elif own := [field for field in fields if hasattr(type(field), "qutip_dqd_window")]:
                waves += own
            elif part is not coefficient:
                parts.append(self._read(part))
            else:
                return _Formula(self, part, self._batch, self._span).sample
        if waves:
            windows = np.array([wave.qutip_dqd_window for wave in waves])
            self.knots.append(windows.ravel())
            self._waves += waves
            parts.append(lambda t, batch: _column(_sum_of_waves(waves, windows, t), batch))
        return lambda t, batch: sum((part(t, batch) for part in parts[1:]), parts[0](t, batch))


def _column(values: Array, batch: Batch) -> Array:
    """Give `values` (P,) the axes of the batch."""
    return values.reshape(-1, *padded((), len(batch.shape)))


def _interpolated(knots: Array, powers: Array, times: Any) -> Array:
    """Return Σⱼ powers[−1 − j, k] (t − knots[k])ʲ, which is held outside the knots, as in QuTiP."""
    powers = powers if powers.imag.any() else powers.real
    interval = np.clip(knots.searchsorted(times, "right") - 1, 0, powers.shape[1] - 1)
    since = (times - knots[interval]) * ((knots[0] < times) & (times < knots[-1]))
    values = powers[0, interval]
    for row in powers[1:]:
        values = values * since + row[interval]
    return values


def _sum_of_waves(waves: list[Any], windows: Array, times: Any) -> Array:
    """Return the sum of the waves that `build` hands over, each sampled only where it acts."""
    values, (starts, stops) = np.zeros(len(times)), windows.T
    for k in np.flatnonzero((starts <= times.max()) & (times.min() < stops)):
        inside = (starts[k] <= times) & (times < stops[k])
        values[inside] += waves[k].sample(times[inside])
    return values


class _Formula:
    """A function or a string. It is called with arrays, as far as that gives the right values."""

    def __init__(self, owner: Signal, coefficient: Coefficient, batch: Batch, span: Array) -> None:
        self._coefficient, self._call = coefficient, lambda t, own: coefficient(t, own or None)
        self._names, self._span, self._uses_time = list(batch.arrays), span, False
        source: object = coefficient
        if type(coefficient) is coefficients.FunctionCoefficient:
            function, args, self._call = _function_in(_pickled(coefficient))
            self._names, source = [name for name in self._names if name in args], (function, args)
        elif type(coefficient) is coefficients.StrFunctionCoefficient:
            text, args = _pickled(coefficient)
            with contextlib.suppress(SyntaxError):
                # This is the expression that QuTiP evaluates, among the same names.
                code, known = compile(text.strip(), "<string>", "eval"), coefficient.str_env | args
                self._call, source = lambda t, own: eval(code, known | own | {"t": t}), (code, args)
        held = landmarks.held_by(source)

        #: What is still believed to work with arrays: (the times, the members).
        self._ways = [(True, True), (True, False), (False, True)]
        if any(isinstance(item, np.vectorize) for item in held):
            # It takes its type from the first value, so after a 0 it would round all others.
            self._ways = []
        times = _column(span, batch)
        is_quick = self._works(times, batch.only(self._names).arrays)
        for name in list(self._names) if is_quick else ():
            if self._works(times, batch.only(self._names).arrays | {name: _Untouchable()}):
                self._names.remove(name)
                self._leave_out(name)
        owner.names.update(self._names)
        owner.marks.append(landmarks.numbers_among(held))
        owner.is_free, owner.is_quick = True, owner.is_quick and is_quick

    def _leave_out(self, name: str) -> None:
        """Make sure that an argument which seems to play no part can never silently play one."""
        call, unused = self._call, {name: _Untouchable()}
        self._call = lambda t, own: call(t, unused | own)
        self._coefficient = self._coefficient.replace_arguments(unused)

    def _works(self, times: Array, own: dict[str, Any]) -> bool:
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            return bool(self._ways) and np.asarray(self._call(times, own)).dtype.kind in "biufc"
        return False

    def sample(self, times: Array | None, batch: Batch) -> Array:
        """A `_Sampler`."""
        batch = batch.only(self._names)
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
        anytime = _Untouchable()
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
            values = np.asarray(self._call(_column(times, batch), batch.arrays))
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
        values = values.astype(np.result_type(values, float), casting="safe", copy=False)
        flat = values.reshape(len(times), -1)
        sizes = np.abs(flat).astype(float, casting="safe", copy=False)
        largest = divmod(int(sizes.argmax()), flat.shape[1])
        last_time, last_member = len(times) - 1, flat.shape[1] - 1
        spread = [(round(x * last_time), round((1 - x) * last_member)) for x in _CHECKED]
        for row, column in {largest, *spread}:
            single = self._coefficient(float(times[row]), batch.member(column) or None)
            if not abs(single - flat[row, column]) <= 1e-12 * sizes[largest]:
                raise ValueError("the values differ")
        return values


class Matrix(Signal):
    """A function that returns an operator. Each entry that it has ever returned is a number."""

    def __init__(self, name: str, element: Any, batch: Batch) -> None:
        """`element` is one of those that a ``QobjEvo`` adds up."""
        super().__init__(name)
        self._source = qutip.QobjEvo(element, compress=False)
        self.levels, self.is_free, self.is_quick = self._source.shape[0], True, False
        #: The entries, as row · levels + column.
        self.places = np.zeros(0, int)
        self.names, self._call = set(batch.arrays), None
        source: object = element
        if type(element).__name__ == "_FuncElement":
            function, args, self._call = _function_in(_pickled(element))
            self.names, source = self.names & set(args), (function, args)
        self.marks.append(landmarks.numbers_among(landmarks.held_by(source)))

    @property
    def width(self) -> int:  # type: ignore[override]
        return len(self.places)

    def _operators(self, times: Array | None, batch: Batch) -> Iterator[qutip.Qobj]:
        for member in batch.members():
            if times is not None:
                yield from map(qutip.QobjEvo(self._source, member, compress=False), times.tolist())
            elif self._call:
                yield self._call(_Untouchable(), member)
            else:
                raise TypeError("the time may be used")

    def _values(self, times: Array | None, batch: Batch) -> Array:
        batch = batch.only(self.names)
        operators, found, count = self._operators(times, batch), [], 0
        # Only a few matrices are alive at once, and fewer if they are large.
        while some := list(islice(operators, min(max(plan.NUMBERS // self.levels**2, 1), 256))):
            progress.check()
            label, row, column, value = sparse.entries_of(some)
            found.append((count + label, row * self.levels + column, value))
            count += len(some)
        numbers, places, entries = map(np.concatenate, zip(*found, strict=True))
        self.places = sparse.union(self.places, places)
        values = np.zeros((count, self.width), complex)
        values[numbers, self.places.searchsorted(places)] = entries
        values = values.reshape(*batch.shape, count // math.prod(batch.shape), self.width)
        return np.moveaxis(values, (-2, -1), (0, 1))
