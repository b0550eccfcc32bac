"""Narrow down the elements of a large ρ that can matter, without building its Liouvillian.

An element matters if the initial state reaches it, and it reaches an output. So a breadth-first
search forwards from the state finds all that matter, and so does one backwards from the outputs.
Either may be far shorter than the other. They take turns, and the first to finish is used.

The search runs on a coarser graph. With dρ/dt = Kρ + ρK† + Σ CρC†, a *group* is a set of levels
that all reach each other through K: a strongly connected component. All ρ[i, j] with i in a group
a and j in a group b then reach each other too, so the *pair* (a, b) is one node.

With N levels and G groups, ρ[i, j] has the number i + N·j, and the pair (a, b) has a + G·b.

A *piece* is the time between two switches, with its own K and jump operators C. A `Lindbladian`
holds those as *links*, each an entry from a source level to a target level. Its ``links_from``
gives the links that start at some elements, at most ``max_links`` for each.

`Links` are the arrays (label, source, target, value). A link's *label* is a whole number that tells
which function of time multiplies it, and ``summed`` merges the links with the same label and ends.
``exact=False`` asks for plain doubles, in place of arithmetic with twice the digits, as only the
pattern counts here. ``jump_numbers`` tells to which C each link of ``jumps`` belongs.

``limits.require_equations`` refuses a number of elements that would not fit into memory.
``sparse.ranges(starts, stops)`` gives all pairs (k, n) with starts[k] ≤ n < stops[k], as two
arrays.

A `Liouvillian` is the whole right-hand side in one piece: its ``lindbladian``, and the links of any
``superoperator`` that the user gave. ``equation.size`` is the number of all elements, and
``is_ket`` means that a ket evolves in place of ρ. ``tiling.WORKING_NUMBERS`` is the size to which
temporary arrays are held, and ``progress.check`` lets Ctrl-C stop the work.
"""

from collections.abc import Generator

import numpy as np

from ..._support import progress, tiling
from ..._support.arrays import Array
from .. import limits, sparse
from .links import Graph, Links
from .liouvillian import Lindbladian, Liouvillian

#: Up to this many elements, making all links takes less time than a search, at 100 µs a step.
SEARCHED_FROM = 1024


def candidates(
    liouvillians: list[Liouvillian], support: Array | None, wanted: Array | None
) -> list[Array]:
    """Return for each piece of time some sorted elements, among which are all that matter.

    The initial state has the elements `support`, and the outputs read those `wanted`. None is all.
    """
    equation = liouvillians[0].equation
    # The user's own matrices act on a ket, or as superoperators, so all those links exist already.
    is_built = equation.is_ket or any(len(each.superoperator.value) for each in liouvillians)
    # With neither set to start a search from, all elements matter.
    if support is None and wanted is None:
        limits.require_equations(equation.size)
        return [np.arange(equation.size)] * len(liouvillians)
    if is_built or equation.size <= SEARCHED_FROM:
        return [np.arange(equation.size)] * len(liouvillians)

    lindbladians = [each.lindbladian for each in liouvillians]
    counts = {}  # for each search, the elements that it has met so far
    if support is not None:
        counts[_search(lindbladians, support, backward=False)] = len(support)
    if wanted is not None:
        counts[_search(lindbladians, wanted, backward=True)] = len(wanted)
    while True:
        # Advance the search that has met fewer elements.
        smaller = min(counts, key=counts.__getitem__)
        limits.require_equations(counts[smaller])
        try:
            counts[smaller] = next(smaller)
        except StopIteration as finished:
            return finished.value


def _search(
    lindbladians: list[Lindbladian], seeds: Array, backward: bool
) -> Generator[int, None, list[Array]]:
    """Return for each piece the elements that the `seeds` reach by its end, or `backward`.

    It pauses before each step, and yields the number of elements that it has met.
    """
    closures = []
    for lindbladian in lindbladians[::-1] if backward else lindbladians:
        groups = _Groups(lindbladian, backward)
        frontier = groups.pairs_of(seeds)
        visited, count = set(frontier.tolist()), 0
        while len(frontier):
            count += groups.count_elements(frontier)
            yield count
            new_pairs = groups.neighbours(frontier) - visited
            visited |= new_pairs
            frontier = np.fromiter(new_pairs, int)
        seeds = groups.elements_of(np.fromiter(visited, int))
        closures.append(seeds)
    return closures[::-1] if backward else closures


class _Groups:
    """The groups of levels in one piece, and the links between pairs of them."""

    def __init__(self, lindbladian: Lindbladian, backward: bool) -> None:
        """Find the groups, and the equation between them. `backward` reverses all links."""
        self._levels = lindbladian.levels
        self._group = Graph(lindbladian.K, self._levels).strong_components()  # of each level
        self._sizes = np.bincount(self._group)  # (groups,)

        def between_groups(links: Links, label: Array) -> Links:
            """Return one link for each `label` and each two groups that `links` join."""
            ends = self._group[links.source], self._group[links.target]
            source, target = ends[::-1] if backward else ends
            return Links(label, source, target, np.ones(len(label))).summed(exact=False)

        # Functions of time do not change what is reached, so all links of K get the label 0. CρC†
        # combines two entries of one C only, so each jump's link is labelled by its C.
        K = between_groups(lindbladian.K, label=np.zeros_like(lindbladian.K.label))
        jumps = between_groups(lindbladian.jumps, label=lindbladian.jump_numbers)
        # The same equation with groups for levels, and so pairs for elements. `function_count`, the
        # number of functions of time, affects only the labels that `links_from` returns. Those are
        # never read here, so any number will do.
        self._coarse = Lindbladian(
            K, jumps, jump_numbers=jumps.label, levels=len(self._sizes), function_count=1
        )

    def pairs_of(self, elements: Array) -> Array:
        """Return the distinct pairs that hold the `elements`."""
        j, i = np.divmod(elements, self._levels)
        return sparse.union(self._group[i] + len(self._sizes) * self._group[j])

    def count_elements(self, pairs: Array) -> int:
        """Return how many elements the `pairs` hold."""
        b, a = np.divmod(pairs, len(self._sizes))
        return int(self._sizes[a] @ self._sizes[b])

    def neighbours(self, pairs: Array) -> set[int]:
        """Return the pairs to which a link leads from one of the `pairs`."""
        targets = set()
        for chunk in tiling.chunks(len(pairs), tiling.WORKING_NUMBERS // self._coarse.max_links):
            progress.check()
            targets.update(self._coarse.links_from(pairs[chunk], exact=False).target.tolist())
        return targets

    def elements_of(self, pairs: Array) -> Array:
        """Return all elements of the `pairs`, sorted."""
        # Group g holds the levels by_group[starts[g] : stops[g]].
        by_group, stops = self._group.argsort(kind="stable"), self._sizes.cumsum()
        starts = stops - self._sizes
        b, a = np.divmod(pairs, len(self._sizes))
        pair, j_position = sparse.ranges(starts[b], stops[b])  # each column of each pair
        column, i_position = sparse.ranges(starts[a[pair]], stops[a[pair]])
        return np.sort(by_group[i_position] + self._levels * by_group[j_position[column]])
