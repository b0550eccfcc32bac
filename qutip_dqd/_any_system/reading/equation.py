"""A master equation: its operators, checked against each other, and its initial state.

With N levels, the *element* ρ[i, j] has the number i + N·j, as in QuTiP's superoperators. The
elements of a ket are its levels. The state is one or more *vectors* of elements: one for a ket or a
density matrix, and one for each column of a propagator.

QuTiP's ``_dims`` are used in place of its lists ``dims``, which do not know of restricted spaces.
For an operator, ``_dims[0]`` is the space of its rows. For a superoperator or an operator-ket that
space has ``issuper``, and its ``oper`` is the dims of the matrices that it stacks.

The *batch* holds arrays of parameters by name, and a *member* is one position in them. A *signal*
is one of the user's functions, and its ``names`` are the arrays that it depends on.

`OperatorList` reads the operators, and sets ``batch`` and ``signals``. ``sparse.entries_of`` lists
the non-zero entries of matrices as (which matrix, row, column, value). ``sparse.locate`` gives
positions in a sorted set, and whether the items are in it at all.

``batch.member(0)`` gives the first member's numbers by name. ``resources.require_memory(name,
shape, bytes of an item)`` refuses an array that is too large.
"""

from typing import Any

import numpy as np
import qutip

from ..._support import checks, resources
from ..._support.arrays import Array
from ..._support.lazy import lazy
from .. import sparse
from . import operators
from .batch import Batch
from .operators import OperatorList
from .qutip_forms import dimensions

#: How an operator enters the master equation: as H, as a collapse operator, or as a superoperator.
HAMILTONIAN, JUMP, SUPER = range(3)
#: The bytes for each element of ρ while it is formed from a ket, and for each one of a propagator.
_OUTER_PRODUCT_BYTES, _PROPAGATOR_BYTES = 96, 48
#: A matrix counts as Hermitian if it is so to this share of its largest entry.
_HERMITIAN_TOLERANCE = 1e-14


