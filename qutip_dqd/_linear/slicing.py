"""Cut a window into slices, have the quickest integrator solve them, and join the results."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from .._support import progress
from .._support.arrays import Array
from . import collocation, exponential, plan, product, taylor
from .window import Window


class Integrator(Protocol):
    """Solves slices. In each, the state changes by Σⱼ basis(fraction)ⱼ · coefficientⱼ."""

    #: (members, slices + 1). It may have cut the slices that it was given further.
    edges: Array
    #: How many matrices it holds for each slice and member.
    depth: int
    #: The basis at the fraction 1.
    at_end: Array

    def solve(self, slices: slice, vectors: Array | None) -> Array:
        """Return (j, members, slices, vectors, size), from `vectors` or from the unit matrix."""

    def basis(self, fractions: Array, count: int) -> Array:
        """Return the first `count` basis functions along a new last axis."""


class _Solved(NamedTuple):
    """Some slices in a row."""

    edges: Array
    #: Gives the change (members, times, vectors, size) from the slices' starts to some fractions.
    within: Callable[[Array, Array], Array]
    #: (members, slices, vectors, size): the change over each slice.
    changes: Array


def _combine(basis: Array, coefficients: Array) -> Array:
    """Return `basis` (times, j) · `coefficients` (j, ...), as one product in their own layout."""
    axes = [0, *sorted(range(1, coefficients.ndim), key=lambda k: -coefficients.strides[k])]
    ordered = coefficients.transpose(axes)
    flat = basis @ ordered.reshape(len(ordered), -1)
    return flat.reshape(len(basis), *ordered.shape[1:]).transpose(np.argsort(axes))


def _solve(integrator: Integrator, slices: slice, vectors: Array | None) -> _Solved:
    coefficients = integrator.solve(slices, vectors)
    count, members, length = coefficients.shape[:3]

    def within(owners: Array, fractions: Array) -> Array:
        basis = integrator.basis(fractions, count)
        if length == 1 and len(basis) == 1:
            return _combine(basis[0], coefficients[:, :, 0]).swapaxes(0, 1)
        if length == 1:
            flat = coefficients[:, :, 0].reshape(count, members, -1).swapaxes(0, 1)
            return (basis @ flat).reshape(members, -1, *coefficients.shape[3:])
        if owners.shape[1] <= 4 * length:
            own = coefficients[:, np.arange(members)[:, None], owners]
            return np.einsum("mtj,jmtvn->mtvn", basis, own)
        out = np.zeros((members, owners.shape[1], *coefficients.shape[3:]), coefficients.dtype)
        for index in np.unique(owners).tolist():
            inside = owners == index
            columns = np.flatnonzero(inside.any(axis=0))
            flat = coefficients[:, :, index].reshape(count, members, -1).swapaxes(0, 1)
            values = (basis * inside[..., None])[:, columns] @ flat
            out[:, columns] += values.reshape(members, -1, *out.shape[2:])
        return out

    changes = _combine(integrator.at_end[None, :count], coefficients)[0]
    return _Solved(integrator.edges[:, slices.start : slices.stop + 1], within, changes)


def _steady(window: Window, edges: Array, norm: float, vectors: Array | None) -> _Solved:
    """Solve one long slice in which nothing varies. It may be stiff."""
    values = window.values(edges, np.array([0.5]))[:, 0, 0]
    exponent = (values[..., None, None] * window.generators()).sum(axis=1)
    size = exponent.shape[-1]
    start = np.broadcast_to(np.eye(size), exponent.shape) if vectors is None else vectors

    def within(owners: Array, fractions: Array) -> Array:
        return exponential.orbit(exponent, norm, fractions, start) - start[:, None]

    return _Solved(edges, within, (start @ exponential.expm1(exponent, norm))[:, None])


class Slicing:
    """A window's slices, for propagators or for a few vectors.

    Attributes
    ----------
    seconds, vector_seconds : float
        Rough times for the propagators, which are solved for many slices at once, and for the
        vectors, which go from one slice to the next.
    """

    def __init__(self, window: Window, vectors: int) -> None:
        self.window, self._intervals = window, window.intervals()
        _, steady, varying, _ = self._intervals
        members, size = window.members, window.terms.size
        entries = window.terms.entries * window.weights.shape[1]
        self._is_long = (varying == 0) & (steady > max(plan.STEADY_FROM, size**2 / 16))

        def counted(counts: Array) -> tuple[Array, float]:
            counts = np.where(self._is_long, 1, counts)
            return counts, float(counts.sum())

        self._taylor_counts, slices = counted(taylor.slice_counts(self._intervals))
        self.vector_seconds = plan.taylor_seconds(slices, slices, members * vectors, size, entries)
        calls = min(slices, 1 + slices * members * size**2 / plan.CACHED)
        self.seconds = plan.taylor_seconds(calls, slices, members * size, size, entries)

        counts, slices = counted(collocation.slice_counts(self._intervals, window.error))
        norm = float(((steady + varying) / counts)[~self._is_long].max(initial=0.0))
        seconds = plan.collocation_seconds(
            slices, collocation.orders(norm, window.error), members, size
        )
        self._collocation_counts = counts if seconds < self.seconds else None
        self.seconds = min(self.seconds, seconds)
        self._kept: list[tuple[_Solved, Array]] = []

    def _parts(self, counts: Array, most: int) -> Iterator[tuple[float, tuple[Array, float, bool]]]:
        """Yield the edges of at `most` so many slices, their norm, and whether it is a long one.

        Each comes with its share of the work.
        """
        edges, steady, varying, _ = self._intervals
        before, norms = np.append(0, counts.cumsum()).astype(int), (steady + varying) / counts
        long = np.flatnonzero(self._is_long)
        total, first = int(before[-1]), 0
        cuts = np.append(np.union1d(before[long], before[long + 1]), total)
        while first < total:
            stop = min(first + most, int(cuts[cuts.searchsorted(first, "right")]))
            number = np.arange(first, stop + 1)
            own = np.minimum(before.searchsorted(number, "right"), len(counts)) - 1
            share = (number - before[own]) / counts[own]
            slices = edges[:, own] * (1 - share) + edges[:, own + 1] * share
            yield (
                (stop - first) / total,
                (slices, float(norms[own[:-1]].max()), bool(self._is_long[own[0]])),
            )
            first = stop

    def _solved(self, carried: Callable[[], Array] | None) -> Iterator[_Solved]:
        """Solve the slices in order: for propagators, or one by one for the `carried` vectors."""
        window, counts = self.window, self._collocation_counts
        make: Callable[[Window, Array, float], Integrator] = collocation.Collocation
        if carried or counts is None:
            make, counts = taylor.Taylor, self._taylor_counts
        most = max(plan.NUMBERS // (64 * window.members * window.weights.shape[1]), 16)
        for edges, norm, is_long in progress.weighted(self._parts(counts, most)):
            if is_long:
                yield _steady(window, edges, norm, carried and carried())
                continue
            integrator = make(window, edges, norm)
            numbers = integrator.depth * window.members * window.terms.size**2
            length = integrator.edges.shape[1] - 1
            stride = 1 if carried else max(plan.NUMBERS // 4 // numbers, 1)
            for first in progress.each(range(0, length, stride)):
                slices = slice(first, min(first + stride, length))
                yield _solve(integrator, slices, carried and carried())

    def _propagators(self) -> Iterator[tuple[_Solved, Array]]:
        """Yield solved slices, and the change (members, slices + 1, ...) up to each edge."""
        if self._kept:
            yield from self._kept
            return
        kept: list[tuple[_Solved, Array]] = []
        numbers, so_far = 0, None
        for solved in self._solved(None):
            changes = solved.changes.swapaxes(0, 1)
            first = np.zeros_like(changes[:1]) if so_far is None else so_far[-1:]
            so_far = product.running(np.concatenate([first, changes]), exponential.compose)
            numbers += 32 * changes.size
            kept = [*kept, (solved, so_far.swapaxes(0, 1))] if numbers < 8 * plan.NUMBERS else []
            yield solved, so_far.swapaxes(0, 1)
        self._kept = kept

    def whole(self) -> Array:
        """Return the change (members, size, size) over the window."""
        for _, so_far in self._propagators():
            change = so_far[:, -1]
        return change

    def propagate(self, starts: Array, fractions: Array) -> Array:
        """Take `starts` (members, T or 1, vectors, size) from 0 to `fractions` (members, T)."""
        members, size = self.window.members, self.window.terms.size
        if (fractions == 1).all():
            return (
                starts
                + exponential.times_matrix(starts, self.whole())
                + 0 * fractions[..., None, None]
            )
        out = None
        most = max(plan.NUMBERS // (members * (size**2 + 64)), 1)
        for solved, so_far in self._propagators():
            if out is None:
                shape = (members, fractions.shape[1], *starts.shape[2:])
                out = np.array(np.broadcast_to(starts, shape), np.result_type(starts, so_far))
            for columns, inside, owners, within in _located(solved.edges, fractions, most):
                vectors = out[:, columns]
                moved = vectors
                if so_far.shape[1] > 2 or solved.edges[:, 0].any():
                    moved = moved + moved @ so_far[np.arange(members)[:, None], owners]
                moved = moved + moved @ solved.within(owners, within)
                out[:, columns] = np.where(inside[..., None, None], moved, vectors)
        assert out is not None
        return out

    def march(self, vectors: Array, fractions: Array) -> tuple[Array, Array]:
        """Return `vectors` (members, vectors, size) at `fractions` (members, times), and at 1."""
        out, most = None, max(plan.NUMBERS // (vectors.size + 64), 1)
        for solved in self._solved(lambda: vectors):  # noqa: B023 (it is to see each new value)
            if out is None:
                shape = (len(vectors), fractions.shape[1], *vectors.shape[1:])
                out = np.array(np.broadcast_to(vectors[:, None], shape), solved.changes.dtype)
            for columns, inside, owners, within in _located(solved.edges, fractions, most):
                moved = vectors[:, None] + solved.within(owners, within)
                out[:, columns] = (
                    moved
                    if inside.all()
                    else np.where(inside[..., None, None], moved, out[:, columns])
                )
            vectors = vectors + solved.changes[:, 0]
        assert out is not None
        return out, vectors


def _located(
    edges: Array, fractions: Array, most: int
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield the times at which any member lies in these slices, at `most` so many at once.

    With their columns come, as (members, columns): whether the member does, its slice, and its
    fraction of that slice.
    """
    is_inside = (fractions > edges[:, :1]) & (fractions <= edges[:, -1:])
    found = np.flatnonzero(is_inside.any(axis=0))
    for first in range(0, len(found), most):
        columns = found[first : first + most]
        own = fractions[:, columns]
        if len(edges) == 1:
            owners = edges[0, 1:-1].searchsorted(own)
        else:
            owners = (own[..., None] > edges[:, None, 1:-1]).sum(axis=-1)
        rows = np.arange(len(edges))[:, None]
        low, high = edges[rows, owners], edges[rows, owners + 1]
        within = np.clip((own - low) / np.maximum(high - low, 1e-300), 0, 1)
        yield columns, is_inside[:, columns], owners, within
