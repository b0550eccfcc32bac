"""Fit the signals of one piece by polynomials, and make sure that the fit has missed nothing.

A *piece* is the time between two switches, and a *signal* is a coefficient or an operator function.
Each of a signal's numbers, for each member of the batch, is one *column* of the fit. A *panel* is
an interval with one Chebyshev series. The stages are:

1. Sample at the `SampleTimes`. As many as memory allows are *witnesses*, which `fit.fit` must
   reproduce. With a period, only the first one is fitted.
2. Compare the fit with the other samples. Those that it misses become witnesses, and it is fitted
   again. With a period, a later sample that does not repeat the first period is refused.
3. In every panel, compare the signals with QuTiP's single calls, in case a shortcut was wrong.

A `Hint` is a piece as the user gives it: `start`, `stop`, and a `period` or None. The `Coverage`
holds what the samples of all pieces depend on: the output times, the run's length, ``max_step``,
and whether the period must go on for ever (`is_endless`). A `Batch` holds named arrays that
broadcast to its `shape`, written ``...``, and a *member* is one element of that shape.
``batch.only(signal.names)`` has length 1 along the axes that a signal does not depend on. A
signal's *width* is the count of its numbers: 1 for a coefficient.

An error δ in a column changes the state by at most δ times the column's *sensitivity*: twice the
largest entry that it multiplies, times the duration.

A signal's ``sample`` gives values (times, width, ...). A *single call* is QuTiP's own, for one time
and one member, and a *shortcut* is any quicker way to those values. ``verify`` compares the two,
and ``verified_sample`` does so before it samples. `fit.fit` returns `Polynomials`: the ``edges`` of
the panels and their ``series``. `fit.RULE` has the Chebyshev ``nodes`` as fractions of a panel,
their number ``terms``, and ``series``, which turns values at the nodes into coefficients.

Of the `SampleTimes`, ``earliest`` and ``latest`` bound all samples, just inside the piece. The fit
counts time from ``origin``, which rounds it by ``tick``, and ends at ``fit_stop``. The ``knots``
are times at which a signal is known to change its form, and the ``breakpoints`` are candidates for
such times. `endless_times` gives times from 0 on, in every decade and beside each breakpoint.
Multiples of `GOLDEN`, 0.618..., spread evenly over a unit interval and avoid round numbers.

An `Equation` holds the operators. Its ``roles`` tell which of them are collapse operators (`JUMP`),
and its ``weighted`` lists their entries. ``tiling.WORKING_NUMBERS`` is the size to which temporary
arrays are held. ``fit.MAX_ROUNDING`` is the largest share of a signal that may pass for rounding.
``chebyshev.evaluate`` and ``Polynomials.at`` give a fit's values (times, columns).
``progress.check`` lets Ctrl-C stop the work.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._linear import chebyshev, fit
from ..._linear.polynomials import Polynomials
from ..._support import progress, tiling
from ..._support.arrays import Array
from .. import limits
from .batch import Batch
from .equation import JUMP, Equation
from .sample_times import GOLDEN, Coverage, Hint, SampleTimes, endless_times
from .signals import Signal

#: The change in the state that the fit's error may cause.
_STATE_TOLERANCE = 1e-12
#: The witnesses hold at most so many numbers (32 MB), but have at least so many times.
_MAX_WITNESS_NUMBERS, _MIN_WITNESSES = 4 * tiling.WORKING_NUMBERS, 64
#: NumPy reduces fewer columns than this many times more quickly if each is contiguous.
_FEW_COLUMNS = 8
#: The most times that a piece is fitted, each with the samples that the last fit has missed.
_MAX_FITS = 16
#: Beyond `limits.RADIANS`, only signals that are constant between their jumps can be solved. A fit
#: then ends after so many panels, so that the refusal does not have to wait for it.
_PANELS_IF_STIFF = 2**16
#: A signal that is not proved constant must keep its value to this share.
_CONSTANT_TOLERANCE = 1e-14
#: After the run, a period need only be right to this share, and is checked over so many periods.
_PERIOD_TOLERANCE, _ENDLESS_PERIODS = 1e-12, 1e10
#: The rounding of a periodic fit is averaged until it changes the state by no more than this.
_AVERAGED_ERROR = 1e-9
#: A sample may differ from the fit by so many tolerances, and by this share of the largest term of
#: its series. Both margins are empirical.
_MISFIT_TOLERANCES, _SERIES_ROUNDING = 4, 3e-13
#: Rounding is measured in spans of this share of a period. They are so short that a cubic follows
#: any signal that can be fitted.
_NOISE_SPAN = 4e-7


class SignalFit(NamedTuple):
    """A signal's Chebyshev series on each panel, and the error allowed in each number."""

    series: Array  # (panels, degree + 1, width, ...)
    tolerance: Array  # (width,)


