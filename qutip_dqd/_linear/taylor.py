"""Solve slices by a Taylor series in time, which suits large norms, large batches and sparse terms.

In a slice, let the weights be wₖ(x) = Σⱼ wₖⱼ xʲ and the solution Σₘ vₘ xᵐ, for x from 0 to 1. Then

    (m + 1) vₘ₊₁ = Σₖ (Σⱼ wₖⱼ vₘ₋ⱼ) Mₖ

which takes one matrix product for each order, and works on vectors as it does on propagators.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy import sparse

from .._support import progress, tiling
from .._support.arrays import Array
from .._support.lazy import lazy
from . import plan
from .slices import SeriesSlices
from .window import Intervals, Window

# In a slice the functions turn by at most 2 rad, and then 14 nodes interpolate them to 1e-15.
_RADIANS, _NODES = 2.0, 14
# The norm in a slice. The largest term is then 65, so that rounding stays near 1e-14. Where
# a smaller error is asked for, it is halved.
_REACH = 6.0
# A slice that needs more orders, or whose terms could exceed exp(this) and so cancel, is halved.
_MAX_ORDERS, _MAX_GROWTH = 56, 6.5
_RADII = np.array([1.0, 2, 2.5, 3, 4, 6, 8, 16, 64, 1024])


def slice_counts(intervals: Intervals, error: float) -> Array:
    """Return how many slices each interval needs at least."""
    _, steady, varying, radians = intervals
    reach = _REACH if error > 1e-14 else _REACH / 2
    growth = (steady + varying) / reach + np.sqrt(varying * radians) / 3
    return np.ceil(np.maximum(growth, radians / _RADIANS) + 1e-9)


@cache
def _interpolation(count: int) -> tuple[Array, Array, Array]:
    """Return nodes in a slice, the map from values to a Chebyshev series, and that to powers."""
    nodes, powers = chebyshev.chebpts1(count), np.zeros((count, count))
    for k in range(count):
        powers[: k + 1, k] = Chebyshev.basis(k, domain=[0, 1]).convert(kind=Polynomial).coef
    return (nodes + 1) / 2, np.linalg.inv(chebyshev.chebvander(nodes, count - 1)), powers


def solved(
    recursion: "Recursion", edges: Array, vectors: Callable[[], Array] | None
) -> Iterator[SeriesSlices]:
    """Solve the slices between `edges`: many from the unit matrix, or each from its `vectors`."""
    window = recursion.window
    while True:
        series = _series(window, edges)
        orders, growth = _bounds(window, series)
        too_long = np.flatnonzero((orders > _MAX_ORDERS) | (growth > _MAX_GROWTH))
        if not len(too_long):
            break
        middles = (edges[:, too_long] + edges[:, too_long + 1]) / 2
        edges = np.insert(edges, too_long + 1, middles, axis=1)

    size = window.terms.size
    most = 1 if vectors else max(tiling.CACHED_NUMBERS // 4 // (window.members * size**2), 1)
    for first in progress.each(range(0, len(orders), most)):
        own, count = slice(first, first + most), int(orders[first : first + most].max())
        terms = recursion.terms(series[:, own], count, vectors() if vectors else np.eye(size)[None])
        powers = partial(_powers, count)
        yield SeriesSlices(edges[:, first : first + most + 1], terms, powers, np.ones(count))


def _powers(count: int, fractions: Array) -> Array:
    return fractions[..., None] ** np.arange(1, count + 1)


def _series(window: Window, edges: Array) -> Array:
    """Return each function's coefficients of xʲ in each slice, (members, slices, functions, j)."""
    # Polynomials of a low degree need fewer nodes.
    counts = [
        _NODES if own.envelope is None or own.angle.any() else own.envelope.series.shape[1]
        for own in window.functions
    ]
    nodes, to_series, to_powers = _interpolation(min(max(counts, default=1), _NODES))
    values = window.values(edges, nodes).swapaxes(2, 3)
    # Taking out the first value keeps a constant exact.
    series = (values - values[..., :1]) @ to_series.T
    series[..., 0] += values[..., 0]
    rounding = 2e-16 * np.abs(values).max(axis=-1, keepdims=True)
    negligible = window.error / 4 / (window.strengths[:, None] + 1e-200)
    series[..., 1:] *= np.abs(series[..., 1:]) > np.maximum(rounding, negligible)
    used = np.flatnonzero(series.any(axis=(0, 1, 2))).max(initial=0) + 1
    return series[..., :used] @ to_powers[:used, :used].T


