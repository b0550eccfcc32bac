"""Find the few directions, among all normal numbers z of a run, on which the result depends most.

The choice changes only how fast a mean converges, never what it converges to. The weights here gave
the least error on echoes, Rabi curves and gates.
"""

import math
from collections.abc import Iterable

import numpy as np

from .._support.arrays import Array
from .numbers import DIRECTIONS, normals, streams
from .process import Process
from .slices import NoiseSlices

# For one spin's 3 angles and for the pair's 15, the waves in their history.
_WAVES = {3: 8, 15: 3}
# The weights of the later groups of sums, and of the spare numbers, beside the first group.
_HISTORY, _OWN, _SPARE = 0.05, 0.03, 1e-6


def gradients(
    slices: NoiseSlices, halves: Array, processes: Iterable[Process]
) -> tuple[Array, Array]:
    """Return how the sums of the noise that matter depend on z, (M, numbers, sums).

    There are three groups of sums: the spins' angles φ_a at the end, the slowest waves in their
    history, and the slowest waves of each noise itself. `halves` (n, 2, M, sources, angles) is the
    mean of B_a in each half of each slice. Also returns the variance (M,) of the angles.
    """
    first, second = halves.transpose(1, 2, 0, 3, 4)
    # ∂φ_a/∂m and ∂φ_a/∂s. Like them, each group is (M, n, 2, sources, waves, angles or sources).
    final = np.stack([(first + second) / 2, second - first], axis=2)[..., None, :]
    sources, angles = halves.shape[3:]
    stop = slices.stop + 1e-300
    middles = ((slices.starts + slices.durations / 2) / stop).T[..., None, None, None, None]
    orders = np.arange(_WAVES[angles])[:, None] + 0.5
    history = final * (np.cos(math.pi * middles * orders) / orders)
    own = np.linalg.norm(final, axis=-1, keepdims=True) * np.eye(sources)[:, None]
    own = own * np.cos(math.pi * middles * np.arange(DIRECTIONS)[:, None])
    own[:, :, 1] = 0

    groups = [group.reshape(*group.shape[:4], -1) for group in (final, history, own)]
    # The free time after the slices is not drawn.
    weights, pulled = np.insert(np.concatenate(groups, axis=-1), len(slices), 0, axis=1), []
    for process in processes:
        channels, weights = np.split(weights, [process.channels], axis=3)
        pulled.append(process.pull_back(channels))
    final, history, own = np.split(np.hstack(pulled), [angles, angles + groups[1].shape[-1]], 2)

    # The waves mostly fill the directions that the final angles leave over. But a slow noise that
    # turns by θ during a drive of Θ radians also shifts that by θ²/2Θ, at second order.
    sizes = [np.linalg.norm(x, axis=(1, 2), keepdims=True) + 1e-150 for x in (final, history, own)]
    active = (slices.is_active @ slices.durations / stop)[:, None, None]
    radians = 2 * math.pi * slices.cycles()[:, None, None]
    shift = active * np.minimum(active * sizes[2], 1) / np.sqrt(1 + radians)
    size = sizes[0] + 1e-3 * sizes[1]
    scaled = final, history * (_HISTORY * size / sizes[1]), own * (_OWN * size / sizes[2] + shift)
    return np.dstack(scaled), sizes[0].ravel() ** 2


def leading(gradients: Array) -> tuple[Array, Array]:
    """Return the leading directions of `gradients`, and the share (M, DIRECTIONS) of each.

    The directions are orthonormal, (M, numbers + DIRECTIONS, DIRECTIONS). They reach into spare
    numbers where fewer would do, so that no member's depend on how many the others need.

    The leading singular vectors would jump where two singular values cross. A few steps of subspace
    iteration from a fixed start come near them, and change smoothly.
    """
    gradients = gradients / (np.linalg.norm(gradients, axis=(1, 2), keepdims=True) + 1e-150)
    spare = np.broadcast_to(_SPARE * np.eye(DIRECTIONS), (len(gradients), DIRECTIONS, DIRECTIONS))
    start = normals(streams(2**53, np.arange(gradients.shape[2])), 0, DIRECTIONS)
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
