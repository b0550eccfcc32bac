"""A protocol as the marks of a pulse diagram, each with the words that say what it does."""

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

DRIVES = ("left drive", "right drive")
EXCHANGE, READOUT, RELEASE = "exchange", "readout", "release"
_AXES = {"0": "x", "π/2": "y", "π": "−x", "−π": "−x", "−π/2": "−y"}


class Mark(NamedTuple):
    """What one step does in one row of the diagram."""

    row: str
    label: str
    #: The outline, from the baseline and back to it; a single time for a step that takes none.
    times: Array
    #: I + iQ, relative to the pulse's own phase.
    heights: Array
    #: Whether it is the share of the other spin's pulse that reaches this one.
    crosstalk: bool = False
    #: The index of its step.
    step: int = 0
    #: The tip of its stem, as Matplotlib names it.
    marker: str = "o"

    @property
    def ideal(self) -> bool:
        return len(self.times) == 1


def in_pi(angle: float) -> str:
    """Return an angle as 3π/8 if it is such a fraction, and else as 0.41π."""
    multiple = angle / math.pi
    near = Fraction(multiple).limit_denominator(32)
    if abs(multiple - near) > 1e-9 or abs(near.numerator) > 99:
        return f"{multiple:.3g}π".replace("-", "−")
    top = {0: "0", 1: "π", -1: "-π"}.get(near.numerator, f"{near.numerator}π")
    return (top if near.denominator == 1 else f"{top}/{near.denominator}").replace("-", "−")


def _about(phase: float) -> str:
    text = in_pi(math.remainder(phase, math.tau))
    return f"about {_AXES[text]}" if text in _AXES else f"at phase {text}"


def _outline(envelope: Envelope | None, duration: float) -> tuple[Array, Array]:
    if envelope is None:
        fractions, heights = np.array([0.0, 1.0]), np.ones(2)
    elif envelope.function:
        fractions, heights = envelope.edges, envelope.values
    else:
        fractions, heights = np.repeat(envelope.edges, 2)[1:-1], np.repeat(envelope.values, 2)
    return duration * np.pad(fractions, 1, "edge"), np.pad(heights, 1)


def _stems(instant: Instant, phase: float) -> tuple[list[str], str, str]:
    """Return the rows in which an instant step is drawn, its label and its marker."""
    if isinstance(instant, Measurement):
        return [READOUT], f"measure {instant.what}" + ", feedback" * bool(instant.then), "s"
    rows = [DRIVES[side] for side in instant.sides]
    if isinstance(instant, RotationMap):
        axis = "about z" if instant.about_z else _about(phase)
        return rows, f"ideal {in_pi(float(instant.angle))} {axis}", "o"
    if isinstance(instant, Preparation):
        return rows, f"reset to {'↑↓'[instant.spin]}", "v"
    return rows, "operation", "D"


def _step_marks(experiment: Experiment, step: ResolvedStep, phase: float) -> Iterator[Mark]:
    """Yield the marks of one step that starts at time 0."""
    if step.instant:
        rows, label, marker = _stems(step.instant, phase)
        yield from (Mark(row, label, np.zeros(1), np.zeros(1), marker=marker) for row in rows)
    for part, resolved in zip(step.plain.parts, step.parts, strict=True):
        duration = float(resolved.duration)
        if not duration:
            continue
        if resolved.exchange:
            # A pulse's envelope shapes only its drive.
            shape = None if part.driven else resolved.envelope
            times, heights = _outline(shape, duration)
            area = float(resolved.exchange) * duration * (shape.mean if shape else 1)
            yield Mark(EXCHANGE, f"∫J dt = {in_pi(area)}", times, resolved.exchange * heights)
        if part.driven:
            times, heights = _outline(resolved.envelope, duration)
            label = _pulse_label(experiment, part, duration, phase)
            for side, drive in enumerate(resolved.drive):
                if drive:
                    stray = side not in part.driven
                    yield Mark(DRIVES[side], label, times, abs(drive) * heights, stray)


def _pulse_label(experiment: Experiment, part: Any, duration: float, phase: float) -> str:
    rabi = mean_over([side.rabi for side in experiment.sides], part.driven)
    area = part.amplitude * rabi * duration * (part.envelope.mean if part.envelope else 1)
    label = f"{in_pi(area if part.angle is None else part.angle)} {_about(phase + part.phase)}"
    if part.angle is None and part.envelope and part.envelope.values.imag.any():
        # As in a chirp, the area of I need not be anything like the angle that the spin turns by.
        label = f"area of I: {label}"
    return f"{label}, detuned" if part.detuning else label


def marks(experiment: Experiment) -> list[Mark]:
    """Return the marks of all timed steps of one unbatched experiment, in order of their starts."""

    @cache
    def at_zero(step: ResolvedStep, phase: float) -> list[Mark]:
        return list(_step_marks(experiment, step, phase))

    return [
        mark._replace(times=start + mark.times, step=index)
        for index, (step, start, phase) in enumerate(experiment.timeline)
        for mark in at_zero(step, phase)
    ]
