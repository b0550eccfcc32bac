"""Resolve one pulse or wait on a device: its duration, its carrier and its drive at each spin.

Sides are numbered 0 for the left and 1 for the right. A pulse on the side k gives the drive

    D_k = amplitude · rabi_k · exp(i · phase)

to its own spin, and crosstalk_k · D_k to the other. Any number may be an array over the batch.

A `Part` holds the user's numbers. Its `driven` lists the sides that it is aimed at, and is empty
for a wait. A pulse has either a `duration` or an `angle`, and the other is None.

A side's `larmor` is its spin's resonance frequency, `rabi` its Rabi frequency at an amplitude of 1,
and `crosstalk` the share of its drive that reaches the other spin. All frequencies are angular. A
pulse's `angle` is that of the rotation on resonance, and its *carrier* is its frequency ω, which
lies `detuning` above the driven sides' mean `larmor`. An envelope's `mean` is the area under it,
for a duration of 1. `NEITHER` is zero for both spins, and `least` is the minimum over the batch.
"""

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
    #: D at each spin, crosstalk included.
    drive: Drive
    #: None in a wait.
    carrier: Carrier | None
    #: What it adds to the device's exchange, and to each spin's splitting.
    exchange: Real
    offset: PerSpin
    #: It shapes the drive of a pulse, and the exchange of a wait.
    envelope: Envelope | None


def mean_over(values: Sequence[Any], driven: Sequence[int]) -> Real:
    """Return the mean of a quantity (left, right) over the `driven` sides."""
    return values[driven[0]] if len(driven) == 1 else (values[0] + values[1]) / 2


def _carrier(sides: Sides, driven: Sequence[int], detuning: Real) -> Carrier:
    """Return the carrier that lies `detuning` above the mean ``larmor`` of the `driven` sides."""
    left, right = sides[0].larmor, sides[1].larmor
    if left is None or right is None:
        return Carrier(None, (detuning, detuning))
    frequency = mean_over([left, right], driven) + detuning
    if is_equal(left, right):
        return Carrier(frequency, (detuning, detuning))
    # ω has rounded away the last digits of a small detuning, so work from the gap between spins.
    gap = right - left
    position = mean_over([0.0, 1.0], driven)  # of the mean larmor: 0 is the left, 1 the right
    from_left = detuning + position * gap if position > 0 else detuning
    from_right = detuning - (1 - position) * gap if position < 1 else detuning
    return Carrier(frequency, (from_left, from_right))


def mean_larmor_shift(sides: Sides) -> PerSpin:
    """Return the mean of the two ``larmor``, minus each spin's."""
    return _carrier(sides, driven=(0, 1), detuning=0.0).detuning


def resolve_part(sides: Sides, part: Part, spins: tuple[int, ...]) -> ResolvedPart:
    """Resolve a pulse or a wait on a device. It acts only on the sides in `spins`."""
    duration = 0.0 if part.duration is None else part.duration
    offset = (part.offset[0] if 0 in spins else 0.0, part.offset[1] if 1 in spins else 0.0)
    if not part.driven:
        # A wait has no drive at either spin, and no carrier.
        return ResolvedPart(duration, NEITHER, None, part.exchange, offset, part.envelope)

    factor: Number = part.amplitude  # becomes amplitude · exp(i · phase)
    if part.angle is not None:
        rabi = mean_over([sides[0].rabi, sides[1].rabi], part.driven)
        mean_envelope = 1.0 if part.envelope is None else part.envelope.mean
        duration = magnitude(part.angle) / (part.amplitude * rabi * mean_envelope)
        if least(part.angle) < 0:  # A negative angle reverses the drive.
            sign = 1.0 - 2.0 * (part.angle < 0)
            factor = factor * sign
    if nonzero(part.phase):
        factor = factor * np.exp(1j * part.phase)

    # `plus` and `scaled` are + and ·, which leave a batch uncopied where they can.
    drive: list[Number] = [0.0, 0.0]
    for side in part.driven:
        direct, other_side = scaled(factor, sides[side].rabi), 1 - side
        if side in spins:
            drive[side] = plus(drive[side], direct)
        if other_side in spins and nonzero(sides[side].crosstalk):
            drive[other_side] = plus(drive[other_side], scaled(direct, sides[side].crosstalk))
    carrier = _carrier(sides, part.driven, part.detuning)
    return ResolvedPart(
        duration, (drive[0], drive[1]), carrier, part.exchange, offset, part.envelope
    )
