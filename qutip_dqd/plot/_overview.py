"""One figure of a whole experiment, from its pulses to its readings.

The panels are "pulses" above "spins", which share their time axis; then "places", if the electrons
are released; and "outcomes". Spin states come in the order ↑↑, ↑↓, ↓↑, ↓↓. The *readings* are the
probabilities of detecting each of them, with readout errors.

A *place* says whether each electron is in its dot (D), its channel (C) or its detector (X).
`time_axis` labels an x axis, and `unit_or_guess` takes very short times to be seconds if no unit is
given. Sizes and margins were chosen by eye.

`solve` integrates the master equation of a `device` under its `steps` (pulses, waits and so on),
from the spins' initial `state`: a label, a ket or a matrix, or None for the singlet. RWA is the
rotating-wave approximation. A final `Release` lets the electrons leave the dots. `time_grid` gives
output times, with `points` intervals in each step, and `spin_curves` each spin state's probability
(times,). `pulses` draws a row, with one y tick, for each control. ``release=None`` shades no part
of a time axis. A side's readout errors are the chances to misread ↑ and ↓.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._experiment import basis
from .._experiment.device import Device
from .._experiment.states import StateLike
from .._experiment.steps import Release, Steps, checked_steps, timed_steps
from .._solving.result import Result
from .._solving.solver import outcomes, solve
from .._support import checks
from .._support.arrays import Array
from .._timeline.times import time_grid
from ._axes import COLOURS, check_unit, time_axis, unit_or_guess
from ._populations import spin_curves
from ._pulses import pulses

#: Curves that are nowhere further apart than this cannot be told apart on paper.
_COINCIDE = 0.005
#: Green, indigo, pink and orange, which leaves the first colours to the pulses.
_SPIN_COLOURS = dict(zip(basis.SPINS, [COLOURS[k] for k in (2, 10, 3, 4)], strict=True))
#: The lower panels' relative widths.
_WIDTHS = {"spins": 3.0, "places": 2.0, "outcomes": 1.7}
#: The relative heights of the lower panels, and of each row of the pulse diagram.
_PANEL_HEIGHT, _ROW_HEIGHT = 1.9, 0.5
#: A new figure's height grows with the rows of the pulse diagram.
_INCHES_WITHOUT_ROWS, _INCHES_PER_ROW = 3.6, 0.5
#: The steps share so many output times, but each gets the minimum.
_POINTS, _MIN_POINTS_PER_STEP = 1000, 8


def overview(
    device: Device,
    steps: Steps,
    state: StateLike = None,
    *,
    device_unit: str | None = None,
    fig: Figure | None = None,
) -> tuple[Figure, dict[str, Axes]]:
    """Solve one experiment under the RWA, and show it from its pulses to its readings.

    The panels are the pulses, the spins' probabilities under them, the electrons' way to the
    detectors if there is a `Release`, and the `outcomes`. Curves that coincide are drawn once.

    Parameters
    ----------
    device, steps, state
        One unbatched experiment, as for `solve`.
    device_unit
        The unit that the device's times are in.
    fig
        An empty figure to draw on.

    Returns
    -------
    fig, axes
        The axes are a dict, with the keys ``"pulses"``, ``"spins"``, ``"outcomes"`` and, after a
        `Release`, ``"places"``.

    Examples
    --------
    >>> fig, axes = dqd.plot.overview(dqd.presets.gaas_turnstile(), dqd.turnstile(np.pi / 2, 0))
    >>> axes["places"].get_xlabel()
    'time after the release (ns)'
    """
    steps = checked_steps(steps)
    check_unit(device_unit)
    if fig is not None:
        checks.instance("fig", fig, Figure)

    # Solve the steps in the dots, and the transport, which does not depend on the spins.
    readings = outcomes(device, steps, state)  # (4,)
    checks.unbatched("plot.overview", readings.shape[:-1])
    timed = timed_steps(steps)  # without the Release
    points = max(_POINTS // max(len(timed), 1), _MIN_POINTS_PER_STEP)
    in_dots = solve(device, timed, time_grid(device, timed, points), state)
    durations, panels = [in_dots.times[-1]], ["spins", "outcomes"]
    if len(timed) < len(steps):
        transport = solve(device, [Release()], time_grid(device, [Release()]))
        durations.append(transport.times[-1])
        panels.insert(1, "places")
    unit = unit_or_guess(device_unit, min((time for time in durations if time), default=0))

    # Lay out the panels, and draw the pulses.
    is_new_figure = fig is None
    if fig is None:
        fig = pyplot.figure(figsize=(10, 4.6), layout="constrained")
    mosaic: Any = [["pulses", *panels[1:]], panels]
    widths = [_WIDTHS[panel] for panel in panels]
    axes = fig.subplot_mosaic(mosaic, width_ratios=widths, gridspec_kw={"wspace": 0.06})
    pulses(device, timed, device_unit=unit, ax=axes["pulses"])
    rows = len(axes["pulses"].get_yticks())
    grid: Any = axes["pulses"].get_gridspec()
    grid.set_height_ratios([_ROW_HEIGHT * rows, _PANEL_HEIGHT])
    if is_new_figure:
        fig.set_figheight(_INCHES_WITHOUT_ROWS + _INCHES_PER_ROW * rows)
    legend = axes["pulses"].get_legend()
    if legend and is_new_figure:
        # It stands between two panels, so the figure grows by its width and a margin.
        fig.set_figwidth(fig.get_figwidth() + 1.3 * legend.get_window_extent().width / fig.dpi)
    axes["pulses"].set(xlabel="", title="1. Pulses turn the spins")
    axes["pulses"].tick_params(labelbottom=False)

    # Fill the other panels.
    axes["spins"].sharex(axes["pulses"])
    colours = _draw_spins(axes["spins"], in_dots.times, spin_curves(in_dots))
    time_axis(axes["spins"], *axes["pulses"].get_xlim(), release=None, unit=unit)
    if "places" in axes:
        _draw_places(axes["places"], transport)
        name, last = "time after the release", transport.times[-1]
        time_axis(axes["places"], first=0, last=last, release=None, unit=unit, name=name)
        axes["places"].set_title("2. The electrons leave")
    _draw_outcomes(axes["outcomes"], readings, colours)
    sides = device.left, device.right
    if any(side.readout_error_up or side.readout_error_down for side in sides):
        axes["outcomes"].set_ylabel("probability of the reading, with readout errors")
    axes["outcomes"].set_title(f"{len(panels)}. The spins are read")
    if state is None or isinstance(state, str):
        fig.suptitle(f"Two electron spins in a double quantum dot, starting {_in_words(state)}")
    return fig, axes


def _in_words(state: str | None) -> str:
    if state is None or state in ("singlet", "psi-"):
        return "entangled: the singlet (↑↓ − ↓↑)/√2"
    return f"as {state.translate(basis.ARROWS)}"


def _draw_spins(ax: Axes, times: Array, curves: dict[str, Array]) -> list[str]:
    """Draw the spin states' `curves`, each distinct one once, and return each state's colour."""
    groups: dict[str, list[str]] = {}  # states whose curves coincide, under the first of them
    colours = []
    for spins, values in curves.items():
        close = [other for other in groups if np.abs(curves[other] - values).max() < _COINCIDE]
        first = close[0] if close else spins
        groups.setdefault(first, []).append(spins)
        colours.append(_SPIN_COLOURS[first])
    for first, names in groups.items():
        label = " and ".join(names) + (", each" if len(names) > 1 else "")
        marker = "o" if len(times) == 1 else ""
        ax.plot(times, curves[first], color=_SPIN_COLOURS[first], lw=2, marker=marker, label=label)

    # A fifth is added at the top for the legend, with no tick beyond a probability of 1.
    highest = max(values.max() for values in curves.values())
    ax.set(ylabel="probability, in the dots", ylim=(-0.02 * highest, 1.22 * highest))
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= min(1.01, 1.2 * highest)])
    ax.legend(loc="upper center", ncols=4, frameon=False, handlelength=1.2, columnspacing=1)
    return colours


def _draw_places(ax: Axes, transport: Result) -> None:
    """Stack the probabilities that both electrons are in the dots, both detected, or neither."""
    in_dots, detected = transport.population("DD"), transport.population("XX")
    labels = "both in the dots", "on their way", "both detected"
    shares = in_dots, 1 - in_dots - detected, detected
    ax.stackplot(transport.times, shares, labels=labels, colors=["0.4", "0.72", "#f3ecd2"])
    ax.set(ylabel="share of the pairs", ylim=(0, 1))
    ax.legend(loc="upper right", reverse=True, framealpha=1)


def _draw_outcomes(ax: Axes, probabilities: Array, colours: list[str]) -> None:
    ax.bar_label(ax.bar(basis.SPINS, probabilities, color=colours), fmt="%.3f", size="small")
    ax.set(xlabel="left spin, right spin", ylabel="probability of the reading")
    ax.set_ylim(0, 1.15 * probabilities.max() or 1)
