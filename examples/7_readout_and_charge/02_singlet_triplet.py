"""
Singlet–triplet oscillations against the detuning
=================================================

At which detuning are exchange oscillations best? The charge model gives J(ε), which feeds a
``Wait``. The spins start in ↑↓, as a slow ramp from S(0,2) prepares them, and oscillate as the
singlet and T₀ in that state drift apart. The ramp back takes only ↑↓ to S(0,2). Towards the
anticrossing J grows, and so does its slope, through which noise in ε dephases the spins. Far from
it, J falls to the difference of the two fields, and the oscillations lose half of their depth.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

MHz = 2 * np.pi  # with times in µs
dot = dqd.charge.DoubleDot(tunnel_coupling=1000 * MHz)
device = dqd.Device(rabi=1, larmor=dqd.Pair(5000, 5008) * MHz, decoherence="local")
epsilon, times = np.linspace(-120e3, -20e3, 80) * MHz, np.linspace(0, 0.6, 200)

# The charge noise is slow: a Gaussian spread of ε from run to run, of 1 GHz or about 4 µeV.
deviations = np.linspace(-4, 4, 21)
weights = np.exp(-(deviations**2) / 2)
exchange = dot.exchange(epsilon[:, None] + 1000 * MHz * deviations)
runs = dqd.probability(device, dqd.Wait(times, exchange=exchange[..., None]), "ud", "ud")
returned = np.average(runs, axis=1, weights=weights)

fig, (left, right) = plt.subplots(
    1, 2, sharey=True, width_ratios=(1, 3), figsize=(8, 3.8), layout="constrained"
)
left.plot(dot.exchange(epsilon) / MHz, epsilon / MHz / 1e3)
left.set(xlabel="J (MHz)", ylabel="detuning ε (GHz)")
image = right.pcolormesh(1e3 * times, epsilon / MHz / 1e3, returned, vmin=0, vmax=1)
right.set_xlabel("time at ε (ns)")
fig.colorbar(image, label="probability to return to S(0,2)")
plt.show()
