"""
Calibrating a CZ gate, and its error budget
===========================================

Where the two splittings differ by far more than the exchange J, exchange cannot swap the spins. It
only lowers ↑↓ and ↓↑, and an area of π under J(t) is a CZ gate, up to a z rotation of each spin.
We find that area on the Si/SiGe preset, and then switch its sources of error on one at a time.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

device = dqd.presets.si_sige()
shape = dqd.cosine_edges(0.25, samples=16)


def infidelity(device, steps):
    return 1 - dqd.gate_fidelity(device, steps, "cz", free_z=True)


# %%
# Calibration
# -----------
# One call scans the duration for three heights of the exchange. A slow gate dephases, so the best
# duration is a little shorter than the one whose area is π.

MHz = np.array([[4], [6], [9]])
durations = np.linspace(30e-9, 180e-9, 61)
scan = infidelity(device, dqd.Wait(durations, exchange=2 * np.pi * 1e6 * MHz, envelope=shape))

fig, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for height, errors, style in zip(MHz[:, 0], scan, ("-", "--", "k-."), strict=True):
    ax.semilogy(1e9 * durations, errors, style, label=f"{height} MHz")
ax.set(xlabel="duration (ns)", ylabel="CZ infidelity")
ax.legend(title="peak exchange", frameon=False, loc="lower right")

J = 2 * np.pi * 9e6
duration = np.pi / (J * shape.mean())
found = durations[scan[-1].argmin()]
print(f"At 9 MHz the scan finds {1e9 * found:.1f} ns; an area of pi takes {1e9 * duration:.1f} ns")

# %%
# The error budget
# ----------------
# Dephasing is nearly all of the error. An echo removes its slow part, T2*: flipping both spins
# halfway leaves the exchange's phase to add up, and makes each spin's own phase cancel. The flips
# here are ideal. Real ones would take 250 ns each on this device, and bring errors of their own.

plain = [dqd.Wait(duration, exchange=J, envelope=shape)]
half, flip = plain[0].replace(duration=duration / 2), dqd.Rotation("both", np.pi)
echoed = [half, flip, half, flip]

perfect = device.replace(T1=np.inf, T2=None, T2_star=None)
sources = {
    "the pulse alone": perfect,
    "with T1": perfect.replace(T1=device.T1),
    "with T2": perfect.replace(T2=device.T2),
    "with T2*": perfect.replace(T2_star=device.T2_star),
    "with all": device,
}
budget = {name: [infidelity(d, plain), infidelity(d, echoed)] for name, d in sources.items()}
for name, (without, with_echo) in budget.items():
    print(f"{name:16} {without:.1e}, and with an echo {with_echo:.1e}")

fig, ax = plt.subplots(figsize=(6.5, 3.4), layout="constrained")
rows, errors = np.arange(len(budget)), np.array(list(budget.values()))
for column, name, hatch in ((0, "plain", ""), (1, "with an echo", "//")):
    bars = ax.barh(rows + 0.4 * column, 100 * errors[:, column], 0.4, label=name, hatch=hatch)
    ax.bar_label(bars, [f"{error:.4%}" for error in errors[:, column]], padding=3)
ax.set_yticks(rows + 0.2, list(budget))
ax.set(xlabel="CZ infidelity (%)", ylabel="source of error", xlim=(0, 120 * errors.max()))
ax.invert_yaxis()
ax.legend(frameon=False)
plt.show()
