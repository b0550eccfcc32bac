"""Every threshold by which a solver, a route or a size is chosen, with the measurement behind it.

None of them changes a result beyond rounding. Times were taken on one core of a 2026 server.
"""

import math

# Memory.

#: Matrices up to this size lie with their members innermost, if there are at least so many. A
#: product of 1,000 of size 4 then takes 30 µs in place of 90; at size 9 it is twice as slow.
SMALL_SIZE, SMALL_FROM = 4, 64

# The walk.

#: Pieces are solved all at once while members × size² is at most this. Python takes 60 µs for a
#: piece on its own, which is as long as 8 exponentials of size 16 take.
PIECES_AT_ONCE = 8 * 16**2
#: So are outputs, up to this many for each piece: 5 µs for each, against 150 µs for the piece.
OUTPUTS_AT_ONCE = 24
#: A propagator is formed for members to share only if the state has more numbers than this, since
#: applying it costs 40 µs of Python.
SHARED_FROM = 256
#: From this size and this many times on, evenly spaced ones are found by doubling: twice as quick
#: for 1,000 times at size 118. A walk adds the piece's end to them, which may be anywhere.
EVEN_SIZE, EVEN_TIMES = 20, 8

# Varying weights.

#: The error of a slice. Where a period is raised to a power, it recurs, and must be rounding.
SLICE_ERROR, REPEATED_SLICE_ERROR = 1e-13, 1e-16
#: A period is undone, to serve any start, only if no solution decays by more than exp(−this).
MAX_DECAY_UNDONE = 4.0
#: A constant part of a window that is longer than this many radians takes one exponential, 100 µs,
#: in place of slices.
STEADY_FROM = 8.0
#: The Taylor series gives each member a dense product of its own if it has this many vectors, or
#: if the members are fewer than this. That is 3 times quicker for 600 propagators of size 16.
MANY_VECTORS, MANY_MEMBERS = 8, 16
#: Radians in a slice of the Magnus rule. The error is below 1e-8 for each radian of the drive.
MAGNUS_RADIANS = 0.1
#: With more of them in a piece than this, solving each member's period is quicker.
MAX_MAGNUS_SLICES = 400


def collocation_seconds(slices: float, orders: float, members: int, size: int) -> float:
    """Return the time of `collocation`: each order is a product at each of 20 nodes."""
    entries = 20 * slices * members * size**2
    return 1e-4 + (orders + 3) * (8e-6 + 2.5e-9 * entries * max(size / 24, 1))


def taylor_seconds(
    calls: float, slices: float, vectors: int, size: int, entries: float, radians: float = 6.0
) -> float:
    """Return the time of `taylor` on so many `vectors`, for terms with so many `entries` in all.

    In one slice the state and the functions together turn by so many `radians`.
    """
    orders = min(12 + 12 * radians, 36)
    each_slice = 6e-7 + vectors * (3e-9 * size + 1e-10 * entries)
    return 2e-4 + orders * (8e-6 * calls + slices * each_slice)


def power_seconds(periods: float, members: int, size: int) -> float:
    """Return the time to raise a period's propagator to a power, at 30 GFlop/s."""
    return math.log2(periods + 1) * (2e-5 + members * size**3 / 1.5e10)


# Users' own systems.

#: Above this product of a norm and a time, doubles could be off by 1e-11, so twice the digits are
#: taken. A constant part of a varying piece gets that chance above the second number.
STIFF_FROM = 3e4


def sparse_entries(entries: float) -> float:
    """Return how many dense entries take as long as a product with so many sparse ones."""
    return 12 * entries + 5000


def exponential_seconds(reach: float, members: int, size: int, vectors: int, stiff: bool) -> float:
    """Return the time of dense exponentials, for this product of the norm and the time."""
    squarings = math.log2(reach + 2)
    rows = 6 * (18 + squarings) * size if stiff else (8 + squarings) * (size + vectors / 4)
    return 1e-4 + members * rows * size * (2 * size + 100) / 3e10
