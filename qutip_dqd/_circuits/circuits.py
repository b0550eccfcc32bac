"""Turn a circuit into steps: read it into instructions, place those on the spins, and compile.

An `Instruction` has a `kind` (gate, measure, reset, delay or barrier), the `qubits` that it acts
on, and a `label` for errors. A gate has a `unitary`, whose first factor is ``qubits[0]``. A *slot*
is an instruction that always runs, and for a measurement also those that depend on its result.
`layers` writes a two-qubit unitary as pairs (left, right) of one-qubit gates, with a CZ between
each pair and the next.

`cz` gives the steps of a CZ gate: a pulse of the exchange J, with the peak `exchange` (an angular
frequency) and the shape `envelope`, and a z rotation of each spin. An *envelope* is samples, or a
function of the fraction of the step that has passed. `pulse_and_rotation` gives the steps of a
one-qubit gate, `resolve_conditions` groups instructions into slots, and `measurement_steps` gives
the steps of a measurement's slot. `SIDES` is ("left", "right"). A delay has a `duration` in its
`unit`. A barrier gives no step.
"""

from __future__ import annotations

import itertools
import os
import sys
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

from numpy.typing import ArrayLike

from .._experiment.device import Device
from .._experiment.envelopes import Function
from .._experiment.instant_steps import Reset
from .._experiment.steps import Step, Wait
from .._gates.calibration import cz
from .._gates.matrices import check_unitary, with_qubits_swapped
from .._gates.targets import SIDES
from .._support import checks
from . import from_qip, from_qiskit, qasm
from .decomposition import layers
from .feedback import measurement_steps, resolve_conditions
from .instructions import Instruction
from .one_qubit import pulse_and_rotation

# Units of time, in seconds. The micro sign and the Greek mu look alike, and both are typed.
_SECONDS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "μs": 1e-6, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


def circuit(
    device: Device,
    source: Any,
    *,
    exchange: ArrayLike | None = None,
    envelope: ArrayLike | Function | None = None,
    pulse_envelope: ArrayLike | Function | None = None,
    device_unit: str | None = None,
    dt: float | None = None,
) -> list[Step]:
    """Return the steps that run a circuit on the device, one gate after the other.

    Qubit 0 is the left spin, and its state 0 is ↑, so run the steps from the state ``"uu"``. A
    wider circuit may use two of its qubits, of which the lower is the left spin.

    A one-qubit gate becomes at most one pulse and one virtual z rotation. A two-qubit gate takes
    the fewest `cz` that can make it. ``measure``, ``reset`` and ``delay`` become `Measure`, `Reset`
    and `Wait`. A one-qubit gate that depends on one measured bit becomes part of that `Measure`.
    This needs the extra ``circuits``.

    Parameters
    ----------
    device
        The device on which `cz` is calibrated.
    source
        Qiskit's ``QuantumCircuit``, qutip-qip's ``QubitCircuit``, or OpenQASM 2 or 3 as text or a
        path. It may have up to 200,000 gates.
    exchange, envelope
        As for `cz`, whose smooth envelope is the default. Two-qubit gates need an `exchange`.
    pulse_envelope
        The envelope of every `Pulse`. By default they are square.
    device_unit
        The device's unit of time, which a ``delay`` needs: ``"s"``, ``"ms"``, ``"µs"`` (or
        ``"us"``), ``"ns"`` or ``"ps"``.
    dt
        For a ``delay`` that is counted in Qiskit's unit ``dt``: that time, in the device's unit.

    Examples
    --------
    >>> device = dqd.Device(rabi=1, larmor=dqd.Pair(1000, 1020))
    >>> bell = "OPENQASM 2.0; qreg q[2]; h q[0]; cx q[0], q[1];"
    >>> round(dqd.probability(device, dqd.circuit(device, bell, exchange=1), "phi+", "uu"), 6)
    1.0
    """
    checks.instance("device", device, Device)
    unit_lengths = _unit_lengths(device_unit, dt)
    slots = resolve_conditions(_on_spins(*_read(source)))

    @cache
    def cz_steps() -> list[Step]:
        """Return the steps of a CZ, calibrated once and only if one is needed."""
        assert exchange is not None
        return cz(device, exchange, envelope="smooth" if envelope is None else envelope)

    compiled: dict[Any, list[Step]] = {}  # the steps of each gate that has been met
    gate_steps = partial(
        _gate_steps, pulse_envelope, None if exchange is None else cz_steps, compiled
    )
    steps: list[Step] = []
    for kind, run in itertools.groupby(slots, lambda slot: slot.instruction.kind):
        if kind == "delay":
            steps += _wait([slot.instruction for slot in run], unit_lengths)
        elif kind == "gate":
            steps += [step for slot in run for step in gate_steps(slot.instruction)]
        elif kind == "measure":
            steps += [step for slot in run for step in measurement_steps(slot)]
        elif kind == "reset":
            steps += [Reset(SIDES[slot.instruction.qubits[0]]) for slot in run]
    return steps


