"""Gates as steps, and circuits of qutip-qip, against its own unitaries."""

import numpy as np
import pytest
import qutip
import scipy.linalg
import scipy.stats
from common import assert_close

import qutip_dqd as dqd
from qutip_dqd._circuits.decomposition import layers

QubitCircuit = pytest.importorskip("qutip_qip.circuit").QubitCircuit

DEVICE = dqd.Device(rabi=dqd.Pair(1, 1.3), larmor=dqd.Pair(1000, 1040))


def compiled(source, **more):
    return dqd.circuit(DEVICE, source, exchange=1, **more)


def count(steps, step_class):
    return sum(isinstance(step, step_class) for step in steps)


@pytest.mark.parametrize("qubits", [(0, 1), (1, 0)])
@pytest.mark.parametrize(
    ("name", "argument", "controlled", "waits", "max_pulses"),
    [
        ("CNOT", None, True, 1, 2),
        ("CZ", None, True, 1, 0),
        ("CY", None, True, 1, 2),
        ("CPHASE", 0.7, True, 2, 3),
        ("CRX", -2.1, True, 2, 3),
        ("ISWAP", None, False, 2, 6),
        ("BERKELEY", None, False, 2, 6),
        ("SWAP", None, False, 3, 8),
        ("SQRTSWAP", None, False, 3, 8),
    ],
)
def test_two_qubit_gates(name, argument, controlled, waits, max_pulses, qubits):
    source = QubitCircuit(2)
    where = {"controls": qubits[0], "targets": qubits[1]} if controlled else {"targets": [*qubits]}
    source.add_gate(name, arg_value=argument, **where)
    steps = compiled(source)
    assert_close(dqd.gate_fidelity(DEVICE, steps, source.compute_unitary()), 1, 1e-8)
    assert count(steps, dqd.Wait) == waits
    assert count(steps, dqd.Pulse) <= max_pulses


def test_one_qubit_gates_are_one_pulse_each_and_need_no_exchange():
    source = QubitCircuit(2, user_gates={"mine": lambda x: qutip.gates.qrot(x, 1.0)})
    turning = [("X", None), ("X", None), ("SNOT", None), ("RY", -0.4), ("mine", 2.0)]
    turning += [("QASMU", [1, 2, 3]), ("Y", None), ("SQRTNOT", None)]
    for k, (name, argument) in enumerate([*turning, ("T", None), ("RZ", 4.0), ("IDLE", None)]):
        source.add_gate(name, targets=k // 2 % 2, arg_value=argument)
    source.add_gate("GLOBALPHASE", arg_value=0.3)
    steps = dqd.circuit(DEVICE, source, pulse_envelope=[0.5, 1])
    assert_close(dqd.gate_fidelity(DEVICE, steps, source.compute_unitary()), 1, 1e-13)
    assert [len(step.envelope) for step in steps if isinstance(step, dqd.Pulse)] == [2] * 8


def test_any_unitary_takes_the_fewest_cz_gates():
    rng, one = np.random.default_rng(0), scipy.stats.unitary_group(2, seed=0)
    paulis = [(s & s).full() for s in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())]
    q = np.pi / 4
    cases = [((0, 0, 2 * q), 0), ((0, -q, 0), 1), ((q, q, 0), 2), ((0.3, 0, 0), 2), ((q, q, -q), 3)]
    cases += [((0.3, 2 * q, -1), 2), ((1e-5, 0, 0), 2), ((q, 1e-9, 0), 1), ((0.2, 0.2, 0.2), 3)]
    for angles, fewest in cases * 5 + [(rng.uniform(-3, 3, 3), 3) for _ in range(30)]:
        core = scipy.linalg.expm(1j * np.tensordot(angles, paulis, 1))
        unitary = np.kron(*one.rvs(2)) @ core @ np.kron(*one.rvs(2))
        first, *others = layers(unitary)
        product = np.kron(*first)
        for layer in others:
            product = np.kron(*layer) @ np.diag([1, 1, 1, -1]) @ product
        assert len(others) == fewest
        assert_close(abs(np.vdot(product, unitary)), 4, 1e-12)


def test_conditions_follow_qutip_qip():
    source = QubitCircuit(4, num_cbits=3)
    source.add_gate("X", targets=1)
    source.add_measurement("M", targets=[1], classical_store=2)
    for value, angle in enumerate([0.1, 0.4, 0.9, 1.7]):
        source.add_gate(
            "RY", 3, arg_value=angle, classical_controls=[2, 0], classical_control_value=value
        )
    flipped = source.run(qutip.basis([2] * 4, [0] * 4)).ptrace(3)[1, 1].real
    assert_close(dqd.probability(DEVICE, compiled(source), "dd", "uu"), flipped, 1e-12)
    assert_close(flipped, np.sin(0.45) ** 2, 1e-12)


def test_gates_without_a_unitary_are_named():
    for name in ("unknown", "lossy"):
        source = QubitCircuit(1, user_gates={"lossy": qutip.sigmam()})
        source.add_gate(name, targets=0)
        with pytest.raises(ValueError, match=f"gate 0 of source, {name},"):
            compiled(source)
    with pytest.raises(TypeError, match="source must be a QubitCircuit of qutip-qip, a Quantum"):
        compiled([dqd.Wait(1)])
