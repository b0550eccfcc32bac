"""The adjoint method, as in GRAPE: how a linear form of the final state depends on each piece.

A *table* is a row of *pieces* of time, in each of which dv/dt = v · A, with A = Σₖ wₖ(t) Mₖ. With
their propagators Pₙ, the form is F = ⟨λ, v P₁ P₂ ⋯⟩. The forward pass leaves the state vₙ before
each piece. The backward pass takes λ through the transposes, to the *costate* λₙ after it. A change
of one piece's weights in some *direction* then gives the *slope* δF = ⟨λₙ, vₙ δPₙ⟩.

Here the batch, ``...``, comes before the two axes of the vectors, as in (pieces, ..., count, size).
A `Walk` takes vectors through tables, and rotates them into each piece's frame. That frame is
rotated against the one `AT_REST`, and ``new.angles_from(old, time)`` is the rotation between two.

A table has `length` pieces, and its batch has `ndim` axes. Its `terms` hold the matrices Mₖ
(terms, size, size). Its `weights` are the constant parts of the wₖ, `norm` bounds the 2-norm of
what they add up to, and its `waveforms` are the parts that vary, with one of their `amplitudes` for
each term. ``of_pieces`` picks one piece's value of a number. The solvers have the batch last, and
``components_last(array, n)`` moves the first n axes behind it.

``solvers.propagators`` gives each piece's Pₙ, and ``solvers.propagate`` takes vectors (count, size,
...) through a table. ``walk.at_rest()`` gives a walk's vectors in the frame at rest. An *instant
map* is a matrix that acts at a piece's start. ``terms.norm(w)`` bounds the 2-norm of Σₖ w[k] Mₖ,
and `CACHED_NUMBERS` numbers fit in the processor's cache.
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

# The ε of the complex-step derivative. Its square is far below rounding.
_COMPLEX_STEP = 1e-20


class _ForwardRecord(NamedTuple):
    """Some pieces in a row, with the propagator of each and the state before it."""

    #: Both (pieces, ..., size, size).
    propagators: Array
    states: Array
    table: Table
    #: The table with other weights, once for each direction.
    nudged: Sequence[Table]


class Adjoint:
    """The unit matrix on its way through tables, and all that the backward pass needs.

    Attributes
    ----------
    propagator : ndarray
        (..., size, size), of the tables so far, in the frame at rest.
    """

    def __init__(self, size: int) -> None:
        self.propagator = np.eye(size)
        self._records: list[_ForwardRecord] = []

    def propagate(self, table: Table, nudged: Sequence[Table] = ()) -> None:
        """Go through a table, and note the directions in which to differentiate it.

        Each of `nudged` is the table with other weights and amplitudes, and the difference is the
        direction. The pieces of such a table share one frame, and have no instant maps.
        """
        if not nudged:
            walk = Walk(_unit(table))
            walk.propagate(table)
            self._record(components_last(walk.at_rest(), components=2)[None], table)
            return
        # Rotate into the table's frame, go through its pieces, and rotate back.
        start, stop = of_pieces(table.start, 0, table.ndim), of_pieces(table.stop, -1, table.ndim)
        self._rotate(table, table.frame.angles_from(AT_REST, start))
        propagators = solvers.propagators(table) if table.waveforms else _exponentials(table)
        self._record(propagators, table, nudged)
        self._rotate(table, AT_REST.angles_from(table.frame, stop))

    def _rotate(self, table: Table, angles: Angles) -> None:
        """Record a change of frame as one more piece."""
        if any(map(nonzero, angles)):
            rotation = table.terms.rotate(_unit(table), angles)
            self._record(components_last(rotation, components=2)[None], table)

    def _record(self, propagators: Array, table: Table, nudged: Sequence[Table] = ()) -> None:
        """Go through `propagators` (pieces, ..., size, size), and keep the state before each."""
        states = _trajectory(self.propagator, propagators)
        self.propagator = states[-1]
        self._records.append(_ForwardRecord(propagators, states[:-1], table, nudged))

    def backwards(self, form: Array) -> list[Array]:
        """Differentiate Σᵢⱼ formᵢⱼ · propagatorᵢⱼ, for a `form` (..., size, size).

        Returns (pieces, directions, ...) for each table that has directions, in their order.
        """
        slopes = []
        for propagators, states, table, nudged in reversed(self._records):
            # The path runs from after the last piece to before the first.
            backward_path = _trajectory(form, propagators[::-1].swapaxes(-1, -2))
            form, costates = backward_path[-1], backward_path[-2::-1]
            if nudged:
                slopes_of = _varying_slopes if table.waveforms else _constant_slopes
                slopes.append(slopes_of(table, nudged, states, costates))
            progress.check()
        return slopes[::-1]


def _unit(table: Table) -> Array:
    """Return the unit matrix as a table's solvers take it, (size, size, ...)."""
    size = table.terms.size
    return np.eye(size).reshape(size, size, *padded((), table.ndim))


