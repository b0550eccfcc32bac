"""One experiment told in panels, from its pulses to its readings."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._experiment import basis
from .._experiment.device import Device
from .._experiment.states import StateLike
from .._experiment.steps import Release, Steps, checked_steps
from .._solving.solver import outcomes, solve
from .._support import checks
from .._support.arrays import Array
from .._timeline.times import time_grid
from ._axes import COLOURS, check_unit, time_axis, unit_or_guess
from ._populations import spin_curves
from ._pulses import pulses

# Curves that are nowhere further apart than this cannot be told apart on paper.
_COINCIDE = 0.005
_SPIN_COLOURS = dict(zip(basis.SPINS, [COLOURS[k] for k in (2, 10, 3, 4)], strict=True))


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
    read = outcomes(device, steps, state)
    checks.unbatched("plot.overview", read.shape[:-1])
    in_dots = [step for step in steps if not isinstance(step, Release)]
    turning = solve(device, in_dots, _resolving_grid(device, in_dots), state)
    durations, panels = [turning.times[-1]], {"spins": 3.0, "outcomes": 1.7}
    if len(in_dots) < len(steps):
        # Where the electrons are does not depend on their spins.
        leaving = solve(device, [Release()], time_grid(device, [Release()]))
        durations.append(leaving.times[-1])
        panels = {"spins": 3.0, "places": 2.0, "outcomes": 1.7}
    unit = unit_or_guess(device_unit, min((time for time in durations if time), default=0))

    is_ours = fig is None
    if fig is None:
        fig = pyplot.figure(figsize=(10, 4.6), layout="constrained")
    mosaic: Any = [["pulses" if name == "spins" else name for name in panels], list(panels)]
    axes = fig.subplot_mosaic(
        mosaic,
        width_ratios=list(panels.values()),
        height_ratios=[1, 1.9],
        gridspec_kw={"wspace": 0.06},
    )
    pulses(device, in_dots, device_unit=unit, ax=axes["pulses"])
    legend = axes["pulses"].get_legend()
    if legend and is_ours:
        # It stands between two panels, and would take their room.
        fig.set_figwidth(fig.get_figwidth() + 1.3 * legend.get_window_extent().width / fig.dpi)
    axes["pulses"].set(xlabel="", title="1. Pulses turn the spins")
    axes["pulses"].tick_params(labelbottom=False)
    axes["spins"].sharex(axes["pulses"])
    colours = _draw_spins(axes["spins"], turning.times, spin_curves(turning))
    time_axis(axes["spins"], *axes["pulses"].get_xlim(), None, unit)
    if "places" in axes:
        _draw_places(
            axes["places"], leaving.times, leaving.population("DD"), leaving.population("XX")
        )
        time_axis(axes["places"], 0, leaving.times[-1], None, unit, "time after the release")
        axes["places"].set_title("2. The electrons leave")
    _draw_outcomes(axes["outcomes"], read, colours)
    if any(
        side.readout_error_up or side.readout_error_down for side in (device.left, device.right)
    ):
        axes["outcomes"].set_ylabel("probability of the reading, with readout errors")
    axes["outcomes"].set_title(f"{len(panels)}. The spins are read")
    if state is None or isinstance(state, str):
        fig.suptitle(f"Two electron spins in a double quantum dot, starting {_start(state)}")
    return fig, axes


def _start(state: str | None) -> str:
    if state is None or state in ("singlet", "psi-"):
        return "entangled: the singlet (↑↓ − ↓↑)/√2"
    return f"as {state.translate(basis.ARROWS)}"


def _resolving_grid(device: Device, steps: list[Any]) -> Array:
    """Return about 1000 times, however many steps share them."""
    return time_grid(device, steps, points=max(1000 // max(len(steps), 1), 8))


def _draw_spins(ax: Axes, times: Array, curves: dict[str, Array]) -> list[str]:
    """Draw each distinct curve once, and return the colour that each spin state got."""
    twins: dict[str, list[str]] = {}
    colours = []
    for spins, values in curves.items():
        close = [other for other in twins if np.abs(curves[other] - values).max() < _COINCIDE]
        first = close[0] if close else spins
        twins.setdefault(first, []).append(spins)
        colours.append(_SPIN_COLOURS[first])
    for first, names in twins.items():
        label = " and ".join(names) + (", each" if len(names) > 1 else "")
        marker = "o" if len(times) == 1 else ""
        ax.plot(times, curves[first], color=_SPIN_COLOURS[first], lw=2, marker=marker, label=label)
    highest = max(values.max() for values in curves.values())
    # The room at the top is the legend's.
    ax.set(ylabel="probability, in the dots", ylim=(-0.02 * highest, 1.22 * highest))
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= min(1.01, 1.2 * highest)])
    ax.legend(loc="upper center", ncols=4, frameon=False, handlelength=1.2, columnspacing=1)
    return colours


def _draw_places(ax: Axes, times: Array, in_dots: Array, detected: Array) -> None:
    shares = {
        "both in the dots": (in_dots, "0.4"),
        "on their way": (1 - in_dots - detected, "0.72"),
        "both detected": (detected, "#f3ecd2"),
    }
    ax.stackplot(
        times,
        [values for values, _ in shares.values()],
        labels=list(shares),
        colors=[colour for _, colour in shares.values()],
    )
    ax.set(ylabel="share of the pairs", ylim=(0, 1))
    ax.legend(loc="upper right", reverse=True, framealpha=1)


def _draw_outcomes(ax: Axes, probabilities: Array, colours: list[str]) -> None:
    ax.bar_label(ax.bar(basis.SPINS, probabilities, color=colours), fmt="%.3f", size="small")
    ax.set(xlabel="left spin, right spin", ylabel="probability of the reading")
    ax.set_ylim(0, 1.15 * probabilities.max() or 1)
