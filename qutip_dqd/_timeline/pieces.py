"""The named terms that act on the spins in the dots. Every solver reads these, and nothing else.

A piece is the time between two switches, such as one held sample. Its frame follows spin k (0 is
the left) at its ``larmor`` plus ``shift[k]``, and has the x axis at the azimuth ``phase``. In it

    H = Σ_k [(shift_k − offset_k) σz_k + Re D_k σx_k + Im D_k σy_k] / 2 + J (σ_L·σ_R − 1) / 4
    D_k = drive_k + Σ_tones drive_k · exp(i (frequency · t + angle))
    J = exchange + Σ_smooth_exchanges exchange

A term with a `Smooth` envelope is multiplied by it. A piece that is an `Instant` takes no time.
Any number may be an array over the batch, whose axes come last. One index of them is a *member*.

All terms are angular frequencies. `offset` adds to a spin's Zeeman splitting, `drive` is its
complex Rabi frequency, and `exchange` couples the spins. `map_arrays` applies a function to each
array in nested tuples, and `delayed` tells an instant map that it acts later.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from .._experiment.envelopes import Envelope
from .._support.arrays import Array, Number, Real, Shape, joint_shape, map_arrays, nonzero
from .instants import Instant, delayed

#: One value for the left spin and one for the right.
PerSpin: TypeAlias = tuple[Real, Real]
Drive: TypeAlias = tuple[Number, Number]
NEITHER: PerSpin = (0.0, 0.0)


def frame_angles(shift: PerSpin, time: Real, phase: Real) -> PerSpin:
    """Return by how much each spin rotates about z on going from the rotating frame to another."""
    left, right = shift
    if not (nonzero(left) or nonzero(right) or nonzero(phase)):
        return NEITHER
    # With no shift the angle does not take on the batch axes of `time`.
    return (
        left * time - phase if nonzero(left) else -phase,
        right * time - phase if nonzero(right) else -phase,
    )


class Smooth(NamedTuple):
    """An envelope that is a function, and the time that it spans."""

    envelope: Envelope
    start: Real
    duration: Real


class Tone(NamedTuple):
    """A drive that is not constant: a counter-rotating half, a second carrier, or a smooth one."""

    drive: Drive
    frequency: Real
    smooth: Smooth | None = None
    #: Such a tone follows the conjugate of its envelope, and rotates against the frame's phase.
    counter_rotating: bool = False

    def angle(self, phase: Real) -> Real:
        """Return the tone's angle at time 0, in a frame with this `phase`."""
        return -2 * phase if self.counter_rotating else 0.0


class SmoothExchange(NamedTuple):
    """An exchange that follows a smooth envelope."""

    exchange: Real
    smooth: Smooth


