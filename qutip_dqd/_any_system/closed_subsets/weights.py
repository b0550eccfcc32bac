"""The weights wₖ(t) of the equation dv/dt = v · Σₖ wₖ(t) Mₖ, and the tables that are solved.

A piece of time is cut into *panels*, on each of which its real functions f₀ = 1, f₁, ... are
Chebyshev series. A *series* has the shape (panels, degree + 1, ...), where ``...`` is the batch,
or (1, 1, ...) if it does not depend on time. With F functions, the weight fₐ f_b has the *label*
a·F + b.

A *block* is such an equation for some elements of ρ. Its ``terms`` are the matrices Mₖ, and its
``labels`` tell their weights. A *member* is one set of parameters of the batch, and a *tile* is a
box of members. A `Table` is a block's equation for a tile, over one interval of time: constant
weights, and a `Waveform` for each weight that varies. A piece's ``rate`` is its largest rate or
frequency, and its ``edges`` are those of the panels.

``terms.norm(weights)`` bounds the norm of Σₖ wₖ Mₖ, and such a rate times a time is counted in
*radians*. `in_tile` gives a tile's share of an array, ``fit.trimmed`` drops the last degrees of a
series that are zero, and ``limits.doubt`` warns if an estimated error is large.

A *piece* is the time between two switches, from ``start`` to ``stop``. If it has a ``period``, its
panels cover only the first one, and its edges count from where that begins. A table's ``weights``
are the constant parts of the wₖ, and its ``norm`` bounds Σₖ wₖ Mₖ for those. `Polynomials` holds a
series with the edges of its panels. ``limits.RADIANS`` is the most that is attempted where weights
vary smoothly. *Double-double* arithmetic has twice the digits of a double.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..._linear import fit
from ..._linear.polynomials import Polynomials
from ..._linear.table import Table, Waveform
from ..._support.arrays import Array, Real, Tile
from ..._support.tiling import in_tile
from .. import limits
from ..reading.real_functions import FittedPiece, varies
from .blocks import Block

#: A panel in which nothing varies gets a constant table above this product of rate and time, since
#: an exponential copes with any stiffness.
LONG_AND_FLAT = 1e3
#: The error that each radian adds: in a period's propagator, and in double-double arithmetic.
_PERIOD_ROUNDING, _DOUBLE_DOUBLE_ROUNDING = 2e-17, 1e-29
#: A Chebyshev coefficient below this share of the largest one is mere rounding.
_NEGLIGIBLE = 1e-16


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
        """Form the series of the `blocks`' weights, and choose where time is cut into tables.

        An equation that runs `backward` is solved in the time −t, with the weights −w.
        """
        #: A time at which a period begins.
        self._period_start = -piece.start if backward else piece.start
        self.piece = piece = _reflected(piece) if backward else piece
        #: The series of each weight, by its label. The label 0 is f₀ f₀ = 1. It is always there,
        #: so that a caller may add a constant term to a block.
        self._series = dict[int, Array]()
        for label in {0}.union(*[block.labels for block in blocks]):
            a, b = divmod(label, len(piece.functions))
            series = _product(piece.functions[a], piece.functions[b])
            self._series[label] = -series if backward else series

        #: (panels,): whether nothing varies in the panel, which then has only the coefficient of
        #: T₀.
        self._is_flat = np.ones(len(piece.edges) - 1, bool)
        for series in filter(varies, piece.functions):
            self._is_flat &= ~series[:, 1:].any(axis=tuple(range(1, series.ndim)))
        self._widths = piece.edges[1:] - piece.edges[:-1]
        is_alone = self._is_flat & (piece.rate * self._widths > LONG_AND_FLAT)
        #: The indices of the edges at which one table ends and the next begins: the first, the
        #: last, and both of each panel that is solved alone.
        self._cuts = np.flatnonzero(np.append(is_alone, True) | np.append(True, is_alone))
        for block in blocks:
            self._check(block)

    def _check(self, block: Block) -> None:
        """Refuse smooth changes that would take too long, and warn if rounding adds up."""
        piece, peaks = self.piece, []
        for label in block.labels:
            # No Chebyshev polynomial exceeds 1, so the sum of the magnitudes bounds a series.
            bounds = np.abs(self._series[label]).sum(axis=1)  # (panels, ...)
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
        # In any other block, what is long and stiff is exponentiated in double-double arithmetic.
        total = float(np.max(norms)) * piece.duration
        reason = f"the fastest rate times the time is {total:.0e}"
        limits.doubt(_DOUBLE_DOUBLE_ROUNDING * total, reason)

    def vary(self, block: Block) -> bool:
        """Return whether any of a block's weights depends on time."""
        return any(varies(self._series[label]) for label in block.labels)

    def constants(self, block: Block, tile: Tile) -> list[Array]:
        """Return a tile's weights (...) for a block in which none depends on time."""
        return [in_tile(self._series[label][0, 0], tile) for label in block.labels]

    def tables(self, block: Block, tile: Tile, start: float, stop: float) -> Iterator[Table]:
        """Yield the tables of a block for a `tile` of the batch, from `start` to `stop`."""
        piece, weights = self.piece, [self._series[label] for label in block.labels]
        ndim = len(tile) + 2  # A table's batch is (equations, members..., times).

        def table(begin: float, end: float, constants: list[Array]) -> Table:
            """Return the table from `begin` to `end`, with `constants` (...) as its weights."""
            numbers = tuple([_in_table(constant, tile) for constant in constants])
            norm = block.terms.norm(numbers)
            return Table(
                block.terms,
                length=1,  # the number of intervals of time that the table holds
                ndim=ndim,
                start=begin,
                duration=end - begin,
                weights=numbers,
                norm=norm,
            )

        # A weight that varies lies wholly in its waveform. Any other is its one coefficient (...).
        constants = [np.zeros(()) if varies(series) else series[0, 0] for series in weights]
        if not self.vary(block):
            yield table(start, stop, constants)
        elif piece.period:
            # The `clock` is the time since the current period began.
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
                    # One panel in which nothing varies: each weight is its coefficient of T₀.
                    values = [series[low if varies(series) else 0, 0] for series in weights]
                    yield table(begin, end, values)
                else:
                    edges = piece.edges[low : high + 1] - begin  # since the table's start
                    waveforms = _waveforms(weights, tile, edges, np.arange(low, high))
                    yield table(begin, end, constants)._replace(waveforms=waveforms)


