"""The normal numbers of each run: as even as possible where the spins respond most.

Runs come in pairs with opposite noise. The pairs are dealt out in turn to independent `REPLICAS`,
whose scatter gives the standard error. Each replica follows a Sobol sequence with a random digital
shift along the leading directions, and pseudo-random numbers along all others.

Every number is a function of the seed, of its run and of the key of its slice. So it depends on
neither the batch nor the threads, and stays the same when other slices come or go.
"""

import math
from functools import cache

import numpy as np
from scipy import special

from ..._support import progress
from ..._support.arrays import Array

REPLICAS = 8
#: The directions that take Sobol points.
DIRECTIONS = 24
# After so many points the sequence starts again, with new shifts.
_POINTS = 2**14
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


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


@cache
def _sobol() -> Array:
    """Return the sequence (directions, points), in units of 2⁻⁵²."""
    with progress.untimed():
        from scipy.stats import qmc

    return (qmc.Sobol(DIRECTIONS, scramble=False).random(_POINTS).T * 2.0**52).astype(np.uint64)


class Draws:
    """The numbers for one seed."""

    def __init__(
        self, seed: int, keys: Array, directions: Array, widths: Array, widened: bool
    ) -> None:
        """Each number of a run has one of the `keys`, which are ≥ 0.

        Along each of the `directions` the points are spread wider by one of the `widths`, and are
        weighted to make up for it. The integrand then fades at both ends of an even grid, whose
        error falls far faster. Weights bias a mean of very few runs, so those are not `widened`.
        """
        self._streams, self._directions = streams(seed, keys), directions
        # Independent spins have different keys, and so different shifts.
        self._shifts = streams(seed, -1 - np.arange(directions.shape[1]) - DIRECTIONS * keys[0])
        self._widths = widths[:, None] if widened else np.ones((len(widths), 1))

    def __call__(self, pairs: range) -> tuple[Array, Array]:
        """Return the numbers (keys, pairs) of the first run of some `pairs`, and their weights."""
        points, replicas = np.divmod(np.arange(pairs.start, pairs.stop), REPLICAS)
        rounds, points = np.divmod(points, _POINTS)
        shifts = _bits(self._shifts, rounds * REPLICAS + replicas) >> np.uint64(12)
        even = special.ndtri(((_sobol()[: len(shifts), points] ^ shifts) + 0.5) * 2.0**-52)

        weights = np.exp(((1 - self._widths**2) * even**2).sum(axis=0) / 2)
        even *= self._widths
        if len(even) == len(self._streams):
            return self._directions @ even, weights
        numbers = normals(self._streams, pairs.start, len(pairs))
        return numbers + self._directions @ (even - self._directions.T @ numbers), weights
