"""Write any two-qubit unitary with the fewest CZ gates, which is at most three.

A *layer* is a 2 × 2 unitary for each spin. A *circuit* is a list of layers in the order of time,
with a CZ between each and the next. Global phases are ignored.

The method is the KAK (Cartan) decomposition in the magic basis, in which layers are exactly the
real rotations SO(4). For a gate m in that basis, a layer before it changes mᵀm only by a rotation,
and a layer after it not at all. So the eigenvalues of mᵀm are *invariants*: two gates differ only
by a layer at each end if theirs agree, up to their order and one common sign.

``rotation(axis, angle)`` is exp(−i · angle · σ/2), and `_H` is the Hadamard gate. ↑ is the qubit's
0.
"""

import math
from itertools import permutations
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg

from .._gates.matrices import GATES, ONE_QUBIT_GATES, rotation, with_qubits_swapped
from .._support.arrays import Array

Layer: TypeAlias = tuple[Array, Array]

#: Angles and matrix elements below this count as zero. The infidelity goes as its square.
NEGLIGIBLE = 1e-7
_ONE, _H, _CZ = np.eye(2), ONE_QUBIT_GATES["h"], GATES["cz"]
# The magic basis, as columns: Bell states with suitable phases.
_MAGIC = np.array([[1, 1j, 0, 0], [0, 0, 1j, 1], [0, 0, 1j, -1], [1, -1j, 0, 0]]) / math.sqrt(2)
# Four eigenvalues make six pairs, and each pair can coincide at one of these angles at most.
_MIXING_ANGLES = range(7)


class _Invariants(NamedTuple):
    """A gate m (4, 4) in the magic basis with determinant 1, and the eigensystem of mᵀm."""

    m: Array
    #: (4,), on the unit circle.
    eigenvalues: Array
    #: (4, 4): real, as columns.
    eigenvectors: Array


def layers(unitary: Array) -> list[Layer]:
    """Return a circuit for a 4 × 4 unitary, which has the left spin as its first factor."""
    if np.abs(unitary[:2, 2:]).max() < NEGLIGIBLE:  # It never flips the left spin.
        return _controlled(unitary[:2, :2], unitary[2:, 2:])
    if np.abs(unitary[::2, 1::2]).max() < NEGLIGIBLE:  # It never flips the right spin.
        return [(left, right) for right, left in layers(with_qubits_swapped(unitary))]
    return _general(unitary)


def _controlled(if_up: Array, if_down: Array) -> list[Layer]:
    """Return a circuit in which the left spin only controls, and so needs no pulse.

    The right spin gets the gate `if_up` or `if_down` (2, 2), by the state of the left one. Write

        if_down = if_up · V · diag(exp(iα), exp(i(α + φ))) · V†

    which leaves a controlled phase of φ: no CZ for φ = 0, one for φ = π, and otherwise two.
    """
    diagonal, V = scipy.linalg.schur(if_up.conj().T @ if_down, output="complex")
    alpha = np.angle(diagonal[0, 0])
    phi = np.angle(diagonal[1, 1] / diagonal[0, 0])
    if abs(phi) < NEGLIGIBLE:
        return [(rotation("z", alpha), if_up)]
    if abs(phi) > math.pi - NEGLIGIBLE:
        return [(_ONE, V.conj().T), (rotation("z", alpha), if_up @ V)]
    # Between two CZ gates, a rotation about x goes one way or the other with the control.
    last = rotation("z", alpha + phi / 2), if_up @ V @ rotation("z", phi / 2) @ _H
    return [(_ONE, _H @ V.conj().T), (_ONE, rotation("x", -phi / 2)), last]


def _general(unitary: Array) -> list[Layer]:
    """Find the shortest circuit with the gate's invariants, and the layers by which they differ."""
    target = _invariants(unitary)
    for circuit in _candidates(target.eigenvalues):
        product = np.kron(*circuit[0])
        for layer in circuit[1:]:
            product = np.kron(*layer) @ _CZ @ product
        candidate = _invariants(product)
        order = _matching_order(target.eigenvalues, candidate.eigenvalues)
        if order is None:
            continue
        if len(circuit) == 1:  # With no CZ, the gate is itself a layer.
            return [_as_layer(target.m)]
        # Solve target.m = after · candidate.m · before, for rotations with determinant +1.
        matched = candidate.eigenvectors[:, order]
        matched[:, 0] *= np.linalg.det(matched) * np.linalg.det(target.eigenvectors)
        before = matched @ target.eigenvectors.T
        after = target.m @ (candidate.m @ before).conj().T
        return [_as_layer(before), *circuit[1:-1], _as_layer(after)]
    raise AssertionError("three CZ gates make any two-qubit unitary")


def _candidates(eigenvalues: Array) -> list[list[Layer]]:
    """Return circuits with 0, 1, 2 and 3 CZ gates, set to have these invariants if they can."""
    idle = (_ONE, _ONE)
    # With two CZ gates and Rx(p) ⊗ Rx(q) between, the eigenvalues are exp(±i(p ± q)).
    low, _, high, _ = np.sort(np.abs(np.angle(eigenvalues)))  # Each comes twice.
    between_two = rotation("x", (high + low) / 2), rotation("x", (high - low) / 2)
    # With three, the rotations below give the eigenvalues −i exp(ia), −i exp(ib) and −i exp(ic).
    # The fourth follows, since their product is 1.
    a, b, c, _ = np.angle(1j * eigenvalues)
    first = rotation("z", (a + b) / 2) @ _H, _H @ rotation("y", (a + c) / 2)
    second = _H, rotation("y", (b + c) / 2) @ _H
    return [[idle], [idle, idle], [idle, between_two, idle], [idle, first, second, idle]]


def _matching_order(wanted: Array, eigenvalues: Array) -> list[int] | None:
    """Return the order in which four `eigenvalues` equal those `wanted` up to a sign, if any."""
    for order in map(list, permutations(range(4))):
        if any(np.abs(wanted - sign * eigenvalues[order]).max() < NEGLIGIBLE for sign in (1, -1)):
            return order
    return None


def _invariants(unitary: Array) -> _Invariants:
    """Return the invariants of a 4 × 4 unitary in the basis ↑↑, ↑↓, ↓↑, ↓↓."""
    m = _MAGIC.conj().T @ unitary @ _MAGIC
    m = m / np.linalg.det(m) ** 0.25  # A 4 × 4 matrix then has the determinant 1.
    square = m.T @ m
    # Its real and imaginary parts are symmetric and commute. So any mixture of them has its real
    # eigenvectors, unless two eigenvalues coincide in that mixture. Take the basis that does best.
    bases = [np.linalg.eigh((np.exp(1j * angle) * square).real)[1] for angle in _MIXING_ANGLES]
    vectors = min(bases, key=lambda basis: np.abs(np.triu(basis.T @ square @ basis, 1)).max())
    return _Invariants(m, np.diag(vectors.T @ square @ vectors), vectors)


def _as_layer(m: Array) -> Layer:
    """Return the gates A and B for which A ⊗ B is `m` (4, 4) in the magic basis."""
    product = _MAGIC @ m @ _MAGIC.conj().T
    # Regrouped, A ⊗ B is the outer product of A and B as vectors, each of which has the norm √2.
    outer = product.reshape(2, 2, 2, 2).swapaxes(1, 2).reshape(4, 4)
    left, _, right = np.linalg.svd(outer)
    return math.sqrt(2) * left[:, 0].reshape(2, 2), math.sqrt(2) * right[0].reshape(2, 2)