def _waveforms(
    weights: list[Array], tile: Tile, edges: Array, panels: Array
) -> tuple[Waveform, ...]:
    """Return those `weights` that vary, in some `panels`, which lie between `edges`.

    `weights` holds the series of each term k, and `panels` indexes their first axis. A waveform
    adds amplitudes[k] times its envelope to the weight of term k.
    """
    # Counted from another time, the narrowest panels may have no width left.
    has_width = edges[1:] > edges[:-1]
    panels, edges = panels[has_width], edges[np.append(True, has_width)]
    waveforms = []
    for term, whole_series in enumerate(weights):
        if not varies(whole_series):
            continue
        series = fit.trimmed(in_tile(whole_series, tile)[panels])
        if not series.any():
            continue
        # Each member's size goes into its amplitude, by which the solver sorts the members. It is
        # the next power of two above the largest coefficient, so dividing by it rounds nothing.
        heights = np.ldexp(1.0, np.frexp(np.abs(series).max(axis=(0, 1)))[1])  # (...)
        # An envelope that all members share has no batch axes. Any other gains the axis of times.
        is_shared = heights.size == 1
        envelope = (series / heights).reshape(series.shape[:2] if is_shared else (*series.shape, 1))
        amplitudes: list[Real] = [0.0] * len(weights)
        amplitudes[term] = heights.item() if is_shared else heights[..., None]
        waveforms.append(Waveform(tuple(amplitudes), envelope=Polynomials(edges, envelope)))
    return tuple(waveforms)
