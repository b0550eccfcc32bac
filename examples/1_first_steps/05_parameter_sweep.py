"""
How does the correlation depend on both angles?
===============================================

``sweep`` returns an xarray object whose axes have names. It needs the ``sweep`` extra, and runs
unchanged on a process pool or a cluster.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd


def experiment(T2, theta_left, theta_right):
    device = dqd.Device(rabi=1, T2=T2, crosstalk=0.1, tunnel_rate=20, exit_rate=50)
    return dqd.outcomes(device, dqd.turnstile(theta_left, theta_right))


angles = np.linspace(0, 4 * np.pi, 120)
data = dqd.sweep(experiment, {"T2": [5, 500], "theta_left": angles, "theta_right": angles})
print(data.sizes)

fig, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained", gridspec_kw={"wspace": 0.08})
for ax, T2 in zip(axes, data.T2.values, strict=True):
    labels = {"xlabel": "left angle (rad)", "ylabel": "right angle (rad)"}
    dqd.plot.parameter_map(
        data.sel(T2=T2, outcome="↑↓"), label="probability of ↑↓", ax=ax, **labels
    )
    ax.collections[0].set_clim(0, 0.5)
    ax.set_title(rf"rabi $\cdot\,T_2$ = {T2}")
plt.show()
