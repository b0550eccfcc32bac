"""The matrices Mₖ of the equation dv/dt = v · Σₖ wₖ(t) Mₖ, each of which is called a *term*.

They act on row vectors, (count, size, ...). In a shape, ``...`` is the batch. A *member* is one
entry of the batch. A *piece* is the time between two switches, and a *table* is a row of pieces,
with their weights wₖ.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._kernel import choice
from .._support.arrays import Array, Real, Shape, magnitude, nonzero
from .._support.lazy import lazy

if TYPE_CHECKING:
    from .table import Angles, Table


class Nonzeros(NamedTuple):
    """The non-zero entries of the terms as real matrices, sorted by their column.

    For complex terms, a vector's real and imaginary parts alternate, so the size is doubled.
    """

    #: Each (entries,).
    term: Array
    row: Array
    column: Array
    #: (entries, ...).
    value: Array


def real_form(matrices: Array) -> Array:
    """Return `matrices` (k, n, m, ...) as real ones, for vectors whose two parts alternate.

    An entry a + ib becomes the block [[a, b], [−b, a]]. Real matrices are returned as they are.
    """
    if not np.iscomplexobj(matrices):
        return matrices
    count, rows, columns, *batch = matrices.shape
    blocks = np.empty((count, 2 * rows, 2 * columns, *batch))
    blocks[:, 0::2, 0::2] = blocks[:, 1::2, 1::2] = matrices.real
    blocks[:, 0::2, 1::2] = matrices.imag
    blocks[:, 1::2, 0::2] = -matrices.imag
    return blocks


class Terms:
    """Dense terms. A subclass may hold them otherwise, or know more about them.

    Attributes
    ----------
    matrices : ndarray
        (terms, size, size, ...), real or complex. With batch axes, each member has its own.
    shape : tuple
        Those batch axes.
    may_be_dense : bool
        Whether there is room for matrices of size², such as a propagator.
    on_kernel, is_seeded : bool
        Whether the compiled kernel has been chosen for the request already, and whether its result
        comes from a seed, and so must not depend on what ran before.
    """

    may_be_dense, on_kernel, is_seeded = True, False, False

    def __init__(self, matrices: Array, on_kernel: bool = False, is_seeded: bool = False) -> None:
        self.matrices, self.on_kernel, self.is_seeded = matrices, on_kernel, is_seeded
        self.size: int = matrices.shape[1]
        self.shape: Shape = matrices.shape[3:]

    @property
    def dtype(self) -> Any:
        """Float or complex."""
        return self.matrices.dtype

    @lazy
    def nonzeros(self) -> Nonzeros:
        """The entries that are not zero in some member."""
        matrices = real_form(self.matrices)
        is_used: Any = matrices.any(axis=tuple(range(3, matrices.ndim)))  # (terms, rows, columns)
        column, term, row = np.nonzero(is_used.transpose(2, 0, 1))
        return Nonzeros(term, row, column, matrices[term, row, column])

    @lazy
    def norms(self) -> Array:
        """For each term, a bound on its 2-norm in all members: √(‖M‖₁ ‖M‖∞)."""
        magnitudes, count = np.abs(self.matrices), len(self.matrices)
        one_norms = magnitudes.sum(axis=1).reshape(count, -1).max(axis=1)
        infinity_norms = magnitudes.sum(axis=2).reshape(count, -1).max(axis=1)
        return np.sqrt(one_norms) * np.sqrt(infinity_norms)

    def norm(self, weights: Sequence[Any]) -> Real:
        """Return a bound on the 2-norm of Σₖ cₖ Mₖ, for any |cₖ| ≤ |weights[k]|."""
        pairs = zip(weights, self.norms.tolist(), strict=True)
        return sum((magnitude(weight) * norm for weight, norm in pairs if nonzero(weight)), 0.0)

    def is_kernel_worthwhile(self, numpy_seconds: float) -> bool:
        """Return whether steps that would take NumPy so long should run on the compiled kernel."""
        return self.on_kernel or choice.is_worthwhile(numpy_seconds, reproducible=self.is_seeded)

    def is_stepped(self, piece: "Table", vectors: Array) -> bool:
        """Return whether a constant piece is better solved by steps than by an exponential."""
        return False

    def rotate(self, vectors: Array, angles: "Angles") -> Array:
        """Return `vectors` in a frame that is rotated by `angles`. Plain terms have no frames."""
        raise NotImplementedError

    def rotation_matrices(self, angles: "Angles") -> Array:
        """Return the same rotation as matrices (..., size, size)."""
        raise NotImplementedError

    def shortcut(self, table: "Table", rotations: "Angles", vectors: Array) -> Array | None:
        """Do as `solvers.propagate` does for constant pieces, if a better way is known."""
        return None
