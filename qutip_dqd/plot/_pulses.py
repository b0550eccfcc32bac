"""Draw the pulse diagram: a row for each control, against time.

A `Glyph` is what one step draws in one ``row``: its ``label``, and an outline of ``times`` and
``heights`` (I + iQ for a drive). One that takes no time is a *stem* with a ``marker`` at its tip.
On the y axis the rows' *baselines* lie at 0, −1, −2, …. A *train* is a long run of equal pulses.

A glyph's ``step`` is the index of its step, and ``is_crosstalk`` says that it is the share of the
other spin's pulse. ``box(row, label, start, stop, height)`` is a rectangular glyph. `figure` takes
a size in inches. Sizes and margins were chosen by eye.

`prepare` checks a `device` and its `steps` (pulses, waits and so on), and gives an experiment. Its
`shape` is () unless it is a batch, and its `end` is when the last timed step ends. `released` says
that the electrons then leave the dots, and `residual_exchange` is the exchange that is always on. I
and Q are a drive's two quadratures, and an *offset* is a shift of a spin's Zeeman frequency.
`DRIVES` and `OFFSETS` each name a left and a right row. `time_axis` labels the x axis between two
times, and with ``release=None`` shades none of it. In the helpers, `drawn` is the glyphs,
`baselines` each row's y, `colours` each label's colour, and `counts` how many steps have each
label.
"""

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
from ._glyphs import DRIVES, EXCHANGE, OFFSETS, READOUT, RELEASE, Glyph, box, glyphs

#: The labels' colours. Black is kept for Q, and grey for whatever has no colour.
_LABEL_COLOURS, _GREY = COLOURS[:6], "0.55"
_RESIDUAL, _OLIVE = "residual exchange", COLOURS[7]
#: Rows that share one vertical scale have the same name here.
_SHARED_SCALES = dict.fromkeys(DRIVES, "drive") | dict.fromkeys(OFFSETS, "offset")
#: The share of a row that its glyphs may fill. The rest is left for their labels.
_HEIGHT = 0.6
#: Of stems at the same time, each is this fraction of the one before, so that all tips show.
_NEXT_STEM = 0.7
#: The release never ends. It is drawn for this fraction of the time that the steps take.
_RELEASE_LENGTH = 0.25
#: The font size in points, and a letter's mean width as a fraction of it.
_FONT_SIZE, _LETTER_WIDTH = 9, 0.58
#: The share of the axes' width that is left once a legend stands beside them.
_WIDTH_WITH_LEGEND = 0.85
_Q_STYLE: dict[str, Any] = {"color": "black", "linewidth": 1}


