"""Solve slices by Gauss collocation, which suits weak weights that oscillate quickly.

The propagator U of a slice obeys U′ = U A. Its slopes at 20 Gauss nodes are found by iterating
U′ = (1 + ∫ U′) A, and each turn adds one order of the Dyson series. Integrating the polynomial
through those slopes then gives U at any time in the slice.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .._support.arrays import Array
from . import exponential
from .window import Intervals, Window

NODES = 20
_ORDERS = np.arange(1, 25)
_FACTORIALS = np.cumprod(_ORDERS, dtype=float)


class _Rule(NamedTuple):
    #: Gauss nodes and weights on [0, 1].
    nodes: Array
    weights: Array
    #: The integrals from 0 of the nodes' Lagrange basis: as Chebyshev series, and at the nodes.
    series: Array
    integrals: Array


@cache
def _rule() -> _Rule:
    nodes, weights = legendre.leggauss(NODES)
    series = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(nodes, NODES - 1)), lbnd=-1) / 2
    integrals = chebyshev.chebvander(nodes, NODES) @ series
    return _Rule((nodes + 1) / 2, weights / 2, series, integrals)


def slice_counts(intervals: Intervals, error: float) -> Array:
    """Return how many slices each interval needs.

    If the varying part has the norm y in a slice, its order m in the Dyson series is at most
    yᵐ/m!. That turns by θ, which is m times the functions' angle plus the constant part's norm, and
    so is interpolated to 2 (θ/4)²⁰/20!. The sum must stay below `error`, and the norm below 1.
    """
    _, steady, varying, radians = intervals
    counts = np.ceil(np.maximum(steady + varying, radians / 7) + 1e-9)
    while True:
        dyson = (varying / counts)[:, None] ** _ORDERS / _FACTORIALS
        angles = (radians[:, None] * _ORDERS + steady[:, None]) / counts[:, None]
        interpolation = np.minimum(2 * (angles / 4) ** NODES / _FACTORIALS[NODES - 1], 1)
        too_coarse = (dyson * interpolation).sum(axis=1) > 10 * error
        if not too_coarse.any():
            return counts
        counts = np.where(too_coarse, np.ceil(1.2 * counts), counts)


def orders(norm: float, error: float) -> int:
    """Return how many orders of the Dyson series a slice of this `norm` needs beyond the first."""
    count, term = 0, norm * norm / 2
    while term > error:
        count += 1
        term *= norm / (count + 2)
    return count


class Collocation:
    """An `Integrator` for propagators."""

    def __init__(self, window: Window, edges: Array, norm: float) -> None:
        self.edges, self._window, self._orders = edges, window, orders(norm, window.error)
        self.depth = 3 * NODES
        self.at_end = _rule().weights

    def solve(self, slices: slice, vectors: Array | None) -> Array:
        rule, edges = _rule(), self.edges[:, slices.start : slices.stop + 1]
        parts, values = self._window.generators(), self._window.values(edges, rule.nodes)
        members, functions, size, _ = parts.shape
        shape = (members, edges.shape[1] - 1, size, size)
        (generators, flat_generators), (slopes, flat_slopes), (propagators, flat_propagators) = (
            exponential.room(NODES, shape, parts.dtype) for _ in range(3)
        )
        sums = values.reshape(len(values), -1, functions) @ parts.reshape(members, functions, -1)
        generators[...] = sums.reshape(*shape[:2], NODES, size, size).transpose(2, 0, 1, 3, 4)
        flat_slopes[...] = flat_generators
        diagonal = np.einsum("...ii->...i", propagators)
        for _ in range(self._orders):
            np.matmul(rule.integrals, flat_slopes.view(float), out=flat_propagators.view(float))
            diagonal += 1
            exponential.product(propagators, generators, out=slopes)
        return slopes

    def basis(self, fractions: Array, count: int) -> Array:
        angles = np.arccos(2 * fractions - 1)
        return np.cos(angles[..., None] * np.arange(NODES + 1)) @ _rule().series
