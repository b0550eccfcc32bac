"""Sparse matrices as plain lists of entries, and sorted sets of indices.

Unlike QuTiP's sparse matrices, these never drop an entry for being small.

`Entries` holds four arrays of one length: a label, the row, the column and the value. The *label*
is the index of the matrix that an entry belongs to, and ``take`` keeps the entries at an index.
"""

from typing import NamedTuple

import numpy as np
import qutip

from .._linear.sparse import Entries as Entries
from .._support.arrays import Array

#: Matrices up to this size are read in dense form, since SciPy's sparse one takes 50 µs to make.
_MAX_READ_DENSE = 32


class Weighted(NamedTuple):
    """Entries that are each multiplied by one of a list of functions. Function 0 is 1."""

    entries: Entries
    #: (entries,): the index of each entry's function.
    function: Array

    def take(self, chosen: Array | slice) -> "Weighted":
        return Weighted(self.entries.take(chosen), self.function[chosen])

    def rewritten(self, amplitudes: Array) -> "Weighted":
        """Return the same in new functions g, where function k is Σⱼ amplitudes[j, k] gⱼ."""
        # Each entry is repeated for every gⱼ that its function contains.
        function, chosen = np.nonzero((amplitudes != 0)[:, self.function])
        entries = self.entries.take(chosen)
        values = entries.value * amplitudes[function, self.function[chosen]]
        return Weighted(entries._replace(value=values), function)


def entries_of(matrices: list[qutip.Qobj]) -> Entries:
    """Return the entries that are not zero, labelled by each matrix's index in the list."""
    if not matrices:
        no_indices = np.zeros(0, int)
        return Entries(no_indices, no_indices, no_indices, np.zeros(0, complex))
    shapes = {matrix.shape for matrix in matrices}
    if len(shapes) == 1 and max(matrices[0].shape) <= _MAX_READ_DENSE:
        stacked = np.array([matrix.data.to_array() for matrix in matrices])
        label, row, column = np.nonzero(stacked)
        return Entries(label, row, column, stacked[label, row, column])
    entries = concatenate([_stored_entries(matrix, k) for k, matrix in enumerate(matrices)])
    return entries.take(where(entries.value != 0))


def _stored_entries(matrix: qutip.Qobj, label: int) -> Entries:
    """Return the entries of one matrix, all with this `label`. Some may be stored zeros."""
    # Qobj.to("csr") is avoided, because it drops small entries.
    if isinstance(matrix.data, qutip.data.CSR | qutip.data.Dia):
        csr = matrix.data.as_scipy().tocsr()
        row = np.arange(matrix.shape[0]).repeat(np.diff(csr.indptr))
        # QuTiP's arrays may have unused room at their end.
        column, value = csr.indices[: len(row)].astype(int), csr.data[: len(row)]
    else:
        dense = matrix.full()
        row, column = np.nonzero(dense != 0)
        value = dense[row, column]
    return Entries(np.full(len(row), label), row, column, value)


def concatenate(parts: list[Entries]) -> Entries:
    """Return the entries of all `parts`."""
    return parts[0] if len(parts) == 1 else Entries(*map(np.concatenate, zip(*parts, strict=True)))


def where(mask: Array) -> Array | slice:
    """Return an index for the true items of `mask`. If those are all, it makes no copy."""
    (indices,) = mask.nonzero()
    return slice(None) if len(indices) == len(mask) else indices


def ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """Return all pairs (k, n) with n in ``range(starts[k], stops[k])``, as two arrays."""
    lengths = stops - starts
    k = np.arange(len(lengths)).repeat(lengths)
    offsets = stops - lengths.cumsum()  # n minus the pair's index, for each k
    return k, np.arange(len(k)) + offsets[k]


def matches(keys: Array, wanted: Array) -> tuple[Array, Array]:
    """Return all pairs (k, n) with ``wanted[k] == keys[n]``, as two arrays. `keys` is sorted."""
    return ranges(keys.searchsorted(wanted), keys.searchsorted(wanted, "right"))


def locate(known: Array, wanted: Array) -> tuple[Array, Array]:
    """Return the position of each of `wanted` in the sorted set `known`, and whether it is there.

    Both hold indices, which are never negative.
    """
    if not len(known):
        return np.zeros(len(wanted), int), np.zeros(len(wanted), bool)
    last = len(known) - 1
    if known[last] == last:  # The set is 0, 1, 2, ...
        return np.minimum(wanted, last), wanted <= last
    positions = np.minimum(known.searchsorted(wanted), last)
    return positions, known[positions] == wanted


def contains(known: Array, wanted: Array) -> Array:
    """Return whether each of `wanted` is in the sorted set `known`."""
    return locate(known, wanted)[1]


def distinct(indices: Array) -> tuple[Array, Array]:
    """Return the distinct `indices` in order, and the position of each index among them."""
    return np.unique(indices, return_inverse=True)


def union(*sets: Array) -> Array:
    """Return the distinct indices of all `sets`, in order."""
    # Without the positions, NumPy 2.3 and later take a hash table, which is slow for large sets.
    return distinct(np.concatenate(sets))[0]


def moved(values: Array, old: Array, new: Array) -> Array:
    """Take `values` (columns, old, ...) to a `new` sorted set of indices. What is new is 0."""
    positions, is_kept = locate(new, old)
    out = np.zeros((len(values), len(new), *values.shape[2:]), values.dtype)
    out[:, positions[is_kept]] = values[:, is_kept]
    return out
