"""
A CNOT from a controlled rotation (CROT)
========================================

With the exchange J left on, the right spin's resonance splits in two, one line for each state of
the left spin. A π pulse on one line flips the right spin only if the left one is ↓.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

MHz = 2 * np.pi  # with times in µs
J, gap = 10 * MHz, 300 * MHz
larmor = 18_000 * MHz + dqd.Pair(0, gap)
device = dqd.Device(rabi=1 * MHz, larmor=larmor, residual_exchange=J, decoherence="local")

# %%
# The two lines
# -------------
# They lie J/2 to either side of the bare resonance, and both are pushed up by about J²/(4 gap).

detunings = np.linspace(-10, 10, 601) * MHz
probe = dqd.Pulse("right", angle=np.pi, detuning=detunings)
fig, ax = plt.subplots(figsize=(6.5, 3.4), layout="constrained")
for state, style in (("↓↑", "-"), ("↑↑", "--")):
    flipped = dqd.probability(device, probe, "*↓", state)
    ax.plot(detunings / MHz, flipped, style, label=f"left spin {state[0]}")
ax.set(xlabel="detuning (MHz)", ylabel="flip probability, right spin")
ax.legend(frameon=False, loc="upper center")

# %%
# How fast can it be?
# -------------------
# The pulse also drives the other line, at a detuning of J, which tilts the right spin and shifts
# its phase. But at the Rabi frequencies J/√(4n² − 1), that line makes n whole turns and ends where
# it began. There the gate is a CNOT, up to the z rotations that ``free_z`` allows. With dephasing,
# the fastest of these is the best.

line = J / 2 + (np.hypot(gap, J) - gap) / 2
crot = dqd.Pulse("right", angle=np.pi, detuning=line)
in_step = J / np.sqrt(4 * np.arange(1, 5) ** 2 - 1)
rabi = np.union1d(np.geomspace(1.15, 7, 400) * MHz, in_step)

fig, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for T2, name, style in ((None, "no decay", "-"), (50, "T2 = 50 µs", "--")):
    scanned = device.replace(rabi=rabi, T2=T2)
    errors = 1 - dqd.gate_fidelity(scanned, crot, "cnot", free_z=True)
    ax.semilogy(rabi / MHz, errors, style, label=name)
    print(f"{T2=}: the least error is {errors.min():.1e}, at {rabi[errors.argmin()] / MHz:.2f} MHz")
for frequency in in_step:
    ax.axvline(frequency / MHz, color="0.8", zorder=0)
ax.secondary_xaxis("top").set_ticks(in_step / MHz, ["n = 1", "2", "3", "4"])
ax.set(xlabel="Rabi frequency (MHz)", ylabel="CNOT infidelity")
ax.legend(frameon=False, loc="lower center")
plt.show()
