"""Adaptive piecewise Chebyshev interpolation, with a new panel at each kink or jump.

A *panel* is an interval from `low` to `high`, on which the function is one Chebyshev *series*. Each
real or complex number that the function returns is a *column*, and all columns share the panels.
A panel is accepted if the last terms of its series are negligible, and if the series reproduces the
function at both ends and at all witnesses in it. A *witness* is a point whose value is known
beforehand. Any other panel is split, at the first of these that applies:

1. the candidate breakpoints in it, which the caller has given;
2. a witness that it has missed;
3. a jump, which bisection locates;
4. both sides of a kink;
5. its middle.

A `chebyshev.ChebyshevRule` gives the *nodes* at which a panel is sampled, and the number of last
terms, its *tail*, that must be negligible. The panels that are waiting are all sampled in one call.
A *tick* is the rounding of a point x. A rule's `nodes` are fractions of a panel's width, and
`nodes_and_ends` has 0 and 1 too. Its `at_ends` (2, terms) takes a series to its values at both
ends. A *signal* is one of the functions that are fitted together. The factors in the tests for
kinks, jumps and rounding are empirical.

``chebyshev.evaluate(lows, highs, series, panel, x)`` gives the values (points, columns) at x, each
in its `panel`. `Polynomials` holds one signal's edges and series. `WORKING_NUMBERS` numbers fit in
a working array. A `sizes` array has the magnitudes of a series' terms.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from .._support import progress, tiling
from .._support.arrays import Array
from . import chebyshev
from .polynomials import Polynomials

#: The rule for any panel. It follows about two cycles of a sinusoid.
RULE = chebyshev.ChebyshevRule(terms=32, tail=8)
#: Between two knots of a table or spline a function is a cubic, which fewer samples show.
_CUBIC_RULE = chebyshev.ChebyshevRule(terms=8, tail=4)
#: That rule is tried first if more than so many panels lie between known points.
_FEW_PANELS = 8
#: A panel with several kinks is split at all its breakpoints, if they are at most so many.
_MAX_BREAKPOINTS = 32
#: Once 2,048 panels wait, every 61st is finished first. This pilot sample shows quickly if the
#: whole is too rough. The stride is a prime, so that it does not keep step with a pattern in the
#: panels.
_PILOT_PANELS, _PILOT_STRIDE = 2048, 61
#: The most numbers that are sampled, which bounds the memory.
_MAX_NUMBERS = 2**26
#: A scatter above this share of a function's size is no rounding.
MAX_ROUNDING = 1e-6

#: (terms, terms): the sixth difference at each node, which is large only near a kink or jump. By
#: the angle of the nodes, the values are evenly spaced, and mirrored at both ends.
_SIXTH_DIFFERENCE = np.diff(np.pad(np.eye(RULE.terms), [(3, 3), (0, 0)], "symmetric"), 6, axis=0)
#: Eight uneven fractions of a span. At even steps, rounding can look smooth.
_UNEVEN = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19]) % 1
#: (4, 8): projects values at those fractions on what no cubic has.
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
    breakpoints: ArrayLike = (),
    tick: float = 0.0,
    max_panels: int = 100_000,
) -> list[Polynomials]:
    """Return each signal between `low` and `high` as polynomials, all with the same edges.

    Parameters
    ----------
    sample
        Takes points (points,), strictly between `low` and `high`, and returns finite values
        (points, signals, ...), real or complex. Any further axes are a batch.
    tolerance
        The absolute error: one number, one for each signal, or (signals, ...). The function's own
        rounding comes on top.
    cuts, breakpoints
        Points that are edges in any case, and points that are preferred where an edge is needed.
    witnesses
        Points (points,) and values (points, signals, ...) to reproduce. A feature that is narrower
        than the gaps between the nodes is found if it holds one of them.
    tick
        The rounding of a point, if `sample` makes it coarser, as by adding it to a late time.
    max_panels
        The most panels that are tried, besides those between the cuts. A cycle of a sinusoid takes
        about one, a jump a few, and a kink that is at no breakpoint about twenty.

    Raises
    ------
    TooRough
    """
    if witnesses is None:
        middle = np.array([(low + high) / 2])
        witnesses = middle, sample(middle)
    shape = witnesses[1].shape[1:]  # (signals, ...)
    # Transposed, so that a tolerance for each signal broadcasts along the first axis.
    tolerances = (np.asarray(tolerance, float).T * np.ones(shape[::-1])).T.ravel()
    edges = np.unique(np.concatenate([[low, high], np.clip(cuts, low, high)]))
    # Near 0 floats are finer than elsewhere, but closing in on a jump there must end too.
    tick = max(tick, 1e-9 * math.ulp(high - low))
    fitter = _Fitter(sample, tolerances, edges, np.sort(breakpoints), tick)
    fitter.add_witnesses(*witnesses)
    panels = fitter.refine(edges[:-1], edges[1:], max_panels + len(edges))

    # Closing in on a kink leaves ever narrower panels beside it, which one could replace. So if
    # more than a few edges were searched for, fit again with the kinks and jumps as cuts.
    is_refined = len(panels.lows) > len(edges) + 4
    if is_refined and (~fitter.is_known(panels.lows)).sum() > 4 and len(breaks := panels.breaks()):
        # Four points in each panel keep the new fit from losing a pulse that this one has found.
        points = _points(panels.lows, panels.highs, RULE.nodes[4::8]).ravel()
        fitter.add_witnesses(points, sample(points))
        edges = np.union1d(edges, breaks)
        refitted = fitter.refine(edges[:-1], edges[1:], max_panels + len(edges))
        panels = refitted if len(refitted.lows) < len(panels.lows) else panels

    # Gaps of a few ticks may be left between the panels.
    edges = np.concatenate([[low], (panels.highs[:-1] + panels.lows[1:]) / 2, [high]])
    # (panels, terms, signals, ...)
    series = panels.series.reshape(*panels.series.shape[:2], *shape)
    return [Polynomials(edges, trimmed(series[:, :, k])) for k in range(shape[0])]


def trimmed(series: Array) -> Array:
    """Return `series` (panels, terms, ...) without the last terms that are zero throughout."""
    used_terms = np.flatnonzero(series.any(axis=(0, *range(2, series.ndim))))
    count = used_terms[-1] + 1 if len(used_terms) else 1
    return np.ascontiguousarray(series[:, :count])


def scatter(sample: Callable[[Array], Array], starts: Array, spans: Array | float) -> Array:
    """Measure a function's own rounding, as its scatter about a cubic in very short spans.

    `starts` and `spans` broadcast to (..., tries). Returns (..., columns): the median of the tries,
    since one of them may hold a jump.
    """
    points = starts[..., None] + np.multiply.outer(spans, _UNEVEN)
    values = sample(points.ravel()).reshape(*points.shape, -1)  # (..., tries, 8, columns)
    residuals = _BEYOND_A_CUBIC @ (values - values[..., :1, :])
    return np.median(np.abs(residuals).mean(axis=-2), axis=-2)


def _points(lows: Array, highs: Array, fractions: ArrayLike) -> Array:
    """Return the points (panels, fractions) at some `fractions` of each panel's width."""
    return lows[:, None] + (highs - lows)[:, None] * fractions


