"""The spin pair as 16 real numbers, r[a, b] = tr(ρ σa ⊗ σb), in the order 1, z, y, x.

In this order r[:2, :2] holds the populations, and one spin's Bloch equations are tridiagonal.
With places, component 4·place + a of each side gives the nine blocks as one 12 × 12 matrix.

A `state` here is such an array r of shape (4, 4, ...), with the batch axes last.
"""

from collections.abc import Sequence

import numpy as np

from .._support.arrays import Array, Real, components_last, joint_shape, nonzero, shape_of

ONE, Z, Y, X = range(4)
#: One spin's σa, shape (4, 2, 2).
SINGLE = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]], [[0, 1], [1, 0]]])
#: σa ⊗ σb, shape (16, 4, 4).
PRODUCTS = np.einsum("aij,bkl->abikjl", SINGLE, SINGLE).reshape(16, 4, 4)
#: True for the twelve components that are coherences.
COHERENT = np.maximum.outer(np.arange(4), np.arange(4)) >= Y
#: From one spin's (1, z) to its populations (↑, ↓).
TO_POPULATIONS = np.array([[0.5, 0.5], [0.5, -0.5]])
#: A rotation of one spin about z by α is r · (parts[0] + cos α · parts[1] + sin α · parts[2]).
ROTATION_PARTS = np.array([np.diag([1.0, 1, 0, 0]), np.diag([0.0, 0, 1, 1]), np.zeros((4, 4))])
ROTATION_PARTS[2, X, Y], ROTATION_PARTS[2, Y, X] = 1, -1
#: The same for the pair, (9, 16, 16), with the left spin's part counted first.
PAIR_ROTATION_PARTS = np.array(
    [np.kron(left, right) for left in ROTATION_PARTS for right in ROTATION_PARTS]
)

# Real and imaginary parts side by side, so that a real product gives the complex matrix.
_TO_MATRIX = (PRODUCTS / 4).reshape(16, 16).view(float)
_FROM_MATRIX = 4 * _TO_MATRIX


def from_matrix(rho: Array) -> Array:
    """Return the components (4, 4, ...) of density matrices (..., 4, 4)."""
    flat = np.ascontiguousarray(rho, complex).reshape(-1, 16).view(float)  # (members, 32)
    return _FROM_MATRIX.dot(flat.T).reshape(4, 4, *rho.shape[:-2])


def to_matrix(state: Array) -> Array:
    """Return the density matrices (..., 4, 4) of components (4, 4, ...)."""
    flat = components_last(state, 2).reshape(-1, 16)
    return (flat @ _TO_MATRIX).view(complex).reshape(*state.shape[2:], 4, 4)


def product_states() -> tuple[Array, Array]:
    """Return 16 product states ρ[p, q] that span all states, and the expansion in them.

    Both have the shape (4, 4, 4, 4). The state with the components r is
    Σ expansion[p, q, a, b] · r[a, b] · ρ[p, q].
    """
    # Column p holds the components of one spin that is unpolarized, or along z, y or x.
    single = np.array([[1.0, 1, 1, 1], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    inverse = np.linalg.inv(single)
    rho = to_matrix(np.einsum("ap,bq->abpq", single, single))
    return rho, np.einsum("pa,qb->pqab", inverse, inverse)


def rotate(state: Array, left: Real, right: Real) -> Array:
    """Rotate each spin of `state` (4, 4, ...) about z by its angle."""
    return rotate_spins(state, (left, right), 0)


def rotate_spins(state: Array, angles: Sequence[Real], first: int) -> Array:
    """Rotate any number of spins about z: y → y cos α + x sin α, and x → x cos α − y sin α.

    From the axis `first` on, `state` has an axis of 4 components for each of the `angles` α. Its
    batch axes come after those, and broadcast with the angles.
    """
    first_batch_axis = first + len(angles)
    for axis, angle in enumerate(angles, first):
        if nonzero(angle):  # in any member of the batch
            batch_shape = joint_shape(state.shape[first_batch_axis:], shape_of(angle))
            rotated = np.empty(state.shape[:first_batch_axis] + batch_shape)
            # Views with this spin's components first. Those before Y are 1 and z, which stay.
            old, new = state.swapaxes(0, axis), rotated.swapaxes(0, axis)
            cos, sin = np.cos(angle), np.sin(angle)
            new[:Y] = old[:Y]
            np.multiply(cos, old[Y:], out=new[Y:])
            new[Y] += sin * old[X]
            new[X] -= sin * old[Y]
            state = rotated
    return state


def per_spin(left: Array, right: Array, state: Array) -> Array:
    """Apply one linear map to each spin: Σ left[a, i] · state[i, j] · right[b, j], (m, n, ...).

    `left` is (m, k, ...) and `right` is (n, k, ...). They read the first k components of a spin.
    """
    size = left.shape[1]
    if left.ndim == right.ndim == state.ndim == 2:  # no batch
        return left.dot(state[:size, :size]).dot(right.T)
    # With the batch axes innermost, einsum's loops are long.
    left_applied = np.einsum("ai...,ij...->aj...", left, np.ascontiguousarray(state[:size, :size]))
    return np.einsum("aj...,bj...->ab...", left_applied, right)
