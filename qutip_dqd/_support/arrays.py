"""Broadcast batches: their types, and how to cut them into tiles of bounded memory.

Inside the package an array has its component axes first and its batch axes last, so that plain
numbers and parameter arrays broadcast against it. A batch axis has length 1 wherever the array does
not depend on it.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Real: TypeAlias = float | Array
Shape: TypeAlias = tuple[int, ...]
Tile: TypeAlias = tuple[slice, ...]
Number: TypeAlias = complex | Array
Tree = TypeVar("Tree")

#: Members in a tile: enough to hide Python's overhead, few enough to stay in the processor's cache.
TILE = 16384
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
        return bool(value.item(0) or value.any())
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
    return tuple.__new__(type(tree), mapped)


def arrays_in(tree: tuple[Any, ...]) -> list[Array]:
    """Return the arrays in nested tuples."""
    found: list[Array] = []
    for item in tree:
        if isinstance(item, _BRANCHES):
            found += arrays_in(item) if isinstance(item, tuple) else [item]
    return found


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


def in_tile(value: Any, tile: Tile) -> Any:
    """Return the share of `value` in `tile`, which indexes its last axes, without broadcasting."""
    if not isinstance(value, np.ndarray):
        return value
    pairs = zip(value.shape[::-1], tile[::-1], strict=False)
    index: Any = (..., *[cut if n > 1 else slice(None) for n, cut in pairs][::-1])
    return value[index]


def components_last(array: Array, components: int) -> Array:
    """Move the first `components` axes behind the batch axes, where users expect them."""
    return array.transpose(*range(components, array.ndim), *range(components))
