"""Fit the signals of one piece by polynomials, and make sure that the fit has missed nothing.

The fit must reproduce samples at these times:

- all output times;
- even steps of less than a thousandth of the whole time, and less than ``max_step``;
- on both sides of each landmark, at distances that fall by eights down to the clock's rounding.

So a pulse is found if it holds an output time, is wider than a step, or begins or ends at a
landmark. With a period, only the first one is fitted, and the later samples must repeat it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._linear import fit
from ..._linear.polynomials import Polynomials
from ..._support import progress, tiling
from ..._support.arrays import Array
from .. import limits
from .batch import Batch
from .breakpoints import numbers_among
from .equation import JUMP, Equation
from .signals import Signal

#: Even steps in the whole time or a period, and at least in a piece.
_STEPS, _LEAST_STEPS = 1280, 32
#: A step is this share of the narrowest pulse that must be found, whose ends may be very flat.
_SHARE_OF_A_PULSE = 0.75
#: The distances from a landmark, in steps. With very many landmarks, only the last is taken.
_DISTANCES, _MANY_LANDMARKS = 0.125 ** np.arange(1, 17), 4096
#: A deviation that cannot change the state by more than this is let through.
_HARMLESS = 1e-12
_GOLDEN = (math.sqrt(5) - 1) / 2


class NewEntries(Exception):
    """A function has returned entries that were zero so far, so earlier samples are too narrow."""


class Hint(NamedTuple):
    """A piece as the user describes it."""

    start: float
    stop: float
    period: float | None
    #: The switches within it, if it joins several of the user's pieces.
    switches: tuple[float, ...] = ()


class Coverage(NamedTuple):
    """What the samples of all pieces depend on."""

    #: The output times, in rising order.
    times: Array
    duration: float
    max_step: float = 0.0


class Sampling:
    """The signals that may vary in one piece, with a column for each of their numbers and members.

    Attributes
    ----------
    origin : float
        The time from which the fit counts: the start if there is a period, and else 0.
    tolerance : ndarray
        The error that each column may have.
    """

    def __init__(
        self,
        equation: Equation,
        varying: list[Signal],
        batch: Batch,
        hint: Hint,
        coverage: Coverage,
    ) -> None:
        self._signals, self._batch, self._coverage = varying, batch, coverage
        self._widths = [signal.width for signal in varying]
        self.start, self.stop, self.duration = hint.start, hint.stop, hint.stop - hint.start
        self.period = hint.period
        self.origin = self.start if self.period else 0.0
        self._first_stop = self.start + self.period if self.period else self.stop
        #: The rounding that comes of counting from the origin.
        self._tick = math.ulp(abs(self.start) + self.period) if self.period else 0.0
        # A switch may be given a few roundings away from where the operators have it.
        low, high = (min(16 * math.ulp(end), self.duration / 2) for end in hint[:2])
        self._low, self._high = self.start + low, self.stop - high
        #: A signal's columns end at these places.
        self.ends = np.cumsum([s.width * math.prod(batch.only(s.names).shape) for s in varying])

        self._knots = self._inside(
            [np.array(hint.switches), *[k for s in varying for k in s.knots]]
        )
        own = batch.only(set().union(*[signal.names for signal in varying])).arrays.values()
        marks = [numbers_among(own), *[marks for signal in varying for marks in signal.marks]]
        self._marks = self._inside([*marks, self._repeating(np.concatenate(marks))])

        # The first samples are the fit's witnesses. The others only check it.
        times, most = (
            self._times(),
            max(4 * tiling.WORKING_NUMBERS // max(int(self.ends[-1]), 1), 64),
        )
        first = times[: times.searchsorted(self._first_stop)]
        self._seen = first[:: len(first) // most + 1]
        self._later = times[len(first) :] if len(first) < most else times
        self._values = self._sample(self._seen)
        self._effect = self._strengths(equation) * self.duration + 1e-100
        self.tolerance = _HARMLESS / self._effect

    def _inside(self, times: list[Array]) -> Array:
        """Return those of the `times` that lie in the piece, in order."""
        joined = np.concatenate([np.zeros(0), *times])
        return np.unique(joined[(self._low < joined) & (joined < self._high)])

    def _repeating(self, marks: Array) -> Array:
        """Read landmarks as times in a period and as its fractions, and put them in the first."""
        if not self.period:
            return np.zeros(0)
        within = marks[(marks > 0) & (marks < self.period)]
        within = np.append(within, marks[(marks > 0) & (marks < 1)][:64] * self.period)
        return self.start + np.append((within - self.start) % self.period, within)

    def _times(self) -> Array:
        """Return the times of all samples in order, but for those that ``max_step`` asks for."""
        count = max(math.ceil(_STEPS * self.duration / self._coverage.duration), _LEAST_STEPS)
        step = self.duration / count
        spread = [step * (np.arange(count) + _GOLDEN)]
        if self.period:
            # Even steps through the piece might all fall on one phase.
            phases = (np.arange(_STEPS) + _GOLDEN) / _STEPS
            periods = np.floor(np.arange(_STEPS) * _GOLDEN % 1 * self.duration / self.period)
            spread += [phases * self.period, (periods + phases) * self.period]

        marks = np.append(self._marks, [self.start, self._first_stop, self.stop])
        distances = step * _DISTANCES
        if len(marks) > _MANY_LANDMARKS:
            spread.append((marks[1:] + marks[:-1]) / 2 - self.start)
            distances = distances[-1:]
        closest = 8 * np.maximum(np.spacing(np.abs(marks)), self._tick)
        distances = np.maximum(distances, closest[:, None])
        beside = (marks[:, None] + np.hstack([distances, -distances])).ravel()
        outputs = self._coverage.times[
            slice(*self._coverage.times.searchsorted([self.start, self.stop]))
        ]
        # Within the first period the knots are edges of the fit. Beyond it they must be checked.
        knots = self._knots[max(self._knots.searchsorted(self._first_stop) - 1, 0) :]
        between = (knots[1:] + knots[:-1]) / 2
        times = self._inside([self.start + np.concatenate(spread), beside, outputs, between])
        return times if len(times) and times[0] < self._first_stop else np.array([self.start])

    def _checks(self) -> Iterator[Array]:
        """Yield, in parts, the times of the samples that are no witnesses."""
        most = max(tiling.WORKING_NUMBERS // 4 // max(int(self.ends[-1]), 1), 1)
        for first in range(0, len(self._later), most):
            yield self._later[first : first + most]
        step = _SHARE_OF_A_PULSE * self._coverage.max_step
        if not 0 < step < self._coverage.duration / _STEPS or not any(
            s.is_free for s in self._signals
        ):
            return
        if self._coverage.duration / step > limits.SAMPLES:
            raise ValueError(
                f"options['max_step'] = {self._coverage.max_step:.6g} asks for "
                f"{self._coverage.duration / step:.1e} samples of the operators, over the limit of "
                f"{limits.SAMPLES:.0e}. Leave it out, and put the time of each brief pulse in "
                "args, tlist or switches"
            )
        count = math.floor(self.duration / step)
        for first in range(0, count, most):
            yield self.start + step * (np.arange(first, min(first + most, count)) + _GOLDEN)

    def _sample(self, times: Array) -> Array:
        """Return the values (times, columns)."""
        times = np.minimum(np.maximum(times, self._low), self._high)
        parts = [signal.sample(times, self._batch) for signal in self._signals]
        if self._widths != [signal.width for signal in self._signals]:
            raise NewEntries
        values = np.concatenate([part.reshape(len(times), -1) for part in parts], axis=1)
        return values.real if np.iscomplexobj(values) and not values.imag.any() else values

    def _strengths(self, equation: Equation) -> Array:
        """Return the rate that a unit of each column brings. For a jump, that is 2 √rate."""
        entries, function = equation.weighted
        widths = [signal.width for signal in equation.signals]
        first = dict(zip(equation.signals, np.cumsum([1, *widths]).tolist(), strict=False))
        # The function, as `Equation.weighted` counts them, of each column.
        owners = np.concatenate(
            [
                first[signal] + np.arange(signal.width).repeat(count // max(signal.width, 1))
                for signal, count in zip(self._signals, np.diff(self.ends, prepend=0), strict=True)
            ]
        )
        scale = np.ones(1 + sum(widths))
        scale[owners] = 0
        np.maximum.at(scale, owners, np.abs(self._values).max(axis=0))

        sizes, jumps = np.abs(entries.value), equation.roles[entries.label] == JUMP
        # A jump that is off in these samples may be on in others, where it counts as its square.
        root_rate = (sizes * scale[function])[jumps].max(initial=0.0) + self.duration**-0.5
        strengths = np.zeros(len(scale))
        np.maximum.at(strengths, function, 2 * sizes * np.where(jumps, root_rate, 1))
        return strengths[owners]

    def fitted(self, most: int) -> Polynomials:
        """Return the fit, whose batch is the columns. It may try at `most` so many panels.

        Raises `fit.TooRough` if that is not enough.
        """
        low, high = (0.0, self.period) if self.period else (self.start, self.stop)
        seen, values = self._seen, self._values
        changes, cuts = (values[1:] != values[:-1]).any(axis=1), self._knots - self.origin
        if not (changes.any() or len(cuts) or any(map(len, self._checks()))):
            return Polynomials(np.array([low, high]), values[None, :1])
        if not (len(cuts) or self.period) and 2 * changes.sum() > len(changes):
            # Most smooth pulses need four panels, and each round of halving takes time.
            cuts = low + (high - low) * np.array([0.25, 0.5, 0.75])
        noise = self._noise() if self.period else np.zeros(1)
        self.tolerance = self.tolerance + 32 * noise
        for _ in range(16):
            (fitted,) = fit.fit(
                lambda x: self._sample(self.origin + x)[:, None],
                low,
                high,
                self.tolerance[None],
                cuts,
                (seen - self.origin, values),
                guesses=self._marks - self.origin,
                tick=self._tick,
                most=most,
            )
            missed = np.concatenate([seen[:0], *[self._missed(fitted, t) for t in self._checks()]])
            if not len(missed):
                return self._averaged(fitted, noise) if self.period else fitted
            missed = missed[:: len(missed) * len(self.tolerance) // tiling.WORKING_NUMBERS + 1]
            seen, values = np.append(seen, missed), np.vstack([values, self._sample(missed)])
        raise fit.TooRough

    def _noise(self) -> Array:
        """Return the rounding in each column, which recurs in every period."""
        assert self.period
        starts = self.start + self.period * (np.arange(1, 8) * _GOLDEN % 1)
        noise = fit.rounding(self._sample, starts, 4e-7 * self.period)
        strongest = (np.abs(self._values).max(axis=0) * self._effect).max(initial=0.0)
        if (noise * self._effect).max(initial=0.0) > 1e-6 * strongest + _HARMLESS:
            # That is no rounding, but a signal too quick to follow, or a random one.
            raise fit.TooRough
        return noise

    def _phases(self, times: Array) -> Array:
        return (times - self.start) % self.period if self.period else times

    def _misfits(self, fitted: Polynomials, times: Array, values: Array) -> Array:
        """Return which `values` (times, columns) differ from the fit by more than rounding."""
        x, blur = self._phases(times), 8 * (np.spacing(np.abs(times)) + self._tick)
        panel, sizes = fitted.locate(x), np.abs(fitted.series)
        is_clear = np.minimum(x - fitted.edges[panel], fitted.edges[panel + 1] - x) > blur
        slopes = np.arange(sizes.shape[1]) ** 2 @ sizes * (2 / np.diff(fitted.edges))[:, None]
        # Each column may be as blurred as the steepest, as it may be a difference of such ones.
        steepest = (slopes * self._effect).max(axis=1, initial=0.0)[panel]
        own = 4 * self.tolerance + 3e-13 * sizes.max(axis=1)
        allowed = own[panel] + np.outer(blur * steepest, 1 / self._effect)
        misfits = (
            fit.evaluate(fitted.edges[:-1], fitted.edges[1:], fitted.series, panel, x) - values
        )
        return (np.abs(misfits) > allowed) & is_clear[:, None]

    def _missed(self, fitted: Polynomials, times: Array) -> Array:
        """Return times at which the fit has missed something. Refuse what does not repeat."""
        progress.check()
        values = self._sample(times)
        wrong = self._misfits(fitted, times, values)
        index = np.flatnonzero(wrong.any(axis=1))
        if not (self.period and len(index)):
            return times[index]
        early = self.start + self._phases(times[index])
        before = self._sample(early)
        if (repeats := self._misfits(fitted, early, before).any(axis=1)).any():
            return early[repeats]
        column = int(np.argmax(wrong[index[0]]))
        raise ValueError(
            f"{self._signals[self.ends.searchsorted(column, 'right')].name} does not repeat with "
            f"the period {self.period!r} from t = {self.start:.12g} to {self.stop:.12g}: one of "
            f"its coefficients is {_show(before[0, column])} at t = {early[0]:.12g} and "
            f"{_show(values[index[0], column])} at t = {times[index[0]]:.12g}. Give the period to "
            "all its digits, and each time at which the drive changes in switches. Or leave the "
            "period out"
        )

    def _averaged(self, fitted: Polynomials, noise: Array) -> Polynomials:
        """Average the fit over periods, where its rounding would add up over the piece.

        Late on the clock, cos(ωt) has lost digits, and one period's error would recur in all.
        """
        assert self.period
        phases = fitted.edges[:-1, None] + np.diff(fitted.edges)[:, None] * fit.NODES
        error = float((noise * self._effect).max(initial=0.0)) / math.sqrt(phases.size)
        # Further periods than these would be rounded more coarsely than the first.
        periods = min(self.duration, abs(self.start)) // self.period
        most = tiling.WORKING_NUMBERS / 2 / phases.size / max(len(noise), 1)
        count = int(min((error / 1e-9) ** 2, periods, most))
        if count > 1:
            times = self.start + np.add.outer(self.period * np.arange(count), phases).ravel()
            # The fit is taken where the clock has put each sample, which is not quite at its node.
            misfits = self._sample(times) - fitted.at(self._phases(times))
            series = fit.series_of(misfits.reshape(count, *phases.shape, -1).mean(axis=0))
            series[:, : fitted.series.shape[1]] += fitted.series
            fitted = Polynomials(fitted.edges, series)
        limits.doubt(
            error / math.sqrt(max(count, 1)),
            f"the coefficients are rounded near t = {self.start:.6g}, and that error recurs in "
            "every period",
        )
        return fitted


def _show(value: complex) -> str:
    return f"{value if value.imag else value.real:.12g}"