class _Panels(NamedTuple):
    """Panels that were accepted."""

    lows: Array  # (panels,)
    highs: Array  # (panels,)
    series: Array  # (panels, terms, columns)

    @classmethod
    def joined(cls, parts: list["_Panels"]) -> "_Panels":
        """Return all panels of the `parts` in rising order, with series of one length."""
        terms = max(part.series.shape[1] for part in parts)
        lows = np.concatenate([part.lows for part in parts])
        highs = np.concatenate([part.highs for part in parts])
        series = np.concatenate([part.padded_series(terms) for part in parts])
        order = lows.argsort()
        return cls(lows[order], highs[order], series[order])

    def padded_series(self, terms: int) -> Array:
        """Return the series with zeros appended, up to so many `terms`."""
        missing = terms - self.series.shape[1]
        return np.pad(self.series, [(0, 0), (0, missing), (0, 0)]) if missing else self.series

    def breaks(self) -> Array:
        """Return the jumps, and both ends of the locally narrowest panels, which hold the kinks."""
        ends = RULE.at_ends[:, : self.series.shape[1]] @ self.series  # (panels, 2, columns)
        steps = np.abs(ends[1:, 0] - ends[:-1, 1])
        is_step = (steps > MAX_ROUNDING * np.abs(ends).max(axis=(0, 1))).any(axis=1)
        is_jump = is_step | (self.highs[:-1] < self.lows[1:])  # (panels − 1,)
        starts_at_jump, ends_at_jump = np.append(False, is_jump), np.append(is_jump, False)

        # A kink's panel is the narrowest of the 6 on each side, and 32 times narrower than one.
        # A jump counts as a panel of no width, so that those beside it are not taken for kinks.
        widths = self.highs - self.lows
        nearby = sliding_window_view(np.pad(widths * ~ends_at_jump, 6, "edge"), 13)
        is_kink = (widths < 1.01 * nearby.min(axis=1)) & (32 * widths < nearby.max(axis=1))
        return np.append(self.lows[is_kink | starts_at_jump], self.highs[is_kink | ends_at_jump])


