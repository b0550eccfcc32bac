"""Figures against time."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._experiment.device import Device
from .._experiment.experiment import prepare
from .._experiment.steps import Steps
from .._solving.result import Result
from .._support import checks
from .._support.arrays import Array
from .._uses.comparison import Comparison
from ._axes import COLOURS, check_unit, figure, legend, new_styles, time_axis
from ._populations import QutipRun, chosen_curves, key


def _draw(ax: Axes, times: Array, curves: dict[str, Array]) -> None:
    order = np.argsort(times)
    marker = "o" if np.ptp(times) == 0 else ""
    for (label, values), look in zip(curves.items(), new_styles(ax), strict=False):
        ax.plot(times[order], values[order], label=label, marker=marker, **look)


def _release_time(result: Result) -> float | None:
    return float(result.esr_time) if result.released else None


def populations(
    result: Any,
    which: Any = None,
    *,
    release: float | None = None,
    device_unit: str | None = None,
    ax: Axes | None = None,
) -> tuple[Figure, Axes]:
    """Plot populations against time.

    The time after the release is shaded. If it is much shorter or longer than the time before, each
    gets half of the axis, and the figure says by how much the scale changes.

    Parameters
    ----------
    result
        One experiment from `solve`, for which `time_grid` gives times that resolve both stages. Or
        what ``qutip.mesolve``, ``sesolve`` or ``mcsolve`` returned, with stored states of the 36
        levels or of the two spins.
    which
        ``"places"``; ``"spins"``, summed over place; ``"states"``, for up to twelve with the
        highest peaks; or a list of anything that `Result.population` takes. The default is by
        place if the electrons leave the dots, and by spin if they stay.
    release
        The time of the release, as `esr_time` gives it. Only a result of QuTiP's needs to be told.
    device_unit, ax
        The unit that the device's times are in, and the axes to draw on.

    Examples
    --------
    >>> device, steps = dqd.presets.gaas_turnstile(), dqd.turnstile(np.pi / 2, np.pi / 8)
    >>> fig, ax = dqd.plot.populations(dqd.solve(device, steps, dqd.time_grid(device, steps)))
    >>> ax.get_xlabel()
    'time (ns); shaded: time after the release (ns), stretched 17×'
    """
    check_unit(device_unit)
    if release is not None:
        release = checks.scalar("release", release, checks.NON_NEGATIVE)
    run = result if isinstance(result, Result) else QutipRun(result)
    if isinstance(run, Result):
        checks.unbatched("plot.populations", run.shape, "pick one with result[i]")
        release = _release_time(run) if release is None else release
    if which is None:
        leaves = release is not None or run.populations[:, 4:].max() > 1e-9
        which = "places" if leaves else "spins"
    curves = chosen_curves(run, which)
    fig, ax = figure(ax)
    _draw(ax, run.times, curves)
    ax.set_ylabel("population")
    time_axis(ax, run.times.min(), run.times.max(), release, device_unit)
    legend(ax, key(curves))
    return fig, ax


def comparison(
    comparison: Comparison, *, device_unit: str | None = None, ax: Axes | None = None
) -> tuple[Figure, Axes]:
    """Plot the error of the RWA and the distances between the solvers, against time.

    Parameters
    ----------
    comparison
        What `compare` returned for one experiment. The error of the RWA ripples at twice the
        carrier, so times that do not resolve the carrier show beats that are not there.
    device_unit, ax
        The unit that the device's times are in, and the axes to draw on.
    """
    checks.instance("comparison", comparison, Comparison)
    check_unit(device_unit)
    names = {
        "mesolve_rwa": "analytic vs mesolve,\nboth with the RWA",
        "mesolve_full": "Floquet vs mesolve,\nboth without",
    }
    curves = (
        {} if comparison.rwa_distance is None else {"error of the RWA": comparison.rwa_distance}
    )
    curves |= {names[run]: values for run, values in comparison.solver_distances.items()}
    if not curves:
        raise ValueError(
            f"comparison must hold two runs to compare, got {list(comparison.results)}"
        )
    result = next(iter(comparison.results.values()))
    checks.unbatched("plot.comparison", result.shape, "compare single numbers")
    fig, ax = figure(ax)
    _draw(ax, result.times, {label: np.maximum(values, 1e-16) for label, values in curves.items()})
    ax.set(ylabel="trace distance between the states", yscale="log")
    time_axis(ax, result.times.min(), result.times.max(), _release_time(result), device_unit)
    legend(ax)
    return fig, ax


def _outline(start: float, burst: Any) -> tuple[Array, Array]:
    """Return the times and heights of a step's envelope."""
    shape = burst.envelope
    if shape is None:
        fractions, heights = np.array([0.0, 1.0]), np.ones(2)
    elif shape.function:
        fractions, heights = shape.edges, shape.values
    else:
        fractions, heights = np.repeat(shape.edges, 2)[1:-1], np.repeat(shape.values, 2)
    return start + burst.duration * fractions, heights.real


def pulses(
    device: Device, steps: Steps, *, device_unit: str | None = None, ax: Axes | None = None
) -> tuple[Figure, Axes]:
    """Draw the sequence: the drive at each spin, crosstalk included, the exchange and the gates.

    Both drives share one scale. The exchange has its own.

    Parameters
    ----------
    device, steps
        One unbatched experiment.
    device_unit, ax
        The unit that the device's times are in, and the axes to draw on.
    """
    experiment = prepare(device, steps)
    checks.unbatched("plot.pulses", experiment.shape)
    check_unit(device_unit)
    bursts: list[Any] = [(t, b) for segment, t, _ in experiment.timeline for b in segment.bursts]
    segments = [burst for _, burst in bursts]
    end = float(experiment.end)
    last = (end * 1.3 if experiment.released else end) or 1.0
    outlines = [_outline(*burst) for burst in bursts]
    lanes: dict[str, list[tuple[Array, Array]]] = {
        f"{name} drive": [
            (t, h * abs(s.drive[k])) for (t, h), s in zip(outlines, segments, strict=True)
        ]
        for k, name in enumerate(("left", "right"))
    }
    if any(segment.exchange for segment in segments):
        lanes["exchange"] = [
            (np.array([t, t + s.duration]), np.full(2, s.exchange)) for t, s in bursts
        ]
    if experiment.released:
        lanes["gates open"] = [(np.array([end, last]), np.ones(2))]
    peaks = [max((np.abs(h).max() for _, h in lane), default=0.0) for lane in lanes.values()]
    peaks[0] = peaks[1] = max(peaks[:2])
    signed = any(h.min() < 0 for lane in lanes.values() for _, h in lane)

    fig, ax = figure(ax, (7.0, 0.9 + 0.6 * len(lanes)))
    for row, (lane, peak) in enumerate(zip(lanes.values(), peaks, strict=True)):
        ax.axhline(-row, color="0.6", linewidth=0.8)
        for times, heights in lane:
            if heights.any():
                top = -row + (0.45 if signed else 0.8) * heights / peak
                # The edge keeps a pulse visible that is shorter than a pixel.
                ax.fill_between(
                    times, -row, top, facecolor=COLOURS[row] + "b0", edgecolor=COLOURS[row]
                )
    ax.set_yticks(-np.arange(len(lanes)), list(lanes))
    ax.set_ylim(-len(lanes) + (0.5 if signed else 0.8), 0.6 if signed else 1)
    # The margin keeps a short pulse at either end off the frame.
    time_axis(ax, -0.02 * last, 1.02 * last, None, device_unit)
    return fig, ax
