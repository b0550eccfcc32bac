"""Signals: the numbers in QuTiP's operators that depend on time or on the batch.

A `Factor` is a coefficient, and a `Matrix` is a function that returns an operator. Their values are
what QuTiP gets from *single calls*, with a float time and one member's plain numbers. A *shortcut*
gets them in another way: by tracing a function (`formulas`), or from the parts of QuTiP's object
(`qutip_forms`). Each shortcut is compared with single calls, and given up if it differs.

Values have the axes (times, width, ...). The width is the count of a signal's numbers, and ``...``
are the axes of the batch, with length 1 where the signal does not depend on them.

A `Batch` holds named `arrays` that broadcast to its `shape`. A *member* is one element of that
shape, as a dict of plain numbers. ``batch.only(names)`` keeps some arrays, and their axes.

A signal's *form* is what `qutip_forms.form_of` reads from a coefficient: a `Function` (whose
``source`` is the user's own object), a `Spline`, a `CoefficientSum` of ``terms``, or a
`CoefficientOperation`, an elementwise ``function`` of ``operands``. To *trace* a function is to
record its operations in one call, so that they can be run on arrays. A `Formula` samples one
function in that way, or else by single calls. `as_column` turns (times,) into (times, ...).

``batch.member(k)`` is the member with the flat index k. ``sparse.entries_of`` lists the non-zero
entries of operators, and ``sparse.union`` gives a sorted set. `build` is the package's function
that makes QuTiP's operators for the double dot.
"""

import contextlib
import math
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import qutip

from ..._support import tiling
from ..._support.arrays import Array
from .. import sparse
from . import breakpoints, formulas, qutip_forms
from .batch import Batch
from .formulas import Formula, as_column
from .qutip_forms import CoefficientOperation, CoefficientSum, Function, OperatorFunction, Spline

#: Takes times (times,) and a batch, and returns values (times, ...).
_Sampler: TypeAlias = Callable[[Array, Batch], Array]

#: Where a shortcut is first compared, as fractions of the run. They avoid round times.
_COMPARED_TIMES = np.array([0.0917, 0.4729, 0.8541])
#: The members that are compared, as fractions of the way through the batch.
_COMPARED_MEMBERS = (0.0, 0.382, 0.618, 1.0)
#: A shortcut may differ by this share of the largest value, which allows for rounding.
_SHORTCUT_TOLERANCE = 1e-12
#: A single call of a sum calls each term. Its first comparison makes at most so many such calls.
_MAX_COMPARED_CALLS = 2**12
#: The most operators that are alive at once. Large ones are fewer.
_MAX_OPERATORS = 256

_MATRIX_ADVICE = (
    "Give the operator as a list of constant operators and their coefficients, as in "
    "[H0, [H1, lambda t: np.cos(t)]], in place of a function that returns it"
)


class ShortcutFailed(Exception):
    """A signal has turned to single calls. Its earlier samples and `names` no longer hold."""


def compared_times(span: Array) -> Array:
    """Return a few times (3,) between the two of `span`."""
    return span[0] + (span[1] - span[0]) * _COMPARED_TIMES


