"""Terms that are lists of entries, and the routes that those allow through a constant piece."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._support import progress, tiling
from .._support.arrays import (
    Array,
    Real,
    Shape,
    greatest,
    joint_shape,
    padded,
    plain,
    shape_of,
    stack,
)
from .._support.lazy import lazy
from . import double_double, plan, varying
from .folding import Folding, flatten_columns
from .table import Angles, Table
from .terms import Terms


class Entries(NamedTuple):
    """The entries of several matrices, told apart by `label`. Entries in one place add up."""

    label: Array
    row: Array
    column: Array
    value: Array

    def take(self, chosen: Array | slice) -> "Entries":
        return Entries(*[field[chosen] for field in self])


class SparseTerms(Terms):
    """Matrices of which only the entries are held. Those that share a place add up, exactly.

    Several equations may lie along the first batch axis. A row then counts through all of them.

    Attributes
    ----------
    may_be_dense : bool
        Whether the dense matrices are small enough to be formed.
    """

    def __init__(self, entries: Entries, size: int, equations: int, ndim: int) -> None:
        """The `entries` are labelled by their term, and the batch has `ndim` axes."""
        self.term, self.row, self.column, self.value = entries
        self.count = int(self.term.max(initial=-1)) + 1
        self.size, self.equations, self.may_be_dense = size, equations, True
        self.shape = (equations, *padded((), ndim - 1)) if equations > 1 else ()

    @property
    def dtype(self) -> Any:
        return self.value.dtype

    @lazy
    def matrices(self) -> Array:
        size, unknowns = self.size, self.equations * self.size
        places = (self.term * unknowns + self.row) * size + self.column
        (dense,) = double_double.add_up(
            places, self.value[None], self.count * unknowns * size, False
        )
        dense = dense.reshape(self.count, self.equations, size, size)
        return np.moveaxis(dense, 1, -1).reshape(self.count, size, size, *self.shape)

    @lazy
    def _sums(self) -> Array:
        """The magnitudes added up along each row and each column: (terms, 2, equations · size)."""
        sizes, unknowns = np.abs(self.value), self.equations * self.size
        sides = self.row, unknowns + self.row - self.row % self.size + self.column
        places = (2 * unknowns * self.term + np.array(sides)).ravel()
        sums = np.bincount(places, np.tile(sizes, 2), 2 * unknowns * self.count)
        return sums.reshape(self.count, 2, unknowns)

    def norm(self, weights: Sequence[Any]) -> Real:
        # This is far smaller than the sum of the terms' norms if those act on different elements.
        sizes = np.abs(np.stack(np.broadcast_arrays(*weights), axis=-1)) if weights else np.zeros(0)
        return plain(np.sqrt(np.tensordot(sizes, self._sums, 1).max(axis=-1)).prod(axis=-1))

    @property
    def entries(self) -> float:
        return min(self.size**2, plan.sparse_entries(len(self.value) / max(self.count, 1)))

    def combined(self, weights: Array) -> Any:
        if self.entries == self.size**2:
            return super().combined(weights)
        chosen = np.flatnonzero(weights[self.term])
        values = weights[self.term[chosen]] * self.value[chosen]
        return csr_array((values, (self.row[chosen], self.column[chosen])), (self.size,) * 2)

    def exactly(self, weights: Array, equation: Array) -> double_double.DoubleDouble:
        """Return Σₖ wₖ Mₖ with twice the digits, as (members, size, size).

        Each member has its `weights` (members, terms) and the number of its `equation`.
        """
        size, members = self.size, len(weights)
        member, entry = np.nonzero(equation[:, None] == self.row // size)
        places = (member * size + self.row[entry] % size) * size + self.column[entry]
        products = double_double.products(
            self.value[entry], weights[member, self.term[entry]], True
        )
        totals = double_double.add_up(places, products, members * size**2, True)
        return double_double.DoubleDouble(*[total.reshape(members, size, size) for total in totals])

    def shortcut(self, table: Table, rotations: Angles, vectors: Array) -> Array | None:
        if not table.weights:
            return None
        reach = greatest(table.norm) * greatest(table.duration)
        own = joint_shape(shape_of(*table.weights), self.shape)
        members, times = math.prod(own), np.size(table.duration)
        is_stiff = self.may_be_dense and reach > plan.STIFF_FROM
        dense = plan.exponential_seconds(reach, members, self.size, times * len(vectors), is_stiff)
        if not (self.shape or is_stiff):
            slices = reach / 4 + 1
            on_vectors = members * len(vectors), self.size, self.entries * self.count
            if not self.may_be_dense or plan.taylor_seconds(slices, slices, *on_vectors) < dense:
                return varying.propagate(table, vectors)
        if dense > progress.PATIENCE:
            progress.warn(
                f"This will take about {progress.duration(dense)}, for {self.size:,} coupled "
                "elements. qutip.mesolve may be quicker. Ctrl-C stops it, and the option "
                "progress_bar shows how far it is"
            )
        return self._stiff(table, own, vectors) if is_stiff else None

    def _stiff(self, piece: Table, own: Shape, vectors: Array) -> Array:
        """Cross with twice the digits. The generator has the axes `own`, unlike the times."""
        folding = Folding(own, shape_of(piece.duration), vectors.shape[2:])
        weights = folding.fold(stack(piece.weights, len(folding.shape)), 1, Folding.OPERATOR)
        numbers = np.arange(self.equations).reshape(self.shape)
        equation, norms = (folding.fold(x, 0, Folding.OPERATOR) for x in (numbers, piece.norm))
        rows = flatten_columns(folding.fold(vectors, 2, Folding.OPERATOR, Folding.STATE))
        times = np.ravel(piece.duration)
        out = np.empty((len(rows), len(times), *rows.shape[1:]), np.result_type(rows, self.value))
        most = max(tiling.CACHED_NUMBERS // self.size**2, 1)
        for first in progress.each(range(0, len(rows), most)):
            part = slice(first, first + most)
            generator = self.exactly(weights[part], equation[part])
            out[part] = double_double.orbit(generator, norms[part].max(), times, rows[part])
        return folding.unfold(out, vectors.shape[:2])
