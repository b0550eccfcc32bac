"""The closed subsets of a master equation, as a flow chart."""

from __future__ import annotations

from collections import Counter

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

_CONTENTS = ("populations", "coherences", "populations and coherences")
# Beyond these, there is no room for words, and a subset is a dot whose area grows with its size.
_MAX_STAGES, _MAX_LINES = 10, 64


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
    words = [_words(subset) for subset in found]
    heights = np.array([len(lines) + 1.2 for lines in words])
    stages = np.array([subset.stage for subset in found], int)
    count, tallest = stages.max(initial=0) + 1, np.bincount(stages, heights, 1).max()
    named = count <= _MAX_STAGES and tallest <= _MAX_LINES
    if not named:
        heights = np.ones(len(found))
    letters = max((len(line) for lines in words for line in lines), default=0)
    size = max(count * (0.55 + 0.075 * letters), 5), max(1.4 + 0.14 * tallest, 2.6)
    fig, ax = figure(ax, size) if named else figure(ax)

    points = np.column_stack([stages, _levels(found, stages, heights)])
    # A link leaves a box on its right, and enters the next on its left.
    stubs = np.array([[0, 0], [0.32, 0], [-0.32, 0], [0, 0]]) if named else 0
    links = [points[[k, k, n, n]] + stubs for n, subset in enumerate(found) for k in subset.fed_by]
    ax.add_collection(LineCollection(links, colors="0.65", linewidths=0.8, zorder=1))
    contents = [_content(subset) for subset in found]
    if named:
        for (x, y), lines, content in zip(points, words, contents, strict=True):
            pale = 0.88 + 0.12 * np.array(to_rgba(COLOURS[content]))
            box = {"boxstyle": "round,pad=0.3", "facecolor": pale, "edgecolor": COLOURS[content]}
            ax.text(x, y, literal("\n".join(lines)), ha="center", va="center", size=8, bbox=box)
    else:
        areas = np.sqrt([len(subset) for subset in found])
        most = max(Counter(stages).values())
        areas *= min(30 / areas.max(), (150 / max(most, count / 2)) ** 2 / areas.max())
        colours = [COLOURS[content] for content in contents]
        ax.scatter(points[:, 0], points[:, 1], areas, colours, linewidths=0, zorder=2)

    reach = np.bincount(stages, heights, 1).max() / 2 + 0.5
    ax.set(xlim=(-0.5, count - 0.5), ylim=(reach, -reach), yticks=[])
    ax.set(xlabel="stage: each subset is fed from the left", ylabel="closed subsets")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.set_title(found.summary, pad=24)
    keys = [
        Line2D([], [], color=COLOURS[content], marker="s", linestyle="", label=_CONTENTS[content])
        for content in sorted(set(contents))
    ]
    ax.legend(
        handles=keys,
        loc="lower center",
        bbox_to_anchor=(0.5, 0.99),
        ncols=3,
        frameon=False,
        borderpad=0,
    )
    return fig, ax


def _words(subset: Subset) -> list[str]:
    names = [name.replace("><", "⟩⟨") for name in subset.names]
    return names if len(names) <= 4 else [*names[:3], f"and {len(names) - 3:,} more"]


def _content(subset: Subset) -> int:
    diagonal = {i == j for i, j in subset.elements}
    if len(diagonal) == 2:
        return _CONTENTS.index("populations and coherences")
    return _CONTENTS.index("populations" if True in diagonal else "coherences")


def _levels(found: Subsets, stages: Array, heights: Array) -> Array:
    """Stack each stage, with every subset near those that feed it, so that few links cross."""
    levels = np.zeros(len(found))
    for stage in np.split(np.arange(len(found)), np.flatnonzero(np.diff(stages)) + 1):
        wishes = [levels[list(found[k].fed_by)].mean() if found[k].fed_by else 0 for k in stage]
        order = stage[np.argsort(wishes, kind="stable")]
        levels[order] = heights[order].cumsum() - (heights[order] + heights[order].sum()) / 2
    return levels
