"""All reading of the private forms in which QuTiP holds time dependence and dimensions.

QuTiP's public interface gives one value of a coefficient in each call. The user's function, the
knots of a spline and the terms of a sum show only in how the compiled object is pickled. Another
version of QuTiP may pickle them otherwise, so nothing that is read here is trusted. It is compared
with public calls, here or by the caller, and only those are used if it differs or raises.
"""

import contextlib
import operator
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import qutip
from qutip.core.cy import coefficient as compiled
from qutip.core.dimensions import Dimensions

from ..._support.arrays import Array

#: Terms that are read from an operator must add up to it, within this share of its largest entry.
_SUM_TOLERANCE = 1e-12


def dimensions(operator: qutip.Qobj | qutip.QobjEvo) -> Any:
    """Return QuTiP's ``Dimensions`` of an object. Index 0 is the space of its rows.

    The public ``dims`` are lists, which cannot tell a restricted space from a full one.
    """
    private = getattr(operator, "_dims", None)
    return private if isinstance(private, Dimensions) else Dimensions(operator.dims)


class Function(NamedTuple):
    """A user's function or string."""

    #: Takes the time, and a dict of arguments that replace some of `args`.
    call: Callable[[Any, dict[str, Any]], Any]
    #: The function itself, or the string's compiled code.
    source: Any
    args: dict[str, Any]
    #: The arguments that it can read.
    names: Collection[str]


class Spline(NamedTuple):
    """Σⱼ powers[degree − j, k] (t − knots[k])ʲ from knot k to the next, and constant outside."""

    knots: Array  # (knots,)
    powers: Array  # (degree + 1, intervals or knots)

    def at(self, times: Array) -> Array:
        """Return the values at `times`, by Horner's rule."""
        interval = self.knots.searchsorted(times, "right") - 1
        interval = np.clip(interval, 0, self.powers.shape[1] - 1)
        is_inside = (self.knots[0] < times) & (times < self.knots[-1])
        since_knot = (times - self.knots[interval]) * is_inside
        values = self.powers[0, interval]
        for row in self.powers[1:]:
            values = values * since_knot + row[interval]
        return values


class CoefficientSum(NamedTuple):
    """A sum of coefficients, none of which is a sum."""

    terms: list[Any]


class CoefficientOperation(NamedTuple):
    """An elementwise function of other coefficients."""

    function: Callable[..., Array]
    operands: list[Any]


def pickled_fields(source: Any) -> list[Any]:
    """Return the fields of one of QuTiP's compiled objects, as one flat list."""
    # `__reduce__` gives the constructor, and then its arguments and the state, in nested tuples.
    fields, waiting = [], [source.__reduce__()[1:]]
    while waiting:
        item = waiting.pop()
        # A subclass of tuple is the user's own object.
        if type(item) is tuple:
            waiting += item[::-1]
        elif item is not type(source):
            fields.append(item)
    return fields


def form_of(coefficient: Any) -> Function | Spline | CoefficientSum | CoefficientOperation | None:
    """Return what a coefficient is made of, or None if its class is not known."""
    # In each lambda, `new` holds the arguments that replace some of `args`.
    match type(coefficient):
        case compiled.FunctionCoefficient:
            return function_in(coefficient)
        case compiled.StrFunctionCoefficient:
            text, args = pickled_fields(coefficient)
            code = compile(text.strip(), "<string>", "eval")
            scope = coefficient.str_env | args  # QuTiP's names for strings, such as sin and pi
            return Function(
                lambda t, new: eval(code, scope | new | {"t": t}), code, args, names=args
            )
        case compiled.ConstantCoefficient:
            value = coefficient(0.0)  # at any time
            return Function(lambda t, new: value, source=None, args={}, names=())
        case compiled.InterCoefficient:
            knots, powers = pickled_fields(coefficient)[:2]
            return Spline(knots, powers if powers.imag.any() else powers.real)
        case compiled.SumCoefficient:
            return CoefficientSum(_terms_of_sum(coefficient))
        case compiled.MulCoefficient:
            return CoefficientOperation(operator.mul, _operands(coefficient))
        case compiled.ConjCoefficient:
            return CoefficientOperation(np.conj, _operands(coefficient))
        case compiled.NormCoefficient:
            return CoefficientOperation(lambda values: np.abs(values) ** 2, _operands(coefficient))
    return None


