"""Every threshold by which a solver, a route or a size is chosen, with the measurement behind it.

None of them changes a result beyond rounding. Times were taken on one core of a 2026 server.
"""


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
