"""
Simultaneous gates, and what crosstalk costs them
=================================================

In the Si-MOS preset, one ESR line reaches both spins, which lie 40 MHz apart. Two tones can flip
both at once, in half the time, and soft edges keep each tone from flipping the other spin. But it
still shifts that spin's resonance, by (crosstalk · rabi)²/(2 · gap). To an idle spin that is a
harmless z rotation. A spin that is being driven is pushed off its own tone, unless we retune it.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

preset = dqd.presets.si_mos().replace(T2_star=None)
gap = preset.larmor.right - preset.larmor.left
shape = dqd.cosine_edges(0.25, samples=48)
left, right = (dqd.Pulse(side, angle=np.pi, envelope=shape) for side in ("left", "right"))

# The shift follows the square of the envelope, and matters most while the spin is at the equator.
turned = np.pi * (shape.cumsum() - shape / 2) / shape.sum()
effective = np.average(shape**2, weights=np.sin(turned))


def draw(ax, x, device):
    shift = effective * (device.crosstalk * device.rabi) ** 2 / (2 * gap)
    # The two resonances repel each other.
    retuned = left.replace(detuning=-shift), right.replace(detuning=shift)
    protocols = {
        "together": dqd.Simultaneous(left, right),
        "together, retuned": dqd.Simultaneous(*retuned),
        "one after the other": [left, right],
    }
    for (name, steps), style in zip(protocols.items(), ("-", "--", "k:"), strict=True):
        fidelity = dqd.gate_fidelity(device, steps, qutip.sigmax() & qutip.sigmax(), free_z=True)
        ax.semilogy(x, 1 - fidelity, style, label=name)


fig, axes = plt.subplots(1, 2, figsize=(8.5, 3.9), sharey=True, layout="constrained")
# The error oscillates with the length of the pulse, so the points are even in that.
MHz, crosstalk = 1 / np.linspace(1 / 6, 1 / 2, 80), np.linspace(0.1, 1, 12)
draw(axes[0], MHz, preset.replace(rabi=2 * np.pi * 1e6 * MHz))
fig.legend(loc="outside upper center", ncols=3, frameon=False)
draw(axes[1], crosstalk, preset.replace(rabi=2 * np.pi * 3e6, crosstalk=crosstalk))
axes[0].set(xlabel="Rabi frequency (MHz)", title="crosstalk = 1")
axes[1].set(xlabel="crosstalk", title="Rabi frequency = 3 MHz")
axes[0].set(ylabel="infidelity of X on both spins", ylim=(1e-8, 0.03))
plt.show()
