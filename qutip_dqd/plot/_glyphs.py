"""Turn the steps of one unbatched experiment into the glyphs of a pulse diagram.

The diagram has a *row* for each control, against time. A *glyph* is what one step draws in one row:
a filled outline, or a *stem* for a step that takes no time. A *part* is a pulse or a wait; only a
`Simultaneous` has several. A side is 0 for the left spin and 1 for the right one. A `ResolvedStep`
is a step with its durations and drives worked out for the device; its ``instant`` is the map of a
step that takes no time, and a part's ``driven`` lists the sides that it is aimed at.

The *residual* exchange is the device's, which never switches off. An envelope's `mean` is that of
its real part. `Preparation` is the map of a `Reset`, and `RotationMap` that of a `Rotation`.

An experiment's `timeline` yields each step with its start and its *phase*, the azimuth of its axis
of rotation, which adds to a part's own ``phase``. Its `sides` hold each spin's ``rabi`` frequency,
and `mean_over` averages those of the driven sides. A part's ``exchange`` J and its two ``offset``
values δ, which shift the spins' Zeeman frequencies, are angular frequencies. Its ``drive`` is the
Rabi frequency at each spin, crosstalk included. A pulse's ``amplitude`` is a factor on ``rabi``,
its ``angle`` is None if it was given a duration, and its ``detuning`` is the carrier's from the
spin. Its ``envelope`` is None if it is square, and else has `values` I + iQ, and a `function`
unless it is held samples.

An instant map acts on its `sides`. A `Measurement` has `what` it measures, and in `then` the steps
that depend on its result. A `Preparation` sets the `spin` 0 (↑) or 1 (↓). Any other map than these
and a rotation is a general quantum channel, an "operation".
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._experiment.envelopes import Envelope
from .._support.arrays import Array
from .._timeline.experiment import Experiment
from .._timeline.instants import Instant, Measurement, Preparation, RotationMap
from .._timeline.resolved_parts import mean_over
from .._timeline.resolved_steps import ResolvedStep

DRIVES, OFFSETS = ("left drive", "right drive"), ("left offset δ", "right offset δ")
EXCHANGE, READOUT, RELEASE = "exchange", "readout", "release"
#: The axis of a rotation, by its phase.
_AXES = {"0": "x", "π/2": "y", "π": "−x", "−π": "−x", "−π/2": "−y"}
#: A multiple of π is written as a fraction if it is one, up to rounding, with terms no larger.
_MAX_NUMERATOR, _MAX_DENOMINATOR, _ROUNDING = 99, 32, 1e-9


class Glyph(NamedTuple):
    """What one step does in one row of the diagram."""

    row: str
    label: str
    #: The points of the outline, whose first and last close it. A stem has a single point.
    times: Array
    #: Angular frequencies. For a drive they are I + iQ, relative to the pulse's phase.
    heights: Array
    #: Whether it is the share of the other spin's pulse that reaches this one.
    is_crosstalk: bool = False
    #: The index of its step.
    step: int = 0
    #: The tip of its stem, as Matplotlib names it.
    marker: str = "o"

    @property
    def is_stem(self) -> bool:
        return len(self.times) == 1


def glyphs(experiment: Experiment) -> list[Glyph]:
    """Return the glyphs of all steps before the release, in the order of the steps."""

    @cache  # A long sequence repeats a few steps.
    def starting_at_zero(step: ResolvedStep, phase: float) -> list[Glyph]:
        """Return one step's glyphs, with times counted from its start."""
        return list(_step_glyphs(experiment, step, phase))

    return [
        glyph._replace(times=start + glyph.times, step=index)
        for index, (step, start, phase) in enumerate(experiment.timeline)
        for glyph in starting_at_zero(step, phase)
    ]


def box(row: str, label: str, start: float, stop: float, height: float) -> Glyph:
    """Return a rectangle that stands on the baseline of its row."""
    return Glyph(row, label, np.array([start, start, stop, stop]), np.array([0, height, height, 0]))


