"""
Randomized benchmarking of one spin, as one batch
=================================================

Randomized benchmarking runs random Clifford gates, and then the one that undoes them all. The
chance of ending where it began decays as pᵐ with their number m, and (1 − p)/2 is the mean error of
a gate, whatever the readout errors. Here we can check that against the gates' true fidelities.

All sequences have the same kinds of step, and differ only in their angles and phases. So every
length and every sequence is one member of a single batch.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip
from scipy.optimize import curve_fit
from scipy.spatial.transform import Rotation

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

# Times are in µs. The spin dephases, and its resonance is 30 kHz from where we believe it is.
device = dqd.Device(
    rabi=2 * np.pi * 2,
    T2=dqd.Pair(20, None),
    offset=dqd.Pair(2 * np.pi * 0.03, 0),
    readout_error_up=0.05,
    readout_error_down=0.15,
    decoherence="local",
)

# %%
# The gates
# ---------
# The 24 Clifford gates are the rotations of a cube. Each is one pulse between two virtual Z gates,
# which take no time. Their 3 × 3 matrices tell which gate undoes a sequence.

quarters = np.pi / 2 * np.arange(4)
ANGLES = np.array(
    [(0, tilt, last) for tilt in (0, np.pi) for last in quarters]
    + [(first, np.pi / 2, last) for first in quarters for last in quarters]
)
MATRICES = Rotation.from_euler("zxz", ANGLES).as_matrix()


def clifford(index):
    first, tilt, last = np.moveaxis(ANGLES[index], -1, 0)
    return [
        dqd.Rotation("left", first, axis="z"),
        dqd.Pulse("left", angle=tilt),
        dqd.Rotation("left", last, axis="z"),
    ]


# %%
# The experiment
# --------------
# A short sequence is filled up with gate 0, the identity, which takes no time.

lengths, sequences = np.array([1, 10, 25, 50, 100, 150, 200, 300]), 100
gates = np.random.default_rng(0).integers(24, size=(lengths.max(), sequences, len(lengths)))
gates = np.where(np.arange(lengths.max())[:, None, None] < lengths, gates, 0)
total = np.eye(3)
for index in gates:
    total = MATRICES[index] @ total
undo = np.einsum("gij,...ji->...g", MATRICES, total).argmax(axis=-1)

steps = [step for index in [*gates, undo] for step in clifford(index)]
survival = dqd.probability(device, steps, "u*", "uu")


def decay(m, p, height, floor):
    return floor + height * p**m


mean, scatter = survival.mean(axis=0), survival.std(axis=0) / np.sqrt(sequences)
best, covariance = curve_fit(decay, lengths, mean, [0.99, 0.4, 0.5], scatter, absolute_sigma=True)
measured, uncertainty = (1 - best[0]) / 2, np.sqrt(covariance[0, 0]) / 2

# %%
# What it should measure
# ----------------------
# The mean error of the 24 gates, on the left qubit alone.

rx, rz = qutip.gates.rx, qutip.gates.rz
ideal = [rz(last) @ rx(tilt) @ rz(first) for first, tilt, last in ANGLES]
expected = 1 - dqd.gate_fidelity(device, clifford(np.arange(24)), ideal, qubit="left").mean()
print(f"Error per gate: measured {measured:.2e} +- {uncertainty:.0e}, expected {expected:.2e}")

m = np.arange(lengths.max() + 1)
fig, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
ax.plot(np.tile(lengths, sequences), survival.ravel(), ".", color="0.8", label="each sequence")
ax.plot(lengths, mean, "o", label="their mean")
ax.plot(m, decay(m, *best), "C0", label=f"fit: {measured:.3%} error per gate")
ax.plot(m, decay(m, 1 - 2 * expected, *best[1:]), "C1--", label=f"gate_fidelity: {expected:.3%}")
ax.set(xlabel="number of Clifford gates", ylabel="probability of reading ↑")
ax.legend(frameon=False)
plt.show()