def fit_signals(
    equation: Equation,
    signals: list[Signal],
    batch: Batch,
    hint: Hint,
    coverage: Coverage,
    max_panels: int,
) -> tuple[Array, dict[Signal, SignalFit]]:
    """Fit some of an equation's `signals` in the piece `hint`. Return the panels' edges too.

    Raises `fit.TooRough` if `max_panels` are not enough, and `signals.ShortcutFailed`.
    """
    while True:
        with contextlib.suppress(_NewEntries):
            return _Piece(equation, signals, batch, hint, coverage).fit(max_panels)


def constant_values(signal: Signal, batch: Batch) -> Array:
    """Return a signal's values (1, width, ...) for a steady state. Refuse it if they change."""
    if (values := signal.steady(batch)) is not None:
        return values  # A trace has proved it constant.
    times = endless_times([signal])
    values = signal.verified_sample(times[:1], batch)
    # Only a few times are taken at once, so that a change is refused before a late time can
    # overflow. The choice of a 64th of them, and at least 8, is empirical.
    at_once = min(tiling.WORKING_NUMBERS // values.size, max(len(times) // 64, 8))
    for chunk in tiling.chunks(len(times), at_once):
        later = signal.verified_sample(times[chunk], batch)
        is_same_width = later.shape[1:] == values.shape[1:]
        if not (is_same_width and np.allclose(later, values, rtol=_CONSTANT_TOLERANCE, atol=0)):
            raise ValueError(
                f"{signal.name} depends on time, so there is no steady state. Give the period with "
                "which it repeats, for the mean over one, or use mesolve"
            )
    return values


class _NewEntries(Exception):
    """An operator function has returned entries that were zero so far, which add columns."""


class _Piece:
    """The samples and the fit of one piece."""

    def __init__(
        self,
        equation: Equation,
        signals: list[Signal],
        batch: Batch,
        hint: Hint,
        coverage: Coverage,
    ) -> None:
        """Sample the `signals` in the piece `hint`, and set the error allowed in each column."""
        self._signals, self._batch, self._coverage = signals, batch, coverage
        self._start, self._stop, self._period = hint.start, hint.stop, hint.period
        self._duration = hint.stop - hint.start
        self._times = SampleTimes(signals, batch, hint, coverage)
        #: For each signal, the shape (width, ...) of its columns. And where those columns end.
        self._shapes = [(signal.width, *batch.only(signal.names).shape) for signal in signals]
        self._column_ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        self._columns = int(self._column_ends[-1])

        # Stage 1. With no room for all as witnesses, they are thinned, and all are checked later.
        times = self._times.usual()  # the outputs, even steps, and both sides of breakpoints
        # With a period, the fit stops after the first one.
        fitted_times = times[: times.searchsorted(self._times.fit_stop)]
        room = max(_MAX_WITNESS_NUMBERS // self._columns, _MIN_WITNESSES)
        stride = len(fitted_times) // room + 1
        self._witness_times = fitted_times[::stride]
        self._check_times = times[len(fitted_times) :] if stride == 1 else times
        self._witness_values = self._sample(self._witness_times)  # (times, columns)
        if self._columns < _FEW_COLUMNS:
            self._witness_values = np.asfortranarray(self._witness_values)

        rates, fastest = self._rates(equation)
        #: (columns,). The small number keeps the tolerance finite if a column multiplies nothing.
        self._sensitivity = rates * self._duration + 1e-100
        self._tolerance = _STATE_TOLERANCE / self._sensitivity
        #: The largest constant entry of the operators, times the time that is fitted.
        self._radians = fastest * (self._times.fit_stop - hint.start)

    def _sample(self, times: Array) -> Array:
        """Return the values (times, columns). They are real if they can be."""
        latest = math.inf if self._coverage.is_endless else self._times.latest
        times = np.minimum(np.maximum(times, self._times.earliest), latest)
        parts = [signal.sample(times, self._batch) for signal in self._signals]
        if [part.shape[1] for part in parts] != [shape[0] for shape in self._shapes]:
            raise _NewEntries
        values = np.concatenate([part.reshape(len(times), -1) for part in parts], axis=1)
        return values.real if values.dtype == complex and not values.imag.any() else values

    def _rates(self, equation: Equation) -> tuple[Array, float]:
        """Return the rates of change of the state that a unit of each column brings (columns,).

        Also return the largest constant entry of H and of any superoperator.
        """
        # Each entry of the operators is multiplied by one number. Number 0 is the constant 1, and
        # the others are those of all the equation's signals in turn.
        entries, number_of_entry = equation.weighted  # An entry's label is its operator.
        widths = [signal.width for signal in equation.signals]
        first_number = dict(zip(equation.signals, np.cumsum([1, *widths]).tolist(), strict=False))
        number_of_column = np.concatenate(
            [
                first_number[signal] + np.arange(width).repeat(math.prod(members))
                for signal, (width, *members) in zip(self._signals, self._shapes, strict=True)
            ]
        )
        # The largest magnitude of each number among the witnesses; 1 for those not sampled here.
        peaks = np.ones(1 + sum(widths))  # (numbers,)
        peaks[number_of_column] = 0
        np.maximum.at(peaks, number_of_column, np.abs(self._witness_values).max(axis=0))

        # A collapse operator enters as its square, so its error is multiplied by √rate. One that is
        # off in these samples may be on in others, so the rate is at least 1 / duration.
        sizes = np.abs(entries.value)
        is_collapse = equation.roles[entries.label] == JUMP
        root_rate = (sizes * peaks[number_of_entry])[is_collapse].max(initial=0.0)
        root_rate += self._duration**-0.5
        # The 2 comes from the two sides of a commutator, or from the square.
        rates = np.zeros(len(peaks))
        np.maximum.at(rates, number_of_entry, 2 * sizes * np.where(is_collapse, root_rate, 1))
        fastest = sizes[(number_of_entry == 0) & ~is_collapse].max(initial=0.0)
        return rates[number_of_column], float(fastest)

    def fit(self, max_panels: int) -> tuple[Array, dict[Signal, SignalFit]]:
        """Return the edges (panels + 1,) of the panels, and each signal's fit on them."""
        # `limits.RADIANS` is the most that the solver can follow where operators vary smoothly.
        is_stiff = self._radians > limits.RADIANS and max_panels > _PANELS_IF_STIFF
        try:
            fitted = self._fit_all_samples(_PANELS_IF_STIFF if is_stiff else max_panels)
        except fit.TooRough:
            if not is_stiff:
                raise
            raise ValueError(
                f"The fastest rate times the {'period' if self._period else 'time'} is at least "
                f"{self._radians:.2g}, over the limit of {limits.RADIANS:,} for operators that "
                "vary as quickly as these. Give the shortest period, or use qutip.mesolve"
            ) from None

        # Stage 3. Here `verify` raises if a shortcut differs. Each panel gives one point that is no
        # node.
        in_panels = fitted.edges[:-1] + GOLDEN * (fitted.edges[1:] - fitted.edges[:-1])
        for signal in self._signals:
            signal.verify(self._times.origin + in_panels, self._batch)

        fits = {}
        for signal, shape, end in zip(self._signals, self._shapes, self._column_ends, strict=True):
            columns = slice(end - math.prod(shape), end)
            series = fitted.series[..., columns].reshape(*fitted.series.shape[:2], *shape)
            tolerance = self._tolerance[columns].reshape(shape[0], -1).max(axis=1)  # over members
            fits[signal] = SignalFit(series, tolerance)
        return fitted.edges, fits

    def _fit_all_samples(self, max_panels: int) -> Polynomials:
        """Stage 2. Return the fit, whose series is (panels, degree + 1, columns)."""
        origin = self._times.origin  # The fit's variable x is the time since then.
        low, high = (0.0, self._period) if self._period else (self._start, self._stop)
        times, values = self._witness_times, self._witness_values
        cuts = self._times.knots - origin  # These must be edges of panels.
        # How often a witness differs from the one before. With never, the signals are constant.
        changes = np.count_nonzero((values[1:] != values[:-1]).any(axis=1))
        if not (changes or len(cuts) or any(map(len, self._checks()))):
            return Polynomials(np.array([low, high]), values[None, :1])  # one panel, one term
        if not (len(cuts) or self._period) and 2 * changes >= len(times):
            # At least half of the witnesses change, so it is taken for a smooth pulse. Most of
            # those need four panels, and each round of halving takes time.
            cuts = low + (high - low) * np.array([0.25, 0.5, 0.75])
        if self._period:
            noise = self._periodic_noise(self._period)
            # Each term of a series may hold that much.
            self._tolerance = self._tolerance + fit.RULE.terms * noise

        # `fit.fit` splits panels until they meet the tolerance, and prefers breakpoints as edges.
        for _ in range(_MAX_FITS):
            # To `fit.fit`, all columns are the batch of one signal, along a new axis of length 1.
            (fitted,) = fit.fit(
                lambda x: self._sample(origin + x)[:, None],
                low,
                high,
                self._tolerance[None],
                cuts,
                witnesses=(times - origin, values[:, None]),
                breakpoints=self._times.breakpoints - origin,
                tick=self._times.tick,
                max_panels=max_panels,
            )
            missed = np.concatenate([[], *[self._missed(fitted, t) for t in self._checks()]])
            if not len(missed):
                return self._averaged(fitted, self._period, noise) if self._period else fitted
            # Keep as many of them as fit into a working array.
            missed = missed[:: len(missed) * self._columns // tiling.WORKING_NUMBERS + 1]
            times, values = np.append(times, missed), np.vstack([values, self._sample(missed)])
        raise fit.TooRough

    def _checks(self) -> Iterator[Array]:
        """Yield the times of the samples that are no witnesses, a few at once."""
        times = self._check_times
        if self._coverage.is_endless and self._period:
            late = endless_times(self._signals)
            late = late[(self._stop < late) & (late < _ENDLESS_PERIODS * self._period)]
            times = np.append(times, late)
        at_once = tiling.WORKING_NUMBERS // 4 // self._columns  # `_misfits` holds four arrays.
        yield from (times[chunk] for chunk in tiling.chunks(len(times), at_once))
        yield from self._times.for_max_step(at_once)

    def _periodic_noise(self, period: float) -> Array:
        """Return the rounding (columns,) of the signals, which a fit repeats in every period."""
        # `scatter` is the deviation from a cubic in a span. It takes the median of seven spans,
        # since some may hold a jump.
        starts = self._start + period * (np.arange(1, 8) * GOLDEN % 1)
        noise = fit.scatter(self._sample, starts, _NOISE_SPAN * period)
        # The largest effect of any column on the state. Rounding is at most a small share of it.
        strongest = (np.abs(self._witness_values).max(axis=0) * self._sensitivity).max()
        if (noise * self._sensitivity).max() > fit.MAX_ROUNDING * strongest + _STATE_TOLERANCE:
            # That is no rounding, but a signal too quick to follow, or a random one.
            raise fit.TooRough
        return noise

    def _in_fit(self, times: Array) -> Array:
        """Return the fit's variable at `times`: with a period, the time since it began."""
        return (times - self._start) % self._period if self._period else times

    def _misfits(self, fitted: Polynomials, times: Array, values: Array) -> Array:
        """Return which `values` (times, columns) differ from the fit by more than rounding."""
        x = self._in_fit(times)
        panel = fitted.locate(x)  # (times,): the panel that holds each
        lows, highs = fitted.edges[:-1], fitted.edges[1:]
        errors = np.abs(chebyshev.evaluate(lows, highs, fitted.series, panel, x) - values)

        # The error of the fit itself (panels, columns): a few tolerances, and the rounding of the
        # sum of its terms.
        sizes = np.abs(fitted.series)  # (panels, terms, columns)
        fit_error = _MISFIT_TOLERANCES * self._tolerance + _SERIES_ROUNDING * sizes.max(axis=1)

        # The error of the time, times the slope. By Markov's inequality, |Tₖ′| ≤ k² on [−1, 1].
        # A time is off by up to eight roundings, and after the run by the period's error too.
        time_error = 8 * (np.spacing(np.abs(times)) + self._times.tick)
        time_error += _PERIOD_TOLERANCE * times * (times > self._stop)
        slopes = np.arange(sizes.shape[1]) ** 2 @ sizes * (2 / (highs - lows))[:, None]
        # Any column may be as far off as the steepest, since it may be a difference of such ones.
        steepest = (slopes * self._sensitivity).max(axis=1)  # (panels,)
        slope_error = np.outer(time_error * steepest[panel], 1 / self._sensitivity)

        # The signal may jump at an edge, so a sample within rounding of one is not judged.
        is_clear_of_edges = np.minimum(x - lows[panel], highs[panel] - x) > time_error
        return (errors > fit_error[panel] + slope_error) & is_clear_of_edges[:, None]

    def _missed(self, fitted: Polynomials, times: Array) -> Array:
        """Return times at which the fit has missed something. Refuse what does not repeat."""
        progress.check()
        values = self._sample(times)
        is_misfit = self._misfits(fitted, times, values)  # (times, columns)
        rows = np.flatnonzero(is_misfit.any(axis=1))
        if not (self._period and len(rows)):
            return times[rows]

        # If the fit misses the same phase in the first period too, the signal may yet repeat.
        early_times = self._start + self._in_fit(times[rows])
        early_values = self._sample(early_times)
        is_early_misfit = self._misfits(fitted, early_times, early_values).any(axis=1)
        if is_early_misfit.any():
            return early_times[is_early_misfit]
        row, column = rows[0], int(is_misfit[rows[0]].argmax())
        signal = self._signals[self._column_ends.searchsorted(column, "right")]
        until = "on" if self._coverage.is_endless else f"to {self._stop:.12g}"
        raise ValueError(
            f"{signal.name} does not repeat with the period {self._period!r} from t = "
            f"{self._start:.12g} {until}: one of its coefficients is "
            f"{_in_words(early_values[0, column])} at t = {early_times[0]:.12g} and "
            f"{_in_words(values[row, column])} at t = {times[row]:.12g}. Give the period to "
            "all its digits, and each time at which the drive changes in switches. Or leave the "
            "period out"
        )

    def _averaged(self, fitted: Polynomials, period: float, noise: Array) -> Polynomials:
        """Average the fit over several periods, where its `noise` (columns,) would add up.

        At a late time, cos(ωt) has lost digits, and one period's error would recur in all.
        """
        # (panels, terms): the Chebyshev nodes, as times since the period began.
        nodes = fitted.edges[:-1, None] + np.diff(fitted.edges)[:, None] * fit.RULE.nodes
        # The errors at the nodes are independent, so their mean falls as the root of their count.
        state_error = float((noise * self._sensitivity).max()) / math.sqrt(nodes.size)
        needed = (state_error / _AVERAGED_ERROR) ** 2
        # Periods after twice the starting time would be rounded more coarsely than the first.
        available = min(self._duration, abs(self._start)) // period
        # The samples and the fit's values must share one working array.
        affordable = tiling.WORKING_NUMBERS / 2 / nodes.size / self._columns
        count = max(int(min(needed, available, affordable)), 1)
        if count > 1:
            times = self._start + np.add.outer(period * np.arange(count), nodes).ravel()
            # The fit is taken where rounding has put each sample, which is not quite at its node.
            residuals = self._sample(times) - fitted.at(self._in_fit(times))
            means = residuals.reshape(count, *nodes.shape, self._columns).mean(axis=0)
            series = fit.RULE.series(means)  # (panels, terms, columns)
            series[:, : fitted.series.shape[1]] += fitted.series
            fitted = Polynomials(fitted.edges, series)
        # This warns if the error is still large.
        limits.doubt(
            state_error / math.sqrt(count),
            f"the coefficients are rounded near t = {self._start:.6g}, and that error recurs in "
            "every period",
        )
        return fitted


def _in_words(value: complex) -> str:
    return f"{value if value.imag else value.real:.12g}"
