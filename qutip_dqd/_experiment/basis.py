"""The 36 levels: their order, labels, basis states and projectors."""

from typing import Any

import numpy as np
import qutip

from .._support import checks

#: Where the (left, right) electrons are: in a dot, a channel or an exit.
PLACES = ("DD", "CD", "DC", "CC", "XD", "DX", "XC", "CX", "XX")
#: The (left, right) spins, in the order of `outcomes` and of a 4 × 4 matrix.
SPINS = ("↑↑", "↑↓", "↓↑", "↓↓")
#: The 36 states. Index n − 1 is the paper's state n.
LABELS = tuple(p[0] + s[0] + p[1] + s[1] for p in PLACES for s in SPINS)
#: QuTiP's dims: place ⊗ left spin ⊗ right spin.
DIMS = [9, 2, 2]
#: Each place as the left and the right electron's position along "DCX", shape (2, 9).
POSITIONS = np.array([["DCX".index(place[side]) for place in PLACES] for side in (0, 1)])

ARROWS = str.maketrans("ud", "↑↓")


def level(which: Any) -> int:
    """Return the index, from 0, of a state given by its label or by the paper's number."""
    if isinstance(which, str) and which.translate(ARROWS) in LABELS:
        return LABELS.index(which.translate(ARROWS))
    if isinstance(which, int | np.integer) and not isinstance(which, bool) and 1 <= which <= 36:
        return int(which) - 1
    raise ValueError(
        "which must be a label such as 'X↑X↓' or 'XuXd' (D, C or X and a spin, for the left and "
        f"then the right electron) or the paper's number from 1 to 36, got {checks.brief(which)}"
    )


def levels(which: Any) -> list[int]:
    """Return the indices of one state, or of the four states in a place."""
    if isinstance(which, str) and which in PLACES:
        return [4 * PLACES.index(which) + spin for spin in range(4)]
    try:
        return [level(which)]
    except ValueError as error:
        raise ValueError(f"{error}. A place is accepted too: {', '.join(PLACES)}") from None


def basis_state(which: str | int) -> qutip.Qobj:
    """Return one of the 36 states as a ket with dims ``[9, 2, 2]``.

    Parameters
    ----------
    which
        A label such as ``"X↑X↓"`` or ``"XuXd"``, or the paper's number from 1 to 36.

    Examples
    --------
    >>> dqd.basis_state("XuXd") == dqd.basis_state(34)
    True
    """
    return qutip.basis(DIMS, [int(i) for i in np.unravel_index(level(which), DIMS)])


def projector(which: str | int) -> qutip.Qobj:
    """Return the projector on one state, or on a place, with dims ``[9, 2, 2]``.

    Parameters
    ----------
    which
        A state, as for `basis_state`, or a place such as ``"XX"``.

    Examples
    --------
    >>> float(dqd.projector("XX").tr())
    4.0
    """
    diagonal = np.zeros(36)
    diagonal[levels(which)] = 1
    return qutip.Qobj(np.diag(diagonal), dims=[DIMS, DIMS]).to("csr")
