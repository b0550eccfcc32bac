"""
What does a Rabi chevron look like?
===================================

The left spin of the Si/SiGe preset, against detuning and burst length. Its quasi-static noise and
its readout errors are included, which is why the contrast is below one half.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

detuning = np.linspace(-6, 6, 121)  # MHz
burst = np.linspace(0, 2, 161)  # µs
steps = dqd.rabi("left", burst * 1e-6, detuning=2e6 * np.pi * detuning[:, None])
p = dqd.outcomes(dqd.presets.si_sige(), steps, "uu")

dqd.plot.parameter_map(
    p[..., 2] + p[..., 3],
    detuning,
    burst,
    xlabel="detuning (MHz)",
    ylabel="burst length (µs)",
    label="probability of reading the left spin as ↓",
)
plt.show()
