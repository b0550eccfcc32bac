"""Find the elements of ρ that the initial state can reach and that the outputs need."""

from collections.abc import Iterator

import numpy as np

from ..._support.arrays import Array
from .. import limits, sparse
from .links import Links

#: A search is given up after this many links, which take about a second.
_MAX_LINKS = 2**25
#: One step of a search takes as long as following this many links.
_STEP = 1000
#: Up to this many elements of ρ, making all links takes less time than a search, 80 µs a step.
SEARCHED_FROM = 512


class _Search:
    """The closure of some elements through each piece in turn, taken a step at a time."""

    def __init__(
        self, pieces: list[Links], seeds: Array, goal: Array | None, backward: bool
    ) -> None:
        """`goal` holds the seeds of the search in the other direction, or is None for all."""
        self._goal, self.backward = goal, backward
        #: The elements of each finished piece, and those found so far in the current one.
        self.closures: list[Array] = []
        self.found = seeds
        #: The links followed in this piece, and the cost of the whole search.
        self.followed, self.cost = 0, len(seeds)
        self.steps = self._steps(pieces, backward)

    def _steps(self, pieces: list[Links], backward: bool) -> Iterator[bool]:
        for links in pieces[:: -1 if backward else 1]:
            _refuse_at_once(links, self.found, self._goal)
            frontier, self.followed = self.found, 0
            while len(frontier) and len(self.found) < links.equation.size:
                fresh = []
                for neighbours in links.neighbours(frontier, backward):
                    self.followed += len(neighbours)
                    self.cost += len(neighbours) + _STEP
                    neighbours = sparse.union(neighbours)
                    fresh.append(neighbours[~sparse.locate(self.found, neighbours)[1]])
                    self.found = np.sort(np.append(self.found, fresh[-1]), kind="stable")
                    yield True
                frontier = np.concatenate([frontier[:0], *fresh])
            self.closures.append(self.found)

    @property
    def hopeless(self) -> bool:
        return self.followed > _MAX_LINKS and len(self.found) > limits.SUBSET


def elements(pieces: list[Links], support: Array | None, wanted: Array | None) -> list[Array]:
    """Return for each piece some elements that include all those both reached and needed.

    The initial state has the elements `support`, and the outputs read those `wanted`. None is all.
    Either direction of search may be far shorter than the other, so they take turns. What is needed
    but never reached is left for `blocks` to drop.
    """
    size = pieces[0].equation.size
    if size <= SEARCHED_FROM:
        return _needed(pieces, [np.arange(size)] * len(pieces), wanted)
    searches = [] if wanted is None else [_Search(pieces, wanted, support, backward=True)]
    if wanted is None or (support is not None and len(support) < size):
        seeds = np.arange(size) if support is None else support
        searches.append(_Search(pieces, seeds, wanted, backward=False))
    while True:
        hopeful = [search for search in searches if not search.hopeless]
        if not hopeful:
            size = min(len(search.found) for search in searches)
            raise limits.too_large(f"The equation couples at least {size:,}")
        search = min(hopeful, key=lambda search: search.cost)
        if not next(search.steps, False):
            break
    return search.closures[::-1] if search.backward else _needed(pieces, search.closures, wanted)


def _needed(pieces: list[Links], closures: list[Array], wanted: Array | None) -> list[Array]:
    """Return for each piece those elements of its closure that feed the `wanted` ones."""
    if wanted is None:
        return closures
    kept: list[Array] = []
    for links, reached in zip(pieces[::-1], closures[::-1], strict=True):
        needed = sparse.locate(wanted, reached)[1]
        if not needed.all():
            among = links.among(reached)
            needed = sparse.reached(among.row, among.column, needed)
        wanted = reached[needed]
        kept.append(wanted)
    return kept[::-1]


def _refuse_at_once(links: Links, seeds: Array, goal: Array | None) -> None:
    """Refuse a large subset that shows in the levels alone, before any search among elements.

    If K joins the levels of a set a, and those of a set b, all ρ[a, b] feed each other.
    """
    levels, K = links.equation.levels, links.K.entries
    # With few links the search itself is quick, and `blocks` then gives the exact size.
    if links.equation.size <= limits.SUBSET or levels * len(K.value) < 2**16 or not len(seeds):
        return
    groups = sparse.components(K.column, K.row, levels, "strong")
    counts = np.bincount(groups)

    def pairs(elements: Array) -> Array:
        column, row = np.divmod(elements, levels)
        return sparse.union(groups[row] + levels * groups[column])

    chosen = pairs(seeds)
    if goal is not None:
        chosen = chosen[sparse.locate(pairs(goal), chosen)[1]]
    b, a = np.divmod(chosen, levels)
    size = (counts[a] * (1 if links.equation.is_ket else counts[b])).max(initial=0)
    if size > limits.SUBSET:
        bound = "" if size == links.equation.size else "at least "
        raise limits.too_large(f"A closed subset has {bound}{size:,}")
