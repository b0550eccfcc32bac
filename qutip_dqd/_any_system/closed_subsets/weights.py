"""The weights wₖ(t) of the equation dv/dt = v · Σₖ wₖ(t) Mₖ, and the tables that `Walk` solves.

A piece of time is cut into *panels*, on each of which its real functions f₀ = 1, f₁, ... are
Chebyshev series. A *series* has the shape (panels, degree + 1, ...), where ``...`` is the batch,
or (1, 1, ...) if it does not depend on time. With F functions, the weight fₐ f_b has the *label*
a·F + b.

A weight that varies is factorised as constant + Σ amplitude · envelope(t), with envelopes that all
members of the batch share if there are such. The stepper then evaluates each envelope only once.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._linear import fit
from ..._linear.polynomials import Polynomials
from ..._linear.table import Table, Waveform
from ..._support.arrays import Array, Real, Tile
from ..._support.tiling import in_tile
from .. import limits
from ..reading.real_functions import FittedPiece, spanning, varies
from .blocks import Block

#: Members share up to this many envelopes. Beyond that, a series for each member is quicker.
MAX_ENVELOPES = 3
#: A panel in which nothing varies gets a constant table above this product of rate and time, since
#: an exponential copes with any stiffness.
LONG_AND_FLAT = 1e3
#: The error that each radian adds: in a period's propagator, and in double-double arithmetic.
_PERIOD_ROUNDING, _DOUBLE_DOUBLE_ROUNDING = 2e-17, 1e-29
#: A Chebyshev coefficient below this share of the largest one is mere rounding.
_NEGLIGIBLE = 1e-16


class _Weight(NamedTuple):
    """One weight as a `series`, and the same as `constant` + Σ amplitude · envelope."""

    series: Array
    #: (...).
    constant: Array
    #: Pairs of an amplitude (...) and an envelope, which is a series.
    parts: list[tuple[Array, Array]]


def _product(first: Array, second: Array) -> Array:
    """Return the product of two series, by Tᵢ Tⱼ = (Tᵢ₊ⱼ + T|ᵢ₋ⱼ|) / 2."""
    if first.shape[1] == 1 or second.shape[1] == 1:
        return first * second
    panels, *batch = np.broadcast_shapes(first[:, 0].shape, second[:, 0].shape)
    j = np.arange(second.shape[1])
    total = np.zeros((panels, first.shape[1] + len(j) - 1, *batch))
    for i in range(first.shape[1]):
        halves = first[:, i, None] * second / 2  # (panels, j, ...)
        total[:, i + j] += halves
        np.add.at(total.swapaxes(0, 1), np.abs(i - j), halves.swapaxes(0, 1))
    total[np.abs(total) < _NEGLIGIBLE * np.abs(total).max(axis=1, keepdims=True)] = 0
    return fit.trimmed(total)


def _factorised(series: Array, tolerance: float) -> _Weight:
    """Write a `series` with as few envelopes as reproduce all members to the `tolerance`."""
    if not varies(series):
        return _Weight(series, series[0, 0], [])
    batch = series.shape[2:]
    ones = np.ones((1,) * len(batch))
    # First try amplitude · envelope(t). Then take out each member's first coefficient, which leaves
    # one envelope of offset + amplitude · f(t).
    trials = [(0 * ones, 1), (series[0, 0], MAX_ENVELOPES)] if math.prod(batch) > 1 else []
    for constant, max_envelopes in trials:
        varying = series.copy()
        varying[:, 0] -= constant
        columns = varying.reshape(-1, math.prod(batch))  # (coefficients, members)
        # All columns are combinations of the chosen ones, with the amplitudes (chosen, members).
        chosen, amplitudes = spanning(columns, tolerance, max_envelopes)
        if len(chosen) <= max_envelopes:
            envelopes = columns.T[chosen].reshape(-1, *series.shape[:2], *ones.shape)
            parts = map(_of_unit_height, amplitudes.reshape(-1, *batch), envelopes)
            return _Weight(series, constant, list(parts))
    return _Weight(series, 0 * ones, [_of_unit_height(ones, series)])


def _of_unit_height(amplitude: Array, envelope: Array) -> tuple[Array, Array]:
    """Move an envelope's size to its amplitude, by which the solver sorts the members."""
    heights = np.ldexp(1.0, np.frexp(np.abs(envelope).max(axis=(0, 1)))[1])  # powers of two
    return amplitude * heights, envelope / heights


def _in_table(array: Array, tile: Tile) -> Real:
    """Return a tile's share of `array` (...) as a table takes it, with an axis for the times."""
    array = in_tile(array, tile)
    return array.item() if array.size == 1 else array[..., None]


def _reflected(piece: FittedPiece) -> FittedPiece:
    """Return the piece as a function of −t. A period's panels are reflected within that period."""
    functions = []
    for series in piece.functions:
        reflected = series[::-1].copy()
        reflected[:, 1::2] *= -1  # Tₖ(−x) = (−1)ᵏ Tₖ(x)
        functions.append(reflected)
    edges = (piece.period or 0.0) - piece.edges[::-1]
    return piece._replace(start=-piece.stop, stop=-piece.start, functions=functions, edges=edges)


