"""
Dynamical decoupling and noise spectroscopy: T2 against the number of pulses
============================================================================

A CPMG train of n pulses in the time t feels noise near the frequency n/2t. Under noise that falls
as 1/f^α, more pulses therefore keep a spin coherent for longer, and T2 grows as n^(α/(1 + α)). Read
the other way round, each T2 measures the spectrum at one frequency. Here the spectrum levels off
into white noise, and so T2 begins to level off too.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd
from qutip_dqd import spectra

plt.style.use("tableau-colorblind10")

# Times are in µs, and so frequencies in MHz.
spectrum = spectra.PowerLaw(0.01, 1.5, low=1e-6) + spectra.PowerLaw(0.02, 0, low=0)
device = dqd.Device(rabi=1, decoherence="local", noise=dqd.Noise(offset=spectrum))

pulses = 2 ** np.arange(9)
T2 = dqd.coherence_time(device, pulses=pulses)

# %%
# A long train has the decay rate 2 S(f)/π² from its first harmonic alone. The higher harmonics add
# 3% for this power law, and 23% for white noise, so the estimate lies a little high.

frequencies, densities = pulses / (2 * T2), np.pi**2 / (2 * T2)

fig, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.6), layout="constrained")
left.loglog(pulses, T2, "o", label="CPMG")
left.loglog(pulses[:8], T2[1] * (pulses[:8] / 2) ** 0.6, "k--", label="$n^{0.6}$, for α = 1.5")
left.axhline(4 / 0.02, color="0.5", linestyle=":", label="4/S of the white noise")
left.set(xlabel="number of π pulses, n", ylabel="T2 (µs)")
f = np.geomspace(0.03, 3, 200)
right.loglog(f, spectrum.density(f), "k", label="the device's spectrum")
right.loglog(frequencies, densities, "o", label="recovered from each T2")
right.set(xlabel="frequency (MHz)", ylabel="S of the offset ((rad/µs)²/MHz)")
for ax in (left, right):
    ax.legend(frameon=False)

# %%
# The filter functions show why: a longer train has a narrower peak, at a higher frequency.

ax = None
for n, wait in zip(pulses[:7:3], T2[:7:3], strict=True):
    steps = dqd.cpmg("left", wait, n, ideal=True)
    _, ax = dqd.plot.filter_function(device, steps, label=f"n = {n}", device_unit="µs", ax=ax)
plt.show()
