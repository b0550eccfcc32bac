"""The closed subsets of a master equation, as a layered flow chart.

A *subset* is a set of elements of ρ that all feed each other. It is ``fed_by`` earlier subsets, and
its ``stage`` is one more than the latest of theirs. Subsets come in the order of their stages.
The chart has a column for each stage, at x = stage, and y counts lines of text.

A subset's ``fed_by`` holds indices among all subsets, and its ``elements`` are pairs (row, column)
of ρ. `literal` escapes text so that it is not read as math. Sizes were chosen by eye.

An element *feeds* another if it appears in the equation for that one's derivative. A subset's
``names`` give its elements as text, such as P(a) or |a><b|, and ``found.summary`` is one line of
counts. `figure` returns the user's axes `ax` with their figure, or new ones of a size in inches.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._any_system.closed_subsets.subsets import Subset, Subsets
from .._support import checks
from .._support.arrays import Array
from ._axes import COLOURS, figure, literal

#: What a subset can hold. Its index here picks its colour.
_CONTENTS = ("populations", "coherences", "populations and coherences")
#: Beyond these, there is no room for boxes with names, and each subset is a dot.
_MAX_STAGES, _MAX_LINES = 10, 64
#: The lines of text in a box, and the lines that its padding and the gap to the next take.
_MAX_NAMES, _PADDING = 4, 1.2
#: A link leaves a box to the right and enters the next from the left, each for this distance in x.
_STUB = 0.32
#: In points²: the largest dot's area. In points: the length that the dots of a column may fill.
_MAX_DOT_AREA, _COLUMN_LENGTH = 30, 150


def subsets(found: Subsets, *, ax: Axes | None = None) -> tuple[Figure, Axes]:
    """Draw the closed subsets from left to right in the order of flow, linked to what feeds them.

    A box names a subset's elements. If there are too many for that, each is a dot.

    Parameters
    ----------
    found
        What `analytic.subsets` returns.

    Examples
    --------
    >>> import qutip
    >>> a = qutip.destroy(4)
    >>> found = dqd.analytic.subsets(a.dag() * a, qutip.coherent(4, 1), [a])
    >>> fig, ax = dqd.plot.subsets(found)
    """
    checks.instance("found", found, Subsets)
    stages = np.array([subset.stage for subset in found], int)
    stage_count = stages.max(initial=0) + 1
    texts = [_text_lines(subset) for subset in found]
    contents = [_content(subset) for subset in found]

    # Boxes, in a figure of the size that they need, or else dots.
    heights = np.array([len(lines) + _PADDING for lines in texts])
    tallest_column = np.bincount(stages, heights, minlength=1).max()
    has_boxes = stage_count <= _MAX_STAGES and tallest_column <= _MAX_LINES
    if has_boxes:
        letters = max((len(line) for lines in texts for line in lines), default=0)
        # Inches: 0.075 for a letter and 0.14 for a line, and the margins.
        size = max(stage_count * (0.55 + 0.075 * letters), 5), max(1.4 + 0.14 * tallest_column, 2.6)
        fig, ax = figure(ax, size)
    else:
        heights, tallest_column = np.ones(len(found)), np.bincount(stages).max()
        fig, ax = figure(ax)
    centres = np.column_stack([stages, _y_positions(found, stages, heights)])  # (subsets, 2)

    # Each link has four points: the source's centre, the ends of two stubs, the target's centre.
    stubs = np.array([[0, 0], [_STUB, 0], [-_STUB, 0], [0, 0]]) if has_boxes else 0
    links = [
        centres[[source, source, target, target]] + stubs
        for target, subset in enumerate(found)
        for source in subset.fed_by
    ]
    ax.add_collection(LineCollection(links, colors="0.65", linewidths=0.8, zorder=1))
    colours = [COLOURS[content] for content in contents]
    if has_boxes:
        for (x, y), lines, colour in zip(centres, texts, colours, strict=True):
            pale = 0.88 + 0.12 * np.array(to_rgba(colour))  # mixed with white
            box = {"boxstyle": "round,pad=0.3", "facecolor": pale, "edgecolor": colour}
            ax.text(x, y, literal("\n".join(lines)), ha="center", va="center", size=8, bbox=box)
    else:
        # A dot's area grows as the root of its subset's size. The axes are twice as wide as high.
        spacing = _COLUMN_LENGTH / max(tallest_column, stage_count / 2)
        root_sizes = np.sqrt([len(subset) for subset in found])
        areas = min(_MAX_DOT_AREA, spacing**2) * root_sizes / root_sizes.max()
        ax.scatter(centres[:, 0], centres[:, 1], areas, colours, linewidths=0, zorder=2)

    half_height = tallest_column / 2 + 0.5
    ax.set(xlim=(-0.5, stage_count - 0.5), ylim=(half_height, -half_height), yticks=[])
    ax.set(xlabel="stage: each subset is fed from the left", ylabel="closed subsets")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.set_title(found.summary, pad=24)  # The pad leaves room for the legend.
    handles = [
        Line2D([], [], color=COLOURS[content], marker="s", linestyle="", label=_CONTENTS[content])
        for content in sorted(set(contents))
    ]
    above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 0.99), "borderpad": 0}
    ax.legend(handles=handles, ncols=3, frameon=False, **above)
    return fig, ax


def _text_lines(subset: Subset) -> list[str]:
    """Return the names of a subset's elements, or of the first few and a count of the others."""
    names = [name.replace("><", "⟩⟨") for name in subset.names]
    kept = _MAX_NAMES - 1
    return names if len(names) <= _MAX_NAMES else [*names[:kept], f"and {len(names) - kept:,} more"]


def _content(subset: Subset) -> int:
    """Return the index in `_CONTENTS` of what a subset holds."""
    is_population = [row == column for row, column in subset.elements]
    if all(is_population):
        return _CONTENTS.index("populations")
    return _CONTENTS.index("populations and coherences" if any(is_population) else "coherences")


def _y_positions(found: Subsets, stages: Array, heights: Array) -> Array:
    """Stack each stage around y = 0, by the barycentre method, so that few links cross.

    That orders a stage's subsets by the mean y of those that feed them. All arrays are (subsets,).
    """
    y = np.zeros(len(found))
    for stage in np.unique(stages):
        column = np.flatnonzero(stages == stage)
        sources = [list(found[index].fed_by) for index in column]
        barycentres = [y[indices].mean() if indices else 0 for indices in sources]
        column = column[np.argsort(barycentres, kind="stable")]
        centres = heights[column].cumsum() - heights[column] / 2
        y[column] = centres - heights[column].sum() / 2
    return y
