"""
When does exchange swap the spins?
==================================

Exchange J turns ↑↓ into ↓↑, through a fully entangled state. A difference between the two Zeeman
splittings detunes the swap.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

J = 2 * np.pi * 8  # 8 MHz, with times in µs
tlist = np.linspace(0, 0.4, 600)

fig, (top, bottom) = plt.subplots(2, sharex=True, figsize=(6.5, 4.8), layout="constrained")
for gap, style in ((0, "-"), (8, "--"), (24, "k:")):
    larmor = 2 * np.pi * 18_400
    device = dqd.Device(rabi=1, larmor=dqd.Pair(larmor, larmor + 2 * np.pi * gap), T2=1)
    result = dqd.solve(device, [dqd.Wait(0.4, exchange=J)], tlist, "↑↓")
    top.plot(1e3 * tlist, result.population("D↓D↑"), style, label=f"{gap} MHz")
    bottom.plot(1e3 * tlist, dqd.concurrence(result.spins), style)
top.set_ylabel("probability of ↓↑")
bottom.set(xlabel="time (ns)", ylabel="concurrence")
fig.legend(title="difference of the splittings", loc="outside upper center", ncols=3, frameon=False)
plt.show()
