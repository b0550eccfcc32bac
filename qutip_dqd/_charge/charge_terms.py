"""The charge model's operators, as unit matrices (7, 7) that real parameters multiply.

The levels are ↑↑, ↑↓, ↓↑, ↓↓ with one electron in each dot; S02; and ↑, ↓ in the right dot alone.
"""

from typing import Any, TypeAlias

import numpy as np
import qutip

from .._experiment import basis, pauli
from .._support.arrays import Array, Real, nonzero

LABELS = (*basis.SPINS, "S02", "↑", "↓")
#: The levels with two electrons, and the one in which they share the right dot.
PAIRS, S02 = slice(0, 5), 4

#: Operators by name, each as a weight and the matrix that it multiplies.
Weighted: TypeAlias = dict[str, tuple[Real, Array]]

_KETS = np.eye(7)
_SINGLET = (_KETS[1] - _KETS[2]) / np.sqrt(2)
_SIGMA = dict(zip("xyz", pauli.SINGLE[[pauli.X, pauli.Y, pauli.Z]], strict=True))
_RAISING = np.array([[0.0, 1], [0, 0]])

#: −|S02⟩⟨S02|, which ε multiplies.
DETUNING = -np.outer(_KETS[S02], _KETS[S02])
#: |S02⟩⟨S|.
_TUNNELLING = np.outer(_KETS[S02], _SINGLET)


def _on_spin(side: int, operator: Array) -> Array:
    """Return a spin's operator (2, 2), wherever that spin is alone in its dot."""
    matrix = np.zeros((7, 7), complex)
    matrix[:4, :4] = np.kron(np.eye(2), operator) if side else np.kron(operator, np.eye(2))
    matrix[5:, 5:] = operator * side
    return matrix


#: Σ_k σx_k, which the ESR field multiplies.
DRIVE = _on_spin(0, _SIGMA["x"]) + _on_spin(1, _SIGMA["x"])


def hamiltonian(
    tunnel_coupling: Real, spin_orbit: Array, fields: list[tuple[Real, Real, Real]]
) -> Weighted:
    """Return the terms of H at ε = 0, from each spin's field along x, y and z."""

    def with_adjoint(matrix: Array) -> Array:
        return matrix + matrix.conj().T

    terms = {"tunnel_coupling": (tunnel_coupling, with_adjoint(_TUNNELLING))}
    for index, (axis, sigma) in enumerate(_SIGMA.items()):
        flipping = with_adjoint(1j * _TUNNELLING @ _on_spin(0, sigma))
        terms[f"spin_orbit_{axis}"] = spin_orbit[..., index], flipping
        for side, field in enumerate(fields):
            terms[f"field_{axis}_{side}"] = field[index], -_on_spin(side, sigma) / 2
    return {name: term for name, term in terms.items() if nonzero(term[0])}


def jumps(
    rate_in: Real, rate_out: Real, inelastic: Real, flips: list[tuple[Real, Real]]
) -> Weighted:
    """Return the jumps, each with its rate. `flips` are each spin's rates to ↑ and to ↓."""
    found = {"inelastic": (inelastic, _TUNNELLING)}
    for spin in (0, 1):
        found[f"out_{spin}"] = rate_out / 2, np.outer(_KETS[5 + spin], _KETS[S02])
        # Σ_σ |spin, σ⟩⟨σ|: the electron that is there keeps its coherence.
        found[f"in_{spin}"] = rate_in / 2, _KETS[2 * spin : 2 * spin + 2].T @ _KETS[5:]
    for side, (up, down) in enumerate(flips):
        found[f"up_{side}"] = up, _on_spin(side, _RAISING)
        found[f"down_{side}"] = down, _on_spin(side, _RAISING.T)
    return {name: jump for name, jump in found.items() if nonzero(jump[0])}


def for_solver(
    terms: Weighted, rates: Weighted, unit: Real
) -> tuple[list[Any], list[Any], dict[str, Array]]:
    """Return H, c_ops and the ``batch`` that they read, with `unit` as the unit of time."""
    batch = {}

    def listed(name: str, weight: Real, matrix: Array) -> Any:
        if not np.ndim(weight):
            return qutip.Qobj(weight * matrix)
        batch[name] = np.asarray(weight)
        return [qutip.Qobj(matrix), lambda t, **args: args[name]]

    H = [listed(name, unit * weight, matrix) for name, (weight, matrix) in terms.items()]
    c_ops = [listed(name, np.sqrt(unit * rate), jump) for name, (rate, jump) in rates.items()]
    return H, c_ops, batch
