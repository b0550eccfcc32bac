"""A *window*: the span of time over which one piece's equation is stepped, for a stack of members.

Time is the fraction x of the window, and the equation is

    dv/dx = v · Σ_f g_f(x) G_f,   G_f = Σₖ weights[f, k] Mₖ.

The *functions* g_f are real. The first is g₀ = 1, and the others are the real and imaginary parts
of the piece's waveforms (see `ScaledWaveform`). An array has the members along its first axis,
which has length 1 if they all share it. A *member* is one entry of the batch. An envelope is one
polynomial in each of its *panels*, and a *slice* is one step of the solver.

A *piece* is the time between two switches, given as a `Table` of length 1. Its `weights` are the
constant ones, and its `norm` bounds the 2-norm of Σₖ weights[k] Mₖ. Each of its *waveforms* adds
Re(amplitudes[k] · exp(i · frequency · t) · envelope((t − begin) / span)) to weight k. Its `terms`
hold the Mₖ, with the batch axes ``terms.shape``. Their `nonzeros` are the entries (term, row,
column, value), made real and sorted by column.

An envelope has `edges` (panels + 1,) and a Chebyshev `series` (panels, k, ...), where ``...`` is
its own batch, `shape`. For each panel, `peaks` bounds its magnitude, and `frequencies` is the
angular frequency of a sinusoid that varies as quickly. ``locate`` gives the panel of a point, and
``in_panels`` sums series at points. ``folding.by_member`` flattens a batch into the axis of
members, and puts any component axes after it.

`components` is the number of those axes, and ``folding.shape`` is the whole batch.
``terms.norm(w)`` bounds the 2-norm of Σₖ w[k] Mₖ, and ``terms.size`` is the length of a vector.
`SparseRows` are matrices in compressed sparse row form that share one pattern, with values
(members, entries).
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from .._support.arrays import Array, Number, Real, nonzero, stack
from .folding import Folding
from .polynomials import Polynomials
from .table import Table
from .taylor import SparseRows
from .terms import Terms

# This keeps a divisor from being zero.
_TINY = 1e-200


class ScaledWaveform(NamedTuple):
    """The function exp(i · angle · x) · envelope(offset + scale · x). Arrays are (members,)."""

    angle: Array
    #: A bound on the norm of the matrix that it multiplies.
    norm: Array
    #: A real waveform makes one of the functions g_f, and a complex one makes two.
    is_real: bool
    #: None is the constant 1.
    envelope: Polynomials | None
    offset: Array
    scale: Array
    #: Each member's flat index in the envelope's batch.
    envelope_member: Array

    def at(self, starts: Array, shifts: Array) -> Array:
        """Return the values at `starts` (members, slices, 1) + `shifts` (members, slices, nodes).

        The two are kept apart, or the rounding of a large angle would roughen every slice. No slice
        may cross an edge of the envelope's panels.
        """
        values, angle = np.ones(1), self.angle[:, None, None]
        if nonzero(angle):
            values = np.exp(1j * angle * starts) * np.exp(1j * angle * shifts)
        if self.envelope is not None:
            points = self.offset[:, None, None] + self.scale[:, None, None] * (starts + shifts)
            # A slice's middle node tells its panel.
            panels = self.envelope.locate(points[..., points.shape[-1] // 2])  # (members, slices)
            series = self.envelope.series.reshape(*self.envelope.series.shape[:2], -1)
            series = series.swapaxes(0, 1)  # (k, panels, the envelope's members)
            coefficients = series[:, panels, self.envelope_member[:, None]]  # (k, members, slices)
            values = values * self.envelope.in_panels(
                panels[..., None], coefficients[..., None], points
            )
        return values


class Intervals(NamedTuple):
    """The parts of a window in which every function is smooth, with bounds over all members."""

    #: (members, intervals + 1), from 0 to 1.
    edges: Array
    #: Each (intervals,): the width times the norm of the part of the generator that is constant in
    #: the interval, and times that of the part that varies.
    constant_norm: Array
    varying_norm: Array
    #: (intervals,): the width times the highest angular frequency of any function.
    radians: Array


class Window(NamedTuple):
    """The equation of some members, with the window's length as the unit of time."""

    terms: Terms
    #: (members, entries): the values of ``terms.nonzeros``.
    term_values: Array
    #: (members, functions, terms).
    weights: Array
    #: (members,), never shared: a bound on the norm of G₀.
    norm: Array
    waveforms: tuple[ScaledWaveform, ...]

    @classmethod
    def of(cls, piece: Table, folding: Folding, clock: Real, length: Real) -> Self:
        """Return the window of this `length` that begins when the waveforms' time is `clock`.

        Its members are those of the `folding`.
        """

        def by_member(value: Number) -> Array:
            """Return a number as (members,), or as (1,) if all share it."""
            is_batch = isinstance(value, np.ndarray)
            return folding.by_member(value) if is_batch else np.array([value])

        terms, weights, waveforms = piece.terms, list(piece.weights), []
        for amplitudes, frequency, envelope, begin, span in piece.waveforms:
            # Re(a f) = Re a · Re f − Im a · Im f, with the tone's phase at `clock` as part of a.
            phase = np.exp(1j * frequency * clock) if nonzero(frequency) else 1.0
            phased = [amplitude * phase if nonzero(amplitude) else 0.0 for amplitude in amplitudes]
            is_real = not (nonzero(frequency) or (envelope and np.iscomplexobj(envelope.series)))
            weights += [amplitude.real for amplitude in phased]
            if not is_real:
                weights += [-amplitude.imag for amplitude in phased]

            # The waveform's `offset`, `scale` and `envelope_member`.
            placement: tuple[Real, Real, Real] = 0.0, 0.0, 0
            if envelope is not None:
                indices = np.arange(math.prod(envelope.shape)).reshape(envelope.shape)
                placement = (clock - begin) / span, length / span, indices if envelope.shape else 0
            angle = _with_exact_cycles(by_member(frequency * length))
            norm = by_member(terms.norm(amplitudes) * length)
            waveforms.append(
                ScaledWaveform(angle, norm, is_real, envelope, *map(by_member, placement))
            )

        stacked = folding.by_member(stack(weights, len(folding.shape)), components=1)
        stacked = stacked * by_member(length)[:, None]  # (members, functions · terms)
        stacked = stacked.reshape(len(stacked), -1, len(piece.weights))
        values = terms.nonzeros.value
        values = folding.by_member(values, components=1) if terms.shape else values[None]
        constant_norm = folding.by_member(piece.norm * length)
        return cls(terms, values, stacked, constant_norm, tuple(waveforms))

    @property
    def members(self) -> int:
        return len(self.norm)

    @property
    def real_size(self) -> int:
        """The number of floats in a vector."""
        return self.terms.size * (2 if self.terms.dtype == complex else 1)

    def take(self, members: Array) -> Self:
        """Return the window of some members. What is equal for all of them becomes shared."""
        if self.members == 1:
            return self

        def taken(field: Any) -> Any:
            """Return those members' rows of an array, or one row if they are equal."""
            if not isinstance(field, np.ndarray) or len(field) == 1:
                return field
            field = field[members]
            return field[:1] if (field == field[0]).all() else field

        return self._replace(
            term_values=taken(self.term_values),
            weights=self.weights[members],
            norm=self.norm[members],
            waveforms=tuple(ScaledWaveform(*map(taken, waveform)) for waveform in self.waveforms),
        )

    def function_norms(self) -> Array:
        """Return (functions,): a bound on the norm of each G_f, for all members."""
        norms = [self.norm.max()]
        for waveform in self.waveforms:
            norms += [waveform.norm.max()] * (1 if waveform.is_real else 2)
        return np.array(norms)

    def generator(self) -> SparseRows:
        """Return each member's G_f, transposed and side by side: (size, functions · size)."""
        term, row, column, _ = self.terms.nonzeros
        is_used: Any = self.weights.any(axis=0).T  # (terms, functions)
        # A term's entry is listed once for each function in which the term has a weight.
        entry, function = np.divmod(np.flatnonzero(is_used[term]), is_used.shape[1])
        values = self.weights[:, function, term[entry]] * self.term_values[:, entry]
        row_starts = column[entry].searchsorted(np.arange(self.real_size + 1))
        columns = function * self.real_size + row[entry]
        return SparseRows(
            row_starts.astype(np.uint32), columns.astype(np.uint32), np.ascontiguousarray(values)
        )

    def values(self, edges: Array, nodes: Array) -> Array:
        """Return each function times the slice's width, (members, slices, functions, nodes).

        The slices lie between `edges` (members, slices + 1), and `nodes` are fractions of each.
        """
        starts = edges[:, :-1, None]
        widths = edges[:, 1:, None] - starts
        # The first function is g₀ = 1.
        functions = [widths]
        for waveform in self.waveforms:
            values = waveform.at(starts, widths * nodes) * widths
            functions += [values] if waveform.is_real else [values.real, values.imag]
        out = np.empty((max(map(len, functions)), starts.shape[1], len(functions), len(nodes)))
        for f, values in enumerate(functions):
            out[:, :, f] = values
        return out

    def intervals(self) -> Intervals:
        """Cut the window at every edge of an envelope's panels."""
        edges = self._panel_edges()
        widths = edges[:, 1:] - edges[:, :-1]  # (members, intervals), as is all that follows
        middles = edges[:, 1:] - widths / 2
        constant, varying, radians = self.norm[:, None] * widths, 0 * widths, 0 * widths
        for waveform in self.waveforms:
            norm, frequency = waveform.norm[:, None] * widths, np.abs(waveform.angle)[:, None]
            if (envelope := waveform.envelope) is not None:
                scale = waveform.scale[:, None]
                panels = envelope.locate(waveform.offset[:, None] + scale * middles)
                norm = norm * envelope.peaks[panels]
                frequency = frequency + scale * envelope.frequencies[panels]
            constant = constant + norm * (frequency == 0)
            varying = varying + norm * (frequency > 0)
            radians = np.maximum(radians, frequency * widths * (norm > 0))
        return Intervals(edges, constant.max(axis=0), varying.max(axis=0), radians.max(axis=0))

    def _panel_edges(self) -> Array:
        """Return (members, edges): 0, 1, and each x at which an envelope changes panels."""
        parts = [np.array([[0.0, 1.0]])]
        for waveform in self.waveforms:
            if waveform.envelope is not None and len(waveform.envelope.edges) > 2:
                shifted = waveform.envelope.edges[1:-1] - waveform.offset[:, None]
                x = shifted / np.maximum(waveform.scale, _TINY)[:, None]
                # Edges outside the window all go to its end, so that members with different
                # offsets share the columns that remain.
                parts.append(np.where((x > 0) & (x < 1), x, 1.0))
        if len(parts) == 1:
            return parts[0]
        members = max(map(len, parts))
        edges = np.hstack([np.broadcast_to(part, (members, part.shape[1])) for part in parts])
        edges.sort(axis=1)
        is_new = np.append(True, np.diff(edges).any(axis=0))
        return edges[:, is_new]


def _with_exact_cycles(angle: Array) -> Array:
    """Make whole cycles exact, so that members with other periods can share a waveform."""
    if not nonzero(angle):
        return angle
    whole_cycles = math.tau * (angle / math.tau).round()
    is_rounding = np.abs(angle - whole_cycles) < 1e-15 * np.abs(angle)
    return np.where(is_rounding, whole_cycles, angle)
