"""The normal numbers of each run: as even as possible where the spins respond most.

Runs come in pairs with opposite noise. The pairs are dealt out in turn to independent `REPLICAS`,
whose scatter gives the standard error. Each replica follows a Sobol sequence with a random digital
shift along the leading directions, and pseudo-random numbers along all others. The choice of
directions changes only how fast a mean converges, never what it converges to.

Every number is a function of the seed, of its run and of the key of its slice. So it depends on
neither the batch nor the threads, and stays the same when other slices come or go.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from ..._support import progress
from ..._support.arrays import Array

#: With ``runs=None``, the runs double from the second of these on.
REPLICAS, FEWEST_RUNS = 16, 256
#: The directions that take Sobol points.
DIRECTIONS = 24
# After so many points the sequence starts again, with new shifts.
_POINTS = 2**14
# The weights in `leading` of the later groups and of the spare numbers, beside the first group.
_HISTORY, _OWN, _SPARE = 0.03, 0.1, 1e-9
# How much wider the points are spread along a direction that matters alone.
_WIDENING = 0.75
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


def leading(groups: list[Array]) -> tuple[Array, Array]:
    """Return the directions on which a result depends most, and how much to widen the points.

    Each of the `groups` (M, numbers, sums) says how some sums of the noise depend on the numbers.
    The first holds the spins' angles at the end, and the others mostly fill what it leaves over.
    The directions are orthonormal, (M, numbers + DIRECTIONS, DIRECTIONS). They reach into spare
    numbers where fewer would do, so that no member's depend on how many the others need.

    The leading singular vectors would jump where two singular values cross. A few steps of subspace
    iteration from a fixed start come near them, and change smoothly.
    """
    final, history, own = (np.sqrt((x**2).sum((1, 2), keepdims=True)) + 1e-150 for x in groups)
    scales = 1 / (final + 1e-3 * history), _HISTORY / history, _OWN / own
    scaled = np.dstack([group * scale for group, scale in zip(groups, scales, strict=True)])
    spare = np.broadcast_to(_SPARE * np.eye(DIRECTIONS), (len(scaled), DIRECTIONS, DIRECTIONS))
    mixture = normals(streams(0, np.arange(scaled.shape[2])), 0, DIRECTIONS)
    for _ in range(2):
        directions, sizes = np.linalg.qr(np.hstack([scaled @ mixture, spare]))
        directions *= np.where(sizes.diagonal(0, 1, 2) < 0, -1, 1)[:, None]
        mixture = scaled.swapaxes(1, 2) @ directions[:, :-DIRECTIONS]

    # Widening pays along a direction that matters alone, and costs where many act together.
    shares = (mixture**2).sum(axis=1) / ((scaled**2).sum(axis=(1, 2))[:, None] + 1e-300)
    crowding = final[:, 0] ** 2 * (1 - shares.max(axis=1, keepdims=True))
    return directions, 1 + _WIDENING * shares / (1 + crowding)


class Draws:
    """The numbers of M members, for one seed."""

    def __init__(self, seed: int, keys: Array, directions: Array, widths: Array) -> None:
        """Each number of a run has one of the `keys`, which are ≥ 0.

        Along each of the `directions` the points are spread wider by one of the `widths`, and are
        weighted to make up for it. The integrand then fades at both ends of an even grid, whose
        error falls far faster.
        """
        # Independent spins have different keys, and so different shifts and spare numbers.
        spare, shifts = -1 - np.arange(2 * DIRECTIONS).reshape(2, -1) - 2 * DIRECTIONS * keys[0]
        self._streams, self._shifts = streams(seed, np.append(keys, spare)), streams(seed, shifts)
        self._directions, self._widths = directions, widths

    def __call__(self, pairs: range, members: Any = slice(None)) -> tuple[Array, Array]:
        """Return the numbers (members, keys, pairs) of each pair's first run, and its weight."""
        points, replicas = np.divmod(np.arange(pairs.start, pairs.stop), REPLICAS)
        rounds, points = np.divmod(points, _POINTS)
        shifts = _bits(self._shifts, rounds * REPLICAS + replicas) >> np.uint64(12)
        even = special.ndtri(((_sobol()[:, points] ^ shifts) + 0.5) * 2.0**-52)

        directions, widths = self._directions[members], self._widths[members]
        numbers = normals(self._streams, pairs.start, len(pairs))
        along = widths[..., None] * even - directions.swapaxes(1, 2) @ numbers
        numbers = numbers[:-DIRECTIONS] + directions[:, :-DIRECTIONS] @ along
        return numbers, np.exp((1 - widths**2) @ even**2 / 2)
