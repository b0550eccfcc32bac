"""Broadcast batches: their types, how to cut them into tiles, and how to fold them for BLAS.

Inside the package an array has its component axes first and its batch axes last, so that plain
numbers and parameter arrays broadcast against it. A batch axis has length 1 wherever the array does
not depend on it.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Real: TypeAlias = float | Array
Shape: TypeAlias = tuple[int, ...]
Tile: TypeAlias = tuple[slice, ...]


def shape_of(*values: object) -> Shape:
    """Return the broadcast shape of those `values` that are arrays."""
    shape: Shape = ()
    for value in values:
        if type(value) is np.ndarray and value.shape != shape:
            shape = joint(shape, value.shape)
    return shape


def joint(*shapes: Shape) -> Shape:
    """Broadcast shapes that are known to fit, several times quicker than NumPy does."""
    result: Shape = ()
    for shape in shapes:
        if shape and shape != result:
            ndim = max(len(shape), len(result))
            result = tuple(map(max, padded(shape, ndim), padded(result, ndim)))
    return result


def padded(shape: Shape, ndim: int) -> Shape:
    """Return `shape` with leading ones, up to `ndim` axes."""
    return (1,) * (ndim - len(shape)) + shape


def stack(values: Sequence[Real], ndim: int) -> Array:
    """Stack numbers and arrays along a new first axis, followed by `ndim` batch axes."""
    shape = shape_of(*values)
    if not shape:
        return np.array(values).reshape((-1,) + (1,) * ndim)
    out = np.empty((len(values), *padded(shape, ndim)))
    for row, value in zip(out, values, strict=True):
        row[...] = value
    return out


def magnitude(value: Any) -> Real:
    """Return the absolute value. A float stays a float, which is quicker than a NumPy scalar."""
    return abs(value)


def plain(value: Any) -> Real:
    """Return a batch as it is, and a single number as a float."""
    return value if np.ndim(value) else float(value)


def least(value: Real) -> float:
    """Return the smallest entry."""
    return float(value.min()) if isinstance(value, np.ndarray) else value


def greatest(value: Real) -> float:
    """Return the largest entry."""
    return float(value.max()) if isinstance(value, np.ndarray) else value


def nonzero(value: Real) -> bool:
    """Return whether any entry differs from zero."""
    return bool(value.any() if isinstance(value, np.ndarray) else value)


def tiles(shape: Shape, limits: Sequence[tuple[Shape, int]]) -> Iterator[Tile]:
    """Cover `shape` with boxes. Each limit is a shape and the most members that it may keep.

    The longest axis is halved first, which keeps boxes square and so repeats the least work in
    arrays that depend on only some of the axes.
    """
    if not limits or not shape:
        yield (slice(None),) * len(shape)
        return
    edges = list(shape)
    for limited, most in limits:
        axes = [axis for axis, n in enumerate(padded(limited, len(shape))) if n > 1]
        while math.prod(edges[axis] for axis in axes) > max(most, 1):
            longest = max(axes, key=edges.__getitem__)
            edges[longest] = (edges[longest] + 1) // 2
    for corner in itertools.product(
        *(range(0, n, edge) for n, edge in zip(shape, edges, strict=True))
    ):
        yield tuple(slice(i, i + edge) for i, edge in zip(corner, edges, strict=True))


def part(value: Any, tile: Tile) -> Any:
    """Return the share of `value` in `tile`, which indexes its last axes, without broadcasting."""
    if not isinstance(value, np.ndarray):
        return value
    pairs = zip(value.shape[::-1], tile[::-1], strict=False)
    index: Any = (..., *[cut if n > 1 else slice(None) for n, cut in pairs][::-1])
    return value[index]


def components_last(array: Array, components: int) -> Array:
    """Move the first `components` axes behind the batch axes, where users expect them."""
    return array.transpose(*range(components, array.ndim), *range(components))


class Folding:
    """Sort the batch axes of an operator, a time and a state into four flat axes.

    They are, in order: axes of the operator; other axes of both the time and the state; of the
    time alone; and of the state alone. On these, a broadcast product is a stack of plain matrix
    products, and nothing is computed on an axis that it does not depend on.
    """

    OPERATOR, SHARED, TIME, STATE = range(4)

    def __init__(self, operator: Shape, time: Shape, state: Shape) -> None:
        self.shape = joint(operator, time, state)
        self.sizes = [1, 1, 1, 1]
        ndim = len(self.shape)
        if not ndim:
            return
        self._groups = [
            self.OPERATOR
            if o > 1
            else self.STATE
            if t == 1
            else self.SHARED
            if s > 1
            else self.TIME
            for o, t, s in zip(*(padded(x, ndim) for x in (operator, time, state)), strict=True)
        ]
        self._order = sorted(range(ndim), key=self._groups.__getitem__)
        for group, n in zip(self._groups, self.shape, strict=True):
            self.sizes[group] *= n

    def fold(self, value: Real, components: int, *groups: int) -> Array:
        """Return `value` with one axis for each of `groups`, and then its `components` axes."""
        array = np.asarray(value)
        lead, ndim = array.shape[:components], len(self.shape)
        if not ndim:
            return array.reshape((1,) * len(groups) + lead)
        batch = tuple(
            n if g in groups else 1 for g, n in zip(self._groups, self.shape, strict=True)
        )
        array = array.reshape(lead + padded(array.shape[components:], ndim))
        if array.shape != lead + batch:
            array = np.broadcast_to(array, lead + batch)
        array = array.transpose(*[components + axis for axis in self._order], *range(components))
        return array.reshape(*[self.sizes[group] for group in groups], *lead)

    def unfold(self, array: Array, lead: Shape) -> Array:
        """Undo `fold` for an array that spans all four axes and has components of shape `lead`."""
        ndim = len(self.shape)
        if not ndim:
            return array.reshape(lead)
        array = array.reshape(*[self.shape[axis] for axis in self._order], *lead)
        return array.transpose(*range(ndim, array.ndim), *map(self._order.index, range(ndim)))


def contract(matrix: Array, state: Array) -> Array:
    """Apply `matrix` (m, n, 4, 4, ...) to `state` (4, 4, ...), as few, large matrix products."""
    lead = matrix.shape[:2]
    # With the state in the time's place, a map whose later step varies fastest needs no transpose.
    folding = Folding((), state.shape[2:], matrix.shape[4:])
    shared, states, matrices = folding.sizes[1:]
    rows = folding.fold(state, 2, Folding.SHARED, Folding.TIME).reshape(shared, states, 16)
    columns = folding.fold(matrix, 4, Folding.SHARED, Folding.STATE).reshape(shared, -1, 16)
    product = np.ascontiguousarray(rows) @ np.ascontiguousarray(columns).transpose(0, 2, 1)
    return folding.unfold(product.reshape(shared, states, matrices, -1), lead)
