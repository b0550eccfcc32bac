"""Read a Hamiltonian, collapse operators and a state, in any form that QuTiP takes."""

from types import FunctionType
from typing import Any

import numpy as np
import qutip

from ..._support import checks, resources
from ..._support.arrays import Array
from ..._support.lazy import lazy
from .. import sparse
from ..sparse import Entries, Weighted
from . import qutip_forms, signals
from .batch import Batch

#: How an operator enters the master equation.
HAMILTONIAN, JUMP, SUPER = range(3)
#: The bytes that the search and the split need for each element of ρ.
_ELEMENT_BYTES = 96


def _read(name: str, given: Any, args: dict[str, Any], samples: dict[str, Any]) -> Any:
    """Return an operator as a Qobj or a QobjEvo. `samples` says how arrays are interpolated."""
    if isinstance(given, qutip.Qobj):
        return given
    if not (isinstance(given, list) and given) and not callable(given):
        raise TypeError(
            f"{name} must be a Qobj, a QobjEvo, a list of Qobj and [Qobj, coefficient], or a "
            f"function of time that returns a Qobj, got {checks.brief(given)}"
        )
    if any(hasattr(value, "check_consistency") for value in args.values()):
        raise _feedback("args")
    try:
        # Compressing would take operators that differ by less than 1e-12 for equal.
        given = _with_coefficients(given, args, samples.get("function_style"))
        operator = qutip.QobjEvo(given, args=args, copy=False, compress=False, **samples)
    except (TypeError, ValueError) as error:
        error.add_note(f"This happened while QuTiP read {name}.")
        raise
    if qutip_forms.has_feedback(operator):
        raise _feedback(name)
    return operator


def _feedback(name: str) -> ValueError:
    return ValueError(
        f"{name} has feedback from the state, which makes the equation nonlinear. Use qutip.mesolve"
    )


def _with_coefficients(given: Any, args: dict[str, Any], style: str | None) -> Any:
    """Wrap the functions in a list as QuTiP would, which refuses what ``np.where`` returns."""
    match given:
        case list([qutip.Qobj() as operator, FunctionType() as function]):
            return [operator, qutip_forms.as_coefficient(function, args, style)]
        case list():
            return [_with_coefficients(item, args, style) for item in given]
    return given


class OperatorList:
    """Named operators, as constant entries times numbers that come from `signals`."""

    def __init__(self, operators: dict[str, Any], batch: Batch, span: Array) -> None:
        """`span` holds two times at which the operators may be called."""
        self.names, self.batch = list(operators), batch
        matrices, owners, columns = [], [], []
        factors: dict[object, tuple[int, signals.Signal]] = {}
        self._matrices: list[tuple[int, signals.Matrix]] = []
        for number, (name, operator) in enumerate(operators.items()):
            products = [(operator, None)]
            if not isinstance(operator, qutip.Qobj):
                products, others = qutip_forms.terms_of(operator, signals.compared_times(span))
                self._matrices += [(number, signals.Matrix(name, f, batch, span)) for f in others]
            for matrix, coefficient in products:
                column = 0
                if coefficient is not None:
                    factor = signals.Factor(name, coefficient, batch, span)
                    column, _ = factors.setdefault(factor.key, (len(factors) + 1, factor))
                matrices.append(matrix)
                owners.append(number)
                columns.append(column)

        entries = sparse.entries_of(matrices)
        self._fixed = Weighted(
            entries._replace(label=np.array(owners, int)[entries.label]),
            np.array(columns, int)[entries.label],
        )
        if not np.isfinite(entries.value).all():
            name = self.names[self._fixed.entries.label[~np.isfinite(entries.value)][0]]
            raise ValueError(f"{name} must have finite entries, got NaN or inf")
        self.signals = [signal for _, signal in (*factors.values(), *self._matrices)]

    @property
    def weighted(self) -> Weighted:
        """All entries, labelled by their operator. Functions 1, 2, ... are the signals' numbers."""
        parts, columns = [self._fixed.entries], [self._fixed.function]
        first = 1 + len(self.signals) - len(self._matrices)
        for number, matrix in self._matrices:
            row, column = np.divmod(matrix.places, matrix.levels)
            parts.append(
                Entries(np.full(len(row), number), row, column, np.ones(len(row), complex))
            )
            columns.append(first + np.arange(len(row)))
            first += len(row)
        return Weighted(sparse.concatenate(parts), np.concatenate(columns))