def _trajectory(vectors: Array, matrices: Array) -> Array:
    """Return `vectors` before each of `matrices` (pieces, ..., size, size), and after the last."""
    path = np.empty((len(matrices) + 1, *joint_shape(vectors.shape, matrices.shape[1:])))
    path[0] = vectors
    multiply: Any = np.matmul
    rows, square = path, matrices.shape[-2:]
    if path[0].size == math.prod(square):
        # For a single member, np.dot on plain matrices takes less than half the time.
        multiply, rows, matrices = np.dot, path.reshape(-1, *square), matrices.reshape(-1, *square)
    for before, matrix, after in zip(rows, matrices, rows[1:], strict=False):
        multiply(before, matrix, out=after)
    return path


def _exponentials(table: Table, imaginary: Array | None = None) -> Array:
    """Return exp(A · duration + i · `imaginary`) of constant pieces: (pieces, ..., size, size)."""
    size, flat_terms = table.terms.size, table.terms.matrices.reshape(len(table.weights), -1)
    # Each weight times the duration, (pieces, ..., terms).
    angles = components_last(stack(table.weights, table.ndim + 1) * table.duration, components=1)
    flat_exponents = angles.reshape(-1, len(flat_terms)) @ flat_terms
    exponents = flat_exponents.reshape(*angles.shape[:-1], size, size)
    if imaginary is not None:
        real, exponents = exponents, np.empty(imaginary.shape, complex)
        exponents.real, exponents.imag = real, imaginary

    # Each exponent is replaced by its exponential.
    norms = np.broadcast_to(table.norm * table.duration, exponents.shape[:-2]).ravel()
    out = exponents.reshape(-1, size, size)
    for chunk in tiling.chunks(len(out), tiling.CACHED_NUMBERS // size**2):
        # ``expm1`` takes matrices and a bound on their norms, and gives exp − 1.
        np.add(exponential.expm1(out[chunk], norms[chunk].max()), np.eye(size), out=out[chunk])
    return np.broadcast_to(out.reshape(exponents.shape), (table.length, *exponents.shape[1:]))


def _constant_slopes(
    table: Table, nudged: Sequence[Table], states: Array, costates: Array
) -> Array:
    """Return the slopes (pieces, directions, ...) of constant pieces.

    One Fréchet derivative L of the exponential serves all terms, as ⟨λ, v L(A, Mₖ)⟩ is
    tr(Mₖ L(A, λᵀv)). By the complex-step method, L(A, C) is Im exp(A + iεC) / ε.
    """
    frechet = _exponentials(table, _COMPLEX_STEP * (costates.swapaxes(-1, -2) @ states)).imag
    # The traces, (terms, pieces, ...).
    by_term = np.tensordot(table.terms.matrices, frechet, axes=((1, 2), (-1, -2)))
    by_term *= table.duration / _COMPLEX_STEP
    slopes = np.zeros((table.length, len(nudged), *by_term.shape[2:]))
    for direction, nudged_table in enumerate(nudged):
        for old, new, slope in zip(table.weights, nudged_table.weights, by_term, strict=True):
            if nonzero(change := new - old):
                slopes[:, direction] += change * slope
    return slopes


def _varying_slopes(table: Table, nudged: Sequence[Table], states: Array, costates: Array) -> Array:
    """Return the slopes (pieces, directions, ...) of pieces whose weights vary.

    The equation of twice the size with the generator [[A, δA], [0, A]] takes (v, 0) to (v P, v δP).
    Its terms are each Mₖ on the diagonal, and then each Mₖ in the corner.
    """
    terms, blocks = table.terms, (np.eye(2), np.eye(2, k=1))
    matrices = np.concatenate([np.kron(block, terms.matrices) for block in blocks])
    # The two flags only choose between NumPy and compiled code.
    doubled_terms = Terms(matrices, terms.on_kernel, terms.is_seeded)
    # The pieces become one more batch axis, of a single piece.
    as_batch = table._replace(terms=doubled_terms, length=1, ndim=table.ndim + 1)
    vectors = np.moveaxis(np.concatenate([states, 0 * states], axis=-1), (-2, -1), (0, 1))

    def with_changes(old: tuple[Number, ...], new: tuple[Number, ...]) -> tuple[Any, ...]:
        """Return the coefficients of the doubled terms: the `old` ones, then `new` − `old`."""
        return (*old, *[b - a for a, b in zip(old, new, strict=True)])

    slopes = []
    for nudged_table in nudged:
        weights = with_changes(table.weights, nudged_table.weights)
        waveforms = [
            old._replace(amplitudes=with_changes(old.amplitudes, new.amplitudes))
            for old, new in zip(table.waveforms, nudged_table.waveforms, strict=True)
        ]
        norm = table.norm + terms.norm(weights[len(table.weights) :])
        doubled = as_batch._replace(weights=weights, waveforms=tuple(waveforms), norm=norm)
        changes = solvers.propagate(doubled, vectors)[:, terms.size :]  # v δP
        slopes.append(np.einsum("ci...,...ci->...", changes, costates))
    return np.stack(slopes, axis=1)