class Weights:
    """The weights of some blocks in one piece.

    Attributes
    ----------
    piece : FittedPiece
        The piece, in the time in which it is solved.
    """

    def __init__(self, piece: FittedPiece, blocks: list[Block], backward: bool = False) -> None:
        """An equation that runs `backward` is solved in the time −t, with the weights −w."""
        #: A time at which a period begins.
        self._period_start = -piece.start if backward else piece.start
        self.piece = piece = _reflected(piece) if backward else piece
        self._by_label = dict[int, _Weight]()
        for label in {0}.union(*[block.labels for block in blocks]):
            a, b = divmod(label, len(piece.functions))
            tolerance = piece.tolerances[a] * piece.peaks[b] + piece.tolerances[b] * piece.peaks[a]
            series = _product(piece.functions[a], piece.functions[b])
            self._by_label[label] = _factorised(-series if backward else series, tolerance)

        #: (panels,): whether nothing varies in the panel.
        self._is_flat = np.ones(len(piece.edges) - 1, bool)
        for series in filter(varies, piece.functions):
            self._is_flat &= ~series[:, 1:].any(axis=tuple(range(1, series.ndim)))
        self._widths = piece.edges[1:] - piece.edges[:-1]
        is_alone = self._is_flat & (piece.rate * self._widths > LONG_AND_FLAT)
        #: The indices of the edges at which one table ends and the next begins.
        self._cuts = np.flatnonzero(np.append(is_alone, True) | np.append(True, is_alone))
        for block in blocks:
            self._check(block)

    def _check(self, block: Block) -> None:
        """Refuse smooth changes that would take too long, and warn if rounding adds up."""
        piece, peaks = self.piece, []
        for label in block.labels:
            bounds = np.abs(self._by_label[label].series).sum(axis=1)  # (panels, ...)
            peaks.append(bounds.reshape(len(bounds), -1).max(axis=1))
        norms = block.terms.norm(peaks)  # (panels,): bounds on the generator, in all members
        if self.vary(block):
            radians = norms * self._widths
            smooth_radians = radians[~self._is_flat].sum()
            if smooth_radians > limits.RADIANS:
                raise ValueError(
                    f"The fastest rate times the {'period' if piece.period else 'time'} is "
                    f"{smooth_radians:.2g}, over the limit of {limits.RADIANS:,} for operators "
                    "that vary smoothly. Give the shortest period, leave out what is that fast, or "
                    "use qutip.mesolve with options={'method': 'bdf'}"
                )
            if piece.period:
                periods = piece.duration / piece.period
                # The drive's phase adds 2π to the radians of each period.
                error = _PERIOD_ROUNDING * (radians.sum() + math.tau) * periods
                limits.doubt(error, f"each of the {periods:.0e} periods adds its rounding")
                return
        total = float(np.max(norms)) * piece.duration
        reason = f"the fastest rate times the time is {total:.0e}"
        limits.doubt(_DOUBLE_DOUBLE_ROUNDING * total, reason)

    def vary(self, block: Block) -> bool:
        """Return whether any of a block's weights depends on time."""
        return any(self._by_label[label].parts for label in block.labels)

    def constants(self, block: Block, tile: Tile) -> list[Array]:
        """Return a tile's weights (...) for a block in which none depends on time."""
        return [in_tile(self._by_label[label].constant, tile) for label in block.labels]

    def tables(self, block: Block, tile: Tile, start: float, stop: float) -> Iterator[Table]:
        """Yield the tables of a block for a `tile` of the batch, from `start` to `stop`."""
        piece, weights = self.piece, [self._by_label[label] for label in block.labels]
        terms = block.terms
        ndim = len(tile) + 2  # A table's batch is (equations, members..., times).

        def table(begin: float, end: float, constants: list[Array]) -> Table:
            numbers = tuple([_in_table(constant, tile) for constant in constants])
            return Table(terms, 1, ndim, begin, end - begin, numbers, terms.norm(numbers))

        constants = [weight.constant for weight in weights]
        if not self.vary(block):
            yield table(start, stop, constants)
        elif piece.period:
            clock = (start - self._period_start) % piece.period
            edges, panels = piece.edges, np.arange(len(piece.edges) - 1)
            if clock:
                # The solver reads one period from the clock on, which reaches into a second one.
                edges, panels = np.append(edges, edges[1:] + piece.period), np.tile(panels, 2)
            waveforms = _waveforms(weights, tile, edges, panels)
            periodic = table(start, stop, constants)
            yield periodic._replace(waveforms=waveforms, clock=clock, period=piece.period)
        else:
            # Each table covers the panels from `low` up to `high`, as far as they are asked for.
            first, last = piece.edges[self._cuts[1:-1]].searchsorted([start, stop])
            for low, high in pairwise(self._cuts[first : last + 2].tolist()):
                begin, end = max(start, piece.edges[low]), min(stop, piece.edges[high])
                if high == low + 1 and self._is_flat[low]:
                    values = [w.series[low if varies(w.series) else 0, 0] for w in weights]
                    yield table(begin, end, values)
                else:
                    edges = piece.edges[low : high + 1] - begin
                    waveforms = _waveforms(weights, tile, edges, np.arange(low, high))
                    yield table(begin, end, constants)._replace(waveforms=waveforms)


def _waveforms(
    weights: list[_Weight], tile: Tile, edges: Array, panels: Array
) -> tuple[Waveform, ...]:
    """Return the varying parts of the `weights` in some `panels`, which lie between `edges`."""
    # Counted from another time, the narrowest panels may have no width left.
    has_width = edges[1:] > edges[:-1]
    panels, edges = panels[has_width], edges[np.append(True, has_width)]
    waveforms = []
    for term, weight in enumerate(weights):
        for amplitude, envelope in weight.parts:
            series = fit.trimmed(in_tile(envelope, tile)[panels])
            if not series.any():
                continue
            # A shared envelope has no batch axes. Any other gains the table's axis of times.
            is_shared = series[0, 0].size == 1
            series = series.reshape(series.shape[:2]) if is_shared else series[..., None]
            amplitudes: list[Real] = [0.0] * len(weights)
            amplitudes[term] = _in_table(amplitude, tile)
            waveforms.append(Waveform(tuple(amplitudes), envelope=Polynomials(edges, series)))
    return tuple(waveforms)
