"""
How much does decoherence cost the pulses?
==========================================

The paper's figure of ρ2 after both pulses (Blaauboer, Sec. III B), with Δt1 = π/4 and Δt2 = π/8.
Strong dephasing stops the spins from turning at all, which is why ρ2 rises again.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

steps = [dqd.Pulse("left", angle=np.pi / 4), dqd.Pulse("right", angle=np.pi / 8)]
total = dqd.esr_time(dqd.Device(rabi=1), steps)

fig, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for ax, largest in zip(axes, (0.01, 10), strict=True):
    for method, points, style in (("analytic", 200, "-"), ("mesolve", 11, "o")):
        amount = np.linspace(1e-9, largest, points)
        device = dqd.Device(rabi=1, T2=total / amount)
        ax.plot(amount, dqd.outcomes(device, steps, method=method)[:, 1], style, label=method)
    ax.set(xlabel=r"$\Gamma\,(t_1 + t_2)$", ylabel=r"$\rho_2(t_1 + t_2)$")
axes[0].legend()
plt.show()