class Equation(OperatorList):
    """The operators of a master equation, checked against each other, and its initial state.

    Until a state is given, it is about any density matrix.

    Attributes
    ----------
    roles : ndarray
        For each operator, `HAMILTONIAN`, `JUMP` or `SUPER`.
    levels : int
        N.
    is_ket, is_matrix : bool
        What evolves: kets, by Schrödinger's equation, or one N × N matrix. If neither, it is an
        operator-ket or a superoperator, whose columns are each a stacked matrix.
    support, initial : ndarray
        The elements that are not zero at first, and their values (columns, support).
    """

    def __init__(
        self,
        H: Any,
        c_ops: Any,
        args: Any,
        tlist: Array | None = None,
        batch: Any = None,
        samples: dict[str, Any] | None = None,
    ) -> None:
        if args is not None:
            checks.instance("args", args, dict)
        batch = Batch.of(batch)
        args = (args or {}) | batch.member(0)
        if not isinstance(c_ops, list | tuple):
            c_ops = [] if c_ops is None else [c_ops]
        given = {"H": H} | {f"c_ops[{k}]": operator for k, operator in enumerate(c_ops)}
        samples = {"tlist": tlist} | (samples or {})
        operators = {name: _read(name, operator, args, samples) for name, operator in given.items()}

        H = operators["H"]
        #: QuTiP's dimensions of a density matrix. Unlike lists, they know of restricted spaces.
        self.dims = H._dims[0].oper if H.issuper else H._dims
        self.roles = np.array([self._role(name, operator) for name, operator in operators.items()])
        self.levels = int(self.dims.shape[0])
        span = np.array([0.0, 1.0] if tlist is None else [tlist[0], tlist[-1]])
        super().__init__(operators, batch, span)
        for name in batch.arrays.keys() - set().union(*[signal.names for signal in self.signals]):
            raise ValueError(
                f"batch[{name!r}] reaches no coefficient. It must be an argument of a function in "
                f"H or c_ops, as in [operator, lambda t, {name}: {name}], or a name in a string"
            )

        self.is_ket, self.is_matrix, self.starts_hermitian = False, True, True
        self.state_dims, self.has_state = self.dims, False
        self.support, self.initial = np.zeros(0, int), np.zeros((1, 0))

    def _role(self, name: str, operator: Any) -> int:
        if operator.issuper:
            fits = operator._dims[0] == operator._dims[1] and operator.superrep == "super"
            fits = fits and operator._dims[0].oper == self.dims
        else:
            fits = operator.isoper and (operator._dims is self.dims or operator._dims == self.dims)
        if not fits or (name == "H" and self.dims[0] != self.dims[1]):
            raise TypeError(
                f"{name} must be a square operator or a superoperator on the dims of H, "
                f"{self.dims[0].as_list()}, got a {operator.type} with dims {operator.dims}"
            )
        return SUPER if operator.issuper else HAMILTONIAN if name == "H" else JUMP

    @property
    def is_closed(self) -> bool:
        """Whether there is nothing but a Hamiltonian."""
        return self.roles.tolist() == [HAMILTONIAN]

    def start_from(self, rho0: Any, as_matrix: bool = False) -> None:
        """Check and set the initial state. A ket stays one if it can, unless told `as_matrix`."""
        checks.instance("rho0", rho0, qutip.Qobj)
        stacked = rho0._dims[0].issuper and rho0._dims[0].oper == self.dims
        plain = rho0._dims == self.dims or (rho0.isket and rho0._dims[0] == self.dims[0])
        if not (stacked or plain):
            raise TypeError(
                "rho0 must be a ket, an operator, an operator-ket or a superoperator on the dims "
                f"of H, {self.dims[0].as_list()}, got a {rho0.type} with dims {rho0.dims}"
            )
        _, row, column, value = sparse.entries_of([rho0])
        if not np.isfinite(value).all():
            raise ValueError("rho0 must have finite entries, got NaN or inf")
        self.has_state = True
        self.is_ket = rho0.isket and self.is_closed and not as_matrix
        self.is_matrix = plain and not self.is_ket
        self.state_dims = self.dims if self.is_matrix else rho0._dims
        if rho0.isket and self.is_matrix:
            shape = len(row), len(row)
            resources.require_memory("the density matrix of rho0", shape, _ELEMENT_BYTES)
            row, column = np.tile(row, len(row)), np.repeat(row, len(row))
            value = np.outer(value.conj(), value).ravel()
        if self.is_matrix:
            row, column = row + self.levels * column, 0 * column
        self.support, places = sparse.distinct(row)
        self.initial = np.zeros((rho0.shape[1] if stacked else 1, len(self.support)), complex)
        self.initial[column, places] = value

        self.starts_hermitian = self.is_matrix
        if self.is_matrix:
            places, present = sparse.locate(self.support, self.transposed(self.support))
            values = self.initial[0]
            skew = np.abs(values - present * values[places].conj()).max(initial=0)
            self.starts_hermitian = bool(skew <= 1e-14 * np.abs(values).max(initial=0))

    def start_from_kets(self, psi0: Any) -> None:
        """Check and set the initial state of Schrödinger's equation: a ket, or columns of kets."""
        checks.instance("psi0", psi0, qutip.Qobj)
        if psi0._dims[0] != self.dims[0]:
            raise TypeError(
                f"psi0 must be a ket or an operator on the dims of H, {self.dims[0].as_list()}, "
                f"got a {psi0.type} with dims {psi0.dims}"
            )
        columns = psi0.full()
        if not np.isfinite(columns).all():
            raise ValueError("psi0 must have finite entries, got NaN or inf")
        self.is_ket, self.is_matrix, self.starts_hermitian = True, False, False
        self.state_dims, self.has_state = psi0._dims, True
        self.support = np.flatnonzero(columns.any(axis=1))
        self.initial = columns[self.support].T

    def start_from_identity(self) -> None:
        """Start from every basis ket, or with dissipation from every element: the propagator."""
        self.is_ket, self.is_matrix, self.starts_hermitian = self.is_closed, False, False
        resources.require_memory("the propagator", (self.size, self.size), 48)
        if not self.is_ket:
            self.state_dims = qutip.spre(qutip.qeye(self.dims[0], dtype="csr"))._dims
        self.support, self.initial = np.arange(self.size), np.eye(self.size, dtype=complex)

    @property
    def size(self) -> int:
        """The number of elements."""
        return self.levels if self.is_ket else self.levels**2

    @property
    def populations(self) -> Array:
        """The numbers of the elements ρ[i, i]."""
        return np.arange(self.levels) * (self.levels + 1)

    def transposed(self, elements: Array) -> Array:
        """Return the numbers of ρ[j, i] for those of ρ[i, j]."""
        column, row = np.divmod(elements, self.levels)
        return column + self.levels * row

    @lazy
    def is_real(self) -> bool:
        """Whether ρ is known to stay Hermitian. It is then held as the real matrix Re ρ + Im ρ.

        That makes every matrix product four times quicker.
        """
        return self.starts_hermitian and SUPER not in self.roles

    def mirrored(self, elements: Array) -> Array:
        """Return sorted `elements`, with their transposed ones if the real form needs those."""
        return sparse.union(elements, self.transposed(elements)) if self.is_real else elements

    def start(self, elements: Array) -> Array:
        """Return the initial values (columns, elements) in the form in which they are held."""
        values = self.initial.real + self.initial.imag if self.is_real else self.initial
        return sparse.moved(values, self.support, elements)
