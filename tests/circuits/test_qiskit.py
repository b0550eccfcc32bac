"""Qiskit's circuits and OpenQASM, against Qiskit's matrices and a simulation of the branches."""

import collections
import contextlib
import itertools
import subprocess
import sys

import numpy as np
import pytest
import qutip
from common import assert_close

import qutip_dqd as dqd

qiskit = pytest.importorskip("qiskit")
qasm2, qasm3 = pytest.importorskip("qiskit.qasm2"), pytest.importorskip("qiskit.qasm3")
info, library = pytest.importorskip("qiskit.quantum_info"), qiskit.circuit.library
QuantumCircuit = qiskit.QuantumCircuit

DEVICE = dqd.Device(rabi=dqd.Pair(1, 1.3), larmor=dqd.Pair(1000, 1040))
HEAD = 'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[2];\ncreg c[1];\ncreg d[1];\n'
HEAD_3 = 'OPENQASM 3.0;\ninclude "stdgates.inc";\nqubit[2] q;\nbit[2] c;\n'
PROGRAM = HEAD + "h q[0];\nu3(0.1,0.2,pi/3) q[1];\nsdg q[1];\n"


def compiled(source, **more):
    return dqd.circuit(DEVICE, source, exchange=1, **more)


def assert_makes(source, unitary):
    assert_close(dqd.gate_fidelity(DEVICE, compiled(source), unitary), 1, 1e-8)


def counts(source):
    return dqd.sample(DEVICE, compiled(source), 10, "uu", seed=0).get_counts()


def test_every_standard_gate_in_every_form():
    rng, source = np.random.default_rng(0), QuantumCircuit(2)
    for gate in library.get_standard_gate_name_mapping().values():
        if isinstance(gate, qiskit.circuit.Gate) and gate.num_qubits in (1, 2):
            bound = gate.base_class(*rng.uniform(-3, 3, len(gate.params)))
            source.append(bound, rng.permutation(2)[: gate.num_qubits].tolist())
    assert len(source.data) > 35
    unitary = info.Operator(source).reverse_qargs().data
    for form in (source, qasm2.dumps(source), qasm3.dumps(source)):
        assert_makes(form, unitary)


def test_gates_that_are_matrices_cliffords_or_other_circuits():
    inner, source = QuantumCircuit(2), QuantumCircuit(2)
    inner.ry(0.3, 0)
    inner.cx(0, 1)
    source.unitary(info.random_unitary(4, seed=1), [1, 0])
    source.append(info.random_clifford(2, seed=1), [0, 1])
    source.append(library.GlobalPhaseGate(0.3), [])
    source.append(inner.to_gate(), [1, 0])
    source.append(inner.to_instruction(), [1, 0])
    source.append(library.TGate().control(annotated=True), [1, 0])
    assert_makes(source, info.Operator(source).reverse_qargs().data)


def test_programs_that_were_read_before_qiskit_read_them():
    gates, one = qutip.gates, qutip.qeye(2)
    programs = {
        HEAD + "gate mine(x) a, b { sx b; rzz(x) a, b; } mine(2^2) q[0], q[1];": (
            (-2j * (qutip.sigmaz() & qutip.sigmaz())).expm() @ (one & gates.sqrtnot())
        ),
        HEAD + "cu3(0.3, 0.7, 1.1) q[0], q[1];": (qutip.fock_dm(2, 0) & one)
        + (qutip.fock_dm(2, 1) & gates.phasegate(0.7) @ gates.ry(0.3) @ gates.phasegate(1.1)),
        HEAD + "gate g(e, p, p2) x, x1 { rx(1e-1*e + p^2*pi) x1; ry(p2) x; x x; }"
        "g(3, -0.5, 2) q[0], q[1];": qutip.sigmax() @ gates.ry(2) & gates.rx(0.3 + np.pi / 4),
        "OPENQASM 2.0; qreg Q[1]; qreg s[1]; creg h[1]; gate My_Gate(_T) A { ry(_T**2) A; }"
        "My_Gate(1.E-1) Q; h s; s s[0];": gates.ry(0.01) & gates.s_gate() @ gates.snot(),
    }
    for program, unitary in programs.items():
        assert_makes(program, unitary)


@pytest.mark.parametrize(
    ("program", "expected"),
    [
        ("gate t a { U(pi,0,pi) a; } t q[0]; measure q -> c;", "01"),
        ('include "qelib1.inc"; gate z a { x a; } z q[1]; measure q -> c;', "10"),
        ("x q[0]; measure q[0] -> c[1]; measure q[1] -> c[0];", "10"),
        ("sx q; rx(pi/2) q; gate nothing a { } nothing q; u0(1e9) q; measure q -> c;", "11"),
        ("x q; reset q[0]; barrier q; measure q -> c;", "10"),
        ("measure q[0] -> c[0]; if(c==0) h q[1]; if(c==0) ry(pi/2) q[1]; measure q -> c;", "10"),
        ("if(c==0) x q[0]; if(c==2) x q[1]; measure q -> c;", "01"),
        # Paulis may pass each other, as at the end of a teleportation.
        (
            "creg d[1]; x q[0]; measure q[0] -> c[0]; measure q[0] -> d[0]; if(d==1) x q[1];"
            "if(c==1) z q[1]; measure q[1] -> c[1];",
            "111",
        ),
    ],
)
def test_programs_give_the_bits_that_they_name(program, expected):
    assert counts("OPENQASM 2.0; qreg q[2]; creg c[2];" + program) == {expected: 10}


