"""Multiply maps that are already known: instant ones, and the propagators of pieces.

They act on row vectors, so the earlier one stands on the left. ``...`` is the batch.
"""

import numpy as np

from .._support.arrays import Array


def apply(vectors: Array, matrix: Array) -> Array:
    """Return `vectors` (count, size, ...) · `matrix` (size, size, ...)."""
    if matrix.size > len(matrix) ** 2:
        return np.einsum("ci...,ij...->cj...", vectors, matrix)
    flat = vectors.reshape(*vectors.shape[:2], -1)
    return (matrix.reshape(len(matrix), -1).T @ flat).reshape(vectors.shape)


def whole(matrices: Array) -> Array:
    """Return the product of all `matrices` (count, ..., n, n), by joining neighbours in pairs."""
    while len(matrices) > 1:
        pairs = matrices[:-1:2] @ matrices[1::2]
        if len(matrices) % 2:
            pairs[-1] = pairs[-1] @ matrices[-1]
        matrices = pairs
    return matrices[0]


def running(matrices: Array) -> Array:
    """Return for each of `matrices` (count, ..., n, n) the product up to and with it.

    This is a parallel prefix scan, so it takes only about 2 log₂(count) calls of NumPy.
    """
    if len(matrices) == 1:
        return matrices
    out = np.empty_like(matrices)
    out[0] = matrices[0]
    out[1::2] = running(matrices[:-1:2] @ matrices[1::2])
    out[2::2] = out[1:-1:2] @ matrices[2::2]
    return out
