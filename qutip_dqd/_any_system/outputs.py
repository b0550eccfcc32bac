"""Turn elements of ρ into the states and the expectation values that QuTiP would give."""

import math
from typing import Any

import numpy as np
import qutip
from scipy.sparse import csr_array

from .._support import progress, resources, tiling
from .._support.arrays import Array, Tile
from . import evolution, limits, sparse
from .reading.batch import Batch
from .reading.equation import Equation, OperatorList
from .sparse import Entries


class Readout:
    """The operators among the `e_ops`, which need only the elements that they read.

    Attributes
    ----------
    linear, called : dict
        Those operators, and the other `e_ops`, which are called with each state as in QuTiP.
    entries : Entries
        Their label counts the sums, one for each operator and each of its coefficients.
    owners, functions : ndarray
        For each sum, its operator, and its coefficient or 0.
    """

    def __init__(self, equation: Equation, e_ops: dict[Any, Any], time: float = 0.0) -> None:
        """`e_ops` is the attribute of a ``qutip.Result``. They may be called at `time`."""
        self._equation = equation
        self.linear = {key: e.op for key, e in e_ops.items() if self._is_linear(key, e.op)}
        self.called = {key: e for key, e in e_ops.items() if key not in self.linear}
        named = {f"e_ops[{key!r}]": operator for key, operator in self.linear.items()}
        self.operators = OperatorList(named, Batch({}, ()), np.full(2, time))
        entries, function = self.operators.weighted
        count = 1 + len(self.operators.signals)
        sums, label = sparse.distinct(entries.label * count + function)
        self.owners, self.functions = np.divmod(sums, count)
        self.entries = entries._replace(label=label)

    def _is_linear(self, key: Any, e_op: Any) -> bool:
        equation = self._equation
        if not isinstance(e_op, qutip.Qobj | qutip.QobjEvo) or e_op.issuper:
            return False
        if e_op._dims is not equation.dims and e_op._dims != equation.dims:
            raise ValueError(
                f"e_ops[{key!r}] must be an operator with the dims {equation.dims.as_list()}, "
                f"got a {e_op.type} with dims {e_op.dims}"
            )
        summands = [] if isinstance(e_op, qutip.Qobj) else e_op.to_list()
        plain = all(isinstance(s, qutip.Qobj) or isinstance(s[0], qutip.Qobj) for s in summands)
        return plain and (equation.is_ket or equation.is_matrix)

    @property
    def wanted(self) -> Array | None:
        """The elements that are read, or None for all."""
        _, row, column, _ = self.entries
        if self.called or not self.linear:
            return None
        if self._equation.is_ket:
            return sparse.union(row, column)
        return sparse.union(column + self._equation.levels * row)

    def matrix(self, elements: Array) -> Any:
        """Return the matrix (sums, elements) that gives tr(Aρ) from the elements as held."""
        label, row, column, value = self.entries
        entries = Entries(label, label, column + self._equation.levels * row, value)
        if self._equation.is_real:
            # With v = Re ρ + Im ρ, ρ = (1 + i)/2 v + (1 − i)/2 vᵀ.
            mirror = entries._replace(column=self._equation.transposed(entries.column))
            halves = entries._replace(value=value * (0.5 + 0.5j))
            entries = sparse.concatenate([halves, mirror._replace(value=value * (0.5 - 0.5j))])
        places, present = sparse.locate(elements, entries.column)
        entries = entries._replace(column=places).take(present)
        return _matrix(entries, len(self.owners), len(elements))

    def sums(self, elements: Array, values: Array) -> Array:
        """Return the sums (sums, count) for `values` (elements, count)."""
        if not self._equation.is_ket:
            return self.matrix(elements) @ values
        # ⟨ψ|A|ψ⟩ from those rows of Aψ that each sum needs.
        label, row, column, value = self.entries
        bra, in_bra = sparse.locate(elements, row)
        places, present = sparse.locate(elements, column)
        rows, targets = sparse.distinct((label * len(elements) + bra)[present & in_bra])
        entries = Entries(label, row, places, value).take(present & in_bra)
        matrix = _matrix(entries._replace(row=targets), len(rows), len(elements))
        label, bra = np.divmod(rows, max(len(elements), 1))
        firsts = np.flatnonzero(np.diff(label, prepend=-1))
        sums = np.zeros((len(self.owners), values.shape[1]), complex)
        most = tiling.WORKING_NUMBERS // (len(rows) + 1) + 1
        for first in range(0, values.shape[1] if len(rows) else 0, most):
            own = values[:, first : first + most]
            products = (matrix @ own) * own[bra].conj()
            sums[label[firsts], first : first + most] = np.add.reduceat(products, firsts)
        return sums

    def is_real(self, key: Any) -> bool:
        """Return whether an operator's expectation value is known to be real."""
        e_op, equation = self.linear[key], self._equation
        is_hermitian = isinstance(e_op, qutip.Qobj) and e_op.isherm
        return is_hermitian and (equation.is_ket or equation.is_real)

    def typed(self, key: Any, values: Array) -> Array:
        """Return an operator's expectation `values` as real numbers if QuTiP would."""
        e_op, equation = self.linear[key], self._equation
        if not np.iscomplexobj(values) or self.is_real(key):
            return values.real
        if not (isinstance(e_op, qutip.QobjEvo) or (e_op.isherm and equation.starts_hermitian)):
            return values
        # The imaginary part is compared with the value, or with the operator if that is larger.
        owners, functions = self.owners[self.entries.label], self.functions[self.entries.label]
        steady = self.entries.value[(owners == list(self.linear).index(key)) & (functions == 0)]
        size = np.abs(steady).max(initial=0.0) * np.abs(equation.initial).max(initial=1e-300)
        is_real = np.abs(values.imag).max() <= 1e-12 * max(size, np.abs(values).max())
        return values.real if is_real else values


