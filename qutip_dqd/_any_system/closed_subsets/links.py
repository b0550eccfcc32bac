"""A sparse linear equation as a directed graph, and the standard searches on that graph.

The *nodes* are the unknowns x, numbered from 0. A *link* is one non-zero entry: it adds
w · value · x[source] to dx[target]/dt, where the link's *label* says which weight w applies.

A *double-double* number is the sum of a high and a low double, and so has twice the digits.
``double_double.products`` gives summands that add up to each product, and ``add_up(places,
summands, size)`` adds each column of summands into that one of `size` sums which `places` names. It
returns their high and low halves. With ``exact=True``, both keep what a double would round away.
``sparse.where`` turns a mask into an index.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from ..._linear import double_double
from ..._support.arrays import Array
from ..._support.lazy import lazy
from .. import sparse

#: Up to this many nodes, dense products are quicker than SciPy's searches, at 100 µs a call.
_MAX_DENSE_NODES = 64


class Links(NamedTuple):
    """Four arrays of the shape (links,). Links with the same label and the same ends add up."""

    label: Array
    source: Array
    target: Array
    value: Array

    @classmethod
    def joined(cls, parts: list["Links"]) -> "Links":
        """Return the links of all `parts`, of which there is at least one."""
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, chosen: Array | slice) -> "Links":
        label, source, target, value = self
        return Links(label[chosen], source[chosen], target[chosen], value[chosen])

    def times(self, factors: Array, exact: bool) -> "Links":
        """Return the links with their values multiplied by `factors` (links,).

        If `exact`, each product is a double-double number, whose two halves are two links.
        """
        if not exact:
            return self._replace(value=self.value * factors)
        summands = double_double.products(self.value, factors, exact=True)  # (summands, links)
        halves = double_double.add_up(np.arange(len(factors)), summands, len(factors), exact=True)
        products = Links.joined([self._replace(value=half) for half in halves])
        return products.take(sparse.where(products.value != 0))

    def summed(self, exact: bool) -> "Links":
        """Add up the links that have the same label and ends, drop zeros, and sort by source.

        If `exact`, each sum is a double-double number, whose two halves are two links.
        """
        if not len(self.value):
            return self
        # One whole number for each (source, target, label), in that order of significance.
        keys = self.source * (self.target.max() + 1) + self.target
        keys = keys * (self.label.max() + 1) + self.label
        # A stable sort merges sorted runs in linear time, and links come in a few such runs.
        order = keys.argsort(kind="stable")
        keys = keys[order]
        is_first = np.ones(len(keys), bool)  # of the links that make one sum
        is_first[1:] = keys[1:] != keys[:-1]
        (firsts,) = is_first.nonzero()

        values = self.value[order]
        if exact:
            # `add_up` takes (summands, links), and gives the high and the low half of each sum.
            places = is_first.cumsum() - 1
            halves = double_double.add_up(places, values[None], len(firsts), exact=True)
            sums, firsts = np.stack(halves, axis=1).ravel(), firsts.repeat(2)
        else:
            sums = np.add.reduceat(values, firsts)
        nonzero = sparse.where(sums != 0)
        kept = order[firsts[nonzero]]
        return Links(self.label[kept], self.source[kept], self.target[kept], sums[nonzero])

    def between(self, is_kept: Array) -> "Links":
        """Return the links between the nodes of the mask `is_kept`, and renumber those from 0."""
        if is_kept.all():
            return self
        inside = self.take(sparse.where(is_kept[self.source] & is_kept[self.target]))
        numbers = is_kept.cumsum() - 1
        return inside._replace(source=numbers[inside.source], target=numbers[inside.target])


class Graph:
    """The pattern of some `links`, which are sorted by source, among `size` nodes."""

    def __init__(self, links: Links, size: int) -> None:
        self._source, self._target, self._size = links.source, links.target, size

    @lazy
    def _adjacency(self) -> Any:
        """The sparse matrix that is non-zero at [source, target]."""
        row_starts = self._source.searchsorted(np.arange(self._size + 1))
        return _pattern(self._target, row_starts)

    @lazy
    def _paths(self) -> Array:
        """(size, size): whether a path leads from the row's node to the column's."""
        return _transitive_closure(self._source, self._target, self._size)

    def reached(self, is_seed: Array, backward: bool = False) -> Array:
        """Return the mask of the nodes to which a path leads from a seed, or `backward` to one."""
        if is_seed.all():
            return is_seed
        if self._size <= _MAX_DENSE_NODES:
            return self._paths @ is_seed if backward else is_seed @ self._paths
        adjacency = self._adjacency.T.tocsr() if backward else self._adjacency
        # A breadth-first search has one start, so add a root that has a link to each seed.
        root = self._size
        targets = np.append(adjacency.indices, np.flatnonzero(is_seed).astype(np.int32))
        rooted = _pattern(targets, np.append(adjacency.indptr, len(targets)))
        is_reached = np.zeros(root + 1, bool)
        is_reached[csgraph.breadth_first_order(rooted, root, return_predecessors=False)] = True
        return is_reached[:root]

    def weak_components(self) -> Array:
        """Return a number for each node, equal for those that links join in either direction."""
        if 0 < self._size <= _MAX_DENSE_NODES:
            ends = np.array([self._source, self._target])
            paths = _transitive_closure(ends, ends[::-1], self._size)
            return paths.argmax(axis=1)  # the lowest node of each one's component
        return csgraph.connected_components(self._adjacency, connection="weak")[1].astype(int)

    def strong_components(self) -> Array:
        """Return a number for each node, from 0 up, equal for those that reach each other."""
        # SciPy's search never ends if a link is repeated.
        self._adjacency.sum_duplicates()
        return csgraph.connected_components(self._adjacency, connection="strong")[1].astype(int)

    def max_layer(self) -> int:
        """Return the largest number of nodes that are equally many links away from node 0."""
        distances = csgraph.dijkstra(self._adjacency, directed=False, indices=0, unweighted=True)
        return int(np.unique(distances, return_counts=True)[1].max())


def _pattern(columns: Array, row_starts: Array) -> Any:
    """Return a square CSR matrix of ones, with the types that SciPy's searches take."""
    size = len(row_starts) - 1
    arrays = np.ones(len(columns)), columns.astype(np.int32), row_starts.astype(np.int32)
    return csr_array(arrays, shape=(size, size))


def _transitive_closure(source: Array, target: Array, size: int) -> Array:
    """Return whether a path leads from node i to node j, as (size, size), by repeated squaring."""
    paths = np.eye(size)
    paths[source, target] = 1
    # Each squaring doubles the length of the paths, of which none needs over size − 1 links.
    for _ in range((size - 1).bit_length()):
        paths = paths.dot(paths)
    return paths > 0
