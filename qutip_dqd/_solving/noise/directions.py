"""Find the few directions, among all normal numbers of a run, on which the result depends most.

The choice changes only how fast a mean converges, never what it converges to.
"""

import math
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from ..._support.arrays import Array
from .draws import DIRECTIONS, normals, streams
from .process import Process

# For one spin's 3 angles and for the pair's 15, the waves in their history.
_WAVES = {3: 8, 15: 3}
# The weights of the later groups beside the first. They mostly fill directions that it leaves over.
_HISTORY, _OWN = 0.03, 0.1
# How much wider the points are spread along a direction that matters alone.
_WIDENING = 0.75


class Gradients(NamedTuple):
    """How three groups of weighted sums of the noise depend on each number: (numbers, sums)."""

    #: The angles by which the noise has turned the spins at the end, to first order.
    final: Array
    #: The slowest waves in the history of those angles.
    history: Array
    #: The slowest waves of each noise itself, which act at second order and on the free spins.
    own: Array

    @classmethod
    def of(cls, process: Process, means: Array, middles: Array) -> Self:
        """`means` (slices, channels, angles) is the response in each of a process's slices.

        `middles` are the fractions of the protocol at which the slices lie.
        """
        slices, channels, angles = means.shape
        orders = np.arange(_WAVES[angles]) + 0.5
        waves = np.cos(math.pi * middles[:, None] * orders) / orders
        history = (means[:, :, None] * waves[:, None, :, None]).reshape(slices, channels, -1)
        waves = np.cos(math.pi * middles[:, None] * np.arange(DIRECTIONS))
        sizes = np.linalg.norm(means, axis=-1, keepdims=True) * np.eye(channels)
        own = (sizes[..., None] * waves[:, None, None]).reshape(slices, channels, -1)
        together = process.pull_back(np.concatenate([means, history, own], axis=-1))
        return cls(*np.split(together, [angles, angles + history.shape[-1]], axis=1))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Return the gradients of several independent processes."""
        if len(parts) == 1:
            return parts[0]
        final, history, own = zip(*parts, strict=True)
        return cls(np.vstack(final), np.vstack(history), linalg.block_diag(*own))

    @property
    def variance(self) -> float:
        """The variance of the angles at the end."""
        return float((self.final**2).sum())

    def leading(self) -> tuple[Array, Array]:
        """Return orthonormal directions (numbers, count), and how much to widen the points in each.

        The leading singular vectors would jump where two singular values cross. A few steps of
        subspace iteration from a fixed start come near them, and change smoothly.
        """
        final, history, own = (np.linalg.norm(group) + 1e-150 for group in self)
        scales = 1 / (final + 1e-3 * history), _HISTORY / history, _OWN / own
        scaled = np.hstack([group * scale for group, scale in zip(self, scales, strict=True)])
        mixture = _start(scaled.shape[1])[:, : len(scaled)]
        for _ in range(3):
            directions, sizes = np.linalg.qr(scaled @ mixture)
            directions *= np.where(sizes.diagonal() < 0, -1, 1)
            mixture = scaled.T @ directions

        # Widening pays along a direction that matters alone, and costs where many act together.
        shares = (mixture**2).sum(axis=0) / ((scaled**2).sum() + 1e-300)
        return directions, 1 + _WIDENING * shares / (1 + self.variance * (1 - shares.max()))


@cache
def _start(count: int) -> Array:
    return normals(streams(0, np.arange(count)), 0, DIRECTIONS)
