"""The entry point of the pair's kernel: take a batch through constant pieces.

The members are solved in groups, one in each SIMD *lane*. `member` has the algorithms, and this
module only moves numbers in and out. An array ``x_lanes`` is the array ``x`` of SIMD vectors, seen
as floats with the lanes along one more axis; ``empty(count, zero)`` returns both. There are `WIDTH`
lanes. A *member* is one entry of the batch, and a *piece* is a time in which its generator is
constant. In each piece come an instant map, the evolution, and a rotation of each spin about z.

``broadcast`` puts a float into all lanes. An *instant map* is a matrix that takes no time, and
`apply_map` multiplies the vectors by the one that starts at some entry. `propagate_piece`
multiplies them by the exponential of the generator times the duration. `MAP_INDEX`,
`FIRST_ROTATION` and `SECOND_ROTATION` are rows of the inputs. Indices are cast to unsigned ones to
spare Numba's test for negative ones.
"""

import numpy as np

from ..._kernel.lanes import WIDTH, broadcast, empty
from ..._kernel.policy import entry_point, inlined
from ..._support.arrays import Array
from .member import FIRST_ROTATION, MAP_INDEX, SECOND_ROTATION, apply_map, propagate_piece, rotate

# The entries of the pair's propagator.
_MATRIX_ENTRIES = 16 * 16


@inlined
def _load(source: Array, start: int, count: int, out_lanes: Array, row: int) -> None:
    """Fill one row's lanes with the `count` floats from `start` on. The last one may repeat."""
    if count >= WIDTH:
        for k in range(WIDTH):
            out_lanes[np.uint64(row), k] = source[np.uint64(start + k)]
    else:
        for k in range(WIDTH):
            out_lanes[np.uint64(row), k] = source[np.uint64(start + min(k, count - 1))]


@entry_point("void(f8[::1], i8[:, ::1], i8, i8, b1, f8[:, ::1], f8[::1], i8)")
def propagate(
    numbers: Array,
    layout: Array,
    pieces: int,
    size: int,
    uniform: bool,
    maps: Array,
    state: Array,
    members: int,
) -> None:
    """Take `state` through some pieces, in place.

    Parameters
    ----------
    numbers, layout
        The inputs: the two spins' angles, the index of the instant map or −1, and then the norm,
        the duration and the rates. Input i of a piece and a member is at the index
        ``layout[i] · (1, piece, member)`` of `numbers`. With no input after the map's index,
        nothing evolves.
    pieces, members
        How many there are.
    size
        The length of a vector: 16 for the pair, and 4 for one spin.
    uniform
        Whether all coherences decay at one rate, or else each spin has a bath of its own.
    maps
        (entries of all instant maps, members or 1).
    state
        (components of all vectors of a member, members), flattened.
    """
    components, (map_entries, map_members) = len(state) // members, maps.shape
    flat_maps, zero = maps.reshape(map_entries * map_members), broadcast(0.0)
    inputs, inputs_lanes = empty(len(layout), zero)
    vectors, vectors_lanes = empty(components, zero)
    matrices, matrices_lanes = empty(map_entries, zero)
    # Working space, for the vectors or a propagator.
    change, _ = empty(max(components, _MATRIX_ENTRIES), zero)
    spare, _ = empty(max(components, _MATRIX_ENTRIES), zero)

    for first in range(0, members, WIDTH):
        # Load a group of members. Maps that all share are loaded only for the first group.
        remaining = members - first
        for row in range(map_entries if first < map_members else 0):
            _load(
                flat_maps,
                row * map_members + first,
                min(remaining, map_members),
                matrices_lanes,
                row,
            )
        for row in range(components):
            _load(state, row * members + first, remaining, vectors_lanes, row)

        for piece in range(pieces):
            for row in range(len(layout)):
                offset, piece_stride, member_stride = layout[row, 0], layout[row, 1], layout[row, 2]
                start = offset + piece * piece_stride + first * member_stride
                _load(numbers, start, remaining if member_stride else 1, inputs_lanes, row)
            # All members have the same map index, so the first lane tells it.
            map_index = int(inputs_lanes[MAP_INDEX, 0])
            if map_index >= 0:
                apply_map(vectors, matrices, map_index * size * size, size, spare)
            if len(layout) > MAP_INDEX + 1:
                is_pair = size == 16
                propagate_piece(inputs, is_pair, uniform, vectors, change, spare)
            rotate(inputs, FIRST_ROTATION, vectors)
            rotate(inputs, SECOND_ROTATION, vectors)

        for row in range(components):
            for k in range(min(remaining, WIDTH)):
                state[np.uint64(row * members + first + k)] = vectors_lanes[row, k]
