"""
Spin resonance, seen as a current
=================================

How does one see a single spin's resonance with an ammeter? In a field, the current stops as soon as
↑↑ or ↓↓ forms. A resonant drive turns those into states that can tunnel, so a peak appears where
the Zeeman splitting equals the drive's frequency. The peak at zero field is there without a drive:
the nuclei alone mix the spins. They change slowly, so the measured current is the mean over their
fields, which also sets the width of the peaks.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

# Frequencies and rates are in units of the spread of each component of the nuclear fields.
field, frequency = np.linspace(0, 18, 19), 12
draws = np.random.default_rng(1).normal(size=(3, 2, 10, 1))
# With their opposites, so few draws have no mean field that would shift the peaks.
x, y, z = np.concatenate([draws, -draws], axis=2)
dot = dqd.charge.DoubleDot(
    tunnel_coupling=2,
    larmor=dqd.Pair(*(field + z)),
    transverse=dqd.Pair(*(x + 1j * y)),
    rate_in=10,
    rate_out=10,
)

fig, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
for rabi in (0, 1):
    current = dot.current(0, rabi=rabi, frequency=frequency).mean(axis=0)
    ax.plot(field, current, ".-", label=f"Rabi frequency {rabi}")
ax.axvline(frequency, color="0.7", linewidth=0.8, zorder=0)
ax.set(xlabel="Zeeman splitting", ylabel="current, averaged over nuclear fields")
ax.legend()
plt.show()
