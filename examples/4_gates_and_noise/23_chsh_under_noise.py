"""
The turnstile's CHSH value under 1/f noise
==========================================

The paper's turnstile turns one spin after the other, and meanwhile the singlet dephases. With 1/f
noise on each splitting, the Bell test fails once T2* is about as short as the pulses. Noise that
the two dots share does less harm, since the singlet feels only the difference until a pulse has
turned one spin.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

# Times are in seconds. From `low` up, 1/f noise gives a free spin the phase variance
# level · t² · (ln(1/(2π low t)) + 0.92), which is 2 at T2*.
turnstile, low = dqd.presets.gaas_turnstile(), 1.0
half_turn = np.pi / turnstile.rabi
T2_star = half_turn * np.geomspace(0.3, 10, 12)
level = 2 / (T2_star**2 * (0.92 - np.log(2 * np.pi * low * T2_star)))
noise = dqd.Noise(offset=dqd.spectra.PowerLaw(level, low=low), correlation=[[0], [0.9]])
independent, shared = dqd.chsh(turnstile.replace(noise=noise))

fig, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
ax.semilogx(1e9 * T2_star, independent, "o-", label="independent noise")
ax.semilogx(1e9 * T2_star, shared, "s--", label="correlation 0.9")
ax.axhline(dqd.chsh(turnstile), color="k", linestyle=":", label="no 1/f noise")
ax.axhline(2, color="0.5", linewidth=1, label="the bound of local theories")
ax.set(xlabel=f"T2* (ns); a π pulse takes {1e9 * half_turn:.0f} ns", ylabel="CHSH value")
ax.legend(frameon=False, loc="lower right")
plt.show()
