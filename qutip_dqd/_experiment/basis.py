"""The 36 levels: their order, labels, basis states and projectors.

Each electron has a *position*, its dot (D), its channel (C) or its exit (X), and a spin. A *place*
is the two positions. The level with the index 4 · place + 2 · left spin + right spin, where ↑ is 0,
has a label such as "X↑C↓". Users may write u and d for the arrows, and number the levels from 1.
"""

from typing import Any

import numpy as np
import qutip

from .._support import checks

#: Where the (left, right) electrons are: in a dot, a channel or an exit.
PLACES = ("DD", "CD", "DC", "CC", "XD", "DX", "XC", "CX", "XX")
#: The (left, right) spins, in the order of `outcomes` and of a 4 × 4 matrix.
SPINS = ("↑↑", "↑↓", "↓↑", "↓↓")
#: The 36 states. Index n − 1 is the paper's state n.
LABELS = tuple(place[0] + spins[0] + place[1] + spins[1] for place in PLACES for spins in SPINS)
#: QuTiP's dims: place ⊗ left spin ⊗ right spin.
DIMS = [9, 2, 2]
#: Each place as the left and the right electron's position along "DCX", shape (2, 9).
POSITIONS = np.array([["DCX".index(place[side]) for place in PLACES] for side in (0, 1)])

#: Tables for str.translate, to arrows and to letters.
ARROWS, LETTERS = str.maketrans("ud", "↑↓"), str.maketrans("↑↓", "ud")

#: The spin pair's named states, as unnormalised amplitudes of `SPINS`.
SPIN_KETS = {
    **dict(zip(SPINS, np.eye(4), strict=True)),
    **dict(zip(("uu", "ud", "du", "dd"), np.eye(4), strict=True)),
    "singlet": np.array([0.0, 1, -1, 0]),
    "triplet": np.array([0.0, 1, 1, 0]),
    "psi-": np.array([0.0, 1, -1, 0]),
    "psi+": np.array([0.0, 1, 1, 0]),
    "phi-": np.array([1.0, 0, 0, -1]),
    "phi+": np.array([1.0, 0, 0, 1]),
}
#: The same states as density matrices, which are also their projectors.
SPIN_PROJECTORS = {name: np.outer(ket, ket) / (ket @ ket) for name, ket in SPIN_KETS.items()}


def is_spin_label(which: Any) -> bool:
    """Return whether `which` names a state of the two spins alone."""
    return isinstance(which, str) and which in SPIN_KETS


def is_bell_label(which: Any) -> bool:
    """Return whether `which` names a superposition, which no sum of populations gives."""
    return is_spin_label(which) and which.translate(ARROWS) not in SPINS


def level(which: Any) -> int:
    """Return the index, from 0, of a state given by its label or by the paper's number."""
    if isinstance(which, str) and which.translate(ARROWS) in LABELS:
        return LABELS.index(which.translate(ARROWS))
    if isinstance(which, int | np.integer) and not isinstance(which, bool) and 1 <= which <= 36:
        return int(which) - 1
    raise ValueError(
        "which must be a label such as 'X↑X↓' or 'XuXd' (D, C or X and a spin, for the left and "
        "then the right electron), the paper's number from 1 to 36, or a state of the spins such "
        f"as 'ud' or 'singlet', got {checks.brief(which)}"
    )


def levels(which: Any) -> list[int]:
    """Return the indices of one state, of the four in a place, or of the nine with given spins."""
    if isinstance(which, str) and which in PLACES:
        return [4 * PLACES.index(which) + spin for spin in range(4)]
    if is_bell_label(which):
        raise ValueError(f"which must be a set of levels here, got the superposition {which!r}")
    if is_spin_label(which):
        return list(range(SPINS.index(which.translate(ARROWS)), 36, 4))
    try:
        return [level(which)]
    except ValueError as error:
        raise ValueError(f"{error}. A place is accepted too: {', '.join(PLACES)}") from None


def basis_state(which: str | int) -> qutip.Qobj:
    """Return one of the 36 states as a ket with dims ``[9, 2, 2]``.

    Parameters
    ----------
    which
        A label such as ``"X↑X↓"`` or ``"XuXd"``, or the paper's number from 1 to 36. A label of the
        spins alone, as `solve` takes for its ``state``, gives that state in the dots.

    Examples
    --------
    >>> dqd.basis_state("XuXd") == dqd.basis_state(34)
    True
    """
    if is_spin_label(which):
        spins = qutip.Qobj(SPIN_KETS[str(which)], dims=[[2, 2], [1, 1]]).unit()
        # Both electrons are in the dots. & is the tensor product.
        return qutip.basis(9, PLACES.index("DD")) & spins
    return qutip.basis(DIMS, [int(i) for i in np.unravel_index(level(which), DIMS)])


def projector(which: str | int) -> qutip.Qobj:
    """Return the projector on a state, a place or a state of the spins, with dims ``[9, 2, 2]``.

    Parameters
    ----------
    which
        One of the 36 states, as for `basis_state`; a place such as ``"XX"``; or a label of the
        spins alone, such as ``"ud"`` or ``"singlet"``, wherever the electrons are.

    Examples
    --------
    >>> float(dqd.projector("XX").tr())
    4.0
    """
    if is_spin_label(which):
        matrix = np.kron(np.eye(9), SPIN_PROJECTORS[str(which)])
    else:
        matrix = np.diag(np.isin(np.arange(36), levels(which)).astype(float))
    return qutip.Qobj(matrix, dims=[DIMS, DIMS]).to("csr")
