"""
When the rotating-wave approximation breaks down
================================================

One full Rabi turn, as the drive (``rabi``) grows towards the Zeeman splitting (``larmor``). The
counter-rotating field first adds ripples at twice the carrier frequency, and then takes over.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

steps = [dqd.Pulse("left", angle=2 * np.pi)]
tlist = np.linspace(0, 2 * np.pi, 1000)

fig, axes = plt.subplots(1, 3, sharey=True, figsize=(9, 3.2), layout="constrained")
for ax, ratio in zip(axes, (0.05, 0.3, 1), strict=True):
    device = dqd.Device(rabi=1, larmor=1 / ratio)
    for rwa, style, label in ((False, "-", "no RWA"), (True, "--", "RWA")):
        result = dqd.solve(device, steps, tlist, "uu", rwa=rwa)
        ax.plot(tlist, result.population("du"), style, label=label)
    ax.set(title=f"rabi / larmor = {ratio}", xlabel="pulse angle, rabi · t")
    ax.set_xticks([0, np.pi, 2 * np.pi], ["0", "π", "2π"])
axes[0].set_ylabel("probability that the spin is flipped")
axes[0].legend(loc="lower center")

# %%
# The largest error during a π pulse is close to rabi / 2 larmor, and real devices follow that rule.
# Si-MOS lies above it, because its one ESR line drives both spins.

steps = [dqd.Pulse("left", angle=np.pi)]
# Irregular times, so that they cannot fall in step with the carrier.
fractions = np.random.default_rng(0).uniform(0, 1, 1000)


def rwa_error(device):
    tlist = fractions * dqd.esr_time(device, steps)
    return dqd.compare(device, steps, tlist, "uu", mesolve=False).rwa_error


fig, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
ratios = np.geomspace(1e-6, 1, 13)
errors = [rwa_error(dqd.Device(rabi=1, larmor=1 / ratio)) for ratio in ratios]
ax.loglog(ratios, ratios / 2, color="0.5", linewidth=1, label="rabi / 2 larmor")
ax.loglog(ratios, errors, "k.", label="a spin without noise")
for name, device, marker in (
    ("GaAs at 0.1 T", dqd.presets.gaas(), "C0o"),
    ("Si/SiGe", dqd.presets.si_sige(), "C1s"),
    ("GaAs turnstile at 8 T", dqd.presets.gaas_turnstile(), "C4^"),
    ("Si-MOS", dqd.presets.si_mos(), "C5D"),
):
    ax.loglog(device.left.rabi / device.left.larmor, rwa_error(device), marker, label=name)
ax.set(xlabel="rabi / larmor", ylabel="error of the RWA in a π pulse (trace distance)")
ax.legend()
plt.show()
