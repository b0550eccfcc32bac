"""Conditional gates, as the feedback of the `Measure` whose result they test.

A `Measure` applies its ``then`` at once, and only if it read 1. So a conditional gate must move
back to its measurement, which is allowed only past instructions that it commutes with. Let U be all
that runs if 0 was read, and V all that runs if 1 was read. The steps are then

    Measure(then=[V, U†]), U

An instruction runs if all its `conditions` hold. Each tests some classical `bits`, and `holds` is
told which of them are 1; a bit that was never measured is 0. A measurement writes its `bit`, and
only a gate has a `unitary`.

An `Instruction` has a `kind` (gate, measure, reset, delay or barrier), the `qubits` that it acts
on, and a `label` that names it in errors. `SIDES` is ("left", "right"). `ideal_rotations` gives the
steps of a one-qubit gate that take no time.
"""

from dataclasses import dataclass, field

import numpy as np

from .._experiment.instant_steps import Measure, Reset
from .._experiment.steps import InstantStep
from .._gates.matrices import check_unitary
from .._gates.targets import SIDES
from .decomposition import NEGLIGIBLE
from .instructions import Instruction
from .one_qubit import ideal_rotations


@dataclass
class Slot:
    """An unconditional instruction and, if it is a measurement, those that depend on its result.

    The qubits of all these instructions are 0 for the left spin and 1 for the right.
    """

    instruction: Instruction
    if_zero: list[Instruction] = field(default_factory=list)
    if_one: list[Instruction] = field(default_factory=list)


def resolve_conditions(instructions: list[Instruction]) -> list[Slot]:
    """Return a slot for each instruction that always runs, with the others in their measurement's.

    One that can never run is left out.
    """
    slots: list[Slot] = []
    writers: dict[int, int] = {}  # for each classical bit, the slot that last measured into it
    for instruction in instructions:
        conditions = instruction.conditions
        measured = {bit for condition in conditions for bit in condition.bits if bit in writers}
        if len(measured) > 1 and instruction.kind != "barrier":
            raise ValueError(
                f"{instruction.label} depends on the measured bits {sorted(measured)}. It can "
                "depend on only one, so test a single bit, or a register of one"
            )
        runs_if_zero, runs_if_one = (
            all(condition.holds(dict.fromkeys(measured, is_one)) for condition in conditions)
            for is_one in (False, True)
        )
        if instruction.kind == "barrier" or (runs_if_zero and runs_if_one):
            if any(instruction.bit in condition.bits for condition in conditions):
                # The rest of its branch would be tested against the new value.
                raise ValueError(f"{instruction.label} must not write a bit that its own if tests")
            if instruction.bit is not None:
                writers[instruction.bit] = len(slots)
            slots.append(Slot(instruction))
        elif runs_if_zero or runs_if_one:
            # The index of the slot that measured its one bit.
            place = writers[measured.pop()]
            _check_is_feedback(instruction, runs_if_one, slots[place + 1 :])
            (slots[place].if_one if runs_if_one else slots[place].if_zero).append(instruction)
    return slots


def _check_is_feedback(instruction: Instruction, runs_if_one: bool, since: list[Slot]) -> None:
    """Refuse a conditional instruction that cannot move back past the slots `since` measuring."""
    is_rotation = instruction.kind == "gate" and len(instruction.qubits) == 1
    if not (is_rotation or (instruction.kind == "reset" and runs_if_one)):
        raise ValueError(
            f"{instruction.label} depends on a measured bit. Only a gate on one qubit can do that, "
            "or a reset that runs if the bit is 1"
        )
    for slot in since:
        for other in (slot.instruction, *slot.if_zero, *slot.if_one):
            if not _commute(instruction, other):
                raise ValueError(
                    f"{instruction.label} depends on a measured bit, and so must run at that "
                    f"measurement. But {other.label} acts on its qubit in between"
                )


def _commute(single: Instruction, other: Instruction) -> bool:
    """Return whether the order of an instruction on a `single` qubit and an `other` is free."""
    if other.kind == "barrier" or single.qubits[0] not in other.qubits:
        return True
    A, B = single.unitary, other.unitary
    if A is None or B is None or len(B) > 2:
        return False
    # AB and BA may differ by a phase, as Paulis do, since each branch has its own global phase.
    phase = np.vdot(B @ A, A @ B) / 2  # tr((BA)† AB) / tr(1)
    return bool(np.abs(A @ B - phase * B @ A).max() < NEGLIGIBLE)


def measurement_steps(slot: Slot) -> list[InstantStep]:
    """Return a slot's `Measure` with its feedback, and then the steps U of the module's head."""
    if_zero = [step for instruction in slot.if_zero for step in _ideal_steps(instruction)]
    if_one = [step for instruction in slot.if_one for step in _ideal_steps(instruction)]
    for instruction in reversed(slot.if_zero):
        assert instruction.unitary is not None
        if_one += _ideal_steps(instruction._replace(unitary=instruction.unitary.conj().T))
    measured = slot.instruction
    return [Measure(SIDES[measured.qubits[0]], then=if_one, bit=measured.bit), *if_zero]


def _ideal_steps(instruction: Instruction) -> list[InstantStep]:
    """Return the steps of a gate on one qubit, or of a reset, that take no time."""
    side = SIDES[instruction.qubits[0]]
    if instruction.unitary is None:
        return [Reset(side)]
    check_unitary(instruction.label, instruction.unitary)
    return [*ideal_rotations(side, instruction.unitary)]
