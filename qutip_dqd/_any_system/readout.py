"""Expectation values and states, from the elements of ρ in the form in which they are solved.

With N levels, the *element* ρ[i, j] has the number i + N·j, and a ket's elements are its levels. If
``equation.is_real``, the solver holds the real matrix v = Re ρ + Im ρ. That gives a Hermitian ρ as

    ρ = (1 + i)/2 · v + (1 − i)/2 · vᵀ.

An operator among the ``e_ops`` is a sum of constant matrices A, each times 1 or a coefficient that
depends on time. A *reading* is the expectation value of one such A: tr(Aρ), or ⟨ψ|A|ψ⟩.

`Entries` lists the non-zero entries of several matrices, as (label, row, column, value). Each
``sparse.locate`` gives positions in a sorted set, and whether the items are in it at all.

``sparse.distinct`` gives the distinct indices in order, and each index's position among them.
``sparse.where`` turns a mask into an index. A *signal* is a coefficient that depends on time. The
state ``is_ket`` or ``is_matrix`` (one ρ), its ``initial`` values are (vectors, elements), and
``equation.populations`` are the numbers of the ρ[i, i].

An entry's *label* is the index of its matrix, and ``take`` keeps the entries at an index.
``equation.size`` is the number of all elements, and ``starts_hermitian`` tells whether the initial
ρ is Hermitian. `OperatorList` takes operators apart: its ``weighted`` is their entries, and the
coefficient of each. ``tiling.WORKING_NUMBERS`` is the size to which temporary arrays are held.
"""

from typing import Any

import numpy as np
import qutip
from scipy.sparse import csr_array

from .._support import tiling
from .._support.arrays import Array
from . import sparse
from .reading.batch import Batch
from .reading.equation import Equation
from .reading.operators import OperatorList
from .reading.qutip_forms import dimensions
from .sparse import Entries

#: The factor of v in ρ. That of vᵀ is its conjugate.
_REAL_FORM_FACTOR = 0.5 + 0.5j
#: An imaginary part below this share of a value is rounding.
_NEGLIGIBLE_IMAGINARY = 1e-12
#: A sparse product costs as much as a dense one with this many numbers for each entry, and this
#: many more for making the matrix.
_SPARSE_ENTRY_COST, _SPARSE_OVERHEAD = 10, 4096


