"""
Rabi oscillations and the Rabi chevron
======================================

A microwave burst turns the left spin of the Si/SiGe preset from ↑ to ↓ and back. Off resonance it
turns faster but less far, which draws the chevron. The preset misreads this spin 27% of the time,
so the signal stays between 0.27 and 0.73.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

device = dqd.presets.si_sige()  # in seconds
burst = np.linspace(0, 2, 161)  # µs


def read_down(detuning):
    steps = dqd.rabi("left", burst * 1e-6, detuning=2 * np.pi * 1e6 * detuning)
    # Start from ↑↑. The event "d*" is the left spin read as ↓, whatever the right one reads.
    return dqd.probability(device, steps, "d*", "uu")


fig, (cuts, chevron) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
label = "probability of reading the left spin as ↓"
cuts.plot(burst, read_down(0), label="on resonance")
cuts.plot(burst, read_down(3), "--", label="detuned by 3 MHz")
cuts.axhspan(0.27, 0.73, color="0.93", zorder=0, label="range left by readout errors")
cuts.set(xlabel="burst length (µs)", ylabel=label, ylim=(0, 1), title="Rabi oscillations")
cuts.legend(loc="upper right", frameon=False)

detuning = np.linspace(-6, 6, 121)  # MHz
signal = read_down(detuning[:, None])
axis_labels = {"xlabel": "detuning (MHz)", "ylabel": "burst length (µs)"}
dqd.plot.parameter_map(signal, detuning, burst, label=label, ax=chevron, **axis_labels)
chevron.set_title("The chevron")
plt.show()
