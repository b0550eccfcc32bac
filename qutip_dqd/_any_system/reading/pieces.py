"""Cut time into pieces at the switches, and fit each piece for a tile of the batch at a time.

A `Hint` is a piece as the user describes it, and a `FittedPiece` holds its operators as real
functions. A *signal* is one of the user's functions. One that varies is fitted by a Chebyshev
series on each of some *panels*, which all members of a *tile* have in common. A *member* is one
set of parameters of the batch, and a tile is a box of members, given by slices.

A hint is (start, stop, period or None, the switches within it if it joins several pieces). A
signal's values are (times, width, ...), for its *width* of numbers and the axes of the batch. A
*single call* evaluates a function for one time and one member, which is far slower than arrays.
``tiles(shape, bounds)`` cuts a batch so that, for each bound (shape of an array, count), a tile
holds at most that many of the array's entries. `progress` only reports how far the work is.

An `Equation` holds the operators and their ``signals``. A `Batch` holds named ``arrays`` of
parameters: ``only(names)`` keeps some of them, and ``within(tile)`` some members. `ShortcutFailed`
means that a signal's values on arrays differed from single calls. ``limits.PANELS`` is the most
panels that a fit may try, and ``limits.QUICK_DENSE_SIZE`` the most unknowns for which dense
matrices are quick.
"""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from ..._linear import fit
from ..._support import checks, progress
from ..._support.arrays import Array, Shape, Tile
from ..._support.tiling import tiles
from .. import limits
from .batch import Batch
from .equation import Equation
from .real_functions import FittedPiece, fitted_piece
from .sample_times import Coverage, Hint
from .sampling import SignalFit, fit_signals
from .signals import ShortcutFailed, Signal

#: A signal is fitted for so many members at once, with so many values of any one array. Each such
#: value may be the time of a kink, at which all those members are sampled.
FITTED_MEMBERS, FITTED_VALUES = 2048, 256
#: Beyond so many panels × members, which take 0.2 s, it is fitted for fewer members.
FITTED_PANELS = 2**18
#: A tile of at most so many members is not cut further, and may use all of `limits.PANELS`.
_MIN_MEMBERS = 8
#: The limits on members, values and panels are this many times lower where single calls are needed.
_SINGLE_CALL_PENALTY = 8
#: The panels that are tried for each cycle of a sinusoid, and for each jump.
_PANELS_A_CYCLE, _PANELS_A_JUMP = 4, 16
#: More pieces than this in a row are joined: 2 ms for each piece, against 0.1 ms for a panel.
FEW_PIECES = 8


def hints(switches: Any, period: Any, first: float, last: float) -> list[Hint]:
    """Check the user's arguments, and return the pieces between the times `first` and `last`.

    `switches` are the times at which the operators change. `period` is the time after which they
    repeat, or None: one for all pieces, or a list with one for each.
    """
    times = np.zeros(0)
    if switches is not None and np.size(switches):
        times = np.atleast_1d(checks.real_array("switches", switches, checks.ANY))
    if times.ndim != 1:
        raise ValueError(f"switches must be a list of times, got shape {times.shape}")
    if not isinstance(period, list | tuple) and not np.ndim(period):
        period = [period] * (len(times) + 1)
    elif len(period) != len(times) + 1 or (times[1:] < times[:-1]).any():
        raise ValueError(
            "a list of periods needs switches in rising order, and one entry more than those "
            f"(None where nothing repeats), got switches={checks.brief(switches)} and "
            f"period={checks.brief(period)}"
        )
    periods = [None if p is None else checks.scalar("period", p, checks.POSITIVE) for p in period]

    edges = [first, *[min(max(time, first), last) for time in sorted(times.tolist())], last]
    pieces = []
    for start, stop, length in zip(edges, edges[1:], periods, strict=False):
        if start < stop:
            # A period that is as long as its piece says nothing.
            pieces.append(Hint(start, stop, length if length and length < stop - start else None))
    return pieces or [Hint(first, last, period=None)]


def _joined(hints: list[Hint]) -> Iterator[Hint]:
    """Join long rows of pieces that do not repeat, as each piece takes some time to prepare."""
    for repeats, group in groupby(hints, lambda hint: hint.period is not None):
        row = list(group)
        if repeats or len(row) <= FEW_PIECES:
            yield from row
        else:
            switches = tuple(hint.start for hint in row[1:])
            yield Hint(row[0].start, row[-1].stop, period=None, switches=switches)


