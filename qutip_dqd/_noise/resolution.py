"""How long a slice of constant noise may be, from an estimate of the error that slicing leaves.

Only the integral of a noise matters where it commutes with all else, as an offset does in a wait.
Where a drive or an exchange g meets a detuning d, the spins rotate at the speed ν = √(g² + d²), and
a part of the noise's effect oscillates at ν. By the golden rule, that part adds the variance

    rate = weight · S(ν) / 2

to the spins' angles in a unit of time, for the spectrum S. The weight is (g/ν)² for noise on d, and
(gd/ν)² for relative noise on g. A slice of length h gets a fraction (νh)²/6 of that wrong if it has
only the noise's mean, (νh)⁴/480 if it has its slope too, and at worst all. Faster noise can alias
onto ν with no more than its own strength.

Noise that is faster than a slice also slows the rotation: if the slice misses a variance v of the
phase, only exp(−v/2) of g is left. A drive under offset noise takes that factor as its *gain*. The
other couplings *lag*. They take slices short enough for that not to matter, unless nothing damps
the oscillation; `Resolution.lag_error` then says how wrong it is.

A *piece* is the time between two switches of the controls, and M counts members. A *member* is one
set of parameters in a batch. A *source* is a noisy quantity: the left or right offset, the exchange
or the drive. A slice is *active* while a drive or an exchange is on.

The `Bounds` of a source's spectrum give S at an angular frequency (`density_at`), the largest S
from there up (`density_above`), the variance of the noise's mean over a time (`variance_of_mean`),
and v (`missed_variance`). A slice's *slope share*, from 0 to 1, is how much of the noise's slope it
keeps.

S is one-sided. `OFFSETS` names the left and the right offset, which add to the spins' splittings.
`NoiseSlices` holds pieces or slices, with their `durations` (n, M). Its `tables` yields some `rows`
at a time as `Pieces`, which have a constant Rabi frequency `drive` and an `offset` for each spin.
`peak` is an envelope's largest magnitude, and `exchange_strength` a bound on the exchange.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._experiment.noise import OFFSETS
from .._experiment.sides import dot_decays
from .._support.arrays import Array, Real, nonzero
from .._timeline.experiment import Experiment
from .._timeline.pieces import Pieces, Tone
from .bounds import Bounds
from .slices import NoiseSlices
from .terms import envelope_speed, exchange_strength, peak

# The denominators of the two fractions above.
_WITH_MEAN, _WITH_SLOPE = 6, 480
# Noise shifts a detuning by up to so many of its standard deviations.
_DEVIATIONS = 2
# A piece of finite length also feels noise down to this fraction of ν.
_LINE_WIDTH = 0.7
# The angle by which the spins may lag. With slices of the second number of radians, the noise has
# damped their oscillation before the lag costs 1e-3 of a probability.
_MAX_LAG, _FINEST_RADIANS = 1.5e-3, 0.048
# A slice with its slope misses v = S h / 36 of white noise.
_MISSED_OF_WHITE = 1 / 36
# Up to this, the error in a probability is within what the mean promises.
_PROMISED_ERROR = 2e-3
# No piece is cut so finely that the whole protocol would have more slices than this.
_MAX_SLICES = 2**16
# It keeps 0/0 away, and its square does not underflow.
_TINY = 1e-150


class _Coupling(NamedTuple):
    """What some sources of noise do through one term, in some pieces. Arrays are (pieces, M)."""

    rows: slice
    spectra: list[Bounds]
    weight: Array
    #: ν, at least and at most.
    slowest: Array
    fastest: Array
    #: The spin whose drive takes a gain, or None if the coupling lags.
    spin: int | None


class Cut(NamedTuple):
    """How to slice each piece."""

    #: (pieces, M): the longest slice, and the share from 0 to 1 of its slope that it needs.
    lengths: Array
    slope_shares: Array
    #: (M,): the error in the angles' variance that the limit on the number of slices adds.
    excess_variance: Array


class Resolution:
    """The estimate for some members."""

    def __init__(
        self, experiment: Experiment, pieces: NoiseSlices, spectra: dict[str, Bounds]
    ) -> None:
        """`spectra` holds the bounds of each source that acts, under its name."""
        self._pieces, self._spectra = pieces, spectra
        self._total_time = pieces.durations.sum(axis=0)  # (M,), like the next two
        self._active_time = pieces.durations[pieces.is_active].sum(axis=0) + _TINY**2
        # The sum of both spins' 1/T2.
        self._decay_rate = np.ravel(sum(dot_decays(experiment.sides, experiment.uniform)))
        self._couplings = [
            coupling for rows, some in pieces.tables() for coupling in self._in_pieces(rows, some)
        ]

    def _in_pieces(self, rows: slice, pieces: Pieces) -> Iterator[_Coupling]:
        """Yield the couplings of each drive on each spin, and of the exchange, in some `rows`."""
        # `shift` is how much faster than a spin's Larmor frequency the pieces' frame rotates, and a
        # tone is a drive that oscillates in that frame.
        detunings = [pieces.shift[k] - pieces.offset[k] for k in (0, 1)]
        tones = [Tone(pieces.drive, frequency=0.0), *pieces.tones]
        # The largest Rabi frequency of each tone on each spin. `smooth` is its envelope, or None.
        drives = [[np.abs(tone.drive[k]) * peak(tone.smooth) for tone in tones] for k in (0, 1)]
        # `shaping` is the angular frequency at which the envelopes change.
        exchange, shaping = exchange_strength(pieces), envelope_speed(pieces)
        for k in (0, 1):
            for tone, drive in zip(tones, drives[k], strict=True):
                others = exchange + (sum(drives[k]) - drive) + shaping
                yield from self._of_term(rows, k, drive, detunings[k] - tone.frequency, others)
        others = sum(drives[0]) + sum(drives[1]) + shaping
        yield from self._of_term(
            rows, spin=None, strength=exchange, detuning=detunings[0] - detunings[1], others=others
        )

    def _of_term(
        self, rows: slice, spin: int | None, strength: Real, detuning: Real, others: Real
    ) -> Iterator[_Coupling]:
        """Yield the couplings of a `spin`'s drive, or for None of the exchange.

        It has the `strength` g and the `detuning` d. The speed of all `others` makes d uncertain.
        """
        if not nonzero(strength):
            return
        # From the axes (pieces, 1, M, 1) that `Pieces` has, to (pieces, M).
        shape = (rows.stop - rows.start, 1, len(self._total_time), 1)
        g, d, uncertainty = (
            np.broadcast_to(np.abs(x), shape)[:, 0, :, 0] for x in (strength, detuning, others)
        )
        sides = OFFSETS if spin is None else [OFFSETS[spin]]
        offsets = [self._spectra[side] for side in sides if side in self._spectra]

        # Slow noise shifts d. Decay broadens it, and so does fast noise, by its rate S/2.
        deviation = sum(np.sqrt(x.variance_of_mean(self._total_time)) for x in offsets)
        uncertainty = uncertainty + _DEVIATIONS * deviation
        slowest = np.hypot(g, np.maximum(d - uncertainty, 0)) + _TINY
        broadening = self._decay_rate + sum(x.density_at(slowest) for x in offsets) / 2
        largest_d = d + uncertainty + broadening
        fastest = np.hypot(g, largest_d) + _TINY

        if offsets:
            yield _Coupling(rows, offsets, (g / slowest) ** 2, slowest, fastest, spin)
        if relative := self._spectra.get("exchange" if spin is None else "drive"):
            weight = (g * largest_d / fastest) ** 2
            yield _Coupling(rows, [relative], weight, slowest, fastest, spin=None)

    def cut(self, tolerance: Array) -> Cut:
        """Return the slices that leave an error of `tolerance` (M,) in the angles' variance."""
        durations = self._pieces.durations
        allowed_rate, shortest = tolerance / self._active_time, self._active_time / _MAX_SLICES
        lengths, slope_shares = durations.copy(), np.zeros_like(durations)
        excess_variance = np.zeros_like(shortest)
        for coupling in self._couplings:
            rows, speed, rate = coupling.rows, coupling.fastest, self._rate(coupling)
            length = self._max_radians(coupling, rate, allowed_rate) / speed
            lengths[rows] = np.minimum(lengths[rows], length)

            # The slope fades in as the error without it goes from half of what is allowed to all.
            wrong_with_mean = np.minimum(speed * durations[rows] / _WITH_MEAN**0.5, 1) ** 2
            share = np.clip(2 * rate * wrong_with_mean / allowed_rate - 1, 0, 1)
            slope_shares[rows] = np.maximum(slope_shares[rows], share)

            # Where a slice should be shorter than the limit allows, count what the `shortest` gets
            # wrong.
            wrong_at_limit = np.minimum(speed * shortest / _WITH_SLOPE**0.25, 1) ** 4
            excess = (length < shortest) * wrong_at_limit * rate * durations[rows]
            excess_variance += excess.sum(axis=0)
        lengths = np.minimum(np.maximum(lengths, shortest), durations)
        return Cut(lengths, slope_shares, excess_variance)

    def _rate(self, coupling: _Coupling) -> Array:
        """Return a bound on the variance in a unit of time that slices can get wrong."""
        spectra, speed = coupling.spectra, coupling.slowest
        density = sum(x.density_above(_LINE_WIDTH * speed) for x in spectra)
        # Noise that drifts more slowly than ν, yet within the protocol, shifts ν by its
        # variance/2ν.
        drift = sum(
            x.variance_of_mean(1 / speed) - x.variance_of_mean(self._total_time) for x in spectra
        )
        return coupling.weight * np.maximum(density, drift / speed) / 2

    def _max_radians(self, coupling: _Coupling, rate: Array, allowed_rate: Array) -> Array:
        """Return the largest νh at which no more than `allowed_rate` of the `rate` is wrong."""
        with np.errstate(divide="ignore", over="ignore"):
            # The wrong fraction is x / (1 + x), with x = (νh)⁴/480. If all may be wrong, h is inf.
            radians = (_WITH_SLOPE * allowed_rate / np.maximum(rate - allowed_rate, 0)) ** 0.25
            if coupling.spin is not None:
                return radians
            # The lag is weight · ν · v/2 · time. It comes from noise above both 2/h and ν.
            unresolved = coupling.fastest * np.maximum(2 / radians, 1)
            density = sum(x.density_above(unresolved) for x in coupling.spectra)
            lag_per_radian = coupling.weight * density * _MISSED_OF_WHITE / 2 * self._active_time
            return np.minimum(radians, np.maximum(_MAX_LAG / lag_per_radian, _FINEST_RADIANS))

    def in_slices(self, slices: NoiseSlices, cut: Cut) -> tuple[Array, Array]:
        """Return the slope shares (n, M) and the gains (n, 2, M) of the n `slices` of a `cut`."""
        speeds = np.full((2, *cut.lengths.shape), np.inf)  # the lowest ν of each spin in each piece
        for rows, _, weight, slowest, _, spin in self._couplings:
            if spin is not None:
                np.minimum(speeds[spin, rows], slowest, out=speeds[spin, rows], where=weight > 0)

        piece = np.cumsum(slices.places == 0) - 1  # A piece's first slice has the place 0.
        shares, missed = cut.slope_shares[piece], np.zeros((len(slices), 2, speeds.shape[-1]))
        for k, side in enumerate(OFFSETS):
            if spectrum := self._spectra.get(side):
                missed[:, k] = spectrum.missed_variance(slices.durations, shares, speeds[k, piece])
        return shares, np.exp(-missed / 2)

    def lag_error(self, cut: Cut) -> Array:
        """Return the error (M,) in a probability from the lag, or 0 if it is within the promise."""
        error = np.zeros(len(self._total_time))
        for rows, spectra, weight, speed, _, spin in self._couplings:
            if spin is None:
                lengths, shares = cut.lengths[rows], cut.slope_shares[rows]
                durations = self._pieces.durations[rows]
                missed = sum(x.missed_variance(lengths, shares, speed) for x in spectra)
                lag = (weight * speed * missed / 2 * durations).sum(axis=0)
                # An oscillation is damped at a quarter of the golden rule's rate.
                damping = weight * sum(x.density_at(speed) for x in spectra) / 8 + self._decay_rate
                lifetimes = (damping * durations).sum(axis=0)
                # Its error grows as t · exp(−t), which peaks at 1/e. A probability takes half.
                error += lag / np.maximum(math.e * lifetimes, 1) / 2
        return error * (error > _PROMISED_ERROR)
