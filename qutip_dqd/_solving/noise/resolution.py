"""How long a slice may be, from an estimate of the error of holding the noise constant in it.

Only the integral of a noise matters where it commutes with all else, as an offset does in a wait.
Where a drive or an exchange g meets a detuning d, the spins turn at ν = √(g² + d²), and a part of
the noise's effect oscillates at ν. That part adds weight · S(ν)/2 of variance to the spins' angles
in a unit of time. Slices of length h get a fraction (νh)²/6 of it wrong, and at worst all.

Noise that is faster than a slice also slows the turn: a phase that jitters with the variance v in a
slice leaves exp(−v/12) of what lies across it. A drive is weakened by that factor for its offset's
noise. The other terms have no such handle, and take slices short enough for it not to matter,
unless nothing damps the oscillation; `Resolution.lag` then says how wrong it is.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._experiment.experiment import Experiment
from ..._experiment.modes import Density
from ..._experiment.noise import OFFSETS
from ..._experiment.pieces import Drive, Pieces, Smooth, Tone
from ..._experiment.sides import dot_decays
from ..._support.arrays import Array, nonzero
from ..._support.lazy import lazy
from .slices import Slices, has_exchange, is_driven

# With slices of this many radians, no decay is wrong by more than 0.25% of its exponent.
_FINEST = 0.12
# The angle by which unresolved noise may fail to slow the spins. With slices of the second number
# of radians, the oscillation has died before that error reaches 1e-3 of a probability.
_LAG, _FINEST_FOR_LAG = 1.5e-3, 0.016
# Up to this, the error in a probability is within what the mean promises.
_PROMISED = 2e-3
#: No piece is cut so finely that the whole protocol would have more slices than this.
MOST_SLICES = 2**17
# In cycles over the whole protocol, the frequencies at which a spectrum is looked at.
_GRID = np.geomspace(1e-2, 1e12, 113)
# Likewise the times, as fractions of the protocol.
_TIMES = np.geomspace(1e-8, 1, 49)
# An envelope that is a function counts as turning by this many radians over its length.
_SMOOTH = 8 * math.pi


class _Coupling(NamedTuple):
    """What one source does through one term, in some pieces."""

    pieces: slice
    sources: list["_Felt"]
    weight: Array
    #: ν, at least and at most.
    slowest: Array
    speed: Array
    #: Whether `Resolution.weakened` accounts for the noise within a slice.
    is_weakened: bool

    def rate(self, speed: Array) -> Array:
        """Return a bound on the variance that noise near `speed` adds in a unit of time."""
        return self.weight * sum(source(speed) for source in self.sources) / 2


class _Felt:
    """A bound on the density that acts at a frequency: slower and faster noise leak in."""

    def __init__(self, density: Density, span: float) -> None:
        edges = np.array([edge for edge in density.edges if 0 < edge < math.inf])
        corners = [line.rate / (2 * math.pi) for line in density.lines if line.rate]
        f = np.sort(np.concatenate([_GRID / span, edges, np.nextafter(edges, 0), corners]))
        f = f[f >= _GRID[0] / span]
        values = density.at(f)
        slower = np.maximum.accumulate(f * values * np.minimum(2 * math.pi * f * span, 1) ** 2) / f
        self._logarithms = np.log(2 * math.pi * f)
        self._values = np.maximum(slower, np.maximum.accumulate(values[::-1])[::-1])
        self._density, self._modes, self._span = density, density.modes(span), span
        #: Two standard deviations of the noise's mean over the protocol.
        self.reach = 2 * math.sqrt(abs(self._modes.variance(np.array([span]))[0])) / span

    def __call__(self, speed: Array) -> Array:
        return np.interp(np.log(speed + 1e-300), self._logarithms, self._values)

    def exactly(self, speed: Array) -> Array:
        """Return the density at `speed` itself, with nothing leaking in."""
        lowest = _GRID[0] / self._span
        return self._density.at(np.maximum(np.atleast_1d(speed) / (2 * math.pi), lowest))

    def jitter(self, duration: Any, speed: Any) -> Any:
        """Return the variance of the integral over `duration` of the noise faster than `speed`."""
        period = np.maximum(2 * math.pi / (speed + 1e-300), duration)
        short, long = (np.interp(np.log(t + 1e-300), *self._means) for t in (duration, period))
        return duration**2 * np.maximum(short - long, 0)

    @lazy
    def _means(self) -> tuple[Array, Array]:
        """The logarithms of some times, and the variance of the noise's mean over each."""
        times = self._span * _TIMES
        return np.log(times), self._modes.variance(times) / times**2


