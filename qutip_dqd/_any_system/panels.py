"""Describe one period of some signals by polynomials, with a new panel at each kink or jump."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._support import progress
from .._support.arrays import Array
from . import limits

#: Chebyshev terms in a panel. The last `_TAIL` of them must be negligible.
TERMS = 32
_TAIL = 8
#: The most fits in a period. A cycle of a sinusoid takes two, and finding a jump takes a hundred.
_MOST_FITS = 50_000

_ANGLES = math.pi * (np.arange(TERMS)[::-1] + 0.5) / TERMS
#: Where a panel is sampled, as fractions of its width.
NODES = (1 + np.cos(_ANGLES)) / 2
# Angles are reduced as whole numbers, or the rounding of large ones would bias every period alike.
_HALF_TURNS = np.outer(np.arange(TERMS), 2 * np.arange(TERMS)[::-1] + 1) % (4 * TERMS) / (2 * TERMS)
#: Gives the values at `NODES` from a series.
AT_NODES = np.cos(math.pi * _HALF_TURNS).T
_TO_SERIES = AT_NODES.T * (2 / TERMS)
_TO_SERIES[0] /= 2
_AT_ENDS = chebyshev.chebvander([-1.0, 1.0], TERMS - 1)


class TooRough(Exception):
    """No number of panels that is worth solving describes the signals."""


class Panels(NamedTuple):
    """Piecewise polynomials in the time since a period began."""

    #: (panels + 1), from 0 to the period.
    edges: Array
    #: (panels, TERMS, signals)
    series: Array

    def locate(self, phases: Array) -> Array:
        """Return the panel of each time."""
        return np.clip(self.edges.searchsorted(phases, "right") - 1, 0, len(self.series) - 1)

    def at(self, phases: Array) -> Array:
        """Return the values (phases, signals)."""
        panel = self.locate(phases)
        fractions = (phases - self.edges[panel]) / np.diff(self.edges)[panel]
        polynomials = chebyshev.chebvander(2 * fractions - 1, TERMS - 1)
        if len(self.series) == 1:
            return _combine(polynomials, self.series[0])
        values = np.empty((len(phases), self.series.shape[-1]), self.series.dtype)
        order = np.argsort(panel, kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(panel[order])) + 1):
            values[chosen] = _combine(polynomials[chosen], self.series[panel[chosen[0]]])
        return values

    @property
    def slopes(self) -> Array:
        """A bound (panels, signals) on the derivatives."""
        return np.arange(TERMS) ** 2 @ np.abs(self.series) * (2 / np.diff(self.edges))[:, None]


def _combine(polynomials: Array, series: Array) -> Array:
    """Return their product, without making the real `polynomials` complex."""
    return (polynomials @ np.ascontiguousarray(series).view(float)).view(series.dtype)


def series_of(values: Array) -> Array:
    """Return the series (..., TERMS, signals) of values at `NODES`. A constant stays exact."""
    series = _TO_SERIES @ (values - values[..., :1, :])
    series[..., 0, :] += values[..., 0, :]
    return series


class _Panel(NamedTuple):
    low: float
    high: float
    series: Array
    tolerance: Array
    #: Times and values from the narrower panels that this one replaces.
    witnesses: tuple[Array, Array]


class Fit:
    """Fits the period that begins at `start`, to the `tolerance` of each signal."""

    def __init__(
        self, sample: Callable[[Array], Array], start: float, period: float, tolerance: Array
    ) -> None:
        self._sample, self._start, self._period, self._tolerance = sample, start, period, tolerance
        #: The clock's rounding.
        self.tick = math.ulp(max(abs(start), abs(start + period), period))

    def panels(self, cuts: Array, landmarks: Array) -> Panels:
        """Halve panels until each fits, from those between `cuts`, and then join those that can be.

        A panel is cut at one of the `landmarks` rather than in the middle, if it holds any.
        """
        edges = np.unique([0.0, *cuts, self._period]).tolist()
        waiting = list(zip(edges[-2::-1], edges[:0:-1], strict=True))
        most = min(_MOST_FITS, 16 * limits.NUMBERS // (TERMS * len(self._tolerance)) + 200)
        found: list[_Panel] = []
        for _ in range(most):
            if not waiting:
                break
            progress.check()
            low, high = waiting.pop()
            if high - low <= 4 * self.tick and high - low < self._period:
                continue  # The clock cannot resolve this, so it falls to a neighbour.
            if panel := self._fit(low, high):
                found.append(panel)
            else:
                inside = landmarks[slice(*landmarks.searchsorted([low + self.tick * 8, high]))]
                inside = inside[inside < high - self.tick * 8]
                middle = float(inside[len(inside) // 2]) if len(inside) else (low + high) / 2
                waiting += [(middle, high), (low, middle)]
        if waiting or not found:
            raise TooRough
        joined = found[:1]
        for panel in found[1:]:
            if both := self._join(joined[-1], panel):
                joined[-1] = both
            else:
                joined.append(panel)
        inner = [(a.high + b.low) / 2 for a, b in itertools.pairwise(joined)]
        return Panels(np.array([0.0, *inner, self._period]), np.array([p.series for p in joined]))

    def _fit(self, low: float, high: float) -> _Panel | None:
        phases = low + (high - low) * NODES
        ends = [low + self.tick, high - self.tick]
        values = self._sample(self._start + np.append(phases, ends))
        values, at_ends = values[:TERMS], values[TERMS:]
        series = series_of(values)
        # The clock's rounding blurs a signal by its slope. A jump leaves the median slope alone.
        steps = np.abs(np.diff(values, axis=0)) / (np.diff(NODES) * (high - low))[:, None]
        tolerance = self._tolerance + 2 * self.tick * np.sort(steps, axis=0)[TERMS // 2]
        if (np.abs(series[-_TAIL:]) > tolerance).any():
            return None
        if (np.abs(_AT_ENDS @ series - at_ends) > TERMS * tolerance).any():
            return None
        return _Panel(low, high, series, tolerance, (phases[::8], values[::8]))

    def _join(self, first: _Panel, second: _Panel) -> _Panel | None:
        both = self._fit(first.low, second.high)
        if both is None:
            return None
        # The wider panel's samples may have missed a narrow feature.
        phases, values = map(np.concatenate, zip(first.witnesses, second.witnesses, strict=True))
        fitted = Panels(np.array([both.low, both.high]), both.series[None]).at(phases)
        if (np.abs(fitted - values) > TERMS * both.tolerance).any():
            return None
        return both._replace(witnesses=(phases, values))
