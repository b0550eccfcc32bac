"""Solve slices by a Taylor series in time, which suits large norms, large batches and sparse terms.

In a slice, let the weights be wₖ(x) = Σⱼ wₖⱼ xʲ and the solution Σₘ vₘ xᵐ, for x from 0 to 1. Then

    (m + 1) vₘ₊₁ = Σₖ (Σⱼ wₖⱼ vₘ₋ⱼ) Mₖ

which takes one matrix product for each order, and works on vectors as it does on propagators.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy import sparse

from .._support.arrays import Array
from . import exponential
from .window import Intervals, Window

# In a slice the functions turn by at most 2 rad, and then 14 nodes interpolate them to 1e-15.
_RADIANS, _NODES = 2.0, 14
# A slice that needs more orders, or whose terms could exceed exp(this) and so cancel, is halved.
_MOST_ORDERS, _MOST_GROWTH = 56, 4.8
_RADII = np.array([1.0, 2, 2.5, 3, 4, 6, 8, 16, 64, 1024])


def slice_counts(intervals: Intervals) -> Array:
    """Return how many slices each interval needs at least."""
    _, steady, varying, radians = intervals
    growth = (steady + varying) / exponential.REACH + np.sqrt(varying * radians) / 3
    return np.ceil(np.maximum(growth, radians / _RADIANS) + 1e-9)


@cache
def _interpolation(count: int) -> tuple[Array, Array, Array]:
    """Return nodes in a slice, the map from values to a Chebyshev series, and that to powers."""
    nodes, powers = chebyshev.chebpts1(count), np.zeros((count, count))
    for k in range(count):
        powers[: k + 1, k] = Chebyshev.basis(k, domain=[0, 1]).convert(kind=Polynomial).coef
    return (nodes + 1) / 2, np.linalg.inv(chebyshev.chebvander(nodes, count - 1)), powers


class Taylor:
    """An `Integrator` for propagators or for vectors."""

    def __init__(self, window: Window, edges: Array, norm: float) -> None:
        self._window = window
        while True:
            series = self._series(edges)
            orders, growth = self._bounds(series)
            too_long = np.flatnonzero((orders > _MOST_ORDERS) | (growth > _MOST_GROWTH))
            if not len(too_long):
                break
            middles = (edges[:, too_long] + edges[:, too_long + 1]) / 2
            edges = np.insert(edges, too_long + 1, middles, axis=1)
        self.edges, self._orders, self.depth = edges, orders, int(orders.max())
        self.at_end = np.ones(self.depth)
        # Falling powers meet rising orders in the sum over j.
        self._falling = np.ascontiguousarray(series[..., ::-1])
        self._group_terms()

    def _series(self, edges: Array) -> Array:
        """Return each function's coefficients in each slice, (members, slices, functions, j)."""
        # Polynomials of a low degree need fewer nodes.
        degrees = [
            _NODES if own.envelope is None or own.angle.any() else own.envelope.series.shape[1]
            for own in self._window.functions
        ]
        nodes, to_series, to_powers = _interpolation(min(max(degrees, default=1), _NODES))
        values = self._window.values(edges, nodes).swapaxes(2, 3)
        # Taking out the first value keeps a constant exact.
        series = (values - values[..., :1]) @ to_series.T
        series[..., 0] += values[..., 0]
        series[np.abs(series) < 2e-16 * np.abs(values).max(axis=-1, keepdims=True)] = 0
        used = np.flatnonzero(series.any(axis=(0, 1, 2))).max(initial=0) + 1
        return series[..., :used] @ to_powers[:used, :used].T

    def _bounds(self, series: Array) -> tuple[Array, Array]:
        """Return the orders that each slice needs, and the logarithm of a bound on its terms.

        With norms in place of the matrices, the solution is exp(G(x)), where G = ∫ Σⱼ ‖Aⱼ‖ xʲ. So
        by Cauchy's estimate order m is at most exp(G(r)) / rᵐ, for any radius r.
        """
        window, sizes = self._window, np.abs(series).max(axis=0)
        norms, row = window.norm.max() * sizes[:, 0], 1
        for function in window.functions:
            rows = slice(row, row + 2 - function.is_real)
            norms += function.strength.max() * np.sqrt((sizes[:, rows] ** 2).sum(axis=1))
            row = rows.stop
        powers = np.arange(1, norms.shape[1] + 1)[:, None]
        growth = norms @ (_RADII**powers / powers)
        orders = ((growth[:, 1:] - math.log(window.error)) / np.log(_RADII[1:])).min(axis=1)
        return np.ceil(np.minimum(orders, 1e6)).astype(int), growth[:, 0]

    def _group_terms(self) -> None:
        """Add up each function's terms whose weights the members share. The rest stay apart."""
        terms, weights = self._window.terms, self._window.weights
        #: For each group, its function, and its weight for each member or None.
        self._groups: list[tuple[int, Array | None]] = []
        matrices: list[Any] = []
        if self._window.own_matrices is not None:
            self._groups = [(function, None) for function in range(weights.shape[1])]
            self._matrix = (
                self._window.generators()
                .transpose(3, 1, 2, 0)
                .reshape(terms.size, -1, len(weights))
            )
            return
        is_shared = (weights == weights[0]).all(axis=0)
        for function, shared in enumerate(weights[0] * is_shared):
            if shared.any() or not function:
                self._groups.append((function, None))
                matrices.append(terms.combined(shared))
            for k in np.flatnonzero(~is_shared[function]).tolist():
                self._groups.append((function, np.ascontiguousarray(weights[:, function, k])))
                matrices.append(terms.combined(np.eye(1, len(shared), k)[0]))
        if any(map(sparse.issparse, matrices)):
            self._matrix = sparse.vstack(list(map(sparse.csr_array, matrices))).T.tocsr()
        else:
            self._matrix = np.ascontiguousarray(np.vstack(matrices).T)

    def solve(self, slices: slice, vectors: Array | None) -> Array:
        members, size = self._window.members, self._window.terms.size
        start = np.eye(size)[None] if vectors is None else vectors
        falling, orders = self._falling[:, slices], int(self._orders[slices].max())
        _, count, functions, powers = falling.shape
        # The members are innermost: (order, slices, size, vectors, members).
        dtype = np.result_type(self._matrix.dtype, start)
        terms = np.empty((orders + 1, count, size, start.shape[1], members), dtype)
        terms[0] = start.T
        by_slice = terms.reshape(orders + 1, count, -1).view(float).swapaxes(0, 1)
        mixed = np.empty((count, functions, *terms.shape[2:]), dtype)
        flat_mixed = mixed.reshape(count, functions, -1).view(float)
        is_plain = (
            self._groups == [(function, None) for function in range(functions)]
            if all(weight is None for _, weight in self._groups)
            else False
        )
        weighted = (
            mixed if is_plain else np.empty((count, len(self._groups), *terms.shape[2:]), dtype)
        )
        columns = weighted.reshape(count, len(self._groups) * size, -1)
        results = terms.reshape(orders + 1, count, size, -1)
        scaled = (
            falling / np.arange(1, orders + 1).reshape(-1, 1, 1, 1, 1)
            if len(falling) == 1
            else None
        )

        for m in range(1, orders + 1):
            used = min(m, powers)
            if scaled is not None:
                np.matmul(scaled[m - 1, 0, :, :, -used:], by_slice[:, m - used : m], out=flat_mixed)
            else:
                own = np.ascontiguousarray(falling[..., -used:].T) / m
                np.einsum("jfsm,jsnvm->sfnvm", own, terms[m - used : m], out=mixed)
            for group, (function, weight) in enumerate(() if is_plain else self._groups):
                np.multiply(
                    mixed[:, function], 1.0 if weight is None else weight, out=weighted[:, group]
                )
            if not isinstance(self._matrix, np.ndarray):
                for index in range(count):
                    results[m, index] = self._matrix @ columns[index]
            elif self._matrix.ndim == 2:
                np.matmul(self._matrix, columns, out=results[m])
            else:
                each = columns.reshape(count, -1, *terms.shape[3:])
                np.einsum("igm,sgvm->sivm", self._matrix, each, out=terms[m])
        return terms[1:].transpose(0, 4, 1, 3, 2)

    def basis(self, fractions: Array, count: int) -> Array:
        return fractions[..., None] ** np.arange(1, count + 1)