def by_tile(
    equation: Equation, batch: Batch, hints: list[Hint], coverage: Coverage
) -> Iterator[tuple[Tile, list[FittedPiece]]]:
    """Yield tiles that cover the `batch`, each with its fitted pieces.

    That is one tile, unless too many members vary differently. The `coverage` holds the output
    times and the length of the run, from which the fit chooses where to sample.
    """
    # A signal's `steady` gives its values if it is known to be constant, and else None.
    constants = {s: values for s in equation.signals if (values := s.steady(batch)) is not None}
    varying = [signal for signal in equation.signals if signal not in constants]
    # Joined pieces are solved with all their couplings at once, which could be slow for a large
    # system. The equation's `size` is its number of unknowns.
    if equation.size <= limits.QUICK_DENSE_SIZE:
        hints = list(_joined(hints))

    # Stage 1: cut the batch so that no signal has too many members, or too many values of an array.
    # A signal `is_quick` if it takes arrays, and its `names` are those of the batch that it uses.
    penalty = 1 if all(signal.is_quick for signal in varying) else _SINGLE_CALL_PENALTY
    signal_shapes = [batch.only(signal.names).shape for signal in varying]
    array_shapes = [batch.arrays[name].shape for signal in varying for name in signal.names]
    bounds = [(shape, FITTED_MEMBERS // penalty) for shape in signal_shapes]
    bounds += [(shape, FITTED_VALUES // penalty) for shape in array_shapes]
    parts = list(tiles(batch.shape, bounds))

    # Stage 2: if it needs no cutting, fit it.
    if len(parts) == 1:
        members = max(map(math.prod, signal_shapes), default=1)
        is_smallest = members <= _MIN_MEMBERS
        max_panels = limits.PANELS // penalty if is_smallest else FITTED_PANELS // members
        try:
            with progress.untimed():
                fitted = [
                    _fitted(equation, batch, constants, h, coverage, max_panels) for h in hints
                ]
        except ShortcutFailed:
            pass  # A signal now takes single calls, and may depend on more of the batch. Try again.
        except fit.TooRough:
            if is_smallest:
                raise _too_rough(max_panels) from None
            # The panels were too few. Members with kinks at different times need each other's
            # panels, and are better apart. The factor 4 is empirical.
            quarter = max(members // 4, _MIN_MEMBERS)
            parts = list(tiles(batch.shape, [(shape, quarter) for shape in signal_shapes]))
        else:
            yield parts[0], fitted
            return

    # Stage 3: otherwise treat each part as a batch of its own.
    for outer in progress.each(parts):
        for inner, fitted in by_tile(equation, batch.within(outer), hints, coverage):
            yield nested(batch.shape, outer, inner), fitted


def _too_rough(max_panels: int) -> ValueError:
    return ValueError(
        "the operators vary too quickly or too roughly to be followed: about "
        f"{max_panels // _PANELS_A_CYCLE:,} cycles or {max_panels // _PANELS_A_JUMP:,} jumps are "
        "the most. Give the shortest period, or the times of the jumps in switches, or use "
        "qutip.mesolve"
    )


def nested(shape: Shape, outer: Tile, inner: Tile) -> Tile:
    """Return the tile `inner` of the tile `outer` as a tile of the whole `shape`."""
    ranges = [range(n)[a][b] for n, a, b in zip(shape, outer, inner, strict=True)]
    return tuple(slice(indices.start, indices.stop) for indices in ranges)


def frozen_at(equation: Equation, batch: Batch, time: float) -> FittedPiece:
    """Return a piece of no length, with the operators as they are at one time."""
    values = {
        signal: signal.verified_sample(np.array([time]), batch) for signal in equation.signals
    }  # each (1, width, ...), and checked against single calls
    return constant(equation, values, Hint(time, time, period=None))


def constant(equation: Equation, values: dict[Signal, Array], hint: Hint) -> FittedPiece:
    """Return a piece in which all signals have constant `values` (1, width, ...)."""
    return fitted_piece(equation, _exact_fits(values), hint, np.array([hint.start, hint.stop]))


def _exact_fits(constants: dict[Signal, Array]) -> dict[Signal, SignalFit]:
    """Return constant values as series of one panel and one term, with no error."""
    return {s: SignalFit(v[None], tolerance=np.zeros(s.width)) for s, v in constants.items()}


def _fitted(
    equation: Equation,
    batch: Batch,
    constants: dict[Signal, Array],
    hint: Hint,
    coverage: Coverage,
    max_panels: int,
) -> FittedPiece:
    """Return the piece `hint`, with a fit of each signal that is not among the `constants`.

    Those hold values (1, width, ...). The `coverage` says where to sample, and the fit raises
    `fit.TooRough` if it needs more than `max_panels`.
    """
    varying = [signal for signal in equation.signals if signal not in constants]
    if not varying:
        return constant(equation, constants, hint)
    if hint.start == hint.stop:
        return frozen_at(equation, batch, hint.start)
    # The edges of the panels, and each signal's series on them.
    edges, fits = fit_signals(equation, varying, batch, hint, coverage, max_panels)
    return fitted_piece(equation, _exact_fits(constants) | fits, hint, edges)
