"""Chebyshev interpolation on panels: from values at the nodes to a series, and back.

A *panel* is an interval from `low` to `high`. On it a function is f(x) = Σₖ cₖ Tₖ(y), where
y = 2 (x − low) / (high − low) − 1. The coefficients cₖ are its *series*. They are the discrete
cosine transform of its values at Chebyshev's nodes of the first kind. Many functions are treated at
once, as the *columns* along the last axis.
"""

import math

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from .._support import tiling
from .._support.arrays import Array

#: From so many products in a panel on, one matrix product for each panel is quickest.
_PRODUCTS_IN_A_PANEL = 4000


class ChebyshevRule:
    """Interpolation at `terms` nodes. A series has converged if its last `tail` terms are small.

    Attributes
    ----------
    nodes : ndarray
        (terms,), in rising order, as fractions of a panel's width.
    nodes_and_ends : ndarray
        (terms + 2,): the same, between 0 and 1.
    at_ends : ndarray
        (2, terms): each Tₖ at the two ends.
    """

    def __init__(self, terms: int, tail: int) -> None:
        self.terms, self.tail = terms, tail
        orders = np.arange(terms)
        # Node j is at y = cos θⱼ, with θⱼ = π · odd[j] / (2 · terms).
        odd = 2 * orders[::-1] + 1
        self.nodes = (1 + np.cos(math.pi * odd / (2 * terms))) / 2
        self.nodes_and_ends = np.concatenate([[0], self.nodes, [1]])
        self.at_ends = np.array([[-1.0], [1.0]]) ** orders
        # Tₖ = cos kθⱼ. The angles are reduced as whole numbers, since the rounding of large ones
        # would give every period of a drive the same bias.
        multiples = np.outer(orders, odd) % (4 * terms)
        self._transform = np.cos(math.pi * (multiples / (2 * terms))) * (2 / terms)
        self._transform[0] /= 2

    def series(self, values: Array) -> Array:
        """Return the series of `values` at the nodes. Both are (..., terms, columns)."""
        # With the first value taken out, a constant stays exact.
        series = self._transform @ (values - values[..., :1, :])
        series[..., 0, :] += values[..., 0, :]
        return series


def evaluate(lows: Array, highs: Array, series: Array, panel: Array, x: Array) -> Array:
    """Return the values (points, columns) of `series` (panels, terms, columns).

    `lows` and `highs` are (panels,). `x` (points,) holds the points, and `panel` that of each.
    """
    _, terms, columns = series.shape
    y = 2 * (x - lows[panel]) / (highs - lows)[panel] - 1
    y = np.minimum(np.maximum(y, -1), 1)
    values = np.empty((len(x), columns), series.dtype)
    # A run is a row of points in one panel.
    run_starts = np.flatnonzero(panel[1:] != panel[:-1]) + 1
    has_long_runs = values.size * terms > _PRODUCTS_IN_A_PANEL * len(run_starts)

    # A chunk's basis stays in the processor's cache; the factor 4 is empirical.
    for chunk in tiling.chunks(len(x), 4 * tiling.CACHED_NUMBERS // terms):
        basis = chebvander(y[chunk], terms - 1)  # (points, terms)
        panels, chunk_values = panel[chunk], values[chunk]
        if has_long_runs:
            # One matrix product for each run in the chunk.
            first, stop = run_starts.searchsorted([chunk.start + 1, chunk.stop])
            edges = [0, *(run_starts[first:stop] - chunk.start).tolist(), len(panels)]
            for run in map(slice, edges, edges[1:]):
                chunk_values[run] = basis[run] @ series[panels[run.start]]
        else:
            chunk_values[:] = np.einsum("pk,pkc->pc", basis, series[panels])
    return values
