"""The Taylor series method for dv/dt = v · Σ_f g_f(t) G_f, in plain NumPy.

Time is cut into *slices*. In each, x runs from 0 to 1, and every function g_f, times the slice's
width, is a polynomial Σⱼ g_fj xʲ. The *terms* of the solution v(x) = Σₘ vₘ xᵐ then obey

    (m + 1) vₘ₊₁ = Σ_f (Σⱼ g_fj vₘ₋ⱼ) G_f,

which takes one sparse product for each order m. `taylor_kernel` is the same loop, compiled, and
takes the same arguments. This one serves until that is loaded.

All numbers are real. A *trajectory* is one vector of one member of the batch, and a member's
trajectories are neighbours. A first axis marked ``rows`` is shared out evenly among them: it has
one row for all, or one for each member, or one for each equal part of a member's trajectories.

A vector has `size` entries. A *readout* is a matrix that is applied to each output, and *readings*
are the entries of the result.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._support import progress
from .._support.arrays import Array

# A dense product with up to this many entries takes less time than SciPy needs to start one.
_MAX_DENSE_ENTRIES = 2**14


class SparseRows(NamedTuple):
    """Matrices with one pattern, in compressed sparse row (CSR) form. They act on columns."""

    #: (matrix rows + 1,) and (entries,), both uint32.
    row_starts: Array
    columns: Array
    #: (rows, entries): the values of each matrix.
    values: Array

    def block_diagonal(self, width: int) -> csr_array:
        """Return one matrix that has all of these, each with `width` columns, on its diagonal."""
        count, entries = self.values.shape
        block = np.arange(count)[:, None]
        row_starts = np.append(self.row_starts[:-1] + entries * block, entries * count)
        columns = (self.columns + width * block).ravel()
        shape = (len(row_starts) - 1, count * width)
        return csr_array((self.values.ravel(), columns, row_starts), shape)


#: In place of a readout, this asks for the whole state.
NO_READOUT = SparseRows(np.zeros(1, np.uint32), np.zeros(0, np.uint32), np.zeros((1, 0)))


class Slices(NamedTuple):
    """Some slices in a row."""

    #: (rows, slices + 1): their times.
    edges: Array
    #: (rows, slices, functions, j): the coefficients g_fj.
    polynomials: Array
    #: (slices, functions): the highest j at which any row's g_fj is not zero.
    degrees: Array
    #: (slices, j): a bound on the norm of Σ_f g_fj G_f, for all rows.
    norm_bounds: Array
    #: After this order, the rest of the series is below `tolerance` · ‖v₀‖ for any v₀.
    max_order: int
    tolerance: float


class Outputs(NamedTuple):
    """Where the solution is wanted. A time on the edge between two slices is in the earlier one."""

    #: (rows, times), rising, and the place of each along the `path`.
    times: Array
    places: Array
    #: One matrix (readings, size) that is applied to each state, or `NO_READOUT`.
    readout: SparseRows
    #: (trajectories, times, readings): room for the result.
    path: Array

    def read(self, states: Array) -> Array:
        """Return the readout of `states` (..., size), as (..., readings)."""
        if self.readout is NO_READOUT:
            return states
        size = states.shape[-1]
        readings = (self.readout.block_diagonal(size) @ states.reshape(-1, size).T).T
        return readings.reshape(*states.shape[:-1], self.path.shape[2])

    def write(self, edges: Array, rows: int, readings_at: Callable[[Array], Array]) -> None:
        """Write the outputs that lie in the one slice between `edges` (rows, 2).

        `readings_at` takes positions x in the slice, (`rows`, times), and returns the readings
        there, (`rows`, times, trajectories of a row, readings).
        """
        edges, times, places = (
            np.repeat(array, rows // len(array), axis=0)
            for array in (edges, self.times, self.places)
        )
        low, high = edges[:, :1], edges[:, 1:]
        is_inside = (low < times) & (times <= high)
        # Only those times are evaluated at which some row is inside. Other rows get x = 0.
        used = np.flatnonzero(is_inside.any(axis=0))
        if len(used):
            is_inside, times, places = is_inside[:, used], times[:, used], places[:, used]
            x = np.divide(times - low, high - low, np.zeros(times.shape), where=is_inside)
            path = self.path.reshape(rows, len(self.path) // rows, *self.path.shape[1:])
            path[np.nonzero(is_inside)[0], :, places[is_inside]] = readings_at(x)[is_inside]


def march(
    generator: SparseRows, slices: Slices, outputs: Outputs, states: Array, changes: Array
) -> None:
    """Take `states` (trajectories, size) through the `slices` in place, and write the `outputs`.

    `generator` has, for each member, the transposes of all G_f side by side. What is added to
    `states` is also added to `changes`, where a small change keeps all its digits.
    """
    members, (trajectories, size) = len(generator.values), states.shape
    # `powers` counts the j.
    functions, powers = slices.polynomials.shape[2:]
    # One matrix for all members, so that an order takes one product.
    matrix = generator.block_diagonal(functions * size)
    matrix = matrix.toarray() if math.prod(matrix.shape) <= _MAX_DENSE_ENTRIES else matrix
    rows, orders = max(members, len(outputs.times)), slices.max_order + 1
    terms = np.empty((members, orders, size, trajectories // members))
    flat_terms = terms.reshape(members, orders, -1)  # (members, m, size · vectors)

    for index in progress.each(range(slices.edges.shape[1] - 1)):
        terms[:, 0] = states.reshape(members, -1, size).swapaxes(1, 2)
        falling = slices.polynomials[:, index, :, ::-1]  # (rows, functions, j), highest j first
        for m in range(slices.max_order):
            # Σⱼ g_fj vₘ₋ⱼ for each f, and then the recurrence.
            used = min(m + 1, powers)
            sums = falling[..., -used:] @ flat_terms[:, m + 1 - used : m + 1]
            product = matrix @ sums.reshape(members * functions * size, -1)
            np.divide(product.reshape(members, size, -1), m + 1, out=terms[:, m + 1])

        # The terms as (m, rows of the outputs, trajectories of a row, size).
        series = terms.transpose(1, 0, 3, 2).reshape(orders, rows, -1, size)
        outputs.write(slices.edges[:, index : index + 2], rows, partial(_read_at, outputs, series))
        # v(1) − v₀ is the sum of all later terms. The smallest are added first.
        change = series[:0:-1].sum(axis=0).reshape(states.shape)
        states += change
        changes += change


def _read_at(outputs: Outputs, series: Array, x: Array) -> Array:
    """Return the readout of Σₘ `series`[m] · xᵐ at `x` (rows, times). It acts on the terms."""
    powers = x[..., None] ** np.arange(len(series))  # (rows, times, m)
    read_terms = outputs.read(series).swapaxes(0, 1)  # (rows, m, trajectories of a row, readings)
    readings = powers @ read_terms.reshape(*read_terms.shape[:2], -1)
    return readings.reshape(*x.shape, *read_terms.shape[2:])
