"""The spin pair as 16 real numbers, r[a, b] = tr(ρ σa ⊗ σb), in the order 1, z, y, x.

In this order r[:2, :2] holds the populations, and one spin's Bloch equations are tridiagonal.
With places, component 4·place + a of each side gives the nine blocks as one 12 × 12 matrix.
"""

from collections.abc import Sequence

import numpy as np

from .._support.arrays import Array, Real, components_last, joint_shape, nonzero, shape_of

ONE, Z, Y, X = range(4)
SINGLE = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]], [[0, 1], [1, 0]]])
#: σa ⊗ σb, shape (16, 4, 4).
PRODUCTS = np.einsum("aij,bkl->abikjl", SINGLE, SINGLE).reshape(16, 4, 4)
#: True for the twelve components that are coherences.
COHERENT = np.maximum.outer(np.arange(4), np.arange(4)) >= Y
#: From one spin's (1, z) to its populations (↑, ↓).
TO_POPULATIONS = np.array([[0.5, 0.5], [0.5, -0.5]])
#: A turn of one spin about z by α is r · (parts[0] + cos α · parts[1] + sin α · parts[2]).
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
    flat = np.ascontiguousarray(rho, complex).reshape(-1, 16).view(float)
    return _FROM_MATRIX.dot(flat.T).reshape(4, 4, *rho.shape[:-2])


def to_matrix(state: Array) -> Array:
    """Return the density matrices (..., 4, 4) of components (4, 4, ...)."""
    flat = components_last(state, 2).reshape(-1, 16)
    return (flat @ _TO_MATRIX).view(complex).reshape(*state.shape[2:], 4, 4)


def product_states() -> tuple[Array, Array]:
    """Return 16 states ρ[p, q], (4, 4, 4, 4), whose fate fixes that of all, and their shares.

    The state with the components r is Σ shares[p, q, a, b] · r[a, b] · ρ[p, q].
    """
    # As columns, one spin's states: unpolarized, and along z, y and x.
    single = np.array([[1.0, 1, 1, 1], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    inverse = np.linalg.inv(single)
    rho = to_matrix(np.einsum("ap,bq->abpq", single, single))
    return rho, np.einsum("pa,qb->pqab", inverse, inverse)


def rotate(state: Array, left: Real, right: Real) -> Array:
    """Rotate each spin of `state` (4, 4, ...) about z by its angle."""
    return rotate_spins(state, (left, right), 0)


def rotate_spins(state: Array, angles: Sequence[Real], first: int) -> Array:
    """The same for any number of spins, whose axes begin at `first` and come before the batch."""
    lead = first + len(angles)
    for axis, angle in enumerate(angles, first):
        if nonzero(angle):
            shape = state.shape[:lead] + joint_shape(state.shape[lead:], shape_of(angle))
            out = np.empty(shape)
            old, new = state.swapaxes(0, axis), out.swapaxes(0, axis)
            cos, sin = np.cos(angle), np.sin(angle)
            new[:Y] = old[:Y]
            np.multiply(cos, old[Y:], out=new[Y:])
            new[Y] += sin * old[X]
            new[X] -= sin * old[Y]
            state = out
    return state


def per_spin(left: Array, right: Array, state: Array) -> Array:
    """Apply one map to each spin: `left` (m, k, ...) and `right` (n, k, ...) give (m, n, ...)."""
    size = left.shape[1]
    if left.ndim == right.ndim == state.ndim == 2:
        return left.dot(state[:size, :size]).dot(right.T)
    # With the batch axes innermost, einsum's loops are long.
    half = np.einsum("ai...,ij...->aj...", left, np.ascontiguousarray(state[:size, :size]))
    return np.einsum("aj...,bj...->ab...", half, right)
