"""Read Qiskit's ``QuantumCircuit`` into instructions.

A *block* is a circuit, or one within it: a branch of an ``if``, a box, or a definition. Its
``data`` lists each operation with the qubits and classical bits that it acts on.

An `Instruction` is (kind, label for errors, qubits, conditions, unitary). A `Condition` tests
whether some classical bits equal a value, or in an ``else`` whether they differ.

A measurement's `bit` is the classical bit that it writes, and a delay has a `duration` in Qiskit's
`unit`, which is "expr" if it is not fixed. `check_gate_count` refuses a circuit that is too long.
Errors call the circuit "source", as the user's argument is named.
"""

import importlib
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

from .._gates.matrices import with_qubits_swapped
from .._support.arrays import Array
from .instructions import Condition, Instruction, check_gate_count

# Before this version a condition was an attribute of any gate, which would be overlooked here.
_OLDEST_QISKIT = 2
_UPGRADE = (
    'Run pip install --upgrade ".[circuits]" in a clone of qutip-dqd, or '
    f'pip install "qiskit>={_OLDEST_QISKIT}" qiskit-qasm3-import'
)


def import_qiskit(module: str) -> ModuleType:
    """Import a `module` of Qiskit or of its OpenQASM 3 importer, or say how to install it."""
    try:
        version = importlib.import_module("qiskit").__version__
        if int(version.partition(".")[0]) < _OLDEST_QISKIT:
            raise ImportError(f"Qiskit {version} is too old")
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"circuit needs Qiskit to read this, from the extra 'circuits' ({error}). {_UPGRADE}"
        ) from error


def instructions(circuit: Any) -> list[Instruction]:
    """Return the instructions of a ``QuantumCircuit``, with its branches written as conditions."""
    import_qiskit("qiskit")
    if "for_loop" in circuit.count_ops():  # Some versions would call its variable a parameter.
        raise ValueError(
            "source must have no loop, got a for_loop. Qiskit's UnrollForLoops writes one out"
        )
    if circuit.parameters:
        names = ", ".join(parameter.name for parameter in circuit.parameters)
        raise ValueError(
            f"source must have no unbound parameters, got {names}. Give them values with Qiskit's "
            "assign_parameters"
        )
    check_gate_count(len(circuit.data))
    try:
        check_gate_count(_gate_count(circuit, counts={}))
        qubits, bits = range(circuit.num_qubits), range(circuit.num_clbits)
        return list(_block(circuit, qubits, bits, conditions=(), position=None))
    except RecursionError:
        raise ValueError("source has definitions that are nested too deeply to be read") from None


def _gate_count(circuit: Any, counts: dict[str, int]) -> int:
    """Return how many gates a circuit stands for. `counts` keeps that of each definition met."""
    total = 0
    for item in circuit.data:
        if item.is_control_flow():
            total += sum(_gate_count(block, counts) for block in item.operation.blocks)
            continue
        if item.name not in counts:
            # A standard gate counts as one, and so does one on more than two qubits. Any other
            # counts as its definition.
            is_defined = not item.is_standard_gate() and len(item.qubits) <= 2
            definition = getattr(item.operation, "definition", None) if is_defined else None
            counts[item.name] = max(_gate_count(definition, counts), 1) if definition else 1
        total += counts[item.name]
    return total


def _block(
    circuit: Any,
    qubits: Sequence[int],
    bits: Sequence[int],
    conditions: tuple[Condition, ...],
    position: int | None,
) -> Iterator[Instruction]:
    """Yield the instructions of the whole circuit, or of a branch or a definition within it.

    The block's qubits and classical bits are the whole circuit's `qubits` and `bits`, and it runs
    under the `conditions`. Errors name its `position` in the whole circuit; None is the whole.
    """
    qiskit = import_qiskit("qiskit")
    index_of = dict(zip([*circuit.qubits, *circuit.clbits], [*qubits, *bits], strict=True))
    for number, item in enumerate(circuit.data):
        place = number if position is None else position
        label, operation = f"gate {place} of source, {item.name},", item.operation
        its_qubits = tuple([index_of[qubit] for qubit in item.qubits])
        its_bits = tuple([index_of[bit] for bit in item.clbits])
        # Cliffords and annotated gates are unitary, and are not of Qiskit's class Instruction.
        is_gate = isinstance(operation, qiskit.circuit.Gate)
        is_gate = is_gate or not isinstance(operation, qiskit.circuit.Instruction)

        if is_gate:
            if its_qubits:  # A gate on no qubit is a global phase.
                yield Instruction("gate", label, its_qubits, conditions, _unitary(label, item))
        elif item.name in ("measure", "reset", "barrier"):
            bit = its_bits[0] if its_bits else None
            yield Instruction(item.name, label, its_qubits, conditions, bit=bit)
        elif item.name == "delay" and operation.unit != "expr":
            duration, unit = float(operation.duration), operation.unit
            yield Instruction("delay", label, its_qubits, conditions, duration=duration, unit=unit)
        elif item.name == "if_else" and isinstance(operation.condition, tuple):
            target, value = operation.condition  # one classical bit, or a register of them
            tested = [target] if isinstance(target, qiskit.circuit.Clbit) else target
            tested_bits = tuple([index_of[bit] for bit in tested])
            # The blocks are the body of the if, and that of the else if there is one.
            for branch, wants_equal in zip(operation.blocks, (True, False), strict=False):
                condition = Condition(tested_bits, int(value), wants_equal)
                yield from _block(branch, its_qubits, its_bits, (*conditions, condition), place)
        elif item.name == "box" and operation.duration is None:
            yield from _block(operation.body, its_qubits, its_bits, conditions, place)
        elif operation.definition is not None:
            yield from _block(operation.definition, its_qubits, its_bits, conditions, place)
        else:
            raise ValueError(
                f"{label} cannot be made. A circuit may hold gates, measure, reset, barrier, a "
                "delay of fixed length, and an if on one bit or register"
            )


def _unitary(label: str, item: Any) -> Array:
    """Return the matrix of a ``CircuitInstruction``, with its first qubit as the first factor."""
    if len(item.qubits) > 2:
        raise ValueError(f"{label} must act on one or two qubits, got {len(item.qubits)}")
    try:
        if item.is_standard_gate():
            matrix = item.matrix
        else:
            matrix = import_qiskit("qiskit.quantum_info").Operator(item.operation).data
    except (import_qiskit("qiskit").QiskitError, ArithmeticError, ValueError) as error:
        raise ValueError(f"{label} has no matrix: {error}") from error
    # Qiskit has the first qubit as the last factor.
    return with_qubits_swapped(matrix) if len(matrix) == 4 else matrix
