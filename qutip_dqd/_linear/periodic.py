"""Solve dv/dt = v @ generator(t) for a periodic generator of any size, to rounding error.

One period is cut into equal slices. Each is solved by Gauss collocation, whose polynomials also
give the propagator at any time inside it. Whole periods are then a matrix power. Dissipation is
part of the generator, so there is no secular approximation.

Time is counted in periods. Leading axes, shown as ``...``, broadcast, and propagators are held as
their change, as in `exponential`.
"""

import math
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .._support.arrays import Array, Real
from .exponential import apply_powers, compose, times_matrix

#: Collocation points in a slice.
NODES = 20
_ORDERS = np.arange(1, 25)
_FACTORIALS = np.cumprod(_ORDERS, dtype=float)


class _Collocation(NamedTuple):
    #: Gauss nodes and weights on [0, 1].
    nodes: Array
    weights: Array
    #: The integrals from 0 of the nodes' Lagrange basis: as Chebyshev series, and at the nodes.
    series: Array
    integrals: Array


@cache
def _collocation() -> _Collocation:
    nodes, weights = legendre.leggauss(NODES)
    series = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(nodes, NODES - 1)), lbnd=-1) / 2
    integrals = chebyshev.chebvander(nodes, NODES) @ series
    return _Collocation((nodes + 1) / 2, weights / 2, series, integrals)


def sample_times(slices: int) -> Array:
    """Return the times (slices, NODES), in periods, at which `Period` needs the generator."""
    return (np.arange(slices)[:, None] + _collocation().nodes) / slices


def slice_counts(norms: Array, cycles: Real = 1.0) -> Array:
    """Return how many slices make the error negligible, for a generator that is a + b cos + c sin.

    `norms` bounds the generator times the period, in which its oscillation makes `cycles` cycles.
    In a slice of norm x, order m of the Dyson series is at most xᵐ/m! and holds harmonics up to m,
    whose interpolation error is known. Their sum must stay below 1e-15, and x below 1.
    """
    counts = 2.0 ** np.ceil(np.log2(np.maximum(norms, 1)))
    while True:
        dyson = (norms / counts)[..., None] ** _ORDERS / _FACTORIALS
        half_angles = _ORDERS * (math.pi / 2 * cycles / counts)[..., None]
        interpolation = np.minimum(2 * half_angles**NODES / _FACTORIALS[NODES - 1], 1)
        too_coarse = (dyson * interpolation).sum(axis=-1) > 1e-15
        if not too_coarse.any():
            return counts
        counts = np.where(too_coarse, 2 * counts, counts)


class Period:
    """The propagators within one period.

    Attributes
    ----------
    whole : ndarray
        The change over the whole period, (..., n, n).
    """

    def __init__(self, generators: Array, norm: float) -> None:
        """Solve each slice.

        `generators` (..., slices, NODES, n, n) is the generator at `sample_times`, times the length
        of a slice. `norm` bounds it, and is at most 1.
        """
        *members, self._count, _, size, _ = generators.shape
        rule = _collocation()

        # The slopes at the nodes obey slope = (1 + ∫ slope) @ generator. Each turn of that loop
        # adds one order of the Dyson series.
        slopes, propagators = generators.copy(), np.empty(generators.shape, generators.dtype)
        diagonal = np.einsum("...ii->...i", propagators)
        flat = (*members, self._count, NODES, size * size)
        for _ in range(np.count_nonzero(norm**_ORDERS / _FACTORIALS / (_ORDERS + 1) > 1e-16)):
            np.matmul(rule.integrals, slopes.reshape(flat), out=propagators.reshape(flat))
            diagonal += 1
            np.matmul(propagators, generators, out=slopes)

        self._size, self._slopes = size, slopes.reshape(flat)
        changes = (rule.weights @ self._slopes).reshape(*members, self._count, size, size)
        self._slices = np.moveaxis(changes, -3, 0)
        self.whole = reduce(compose, self._slices)

    def advance(self, begin: Array, spans: Array, vectors: Array) -> Array:
        """Take `vectors` (..., T or 1, V, n) from `begin` (...) on by `spans` (..., T) periods.

        Returns (..., T, V, n).
        """
        count = self._count
        position = (begin * count % count)[..., None]

        # Go back to the start of the slice. That is well conditioned, as its norm is at most 1.
        fraction, first = np.modf(position)
        if fraction.any():
            so_far = self._within(first, fraction)[..., 0, :, :] + np.eye(self._size)
            vectors = times_matrix(vectors, np.linalg.inv(so_far))

        # Finish this period, take the whole ones, and then the last one's slices and fraction.
        fraction, stop = np.modf(position + spans * count)
        periods, last = np.divmod(stop, count)
        vectors = self._cross(vectors, first, np.minimum(stop, count))
        vectors = apply_powers(self.whole, np.maximum(periods - 1, 0), vectors)
        vectors = self._cross(vectors, np.zeros(1), np.where(periods > 0, last, 0))
        return vectors + vectors @ self._within(last, fraction)

    def _cross(self, vectors: Array, first: Array, stop: Array) -> Array:
        """Take `vectors` (..., T, V, n) over the slices from `first` up to `stop` (..., T)."""
        for k in range(int(first.min()), int(stop.max())):
            crosses = ((first <= k) & (k < stop))[..., None, None]
            vectors = vectors + crosses * times_matrix(vectors, self._slices[k])
        return vectors

    def _within(self, index: Array, fraction: Array) -> Array:
        """Return the changes (..., T, n, n) over the first `fraction` of the slices `index`."""
        polynomials = np.cos(np.arccos(2 * fraction - 1)[..., None] * np.arange(NODES + 1))
        weights = polynomials @ _collocation().series
        first = int(index.min())
        changes = weights @ self._slopes[..., first, :, :]
        if index.max() > first:
            # Each output needs one slice's slopes, so those in a slice are computed together.
            members = self._slopes.shape[:-3]
            owner = np.arange(math.prod(members)).reshape(*members, 1) * self._count + index
            owner = np.broadcast_to(owner.astype(int), changes.shape[:-1])
            weights = np.broadcast_to(weights, (*owner.shape, NODES))
            slopes = self._slopes.reshape(-1, NODES, self._size**2)
            for k in np.unique(owner[np.broadcast_to(index != first, owner.shape)]):
                chosen = owner == k
                changes[chosen] = weights[chosen] @ slopes[k]
        return changes.reshape(*changes.shape[:-1], self._size, self._size)
