"""The few directions, among all normal numbers z of a run, on which a result depends most.

Sobol points pay only in a few dimensions, so they are laid along the principal components of the
noise's effect: its active subspace. That effect is judged by some *features*, which are linear in
z:

- The angles φₐ = ∫ η(t) Bₐ(t) dt by which the noise η rotates the spins, to first order. The index
  a names an axis: 3 for one spin, and the 15 Pauli products for the pair. Bₐ is the response in the
  toggling frame: the rate of rotation about that axis for a unit of noise.
- The slowest cosine waves of each noise, weighted by |B|, through which it acts at second order.

The choice changes only how fast a mean converges, never what it converges to.

In each of n slices of time, the noise has two *moments*: m = ∫ η dt, and its slope
s = ∫ (2t/h − 1) η dt for the length h. M counts members, and D the directions.

A *member* is one set of parameters in a batch. A *run* is one realisation of the noise. A *source*
is a noisy quantity: the left or right offset, the exchange or the drive. A slice is *active* while
a drive or an exchange is on. `NoiseSlices` has `starts` and `durations` (n, M), and the time `stop`
(M,) at which the last slice ends. A `Process` draws one source or two correlated ones, its
*channels*.

A run's *numbers* are the entries of z. `Process.gradients_by_normals` turns gradients by its
moments into those (M, its numbers, features) by z. `normals(streams(seed, keys), indices)` gives
fixed standard normal numbers (keys, indices).
"""

import math
from collections.abc import Iterable

import numpy as np

from .._support.arrays import Array
from .process import Process
from .random_numbers import SOBOL_DIMENSIONS, normals, streams
from .slices import NoiseSlices

# The size of the waves, relative to the angles. This gave the least error on echoes and gates.
_WAVE_WEIGHT = 0.03
# Where the angles cancel, as in an echo, they count as this fraction of the waves.
_MIN_ANGLE_SIZE = 1e-3
# The size of the spare numbers, relative to the features: far above rounding, and far below those.
_SPARE_WEIGHT = 1e-6
# The steps of the subspace iteration, and the seed of its start, which no user's seed can equal.
_ITERATIONS, _START_SEED = 2, 2**53
# It keeps 0/0 away, and its square does not underflow.
_TINY = 1e-150


def feature_gradients(
    slices: NoiseSlices, responses: Array, processes: Iterable[Process]
) -> tuple[Array, Array]:
    """Return the gradients (M, numbers, features) by z, and the total variance (M,) of the angles.

    `responses` (n, 2, M, sources, angles) is the mean of Bₐ in each half of each slice. The
    `processes` turn z into the moments, and their channels are the sources, in order.
    """
    first_half, second_half = responses.transpose(1, 2, 0, 3, 4)
    members, count, sources, angles = first_half.shape
    total_time = slices.stop + _TINY**2  # (M,)

    # 1. The gradients by the moments, each (M, n, 2, sources, features). The two halves of a slice
    # have the integrals m/2 ∓ s, so it adds B₁ (m/2 − s) + B₂ (m/2 + s) to an angle. Wave k of a
    # source is Σ |B| cos(πk · middle) m over the slices.
    of_angles = np.stack([(first_half + second_half) / 2, second_half - first_half], axis=2)
    middles = ((slices.starts + slices.durations / 2) / total_time).T  # (M, n), from 0 to 1
    # There are D = SOBOL_DIMENSIONS waves, so that they alone could fill all directions.
    cosines = np.cos(math.pi * middles[..., None] * np.arange(SOBOL_DIMENSIONS))
    sensitivity = np.linalg.norm(of_angles[:, :, 0], axis=-1)  # |B|, (M, n, sources)
    of_waves = np.zeros((members, count, 2, sources, SOBOL_DIMENSIONS, sources))
    for source in range(sources):
        of_waves[:, :, 0, source, :, source] = sensitivity[..., source, None] * cosines
    by_moments = np.concatenate([of_angles, of_waves.reshape(*of_angles.shape[:4], -1)], axis=-1)

    # 2. The chain rule. A process has one more slice, for the free time after the last.
    by_moments, by_numbers = np.insert(by_moments, count, values=0, axis=1), []
    for process in processes:
        of_process, by_moments = np.split(by_moments, [process.channels], axis=3)
        by_numbers.append(process.gradients_by_normals(of_process))
    of_angles, of_waves = np.split(np.hstack(by_numbers), [angles], axis=2)

    # 3. Scale the waves, whose size is the norm of their gradients. First give them a fixed small
    # fraction of the angles' size, so that they fill the directions which the angles leave over.
    angle_size, wave_size = (np.linalg.norm(x, axis=(1, 2)) + _TINY for x in (of_angles, of_waves))
    weight = _WAVE_WEIGHT * (angle_size / wave_size + _MIN_ANGLE_SIZE)  # (M,)
    # Slow noise that would rotate a free spin by θ also lengthens a drive's angle Θ to √(Θ² + θ²).
    # That is a shift of θ²/2Θ, with the slope θ/Θ. The weight added for it is a heuristic: it rises
    # with θ up to a radian, and falls as 1/√Θ.
    driven_share = slices.is_active @ slices.durations / total_time  # of the time, (M,)
    theta = driven_share * wave_size
    drive_angle = 2 * math.pi * slices.cycles()  # Θ, from the revolutions in the active slices
    weight += driven_share * np.minimum(theta, 1) / np.sqrt(1 + drive_angle)
    return np.dstack([of_angles, weight[:, None, None] * of_waves]), angle_size**2


def leading_directions(gradients: Array) -> tuple[Array, Array]:
    """Return D orthonormal directions, and the share (M, D) of each in the features' variance.

    The directions are (M, numbers + D, D). They reach into D spare numbers where the `gradients`
    (M, numbers, features) have a lower rank, so that every member has equally many.

    Singular vectors would jump where two singular values cross, and so would the results. A few
    steps of subspace iteration from a fixed start come near them, and change smoothly.
    """
    members, numbers, features = gradients.shape
    gradients = gradients / (np.linalg.norm(gradients, axis=(1, 2), keepdims=True) + _TINY)
    spare = np.tile(_SPARE_WEIGHT * np.eye(SOBOL_DIMENSIONS), (members, 1, 1))
    # How much of each feature each direction holds, (features, D) and later (M, features, D).
    # It starts from fixed pseudo-random normal numbers.
    loadings = normals(streams(_START_SEED, np.arange(features)), range(SOBOL_DIMENSIONS))
    for _ in range(_ITERATIONS):
        directions, triangle = np.linalg.qr(np.hstack([gradients @ loadings, spare]))
        # The signs of a QR factorisation are arbitrary. Fix them, so that they cannot jump.
        directions *= np.where(triangle.diagonal(axis1=1, axis2=2) < 0, -1, 1)[:, None]
        loadings = gradients.swapaxes(1, 2) @ directions[:, :numbers]
    return directions, (loadings**2).sum(axis=1)
