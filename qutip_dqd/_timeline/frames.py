"""Choose the frame in which as much as possible of a step's Hamiltonian is constant.

The *rotating frame* follows each spin at its own ``larmor``. A step's frame follows spin k at
``larmor + shift[k]``. A step has one or more *parts*, pulses or waits, which start together.

- A driven spin follows the first carrier that reaches it.
- Exchange is constant only if both spins follow one frequency. That is the first carrier, or with
  no pulse the mean ``larmor``. Without the RWA, two driven spins follow one carrier too.
- A spin that nothing acts on stays in the rotating frame.

What still oscillates in that frame is a *tone*: another carrier, at the difference of the two
frequencies, or the counter-rotating half of a drive, at their sum.

A *carrier* is a pulse's frequency ω, and its ``detuning[k]`` is ω minus spin k's ``larmor``.
`mean_larmor_shift` is the same for the mean ``larmor``. The RWA drops the counter-rotating halves.

`sides` has the device's numbers for the left spin, k = 0, and the right, k = 1. ``larmor`` is a
spin's resonance frequency, and a part's ``drive[k]`` is its complex Rabi frequency at spin k. A
*member* is one entry of the batch.
"""

from collections.abc import Sequence
from typing import NamedTuple

from .._experiment.sides import Sides
from .._support.arrays import Real, is_equal, nonzero
from .pieces import PerSpin
from .resolved_parts import Carrier, ResolvedPart, mean_larmor_shift


class StepFrame(NamedTuple):
    """The frame of one step. A carrier is identified by the index of the first part that has it."""

    shift: PerSpin
    #: For each part, its carrier; None for a wait.
    carrier_of: list[int | None]
    #: For the left and the right spin, the carrier that it follows, if any.
    followed: list[int | None]
    #: How many tones there are. With none the step is constant, and with one it is periodic.
    tone_count: int


def choose_frame(
    sides: Sides, parts: Sequence[ResolvedPart], has_exchange: bool, rwa: bool
) -> StepFrame:
    """Return the frame for a step of these `parts`, by the rules at the top."""
    carrier_of = [part.carrier and _first_part_with(part.carrier, parts) for part in parts]
    # For each spin, the carriers that reach it.
    reaching: tuple[list[int], list[int]] = [], []
    for part, carrier in zip(parts, carrier_of, strict=True):
        for k in (0, 1):
            if carrier is not None and nonzero(part.drive[k]):
                reaching[k].append(carrier)

    followed: list[int | None] = []
    shift: list[Real] = []
    tones = set()
    for k in (0, 1):
        # The spin follows the carrier `leader`: the first to reach it, or either spin if they must
        # share a frequency.
        is_shared = has_exchange or (reaching[k] and not rwa)
        leader = min(reaching[0] + reaching[1] if is_shared else reaching[k], default=None)
        followed.append(leader)
        if leader is not None and (leading_carrier := parts[leader].carrier):
            shift.append(leading_carrier.detuning[k])
        else:
            shift.append(mean_larmor_shift(sides)[k] if has_exchange else 0.0)
        for carrier in reaching[k]:
            if carrier != leader:
                tones.add(("difference", carrier, leader))
            if not rwa:
                tones.add(("sum", carrier, leader))
    return StepFrame((shift[0], shift[1]), carrier_of, followed, len(tones))


def _first_part_with(carrier: Carrier, parts: Sequence[ResolvedPart]) -> int:
    """Return the index of the first part whose carrier has the same frequency, in every member."""
    return next(
        index
        for index, part in enumerate(parts)
        if part.carrier and is_equal(part.carrier.detuning[0], carrier.detuning[0])
    )