def _matrix(entries: Entries, rows: int, columns: int) -> Any:
    """Return a matrix in the form that multiplies quickest: dense or sparse, and real if it can."""
    _, row, column, value = entries
    if rows * columns < 10 * len(value) + 4096:
        matrix = np.zeros((rows, columns), complex)
        np.add.at(matrix, (row, column), value)
        return matrix if matrix.imag.any() else np.ascontiguousarray(matrix.real)
    compressed = csr_array((value, (row, column)), (rows, columns))
    return compressed if compressed.data.imag.any() else compressed.real


def matrices(equation: Equation, elements: Array, values: Array) -> Array:
    """Return states (..., rows, columns) from `values` (columns, elements, ...) as held."""
    batch = values.shape[2:]
    stacked = np.zeros((*batch, len(values), equation.size), values.dtype)
    stacked[..., elements] = np.moveaxis(values, (0, 1), (-2, -1))
    if equation.is_matrix:
        stacked = stacked.reshape(*batch, equation.levels, equation.levels)
    if equation.is_real:
        return (0.5 + 0.5j) * stacked.swapaxes(-1, -2) + (0.5 - 0.5j) * stacked
    return stacked.swapaxes(-1, -2)


def qobj(equation: Equation, matrix: Array) -> qutip.Qobj:
    """Return one state as QuTiP's object."""
    data, isherm = qutip.data.Dense(matrix), equation.is_real or None
    return qutip.Qobj(data, dims=equation.state_dims, isherm=isherm, copy=False)


