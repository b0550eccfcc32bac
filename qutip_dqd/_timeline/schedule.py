"""Users' steps as plain numbers, with each distinct step held once however often it recurs.

Steps that differ only in their *phase*, the azimuth of a pulse's or a rotation's axis, count as the
same, since that is only a rotation of the frame about z. Sides are 0 (left) and 1 (right).

A step that takes no time becomes an `Instant` map. `TARGETS` gives the sides that "left", "right"
and "both" name. A step's `_shapes` are those of its arrays, by field.

A pulse lasts for its `duration`, or else until it has rotated the spin by its `angle`. Its
`amplitude` multiplies the Rabi frequency, and its `detuning` is its frequency minus the Larmor
frequency. `exchange` adds to the coupling J of the spins, and an `envelope` shapes a pulse's drive
or a wait's exchange. A `Measure` measures `what`: one spin, the parity or the singlet. `error_0`
and `error_1` are its chances to misread a true 0 and 1, or None for the default. A `Reset` prepares
the `state` "u" (↑) or "d" (↓), and an `Operation` is any quantum channel. ``in_rotated_frame`` puts
maps between two opposite rotations about z.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from .._experiment.envelopes import Envelope
from .._experiment.instant_steps import Measure, Operation, Reset
from .._experiment.pair import both
from .._experiment.steps import TARGETS, InstantStep, Pulse, Rotation, Simultaneous, TimedStep, Wait
from .._support.arrays import Real, Shape
from .._support.lazy import lazy
from .instants import Channel, Instant, Measurement, Preparation, RotationMap, in_rotated_frame

# The phase of a rotation about a named axis. One about z needs none.
_AZIMUTHS = {"x": 0.0, "y": math.pi / 2, "z": 0.0}


class Part(NamedTuple):
    """The numbers of a `Pulse`, or of a `Wait`, which drives no side."""

    #: The sides that it drives.
    driven: tuple[int, ...]
    angle: Real | None
    duration: Real | None
    exchange: Real
    #: What it adds to the left and to the right splitting.
    offset: tuple[Real, Real]
    envelope: Envelope | None
    phase: Real = 0.0
    detuning: Real = 0.0
    amplitude: Real = 0.0


class PlainStep(NamedTuple):
    """A step up to its phase: parts that start together, or an instant map."""

    parts: tuple[Part, ...] = ()
    instant: Instant | None = None
    #: Only a phase that is an array is held here.
    phase: Real = 0.0


@dataclass(frozen=True)
class Schedule:
    """The timed steps. Step i is ``distinct[order[i]]`` with the phase ``phases[i]``."""

    distinct: tuple[PlainStep, ...]
    order: list[int]
    phases: list[float]

    def uses(self, steps: range) -> Counter[int]:
        """Return how often each distinct step occurs among `steps`."""
        is_all = len(steps) == len(self.order)
        return self._all_uses if is_all else Counter(self.order[steps.start : steps.stop])

    def then_wait(self, duration: float) -> "Schedule":
        """Return the schedule with a plain wait added at its end."""
        wait, _ = _read(Wait(duration))
        order = [*self.order, len(self.distinct)]
        return Schedule((*self.distinct, wait), order, [*self.phases, 0.0])

    @lazy
    def measurements(self) -> list[int]:
        """The indices of the steps that are a `Measure`."""
        is_measure = [isinstance(step.instant, Measurement) for step in self.distinct]
        return [index for index, number in enumerate(self.order) if is_measure[number]]

    @lazy
    def _all_uses(self) -> Counter[int]:
        return Counter(self.order)


def schedule(steps: Sequence[TimedStep]) -> tuple[Schedule, dict[str, Shape]]:
    """Return the schedule of checked steps, and the shapes of their arrays by name.

    A long sequence mostly repeats a few objects, so each object is read only once.
    """
    identities = list(map(id, steps))
    # Read backwards, so that each object keeps the index of its first use.
    first_use = dict(zip(reversed(identities), range(len(steps) - 1, -1, -1), strict=True))

    distinct: list[PlainStep] = []
    known: dict[PlainStep, int] = {}  # the index in `distinct` of each step that has no arrays
    shapes: dict[str, Shape] = {}
    number_of, phase_of = {}, {}  # for each object: its index in `distinct`, and its phase
    for index in sorted(first_use.values()):
        plain, phase_of[identities[index]] = _read(steps[index])
        try:
            number = known.setdefault(plain, len(distinct))
        except TypeError:
            # It holds arrays, which have no hash. Such a step recurs only as the same object.
            number = len(distinct)
            shapes |= {
                f"steps[{index}].{name}": shape for name, shape in steps[index]._shapes.items()
            }
        if number == len(distinct):
            distinct.append(plain)
        number_of[identities[index]] = number
    order = list(map(number_of.__getitem__, identities))
    phases = list(map(phase_of.__getitem__, identities))
    return Schedule(tuple(distinct), order, phases), shapes


def _read(step: TimedStep) -> tuple[PlainStep, float]:
    """Return a step without its phase, and that phase. One that is an array stays in the step."""
    if isinstance(step, Simultaneous):
        # Its pulses may differ in phase, so each keeps its own. A wait has none.
        parts = [_part(part, getattr(part, "phase", 0.0)) for part in step.steps]
        return PlainStep(tuple(parts)), 0.0
    if isinstance(step, Wait):
        return PlainStep((_part(step, phase=0.0),)), 0.0
    if isinstance(step, Pulse):
        plain, phase = PlainStep((_part(step, phase=0.0),)), cast("Real", step.phase)
    else:
        instant, phase = _instant(step)
        plain = PlainStep(instant=instant)
    return (plain._replace(phase=phase), 0.0) if isinstance(phase, np.ndarray) else (plain, phase)


def _instant(step: InstantStep) -> tuple[Instant, Real]:
    """Return a step's map, and the phase of the frame in which that holds."""
    if isinstance(step, Rotation):
        name = step.axis if isinstance(step.axis, str) else None
        # It is about z or about x. Any other axis is x, in a frame with that phase.
        rotation = RotationMap(TARGETS[step.target], cast("Real", step.angle), about_z=name == "z")
        return rotation, cast("Real", step.axis) if name is None else _AZIMUTHS[name]
    if isinstance(step, Reset):
        return Preparation(TARGETS[step.target], spin="ud".index(step.state)), 0.0
    if isinstance(step, Operation):
        return Channel(step), 0.0
    assert isinstance(step, Measure)
    then: list[Instant] = []  # the steps that follow a result of 1, each at its own phase
    for instant, phase in map(_instant, step._feedback):
        then += in_rotated_frame([instant], instant.sides, phase)
    errors = cast("Real | None", step.error_0), cast("Real | None", step.error_1)
    return Measurement(step.what, *errors, tuple(then)), 0.0


def _part(step: Pulse | Wait, phase: Real) -> Part:
    """Return the numbers of a pulse at this `phase`, or of a wait."""
    duration, exchange = cast("Real", step.duration), cast("Real", step.exchange)
    # The offset as (left, right), and the envelope with its values, peak and mean.
    offset, envelope = both(step.offset), step._measured_envelope()
    if isinstance(step, Wait):
        return Part(
            driven=(),
            angle=None,
            duration=duration,
            exchange=exchange,
            offset=offset,
            envelope=envelope,
        )
    return Part(
        TARGETS[step.target],
        cast("Real", step.angle),
        duration,
        exchange,
        offset,
        envelope,
        phase,
        cast("Real", step.detuning),
        cast("Real", step.amplitude),
    )
