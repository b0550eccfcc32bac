"""The argument ``batch``: arrays by name, which reach the coefficients as ``args`` do.

The arrays broadcast against each other. A *member* is one position in that shape, and a *tile* is a
box of members, given as a slice along each axis.

``checks.brief`` gives a short repr, and ``checks.ANY`` is the range of all real numbers.
``resources.require_memory`` refuses an array that is too large, given the bytes of an item.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._support import checks, resources
from ..._support.arrays import Array, Shape, Tile, joint_shape, padded
from ..._support.tiling import in_tile


class Batch(NamedTuple):
    """Arrays that broadcast to `shape`. Each has all its axes, and cannot be changed."""

    arrays: dict[str, Array]
    shape: Shape

    @classmethod
    def of(cls, argument: Any) -> "Batch":
        """Check the user's argument. None is one member, with no arrays."""
        if not isinstance(argument, Mapping | None):
            raise TypeError(
                f"batch must be a dict of names and arrays, got {checks.brief(argument)}"
            )
        arrays = {name: _numbers(name, value) for name, value in (argument or {}).items()}
        shape = checks.common_shape({name: array.shape for name, array in arrays.items()})
        return cls(arrays, shape=()).spread(shape)

    def spread(self, shape: Shape) -> "Batch":
        """Return the same arrays as a batch of a `shape` to which they broadcast."""
        ndim = len(shape)
        return Batch({k: a.reshape(padded(a.shape, ndim)) for k, a in self.arrays.items()}, shape)

    def only(self, names: Collection[str]) -> "Batch":
        """Return the batch of some of the arrays, which has length 1 along the others' axes."""
        if not self.shape and not self.arrays:
            return self
        arrays = {name: self.arrays[name] for name in names}
        ones = (1,) * len(self.shape)
        return Batch(arrays, joint_shape(ones, *[array.shape for array in arrays.values()]))

    def within(self, tile: Tile) -> "Batch":
        """Return the members of a tile."""
        shape = tuple(len(range(n)[cut]) for n, cut in zip(self.shape, tile, strict=True))
        return Batch({name: in_tile(array, tile) for name, array in self.arrays.items()}, shape)

    def member(self, number: int) -> dict[str, Any]:
        """Return the plain numbers of the member with this flat index."""
        index = np.unravel_index(number, self.shape)
        # Along an axis of length 1, the remainder takes every index to 0.
        return {
            name: array.item(*[k % n for k, n in zip(index, array.shape, strict=True)])
            for name, array in self.arrays.items()
        }

    def members(self) -> Iterator[dict[str, Any]]:
        """Yield the plain numbers of each member in turn."""
        columns = [np.broadcast_to(a, self.shape).ravel().tolist() for a in self.arrays.values()]
        for values in zip(*columns, strict=True) if columns else [()]:
            yield dict(zip(self.arrays, values, strict=True))


def _numbers(name: Any, value: Any) -> Array:
    """Check one item of the user's ``batch``, and return a read-only copy in double precision."""
    checks.instance("each key of batch", name, str)
    where = f"batch[{name!r}]"
    value = checks.bare(where, value, allowed=checks.ANY)  # without any unit that it carries
    array = checks.as_array(value)
    if array.dtype.kind not in "biufc":  # bool, int, unsigned, float, complex
        raise TypeError(f"{where} must be an array of numbers, got {checks.brief(value)}")
    # A broadcast array may stand for far more numbers than it holds.
    resources.require_memory(where, array.shape, itemsize=16 if array.dtype.kind == "c" else 8)
    if not array.size or np.isnan(array).any():
        raise ValueError(f"{where} must have values, and no NaN, got {checks.brief(value)}")
    # Single precision would spread to all that a coefficient computes from it.
    widest = {"b": bool, "i": int, "u": int, "f": float, "c": complex}[array.dtype.kind]
    array = array.astype(widest)
    array.flags.writeable = False
    return array
