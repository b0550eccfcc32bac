"""Read a Hamiltonian and collapse operators, in any form that QuTiP takes."""

import contextlib
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import qutip

from .._support import checks
from .._support.arrays import Array
from . import signals, sparse

#: How an operator enters the master equation.
HAMILTONIAN, JUMP, SUPER = range(3)


class Terms(NamedTuple):
    """Entries of operators, each multiplied by a function of time. Function 0 is the constant 1."""

    #: Their `label` is the operator's number.
    entries: sparse.Entries
    function: Array

    def take(self, chosen: Array) -> "Terms":
        return Terms(self.entries.take(chosen), self.function[chosen])

    def rewritten(self, amplitudes: Array) -> "Terms":
        """Return the terms in new functions, given the `amplitudes` (new, old) of each old one."""
        function, chosen = np.nonzero((amplitudes != 0)[:, self.function])
        entries = self.entries.take(chosen)
        values = entries.value * amplitudes[function, self.function[chosen]]
        return Terms(entries._replace(value=values), function)


def read(name: str, given: Any, args: dict[str, Any] | None, tlist: Array | None) -> Any:
    """Return an operator as a Qobj or a QobjEvo."""
    if isinstance(given, qutip.Qobj):
        return given
    if not (isinstance(given, list) and given) and not callable(given):
        raise TypeError(
            f"{name} must be a Qobj, a QobjEvo, a list of Qobj and [Qobj, coefficient], or a "
            f"function of time that returns a Qobj, got {checks.brief(given)}"
        )
    try:
        # Compressing would take operators that differ by less than 1e-12 for equal.
        operator = qutip.QobjEvo(given, args=args, tlist=tlist, copy=False, compress=False)
    except (TypeError, ValueError) as error:
        error.add_note(f"This happened while QuTiP read {name}.")
        raise
    if operator._feedback_functions or operator._solver_only_feedback:
        raise ValueError(
            f"{name} has feedback from the state, which makes the equation nonlinear. "
            "Use qutip.mesolve"
        )
    return operator


class Operators:
    """Named operators, as constant entries times the columns of `sample`."""

    def __init__(self, operators: dict[str, Any]) -> None:
        self.names = list(operators)
        matrices, owners, columns = [], [], []
        factors: dict[Any, tuple[int, signals.Factor]] = {}
        self._matrices: list[tuple[int, signals.Matrix]] = []
        for number, (name, operator) in enumerate(operators.items()):
            for term in [operator] if isinstance(operator, qutip.Qobj) else operator.to_list():
                matrix, coefficient = (term, None) if isinstance(term, qutip.Qobj) else term
                if not isinstance(matrix, qutip.Qobj):
                    function = qutip.QobjEvo(matrix, args=coefficient, compress=False)
                    self._matrices.append((number, signals.Matrix(name, function)))
                    continue
                column = 0
                if coefficient is not None:
                    factor = signals.Factor(name, coefficient)
                    column, _ = factors.setdefault(factor.key, (len(factors) + 1, factor))
                matrices.append(matrix)
                owners.append(number)
                columns.append(column)

        entries = sparse.entries_of(matrices)
        self._fixed = Terms(
            entries._replace(label=np.array(owners, int)[entries.label]),
            np.array(columns, int)[entries.label],
        )
        if not np.isfinite(entries.value).all():
            name = self.names[self._fixed.entries.label[~np.isfinite(entries.value)][0]]
            raise ValueError(f"{name} must have finite entries, got NaN or inf")
        self._factors = len(factors)
        self.signals: list[signals.Factor | signals.Matrix] = [f for _, f in factors.values()]
        self.signals += [matrix for _, matrix in self._matrices]

    @property
    def width(self) -> int:
        return 1 + sum(signal.width for signal in self.signals)

    @property
    def terms(self) -> Terms:
        """All entries. Their `function` is a column of `sample`."""
        parts, columns, first = [self._fixed.entries], [self._fixed.function], 1 + self._factors
        for number, matrix in self._matrices:
            row, column = np.divmod(matrix.places, matrix.source.shape[0])
            ones = np.ones(len(row), complex)
            parts.append(sparse.Entries(np.full(len(row), number), row, column, ones))
            columns.append(first + np.arange(len(row)))
            first += len(row)
        return Terms(sparse.concatenate(parts), np.concatenate(columns))

    @cached_property
    def landmarks(self) -> Array:
        """Guesses at the times when something changes, in order."""
        numbers = np.concatenate([signal.landmarks() for signal in self.signals])
        return np.unique(numbers[np.isfinite(numbers)])

    def sample(self, times: Array) -> Array:
        """Return the values (times, width) of the constant 1 and of all signals."""
        values, first = np.ones((self.width, len(times)), complex), 1
        for signal in self.signals:
            values[first : first + signal.width] = signal.sample(times).T
            first += signal.width
        if not np.isfinite(values).all():
            column, time = np.argwhere(~np.isfinite(values))[0]
            raise ValueError(
                f"{self.owner(column)} must be finite, got NaN or inf at t = {times[time]:.12g}"
            )
        return values.T

    def terms_at(self, time: float) -> Terms:
        """Return the entries as they are at one time."""
        if not self.signals:
            return self._fixed
        with contextlib.suppress(signals.NewEntries):
            return self.terms.rewritten(self.sample(np.array([time])))
        return self.terms_at(time)

    def owner(self, column: int) -> str:
        """Return the name of an operator that a column of `sample` belongs to."""
        ends = np.cumsum([signal.width for signal in self.signals])
        return self.signals[ends.searchsorted(column)].name


