"""The kernel's entry points: hand a batch to `member`, as many at a time as there are lanes."""

from ..._support.arrays import Array
from .lanes import WIDTH, empty, get, put, read, same, write
from .member import FIRST_TURN, SECOND_TURN, add_product, cross_piece, turn
from .policy import entry_point, inner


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


@entry_point("void(f8[::1], i8[:, ::1], i8, b1, b1, f8[::1], i8)")
def cross(
    numbers: Array,
    layout: Array,
    pieces: int,
    is_pair: bool,
    uniform: bool,
    state: Array,
    members: int,
) -> None:
    """Take `state` (numbers of a member, members), flat and in place, through `pieces` pieces."""
    length = len(state) // members
    inputs, vectors, work = empty(len(layout)), empty(length), empty(2)
    change, spare = empty(max(length, 256)), empty(max(length, 256))

    for member in range(0, members, WIDTH):
        left = members - member
        for row in range(length):
            _gather(state, row * members + member, left, vectors, row)
        for piece in range(pieces):
            _inputs(numbers, layout, piece, member, left, inputs)
            turn(inputs, FIRST_TURN, vectors, work)
            turn(inputs, SECOND_TURN, vectors, work)
            cross_piece(inputs, is_pair, uniform, vectors, change, spare)
        for row in range(length):
            _scatter(vectors, row, left, state, row * members + member)


@entry_point("void(f8[::1], i8[:, ::1], i8[::1], f8[::1], i8, f8[::1], i8)")
def multiply(
    numbers: Array, layout: Array, order: Array, bank: Array, size: int, state: Array, members: int
) -> None:
    """Take `state` through the propagators `order` of `bank` (kinds, size, size, members)."""
    length, stored = len(state) // members, len(bank) // members
    inputs, matrices, work = empty(len(layout)), empty(stored), empty(2)
    vectors, product = empty(length), empty(length)

    for member in range(0, members, WIDTH):
        left = members - member
        for row in range(stored):
            _gather(bank, row * members + member, left, matrices, row)
        for row in range(length):
            _gather(state, row * members + member, left, vectors, row)
        for step in range(len(order)):
            _inputs(numbers, layout, step, member, left, inputs)
            turn(inputs, FIRST_TURN, vectors, work)
            turn(inputs, SECOND_TURN, vectors, work)
            for row in range(length):
                put(product, row, same(0.0))
            add_product(vectors, length // size, matrices, order[step] * size * size, size, product)
            vectors, product = product, vectors
        for row in range(length):
            _scatter(vectors, row, left, state, row * members + member)