class _Trials(NamedTuple):
    """Panels that were tried, and what tells where to split them."""

    lows: Array  # (panels,)
    highs: Array  # (panels,)
    #: (panels, terms + 2): the nodes, between the two ends, which are moved inwards by a tick.
    points: Array
    #: (panels, terms + 2, columns): the function there.
    values: Array
    #: (panels, terms, columns): the magnitudes of the series' terms.
    sizes: Array
    #: (panels, columns): the size below which a term is negligible.
    negligible: Array
    #: (panels,): whether the last terms are negligible, and whether the low end is missed.
    has_converged: Array
    misses_low_end: Array
    #: (panels,): a witness that is missed, or NaN.
    missed_witness: Array


class _Fitter:
    """A function, and what is known of it so far."""

    def __init__(
        self,
        sample: Callable[[Array], Array],
        tolerance: Array,
        cuts: Array,
        breakpoints: Array,
        tick: float,
    ) -> None:
        """`tolerance` is (columns,). The `breakpoints` are sorted."""
        self._function, self._tolerance = sample, tolerance
        self._cuts, self._breakpoints, self._tick = cuts, breakpoints, tick
        self._witnesses: list[tuple[Array, Array]] = []
        #: (columns,): the largest magnitude so far.
        self._scale = np.zeros(len(tolerance))

    def add_witnesses(self, points: Array, values: Array) -> None:
        """Have all later panels reproduce these values."""
        self._witnesses.append((points, values.reshape(len(points), -1)))

    def is_known(self, points: Array) -> Array:
        """Return which `points` are cuts or candidate breakpoints."""
        return np.isin(points, np.append(self._cuts, self._breakpoints))

    def _ticks(self, lows: Array, highs: Array) -> Array:
        """Return the rounding (panels,) of a point in each panel."""
        return np.maximum(np.spacing(np.maximum(-lows, highs)), self._tick)

    def _sample(self, points: Array) -> Array:
        """Return the values (points, columns)."""
        values = self._function(points).reshape(len(points), -1) + 0.0  # Integers become floats.
        self._scale = np.maximum(self._scale, np.abs(values).max(axis=0))
        return values

    def refine(self, lows: Array, highs: Array, max_panels: float) -> _Panels:
        """Split panels until each is accepted. Raise `TooRough` after trying `max_panels`."""
        numbers = RULE.terms * len(self._scale)  # in one panel; a trial holds four such arrays
        max_panels = min(max_panels, _MAX_NUMBERS / numbers)
        at_once = max(tiling.WORKING_NUMBERS // 4 // numbers, 1)
        half_length = (highs.max() - lows.min()) / 2
        accepted: list[_Panels] = []
        tried, needs_pilot = 0, True
        while len(lows):
            progress.check()  # for Ctrl-C
            # A panel of a few ticks cannot be resolved, and is left out.
            # But in a range that is itself so short, a panel of over half of it is kept.
            is_wide = highs - lows > np.minimum(4 * self._ticks(lows, highs), half_length)
            lows, highs = lows[is_wide], highs[is_wide]
            if tried + len(lows) > max_panels:
                raise TooRough
            if needs_pilot and tried and len(lows) > _PILOT_PANELS:
                is_pilot = np.arange(len(lows)) % _PILOT_STRIDE == 0
                share = (max_panels - tried) * is_pilot.mean()
                accepted.append(self.refine(lows[is_pilot], highs[is_pilot], share))
                lows, highs, needs_pilot = lows[~is_pilot], highs[~is_pilot], False

            new_lows, new_highs = self._try_and_split(lows[:at_once], highs[:at_once], accepted)
            tried += min(at_once, len(lows))
            lows, highs = np.append(lows[at_once:], new_lows), np.append(highs[at_once:], new_highs)
        if not any(len(panels.lows) for panels in accepted):
            raise TooRough
        return _Panels.joined(accepted)

    def _try_and_split(
        self, lows: Array, highs: Array, accepted: list[_Panels]
    ) -> tuple[Array, Array]:
        """Try panels, and add some to `accepted`. Return the ends of the others' parts."""
        if len(lows) > _FEW_PANELS:
            # Between two known points the function may be a cubic, so try the cheaper rule.
            is_between = self.is_known(np.array([lows, highs])).all(axis=0)
            if is_between.sum() > _FEW_PANELS:
                failed = self._try(_CUBIC_RULE, lows[is_between], highs[is_between], accepted)
                lows = np.append(lows[~is_between], failed.lows if failed else [])
                highs = np.append(highs[~is_between], failed.highs if failed else [])
        if not len(lows) or not (failed := self._try(RULE, lows, highs, accepted)):
            return lows[:0], highs[:0]
        # The panels do not overlap, so the sorted ends of their parts pair up.
        splits = self._splits(failed)
        return np.sort(np.append(failed.lows, splits)), np.sort(np.append(failed.highs, splits))

    def _try(
        self, rule: chebyshev.ChebyshevRule, lows: Array, highs: Array, accepted: list[_Panels]
    ) -> _Trials | None:
        """Sample panels, and add those that pass to `accepted`. Return the others, if any."""
        # The ends are sampled a tick inside, so that a jump at an edge belongs to neither panel.
        inset = np.minimum(self._ticks(lows, highs), (highs - lows) / 2)
        points = _points(lows, highs, rule.nodes_and_ends)
        points = np.minimum(np.maximum(points, (lows + inset)[:, None]), (highs - inset)[:, None])
        values = self._sample(points.ravel()).reshape(*points.shape, -1)
        # (panels, terms, columns) and (panels, 2, columns)
        at_nodes, at_ends = values[:, 1:-1], values[:, :: rule.terms + 1]
        series = rule.series(at_nodes)  # (panels, terms, columns)
        sizes = np.abs(series)
        tails = sizes[:, -rule.tail :].max(axis=1)  # (panels, columns)

        # Terms fall quickly, so if each is below a 16th of the tolerance, their sum is below it.
        term_tolerance = self._tolerance / 16
        rounding = self._rounding(rule, lows, highs, at_nodes, sizes)
        negligible = term_tolerance + rounding + 1e-300  # never 0, as it will divide
        allowed_error = rule.terms * negligible
        has_converged = (tails <= negligible).all(axis=1)
        end_errors = np.abs(rule.at_ends @ series - at_ends)
        misses_end = (end_errors > allowed_error[:, None]).any(axis=2)  # (panels, 2)
        passes = has_converged & ~misses_end.any(axis=1)

        # Drop the terms that are only rounding, which is the level at which they stop falling.
        # Those scatter up to about three times the largest of the tail.
        plateau = np.minimum(3 * tails + 2e-16 * sizes.max(axis=1), negligible)
        series[sizes <= np.maximum(plateau, term_tolerance)[:, None]] = 0

        missed = np.full(len(lows), np.nan)
        if passes.any():
            candidates = _Panels(lows[passes], highs[passes], trimmed(series[passes]))
            missed[passes] = self._missed_witnesses(candidates, allowed_error[passes])
            accepted.append(_Panels(*[field[np.isnan(missed[passes])] for field in candidates]))
            passes &= np.isnan(missed)
        if passes.all():
            return None
        fields = lows, highs, points, values, sizes, negligible, has_converged, misses_end[:, 0]
        return _Trials(*[field[~passes] for field in (*fields, missed)])

    def _rounding(
        self,
        rule: chebyshev.ChebyshevRule,
        lows: Array,
        highs: Array,
        at_nodes: Array,
        sizes: Array,
    ) -> Array:
        """Return the size (panels, columns) that rounding alone may give a term of the series."""
        # The rounding of x, times the slope. The median slope is not changed by a jump.
        gaps = rule.nodes[1:] - rule.nodes[:-1]
        slopes = np.abs(at_nodes[:, 1:] - at_nodes[:, :-1]) / gaps[:, None]  # by panel widths
        median_slope = np.sort(slopes, axis=1)[:, rule.terms // 2]
        rounding = median_slope * (2 * self._ticks(lows, highs) / (highs - lows))[:, None]
        # The rounding of the values: some twenty units in their last place.
        rounding += 4e-15 * sizes.max(axis=1)
        # A small value may be the difference of large ones. But a tall pulse elsewhere must not
        # excuse more than a thousand tolerances.
        rounding += np.minimum(2e-16 * self._scale, 1e3 * self._tolerance)

        # Small terms that have stopped falling may be rounding within the function. Measure that.
        tails = sizes[:, -rule.tail :].max(axis=1)
        before_tails = sizes[:, -2 * rule.tail : -rule.tail].max(axis=1)
        is_plateau = (tails > rounding + self._tolerance / 16) & (4 * tails > before_tails)
        may_be_noisy = (is_plateau & (tails < MAX_ROUNDING * self._scale)).any(axis=1)
        if may_be_noisy.any():
            starts = _points(lows, highs, [0.17, 0.53, 0.79])[may_be_noisy]  # any three fractions
            spans = 1e-5 * (highs - lows)[may_be_noisy, None]
            noise = scatter(self._sample, starts, spans)
            # Single precision may keep one value throughout so short a span. Its digits show it.
            values = at_nodes[may_be_noisy]
            is_single = (values == values.astype(np.complex64)).all(axis=1)
            # Its mean rounding is a quarter of its last place, 2⁻²⁴.
            noise = np.maximum(noise, is_single * 2.0**-26 * np.abs(values).max(axis=1))
            rounding[may_be_noisy] += 2 * np.minimum(noise, MAX_ROUNDING * self._scale)
        return rounding

    def _missed_witnesses(self, panels: _Panels, allowed_error: Array) -> Array:
        """Return for each panel a witness that is off by more than `allowed_error`, or NaN."""
        missed = np.full(len(panels.lows), np.nan)
        # A witness within four ticks of an edge may belong to either side.
        margins = 4 * self._ticks(panels.lows, panels.highs)
        inner_lows, inner_highs = panels.lows + margins, panels.highs - margins
        order = panels.lows.argsort()
        for points, values in self._witnesses:
            # The last panel that begins below each point.
            panel = order[panels.lows[order].searchsorted(points) - 1]  # (points,)
            is_inside = (inner_lows[panel] < points) & (points < inner_highs[panel])
            inside = np.flatnonzero(is_inside)
            panel, points, values = panel[inside], points[inside], values.take(inside, axis=0)
            errors = np.abs(chebyshev.evaluate(*panels, panel, points) - values)
            # The points at which any column is off.
            rows = np.flatnonzero(errors > allowed_error.take(panel, axis=0)) // errors.shape[1]
            missed[panel[rows]] = points[rows]
        return missed

    def _splits(self, failed: _Trials) -> Array:
        """Return the points at which to split the `failed` panels, by the list at the top."""
        lows, highs, missed = failed.lows, failed.highs, failed.missed_witness
        ticks, has_missed = self._ticks(lows, highs), ~np.isnan(missed)
        is_local, beside = _local_feature(failed)
        has_kinks = _has_kinks(failed) & ~is_local & ~has_missed
        rows = np.arange(len(lows))[:, None]
        bracket = failed.points[rows, beside]  # (panels, 2): both sides of a local feature

        # Find the breakpoints in a window: around the local feature or the missed witness, in all
        # of a panel with several kinks, and else in its middle half. None may be at an end,
        # or within 8 ticks of it, which would leave a part that is too narrow to resolve.
        window = np.where(is_local[:, None], bracket, _points(lows, highs, [0.25, 0.75]))
        window[has_kinks] = _points(lows, highs, [0, 1])[has_kinks]
        around_missed = missed[:, None] + np.outer(highs - lows, [-1e-3, 1e-3])
        window[has_missed] = around_missed[has_missed]
        first = self._breakpoints.searchsorted(np.maximum(window[:, 0], lows + 8 * ticks))
        stop = self._breakpoints.searchsorted(np.minimum(window[:, 1], highs - 8 * ticks))
        has_breakpoint = stop > first

        # Choose two points (panels, 2). If they are equal, the empty part between is left out.
        point = np.where(has_missed, missed, (lows + highs) / 2)
        point[has_breakpoint] = self._breakpoints[(first + stop)[has_breakpoint] // 2]
        pairs = np.array([point, point]).T
        if (is_searched := is_local & ~has_breakpoint).any():
            inputs = bracket, failed.values[rows, beside], failed.negligible, ticks
            pairs[is_searched] = self._bisected(*[array[is_searched] for array in inputs])

        # A bracket that reaches an end stops there. But no part may be the whole panel again.
        lower, upper = pairs.T
        lower = np.where(lower <= lows + ticks, lows, np.minimum(lower, highs - ticks))
        upper = np.where(upper >= highs - ticks, highs, np.maximum(upper, lows + ticks))
        # A panel with several kinks is also split at all its breakpoints, if they are few.
        takes_all = np.flatnonzero(has_kinks & (stop - first <= _MAX_BREAKPOINTS))
        further = [self._breakpoints[first[k] : stop[k]] for k in takes_all]
        return np.concatenate([lower, upper, *further])

    def _bisected(self, brackets: Array, values: Array, negligible: Array, ticks: Array) -> Array:
        """Return `brackets` (panels, 2), with both ends at the jump in each that holds one.

        `values` (panels, 2, columns) are those at their ends, and a change counts in units of
        `negligible` (panels, columns). Bisection keeps the half with the
        larger change. At a jump that change stays, and elsewhere it falls with the width.
        """

        def change(lower: Array, upper: Array) -> Array:
            """Return (panels,): the largest difference of any column, in those units."""
            return (np.abs(upper - lower) / negligible).max(axis=1)

        lows, highs = brackets.T
        at_lows, at_highs = values[:, 0], values[:, 1]  # (panels, columns)
        # Once the change has fallen to a quarter, there is no jump.
        least_change = change(at_lows, at_highs) / 4
        is_jump = least_change > 0
        while (is_open := is_jump & (highs - lows > ticks)).any():
            middles = np.where(is_open, (lows + highs) / 2, lows)
            sampled = self._sample(middles[is_open])
            at_middles = at_lows.astype(np.result_type(at_lows, sampled))
            at_middles[is_open] = sampled
            is_below = change(at_lows, at_middles) > change(at_middles, at_highs)
            lows, highs = np.where(is_below, [lows, middles], [middles, highs])
            at_lows = np.where(is_below[:, None], at_lows, at_middles)
            at_highs = np.where(is_below[:, None], at_middles, at_highs)
            is_jump &= change(at_lows, at_highs) > least_change
        return np.where(is_jump[:, None], highs[:, None], brackets)


def _local_feature(failed: _Trials) -> tuple[Array, Array]:
    """Return which panels fail at one place only, and the two of their `points` beside it.

    The shapes are (panels,) and, for the indices of those points, (panels, 2).
    """
    differences = np.abs(_SIXTH_DIFFERENCE @ failed.values[:, 1:-1])
    roughness = (differences / failed.negligible[:, None]).max(axis=2)  # (panels, nodes)
    roughest = roughness.argmax(axis=1)
    # One kink shows at four nodes on each side. It counts if it is 30 times rougher than the rest.
    is_far = np.abs(np.arange(RULE.terms) - roughest[:, None]) > 4
    stands_out = roughness.max(axis=1) > 30 * (roughness * is_far).max(axis=1)

    # A series that has converged, and has missed no witness, has missed one of its ends.
    is_local = np.where(failed.has_converged, np.isnan(failed.missed_witness), stands_out)
    missed_end = np.where(failed.misses_low_end, 0, RULE.terms + 1)
    point = np.where(failed.has_converged, missed_end, roughest + 1)
    return is_local, np.clip(point[:, None] + [-1, 1], 0, RULE.terms + 1)


def _has_kinks(failed: _Trials) -> Array:
    """Return which panels (panels,) have a series that is small at its end, but falls slowly.

    With kinks the terms fall as a power of their order, by less than 10 over the length of the
    tail. Those of a smooth function either have not begun to fall, or fall far more quickly.
    """
    tails = failed.sizes[:, -RULE.tail :].max(axis=1)  # (panels, columns)
    before_tails = failed.sizes[:, -2 * RULE.tail : -RULE.tail].max(axis=1)
    is_small = 10 * tails < failed.sizes.max(axis=1)
    return ((tails > failed.negligible) & is_small & (10 * tails > before_tails)).any(axis=1)
