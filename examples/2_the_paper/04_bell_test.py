"""
Bell test: the CHSH value with decoherence and crosstalk
========================================================

Each spin is turned by one of two angles and then read, and the CHSH value combines the four
correlations. It shows entanglement if it is above what any unentangled state gives on the same
device, with the same angles. Decoherence lowers the singlet's value. Crosstalk lets one side's
setting reach the other spin, so that with some angles an unentangled state passes the textbook
limit of 2.
"""

import matplotlib.pyplot as plt
import numpy as np
from numpy import pi

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

USUAL = "Usual angles\nleft 0, π/2; right π/4, −π/4", (0, pi / 2), (pi / 4, -pi / 4)
OTHER = "Badly chosen angles\nleft −π/2, π/2; right π/2, 0", (-pi / 2, pi / 2), (pi / 2, 0)
T2, crosstalk = np.geomspace(1, 300, 60), np.linspace(0, 0.5, 60)
panels = [
    (T2, dqd.Device(rabi=1, T2=T2), *USUAL),
    (crosstalk, dqd.Device(rabi=1, crosstalk=crosstalk), *USUAL),
    (crosstalk, dqd.Device(rabi=1, crosstalk=crosstalk), *OTHER),
]

fig, axes = plt.subplots(1, 3, sharey=True, figsize=(9, 4), layout="constrained")
for ax, (x, device, title, left, right) in zip(axes, panels, strict=True):
    ax.plot(x, dqd.chsh(device, left, right), linewidth=2, label="the singlet")
    bound = dqd.classical_bound(device, left, right)
    ax.fill_between(x, bound, color="C8", alpha=0.6, label="within reach of unentangled states")
    ax.axhline(2, color="black", linestyle=":", label="textbook limit, 2")
    ax.set(xlabel="crosstalk", xlim=(x[0], x[-1]), ylim=(0, 3))
    ax.set_title(title, size="medium")
axes[0].set(xscale="log", xlabel=r"coherence time, rabi $\cdot\,T_2$", ylabel="CHSH value")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
plt.show()
