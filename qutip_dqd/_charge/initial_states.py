"""Write a batch of initial states as linear combinations of a few, on the model's seven levels.

A solver takes one initial state at a time. Its result is linear in that state, so the results for
the few give those for the whole batch. Its shape is (...), and a *member* is one state in it.

The first four levels are ↑↑, ↑↓, ↓↑, ↓↓, and S02 is the singlet with both electrons in the right
dot. A matrix has n = 4 rows for two spins, or n = 7. The *Pauli components* of ρ are its
coefficients in the basis σ_a ⊗ σ_b.
"""

import math

import numpy as np
import qutip

from .._experiment import basis, pauli, states
from .._support import checks
from .._support.arrays import Array
from .charge_terms import LEVELS, S02

#: So many product states span all density matrices of two spins.
_SPANNING_STATES = 16
#: An eigenvalue of a density matrix below this is a rounding error.
_ROUNDING = 1e-14


def decomposed(state: states.StateLike) -> tuple[list[qutip.Qobj], Array]:
    """Return some states on the seven levels, and their coefficients (..., states) in `state`.

    `state` is a user's: any spelling of two spins, ``"S02"``, or a ``Qobj`` on the seven levels.
    """
    rho = _density_matrices(state)  # (..., n, n)
    batch_shape = rho.shape[:-2]
    members = math.prod(batch_shape)
    if members <= _SPANNING_STATES:
        solved, coefficients = rho, np.eye(members)  # Each member is solved itself.
    else:
        # `solved` holds the product states ρ[p, q] of four states of each spin, and `from_matrix`
        # gives Pauli components r[a, b, ...]. A state is Σ expansion[p, q, a, b] r[a, b] ρ[p, q].
        solved, expansion = pauli.product_states()
        coefficients = np.einsum("pqab,ab...->...pq", expansion, pauli.from_matrix(rho))
    matrices = solved.reshape(-1, *rho.shape[-2:])  # (states, n, n)
    initial = [_on_seven_levels(matrix) for matrix in matrices]
    return initial, coefficients.reshape(*batch_shape, len(initial))


def _density_matrices(state: states.StateLike) -> Array:
    """Return checked matrices: (..., 4, 4) for two spins, or (7, 7)."""
    if isinstance(state, str) and checks.choice("state", state, [*basis.SPIN_KETS, "S02"]) == "S02":
        state = qutip.basis(LEVELS, S02)
    if isinstance(state, qutip.Qobj) and state.shape in ((LEVELS, 1), (LEVELS, LEVELS)):
        return states.require_state((qutip.ket2dm(state) if state.isket else state).full())
    return states.density_matrices(state)


def _on_seven_levels(rho: Array) -> qutip.Qobj:
    """Pad a density matrix with zeros. If it is pure, return its ket, which is quicker to solve."""
    probabilities, kets = np.linalg.eigh(rho)  # in rising order
    is_pure = np.abs(probabilities[:-1]).max() < _ROUNDING
    state = kets[:, -1] if is_pure else rho
    return qutip.Qobj(np.pad(state, (0, LEVELS - len(rho))))