def test_two_qubits_of_a_wide_register():
    source = QuantumCircuit(27, 2)
    source.x(20)
    source.barrier()
    source.delay(5, range(27), unit="us")
    source.measure([20, 4], [0, 1])
    *_, wait, first, second = compiled(source, device_unit="ns")
    assert wait.duration == pytest.approx(5000)
    assert (first, second) == (dqd.Measure("right", bit=0), dqd.Measure("left", bit=1))
    assert counts('OPENQASM 3; include "stdgates.inc"; bit c; x $7; c = measure $7;') == {"1": 10}


def test_delays_of_the_two_qubits_run_together():
    program = HEAD_3 + "delay[30ns] q; delay[1us] q[0]; barrier q; delay[8dt] q[1];"
    steps = compiled(program, device_unit="µs", dt=0.25)
    assert [step.duration for step in steps] == pytest.approx([1.03, 2])
    assert compiled(HEAD + "opaque delay(t) a; delay(8) q;", dt=0.25) == [dqd.Wait(2)]


def branches(instructions):
    """Return the chance of each value of two classical bits, from unnormalised kets."""
    paths = [((0, 0), np.eye(4)[0])]
    for name, qubits, detail, condition in instructions:
        before, paths = paths, []
        for bits, ket in before:
            if condition and bits[condition[0]] != condition[1]:
                paths.append((bits, ket))
            elif name == "gate":
                paths.append((bits, info.Statevector(ket).evolve(detail, qubits).data))
            else:
                for result in (0, 1):
                    jump = np.outer(np.eye(2)[result * (name == "measure")], np.eye(2)[result])
                    after = [result if k == detail else bit for k, bit in enumerate(bits)]
                    paths.append((tuple(after), info.Statevector(ket).evolve(jump, qubits).data))
    chances = collections.Counter()
    for bits, ket in paths:
        chances[bits] += np.vdot(ket, ket).real
    return chances


def random_instructions(rng):
    instructions = []
    for _ in range(7):
        qubit, bit, kind = int(rng.integers(2)), int(rng.integers(2)), rng.random()
        gate = library.UGate(*rng.uniform(-3, 3, 3))
        gate = [gate, library.XGate(), library.ZGate()][rng.integers(3)]
        condition = (bit, int(rng.integers(2))) if rng.random() < 0.6 else None
        if kind < 0.35:
            instructions.append(("gate", [qubit], library.RYGate(rng.uniform(1, 2)), None))
            instructions.append(("measure", [qubit], bit, None))
        elif kind < 0.45:
            instructions.append(("reset", [qubit], None, condition))
        elif kind < 0.5:
            instructions.append(("gate", [qubit, 1 - qubit], library.CXGate(), None))
        else:
            instructions.append(("gate", [qubit], gate, condition))
    return [
        *instructions,
        ("gate", [0], library.HGate(), None),
        ("measure", [0], 0, None),
        ("measure", [1], 1, None),
    ]


def test_random_circuits_keep_the_order_of_their_branches_or_are_refused():
    rng, with_feedback, refused = np.random.default_rng(0), 0, 0
    for _ in range(150):
        instructions, source = random_instructions(rng), QuantumCircuit(2, 2)
        for name, qubits, detail, condition in instructions:
            with source.if_test(condition) if condition else contextlib.nullcontext():
                if name == "gate":
                    source.append(detail, qubits)
                elif name == "measure":
                    source.measure(qubits, detail)
                else:
                    source.reset(qubits)
        try:
            steps = compiled(source)
        except ValueError as error:
            refused += "depends on a measured bit" in str(error) or pytest.fail(str(error))
            continue
        measures = [step for step in steps if isinstance(step, dqd.Measure)]
        with_feedback += any(step.then for step in measures)
        joint, expected = dqd.records(DEVICE, steps, "uu"), branches(instructions)
        # The last two measurements write the bits 0 and 1.
        last = joint.reshape(-1, 2, 2).sum(axis=0)
        assert_close(
            last.ravel(), [expected[bits] for bits in itertools.product((0, 1), repeat=2)], 1e-6
        )
    assert with_feedback > 30
    assert refused > 10


def test_both_branches_of_an_if():
    program = (
        HEAD_3
        + """ry(1.0) q[0]; c[0] = measure q[0];
        if (c[0]) { ry(0.4) q[1]; } else { h q[1]; rz(0.3) q[1]; h q[1]; }
        c[1] = measure q[1];"""
    )
    flips, first = np.sin([0.15, 0.2]) ** 2, np.array([np.cos(0.5), np.sin(0.5)]) ** 2
    expected = first[:, None] * np.stack([1 - flips, flips], axis=1)
    assert_close(dqd.records(DEVICE, compiled(program), "uu"), expected, 1e-13)