def _operands(coefficient: Any) -> list[Any]:
    fields = pickled_fields(coefficient)
    return [field for field in fields if isinstance(field, compiled.Coefficient)]


def _terms_of_sum(coefficient: Any) -> list[Any]:
    """Flatten nested sums with no recursion, since a model from `build` may nest thousands."""
    terms, waiting = [], [coefficient]
    while waiting:
        term = waiting.pop()
        if type(term) is compiled.SumCoefficient:
            waiting += _operands(term)
        else:
            terms.append(term)
    return terms


def function_in(wrapper: Any) -> Function:
    """Return the user's function from QuTiP's wrapper, be it of a coefficient or of an operator."""
    fields = pickled_fields(wrapper)
    (function,) = [field for field in fields if callable(field)]
    (args,) = [field for field in fields if type(field) is dict]
    # QuTiP's two styles are f(t, **args) and f(t, args).
    (takes_keywords,) = [field for field in fields if type(field) is bool]
    if takes_keywords:
        return Function(lambda t, new: function(t, **args | new), function, args, names=args)
    return Function(lambda t, new: function(t, args | new), function, args, names=args)


def as_coefficient(function: Any, args: dict[str, Any], style: str | None) -> Any:
    """Wrap a function as QuTiP would, but allow the arrays of no axes that ``np.where`` returns."""
    with contextlib.suppress(Exception):
        return compiled.FunctionCoefficient(function, args, style=style)
    return function


def has_feedback(evolving: qutip.QobjEvo) -> bool:
    """Return whether an operator's arguments depend on the state."""
    with contextlib.suppress(AttributeError):
        return bool(evolving._feedback_functions or evolving._solver_only_feedback)
    return "feedback" in repr(evolving)


class OperatorFunction(NamedTuple):
    """A term that is no product of a constant operator and a coefficient."""

    #: The term alone, for public calls.
    evolving: qutip.QobjEvo
    #: What QuTiP holds for it, or None.
    wrapper: Any


def terms_of(
    evolving: qutip.QobjEvo, times: Array
) -> tuple[list[tuple[qutip.Qobj, Any]], list[OperatorFunction]]:
    """Split an operator into products (operator, coefficient or None) and the other terms.

    The other terms are functions that return operators. If the terms do not add up to it at the
    `times`, the whole operator is one other term.
    """
    # QuTiP lists a term as a Qobj, [Qobj, coefficient], or [function, args].
    products, positions = [], []  # The positions are those of the other terms.
    for position, term in enumerate(evolving.to_list()):
        matrix, coefficient = (term, None) if isinstance(term, qutip.Qobj) else term
        if isinstance(matrix, qutip.Qobj):
            products.append((matrix, coefficient))
        else:
            positions.append(position)
    if not positions:
        return products, []

    with contextlib.suppress(Exception):
        # The public list does not tell how a function takes its arguments.
        # So take QuTiP's private object for each such term, and make it an operator of its own.
        wrappers = [evolving._getstate()["elements"][position] for position in positions]
        others = [qutip.QobjEvo(wrapper, compress=False) for wrapper in wrappers]
        for time in times.tolist():
            terms = [other(time) for other in others]
            terms += [matrix * (factor(time) if factor else 1) for matrix, factor in products]
            error = (sum(terms) - evolving(time)).norm("max")
            if not error <= _SUM_TOLERANCE * max(term.norm("max") for term in terms):
                raise ValueError("the terms do not add up to the operator")
        return products, list(map(OperatorFunction, others, wrappers))
    return [], [OperatorFunction(evolving, wrapper=None)]
