"""
Calibrating a CZ gate, and its error budget
===========================================

Where the two splittings differ by far more than the exchange J, exchange cannot swap the spins. It
only lowers ↑↓ and ↓↑, and an area of π under J(t) is a CZ gate, up to a z rotation of each spin.
We scan for that area on the Si/SiGe preset, and then ask where the error that is left comes from.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

device = dqd.presets.si_sige()
shape = dqd.cosine_edges(0.25, samples=16)

# %%
# Calibration
# -----------
# One call scans the duration for three heights of the exchange. A slow gate dephases, so the best
# duration is a little shorter than the one whose area is π.

MHz = np.array([[4], [6], [9]])
durations = np.linspace(30e-9, 180e-9, 61)
pulses = dqd.Wait(durations, exchange=2 * np.pi * 1e6 * MHz, envelope=shape)
scan = 1 - dqd.gate_fidelity(device, pulses, "cz", free_z=True)

fig, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for height, errors, style in zip(MHz[:, 0], scan, ("-", "--", "k-."), strict=True):
    ax.semilogy(1e9 * durations, errors, style, label=f"{height} MHz")
ax.set(xlabel="duration (ns)", ylabel="CZ infidelity")
ax.legend(title="peak exchange", frameon=False, loc="lower right")

pulse, *corrections = dqd.cz(device, 2 * np.pi * 9e6, envelope=shape)
found, duration = durations[scan[-1].argmin()], pulse.duration
print(f"At 9 MHz the scan finds {1e9 * found:.1f} ns; an area of pi takes {1e9 * duration:.1f} ns")

# %%
# The error budget
# ----------------
# Dephasing is nearly all of the error. An echo removes its slow part, T2*: flipping both spins
# halfway leaves the exchange's phase to add up, and makes each spin's own phase cancel. The flips
# here are ideal. Real ones would take 250 ns each on this device, and bring errors of their own.

half, flip = pulse.replace(duration=duration / 2), dqd.Rotation("both", np.pi)
gates = {"plain": [pulse], "with an echo": [half, flip, half, flip]}
budgets = {name: dqd.error_budget(device, own, "cz", free_z=True) for name, own in gates.items()}
dqd.plot.error_budget(budgets)
plt.show()
