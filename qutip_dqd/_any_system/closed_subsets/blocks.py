"""Keep the elements of ρ that matter, and split their equation into blocks that do not touch.

An element *matters* if the initial state reaches it along the equation's links, and if it reaches
an output. The paper's *closed subsets* are the strongly connected components of that graph, which
it solves one after another. Here subsets that feed one another are solved as one equation, a weakly
connected component. That stays exact where the rates of two subsets coincide.

A *piece* is the time between two switches, and has one `Liouvillian`. A *link* is one of its
non-zero entries, from a source element to a target element. Its *label* tells which weight w(t)
multiplies it. A *block* is one connected equation, or a *stack* of small ones that have the same
size.

`Links` are the arrays (label, source, target, value), and ``among`` gives a Liouvillian's links
between some elements. A `Graph` of them finds the nodes that are ``reached`` from a mask of seeds.
`SparseTerms` holds the matrices Mₖ of a block, from their `Entries` (k, row, column, value).

A link's ``value`` is its matrix entry. ``links.between(mask)`` keeps the links among the masked
elements, and renumbers those. ``sparse.distinct`` gives the distinct items in order, and each
item's position among them. ``tiling.CACHED_NUMBERS`` is the size of an array that stays in the
cache. With N levels, the element ρ[i, j] has the number i + N·j.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._linear.sparse import Entries, SparseTerms
from ..._support import tiling
from ..._support.arrays import Array
from .. import limits, sparse
from . import search
from .links import Graph, Links
from .liouvillian import Liouvillian

#: Equations of one size are stacked along a batch axis up to this size, where each still takes less
#: time than the 0.2 ms of Python for solving it on its own.
LARGEST_STACKED = 32


class Subsystem(NamedTuple):
    """The `elements` that matter in one piece of time, sorted, and the `links` among them."""

    elements: Array
    #: Sorted by source. Sources and targets are positions in `elements`.
    links: Links


class Block(NamedTuple):
    """One equation dv/dt = v · Σₖ wₖ Mₖ for a row vector v, or a stack of some of one size."""

    #: (size, equations): the position of each unknown among the subsystem's elements.
    positions: Array
    #: For each k, the label of the links in Mₖ, which tells the weight wₖ.
    labels: list[int]
    terms: SparseTerms


def subsystems(
    liouvillians: list[Liouvillian], support: Array | None, wanted: Array | None, real_form: bool
) -> list[Subsystem]:
    """Return what matters in each of the pieces of time, which follow one another.

    The initial state has the sorted elements `support`, and the outputs read those `wanted`. None
    is all. The `real_form` holds Re ρ + Im ρ, and needs ρ[j, i] with each ρ[i, j] in both sets.
    """
    # Forwards: what one piece reaches is where the next one starts.
    forward = []
    # For each piece, the candidates are some elements among which are all that matter.
    candidates = search.candidates(liouvillians, support, wanted)
    for liouvillian, elements in zip(liouvillians, candidates, strict=True):
        links = liouvillian.among(elements, real_form)
        graph = Graph(links, len(elements))
        is_reached = graph.reached(_mask(elements, support))
        support = elements[is_reached]
        forward.append((elements, links, graph, is_reached))

    # Backwards: what one piece needs is wanted from the one before.
    kept = []
    while forward:
        elements, links, graph, is_reached = forward.pop()
        matters = is_reached & graph.reached(_mask(elements, wanted), backward=True)
        kept.append(Subsystem(elements[matters], links.between(matters)))
        if wanted is not None:
            wanted = elements[matters]
    return kept[::-1]


def _mask(elements: Array, chosen: Array | None) -> Array:
    """Return which `elements` are among the sorted `chosen` ones. None chooses all."""
    return np.ones(len(elements), bool) if chosen is None else sparse.contains(chosen, elements)


def split(subsystem: Subsystem, ndim: int) -> list[Block]:
    """Return the blocks. Their terms have `ndim` batch axes, and the first counts the equations."""
    count, links = len(subsystem.elements), subsystem.links
    component = Graph(links, count).weak_components()
    sizes = np.bincount(component)[component]  # of each element's component

    # Renumber the elements so that those of a component, and components of a size, are adjacent.
    order = np.lexsort((component, sizes))
    if count and sizes[0] < count:  # There are several components.
        number = order.argsort()
        links = links._replace(source=number[links.source], target=number[links.target])
        links = links.take(links.source.argsort(kind="stable"))

    blocks = []
    for first, stop, size in _stacks(sizes[order]):
        label, source, target, value = links.take(slice(*links.source.searchsorted([first, stop])))
        labels, term = sparse.distinct(label)  # Each distinct label is one term k.
        if stop - first < count or size < count:  # One equation of all elements needs no change.
            # A row counts through all equations of the stack, and a column through one.
            source, target = source - first, (target - first) % size
        equations = (stop - first) // size
        terms = SparseTerms(Entries(term, source, target, value), size, equations, ndim)
        # Whether the solver has the memory to use dense matrices for this block.
        terms.may_be_dense = limits.fits_dense(size, value.itemsize)
        blocks.append(Block(order[first:stop].reshape(equations, size).T, labels.tolist(), terms))
    return blocks


def _stacks(sizes: Array) -> Iterator[tuple[int, int, int]]:
    """Yield (first element, stop, size of an equation) for each block.

    `sizes` holds the size of each element's component, in rising order.
    """
    first = 0
    while first < len(sizes):
        size = int(sizes[first])
        # The dense matrices of a stack should stay in the processor's cache.
        max_equations = tiling.CACHED_NUMBERS // size**2 if size <= LARGEST_STACKED else 1
        stop = min(int(sizes.searchsorted(size, "right")), first + max_equations * size)
        yield first, stop, size
        first = stop
