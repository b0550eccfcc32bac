"""
When does the RWA break down?
=============================

One full Rabi turn, as the drive grows towards the Zeeman splitting. The counter-rotating field
first adds ripples at twice the carrier, and then takes over.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

steps = [dqd.Pulse("left", angle=2 * np.pi)]
tlist = np.linspace(0, 2 * np.pi, 1000)

fig, axes = plt.subplots(1, 3, sharey=True, figsize=(9, 3.2), layout="constrained")
for ax, ratio in zip(axes, (0.05, 0.3, 1), strict=True):
    device = dqd.Device(rabi=1, larmor=1 / ratio)
    for rwa, style, label in ((False, "-", "full drive"), (True, "--", "RWA")):
        result = dqd.solve(device, steps, tlist, "uu", rwa=rwa)
        ax.plot(tlist / np.pi, result.population("D↓D↑"), style, label=label)
    ax.set(title=f"rabi / larmor = {ratio}", xlabel="rabi · t / π")
axes[0].set_ylabel("flip probability")
axes[0].legend(loc="lower center")
plt.show()
