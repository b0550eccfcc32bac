"""
Is the RWA good enough for my device?
=====================================

The largest trace distance that the RWA causes during a π pulse is close to rabi / 2 larmor. The
second figure follows the GaAs turnstile's own protocol in time, with ``mesolve`` as a check.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

steps = [dqd.Pulse("left", angle=np.pi)]
# Irregular times, so that they cannot fall in step with the carrier.
fractions = np.random.default_rng(0).uniform(0, 1, 1000)


def rwa_error(device):
    tlist = fractions * dqd.esr_time(device, steps)
    return dqd.compare(device, steps, tlist, "uu", mesolve=False).rwa_error


fig, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ratios = np.geomspace(1e-6, 1, 25)
errors = [rwa_error(dqd.Device(rabi=1, larmor=1 / ratio)) for ratio in ratios]
ax.loglog(ratios, errors, color="0.4", label="ideal spin")
for name, device, marker in (
    ("GaAs at 0.1 T", dqd.presets.gaas(), "o"),
    ("Si/SiGe", dqd.presets.si_sige(), "s"),
    ("GaAs turnstile at 8 T", dqd.presets.gaas_turnstile(), "^"),
    ("Si-MOS", dqd.presets.si_mos(), "D"),
):
    larmor = device.larmor.left if isinstance(device.larmor, dqd.Pair) else device.larmor
    ax.loglog(device.rabi / larmor, rwa_error(device), marker, label=name)
ax.set(xlabel="rabi / larmor", ylabel="RWA error in a π pulse (trace distance)")
ax.legend()

device, turnstile = dqd.presets.gaas_turnstile(), dqd.turnstile(np.pi / 2, np.pi / 8)
comparison = dqd.compare(device, turnstile, dqd.time_grid(device, turnstile, points=97))
print(comparison)
dqd.plot.comparison(comparison)
plt.show()
