"""QuTiP's Liouvillian of the 36-level operators, restricted to the elements that can be non-zero.

The levels are nine places of the two electrons, times four spin states. Coherences between places
never arise, so the state is nine blocks of 4 × 4. As a vector it has 144 elements: block after
block, each stacked by columns. The first 16 are those in the dots.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import qutip
from scipy import sparse

from .._support.arrays import Array
from .operators import Product

#: The number of elements in the dots, and in all places.
IN_DOTS, EVERYWHERE = 16, 144
# Where each element lies in QuTiP's column-stacked density matrix of 36 levels.
_PLACE, _COLUMN, _ROW = np.indices((9, 4, 4)).reshape(3, -1)
_ELEMENTS = 36 * (4 * _PLACE + _COLUMN) + 4 * _PLACE + _ROW


class Contribution(NamedTuple):
    """weight · −i[A, ρ] for an operator A, or if `is_jump` weight times its Lindblad dissipator."""

    operator: Product
    weight: float
    is_jump: bool = False


@cache
def _unit_entries(product: Product, is_jump: bool) -> tuple[Array, Array, Array]:
    """Return the rows, columns and values of a contribution with a weight of 1."""
    operator = product.qobj()
    full = qutip.lindblad_dissipator(operator) if is_jump else qutip.liouvillian(operator)
    kept = full.to("csr").data_as("csr_matrix")[_ELEMENTS][:, _ELEMENTS].tocoo()
    return kept.row, kept.col, kept.data


def superoperator(contributions: list[Contribution], size: int) -> qutip.Qobj:
    """Return their sum on the first `size` elements, which QuTiP takes for a 4 × 4 or 12 × 12 ρ."""
    matrix = np.zeros((size, size), complex)
    for product, weight, is_jump in contributions:
        rows, columns, values = _unit_entries(product, is_jump)
        inside = columns < size
        matrix[rows[inside], columns[inside]] += weight * values[inside]
    side = [math.isqrt(size)]
    return qutip.Qobj(sparse.csr_matrix(matrix), dims=[[side, side]] * 2, superrep="super")