def pulses(
    device: Device, steps: Steps, *, device_unit: str | None = None, ax: Axes | None = None
) -> tuple[Figure, Axes]:
    """Draw the sequence: the drives, the steps' offsets, the exchange, the readout and the release.

    Each pulse is named by its angle and its axis or phase; for a given duration, the angle is that
    on resonance. Equal pulses share a colour, and crosstalk is pale. A complex envelope has I
    filled and Q as a line. A step that takes no time, such as a `Rotation` or a `Measure`, is a
    stem. Where the names would overlap, as in a long train, a legend lists and counts them instead.

    The device's ``residual_exchange`` is an olive band. A step's exchange stands on it, and is
    named by the area of both. The two drives share one scale, and so do the two offsets.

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

    # The glyphs. A pulse on both spins has two, and counts once.
    drawn, end_of_steps = glyphs(experiment), float(experiment.end)
    labelled_steps = dict.fromkeys((glyph.label, glyph.step) for glyph in drawn)
    counts = Counter(label for label, _ in labelled_steps)
    last_time = end_of_steps * (1 + _RELEASE_LENGTH if experiment.released else 1) or 1.0  # never 0
    if experiment.released:
        drawn.append(box(RELEASE, "electrons leave", end_of_steps, last_time, height=1.0))
    if residual := float(experiment.residual_exchange):
        until = end_of_steps if experiment.released else last_time
        drawn.insert(0, box(EXCHANGE, _RESIDUAL, start=0.0, stop=until, height=residual))
    # `depth` is how far the lowest glyph reaches below its baseline.
    drawn, depth = _scaled(drawn)
    colours = _colours(counts)

    # The rows. The margins keep a short pulse at either end off the frame.
    used_rows = {glyph.row for glyph in drawn}
    rows = [*DRIVES, *[row for row in (*OFFSETS, EXCHANGE, READOUT, RELEASE) if row in used_rows]]
    baselines = {row: -index for index, row in enumerate(rows)}
    fig, ax = figure(ax, (7.5, 0.9 + 0.65 * len(rows)))  # inches
    ax.set_yticks(list(baselines.values()), rows)
    ax.set_ylim(baselines[rows[-1]] - depth - 0.1, 1.05 - depth)
    time_axis(ax, -0.02 * last_time, 1.02 * last_time, release=None, unit=device_unit)
    for baseline in baselines.values():
        ax.axhline(baseline, color="0.6", linewidth=0.8, zorder=0)
    _draw_outlines(ax, [glyph for glyph in drawn if not glyph.is_stem], baselines, colours)
    _draw_stems(ax, [glyph for glyph in drawn if glyph.is_stem], baselines, colours)

    # The labels stand above the glyphs if they fit there, and otherwise in the legend.
    handles = _style_handles(drawn)
    labelled = [glyph for glyph in drawn if glyph.label != _RESIDUAL]
    if not _label_in_place(ax, labelled, baselines, has_legend=bool(handles)):
        handles = _label_handles(drawn, counts, colours) + handles
    if handles:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "borderpad": 0}
        ax.legend(handles=handles, frameon=False, fontsize=_FONT_SIZE, labelspacing=0.25, **place)
    return fig, ax


def _scaled(drawn: list[Glyph]) -> tuple[list[Glyph], float]:
    """Return the glyphs with heights that fit their rows, and how far any is below its baseline."""
    scales = [_SHARED_SCALES.get(glyph.row, glyph.row) for glyph in drawn]
    extremes: dict[str, list[float]] = defaultdict(list)
    for glyph, scale in zip(drawn, scales, strict=True):
        i_and_q = np.append(glyph.heights.real, glyph.heights.imag)
        extremes[scale] += [i_and_q.min(), i_and_q.max()]
    peaks = {scale: np.abs(values).max() or 1.0 for scale, values in extremes.items()}
    # Negative values take their share of a row's height.
    relative_depth = max((-min(extremes[scale]) / peaks[scale] for scale in peaks), default=0.0)
    peak_height = _HEIGHT / (1 + relative_depth)

    scaled = []
    stems_so_far: Counter[tuple[str, float]] = Counter()  # by row and time
    for glyph, scale in zip(drawn, scales, strict=True):
        heights = peak_height * glyph.heights / peaks[scale]
        if glyph.is_stem:
            place = glyph.row, glyph.times[0]
            heights = np.array([peak_height * _NEXT_STEM ** stems_so_far[place]])
            stems_so_far[place] += 1
        scaled.append(glyph._replace(heights=heights))
    return scaled, peak_height * relative_depth


def _colours(counts: Counter[str]) -> dict[str, str]:
    """Give the commonest labels a colour each, in the order in which they first occur."""
    commonest = dict(counts.most_common(len(_LABEL_COLOURS)))
    in_order = [label for label in counts if label in commonest]
    return dict(zip(in_order, _LABEL_COLOURS, strict=False))


def _fill_style(colour: str, is_pale: bool = False) -> dict[str, Any]:
    # The edge keeps a pulse visible that is shorter than a pixel.
    face_alpha, edge_alpha = (0.2, 0.45) if is_pale else (0.65, 1.0)
    return {"facecolor": to_rgba(colour, face_alpha), "edgecolor": to_rgba(colour, edge_alpha)}


def _draw_outlines(
    ax: Axes, outlined: list[Glyph], baselines: dict[str, int], colours: dict[str, str]
) -> None:
    """Draw I filled and Q as a line. One collection for each style keeps a long train quick."""
    i_outlines: dict[tuple[str, bool], list[Array]] = defaultdict(list)  # each (points, 2)
    q_lines: dict[bool, list[Array]] = defaultdict(list)
    for glyph in outlined:
        baseline, is_pale = baselines[glyph.row], glyph.is_crosstalk
        colour = _OLIVE if glyph.label == _RESIDUAL else colours.get(glyph.label, _GREY)
        i_outlines[colour, is_pale].append(np.c_[glyph.times, baseline + glyph.heights.real])
        if glyph.heights.imag.any():
            q_lines[is_pale].append(np.c_[glyph.times, baseline + glyph.heights.imag])
    for (colour, is_pale), outlines in i_outlines.items():
        # The z-order is from 1 to 2. Rare pulses lie on top, so that a train does not cover them.
        zorder = 1 if is_pale else 1 + 1 / len(outlines)
        filled = PolyCollection(outlines, zorder=zorder, **_fill_style(colour, is_pale))
        ax.add_collection(filled, autolim=False)
    for is_pale, lines in q_lines.items():
        on_top = LineCollection(lines, alpha=0.35 if is_pale else 1, zorder=2.1, **_Q_STYLE)
        ax.add_collection(on_top, autolim=False)


def _draw_stems(
    ax: Axes, stems: list[Glyph], baselines: dict[str, int], colours: dict[str, str]
) -> None:
    """Draw each stem as a vertical line with a marker at its tip, all of one style together."""
    by_style = defaultdict(list)
    for stem in stems:
        colour, baseline = colours.get(stem.label, _GREY), baselines[stem.row]
        by_style[colour, stem.marker].append((stem.times[0], baseline, baseline + stem.heights[0]))
    for (colour, marker), coordinates in by_style.items():
        times, bottoms, tips = np.transpose(coordinates)
        # Stems lie above all outlines, whose z-order is at most 2.1, and rare ones on top.
        zorder = 2.2 + 0.1 / len(coordinates)
        ax.vlines(times, bottoms, tips, color=colour, linewidth=1.2, zorder=zorder)
        ax.plot(times, tips, marker, color=colour, markersize=4, zorder=zorder + 0.1)


def _label_in_place(
    ax: Axes, drawn: list[Glyph], baselines: dict[str, int], has_legend: bool
) -> bool:
    """Write each glyph's label above it, if none would overlap, and return whether that is so."""
    first_time, last_time = ax.get_xlim()
    # The layout is not settled yet, so the widths of the axes and of the texts are estimates.
    # An inch is 72 points.
    width_in_points = 72 * ax.bbox.width / ax.figure.dpi * (_WIDTH_WITH_LEGEND if has_legend else 1)
    time_per_letter = _LETTER_WIDTH * _FONT_SIZE * (last_time - first_time) / width_in_points

    # Place the labels from left to right, each centred on its glyph but within the axes.
    free_from = dict.fromkeys(baselines, first_time)  # where each row's last label ends
    placed = []
    for glyph in sorted(drawn, key=lambda glyph: glyph.times[0] + glyph.times[-1]):
        text, colour = ("crosstalk", "0.4") if glyph.is_crosstalk else (glyph.label, "black")
        half_width = (len(text) + 1) * time_per_letter / 2
        middle = (glyph.times[0] + glyph.times[-1]) / 2
        centre = np.clip(middle, first_time + half_width, last_time - half_width)
        overlap = free_from[glyph.row] - (centre - half_width)
        if overlap > 1e-9 * half_width:  # more than rounding
            return False
        free_from[glyph.row] = centre + half_width
        top = baselines[glyph.row] + max(glyph.heights.real.max(), glyph.heights.imag.max())
        placed.append((text, (centre, top), colour))
    raised: dict[str, Any] = {"xytext": (0, 4), "textcoords": "offset points", "ha": "center"}
    for text, point, colour in placed:
        ax.annotate(text, point, size=_FONT_SIZE, color=colour, **raised)
    return True


