"""The links between elements of ρ in one piece, made only for the elements that are asked for.

The master equation is dρ/dt = Kρ + ρK† + Σ CρC† + Lρ, with K = −iH − ½ Σ C†C and L the
superoperators. Each summand is a sandwich AρB†, which links ρ[i, j] to ρ[m, n] by A[m, i] B[n, j]*.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._linear import double_double
from ..._support import progress, tiling
from ..._support.arrays import Array
from ..._support.lazy import lazy
from .. import limits, sparse
from ..reading.equation import HAMILTONIAN, JUMP, SUPER, Equation
from ..reading.pieces import FittedPiece
from ..sparse import Entries, Weighted

#: Above this product of a rate and a time, the rounding of a sum of rates could show at 1e-12.
_LONG = 3e3


class _Sandwiches(NamedTuple):
    """Σ AρB†, over the pairs of an A in `left` and a B* in `right` that have the same label."""

    #: In the order of the column; and of the label, then the column, which is `right_keys`.
    left: Weighted
    right: Weighted
    right_keys: Array
    levels: int

    @classmethod
    def of(cls, left: Weighted, right: Weighted, levels: int) -> "_Sandwiches":
        keys = right.entries.label * levels + right.entries.column
        order = keys.argsort()
        return cls(left.take(left.entries.column.argsort()), right.take(order), keys[order], levels)

    def reversed(self) -> "_Sandwiches":
        left, right = (
            Weighted(entries._replace(row=entries.column, column=entries.row), function)
            for entries, function in (self.left, self.right)
        )
        return self.of(left, right, self.levels)

    def pairs(self, elements: Array, most: int) -> Iterator[tuple[Array, Array, Array]]:
        """Yield links from `elements`, about `most` at a time, as (element, left, right) places."""
        column, row = np.divmod(elements, self.levels)
        for source, a in _in_parts(*sparse.matches(self.left.entries.column, row), most):
            keys = self.left.entries.label[a] * self.levels + column[source]
            for chosen, b in _in_parts(*sparse.matches(self.right_keys, keys), most):
                progress.check()
                yield source[chosen], a[chosen], b

    def targets(self, a: Array, b: Array) -> Array:
        return self.left.entries.row[a] + self.levels * self.right.entries.row[b]


def _in_parts(starts: Array, counts: Array, most: int) -> Iterator[tuple[Array, Array]]:
    """Yield `sparse.ranges` in parts of about `most`."""
    totals, first = counts.cumsum(), 0
    while first < len(counts):
        stop = max(int(totals.searchsorted(totals[first] + most, "right")), first + 1)
        owner, places = sparse.ranges(starts[first:stop], counts[first:stop])
        yield owner + first, places
        first = stop


def _join(parts: list[Weighted]) -> Weighted:
    entries = sparse.concatenate([part.entries for part in parts])
    return Weighted(entries, np.concatenate([part.function for part in parts]))


def _labelled(parts: Weighted, label: int) -> Weighted:
    return parts._replace(entries=parts.entries._replace(label=np.full(len(parts.function), label)))


def _identity(levels: int) -> Weighted:
    zeros, diagonal = np.zeros(levels, int), np.arange(levels)
    return Weighted(Entries(zeros, diagonal, diagonal, np.ones(levels, complex)), zeros)


class Links:
    """The right-hand side in one piece.

    A link is multiplied by two of the piece's functions, a and b. It has the label
    a · `functions` + b, so that 0 is the label of all that is constant.

    Attributes
    ----------
    exact : bool
        Whether sums keep twice the digits, as a second entry in the same place.
    """

    def __init__(self, equation: Equation, piece: FittedPiece, exact: bool = False) -> None:
        self.equation, self.piece = equation, piece
        self.functions = len(piece.functions)
        self.exact = exact or piece.rate * piece.duration > _LONG

        roles = equation.roles[piece.operators.entries.label]
        hamiltonian, jumps, supers = (
            piece.operators.take(np.flatnonzero(roles == role))
            for role in (HAMILTONIAN, JUMP, SUPER)
        )
        self.K = self._effective(hamiltonian, jumps)
        levels, extra = equation.levels, len(equation.roles)
        if equation.is_ket:
            self._forward = [_Sandwiches.of(self.K, _identity(1), levels)]
            return
        K, one = self.K, _identity(levels)
        first = jumps._replace(function=jumps.function * self.functions)
        left = _join([first, _labelled(K, extra), _labelled(one, extra + 1)])
        right = _join([jumps, _labelled(one, extra), _labelled(K, extra + 1)])
        np.conjugate(right.entries.value, out=right.entries.value)
        self._forward = [_Sandwiches.of(left, right, levels)]
        if len(supers.function):
            self._forward.append(_Sandwiches.of(_labelled(supers, 0), _identity(1), levels**2))

    def _effective(self, hamiltonian: Weighted, jumps: Weighted) -> Weighted:
        """Return K, whose `function` is a label of links."""
        levels = self.equation.levels
        keys = jumps.entries.label * levels + jumps.entries.row
        order = keys.argsort()
        (C, function), keys = jumps.take(order), keys[order]
        starts, counts = sparse.matches(keys, keys)
        if counts.sum() > 8 * tiling.WORKING_NUMBERS and counts.max() ** 2 > limits.SUBSET:
            # C†C joins all the levels that have entries in one row.
            raise limits.too_large(f"A closed subset has at least {counts.max() ** 2:,}")

        H = hamiltonian.entries._replace(label=hamiltonian.function)
        parts = [self._summed(H, -1j * H.value[None], levels)]
        for a, b in _in_parts(starts, counts, self._most):
            label = function[a] * self.functions + function[b]
            products = double_double.products(-0.5 * C.value[a].conj(), C.value[b], self.exact)
            parts.append(
                self._summed(Entries(label, C.column[a], C.column[b], a), products, levels)
            )
        K = self._merged(parts, levels)
        return Weighted(K._replace(label=0 * K.label), K.label)

    @property
    def _most(self) -> int:
        return tiling.WORKING_NUMBERS // (8 if self.exact else 1)

    def _summed(self, places: Entries, summands: Array, size: int) -> Entries:
        """Add up the `summands` that share a place in matrices of this `size`. Drop the zeros."""
        label = places.label
        if self.functions > 1:
            a, b = np.divmod(label, self.functions)
            label = np.minimum(a, b) * self.functions + np.maximum(a, b)
        keys, owners = sparse.distinct((label * size + places.column) * size + places.row)
        totals = np.array(double_double.add_up(owners, summands, len(keys), self.exact))
        word, chosen = np.nonzero(totals != 0)
        rest, row = np.divmod(keys[chosen], size)
        label, column = np.divmod(rest, size)
        return Entries(label, row, column, totals[word, chosen])

    def _merged(self, parts: list[Entries], size: int) -> Entries:
        joined = sparse.concatenate(parts)
        return self._summed(joined, joined.value[None], size) if len(parts) > 1 else joined

    @lazy
    def _backward(self) -> list[_Sandwiches]:
        return [sandwiches.reversed() for sandwiches in self._forward]

    def neighbours(self, elements: Array, backward: bool) -> Iterator[Array]:
        """Yield, in parts and with repeats, the elements that `elements` feed, or are fed by."""
        for sandwiches in self._backward if backward else self._forward:
            for _, a, b in sandwiches.pairs(elements, tiling.WORKING_NUMBERS // 4):
                yield sandwiches.targets(a, b)

    def among(self, elements: Array) -> Entries:
        """Return the matrices of d(`elements`)/dt, with rows and columns counted among those."""
        return self._among_all if len(elements) == self.equation.size else self._among(elements)

    @lazy
    def _among_all(self) -> Entries:
        return self._among(np.arange(self.equation.size))

    def _among(self, elements: Array) -> Entries:
        parts = []
        for sandwiches in self._forward:
            (A, first), (B, second) = sandwiches.left, sandwiches.right
            for source, a, b in sandwiches.pairs(elements, self._most):
                target, inside = sparse.locate(elements, sandwiches.targets(a, b))
                source, target, a, b = source[inside], target[inside], a[inside], b[inside]
                products = double_double.products(A.value[a], B.value[b], self.exact)
                places = Entries(first[a] + second[b], target, source, a)
                parts.append(self._summed(places, products, len(elements)))
        return self._merged(parts or [sparse.entries_of([])], len(elements))

    @lazy
    def keeps_trace(self) -> bool:
        """Whether the form of the equation shows that the trace, or a ket's norm, is constant."""
        equation, (entries, function) = self.equation, self.piece.operators
        levels, roles = equation.levels, equation.roles[entries.label]
        H = entries._replace(label=function).take(roles == HAMILTONIAN)
        both = sparse.concatenate([H, Entries(H.label, H.column, H.row, -H.value.conj())])
        # What a superoperator takes from one population, it must give to the others.
        L = entries._replace(label=function, row=0 * function)
        L = L.take((roles == SUPER) & (entries.row % (levels + 1) == 0))
        for own, size in ((both, levels), (L, levels**2)):
            rest = self._summed(own, own.value[None], size) if len(own.value) else own
            rate = np.abs(rest.value * self.piece.peaks[rest.label]).max(initial=0)
            if rate * self.piece.duration > 1e-13:
                return False
        return True