class Readout:
    """The ``e_ops``, of which the operators need only the elements that they read.

    Attributes
    ----------
    operators, callables : dict
        Those operators, and the other `e_ops`, which are called with each state as in QuTiP.
    signals : list of Signal
        The operators' coefficients that depend on time.
    operator_of, coefficient_of : ndarray
        (readings,): each reading's operator; and 1 + the index of its signal, or 0 for none.
    """

    def __init__(self, equation: Equation, e_ops: dict[Any, Any], time: float = 0.0) -> None:
        """Sort the `e_ops`, and take the operators among them apart into readings.

        `e_ops` is the dict of a ``qutip.Result``, whose items hold the user's object as ``op``.
        `time` is any one at which they may be evaluated.
        """
        self._equation = equation
        self.operators = {key: e.op for key, e in e_ops.items() if self._is_operator(key, e.op)}
        self.callables = {key: e for key, e in e_ops.items() if key not in self.operators}
        named = {f"e_ops[{key!r}]": operator for key, operator in self.operators.items()}
        # They take no arrays of parameters, so the `Batch` is empty. `span` is the first and the
        # last time at which they are evaluated while they are read.
        operator_list = OperatorList(named, Batch(arrays={}, shape=()), span=np.full(2, time))
        self.signals = operator_list.signals
        # The entries are labelled by their operator. Each has a coefficient, as in
        # `coefficient_of`.
        entries, coefficient = operator_list.weighted
        coefficients = 1 + len(self.signals)
        # Each distinct pair (operator, coefficient) is one reading.
        pairs, reading = sparse.distinct(entries.label * coefficients + coefficient)
        self.operator_of, self.coefficient_of = np.divmod(pairs, coefficients)
        #: The entries of all A, labelled by their reading.
        self._entries = entries._replace(label=reading)

    def _is_operator(self, key: Any, e_op: Any) -> bool:
        """Return whether one of the ``e_ops`` is a sum of readings. Refuse wrong dims."""
        equation = self._equation
        if not isinstance(e_op, qutip.Qobj | qutip.QobjEvo) or e_op.issuper:
            return False
        if dimensions(e_op) != equation.dims:
            raise ValueError(
                f"e_ops[{key!r}] must be an operator with the dims {equation.dims.as_list()}, "
                f"got a {e_op.type} with dims {e_op.dims}"
            )
        # A summand is a Qobj, [Qobj, coefficient], or [function that returns a Qobj, args].
        summands = [] if isinstance(e_op, qutip.Qobj) else e_op.to_list()
        has_function = any(
            isinstance(s, list) and not isinstance(s[0], qutip.Qobj) for s in summands
        )
        # A propagator has several columns, and so several initial vectors.
        is_one_state = equation.is_matrix or (equation.is_ket and len(equation.initial) == 1)
        return is_one_state and not has_function

    @property
    def wanted(self) -> Array | None:
        """The sorted elements that are read, or None for all."""
        _, row, column, _ = self._entries
        if self.callables or not self.operators:
            return None
        if self._equation.is_ket:
            return sparse.union(row, column)
        return sparse.union(column + self._equation.levels * row)

    def matrix(self, elements: Array, with_trace: bool = False) -> Any:
        """Return the matrix (readings, elements) that gives each tr(Aρ) = Σ A[j, i] ρ[i, j].

        Its columns are the sorted `elements` that are solved, and all others count as 0.
        `with_trace` adds tr ρ as a last reading.
        """
        levels, readings = self._equation.levels, len(self.operator_of)
        reading, j, i, value = self._entries
        # The row of an entry is its reading, and its column is still an element's number.
        parts = [Entries(reading, reading, i + levels * j, value)]
        if self._equation.is_real:
            direct = parts[0]._replace(value=value * _REAL_FORM_FACTOR)
            transposed = j + levels * i, value * _REAL_FORM_FACTOR.conjugate()
            parts = [direct, Entries(reading, reading, *transposed)]
        if with_trace:
            last = np.full(levels, readings)
            parts.append(Entries(last, last, self._equation.populations, np.ones(levels)))
        entries = sparse.concatenate(parts)
        positions, is_solved = sparse.locate(elements, entries.column)
        entries = entries._replace(column=positions).take(sparse.where(is_solved))
        return _quickest_matrix(entries, readings + with_trace, len(elements))

    def readings(self, elements: Array, states: Array) -> Array:
        """Return the readings (readings, count) of `count` states, from their values at `elements`.

        `states` is (elements, count). For kets a reading is Σ ψ[row]* A[row, column] ψ[column].
        """
        if not self._equation.is_ket:
            return self.matrix(elements) @ states
        reading, row, column, value = self._entries
        row, has_row = sparse.locate(elements, row)
        column, has_column = sparse.locate(elements, column)
        entries = Entries(reading, row, column, value).take(sparse.where(has_row & has_column))

        # Stack the rows of all A that are not empty, so that one product gives each Aψ.
        keys, stacked_row = sparse.distinct(entries.label * len(elements) + entries.row)
        stack = _quickest_matrix(entries._replace(row=stacked_row), len(keys), len(elements))
        reading, row = np.divmod(keys, max(len(elements), 1))  # of each stacked row
        # This matrix of ones adds up ψ[row]* (Aψ)[row] over the rows of each A.
        summing = Entries(reading, reading, np.arange(len(keys)), np.ones(len(keys)))
        sum_by_reading = _quickest_matrix(summing, len(self.operator_of), len(keys))

        out = np.empty((len(self.operator_of), states.shape[1]), complex)
        # A few states at once, so that the products (stacked rows, states) stay small.
        for chunk in tiling.chunks(states.shape[1], tiling.WORKING_NUMBERS // (len(keys) + 1)):
            kets = states[:, chunk]
            out[:, chunk] = sum_by_reading @ (kets[row].conj() * (stack @ kets))
        return out

    def is_real(self, key: Any) -> bool:
        """Return whether an operator's expectation value is known to be real."""
        e_op, equation = self.operators[key], self._equation
        is_hermitian = isinstance(e_op, qutip.Qobj) and e_op.isherm
        return is_hermitian and (equation.is_ket or equation.is_real)

    def typed(self, key: Any, values: Array) -> Array:
        """Return an operator's expectation `values` as real numbers if QuTiP would."""
        e_op, equation = self.operators[key], self._equation
        if not np.iscomplexobj(values) or self.is_real(key):
            return values.real
        may_be_real = isinstance(e_op, qutip.QobjEvo) or (e_op.isherm and equation.starts_hermitian)
        if not may_be_real:
            return values
        # Rounding scales with the values, or with the constant matrix times ρ if that is larger.
        is_its_operator = self.operator_of == list(self.operators).index(key)
        is_its_constant = is_its_operator & (self.coefficient_of == 0)  # (readings,)
        constant = self._entries.value[is_its_constant[self._entries.label]]
        scale = np.abs(constant).max(initial=0.0) * np.abs(equation.initial).max(initial=0.0)
        rounding = _NEGLIGIBLE_IMAGINARY * max(scale, np.abs(values).max())
        return values.real if np.abs(values.imag).max() <= rounding else values


def _quickest_matrix(entries: Entries, rows: int, columns: int) -> Any:
    """Return a matrix in the form that multiplies quickest: dense or sparse, and real if it can."""
    _, row, column, value = entries
    if rows * columns < _SPARSE_ENTRY_COST * len(value) + _SPARSE_OVERHEAD:
        matrix = np.zeros((rows, columns), complex)
        np.add.at(matrix, (row, column), value)
        return matrix if matrix.imag.any() else np.ascontiguousarray(matrix.real)
    compressed = csr_array((value, (row, column)), (rows, columns))
    return compressed if compressed.data.imag.any() else compressed.real


def full_states(equation: Equation, elements: Array, values: Array) -> Array:
    """Return states (..., rows, columns) as ``Qobj.full`` does.

    `values` is (vectors, elements, ...). A ket or a density matrix is one vector, and a propagator
    has one for each of its columns.
    """
    batch = values.shape[2:]
    # Elements are numbered column by column, so filling them in gives the transposed matrix.
    transposed = np.zeros((*batch, len(values), equation.size), values.dtype)
    transposed[..., elements] = np.moveaxis(values, (0, 1), (-2, -1))
    if equation.is_matrix:
        transposed = transposed.reshape(*batch, equation.levels, equation.levels)
    states = transposed.swapaxes(-1, -2)
    if equation.is_real:
        return _REAL_FORM_FACTOR * states + _REAL_FORM_FACTOR.conjugate() * transposed
    return states


def qobj(equation: Equation, matrix: Array) -> qutip.Qobj:
    """Return one state as QuTiP's object."""
    data, isherm = qutip.data.Dense(matrix), equation.is_real or None
    return qutip.Qobj(data, dims=equation.state_dims, isherm=isherm, copy=False)


def norms(equation: Equation, elements: Array, values: Array) -> Array:
    """Return the norms of kets, or the traces of matrices, from `values` (elements, ...)."""
    if equation.is_ket:
        return np.linalg.norm(values, axis=0)
    is_population = elements % (equation.levels + 1) == 0
    return values[is_population].sum(axis=0)
