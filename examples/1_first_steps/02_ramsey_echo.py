"""
Ramsey fringes and Hahn echo: T2* and T2
========================================

A spin's frequency varies a little from run to run, so its Ramsey fringes fade as a Gaussian, within
the time T2*. The π pulse of a Hahn echo undoes that, and leaves the slower, exponential decay over
T2. This is the left spin of the Si/SiGe preset, without its readout errors.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

device = dqd.presets.si_sige().replace(readout_error_up=0, readout_error_down=0)
T2_star, T2 = 1e6 * device.left.T2_star, 1e6 * device.left.T2  # µs


def flipped(sequence, wait, phase):
    # Ideal pulses take no time, so the spin dephases only during the wait.
    steps = sequence("left", wait * 1e-6, phase=phase, ideal=True)
    return dqd.probability(device, steps, "d*", "uu")


fig, (fringes, decay) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
wait = np.linspace(0, 2.5, 400)  # µs
fringes.plot(wait, flipped(dqd.ramsey, wait, phase=2 * np.pi * 3 * wait))
fringes.set(xlabel="wait (µs)", ylabel="probability that the left spin is ↓")
fringes.set_title("Ramsey fringes, last phase advanced at 3 MHz")

wait, fine = np.geomspace(0.05, 100, 24), np.geomspace(0.05, 100, 300)
for sequence, name, marker in ((dqd.ramsey, "Ramsey", "o"), (dqd.hahn_echo, "Hahn echo", "s")):
    # Two phases of the last pulse give the top and the bottom of a fringe.
    contrast = abs(flipped(sequence, wait, 0) - flipped(sequence, wait, np.pi))
    decay.semilogx(wait, contrast, marker, markersize=4, label=name)
decay.plot(fine, np.exp(-((fine / T2_star) ** 2) - fine / T2), "C0", linewidth=1)
decay.plot(fine, np.exp(-fine / T2), "C1", linewidth=1)
decay.text(0.05, 0.22, f"$e^{{-(t/T_2^*)^2 - t/T_2}}$\n$T_2^*$ = {T2_star:g} µs", color="C0")
decay.text(19, 0.55, f"$e^{{-t/T_2}}$\n$T_2$ = {T2:g} µs", color="C1")
decay.set(xlabel="total wait $t$ (µs)", ylabel="fringe contrast", title="The echo lasts longer")
decay.legend(loc="upper right")
plt.show()
