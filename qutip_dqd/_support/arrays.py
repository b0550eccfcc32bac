"""Broadcast batches: their types, and arithmetic that takes a plain number or an array alike.

Inside the package an array has its component axes first and its batch axes last, so that plain
numbers and parameter arrays broadcast against it. A batch axis has length 1 wherever the array does
not depend on it.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Real: TypeAlias = float | Array
Shape: TypeAlias = tuple[int, ...]
Tile: TypeAlias = tuple[slice, ...]
Number: TypeAlias = complex | Array
Tree = TypeVar("Tree")

#: What a tree of nested tuples is searched for. Anything else in it is left alone.
_BRANCHES = (tuple, np.ndarray)


def shape_of(*values: object) -> Shape:
    """Return the broadcast shape of those `values` that are arrays."""
    shape: Shape = ()
    for value in values:
        if type(value) is np.ndarray and value.shape != shape:
            shape = joint_shape(shape, value.shape)
    return shape


def joint_shape(*shapes: Shape) -> Shape:
    """Broadcast shapes that are known to fit, several times quicker than NumPy does."""
    result: Shape = ()
    for shape in shapes:
        if not result:
            result = shape
        elif shape and shape != result:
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


def nonzero(value: Number) -> bool:
    """Return whether any entry differs from zero."""
    if isinstance(value, np.ndarray):
        return bool(value.item(0) or value.any())  # The first entry often spares the search.
    return value != 0


def plus(first: Any, second: Any) -> Any:
    """Return the sum. Adding a plain 0 makes no pass over a batch, and no copy of it."""
    if type(first) is float and not first:
        return second
    return first if type(second) is float and not second else first + second


def scaled(factor: Any, value: Any) -> Any:
    """Return the product, likewise for a plain `factor` of 1."""
    return value if type(factor) is float and factor == 1 else factor * value


def is_equal(first: Real, second: Real) -> bool:
    """Return whether two numbers are equal for every member."""
    same = first is second or first == second
    return bool(same.all() if isinstance(same, np.ndarray) else same)


def map_arrays(function: Callable[[Array], Any], tree: Tree) -> Tree:
    """Return nested tuples, named or not, with `function` applied to each array in them."""
    if isinstance(tree, np.ndarray):
        return function(tree)
    if not isinstance(tree, tuple):
        return tree
    mapped = [map_arrays(function, x) if isinstance(x, _BRANCHES) else x for x in tree]
    return tuple.__new__(type(tree), mapped)  # This makes named and plain tuples alike.


def arrays_in(tree: tuple[Any, ...]) -> list[Array]:
    """Return the arrays in nested tuples."""
    arrays: list[Array] = []
    for item in tree:
        if isinstance(item, _BRANCHES):
            arrays += arrays_in(item) if isinstance(item, tuple) else [item]
    return arrays


def components_last(array: Array, components: int) -> Array:
    """Move the first `components` axes behind the batch axes, where users expect them."""
    return array.transpose(*range(components, array.ndim), *range(components))
