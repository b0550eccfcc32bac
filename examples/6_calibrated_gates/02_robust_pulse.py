"""
A robust pulse, beside the square one
=====================================

We want a quarter turn of the left spin that leaves the right one alone. The drive reaches the right
spin too, and the left spin's frequency drifts by up to 0.3 MHz. A batch of offsets tells
``optimize`` to do well at all of them.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

MHz = 2 * np.pi  # with times in µs
device = dqd.Device(
    rabi=2 * MHz, larmor=dqd.Pair(12_000, 12_012) * MHz, crosstalk=0.3, decoherence="local"
)
gate = qutip.gates.rx(np.pi / 2) & qutip.qeye(2)


def drifting(offsets):
    return device.replace(offset=dqd.Pair(offsets * MHz, 0))


square = dqd.Pulse("left", duration=1.5, envelope=np.full(40, 1 / 12))
batch = drifting(np.linspace(-0.3, 0.3, 7))
found = dqd.optimize(batch, square, gate, zero_ends=True, goal=1e-4)
print(f"The mean infidelity falls from {found.history[0]:.2f} to {found.infidelity:.0e}")

# %%
# The quick wiggles lie near the right spin's frequency, and undo the phase that the pulse gives it.
# The shortest square pulse gives the drift less time to act, but it disturbs the right spin.

fig, (shape, scan) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
samples, edges = found.steps[0].envelope, np.linspace(0, 1.5, 41)
shape.stairs(samples.real, edges, label="I", baseline=None)
shape.stairs(samples.imag, edges, label="Q", baseline=None, linestyle="--")
shape.stairs(square.envelope, edges, label="square", baseline=None, color="k", linestyle=":")
shape.set(xlabel="time (µs)", ylabel="envelope", ylim=(-1, 1.25))
shape.legend(frameon=False, ncols=3, loc="upper center")

offsets = np.linspace(-0.5, 0.5, 101)
pulses = {
    "optimised": (found.steps, "C0-"),
    "shortest square": (dqd.Pulse("left", angle=np.pi / 2), "C1--"),
    "square": (square, "k:"),
}
for name, (steps, style) in pulses.items():
    scan.semilogy(offsets, 1 - dqd.gate_fidelity(drifting(offsets), steps, gate), style, label=name)
scan.axvspan(-0.3, 0.3, color="0.94", zorder=0)
scan.set(xlabel="offset of the left spin (MHz)", ylabel="infidelity", ylim=(1e-6, 30))
scan.legend(frameon=False, ncols=3, loc="upper center", fontsize="small")
plt.show()
