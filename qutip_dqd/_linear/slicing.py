"""Cut a window into slices, have the quickest integrator solve them, and join the results.

There are two ways through. Propagators are solved for many slices at once, and then multiplied,
which suits small matrices. Vectors march from one slice to the next, which suits large matrices
and large batches.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._support import progress, tiling
from .._support.arrays import Array
from .._support.lazy import lazy
from . import collocation, exponential, plan, product, taylor
from .slices import Slices, SteadySlice, times_in
from .window import Window, at_values


class _Row(NamedTuple):
    """Some slices that are prepared together."""

    edges: Array
    #: A bound on the norm times the width of any one.
    norm: float
    is_steady: bool


class Slicing:
    """A window's slices.

    Attributes
    ----------
    seconds, marching_seconds : float
        Rough times for `propagate` and for `march`.
    """

    def __init__(self, window: Window, vectors: int) -> None:
        """Each member has so many `vectors`."""
        self._window, self._intervals = window, window.intervals()
        self._kept: list[tuple[Slices, Array]] = []
        _, steady, varying, radians = self._intervals
        members, size = window.members, window.terms.size
        self._is_steady = (varying == 0) & (steady > max(plan.STEADY_FROM, size**2 / 16))

        self._taylor_counts = np.where(
            self._is_steady, 1, taylor.slice_counts(self._intervals, window.error)
        )
        slices, entries = self._taylor_counts.sum(), window.terms.entries * window.weights.shape[1]
        calls = min(slices, 1 + slices * members * size**2 / tiling.CACHED_NUMBERS)
        each = size, entries, (steady + varying + radians) @ ~self._is_steady / slices
        self.seconds = plan.taylor_seconds(calls, slices, members * size, *each)
        self.marching_seconds = plan.taylor_seconds(slices, slices, members * vectors, *each)

        self._collocation_counts = None
        if (
            plan.collocation_seconds((varying + steady) @ ~self._is_steady, 0, members, size)
            < self.seconds
        ):
            counts = np.where(
                self._is_steady, 1, collocation.slice_counts(self._intervals, window.error)
            )
            orders = collocation.orders(
                ((steady + varying) / counts * ~self._is_steady).max(), window.error
            )
            seconds = plan.collocation_seconds(counts.sum(), orders, members, size)
            if seconds < self.seconds:
                self._collocation_counts, self.seconds = counts, seconds

    @lazy
    def _recursion(self) -> taylor.Recursion:
        return taylor.Recursion(self._window)

    def _rows(self, counts: Array) -> Iterator[tuple[float, _Row]]:
        """Cut each interval into `counts` equal slices. Yield rows, and their shares."""
        (edges, steady, varying, _), window = self._intervals, self._window
        norms, before = (steady + varying) / counts, np.append(0, counts.cumsum()).astype(int)
        most = max(tiling.WORKING_NUMBERS // (64 * window.members * window.weights.shape[1]), 16)
        # A steady interval is a row of its own.
        stops = before[1:][self._is_steady | np.append(self._is_steady[1:], True)]
        first, total = 0, before[-1]
        while first < total:
            stop = min(first + most, stops[stops.searchsorted(first, "right")])
            number = np.arange(first, stop + 1)
            own = before[1:-1].searchsorted(number, "right")
            share = (number - before[own]) / counts[own]
            slices = edges[:, own] * (1 - share) + edges[:, own + 1] * share
            yield (
                (stop - first) / total,
                _Row(slices, norms[own[:-1]].max(), self._is_steady[own[0]]),
            )
            first = stop

    def _solved(self, vectors: Callable[[], Array] | None) -> Iterator[Slices]:
        """Solve the slices in order: from the unit matrix, or each from the `vectors` so far."""
        window, size = self._window, self._window.terms.size
        counts = None if vectors else self._collocation_counts
        for row in progress.weighted(self._rows(self._taylor_counts if counts is None else counts)):
            if row.is_steady:
                exponent = at_values(
                    window.values(row.edges, np.array([0.5]))[:, 0, 0], window.generators()
                )
                start = vectors() if vectors else np.broadcast_to(np.eye(size), exponent.shape)
                yield SteadySlice(row.edges, exponent, row.norm, start)
            elif counts is None:
                yield from taylor.solved(self._recursion, row.edges, vectors)
            else:
                yield from collocation.solved(window, row.edges, row.norm)

    def _propagators(self) -> Iterator[tuple[Slices, Array]]:
        """Yield solved slices, and the change (members, slices + 1, ...) up to each edge."""
        if self._kept:
            yield from self._kept
            return
        kept: list[tuple[Slices, Array]] = []
        numbers, so_far = 0, None
        for slices in self._solved(None):
            changes = slices.changes().swapaxes(0, 1)
            running = np.empty_like(changes, shape=(len(changes) + 1, *changes.shape[1:]))
            running[0], running[1:] = 0, product.running(changes, exponential.compose)
            so_far = running if so_far is None else exponential.compose(so_far[-1:], running)
            numbers += 32 * changes.size
            kept = (
                [*kept, (slices, so_far.swapaxes(0, 1))]
                if numbers < 4 * tiling.WORKING_NUMBERS
                else []
            )
            yield slices, so_far.swapaxes(0, 1)
        self._kept = kept

    def whole(self) -> Array:
        """Return the change (members, size, size) over the window."""
        for _, so_far in self._propagators():
            change = so_far[:, -1]
        return change

    def _room(self, starts: Array, times: Array) -> Array:
        """Return (members, T, vectors, size), filled with `starts`."""
        shape = (self._window.members, times.shape[1], *starts.shape[2:])
        out = np.empty(shape, np.result_type(starts, self._window.terms.dtype))
        out[...] = starts
        return out

    def propagate(self, starts: Array, times: Array) -> Array:
        """Take `starts` (members, T or 1, vectors, size) from 0 to `times` (members or 1, T)."""
        if (times == 1).all():
            return self._room(starts + exponential.times_matrix(starts, self.whole()), times)
        out, members = self._room(starts, times), self._window.members
        most = max(4 * tiling.CACHED_NUMBERS // (members * (self._window.terms.size**2 + 32)), 8)
        for slices, so_far in self._propagators():
            for own in times_in(slices.edges, times, most):
                moved = out[:, own.columns]
                moved = moved + moved @ so_far[np.arange(members)[:, None], own.owners]
                own.fill(out, moved + moved @ slices.within(own.owners, own.fractions))
        return out

    def march(self, vectors: Array, times: Array) -> tuple[Array, Array]:
        """Return `vectors` (members, vectors, size) at `times` (members or 1, T), and at 1."""
        out, most = (
            self._room(vectors[:, None], times),
            max(tiling.WORKING_NUMBERS // (vectors.size + 64), 1),
        )
        for slices in self._solved(lambda: vectors):  # noqa: B023 (it is to see each new value)
            for own in times_in(slices.edges, times, most):
                own.fill(out, vectors[:, None] + slices.within(own.owners, own.fractions))
            vectors = vectors + slices.changes()[:, 0]
        return out, vectors