def _bounds(window: Window, series: Array) -> tuple[Array, Array]:
    """Return the orders that each slice needs, and the logarithm of a bound on its terms.

    With norms in place of the matrices, the solution is exp(G(x)), where G = ∫ Σⱼ ‖Aⱼ‖ xʲ. So by
    Cauchy's estimate order m is at most exp(G(r)) / rᵐ, for any radius r.
    """
    norms = window.strengths @ np.abs(series).max(axis=0)
    powers = np.arange(1, norms.shape[1] + 1)[:, None]
    growth = norms @ (_RADII**powers / powers)
    orders = ((growth[:, 1:] - math.log(window.error)) / np.log(_RADII[1:])).min(axis=1)
    return np.clip(orders, 1, 1e6).astype(int), growth[:, 0]


class Recursion:
    """The step from one order to the next, as one product with some matrices side by side."""

    def __init__(self, window: Window) -> None:
        self.window = window

    def terms(self, series: Array, orders: int, start: Array) -> Array:
        """Return v₁ to v_orders, (m, members, slices, vectors, size), from v₀ = `start`."""
        window, (_, count, size) = self.window, start.shape
        start = start.astype(np.result_type(window.terms.dtype, start), copy=False)
        # Falling powers meet rising orders in the sum over j.
        falling = series[..., ::-1]
        if window.members == series.shape[1] == count == 1:
            return self._of_one_vector(falling[0, 0], orders, start.ravel())[:, None, None, None]
        is_dense = window.members > 1 and window.terms.entries == size**2
        is_quicker = count >= plan.MANY_VECTORS or window.members < plan.MANY_MEMBERS
        if window.own_matrices is not None or (is_dense and is_quicker):
            return self._by_member(falling, orders, start)
        return self._members_together(falling, orders, start)

    def _of_one_vector(self, falling: Array, orders: int, start: Array) -> Array:
        """One vector in one slice, where Python's time is what counts."""
        powers, matrix = falling.shape[1], self._shared[0]
        # Zeros stand in for the orders below 0.
        terms = np.zeros((powers + orders, len(start)), start.dtype)
        terms[powers - 1], flat = start, terms.view(float)
        for m, weights in enumerate(falling / np.arange(1, orders + 1)[:, None, None]):
            terms[powers + m] = matrix @ weights.dot(flat[m : m + powers]).view(terms.dtype).ravel()
        return terms[powers:]

    @lazy
    def _own(self) -> Array:
        """Each member's matrices, transposed and side by side: (members, 1, n, functions · n)."""
        generators = self.window.generators()
        return generators.transpose(0, 3, 1, 2).reshape(len(generators), 1, generators.shape[2], -1)

    def _by_member(self, falling: Array, orders: int, start: Array) -> Array:
        """Each member has a product of its own, and a few at a time stay in the cache."""
        (_, slices, functions, powers), (_, count, size) = falling.shape, start.shape
        out = np.empty((orders, len(self._own), slices, size, count), start.dtype)
        most = max(2 * tiling.CACHED_NUMBERS // (powers * out[0, 0].size), 1)
        for first in range(0, len(self._own), most):
            part, matrices = slice(first, first + most), self._own[first : first + most]
            weights, initial = (x[part] if len(x) > 1 else x for x in (falling, start))
            terms = np.empty((len(matrices), slices, orders + 1, size, count), start.dtype)
            terms[:, :, 0] = initial.swapaxes(1, 2)[:, None]
            sums = np.empty((len(matrices), slices, functions * size, count), start.dtype)
            earlier = terms.reshape(*terms.shape[:2], 1, orders + 1, -1).view(float)
            flat_sums = sums.reshape(*sums.shape[:2], functions, 1, -1).view(float)
            for m in range(1, orders + 1):
                # Function 0 is the slice's width, and has no higher powers.
                own, used = weights[..., None, :] / m, min(m, powers)
                np.multiply(
                    own[:, :, :1, :, -1:], earlier[..., m - 1 : m, :], out=flat_sums[:, :, :1]
                )
                np.matmul(
                    own[:, :, 1:, :, -used:], earlier[..., m - used : m, :], out=flat_sums[:, :, 1:]
                )
                np.matmul(matrices, sums, out=terms[:, :, m])
            out[:, part] = np.moveaxis(terms[:, :, 1:], 2, 0)
        return out.swapaxes(3, 4)

    @lazy
    def _shared(self) -> tuple[Any, list[tuple[int, int, Array]]]:
        """The matrices that all members share, transposed and side by side, and some weights.

        Each function has one matrix for all terms whose weights the members share. A term whose
        weight differs has a matrix of its own, and its vectors are multiplied by that weight first.
        The list holds its place among the matrices, its function, and its weights.
        """
        terms, weights = self.window.terms, self.window.weights
        if self.window.own_matrices is not None:
            return self._own[0, 0], []
        is_shared, weighted = (weights == weights[0]).all(axis=0), list[tuple[int, int, Array]]()
        sums = list(weights[0] * is_shared)
        for function, k in np.argwhere(~is_shared).tolist():
            # A function with nothing shared gives its own place to a term, which is weighted last.
            place = len(sums) if sums[function].any() else function
            sums[place : place + 1] = [np.eye(1, weights.shape[2], k)[0]]
            weighted.insert(0, (place, function, weights[:, function, k].copy()))
        matrices = list(map(terms.combined, sums))
        if any(map(sparse.issparse, matrices)):
            return sparse.vstack(list(map(sparse.csr_array, matrices))).T.tocsr(), weighted
        return np.ascontiguousarray(np.vstack(matrices).T), weighted

    def _members_together(self, falling: Array, orders: int, start: Array) -> Array:
        """Members share one product, and lie innermost: (m, slices, size, vectors, members)."""
        (matrix, weighted), (_, slices, functions, powers) = self._shared, falling.shape
        shape = (*start.shape[:0:-1], self.window.members)
        terms = np.empty((orders + 1, slices, *shape), start.dtype)
        terms[0] = start.T
        sums = np.empty((slices, matrix.shape[1] // shape[0], *shape), terms.dtype)
        earlier = terms.reshape(orders + 1, slices, 1, -1).view(float).transpose(1, 2, 0, 3)
        flat_sums = sums.reshape(*sums.shape[:2], 1, -1).view(float)[:, 1:functions]
        columns, out = (
            sums.reshape(slices, matrix.shape[1], -1),
            terms.reshape(*terms.shape[:3], -1),
        )
        # Function 0 is the slice's width.
        widths, falling = falling[:, :, 0, -1].T[:, None, None], falling[:, :, 1:, None]
        for m in range(1, orders + 1):
            np.multiply(terms[m - 1], widths / m, out=sums[:, 0])
            used = min(m, powers)
            if functions > 1 and len(falling) == 1:
                np.matmul(falling[0, ..., -used:] / m, earlier[:, :, m - used : m], out=flat_sums)
            elif functions > 1:
                own = np.divide(falling[:, :, :, 0, -used:].T, m, order="C")
                np.einsum("jfsm,jsnvm->sfnvm", own, terms[m - used : m], out=sums[:, 1:functions])
            for place, function, weight in weighted:
                np.multiply(sums[:, function], weight, out=sums[:, place])
            if isinstance(matrix, np.ndarray):
                np.matmul(matrix, columns, out=out[m])
            else:
                out[m] = [matrix @ own for own in columns]
        return terms[1:].transpose(0, 4, 1, 3, 2)