class Signal:
    """Some complex numbers, each of which multiplies entries of the operator `name`.

    Attributes
    ----------
    names : set of str
        The arrays of the batch that it depends on.
    knots, breakpoints : list of ndarray
        Times at which it is known to change its form, and candidates for such times.
    has_user_function : bool
        Whether it holds a function of the user's, which may do anything between two samples.
    is_quick : bool
        Whether it is sampled for all members at once, and not by single calls.
    """

    width = 1

    def __init__(self, name: str, span: Array) -> None:
        """`span` holds two times between which it may be called."""
        self.name, self.names = name, set[str]()
        self.knots, self.breakpoints = list[Array](), list[Array]()
        self.has_user_function, self.is_quick = True, False
        #: The times of the first comparison, and one of them for tracing.
        self._times = compared_times(span)
        self._any_time = self._times.item(1)

    def _values(self, times: Array, batch: Batch) -> Array:
        """Return the values (times, width, ...), finite or not."""
        raise NotImplementedError

    def _single_calls(self, times: Array, member: dict[str, Any]) -> Array:
        """Return one member's values (times, width), with no shortcut."""
        raise NotImplementedError

    def _is_constant(self, batch: Batch) -> bool:
        """Return whether a trace proves that it does not depend on time."""
        raise NotImplementedError

    def _give_up_shortcuts(self) -> None:
        """Take only single calls from now on."""
        raise NotImplementedError

    def verify(self, times: Array, batch: Batch) -> None:
        """Raise `ShortcutFailed` if a shortcut differs from single calls at `times`."""

    def sample(self, times: Array, batch: Batch) -> Array:
        """Return the values (times, width, ...). Refuse any that are not finite."""
        try:
            # A formula such as sin(t)/t may fail at one time, which no integrator would hit.
            with contextlib.suppress(ZeroDivisionError), np.errstate(all="ignore"):
                if np.isfinite(values := self._values(times, batch)).all():
                    return values
            with np.errstate(all="ignore"):
                values = self._values(np.nextafter(times, np.inf), batch)  # one rounding later
        except TypeError as error:
            error.add_note(f"This happened in a function of {self.name}.")
            raise
        if not np.isfinite(values).all():
            time = times[np.nonzero(~np.isfinite(values))[0].min()]
            raise ValueError(f"{self.name} must be finite, got NaN or inf at t = {time:.12g}")
        return values

    def verified_sample(self, times: Array, batch: Batch) -> Array:
        """Return what `sample` does, for values that no fit will compare with single calls."""
        with contextlib.suppress(ShortcutFailed):
            self.verify(times, batch)
        return self.sample(times, batch)

    def steady(self, batch: Batch) -> Array | None:
        """Return the values (1, width, ...) if they are known to be constant, and else None."""
        if not self._is_constant(batch):
            return None
        values = self.sample(self._times[:1], batch)
        if self._agrees(values, self._times, batch):
            return values
        self._give_up_shortcuts()
        return None

    def _agrees(self, values: Array, times: Array, batch: Batch) -> bool:
        """Return whether single calls of a few members give `values` (times or 1, width, ...)."""
        last_member = math.prod(batch.shape) - 1
        for number in {round(fraction * last_member) for fraction in _COMPARED_MEMBERS}:
            try:
                with np.errstate(all="ignore"):
                    expected = self._single_calls(times, batch.member(number))  # (times, width)
            except ZeroDivisionError:
                return False
            # The member's index along each axis. An axis of length 1 serves every member.
            index = np.mod(np.unravel_index(number, batch.shape), values.shape[2:]).tolist()
            actual = values[:, :, *index]
            if actual.shape[1] != expected.shape[1]:
                return False
            if not np.abs(actual - expected).max() <= _SHORTCUT_TOLERANCE * np.abs(actual).max():
                return False
        return True


