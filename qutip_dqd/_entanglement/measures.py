"""Measures of entanglement, on batches of two-spin states ρ (..., 4, 4).

Wootters' concurrence is max(0, λ1 − λ2 − λ3 − λ4). The λ, in falling order, are the singular values
of Wᵀ (σy ⊗ σy) W, for any W with ρ = W W†.

The Horodeckis' largest CHSH value is 2 √(s1² + s2²). The s are the two largest singular values of
the correlation matrix T[a, b] = tr(ρ σa ⊗ σb), with a and b among x, y and z.

`pauli.from_matrix` gives r[a, b] = tr(ρ σa ⊗ σb), and `components_last(r, 2)` moves those two axes
to the end. A *label* is a state's name. `plain` makes an array with no axes a float.
"""

from __future__ import annotations

import numpy as np

from .._experiment import pauli, states
from .._support import messages
from .._support.arrays import Real, components_last, plain

_YY = np.kron(pauli.SINGLE[pauli.Y], pauli.SINGLE[pauli.Y])


def concurrence(spins: states.StateLike) -> Real:
    """Return Wootters' concurrence: 0 for an unentangled pair, 1 for a Bell state.

    Parameters
    ----------
    spins
        Density matrices (..., 4, 4), such as `Result.spins`; a ket; a label; or a ``Qobj`` of the
        two spins or of all 36 levels, or a list of them. Negative eigenvalues, as tomography gives,
        are set to zero, with a warning if they are more than rounding.

    Returns
    -------
    float or ndarray
        Shape (...).

    Examples
    --------
    >>> round(dqd.concurrence("singlet"), 12), dqd.concurrence("ud")
    (1.0, 0.0)
    """
    # `measured_matrices` gives ρ (..., 4, 4), which is Hermitian but need not be positive.
    eigenvalues, eigenvectors = np.linalg.eigh(states.measured_matrices(spins))
    if (lowest := eigenvalues.min()) < -states.TOLERANCE:
        messages.warn(
            f"spins should be positive, got the eigenvalue {lowest:.3g}; it is taken as 0"
        )
    # Singular values, unlike the usual roots of eigenvalues, stay accurate for nearly pure states.
    W = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :]
    lambdas = np.linalg.svd(W.swapaxes(-1, -2) @ _YY @ W, compute_uv=False)  # (..., 4)
    return plain(np.clip(lambdas[..., 0] - lambdas[..., 1:].sum(axis=-1), 0, 1))


def max_chsh(spins: states.StateLike) -> Real:
    """Return the Horodecki bound: the largest CHSH value that ideal measurements could give.

    Parameters
    ----------
    spins
        As for `concurrence`. Measured matrices that are not quite positive are used as they are.

    Returns
    -------
    float or ndarray
        Shape (...), at most 2√2 for a physical state.

    Examples
    --------
    >>> round(dqd.max_chsh("singlet"), 6)
    2.828427
    """
    components = pauli.from_matrix(states.measured_matrices(spins))  # (4, 4, ...), with σ0 = 1
    correlations = components_last(components[1:, 1:], 2)  # T, (..., 3, 3)
    s = np.linalg.svd(correlations, compute_uv=False)
    return plain(2 * np.hypot(s[..., 0], s[..., 1]))
