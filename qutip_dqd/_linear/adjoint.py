"""The walk run backwards: how a linear form of the final state depends on each piece.

With the pieces' propagators Pₙ, the form is F = ⟨λ, v P₁ P₂ ⋯⟩. The way forward leaves the state vₙ
before each piece. The way back carries λ through the transposes, to λₙ after it. A change in one
piece then gives δF = ⟨λₙ, vₙ δPₙ⟩, where δPₙ is the corner of the propagator of [[A, δA], [0, A]].

Here the batch comes before the two axes of the vectors, as in (pieces, ..., count, size).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import progress, tiling
from .._support.arrays import Array, Number, components_last, joint_shape, nonzero, padded, stack
from . import exponential, solvers
from .table import AT_REST, Angles, Table, of_pieces
from .terms import Terms
from .walk import Walk

# So small an imaginary part passes through the exponential in first order, to rounding.
_IMAGINARY = 1e-20


class _Crossed(NamedTuple):
    """Some pieces in a row, and the state before each."""

    propagators: Array
    before: Array
    table: Table
    nudged: Sequence[Table]


class Adjoint:
    """The unit matrix on its way through tables, and all that the way back needs.

    Attributes
    ----------
    propagator : ndarray
        (..., size, size), of the tables so far, in the frame at rest.
    """

    def __init__(self, size: int) -> None:
        self.propagator = np.eye(size)
        self._crossed: list[_Crossed] = []

    def propagate(self, table: Table, nudged: Sequence[Table] = ()) -> None:
        """Go through a table, and note the directions in which to differentiate it.

        Each of `nudged` is the table with other weights and amplitudes, and the difference is the
        direction. The pieces of such a table share one frame, and have no instant maps.
        """
        if not nudged:
            walk = Walk(_unit(table))
            walk.propagate(table)
            self._pass(components_last(walk.at_rest(), 2)[None], table)
            return
        self._turn(table, table.frame.angles_from(AT_REST, of_pieces(table.start, 0, table.ndim)))
        propagators = solvers.propagators(table) if table.waveforms else _exponentials(table)
        self._pass(propagators, table, nudged)
        self._turn(table, AT_REST.angles_from(table.frame, of_pieces(table.stop, -1, table.ndim)))

    def _turn(self, table: Table, angles: Angles) -> None:
        if any(map(nonzero, angles)):
            self._pass(components_last(table.terms.rotate(_unit(table), angles), 2)[None], table)

    def _pass(self, propagators: Array, table: Table, nudged: Sequence[Table] = ()) -> None:
        states = _carried(self.propagator, propagators)
        self.propagator = states[-1]
        self._crossed.append(_Crossed(propagators, states[:-1], table, nudged))

    def backwards(self, form: Array) -> list[Array]:
        """Differentiate Σᵢⱼ formᵢⱼ · propagatorᵢⱼ, for a `form` (..., size, size).

        Returns (pieces, directions, ...) for each table that has directions, in their order.
        """
        found = []
        for propagators, before, table, nudged in reversed(self._crossed):
            forms = _carried(form, propagators[::-1].swapaxes(-1, -2))
            form, after = forms[-1], forms[-2::-1]
            if nudged:
                slopes = _varying_slopes if table.waveforms else _constant_slopes
                found.append(slopes(table, nudged, before, after))
            progress.check()
        return found[::-1]


def _unit(table: Table) -> Array:
    size = table.terms.size
    return np.eye(size).reshape(size, size, *padded((), table.ndim))


def _carried(vectors: Array, matrices: Array) -> Array:
    """Return `vectors` before each of `matrices` (pieces, ..., size, size), and after the last."""
    path = np.empty((len(matrices) + 1, *joint_shape(vectors.shape, matrices.shape[1:])))
    path[0] = vectors
    multiply: Any = np.matmul
    rows, square = path, matrices.shape[-2:]
    if path[0].size == math.prod(square):
        # For a single member, this takes less than half the time.
        multiply, rows, matrices = np.dot, path.reshape(-1, *square), matrices.reshape(-1, *square)
    for before, matrix, after in zip(rows, matrices, rows[1:], strict=False):
        multiply(before, matrix, after)
    return path


def _exponentials(table: Table, imaginary: Array | None = None) -> Array:
    """Return exp(A + i · `imaginary`) for each constant piece's exponent A."""
    size, flat = table.terms.size, table.terms.matrices.reshape(len(table.weights), -1)
    weights = components_last(stack(table.weights, table.ndim + 1) * table.duration, 1)
    exponents = (weights.reshape(-1, len(flat)) @ flat).reshape(*weights.shape[:-1], size, size)
    if imaginary is not None:
        real, exponents = exponents, np.empty(imaginary.shape, complex)
        exponents.real, exponents.imag = real, imaginary
    norms = np.broadcast_to(table.norm * table.duration, exponents.shape[:-2]).ravel()
    out, most = exponents.reshape(-1, size, size), tiling.CACHED_NUMBERS // size**2
    for first in range(0, len(out), most):
        rows = slice(first, first + most)
        np.add(exponential.expm1(out[rows], norms[rows].max()), np.eye(size), out=out[rows])
    return np.broadcast_to(out.reshape(exponents.shape), (table.length, *exponents.shape[1:]))


def _constant_slopes(table: Table, nudged: Sequence[Table], before: Array, after: Array) -> Array:
    """One Fréchet derivative L of the exponential serves all terms of a constant piece:

    ⟨λ, v L(A, Mₖ)⟩ = tr(Mₖ L(A, λᵀv)), and L(A, C) is the imaginary part of exp(A + iεC), over ε.
    """
    frechet = _exponentials(table, _IMAGINARY * (after.swapaxes(-1, -2) @ before)).imag
    by_term = np.tensordot(table.terms.matrices, frechet, ((1, 2), (-1, -2)))
    by_term *= table.duration / _IMAGINARY
    slopes = np.zeros((table.length, len(nudged), *by_term.shape[2:]))
    for direction, own in enumerate(nudged):
        for old, new, slope in zip(table.weights, own.weights, by_term, strict=True):
            if nonzero(change := new - old):
                slopes[:, direction] += change * slope
    return slopes


def _varying_slopes(table: Table, nudged: Sequence[Table], before: Array, after: Array) -> Array:
    """Take (v, 0) through the equation of twice the size, which leaves (v P, v δP)."""
    size, blocks = table.terms.size, (np.eye(2), np.eye(2, k=1))
    terms = Terms(np.concatenate([np.kron(block, table.terms.matrices) for block in blocks]))
    # The pieces become one more batch axis, of a single piece.
    together = table._replace(terms=terms, length=1, ndim=table.ndim + 1)
    vectors = np.moveaxis(np.concatenate([before, 0 * before], axis=-1), (-2, -1), (0, 1))

    def with_change(old: tuple[Number, ...], new: tuple[Number, ...]) -> tuple[Any, ...]:
        return (*old, *[b - a for a, b in zip(old, new, strict=True)])

    slopes = []
    for own in nudged:
        weights = with_change(table.weights, own.weights)
        waveforms = [
            old._replace(amplitudes=with_change(old.amplitudes, new.amplitudes))
            for old, new in zip(table.waveforms, own.waveforms, strict=True)
        ]
        norm = table.norm + table.terms.norm(weights[len(table.weights) :])
        doubled = together._replace(weights=weights, waveforms=tuple(waveforms), norm=norm)
        changes = solvers.propagate(doubled, vectors)[:, size:]
        slopes.append(np.einsum("ci...,...ci->...", changes, after))
    return np.stack(slopes, axis=1)
