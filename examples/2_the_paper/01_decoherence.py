"""
Decoherence during the ESR pulses
=================================

The paper's figure of ρ2 (Sec. III B), the probability that the left spin is ↑ and the right one ↓.
The singlet's left spin is turned by π/4, which takes the time t1, and then its right spin by π/8,
which takes t2. Coherences decay at the rate Γ = 1/T2. Very strong dephasing stops the spins from
turning at all, so ρ2 returns towards the singlet's 1/2.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

steps = [dqd.Pulse("left", angle=np.pi / 4), dqd.Pulse("right", angle=np.pi / 8)]
total = dqd.esr_time(dqd.Device(rabi=1), steps)
ranges = {"Weak dephasing, as in the paper": 0.01, "A thousand times stronger": 10}

fig, axes = plt.subplots(1, 2, figsize=(8.5, 3.6), layout="constrained")
for ax, (title, largest) in zip(axes, ranges.items(), strict=True):
    for method, points, style in (("analytic", 200, "-"), ("mesolve", 11, "o")):
        amount = np.linspace(1e-9, largest, points)
        device = dqd.Device(rabi=1, T2=total / amount)
        ax.plot(amount, dqd.probability(device, steps, "ud", method=method), style, label=method)
    ax.set(xlabel=r"length of both pulses / $T_2$, or $\Gamma\,(t_1 + t_2)$", title=title)
axes[0].set_ylabel(r"$\rho_2$: probability of left ↑, right ↓")
axes[0].legend()
plt.show()
