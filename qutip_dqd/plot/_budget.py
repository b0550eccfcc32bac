"""The figure of a gate's error budget."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._support import checks
from ._axes import COLOURS, figure, legend, literal

_HATCHES = ("", "//", "..", "xx")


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
    gates = {
        label: {name: checks.scalar(f"budget[{name!r}]", own[name], checks.FINITE) for name in own}
        for label, own in (budget if are_several else {"": budget}).items()
    }
    sources = dict.fromkeys(name for own in gates.values() for name in own)
    names = sorted(sources, key=lambda name: name == "rest")

    rows, height = np.arange(len(names) + 1), 0.8 / len(gates)
    fig, ax = figure(ax, (7.0, 1.0 + len(rows) * (0.15 + 0.2 * len(gates))))
    for index, (label, own) in enumerate(gates.items()):
        errors = [*(own.get(name, 0.0) for name in names), sum(own.values())]
        places = rows - 0.4 + height * (index + 0.5)
        colour, hatch = COLOURS[index % len(COLOURS)], _HATCHES[index % len(_HATCHES)]
        ax.barh(places, errors, height, label=literal(label), color=colour, hatch=hatch)
        for place, error in zip(places, errors, strict=True):
            ax.text(max(error, 0), place, f" {error:.1e}".replace("-", "−"), va="center")
    ax.axhline(len(names) - 0.5, color="0.6", linewidth=0.8)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(rows, [*map(literal, names), "total"])
    ax.ticklabel_format(axis="x", scilimits=(-2, 2), useMathText=True)
    ax.margins(x=0.25)
    ax.set(xlabel="infidelity", ylabel="source of error", ylim=(len(rows) - 0.4, -0.6))
    if are_several:
        legend(ax)
    return fig, ax
