"""The figure of which frequencies a protocol feels."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .._coherence import filters
from .._experiment.device import Device
from .._experiment.steps import Steps
from .._support import checks
from .._support.arrays import Array, greatest
from .._timeline.experiment import Experiment, prepare
from ._axes import check_unit, figure, legend, literal, new_styles, unit_or_guess

_FREQUENCY_UNITS = {"s": "Hz", "ms": "kHz", "µs": "MHz", "us": "MHz", "ns": "GHz"}
# Decades that are shown below the highest peak. The zeros of F would extend the axis without end.
_DECADES = 6
_MAX_POINTS = 4000


def filter_function(
    device: Device,
    steps: Steps,
    frequencies: ArrayLike | None = None,
    *,
    source: str | None = None,
    label: str | None = None,
    device_unit: str | None = None,
    ax: Axes | None = None,
) -> tuple[Figure, Axes]:
    """Draw `qutip_dqd.filter_function` on logarithmic axes.

    Parameters
    ----------
    device, steps, source
        As for `qutip_dqd.filter_function`, but not a batch.
    frequencies
        In cycles per unit time. By default they reach from well below 1/t_ESR to well above the
        rate of the steps and of the drive.
    label
        The curve's name in the legend, for several protocols on one `ax`.
    device_unit
        The unit of the device's times.
    ax
        The axes to draw on.
    """
    experiment = prepare(device, steps)
    checks.unbatched("plot.filter_function", experiment.shape, "draw one member at a time")
    check_unit(device_unit)
    if not experiment.end:
        raise ValueError("steps must take some time to feel any noise, got a duration of 0")
    where = _frequencies(experiment) if frequencies is None else frequencies
    values = filters.filter_function(device, steps, where, source=source)
    where = checks.real_array("frequencies", where, checks.NON_NEGATIVE)
    shown = [index for index in np.argsort(where) if where[index] > 0]
    if not values[shown].any():
        raise ValueError(
            f"the steps do not feel source={source!r} at any of the frequencies > 0, so there is "
            "nothing to draw on logarithmic axes"
        )

    fig, ax = figure(ax)
    style = next(new_styles(ax)) | {"linestyle": "-", "linewidth": 1.2}
    ax.loglog(where[shown], values[shown], label=label and literal(label), **style)
    top = max(greatest(np.asarray(line.get_ydata(), float)) for line in ax.lines)
    ax.set_ylim(top / 10**_DECADES, 3 * top)

    unit = unit_or_guess(device_unit, greatest(experiment.end))
    cycles = _FREQUENCY_UNITS.get(unit, f"cycles per {unit or 'unit time'}")
    squared = f" ({unit}²)" if unit and source not in ("exchange", "drive") else ""
    noise = f"the {source}" if source in ("exchange", "drive") else "the offset"
    ax.set_xlabel(literal(f"frequency of the noise on {noise} ({cycles})"))
    ax.set_ylabel(literal(f"filter function{squared}"))
    if label:
        legend(ax)
    return fig, ax


def _frequencies(experiment: Experiment) -> Array:
    """Return a grid that is even in the logarithm, yet resolves peaks as narrow as 1/t_ESR."""
    timeline, span = experiment.timeline, greatest(experiment.end)
    rates = [
        float(np.abs(term)) / (2 * np.pi)
        for step in timeline.distinct
        for part in step.parts
        for term in (*part.drive, part.exchange)
    ]
    # A pulse turns at its Rabi frequency, but a short one adds little there.
    cycles = max(len(timeline.steps) / 4, min(max(rates) * span, _MAX_POINTS / 32), 1)
    even = np.arange(1, min(64 * cycles, _MAX_POINTS)) / 8
    # The peaks of a periodic train lie at half-integer multiples of 1/t_ESR.
    spread = np.geomspace(0.03, 8 * cycles, 600)
    return np.unique(np.concatenate([even, spread])) / span
