"""Split the elements of a stretch into sets that do not touch, and stack those of equal size.

Each set is a chain of closed subsets, one feeding the next. The paper solves those one by one. Here
a chain is one exponential, which stays exact where the rates of two subsets coincide.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._linear import extended
from .._support.arrays import Array
from . import limits, sparse
from .generator import Generator
from .sparse import Entries


class Batch(NamedTuple):
    """Independent equations dv/dt = v @ matrix, all of one size."""

    #: (members, size): the places of the unknowns among the stretch's elements.
    places: Array
    #: Their rows and columns count through all members. The row is the source, unlike in QuTiP.
    links: Entries
    #: Where each unknown's transposed element is, if the unknowns are real: a Hermitian ρ is then
    #: held as Re ρ + Im ρ, which makes every matrix product four times quicker.
    partners: Array | None

    @property
    def size(self) -> int:
        return self.places.shape[1]

    def norm(self, chosen: Array | slice = slice(None)) -> float:
        """Return a bound on the 2-norm of the sum of the `chosen` links."""
        sizes = np.abs(self.links.value[chosen])
        rows, columns = (np.bincount(side[chosen], sizes, 1).max() for side in self.links[1:3])
        return math.sqrt(rows) * math.sqrt(columns)

    def matrices(self, labels: Array, exact: bool = False) -> list[Array]:
        """Return (labels, members, size, size): one such array, or `exact` high and low ones."""
        shape = (len(labels), *self.places.shape, self.size)
        label, row, column, value = self.links
        places = (labels.searchsorted(label) * self.places.size + row) * self.size
        totals = extended.add_up(places + column % self.size, value[None], math.prod(shape), exact)
        return [total.astype(value.dtype, copy=False).reshape(shape) for total in totals]

    def unknowns(self, state: Array) -> Array:
        """Return (members, columns, size) from the `state` (columns, elements)."""
        values = state[:, self.places].swapaxes(0, 1)
        return values if self.partners is None else values.real + values.imag

    def read(self, path: Array, chosen: Array) -> Array:
        """Return (times, columns, chosen) elements of ρ, from (members, times, columns, size)."""
        path = np.moveaxis(path, 0, 2).reshape(*path.shape[1:3], -1)
        own = path.take(chosen, axis=-1)
        if self.partners is None or (self.partners[chosen] == chosen).all():
            return own
        return (0.5 + 0.5j) * own + (0.5 - 0.5j) * path.take(self.partners[chosen], axis=-1)


class Split(NamedTuple):
    """All that is to be solved in one stretch."""

    batches: list[Batch]
    #: Elements that are the conjugates of others, and those others.
    mirrored: Array
    originals: Array


def split(generator: Generator, elements: Array, state: Array) -> Split:
    """Return the equations of those `elements` that the `state` (columns, elements) reaches."""
    equation, count = generator.equation, len(elements)
    links, filled = generator.links(elements), np.count_nonzero(state, axis=0) > 0
    partner = None
    if equation.stays_hermitian:
        partner = sparse.locate(elements, equation.transposed(elements))[0]
        filled = filled | filled[partner]
    source, target = links.column, links.row
    if partner is not None:
        # Rounding may leave a link that cancels in its mirror image.
        source, target = np.append(source, partner[source]), np.append(target, partner[target])
    alive = sparse.reached(source, target, filled)
    links = links.take(alive[links.column])
    sets = sparse.components(source[alive[source]], target[alive[source]], count, "weak")

    real = mirrored = np.zeros(count, bool)
    if partner is not None:
        real, mirrored = sets == sets[partner], alive & (sets > sets[partner])
    solved = np.flatnonzero(alive & ~mirrored)
    sizes = np.bincount(sets)[sets]
    _refuse_large(links, sizes, generator.stretch.drive is not None)

    # In this order, each batch is a run of elements and a run of links.
    kinds = 2 * sizes + real
    order = solved[np.lexsort((sets[solved], kinds[solved]))]
    rank = np.full(count, -1)
    rank[order] = np.arange(len(order))
    links = links.take(np.argsort(rank[links.column], kind="stable"))
    links = Entries(links.label, rank[links.column], rank[links.row], links.value)

    batches = []
    # A periodic route holds each matrix at 20 times in a slice.
    budget = limits.NUMBERS // (80 if generator.stretch.drive else 4)
    for first, stop, size in _runs(kinds[order], len(state), budget):
        label, row, column, value = links.take(slice(*links.row.searchsorted([first, stop])))
        own, partners = Entries(label, row - first, column - first, value), None
        if partner is not None and real[order[first]]:
            partners = rank[partner[order[first:stop]]] - first
            own = _real_form(own, partners)
        batches.append(Batch(order[first:stop].reshape(-1, size), own, partners))
    copies = np.flatnonzero(mirrored)
    return Split(batches, copies, copies if partner is None else partner[copies])


def _runs(kinds: Array, columns: int, budget: int) -> Iterator[tuple[int, int, int]]:
    """Yield (first, stop, size) for runs of sets of one kind that fit in the `budget` together."""
    first = 0
    while first < len(kinds):
        size = int(kinds[first]) // 2
        members = max(budget // (size * max(size, 8 * columns)), 1)
        stop = min(int(kinds.searchsorted(kinds[first], "right")), first + members * size)
        yield first, stop, size
        first = stop


def _real_form(links: Entries, partners: Array) -> Entries:
    """Return the links of Re ρ + Im ρ. Of a link a + ib, b comes from the source's partner."""
    straight = links._replace(value=links.value.real)
    crossed = links._replace(row=partners[links.row], value=links.value.imag)
    both = sparse.concatenate([straight, crossed])
    return both.take(both.value != 0)


def _refuse_large(links: Entries, sizes: Array, driven: bool) -> None:
    """Refuse a subset that is too large, or under a drive, a chain of them that is too long."""
    if sizes.max(initial=0) <= limits.SUBSET:
        return
    largest = np.bincount(sparse.components(links.column, links.row, len(sizes), "strong")).max()
    if largest > limits.SUBSET:
        raise limits.too_large(f"A closed subset has {largest:,}")
    if driven:
        raise limits.too_large(f"Driven subsets that feed one another have {sizes.max():,}")
