"""
Can a shaped pulse spare the other spin?
========================================

With one ESR line for both dots, a π pulse on the left also drives the right spin, off resonance.
A smooth envelope takes longer, but its spectrum falls off much faster.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

gap = np.linspace(0.05, 10, 500)
device = dqd.Device(rabi=1, larmor=dqd.Pair(1000, 1000 + gap), crosstalk=1)
shapes = {"square": None, "cosine edges": dqd.cosine_edges(0.25), "Gaussian": dqd.gaussian()}
pulses = [dqd.Pulse("left", angle=np.pi, envelope=shape) for shape in shapes.values()]

fig, (top, bottom) = plt.subplots(
    2, figsize=(6.5, 5.5), height_ratios=[1, 2.5], layout="constrained"
)
steps = [pulses[0], dqd.Wait(1), pulses[1], dqd.Wait(1), pulses[2]]
dqd.plot.pulses(dqd.Device(rabi=1, crosstalk=1), steps, device_unit="1/rabi", ax=top)
for name, pulse, style in zip(shapes, pulses, ("-", "--", "k-."), strict=True):
    p = dqd.outcomes(device, [pulse], "uu")
    bottom.semilogy(gap, p[:, 1] + p[:, 3], style, label=name)
bottom.set(xlabel="difference of the splittings / rabi", ylabel="flip probability, right spin")
bottom.set_ylim(1e-8, 20)
bottom.legend(loc="upper right", ncols=3, frameon=False)
plt.show()
