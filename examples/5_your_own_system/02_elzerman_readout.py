"""
Elzerman readout: visibility against reading time and temperature
=================================================================

In the paper, both spins tunnel at one rate. In the readout of Elzerman et al., "Single-shot
read-out of an individual electron spin in a quantum dot", the lead's Fermi level lies between the
two spin levels, so only the upper one, ↓, has the energy to leave. An electron that leaves within
the reading time is read as ↓, and one that stays as ↑.

Too short a time misses some ↓. Too long a time lets heat take ↑ out as well, since a level at the
energy E above the Fermi level leaves at the rate Γ (1 − f(E)). And a ↓ that relaxes before it
leaves is lost for good. The visibility is the chance to read ↓ from ↓, minus that to read ↓ from ↑.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip
from scipy.special import expit

import qutip_dqd as dqd

RATE, ZEEMAN, BOLTZMANN = 20e3, 200.0, 86.17  # per second; µeV; µeV per kelvin
device = dqd.Device(rabi=1e7, T1=0.85e-3, decoherence="local")


def leaving(spin, energy):
    """Return the left electron's jump from its dot to its channel, in place of a Release."""
    step = qutip.projection(9, dqd.PLACES.index("CD"), dqd.PLACES.index("DD"))
    jump = step & qutip.fock_dm(2, spin) & qutip.qeye(2)
    return [jump, lambda t, kelvin: np.sqrt(RATE * expit(energy / (BOLTZMANN * kelvin)))]


tlist, kelvin = np.append(0, np.geomspace(1e-5, 1e-2, 150)), np.linspace(0.05, 0.6, 56)
has_left = {}
for spins in ("uu", "du"):
    m = dqd.build(device, [], spins)
    c_ops = [*m.c_ops, leaving(0, -ZEEMAN / 2), leaving(1, ZEEMAN / 2)]
    result = dqd.analytic.mesolve(
        m.H, m.rho0, tlist, c_ops, e_ops=dqd.projector("CD"), batch={"kelvin": kelvin}
    )
    has_left[spins] = result.expect[0][:, 1:]

visibility, ms = has_left["du"] - has_left["uu"], 1e3 * tlist[1:]
best, shown = visibility.argmax(axis=1), 20
print(f"at {kelvin[shown]:.2f} K: {visibility[shown].max():.3f}, after {ms[best[shown]]:.2f} ms")

fig, (curves, both) = plt.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
curves.semilogx(ms, 1 - has_left["uu"][shown], "--", label="↑ is read as ↑")
curves.semilogx(ms, has_left["du"][shown], "-.", label="↓ is read as ↓")
curves.semilogx(ms, visibility[shown], "k", label="visibility")
curves.set(xlabel="reading time (ms)", ylabel="probability", xlim=(0.01, 10), ylim=(0, 1.02))
curves.legend(title=f"at {kelvin[shown]:.2f} K", loc="lower center")

image = both.pcolormesh(ms, kelvin, visibility, vmin=0, vmax=1)
both.plot(ms[best], kelvin, "r", label="best time")
both.set(xlabel="reading time (ms)", ylabel="temperature (K)", xscale="log", xlim=(0.01, 10))
both.legend(loc="upper right")
fig.colorbar(image, label="visibility")
plt.show()
