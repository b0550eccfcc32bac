"""The one form of every problem: a table of pieces, in each of which dv/dt = v · Σₖ wₖ(t) Mₖ.

A *piece* is the time between two switches. The fixed matrices Mₖ are the *terms*, and the real
numbers wₖ are their *weights*. The state is some row vectors, (count, size, ...). In a shape,
``...`` is the batch. It comes last, so that plain numbers and arrays of parameters broadcast
against it.
"""

from itertools import zip_longest
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from .._support.arrays import (
    Array,
    Number,
    Real,
    Shape,
    arrays_in,
    joint_shape,
    map_arrays,
    nonzero,
    plus,
)
from .polynomials import Polynomials
from .terms import Terms

#: One angle for each rotation that the `Terms` know, such as one for each spin. () is no rotation.
Angles: TypeAlias = tuple[Real, ...]


class Waveform(NamedTuple):
    """Adds Re(amplitudes[k] · f(t)) to the weight of term k, where t is the table's `clock` and

    f(t) = exp(i · frequency · t) · envelope((t − begin) / span).
    """

    amplitudes: tuple[Number, ...]
    frequency: Real = 0.0
    #: None is the constant 1.
    envelope: Polynomials | None = None
    begin: Real = 0.0
    span: Real = 1.0


class Frame(NamedTuple):
    """A frame that is rotated by the angles speeds · t − phase."""

    speeds: tuple[Real, ...]
    phase: Real = 0.0

    def angles_from(self, other: "Frame", time: Real) -> Angles:
        """Return the rotation from `other` to this frame at `time`.

        Equal speeds cancel exactly, and the angle then does not take on the batch axes of `time`.
        """
        lag = 0.0 if self.phase is other.phase else other.phase - self.phase
        pairs = zip_longest(self.speeds, other.speeds, fillvalue=0.0)
        relative_speeds = [0.0 if new is old else new - old for new, old in pairs]
        return tuple([plus(s * time, lag) if nonzero(s) else lag for s in relative_speeds])


#: The frame that is not rotated, in which results are given.
AT_REST = Frame(())


class Table(NamedTuple):
    """One piece, or `length` of them in a row.

    Every number broadcasts against the batch, which has `ndim` axes. With several pieces, a number
    that differs between them has one more axis in front.

    At a piece's start the state is rotated into its `frame`. Then comes its instant map, if it has
    one, and then its equation holds for its `duration`.
    """

    terms: Terms
    length: int
    ndim: int
    start: Real
    duration: Real
    #: The constant part of each term's weight. With none, only the `maps` act.
    weights: tuple[Real, ...] = ()
    #: A bound on the 2-norm of Σₖ weights[k] Mₖ, such as ``terms.norm(weights)``.
    norm: Real = 0.0
    #: The parts of the weights that vary, and their time when the piece starts.
    waveforms: tuple[Waveform, ...] = ()
    clock: Real = 0.0
    #: The time after which all waveforms repeat, or None. An envelope is then read only from
    #: `clock` to one period later.
    period: Real | None = None
    frame: Frame = AT_REST
    #: Instant maps v → v · map, each (size, size, ...).
    maps: tuple[Array, ...] = ()
    #: The index of the map that each piece begins with, or −1 for none.
    order: int | Array = -1

    @property
    def stop(self) -> Real:
        return self.start + self.duration

    def batch_shape(self, *values: Any) -> Shape:
        """Return the batch axes of some of the table's numbers, or of tuples of them."""
        shapes = [array.shape[max(array.ndim - self.ndim, 0) :] for array in arrays_in(values)]
        return joint_shape(*shapes)

    @property
    def shape(self) -> Shape:
        """The batch axes that the pieces' propagator depends on, in their frame."""
        equation = self.weights, self.duration, self.waveforms, self.clock, self.period
        # The rotations between pieces depend on their frames and on when they start.
        rotations = (self.frame, self.start) if self.length > 1 else self.frame.phase
        map_shapes = [matrix.shape[2:] for matrix in self.maps]
        return joint_shape(self.batch_shape(equation, rotations), self.terms.shape, *map_shapes)

    def take(self, rows: int | slice | Array) -> Self:
        """Return one of the pieces, or those that a slice or an array of indices picks."""
        picked = range(self.length)[rows] if isinstance(rows, slice) else np.atleast_1d(rows)
        if len(picked) == self.length and not isinstance(rows, np.ndarray):
            return self
        index = picked[0] if len(picked) == 1 else rows
        taken = map_arrays(lambda a: of_pieces(a, index, self.ndim), self._replace(maps=()))
        return taken._replace(length=len(picked), maps=self.maps)

    def frames(self, rows: int | Array) -> tuple[Frame, Real]:
        """Return the frame and the start of some pieces, which is quicker than to `take` them."""
        if self.length == 1:
            return self.frame, self.start
        return map_arrays(lambda array: of_pieces(array, rows, self.ndim), (self.frame, self.start))


def of_pieces(value: Any, rows: Any, ndim: int) -> Any:
    """Return a table's number for the pieces `rows`. For one piece and member, it is a float."""
    if not isinstance(value, np.ndarray) or value.ndim <= ndim:
        return value
    taken = value[rows]
    return taken.item() if taken.size == 1 else taken
