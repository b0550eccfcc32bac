"""Find the elements of ρ that the initial state can reach and that the outputs need."""

from collections.abc import Iterator

import numpy as np

from .._support.arrays import Array
from . import limits, sparse
from .generator import Generator

#: A search is given up after this many links, which take about a second.
_MOST_LINKS = 2**25
#: One step of a search takes as long as following this many links.
_STEP = 1000


class _Search:
    """The closure of some elements through each stretch in turn, taken a step at a time."""

    def __init__(
        self, generators: list[Generator], seeds: Array, goal: Array | None, backward: bool
    ) -> None:
        """`goal` holds the seeds of the search in the other direction, or is None for all."""
        self._goal = goal
        #: The elements of each finished stretch, and those found so far in the current one.
        self.closures: list[Array] = []
        self.found = seeds
        #: The links followed in this stretch, and the cost of the whole search.
        self.links, self.cost = 0, len(seeds)
        self.steps = self._steps(generators, backward)

    def _steps(self, generators: list[Generator], backward: bool) -> Iterator[bool]:
        for generator in generators[:: -1 if backward else 1]:
            _refuse_at_once(generator, self.found, self._goal)
            frontier, self.links = self.found, 0
            while len(frontier) and len(self.found) < generator.equation.size:
                fresh = []
                for neighbours in generator.neighbours(frontier, backward):
                    self.links += len(neighbours)
                    self.cost += len(neighbours) + _STEP
                    neighbours = sparse.union(neighbours)
                    fresh.append(neighbours[~sparse.locate(self.found, neighbours)[1]])
                    self.found = np.sort(np.append(self.found, fresh[-1]), kind="stable")
                    yield True
                frontier = np.concatenate([frontier[:0], *fresh])
            self.closures.append(self.found)

    @property
    def hopeless(self) -> bool:
        return self.links > _MOST_LINKS and len(self.found) > limits.SUBSET


def elements(generators: list[Generator], support: Array, wanted: Array | None) -> list[Array]:
    """Return for each stretch some elements that include all those both reached and needed.

    The initial state has the elements `support`, and the outputs read those `wanted`, or all if
    that is None. Either direction of search may be far shorter than the other, so they take turns.
    What is needed but never reached is left for `batches` to drop.
    """
    forward = _Search(generators, support, wanted, backward=False)
    searches = [] if wanted is None else [_Search(generators, wanted, support, backward=True)]
    if wanted is None or len(support) < generators[0].equation.size:
        searches.append(forward)
    while True:
        hopeful = [search for search in searches if not search.hopeless]
        if not hopeful:
            size = min(len(search.found) for search in searches)
            raise limits.too_large(f"The equation couples at least {size:,}")
        search = min(hopeful, key=lambda search: search.cost)
        if not next(search.steps, False):
            break
    if search is not forward:
        return search.closures[::-1]
    if wanted is None:
        return forward.closures

    kept: list[Array] = []
    for generator, reached in zip(generators[::-1], forward.closures[::-1], strict=True):
        needed = sparse.locate(wanted, reached)[1]
        if not needed.all():
            links = generator.links(reached)
            needed = sparse.reached(links.row, links.column, needed)
        wanted = reached[needed]
        kept.append(wanted)
    return kept[::-1]


def _refuse_at_once(generator: Generator, seeds: Array, goal: Array | None) -> None:
    """Refuse a large subset that shows in the levels alone, before any search among elements.

    If K joins the levels of a set a, and those of a set b, all ρ[a, b] feed each other.
    """
    levels, K = generator.equation.levels, generator.K.entries
    # With few links the search itself is quick, and `batches` then gives the exact size.
    if generator.equation.size <= limits.SUBSET or levels * len(K.value) < 2**16 or not len(seeds):
        return
    groups = sparse.components(K.column, K.row, levels, "strong")
    counts = np.bincount(groups)

    def blocks(elements: Array) -> Array:
        column, row = np.divmod(elements, levels)
        return sparse.union(groups[row] + levels * groups[column])

    chosen = blocks(seeds)
    if goal is not None:
        chosen = chosen[sparse.locate(blocks(goal), chosen)[1]]
    b, a = np.divmod(chosen, levels)
    size = (counts[a] * (1 if generator.equation.is_ket else counts[b])).max(initial=0)
    if size > limits.SUBSET:
        bound = "" if size == generator.equation.size else "at least "
        raise limits.too_large(f"A closed subset has {bound}{size:,}")
