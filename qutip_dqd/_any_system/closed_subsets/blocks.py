"""Split the elements of a piece into blocks that do not touch, each with the terms of a table.

A block is a chain of closed subsets, one feeding the next. The paper solves those one by one. Here
a chain is one exponential, which stays exact where the rates of two subsets coincide.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._linear.sparse import SparseTerms
from ..._support import tiling
from ..._support.arrays import Array
from .. import limits, sparse
from ..sparse import Entries
from .links import Links

#: Equations of one size are solved along a batch axis up to this size, where each still takes less
#: time than the 0.2 ms of Python for a walk of its own.
LARGEST_STACKED = 32


class Block(NamedTuple):
    """One equation dv/dt = v · Σₖ wₖ Mₖ, or several of one size that lie along a batch axis."""

    #: (size, equations): the places of the unknowns among the piece's elements.
    places: Array
    #: The label of each term's links, which tells its weight.
    labels: list[int]
    terms: SparseTerms


def split(links: Links, elements: Array, filled: Array, ndim: int) -> list[Block]:
    """Return the blocks of those `elements` that are reached from the `filled` ones, a mask.

    The terms have `ndim` batch axes, of which the first counts the equations.
    """
    equation, count = links.equation, len(elements)
    entries = links.among(elements)
    longest = _longest_chain(entries, filled)
    if equation.is_real:
        entries = _real_form(entries, elements.searchsorted(equation.transposed(elements)))
    alive = sparse.reached(entries.column, entries.row, filled)
    entries = entries.take(alive[entries.column])
    owner = sparse.components(entries.column, entries.row, count, "weak")
    sizes = np.bincount(owner)[owner]

    # In this order, each block's elements follow each other, and so do its links.
    order = np.flatnonzero(alive)
    order = order[np.lexsort((owner[order], sizes[order]))]
    rank = np.full(count, -1)
    rank[order] = np.arange(len(order))
    entries = entries.take(np.argsort(rank[entries.column], kind="stable"))
    # A table's vectors are rows, so the row of a link is its source, unlike in QuTiP.
    entries = Entries(entries.label, rank[entries.column], rank[entries.row], entries.value)

    blocks = []
    for first, stop, size in _stacks(sizes[order]):
        label, row, column, value = entries.take(slice(*entries.row.searchsorted([first, stop])))
        labels, term = sparse.distinct(label)
        own = Entries(term, row - first, (column - first) % size, value)
        terms = SparseTerms(own, size, (stop - first) // size, ndim)
        terms.may_be_dense = size <= limits.SUBSET or longest <= limits.SUBSET
        blocks.append(Block(order[first:stop].reshape(-1, size).T, labels.tolist(), terms))
    return blocks


def _stacks(sizes: Array) -> Iterator[tuple[int, int, int]]:
    """Yield (first, stop, size) for the elements of equations that are solved together."""
    first = 0
    while first < len(sizes):
        size = int(sizes[first])
        most = tiling.CACHED_NUMBERS // size**2 if size <= LARGEST_STACKED else 1
        stop = min(int(sizes.searchsorted(size, "right")), first + max(most, 1) * size)
        yield first, stop, size
        first = stop


def _real_form(links: Entries, partners: Array) -> Entries:
    """Return the links of Re ρ + Im ρ. Of a link a + ib, b comes from the transposed source."""
    straight = links._replace(value=links.value.real)
    crossed = links._replace(column=partners[links.column], value=links.value.imag)
    both = sparse.concatenate([straight, crossed])
    return both.take(both.value != 0)


def _longest_chain(links: Entries, filled: Array) -> int:
    """Return a bound on the elements in any chain, and refuse a subset that is too large."""
    if len(filled) <= limits.SUBSET:
        return len(filled)
    links = links.take(sparse.reached(links.column, links.row, filled)[links.column])
    largest, longest = (
        int(np.bincount(sparse.components(links.column, links.row, len(filled), connection)).max())
        for connection in ("strong", "weak")
    )
    if largest > limits.SUBSET:
        raise limits.too_large(f"A closed subset has {largest:,}")
    return longest
