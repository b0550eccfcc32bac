"""
Charge noise: exchange oscillations that decay
==============================================

Charge noise moves the barrier between the dots, and so changes the exchange by a fraction of
itself. A stronger exchange then decays sooner, and completes about the same number of oscillations.
The decay is nearly Gaussian, since most of a 1/f spectrum is slower than one run.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

# Times are in µs. From 1 Hz up, this is a spread of about 2% in J.
noise = dqd.Noise(exchange=dqd.spectra.PowerLaw(3e-5, low=1e-6))
device = dqd.Device(rabi=1, decoherence="local", noise=noise)
tlist = np.linspace(0, 5, 1000)

fig, axes = plt.subplots(2, sharex=True, figsize=(7, 4.6), layout="constrained")
for ax, megahertz in zip(axes, (4, 8), strict=True):
    result = dqd.solve(device, [dqd.Wait(5, exchange=2 * np.pi * megahertz)], tlist, "↑↓")
    ax.plot(tlist, result.population("du"), linewidth=1)
    ax.set_ylabel("P(↓↑), from ↑↓")
    ax.set_title(f"J = {megahertz} MHz, with 1/f noise of about 2%", loc="left", size="medium")
    print(f"{result.stats['runs']} runs, standard error {result.stats['standard error']:.0e}")
axes[1].set_xlabel("time (µs)")
plt.show()