def _read(source: Any) -> tuple[list[Instruction], int]:
    """Return the instructions of any kind of `source`, and its number of qubits."""
    if isinstance(source, str | os.PathLike):
        source = qasm.parse(source)
    # Whoever holds a library's circuit has imported that library.
    qiskit, qip = sys.modules.get("qiskit"), sys.modules.get("qutip_qip.circuit")
    if qiskit and isinstance(source, qiskit.QuantumCircuit):
        return from_qiskit.instructions(source), source.num_qubits
    if qip and isinstance(source, qip.QubitCircuit):
        return list(from_qip.instructions(source)), source.N
    raise TypeError(
        "source must be a QubitCircuit of qutip-qip, a QuantumCircuit of Qiskit, or OpenQASM as "
        f"text or a path, got {checks.brief(source)}"
    )


def _on_spins(instructions: list[Instruction], qubit_count: int) -> list[Instruction]:
    """Number the qubits 0 for the left spin and 1 for the right.

    A wide circuit's other qubits may have delays and barriers, with which schedulers pad them.
    """
    if qubit_count <= 2:
        return instructions
    active = [item for item in instructions if item.kind not in ("delay", "barrier")]
    used: set[int] = set()
    for item in active:
        if len(used.union(item.qubits)) > 2:
            raise ValueError(
                f"source may use two of its {qubit_count} qubits, but {item.label} brings a third: "
                f"the qubits {sorted(used.union(item.qubits))}"
            )
        used.update(item.qubits)
    # Where nothing else happens, the first delay says which qubit is meant.
    used = used or next(({item.qubits[0]} for item in instructions if item.kind == "delay"), set())
    spin_of = {qubit: spin for spin, qubit in enumerate(sorted(used))}
    return [
        item._replace(qubits=tuple([spin_of[qubit] for qubit in item.qubits if qubit in used]))
        for item in instructions
        if used.intersection(item.qubits)
    ]


def _gate_steps(
    pulse_envelope: Any,
    cz_steps: Callable[[], list[Step]] | None,
    compiled: dict[Any, list[Step]],
    gate: Instruction,
) -> list[Step]:
    """Return the steps of one `gate`. `cz_steps` gives those of a CZ, if there is an exchange.

    `compiled` keeps the steps of the gates met so far. A gate that recurs is then the same steps,
    which the solvers compute only once.
    """
    assert gate.unitary is not None
    key = gate.qubits, gate.unitary.astype(complex).tobytes()
    if key in compiled:
        return compiled[key]
    check_unitary(gate.label, gate.unitary)

    steps: list[Step] = []
    if len(gate.qubits) == 1:
        steps += pulse_and_rotation(SIDES[gate.qubits[0]], gate.unitary, pulse_envelope)
    else:
        left_first = gate.unitary if gate.qubits == (0, 1) else with_qubits_swapped(gate.unitary)
        # A CZ stands between each layer of one-qubit gates and the next.
        for index, layer in enumerate(layers(left_first)):
            if index > 0:
                if cz_steps is None:
                    raise ValueError(
                        f"{gate.label} needs a CZ, so give exchange, the peak of J; got None"
                    )
                steps += cz_steps()
            for side, unitary in zip(SIDES, layer, strict=True):
                steps += pulse_and_rotation(side, unitary, pulse_envelope)
    compiled[key] = steps
    return steps


def _unit_lengths(device_unit: str | None, dt: float | None) -> dict[str, float]:
    """Return how long each unit that a delay may be counted in is, in the device's unit."""
    lengths = {} if dt is None else {"dt": checks.scalar("dt", dt, checks.POSITIVE)}
    if device_unit is not None:
        device_seconds = _SECONDS[checks.choice("device_unit", device_unit, _SECONDS)]
        lengths |= {unit: seconds / device_seconds for unit, seconds in _SECONDS.items()}
    return lengths


def _wait(delays: Iterable[Instruction], unit_lengths: dict[str, float]) -> list[Step]:
    """Return the `Wait` for delays that follow each other. Those of the two spins run together."""
    waited = [0.0, 0.0]  # by the left and by the right spin
    for delay in delays:
        if delay.unit not in unit_lengths:
            needed = (
                "dt, the length of that unit in the device's unit of time"
                if delay.unit == "dt"
                else "device_unit, the device's unit of time, such as 's' or 'µs'"
            )
            raise ValueError(
                f"{delay.label} lasts {delay.duration:g} {delay.unit}, so give {needed}; got None"
            )
        duration = checks.scalar(delay.label, delay.duration, checks.NON_NEGATIVE)
        waited[delay.qubits[0]] += duration * unit_lengths[delay.unit]
    return [Wait(max(waited))]
