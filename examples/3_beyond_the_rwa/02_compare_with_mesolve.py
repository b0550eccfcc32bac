"""
Checking the RWA and the fast paths against mesolve
===================================================

``compare`` solves one experiment four ways: with and without the RWA, each by a fast path and by
QuTiP's ``mesolve``. The solvers agree many decades more closely than the RWA holds, so the top
curve is physics and not numerical error. It ripples at twice the carrier frequency, and fades as
detection erases the coherences. The carrier is slow here, so that each ripple can be seen.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

device = dqd.Device(rabi=1, larmor=20, T2=50, tunnel_rate=4, exit_rate=10)
steps = dqd.turnstile(np.pi / 2, np.pi / 8)
comparison = dqd.compare(device, steps, np.linspace(0.01, 3.5, 800))
print(comparison)

fig, ax = dqd.plot.comparison(comparison, device_unit="1/rabi")
ax.set_title("The turnstile, with rabi / larmor = 1/20")
plt.show()
