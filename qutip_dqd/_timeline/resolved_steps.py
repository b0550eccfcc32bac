"""Resolve one step on a device: its duration, its frame, and its pieces.

A step is an instant map, or *parts* (pulses and waits) that start together. A part's envelope is a
smooth function, or *held* samples, each constant for a while. A *piece* is the time between two
switches of any part. Its Hamiltonian is the sum of the parts that are on.

Spins are numbered k = 0 for the left and 1 for the right. Any number may be an array over the
batch, written ``...`` in shapes. Several pieces have one more axis in front.

Held samples have `values`, and `edges` between them, as fractions of the part's duration. A
*carrier* is a pulse's frequency ω, with its `detuning` from each spin's ``larmor``; a wait has
None. A `Tone` is a drive that is not constant in the step's frame. `plus` and `scaled` are + and ·,
and `NEITHER` is zero for both spins.

`sides` has the device's numbers for each spin: its resonance frequency `larmor`, a shift `offset`
of that, the decay times `T1` and `T2`, its equilibrium `polarization`, and the `residual_exchange`
that never switches off. A part adds its own `offset` and `exchange` to those, and its ``drive[k]``
is its complex Rabi frequency at spin k. `rwa` is the rotating-wave approximation. A step's `phase`
is the azimuth of its frame's x axis, and a *member* is one entry of the batch. `Pieces` holds
`length` pieces, and ``row`` picks one. An instant map `follows_clock` if it depends on when it
acts. `mean_larmor_shift` is the mean `larmor` minus each spin's.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .._experiment.envelopes import Envelope
from .._experiment.sides import Sides
from .._support.arrays import (
    Array,
    Number,
    Real,
    Shape,
    arrays_in,
    nonzero,
    padded,
    plus,
    scaled,
    shape_of,
    stack,
)
from .._support.lazy import lazy
from .._support.tiling import chunks
from .frames import choose_frame
from .instants import Measurement, restricted
from .pieces import NEITHER, Drive, Pieces, Smooth, SmoothExchange, Tone
from .resolved_parts import ResolvedPart, mean_larmor_shift, resolve_part
from .schedule import PlainStep


class _Level(NamedTuple):
    """One part's setting in each of some pieces."""

    #: 1 while the part lasts, and 0 once it has ended.
    on: Real = 1.0
    #: The held sample of its envelope, or 1 if it has none.
    sample: Number = 1.0


