"""
A parameter sweep with named axes (xarray)
==========================================

The singlet's readings depend only on the difference of the two pulse angles, which draws diagonal
stripes. Larger angles take longer, so a short T2 washes them out. ``sweep`` returns an xarray
object whose axes have names. It needs the ``sweep`` extra, and runs unchanged on a process pool or
a cluster.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd


def experiment(T2, theta_left, theta_right):
    device = dqd.Device(rabi=1, T2=T2, tunnel_rate=20, exit_rate=50)
    return dqd.outcomes(device, dqd.turnstile(theta_left, theta_right))


angles = np.linspace(0, 4 * np.pi, 120)
data = dqd.sweep(experiment, {"T2": [500, 10], "theta_left": angles, "theta_right": angles})
print(dict(data.sizes))

fig, axes = plt.subplots(1, 2, sharey=True, figsize=(8.5, 3.9), layout="constrained")
ticks = np.pi * np.arange(5), ["0", "π", "2π", "3π", "4π"]
for ax, T2 in zip(axes, data.T2.values, strict=True):
    dqd.plot.parameter_map(
        data.sel(T2=T2, outcome="↑↓"),
        xlabel="angle of the left pulse",
        ylabel="angle of the right pulse",
        label="probability of reading left ↑, right ↓",
        limits=(0, 0.5),
        colorbar=ax is axes[-1],
        ax=ax,
    )
    ax.set_xticks(*ticks)
    ax.set_yticks(*ticks)
    ax.set_title(f"$T_2$ = {T2} / rabi")
    ax.label_outer()
plt.show()
