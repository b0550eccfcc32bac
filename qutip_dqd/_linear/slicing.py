"""Cut a window into slices for the Taylor series method, and bound the order that each needs.

The window's equation is dv/dt = v · Σ_f g_f(t) G_f. In a *slice*, x runs from 0 to 1, and each g_f
is replaced by its Chebyshev interpolant, written in powers of x. Let aⱼ bound the norm of the
generator's coefficient of xʲ. The solution's series is then majorised by that of

    exp(A(x)),   A(x) = Σⱼ aⱼ xʲ⁺¹ / (j + 1).

So no term exceeds exp(A(1)), and by Cauchy's estimate all terms after the order M add up to at most
exp(A(r)) / rᴹ, for any radius r ≥ 2. A(1) is called the slice's *reach*.

A *window* is the span of time that is solved, from t = 0 to 1, for some *members* of the batch.
Each *waveform* makes one or two of the g_f. An *interval* is a part in which all of them are
smooth. ``window.intervals()`` gives their `edges` (members, intervals + 1), and three arrays
(intervals,) in radians. Each is the interval's width times a bound for all members: `constant_norm`
on the norm of the generator's constant part, `varying_norm` on that of the rest, and `radians` on
the angular frequency of any g_f. ``window.values(edges, nodes)`` gives each g_f, times the slice's
width, at some fractions of each slice, and ``window.function_norms()`` bounds each ‖G_f‖.

`Slices` holds the `edges`, each function's `polynomials`, their `degrees` (slices, functions), the
`norm_bounds` aⱼ, and the order M after which the rest is below the `tolerance`. The *majorant* is
A(r).
"""

import itertools
import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from .._support import tiling
from .._support.arrays import Array
from .taylor import Slices
from .window import Window

# In a slice, a function's phase advances by at most 2 rad. Then 14 nodes interpolate it to 1e-15.
_MAX_RADIANS, _NODES = 2.0, 14
# Long slices take fewer products, but their terms are large and cancel. The rounding errors of a
# solution that spans R radians add up to at most 2e-18 · R · exp(reach). So the reach is
# log(_ROUNDING_SCALE / R), which holds them to 2e-12, within these limits.
_MIN_REACH, _MAX_REACH, _ROUNDING_SCALE = 3.0, 8.0, 1e6
# The series are cut off so that their errors add up to the first number, relative to the state.
# One slice's share of that stays within the other two: below the first, rounding hides it.
_TOTAL_TOLERANCE, _MIN_TOLERANCE, _MAX_TOLERANCE = 1e-12, 1e-17, 1e-14
# A slice is halved if it needs more orders than this, or if its reach is this much too long.
_MAX_ORDER, _REACH_MARGIN = 64, 1.1
# The radii r. The first gives the reach, and the others are tried in Cauchy's estimate.
_RADII = np.array([1.0, 2, 2.5, 3, 4, 6, 8, 16, 64, 1024])
# An interval in which nothing varies takes one exponential if it spans more radians than this, and
# more than size² / 4 for vectors of that size. Slices would take longer; both limits are empirical.
_EXPONENTIAL_FROM = 64.0


class ConstantInterval(NamedTuple):
    """A long interval in which no function varies. It may be stiff."""

    #: (members, 2): its start and its end.
    edges: Array
    #: (members, functions): each g_f times the interval's width.
    values: Array
    #: A bound on the norm of Σ_f values_f G_f.
    norm: float


