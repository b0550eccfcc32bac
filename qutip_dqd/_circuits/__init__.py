"""Quantum circuits as steps.

    OpenQASM ── qasm ──> QuantumCircuit ── from_qiskit ──┐
                         QubitCircuit ──── from_qip ─────┴─> instructions ── circuits ──> steps

Qiskit and qutip-qip are imported only when a circuit of theirs is read.
"""
