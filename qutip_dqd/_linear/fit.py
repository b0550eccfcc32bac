"""Describe functions by polynomials, with a new panel at each kink or jump.

A panel is sampled at Chebyshev's nodes. It fits if its last coefficients are negligible, and if it
reproduces its two ends and all the witnesses in it. Otherwise it is cut, and all panels that are
still open are sampled again in one call.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from .._support import progress, tiling
from .._support.arrays import Array
from .polynomials import Polynomials

#: Chebyshev terms in a panel. The last `_TAIL` of them must be negligible.
TERMS = 32
_TAIL = 8
#: The most numbers that are sampled, which bounds the memory.
_MAX_NUMBERS = 2**26
#: A scatter above this share of a function's size is no rounding.
_ROUGHEST = 1e-6

#: Where a panel is sampled, as fractions of its width.
NODES = (1 + np.cos(math.pi * (np.arange(TERMS)[::-1] + 0.5) / TERMS)) / 2
_NODES_AND_ENDS = np.concatenate([[0], NODES, [1]])
# Angles are reduced as whole numbers, or the rounding of large ones would bias every period alike.
_HALF_TURNS = np.outer(np.arange(TERMS), 2 * np.arange(TERMS)[::-1] + 1) % (4 * TERMS) / (2 * TERMS)
_TO_SERIES = np.cos(math.pi * _HALF_TURNS) * (2 / TERMS)
_TO_SERIES[0] /= 2
_AT_ENDS = np.array([[-1.0], [1.0]]) ** np.arange(TERMS)
# As a function of the nodes' angle, the values are evenly spaced and mirrored at both ends.
_SIXTH_DIFFERENCES = np.diff(np.pad(np.eye(TERMS), [(3, 3), (0, 0)], "symmetric"), 6, axis=0)
# Rounding can look smooth at even steps.
_UNEVEN = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19]) % 1
_BEYOND_A_CUBIC = np.linalg.svd(np.vander(_UNEVEN, 4))[0][:, 4:].T


class TooRough(Exception):
    """No number of panels that is worth solving describes the function."""


def fit(
    sample: Callable[[Array], Array],
    low: float,
    high: float,
    tolerance: ArrayLike,
    cuts: ArrayLike = (),
    witnesses: tuple[Array, Array] | None = None,
    *,
    guesses: ArrayLike = (),
    tick: float = 0.0,
    most: int = 100_000,
) -> list[Polynomials]:
    """Return each signal between `low` and `high` as polynomials, all with the same edges.

    Parameters
    ----------
    sample
        Takes points (P,), strictly between `low` and `high`, and returns finite values
        (P, signals, ...), real or complex.
    tolerance
        The absolute error: one number, one for each signal, or (signals, ...). The function's own
        rounding comes on top.
    cuts, guesses
        Points that are edges in any case, and points that are preferred where an edge is needed.
    witnesses
        Points (W,) and values (W, signals, ...) to reproduce. A feature that is narrower than the
        gaps between the nodes is found if it holds one of them.
    tick
        The rounding of a point, if `sample` makes it coarser, as by adding it to a late time.
    most
        The most panels that are tried, besides those between the cuts. A cycle of a sinusoid takes
        two, and finding a jump takes fifty.

    Raises
    ------
    TooRough
    """
    # Near 0 the clock is finer than elsewhere, but closing in on a jump there must end too.
    tick = max(tick, 1e-9 * math.ulp(high - low))
    fitter = _Fitter(sample, np.asarray(tolerance, float), np.sort(guesses), tick)
    if witnesses is not None and len(witnesses[0]):
        fitter.witness(*witnesses)
    cuts = np.asarray(cuts, float)
    edges = np.unique(np.concatenate([[low, high], cuts[(low < cuts) & (cuts < high)]]))
    panels = fitter.between(edges, most)
    if len(panels.lows) > len(edges) + 4 and len(breaks := panels.breaks()):
        # Closing in on a kink leaves ever narrower panels beside it, which one could replace.
        fitter.witness(*panels.witnesses())
        again = fitter.between(np.union1d(edges, breaks), most)
        panels = min(panels, again, key=lambda found: len(found.lows))

    # What the clock cannot resolve has fallen between two panels.
    edges = np.concatenate([[low], (panels.highs[:-1] + panels.lows[1:]) / 2, [high]])
    signals = np.moveaxis(panels.series.reshape(-1, TERMS, *fitter.shape), 2, 0)
    return [Polynomials(edges, trimmed(series)) for series in signals]


def series_of(values: Array) -> Array:
    """Return the series (..., TERMS, signals) of values at `NODES`. A constant stays exact."""
    series = _TO_SERIES @ (values - values[..., :1, :])
    series[..., 0, :] += values[..., 0, :]
    return series


def trimmed(series: Array) -> Array:
    """Return `series` (panels, terms, ...) without the last terms that are zero throughout."""
    used = np.flatnonzero(series.any(axis=(0, *range(2, series.ndim))))
    return np.ascontiguousarray(series[:, : used.max(initial=0) + 1])


def evaluate(lows: Array, highs: Array, series: Array, owners: Array, x: Array) -> Array:
    """Return `series` (panels, terms, columns) at `x` (points,) in the panels that own them."""
    series, used = trimmed(series), np.flatnonzero(np.bincount(owners))
    y = np.clip(2 * (x - lows[owners]) / (highs - lows)[owners] - 1, -1, 1)
    values = np.empty((len(x), series.shape[2]), series.dtype)
    most = (
        tiling.CACHED_NUMBERS
        if 4000 * len(used) > values.size * series.shape[1]
        else tiling.WORKING_NUMBERS
    )
    for first in range(0, len(x), most // TERMS * 4):
        part = slice(first, first + most // TERMS * 4)
        basis, own = chebyshev.chebvander(y[part], series.shape[1] - 1), owners[part]
        if most == tiling.CACHED_NUMBERS:
            values[part] = np.einsum("pk,pkc->pc", basis, series[own])
            continue
        # Few panels with many points or columns are each one matrix product.
        order = own.argsort(kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(own[order])) + 1):
            values[first + chosen] = basis[chosen] @ series[own[chosen[0]]]
    return values


def rounding(sample: Callable[[Array], Array], starts: Array, spans: Array | float) -> Array:
    """Return a function's scatter about a cubic, (..., signals), in short spans (..., tries).

    It is the median of the tries, since one of them may hold a jump.
    """
    points = starts[..., None] + np.multiply.outer(spans, _UNEVEN)
    values = sample(points.ravel()).reshape(*points.shape, -1)
    scatter = np.abs(_BEYOND_A_CUBIC @ (values - values[..., :1, :])).mean(axis=-2)
    return np.sort(scatter, axis=-2)[..., starts.shape[-1] // 2, :]


class _Panels(NamedTuple):
    lows: Array
    highs: Array
    #: (panels, TERMS, columns), with a column for each signal and member.
    series: Array
    #: (panels, 4, columns): the values at every eighth node.
    values: Array

    def take(self, chosen: Array) -> "_Panels":
        return _Panels(*[field[chosen] for field in self])

    def breaks(self) -> Array:
        """Return the jumps, and the ends of the narrowest panels, which hold the kinks."""
        ends = _AT_ENDS @ self.series
        steps = np.abs(ends[1:, 0] - ends[:-1, 1]) > _ROUGHEST * np.abs(ends).max(axis=(0, 1))
        jumps = steps.any(axis=1) | (self.highs[:-1] < self.lows[1:])
        # A jump counts as a panel of no width.
        widths = self.highs - self.lows
        nearby = sliding_window_view(np.pad(widths * np.append(~jumps, 1), 6, "edge"), 13)
        kinks = (widths < 1.01 * nearby.min(axis=1)) & (32 * widths < nearby.max(axis=1))
        lows, highs = kinks | np.append(False, jumps), kinks | np.append(jumps, False)
        return np.append(self.lows[lows], self.highs[highs])

    def witnesses(self) -> tuple[Array, Array]:
        points = self.lows[:, None] + (self.highs - self.lows)[:, None] * NODES[4::8]
        return points.ravel(), self.values.reshape(points.size, -1)


class _Fitter:
    """A function, and what is known of it so far."""

    def __init__(
        self, sample: Callable[[Array], Array], tolerance: Array, guesses: Array, tick: float
    ) -> None:
        self._function, self._tolerance = sample, tolerance
        self._guesses, self._tick = guesses, tick
        self._witnesses: list[tuple[Array, Array]] = []
        #: The shape of one value, and the largest magnitude so far in each of its columns.
        self.shape: tuple[int, ...] = ()
        self._scale = np.zeros(1)

    def witness(self, points: Array, values: Array) -> None:
        """Have all later fits reproduce these values."""
        self._witnesses.append((points, values.reshape(len(points), -1)))

    def _ticks(self, lows: Array, highs: Array) -> Array:
        """Return the clock's rounding in each panel."""
        return np.maximum(np.spacing(np.maximum(-lows, highs)), self._tick)

    def _sample(self, points: Array) -> Array:
        values = self._function(points)
        if not self.shape:
            self.shape = values.shape[1:]
            self._tolerance = np.broadcast_to(self._tolerance.T, self.shape[::-1]).T.ravel()
        values = values.reshape(len(points), -1) + 0.0
        self._scale = np.maximum(self._scale, np.abs(values).max(axis=0))
        return values

    def between(self, edges: Array, most: int) -> _Panels:
        """Cut the panels between `edges` until each fits."""
        waiting, found, fits = np.stack([edges[:-1], edges[1:]], axis=1), [], 0
        while True:
            progress.check()
            narrowest = np.minimum(4 * self._ticks(*waiting.T), (edges[-1] - edges[0]) / 2)
            if not len(waiting := waiting[waiting[:, 1] - waiting[:, 0] > narrowest]):
                break
            # The first call tells how many numbers a point has.
            count = (
                max(tiling.WORKING_NUMBERS // (TERMS * len(self._scale)), 1) if self.shape else 16
            )
            panels, good, parts = self._try(*waiting[:count].T)
            found.append(panels.take(good))
            waiting, fits = np.concatenate([waiting[count:], parts]), fits + len(good)
            total = fits + len(waiting)
            if total > most + len(edges) or total * TERMS * len(self._scale) > _MAX_NUMBERS:
                raise TooRough
        if not any(len(panels.lows) for panels in found):
            raise TooRough
        panels = _Panels(*map(np.concatenate, zip(*found, strict=True)))
        return panels.take(panels.lows.argsort())

    def _try(self, lows: Array, highs: Array) -> tuple[_Panels, Array, Array]:
        """Return the panels, which of them fit, and the ends (parts, 2) of the others' parts."""
        widths = highs - lows
        points = lows[:, None] + widths[:, None] * _NODES_AND_ENDS
        inset = np.minimum(self._ticks(lows, highs), widths / 2)[:, None]
        points = np.minimum(np.maximum(points, lows[:, None] + inset), highs[:, None] - inset)
        sampled = self._sample(points.ravel()).reshape(*points.shape, -1)
        values, at_ends = sampled[:, 1:-1], sampled[:, :: TERMS + 1]
        series = series_of(values)
        sizes = np.abs(series)
        tails = sizes[:, -_TAIL:].max(axis=1)

        # Coefficients below `limits` (panels, columns) are negligible.
        limits = self._tolerance / 16 + self._rounding(lows, widths, values, sizes) + 1e-300
        smooth = (tails <= limits).all(axis=1)
        off_ends = (np.abs(_AT_ENDS @ series - at_ends) > TERMS * limits[:, None]).any(axis=2)
        good = smooth & ~off_ends.any(axis=1)
        panels = _Panels(lows, highs, series, values[:, 4::8])
        missed = self._missed(panels, good, TERMS * limits)
        good &= np.isnan(missed)

        # Rounding is told from the function by the level at which the coefficients stop falling.
        floors = np.minimum(3 * tails + 2e-16 * sizes.max(axis=1), limits)
        series[sizes <= np.maximum(floors, self._tolerance / 16)[:, None]] = 0
        if good.all():
            return panels, good, np.zeros((0, 2))

        # The node at which the function is roughest, counted among the nodes and ends.
        roughness = (np.abs(_SIXTH_DIFFERENCES @ values) / limits[:, None]).max(axis=2)
        node = roughness.argmax(axis=1)
        elsewhere = roughness * (np.abs(np.arange(TERMS) - node[:, None]) > 4)
        sharp = np.where(smooth, np.isnan(missed), 30 * elsewhere.max(1) < roughness.max(1))
        node = np.where(smooth, np.where(off_ends[:, 0], 0, TERMS + 1), node + 1)
        around = _NODES_AND_ENDS[np.clip(node[:, None] + [-1, 1], 0, TERMS + 1)]
        around = lows[:, None] + widths[:, None] * np.where(sharp[:, None], around, [0.25, 0.75])
        nearby = missed[:, None] + widths[:, None] * [-1e-3, 1e-3]
        around = np.where(np.isnan(nearby), around, nearby)
        return panels, good, self._parts(lows, highs, around, sharp, missed)[~good].reshape(-1, 2)

    def _rounding(self, lows: Array, widths: Array, values: Array, sizes: Array) -> Array:
        """Return the size (panels, columns) that rounding alone may give a coefficient."""
        # The clock's rounding blurs a function by its slope. A jump leaves the median slope alone.
        slopes = np.abs(values[:, 1:] - values[:, :-1]) / (NODES[1:] - NODES[:-1])[:, None]
        shares = 2 * self._ticks(lows, lows + widths) / widths
        blur = np.sort(slopes, axis=1)[:, TERMS // 2] * shares[:, None]
        # A small value may be the difference of large ones, but may not hide much under them.
        level = 4e-15 * sizes.max(axis=1) + np.minimum(2e-16 * self._scale, 1e3 * self._tolerance)
        level += blur

        # Small coefficients that have stopped falling may be the rounding within the function.
        tails, before = sizes[:, -_TAIL:].max(axis=1), sizes[:, -2 * _TAIL : -_TAIL].max(axis=1)
        flat = (tails > level + self._tolerance / 16) & (4 * tails > before)
        doubted = (flat & (tails < _ROUGHEST * self._scale)).any(axis=1)
        if doubted.any():
            starts = lows[doubted, None] + widths[doubted, None] * [0.17, 0.53, 0.79]
            scatter = rounding(self._sample, starts, 1e-5 * widths[doubted, None])
            level[doubted] += 2 * np.minimum(scatter, _ROUGHEST * self._scale)
        return level

    def _missed(self, panels: _Panels, good: Array, allowed: Array) -> Array:
        """Return for each panel a witness that it fails to reproduce, or NaN."""
        missed = np.full(len(good), np.nan)
        if not (self._witnesses and good.any()):
            return missed
        order = np.flatnonzero(good)[panels.lows[good].argsort()]
        for points, values in self._witnesses:
            owners = order[panels.lows[order].searchsorted(points) - 1]
            margins = np.minimum(points - panels.lows[owners], panels.highs[owners] - points)
            inside = np.flatnonzero(margins > 4 * self._ticks(*panels[:2])[owners])
            owners, x = owners[inside], points[inside]
            fitted = evaluate(*panels[:3], owners, x)
            wrong = (np.abs(fitted - values[inside]) > allowed[owners]).any(axis=1)
            missed[owners[wrong]] = x[wrong]
        return missed

    def _parts(
        self, lows: Array, highs: Array, around: Array, sharp: Array, missed: Array
    ) -> Array:
        """Cut panels at a guess within `around` (panels, 2), or else at a `missed` witness.

        With neither, a `sharp` feature is cut out by both ends of `around`. The rest are halved.
        Returns the ends (panels, 6) of three parts, of which the middle one may be empty.
        """
        single, ticks = np.where(sharp, np.nan, (lows + highs) / 2), self._ticks(lows, highs)
        single = np.where(np.isnan(missed), single, missed)
        if len(self._guesses):
            first = self._guesses.searchsorted(np.maximum(around[:, 0], lows + 8 * ticks))
            stop = self._guesses.searchsorted(np.minimum(around[:, 1], highs - 8 * ticks))
            guess = self._guesses.take((first + stop) // 2, mode="clip")
            single = np.where(stop > first, guess, single)
        left, right = np.where(np.isnan(single), around.T, single)
        left, right = np.minimum(left, highs - ticks), np.maximum(right, lows + ticks)
        return np.array([lows, left, left, right, right, highs]).T