class Resolution:
    """The estimate for one member."""

    def __init__(self, experiment: Experiment, pieces: Slices, densities: dict[str, Density]):
        """`densities` holds the spectrum of each source that acts."""
        self._durations = pieces.durations[:-1]
        active = pieces.column(lambda table: is_driven(table) | has_exchange(table))
        self._active_time = float(self._durations[active].sum())
        self._couplings: list[_Coupling] = []
        self._felt: dict[str, _Felt] = {}
        if self._active_time:
            self._felt = {name: _Felt(own, pieces.free_from) for name, own in densities.items()}
            self._decay = sum(dot_decays(experiment.sides, experiment.uniform))
            for where, table in pieces.between(0, len(pieces)):
                self._couplings += self._in_table(where, table)

    @property
    def matters(self) -> bool:
        """Whether slices could make any error at all."""
        return bool(self._couplings)

    def _in_table(self, where: slice, table: Pieces) -> Iterator[_Coupling]:
        fields = [table.shift[k] - table.offset[k] for k in (0, 1)]
        tones = [Tone(table.drive, 0.0), *table.tones]
        drives = [[np.abs(tone.drive[k]) * _peak(tone.smooth) for tone in tones] for k in (0, 1)]
        exchange = np.abs(table.exchange) + sum(
            np.abs(ramp.exchange) * _peak(ramp.smooth) for ramp in table.ramps
        )
        shaping = sum(_SMOOTH / smooth.duration for smooth in table.smooths if smooth.duration)
        for k in (0, 1):
            for tone, drive in zip(tones, drives[k], strict=True):
                others = exchange + (sum(drives[k]) - drive) + shaping
                detuning = fields[k] - tone.frequency
                offset = OFFSETS[k : k + 1]
                yield from self._of_term(where, drive, detuning, others, offset, "drive")
        driving = sum(drives[0]) + sum(drives[1]) + shaping
        gap = fields[0] - fields[1]
        yield from self._of_term(where, exchange, gap, driving, OFFSETS, "exchange")

    def _of_term(
        self,
        where: slice,
        strength: Any,
        detuning: Any,
        others: Any,
        offsets: tuple[str, ...],
        own: str,
    ) -> Iterator[_Coupling]:
        """Yield the couplings of the `offsets` that detune a term, and of its `own` noise."""
        if not nonzero(strength):
            return
        felt = [self._felt[name] for name in offsets if name in self._felt]
        blur = others + sum(source.reach for source in felt)
        slowest = np.hypot(strength, np.maximum(np.abs(detuning) - blur, 0))
        dephasing = sum(source(slowest) for source in felt) / 2
        across = np.abs(detuning) + blur + dephasing + self._decay
        fastest = np.hypot(strength, across) + 1e-300
        if felt:
            weight = (strength / (slowest + 1e-300)) ** 2
            yield _Coupling(where, felt, weight, slowest, fastest, is_weakened=own == "drive")
        if own in self._felt:
            weight = (strength * across / fastest) ** 2
            yield _Coupling(where, [self._felt[own]], weight, slowest, fastest, is_weakened=False)

    def weakened(self, slices: Slices) -> Slices:
        """Return `slices` with each drive weakened by the noise of its offset within them."""

        def in_table(table: Pieces) -> Pieces:
            def on_side(tone: Tone, k: int) -> Any:
                if OFFSETS[k] not in self._felt or not nonzero(tone.drive[k]):
                    return tone.drive[k]
                detuning = table.shift[k] - table.offset[k] - tone.frequency
                speed = np.hypot(np.abs(tone.drive[k]), detuning) + np.abs(table.exchange)
                jitter = self._felt[OFFSETS[k]].jitter(table.duration, speed)
                return tone.drive[k] * np.exp(-jitter / 12)

            def drives(tone: Tone) -> Drive:
                return on_side(tone, 0), on_side(tone, 1)

            tones = tuple(tone._replace(drive=drives(tone)) for tone in table.tones)
            return table._replace(drive=drives(Tone(table.drive, 0.0)), tones=tones)

        return replace(slices, tables=[in_table(table) for table in slices.tables])

    def longest(self, tolerance: float) -> tuple[Array, float]:
        """Return each piece's longest slice, for an error of `tolerance` in the angles' variance.

        Also returns the further error that `MOST_SLICES` may cause.
        """
        longest = np.full(len(self._durations), math.inf)
        shortest, excess = self._active_time / MOST_SLICES, 0.0
        for coupling in self._couplings:
            pieces, speed, rate = coupling.pieces, coupling.speed, coupling.rate(coupling.slowest)
            fast_rate = 0.0 if coupling.is_weakened else coupling.rate(2 * speed / _FINEST)
            allowed = tolerance / self._active_time
            # Where all of a coupling is within the tolerance, it needs no slices at all.
            with np.errstate(divide="ignore", over="ignore"):
                radians = np.sqrt(6 * allowed / np.maximum(rate - allowed, 0))
                lagging = 12 * _LAG / (fast_rate * self._active_time + 1e-300)
                radians = np.minimum(
                    np.maximum(radians, _FINEST), np.maximum(lagging, _FINEST_FOR_LAG)
                )
                length = radians / speed
            longest[pieces] = np.minimum(longest[pieces], length)
            if np.any(length < shortest):
                wrong = np.minimum(speed * shortest / math.sqrt(6), 1) ** 2 * (length < shortest)
                excess += float(np.sum(wrong * rate * self._durations[pieces]))
        return np.maximum(longest, shortest), excess

    def lag(self, longest: Array) -> float:
        """Return the error in a probability from spins that turn too fast, if it matters."""
        error = 0.0
        for pieces, sources, weight, speed, _, is_weakened in self._couplings:
            if is_weakened:
                continue
            durations = self._durations[pieces]
            length = np.minimum(longest[pieces], durations)
            slowing = weight * speed * sum(own.jitter(length, speed) for own in sources) / 12
            damping = weight * sum(own.exactly(speed) for own in sources) / 8 + self._decay
            angle, decay = np.sum(slowing * durations), np.sum(damping * durations)
            # The error t · exp(−t) of a damped oscillation peaks at 1/e.
            error += float(angle / max(math.e * decay, 1) / 2)
        return error if error > _PROMISED else 0.0


def _peak(smooth: Smooth | None) -> float:
    return smooth.envelope.peak if smooth else 1.0
