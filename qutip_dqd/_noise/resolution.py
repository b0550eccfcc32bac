"""How long a slice may be, from an estimate of the error that slicing leaves.

Only the integral of a noise matters where it commutes with all else, as an offset does in a wait.
Where a drive or an exchange g meets a detuning d, the spins turn at ν = √(g² + d²), and a part of
the noise's effect oscillates at ν. That part adds weight · S(ν)/2 of variance to the spins' angles
in a unit of time. A slice of length h gets a fraction (νh)²/6 of it wrong if it has only the
noise's mean, (νh)⁴/480 if it has its slope too, and at worst all. Faster noise can alias onto ν
with no more than that strength.

Noise that is faster than a slice also slows the turn: if the slice misses a variance v of the
phase, only exp(−v/2) is left of what lies across it. A drive takes that factor as its gain. The
other terms have no such handle, and take slices short enough for it not to matter, unless nothing
damps the oscillation; `Resolution.lag` then says how wrong it is.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._experiment.noise import OFFSETS
from .._experiment.sides import dot_decays
from .._spectra.density import Density
from .._spectra.modes import Modes
from .._spectra.phi import phi
from .._support.arrays import Array, nonzero
from .._timeline.experiment import Experiment
from .._timeline.pieces import Pieces, Tone
from .slices import NoiseSlices, peak, shaping

# However strong a decay is, this fraction of its exponent may be wrong.
_OF_DECAY = 1e-3
# The angle by which unresolved noise may fail to slow the spins. With slices of the second number
# of radians, the oscillation has died before that error reaches 1e-3 of a probability.
_LAG, _FINEST_FOR_LAG = 1.5e-3, 0.048
# Up to this, the error in a probability is within what the mean promises.
_PROMISED = 2e-3
# No piece is cut so finely that the whole protocol would have more slices than this.
_MAX_SLICES = 2**16


class Bounds:
    """What one spectrum can do to the spins, at most. Frequencies are angular here."""

    def __init__(self, density: Density, modes: Modes, span: float) -> None:
        """The `modes` hold for times up to `span`."""
        self.density, edges = density, density.edges
        self._edges = np.log(np.concatenate([[1e-300], edges]))
        tops = np.log(np.maximum(density.at(edges), density.at(np.nextafter(edges, 0))) + 1e-300)
        # A band's top counts in full below it, and fades as f⁻⁸ above it.
        self._later = np.append(np.maximum.accumulate(tops[::-1])[::-1], -np.inf)
        self._earlier = np.append(-np.inf, np.maximum.accumulate(tops + 8 * self._edges[1:]))

        # The grid of times follows the spectrum, so that no unit and no other member moves it.
        own = math.log2([*edges[:1], *[line.rate for line in density.lines if line.rate], 1][0])
        self._times = math.ceil(math.log2(span) + own) - own - np.arange(30, -1, -1)
        times, self._modes = 2.0**self._times, modes
        growth = 2 * times * (phi(-times[:, None] * modes.rates, 2)[2] @ modes.weights).real
        self._growth = np.log(np.abs(growth) + 1e-300)

    def at(self, speed: Array) -> Array:
        """Return S at `speed` itself."""
        return self.density.at(speed / (2 * math.pi) + 1e-100)

    def above(self, speed: Array) -> Array:
        """Return the largest S at `speed` or above."""
        f = np.log(speed / (2 * math.pi) + 1e-100)
        k = self._edges.searchsorted(f) - 1
        at_edges = np.exp(np.maximum(self._later[k], self._earlier[k] - 8 * f))
        return np.maximum(np.maximum(self.at(speed), self.at(30 * speed)), at_edges)

    def of_mean(self, time: Array) -> Array:
        """Return the variance of the noise's mean over a `time`."""
        time = time + 1e-100
        return np.exp(np.interp(np.log2(time), self._times, self._growth)) / time

    def missed(self, length: Array, slope: Array, speed: Array) -> Array:
        """Return v, for slices of a `length` with a share of their `slope`, above `speed`.

        About its mean in a slice the phase has the variance 2h²φ₄. The slice keeps (m² + s²)/12.
        """
        times, position = np.unique(np.minimum(length, 3 / (speed + 1e-300)), return_inverse=True)
        weights, rates = self._modes
        second, third, fourth = (
            (2 * times**2 * (own @ weights).real)[position].reshape(length.shape)
            for own in phi(-times[:, None] * rates, 4)[2:]
        )
        return fourth - (second + slope**2 * (4 * (third - fourth) - second)) / 12


class _Coupling(NamedTuple):
    """What some sources do through one term, in some pieces. The arrays are (pieces, M)."""

    where: slice
    sources: list[Bounds]
    weight: Array
    #: ν, at least and at most.
    slowest: Array
    fastest: Array
    #: The spin whose gain stands for the noise within a slice, if one does.
    spin: int | None


