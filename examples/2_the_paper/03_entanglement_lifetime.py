"""
Does the pair stay entangled in flight?
=======================================

Tunnelling carries the spin state along, so the pair loses its entanglement only to the channels'
decoherence, until the exits open after 2 ns and detection ends it.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

tlist = np.linspace(0, 3, 400)  # ns
device = dqd.Device(
    rabi=0.02, tunnel_rate=5, exit_rate=10, travel_time=2, T1_channel=20, polarization=0
)

fig, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for T2_channel, style in ((20, "-"), (4, "--"), (1, "k-.")):
    result = dqd.solve(device.replace(T2_channel=T2_channel), [dqd.Release()], tlist)
    ax.plot(tlist, dqd.concurrence(result.spins), style, label=f"$T_{{2,C}}$ = {T2_channel} ns")
ax.fill_between(tlist, result.population("XX"), color="0.9", label="both detected")
ax.set(xlabel="time after the release (ns)", ylabel="concurrence, or probability", xlim=(0, 3))
ax.legend(loc="lower left")

# The pair just before the exits open, for the shortest coherence time.
dqd.plot.density_matrix(result.spins[tlist < 2][-1])
plt.show()
