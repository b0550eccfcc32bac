"""
The spin funnel: measuring the exchange against the detuning
============================================================

A pulse of ε takes S(0,2) into (1,1), holds it there, and brings it back. The singlet returns,
unless the hold lies where it crosses ↑↑, or ↓↓ in the opposite field. There a small difference of
the transverse fields mixes the two, and the triplet stays blocked. The crossing is where the Zeeman
splitting equals the exchange, so the funnel of lost singlets draws J(ε).
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

# Frequencies are in units of the tunnel coupling, and times in its inverse.
field, epsilon = np.linspace(-0.6, 0.6, 61), np.linspace(-8, -1, 36)
dot = dqd.charge.DoubleDot(tunnel_coupling=1, larmor=field, transverse=dqd.Pair(0.06, 0))

# The waypoints lie along the last axis. The ramps are slow for the tunnelling, and fast for the
# mixing of the spins.
times, hold = [0, 12, 82, 94], epsilon[:, None]
detunings = np.stack(np.broadcast_arrays(8, hold, hold, 8), axis=-1)
returned = dot.pulse(times, detunings, "S02")[..., 4]  # (epsilon, field)

fig, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
image = ax.pcolormesh(field, epsilon, returned, vmin=0, vmax=1)
exchange = dot.replace(larmor=0).exchange(epsilon)
ax.plot(exchange, epsilon, "r--", label="J(ε)")
ax.set(xlabel="Zeeman splitting", ylabel="detuning ε of the hold", xlim=(-0.6, 0.6))
ax.legend(loc="lower right")
fig.colorbar(image, label="probability to return to S(0,2)")
plt.show()