class Factor(Signal):
    """One coefficient, taken apart so that each part is sampled in the way that suits it.

    A part is a `Formula`, a spline, or a *wave*: a coefficient that `build` has made. A wave is
    zero outside the two times of its ``qutip_dqd_window``, and its ``sample`` takes an array.
    """

    def __init__(self, name: str, coefficient: Any, batch: Batch, span: Array) -> None:
        """Build the sampler of QuTiP's `coefficient`, with shortcuts unless they fail.

        `name` is its operator's, and `span` holds two times between which it may be called.
        """
        super().__init__(name, span)
        self._coefficient, self._batch = coefficient, batch
        self._formulas, self._waves = list[Formula](), list[Any]()
        #: Equal for coefficients that are known to be equal, as many of a built model are.
        self.key: object = self
        self._has_shortcuts = True
        try:
            form = qutip_forms.form_of(coefficient)
            self._use(self._sampler(coefficient, form))
            # A formula on its own is compared wherever its values are used.
            if not isinstance(form, Function | None) or self._waves:
                self._verify_parts(span)
        except Exception:
            # If the error is the function's own, single calls will raise it again.
            self._give_up_shortcuts()
        else:
            if self._waves and isinstance(form, Function):
                self.key = form.source  # the wave itself

    def _use(self, sampler: _Sampler) -> None:
        """Take the `sampler` of the whole coefficient, and what is known of its formulas."""
        self._sample = sampler
        self.names = {name for formula in self._formulas for name in formula.names}
        self.breakpoints += [formula.breakpoints for formula in self._formulas]
        self.has_user_function = bool(self._formulas)
        self.is_quick = all(formula.is_quick for formula in self._formulas)

    def _give_up_shortcuts(self) -> None:
        self._formulas, self._has_shortcuts = [], False
        self._use(self._sampler(self._coefficient, form=None))

    def _sampler(self, coefficient: Any, form: Any) -> _Sampler:
        """Return the sampler of a coefficient, and note its parts and knots.

        `form` is what `qutip_forms.form_of` has read from it. None stands for single calls.
        """
        if isinstance(form, Spline):
            self.knots.append(np.asarray(form.knots, float).ravel())
            return lambda times, batch: as_column(form.at(times), batch)
        if isinstance(form, CoefficientOperation):
            parts = [self._sampler(part, qutip_forms.form_of(part)) for part in form.operands]
            return lambda times, batch: form.function(*[part(times, batch) for part in parts])
        if isinstance(form, CoefficientSum):
            terms = [(term, qutip_forms.form_of(term)) for term in form.terms]
            parts = [self._sampler(term, inner) for term, inner in terms if not _is_wave(inner)]
            if waves := [inner for _, inner in terms if _is_wave(inner)]:
                parts.append(self._sum_of_waves(waves))
            return lambda times, batch: reduce(np.add, (part(times, batch) for part in parts))
        if _is_wave(form):
            return self._sum_of_waves([form])
        self._formulas.append(Formula(self.name, coefficient, form, self._batch, self._any_time))
        return self._formulas[-1].sample

    def _sum_of_waves(self, forms: list[Any]) -> _Sampler:
        """Return the sampler of a sum of waves, which calls each only within its window."""
        waves = [form.source for form in forms]
        windows = np.array([wave.qutip_dqd_window for wave in waves])  # (waves, 2)
        starts, stops = windows.T
        self.knots.append(windows.ravel())
        self._waves += waves

        def sample(times: Array, batch: Batch) -> Array:
            """Return the sum (times, ...), which is the same for all members."""
            values = np.zeros(len(times))
            for k in np.flatnonzero((starts <= times.max()) & (times.min() < stops)):
                is_inside = (starts[k] <= times) & (times < stops[k])
                values[is_inside] += waves[k].sample(times[is_inside])
            return as_column(values, batch)

        return sample

    def _verify_parts(self, span: Array) -> None:
        """Compare the first member with single calls, at a few times and between the knots."""
        times = self._times
        if self.knots:
            knots = np.unique(np.clip(np.concatenate(self.knots), span.min(), span.max()))
            # One time near the middle of each interval, thinned out if the calls would be too many.
            between = knots[:-1] + np.diff(knots) * _COMPARED_TIMES[1]
            calls = len(between) * (len(self._waves) + 1)
            times = np.append(times, between[:: calls // _MAX_COMPARED_CALLS + 1])
        # The batch, cut to length 1 along each axis.
        first_member = self._batch.within((slice(1),) * len(self._batch.shape))
        if not self._agrees(self.sample(times, first_member), times, first_member):
            raise ShortcutFailed

    def verify(self, times: Array, batch: Batch) -> None:
        """Raise `ShortcutFailed`, and give up shortcuts, if single calls differ at `times`."""
        # Waves are the package's own. To call a long sum of them in every panel would be slow.
        if not self._has_shortcuts or (self._waves and not self._formulas):
            return
        if not self._agrees(self.sample(times, batch), times, batch):
            self._give_up_shortcuts()
            raise ShortcutFailed

    def _values(self, times: Array, batch: Batch) -> Array:
        return self._sample(times, batch)[:, None]  # The width is 1.

    def _single_calls(self, times: Array, member: dict[str, Any]) -> Array:
        bound = self._coefficient.replace_arguments(member)
        return np.fromiter(map(bound, times.tolist()), complex, len(times))[:, None]

    def _is_constant(self, batch: Batch) -> bool:
        return not self.knots and all(formula.is_constant(batch) for formula in self._formulas)


def _is_wave(form: Any) -> bool:
    return isinstance(form, Function) and hasattr(type(form.source), "qutip_dqd_window")


class Matrix(Signal):
    """A function that returns an operator. Each entry that it has ever returned is a number.

    Its values always come from single calls.

    Attributes
    ----------
    levels : int
        The operator's rows and columns.
    places : ndarray
        (width,): the entries, as row · levels + column, in rising order. Sampling may add some.
    """

    def __init__(self, name: str, term: OperatorFunction, batch: Batch, span: Array) -> None:
        """Find the function's entries, its breakpoints, and the arrays of the batch that it takes.

        `term` holds it as a ``QobjEvo`` (`evolving`), and as QuTiP's private `wrapper`. `name` is
        its operator's, and `span` holds two times between which it may be called.
        """
        super().__init__(name, span)
        self._evolving, self.levels = term.evolving, term.evolving.shape[0]
        self._stopwatch = formulas.Stopwatch(name, _MATRIX_ADVICE)  # It warns of slow calls.
        # One entry is there from the start, so that an operator that is zero has a width too.
        self.places = np.zeros(1, int)
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            # Most entries are met here. One that is met later makes the sampling start again.
            self._entries(self._times, [batch.member(0)])
        self.names = set(batch.arrays)
        terms = term.evolving.to_list()  # For a plain function, this is [[function, args]].
        held = breakpoints.held_by(terms)  # all objects that it refers to, with its code
        self.breakpoints.append(breakpoints.numbers_among(held))

        self._function: Function | None = None
        if len(terms) == 1 and callable(terms[0][0]):
            # QuTiP lists a plain function with the arguments that it takes.
            self.names &= set(terms[0][1])
            # The bare function is kept only for a trace, which may prove it constant.
            with contextlib.suppress(Exception):
                function = qutip_forms.function_in(term.wrapper)
                self._function = function if formulas.is_traceable(held) else None

    @property
    def width(self) -> int:  # type: ignore[override]
        return len(self.places)

    def _is_constant(self, batch: Batch) -> bool:
        if self._function is None:
            return False
        return formulas.ignores_time(self._function, batch.only(self.names), self._any_time)

    def _give_up_shortcuts(self) -> None:
        self._function = None

    def _single_calls(self, times: Array, member: dict[str, Any]) -> Array:
        return self._entries(times, [member])

    def _values(self, times: Array, batch: Batch) -> Array:
        batch = batch.only(self.names)
        values = self._entries(times, list(batch.members()))
        values = values.reshape(*batch.shape, len(times), self.width)
        return np.moveaxis(values, (-2, -1), (0, 1))  # (times, width, ...)

    def _entries(self, times: Array, members: list[dict[str, Any]]) -> Array:
        """Call it for each member at all times. Return the values (members · times, width)."""
        bound = (qutip.QobjEvo(self._evolving, member, compress=False) for member in members)
        operators = (evolving(time) for evolving in bound for time in times.tolist())
        calls = len(members) * len(times)
        # `WORKING_NUMBERS` is the size to which temporary arrays are held.
        at_once = min(tiling.WORKING_NUMBERS // self.levels**2, _MAX_OPERATORS)
        parts = []
        for chunk in self._stopwatch.timed(tiling.chunks(calls, at_once)):
            # An entry's label is the position of its operator in the list.
            entries = sparse.entries_of([next(operators) for _ in range(calls)[chunk]])
            places = entries.row * self.levels + entries.column
            parts.append((chunk.start + entries.label, places, entries.value))
        call, place, value = map(np.concatenate, zip(*parts, strict=True))  # each (entries,)

        self.places = sparse.union(self.places, place)
        values = np.zeros((calls, self.width), complex)
        values[call, self.places.searchsorted(place)] = value
        return values
