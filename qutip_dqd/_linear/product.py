"""Apply maps that are already known: instant ones, and the propagators of pieces."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._support.arrays import Array
from . import exponential

#: Joins two stacks of matrices (..., n, n): `exponential.product`, or `compose` for changes.
Join: TypeAlias = Callable[[Array, Array], Array]


def apply(vectors: Array, matrix: Array) -> Array:
    """Return `vectors` (count, size, ...) · `matrix` (size, size, ...)."""
    if matrix.size > len(matrix) ** 2:
        return np.einsum("ci...,ij...->cj...", vectors, matrix)
    flat = vectors.reshape(*vectors.shape[:2], -1)
    return (matrix.reshape(len(matrix), -1).T @ flat).reshape(vectors.shape)


def whole(matrices: Array, join: Join = exponential.product) -> Array:
    """Return the product of `matrices` (count, ..., n, n) in turn, joining neighbours in pairs."""
    while len(matrices) > 1:
        joined = join(matrices[:-1:2], matrices[1::2])
        if len(matrices) % 2:
            joined[-1] = join(joined[-1], matrices[-1])
        matrices = joined
    return matrices[0]


def running(matrices: Array, join: Join = exponential.product) -> Array:
    """Return for each of `matrices` (count, ..., n, n) the product up to and with it."""
    if len(matrices) == 1:
        return matrices
    out = np.empty_like(matrices)
    out[0] = matrices[0]
    out[1::2] = running(join(matrices[:-1:2], matrices[1::2]), join)
    out[2::2] = join(out[1:-1:2], matrices[2::2])
    return out
