"""The links between elements of ρ in one stretch, made only for the elements that are asked for.

The master equation is dρ/dt = Kρ + ρK† + Σ CρC† + Lρ, with K = −iH − ½ Σ C†C and L the
superoperators. Each term is a sandwich AρB†, which links ρ[i, j] to ρ[m, n] by A[m, i] B[n, j]*.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._linear import extended
from .._support import progress
from .._support.arrays import Array
from . import limits, sparse
from .equation import HAMILTONIAN, JUMP, SUPER, Equation, Terms
from .sparse import Entries
from .stretches import Stretch

#: Above this product of a rate and a time, the rounding of a sum of rates could show at 1e-12.
_LONG = 3e3


class _Sandwiches(NamedTuple):
    """Σ AρB†, over the pairs of an A in `left` and a B* in `right` that have the same label."""

    #: In the order of the column; and of the label, then the column, which is `right_keys`.
    left: Terms
    right: Terms
    right_keys: Array
    levels: int

    @classmethod
    def of(cls, left: Terms, right: Terms, levels: int) -> "_Sandwiches":
        keys = right.entries.label * levels + right.entries.column
        order = keys.argsort()
        return cls(left.take(left.entries.column.argsort()), right.take(order), keys[order], levels)

    def reversed(self) -> "_Sandwiches":
        left, right = (
            Terms(entries._replace(row=entries.column, column=entries.row), function)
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


def _join(parts: list[Terms]) -> Terms:
    entries = sparse.concatenate([part.entries for part in parts])
    return Terms(entries, np.concatenate([part.function for part in parts]))


def _labelled(terms: Terms, label: int) -> Terms:
    return terms._replace(entries=terms.entries._replace(label=np.full(len(terms.function), label)))


def _identity(levels: int) -> Terms:
    zeros, diagonal = np.zeros(levels, int), np.arange(levels)
    return Terms(Entries(zeros, diagonal, diagonal, np.ones(levels, complex)), zeros)


class Generator:
    """The right-hand side in one stretch.

    A link is multiplied by two of the stretch's functions of time, a and b. It has the label
    a · `functions` + b, so that 0 is the label of all that is constant.

    Attributes
    ----------
    exact : bool
        Whether sums keep twice the digits, as a second entry in the same place.
    """

    def __init__(self, equation: Equation, stretch: Stretch, exact: bool = False) -> None:
        self.equation, self.stretch = equation, stretch
        self.functions = 1 + (stretch.drive.series.shape[-1] if stretch.drive else 0)
        entries = stretch.terms.entries
        kinds, sizes = equation.kinds[entries.label], np.abs(entries.value)
        rate = np.where(kinds == JUMP, sizes**2, sizes).max(initial=0.0)
        self.exact = exact or bool(rate * stretch.duration > _LONG)

        hamiltonian, jumps, supers = (
            stretch.terms.take(np.flatnonzero(kinds == kind)) for kind in (HAMILTONIAN, JUMP, SUPER)
        )
        self.K = self._effective(hamiltonian, jumps)
        levels, extra = equation.levels, len(equation.kinds)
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

    def _effective(self, hamiltonian: Terms, jumps: Terms) -> Terms:
        """Return K, whose `function` is a label of links."""
        levels = self.equation.levels
        keys = jumps.entries.label * levels + jumps.entries.row
        order = keys.argsort()
        (C, function), keys = jumps.take(order), keys[order]
        starts, counts = sparse.matches(keys, keys)
        if counts.sum() > 8 * limits.NUMBERS and counts.max() ** 2 > limits.SUBSET:
            # C†C joins all the levels that have entries in one row.
            raise limits.too_large(f"A closed subset has at least {counts.max() ** 2:,}")

        H = hamiltonian.entries._replace(label=hamiltonian.function)
        parts = [self._summed(H, -1j * H.value[None], levels)]
        for a, b in _in_parts(starts, counts, self._most):
            label = function[a] * self.functions + function[b]
            pieces = extended.products(-0.5 * C.value[a].conj(), C.value[b], self.exact)
            parts.append(self._summed(Entries(label, C.column[a], C.column[b], a), pieces, levels))
        K = self._merged(parts, levels)
        return Terms(K._replace(label=0 * K.label), K.label)

    @property
    def _most(self) -> int:
        return limits.NUMBERS // (8 if self.exact else 1)

    def _summed(self, places: Entries, pieces: Array, size: int) -> Entries:
        """Add up the `pieces` that share a place in matrices of this `size`, and drop the zeros."""
        label = places.label
        if self.functions > 1:
            a, b = np.divmod(label, self.functions)
            label = np.minimum(a, b) * self.functions + np.maximum(a, b)
        keys, owners = sparse.distinct((label * size + places.column) * size + places.row)
        totals = np.array(extended.add_up(owners, pieces, len(keys), self.exact))
        word, chosen = np.nonzero(totals != 0)
        rest, row = np.divmod(keys[chosen], size)
        label, column = np.divmod(rest, size)
        return Entries(label, row, column, totals[word, chosen])

    def _merged(self, parts: list[Entries], size: int) -> Entries:
        joined = sparse.concatenate(parts)
        return self._summed(joined, joined.value[None], size) if len(parts) > 1 else joined

    @cached_property
    def _backward(self) -> list[_Sandwiches]:
        return [sandwiches.reversed() for sandwiches in self._forward]

    def neighbours(self, elements: Array, backward: bool) -> Iterator[Array]:
        """Yield, in parts and with repeats, the elements that `elements` feed, or are fed by."""
        for sandwiches in self._backward if backward else self._forward:
            for _, a, b in sandwiches.pairs(elements, limits.NUMBERS // 4):
                yield sandwiches.targets(a, b)

    def links(self, elements: Array) -> Entries:
        """Return the matrices of d(`elements`)/dt, with rows and columns counted among those."""
        parts = []
        for sandwiches in self._forward:
            (A, first), (B, second) = sandwiches.left, sandwiches.right
            for source, a, b in sandwiches.pairs(elements, self._most):
                target, inside = sparse.locate(elements, sandwiches.targets(a, b))
                source, target, a, b = source[inside], target[inside], a[inside], b[inside]
                pieces = extended.products(A.value[a], B.value[b], self.exact)
                places = Entries(first[a] + second[b], target, source, a)
                parts.append(self._summed(places, pieces, len(elements)))
        return self._merged(parts or [sparse.entries_of([])], len(elements))

    @cached_property
    def keeps_trace(self) -> bool:
        """Whether the form of the equation shows that the trace, or a ket's norm, is constant."""
        entries, function = self.stretch.terms
        if SUPER in self.equation.kinds:
            return False
        H, function = Terms(entries, function).take(entries.label == 0)
        both = sparse.concatenate(
            [H._replace(label=function), Entries(function, H.column, H.row, -H.value.conj())]
        )
        skew = self._summed(both, both.value[None], self.equation.levels).value
        return bool(np.abs(skew).max(initial=0.0) * self.stretch.duration < 1e-13)
