"""The largest expectation value that an unentangled state gives the operator Σ w[a, b] σa ⊗ σb.

A mixture never beats its best product state. With σ0 = 1, and the Bloch vectors l and r of the two
spins, a product state has the value

    w[0, 0] + u · l + (v + Cᵀ l) · r,    where u = w[1:, 0], v = w[0, 1:] and C = w[1:, 1:].

The best r points along the *field* h = v + Cᵀ l. That leaves f(l) = u · l + |h| to be maximised
over the unit sphere, from many starting points. Its gradient is u + C h/|h|. There are two steps:

- The see-saw step sets l to the direction of the gradient. It never lowers f, but it can be slow.
- Newton's step on the sphere, with the curvatures' absolute values, so that it leads uphill.

Arrays of vectors have the shape (members, points, 3), for each operator w (a *member*) and each l.
"""

import numpy as np

from .._support.arrays import Array
from .._support.tiling import chunks

#: So many starting points take a few see-saw steps, which brings each on to its nearest ridge.
_STARTS, _FIRST_STEPS = 200, 4
#: The best few of them are then refined for so many rounds, which reaches the rounding error.
_REFINED, _ROUNDS = 6, 24
#: Each round tries these multiples of Newton's step, which is at most _MAX_STEP along each axis.
_DAMPINGS, _MAX_STEP = (1, 1 / 4, 1 / 16, 1 / 64), 0.5
#: Fields and curvatures are raised to this before they divide. The weights are of order 1.
_MIN_DIVISOR = 1e-12
#: A shorter vector has no direction, since its square underflows.
_MIN_LENGTH = 1e-150
#: Members that are searched at once, which keeps each array to a few MB.
_MAX_MEMBERS = 512


def largest_value(weights: Array) -> Array:
    """Return the maximum (...) over unentangled states, for the `weights` w (..., 4, 4)."""
    flat = weights.reshape(-1, 4, 4)
    maxima = [_Objective(flat[chunk]).maximum() for chunk in chunks(len(flat), _MAX_MEMBERS)]
    return weights[..., 0, 0] + np.concatenate(maxima).reshape(weights.shape[:-2])


class _Objective:
    """The function f(l) for the `weights` (members, 4, 4). Its methods call l `left`."""

    def __init__(self, weights: Array) -> None:
        self.u, self.v = weights[:, None, 1:, 0], weights[:, None, 0, 1:]  # (members, 1, 3)
        self.C = weights[:, 1:, 1:]  # (members, 3, 3)

    def field(self, left: Array) -> Array:
        """Return h, (members, points, 3)."""
        return self.v + left @ self.C

    def value(self, left: Array) -> Array:
        """Return f, (members, points)."""
        return (self.u * left).sum(axis=-1) + np.linalg.norm(self.field(left), axis=-1)

    def gradient(self, left: Array) -> Array:
        """Return the gradient of f in space, (members, points, 3)."""
        return self.u + _normalised(self.field(left)) @ self.C.swapaxes(1, 2)

    def newton_step(self, left: Array) -> Array:
        """Return Newton's step from each point, in the plane that touches the sphere there."""
        # In space, the Hessian of f is (C Cᵀ − g gᵀ)/|h|, where g is the gradient of |h|.
        gradient = self.gradient(left)
        field_length = np.linalg.norm(self.field(left), axis=-1)[..., None, None]
        hessian = (self.C @ self.C.swapaxes(1, 2))[:, None] - _outer(gradient - self.u)
        hessian /= np.maximum(field_length, _MIN_DIVISOR)  # (members, points, 3, 3)

        # On the sphere it loses the radial slope, and is projected on the tangent plane. The radial
        # direction gets the curvature −1, so that the matrix is not singular.
        hessian -= (gradient * left).sum(axis=-1)[..., None, None] * np.eye(3)
        tangent = np.eye(3) - _outer(left)
        curvatures, axes = np.linalg.eigh(tangent @ hessian @ tangent - _outer(left))

        slopes = (gradient[..., None, :] @ tangent @ axes)[..., 0, :]  # along each principal axis
        lengths = slopes / np.maximum(np.abs(curvatures), _MIN_DIVISOR)
        return (axes @ lengths.clip(-_MAX_STEP, _MAX_STEP)[..., None])[..., 0]

    def maximum(self) -> Array:
        """Return the largest f for each member, (members,)."""
        left = _fibonacci_sphere(_STARTS)[None]  # (1, points, 3), the same for all members
        for _ in range(_FIRST_STEPS):
            left = _normalised(self.gradient(left))
        best_first = np.argsort(-self.value(left))  # (members, points)
        left = np.take_along_axis(left, best_first[:, :_REFINED, None], axis=1)

        for _ in range(_ROUNDS):
            # A see-saw step follows each damped Newton step, and no step at all. The best one wins.
            step = self.newton_step(left)
            trials = np.array([_normalised(left + damping * step) for damping in (0, *_DAMPINGS)])
            trials = _normalised(self.gradient(trials))  # (trials, members, points, 3)
            best_trial = self.value(trials).argmax(axis=0)  # (members, points)
            left = np.take_along_axis(trials, best_trial[None, ..., None], axis=0)[0]
        return self.value(left).max(axis=1)


def _outer(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]


def _normalised(vectors: Array) -> Array:
    """Return the directions of `vectors`. One of length 0 gets an arbitrary direction."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(length > _MIN_LENGTH, vectors / np.maximum(length, _MIN_LENGTH), [1.0, 0, 0])


def _fibonacci_sphere(count: int) -> Array:
    """Return unit vectors (count, 3) that are spread evenly over the sphere."""
    golden_angle = np.pi * (3 - np.sqrt(5))
    height = 1 - (2 * np.arange(count) + 1) / count
    azimuth, radius = golden_angle * np.arange(count), np.sqrt(1 - height**2)
    return np.stack([height, radius * np.cos(azimuth), radius * np.sin(azimuth)], axis=-1)
