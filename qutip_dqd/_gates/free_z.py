"""The z rotations of the two spins that bring a propagator closest to a gate.

The Pauli transfer matrix (16, 16) of rotating the left spin by α and the right one by β is

    Z(α, β) = Σᵢⱼ fᵢ(α) fⱼ(β) Zᵢⱼ,    f(angle) = (1, cos angle, sin angle),

with the nine constant matrices Zᵢⱼ of `pauli.PAIR_ROTATION_PARTS`. The process fidelity is linear
in Z, so it is F(α, β) = Σᵢⱼ fᵢ(α) cᵢⱼ fⱼ(β) with nine coefficients cᵢⱼ. For a given α that reads
p + q cos β + r sin β, whose maximum is p + √(q² + r²), at β = atan2(r, q). What remains is a search
over α alone: a grid, and then successive parabolic interpolation from its highest peaks.

``...`` in a shape is the batch. Inside, it is flattened to one axis of members.
"""

import math

import numpy as np

from .._experiment import pauli
from .._support.arrays import Array

# The maximum over β varies no faster than cos 2α, apart from kinks at minima. So these 7.5° steps
# land on each of its peaks, of which there are at most three.
_GRID = np.linspace(0, 2 * math.pi, 48, endpoint=False)
_PEAKS = 3
# The spacing of each parabola's three points, in radians. The last leaves α right to about 1e-8.
_SPACINGS = (_GRID[1], 2e-2, 2e-3, 1e-4)
# Stands in for a curvature of zero, in a divisor.
_FLAT = 1e-300


def transfer_matrix(angles: Array) -> Array:
    """Return Z(α, β), (..., 16, 16), for `angles` (..., 2)."""
    f = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=-1)  # (..., 2, 3)
    products = f[..., 0, :, None] * f[..., 1, None, :]  # (..., 3, 3)
    return np.tensordot(products, pauli.PAIR_ROTATION_PARTS.reshape(3, 3, 16, 16))


def best_rotations(overlap: Array) -> tuple[Array, Array]:
    """Maximise F = Σₘₙ overlapₘₙ Z(α, β)ₘₙ, for an `overlap` (..., 16, 16).

    Returns the largest F (...), and its angles α and β (..., 2).
    """
    batch = overlap.shape[:-2]
    c = pauli.PAIR_ROTATION_PARTS.reshape(9, -1) @ overlap.reshape(-1, 16 * 16).T
    c = c.reshape(3, 3, -1)  # (i, j, members)

    alphas, heights = _refined(c, _grid_peaks(c))  # (peaks, members)
    highest = heights.argmax(axis=0)
    alpha = np.take_along_axis(alphas, highest[None], axis=0)[0]
    beta = _best_second_angle(c, alpha)
    # For this β, α has a closed form too. It lies between −π and π, and is 0 if it does not matter.
    alpha = _best_second_angle(c.swapaxes(0, 1), beta)
    angles = np.stack([alpha, beta], axis=-1)
    return heights.max(axis=0).reshape(batch), angles.reshape(*batch, 2)


def _best_second_angle(c: Array, first_angle: Array) -> Array:
    """Return the best β (members,) for a given α (members,), from `c` (3, 3, members)."""
    _, q, r = c[0] + c[1] * np.cos(first_angle) + c[2] * np.sin(first_angle)
    # Adding 0 makes −0.0 into 0.0, so that an angle which does not matter is 0 and not π.
    return np.arctan2(r + 0.0, q + 0.0)


def _height(c: Array, alpha: Array) -> Array:
    """Return the maximum of F over β, (trials, members), at each `alpha` (trials, members or 1)."""
    fixed, cosine, sine = c[:, :, None]  # each (j, 1, members)
    p, q, r = fixed + cosine * np.cos(alpha) + sine * np.sin(alpha)
    return p + np.sqrt(q * q + r * r)


def _grid_peaks(c: Array) -> Array:
    """Return the α (peaks, members) of the highest local maxima on the grid."""
    heights = _height(c, _GRID[:, None])  # (grid, members)
    is_peak = (heights >= np.roll(heights, 1, axis=0)) & (heights >= np.roll(heights, -1, axis=0))
    highest_first = np.argsort(np.where(is_peak, -heights, np.inf), axis=0)
    return _GRID[highest_first[:_PEAKS]]


def _refined(c: Array, alpha: Array) -> tuple[Array, Array]:
    """Climb from each `alpha` (peaks, members) to its maximum. Return that α, and its height."""
    height = _height(c, alpha)
    for spacing in _SPACINGS:
        below = _height(c, alpha - spacing)
        above = _height(c, alpha + spacing)
        slope = (above - below) / 2
        curvature = np.maximum(2 * height - below - above, _FLAT)
        # Go to the parabola's vertex, but no further than two spacings.
        shift = np.clip(slope, -2 * curvature, 2 * curvature) / curvature
        trial = alpha + spacing * shift
        trial_height = _height(c, trial)
        alpha = np.where(trial_height > height, trial, alpha)
        height = np.maximum(trial_height, height)
    return alpha, height
