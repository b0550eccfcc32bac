"""Resolve one pulse or wait on a device: its duration, its carrier and its drive at each spin."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._experiment.envelopes import Envelope
from .._experiment.sides import Sides
from .._support.arrays import Number, Real, is_equal, least, magnitude, nonzero, plus, scaled
from .pieces import NEITHER, Drive, PerSpin
from .schedule import Part


class Carrier(NamedTuple):
    """The frequency of a pulse."""

    #: ω, or None where the device has no ``larmor``.
    frequency: Real | None
    #: ω minus each spin's ``larmor``.
    detuning: PerSpin


class ResolvedPart(NamedTuple):
    """A pulse or a wait on a device, before its envelope is applied."""

    duration: Real
    #: The Rabi frequency at each spin, crosstalk included, times exp(i · its own phase).
    drive: Drive
    #: None in a wait.
    carrier: Carrier | None
    exchange: Real
    #: What it adds to each spin's splitting.
    offset: PerSpin
    #: It shapes the drive of a pulse, and the exchange of a wait.
    envelope: Envelope | None


def mean_over(values: Sequence[Any], driven: Sequence[int]) -> Real:
    """Return the mean of a per-side quantity over the `driven` sides."""
    return values[driven[0]] if len(driven) == 1 else (values[0] + values[1]) / 2


def carrier(sides: Sides, driven: Sequence[int], detuning: Real) -> Carrier:
    """Return the carrier that lies `detuning` above the mean ``larmor`` of the `driven` sides."""
    left, right = sides[0].larmor, sides[1].larmor
    if left is None or right is None:
        return Carrier(None, (detuning, detuning))
    frequency = mean_over([left, right], driven) + detuning
    if is_equal(left, right):
        return Carrier(frequency, (detuning, detuning))
    # From the gap, since ω itself has rounded away a small detuning's last digits.
    share = mean_over([0.0, 1.0], driven)
    to_left, to_right = (
        detuning + x * (right - left) if x else detuning for x in (share, share - 1)
    )
    return Carrier(frequency, (to_left, to_right))


def resolve_part(sides: Sides, part: Part, spins: tuple[int, ...]) -> ResolvedPart:
    """Resolve a pulse or a wait on a device. Only the sides in `spins` are driven."""
    duration = 0.0 if part.duration is None else part.duration
    offset = (part.offset[0] if 0 in spins else 0.0, part.offset[1] if 1 in spins else 0.0)
    if not part.driven:
        return ResolvedPart(duration, NEITHER, None, part.exchange, offset, part.envelope)
    amplitude: Number = part.amplitude
    if part.angle is not None:
        rabi = mean_over([sides[0].rabi, sides[1].rabi], part.driven)
        area = 1.0 if part.envelope is None else part.envelope.mean
        duration = magnitude(part.angle) / (part.amplitude * rabi * area)
        if least(part.angle) < 0:
            amplitude = amplitude * (1.0 - 2.0 * (part.angle < 0))
    if nonzero(part.phase):
        amplitude = amplitude * np.exp(1j * part.phase)

    drive: list[Number] = [0.0, 0.0]
    for side in part.driven:
        own, other = scaled(amplitude, sides[side].rabi), 1 - side
        if side in spins:
            drive[side] = plus(drive[side], own)
        if other in spins and nonzero(sides[side].crosstalk):
            drive[other] = plus(drive[other], scaled(own, sides[side].crosstalk))
    wave = carrier(sides, part.driven, part.detuning)
    return ResolvedPart(duration, (drive[0], drive[1]), wave, part.exchange, offset, part.envelope)
