"""
The leakage current against field and detuning
==============================================

What lifts the blockade? Each cause leaves its own mark on the current. A difference between the two
dots' fields, as from nuclei, mixes the triplets with the singlet while the applied field is small.
That gives a ridge around zero field, cut by a line where the two fields are equally strong.
Spin–orbit tunnelling needs a field to lift the blockade, and so gives a valley. Both peak near ε =
0, where the Zeeman splitting is about the tunnel coupling.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

# Frequencies and rates are in units of the tunnel coupling.
field, epsilon = np.linspace(-4, 4, 100), np.linspace(-6, 6, 100)
leads = dqd.charge.DoubleDot(
    tunnel_coupling=1, larmor=field, rate_in=1, rate_out=1, inelastic=0.01, T1=1e4
)
causes = {
    "unequal fields": leads.replace(
        larmor=dqd.Pair(field + 0.1, field - 0.1), transverse=dqd.Pair(0.15, -0.1j)
    ),
    "spin–orbit tunnelling": leads.replace(
        larmor=dqd.Pair(1.1 * field, 0.9 * field), spin_orbit=[0.2, 0, 0]
    ),
}

fig, axes = plt.subplots(1, 2, sharey=True, figsize=(8.5, 3.6), layout="constrained")
for ax, (name, dot) in zip(axes, causes.items(), strict=True):
    image = ax.pcolormesh(field, epsilon, dot.current(epsilon[:, None]), vmin=0)
    ax.set(xlabel="Zeeman splitting", title=name)
    fig.colorbar(image, label="current")
axes[0].set_ylabel("detuning ε")
plt.show()
