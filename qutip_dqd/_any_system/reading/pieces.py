"""Cut time at the switches, and write each piece's operators in a few real functions.

A function depends on time and on the member. It is held as a Chebyshev series on each panel of the
fit, (panels, degree + 1, ...), which is (1, 1, ...) if it does not depend on time.
"""

import contextlib
import math
from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..._linear import fit
from ..._support import checks, progress
from ..._support.arrays import Array, Shape, Tile, padded
from ..._support.tiling import tiles
from .. import limits
from ..sparse import Weighted
from .batch import Batch
from .equation import JUMP, Equation
from .sample_times import Coverage, Hint
from .sampling import fit_signals
from .signals import ShortcutFailed, Signal

#: A coefficient is fitted for so many members at once, with so many values of any one array.
FITTED_MEMBERS, FITTED_VALUES = 2048, 256
#: Beyond so many panels × members, which take 0.2 s, it is fitted for fewer members.
FITTED_PANELS = 2**18
#: More pieces than this in a row are joined: 2 ms for each piece, against 0.1 ms for a panel.
FEW_PIECES = 8


class FittedPiece(NamedTuple):
    """What acts between two switches, for some members."""

    start: float
    stop: float
    #: Their entries are labelled by the operator, and multiplied by one of the `functions`.
    operators: Weighted
    #: Function 0 is the constant 1. Each may be off by its tolerance.
    functions: list[Array]
    tolerances: list[float]
    #: A bound on each function, and on the largest rate or frequency.
    peaks: Array
    rate: float
    #: The edges of the panels: times, or with a `period` the times since it began.
    edges: Array
    period: float | None

    @property
    def duration(self) -> float:
        return self.stop - self.start


def hints(switches: Any, period: Any, first: float, last: float) -> list[Hint]:
    """Check the arguments, and return the pieces that lie between `first` and `last`."""
    times = np.zeros(0)
    if switches is not None and np.size(switches):
        times = np.atleast_1d(checks.real_array("switches", switches, checks.ANY))
    if times.ndim != 1:
        raise ValueError(f"switches must be a list of times, got shape {times.shape}")
    if isinstance(period, list | tuple) or np.ndim(period):
        if len(period) != len(times) + 1 or (times[1:] < times[:-1]).any():
            raise ValueError(
                "a list of periods needs switches in rising order, and one entry more than those "
                f"(None where nothing repeats), got switches={checks.brief(switches)} and "
                f"period={checks.brief(period)}"
            )
    else:
        period = [period] * (len(times) + 1)
    periods = [None if p is None else checks.scalar("period", p, checks.POSITIVE) for p in period]
    edges = [first, *np.clip(np.sort(times), first, last).tolist(), last]
    found = map(Hint, edges, edges[1:], periods)
    kept = [hint for hint in found if hint.stop > hint.start] or [Hint(first, last, None)]
    # A period that is as long as its piece says nothing.
    return [h if (h.period or 0) < h.stop - h.start else h._replace(period=None) for h in kept]


def _joined(hinted: list[Hint]) -> Iterator[Hint]:
    """Join long rows of pieces that do not repeat, as each piece takes some time to prepare."""
    for repeats, row in groupby(hinted, lambda hint: hint.period is not None):
        own = list(row)
        if repeats or len(own) <= FEW_PIECES:
            yield from own
        else:
            yield Hint(own[0].start, own[-1].stop, None, tuple(hint.start for hint in own[1:]))


