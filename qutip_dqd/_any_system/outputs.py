"""Turn elements of ρ into the states and the expectation values that QuTiP would give."""

from typing import Any

import numpy as np
import qutip
from scipy.sparse import csr_array

from .._support import progress
from .._support.arrays import Array
from . import constant, limits, sparse
from .equation import Equation, Operators


class Outputs:
    """Collects what is asked for at the rising `times`.

    Operators among the `e_ops` are evaluated at all times at once, from just the elements that they
    read. Anything else is called with each state, as in QuTiP.

    Attributes
    ----------
    states : list of Qobj
        Filled if `store` is true.
    """

    def __init__(
        self, equation: Equation, e_ops: dict[Any, Any], times: Array, store: bool, normalize: bool
    ) -> None:
        """`e_ops` is the attribute of a ``qutip.Result``."""
        self._equation, self._times = equation, times
        self._store, self._normalize = store, normalize
        self.states: list[qutip.Qobj] = []

        self._linear = {key: e.op for key, e in e_ops.items() if self._is_linear(key, e.op)}
        self._called = {
            key: (e, list[Any]()) for key, e in e_ops.items() if key not in self._linear
        }
        self._operators = Operators({f"e_ops[{key!r}]": op for key, op in self._linear.items()})
        entries, function = self._operators.terms
        # One sum is taken for each operator and each of its coefficients.
        self._sums, label = sparse.distinct(entries.label * self._operators.width + function)
        self._entries = entries._replace(label=label)
        self._expected = np.zeros((len(self._linear), len(times)), complex)

    def _is_linear(self, key: Any, e_op: Any) -> bool:
        equation = self._equation
        if not isinstance(e_op, qutip.Qobj | qutip.QobjEvo) or e_op.issuper:
            return False
        if e_op._dims is not equation.dims and e_op._dims != equation.dims:
            raise ValueError(
                f"e_ops[{key!r}] must be an operator with the dims {equation.dims.as_list()}, "
                f"got a {e_op.type} with dims {e_op.dims}"
            )
        terms = [] if isinstance(e_op, qutip.Qobj) else e_op.to_list()
        plain = all(
            isinstance(term, qutip.Qobj) or isinstance(term[0], qutip.Qobj) for term in terms
        )
        return plain and (equation.is_ket or equation.is_matrix)

    @property
    def wanted(self) -> Array | None:
        """The elements that are read, or None for all."""
        equation, (_, row, column, _) = self._equation, self._entries
        if self._store or self._called or (self._normalize and equation.is_ket):
            return None
        if equation.is_ket:
            return sparse.union(row, column)
        diagonal = np.arange(equation.levels if self._normalize else 0) * (equation.levels + 1)
        return sparse.union(column + equation.levels * row, diagonal)

    def record(self, part: slice, elements: Array, values: Array) -> None:
        """Take the `values` (times, columns, elements) at a `part` of the times."""
        if self._normalize:
            values = values / self._norms(elements, values[:, 0])[:, None, None]
        if self._linear:
            self._expect(part, elements, values[:, 0])
        if self._store or self._called:
            times = self._times[part].tolist()
            for run in progress.each(range(0, len(times), 64)):
                for time, value in zip(times[run : run + 64], values[run : run + 64], strict=True):
                    state = self._state(elements, value)
                    if self._store:
                        self.states.append(state)
                    for e_op, results in self._called.values():
                        results.append(e_op(time, state))

    def _norms(self, elements: Array, values: Array) -> Array:
        if self._equation.is_ket:
            norms = np.linalg.norm(values, axis=1)
        else:
            norms = values[:, elements % (self._equation.levels + 1) == 0].sum(axis=1)
        least = float(np.abs(norms).min())
        limits.doubt(
            1e-16 / max(least, 1e-16),
            f"the state has decayed to {least:.0e}, and normalize_output divides by that",
        )
        return norms

    def _state(self, elements: Array, value: Array) -> qutip.Qobj:
        equation = self._equation
        stacked = np.zeros((len(value), equation.size), complex)
        stacked[:, elements] = value
        matrix = stacked.reshape(equation.levels, -1) if equation.is_matrix else stacked
        return qutip.Qobj(
            qutip.data.Dense(matrix.T, copy=False),
            dims=equation.state_dims,
            isherm=equation.stays_hermitian or None,
            copy=False,
        )

    def _expect(self, part: slice, elements: Array, values: Array) -> None:
        label, row, column, entry = self._entries
        if self._equation.is_ket:
            # ⟨ψ|A|ψ⟩ from those rows of Aψ that each sum needs.
            bra, in_bra = sparse.locate(elements, row)
            places, present = sparse.locate(elements, column)
            present &= in_bra
            rows, targets = sparse.distinct((label * len(elements) + bra)[present])
            label, bra = np.divmod(rows, len(elements))
        else:
            places, present = sparse.locate(elements, column + self._equation.levels * row)
            label, targets = sparse.distinct(label[present])
        if not len(label):
            return
        matrix = csr_array(
            (entry[present], (targets, places[present])), (len(label), len(elements))
        )
        if 10 * matrix.nnz > len(label) * len(elements):
            matrix = matrix.toarray()
        owner, function = np.divmod(self._sums[label], self._operators.width)
        firsts = np.flatnonzero(np.diff(owner, prepend=-1))
        for cut in constant.parts(len(values), len(label) + self._operators.width):
            terms = matrix @ values[cut].T
            if self._equation.is_ket:
                terms *= values[cut].T[bra].conj()
            if self._operators.signals:
                terms *= self._operators.sample(self._times[part][cut]).T[function]
            if len(firsts) < len(terms):
                terms = np.add.reduceat(terms, firsts)
            self._expected[:, part][owner[firsts], cut] = terms

    def expectations(self, order: Array | None) -> dict[Any, list[Any]]:
        """Return each of the `e_ops` at the times with these numbers, or at all in turn."""
        found = {
            key: values if order is None else [values[k] for k in order]
            for key, (_, values) in self._called.items()
        }
        equation = self._equation
        for (key, e_op), values in zip(self._linear.items(), self._expected, strict=True):
            hermitian = isinstance(e_op, qutip.Qobj) and e_op.isherm
            real = hermitian and (equation.is_ket or equation.stays_hermitian)
            if not real and (
                isinstance(e_op, qutip.QobjEvo) or (hermitian and equation.starts_hermitian)
            ):
                real = np.abs(values.imag).max() <= 1e-12 * self._scale(key)
            values = values.real if real else values
            found[key] = (values if order is None else values[order]).tolist()
        return found

    def _scale(self, key: Any) -> float:
        """Return the size of an expectation value, or of its operator's entries if that is more."""
        number = list(self._linear).index(key)
        entries, function = self._operators.terms
        steady = entries.value[(entries.label == number) & (function == 0)]
        size = np.abs(steady).max(initial=0.0) * np.abs(self._equation.initial).max(initial=0.0)
        return max(size, np.abs(self._expected[number]).max())
