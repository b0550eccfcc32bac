"""The weights of a piece's terms, and the tables that they make with a block."""

import copy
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
from ..reading.pieces import FittedPiece, spanning, varies
from .blocks import Block

#: Members share up to this many envelopes. Beyond that, one of its own for each is quicker.
MAX_ENVELOPES = 3
#: A constant part of a varying piece becomes a constant piece above this product of norm and time.
LONG_AND_FLAT = 1e3


class _Weight(NamedTuple):
    """A function as `series`, and as a constant plus amplitudes (...) times envelopes."""

    series: Array
    constant: Array
    parts: list[tuple[Array, Array]]


def _product(first: Array, second: Array) -> Array:
    """Return the product of two series, by Tᵢ Tⱼ = (Tᵢ₊ⱼ + T|ᵢ₋ⱼ|) / 2."""
    if first.shape[1] == 1 or second.shape[1] == 1:
        return first * second
    count, shape = second.shape[1], np.broadcast_shapes(first[:, 0].shape, second[:, 0].shape)
    total = np.zeros((shape[0], first.shape[1] + count - 1, *shape[1:]))
    for i in range(first.shape[1]):
        halves = first[:, i, None] * second / 2
        total[:, i : i + count] += halves
        np.add.at(total.swapaxes(0, 1), np.abs(i - np.arange(count)), halves.swapaxes(0, 1))
    total[np.abs(total) < 1e-16 * np.abs(total).max(axis=1, keepdims=True)] = 0
    return fit.trimmed(total)


def _factorised(series: Array, tolerance: float) -> _Weight:
    """Find envelopes that all members share, which the solvers need to evaluate only once."""
    shape, one = series.shape[2:], np.ones((1,) * (series.ndim - 2))
    if not varies(series):
        return _Weight(series, series[0, 0], [])
    for constant in (0 * one, series[0, 0]) if math.prod(shape) > 1 else ():
        rest = series.copy()
        rest[:, 0] -= constant
        columns = rest.reshape(-1, math.prod(shape))
        # With the constant taken out, offset + amplitude · f(t) needs only one.
        most = MAX_ENVELOPES if constant.size > 1 else 1
        chosen, amplitudes = spanning(columns, tolerance, most)
        if len(chosen) <= most:
            envelopes = columns.T[chosen].reshape(-1, *series.shape[:2], *one.shape)
            parts = zip(amplitudes.reshape(-1, *shape), envelopes, strict=True)
            return _Weight(series, constant, [_of_unit_height(*part) for part in parts])
    return _Weight(series, 0 * one, [_of_unit_height(one, series)])


def _of_unit_height(amplitude: Array, envelope: Array) -> tuple[Array, Array]:
    """Move an envelope's size to its amplitude, by which the solver sorts the members."""
    heights = np.ldexp(1.0, np.frexp(np.abs(envelope).max(axis=(0, 1)))[1])
    return amplitude * heights, envelope / heights


def _number(array: Array, tile: Tile) -> Real:
    """Return a tile's share of `array` (...) as a table takes it, with an axis for the times."""
    array = in_tile(array, tile)
    return array.item() if array.size == 1 else array[..., None]