class Equation(Operators):
    """The operators of a master equation, checked against each other and the initial state.

    Attributes
    ----------
    kinds : ndarray
        For each operator, `HAMILTONIAN`, `JUMP` or `SUPER`.
    levels : int
        N.
    is_ket, is_matrix : bool
        What evolves: a ket, by Schrödinger's equation, or an N × N matrix. If neither, it is an
        operator-ket or a superoperator, whose columns are each a stacked matrix.
    support, initial : ndarray
        The elements that are not zero at first, and their values (columns, support).
    """

    def __init__(
        self, H: Any, rho0: Any, c_ops: Any, args: dict[str, Any] | None, tlist: Array | None
    ) -> None:
        checks.instance("rho0", rho0, qutip.Qobj)
        if args is not None:
            checks.instance("args", args, dict)
        if not isinstance(c_ops, list | tuple):
            c_ops = [] if c_ops is None else [c_ops]
        given = {"H": H} | {f"c_ops[{k}]": operator for k, operator in enumerate(c_ops)}
        operators = {name: read(name, operator, args, tlist) for name, operator in given.items()}

        H = operators["H"]
        #: QuTiP's dimensions of a density matrix. Unlike lists, they know of restricted spaces.
        self.dims = H._dims[0].oper if H.issuper else H._dims
        kinds = []
        for name, operator in operators.items():
            if operator.issuper:
                fits = operator._dims[0] == operator._dims[1] and operator.superrep == "super"
                fits = fits and operator._dims[0].oper == self.dims
            else:
                fits = operator.isoper and (
                    operator._dims is self.dims or operator._dims == self.dims
                )
            if not fits or (name == "H" and self.dims[0] != self.dims[1]):
                raise TypeError(
                    f"{name} must be a square operator or a superoperator on the dims of H, "
                    f"{self.dims[0].as_list()}, got a {operator.type} with dims {operator.dims}"
                )
            kinds.append(SUPER if operator.issuper else HAMILTONIAN if name == "H" else JUMP)
        self.kinds, self.levels = np.array(kinds), int(self.dims.shape[0])
        super().__init__(operators)

        self.is_ket = rho0.isket and rho0._dims[0] == self.dims[0] and kinds == [HAMILTONIAN]
        self._read_state(rho0)

    def _read_state(self, rho0: qutip.Qobj) -> None:
        stacked = rho0._dims[0].issuper and rho0._dims[0].oper == self.dims
        plain = rho0._dims == self.dims or (rho0.isket and rho0._dims[0] == self.dims[0])
        if not (stacked or plain):
            raise TypeError(
                "rho0 must be a ket, an operator, an operator-ket or a superoperator on the dims "
                f"of H, {self.dims[0].as_list()}, got a {rho0.type} with dims {rho0.dims}"
            )
        found = sparse.entries_of([rho0])
        row, column, value = found.row, found.column, found.value
        if not np.isfinite(value).all():
            raise ValueError("rho0 must have finite entries, got NaN or inf")
        if rho0.isket and not self.is_ket:
            row, column = np.tile(row, len(row)), np.repeat(row, len(row))
            value = np.outer(value.conj(), value).ravel()

        self.is_matrix = plain and not self.is_ket
        self.state_dims = self.dims if self.is_matrix else rho0._dims
        if self.is_matrix:
            row, column = row + self.levels * column, 0 * column
        self.support, places = sparse.distinct(row)
        self.initial = np.zeros((rho0.shape[1] if stacked else 1, len(self.support)), complex)
        self.initial[column, places] = value

    @property
    def size(self) -> int:
        """The number of elements."""
        return self.levels if self.is_ket else self.levels**2

    def transposed(self, elements: Array) -> Array:
        """Return the numbers of ρ[j, i] for those of ρ[i, j]."""
        column, row = np.divmod(elements, self.levels)
        return column + self.levels * row

    @cached_property
    def starts_hermitian(self) -> bool:
        """Whether the initial state is a Hermitian matrix, to rounding."""
        if not self.is_matrix:
            return False
        places, present = sparse.locate(self.support, self.transposed(self.support))
        values = self.initial[0]
        skew = np.abs(values - present * values[places].conj())
        return bool(skew.max(initial=0) <= 1e-14 * np.abs(values).max(initial=0))

    @cached_property
    def stays_hermitian(self) -> bool:
        """Whether ρ[j, i] is known to be the conjugate of ρ[i, j] at all times."""
        return self.starts_hermitian and SUPER not in self.kinds
