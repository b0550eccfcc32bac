"""
Elzerman readout: spin-selective tunnelling and its fidelity
============================================================

In the paper, both spins tunnel at one rate. In the readout of Elzerman et al., "Single-shot
read-out of an individual electron spin in a quantum dot", only the upper level ↓ has the energy to
leave. An electron that leaves within the reading time is read as ↓, and one that stays as ↑.

Too short a time misses some ↓. Too long a time lets heat take ↑ out as well. And a ↓ that relaxes
before it leaves is lost for good.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip

import qutip_dqd as dqd

down_rate, up_rate = 20e3, 200.0  # per second
device = dqd.Device(rabi=1e7, T1=0.85e-3, decoherence="local")

# The left electron's step from its dot to its channel, in place of a Release.
leave = qutip.projection(9, dqd.PLACES.index("CD"), dqd.PLACES.index("DD"))
tunnelling = [
    np.sqrt(rate) * (leave & qutip.fock_dm(2, spin) & qutip.qeye(2))
    for spin, rate in enumerate([up_rate, down_rate])
]

tlist = np.append(0, np.geomspace(1e-5, 1e-2, 300))
has_left = {}
for spins in ("uu", "du"):
    m = dqd.build(device, [], spins)
    c_ops = [*m.c_ops, *tunnelling]
    result = dqd.analytic.mesolve(m.H, m.rho0, tlist, c_ops, e_ops=dqd.projector("CD"))
    has_left[spins] = result.expect[0]

right_if_up, right_if_down = 1 - has_left["uu"], has_left["du"]
fidelity = (right_if_up + right_if_down) / 2
best = fidelity.argmax()
print(f"best fidelity {fidelity[best]:.3f}, after {1e3 * tlist[best]:.2f} ms")

fig, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
ax.semilogx(1e3 * tlist, right_if_up, "--", label="↑ is read as ↑")
ax.semilogx(1e3 * tlist, right_if_down, "-.", label="↓ is read as ↓")
ax.semilogx(1e3 * tlist, fidelity, "k", label="their mean, the fidelity")
ax.plot(1e3 * tlist[best], fidelity[best], "ko", label=f"best: {fidelity[best]:.1%}")
ax.set(xlabel="reading time (ms)", ylabel="probability", xlim=(0.01, 10), ylim=(0, 1.02))
ax.legend(loc="lower center")
plt.show()
