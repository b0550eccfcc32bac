"""Cut work to size, so that memory stays bounded however large a batch is.

`tiles` cuts a broadcast batch into boxes. `chunks` does the same for a single axis.

A *member* is one position in the batch, and a *tile* is a box of members: one slice for each axis.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .arrays import Shape, Tile, padded

#: Members in a tile: enough to hide Python's overhead, few enough to stay in the processor's cache.
TILE = 16384
#: Numbers in a working array: 8 MB, so that a thread needs some tens of MB.
WORKING_NUMBERS = 2**20
#: Numbers in an array that is passed over many times. Beyond this, each pass takes twice as long.
CACHED_NUMBERS = 2**15


def chunks(count: int, max_length: int) -> list[slice]:
    """Cover ``range(count)`` with slices of at most `max_length` items, and of at least one."""
    length = max(max_length, 1)
    return [slice(first, min(first + length, count)) for first in range(0, count, length)]


def tiles(shape: Shape, limits: Sequence[tuple[Shape, int]]) -> Iterator[Tile]:
    """Yield tiles that cover a batch of this `shape`, and are small enough for all `limits`.

    Each limit is the shape of some array, which broadcasts to `shape`, and the largest number of
    its entries that may fall into one box.

    The longest axis is halved first. That keeps boxes square, and so repeats the least work in
    arrays that depend on only some of the axes.
    """
    if not limits or not shape:
        yield (slice(None),) * len(shape)
        return

    box = list(shape)  # the lengths of a tile
    for array_shape, max_entries in limits:
        lengths = padded(array_shape, len(shape))  # with leading ones
        array_axes = [axis for axis, length in enumerate(lengths) if length > 1]
        while math.prod(box[axis] for axis in array_axes) > max(max_entries, 1):
            longest = max(array_axes, key=box.__getitem__)
            box[longest] = (box[longest] + 1) // 2
    yield from itertools.product(*map(chunks, shape, box))


def in_tile(value: Any, tile: Tile) -> Any:
    """Return the share of `value` in `tile`, which indexes its last axes, without broadcasting."""
    if not isinstance(value, np.ndarray):
        return value
    # Axes are paired from the last one, as in broadcasting. One of length 1 serves every tile.
    from_last = zip(value.shape[::-1], tile[::-1], strict=False)
    cuts = [cut if length > 1 else slice(None) for length, cut in from_last]
    index: Any = (..., *cuts[::-1])
    return value[index]
