"""Write the operators of one piece of time in as few real functions as possible.

A *signal* holds the complex numbers that come from one of the user's functions, `width` of them.
Many are linearly dependent: the entries of H(t), or f(t) beside its conjugate. Each product of two
functions becomes a term of the equation, so a few real ones are chosen of which all numbers are
combinations. That is an interpolative decomposition, found by Gauss's elimination.

A function of time and of the member is held as a *series*: Chebyshev coefficients on each panel of
the fit, (panels, degree + 1, ...), where ``...`` is the batch. One that does not depend on time has
the shape (1, 1, ...).

A *piece* is the time between two switches, and a `Hint` holds its start, stop and period. A *panel*
is an interval within it, and a *member* is one set of parameters of the batch.

``equation.weighted`` holds the operators' entries, each labelled by its operator and with the index
of the number that multiplies it. Its ``rewritten`` puts combinations of other functions in place of
those numbers. ``equation.roles`` tells which operators are collapse operators (`JUMP`).

`Weighted` holds such ``entries`` (label, row, column, value), and in ``function`` the index of each
one's factor. ``padded((), n)`` is a shape of n ones. A `SignalFit` is a signal's ``series``, and
the ``tolerance``, or error allowed, in each of its numbers. That is 0 for an exact constant.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._linear import fit
from ..._support.arrays import Array, padded
from ..sparse import Weighted
from .equation import JUMP, Equation
from .sample_times import Hint
from .sampling import SignalFit
from .signals import Signal

#: The rounding of a Chebyshev coefficient, as a share of the largest one.
_ROUNDING = 4e-15
#: Rounding is allowed for only up to this many tolerances. Otherwise a tall, brief pulse could hide
#: a weak, long one.
_MAX_ROUNDING_IN_TOLERANCES = 1e3


class FittedPiece(NamedTuple):
    """What acts between two switches, for some members."""

    start: float
    stop: float
    #: Their entries are labelled by the operator, and multiplied by one of the `functions`.
    operators: Weighted
    #: Real series. Function 0 is the constant 1.
    functions: list[Array]
    #: A bound on each function, and the largest rate or frequency among the entries.
    peaks: Array
    rate: float
    #: The edges of the panels: times, or with a `period` the times since it began.
    edges: Array
    period: float | None

    @property
    def duration(self) -> float:
        return self.stop - self.start


def varies(series: Array) -> bool:
    """Return whether a function depends on time."""
    return series.shape[:2] != (1, 1)


def fitted_piece(
    equation: Equation, fits: dict[Signal, SignalFit], hint: Hint, edges: Array
) -> FittedPiece:
    """Return the piece `hint`, from the `fits` of all signals on the panels between `edges`.

    Each fit holds a series (panels, degree + 1, width, ...) and its tolerances (width,).
    """
    operators = equation.weighted
    functions = [np.ones(padded((), 2 + len(equation.batch.shape)))]  # 1, as a series (1, 1, ...)
    if equation.signals:
        # The entries are multiplied by *numbers*: number 0 is 1, and those of the signals follow.
        numbers_of, count = {}, 1
        for signal in equation.signals:
            numbers_of[signal] = range(count, count + signal.width)
            count += signal.width
        # Row j will hold how much of function j each number contains.
        amplitudes = [np.eye(1, count, dtype=complex)]
        for group in _groups(equation.signals, fits):
            series = np.concatenate([fits[signal].series for signal in group], axis=2)
            tolerance = np.concatenate([fits[signal].tolerance for signal in group])
            chosen, constants, combinations = _real_functions(series, tolerance)
            numbers = [number for signal in group for number in numbers_of[signal]]
            amplitudes[0][0, numbers] = constants
            amplitudes.append(np.zeros((len(chosen), count), complex))
            amplitudes[-1][:, numbers] = combinations
            functions += chosen
        operators = operators.rewritten(np.concatenate(amplitudes))

    # No Chebyshev polynomial exceeds 1, so the sum of the magnitudes bounds a series.
    peaks = np.array([np.abs(series).sum(axis=1).max() for series in functions])
    sizes = np.abs(operators.entries.value) * peaks[operators.function]
    # The square of a collapse operator's entry is a rate.
    rates = np.where(equation.roles[operators.entries.label] == JUMP, sizes**2, sizes)
    rate = float(rates.max(initial=0.0))
    period = hint.period if any(map(varies, functions)) else None
    return FittedPiece(hint.start, hint.stop, operators, functions, peaks, rate, edges, period)


def _groups(signals: list[Signal], fits: dict[Signal, SignalFit]) -> list[list[Signal]]:
    """Return the sets of signals that are searched together for what they have in common.

    Those have series of one shape. Exact constants that differ between members are kept apart, so
    that each keeps all its digits, however small it is.
    """
    groups: dict[object, list[Signal]] = {}
    for signal in signals:
        series, tolerance = fits[signal]
        is_apart = not tolerance.any() and series.size > 1
        shape_without_width = series.shape[:2] + series.shape[3:]
        groups.setdefault(signal if is_apart else shape_without_width, []).append(signal)
    return list(groups.values())


def _real_functions(series: Array, tolerance: Array) -> tuple[list[Array], Array, Array]:
    """Write complex `series` (panels, degree + 1, width, ...) in as few real ones as can be.

    `tolerance` (width,) is the error that the fit allows in each number. Returns those functions,
    and each number's complex amplitudes: (width,) of the constant 1, and (functions, width) of the
    functions.
    """
    # Stage 1: the real and the imaginary part of each number are two columns.
    series = np.moveaxis(series, 2, -1)
    parts = np.ascontiguousarray(series, complex).view(float)  # (panels, degree + 1, ..., 2 width)
    columns = parts.reshape(math.prod(parts.shape[:-1]), parts.shape[-1])
    rounding = _ROUNDING * np.abs(series).reshape(len(columns), -1).max(axis=0)
    is_fitted = tolerance > 0  # The others are exact constants.
    # (width,): the most rounding that is allowed for. An exact constant has no such bound.
    max_rounding = np.where(is_fitted, _MAX_ROUNDING_IN_TOLERANCES * tolerance, np.inf)
    # (2 width,): the error allowed in each column. A quarter of the fit's tolerance, a share that
    # is a free choice, is spent here.
    allowed = (tolerance / 4 + np.minimum(rounding, max_rounding)).repeat(2)

    # Stage 2: a column that is the same at all times and in all members is a multiple of 1.
    # Row 0 holds the constant terms of the first panel and the first member.
    changes = parts.copy()
    changes[:, 0] -= columns[0]
    largest_change = np.abs(changes).reshape(columns.shape).max(axis=0)
    is_constant = largest_change <= allowed * is_fitted.repeat(2)
    constants = (columns[0] * is_constant).view(complex)

    # Stage 3: the others are combinations of a few of them.
    chosen, combinations = _spanning(columns * ~is_constant, allowed)
    functions = [_shortest(parts[..., k]) for k in chosen]
    amplitudes = np.ascontiguousarray(combinations).view(complex)
    return functions, constants, amplitudes


def _shortest(series: Array) -> Array:
    """Drop trailing zeros, and all panels but one if the function does not depend on time."""
    series = fit.trimmed(series)  # without the last degrees that are zero throughout
    return series[:1] if series.shape[1] == 1 and (series == series[0]).all() else series


def _spanning(columns: Array, allowed: Array) -> tuple[list[int], Array]:
    """Choose some `columns` of which all are combinations, to within what is `allowed` for each.

    Returns their indices, and the combinations (chosen, columns).
    """
    # Gauss's elimination with complete pivoting, until all that is left is allowed.
    remainder = columns / (allowed + 1e-300)  # in units of what is allowed, which may be 0
    chosen, pivot_rows = list[int](), list[int]()
    while remainder.size:
        row, column = divmod(int(np.abs(remainder).argmax()), remainder.shape[1])
        pivot = remainder[row, column]
        # In these units, 1 is the error that is allowed.
        if abs(pivot) <= 1:
            break
        chosen.append(column)
        pivot_rows.append(row)
        remainder = remainder - remainder[:, column, None] * (remainder[row] / pivot)

    # The combinations are those that reproduce the pivots' rows exactly.
    rows = columns[pivot_rows]  # (chosen, columns)
    if len(chosen) < 2:  # A division is enough.
        return chosen, rows / rows[:, chosen].diagonal()[:, None]
    combinations = np.linalg.solve(rows[:, chosen], rows)
    # Each amplitude costs entries in the equation, so drop those that add next to nothing: at
    # most a quarter of what is allowed, an empirical share.
    heights = np.abs(columns[:, chosen]).max(axis=0)
    combinations[np.abs(combinations) * heights[:, None] <= allowed / 4] = 0
    combinations[:, chosen] = np.eye(len(chosen))
    return chosen, combinations