def _label_handles(drawn: list[Glyph], counts: Counter[str], colours: dict[str, str]) -> list[Any]:
    """Return legend entries for the labels that have `colours`, with their steps' `counts`."""
    markers = {glyph.label: glyph.marker for glyph in drawn if glyph.is_stem}
    handles: list[Any] = []
    for label, colour in colours.items():
        text = f"{label} ({counts[label]}×)" if counts[label] > 1 else label
        tip = Line2D([], [], color=colour, label=text, marker=markers.get(label), ms=4, ls="")
        handles.append(tip if label in markers else Patch(label=text, **_fill_style(colour)))
    if uncoloured := len(counts) - len(colours):
        text = "1 other kind" if uncoloured == 1 else f"{uncoloured} other kinds"
        handles.append(Patch(label=text, **_fill_style(_GREY)))
    if any(glyph.is_crosstalk for glyph in drawn):
        handles.append(Patch(label="pale: crosstalk", **_fill_style(_GREY, is_pale=True)))
    return handles


def _style_handles(drawn: list[Glyph]) -> list[Any]:
    """Return legend entries for the residual exchange and for I and Q, where those are drawn."""
    handles: list[Any] = []
    if any(glyph.label == _RESIDUAL for glyph in drawn):
        handles.append(Patch(label=_RESIDUAL, **_fill_style(_OLIVE)))
    if any(glyph.heights.imag.any() for glyph in drawn):
        handles.append(Patch(label="filled: I", **_fill_style("0.3")))
        handles.append(Line2D([], [], label="line: Q", **_Q_STYLE))
    return handles
