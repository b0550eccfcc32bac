"""What the figures share: colours, plain text, the axes and the time scale.

An experiment has up to two *stages*: the steps in the dots, and the time after the release.

The *release* is the time at which the electrons start to leave the dots; None if they do not.
`prefix` picks the unit in which times up to a given one are shown. Sizes and greys were chosen by
eye.
"""

import itertools
import math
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
#: A stage that would get less of the width than this gets half.
_MIN_SHARE = 0.2
#: A stage shorter than this is unlikely in any unit but seconds.
_LOOKS_LIKE_SECONDS = 1e-4
_LEGEND_ROWS = 12


def new_styles(ax: Axes) -> Iterator[dict[str, Any]]:
    """Return line styles whose colours are not yet on `ax`, for as long as there are any.

    Dashes vary too, so that equal curves do not hide each other.
    """
    pairs = zip([*COLOURS, *_MORE_COLOURS], itertools.cycle(_DASHES))
    styles = [{"color": colour, "linestyle": dashes} for colour, dashes in pairs]
    taken = {to_hex(line.get_color()) for line in ax.lines}
    unused = [style for style in styles if to_hex(style["color"]) not in taken]
    return itertools.cycle(unused or styles)


def literal(text: object) -> str:
    """Return users' text so that it is drawn as it is.

    ``parse_math=False`` would stay with the label, and spoil the math that a user sets later.
    """
    return str(text).replace("$", r"\$")


def figure(ax: Axes | None, size: tuple[float, float] = (7.0, 3.8)) -> tuple[Figure, Axes]:
    """Return the user's axes with their figure, or new ones of this `size` in inches."""
    if ax is None:
        return pyplot.subplots(figsize=size, layout="constrained")
    checks.instance("ax", ax, Axes)
    root: Any = ax.figure.figure  # the whole figure, also for axes in a subfigure
    return root, ax


def legend(ax: Axes, title: str | None = None) -> None:
    """Put the legend beside the axes, where it covers no curve."""
    _, labels = ax.get_legend_handles_labels()
    ax.legend(
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        ncols=math.ceil(len(labels) / _LEGEND_ROWS),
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
    return "s" if 0 < shortest < _LOOKS_LIKE_SECONDS else ""


def time_axis(
    ax: Axes, first: float, last: float, release: float | None, unit: str | None, name: str = "time"
) -> None:
    """Label the x axis, which shows the times from `first` to `last` in the device's `unit`.

    The label begins with `name`. The time after the `release` is shaded. Where one stage is much
    shorter than the other, each gets half of the width on a linear scale of its own.
    """
    final_stage = last - release if release is not None and release < last else last
    unit = unit_or_guess(unit, final_stage)
    factor, unit_text = prefix(last, unit)  # such as 1e9 and " (ns)"
    label = name + unit_text
    if release is not None and first < release < last:
        ax.axvspan(release, last, color="0.94", zorder=0, linewidth=0)
        share_before = (release - first) / (last - first)
        if min(share_before, 1 - share_before) < _MIN_SHARE:
            _split_axis(ax, first, release, last, unit)
            return
        label += "; shaded: after the release"
    if last > first:
        ax.set_xlim(first, last)
    ax.xaxis.set_major_formatter(TimeLabels(factor))  # It shows each time times the factor.
    ax.set_xlabel(literal(label))


def _split_axis(ax: Axes, first: float, release: float, last: float, unit: str) -> None:
    """Give the times before and after the `release` half of the x axis each, and mark the break."""
    stages = TwoStages(release, before=release - first, after=last - release)
    # Each stage gets a factor for its tick labels and a text for its unit, as 1e9 and " (ns)".
    early_factor, early_unit = prefix(release, unit)
    late_factor, late_unit = prefix(stages.after, unit)
    # `stages` maps the times linearly to −1 … 0 before the release, and to 0 … 1 after it.
    ax.set_xscale("function", functions=(stages.forward, stages.inverse))
    ax.set_xlim(first, last)
    ax.xaxis.set_major_locator(TwoStageTicks(stages))
    ax.xaxis.set_major_formatter(TimeLabels(early_factor, release, late_factor))

    stretch = stages.before / stages.after
    change = "stretched" if stretch > 1 else "squeezed"
    rounded = float(f"{max(stretch, 1 / stretch):.2g}")
    label = f"time{early_unit}; shaded: time after the release{late_unit}, {change} {rounded:g}×"
    ax.set_xlabel(literal(label))

    ax.axvline(release, color="0.4", linewidth=0.8)
    centred: dict[str, Any] = {"ha": "center", "va": "center", "size": "large", "in_layout": False}
    for height in (0, 1):  # the lower and the upper edge of the axes
        ax.annotate("//", (release, height), xycoords=ax.get_xaxis_transform(), **centred)
