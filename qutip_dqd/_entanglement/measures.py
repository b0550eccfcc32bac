"""Measures of entanglement, on batches of two-spin states."""

from __future__ import annotations

import numpy as np

from .._experiment import pauli, states
from .._support import messages
from .._support.arrays import Real, components_last, plain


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
    weights, vectors = np.linalg.eigh(states.measured_matrices(spins))
    if weights.min() < -states.TOLERANCE:
        messages.warn(
            f"spins should be positive, got the eigenvalue {weights.min():.3g}; it is taken as 0"
        )
    # Singular values, unlike the usual roots of eigenvalues, stay accurate for nearly pure states.
    root = vectors * np.sqrt(np.maximum(weights, 0))[..., None, :]
    flipped = root.swapaxes(-1, -2) @ pauli.PRODUCTS[5 * pauli.Y] @ root
    values = np.linalg.svd(flipped, compute_uv=False)
    return plain(np.clip(values[..., 0] - values[..., 1:].sum(axis=-1), 0, 1))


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
    correlations = components_last(pauli.from_matrix(states.measured_matrices(spins))[1:, 1:], 2)
    values = np.linalg.svd(correlations, compute_uv=False)
    return plain(2 * np.hypot(values[..., 0], values[..., 1]))
