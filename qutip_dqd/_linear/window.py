"""A span of time in which weights vary, for a stack of members, in the form that integrators take.

Time is the fraction x of the window. The generator is Σ_f g_f(x) Σₖ weights[f, k] Mₖ, where g₀ = 1
and the other real functions g_f are the real and imaginary parts of the waveforms. An array has the
members along its first axis, which has length 1 if they all share it.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from .._support.arrays import Array, Number, Real, nonzero, stack
from .constant import sum_of_terms
from .folding import Folding
from .polynomials import Polynomials
from .table import Table
from .terms import Terms


class Function(NamedTuple):
    """exp(i · angle · x) · envelope(first + reach · x), and a bound on what it multiplies."""

    angle: Array
    strength: Array
    is_real: bool
    envelope: Polynomials | None
    first: Array
    reach: Array
    #: Which member of the envelope's own batch each member has.
    member: Array

    def at(self, starts: Array, offsets: Array) -> Array:
        """Return the values at `starts` (members, slices, 1) + `offsets` (members, slices, nodes).

        The two are kept apart, or the rounding of a large angle would roughen every slice.
        """
        values, angle = np.ones(1), self.angle[:, None, None]
        if nonzero(angle):
            values = np.exp(1j * angle * starts) * np.exp(1j * angle * offsets)
        if self.envelope is not None:
            x = self.first[:, None, None] + self.reach[:, None, None] * (starts + offsets)
            intervals = self.envelope.locate(x[..., x.shape[-1] // 2, None])
            series = self.envelope.series.reshape(*self.envelope.series.shape[:2], -1)
            own = series[intervals[..., 0], :, self.member[:, None]]
            values = values * (self.envelope.basis(intervals, x) @ own[..., None])[..., 0]
        return values


class Intervals(NamedTuple):
    """The parts of a window in which every function is smooth, with bounds over all members."""

    #: (members, intervals + 1), from 0 to 1.
    edges: Array
    #: For each interval, its width times: the norm of the constant part, that of the varying part,
    #: and the fastest angular frequency of a function.
    steady: Array
    varying: Array
    radians: Array


class Window(NamedTuple):
    """The equation of some members, with the window's length as the unit of time."""

    terms: Terms
    #: What `Terms.folded` gives, or None where the members share the matrices.
    own_matrices: Array | None
    #: (members, functions, terms).
    weights: Array
    #: (members,): a bound on the norm of the constant part.
    norm: Array
    functions: tuple[Function, ...]
    #: The error that one slice may have.
    error: float

    @classmethod
    def of(cls, piece: Table, folding: Folding, clock: Real, length: Real, error: float) -> Self:
        """Return the window that begins at `clock`, for the operator's members in `folding`."""

        def fold(value: Number) -> Array:
            return folding.fold(value, 0, Folding.OPERATOR) if np.ndim(value) else np.array([value])

        rows, functions = [list(piece.weights)], []
        for amplitudes, frequency, envelope, begin, span in piece.waveforms:
            # Re(a f) = Re a · Re f − Im a · Im f, with the tone's angle at `clock` as part of a.
            turned = np.exp(1j * frequency * clock) if nonzero(frequency) else 1.0
            values = [value * turned if nonzero(value) else 0.0 for value in amplitudes]
            is_real = not (nonzero(frequency) or (envelope and np.iscomplexobj(envelope.series)))
            rows += [[value.real for value in values], [-value.imag for value in values]][
                : 2 - is_real
            ]
            place: tuple[Real, Real, Real] = 0.0, 0.0, 0
            if envelope is not None:
                member = np.arange(math.prod(envelope.shape)).reshape(envelope.shape)
                place = (clock - begin) / span, length / span, member
            angle, strength = (
                _angle(fold(frequency * length)),
                fold(piece.terms.norm(amplitudes) * length),
            )
            functions.append(Function(angle, strength, is_real, envelope, *map(fold, place)))

        weights = stack([weight for row in rows for weight in row], len(folding.shape))
        weights = folding.fold(weights, 1, Folding.OPERATOR) * fold(length)[:, None]
        weights = weights.reshape(len(weights), len(rows), -1)
        matrices = piece.terms.folded(folding) if piece.terms.shape else None
        norm = folding.fold(piece.norm * length, 0, Folding.OPERATOR)
        return cls(piece.terms, matrices, weights, norm, tuple(functions), error)

    @property
    def members(self) -> int:
        return len(self.norm)

    def take(self, members: Array | slice) -> Self:
        """Return the window of some members."""
        if self.members == 1:
            return self

        def own(array: Any) -> Any:
            if not isinstance(array, np.ndarray):
                return array
            array = array[members] if len(array) > 1 else array
            return array[:1] if len(array) > 1 and (array == array[0]).all() else array

        functions = [Function(*map(own, function)) for function in self.functions]
        matrices = None if self.own_matrices is None else self.own_matrices[members]
        return self._replace(
            own_matrices=matrices,
            weights=self.weights[members],
            norm=self.norm[members],
            functions=tuple(functions),
        )

    @property
    def strengths(self) -> Array:
        """For each real function, a bound over all members on the norm of what it multiplies."""
        own = [[f.strength.max()] * (1 if f.is_real else 2) for f in self.functions]
        return np.concatenate([[self.norm.max()], *own])

    def generators(self) -> Array:
        """Return what each function multiplies, (members, functions, size, size)."""
        matrices = self.terms.matrices[None] if self.own_matrices is None else self.own_matrices
        return sum_of_terms(self.weights, matrices, slice(None))

    def values(self, edges: Array, nodes: Array) -> Array:
        """Return each function times the slice's width, (members, slices, nodes, functions).

        The slices lie between `edges` (members, slices + 1), and `nodes` are fractions of each.
        """
        starts, widths = edges[:, :-1, None], (edges[:, 1:] - edges[:, :-1])[..., None]
        columns = [widths]
        for function in self.functions:
            values = function.at(starts, widths * nodes) * widths
            columns += [values] if function.is_real else [values.real, values.imag]
        members = max(map(len, columns))
        out = np.empty((members, starts.shape[1], len(nodes), len(columns)))
        for index, column in enumerate(columns):
            out[..., index] = column
        return out

    def intervals(self) -> Intervals:
        """Cut the window at every edge of an envelope."""
        edges = np.array([[0.0, 1.0]])
        for function in self.functions:
            if function.envelope is not None and len(function.envelope.edges) > 2:
                cuts = function.envelope.edges[1:-1] - function.first[:, None]
                cuts = np.clip(cuts / np.maximum(function.reach, 1e-200)[:, None], 0, 1)
                members = max(len(edges), len(cuts))
                both = [np.broadcast_to(x, (members, x.shape[1])) for x in (edges, cuts)]
                edges = np.sort(np.hstack(both), axis=1)
                edges = edges[:, np.append(True, np.diff(edges).any(axis=0))]

        widths = edges[:, 1:] - edges[:, :-1]
        steady, varying, radians = self.norm[:, None] * widths, 0 * widths, 0 * widths
        for angle, strength, _, envelope, first, reach, _ in self.functions:
            norm, speed = strength[:, None] * widths, np.abs(angle)[:, None]
            if envelope is not None:
                own = envelope.locate(first[:, None] + reach[:, None] * (edges[:, 1:] - widths / 2))
                norm = norm * envelope.peaks[own]
                speed = speed + reach[:, None] * (envelope.radians / np.diff(envelope.edges))[own]
            steady, varying = steady + norm * (speed == 0), varying + norm * (speed > 0)
            radians = np.maximum(radians, speed * widths * (norm > 0))
        return Intervals(edges, steady.max(axis=0), varying.max(axis=0), radians.max(axis=0))


def at_values(values: Array, generators: Array) -> Array:
    """Return Σ_f g_f · generators_f, (members, ..., size, size), for `Window.values` of the g_f."""
    members, functions, *matrix = generators.shape
    sums = values.reshape(len(values), -1, functions) @ generators.reshape(members, functions, -1)
    return sums.reshape(members, *values.shape[1:-1], *matrix)


def _angle(angle: Array) -> Array:
    """Make a whole number of cycles exact, so that members with other periods share a function."""
    whole = math.tau * (angle / math.tau).round()
    return np.where(np.abs(angle - whole) < 1e-15 * np.abs(angle), whole, angle)
