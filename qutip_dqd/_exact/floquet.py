"""The fast path without the RWA.

In the carrier's frame a pulse's generator is periodic, with period π/ω. One period is cut into
equal slices, and each is solved to rounding error by Gauss collocation, which also gives the
propagator at any time inside it. Whole periods are then a matrix power. Dissipation is part of the
generator, so there is no secular approximation.

Slices are counted from the carrier's zero of phase and not from the pulse's start, so that one
period serves every phase, start and duration in a batch.
"""

import math
from functools import cache, reduce

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .._experiment.experiment import Experiment
from .._experiment.timeline import Segment
from .._support.arrays import (
    Array,
    Folding,
    Real,
    greatest,
    joint,
    magnitude,
    shape_of,
    stack,
    tiles,
)
from . import dots
from .generator import Y_ROTATIONS, Generator, generator
from .propagate import apply_powers, compose

_NODES = 20
#: Bounds the memory of one member, to 42 MB.
MOST_SLICES = 1024
# Slices and outputs at a time: few enough to stay in the cache.
_SLICE_CHUNK, _OUTPUT_CHUNK = 32, 4096
_ORDERS = np.arange(1, 25)
_FACTORIALS = np.cumprod(_ORDERS, dtype=float)


def evolve(experiment: Experiment, segment: Segment, time: Real, state: Array) -> Array:
    """Advance `state` under the full cos(ωt) drive."""
    if segment.carrier is None:
        return dots.evolve_rwa(experiment, segment, time, state)
    rates = dots.checked_generator(experiment, segment, time)
    period = math.pi / segment.carrier
    begin = (segment.start / period - segment.phase / math.pi) % 1.0
    folding = Folding(
        shape_of(period, *rates.weights), shape_of(time), joint(state.shape[2:], shape_of(begin))
    )
    rows = [_norm(rates), *rates.weights]
    weights = folding.fold(
        stack([x * period for x in rows], len(folding.shape)), 1, Folding.OPERATOR
    )
    of_states = Folding.OPERATOR, Folding.SHARED, Folding.STATE
    begins = folding.fold(begin, 0, *of_states)
    vectors = folding.fold(state, 2, *of_states).reshape(*begins.shape, 16)
    spans = folding.fold(time / period, 0, Folding.OPERATOR, Folding.SHARED, Folding.TIME)

    out = np.empty((*folding.sizes, 16))
    counts = _slice_counts(weights[:, 0])
    for count in np.unique(counts).tolist():
        alike, chunk = np.flatnonzero(counts == count), max(_SLICE_CHUNK // count, 1)
        for members in np.split(alike, range(chunk, len(alike), chunk)):
            orbit = _Period(rates.table, weights[members], count)
            inner = out.shape[1:4]
            for s, t, v in tiles(inner, [(inner, _OUTPUT_CHUNK // len(members))]):
                out[members, s, t, v] = orbit.advance(
                    begins[members, s, v], spans[members, s, t], vectors[members, s, v]
                )
    return folding.unfold(out, (4, 4))


def strength(experiment: Experiment) -> float:
    """Return the largest norm of a generator times its period. The limit is `MOST_SLICES`."""
    largest = 0.0
    for segment in experiment.segments:
        if segment.carrier is not None:
            drive = segment.drive[0] * segment.peak, segment.drive[1] * segment.peak
            norm = _norm(generator(experiment, segment._replace(drive=drive)))
            # An average over T2_star visits offsets up to seven deviations out.
            norm = norm + 7 * (experiment.sides[0].spread + experiment.sides[1].spread)
            largest = max(largest, greatest(norm * math.pi / segment.carrier))
    return largest


def _norm(rates: Generator) -> Real:
    """Bound the generator with its counter-rotating half."""
    return rates.norm + magnitude(rates.weights[0]) + magnitude(rates.weights[1])


def _slice_counts(norms: Array) -> Array:
    """Return how many slices make the collocation error negligible, for norms of one period.

    In a slice of norm x, order m of the Dyson series is at most xᵐ/m! and holds harmonics up to m,
    whose interpolation error is known. Their sum must stay below 1e-15, and x below 1.
    """
    counts = 2.0 ** np.ceil(np.log2(np.maximum(norms, 1)))
    while True:
        dyson = (norms / counts)[:, None] ** _ORDERS / _FACTORIALS
        harmonics = (
            2 * (_ORDERS * (math.pi / 2) / counts[:, None]) ** _NODES / _FACTORIALS[_NODES - 1]
        )
        coarse = (dyson * np.minimum(harmonics, 1)).sum(axis=1) > 1e-15
        if not coarse.any():
            return counts.astype(int)
        counts[coarse] *= 2


@cache
def _collocation() -> tuple[Array, Array, Array, Array]:
    """Return Gauss nodes and weights on [0, 1], and the integrals of the nodes' Lagrange basis.

    The integrals come twice: as Chebyshev coefficients, and evaluated at the nodes.
    """
    nodes, weights = legendre.leggauss(_NODES)
    series = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1)), lbnd=-1) / 2
    return (nodes + 1) / 2, weights / 2, series, chebyshev.chebvander(nodes, _NODES) @ series


class _Period:
    """The propagators over one period, held as propagator − 1, for a few generators."""

    def __init__(self, table: Array, weights: Array, count: int) -> None:
        """`weights` (g, 1 + len(table)) are each generator's norm and weights, times the period."""
        nodes, quadrature, _, integrals = _collocation()
        self.count, size, weights = count, len(weights), weights / count
        flat, drive = table.reshape(-1, 256), weights[:, 1:3]
        parts = np.stack(
            [weights[:, 1:] @ flat, drive @ flat[:2], drive @ Y_ROTATIONS.reshape(2, 256)], axis=1
        )
        angle = (np.arange(count)[:, None] + nodes).ravel() * (2 * math.pi / count)
        waves = np.stack([np.ones_like(angle), np.cos(angle), np.sin(angle)], axis=1)
        rates = (waves @ parts).reshape(size, count, _NODES, 16, 16)

        # Each Picard iteration adds one order of the Dyson series.
        iterations = np.count_nonzero(
            weights[:, 0].max() ** _ORDERS / _FACTORIALS / (_ORDERS + 1) > 1e-16
        )
        self.slopes = rates.copy()
        flat_slopes = self.slopes.reshape(size, count, _NODES, 256)
        propagators = np.empty_like(flat_slopes)
        for _ in range(iterations):
            np.matmul(integrals, flat_slopes, out=propagators)
            propagators[..., ::17] += 1
            np.matmul(propagators.reshape(rates.shape), rates, out=self.slopes)
        self.slices = (quadrature @ flat_slopes).reshape(size, count, 16, 16).swapaxes(0, 1)
        self.whole = reduce(compose, self.slices)

    def _within(self, index: Array, fraction: Array) -> Array:
        """Return the propagators (g, n, 16, 16) from the start of slices to fractions of them."""
        waves = np.cos(np.arccos(2 * fraction - 1)[..., None] * np.arange(_NODES + 1))
        weights = waves @ _collocation()[2]
        slopes = self.slopes.reshape(-1, self.count, _NODES, 256)
        first, *others = np.unique(index).astype(int).tolist()
        out = weights @ slopes[:, first]
        for k in others:
            for member, chosen in enumerate(index == k):
                out[member, chosen] = weights[member, chosen] @ slopes[member, k]
        return out.reshape(*index.shape, 16, 16)

    def _cross(self, vectors: Array, first: Real, last: Array) -> None:
        """Advance `vectors` (g, n, 16) in place over the slices from `first` up to `last`."""
        for k in range(int(np.min(first)), int(last.max())):
            vectors += ((first <= k) & (k < last))[..., None] * (vectors @ self.slices[k])

    def advance(self, begins: Array, spans: Array, vectors: Array) -> Array:
        """Take `vectors` (g, s, v, 16) from `begins` (g, s, v) on by `spans` (g, s, t) periods."""
        size, count = len(vectors), self.count
        shape = (*spans.shape, begins.shape[2])
        position = begins * count % count

        # Go back to the start of the slice. That is well conditioned, as its norm is at most 1.
        fraction, first = np.modf(position.reshape(size, -1))
        undone = self._within(first, fraction).swapaxes(-1, -2) + np.eye(16)
        vectors = np.linalg.solve(undone, vectors.reshape(size, -1, 16, 1))
        out = np.repeat(vectors.reshape(size, shape[1], 1, -1), shape[2], axis=2).reshape(
            size, -1, 16
        )
        first = np.repeat(first.reshape(size, shape[1], 1, -1), shape[2], axis=2).reshape(size, -1)

        fraction, stop = np.modf(
            (position[:, :, None] + spans[..., None] * count).reshape(size, -1)
        )
        periods, last = np.divmod(stop, count)
        self._cross(out, first, np.minimum(stop, count))
        apply_powers(self.whole, np.maximum(periods - 1, 0), out)
        self._cross(out, 0.0, np.where(periods > 0, last, 0))
        out += (out[..., None, :] @ self._within(last, fraction))[..., 0, :]
        return out.reshape(*shape, 16)
