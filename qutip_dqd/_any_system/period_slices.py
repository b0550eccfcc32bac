"""One period of a small system, by the collocation of `periodic`, with dense matrices."""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._linear import exponential, periodic
from .._support import progress
from .._support.arrays import Array
from . import limits, panels
from .batches import Batch
from .constant import parts, product_seconds
from .weights import Weights

# The matrix products that solve one slice.
_PRODUCTS = 15 * periodic.NODES
# A sinusoid of this many cycles in a panel needs each degree for 1e-15.
_DEGREES = np.arange(1, panels.TERMS + 1)
_CYCLES = 2 / math.pi * (1e-15 * np.cumprod(_DEGREES, dtype=float)) ** (1 / _DEGREES)


class _Piece(NamedTuple):
    """A part of the period: a panel in which nothing varies, or a run of slices."""

    edges: Array
    steady: bool
    #: A bound on the norm times the width, of the panel or of any one slice.
    norm: float


class _Steady:
    """A constant matrix over unit time, in the manner of `periodic.Period`. It may be stiff."""

    def __init__(self, exponent: Array, norm: float) -> None:
        self._exponent, self._norm = exponent, norm
        self.whole = exponential.expm1(exponent, norm)

    def advance(self, begin: Array, spans: Array, vectors: Array) -> Array:
        identity = np.broadcast_to(np.eye(self.whole.shape[-1]), self.whole.shape)
        return vectors @ exponential.orbit(self._exponent, self._norm, spans, identity)


class PeriodSlices:
    """Solves the period in pieces, and keeps them if they fit in the working memory."""

    def __init__(self, batch: Batch, weights: Weights, repeats: bool) -> None:
        self._batch, self._weights = batch, weights
        sizes = np.abs(weights.drive.series).max(axis=-1)
        degrees = ((sizes > 1e-14) * np.arange(panels.TERMS)).max(axis=1)
        cycles = _CYCLES[degrees] * (2 if weights.first.any() else 1)
        # With many slices, only their norm matters, and their number need not be a power of two.
        counts = periodic.slice_counts(np.minimum(weights.reaches, 32), cycles)
        self._counts = np.where(weights.steady, 1, np.maximum(counts, np.ceil(weights.reaches)))

        self._numbers = periodic.NODES * batch.places.size * batch.size
        self._keep = self._counts.sum() * self._numbers <= 8 * limits.NUMBERS
        self._solved: dict[int, periodic.Period | _Steady] = {}
        products = np.where(weights.steady, 8 + np.log2(weights.reaches + 1), _PRODUCTS)
        passes = 2 if repeats and not self._keep else 1
        self.seconds = passes * product_seconds(batch, products @ self._counts * batch.size)

    @cached_property
    def _pieces(self) -> list[_Piece]:
        edges, panel = self._weights.cut(self._counts)
        steady, norms = self._weights.steady[panel], (self._weights.reaches / self._counts)[panel]
        most = min(max(limits.NUMBERS // 8 // self._numbers, 1), 64)
        begins = np.append(True, steady[1:] | steady[:-1])
        begins[::most] = True
        return [
            _Piece(edges[first : stop + 1], bool(steady[first]), float(norms[first:stop].max()))
            for first, stop in itertools.pairwise([*np.flatnonzero(begins), len(panel)])
        ]

    @cached_property
    def _matrices(self) -> Array:
        return self._batch.matrices(self._weights.labels)[0].swapaxes(0, 1)

    def _solve(self, number: int) -> periodic.Period | _Steady:
        if number in self._solved:
            return self._solved[number]
        edges, steady, norm = self._pieces[number]
        members, labels, size, _ = self._matrices.shape
        nodes = np.array([0.5]) if steady else periodic.sample_times(1)[0]
        widths = np.diff(edges)[:, None]
        weights = self._weights.at(edges[:-1, None] + widths * nodes) * widths[..., None]
        generators = weights.reshape(-1, labels) @ self._matrices.reshape(members, labels, -1)
        generators = generators.reshape(members, *weights.shape[:2], size, size)
        solved = _Steady(generators[:, 0, 0], norm) if steady else periodic.Period(generators, norm)
        if self._keep:
            self._solved[number] = solved
        return solved

    def whole(self) -> Array:
        """Return the change (members, size, size) over the period."""
        change = np.zeros_like(self._matrices[:, 0])
        for number in progress.each(range(len(self._pieces))):
            change = exponential.compose(change, self._solve(number).whole)
        return change

    def within(self, phases: Array, starts: Array) -> Array:
        """Take `starts` (members, phases or 1, columns, size) from phase 0 on to the `phases`."""
        path = np.repeat(starts, len(phases) // starts.shape[1], axis=1)
        owners = np.searchsorted([piece.edges[0] for piece in self._pieces], phases, "right") - 1
        change = np.zeros_like(self._matrices[:, 0])
        for number in progress.each(range(owners.max() + 1)):
            solved, edges = self._solve(number), self._pieces[number].edges
            inside = np.flatnonzero(owners == number)
            spans = np.interp(phases[inside], edges, np.linspace(0, 1, len(edges)))
            # `advance` makes a matrix for each time.
            for part in parts(len(inside), change.size + 2 * periodic.NODES):
                vectors = path[:, inside[part]]
                vectors = vectors + exponential.times_matrix(vectors, change)
                path[:, inside[part]] = solved.advance(np.zeros(()), spans[part], vectors)
            change = exponential.compose(change, solved.whole)
        return path
