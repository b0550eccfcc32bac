"""
Does my Bell test show entanglement?
====================================

Decoherence lowers the CHSH value. Crosstalk lets one side's setting reach the other spin, so the
value to beat is the largest that an unentangled state reaches on the same device: √2 for the usual
angles on an ideal one, but above 2 for some other angles once there is crosstalk.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

fig, axes = plt.subplots(1, 2, sharey=True, figsize=(8.5, 3.8), layout="constrained")
T2, crosstalk = np.geomspace(1, 300, 60), np.linspace(0, 0.5, 60)
scans = [(T2, dqd.Device(rabi=1, T2=T2)), (crosstalk, dqd.Device(rabi=1, crosstalk=crosstalk))]
for ax, (x, device) in zip(axes, scans, strict=True):
    ax.plot(x, dqd.chsh(device), label="singlet")
    ax.plot(x, dqd.classical_bound(device), "--", label="best unentangled state")
    ax.axhline(2, color="0.5", linewidth=0.8)
    other = dqd.classical_bound(device, left=(-np.pi / 2, np.pi / 2), right=(np.pi / 2, 0))
    ax.plot(x, other, ":", color="black", label="the same, angles (−π/2, π/2) and (π/2, 0)")
axes[0].set(xscale="log", xlabel=r"rabi $\cdot\,T_2$", ylabel="CHSH value")
axes[1].set(xlabel="crosstalk")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
plt.show()
