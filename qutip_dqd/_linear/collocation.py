"""Solve slices by Gauss collocation, which suits weak weights that oscillate quickly.

The propagator U of a slice obeys U′ = U A. Its slopes at 20 Gauss nodes are found by iterating
U′ = (1 + ∫ U′) A, and each turn adds one order of the Dyson series. Integrating the polynomial
through those slopes then gives U at any time in the slice.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .._support import progress, tiling
from .._support.arrays import Array
from . import exponential
from .polynomials import chebyshev_basis
from .slices import SeriesSlices
from .window import Intervals, Window, at_values

NODES = 20
_ORDERS, _MORE = np.arange(1, 21), np.array([1, 1.25, 1.6, 2])
_FACTORIALS = np.cumprod(_ORDERS, dtype=float)


class _GaussRule(NamedTuple):
    #: Gauss nodes and weights on [0, 1].
    nodes: Array
    weights: Array
    #: The integrals from 0 of the nodes' Lagrange basis: as Chebyshev series, and at the nodes.
    series: Array
    integrals: Array


@cache
def _rule() -> _GaussRule:
    nodes, weights = legendre.leggauss(NODES)
    series = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(nodes, NODES - 1)), lbnd=-1) / 2
    integrals = chebyshev.chebvander(nodes, NODES) @ series
    return _GaussRule((nodes + 1) / 2, weights / 2, series, integrals)


def slice_counts(intervals: Intervals, error: float) -> Array:
    """Return how many slices each interval needs.

    If the varying part has the norm y in a slice, its order m in the Dyson series is at most
    yᵐ/m!. That turns by θ, which is m times the functions' angle plus the constant part's norm, and
    so is interpolated to 2 (θ/4)²⁰/20!. The sum must stay below `error`, and the norm below 1.
    """
    _, steady, varying, radians = intervals
    counts = np.ceil(np.maximum(steady + varying, radians / 7) + 1e-9)
    while True:
        # Several counts are tried at once: (intervals, tries, orders).
        tries = np.ceil(counts[:, None] * _MORE)[..., None]
        dyson = (varying[:, None, None] / tries) ** _ORDERS / _FACTORIALS
        angles = (radians[:, None] * _ORDERS + steady[:, None])[:, None] / tries
        interpolation = np.minimum(2 * (angles / 4) ** NODES / _FACTORIALS[NODES - 1], 1)
        is_fine = (dyson * interpolation).sum(axis=-1) <= max(error, 1e-15)
        if is_fine[:, -1].all():
            return np.ceil(counts * _MORE[is_fine.argmax(axis=1)])
        counts = np.where(is_fine[:, -1], counts, tries[:, -1, 0])


def orders(norm: float, error: float) -> int:
    """Return how many orders of the Dyson series a slice of this `norm` needs beyond the first."""
    count, term = 0, norm * norm / 2
    while term > error:
        count += 1
        term *= norm / (count + 2)
    return count


def solved(window: Window, edges: Array, norm: float) -> Iterator[SeriesSlices]:
    """Yield the propagators of the slices between `edges`, in each of which `norm` is a bound."""
    rule, count = _rule(), orders(norm, window.error)
    most = max(tiling.CACHED_NUMBERS // (NODES * window.terms.size**2), 1)
    slices = max(most // window.members, 1)
    for first in progress.each(range(0, edges.shape[1] - 1, slices)):
        own = edges[:, first : first + slices + 1]
        values, parts = window.values(own, rule.nodes), window.generators()
        slopes = [
            _slopes(
                at_values(values[k : k + most] if len(values) > 1 else values, parts[k : k + most]),
                count,
            )
            for k in range(0, window.members, most)
        ]
        whole = slopes[0] if len(slopes) == 1 else np.concatenate(slopes)
        yield SeriesSlices(own, whole.transpose(2, 0, 1, 3, 4), _integrals_to, rule.weights)


def _slopes(sampled: Array, count: int) -> Array:
    """Return U′ after `count` turns, from A (members, slices, nodes, size, size) at the nodes."""
    (generators, slopes, propagators), flat = exponential.room(3, sampled.shape, sampled.dtype)
    # The same numbers as (..., nodes, all that lies within a node), whatever their layout.
    _, by_node, integrals = flat.view(float).reshape(3, -1, NODES, slopes.strides[2] // 8)
    generators[...] = sampled
    flat[1] = flat[0]
    diagonal = np.einsum("...ii->...i", propagators)
    for _ in range(count):
        np.matmul(_rule().integrals, by_node, out=integrals)
        diagonal += 1
        exponential.product(propagators, generators, out=slopes)
    return slopes


def _integrals_to(fractions: Array) -> Array:
    """Return the integrals of the nodes' Lagrange basis from 0, along a new last axis."""
    return chebyshev_basis(fractions, NODES + 1) @ _rule().series
