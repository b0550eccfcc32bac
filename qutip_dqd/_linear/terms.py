"""The matrices Mₖ of a table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support.arrays import Array, Real, Shape, magnitude, nonzero
from .._support.lazy import lazy
from .folding import Folding

if TYPE_CHECKING:
    from .table import Angles, Table


class Terms:
    """Dense matrices, which act on row vectors. A subclass may know more about them.

    Attributes
    ----------
    matrices : ndarray
        (terms, size, size, ...), real or complex, as the vectors are. With batch axes, each member
        has matrices of its own.
    """

    def __init__(self, matrices: Array) -> None:
        self.matrices = matrices
        self.size: int = matrices.shape[1]
        self.shape: Shape = matrices.shape[3:]

    @lazy
    def norms(self) -> Array:
        """For each term, a bound on its 2-norm in all members."""
        sizes, count = np.abs(self.matrices), len(self.matrices)
        rows, columns = (sizes.sum(axis).reshape(count, -1).max(axis=1) for axis in (1, 2))
        return np.sqrt(rows) * np.sqrt(columns)

    @property
    def dtype(self) -> Any:
        """Float or complex."""
        return self.matrices.dtype

    @property
    def entries(self) -> float:
        """The work of multiplying a vector by one sum of terms, counted in dense entries."""
        return self.size**2

    def norm(self, weights: Sequence[Any]) -> Real:
        """Return a bound on the 2-norm of Σₖ weights[k] Mₖ."""
        pairs = zip(weights, self.norms.tolist(), strict=True)
        return sum((magnitude(weight) * norm for weight, norm in pairs if nonzero(weight)), 0.0)

    def folded(self, folding: Folding) -> Array:
        """Return the matrices as (members, terms, size, size), with 1 member if all share them."""
        if not self.shape:
            return self.matrices[None]
        return folding.fold(self.matrices, 3, Folding.OPERATOR)

    def combined(self, weights: Array) -> Any:
        """Return Σₖ weights[k] Mₖ for one member, in the form that multiplies quickest."""
        return (weights @ self.matrices.reshape(len(weights), -1)).reshape(self.matrices.shape[1:])

    def rotate(self, vectors: Array, angles: "Angles") -> Array:
        """Return `vectors` in a frame that is turned by `angles`. Plain matrices have no frames."""
        raise NotImplementedError

    def rotation_matrices(self, angles: "Angles") -> Array:
        """Return the same turn as matrices (..., size, size)."""
        raise NotImplementedError

    def shortcut(self, table: "Table", rotations: "Angles", vectors: Array) -> Array | None:
        """Do as `solvers.propagate` does for constant pieces, if a quicker way is known."""
        return None
