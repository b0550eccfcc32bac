"""The kernel's entry point: hand a batch to `member`, as many at a time as there are lanes."""

from ..._kernel.lanes import WIDTH, empty, get, put, read, same, write
from ..._kernel.policy import entry_point, inner
from ..._support.arrays import Array
from .member import FIRST_ROTATION, ORDER, SECOND_ROTATION, apply_map, propagate_piece, rotate


@inner
def _gather(source: Array, at: int, members: int, out: Array, row: int) -> None:
    """Read one number of the next members. If only `members` are left, the last one repeats."""
    if members >= WIDTH:
        put(out, row, read(source, at))
    elif members == 1:
        put(out, row, same(source[at]))
    else:
        for lane in range(WIDTH):
            out[row * WIDTH + lane] = source[at + min(lane, members - 1)]


@inner
def _scatter(source: Array, row: int, members: int, out: Array, at: int) -> None:
    """Undo `_gather`."""
    if members >= WIDTH:
        write(out, at, get(source, row))
    else:
        for lane in range(members):
            out[at + lane] = source[row * WIDTH + lane]


@inner
def _inputs(numbers: Array, layout: Array, piece: int, member: int, left: int, out: Array) -> None:
    """Read every row for one piece. `layout` has its offset, and strides for piece and member."""
    for row in range(len(layout)):
        at = layout[row, 0] + piece * layout[row, 1] + member * layout[row, 2]
        _gather(numbers, at, left if layout[row, 2] else 1, out, row)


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
    """Take `state` (numbers of a member, members), flat and in place, through `pieces` pieces.

    `maps` is (entries of all instant maps, members or 1). With no rows of rates, only those act.
    """
    length, (entries, owners) = len(state) // members, maps.shape
    inputs, vectors, work = empty(len(layout)), empty(length), empty(2)
    change, spare, matrices = empty(max(length, 256)), empty(max(length, 256)), empty(entries)
    flat_maps = maps.reshape(entries * owners)

    for member in range(0, members, WIDTH):
        left = members - member
        for row in range(entries if member < owners else 0):
            _gather(flat_maps, row * owners + member, min(left, owners), matrices, row)
        for row in range(length):
            _gather(state, row * members + member, left, vectors, row)
        for piece in range(pieces):
            _inputs(numbers, layout, piece, member, left, inputs)
            which = int(inputs[ORDER * WIDTH])
            if which >= 0:
                apply_map(vectors, matrices, which * size * size, size, spare)
            if len(layout) > ORDER + 1:
                propagate_piece(inputs, size == 16, uniform, vectors, change, spare)
            rotate(inputs, FIRST_ROTATION, vectors, work)
            rotate(inputs, SECOND_ROTATION, vectors, work)
        for row in range(length):
            _scatter(vectors, row, left, state, row * members + member)
