"""The pulse diagram."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._experiment.device import Device
from .._experiment.steps import Steps
from .._support import checks
from .._support.arrays import Array
from .._timeline.experiment import prepare
from ._axes import COLOURS, check_unit, figure, time_axis
from ._marks import DRIVES, EXCHANGE, READOUT, RELEASE, Mark, marks

# Black is kept for Q, and grey for the release and for labels that are too many to name.
_LABEL_COLOURS, _OTHERS = COLOURS[:6], "0.55"
# Rows are 1 apart, and the rest of that is left for labels.
_HEIGHT = 0.6
_FONT_SIZE = 9
_Q_STYLE: dict[str, Any] = {"color": "black", "linewidth": 1}


def pulses(
    device: Device, steps: Steps, *, device_unit: str | None = None, ax: Axes | None = None
) -> tuple[Figure, Axes]:
    """Draw the sequence: the drive at each spin, the exchange, the readout and the release.

    Each pulse is named by its angle and its axis or phase; for a given duration, the angle is that
    on resonance. Equal pulses share a colour, and crosstalk is pale. A complex envelope has I
    filled and Q as a line. A step that takes no time, such as a `Rotation` or a `Measure`, is a
    stem. Where the names would overlap, as in a long train, a legend lists and counts them instead.

    Both drives share one scale. The exchange has its own.

    Parameters
    ----------
    device, steps
        One unbatched experiment.
    device_unit, ax
        The unit that the device's times are in, and the axes to draw on.

    Examples
    --------
    >>> fig, ax = dqd.plot.pulses(dqd.Device(rabi=1), dqd.cpmg("left", 1000, 64))
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['π/2 about x', 'π about y (64×)', '−π/2 about x']
    """
    experiment = prepare(device, steps)
    checks.unbatched("plot.pulses", experiment.shape)
    check_unit(device_unit)
    drawn, end = marks(experiment), float(experiment.end)
    # A pulse on both spins has two marks, and counts once.
    counts = Counter(label for label, _ in dict.fromkeys((m.label, m.step) for m in drawn))
    last = (1.25 * end if experiment.released else end) or 1.0
    if experiment.released:
        block = np.array([end, end, last, last]), np.array([0.0, 1, 1, 0])
        drawn.append(Mark(RELEASE, "electrons leave", *block))
    used = {mark.row for mark in drawn}
    rows = [*DRIVES, *[row for row in (EXCHANGE, READOUT, RELEASE) if row in used]]
    baselines = {row: -index for index, row in enumerate(rows)}
    drawn, depth = _scaled(drawn)
    colours = _colours(counts)

    fig, ax = figure(ax, (7.5, 0.9 + 0.65 * len(rows)))
    ax.set_yticks(list(baselines.values()), rows)
    ax.set_ylim(1 - len(rows) - depth - 0.1, 1.05 - depth)
    # The margin keeps a short pulse at either end off the frame.
    time_axis(ax, -0.02 * last, 1.02 * last, None, device_unit)
    for baseline in baselines.values():
        ax.axhline(baseline, color="0.6", linewidth=0.8, zorder=0)
    _draw_shapes(ax, [mark for mark in drawn if not mark.ideal], baselines, colours)
    _draw_stems(ax, [mark for mark in drawn if mark.ideal], baselines, colours)

    key = _complex_key(drawn)
    if not _label_in_place(ax, drawn, baselines, has_legend=bool(key)):
        key = _labels_key(drawn, counts, colours) + key
    if key:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "borderpad": 0}
        ax.legend(handles=key, frameon=False, fontsize=_FONT_SIZE, labelspacing=0.25, **place)
    return fig, ax


def _scaled(drawn: list[Mark]) -> tuple[list[Mark], float]:
    """Return the marks with heights that fit their rows, and how far any goes below its own."""
    scale_of = dict.fromkeys(DRIVES, "drive")
    extremes: dict[str, list[float]] = defaultdict(list)
    for mark in drawn:
        both = np.append(mark.heights.real, mark.heights.imag)
        extremes[scale_of.get(mark.row, mark.row)] += [both.min(), both.max()]
    peaks = {name: np.abs(values).max() or 1.0 for name, values in extremes.items()}
    below = max((-min(values) / peaks[name] for name, values in extremes.items()), default=0.0)
    full, scaled = _HEIGHT / (1 + below), []
    stems: Counter[tuple[str, float]] = Counter()
    for mark in drawn:
        heights = full * mark.heights / peaks[scale_of.get(mark.row, mark.row)]
        if mark.ideal:
            # Stems at one time are stacked, the first on top.
            heights = np.array([full * 0.7 ** stems[mark.row, mark.times[0]]])
            stems[mark.row, mark.times[0]] += 1
        scaled.append(mark._replace(heights=heights))
    return scaled, full * below


def _colours(counts: Counter[str]) -> dict[str, str]:
    """Give the commonest labels a colour each, in the order in which they first occur."""
    commonest = dict(counts.most_common(len(_LABEL_COLOURS)))
    return dict(
        zip([label for label in counts if label in commonest], _LABEL_COLOURS, strict=False)
    )


def _look(colour: str, crosstalk: bool = False) -> dict[str, Any]:
    # The edge keeps a pulse visible that is shorter than a pixel.
    face, edge = (0.2, 0.45) if crosstalk else (0.65, 1.0)
    return {"facecolor": to_rgba(colour, face), "edgecolor": to_rgba(colour, edge)}


def _draw_shapes(
    ax: Axes, shapes: list[Mark], baselines: dict[str, int], colours: dict[str, str]
) -> None:
    in_phase: dict[tuple[str, bool], list[Array]] = defaultdict(list)
    quadrature: dict[bool, list[Array]] = defaultdict(list)
    for mark in shapes:
        i, q = (baselines[mark.row] + part for part in (mark.heights.real, mark.heights.imag))
        in_phase[colours.get(mark.label, _OTHERS), mark.crosstalk].append(np.c_[mark.times, i])
        if mark.heights.imag.any():
            quadrature[mark.crosstalk].append(np.c_[mark.times, q])
    for (colour, crosstalk), outlines in in_phase.items():
        # Rare pulses lie on top, so that a dense train does not cover them.
        layer = 1 if crosstalk else 1 + 1 / len(outlines)
        ax.add_collection(PolyCollection(outlines, zorder=layer, **_look(colour, crosstalk)), False)
    for crosstalk, lines in quadrature.items():
        alpha = 0.35 if crosstalk else 1
        ax.add_collection(LineCollection(lines, alpha=alpha, zorder=2.1, **_Q_STYLE), False)


def _draw_stems(
    ax: Axes, stems: list[Mark], baselines: dict[str, int], colours: dict[str, str]
) -> None:
    tips = defaultdict(list)
    for mark in stems:
        base = baselines[mark.row]
        look = colours.get(mark.label, _OTHERS), mark.marker
        tips[look].append((mark.times[0], base, base + mark.heights[0]))
    for (colour, marker), alike in tips.items():
        times, bases, tops = np.transpose(alike)
        layer = 2.2 + 0.1 / len(alike)
        ax.vlines(times, bases, tops, color=colour, linewidth=1.2, zorder=layer)
        ax.plot(times, tops, marker, color=colour, markersize=4, zorder=layer + 0.1)


def _label_in_place(
    ax: Axes, drawn: list[Mark], baselines: dict[str, int], has_legend: bool
) -> bool:
    """Write each mark's label above it, if all of them fit, and return whether they do."""
    first, last = ax.get_xlim()
    # The layout is not settled yet, so the axes' width in points and the texts' are estimates.
    width = 72 * ax.bbox.width / ax.figure.dpi * (0.85 if has_legend else 1)
    half_letter = 0.29 * _FONT_SIZE * (last - first) / width
    free_from = dict.fromkeys(baselines, first)
    placed = []
    for mark in sorted(drawn, key=lambda mark: mark.times[0] + mark.times[-1]):
        text = "crosstalk" if mark.crosstalk else mark.label
        half = (len(text) + 1) * half_letter
        centre = np.clip((mark.times[0] + mark.times[-1]) / 2, first + half, last - half)
        if centre - half < free_from[mark.row] - 1e-9 * half:
            return False
        free_from[mark.row] = centre + half
        top = baselines[mark.row] + max(mark.heights.real.max(), mark.heights.imag.max())
        placed.append((text, (centre, top), "0.4" if mark.crosstalk else "black"))
    for text, point, colour in placed:
        ax.annotate(
            text,
            point,
            (0, 4),
            textcoords="offset points",
            ha="center",
            size=_FONT_SIZE,
            color=colour,
        )
    return True


def _labels_key(drawn: list[Mark], counts: Counter[str], colours: dict[str, str]) -> list[Any]:
    ideal = {mark.label: mark.marker for mark in drawn if mark.ideal}
    key: list[Any] = []
    for label, colour in colours.items():
        text = f"{label} ({counts[label]}×)" if counts[label] > 1 else label
        tip: dict[str, Any] = {"marker": ideal.get(label), "markersize": 4, "linestyle": ""}
        stem = Line2D([], [], color=colour, label=text, **tip)
        key.append(stem if label in ideal else Patch(label=text, **_look(colour)))
    if others := len(counts) - len(colours):
        text = "1 other kind" if others == 1 else f"{others} other kinds"
        key.append(Patch(label=text, **_look(_OTHERS)))
    if any(mark.crosstalk for mark in drawn):
        key.append(Patch(label="pale: crosstalk", **_look(_OTHERS, crosstalk=True)))
    return key


def _complex_key(drawn: list[Mark]) -> list[Any]:
    if not any(mark.heights.imag.any() for mark in drawn):
        return []
    return [Patch(label="filled: I", **_look("0.3")), Line2D([], [], label="line: Q", **_Q_STYLE)]
