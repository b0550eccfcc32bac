"""The short list of instructions that every kind of circuit is read into."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from .._support.arrays import Array

#: The most gates in a circuit, counting those inside its definitions. A long sequence of
#: randomized benchmarking has 10,000. This many take some seconds to turn into steps.
MAX_GATES = 200_000


class Condition(NamedTuple):
    """The test "``bits == value``" on classical bits, of which ``bits[0]`` is the lowest."""

    bits: tuple[int, ...]
    value: int
    #: False in an ``else`` branch, which runs if the bits differ from the value.
    wants_equal: bool = True

    def holds(self, ones: Mapping[int, bool]) -> bool:
        """Return whether the branch runs. `ones` says which bits are 1; the others are 0."""
        number = sum(2**place for place, bit in enumerate(self.bits) if ones.get(bit))
        return (number == self.value) == self.wants_equal


class Instruction(NamedTuple):
    """One gate, measurement, reset, delay or barrier."""

    kind: Literal["gate", "measure", "reset", "delay", "barrier"]
    #: How errors name it, such as "gate 2 of source, cx,".
    label: str
    #: Indices into the circuit's qubits.
    qubits: tuple[int, ...]
    #: It runs only if all of these hold.
    conditions: tuple[Condition, ...] = ()
    #: A gate's matrix, (2, 2) or (4, 4), with ``qubits[0]`` as the first factor of the product.
    unitary: Array | None = None
    #: The classical bit that a measurement writes, if any.
    bit: int | None = None
    #: A delay's length, and its unit as Qiskit spells it.
    duration: float = 0.0
    unit: str = "s"


def check_gate_count(count: int, what: str = "gates") -> None:
    """Refuse a circuit that has more than `MAX_GATES` of `what`."""
    if count > MAX_GATES:
        raise ValueError(
            f"source must have at most {MAX_GATES:,} {what}, counting those inside its "
            f"definitions, got {count:,} or more"
        )