def _step_glyphs(experiment: Experiment, step: ResolvedStep, phase: float) -> Iterator[Glyph]:
    """Yield the glyphs of one step that starts at time 0, and has this `phase` in radians."""
    if step.instant:
        rows, label, marker = _stems(step.instant, phase)
        yield from (Glyph(row, label, np.zeros(1), np.zeros(1), marker=marker) for row in rows)
    residual = float(experiment.residual_exchange)
    # A `part` holds the user's numbers, and `on_device` the duration and drives that follow.
    for part, on_device in zip(step.plain.parts, step.parts, strict=True):
        duration, exchange = float(on_device.duration), float(on_device.exchange)
        if not duration:
            continue
        if exchange:
            # It stands on the residual exchange. A pulse's envelope shapes only its drive.
            envelope = None if part.driven else on_device.envelope
            times, heights = _outline(envelope, duration)
            area = (residual + exchange * (envelope.mean if envelope else 1)) * duration
            yield Glyph(EXCHANGE, f"∫J dt = {_in_pi(area)}", times, residual + exchange * heights)
        for row, offset in zip(OFFSETS, map(float, on_device.offset), strict=True):
            if offset:
                yield box(row, f"∫δ dt = {_in_pi(offset * duration)}", 0.0, duration, offset)
        if part.driven:
            times, heights = _outline(on_device.envelope, duration)
            label = _pulse_label(experiment, part, duration, phase)
            for side, rabi in enumerate(on_device.drive):
                if rabi:
                    is_crosstalk = side not in part.driven
                    yield Glyph(DRIVES[side], label, times, abs(rabi) * heights, is_crosstalk)


def _outline(envelope: Envelope | None, duration: float) -> tuple[Array, Array]:
    """Return the times and heights of an envelope's outline, from height 0 and back to it."""
    if envelope is None:
        fractions, heights = np.array([0.0, 1.0]), np.ones(2)
    elif envelope.function:
        # A smooth envelope has a value at each of its edges, which are fractions of the duration.
        fractions, heights = envelope.edges, envelope.values
    else:
        # A sample is held from one edge to the next, which gives two points.
        fractions, heights = np.repeat(envelope.edges, 2)[1:-1], np.repeat(envelope.values, 2)
    return duration * np.pad(fractions, 1, "edge"), np.pad(heights, 1)


def _stems(instant: Instant, phase: float) -> tuple[list[str], str, str]:
    """Return the rows in which a step that takes no time is drawn, its label and its marker."""
    if isinstance(instant, Measurement):
        feedback = ", feedback" if instant.then else ""
        return [READOUT], f"measure {instant.what}{feedback}", "s"
    rows = [DRIVES[side] for side in instant.sides]
    if isinstance(instant, RotationMap):
        axis = "about z" if instant.about_z else _axis_label(phase)
        return rows, f"ideal {_in_pi(float(instant.angle))} {axis}", "o"
    if isinstance(instant, Preparation):
        return rows, f"reset to {'↑↓'[instant.spin]}", "v"
    return rows, "operation", "D"


def _pulse_label(experiment: Experiment, pulse: Any, duration: float, phase: float) -> str:
    """Return a label such as "π/2 about x". A pulse with no angle gets that on resonance."""
    rabi = mean_over([side.rabi for side in experiment.sides], pulse.driven)
    area = pulse.amplitude * rabi * duration * (pulse.envelope.mean if pulse.envelope else 1)
    angle = area if pulse.angle is None else pulse.angle
    label = f"{_in_pi(angle)} {_axis_label(phase + pulse.phase)}"
    if pulse.angle is None and pulse.envelope and pulse.envelope.values.imag.any():
        # As in a chirp, the area of I may be far from the angle by which the spin rotates.
        label = f"area of I: {label}"
    return f"{label}, detuned" if pulse.detuning else label


def _axis_label(phase: float) -> str:
    text = _in_pi(math.remainder(phase, math.tau))
    return f"about {_AXES[text]}" if text in _AXES else f"at phase {text}"


def _in_pi(angle: float) -> str:
    """Return an angle as 3π/8 if it is such a fraction, and else as 0.41π."""
    multiple = angle / math.pi
    fraction = Fraction(multiple).limit_denominator(_MAX_DENOMINATOR)
    if abs(multiple - fraction) > _ROUNDING or abs(fraction.numerator) > _MAX_NUMERATOR:
        return f"{multiple:.3g}π".replace("-", "−")
    text = {0: "0", 1: "π", -1: "-π"}.get(fraction.numerator, f"{fraction.numerator}π")
    if fraction.denominator > 1:
        text += f"/{fraction.denominator}"
    return text.replace("-", "−")
