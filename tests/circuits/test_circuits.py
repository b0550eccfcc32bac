"""Circuits as steps, against qutip-qip's own unitaries."""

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
HEAD = 'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[2];\ncreg c[1];\ncreg d[1];\n'
PROGRAM = HEAD + "h q[0];\nu3(0.1,0.2,pi/3) q[1];\ncx q[0],q[1];\nsdg q[1];\n"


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


def test_qasm_with_the_gates_that_qiskit_writes():
    gates, one = qutip.gates, qutip.qeye(2)
    lines = {
        "gate mine(x) a, b { sx b; rzz(x) a, b; } mine(2^2) q[0], q[1];": (
            (-2j * (qutip.sigmaz() & qutip.sigmaz())).expm() @ (one & gates.sqrtnot())
        ),
        "p(0.3) q[0]; sxdg q[1];": gates.phasegate(0.3) & gates.sqrtnot().dag(),
        "u(1, 2, -3) q[1];": one & gates.rz(2) @ gates.ry(1) @ gates.rz(-3),
        "cp(0.4) q[1], q[0]; barrier q; swap q[0], q[1];": gates.swap() @ gates.cphase(0.4),
        "crx(0.5) q[0], q[1]; cry(1.2) q[0], q[1];": (qutip.fock_dm(2, 0) & one)
        + (qutip.fock_dm(2, 1) & gates.ry(1.2) @ gates.rx(0.5)),
        "cu3(0.3, 0.7, 1.1) q[0], q[1];": (qutip.fock_dm(2, 0) & one)
        + (qutip.fock_dm(2, 1) & gates.phasegate(0.7) @ gates.ry(0.3) @ gates.phasegate(1.1)),
        # Names that are part of a number, of pi, of each other and of a gate.
        "gate g(e, p, p2) x, x1 { rx(1e-1*e + p^2*pi) x1; ry(p2) x; x x; }"
        "g(3, -0.5, 2) q[0], q[1];": (qutip.sigmax() @ gates.ry(2) & gates.rx(0.3 + np.pi / 4)),
    }
    for line, unitary in lines.items():
        assert_close(dqd.gate_fidelity(DEVICE, compiled(HEAD + line), unitary), 1, 1e-8)


def test_measurements_and_the_gates_that_depend_on_them():
    source = (
        HEAD
        + """ry(1) q[0]; rx(0.4) q[1]; measure q[0] -> d[0]; h q[0];
        if(d==1) u3(0.5, 1, 2) q[1]; if (d == 0) ry(0.8) q[1]; rx(0.3) q[1]; measure q[1]->c[0];"""
    )
    rx, ry, rz = qutip.gates.rx, qutip.gates.ry, qutip.gates.rz
    chances = np.cos(0.5) ** 2, np.sin(0.5) ** 2
    after = [rx(0.3) @ gate @ rx(0.4) for gate in (ry(0.8), rz(1) @ ry(0.5) @ rz(2))]
    expected = sum(
        p * np.abs(gate.full()[:, 0]) ** 2 for p, gate in zip(chances, after, strict=True)
    )
    steps = compiled(source)
    assert [step.what for step in steps if isinstance(step, dqd.Measure)] == ["left", "right"]
    assert_close(dqd.outcomes(DEVICE, steps, "uu"), np.tile(expected / 2, 2), 1e-13)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_people_save_it(encoding, tmp_path):
    text = "// état; x q[0];\n\n" + PROGRAM.replace(";\n", " ; // à\n\n").replace(",q", ",\n\tq")
    path = tmp_path / "bell.qasm"
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert compiled(path) == compiled(str(path)) == compiled("\ufeff" + text) == compiled(PROGRAM)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("OPENQASM 2.0; qreg q[3]; h q[0];", "got 3 qubits"),
        ("", "must begin with"),
        ("OPENQASM 3.0; qubit q;", "must begin with 'OPENQASM 2.0;'"),
        (HEAD + "foo q[0];", "foo is not a valid"),
        (HEAD + "gate g a { h a; foo a; } g q[0];", "gate g in source uses foo"),
        (HEAD + "gate g a { h a; g a; } g q[0];", "gate g in source uses g"),
        (HEAD + "x q[0], q[1];", r"gate x in source takes 0 angle\(s\) and 1 qubit"),
        (HEAD + "if(c==0) x(0.3) q[0];", r"gate x in source takes .* got 'if"),
        (HEAD + "gate g(t) a { rx(t, t) a; } g(1) q[0];", r"gate rx in source takes 1 angle"),
        (HEAD + "gate g(t) a { rx(t) a; } g(1, 2) q[0];", r"gate g in source takes 1 angle"),
        (HEAD + "reset q[0];", "reset"),
        (HEAD + "cx q[0], q[2];", "source"),
        (HEAD + "if(c==1) x q[0];", r"gate 0 of source, X, .* bits \[0\] are 1"),
        (HEAD + "measure q[0] -> c[0]; h q[1]; if(c==1) x q[1];", "gate 2 of source, X,"),
        (HEAD + "measure q[0] -> c[0]; if(c==1) cx q[0], q[1];", "gate 1 of source, CNOT,"),
        (PROGRAM, "gate 2 of source, CNOT, needs a CZ, so give exchange"),
    ],
)
def test_what_cannot_be_made_is_named(source, message):
    with pytest.raises(ValueError, match=message):
        dqd.circuit(DEVICE, source)


@pytest.mark.parametrize("gate", ["rx({}) q[0];", "gate g a {{ rx({}) a; }} g q[0];"])
def test_an_angle_is_never_run_as_code(gate, capsys):
    program = "OPENQASM 2.0; qreg q[1]; " + gate.format("print(7) or 1")
    with pytest.raises(ValueError, match=r"an angle in source.*print"):
        dqd.circuit(dqd.Device(rabi=1), program)
    assert not capsys.readouterr().out


def test_gates_without_a_unitary_are_named():
    for name in ("unknown", "lossy"):
        source = QubitCircuit(1, user_gates={"lossy": qutip.sigmam()})
        source.add_gate(name, targets=0)
        with pytest.raises(ValueError, match=f"gate 0 of source, {name},"):
            compiled(source)
    with pytest.raises(TypeError, match="source must be a QubitCircuit"):
        compiled([dqd.Wait(1)])
