"""Sparse matrices as plain lists of entries, which no tidy-up touches."""

from typing import NamedTuple

import numpy as np
import qutip
from scipy.sparse import csgraph, csr_array

from .._linear.sparse import Entries as Entries
from .._support.arrays import Array

#: Up to this size a dense matrix is quicker than SciPy's sparse one, which takes 50 µs to make.
_SMALL = 24


class Weighted(NamedTuple):
    """Entries that are each multiplied by a function. Function 0 is the constant 1."""

    entries: Entries
    function: Array

    def take(self, chosen: Array) -> "Weighted":
        return Weighted(self.entries.take(chosen), self.function[chosen])

    def rewritten(self, amplitudes: Array) -> "Weighted":
        """Return the same in new functions, given the `amplitudes` (new, old) of each old one."""
        function, chosen = np.nonzero((amplitudes != 0)[:, self.function])
        entries = self.entries.take(chosen)
        values = entries.value * amplitudes[function, self.function[chosen]]
        return Weighted(entries._replace(value=values), function)


def entries_of(matrices: list[qutip.Qobj]) -> Entries:
    """Return the entries that are not zero, labelled by each matrix's place in the list."""
    if not matrices:
        nothing = np.zeros(0, int)
        return Entries(nothing, nothing, nothing, np.zeros(0, complex))
    if len({matrix.shape for matrix in matrices}) == 1 and max(matrices[0].shape) <= _SMALL:
        dense = np.array([matrix.data.to_array() for matrix in matrices])
        label, row, column = np.nonzero(dense)
        return Entries(label, row, column, dense[label, row, column])
    # Not through Qobj.to, which drops small entries.
    stored = [
        matrix.data.as_scipy().tocsr()
        if isinstance(matrix.data, qutip.data.CSR | qutip.data.Dia)
        else _compressed(matrix.full())
        for matrix in matrices
    ]
    heights = [len(matrix.indptr) for matrix in stored]
    # From one matrix to the next, the row pointer falls back to zero.
    counts = np.maximum(np.diff(np.concatenate([matrix.indptr for matrix in stored])), 0)
    label, row = ranges(np.zeros(len(stored), int), np.array(heights))
    found = Entries(
        np.repeat(label[:-1], counts),
        np.repeat(row[:-1], counts),
        np.concatenate([matrix.indices[: matrix.indptr[-1]] for matrix in stored]).astype(int),
        np.concatenate([matrix.data[: matrix.indptr[-1]] for matrix in stored]),
    )
    return found if found.value.all() else found.take(found.value != 0)


class _Rows(NamedTuple):
    data: Array
    indices: Array
    indptr: Array


def _compressed(matrix: Array) -> _Rows:
    row, column = np.nonzero(matrix != 0)
    return _Rows(matrix[row, column], column, np.searchsorted(row, np.arange(len(matrix) + 1)))


def concatenate(parts: list[Entries]) -> Entries:
    """Return the entries of all `parts`."""
    return parts[0] if len(parts) == 1 else Entries(*map(np.concatenate, zip(*parts, strict=True)))


def ranges(starts: Array, counts: Array) -> tuple[Array, Array]:
    """Return all (k, n) for which n is one of the `counts[k]` numbers from `starts[k]` on."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (starts - counts.cumsum() + counts)[owner]


def matches(keys: Array, wanted: Array) -> tuple[Array, Array]:
    """Return where each of `wanted` begins in the sorted `keys`, and how often it occurs."""
    starts = keys.searchsorted(wanted)
    return starts, keys.searchsorted(wanted, "right") - starts


def locate(known: Array, wanted: Array) -> tuple[Array, Array]:
    """Return the places of `wanted` in the sorted `known`, and which of them are there at all."""
    if not len(known):
        return np.zeros(len(wanted), int), np.zeros(len(wanted), bool)
    places = np.minimum(known.searchsorted(wanted), len(known) - 1)
    return places, known[places] == wanted


def distinct(numbers: Array) -> tuple[Array, Array]:
    """Return the distinct whole `numbers` in order, and the place of each number among them."""
    if not len(numbers) or numbers.max() > 16 * len(numbers) + 4096:
        return np.unique(numbers, return_inverse=True)
    places = np.bincount(numbers)
    found = np.flatnonzero(places != 0)
    places[found] = np.arange(len(found))
    return found, places[numbers]


def union(*sets: Array) -> Array:
    """Return the distinct numbers of all `sets`, in order."""
    return distinct(np.concatenate(sets))[0]


def _graph(source: Array, target: Array, size: int) -> csr_array:
    # SciPy's strong components loop for ever on a repeated link.
    source, target = np.divmod(distinct(source * size + target)[0], size)
    starts = source.searchsorted(np.arange(size + 1))
    arrays = np.ones(len(target)), target.astype(np.int32), starts.astype(np.int32)
    return csr_array(arrays, shape=(size, size))


def _paths(source: Array, target: Array, size: int) -> Array:
    """Return for a small graph whether links lead from each node to each other one."""
    paths = np.eye(size)
    paths[source, target] = 1
    for _ in range((size - 1).bit_length()):
        paths = paths @ paths
    return paths > 0


def reached(source: Array, target: Array, seeds: Array) -> Array:
    """Return the mask of the nodes to which links lead from those in the mask `seeds`."""
    if seeds.all():
        return seeds
    if len(seeds) <= _SMALL:
        return seeds @ _paths(source, target, len(seeds))
    root, first = len(seeds), np.flatnonzero(seeds)
    graph = _graph(np.append(source, np.full(len(first), root)), np.append(target, first), root + 1)
    found = np.zeros(root + 1, bool)
    found[csgraph.breadth_first_order(graph, root, return_predecessors=False)] = True
    return found[:-1]


def components(source: Array, target: Array, size: int, connection: str) -> Array:
    """Label the nodes by their "weak" (touching) or "strong" (feeding each other) component."""
    if connection == "weak" and 0 < size <= _SMALL:
        return _paths(np.append(source, target), np.append(target, source), size).argmax(axis=1)
    graph = _graph(source, target, size)
    return csgraph.connected_components(graph, connection=connection)[1].astype(int)


def moved(values: Array, elements: Array, following: Array) -> Array:
    """Return `values` (columns, elements, ...) for the `following` elements, with 0 if absent."""
    places, present = locate(following, elements)
    out = np.zeros((len(values), len(following), *values.shape[2:]), values.dtype)
    out[:, places[present]] = values[:, present]
    return out
