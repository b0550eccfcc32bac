"""The sparse Liouvillian of one piece of time, built only for the elements that are asked for.

With the superoperators L and the jump operators C, the master equation is

    dρ/dt = Kρ + ρK† + Σ CρC† + Lρ,   K = −iH − ½ Σ C†C,

and a ket obeys dψ/dt = Kψ. With N levels, the *element* ρ[i, j] has the number i + N·j.

All matrices are held as `Links`: the entry A[m, i] is a link from the source i to the target m.
Each entry of an operator is multiplied by one of the piece's F real functions of time, f₀ = 1, f₁,
... So a link of the Liouvillian has a weight fₐ f_b with a ≤ b, and it has the label a·F + b.

A *piece* is the time between two switches. Its ``operators`` are the entries, labelled by their
operator, and the index of each one's function. Its ``peaks`` bound the functions, and its ``rate``
is the largest rate or frequency. ``sparse.ranges`` and ``sparse.matches`` return two arrays: for
each item that they find, the index of the query that found it, and its own index.

`Links` are the arrays (label, source, target, value). Their ``summed`` adds up those with the same
label and ends, and ``times`` multiplies the values. If `exact`, either gives double-double numbers,
each as two links. ``sparse.locate`` gives positions in a sorted set, and whether the items are in
it. ``limits.require_equations(unknowns, entries)`` refuses what would not fit into memory.
``equation.roles`` tells whether each operator is H, a C or an L.

A *double-double* number is the sum of a high and a low double, and so has twice the digits.
``sparse.where`` turns a mask into an index, and ``take`` keeps the links at an index.
``equation.is_ket`` means that a ket evolves in place of ρ. `tiling` gives the numbers in an array
that stays in the cache (``CACHED_NUMBERS``), and in any temporary one (``WORKING_NUMBERS``).
``progress.check`` lets Ctrl-C stop the work.
"""

import numpy as np

from ..._support import progress, tiling
from ..._support.arrays import Array
from ..._support.lazy import lazy
from .. import limits, sparse
from ..reading.equation import HAMILTONIAN, JUMP, SUPER, Equation
from ..reading.real_functions import FittedPiece
from .links import Links

#: Above this product of a rate and a time, the rounding of a sum of rates could show at 1e-12.
_EXACT_FROM_RADIANS = 3e3
#: A change of the trace by less than this over a piece needs no normalising.
_NEGLIGIBLE_LEAK = 1e-13
#: Links that are made at once. That hides Python's time, and their arrays stay in the cache.
_LINKS_AT_ONCE = 2 * tiling.CACHED_NUMBERS


def product_label(a: Array, b: Array, function_count: int) -> Array:
    """Return the label of the weight fₐ f_b, where `function_count` is F."""
    return np.minimum(a, b) * function_count + np.maximum(a, b)


