"""
The turnstile: an entangled pair from pulses to detectors
=========================================================

Two spins start in the singlet, so they are opposite along every axis. ESR pulses turn the left one
by π/2 and the right one by π/8, and the readings depend on the difference of the two angles. Then
the electrons are released from their dots, cross their channels and are detected.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

device = dqd.presets.gaas_turnstile()
steps = [dqd.Pulse("left", angle=np.pi / 2), dqd.Pulse("right", angle=np.pi / 8), dqd.Release()]
for reading, p in zip(("uu", "ud", "du", "dd"), dqd.outcomes(device, steps), strict=True):
    print(f"{reading}: {p:.4f}")
dqd.plot.overview(device, steps)

# %%
# ``solve`` gives all 36 populations. Each outcome passes from the dots (D) to the exits (X).

result = dqd.solve(device, steps, dqd.time_grid(device, steps))
dqd.plot.populations(result, ["D↑D↓", "X↑X↓", "D↑D↑", "X↑X↑"])
plt.show()
