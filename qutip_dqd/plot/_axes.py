"""What the figures share: colours, the axes and the time scale."""

import math
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._support import checks

#: Okabe and Ito's colours, which stay apart for colour-blind readers, without the pale yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_PREFIXES = ("s", "ms", "µs", "ns", "ps", "fs")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# A stage that would get less of the width than this gets half.
_LEAST_SHARE = 0.2


def style(index: int) -> dict[str, Any]:
    """Return a line style. Dashes vary too, so that equal curves do not hide each other."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def figure(ax: Axes | None, size: tuple[float, float] = (7.0, 3.8)) -> tuple[Figure, Axes]:
    """Return the user's axes with their figure, or new ones."""
    if ax is None:
        return pyplot.subplots(figsize=size, layout="constrained")
    checks.instance("ax", ax, Axes)
    root: Any = ax.figure.figure
    return root, ax


def legend(ax: Axes) -> None:
    """Put the legend beside the axes, where it covers no curve."""
    columns = 1 + (len(ax.get_legend_handles_labels()[0]) - 1) // 13
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=columns)


def check_unit(unit: str | None) -> None:
    """Refuse a unit that is not text."""
    if unit is not None:
        checks.instance("device_unit", unit, str)


def _scale(span: float, unit: str) -> tuple[float, str]:
    """Return the factor for tick labels, and the text that names their unit."""
    power = -math.floor(math.log10(span * 2) / 3) if span else 0
    known = unit.replace("us", "µs").replace("μs", "µs")
    if known in _PREFIXES:
        given = _PREFIXES.index(known)
        shown = min(max(given + power, 0), len(_PREFIXES) - 1)
        return 1000.0 ** (shown - given), f" ({_PREFIXES[shown]})"
    if 0.01 <= span < 1e4 or not power:
        return 1.0, f" ({unit})" * bool(unit)
    return 1000.0**power, f" (10{str(-3 * power).translate(_RAISED)} {unit}".rstrip() + ")"


def _ticks(low: float, high: float, bins: int) -> list[float]:
    ticks = MaxNLocator(bins, steps=[1, 2, 5, 10]).tick_values(low, high)
    slack = 1e-9 * (high - low)
    return [float(tick) for tick in ticks if low - slack <= tick <= high + slack]


def time_axis(ax: Axes, first: float, last: float, release: float | None, unit: str | None) -> None:
    """Label the x axis, whose data are plain times, so that both stages can be read.

    Where one stage is much shorter, each gets half of the width on a linear scale of its own.
    """
    shortest = last - release if release is not None and release < last else last
    unit = unit if unit is not None else "s" if 0 < shortest < 1e-4 else ""
    factor, name = _scale(last, unit)
    label = f"time{name}"
    if release is not None and first < release < last:
        ax.axvspan(release, last, color="0.94", zorder=0, linewidth=0)
        share = (release - first) / (last - first)
        if min(share, 1 - share) < _LEAST_SHARE:
            _split(ax, first, release, last, unit)
            return
        label += "; shaded: after the release"
    if last > first:
        ax.set_xlim(first, last)
    ax.xaxis.set_major_formatter(lambda time, _: f"{time * factor:.10g}")
    ax.set_xlabel(label, parse_math=False)


def _split(ax: Axes, first: float, release: float, last: float, unit: str) -> None:
    before, after = release - first, last - release

    def forward(time: Any) -> Any:
        return (time - release) / np.where(time < release, before, after)

    def inverse(x: Any) -> Any:
        return release + x * np.where(x < 0, before, after)

    ax.set_xscale("function", functions=(forward, inverse))
    ax.set_xlim(first, last)
    ax.axvline(release, color="0.4", linewidth=0.8)
    (early, early_name), (late, late_name) = _scale(release, unit), _scale(after, unit)
    ticks = {
        t / early: f"{t:.10g}" for t in _ticks(first * early, (release - 0.12 * before) * early, 5)
    }
    ticks |= {release + t / late: f"+{t:.10g}" for t in _ticks(0, after * late, 5)}
    ax.set_xticks(list(ticks), list(ticks.values()))
    ax.set_xlabel(f"time{early_name}; shaded: time after the release{late_name}", parse_math=False)