class Lindbladian:
    """The map ρ → Kρ + ρK† + Σ CρC† on so many `levels`."""

    def __init__(
        self, K: Links, jumps: Links, jump_numbers: Array, levels: int, function_count: int
    ) -> None:
        """Index the links by their source level, so that `links_from` finds them quickly.

        `K` is sorted by source. `jumps` holds all the C, labelled by their functions, and
        `jump_numbers` says which C each of those links belongs to. `function_count` is F.
        """
        self.K, self.levels, self.function_count = K, levels, function_count
        self._jump_count = int(jump_numbers.max(initial=0)) + 1
        # Sort the jumps' entries by their source, and then by their C.
        keys = jumps.source * self._jump_count + jump_numbers
        order = keys.argsort(kind="stable")
        self.jumps, self.jump_numbers = jumps.take(order), jump_numbers[order]
        self._jump_keys = keys[order]
        # The links from level i are those from starts[i] up to starts[i + 1].
        self._K_starts = K.source.searchsorted(np.arange(levels + 1))
        self._jump_starts = self.jumps.source.searchsorted(np.arange(levels + 1))

        # A jump with nᵢ entries in column i gives nᵢ nⱼ ≤ (nᵢ² + nⱼ²) / 2 links from ρ[i, j].
        keys = self._jump_keys
        column_lengths = keys.searchsorted(keys, "right") - keys.searchsorted(keys)
        # Each of a column's n entries adds n, which gives Σ n² over the jumps, for each level.
        squares = np.bincount(self.jumps.source, column_lengths, levels)
        #: ρ[i, j] has at most link_bounds[i] + link_bounds[j] links, and none over `max_links`.
        self.link_bounds = self._K_starts[1:] - self._K_starts[:-1] + squares / 2
        self.max_links = int(2 * self.link_bounds.max()) + 1

    def links_from(self, elements: Array, exact: bool) -> Links:
        """Return links whose source is a position in `elements`, and whose target is an element.

        If `exact`, products are double-double numbers.
        """
        N, K, C = self.levels, self.K, self.jumps
        j, i = np.divmod(elements, N)

        # Kρ: K[m, i] takes ρ[i, j] to ρ[m, j].
        source, entry = sparse.ranges(self._K_starts[i], self._K_starts[i + 1])
        left = Links(K.label[entry], source, K.target[entry] + N * j[source], K.value[entry])

        # ρK†: K[n, j]* takes ρ[i, j] to ρ[i, n].
        source, entry = sparse.ranges(self._K_starts[j], self._K_starts[j + 1])
        target = i[source] + N * K.target[entry]
        right = Links(K.label[entry], source, target, K.value[entry].conj())

        # CρC†: C[m, i] C[n, j]* takes ρ[i, j] to ρ[m, n]. The entry `first` is C[m, i], and
        # `second` is an entry in column j of the same C.
        source, first = sparse.ranges(self._jump_starts[i], self._jump_starts[i + 1])
        keys = j[source] * self._jump_count + self.jump_numbers[first]
        matched, second = sparse.matches(self._jump_keys, keys)
        source, first = source[matched], first[matched]
        label = product_label(C.label[first], C.label[second], self.function_count)
        jumped = Links(label, source, C.target[first] + N * C.target[second], C.value[first])
        return Links.joined([left, right, jumped.times(C.value[second].conj(), exact)])


