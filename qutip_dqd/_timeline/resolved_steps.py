"""Resolve one step on a device: its duration, its frame, and its pieces."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._experiment.envelopes import Envelope
from .._experiment.sides import Sides
from .._support.arrays import (
    Array,
    Number,
    Real,
    Shape,
    arrays_in,
    is_equal,
    nonzero,
    padded,
    plus,
    scaled,
    shape_of,
    stack,
)
from .._support.lazy import lazy
from .instants import Measurement, restricted
from .pieces import NEITHER, Pieces, Smooth, SmoothExchange, Tone
from .resolved_parts import Carrier, carrier, resolve_part
from .schedule import PlainStep


class ResolvedStep:
    """A step on a device, starting at time 0.

    Its frame is chosen so that as much as possible stands still. A spin follows the carrier that
    reaches it. Under exchange both follow the same one, or with no pulse the mean ``larmor``, as
    they do where the singlet is measured. A spin that nothing acts on stays in the rotating frame.
    """

    def __init__(
        self, sides: Sides, plain: PlainStep, rwa: bool, ndim: int, spins: tuple[int, ...]
    ) -> None:
        """Only the sides in `spins` are acted on. The batch has `ndim` axes."""
        self.plain, self.rwa, self._sides, self._ndim = plain, rwa, sides, ndim
        self._offset, self._spins = (sides[0].offset, sides[1].offset), spins
        self.parts = [resolve_part(sides, part, spins) for part in plain.parts]
        #: The device's, or 0 in a step that takes no time.
        self.residual_exchange = sides[0].residual_exchange if self.parts else 0.0
        #: The number of pieces, or for several parts at most that.
        self.length = piece_count(plain)
        #: None also where it acts only on a spin that does not evolve.
        self.instant = plain.instant and restricted(plain.instant, spins)

        # The carriers that reach each spin, each named by the first part that has it.
        reaching: tuple[list[int], list[int]] = [], []
        self._names: list[int] = []
        self.duration: Real = 0.0
        self.has_exchange, self.is_smooth = nonzero(self.residual_exchange), False
        for part in self.parts:
            if self._names:
                self.duration = np.maximum(self.duration, part.duration)
                self._names.append(self._first_with(part.carrier))
            else:
                self.duration, self._names = part.duration, [0]
            self.has_exchange |= bool(nonzero(part.exchange))
            self.is_smooth |= bool(part.envelope and part.envelope.function)
            for k in (0, 1):
                if nonzero(part.drive[k]):
                    reaching[k].append(self._names[-1])

        # The carrier that each spin follows, and the other frequencies that turn in that frame.
        self._follows: list[int | None] = []
        shift, beats = [], set()
        for k, names in enumerate(reaching):
            in_common = self.has_exchange or (names and not rwa)
            frame = min(reaching[0] + reaching[1] if in_common else names, default=None)
            if frame is not None:
                shift.append(self._carrier(frame).detuning[k])
            else:
                shift.append(carrier(sides, (0, 1), 0.0).detuning[k] if self.has_exchange else 0.0)
            self._follows.append(frame)
            for name in names:
                if name != frame:
                    beats.add(("co", name, frame))
                if not rwa:
                    beats.add(("counter", name, frame))
        self.shift = shift[0], shift[1]
        #: How many frequencies turn in the frame. With none it is constant, and with one periodic.
        self.frequencies = len(beats)

        if isinstance(self.instant, Measurement):
            if self.instant.what == "singlet":
                self.shift = carrier(sides, (0, 1), 0.0).detuning
            self.instant = self.instant.on(sides, self.shift)
            # Feedback acts in the rotating frame, and so may turn in this one.
            self.frequencies = int(self.instant.follows_clock)

    def _carrier(self, name: int) -> Any:
        return self.parts[name].carrier

    def _first_with(self, wave: Carrier | None) -> int:
        if wave is None:
            return 0
        return next(
            index
            for index, other in enumerate(self.parts)
            if other.carrier and is_equal(other.carrier.detuning[0], wave.detuning[0])
        )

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
        decay = [(side.T1, side.T2, side.polarization) for side in self._sides]
        terms = (
            self.plain.phase,
            self.shift,
            self._offset,
            self.residual_exchange,
            self.instant,
            *decay,
        )
        # Under the RWA the carrier itself matters only through the shift, or a second carrier.
        parts = [b if self.frequencies else b._replace(carrier=None) for b in self.parts]
        return shape_of(*arrays_in((*terms, *parts)))

    def steers(self, side: int) -> bool | Array:
        """Return, for each member, whether anything but its offset acts on a spin."""
        acts = self.instant.steers(side) if self.instant and side in self._spins else False
        for part in self.parts:
            acts = acts | (part.drive[side] != 0) | (part.exchange != 0)
        return acts | (self.residual_exchange != 0)

    @lazy
    def _edges(self) -> Array:
        """The times (pieces + 1, ...) at which any of several parts changes, in order."""
        ends = stack([part.duration for part in self.parts], self._ndim)
        edges = [np.zeros((1, *ends.shape[1:]))]
        for part, end in zip(self.parts, ends, strict=True):
            held = _held(part.envelope)
            edges.append(np.multiply.outer(held.edges[1:] if held else [1.0], end))
        ordered = np.sort(np.concatenate(edges), axis=0)
        apart = np.diff(ordered, axis=0).reshape(len(ordered) - 1, -1).any(axis=1)
        return ordered[np.append(True, apart)] if apart.any() else ordered[:2]

    def pieces(self, most: int | None = None) -> Iterator[Pieces]:
        """Yield the pieces, at most `most` at a time."""
        parts = self.parts
        if not parts or (len(parts) == 1 and not _held(parts[0].envelope)):
            yield self._terms(1, 0.0, self.duration, [(1.0, 1.0)] * len(parts))
            return
        length = len(self._edges) - 1 if len(parts) > 1 else self.length
        for first in range(0, length, most or length):
            stop = min(first + (most or length), length)
            pieces = self._terms(stop - first, *self._cut(first, stop))
            yield pieces.row(0) if pieces.length == 1 else pieces

    def nudged(self, nudges: Sequence[tuple[int, complex]]) -> Iterator[Pieces]:
        """Yield all pieces, and again for each of `nudges`: a part, and what its samples gain."""
        start, duration, heights = self._cut(0, self.length)
        for part, nudge in [(0, 0.0), *nudges]:
            (gate, sample), own = heights[part], list(heights)
            own[part] = gate, sample + nudge
            pieces = self._terms(len(start), start, duration, own)
            yield pieces.row(0) if pieces.length == 1 else pieces

    def _cut(self, first: int, stop: int) -> tuple[Array, Array, list[tuple[Real, Number]]]:
        """Return some pieces' starts and durations, and for each part its gate and its sample."""
        column = (-1, *padded((), self._ndim))
        if len(self.parts) == 1 and (held := self.parts[0].envelope):
            edges = held.edges[first : stop + 1].reshape(column)
            durations = np.diff(edges, axis=0) * self.duration
            return (
                edges[:-1] * self.duration,
                durations,
                [(1.0, held.values[first:stop].reshape(column))],
            )

        edges = self._edges[first : stop + 1]
        middles = (edges[:-1] + edges[1:]) / 2
        heights: list[tuple[Real, Number]] = []
        for part in self.parts:
            sample: Number = 1.0
            if held := _held(part.envelope):
                fractions = np.minimum(middles, part.duration) / np.maximum(part.duration, 1e-300)
                sample = held.values[np.searchsorted(held.edges[1:-1], fractions)]
            heights.append(((middles < part.duration) * 1.0, sample))
        return edges[:-1], np.diff(edges, axis=0), heights

    def _terms(
        self, length: int, start: Real, duration: Real, heights: list[tuple[Real, Number]]
    ) -> Pieces:
        """Add up the parts. Each is on where its gate is 1, and held at its sample."""
        still: list[Number] = [0.0, 0.0]
        exchange, offset = self.residual_exchange, list(self._offset)
        tones: dict[Any, Tone] = {}
        smooth_exchanges = []
        for index, (part, (gate, sample)) in enumerate(zip(self.parts, heights, strict=True)):
            smooth = None
            if part.envelope and part.envelope.function:
                smooth = Smooth(part.envelope, 0.0, part.duration)
            for k in (0, 1):
                if nonzero(part.offset[k]):
                    offset[k] = offset[k] + gate * part.offset[k]
            if nonzero(part.exchange):
                if part.carrier is None and smooth:
                    smooth_exchanges.append(SmoothExchange(gate * part.exchange, smooth))
                else:
                    exchange = exchange + gate * part.exchange * (
                        1.0 if part.carrier else sample.real
                    )

            for k, frame in enumerate(self._follows):
                if part.carrier is None or frame is None or not nonzero(part.drive[k]):
                    continue
                drive, name = scaled(gate * sample, part.drive[k]), self._names[index]
                # Drives that turn alike are one tone, unless an envelope sets one apart.
                key = name, frame, index if smooth else None
                if name == frame and not smooth:
                    still[k] = plus(still[k], drive)
                else:
                    beat = self.shift[k] - part.carrier.detuning[k] if name != frame else 0.0
                    _add(tones, ("co", key), k, Tone(NEITHER, beat, smooth), drive)
                if not self.rwa:
                    twice = self._carrier(frame).frequency + part.carrier.frequency
                    tone = Tone(NEITHER, twice, smooth, counter_rotating=True)
                    _add(tones, ("counter", key), k, tone, drive.conjugate())
        return Pieces(
            length,
            self._ndim,
            start,
            duration,
            self.shift,
            self.plain.phase,
            (offset[0], offset[1]),
            (still[0], still[1]),
            exchange,
            tones=tuple(tones.values()),
            smooth_exchanges=tuple(smooth_exchanges),
            instants=(self.instant,) if self.instant else (),
            order=0 if self.instant else -1,
        )


def _add(tones: dict[Any, Tone], key: Any, side: int, empty: Tone, drive: Number) -> None:
    tone = tones.get(key, empty)
    left, right = tone.drive
    tones[key] = tone._replace(drive=(left, right + drive) if side else (left + drive, right))


def _held(envelope: Envelope | None) -> Envelope | None:
    return None if envelope is None or envelope.function else envelope


def piece_count(plain: PlainStep) -> int:
    """Return the number of a step's pieces, or for several parts at most that."""
    count = 0
    for part in plain.parts:
        held = _held(part.envelope)
        count += len(held.values) if held else 1
    return count or 1
