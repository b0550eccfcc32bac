"""Fold a broadcast batch into the plain stacks that the one-member algorithms take."""

import numpy as np

from .._support.arrays import Array, Number, Shape, joint_shape, padded


class Folding:
    """Sort the batch axes of an operator, a time and a state into four flat axes.

    They are, in order: axes of the operator; other axes of both the time and the state; of the
    time alone; and of the state alone. On these, a broadcast product is a stack of plain matrix
    products, and nothing is computed on an axis that it does not depend on.
    """

    OPERATOR, SHARED, TIME, STATE = range(4)

    def __init__(self, operator: Shape, time: Shape, state: Shape) -> None:
        self.shape = joint_shape(operator, time, state)
        self.operator_shape, self.sizes = operator, [1, 1, 1, 1]
        ndim = len(self.shape)
        if not ndim:
            return
        shapes = (padded(shape, ndim) for shape in (operator, time, state))
        self._groups = list(map(self._group, *shapes))
        self._order = sorted(range(ndim), key=self._groups.__getitem__)
        for group, n in zip(self._groups, self.shape, strict=True):
            self.sizes[group] *= n

    def _group(self, operator: int, time: int, state: int) -> int:
        if operator > 1:
            return self.OPERATOR
        if time == 1:
            return self.STATE
        return self.SHARED if state > 1 else self.TIME

    def fold(self, value: Number, components: int, *groups: int) -> Array:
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


def flatten_columns(vectors: Array) -> Array:
    """Return folded `vectors` (..., states, count, size) as (..., states · count, size)."""
    return vectors.reshape(*vectors.shape[:-3], -1, vectors.shape[-1])


def contract(vectors: Array, matrix: Array) -> Array:
    """Return `vectors` (count, n, ...) · `matrix` (n, m, ...), as few, large matrix products."""
    count, (size, columns) = len(vectors), matrix.shape[:2]
    # With the state in the time's place, a map whose later step varies fastest needs no transpose.
    folding = Folding((), vectors.shape[2:], matrix.shape[2:])
    shared, states, matrices = folding.sizes[1:]
    rows = folding.fold(vectors, 2, Folding.SHARED, Folding.TIME).reshape(shared, -1, size)
    right = folding.fold(matrix.swapaxes(0, 1), 2, Folding.SHARED, Folding.STATE)
    right = np.ascontiguousarray(right.reshape(shared, -1, size)).swapaxes(1, 2)
    product = (np.ascontiguousarray(rows) @ right).reshape(shared, states, count, matrices, columns)
    return folding.unfold(product.swapaxes(2, 3), (count, columns))
