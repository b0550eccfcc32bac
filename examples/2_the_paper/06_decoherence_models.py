"""
Does the choice of decoherence model matter?
============================================

In the paper's model every coherence decays at 1/T2. With a bath for each spin, the singlet's decays
at 2/T2, and its entanglement ends sooner. Points mark ``entanglement_lifetime``.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

tlist = np.linspace(0, 3, 400)
T1 = np.geomspace(2, 1e4, 60)

fig, (decay, lifetime) = plt.subplots(1, 2, figsize=(8.5, 3.5), layout="constrained")
for model, label, style in (
    ("uniform", "the paper's", "C0-"),
    ("local", "independent baths", "C1--"),
):
    device = dqd.Device(rabi=1, T1=5, T2=1, polarization=0.5, decoherence=model)
    decay.plot(tlist, dqd.concurrence(dqd.solve(device, [], tlist).spins), style, label=label)
    decay.plot(dqd.entanglement_lifetime(device), 0, "o", color=style[:2])
    lifetime.semilogx(T1, dqd.entanglement_lifetime(device.replace(T1=T1)), style)
decay.set(xlabel=r"$t / T_2$", ylabel="concurrence", title=r"$T_1 = 5\,T_2$")
lifetime.set(xlabel=r"$T_1 / T_2$", ylabel=r"entanglement lifetime / $T_2$")
decay.legend()
plt.show()
