"""Turn a circuit of qutip-qip into steps."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Sequence
from functools import cache
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._experiment.device import Device
from .._experiment.envelopes import Function
from .._experiment.instant_steps import Measure
from .._experiment.steps import Pulse, Rotation, Step
from .._gates.calibration import cz
from .._gates.matrices import check_unitary
from .._gates.targets import SIDES
from .._support import checks
from .._support.arrays import Array, Real
from . import qasm
from .decomposition import NEGLIGIBLE, Layer, layers


def circuit(
    device: Device,
    source: Any,
    *,
    exchange: ArrayLike | None = None,
    envelope: ArrayLike | Function | None = None,
    pulse_envelope: ArrayLike | Function | None = None,
) -> list[Step]:
    """Return the steps that run a circuit on the device, one gate after the other.

    Qubit 0 is the left spin, and its state 0 is ↑, so run the steps from the state ``"uu"``. A
    one-qubit gate becomes at most one pulse and one virtual z rotation. A two-qubit gate takes the
    fewest `cz` that can make it. A measurement becomes a `Measure`, and a one-qubit gate that
    depends on its result becomes its ``then``. This needs the extra ``circuits``.

    Parameters
    ----------
    device
        The device on which `cz` is calibrated.
    source
        A ``QubitCircuit`` of qutip-qip with one or two qubits, or OpenQASM 2 as text or a path.
    exchange, envelope
        As for `cz`, whose smooth envelope is the default. Two-qubit gates need an `exchange`.
    pulse_envelope
        The envelope of every `Pulse`. By default they are square.

    Examples
    --------
    >>> device = dqd.Device(rabi=1, larmor=dqd.Pair(1000, 1020))
    >>> bell = "OPENQASM 2.0; qreg q[2]; h q[0]; cx q[0], q[1];"
    >>> round(dqd.probability(device, dqd.circuit(device, bell, exchange=1), "phi+", "uu"), 6)
    1.0
    """
    checks.instance("device", device, Device)
    program = _checked_source(source)

    @cache
    def entangler() -> list[Step]:
        return cz(
            device, cast("Real", exchange), envelope="smooth" if envelope is None else envelope
        )

    made = _Steps()
    for index, gate in enumerate(program.gates):
        name = f"gate {index} of source, {gate.name},"
        qubits = [*(getattr(gate, "controls", None) or ()), *(gate.targets or ())]
        if not set(qubits) <= set(range(program.N)):
            raise ValueError(f"{name} must act on the circuit's {program.N} qubits, got {qubits}")
        if hasattr(gate, "classical_store"):
            made.add([Measure(SIDES[qubit]) for qubit in qubits], qubits)
            made.measured[gate.classical_store] = len(made.steps) - 1
        elif gate.classical_controls:
            made.add_feedback(name, gate, qubits, _unitary(name, program, gate))
        else:
            first, *others = layers(_unitary(name, program, gate))
            if others and exchange is None:
                raise ValueError(f"{name} needs a CZ, so give exchange, the peak of J; got None")
            made.add(_pulses(first, pulse_envelope), qubits)
            for layer in others:
                made.add(entangler() + _pulses(layer, pulse_envelope), qubits)
    return made.steps


class _Steps:
    """The steps so far, and where in them each bit was last measured and each qubit last used."""

    def __init__(self) -> None:
        self.steps: list[Any] = []
        self.measured: dict[int, int] = {}
        self._used: dict[int, int] = {}

    def add(self, steps: Sequence[Step], qubits: list[int]) -> None:
        self.steps += steps
        self._used |= dict.fromkeys(qubits, len(self.steps) - 1)

    def add_feedback(self, name: str, gate: Any, qubits: list[int], unitary: Array) -> None:
        """Make a gate that depends on a classical bit part of that bit's measurement."""
        bits, value = gate.classical_controls, gate.classical_control_value
        place = self.measured.get(bits[0], -1)
        is_simple = len(bits) == len(qubits) == 1 and value in (0, 1)
        if not is_simple or place < self._used.get(qubits[0], 0):
            raise ValueError(
                f"{name} acts on the qubits {qubits} if the bits {bits} are {value}. That can be "
                "made only for one qubit and one measured bit, in a register of its own, and with "
                "no other gate on that qubit since the measurement"
            )
        if value == 0:
            # It is applied for either result, and undone for a 1.
            self.add(_rotations(unitary), qubits)
            unitary = unitary.conj().T
        measure = self.steps[place]
        self.steps[place] = measure.replace(then=[*measure._feedback, *_rotations(unitary)])


def _checked_source(source: Any) -> Any:
    if isinstance(source, str | os.PathLike):
        source = qasm.read(source)
    if not isinstance(source, checks.optional_module("qutip_qip.circuit", "circuits").QubitCircuit):
        raise TypeError(
            "source must be a QubitCircuit of qutip-qip, or OpenQASM 2 as text or a path, got "
            f"{checks.brief(source)}"
        )
    if list(source.dims) not in ([2], [2, 2]):
        raise ValueError(
            f"source must have one or two qubits, got {source.N} qubits with dims {source.dims}"
        )
    return source


def _unitary(name: str, program: Any, gate: Any) -> Array:
    """Return the 4 × 4 matrix that qutip-qip gives one gate of a `program`."""
    alone = copy.copy(program)
    alone.gates = [gate]
    try:
        unitary = alone.propagators()[0].full()
    except Exception as error:
        raise ValueError(f"{name} has no matrix on these qubits: {error}") from error
    check_unitary(name, unitary)
    return np.kron(unitary, np.eye(4 // len(unitary)))


def _pulses(layer: Layer, envelope: Any) -> list[Step]:
    """Return a pulse and then a z rotation for each spin, where they are needed."""
    steps: list[Step] = []
    for side, unitary in zip(SIDES, layer, strict=True):
        # With det 1, the first column is (cos(θ/2) e^(−iζ/2), −i sin(θ/2) e^(i(φ + ζ/2))).
        stay, flip = unitary[:, 0] / np.sqrt(complex(np.linalg.det(unitary)))
        theta = 2 * math.atan2(abs(flip), abs(stay))
        zeta = -2 * np.angle(stay) if abs(stay) > NEGLIGIBLE else 0.0
        phi, zeta = (math.remainder(x, math.tau) for x in (np.angle(1j * flip) - zeta / 2, zeta))
        if theta > NEGLIGIBLE:
            steps.append(Pulse(side, angle=theta, phase=round(phi, 14) + 0.0, envelope=envelope))
        if abs(zeta) > NEGLIGIBLE:
            steps.append(Rotation(side, zeta, axis="z"))
    return steps


def _rotations(unitary: Array) -> list[Step]:
    """Return the ideal steps for a 4 × 4 `unitary` that acts on one spin."""
    steps: list[Any] = _pulses(layers(unitary)[0], None)
    return [
        Rotation(step.target, cast("Real", step.angle), axis=step.phase)
        if isinstance(step, Pulse)
        else step
        for step in steps
    ]
