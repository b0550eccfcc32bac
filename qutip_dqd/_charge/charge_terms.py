"""The charge model's Hamiltonian and jumps, as fixed matrices (7, 7) times real parameters.

The levels are ↑↑, ↑↓, ↓↑, ↓↓ with one electron in each dot (0 to 3); S02, the singlet with both in
the right dot (4); and ↑, ↓ with one electron, in the right dot (5, 6). With S = (↑↓ − ↓↑)/√2,

    H = −½ Σ_k field_k · σ_k − ε |S02⟩⟨S02|
        + (|S02⟩⟨S| (tunnel_coupling + i spin_orbit · σ_L) + h.c.)

ε is the detuning between the dots, and σ_L acts on the left spin. A side k is 0 for the left dot
and 1 for the right one. A spin is 0 for ↑ and 1 for ↓.
"""

from typing import TypeAlias

import numpy as np

from .._experiment import basis, pauli
from .._support.arrays import Array, Real, nonzero

LABELS = (*basis.SPINS, "S02", "↑", "↓")
LEVELS = len(LABELS)
#: The indices of the levels, by where the electrons are.
ONE_IN_EACH_DOT, S02, TWO_ELECTRONS, ONE_ELECTRON = slice(0, 4), 4, slice(0, 5), slice(5, 7)

#: Operators by name. Each is a weight, which may be a batch (...), and the matrix it multiplies.
Terms: TypeAlias = dict[str, tuple[Real, Array]]

_LEFT, _RIGHT = 0, 1
_KETS = np.eye(LEVELS)
_SINGLET = (_KETS[1] - _KETS[2]) / np.sqrt(2)
_SIGMA = dict(zip("xyz", pauli.SINGLE[[pauli.X, pauli.Y, pauli.Z]], strict=True))
#: |↑⟩⟨↓|.
_FLIP_UP = np.array([[0.0, 1], [0, 0]])
#: |S02⟩⟨S|.
_TUNNELLING = np.outer(_KETS[S02], _SINGLET)


def _on_spin(side: int, operator: Array) -> Array:
    """Return one spin's `operator` (2, 2) on all levels in which that spin is alone in its dot."""
    matrix = np.zeros((LEVELS, LEVELS), complex)
    if side == _LEFT:
        matrix[ONE_IN_EACH_DOT, ONE_IN_EACH_DOT] = np.kron(operator, np.eye(2))
    else:
        matrix[ONE_IN_EACH_DOT, ONE_IN_EACH_DOT] = np.kron(np.eye(2), operator)
        matrix[ONE_ELECTRON, ONE_ELECTRON] = operator
    return matrix


#: −|S02⟩⟨S02|, which ε multiplies.
DETUNING = -np.outer(_KETS[S02], _KETS[S02])
#: Σ_k σx_k, which the ESR field multiplies.
DRIVE = _on_spin(_LEFT, _SIGMA["x"]) + _on_spin(_RIGHT, _SIGMA["x"])


def hamiltonian(
    tunnel_coupling: Real, spin_orbit: Array, fields: list[tuple[Real, Real, Real]]
) -> Terms:
    """Return the terms of H at ε = 0, without those whose weight is 0 in the whole batch.

    `tunnel_coupling` keeps the spin, and the vector `spin_orbit` (..., 3) is the tunnelling that
    rotates it. `fields` holds the Zeeman splitting (x, y, z) for each side.
    """
    terms = {"tunnel_coupling": (tunnel_coupling, _TUNNELLING + _TUNNELLING.T)}
    for component, (axis, sigma) in enumerate(_SIGMA.items()):
        spin_flip_tunnelling = 1j * _TUNNELLING @ _on_spin(_LEFT, sigma)
        hermitian = spin_flip_tunnelling + spin_flip_tunnelling.conj().T
        terms[f"spin_orbit_{axis}"] = spin_orbit[..., component], hermitian
        for side, field in enumerate(fields):
            terms[f"field_{axis}_{side}"] = field[component], -_on_spin(side, sigma) / 2
    return _without_zeros(terms)


def jumps(
    rate_in: Real, rate_out: Real, inelastic: Real, flip_rates: list[tuple[Real, Real]]
) -> Terms:
    """Return each jump as its rate and its matrix; the collapse operator is √rate · matrix.

    An electron enters the empty left dot from a lead at `rate_in`, and one leaves S02 at
    `rate_out`. `inelastic` is the rate from S to S02. `flip_rates` holds, for each side, the rates
    of flips to ↑ and to ↓.
    """
    terms = {"inelastic": (inelastic, _TUNNELLING)}
    lone_kets = _KETS[ONE_ELECTRON]  # (right spin, levels)
    pair_kets = _KETS[ONE_IN_EACH_DOT].reshape(2, 2, LEVELS)  # (left spin, right spin, levels)
    for spin in (0, 1):  # Each spin has half of the total rate.
        # |spin⟩⟨S02|: one electron leaves, and one with this spin stays.
        terms[f"out_{spin}"] = rate_out / 2, np.outer(lone_kets[spin], _KETS[S02])
        # Σ_σ |spin, σ⟩⟨σ|: this spin enters on the left, and the right one keeps its coherence.
        terms[f"in_{spin}"] = rate_in / 2, pair_kets[spin].T @ lone_kets
    for side, (rate_up, rate_down) in enumerate(flip_rates):
        terms[f"up_{side}"] = rate_up, _on_spin(side, _FLIP_UP)
        terms[f"down_{side}"] = rate_down, _on_spin(side, _FLIP_UP.T)
    return _without_zeros(terms)


def _without_zeros(terms: Terms) -> Terms:
    """Return the terms whose weight is not 0 in the whole batch."""
    return {name: (weight, matrix) for name, (weight, matrix) in terms.items() if nonzero(weight)}
