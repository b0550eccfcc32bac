"""The figure of a filter function F(f): how strongly noise at the frequency f affects the steps.

T is the time that all steps take, the paper's t_ESR. F has peaks as narrow as 1/T. A *train* is a
periodic sequence of π pulses. An `Experiment` is a device with its steps: ``end`` is T,
``timeline.distinct`` holds each different step once, and a step's ``parts`` are its pulses and
waits.

A step's ``plain.parts`` hold the user's numbers. `literal` escapes text so that it is not read as
math, and `unit_or_guess` takes very short times to be seconds if no unit is given.

Weak noise with the spectrum S rotates the spins by angles whose variances add up to ∫ S(f) F(f) df.
`filters.filter_function` computes F (frequencies,) for a `device` and its `steps`. The noise's
`source` is "left" or "right" for that spin's *offset*, a shift of its Zeeman frequency; "exchange";
"drive"; or None for the offsets of the spins that the steps act on. ``request.steps`` are the
checked steps.

A part's ``drive`` and ``offset`` hold each spin's Rabi frequency and offset, and its ``detuning``
is the carrier's from the spin. Its ``exchange`` adds to the ``residual_exchange``, which is always
on. All are angular frequencies. `greatest` gives the largest entry as a float, `figure` the user's
axes or new ones, and `new_styles` line styles that are not yet in use.
"""

from __future__ import annotations

from typing import Any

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

_FREQUENCY_UNITS = {"s": "Hz", "ms": "kHz", "µs": "MHz", "μs": "MHz", "us": "MHz", "ns": "GHz"}
#: Sources whose noise is a fraction of the control, so that F has no unit.
_RELATIVE_SOURCES = ("exchange", "drive")
#: Decades that are shown below the highest peak. The zeros of F would extend the axis without end.
_DECADES = 6
#: The default frequencies reach from _LOWEST / T to _REACH times that of the expected peak.
_LOWEST, _REACH = 0.03, 8
#: They are a logarithmic grid, and an even one with _OVERSAMPLING points in each 1/T.
_LOGARITHMIC_POINTS, _MAX_EVEN_POINTS, _OVERSAMPLING = 600, 4000, 8
#: A quicker control is taken to make only so many cycles in T, which bounds the axis.
_MAX_CYCLES = 125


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
        rate of the steps, the drive, the detunings, the offsets and the exchange.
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
    if frequencies is None:
        frequencies = _default_frequencies(experiment)
    values = filters.filter_function(device, experiment.request.steps, frequencies, source=source)
    frequencies = checks.real_array("frequencies", frequencies, checks.NON_NEGATIVE)
    shown = [index for index in np.argsort(frequencies) if frequencies[index] > 0]
    if not values[shown].any():
        raise ValueError(
            f"the steps do not feel source={source!r} at any of the frequencies > 0, so there is "
            "nothing to draw on logarithmic axes"
        )

    # The curve. The y axis also covers those that earlier calls drew.
    fig, ax = figure(ax)
    style = next(new_styles(ax)) | {"linestyle": "-", "linewidth": 1.2}
    ax.loglog(frequencies[shown], values[shown], label=label and literal(label), **style)
    highest = max(greatest(np.asarray(line.get_ydata(), float)) for line in ax.lines)
    ax.set_ylim(highest / 10**_DECADES, 3 * highest)  # with some room above the peak

    # The axes' labels.
    time_unit = unit_or_guess(device_unit, greatest(experiment.end))
    frequency_unit = _FREQUENCY_UNITS.get(time_unit, f"cycles per {time_unit or 'unit time'}")
    is_relative = source in _RELATIVE_SOURCES
    noisy_term = source if is_relative else "offset"
    filter_unit = f" ({time_unit}²)" if time_unit and not is_relative else ""
    ax.set_xlabel(literal(f"frequency of the noise on the {noisy_term} ({frequency_unit})"))
    ax.set_ylabel(literal(f"filter function{filter_unit}"))
    if label:
        legend(ax)
    return fig, ax


def _default_frequencies(experiment: Experiment) -> Array:
    """Return frequencies that cover the peaks of F, and resolve them."""
    duration = greatest(experiment.end)
    # A spin responds to noise at the angular frequency at which the terms of H rotate it.
    rotation_rates: list[Any] = [
        experiment.residual_exchange,
        *[side.offset for side in experiment.sides],
    ]
    for step in experiment.timeline.distinct:
        rotation_rates += [part.detuning for part in step.plain.parts]
        for part in step.parts:
            rotation_rates += [*part.drive, *part.offset, part.exchange]
    control_cycles = float(np.abs(rotation_rates).max()) * duration / (2 * np.pi)
    # A train responds at its own period, which is four steps: a wait and a π pulse, twice.
    train_cycles = len(experiment.timeline.steps) / 4

    # The grids are in units of 1/T. The even one hits a train's peaks, at multiples of 1/2.
    highest = _REACH * max(train_cycles, min(control_cycles, _MAX_CYCLES), 1)
    even = np.arange(1, min(_OVERSAMPLING * highest, _MAX_EVEN_POINTS)) / _OVERSAMPLING
    logarithmic = np.geomspace(_LOWEST, highest, _LOGARITHMIC_POINTS)
    return np.union1d(even, logarithmic) / duration
