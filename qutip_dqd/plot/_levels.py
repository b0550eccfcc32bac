"""The charge model's energy levels against the detuning.

A `DoubleDot` holds the model's parameters, and its `shape` is () unless they are a batch. The
detuning ε lowers the energy of S02 = S(0,2), the singlet with both electrons in the right dot. The
four other states have one electron in each dot, and make up the singlet S(1,1) and the triplets T.
`figure` returns the user's axes with their figure, or new ones.
"""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from .._charge.charge_terms import TWO_ELECTRONS
from .._charge.double_dot import DoubleDot
from .._support import checks
from ._axes import COLOURS, figure

#: The states by which the levels are coloured, as amplitudes of ↑↑, ↑↓, ↓↑, ↓↓ and S02.
_CHARACTERS = {
    "S(1,1)": np.array([0, 1, -1, 0, 0]) / np.sqrt(2),
    "S(0,2)": np.array([0, 0, 0, 0, 1]),
    "T₊ = ↑↑": np.array([1, 0, 0, 0, 0]),
    "T₀": np.array([0, 1, 1, 0, 0]) / np.sqrt(2),
    "T₋ = ↓↓": np.array([0, 0, 0, 1, 0]),
}


def levels(dot: DoubleDot, epsilon: ArrayLike, *, ax: Axes | None = None) -> tuple[Figure, Axes]:
    """Draw the five energies of two electrons against the charge detuning ε.

    Each level's colour mixes those of the singlets and triplets that it is made of, so it changes
    through an anticrossing. Where unequal fields outweigh the exchange, ↑↓ and ↓↑ are both halfway
    between S(1,1) and T₀.

    Parameters
    ----------
    dot
        One unbatched `charge.DoubleDot`.
    epsilon
        The detunings, at least two.
    ax
        The axes to draw on.

    Examples
    --------
    >>> dot = dqd.charge.DoubleDot(tunnel_coupling=1, larmor=2, transverse=dqd.Pair(0.3, 0))
    >>> fig, ax = dqd.plot.levels(dot, np.linspace(-8, 8, 201))
    """
    checks.instance("dot", dot, DoubleDot)
    checks.unbatched("plot.levels", dot.shape, "give single numbers in the DoubleDot")
    detunings = checks.real_array("epsilon", epsilon, checks.FINITE)
    if detunings.ndim != 1 or len(detunings) < 2:
        raise ValueError(
            f"epsilon must be a list of two or more detunings, got {checks.brief(detunings)}"
        )
    detunings = np.sort(detunings)
    # The Hamiltonian at each detuning, cut down to the five states of `_CHARACTERS`.
    H = dot._matrices(detunings)[:, TWO_ELECTRONS, TWO_ELECTRONS]  # (detunings, 5, 5)
    energies, eigenstates = np.linalg.eigh(H)

    # A level's colour is the mean of the characters' colours, weighted by |⟨character|level⟩|².
    character_colours = COLOURS[: len(_CHARACTERS)]
    overlaps = np.array(list(_CHARACTERS.values())) @ eigenstates  # (detunings, characters, levels)
    weights = np.abs(overlaps.swapaxes(1, 2)) ** 2
    rgba = weights @ to_rgba_array(character_colours)  # (detunings, levels, 4)

    # Each level is drawn as short lines between neighbouring detunings, in their mean colour.
    points = np.stack(np.broadcast_arrays(detunings[:, None], energies), axis=-1)  # (..., x and y)
    lines = np.stack([points[:-1], points[1:]], axis=2).reshape(-1, 2, 2)  # (lines, ends, x and y)
    colours = ((rgba[:-1] + rgba[1:]) / 2).reshape(-1, 4).clip(0, 1)

    fig, ax = figure(ax)
    ax.add_collection(LineCollection(list(lines), colors=colours, linewidth=2, capstyle="round"))
    ax.margins(x=0)
    ax.autoscale_view()
    ax.set(xlabel="detuning ε", ylabel="energy")
    handles = [Line2D([], [], color=colour, linewidth=2) for colour in character_colours]
    ax.legend(handles, _CHARACTERS, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return fig, ax
