"""Terms Mₖ that are held as lists of entries, and the choice of a route through a constant piece.

For dv/dt = v · Σₖ wₖ Mₖ with constant weights there are three routes. With R the generator's norm
times the duration, in radians:

- the Taylor stepper, whose time grows as R times the number of non-zero entries;
- dense exponentials, whose time grows as log R times the cube of the size;
- those in double-double arithmetic, for a piece that is *stiff*: R is so large that the rounding
  of doubles would show.

A *piece* is the time between two switches, and is given as a `Table` of length 1. A *member* is one
entry of the batch, which is ``...`` in shapes. The piece's `norm` bounds the generator's 2-norm,
and its `duration` may be an array of output times. The *kernel* is the stepper's compiled code, and
a *trajectory* is one vector of one member.

From `Terms` come `may_be_dense`, whether memory has room for matrices of size², and `shape`, the
batch axes along which members have matrices of their own. Of `double_double`, ``totals`` adds
values into places, ``products`` gives summands that add up to a product, ``add_up`` sums those into
places, and ``orbit`` gives vectors at many times. A `Folding` sorts the batch into flat axes:
members, which have their own generator; groups, which have their own times and vectors; times; and
vectors.

``folding.by_member(x, components=n)`` gives x as (members, its first n axes). With ``exact=True``,
products are not rounded, and sums come as a high and a low double. The terms are `count` matrices
for vectors of the length `size`, and an entry's `term` is its k. `WORKING_NUMBERS` numbers fit in a
working array, and `CACHED_NUMBERS` in the processor's cache. ``plain`` makes a float of a single
number, and `greatest` is the maximum over the batch.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._support import progress, tiling
from .._support.arrays import (
    Array,
    Real,
    greatest,
    joint_shape,
    padded,
    plain,
    shape_of,
    stack,
)
from .._support.lazy import lazy
from . import double_double, stepper
from .folding import Folding
from .table import Angles, Table
from .terms import Nonzeros, Terms

#: Above so many radians, doubles could be off by 1e-11, so double-double arithmetic is used.
STIFF_FROM = 3e4
# Steps take its place only where it would take longer than this, and only up to so many radians,
# at which their rounding may reach 1e-10.
_BRIEF_SECONDS, _MAX_STEPPED_RADIANS = 1.0, 3e5
# Up to this size, the entries are sorted more quickly by way of dense matrices than by SciPy.
_MAX_SIZE_SORTED_DENSELY = 48


class Entries(NamedTuple):
    """The entries of several matrices, told apart by `label`. Entries in one place add up."""

    #: Each is (entries,). The label is the number of the matrix that an entry belongs to.
    label: Array
    row: Array
    column: Array
    value: Array

    def take(self, chosen: Array | slice) -> "Entries":
        return Entries(*[field[chosen] for field in self])


class SparseTerms(Terms):
    """Matrices of which only the entries are held. Those that share a place add up, exactly.

    Several small `equations` of one size may lie along the first batch axis. An entry's row then
    counts through all of them, and its column does not.
    """

    def __init__(self, entries: Entries, size: int, equations: int, ndim: int) -> None:
        """The `entries` are labelled by their term, and the batch has `ndim` axes."""
        self.term, self.row, self.column, self.value = entries
        self.count = int(self.term.max(initial=-1)) + 1
        self.size, self.equations = size, equations
        self.shape = (equations, *padded((), ndim - 1)) if equations > 1 else ()

    @property
    def dtype(self) -> Any:
        return self.value.dtype

    @property
    def _cost_factor(self) -> int:
        """A complex product takes about three times as long as a real one."""
        return 3 if self.dtype == complex else 1

    @lazy
    def matrices(self) -> Array:
        """The terms as dense matrices, (terms, size, size, ...)."""
        size, all_rows = self.size, self.equations * self.size
        places = (self.term.astype(int) * all_rows + self.row) * size + self.column
        dense = double_double.totals(places, self.value, self.count * all_rows * size)
        dense = dense.reshape(self.count, self.equations, size, size)
        return dense.transpose(0, 2, 3, 1).reshape(self.count, size, size, *self.shape)

    @lazy
    def nonzeros(self) -> Nonzeros:
        """The entries (term, row, column, value) as real ones, merged and sorted by their column.

        For complex terms, a vector's real and imaginary parts alternate, so the size is doubled.
        """
        if self.shape or self.size <= _MAX_SIZE_SORTED_DENSELY:
            return Terms(self.matrices).nonzeros
        size = self.size * (2 if self.dtype == complex else 1)
        # With the terms transposed and side by side, CSR form sorts and merges the entries.
        index_type = np.int32 if self.count * size < 2**31 else np.int64
        column = self.column.astype(index_type)
        place = self.term.astype(index_type) * self.size + self.row.astype(index_type)
        value = self.value
        if self.dtype == complex:
            column, place, value = _real_entries(column, place, value)
        merged = csr_array((value, (column, place)), (size, self.count * size))
        merged.eliminate_zeros()
        term, row = np.divmod(merged.indices, size)
        column = np.repeat(np.arange(size, dtype=index_type), np.diff(merged.indptr))
        return Nonzeros(term, row, column, merged.data)

    @lazy
    def _magnitude_sums(self) -> Array:
        """The sums of |Mₖ| along each row and along each column: (terms, 2, equations · size)."""
        magnitudes, all_rows = np.abs(self.value), self.equations * self.size
        # With several equations, let the column count through all of them, as the row does.
        column = self.row - self.row % self.size + self.column if self.shape else self.column
        offsets = all_rows * self.term.astype(int)
        sums = np.empty((self.count, 2, all_rows))
        for side, index in enumerate((self.row, column)):
            totals = np.bincount(offsets + index, magnitudes, self.count * all_rows)
            sums[:, side] = totals.reshape(self.count, all_rows)
        return sums

    def norm(self, weights: Sequence[Any]) -> Real:
        """Return a bound on the 2-norm of Σₖ wₖ Mₖ, with the batch shape of the `weights`."""
        # √(‖A‖₁ ‖A‖∞) for A = Σₖ |wₖ| |Mₖ|. This is far smaller than the sum of the terms' norms if
        # those act on different elements.
        shape, sums = shape_of(*weights), self._magnitude_sums
        magnitudes = stack([abs(weight) for weight in weights], len(shape))
        magnitudes = magnitudes.reshape(self.count, math.prod(shape)).T  # (members, terms)
        norms = np.empty(len(magnitudes))
        flat_sums = sums.reshape(self.count, 2 * sums.shape[2])
        for chunk in tiling.chunks(len(norms), tiling.WORKING_NUMBERS // flat_sums.shape[1]):
            largest = (magnitudes[chunk] @ flat_sums).reshape(-1, *sums.shape[1:]).max(axis=2)
            norms[chunk] = np.sqrt(largest).prod(axis=1)
        return plain(norms.reshape(shape))

    def _exact_generators(self, weights: Array, equation: Array) -> double_double.DoubleDouble:
        """Return Σₖ wₖ Mₖ in double-double arithmetic, as (members, size, size).

        Each member has its `weights` (members, terms) and the number of its `equation`.
        """
        size, members = self.size, len(weights)
        member, entry = np.nonzero(equation[:, None] == self.row // size)
        places = (member * size + self.row[entry] % size) * size + self.column[entry]
        entry_weights = weights[member, self.term[entry]]
        summands = double_double.products(self.value[entry], entry_weights, exact=True)
        high, low = double_double.add_up(places, summands, members * size**2, exact=True)
        shape = members, size, size
        return double_double.DoubleDouble(high.reshape(shape), low.reshape(shape))

    def is_stepped(self, piece: Table, vectors: Array) -> bool:
        """Return whether a constant piece is better solved by steps than by an exponential."""
        if not self.may_be_dense:
            return True
        radians, dense_seconds = _radians(piece), self._exponential_seconds(piece, vectors)
        needs_digits = radians > STIFF_FROM and (
            dense_seconds < _BRIEF_SECONDS or radians > _MAX_STEPPED_RADIANS
        )
        # Several equations in one are small, and always take exponentials.
        if self.shape or needs_digits:
            return False
        trajectories = len(vectors) * math.prod(
            joint_shape(shape_of(*piece.weights), vectors.shape[2:])
        )
        # Beside the sparse product, an order makes two passes over the vector.
        operations = (len(self.value) + 2 * self.size) * self._cost_factor
        if dense_seconds < stepper.kernel_seconds(radians, trajectories, operations):
            return False
        # Steps are quicker on the kernel, but that may not be worth loading.
        on_numpy = stepper.numpy_seconds(radians, trajectories, operations)
        return on_numpy < dense_seconds or self.is_kernel_worthwhile(dense_seconds)

    def _exponential_seconds(self, piece: Table, vectors: Array) -> float:
        """Return roughly how long dense exponentials take for a constant piece."""
        radians, size = _radians(piece), self.size
        members = math.prod(joint_shape(shape_of(*piece.weights), self.shape))
        squarings, outputs = math.log2(radians + 2), np.size(piece.duration) * len(vectors)
        # The work is counted in products of a vector and a matrix. The series that precedes the
        # squarings takes 8 matrix products, or 18 in double-double, where each takes 6 plain ones.
        # In doubles each product also serves about a quarter of the outputs. These are rough fits.
        if radians > STIFF_FROM:
            products = 6 * (18 + squarings) * size
        else:
            products = (8 + squarings) * (size + outputs / 4)
        # Python takes 0.1 ms. BLAS reaches 30 GFlop/s, but only well above a size of 50.
        flops = members * products * size * (2 * size + 100) * self._cost_factor
        return 1e-4 + flops / 3e10

    def shortcut(self, table: Table, rotations: Angles, vectors: Array) -> Array | None:
        """Return `vectors` after a stiff piece, or None to leave it to plain exponentials.

        Warn if either would take more than `PATIENCE` seconds. These terms have no `rotations`.
        """
        if not table.weights:
            return None
        if (seconds := self._exponential_seconds(table, vectors)) > progress.PATIENCE:
            progress.warn(
                f"This will take about {progress.duration(seconds)}, for the matrix exponentials "
                f"of {self.size:,} coupled elements",
                with_advice=True,
            )
        return self._propagate_stiff(table, vectors) if _radians(table) > STIFF_FROM else None

    def _propagate_stiff(self, piece: Table, vectors: Array) -> Array:
        """Return `vectors` (count, size, ...) after a constant piece, in double-double arithmetic.

        The piece's durations must lie along batch axes that nothing else has.
        """
        members = joint_shape(shape_of(*piece.weights), self.shape)
        folding = Folding(members, shape_of(piece.duration), vectors.shape[2:])
        weights = folding.by_member(stack(piece.weights, len(folding.shape)), components=1)
        equations = folding.by_member(np.arange(self.equations).reshape(self.shape))
        norms = folding.by_member(piece.norm)
        starts = folding.vectors(vectors)[:, 0]  # (members, vectors, size), of the only group
        times = np.ravel(piece.duration)

        shape = len(starts), len(times), *starts.shape[1:]  # (members, times, vectors, size)
        out = np.empty(shape, np.result_type(starts, self.value))
        for chunk in progress.each(
            tiling.chunks(len(starts), tiling.CACHED_NUMBERS // self.size**2)
        ):
            generator = self._exact_generators(weights[chunk], equations[chunk])
            out[chunk] = double_double.orbit(generator, norms[chunk].max(), times, starts[chunk])
        return folding.unfold(out, vectors.shape[:2])


def _radians(piece: Table) -> float:
    """Return a bound on the generator's norm times the duration, for all members."""
    return greatest(piece.norm) * greatest(piece.duration)


def _real_entries(column: Array, row: Array, value: Array) -> tuple[Array, Array, Array]:
    """Return complex entries as real ones: a + ib becomes the block [[a, b], [−b, a]]."""
    has_real, has_imaginary = value.real != 0, value.imag != 0
    a, a_row, a_column = value.real[has_real], 2 * row[has_real], 2 * column[has_real]
    b, b_row, b_column = (
        value.imag[has_imaginary],
        2 * row[has_imaginary],
        2 * column[has_imaginary],
    )
    return (
        np.concatenate([a_column, a_column + 1, b_column + 1, b_column]),
        np.concatenate([a_row, a_row + 1, b_row, b_row + 1]),
        np.concatenate([a, a, b, -b]),
    )
