"""Figures against time."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._experiment import basis, envelopes
from .._experiment.device import Device
from .._experiment.experiment import prepare
from .._experiment.steps import Steps
from .._solving.result import Result
from .._support import checks
from .._support.arrays import Array
from .._uses.comparison import Comparison
from ._axes import COLOURS, check_unit, figure, legend, style, time_axis


def _finish(ax: Axes, result: Result, unit: str | None) -> None:
    release = float(result.esr_time) if result.released else None
    if np.ptp(result.times) == 0:
        for line in ax.lines:
            line.set_marker("o")
    time_axis(ax, result.times.min(), result.times.max(), release, unit)
    legend(ax)


def _curves(result: Result, which: Any) -> dict[str, Array]:
    if which is None:
        which = "places" if result.released else "spins"
    if isinstance(which, str) and which == "places":
        return {place: result.population(place) for place in basis.PLACES}
    if isinstance(which, str) and which == "spins":
        totals = result.populations.reshape(-1, 9, 4).sum(axis=1)
        return dict(zip(basis.SPINS, totals.T, strict=True))
    if isinstance(which, str) and which == "states":
        peaks = result.populations.max(axis=0)
        which = [n + 1 for n in np.sort(np.argsort(-peaks)[:12]) if peaks[n] > 1e-3]
    curves = {}
    for item in which if isinstance(which, Iterable) and not isinstance(which, str) else [which]:
        try:
            levels = basis.levels(item)
        except ValueError as error:
            raise ValueError(f"{error}; or 'places', 'spins' or 'states'") from None
        curves[item if len(levels) > 1 else basis.LABELS[levels[0]]] = result.population(item)
    if not curves:
        raise ValueError("which must name at least one state or place, got none")
    return curves


def populations(
    result: Result, which: Any = None, *, device_unit: str | None = None, ax: Axes | None = None
) -> tuple[Figure, Axes]:
    """Plot populations against time.

    If ESR or transport is much the shorter, each gets half of the axis.

    Parameters
    ----------
    result
        One experiment. `time_grid` gives times that resolve both stages.
    which
        ``"places"``; ``"spins"``, summed over place; ``"states"``, for up to twelve with the
        highest peaks; or a list of states and places as `Result.population` takes them. The
        default is by place after a `Release`, and by spin without one.
    device_unit, ax
        The unit that the device's times are in, and the axes to draw on.

    Examples
    --------
    >>> device, steps = dqd.presets.gaas_turnstile(), dqd.turnstile(np.pi / 2, np.pi / 8)
    >>> fig, ax = dqd.plot.populations(dqd.solve(device, steps, dqd.time_grid(device, steps)))
    >>> ax.get_xlabel()
    'time (ns); shaded: time after the release (ns)'
    """
    checks.instance("result", result, Result)
    checks.unbatched("plot.populations", result.shape, "pick one with result[i]")
    check_unit(device_unit)
    curves, order = _curves(result, which), np.argsort(result.times)
    fig, ax = figure(ax)
    for index, (label, values) in enumerate(curves.items()):
        ax.plot(result.times[order], values[order], label=label, **style(index))
    ax.set_ylabel("population")
    _finish(ax, result, device_unit)
    return fig, ax


def comparison(
    comparison: Comparison, *, device_unit: str | None = None, ax: Axes | None = None
) -> tuple[Figure, Axes]:
    """Plot the error of the RWA and the distances between the solvers, against time.

    Parameters
    ----------
    comparison
        What `compare` returned for one experiment.
    device_unit, ax
        The unit that the device's times are in, and the axes to draw on.
    """
    checks.instance("comparison", comparison, Comparison)
    check_unit(device_unit)
    names = {"mesolve_rwa": "analytic vs mesolve", "mesolve_full": "Floquet vs mesolve"}
    curves = {} if comparison.rwa_distance is None else {"RWA vs full": comparison.rwa_distance}
    curves |= {names[run]: values for run, values in comparison.solver_distances.items()}
    if not curves:
        raise ValueError(
            f"comparison must hold two runs to compare, got {list(comparison.results)}"
        )
    result = next(iter(comparison.results.values()))
    checks.unbatched("plot.comparison", result.shape, "compare single numbers")
    order = np.argsort(result.times)
    fig, ax = figure(ax)
    for index, (label, values) in enumerate(curves.items()):
        ax.semilogy(
            result.times[order], np.maximum(values[order], 1e-16), label=label, **style(index)
        )
    ax.set_ylabel("trace distance")
    _finish(ax, result, device_unit)
    return fig, ax


def _outline(segment: Any) -> tuple[Array, Array]:
    """Return the times and heights of a step's envelope."""
    if callable(segment.envelope):
        heights = envelopes.probe(segment.envelope)
        fractions = np.linspace(0, 1, len(heights))
    else:
        heights = np.repeat(1.0 if segment.envelope is None else segment.envelope, 2)
        fractions = np.repeat(np.linspace(0, 1, len(heights) // 2 + 1), 2)[1:-1]
    return segment.start + segment.duration * fractions, heights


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
    segments: list[Any] = experiment.segments
    end = float(experiment.end)
    last = (end * 1.3 if experiment.released else end) or 1.0
    outlines = [_outline(segment) for segment in segments]
    lanes: dict[str, list[tuple[Array, Array]]] = {
        f"{name} drive": [(t, h * s.drive[k]) for (t, h), s in zip(outlines, segments, strict=True)]
        for k, name in enumerate(("left", "right"))
    }
    if any(segment.exchange for segment in segments):
        lanes["exchange"] = [
            (np.array([s.start, s.stop]), np.full(2, s.exchange)) for s in segments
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
