"""Read operators, in any form that QuTiP takes, as constant entries times numbers that may vary.

A *signal* holds the numbers that come from one of the user's functions: one for a coefficient, and
one for each entry of a function that returns an operator. They depend on time or on the batch.

The *batch* holds arrays of parameters by name. A `Weighted` lists matrix entries, each with the
index of the number that multiplies it. Index 0 is the constant 1.

`Entries` holds the four arrays (label, row, column, value), and ``sparse.entries_of`` labels each
entry by its matrix's place in a list. A `signals.Factor` is the signal of a coefficient, and a
`signals.Matrix` that of a function which returns an operator. The ``places`` of such a function are
the entries that it has returned, as row · levels + column.

A `Weighted` has the fields ``entries`` and ``function``, which holds those indices. ``levels`` is
the number of an operator's rows. *Feedback* is QuTiP's way to pass the current state to a
coefficient.
"""

from types import FunctionType
from typing import Any

import numpy as np
import qutip

from ..._support import checks
from ..._support.arrays import Array
from .. import sparse
from ..sparse import Entries, Weighted
from . import qutip_forms, signals
from .batch import Batch


def read(name: str, operator: Any, args: dict[str, Any], keywords: dict[str, Any]) -> Any:
    """Return the user's `operator` as a Qobj or a QobjEvo. Errors call it `name`.

    `args` are its coefficients' arguments, and the `keywords` are further ones of ``QobjEvo``.
    """
    if isinstance(operator, qutip.Qobj):
        return operator
    if not (isinstance(operator, list) and operator) and not callable(operator):
        raise TypeError(
            f"{name} must be a Qobj, a QobjEvo, a list of Qobj and [Qobj, coefficient], or a "
            f"function of time that returns a Qobj, got {checks.brief(operator)}"
        )
    # Only QuTiP's markers of feedback, such as ``MESolver.StateFeedback()``, have this method.
    if any(hasattr(value, "check_consistency") for value in args.values()):
        raise _feedback_error("args")
    try:
        operator = _with_coefficients(operator, args, keywords.get("function_style"))
        # Compressing would take operators that differ by less than 1e-12 for equal.
        evolving = qutip.QobjEvo(operator, args=args, copy=False, compress=False, **keywords)
    except (TypeError, ValueError) as error:
        error.add_note(f"This happened while QuTiP read {name}.")
        raise
    if qutip_forms.has_feedback(evolving):
        raise _feedback_error(name)
    return evolving


def _feedback_error(name: str) -> ValueError:
    return ValueError(
        f"{name} has feedback from the state, which makes the equation nonlinear. Use qutip.mesolve"
    )


def _with_coefficients(operator: Any, args: dict[str, Any], style: str | None) -> Any:
    """Return `operator` with the function of each [Qobj, function] made a QuTiP coefficient.

    QuTiP's own wrapping would refuse the arrays of no axes that ``np.where`` returns. `style` is
    its ``function_style``: whether a function is called as f(t, **args) or as f(t, args).
    """
    match operator:
        case list([qutip.Qobj() as matrix, FunctionType() as function]):
            return [matrix, qutip_forms.as_coefficient(function, args, style)]
        case list():
            return [_with_coefficients(term, args, style) for term in operator]
    return operator


class OperatorList:
    """Some operators, each a Qobj or a QobjEvo, by their names.

    Attributes
    ----------
    signals : list of Signal
        First the coefficients, and then the functions that return operators.
    """

    def __init__(self, operators: dict[str, Any], batch: Batch, span: Array) -> None:
        """Split the `operators` into constant entries and the signals that multiply them.

        `span` holds two times between which the operators may be called.
        """
        self.batch = batch
        #: The functions that return operators, each with the index of the operator that it is in.
        self._functions: list[tuple[int, signals.Matrix]] = []
        # Each distinct coefficient with its number, from 1 up. Equal ones have the same key.
        coefficients: dict[object, tuple[int, signals.Signal]] = {}
        # For each term that is a constant matrix times a coefficient, or times 1: that matrix, the
        # index of its operator, and the number of its coefficient, or 0.
        matrices, operator_of, number_of = [], [], []
        for index, (name, operator) in enumerate(operators.items()):
            products = [(operator, None)]
            if not isinstance(operator, qutip.Qobj):
                # Pairs (constant matrix, coefficient or None), and functions that return operators.
                # Their sum is compared with the operator at a few times within the span.
                products, others = qutip_forms.terms_of(operator, signals.compared_times(span))
                self._functions += [(index, signals.Matrix(name, f, batch, span)) for f in others]
            for matrix, coefficient in products:
                number = 0
                if coefficient is not None:
                    factor = signals.Factor(name, coefficient, batch, span)
                    number, _ = coefficients.setdefault(factor.key, (len(coefficients) + 1, factor))
                matrices.append(matrix)
                operator_of.append(index)
                number_of.append(number)
        self.signals = [signal for _, signal in (*coefficients.values(), *self._functions)]

        term, row, column, value = sparse.entries_of(matrices)
        entries = Entries(np.array(operator_of, int)[term], row, column, value)
        self._products = Weighted(entries, np.array(number_of, int)[term])
        if not np.isfinite(value).all():
            name = list(operators)[entries.label[~np.isfinite(value)][0]]
            raise ValueError(f"{name} must have finite entries, got NaN or inf")

    @property
    def weighted(self) -> Weighted:
        """All entries, labelled by their operator. Functions 1, 2, ... are the signals' numbers.

        A function that returns an operator gains entries as it is sampled, so this may grow.
        """
        if not self._functions:
            return self._products
        parts, numbers = [self._products.entries], [self._products.function]
        # The constant 1 and the coefficients have one number each, and come first.
        next_number = 1 + len(self.signals) - len(self._functions)
        for index, function in self._functions:
            # Each entry that it has returned is 1 times a number of its own.
            row, column = np.divmod(function.places, function.levels)
            parts.append(Entries(np.full(len(row), index), row, column, np.ones(len(row), complex)))
            numbers.append(next_number + np.arange(len(row)))
            next_number += len(row)
        return Weighted(sparse.concatenate(parts), np.concatenate(numbers))
