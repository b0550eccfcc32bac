"""Cut time at the switches, and probe the claim that each stretch is constant or periodic."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._support import checks, progress
from .._support.arrays import Array
from . import limits, panels, signals
from .equation import JUMP, Equation, Terms

#: Evenly spread probes of each coefficient in a run, or of each period.
PROBES, PERIODIC_PROBES = 4096, 1024
#: A function that returns an operator is slow, so it gets this share of them.
_MATRIX_SHARE = 1 / 4
#: A deviation that cannot change the state by more than this is let through.
_HARMLESS = 1e-12
_GOLDEN = (math.sqrt(5) - 1) / 2
_NEAR_AN_END = 0.5 ** np.arange(8, 48, 3)
# Rounding can look smooth at even steps.
_UNEVEN = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19]) % 1
_BEYOND_A_CUBIC = np.linalg.svd(np.vander(_UNEVEN, 4))[0][:, 4:].T


class Stretch(NamedTuple):
    """What acts between two switches."""

    start: float
    stop: float
    #: Their `function` is 0 for the constant 1, or k for signal k − 1 of the `drive`.
    terms: Terms
    #: One period of the real functions of time, or None if nothing depends on time.
    drive: panels.Panels | None = None

    @property
    def duration(self) -> float:
        return self.stop - self.start


class Claim(NamedTuple):
    """A stretch as the user describes it. The period is None if it is constant."""

    start: float
    stop: float
    period: float | None


def claims(switches: Any, period: Any, first: float, last: float) -> list[Claim]:
    """Check the arguments, and return the stretches that lie between `first` and `last`."""
    times = np.zeros(0)
    if switches is not None and np.size(switches):
        times = np.atleast_1d(checks.real_array("switches", switches, checks.ANY))
    if times.ndim != 1:
        raise ValueError(f"switches must be a list of times, got shape {times.shape}")
    if isinstance(period, list | tuple) or np.ndim(period):
        if len(period) != len(times) + 1 or (times[1:] < times[:-1]).any():
            raise ValueError(
                "a list of periods needs switches in rising order, and one entry more than those "
                f"(None for a constant stretch), got switches={checks.brief(switches)} and "
                f"period={checks.brief(period)}"
            )
    else:
        period = [period] * (len(times) + 1)
    periods = [None if p is None else checks.scalar("period", p, checks.POSITIVE) for p in period]
    edges = [first, *np.clip(np.sort(times), first, last).tolist(), last]
    found = map(Claim, edges, edges[1:], periods)
    return [claim for claim in found if claim.stop > claim.start] or [Claim(first, last, None)]


def probe(
    equation: Equation, claimed: list[Claim], times: Array, spacing: float = 0.0
) -> list[Stretch]:
    """Return the stretches, or refuse operators that break a claim.

    Probes fall on the output `times` too, and no further apart than `spacing` if that is given.
    """
    first, last = claimed[0].start, claimed[-1].stop
    if not equation.signals or first == last:
        return [Stretch(first, last, equation.terms_at(first))]
    found = []
    for claim in claimed:
        duration = claim.stop - claim.start
        share = max(duration / (last - first), 1 / len(claimed))
        count = share * PROBES if claim.period is None else PERIODIC_PROBES
        if any(isinstance(signal, signals.Matrix) for signal in equation.signals):
            count *= _MATRIX_SHARE
        count = max(count, 32, min(duration / spacing * 2, 10**6) if spacing else 0)
        while True:
            with contextlib.suppress(signals.NewEntries):
                found.append(_Probe(equation, claim, times, int(count)).stretch())
                break
    return found


class _Probe:
    """The samples of one stretch."""

    def __init__(self, equation: Equation, claim: Claim, outputs: Array, count: int) -> None:
        self.equation, self.claim = equation, claim
        self.start, self.stop = claim.start, claim.stop
        self.duration = self.stop - self.start
        self.period = min(claim.period or math.inf, self.duration)
        self.times = self._choose_times(outputs, count)

        few = equation.sample(self.times[:: max(len(self.times) // 64, 1)])
        self.terms, self.middle = equation.terms, few[len(few) // 2]
        self.scale = np.abs(few).max(axis=0)
        #: The most that a unit deviation of each signal can change the state.
        self.effect = self._strengths() * self.duration + 1e-100
        self.tolerance = 4e-15 * self.scale + _HARMLESS / self.effect / panels.TERMS

    def _choose_times(self, outputs: Array, count: int) -> Array:
        """Spread probes evenly over both the stretch and the period, and add likely places."""
        steps = np.arange(count)
        scatter = (steps + 1) * _GOLDEN % 1
        periods = np.floor(scatter * math.ceil(self.duration / self.period))
        spread = (periods + (steps + scatter) / count) * self.period
        ends = np.outer([self.period, self.duration], _NEAR_AN_END).ravel()

        outputs = outputs[slice(*outputs.searchsorted([self.start, self.stop]))]
        marks = self.equation.landmarks
        if self.claim.period:
            marks = np.concatenate([marks, self.start + self.marks_in_period()])
        marks = marks[(self.start <= marks) & (marks <= self.stop)]
        beside = 32 * np.spacing(np.abs(marks) + 1e-6 * self.period)
        times = np.concatenate(
            [
                self.start + np.append(spread, ends),
                self.stop - ends,
                outputs[:: 4 * len(outputs) // count + 1],
                marks - beside,
                marks + beside,
            ]
        )
        # A switch may be given a few roundings away from where the operators have it.
        low, high = self.start + 16 * math.ulp(self.start), self.stop - 16 * math.ulp(self.stop)
        return np.append(np.sort(times[(low < times) & (times < high)]), (low + high) / 2)

    def marks_in_period(self) -> Array:
        """Read the landmarks as times on the clock, as times in a period, and as its fractions."""
        marks = self.equation.landmarks
        within = marks[(marks > 0) & (marks < self.period)]
        fractions = marks[(marks > 0) & (marks < 1)][:64] * self.period
        repeating = (np.append(within, fractions) - self.start) % self.period
        marks = np.append(marks - self.start, repeating)
        return np.unique(marks[(marks > 0) & (marks < self.period)])

    def _strengths(self) -> Array:
        """Return the rate that a unit of each signal brings. For a jump, that is 2 √rate."""
        entries, column = self.terms
        sizes, jumps = np.abs(entries.value), self.equation.kinds[entries.label] == JUMP
        # A jump that is off in these samples may be on in others, where it counts as its square.
        root_rate = (sizes * self.scale[column])[jumps].max(initial=0.0) + self.duration**-0.5
        strengths = np.zeros(len(self.scale))
        np.maximum.at(strengths, column, 2 * sizes * np.where(jumps, root_rate, 1))
        return strengths

    def _samples(self) -> Iterator[tuple[Array, Array]]:
        count = max(limits.NUMBERS // len(self.scale), 1)
        for first in range(0, len(self.times), count):
            progress.check()
            times = self.times[first : first + count]
            yield times, self.equation.sample(times)

    def stretch(self) -> Stretch:
        """Return what acts here."""
        return self._periodic() if self.claim.period else self._constant()

    def _constant(self) -> Stretch:
        for times, values in self._samples():
            wrong = np.abs(values - self.middle) > panels.TERMS * self.tolerance
            if wrong.any():
                index, column = np.argwhere(wrong)[0]
                raise ValueError(
                    f"{self.equation.owner(column)} is not constant from t = {self.start:.12g} to "
                    f"{self.stop:.12g}: one of its coefficients is {_show(values[index, column])} "
                    f"at t = {times[index]:.12g} and {_show(self.middle[column])} near the middle. "
                    "Give each time at which it jumps in switches, or the period with which it "
                    "repeats. For any other dependence on time, use qutip.mesolve"
                )
        return Stretch(self.start, self.stop, self.terms.rewritten(self.middle[None]))

    def _periodic(self) -> Stretch:
        noise = self._noise()
        self.tolerance = self.tolerance + 2 * noise
        fit = panels.Fit(self.equation.sample, self.start, self.period, self.tolerance)
        cuts = np.zeros(0)
        strongest = (self.scale * self.effect)[1:].max(initial=0.0)
        with contextlib.suppress(panels.TooRough):
            if (noise * self.effect).max() > 1e-6 * strongest + _HARMLESS:
                # That is no rounding, but a signal too quick to follow, or a random one.
                raise panels.TooRough
            for _ in range(8):
                fitted = fit.panels(cuts, self.marks_in_period())
                missed = self._missed_features(fitted)
                if not len(missed):
                    return self._with_drive(self._averaged(fitted, noise))
                cuts = np.append(cuts, missed[:: len(missed) // 64 + 1])
        raise ValueError(
            f"the operators vary too quickly or too roughly within the period {self.period:.12g} "
            f"from t = {self.start:.12g}. Give the shortest period, or use qutip.mesolve"
        )

    def _noise(self) -> Array:
        """Return the rounding in each signal: its scatter about a cubic, in a few short spans."""
        phases = (np.arange(1, 8) * _GOLDEN % 1)[:, None] + 4e-7 * _UNEVEN
        values = self.equation.sample(self.start + self.period * phases.ravel())
        values = values.reshape(*phases.shape, -1)
        scatter = np.abs(_BEYOND_A_CUBIC @ (values - values[:, :1])).mean(axis=1)
        return np.sort(scatter, axis=0)[4]

    def _misfits(self, fitted: panels.Panels, times: Array, values: Array) -> Array:
        """Return which `values` (times, signals) differ from the fit by more than rounding."""
        phases = (times - self.start) % self.period
        blur = 8 * np.spacing(np.abs(times) + abs(self.start) + self.period)
        panel = fitted.locate(phases)
        clear = np.minimum(phases - fitted.edges[panel], fitted.edges[panel + 1] - phases) > blur
        # Each signal may be as blurred as the steepest, as it may be a difference of such ones.
        steepest = (fitted.slopes * self.effect).max(axis=1)[panel]
        allowed = 2 * panels.TERMS * self.tolerance + np.outer(blur * steepest, 1 / self.effect)
        return (np.abs(values - fitted.at(phases)) > allowed) & clear[:, None]

    def _missed_features(self, fitted: panels.Panels) -> Array:
        """Return the phases at which the fit has missed something that does repeat."""
        for times, values in self._samples():
            wrong = self._misfits(fitted, times, values)
            if not wrong.any():
                continue
            index = np.flatnonzero(wrong.any(axis=1))
            phases = (times[index] - self.start) % self.period
            early = self.equation.sample(self.start + phases)
            repeats = self._misfits(fitted, self.start + phases, early).any(axis=1)
            if repeats.any():
                return phases[repeats]
            column = int(np.argmax(wrong[index[0]]))
            raise ValueError(
                f"{self.equation.owner(column)} does not repeat with the period {self.period!r} "
                f"from t = {self.start:.12g} to {self.stop:.12g}: one of its coefficients is "
                f"{_show(early[0, column])} at t = {self.start + phases[0]:.12g} and "
                f"{_show(values[index[0], column])} at t = {times[index[0]]:.12g}. Give the period "
                "to all its digits, and each time at which the drive changes in switches. For any "
                "other dependence on time, use qutip.mesolve"
            )
        return np.zeros(0)

    def _averaged(self, fitted: panels.Panels, noise: Array) -> panels.Panels:
        """Average the fit over periods, where its rounding would add up over the stretch.

        Late on the clock, cos(ωt) has lost digits, and one period's error would recur in all.
        """
        phases = fitted.edges[:-1, None] + np.diff(fitted.edges)[:, None] * panels.NODES
        error = float((noise * self.effect).max()) / math.sqrt(phases.size)
        # Further periods than these would be rounded more coarsely than the first.
        periods = min(self.duration, abs(self.start)) // self.period
        count = int(
            min((error / 1e-9) ** 2, periods, limits.NUMBERS / 2 / phases.size / len(noise))
        )
        if count > 1:
            times = self.start + np.add.outer(self.period * np.arange(count), phases).ravel()
            # The fit is taken where the clock has put each sample, which is not quite at its node.
            misfits = self.equation.sample(times) - fitted.at((times - self.start) % self.period)
            mean = misfits.reshape(count, *phases.shape, -1).mean(axis=0)
            fitted = fitted._replace(series=fitted.series + panels.series_of(mean))
        limits.doubt(
            error / math.sqrt(max(count, 1)),
            f"the coefficients are rounded near t = {self.start:.6g}, and that error recurs in "
            "every period",
        )
        return fitted

    def _with_drive(self, fitted: panels.Panels) -> Stretch:
        """Write the signals as constants plus as few real functions of time as there can be."""
        series = fitted.series.copy()
        constants = series[0, 0].copy()
        series[:, 0] -= constants
        sizes = np.abs(series).max(axis=(0, 1))
        varying = np.flatnonzero(sizes > self.tolerance)
        if not len(varying):
            return Stretch(self.start, self.stop, self.terms.rewritten(constants[None]))

        scale = np.maximum(self.scale, sizes)[varying]
        table = np.ascontiguousarray(series[..., varying] / scale).view(float)
        _, weights, basis = np.linalg.svd(table.reshape(-1, table.shape[-1]), full_matrices=False)
        basis = basis[weights > 1e-15 * weights[0]]
        amplitudes = np.zeros((1 + len(basis), len(constants)), complex)
        amplitudes[0] = constants
        amplitudes[1:, varying] = np.ascontiguousarray(basis).view(complex) * scale
        drive = fitted._replace(series=table @ basis.T)
        return Stretch(self.start, self.stop, self.terms.rewritten(amplitudes), drive)


def _show(value: complex) -> str:
    return f"{value if value.imag else value.real:.12g}"
