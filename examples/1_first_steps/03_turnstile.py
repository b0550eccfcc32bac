"""
Quick start: where are the electrons?
=====================================

A singlet is turned by two ESR pulses, released, and detected. The pulses take about 100 ns and the
transport a few ns, so each stage gets half of the time axis.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

device = dqd.presets.gaas_turnstile()
steps = dqd.turnstile(np.pi / 2, np.pi / 8)
result = dqd.solve(device, steps, dqd.time_grid(device, steps))
print(dict(zip(dqd.SPINS, dqd.outcomes(device, steps).round(4).tolist(), strict=True)))

fig, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 5), layout="constrained")
dqd.plot.populations(result, "places", ax=top)
dqd.plot.populations(result, ["D↑D↑", "D↑D↓", "X↑X↑", "X↑X↓"], ax=bottom)
top.set_xlabel("")
plt.show()
