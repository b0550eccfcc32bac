"""
How much does an echo win back?
===============================

An offset that varies from run to run gives a Gaussian Ramsey decay over T2*. An echo refocuses it,
and leaves the exponential decay over T2. This is the left spin of the Si/SiGe preset.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

device = dqd.presets.si_sige().replace(readout_error_up=0, readout_error_down=0)
wait = np.geomspace(0.02, 100, 120)  # µs

fig, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for sequence, name in ((dqd.ramsey, "Ramsey"), (dqd.hahn_echo, "Hahn echo")):
    # The last pulse's two phases give the top and the bottom of the fringe.
    p = dqd.outcomes(device, sequence("left", wait * 1e-6, phase=[[0], [np.pi]]), "uu")
    ax.semilogx(wait, abs(p[0, :, 0] - p[1, :, 0]), label=name)
ax.plot(wait, np.exp(-((wait / 1.0) ** 2)), "k:", label=r"$\exp(-t^2/T_2^{*2})$, instant pulses")
ax.plot(wait, np.exp(-wait / 19), "k--", linewidth=1, label=r"$\exp(-t/T_2)$")
ax.set(xlabel="total wait (µs)", ylabel="fringe contrast")
fig.legend(loc="outside upper center", ncols=4, frameon=False, fontsize="small")
plt.show()
