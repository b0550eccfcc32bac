"""
Interleaved randomized benchmarking of the CZ
=============================================

A laboratory cannot see a gate's fidelity directly. It runs m random two-qubit Clifford gates and
the one that undoes them, and fits the return to 00 with a decay pᵐ. Then it does the same with a CZ
after each Clifford. The ratio of the two decays gives the CZ's error, (3/4)(1 − p_CZ/p). Here
Qiskit draws the Cliffords, and we compare the result with the fidelity that it should measure.
"""

import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import Clifford, random_clifford
from scipy.optimize import curve_fit

import qutip_dqd as dqd

MHz = 2 * np.pi  # with times in µs
device = dqd.Device(
    rabi=10 * MHz,
    larmor=dqd.Pair(12_000 * MHz, 12_100 * MHz),
    T2=dqd.Pair(30, 20),
    readout_error_up=0.02,
    readout_error_down=0.05,
    decoherence="local",
)
exchange = 5 * MHz

# %%
# The experiment
# --------------
# `circuit` makes each Clifford from the fewest CZ gates, with pulses between them.


def survival(cliffords, interleaved):
    """Return the chance of reading 00 after the Cliffords and their inverse."""
    sequence = QuantumCircuit(2)
    for clifford in cliffords:
        sequence.append(clifford, [0, 1])
        if interleaved:
            sequence.append(CZGate(), [0, 1])
    sequence.append(Clifford(sequence).adjoint(), [0, 1])
    return dqd.probability(device, dqd.circuit(device, sequence, exchange=exchange), "uu", "uu")


rng = np.random.default_rng(0)
lengths, repeats = np.array([1, 5, 12, 24]), 6
sequences = [[[random_clifford(2, rng) for _ in range(m)] for m in lengths] for _ in range(repeats)]
reference, with_cz = (
    np.array([[survival(cliffords, interleaved) for cliffords in row] for row in sequences])
    for interleaved in (False, True)
)

# %%
# What it measures
# ----------------
# Both curves end at the chance of reading 00 from a fully mixed state.

floor = dqd.probability(device, [], "uu", np.eye(4) / 4)


def decay(m, p, height):
    return floor + height * p**m


fits = [
    curve_fit(decay, lengths, data.mean(axis=0), [0.97, 0.7])[0] for data in (reference, with_cz)
]
measured = 0.75 * (1 - fits[1][0] / fits[0][0])
expected = 1 - dqd.gate_fidelity(device, dqd.cz(device, exchange), "cz")
print(f"Error of the CZ: measured {measured:.2%}, from gate_fidelity {expected:.2%}")

m = np.arange(lengths.max() + 1)
fig, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
labels = "Cliffords alone", f"with the CZ: {measured:.2%} error"
for data, fit, label, colour in zip((reference, with_cz), fits, labels, ("C0", "C1"), strict=True):
    ax.plot(np.tile(lengths, repeats), data.ravel(), ".", color=colour)
    ax.plot(m, decay(m, *fit), color=colour, label=label)
p_expected = fits[0][0] * (1 - expected / 0.75)
ax.plot(m, decay(m, p_expected, fits[1][1]), "k--", label=f"gate_fidelity: {expected:.2%} error")
ax.set(xlabel="number of Clifford gates", ylabel="probability of reading 00")
ax.legend(frameon=False)
plt.show()
