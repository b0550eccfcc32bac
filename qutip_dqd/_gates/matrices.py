"""The gates that have names, and users' matrices as checked arrays.

Matrices on both spins are in the order ↑↑, ↑↓, ↓↑, ↓↓, with the left spin first and |0⟩ = ↑.
"""

import math
from typing import Any

import numpy as np
import qutip

from .._experiment import pauli
from .._support import checks
from .._support.arrays import Array

# How far U U† may be from 1. That admits a gate whose entries were typed to seven digits.
_UNITARITY_TOLERANCE = 1e-6

_SWAP = np.eye(4)[[0, 2, 1, 3]]
GATES = {
    "identity": np.eye(4),
    "cz": np.diag([1.0, 1, 1, -1]),
    "cnot": np.eye(4)[[0, 1, 3, 2]],
    "swap": _SWAP,
    "sqrt_swap": ((1 + 1j) * np.eye(4) + (1 - 1j) * _SWAP) / 2,
}


def with_qubits_swapped(unitary: Array) -> Array:
    """Return a gate (4, 4) with the roles of its two qubits exchanged."""
    return _SWAP @ unitary @ _SWAP


def rotation(axis: str, angle: float) -> Array:
    """Return exp(−i · angle · σ/2) for one spin, about the `axis` "x", "y" or "z"."""
    sigma = pauli.SINGLE["1zyx".index(axis)]  # the Pauli matrices, in that order
    return math.cos(angle / 2) * np.eye(2) - 1j * math.sin(angle / 2) * sigma


# The names of rotations, with {} for the axis.
_NAMED_ANGLES = {"{}": math.pi, "{}180": math.pi, "{}90": math.pi / 2, "-{}90": -math.pi / 2}
ONE_QUBIT_GATES = {
    "identity": np.eye(2),
    **{
        name.format(axis): rotation(axis, angle)
        for name, angle in _NAMED_ANGLES.items()
        for axis in "xyz"
    },
    "h": np.array([[1, 1], [1, -1]]) / math.sqrt(2),
    "s": rotation("z", math.pi / 2),
    "t": rotation("z", math.pi / 4),
}


def checked_gate(gate: Any, levels: int) -> Array:
    """Return the argument ``gate``, a name or matrices, as unitaries (..., levels, levels).

    `levels` is 2 for a gate on one spin, and 4 for one on both. ``...`` is a batch of gates.
    """
    if levels == 2:
        named, advice = ONE_QUBIT_GATES, "For a gate on both spins, leave out qubit"
    else:
        named, advice = GATES, 'For a gate on one spin, give qubit="left" or qubit="right"'

    if isinstance(gate, str):
        if gate not in named and gate in GATES | ONE_QUBIT_GATES:
            raise ValueError(f"gate must act on {levels} levels, got {gate!r}. {advice}")
        checks.choice(f"gate, unless it is a {levels} × {levels} unitary,", gate, named)
        return named[gate]

    unitary = as_matrices("gate", gate)
    if unitary.shape[-2:] != (levels, levels) or not unitary.size:
        raise ValueError(
            f"gate must be a name or a unitary (..., {levels}, {levels}), got shape "
            f"{unitary.shape}. {advice}"
        )
    check_unitary("gate", unitary)
    return unitary


def check_unitary(name: str, matrices: Array) -> None:
    """Refuse the argument `name` unless each of its `matrices` (..., n, n) is unitary."""
    products = matrices @ matrices.conj().swapaxes(-1, -2)
    gap = np.abs(products - np.eye(matrices.shape[-1])).max()
    if not gap <= _UNITARITY_TOLERANCE:
        raise ValueError(f"{name} must be unitary, got one whose U U† is {gap:.3g} from 1")


def as_matrices(name: str, value: Any) -> Array:
    """Return the argument `name` as a complex array, from arrays, a ``Qobj`` or lists of those."""
    if isinstance(value, qutip.Qobj):
        numbers = (qutip.to_super(value) if value.issuper else value).full()
    elif isinstance(value, list | tuple):
        numbers = [as_matrices(name, item) for item in value]
    else:
        # This warns of a unit and refuses a mask, both of which NumPy would drop silently.
        # `checks.NUMBER` says that the entries should be pure numbers.
        numbers = checks.bare(name, value, checks.NUMBER)
    array = checks.as_array(numbers)  # Ragged lists give an array of objects.
    if array.dtype.kind not in "iufc":  # integer, unsigned, float or complex
        raise TypeError(
            f"{name} must be a Qobj or a rectangular array of numbers, got {checks.brief(value)}"
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got NaN or inf in it")
    return array.astype(complex)
