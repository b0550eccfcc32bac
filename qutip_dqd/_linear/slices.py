"""Solved slices: the change over each, and up to any time inside one.

A change is the state minus that at the slice's start, (members, slices or times, vectors, size).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from .._support.arrays import Array
from . import exponential


class Slices(Protocol):
    """Some slices in a row."""

    @property
    def edges(self) -> Array:
        """(members or 1, slices + 1), as fractions of the window."""

    def changes(self) -> Array:
        """Return the change over each slice."""

    def within(self, owners: Array, fractions: Array) -> Array:
        """Return the changes over `fractions` of the slices `owners`: (members or 1, times)."""


class SeriesSlices(NamedTuple):
    """Slices in which the change is Σⱼ basis(fraction)ⱼ · coefficientsⱼ."""

    edges: Array
    #: (j, members, slices, vectors, size).
    coefficients: Array
    #: Adds the axis j to an array of fractions; and its value at 1.
    basis: Callable[[Array], Array]
    at_end: Array

    def changes(self) -> Array:
        return _combined(self.at_end[None], self.coefficients)[0]

    def within(self, owners: Array, fractions: Array) -> Array:
        basis, (count, members, slices, *vectors) = self.basis(fractions), self.coefficients.shape
        if slices == len(basis) == 1:
            return _combined(basis[0], self.coefficients[:, :, 0]).swapaxes(0, 1)
        if owners.shape[1] <= 4 * slices:
            own = self.coefficients[:, np.arange(members)[:, None], owners]
            return np.einsum("mtj,jmtvn->mtvn", basis, own)
        # Many times share each slice, and so one matrix product.
        out = np.empty((members, owners.shape[1], *vectors), self.coefficients.dtype)
        for index in np.unique(owners).tolist():
            inside = owners == index
            columns = np.flatnonzero(inside.any(axis=0))
            flat = self.coefficients[:, :, index].reshape(count, members, -1).swapaxes(0, 1)
            values = (basis[:, columns] @ flat).reshape(members, -1, *vectors)
            if len(inside) > 1:
                values = np.where(inside[:, columns, None, None], values, out[:, columns])
            out[:, columns] = values
        return out


def _combined(basis: Array, coefficients: Array) -> Array:
    """Return `basis` (times, j) · `coefficients` (j, ...), as one product in their own layout."""
    axes = [0, *sorted(range(1, coefficients.ndim), key=lambda k: -coefficients.strides[k])]
    ordered = coefficients.transpose(axes)
    flat = basis @ ordered.reshape(len(ordered), -1)
    return flat.reshape(len(basis), *ordered.shape[1:]).transpose(
        *map(axes.index, range(len(axes)))
    )


class SteadySlice(NamedTuple):
    """One long slice in which nothing varies. It may be stiff."""

    edges: Array
    #: The generator times the slice's width, (members, size, size), and a bound on its norm.
    exponent: Array
    norm: float
    #: (members, vectors, size).
    start: Array

    def changes(self) -> Array:
        return (self.start @ exponential.expm1(self.exponent, self.norm))[:, None]

    def within(self, owners: Array, fractions: Array) -> Array:
        path = exponential.orbit(self.exponent, self.norm, fractions, self.start)
        return path - self.start[:, None]


class Times(NamedTuple):
    """Some times, at each of which at least one member is in a row of slices."""

    columns: Array
    #: As (members or 1, columns): whether the member is, its slice, and its fraction of that.
    is_inside: Array
    owners: Array
    fractions: Array

    def fill(self, out: Array, values: Array) -> None:
        """Write `values` (members, columns, ...) into `out`, for the members that are inside."""
        first, last = self.columns[0], self.columns[-1]
        columns = slice(first, last + 1) if last - first < len(self.columns) else self.columns
        if not self.is_inside.all():
            values = np.where(self.is_inside[..., None, None], values, out[:, columns])
        out[:, columns] = values


def times_in(edges: Array, times: Array, most: int) -> Iterator[Times]:
    """Yield those `times` (members or 1, T) that lie between `edges`, `most` at a time."""
    is_inside = (times > edges[:, :1]) & (times <= edges[:, -1:])
    found, rows = np.flatnonzero(is_inside.any(axis=0)), np.arange(len(edges))[:, None]
    for first in range(0, len(found), most):
        columns = found[first : first + most]
        own = times[:, columns]
        if len(edges) == 1:
            owners = edges[0, 1:-1].searchsorted(own)
        else:
            owners = (own[..., None] > edges[:, None, 1:-1]).sum(axis=-1)
        low, high = edges[rows, owners], edges[rows, owners + 1]
        fractions = np.minimum(np.maximum((own - low) / np.maximum(high - low, 1e-300), 0), 1)
        yield Times(columns, is_inside[:, columns], owners, fractions)
