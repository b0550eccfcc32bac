"""The gate that was meant, and the average gate fidelity of a propagator against it.

A propagator is held as its Pauli transfer matrix R, (..., 16, 16), where ``...`` is the batch. It
acts on row vectors: row m holds the Pauli components of what the product σa ⊗ σb has become, with
m = 4a + b and a for the left spin. For an ideal gate R₀ on d levels,

    F_process = Σₘₙ Wₘₙ Rₘₙ,    W = R₀ / d²,    F = (d F_process + 1)/(d + 1).

With free z rotations Z after the steps, R becomes R Z, and F_process = Σₘₙ (Rᵀ W)ₘₙ Zₘₙ. A *tile*
is a box of the batch, as one slice for each axis.

`free_z.best_rotations` maximises that sum over Z, and returns the maximum and the two angles.
`free_z.transfer_matrix` gives Z for such angles. `qubit` is "left" or "right" for a gate on that
spin alone, or None. `checked_gate` turns a name or matrices into unitaries on so many levels.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from .._experiment import pauli
from .._support import checks
from .._support.arrays import Array, Shape, Tile
from .._support.tiling import in_tile
from . import free_z
from .matrices import checked_gate

SIDES = ("left", "right")
# As columns, the Pauli products halved and column-stacked: a unitary change of basis.
_PAULI_BASIS = pauli.PRODUCTS.swapaxes(1, 2).reshape(16, 16).T / 2


def to_superoperator(transfer: Array) -> Array:
    """Return Pauli transfer matrices as QuTiP's superoperators, on column-stacked ρ."""
    return _PAULI_BASIS @ transfer.swapaxes(-1, -2) @ _PAULI_BASIS.conj().T


def _transfer_matrix(unitary: Array) -> Array:
    """Return the Pauli transfer matrix (..., 16, 16) of ρ → U ρ U†, for U (..., 4, 4)."""
    superoperator = np.einsum("...ij,...kl->...ikjl", unitary.conj(), unitary)  # U* ⊗ U
    superoperator = superoperator.reshape(*unitary.shape[:-2], 16, 16)
    in_pauli_basis = _PAULI_BASIS.conj().T @ superoperator @ _PAULI_BASIS
    return in_pauli_basis.real.swapaxes(-1, -2)


def matrices_in(matrices: Array, tile: Tile) -> Array:
    """Return those of `matrices` (..., n, n) that belong to a `tile` of the batch."""
    return in_tile(matrices, (*tile, slice(None), slice(None)))


class Target(NamedTuple):
    """A gate on both spins or on one, or a batch of them."""

    #: (..., 4, 4). A gate on one spin leaves the other alone.
    unitary: Array
    #: The index in `SIDES` of the one qubit that counts; None for both.
    side: int | None
    #: Whether the best z rotation of each spin is allowed after the steps.
    free_z: bool

    @classmethod
    def checked(cls, gate: Any, free_z: Any, qubit: Any) -> Self:
        """Return the target that the arguments of `gate_fidelity` describe."""
        free_z = checks.flag("free_z", free_z)
        if qubit is None:
            return cls(checked_gate(gate, levels=4), None, free_z)
        checks.choice("qubit, unless it is None,", qubit, SIDES)
        single = checked_gate(gate, levels=2)
        on_both = np.kron(single, np.eye(2)) if qubit == "left" else np.kron(np.eye(2), single)
        return cls(on_both, SIDES.index(qubit), free_z)

    def within(self, tile: Tile) -> Self:
        """Return the gates of a `tile` of the batch."""
        return self._replace(unitary=matrices_in(self.unitary, tile))

    @property
    def shape(self) -> Shape:
        """The batch shape."""
        return self.unitary.shape[:-2]

    @property
    def levels(self) -> int:
        """d, the number of levels that the gate acts on."""
        return 4 if self.side is None else 2

    @property
    def weights(self) -> Array:
        """W, (..., 16, 16)."""
        weights = _transfer_matrix(self.unitary) / self.levels**2
        if self.side is None:
            return weights
        # The other spin starts fully mixed and is traced out, so only its identity counts.
        other_spins_pauli = np.indices((4, 4))[1 - self.side].ravel()  # (16,)
        counts = other_spins_pauli == pauli.ONE
        return weights * np.outer(counts, counts)

    def angles(self, transfer: Array) -> Array:
        """Return (..., 2): the best z rotation of each spin after the propagator R."""
        _, angles = free_z.best_rotations(transfer.swapaxes(-1, -2) @ self.weights)
        return angles

    def fidelity(self, transfer: Array) -> Array:
        """Return F (...) of the propagator R."""
        if self.free_z:
            process, _ = free_z.best_rotations(transfer.swapaxes(-1, -2) @ self.weights)
        else:
            process = np.einsum("...mn,...mn", self.weights, transfer)
        return (self.levels * process + 1) / (self.levels + 1)

    def fidelity_and_derivative(self, transfer: Array) -> tuple[Array, Array]:
        """Return F (...), and ∂F/∂R (..., 16, 16)."""
        d, weights = self.levels, self.weights
        if self.free_z:
            # At their best, a change of the angles has no effect in first order.
            rotations = free_z.transfer_matrix(self.angles(transfer))
            weights = weights @ rotations.swapaxes(-1, -2)
        process = np.einsum("...mn,...mn", weights, transfer)
        return (d * process + 1) / (d + 1), weights * d / (d + 1)
