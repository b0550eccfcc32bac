"""Turn steps into one timeline of segments, which every solver reads."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Real, least, magnitude, nonzero
from .envelopes import Envelope
from .sides import Sides
from .steps import TARGETS, Pulse, Wait


class StepData(NamedTuple):
    """A timed step as plain numbers. A wait drives no side."""

    driven: tuple[int, ...]
    angle: Real | None
    duration: Real | None
    exchange: Real
    phase: Real = 0.0
    detuning: Real = 0.0
    amplitude: Real = 0.0
    #: The envelope's mean, where an angle needs it, and its largest magnitude.
    mean: float = 1.0
    peak: float = 1.0

    @classmethod
    def of(cls, step: Pulse | Wait) -> "StepData":
        values: dict[str, Any] = step.__dict__
        if isinstance(step, Wait):
            return cls((), None, values["duration"], values["exchange"])
        mean = 1.0 if step.angle is None else step._mean
        numbers = {name: values[name] for name in cls._fields[1:-2]}
        return cls(driven=TARGETS[step.target], mean=mean, peak=step._peak, **numbers)


class Segment(NamedTuple):
    """What acts on the spins in the dots during one step.

    Its frame turns both spins together: at the carrier in a pulse, and at the mean of the two
    `larmor` under exchange alone. In a plain wait it is the rotating frame.
    """

    start: Real
    duration: Real
    #: Whether there is a drive or exchange. If not, the spins only precess and decay.
    active: bool
    #: The Rabi frequency at each spin, crosstalk included.
    drive: tuple[Real, Real]
    #: ω, or None in a wait and where `larmor` is not given.
    carrier: Real | None
    phase: Real
    #: The frame's frequency minus each spin's `larmor`.
    shift: tuple[Real, Real]
    exchange: Real
    envelope: Envelope
    peak: float = 1.0

    @property
    def stop(self) -> Real:
        return self.start + self.duration

    def pieces(self) -> list["Segment"]:
        """Split held samples into segments of constant drive, merging equal neighbours."""
        if not isinstance(self.envelope, np.ndarray):
            return [self]
        samples = self.envelope
        edges = [0, *(np.flatnonzero(np.diff(samples)) + 1).tolist(), len(samples)]
        return [
            self._replace(
                start=self.start + self.duration * (first / len(samples)),
                duration=self.duration * ((last - first) / len(samples)),
                drive=(
                    self.drive[0] * float(samples[first]),
                    self.drive[1] * float(samples[first]),
                ),
                envelope=None,
                peak=1.0,
            )
            for first, last in itertools.pairwise(edges)
        ]


def mean_over(values: Sequence[Any], driven: Sequence[int]) -> Real:
    """Return the mean of a per-side quantity over the `driven` sides."""
    return values[driven[0]] if len(driven) == 1 else (values[0] + values[1]) / 2


def segment(sides: Sides, step: StepData, envelope: Envelope, start: Real) -> Segment:
    """Resolve one step on a device."""
    left, right = sides
    duration: Any = step.duration
    phase = step.phase
    if step.angle is not None:
        rabi = mean_over([left.rabi, right.rabi], step.driven)
        duration = magnitude(step.angle) / (step.amplitude * rabi * step.mean)
        if least(step.angle) < 0:
            phase = phase + math.pi * (step.angle < 0)

    drive: list[Real] = [0.0, 0.0]
    for side in step.driven:
        own = step.amplitude * sides[side].rabi
        drive[side] = drive[side] + own
        drive[1 - side] = drive[1 - side] + own * sides[side].crosstalk

    active = bool(step.driven) or nonzero(step.exchange)
    carrier, shift = None, (step.detuning, step.detuning)
    if left.larmor is not None and right.larmor is not None:
        if step.driven:
            carrier = mean_over([left.larmor, right.larmor], step.driven) + step.detuning
        if active and left.larmor is not right.larmor:
            # From the difference, since ω itself has rounded away a small detuning's last digits.
            gap = right.larmor - left.larmor
            share = mean_over([0.0, 1.0], step.driven or (0, 1))
            shift = (step.detuning + share * gap, step.detuning + (share - 1) * gap)
    return Segment(
        start,
        duration,
        active,
        (drive[0], drive[1]),
        carrier,
        phase,
        shift,
        step.exchange,
        envelope,
        step.peak,
    )