class Weights:
    """The weights of some blocks in one piece. Each is the product of two of its functions."""

    def __init__(self, piece: FittedPiece, blocks: list[Block]) -> None:
        self.piece, self._weights = piece, dict[int, _Weight]()
        for label in {0}.union(*[block.labels for block in blocks]):
            a, b = divmod(label, len(piece.functions))
            tolerance = piece.tolerances[a] * piece.peaks[b] + piece.tolerances[b] * piece.peaks[a]
            series = _product(piece.functions[a], piece.functions[b])
            self._weights[label] = _factorised(series, tolerance)

        #: For each panel, whether nothing varies in it.
        self._is_flat = np.ones(len(piece.edges) - 1, bool)
        for series in filter(varies, piece.functions):
            self._is_flat &= ~series[:, 1:].any(axis=tuple(range(1, series.ndim)))
        # A long one gets a table of its own, since the constant solver copes with any stiffness.
        is_long = self._is_flat & (piece.rate * np.diff(piece.edges) > LONG_AND_FLAT)
        self._cuts = np.flatnonzero(np.append(is_long, True) | np.append(True, is_long))
        for block in blocks:
            self._check(block)

    def _check(self, block: Block) -> None:
        """Refuse what would take too long, and warn if rounding adds up."""
        piece, terms = self.piece, block.terms
        weights = [self._weights[label].series for label in block.labels]
        peaks = [np.abs(w).sum(axis=1).reshape(len(w), -1).max(axis=1) for w in weights]
        norm = terms.norm(peaks)
        is_driven, reach = self.vary(block), float(np.max(norm)) * piece.duration
        if is_driven:
            reaches = norm * np.diff(piece.edges)
            if (smooth := reaches[~self._is_flat].sum()) > limits.RADIANS:
                raise ValueError(
                    f"The fastest rate times the {'period' if piece.period else 'time'} is "
                    f"{smooth:.2g}, over the limit of {limits.RADIANS:,} for operators that vary "
                    "smoothly. Give the shortest period, leave out what is that fast, or use "
                    "qutip.mesolve with options={'method': 'bdf'}"
                )
        if is_driven and piece.period:
            if not terms.may_be_dense:
                raise limits.too_large(
                    f"Periodic subsets that feed one another have {terms.size:,}"
                )
            periods = piece.duration / piece.period
            error = 2e-17 * (reaches.sum() + math.tau) * periods
            limits.doubt(error, f"each of the {periods:.0e} periods adds its rounding")
        elif not terms.may_be_dense and reach > limits.RADIANS:
            raise limits.too_large(
                f"The fastest rate times the time is {reach:.0e}, which takes matrix exponentials, "
                f"but closed subsets that feed one another have {terms.size:,}"
            )
        else:
            limits.doubt(1e-29 * reach, f"the fastest rate times the time is {reach:.0e}")

    def vary(self, block: Block) -> bool:
        """Return whether any of a block's weights depends on time."""
        return any(self._weights[label].parts for label in block.labels)

    def constants(self, block: Block, tile: Tile) -> list[Array]:
        """Return the weights (...) of a block in a piece where nothing depends on time."""
        return [in_tile(self._weights[label].constant, tile) for label in block.labels]

    def tables(self, block: Block, tile: Tile, start: float, stop: float) -> Iterator[Table]:
        """Yield the tables of a tile, from `start` to `stop` within the piece."""
        piece, weights = self.piece, [self._weights[label] for label in block.labels]
        # The dense matrices that the solvers ask for are then not kept for long.
        terms = copy.copy(block.terms)

        def table(begin: float, end: float, constants: list[Array]) -> Table:
            own = tuple([_number(constant, tile) for constant in constants])
            return Table(terms, 1, len(tile) + 2, begin, end - begin, own, terms.norm(own))

        constants = [weight.constant for weight in weights]
        if not self.vary(block):
            yield table(start, stop, constants)
        elif piece.period:
            # One period is read from where it starts, which may reach into a second one.
            clock, edges = (start - piece.start) % piece.period, piece.edges
            panels = np.tile(np.arange(len(edges) - 1), 2 if clock else 1)
            edges = np.append(edges, edges[1:] + piece.period) if clock else edges
            waveforms = _waveforms(weights, tile, edges, panels)
            yield table(start, stop, constants)._replace(
                waveforms=waveforms, clock=clock, period=piece.period
            )
        else:
            first, last = piece.edges[self._cuts[1:-1]].searchsorted([start, stop])
            for low, high in pairwise(self._cuts[first : last + 2].tolist()):
                begin, end = max(start, piece.edges[low]), min(stop, piece.edges[high])
                if high == low + 1 and self._is_flat[low]:
                    flat = [w.series[low if varies(w.series) else 0, 0] for w in weights]
                    yield table(begin, end, flat)
                else:
                    edges = piece.edges[low : high + 1] - begin
                    waveforms = _waveforms(weights, tile, edges, np.arange(low, high))
                    yield table(begin, end, constants)._replace(waveforms=waveforms)


def _waveforms(
    weights: list[_Weight], tile: Tile, edges: Array, panels: Array
) -> tuple[Waveform, ...]:
    """Return the varying parts of the `weights` in some `panels`, which lie between `edges`."""
    # Counted from another time, the narrowest panels may have no width left.
    found, panels, edges = [], panels[np.diff(edges) > 0], np.unique(edges)
    for term, weight in enumerate(weights):
        for amplitude, envelope in weight.parts:
            series = fit.trimmed(in_tile(envelope, tile)[panels])
            is_shared = series[0, 0].size == 1
            series = series.reshape(series.shape[:2]) if is_shared else series[..., None]
            amplitudes: list[Real] = [0.0] * len(weights)
            amplitudes[term] = _number(amplitude, tile)
            if series.any():
                found.append(Waveform(tuple(amplitudes), envelope=Polynomials(edges, series)))
    return tuple(found)
