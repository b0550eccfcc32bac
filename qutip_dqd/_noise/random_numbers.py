"""Pseudo-random numbers and randomised Sobol points, as functions of a seed, a key and an index.

The generator is Steele, Lea and Flood's SplitMix64, used with a counter: number i of a *stream* is
a hash of the stream's start plus i times a constant. Any numbers can thus be drawn in any order,
and on any thread. Uniform numbers become normal ones through the inverse of their distribution
function.

The Sobol points are dealt in turn to independent *replicas*. Each replica is the same sequence
under a random digital shift of its own, so the scatter between replicas gives the error of their
mean.
"""

import threading
from functools import cache

import numpy as np
from scipy import special

from .._support import progress
from .._support.arrays import Array
from .._support.tiling import CACHED_NUMBERS, chunks

#: Enough replicas to know an error to 20%, and few enough to leave each a long sequence.
REPLICAS = 16
#: The dimensions of the Sobol sequence. A replica's few hundred points cannot fill many more.
SOBOL_DIMENSIONS = 24
# After so many points a replica starts the sequence again, with a new shift.
_SOBOL_POINTS = 2**14
# A uniform number is held as a whole number of so many bits, which a double holds exactly.
_BITS = 52
# SplitMix64's increment: 2⁶⁴ over the golden ratio.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_sobol_lock = threading.Lock()


def _hash(x: Array) -> Array:
    """Scramble 64-bit integers in place, by SplitMix64's finaliser with its published constants."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x ^= x >> np.uint64(shift)
        x *= np.uint64(factor)
    x ^= x >> np.uint64(31)
    return x


def streams(seed: int, keys: Array) -> Array:
    """Return the start of an independent stream for each of the whole numbers `keys`."""
    start = _hash(np.array([seed + 1], np.uint64) * _INCREMENT)
    return _hash(start + keys.astype(np.uint64) * _INCREMENT)


def _uniform_bits(starts: Array, indices: Array) -> Array:
    """Return (streams, indices) whole numbers below 2⁵², from the streams with these `starts`."""
    return _hash(starts[:, None] + indices.astype(np.uint64) * _INCREMENT) >> np.uint64(64 - _BITS)


def _as_normals(bits: Array) -> Array:
    return special.ndtri((bits.view(np.int64) + 0.5) * 2.0**-_BITS)


def normals(starts: Array, indices: range) -> Array:
    """Return (streams, indices) standard normal numbers, from the streams with these `starts`."""
    out, counters = np.empty((len(starts), len(indices))), np.array(indices)
    for rows in chunks(len(starts), CACHED_NUMBERS // len(indices)):
        out[rows] = _as_normals(_uniform_bits(starts[rows], counters))
    return out


def sobol_normals(starts: Array, indices: range) -> Array:
    """Return Sobol points (dimensions, indices) as standard normal numbers.

    Point i belongs to the replica i mod `REPLICAS`. The shifts of each dimension come from the
    stream with its entry of `starts`.
    """
    points, replicas = np.divmod(np.array(indices), REPLICAS)
    restarts, points = np.divmod(points, _SOBOL_POINTS)
    shifts = _uniform_bits(starts, restarts * REPLICAS + replicas)
    return _as_normals(_sobol_bits()[:, points] ^ shifts)


@cache
def _sobol_bits() -> Array:
    """Return the plain sequence (dimensions, points), as whole numbers below 2⁵²."""
    # SciPy loads its tables at the first use, and two threads at once can spoil them.
    with progress.untimed(), _sobol_lock:
        from scipy.stats import qmc

        points = qmc.Sobol(SOBOL_DIMENSIONS, scramble=False).random(_SOBOL_POINTS)
    return (points.T * 2.0**_BITS).astype(np.uint64)
