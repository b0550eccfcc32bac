"""Random and even numbers that are pure functions of a seed, a key and a place."""

import math
import threading
from functools import cache

import numpy as np
from scipy import special

from .._support import progress
from .._support.arrays import Array

#: The independent copies of the Sobol sequence, and its dimensions.
REPLICAS, DIRECTIONS = 16, 24
# After so many points the sequence starts again, with new shifts.
_POINTS = 2**14
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_lock = threading.Lock()


def _mix(x: Array) -> Array:
    """Scramble 64-bit integers in place, by the finaliser of Steele, Lea and Flood's SplitMix."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x ^= x >> np.uint64(shift)
        x *= np.uint64(factor)
    x ^= x >> np.uint64(31)
    return x


def streams(seed: int, keys: Array) -> Array:
    """Return the start of an independent stream of numbers for each of the whole numbers `keys`."""
    start = _mix(np.array([seed + 1], np.uint64) * _GOLDEN)
    return _mix(start + keys.astype(np.uint64) * _GOLDEN)


def _bits(starts: Array, places: Array) -> Array:
    return _mix(starts[:, None] + places.astype(np.uint64) * _GOLDEN)


def normals(starts: Array, first: int, count: int) -> Array:
    """Return `count` normal numbers of each stream, from the even place `first` on."""
    places = np.arange(first // 2, (first + count + 1) // 2)
    out, rows = np.empty((len(starts), len(places), 2)), max(2**14 // len(places), 1)
    for row in range(0, len(starts), rows):
        bits = _bits(starts[row : row + rows], places)
        # Box and Muller's transform. Single precision is ample, and several times quicker.
        angle = bits.astype(np.int32).astype(np.float32) * np.float32(math.pi / 2**31)
        height = (bits >> np.uint64(33)).astype(np.int32).astype(np.float32) + np.float32(0.5)
        radius = np.sqrt(-2 * np.log(height * np.float32(2.0**-31)))
        out[row : row + rows, :, 0] = radius * np.cos(angle)
        out[row : row + rows, :, 1] = radius * np.sin(angle)
    return out.reshape(len(starts), -1)[:, :count]


def even_normals(starts: Array, places: range) -> Array:
    """Return Sobol points (directions, places) as normal numbers, dealt in turn to the replicas.

    Each replica has random digital shifts of its own, from the streams with these `starts`.
    """
    points, replicas = np.divmod(np.array(places), REPLICAS)
    rounds, points = np.divmod(points, _POINTS)
    shifts = _bits(starts, rounds * REPLICAS + replicas) >> np.uint64(12)
    return special.ndtri(((_sobol()[:, points] ^ shifts) + 0.5) * 2.0**-52)


@cache
def _sobol() -> Array:
    """Return the sequence (directions, points), in units of 2⁻⁵²."""
    # SciPy loads its tables at the first use, and two threads at once can spoil them.
    with progress.untimed(), _lock:
        from scipy.stats import qmc

        points = qmc.Sobol(DIRECTIONS, scramble=False).random(_POINTS)
    return (points.T * 2.0**52).astype(np.uint64)
