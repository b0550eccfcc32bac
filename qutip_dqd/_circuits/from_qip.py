"""Read qutip-qip's ``QubitCircuit`` into instructions.

An `Instruction` is (kind, label for errors, qubits, conditions, unitary), and a measurement's `bit`
is the classical bit that it writes. `check_gate_count` refuses a circuit that is too long. A
`Condition` tests whether some classical bits, the lowest first, equal a value.

In qutip-qip, a circuit has `N` qubits, and its `gates` include measurements, which write to their
`classical_store`. Errors call the circuit "source", as the user's argument is named.
"""

import copy
from collections.abc import Iterator
from typing import Any

from .._support.arrays import Array
from .instructions import Condition, Instruction, check_gate_count


def instructions(circuit: Any) -> Iterator[Instruction]:
    """Yield the instructions of a ``QubitCircuit``."""
    if set(circuit.dims) != {2}:
        raise ValueError(f"source must consist of qubits, got the dims {circuit.dims}")
    check_gate_count(len(circuit.gates))
    for index, gate in enumerate(circuit.gates):
        label = f"gate {index} of source, {gate.name},"
        qubits = (*(getattr(gate, "controls", None) or ()), *(gate.targets or ()))
        if not set(qubits) <= set(range(circuit.N)):
            raise ValueError(
                f"{label} must act on the circuit's {circuit.N} qubits, got {list(qubits)}"
            )
        if hasattr(gate, "classical_store"):  # a measurement
            for qubit in qubits:
                yield Instruction("measure", label, (qubit,), bit=gate.classical_store)
        elif gate.name != "GLOBALPHASE":
            yield Instruction(
                "gate", label, qubits, _conditions(gate), _unitary(label, circuit, gate)
            )


def _conditions(gate: Any) -> tuple[Condition, ...]:
    if not gate.classical_controls:
        return ()
    # qutip-qip lists the highest bit first.
    return (Condition(tuple(gate.classical_controls[::-1]), gate.classical_control_value),)


def _unitary(label: str, circuit: Any, gate: Any) -> Array:
    """Return a gate's matrix on its controls and then its targets, (2, 2) or (4, 4)."""
    alone = copy.copy(circuit)  # It keeps the circuit's user-defined gates.
    alone.gates = [gate]
    qubit_count = len(gate.controls or ()) + len(gate.targets or ())
    if qubit_count not in (1, 2):
        raise ValueError(f"{label} must act on one or two qubits, got {qubit_count}")
    try:
        return alone.propagators(expand=False)[0].full().reshape(2**qubit_count, 2**qubit_count)
    except Exception as error:  # A user's gate may raise anything.
        raise ValueError(f"{label} has no matrix on these qubits: {error}") from error
