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

REPLICAS = 16
#: With ``runs=None``, the runs double from this on: for a propagator, and from twice this otherwise.
FEWEST_RUNS = 128
#: The directions that take Sobol points.
DIRECTIONS = 24
# After so many points the sequence starts again, with new shifts.
_POINTS = 2**14
# The weight of the spare numbers in `_leading`, and the directions whose products are fitted.
_SPARE, _FITTED = 1e-6, 5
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
    """The numbers of M members, for one seed."""

    def __init__(
        self, seed: int, keys: Array, gradients: Array, variance: Array, runs: int
    ) -> None:
        """Prepare so many `runs` or more. Each number of a run has one of the `keys`, all ≥ 0.

        `gradients` (M, numbers, sums) says how the sums of the noise that matter depend on the
        numbers, and `variance` (M,) is that of the spins' angles.
        """
        # Independent spins have different keys, and so different shifts and spare numbers.
        own = -1 - np.arange(2 * DIRECTIONS) - 2 * DIRECTIONS * keys[:1].sum()
        self._streams = streams(seed, np.append(keys, own[:DIRECTIONS]))
        self._shifts = streams(seed, own[DIRECTIONS:])
        self._directions, shares = _leading(gradients)

        # Along a direction that matters alone, the points are spread wider and weighted to make up
        # for it. The integrand then fades at both ends of an even grid, whose error falls far
        # faster. That costs where many directions act together. Like the fit, it biases few runs.
        # The factors, here and in `ridge`, gave the least error on echoes, Rabi curves and gates.
        crowding = variance[:, None] * (1 - shares.max(axis=1, keepdims=True))
        self._widths = 1 + (runs >= FEWEST_RUNS) * (shares / 2 + shares**9) / (1 + crowding)
        self._products = np.triu_indices(_FITTED * (runs >= FEWEST_RUNS))
        first, second = (shares[:, k] for k in self._products)
        #: (M, G), for `Tally`. The fit is of no use for strong noise, or for an idle direction.
        self.ridge = np.clip(2 * variance[:, None], 0, 100) ** 6 + 1e-5 / (first * second + 1e-30)
        self.ridge = np.insert(self.ridge, 0, 0, axis=1)

    def __call__(self, pairs: range, members: Any = slice(None)) -> tuple[Array, Array, Array]:
        """Return each pair's first numbers (members, keys, pairs), its weight, and `Tally`'s g."""
        points, replicas = np.divmod(np.arange(pairs.start, pairs.stop), REPLICAS)
        rounds, points = np.divmod(points, _POINTS)
        shifts = _bits(self._shifts, rounds * REPLICAS + replicas) >> np.uint64(12)
        even = special.ndtri(((_sobol()[:, points] ^ shifts) + 0.5) * 2.0**-52)

        directions, widths, (i, j) = (
            self._directions[members],
            self._widths[members],
            self._products,
        )
        numbers, along = normals(self._streams, pairs.start, len(pairs)), widths[..., None] * even
        change = directions[:, :-DIRECTIONS] @ (along - directions.swapaxes(1, 2) @ numbers)
        terms = np.insert(along[:, i] * along[:, j] - (i == j)[:, None], 0, 1, axis=1)
        return numbers[:-DIRECTIONS] + change, np.exp((1 - widths**2) @ even**2 / 2), terms


def _leading(gradients: Array) -> tuple[Array, Array]:
    """Return the leading directions of `gradients`, and the share (M, DIRECTIONS) of each.

    The directions are orthonormal, (M, numbers + DIRECTIONS, DIRECTIONS). They reach into spare
    numbers where fewer would do, so that no member's depend on how many the others need.

    The leading singular vectors would jump where two singular values cross. A few steps of subspace
    iteration from a fixed start come near them, and change smoothly.
    """
    gradients = gradients / (np.linalg.norm(gradients, axis=(1, 2), keepdims=True) + 1e-150)
    spare = np.broadcast_to(_SPARE * np.eye(DIRECTIONS), (len(gradients), DIRECTIONS, DIRECTIONS))
    start = normals(streams(0, np.arange(gradients.shape[2])), 0, DIRECTIONS)
    mixture = np.tile(start, (len(gradients), 1, 1))
    # The first direction matters most. It starts from the largest sums, and takes more steps.
    mixture[..., 0] = (gradients**2).sum(axis=1)
    for _ in range(3):
        mixture[..., :1] = gradients.swapaxes(1, 2) @ (gradients @ mixture[..., :1])
    mixture[..., :1] /= np.linalg.norm(mixture[..., :1], axis=1, keepdims=True) + 1e-300
    for _ in range(2):
        directions, sizes = np.linalg.qr(np.hstack([gradients @ mixture, spare]))
        directions *= np.where(sizes.diagonal(0, 1, 2) < 0, -1, 1)[:, None]
        mixture = gradients.swapaxes(1, 2) @ directions[:, :-DIRECTIONS]
    return directions, (mixture**2).sum(axis=1)
