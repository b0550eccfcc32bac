"""Fold a broadcast batch into the plain stacks of matrices and vectors that NumPy multiplies.

Before folding, an array has its *component* axes first and the batch, ``...``, last. After it, the
batch comes first, in a few flat axes, and the components come last. A *member* is one entry of the
batch. ``padded(shape, ndim)`` is the shape with leading ones, and ``joint_shape`` broadcasts
shapes.
"""

import numpy as np

from .._support.arrays import Array, Number, Shape, joint_shape, padded

_MEMBERS, _GROUPS, _TIMES, _STATES = range(4)


class Folding:
    """Sorts the batch axes of an operator, a time and a state into four flat axes:

    *members*  the axes on which the operator depends
    *groups*   the other axes on which both the time and the state depend
    *times*    those of the time alone
    *states*   those of the state alone

    On these, a broadcast product is a stack of plain matrix products, and nothing is computed
    along an axis that it does not depend on.
    """

    def __init__(self, operator: Shape, time: Shape, state: Shape) -> None:
        self.operator_shape, self.shape = operator, joint_shape(operator, time, state)
        ndim = len(self.shape)
        # The flat axis of each batch axis, the batch axes in that order, and the flat lengths.
        self._flat_axes = list(map(_flat_axis, *(padded(x, ndim) for x in (operator, time, state))))
        self._order = sorted(range(ndim), key=self._flat_axes.__getitem__)
        self._lengths = [1, 1, 1, 1]
        for flat_axis, length in zip(self._flat_axes, self.shape, strict=True):
            self._lengths[flat_axis] *= length

    def by_member(self, value: Number, components: int = 0) -> Array:
        """Return something that depends only on the operator's axes as (members, *components)."""
        return self._fold(value, components, _MEMBERS)

    def by_group(self, value: Number) -> Array:
        """Return a number as (members, groups)."""
        return self._fold(value, 0, _MEMBERS, _GROUPS)

    def times(self, value: Number) -> Array:
        """Return a time as (members, groups, times)."""
        return self._fold(value, 0, _MEMBERS, _GROUPS, _TIMES)

    def vectors(self, vectors: Array) -> Array:
        """Return `vectors` (count, size, ...) as (members, groups, states · count, size)."""
        folded = self._fold(vectors, 2, _MEMBERS, _GROUPS, _STATES)
        return folded.reshape(*folded.shape[:2], -1, folded.shape[-1])

    def _fold(self, value: Number, components: int, *flat_axes: int) -> Array:
        """Return `value` with these `flat_axes`, and then its first `components` axes."""
        array = np.asarray(value)
        component_shape, ndim = array.shape[:components], len(self.shape)
        if ndim:
            pairs = zip(self._flat_axes, self.shape, strict=True)
            batch = tuple([length if axis in flat_axes else 1 for axis, length in pairs])
            array = array.reshape(component_shape + padded(array.shape[components:], ndim))
            if array.shape != component_shape + batch:
                array = np.broadcast_to(array, component_shape + batch)
            array = array.transpose(*[components + k for k in self._order], *range(components))
        return array.reshape(*[self._lengths[axis] for axis in flat_axes], *component_shape)

    def unfold(self, array: Array, component_shape: Shape) -> Array:
        """Return (members, groups, times, states, *components) as (*components, ...)."""
        ndim = len(self.shape)
        array = array.reshape(*[self.shape[axis] for axis in self._order], *component_shape)
        return array.transpose(*range(ndim, array.ndim), *map(self._order.index, range(ndim)))


def _flat_axis(operator_length: int, time_length: int, state_length: int) -> int:
    """Return the flat axis of a batch axis that has these lengths in the three arrays."""
    if operator_length > 1:
        return _MEMBERS
    if time_length == 1:
        return _STATES
    return _GROUPS if state_length > 1 else _TIMES


def contract(vectors: Array, matrix: Array) -> Array:
    """Return `vectors` (count, n, ...) · `matrix` (n, m, ...), as few, large matrix products."""
    count, (n, m) = len(vectors), matrix.shape[:2]
    # The vectors take the time's place and the matrices the state's. The matrices' axes then come
    # last, so a map of two steps, of which the later one varies fastest, needs no transpose.
    folding = Folding(operator=(), time=vectors.shape[2:], state=matrix.shape[2:])
    _, groups, vector_sets, matrices = folding._lengths
    components = 2  # Both arrays have two axes before the batch.
    left = folding._fold(vectors, components, _GROUPS, _TIMES)
    right = folding._fold(matrix.swapaxes(0, 1), components, _GROUPS, _STATES)
    left = left.reshape(groups, vector_sets * count, n)
    right = right.reshape(groups, matrices * m, n)
    product = np.ascontiguousarray(left) @ np.ascontiguousarray(right).swapaxes(1, 2)
    product = product.reshape(groups, vector_sets, count, matrices, m)
    return folding.unfold(product.swapaxes(2, 3), (count, m))