class Equation(OperatorList):
    """H and the collapse operators, in that order. Until a state is set, it is about any ρ.

    Attributes
    ----------
    roles : ndarray
        For each operator, `HAMILTONIAN`, `JUMP` or `SUPER`.
    levels : int
        N.
    dims, state_dims
        QuTiP's dimensions of a density matrix, and of the state.
    is_ket, is_matrix : bool
        What evolves: kets, by Schrödinger's equation, or one N × N matrix. If neither, it is an
        operator-ket or a superoperator, whose columns are each a stacked matrix.
    starts_hermitian : bool
        Whether it is one Hermitian matrix at first.
    has_state : bool
        Whether the user has given an initial state.
    support, initial : ndarray
        The sorted elements that are not zero at first, and their values (vectors, support).
    """

    def __init__(
        self,
        H: Any,
        c_ops: Any,
        args: Any,
        tlist: Array | None = None,
        batch: Any = None,
        keywords: dict[str, Any] | None = None,
    ) -> None:
        """Read the user's operators, and check their dims against each other.

        `H`, `c_ops`, `args` and the output times `tlist` are as for ``qutip.mesolve``, and `batch`
        is a dict of arrays. The `keywords` tell ``QobjEvo`` how to read arrays as coefficients.
        """
        if args is not None:
            checks.instance("args", args, dict)
        batch = Batch.of(batch)
        # QuTiP calls each function once as it reads it, so it needs some member's values.
        args = (args or {}) | batch.member(0)
        if not isinstance(c_ops, list | tuple):
            c_ops = [] if c_ops is None else [c_ops]
        keywords = {"tlist": tlist} | (keywords or {})
        unread = {"H": H} | {f"c_ops[{k}]": operator for k, operator in enumerate(c_ops)}
        by_name = {name: operators.read(name, op, args, keywords) for name, op in unread.items()}

        H = by_name["H"]  # Each is now a Qobj or a QobjEvo.
        self.dims = dimensions(H)[0].oper if H.issuper else dimensions(H)
        self.levels = int(self.dims.shape[0])
        self.roles = np.array([self._role(name, operator) for name, operator in by_name.items()])
        # Two times between which the functions may be called. With no `tlist`, any two will do.
        span = np.array([0.0, 1.0] if tlist is None else [tlist[0], tlist[-1]])
        super().__init__(by_name, batch, span)
        used_names = set().union(*[signal.names for signal in self.signals])
        for name in batch.arrays.keys() - used_names:
            raise ValueError(
                f"batch[{name!r}] reaches no coefficient. It must be an argument of a function in "
                f"H or c_ops, as in [operator, lambda t, {name}: {name}], or a name in a string"
            )

        # Until a state is set: any Hermitian ρ, as one vector with no known elements.
        self.is_ket, self.is_matrix, self.starts_hermitian = False, True, True
        self.state_dims, self.has_state = self.dims, False
        self.support, self.initial = np.zeros(0, int), np.zeros((1, 0))

    def _role(self, name: str, operator: Any) -> int:
        """Return how the operator `name` enters the equation. Refuse dims that do not fit."""
        dims = dimensions(operator)
        if operator.issuper:
            fits = dims[0] == dims[1] and operator.superrep == "super" and dims[0].oper == self.dims
        else:
            fits = operator.isoper and (dims is self.dims or dims == self.dims)
        if not fits or (name == "H" and self.dims[0] != self.dims[1]):
            raise TypeError(
                f"{name} must be a square operator or a superoperator on the dims of H, "
                f"{self.dims[0].as_list()}, got a {operator.type} with dims {operator.dims}"
            )
        if operator.issuper:
            return SUPER
        return HAMILTONIAN if name == "H" else JUMP

    @property
    def is_closed(self) -> bool:
        """Whether there is nothing but a Hamiltonian."""
        return self.roles.tolist() == [HAMILTONIAN]

    def start_from(self, rho0: Any, as_matrix: bool = False) -> None:
        """Check and set the initial state.

        A ket stays one if there is only a Hamiltonian, unless `as_matrix` asks for |ψ⟩⟨ψ|.
        """
        checks.instance("rho0", rho0, qutip.Qobj)
        row_space = dimensions(rho0)[0]
        # Whether it is an operator-ket or a superoperator, whose columns are stacked matrices.
        is_stacked = row_space.issuper and row_space.oper == self.dims
        if not (
            is_stacked
            or dimensions(rho0) == self.dims
            or (rho0.isket and row_space == self.dims[0])
        ):
            raise TypeError(
                "rho0 must be a ket, an operator, an operator-ket or a superoperator on the dims "
                f"of H, {self.dims[0].as_list()}, got a {rho0.type} with dims {rho0.dims}"
            )
        _, row, column, value = _finite_entries("rho0", rho0)
        self.is_ket = rho0.isket and self.is_closed and not as_matrix
        self.is_matrix = not (is_stacked or self.is_ket)
        if not self.is_matrix:
            self._set_columns(rho0, row, column, value)
        elif rho0.isket:
            # ρ[i, j] = ψ[i] ψ[j]*. The entries of a ket are sorted, and so these elements are.
            shape = len(row), len(row)
            resources.require_memory("the density matrix of rho0", shape, _OUTER_PRODUCT_BYTES)
            self.support = np.add.outer(self.levels * row, row).ravel()
            self.initial = np.multiply.outer(value.conj(), value).reshape(1, -1)
        else:
            elements = row + self.levels * column
            order = elements.argsort()
            self.support, self.initial = elements[order], value[None, order]
            self.starts_hermitian = self._is_hermitian()
        self.has_state = True

    def _is_hermitian(self) -> bool:
        """Return whether the initial matrix is Hermitian, to rounding."""
        values = self.initial[0]
        positions, is_present = sparse.locate(self.support, self.transposed(self.support))
        skew = np.abs(values - is_present * values[positions].conj()).max(initial=0)
        return bool(skew <= _HERMITIAN_TOLERANCE * np.abs(values).max(initial=0))

    def _set_columns(self, state: qutip.Qobj, row: Array, column: Array, value: Array) -> None:
        """Make each column of a `state` with these entries one vector."""
        self.state_dims, self.starts_hermitian = dimensions(state), False
        self.support, position = sparse.distinct(row)  # and each row's place among them
        self.initial = np.zeros((state.shape[1], len(self.support)), complex)
        self.initial[column, position] = value

    def start_from_kets(self, psi0: Any) -> None:
        """Check and set the initial state of Schrödinger's equation: a ket, or columns of kets."""
        checks.instance("psi0", psi0, qutip.Qobj)
        if dimensions(psi0)[0] != self.dims[0]:
            raise TypeError(
                f"psi0 must be a ket or an operator on the dims of H, {self.dims[0].as_list()}, "
                f"got a {psi0.type} with dims {psi0.dims}"
            )
        _, row, column, value = _finite_entries("psi0", psi0)
        self.is_ket, self.is_matrix, self.has_state = True, False, True
        self._set_columns(psi0, row, column, value)

    def start_from_identity(self) -> None:
        """Start from every basis ket, or with dissipation from every element: the propagator."""
        self.is_ket, self.is_matrix, self.starts_hermitian = self.is_closed, False, False
        resources.require_memory("the propagator", (self.size, self.size), _PROPAGATOR_BYTES)
        # The dims of a superoperator on these levels.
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
        j, i = np.divmod(elements, self.levels)
        return j + self.levels * i

    @lazy
    def is_real(self) -> bool:
        """Whether ρ is known to stay Hermitian. It is then held as the real matrix Re ρ + Im ρ.

        That makes every dense matrix product four times quicker.
        """
        return self.starts_hermitian and SUPER not in self.roles.tolist()

    def mirrored(self, elements: Array) -> Array:
        """Return sorted `elements`, with their transposed ones if the real form needs those."""
        return sparse.union(elements, self.transposed(elements)) if self.is_real else elements

    def start(self, elements: Array) -> Array:
        """Return the initial values (vectors, elements) in the form in which they are held."""
        values = self.initial.real + self.initial.imag if self.is_real else self.initial
        return sparse.moved(values, old=self.support, new=elements)  # 0 outside the support


def _finite_entries(name: str, state: qutip.Qobj) -> sparse.Entries:
    """Return the non-zero entries of the argument `name`. Refuse NaN and inf."""
    entries = sparse.entries_of([state])
    if not np.isfinite(entries.value).all():
        raise ValueError(f"{name} must have finite entries, got NaN or inf")
    return entries