class Slicing:
    """The slices of a window.

    Attributes
    ----------
    count : float
        Their number, before any is halved.
    radians : float
        The sum of their reaches.
    nodes : int
        The number of coefficients in a function's polynomial.
    """

    def __init__(self, window: Window, repeats: float) -> None:
        """The solution passes through the window so many times, and its errors add up."""
        self._window, self._intervals = window, window.intervals()
        # Each is (intervals,). `phase` is how far the quickest g_f advances in the interval.
        _, constant_norm, varying_norm, phase = self._intervals

        # A long constant interval takes one exponential, if memory has room for dense matrices.
        vector_size = window.terms.size
        long_from = max(_EXPONENTIAL_FROM, vector_size**2 / 4)
        is_long = (varying_norm == 0) & (constant_norm > long_from)
        self._is_exponential = is_long & window.terms.may_be_dense
        norms = (constant_norm + varying_norm) * ~self._is_exponential
        self.radians = float(norms.sum())

        reach = math.log(_ROUNDING_SCALE) - math.log1p(self.radians * repeats)
        self._reach = min(max(reach, _MIN_REACH), _MAX_REACH)
        # Count each interval's slices. With n of them, the powers x⁰ and x¹ give each the reach
        #     norms / n + varying_norm · phase / (2n²).
        # That is at most R if n = norms / R + √(varying_norm · phase / (2R)). The 4 is √(2R) at
        # `_MAX_REACH`. If this gives too few slices, `_slices` halves them.
        for_norm = norms / self._reach + np.sqrt(varying_norm * phase) / 4
        self._counts = np.floor(np.maximum(for_norm, phase / _MAX_RADIANS)) + 1
        self.count = float(self._counts.sum())
        tolerance = _TOTAL_TOLERANCE / (self.count * repeats)
        self._tolerance = min(max(tolerance, _MIN_TOLERANCE), _MAX_TOLERANCE)

        # A waveform is exp(i · angle · t) times its envelope, which is piecewise polynomial or
        # None. With no angle in any member it is that polynomial, which needs degree + 1 nodes.
        nodes = [
            _NODES
            if waveform.envelope is None or waveform.angle.any()
            else waveform.envelope.degree + 1
            for waveform in window.waveforms
        ]
        self.nodes = min(max(nodes, default=1), _NODES)

    def parts(self, max_slices: int) -> Iterator[tuple[float, Slices | ConstantInterval]]:
        """Yield about `max_slices` at a time, each time with their fraction of all slices."""
        slices_before = np.append(0, self._counts.cumsum()).astype(int)  # (intervals + 1,)
        # An interval that takes an exponential is a part of its own.
        is_boundary = np.append(self._is_exponential, True) | np.append(True, self._is_exponential)
        boundaries = np.flatnonzero(is_boundary).tolist()
        for first, stop in itertools.pairwise(boundaries):
            if self._is_exponential[first]:
                # The functions are constant, so read them at the middle of this one slice.
                edges = self._intervals.edges[:, first : stop + 1]
                values = self._window.values(edges, np.array([0.5]))[:, 0, :, 0]
                norm = self._intervals.constant_norm[first]
                yield 1 / self.count, ConstantInterval(edges, values, norm)
                continue
            for chunk in tiling.chunks(slices_before[stop] - slices_before[first], max_slices):
                # For each edge of the chunk's slices: its number, its interval, and where in that.
                numbers = slices_before[first] + np.arange(chunk.start, chunk.stop + 1)
                interval = slices_before[1:-1].searchsorted(numbers, "right")
                fraction = (numbers - slices_before[interval]) / self._counts[interval]
                low, high = (
                    self._intervals.edges[:, interval],
                    self._intervals.edges[:, interval + 1],
                )
                edges = np.where(fraction < 1, low + fraction * (high - low), high)
                yield (len(numbers) - 1) / self.count, self._slices(edges)

    def _slices(self, edges: Array) -> Slices:
        """Return the slices between `edges` (members, slices + 1). Halve any that is too long."""
        function_norms = self._window.function_norms()
        while True:
            polynomials = self._polynomials(edges, function_norms)
            magnitudes = np.abs(polynomials).max(axis=0)  # (slices, functions, j)
            norm_bounds = function_norms @ magnitudes  # (slices, j)
            exponents = np.arange(1, norm_bounds.shape[1] + 1)[:, None]
            majorant = norm_bounds @ (_RADII**exponents / exponents)  # A(r), (slices, radii)
            # Solve exp(A(r)) / rᴹ = tolerance for the order M, and take the best radius.
            orders = (majorant[:, 1:] - math.log(self._tolerance)) / np.log(_RADII[1:])
            orders = orders.min(axis=1)
            is_too_long = (orders > _MAX_ORDER) | (majorant[:, 0] > _REACH_MARGIN * self._reach)
            if not is_too_long.any():
                break
            halved = np.flatnonzero(is_too_long)
            middles = (edges[:, halved] + edges[:, halved + 1]) / 2
            edges = np.insert(edges, halved + 1, middles, axis=1)

        degrees = ((magnitudes > 0) * np.arange(magnitudes.shape[2], dtype=np.int64)).max(axis=2)
        max_order = math.ceil(orders.max())
        edges = np.ascontiguousarray(edges)
        return Slices(edges, polynomials, degrees, norm_bounds, max_order, self._tolerance)

    def _polynomials(self, edges: Array, function_norms: Array) -> Array:
        """Return each function's coefficients of xʲ, (members, slices, functions, j)."""
        nodes, to_chebyshev, to_powers = _interpolation(self.nodes)
        values = self._window.values(edges, nodes)  # (members, slices, functions, nodes)
        # Taking out the first value keeps a constant exact.
        series = _times(values - values[..., :1], to_chebyshev)
        series[..., 0] += values[..., 0]

        # Drop the Chebyshev coefficients that are only rounding, or too small to matter.
        rounding = 2e-16 * np.abs(values).max(axis=-1, keepdims=True)
        negligible = self._tolerance / (function_norms[:, None] + 1e-200)  # never divides by 0
        series[..., 1:] *= np.abs(series[..., 1:]) > np.maximum(rounding, negligible)
        used = np.flatnonzero(series.any(axis=(0, 1, 2))).max(initial=0) + 1
        return _times(series[..., :used], to_powers[:used, :used])


def _times(rows: Array, matrix: Array) -> Array:
    """Return `rows` (..., n) @ `matrix` (n, n) as one product, which is quicker than a stack."""
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(rows.shape)


@cache
def _interpolation(count: int) -> tuple[Array, Array, Array]:
    """Return `count` Chebyshev nodes between 0 and 1, and two matrices that act on rows.

    The first takes values at the nodes to a Chebyshev series, and the second that to powers of x.
    """
    nodes = chebyshev.chebpts1(count)
    to_chebyshev = np.linalg.inv(chebyshev.chebvander(nodes, count - 1)).T
    to_powers = np.zeros((count, count))
    for k in range(count):
        to_powers[k, : k + 1] = Chebyshev.basis(k, domain=[0, 1]).convert(kind=Polynomial).coef
    return (nodes + 1) / 2, to_chebyshev, to_powers
