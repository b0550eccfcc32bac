"""Write any two-qubit unitary with the fewest CZ gates, which is at most three.

A circuit is a list of layers in the order of time, with a CZ between each and the next. A layer is
a 2 × 2 unitary for each spin. Global phases are ignored.
"""

import math
from itertools import permutations
from typing import TypeAlias

import numpy as np
import scipy.linalg

from .._gates.matrices import GATES, ONE_QUBIT_GATES, rotation
from .._support.arrays import Array

Layer: TypeAlias = tuple[Array, Array]

#: Angles and matrix elements below this count as zero. The infidelity goes as its square.
NEGLIGIBLE = 1e-7
_ONE, _H, _CZ, _SWAP = np.eye(2), ONE_QUBIT_GATES["h"], GATES["cz"], GATES["swap"]
# As columns, Bell states with phases such that layers are the real rotations of four dimensions.
_MAGIC = np.array([[1, 1j, 0, 0], [0, 0, 1j, 1], [0, 0, 1j, -1], [1, -1j, 0, 0]]) / math.sqrt(2)


def layers(unitary: Array) -> list[Layer]:
    """Return a circuit for a 4 × 4 unitary."""
    if np.abs(unitary[:2, 2:]).max() < NEGLIGIBLE:
        return _controlled(unitary[:2, :2], unitary[2:, 2:])
    if np.abs(unitary[::2, 1::2]).max() < NEGLIGIBLE:
        return [(left, right) for right, left in layers(_SWAP @ unitary @ _SWAP)]
    return _general(unitary)


def _controlled(if_up: Array, if_down: Array) -> list[Layer]:
    """Return a circuit for a gate in which the left spin only controls, and so needs no pulse."""
    # if_down = if_up · V · diag(exp(i·first), exp(i·(first + φ))) · V†
    diagonal, V = scipy.linalg.schur(if_up.conj().T @ if_down, output="complex")
    first, phi = np.angle([diagonal[0, 0], diagonal[1, 1] / diagonal[0, 0]])
    if abs(phi) < NEGLIGIBLE:
        return [(rotation("z", first), if_up)]
    if abs(phi) > math.pi - NEGLIGIBLE:
        return [(_ONE, V.conj().T), (rotation("z", first), if_up @ V)]
    # Between two CZ gates, a turn about x goes one way or the other with the control.
    last = rotation("z", first + phi / 2), if_up @ V @ rotation("z", phi / 2) @ _H
    return [(_ONE, _H @ V.conj().T), (_ONE, rotation("x", -phi / 2)), last]


def _general(unitary: Array) -> list[Layer]:
    """Find the shortest circuit with the gate's spectrum, and the layers by which they differ."""
    own, values, vectors = _spectrum(unitary)
    low, _, high, _ = np.sort(np.abs(np.angle(values)))
    a, b, c, _ = np.angle(1j * values)
    two = [(rotation("x", (high + low) / 2), rotation("x", (high - low) / 2))]
    three = [
        (rotation("z", (a + b) / 2) @ _H, _H @ rotation("y", (a + c) / 2)),
        (_H, rotation("y", (b + c) / 2) @ _H),
    ]
    idle = [(_ONE, _ONE)]
    for circuit in (idle, idle * 2, idle + two + idle, idle + three + idle):
        product = np.kron(*circuit[0])
        for layer in circuit[1:]:
            product = np.kron(*layer) @ _CZ @ product
        other, other_values, other_vectors = _spectrum(product)
        for order in map(list, permutations(range(4))):
            if min(abs(values - s * other_values[order]).max() for s in (1, -1)) < NEGLIGIBLE:
                matched = other_vectors[:, order]
                matched[:, 0] *= np.linalg.det(matched) * np.linalg.det(vectors)
                before = matched @ vectors.T
                if len(circuit) == 1:
                    return [_factors(own)]
                return [_factors(before), *circuit[1:-1], _factors(own @ (other @ before).conj().T)]
    raise AssertionError("three CZ gates make any two-qubit unitary")


def _spectrum(unitary: Array) -> tuple[Array, Array, Array]:
    """Return a gate m in the magic basis, and the eigenvalues and real eigenvectors of mᵀm.

    Two gates differ only by a layer at each end if their eigenvalues agree, up to one sign.
    """
    m = _MAGIC.conj().T @ unitary @ _MAGIC
    m = m / np.linalg.det(m) ** 0.25
    square = m.T @ m
    # Its real and imaginary parts commute. Of a few mixtures, one keeps all eigenvalues apart.
    bases = [np.linalg.eigh((np.exp(1j * angle) * square).real)[1] for angle in range(7)]
    vectors = min(bases, key=lambda v: np.abs(np.triu(v.T @ square @ v, 1)).max())
    return m, np.diag(vectors.T @ square @ vectors), vectors


def _factors(m: Array) -> Layer:
    """Return the layer that is `m` in the magic basis."""
    outer = (_MAGIC @ m @ _MAGIC.conj().T).reshape(2, 2, 2, 2).swapaxes(1, 2).reshape(4, 4)
    left, _, right = np.linalg.svd(outer)
    return math.sqrt(2) * left[:, 0].reshape(2, 2), math.sqrt(2) * right[0].reshape(2, 2)