class Outputs:
    """Collects what is asked for at the rising `times`, for all members.

    Attributes
    ----------
    states : ndarray
        If they are stored: (..., times, rows, columns) for a batch, and else a Qobj for each time.
    """

    def __init__(
        self, equation: Equation, e_ops: dict[Any, Any], times: Array, store: bool, batched: bool
    ) -> None:
        self._equation, self.times, self._store, self._batched = equation, times, store, batched
        self._readout = readout = Readout(equation, e_ops, times[0])
        self.calls_back = bool(readout.called)
        shape = *equation.batch.shape, len(times)
        if store:
            resources.require_memory("states", (*shape, *equation.state_dims.shape), 16)
        # Without a batch, each value ends up as a Python number in a list.
        resources.require_memory("e_ops", (len(e_ops), *shape), 16 if batched else 48)
        self.states = np.empty(0)
        if store:
            own = equation.state_dims.shape if batched else ()
            self.states = np.empty((*shape, *own), complex if batched else object)
        dtype = float if all(map(readout.is_real, readout.linear)) else complex
        self._expected = np.zeros((len(readout.linear), *shape), dtype)
        self._called = {key: np.empty(shape, object) for key in readout.called}
        signals = readout.operators.signals
        sampled = [signal.sample(times, Batch({}, ()))[:, 0] for signal in signals]
        self._coefficients = np.array([np.ones(len(times)), *sampled]) if signals else None

    def wanted(self, normalize: bool) -> Array | None:
        """Return the elements that are read, or None for all."""
        equation, wanted = self._equation, self._readout.wanted
        if self._store or (normalize and equation.is_ket) or (wanted is None and self.calls_back):
            return None
        populations = equation.populations[: None if normalize else 0]
        return populations if wanted is None else sparse.union(wanted, populations)

    def record(
        self, tile: Tile, normalize: bool, part: slice, elements: Array, values: Array
    ) -> None:
        """Take a tile's `values` (columns, elements, ..., times) at a `part` of the times."""
        if normalize:
            norms = evolution.norms(self._equation, elements, values[0])
            least = float(np.abs(norms).min())
            limits.doubt(
                1e-16 / max(least, 1e-16),
                f"the state has decayed to {least:.0e}, and normalize_output divides by that",
            )
            values = values / norms
        if self._readout.linear:
            self._expect(self._expected[:, *tile, part], part, elements, values[0])
        if not (self._store or self._called):
            return
        numbers = math.prod(values.shape[2:-1]) * len(values) * self._equation.size
        most = max(tiling.WORKING_NUMBERS // 4 // numbers, 1)
        for first in progress.each(range(0, values.shape[-1], most)):
            states = matrices(self._equation, elements, values[..., first : first + most])
            columns = slice(part.start + first, min(part.start + first + most, part.stop))
            self._keep(states, (*tile, columns))

    def _expect(self, into: Array, part: slice, elements: Array, values: Array) -> None:
        readout = self._readout
        sums = readout.sums(elements, values.reshape(len(values), math.prod(values.shape[1:])))
        sums = sums.reshape(len(sums), *values.shape[1:])
        if self._coefficients is None:
            into[readout.owners] = sums if np.iscomplexobj(into) else sums.real
            return
        for owner, function, own in zip(readout.owners, readout.functions, sums, strict=True):
            into[owner] += own * self._coefficients[function, part]

    def _keep(self, states: Array, where: Tile) -> None:
        if self._store and self._batched:
            self.states[where] = states
        if self._batched and not self._called:
            return
        times = self.times[where[-1]].tolist()
        for index in np.ndindex(states.shape[:-2]):
            state = qobj(self._equation, states[index])
            if self._store and not self._batched:
                self.states[where][index] = state
            for key, e_op in self._readout.called.items():
                self._called[key][where][index] = e_op(times[index[-1]], state)

    def expectations(self, order: Array | slice) -> dict[Any, Any]:
        """Return each of the `e_ops` at the times in this `order`: a list, or a batch's array."""
        found = {key: values[..., order].tolist() for key, values in self._called.items()}
        if self._batched:
            found = {key: np.array(values) for key, values in found.items()}
        for key, values in zip(self._readout.linear, self._expected, strict=True):
            values = self._readout.typed(key, values)[..., order]
            found[key] = values if self._batched else values.tolist()
        return found
