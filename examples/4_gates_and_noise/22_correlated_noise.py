"""
Bell states under correlated noise
==================================

The Bell states Φ feel the sum of the two offsets, and the states Ψ their difference. Noise that is
the same in both dots therefore leaves Ψ alone, a decoherence-free subspace, and dephases Φ faster
than independent noise does. Opposite noise does the reverse. Comparing the two decays measures the
correlation.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

# Times are in µs.
spectrum = dqd.spectra.PowerLaw.from_coherence_times(T2_star=20, T2_echo=150)
correlations = [-1, -0.5, 0, 0.5, 1]
noise = dqd.Noise(offset=spectrum, correlation=correlations)
device = dqd.Device(rabi=1, decoherence="local", noise=noise)
tlist = np.linspace(0, 50, 100)

fig, axes = plt.subplots(1, 2, sharey=True, figsize=(8.5, 3.4), layout="constrained")
for ax, state, name in zip(axes, ("phi+", "psi+"), ("Φ+", "Ψ+"), strict=True):
    concurrences = dqd.concurrence(dqd.solve(device, [], tlist, state).spins)
    for curve, value, style in zip(
        concurrences, correlations, ("-", "--", "k-", "-.", ":"), strict=True
    ):
        ax.plot(tlist, curve, style, label=f"{value:g}".replace("-", "−"))
    ax.set(title=f"{name}, with T2* = 20 µs in each dot", xlabel="wait (µs)")
axes[0].set_ylabel("concurrence")
axes[1].legend(title="correlation", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
plt.show()