class Resolution:
    """The estimate for some members."""

    def __init__(
        self, experiment: Experiment, pieces: NoiseSlices, bounds: dict[str, Bounds]
    ) -> None:
        """`bounds` holds the spectrum of each source that acts."""
        self._pieces, self._bounds = pieces, bounds
        self._span = pieces.durations.sum(axis=0)
        self._active_time = pieces.durations[pieces.is_active].sum(axis=0) + 1e-300
        self._decay = np.ravel(sum(dot_decays(experiment.sides, experiment.uniform)))
        self._couplings = [c for own in pieces.tables() for c in self._in_table(*own)]

    def _in_table(self, where: slice, table: Pieces) -> Iterator[_Coupling]:
        fields = [table.shift[k] - table.offset[k] for k in (0, 1)]
        tones = [Tone(table.drive, 0.0), *table.tones]
        drives = [[np.abs(tone.drive[k]) * peak(tone.smooth) for tone in tones] for k in (0, 1)]
        smooth_exchanges = [
            np.abs(ramp.exchange) * peak(ramp.smooth) for ramp in table.smooth_exchanges
        ]
        exchange, changing = np.abs(table.exchange) + sum(smooth_exchanges), shaping(table)
        for k in (0, 1):
            for tone, drive in zip(tones, drives[k], strict=True):
                others = exchange + (sum(drives[k]) - drive) + changing
                yield from self._of_term(where, k, drive, fields[k] - tone.frequency, others)
        others = sum(drives[0]) + sum(drives[1]) + changing
        yield from self._of_term(where, None, exchange, fields[0] - fields[1], others)

    def _of_term(self, where: slice, spin: int | None, *numbers: Any) -> Iterator[_Coupling]:
        """Yield the couplings of a `spin`'s drive, or else of the exchange.

        The `numbers` are its g, its d, and the speed of the other terms, by which d is blurred.
        """
        if not nonzero(numbers[0]):
            return
        shape = (where.stop - where.start, 1, len(self._span), 1)
        strength, detuning, blur = (np.broadcast_to(np.abs(x), shape)[:, 0, :, 0] for x in numbers)
        names, own = (OFFSETS, "exchange") if spin is None else (OFFSETS[spin : spin + 1], "drive")
        offsets = [self._bounds[name] for name in names if name in self._bounds]
        blur = blur + sum(2 * np.sqrt(source.of_mean(self._span)) for source in offsets)
        slowest = np.hypot(strength, np.maximum(detuning - blur, 0)) + 1e-150
        across = detuning + blur + self._decay + sum(source.at(slowest) for source in offsets) / 2
        fastest = np.hypot(strength, across) + 1e-150
        if offsets:
            yield _Coupling(where, offsets, (strength / slowest) ** 2, slowest, fastest, spin)
        if own in self._bounds:
            weight = (strength * across / fastest) ** 2
            yield _Coupling(where, [self._bounds[own]], weight, slowest, fastest, None)

    def longest(self, tolerance: Array) -> tuple[Array, Array, Array]:
        """Return each piece's longest slice, for an error of `tolerance` in the angles' variance.

        Also returns the share of its slope that it needs, and the further error, (M,), that the
        limit on the number of slices may cause.
        """
        durations, time = self._pieces.durations, self._active_time
        longest, shortest, excess = durations.copy(), time / _MAX_SLICES, np.zeros(len(time))
        slopes = np.zeros_like(durations)
        for where, sources, weight, slowest, fastest, spin in self._couplings:
            # Noise that drifts more slowly than ν shifts it, by its variance over 2ν.
            drift = sum(own.of_mean(1 / slowest) - own.of_mean(self._span) for own in sources)
            density = sum(own.above(0.7 * slowest) for own in sources)
            rate = weight * np.maximum(density, drift / slowest) / 2
            surely = sum(np.minimum(own.at(slowest), own.at(fastest)) for own in sources)
            allowed = tolerance / time + _OF_DECAY * weight * surely / 2
            with np.errstate(divide="ignore", over="ignore"):
                # Where all of a coupling is allowed to be wrong, it needs no slices at all.
                radians = (480 * allowed / np.maximum(rate - allowed, 0)) ** 0.25
                if spin is None:
                    fast = sum(own.above(2 * fastest / np.minimum(radians, 2)) for own in sources)
                    lagging = 72 * _LAG / (weight * fast * time + 1e-300)
                    radians = np.minimum(radians, np.maximum(lagging, _FINEST_FOR_LAG))
                length = radians / fastest
            longest[where] = np.minimum(longest[where], length)
            if_flat = rate * np.minimum(fastest * durations[where] / 6**0.5, 1) ** 2 / allowed
            slopes[where] = np.maximum(slopes[where], np.clip(2 * if_flat - 1, 0, 1))
            wrong = np.minimum(fastest * shortest / 480**0.25, 1) ** 4 * (length < shortest)
            excess += (wrong * rate * durations[where]).sum(axis=0)
        return np.minimum(np.maximum(longest, shortest), durations), slopes, excess

    def in_slices(self, slices: NoiseSlices, slopes: Array) -> tuple[Array, Array]:
        """Return the `slopes` of the pieces for their `slices`, and each drive's gain (n, 2, M)."""
        speeds, rows = np.full((2, *slopes.shape), np.inf), np.cumsum(slices.places == 0) - 1
        for where, _, weight, slowest, _, spin in self._couplings:
            if spin is not None:
                np.minimum(speeds[spin, where], slowest, out=speeds[spin, where], where=weight > 0)
        missed = np.zeros((len(slices), 2, slopes.shape[1]))
        for k, name in enumerate(OFFSETS):
            if name in self._bounds:
                missed[:, k] = self._bounds[name].missed(
                    slices.durations, slopes[rows], speeds[k, rows]
                )
        return slopes[rows], np.exp(-missed / 2)

    def lag(self, longest: Array, slopes: Array) -> Array:
        """Return the error (M,) in a probability from spins that turn too fast, if it matters."""
        error, durations = np.zeros(len(self._span)), self._pieces.durations
        for where, sources, weight, speed, _, spin in self._couplings:
            if spin is None:
                missed = sum(own.missed(longest[where], slopes[where], speed) for own in sources)
                damping = weight * sum(own.at(speed) for own in sources) / 8 + self._decay
                angle = (weight * speed * missed / 2 * durations[where]).sum(axis=0)
                # The error t · exp(−t) of a damped oscillation peaks at 1/e.
                error += (
                    angle / np.maximum(math.e * (damping * durations[where]).sum(axis=0), 1) / 2
                )
        return error * (error > _PROMISED)
