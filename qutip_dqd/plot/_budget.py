"""The figure of a gate's error budget.

A *budget* maps each source of error to its part of the infidelity. Its "rest" is what the sources
do only together. `literal` escapes text so that it is not read as math. Sizes and margins were
chosen by eye.

A budget that is a *batch* holds arrays, and is refused. `figure` returns the user's axes with their
figure, or new ones of a size in inches, and `legend` puts the legend beside them.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._support import checks
from ._axes import COLOURS, figure, legend, literal

_HATCHES = ("", "//", "..", "xx")
#: Rows are 1 apart, and the bars of all gates in one row fill this much.
_ROW_HEIGHT = 0.8


def error_budget(budget: Mapping[str, Any], *, ax: Axes | None = None) -> tuple[Figure, Axes]:
    """Draw a bar for each source of error, and one for their total.

    Parameters
    ----------
    budget
        A result of `qutip_dqd.error_budget`, not a batch. To compare gates, give a dict of such
        results, whose keys name them in the legend.
    ax
        The axes to draw on.

    Examples
    --------
    >>> device = dqd.presets.si_sige()
    >>> budget = dqd.error_budget(device, dqd.cz(device, 2 * np.pi * 9e6), "cz")
    >>> fig, ax = dqd.plot.error_budget(budget)
    """
    if not isinstance(budget, Mapping) or not budget:
        raise TypeError(f"budget must be a result of error_budget, got {checks.brief(budget)}")
    are_several = all(isinstance(value, Mapping) for value in budget.values())
    gates = budget if are_several else {"": budget}
    gates = {gate: _checked_errors(errors) for gate, errors in gates.items()}
    all_sources = dict.fromkeys(source for errors in gates.values() for source in errors)
    sources = sorted(all_sources, key=lambda source: source == "rest")  # "rest" comes last

    # Each source has a row, from the top down, and then the total. A gate has a bar in each row.
    rows, bar_height = np.arange(len(sources) + 1), _ROW_HEIGHT / len(gates)
    fig, ax = figure(ax, (7.0, 1.0 + len(rows) * (0.15 + 0.2 * len(gates))))  # inches
    for index, (gate, errors) in enumerate(gates.items()):
        lengths = [*(errors.get(source, 0.0) for source in sources), sum(errors.values())]
        centres = rows - _ROW_HEIGHT / 2 + bar_height * (index + 0.5)
        colour, hatch = COLOURS[index % len(COLOURS)], _HATCHES[index % len(_HATCHES)]
        ax.barh(centres, lengths, bar_height, label=literal(gate), color=colour, hatch=hatch)
        for centre, length in zip(centres, lengths, strict=True):
            ax.text(max(length, 0), centre, f" {length:.1e}".replace("-", "−"), va="center")

    # A line sets the total apart, and the margin leaves room for the numbers.
    ax.axhline(len(sources) - 0.5, color="0.6", linewidth=0.8)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(rows, [*map(literal, sources), "total"])
    ax.ticklabel_format(axis="x", scilimits=(-2, 2), useMathText=True)
    ax.margins(x=0.25)
    ax.set(xlabel="infidelity", ylabel="source of error", ylim=(len(rows) - 0.4, -0.6))
    if are_several:
        legend(ax)
    return fig, ax


def _checked_errors(errors: Mapping[str, Any]) -> dict[str, float]:
    return {key: checks.scalar(f"budget[{key!r}]", errors[key], checks.FINITE) for key in errors}
