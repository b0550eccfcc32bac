"""
A CZ that withstands charge noise
=================================

Charge noise makes the exchange a few percent too large in one run and too small in the next. No
shape of the exchange alone can help, since only its area counts. But pulses between several
exchange periods can make their errors cancel. ``optimize`` finds them from a rough guess.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

MHz = 2 * np.pi  # with times in µs
J = 10 * MHz
quiet = dqd.Device(rabi=10 * MHz, larmor=dqd.Pair(12_000, 12_100) * MHz, decoherence="local")
noise = dqd.Noise(exchange=dqd.spectra.PowerLaw(2e-4, low=1e-6, high=0.3))


def tilt(sample):
    return dqd.Pulse("left", duration=0.05, envelope=[sample])


def exchange(duration):
    return dqd.Wait(duration, exchange=J, envelope=[0.3, 0.9, 0.9, 0.3])


guess = [tilt(0.3), exchange(0.12), tilt(0.5), exchange(0.2)]
guess += [tilt(-0.5), exchange(0.12), tilt(-0.3)]

# %%
# The search
# ----------
# A few runs of the noise are enough to steer by. The result is then judged on many others.

noisy = quiet.replace(noise=noise)
found = dqd.optimize(noisy, guess, "cz", free_z=True, goal=5e-4, iterations=20, runs=16)
fig, ax = dqd.plot.pulses(quiet, found.steps, device_unit="µs")
ax.set_ylabel("control")

# %%
# What it gains, and what it costs
# --------------------------------
# The noise on the exchange does about a tenth of the harm. But the gate is ten times longer, so it
# pays only on a device whose T2 is long.

device = noisy.replace(T2=2000)
plain = dqd.cz(device, J, envelope=dqd.cosine_edges(samples=16))
gates = {"plain CZ": plain, "optimised": found.steps}
budgets = {name: dqd.error_budget(device, own, "cz", free_z=True) for name, own in gates.items()}
dqd.plot.error_budget(budgets)
plt.show()