@pytest.mark.parametrize("newline", ["\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_people_save_it(encoding, newline, tmp_path):
    text = "// état; x q[0];\n\n" + PROGRAM.replace(";\n", " ; // à\n\n").replace(",", ",\n\t")
    path = tmp_path / "program.qasm"
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    assert compiled(path) == compiled(str(path)) == compiled("\ufeff" + text) == compiled(PROGRAM)


def test_files_are_included_only_from_the_folder_of_the_program(tmp_path, monkeypatch):
    folder, path = tmp_path / "folder", tmp_path / "folder/program.qasm"
    folder.mkdir()
    monkeypatch.chdir(tmp_path)
    for place in (tmp_path / "outside.inc", folder / "inside.inc"):
        place.write_text(f'// é\ninclude "{place.name}";\ngate flip a {{ x a; }}', "utf-16")
    path.write_text(HEAD + 'include "inside.inc";\nflip q[0];')
    assert compiled(path) == compiled(HEAD + "x q[0];")
    for name in ("outside.inc", "../outside.inc", tmp_path / "outside.inc"):
        path.write_text(HEAD + f'include "{name}";\nflip q[0];')
        for source in (path, path.read_text()):
            with (
                pytest.warns(UserWarning, match="left out"),
                pytest.raises(ValueError, match="line 7: 'flip'"),
            ):
                compiled(source)


def doubling(head, count):
    definitions = [f"gate g{k + 1} a {{ g{k} a; g{k} a; }}" for k in range(count)]
    return head + "gate g0 a { x a; }" + "".join(definitions) + f"g{count} q[0];"


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("", "must begin with"),
        ("OPENQASM 2.0; qreg q[2]; creg c[2]\nx q[0];", "line 2: needed ';'"),
        (HEAD_3 + "x q[0]\nh q[1];", "line 6: unexpected 'h'"),
        (HEAD_3 + "foo q[0];", "line 5: gate 'foo' is not defined"),
        (HEAD + "gate g a { x a; } gate g a { z a; }", "line 6: 'g' is already defined"),
        (HEAD + "rx(print(7)) q[0];", "line 6: 'print'"),
        (HEAD + "opaque magic a; magic q[0];", "gate 0 of source, magic, has no matrix"),
        (HEAD + "rx(9^9^9) q[0];", "gate 0 of source, rx, must be unitary"),
        ("OPENQASM 2.0; qreg q[3]; h q;", r"gate 2 of source, h, brings a third"),
        ("OPENQASM 2.0; qreg q[3]; ccx q[0], q[1], q[2];", "ccx, must act on one or two"),
        (HEAD_3 + "input float theta; rx(theta) q[0];", "unbound parameters, got theta"),
        (HEAD_3 + "for int k in [0:3] { x q[0]; }", "no loop, got a for_loop"),
        (HEAD_3 + "while (c[0]) { x q[0]; }", "gate 0 of source, while_loop, cannot be made"),
        (HEAD_3 + "delay[5ns] q;", "lasts 5 ns, so give device_unit"),
        (HEAD + "delay(5) q;", "lasts 5 dt, so give dt"),
        (HEAD + "h q[0]; cx q[0], q[1];", "gate 1 of source, cx, needs a CZ, so give exchange"),
        (HEAD + "measure q[0] -> c[0]; if(c==1) cx q[0], q[1];", "gate 1 of source, cx, depends"),
        (HEAD_3 + "if (!c[0]) { c[0] = measure q[0]; x q[1]; }", "a bit that its own if tests"),
        (HEAD_3 + "c = measure q; if (c == 3) x q[0];", r"measured bits \[0, 1\]"),
        (
            HEAD + "measure q[0] -> c[0]; measure q[0] -> d[0]; if(d==1) h q[1]; if(c==1) z q[1];",
            "gate 3 of source, z, .* gate 2 of source, h, acts on its qubit in between",
        ),
        pytest.param(doubling(HEAD, 40), "at most 200,000 gates", id="nested"),
        pytest.param(doubling(HEAD_3, 40), "at most 200,000 gates", id="nested in version 3"),
        pytest.param(qasm2.loads(doubling(HEAD, 40)), "at most 200,000", id="nested circuit"),
        pytest.param(HEAD + "x q[0];" * 10**6, "at most 200,000 gates", id="long"),
        ("OPENQASM 2.0; qreg q[9999999999];", "at most 200,000 bits in a register"),
    ],
)
def test_what_cannot_be_made_is_named(source, message):
    with pytest.raises(ValueError, match=message):
        dqd.circuit(DEVICE, source)


@pytest.mark.parametrize("module", ["qiskit", "qiskit_qasm3_import"])
def test_without_qiskit_the_error_gives_the_upgrade_step(module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r'pip install --upgrade "\.\[circuits\]"'):
        compiled(HEAD_3)


@pytest.mark.slow
def test_nothing_imports_qiskit_until_it_is_needed():
    script = (
        "import sys, qutip_dqd as dqd; from qutip_qip.circuit import QubitCircuit;"
        "dqd.circuit(dqd.Device(rabi=1), QubitCircuit(1)); assert 'qiskit' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