class Liouvillian:
    """The whole right-hand side of an `equation` in one `piece`.

    Attributes
    ----------
    K, superoperator : Links
        K, and the sum of all L. Both are sorted by source.
    """

    def __init__(self, equation: Equation, piece: FittedPiece, exact: bool = False) -> None:
        """Sort the operators' entries into H, the C and the L, and form K.

        Sums are double-double numbers if `exact`, and in any case if the piece is stiff.
        """
        self.equation, self.piece = equation, piece
        self._exact = exact or piece.rate * piece.duration > _EXACT_FROM_RADIANS
        (operator, row, column, value), function = piece.operators
        limits.require_equations(equation.levels, len(value))
        # An entry with the function f_b has the weight f₀ f_b, whose label is just b.
        links, roles = Links(function, column, row, value), equation.roles[operator]

        self._H = links.take(sparse.where(roles == HAMILTONIAN))
        self.superoperator = links.take(sparse.where(roles == SUPER)).summed(self._exact)
        jump_entries = sparse.where(roles == JUMP)
        self._jumps, self._jump_numbers = links.take(jump_entries), operator[jump_entries]
        coherent = self._H._replace(value=-1j * self._H.value)
        self.K = Links.joined([coherent, *self._decay_terms()]).summed(self._exact)

    def _decay_terms(self) -> list[Links]:
        """Return parts that add up to −½ Σ C†C, whose entry [i, j] is −½ Σ C[m, i]* C[m, j]."""
        if not len(self._jump_numbers):
            return []
        # Two entries make a product if they lie in the same row of the same C.
        rows = self._jump_numbers * self.equation.levels + self._jumps.target
        order = rows.argsort(kind="stable")
        C, rows = self._jumps.take(order), rows[order]
        starts, stops = rows.searchsorted(rows), rows.searchsorted(rows, "right")
        # A row of n entries couples n levels, and so n² elements with 2n links each.
        longest_row = int((stops - starts).max())
        limits.require_equations(longest_row**2, 2 * longest_row**3)

        parts, function_count = [], len(self.piece.functions)
        chunks = tiling.chunks(len(rows), tiling.WORKING_NUMBERS // longest_row)
        for chunk in chunks:
            progress.check()
            first, second = sparse.ranges(starts[chunk], stops[chunk])
            first += chunk.start
            label = product_label(C.label[first], C.label[second], function_count)
            part = Links(label, C.source[second], C.source[first], -0.5 * C.value[first].conj())
            part = part.times(C.value[second], self._exact)
            parts.append(part.summed(self._exact) if len(chunks) > 1 else part)
        return parts

    @lazy
    def lindbladian(self) -> Lindbladian:
        """All but the superoperators."""
        levels, function_count = self.equation.levels, len(self.piece.functions)
        return Lindbladian(self.K, self._jumps, self._jump_numbers, levels, function_count)

    def among(self, elements: Array, real_form: bool) -> Links:
        """Return the links among the sorted `elements`, numbered by position and sorted by source.

        The `real_form` is the equation of Re ρ + Im ρ. For it, `elements` must hold ρ[j, i] with
        each ρ[i, j]. For a ket, or with superoperators, they must be all elements.
        """
        if self.equation.is_ket:
            return self.K
        if not len(elements):
            return Links(elements, elements, elements, np.zeros(0))
        lindbladian, levels = self.lindbladian, self.equation.levels
        j, i = np.divmod(elements, levels)
        # Once they are summed, an element has at most one link to each other one, for a weight.
        bounds = np.minimum(lindbladian.link_bounds[i] + lindbladian.link_bounds[j], len(elements))
        limits.require_equations(len(elements), int(bounds.sum()) + len(self.superoperator.value))
        transposed, _ = sparse.locate(elements, j + levels * i)  # the position of each ρ[j, i]

        parts = []
        for chunk in tiling.chunks(len(elements), _LINKS_AT_ONCE // lindbladian.max_links):
            progress.check()
            links = lindbladian.links_from(elements[chunk], self._exact)
            target, is_inside = sparse.locate(elements, links.target)
            links = Links(links.label, links.source + chunk.start, target, links.value)
            links = links.take(sparse.where(is_inside))
            if len(self.superoperator.value):
                first, stop = self.superoperator.source.searchsorted([chunk.start, chunk.stop])
                links = Links.joined([links, self.superoperator.take(slice(first, stop))])
            links = links.summed(self._exact)
            parts.append(_real_form(links, transposed) if real_form else links)
        return Links.joined(parts)

    def keeps_trace(self) -> bool:
        """Return whether the equation's form shows that the trace, or a ket's norm, is constant."""
        # H must be Hermitian: H − H† = 0.
        H, L = self._H, self.superoperator
        minus_adjoint = Links(H.label, H.target, H.source, -H.value.conj())
        leaks = [Links.joined([H, minus_adjoint])]
        if len(L.value):
            # What L takes from one population it must give to others, so their sum gains nothing.
            into_populations = L.take(L.target % (self.equation.levels + 1) == 0)
            leaks.append(into_populations._replace(target=0 * into_populations.target))
        for links in leaks:  # Their labels are those of single functions.
            leak = links.summed(exact=False)
            rate = np.abs(leak.value * self.piece.peaks[leak.label]).max(initial=0)
            if rate * self.piece.duration > _NEGLIGIBLE_LEAK:
                return False
        return True


def _real_form(links: Links, transposed: Array) -> Links:
    """Return the links of the real matrix Re ρ + Im ρ, which holds all of a Hermitian ρ.

    A link a + ib becomes a link a to the same target, and a link −b to the transposed target.
    `transposed` gives the node of ρ[j, i] for that of ρ[i, j].
    """
    parts = links.value.conj().view(float)  # a and −b of each link in turn
    (nonzero,) = (parts != 0).nonzero()
    link, is_imaginary = nonzero >> 1, nonzero & 1
    target = links.target[link]
    target = np.where(is_imaginary, transposed[target], target)
    return Links(links.label[link], links.source[link], target, parts[nonzero])
