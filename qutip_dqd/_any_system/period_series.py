"""One period of a large system, by Taylor series in time, with sparse matrices.

In a slice, let the weights be w(x) = Σ wⱼ xʲ and the solution Σ vₘ xᵐ, for x from 0 to 1. Then
(m + 1) vₘ₊₁ = Σ (Σⱼ wⱼ vₘ₋ⱼ) @ links, summed over the labels: one sparse product for each order,
where collocation takes twenty dense ones.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.sparse import csr_array

from .._linear import exponential
from .._support import progress
from .._support.arrays import Array
from . import limits, panels
from .batches import Batch
from .constant import parts
from .weights import Weights

#: The most terms of a series. A slice that needs more is halved.
_ORDERS = 56
#: Vectors are carried so many numbers at a time, which keeps their terms in the processor's cache.
_CACHED = 2**13


class PeriodSeries:
    """Solves the period on a few vectors at a time."""

    def __init__(self, batch: Batch, weights: Weights, vectors: int, repeats: bool) -> None:
        self._batch, self._weights = batch, weights
        self._counts = np.where(weights.steady, 0, 3) + np.ceil(weights.reaches / 3 + 1e-9)
        unknowns, labels = batch.places.size, len(weights.labels)
        #: Dense products do about twelve times more in the same time.
        self._dense = 12 * len(batch.links.value) > labels * unknowns**2
        links = labels * unknowns**2 / 12 if self._dense else len(batch.links.value)
        order = (links + 4 * labels * unknowns) * vectors * (1 if batch.partners is not None else 3)
        order = 30 * order / limits.SPEED + 2e-5 * (1 + unknowns * vectors // _CACHED)
        self.seconds = (2 if repeats else 1) * self._counts.sum() * exponential.TERMS * order + 1e-3

    @cached_property
    def _matrix(self) -> Any:
        """The links of each label, side by side, to multiply columns."""
        label, source, target, value = self._batch.links
        unknowns, labels = self._batch.places.size, self._weights.labels
        places = target, labels.searchsorted(label) * unknowns + source
        matrix = csr_array((value, places), shape=(unknowns, len(labels) * unknowns))
        return matrix.toarray() if self._dense else matrix

    @cached_property
    def _slices(self) -> tuple[Array, list[Array], Array]:
        """Their edges, their weights' coefficients (labels, powers), and their numbers of terms."""
        counts = self._counts
        while True:
            edges, panel = self._weights.cut(counts)
            series = self._coefficients(edges, panel)
            # With norms for matrices, the same recursion bounds each term.
            sizes, bounds = self._weights.norms @ np.abs(series), np.ones((len(panel), _ORDERS))
            for m in range(_ORDERS - 1):
                bounds[:, m + 1] = (sizes[:, : m + 1] * bounds[:, m::-1]).sum(axis=1) / (m + 1)
            too_long = (bounds.max(axis=1) > 12) | (bounds[:, -8:].max(axis=1) > 1e-17)
            if not too_long.any():
                break
            counts = counts * np.where(np.bincount(panel, too_long) > 0, 2, 1)
        powers, orders = (
            1 + ((x > 1e-17) * np.arange(_ORDERS)).max(axis=1) for x in (sizes, bounds)
        )
        return edges, [own[:, :count] for own, count in zip(series, powers, strict=True)], orders

    def _coefficients(self, edges: Array, panel: Array) -> Array:
        """Return wⱼ times the slice's width, as (slices, labels, `_ORDERS`)."""
        weights, widths = self._weights, np.diff(edges)
        steps = 2 * widths / weights.widths[panel]
        starts = 2 * (edges[:-1] - weights.drive.edges[panel]) / weights.widths[panel] - 1
        polynomials = chebyshev.chebvander(starts, panels.TERMS - 1)
        derivative = weights.drive.series
        functions = np.zeros((len(panel), 1 + derivative.shape[-1], panels.TERMS))
        functions[:, 0, 0] = 1
        for j in range(panels.TERMS):
            values = np.einsum("sk,skf->sf", polynomials[:, : panels.TERMS - j], derivative[panel])
            functions[:, 1:, j] = values * steps[:, None] ** j
            derivative = chebyshev.chebder(derivative, axis=1) / (j + 1)

        first, second = functions[:, weights.first], functions[:, weights.second]
        products = np.zeros((*first.shape[:2], 2 * panels.TERMS))
        for j in range(panels.TERMS):
            products[..., j : j + panels.TERMS] += first[..., j, None] * second
        return products[..., :_ORDERS] * widths[:, None, None]

    def _terms(self, vectors: Array, slices: int) -> Iterator[Array]:
        """Carry `vectors` (members, count, size) on. Yield each slice's (m, unknowns, count)."""
        _, series, orders = self._slices
        state = vectors.swapaxes(1, 2).reshape(-1, vectors.shape[1])
        terms = np.empty((_ORDERS, *state.shape), self._batch.links.value.dtype)
        flat = terms.reshape(_ORDERS, -1).view(float)
        for number in progress.each(range(slices)):
            terms[0], reverse = state, np.ascontiguousarray(series[number][:, ::-1])
            for m in range(1, orders[number]):
                used = min(m, reverse.shape[1])
                mixed = (reverse[:, -used:] / m) @ flat[m - used : m]
                terms[m] = self._matrix @ mixed.view(terms.dtype).reshape(-1, state.shape[1])
            yield terms[: orders[number]]
            state = terms[orders[number] - 1 :: -1].sum(axis=0)

    def _rows(self, count: int) -> list[slice]:
        length = max(_CACHED // self._batch.places.size, 16)
        return [slice(first, min(first + length, count)) for first in range(0, count, length)]

    def whole(self) -> Array:
        """Return the change (members, size, size) over the period."""
        members, size = self._batch.places.shape
        identity = np.broadcast_to(np.eye(size), (members, 1, size, size))
        return (self.within(self._weights.drive.edges[-1:], identity) - identity)[:, 0]

    def within(self, phases: Array, starts: Array) -> Array:
        """Take `starts` (members, phases or 1, columns, size) from phase 0 on to the `phases`."""
        members, count, columns, size = starts.shape
        # One start for all phases is carried itself. Many are combinations of the unit vectors.
        carried = (
            starts[:, 0] if count == 1 else np.broadcast_to(np.eye(size), (members, size, size))
        )
        edges = self._slices[0]
        owners = np.minimum(edges.searchsorted(phases, "right"), len(edges) - 1) - 1
        fractions = (phases - edges[owners]) / np.diff(edges)[owners]
        order = np.argsort(owners, kind="stable")
        groups = np.split(order, owners[order].searchsorted(np.arange(1, owners.max() + 1)))

        path = np.zeros((members, len(phases), columns, size), self._batch.links.value.dtype)
        for rows in progress.each(self._rows(carried.shape[1])):
            for terms, inside in zip(
                self._terms(carried[:, rows], len(groups)), groups, strict=True
            ):
                for part in parts(len(inside), terms[0].size + _ORDERS):
                    times = inside[part]
                    values = fractions[times, None] ** np.arange(len(terms)) @ terms.reshape(
                        len(terms), -1
                    )
                    values = values.reshape(len(times), members, size, -1).transpose(1, 0, 3, 2)
                    if count == 1:
                        path[:, times, rows] = values
                    else:
                        path[:, times] += starts[:, times, :, rows] @ values
        return path
