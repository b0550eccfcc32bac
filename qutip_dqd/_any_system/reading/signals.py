"""The numbers in QuTiP's operators that depend on time or on the batch, and how to sample them."""

import contextlib
import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import qutip
from qutip.core.cy import coefficient as coefficients
from qutip.core.cy.coefficient import Coefficient

from ..._support import progress, tiling
from ..._support.arrays import Array
from .. import sparse
from . import breakpoints
from .batch import Batch
from .formulas import Formula, Untouchable, column, function_in, pickled

#: Takes times (P,) and a batch, and returns values (P, ...). With None for the times it returns
#: (1, ...) if it can tell that they play no part, and raises an exception if not.
_Sampler: TypeAlias = Callable[[Array | None, Batch], Array]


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
        is_wave = self._waves and type(coefficient) is coefficients.FunctionCoefficient
        #: Equal for coefficients that are known to be equal, as many of a built model are.
        self.key = self._waves[0] if is_wave else self

    def _values(self, times: Array | None, batch: Batch) -> Array:
        values = self._sample(times, batch)[:, None]
        shape = len(values), 1, *batch.only(self.names).shape
        return values if values.shape == shape else np.broadcast_to(values, shape)

    def _read(self, coefficient: Coefficient) -> _Sampler:
        """Take sums and products apart, so that each part is sampled in the way that suits it."""
        form, fields = type(coefficient), pickled(coefficient)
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
        if form is coefficients.InterCoefficient:
            self.knots.append(fields[0])
            return lambda t, batch: column(_interpolated(fields[0], fields[1], t), batch)
        return self._read_sum(coefficient)

    def _read_sum(self, coefficient: Coefficient) -> _Sampler:
        """Read a sum of any number of parts. A model from `build` may have thousands of waves."""
        parts: list[_Sampler] = []
        waves, waiting = [], [coefficient]
        while waiting:
            part = waiting.pop()
            fields = pickled(part)
            if type(part) is coefficients.SumCoefficient:
                waiting += [field for field in fields if isinstance(field, Coefficient)]
            elif own := [field for field in fields if hasattr(type(field), "qutip_dqd_window")]:
                waves += own
            elif part is not coefficient:
                parts.append(self._read(part))
            else:
                formula = Formula(part, self._batch, self._span)
                self.names.update(formula.names)
                self.marks.append(formula.marks)
                self.is_free, self.is_quick = True, self.is_quick and formula.is_quick
                return formula.sample
        if waves:
            windows = np.array([wave.qutip_dqd_window for wave in waves])
            self.knots.append(windows.ravel())
            self._waves += waves
            parts.append(lambda t, batch: column(_sum_of_waves(waves, windows, t), batch))
        return lambda t, batch: sum((part(t, batch) for part in parts[1:]), parts[0](t, batch))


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
            function, args, self._call = function_in(pickled(element))
            self.names, source = self.names & set(args), (function, args)
        self.marks.append(breakpoints.numbers_among(breakpoints.held_by(source)))

    @property
    def width(self) -> int:  # type: ignore[override]
        return len(self.places)

    def _operators(self, times: Array | None, batch: Batch) -> Iterator[qutip.Qobj]:
        for member in batch.members():
            if times is not None:
                yield from map(qutip.QobjEvo(self._source, member, compress=False), times.tolist())
            elif self._call:
                yield self._call(Untouchable(), member)
            else:
                raise TypeError("the time may be used")

    def _values(self, times: Array | None, batch: Batch) -> Array:
        batch = batch.only(self.names)
        operators, found, count = self._operators(times, batch), [], 0
        # Only a few matrices are alive at once, and fewer if they are large.
        while some := list(
            islice(operators, min(max(tiling.WORKING_NUMBERS // self.levels**2, 1), 256))
        ):
            progress.check()
            own = sparse.entries_of(some)
            found.append((count + own.label, own.row * self.levels + own.column, own.value))
            count += len(some)
        numbers, places, entries = map(np.concatenate, zip(*found, strict=True))
        self.places = sparse.union(self.places, places)
        values = np.zeros((count, self.width), complex)
        values[numbers, self.places.searchsorted(places)] = entries
        values = values.reshape(*batch.shape, count // math.prod(batch.shape), self.width)
        return np.moveaxis(values, (-2, -1), (0, 1))