class ResolvedStep:
    """A step on a device, starting at time 0.

    Attributes
    ----------
    plain
        The step's numbers, as the user gave them.
    parts, instant
        Its pulses and waits, or its instant map. That is None too if its spin does not evolve.
    length
        The number of pieces, or for several parts at most that.
    residual_exchange
        The device's, or 0 in a step that takes no time.
    shift
        By how much its frame outruns each spin's ``larmor``; see `frames`.
    frequencies
        How many frequencies still oscillate in that frame.
    """

    def __init__(
        self, sides: Sides, plain: PlainStep, rwa: bool, ndim: int, spins: tuple[int, ...]
    ) -> None:
        """Only the sides in `spins` are acted on. The batch has `ndim` axes."""
        self.plain, self.rwa, self._sides, self._ndim, self._spins = plain, rwa, sides, ndim, spins
        self.parts = parts = [resolve_part(sides, part, spins) for part in plain.parts]
        # What the instant map does to `spins`, if anything.
        self.instant = plain.instant and restricted(plain.instant, spins)
        self.length = piece_count(plain)
        self.duration: Real = reduce(np.maximum, [part.duration for part in parts] or [0.0])
        self.residual_exchange = sides[0].residual_exchange if parts else 0.0
        exchanges = [self.residual_exchange, *[part.exchange for part in parts]]
        self.has_exchange = any(map(nonzero, exchanges))
        self.is_smooth = any(map(_smooth, parts))

        self._frame = choose_frame(sides, parts, self.has_exchange, rwa)
        self.shift, self.frequencies = self._frame.shift, self._frame.tone_count
        if isinstance(self.instant, Measurement):
            if self.instant.what == "singlet":
                # The lab frame's singlet is constant only if both spins follow one frequency.
                self.shift = mean_larmor_shift(sides)
            # Put in the device's readout errors, and the frame.
            self.instant = self.instant.on(sides, self.shift)
            # Feedback is given in the rotating frame, and so may oscillate in this one.
            self.frequencies = int(self.instant.follows_clock)

    @property
    def is_constant(self) -> bool:
        """Whether each piece has a constant generator."""
        return not (self.frequencies or self.is_smooth)

    @property
    def follows_clock(self) -> bool:
        """Whether, seen from the rotating frame, the step depends on when it starts."""
        return bool(self.frequencies) or any(map(nonzero, self.shift))

    @lazy
    def shape(self) -> Shape:
        """The batch axes that the step's propagator may depend on, apart from its start."""
        device = [(side.offset, side.T1, side.T2, side.polarization) for side in self._sides]
        step = self.plain.phase, self.shift, self.residual_exchange, self.instant
        # Unless it makes a tone, a carrier matters only through the shift.
        parts = [part if self.frequencies else part._replace(carrier=None) for part in self.parts]
        return shape_of(*arrays_in((*device, *step, *parts)))

    def steers(self, side: int) -> bool | Array:
        """Return, for each member, whether anything acts on a spin but a rotation about z."""
        acts = self.instant.steers(side) if self.instant and side in self._spins else False
        for part in self.parts:
            acts = acts | (part.drive[side] != 0) | (part.exchange != 0)
        return acts | (self.residual_exchange != 0)

    def pieces(self, max_pieces: int | None = None) -> Iterator[Pieces]:
        """Yield the step's pieces in order, at most `max_pieces` at a time."""
        parts = self.parts
        if not parts or (len(parts) == 1 and not _held(parts[0].envelope)):
            levels = [_Level()] * len(parts)  # Nothing switches, so there is one piece.
            yield self._add_up(length=1, start=0.0, duration=self.duration, levels=levels)
            return
        length = len(self._switching_times) - 1 if len(parts) > 1 else self.length
        for rows in chunks(length, max_pieces or length):
            pieces = self._add_up(rows.stop - rows.start, *self._levels(rows))
            yield pieces.row(0) if pieces.length == 1 else pieces

    def nudged(self, nudges: Sequence[tuple[int, complex]]) -> Iterator[Pieces]:
        """Yield all pieces at once, and then again for each of the `nudges`.

        A nudge is the index of a part, and an amount that is added to each of its held samples.
        """
        start, duration, levels = self._levels(slice(0, self.length))
        for index, amount in [(0, 0.0), *nudges]:  # The first adds nothing.
            changed = list(levels)
            changed[index] = _Level(levels[index].on, levels[index].sample + amount)
            pieces = self._add_up(len(start), start, duration, changed)
            yield pieces.row(0) if pieces.length == 1 else pieces

    @lazy
    def _switching_times(self) -> Array:
        """The times (pieces + 1, ...) from 0 on at which any of several parts changes, in order."""
        ends = stack([part.duration for part in self.parts], self._ndim)  # (parts, ...)
        times = [np.zeros((1, *ends.shape[1:]))]
        for part, end in zip(self.parts, ends, strict=True):
            held = _held(part.envelope)
            fractions = held.edges[1:] if held else [1.0]  # of the part's duration
            times.append(np.multiply.outer(fractions, end))
        ordered = np.sort(np.concatenate(times), axis=0)
        # Drop the pieces that take no time in any member, but keep at least one.
        takes_time = np.diff(ordered, axis=0).reshape(len(ordered) - 1, -1).any(axis=1)
        return ordered[np.append(True, takes_time)] if takes_time.any() else ordered[:2]

    def _levels(self, rows: slice) -> tuple[Array, Array, list[_Level]]:
        """Return the starts and durations (pieces, ...) of some pieces, and each part's levels."""
        with_last_edge = slice(rows.start, rows.stop + 1)
        if len(self.parts) == 1 and (held := self.parts[0].envelope):
            column = (-1, *padded((), self._ndim))  # the shape (pieces, 1, …, 1)
            fractions = held.edges[with_last_edge].reshape(column)  # of the step's duration
            level = _Level(sample=held.values[rows].reshape(column))
            return (
                fractions[:-1] * self.duration,
                np.diff(fractions, axis=0) * self.duration,
                [level],
            )

        # With several parts, read each one's level at the middle of each piece.
        edges = self._switching_times[with_last_edge]
        middles = (edges[:-1] + edges[1:]) / 2
        levels = []
        for part in self.parts:
            level = _Level(on=(middles < part.duration) * 1.0)
            if held := _held(part.envelope):
                nonzero_duration = part.duration + (part.duration == 0)
                fractions = np.minimum(middles, part.duration) / nonzero_duration
                sample_index = np.searchsorted(held.edges[1:-1], fractions)
                level = level._replace(sample=held.values[sample_index])
            levels.append(level)
        return edges[:-1], np.diff(edges, axis=0), levels

    def _add_up(self, length: int, start: Real, duration: Real, levels: list[_Level]) -> Pieces:
        """Return `length` pieces whose terms are the device's, plus each part's at its level."""
        offset = [side.offset for side in self._sides]
        exchange, smooth_exchanges = self.residual_exchange, []
        for part, (on, sample) in zip(self.parts, levels, strict=True):
            for k in (0, 1):
                if nonzero(part.offset[k]):
                    offset[k] = offset[k] + on * part.offset[k]
            if not nonzero(part.exchange):
                continue
            if part.carrier:  # A pulse's envelope shapes only its drive.
                exchange = exchange + on * part.exchange
            elif smooth := _smooth(part):
                smooth_exchanges.append(SmoothExchange(on * part.exchange, smooth))
            else:
                exchange = exchange + on * part.exchange * sample.real

        drive, tones = self._drives(levels)
        return Pieces(
            length,
            self._ndim,
            start,
            duration,
            shift=self.shift,
            phase=self.plain.phase,
            offset=(offset[0], offset[1]),
            drive=drive,
            exchange=exchange,
            tones=tones,
            smooth_exchanges=tuple(smooth_exchanges),
            instants=(self.instant,) if self.instant else (),
            order=0 if self.instant else -1,  # the index in `instants`, or −1 for none
        )

    def _drives(self, levels: list[_Level]) -> tuple[Drive, tuple[Tone, ...]]:
        """Return the drive at each spin that is constant in the frame, and the tones that are not.

        A linear drive D cos ωt has a co-rotating half D, and a counter-rotating half D*. In a frame
        at the frequency Ω they oscillate at Ω − ω and at Ω + ω. The RWA drops the second.
        """
        constant: list[Number] = [0.0, 0.0]
        tones: dict[Any, Tone] = {}
        for index, (part, (on, sample)) in enumerate(zip(self.parts, levels, strict=True)):
            # A carrier is named by the index of the first part that has it. `followed` is the
            # carrier whose frequency Ω the frame of spin k has, or None.
            carrier, smooth = self._frame.carrier_of[index], _smooth(part)
            for k, followed in enumerate(self._frame.followed):
                if part.carrier is None or followed is None or not nonzero(part.drive[k]):
                    continue
                drive = scaled(on * sample, part.drive[k])
                # Drives at one frequency share a tone, unless a smooth envelope sets one apart.
                key = carrier, followed, index if smooth else None
                if carrier == followed and not smooth:
                    constant[k] = plus(constant[k], drive)
                else:
                    beat = 0.0 if carrier == followed else self.shift[k] - part.carrier.detuning[k]
                    tone = tones.get(("co", key), Tone(NEITHER, beat, smooth))
                    tones["co", key] = _with_drive_added(tone, k, drive)
                if not self.rwa:
                    frame_carrier: Any = self.parts[followed].carrier
                    total = frame_carrier.frequency + part.carrier.frequency
                    empty = Tone(NEITHER, total, smooth, counter_rotating=True)
                    tone = tones.get(("counter", key), empty)
                    tones["counter", key] = _with_drive_added(tone, k, drive.conjugate())
        return (constant[0], constant[1]), tuple(tones.values())


def _with_drive_added(tone: Tone, k: int, drive: Number) -> Tone:
    """Return `tone` with `drive` added at spin `k`."""
    left, right = tone.drive
    return tone._replace(drive=(left, right + drive) if k else (left + drive, right))


def _held(envelope: Envelope | None) -> Envelope | None:
    """Return the envelope if it consists of held samples."""
    return None if envelope is None or envelope.function else envelope


def _smooth(part: ResolvedPart) -> Smooth | None:
    """Return a part's envelope, with the time that it spans, if it is a function."""
    if part.envelope and part.envelope.function:
        return Smooth(part.envelope, start=0.0, duration=part.duration)
    return None


def piece_count(plain: PlainStep) -> int:
    """Return the number of a step's pieces, or for several parts at most that."""
    count = 0
    for part in plain.parts:
        held = _held(part.envelope)
        count += len(held.values) if held else 1
    return count or 1