class Pieces(NamedTuple):
    """One piece, or `length` of them in a row.

    Every number broadcasts against the batch, which has `ndim` axes. With several pieces, a number
    that differs between them has one more axis in front.
    """

    length: int
    ndim: int
    start: Real
    duration: Real
    shift: PerSpin = NEITHER
    phase: Real = 0.0
    offset: PerSpin = NEITHER
    drive: Drive = NEITHER
    exchange: Real = 0.0
    tones: tuple[Tone, ...] = ()
    smooth_exchanges: tuple[SmoothExchange, ...] = ()
    instants: tuple[Instant, ...] = ()
    #: Which of the `instants` each piece is, or −1 for none.
    order: int | Array = -1

    @property
    def stop(self) -> Real:
        return self.start + self.duration

    def batch_shape(self, value: Number) -> Shape:
        """Return the batch axes of a number that may have the axis of the pieces, too."""
        return value.shape[max(value.ndim - self.ndim, 0) :] if type(value) is np.ndarray else ()

    def entry(self, value: Any, index: int) -> Any:
        """Return one piece's value of such a number."""
        if not isinstance(value, np.ndarray) or value.ndim <= self.ndim:
            return value
        return value[index].item() if value.size == len(value) else value[index]

    @property
    def instant(self) -> Instant | None:
        """The instant map of a single piece."""
        return self.instants[int(self.order)] if self.order >= 0 else None

    @property
    def smooths(self) -> list[Smooth]:
        """The envelopes that are functions."""
        terms: list[Tone | SmoothExchange] = [*self.tones, *self.smooth_exchanges]
        return [term.smooth for term in terms if term.smooth]

    def frame_angles(self, time: Real) -> PerSpin:
        """Return `frame_angles` of this frame at `time`."""
        return frame_angles(self.shift, time, self.phase)

    def take(self, rows: Any) -> Self:
        """Return the pieces that a slice or an array of indices picks."""
        picked = range(self.length)[rows] if isinstance(rows, slice) else rows
        if len(picked) == 1:
            return self.row(picked[0])
        taken = map_arrays(lambda a: a[rows] if a.ndim > self.ndim else a, self)
        return taken._replace(length=len(picked))

    def row(self, index: int) -> Self:
        """Return one of the pieces."""
        return map_arrays(lambda array: self.entry(array, index), self)._replace(length=1)

    def member(self, index: tuple[int, ...]) -> Self:
        """Return the pieces of one member of the batch."""

        def pick(array: Any) -> Any:
            """Return the member's entry of `array`: (pieces,), or a number if they share it."""
            # An array may lack the first batch axes, and an axis of length 1 serves every member.
            lengths = self.batch_shape(array)
            positions = np.minimum(index[len(index) - len(lengths) :], np.subtract(lengths, 1))
            picked = array[(..., *positions.astype(int))]
            return picked if picked.ndim else picked.item()

        return map_arrays(pick, self)._replace(ndim=0)

    def rows(self) -> Iterator[Self]:
        """Yield the pieces one by one."""
        return iter([self]) if self.length == 1 else map(self.row, range(self.length))

    def placed(self, start: Real, phase: Real) -> Self:
        """Return the pieces `start` later, envelopes and instant maps too, with `phase` added."""

        def later(term: Any) -> Any:
            """Return a tone or a smooth exchange with its envelope, if any, moved by `start`."""
            if term.smooth is None:
                return term
            return term._replace(smooth=term.smooth._replace(start=term.smooth.start + start))

        if self.tones or self.smooth_exchanges:
            self = self._replace(
                tones=tuple(map(later, self.tones)),
                smooth_exchanges=tuple(map(later, self.smooth_exchanges)),
            )
        if self.instants:
            self = self._replace(instants=tuple([delayed(x, start) for x in self.instants]))
        return self._replace(start=self.start + start, phase=self.phase + phase)


def concatenate(parts: Sequence[Pieces]) -> Pieces:
    """Join the pieces of several constant steps, each with at most one instant map, in one row."""
    fields = dict(zip(Pieces._fields, zip(*parts, strict=True), strict=True))  # name: each part's
    del fields["length"], fields["ndim"], fields["instants"]
    # `order` is each part's index in the joined `instants`, or −1 if it has none.
    instant_numbers = itertools.count()
    fields["order"] = tuple([next(instant_numbers) if part.instants else -1 for part in parts])
    return Pieces(
        sum(part.length for part in parts),
        parts[0].ndim,
        instants=tuple([instant for part in parts for instant in part.instants]),
        **{name: _joined_field(values, parts) for name, values in fields.items()},
    )


def _joined_field(values: Sequence[Any], parts: Sequence[Pieces]) -> Any:
    """Return one field for all pieces, (pieces, ...), from its value in each of the `parts`.

    A value that all parts share stays as it is, with no axis for the pieces.
    """
    if isinstance(values[0], tuple):  # such as one value for each spin
        return tuple([_joined_field(column, parts) for column in zip(*values, strict=True)])
    lengths, ndim = [part.length for part in parts], parts[0].ndim
    arrays = [value for value in values if isinstance(value, np.ndarray)]
    if not arrays:
        is_shared = len(set(values)) == 1
        return values[0] if is_shared else np.repeat(values, lengths).reshape(-1, *[1] * ndim)
    if arrays[0].ndim <= ndim and all(value is arrays[0] for value in values):
        return arrays[0]

    batch_shape = joint_shape((1,) * ndim, *map(parts[0].batch_shape, arrays))
    dtype = complex if any(map(np.iscomplexobj, values)) else float
    joined = np.empty((sum(lengths), *batch_shape), dtype)
    for value, length, stop in zip(values, lengths, itertools.accumulate(lengths), strict=True):
        joined[stop - length : stop] = value
    return joined