def by_tile(
    equation: Equation, batch: Batch, hinted: list[Hint], coverage: Coverage
) -> Iterator[tuple[Tile, list[FittedPiece]]]:
    """Yield the pieces of the whole batch, or of its tiles if too many members vary differently."""
    steady = {s: values for s in equation.signals if (values := s.steady(batch)) is not None}
    varying = [signal for signal in equation.signals if signal not in steady]
    # Pieces that are joined share their subsets, which must not pass the limit for that.
    hinted = list(_joined(hinted)) if equation.size <= limits.QUICK_DENSE_SIZE else hinted

    # Each value of an array is a landmark, at which all the members of a tile are sampled.
    fewer = 1 if all(signal.is_quick for signal in varying) else 8
    shapes = [batch.only(signal.names).shape for signal in varying]
    arrays = [batch.arrays[name].shape for signal in varying for name in signal.names]
    most = [(shape, FITTED_MEMBERS // fewer) for shape in shapes]
    most += [(shape, FITTED_VALUES // fewer) for shape in arrays]
    parts = list(tiles(batch.shape, most))

    if len(parts) == 1:
        # Members with kinks at different times need each other's panels, and are better apart.
        members = max(map(math.prod, shapes), default=1)
        panels = limits.PANELS // fewer if members <= 8 else FITTED_PANELS // members
        try:
            with contextlib.suppress(fit.TooRough), progress.untimed():
                found = [_sampled(equation, batch, steady, h, coverage, panels) for h in hinted]
                parts = []
        except ShortcutFailed:
            # A signal now takes single calls, and may depend on more of the batch.
            yield from by_tile(equation, batch, hinted, coverage)
            return
        if not parts:
            yield (slice(None),) * len(batch.shape), found
            return
        if members <= 8:
            raise ValueError(
                "the operators vary too quickly or too roughly to be followed: about "
                f"{panels // 4:,} cycles or {panels // 16:,} jumps are the most. Give the shortest "
                "period, or the times of the jumps in switches, or use qutip.mesolve"
            )
        parts = list(tiles(batch.shape, [(shape, max(members // 4, 8)) for shape in shapes]))
    for outer in progress.each(parts):
        for inner, found in by_tile(equation, batch.within(outer), hinted, coverage):
            yield nested(batch.shape, outer, inner), found


def nested(shape: Shape, outer: Tile, inner: Tile) -> Tile:
    """Return a tile of a tile as a tile of the whole `shape`."""
    ranges = [range(n)[a][b] for n, a, b in zip(shape, outer, inner, strict=True)]
    return tuple(slice(own.start, own.stop) for own in ranges)


def frozen_at(equation: Equation, batch: Batch, time: float) -> FittedPiece:
    """Return a piece of no length, with the operators as they are at one time."""
    values = {signal: signal.sample(np.array([time]), batch) for signal in equation.signals}
    return constant(equation, values, Hint(time, time, None))


def constant(equation: Equation, values: dict[Signal, Array], hint: Hint) -> FittedPiece:
    """Return a piece in which all signals have constant `values` (1, width, ...)."""
    series = {signal: (own[None], np.zeros(signal.width)) for signal, own in values.items()}
    return _piece(equation, series, hint, np.array(hint[:2]))


def _sampled(
    equation: Equation,
    batch: Batch,
    steady: dict[Signal, Array],
    hint: Hint,
    coverage: Coverage,
    most: int,
) -> FittedPiece:
    varying = [signal for signal in equation.signals if signal not in steady]
    if not varying:
        return constant(equation, steady, hint)
    if hint.start == hint.stop:
        return frozen_at(equation, batch, hint.start)
    edges, fits = fit_signals(equation, varying, batch, hint, coverage, most)
    series = {signal: (own[None], np.zeros(signal.width)) for signal, own in steady.items()}
    return _piece(equation, {**series, **fits}, hint, edges)


def _piece(
    equation: Equation, series: dict[Signal, tuple[Array, Array]], hint: Hint, edges: Array
) -> FittedPiece:
    """Take each signal's series (panels, degree + 1, width, ...) and its tolerances (width,)."""
    operators, ndim = equation.weighted, len(equation.batch.shape)
    functions, tolerances = [np.ones(padded((), 2 + ndim))], [0.0]
    if equation.signals:
        places = np.cumsum([1, *[signal.width for signal in equation.signals]])
        # Signals of one shape are searched together for what they have in common. Numbers that do
        # not vary are kept apart, so that each keeps all its digits, however small it is.
        groups: dict[object, list[int]] = {}
        for k, signal in enumerate(equation.signals):
            own, tolerance = series[signal]
            is_alone = not tolerance.any() and own.size > 1
            groups.setdefault(signal if is_alone else own.shape[:2] + own.shape[3:], []).append(k)

        amplitudes = [np.eye(1, places[-1], dtype=complex)]
        for group in groups.values():
            parts, allowed = zip(*[series[equation.signals[k]] for k in group], strict=True)
            columns = np.concatenate([np.arange(places[k], places[k + 1]) for k in group])
            found, errors, rows = _real_functions(np.concatenate(parts, 2), np.concatenate(allowed))
            amplitudes[0][0, columns] = rows[0]
            amplitudes.append(np.zeros((len(found), places[-1]), complex))
            amplitudes[-1][:, columns] = rows[1:]
            functions, tolerances = functions + found, tolerances + errors
        operators = operators.rewritten(np.concatenate(amplitudes))

    peaks = np.array([np.abs(function).sum(axis=1).max() for function in functions])
    sizes = np.abs(operators.entries.value) * peaks[operators.function]
    rates = np.where(equation.roles[operators.entries.label] == JUMP, sizes**2, sizes)
    rate = float(rates.max(initial=0.0))
    period = hint.period if any(map(varies, functions)) else None
    return FittedPiece(*hint[:2], operators, functions, tolerances, peaks, rate, edges, period)


def varies(series: Array) -> bool:
    """Return whether a function depends on time."""
    return series.shape[:2] != (1, 1)


def _real_functions(series: Array, tolerance: Array) -> tuple[list[Array], list[float], Array]:
    """Write complex `series` (panels, degree + 1, width, ...) in as few real functions as can be.

    Returns those, their tolerances, and the amplitudes (1 + functions, width) of 1 and of each.
    """
    series = np.moveaxis(series, 2, -1)
    columns = np.ascontiguousarray(series, complex).view(float)
    rounding = 4e-15 * np.abs(series).max(axis=tuple(range(series.ndim - 1)))
    # A tall, brief pulse must not hide a weak, long one under its rounding.
    rounding = np.where(tolerance > 0, np.minimum(rounding, 1e3 * tolerance), rounding)
    allowed = (tolerance / 4 + rounding).repeat(2)
    # What is the same at all times and in all members is a multiple of 1.
    first = columns.reshape(-1, columns.shape[-1])[0] if columns.size else np.zeros(0)
    changes = columns.copy()
    changes[:, 0] -= first
    changes = changes.reshape(math.prod(columns.shape[:-1]), -1)
    is_constant = (np.abs(changes) <= allowed * (tolerance > 0).repeat(2)).all(axis=0)

    chosen, combinations = spanning(columns.reshape(changes.shape) * ~is_constant, allowed)
    amplitudes = np.vstack([first * is_constant, combinations]).view(complex)
    functions = [_shortest(columns[..., k]) for k in chosen]
    return functions, allowed[chosen].tolist(), amplitudes


def _shortest(series: Array) -> Array:
    series = fit.trimmed(series)
    return series[:1] if series.shape[1] == 1 and (series == series[0]).all() else series


def spanning(columns: Array, allowed: Array | float, most: int = 2**30) -> tuple[list[int], Array]:
    """Choose columns of which all are combinations, to within what is `allowed` for each.

    Returns their numbers, and the combinations (chosen, columns). It gives up beyond `most`.
    """
    rest, chosen, steps = columns / (allowed + 1e-300), list[int](), list[int]()
    # This is Gauss's elimination with complete pivoting.
    while rest.size and len(chosen) <= most:
        row, column = divmod(int(np.abs(rest).argmax()), rest.shape[1])
        if abs(rest[row, column]) <= 1:
            break
        chosen.append(column)
        steps.append(row)
        rest = rest - np.outer(rest[:, column], rest[row] / rest[row, column])
    pivots = columns[steps]
    if len(chosen) < 2:
        return chosen, pivots / pivots[:, chosen].diagonal()[:, None]
    combinations = np.linalg.solve(pivots[:, chosen], pivots)
    sizes = np.abs(columns[:, chosen]).max(axis=0)
    combinations[np.abs(combinations) * sizes[:, None] <= allowed / 4] = 0
    combinations[:, chosen] = np.eye(len(chosen))
    return chosen, combinations
