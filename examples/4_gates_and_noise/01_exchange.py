"""
Exchange oscillations: SWAP and √SWAP
=====================================

Exchange J turns ↑↓ into ↓↑ in the time π/J, which is a SWAP gate. Halfway there, at √SWAP, the pair
is fully entangled. A difference between the two Zeeman splittings detunes the swap, just as a
detuning spoils a Rabi flip.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

J = 2 * np.pi * 8  # 8 MHz, with times in µs
tlist = np.linspace(0, 0.2, 600)

fig, (top, bottom) = plt.subplots(2, sharex=True, figsize=(6.5, 5.4), layout="constrained")
for gap, style in ((0, "-"), (8, "--"), (24, "k:")):
    larmor = 2 * np.pi * (18_400 + dqd.Pair(0, gap))
    device = dqd.Device(rabi=1, larmor=larmor, T2=2, decoherence="local")
    result = dqd.solve(device, [dqd.Wait(0.2, exchange=J)], tlist, "↑↓")
    top.plot(1e3 * tlist, result.population("du"), style, label=f"{gap} MHz")
    bottom.plot(1e3 * tlist, dqd.concurrence(result.spins), style)
for ax in (top, bottom):
    ax.vlines(1e3 * np.pi / J * np.array([0.5, 1]), 0, 1, color="0.8", zorder=0)
gates = top.secondary_xaxis("top")
gates.set_ticks(1e3 * np.pi / J * np.array([0.5, 1]), ["√SWAP", "SWAP"])
top.set_ylabel("probability of ↓↑, from ↑↓")
bottom.set(xlabel="time (ns)", ylabel="concurrence")
title = "J = 8 MHz, and the two splittings differ by"
fig.legend(title=title, loc="outside upper center", ncols=3, frameon=False)
plt.show()
