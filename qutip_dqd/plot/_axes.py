"""What the figures share: colours, plain text, the axes and the time scale."""

import itertools
from collections.abc import Iterator
from typing import Any

from matplotlib import colormaps, pyplot
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from .._support import checks
from ._ticks import TimeLabels, TwoStages, TwoStageTicks, prefix

#: Okabe and Ito's colours without the pale yellow, then five of Paul Tol's: all chosen to stay
#: apart for colour-blind readers.
COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
    *("#999933", "#882255", "#888888", "#332288", "#44AA99"),
)
# Enough for all 36 states in one legend.
_MORE_COLOURS = [to_hex(colormaps[name](k)) for name in ("tab20b", "tab20c") for k in range(20)]
_DASHES = ("-", "--", "-.", ":")
# A stage that would get less of the width than this gets half.
_LEAST_SHARE = 0.2


def style(index: int) -> dict[str, Any]:
    """Return a line style. Dashes vary too, so that equal curves do not hide each other."""
    colours = [*COLOURS, *_MORE_COLOURS]
    return {"color": colours[index % len(colours)], "linestyle": _DASHES[index % len(_DASHES)]}


def new_styles(ax: Axes) -> Iterator[dict[str, Any]]:
    """Return line styles whose colours are not yet on `ax`, for as long as there are any."""
    taken = {to_hex(line.get_color()) for line in ax.lines}
    styles = [style(index) for index in range(len(COLOURS) + len(_MORE_COLOURS))]
    return itertools.cycle([one for one in styles if to_hex(one["color"]) not in taken] or styles)


def literal(text: object) -> str:
    """Return users' text so that it is drawn as it is.

    ``parse_math=False`` would stay with the label, and spoil the math that a user sets later.
    """
    return str(text).replace("$", r"\$")


def figure(ax: Axes | None, size: tuple[float, float] = (7.0, 3.8)) -> tuple[Figure, Axes]:
    """Return the user's axes with their figure, or new ones."""
    if ax is None:
        return pyplot.subplots(figsize=size, layout="constrained")
    checks.instance("ax", ax, Axes)
    root: Any = ax.figure.figure
    return root, ax


def legend(ax: Axes, title: str | None = None) -> None:
    """Put the legend beside the axes, where it covers no curve."""
    ax.legend(
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        ncols=1 + (len(ax.get_legend_handles_labels()[0]) - 1) // 12,
        labelspacing=0.3,
        title=title,
        title_fontsize="small",
        alignment="left",
    )


def check_unit(unit: str | None) -> None:
    """Refuse a unit that is not text."""
    if unit is not None:
        checks.instance("device_unit", unit, str)


def unit_or_guess(unit: str | None, shortest: float) -> str:
    """Return `unit`; for None, seconds if the `shortest` stage suggests them, and else no unit."""
    if unit is not None:
        return unit
    return "s" if 0 < shortest < 1e-4 else ""


def time_axis(
    ax: Axes, first: float, last: float, release: float | None, unit: str | None, name: str = "time"
) -> None:
    """Label the x axis, whose data are plain times, so that both stages can be read.

    Where one stage is much shorter, each gets half of the width on a linear scale of its own.
    """
    unit = unit_or_guess(unit, last - release if release is not None and release < last else last)
    factor, in_unit = prefix(last, unit)
    label = name + in_unit
    if release is not None and first < release < last:
        ax.axvspan(release, last, color="0.94", zorder=0, linewidth=0)
        share = (release - first) / (last - first)
        if min(share, 1 - share) < _LEAST_SHARE:
            _split(ax, first, release, last, unit)
            return
        label += "; shaded: after the release"
    if last > first:
        ax.set_xlim(first, last)
    ax.xaxis.set_major_formatter(TimeLabels(factor))
    ax.set_xlabel(literal(label))


def _split(ax: Axes, first: float, release: float, last: float, unit: str) -> None:
    stages = TwoStages(release, before=release - first, after=last - release)
    (early, early_unit), (late, late_unit) = prefix(release, unit), prefix(stages.after, unit)
    ax.set_xscale("function", functions=(stages.forward, stages.inverse))
    ax.set_xlim(first, last)
    ax.xaxis.set_major_locator(TwoStageTicks(stages))
    ax.xaxis.set_major_formatter(TimeLabels(early, release, late))
    stretch = stages.before / stages.after
    change = "stretched" if stretch > 1 else "squeezed"
    factor = float(f"{max(stretch, 1 / stretch):.2g}")
    label = f"time{early_unit}; shaded: time after the release{late_unit}, {change} {factor:g}×"
    ax.set_xlabel(literal(label))
    ax.axvline(release, color="0.4", linewidth=0.8)
    for edge in (0, 1):
        ax.annotate(
            "//",
            (release, edge),
            xycoords=ax.get_xaxis_transform(),
            ha="center",
            va="center",
            size="large",
            in_layout=False,
        )
