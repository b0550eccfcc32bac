"""
Shaped pulses against crosstalk
===============================

With one ESR line for both dots, a π pulse on the left spin also drives the right one, off
resonance. A smooth envelope takes longer, but its spectrum falls off much faster, and so does the
damage. The Gaussian's floor comes from cutting off its tails.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

shapes = {"square": None, "cosine edges": dqd.cosine_edges(0.25), "Gaussian": dqd.gaussian()}
pulses = [dqd.Pulse("left", angle=np.pi, envelope=shape) for shape in shapes.values()]
fig, (top, bottom) = plt.subplots(2, figsize=(6.5, 6), height_ratios=[1, 2.3], layout="constrained")

device = dqd.Device(rabi=1, crosstalk=1)
steps = [pulses[0], dqd.Wait(1), pulses[1], dqd.Wait(1), pulses[2]]
dqd.plot.pulses(device, steps, device_unit="1/rabi", ax=top)
lengths = np.array([dqd.esr_time(device, step) for step in steps])
top.secondary_xaxis("top").set_ticks((lengths.cumsum() - lengths / 2)[::2], list(shapes))

gap = np.linspace(0.05, 10, 500)
device = device.replace(larmor=dqd.Pair(1000, 1000 + gap))
for name, pulse, style in zip(shapes, pulses, ("-", "--", "k-."), strict=True):
    bottom.semilogy(gap, dqd.probability(device, pulse, "*d", "uu"), style, label=name)
bottom.set(xlabel="difference of the two splittings / rabi", ylim=(1e-8, 20))
bottom.set_ylabel("probability that the right spin flips too")
bottom.legend(loc="upper right", ncols=3, frameon=False)
plt.show()
