"""
When do the detectors click?
============================

Arrival times of simulated shots, against their exact densities. Electrons that reach a channel
early wait there until the exit opens, so each side's density starts with a jump.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

device = dqd.Device(rabi=0.02, tunnel_rate=dqd.Pair(1, 4), exit_rate=10, travel_time=0.2)  # ns
arrivals = dqd.sample(device, dqd.turnstile(0, 0), 5000, seed=1).arrival_times
drawn = {"left": arrivals[:, 0], "right": arrivals[:, 1], "both": arrivals.max(axis=1)}
tlist, bins = np.linspace(0, 2.5, 1000), np.linspace(0, 2.5, 26)

fig, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for ax, (target, times) in zip(axes, drawn.items(), strict=True):
    density = np.histogram(times, bins)[0] / (len(times) * np.diff(bins))
    ax.stairs(density, bins, fill=True, color="C4", label=f"{len(times)} shots")
    ax.plot(tlist, dqd.detection_time_pdf(device, tlist, target), color="black", label="exact")
    ax.set(title=f"{target} detected", xlabel="time after the release (ns)", xlim=(0, 2.5))
axes[2].axvline(dqd.mean_detection_time(device), color="C1", linestyle="--", label="mean")
axes[0].set_ylabel("probability density (1/ns)")
axes[2].legend(fontsize="small")
plt.show()
