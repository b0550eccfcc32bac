"""
No double dot: collapse and revival in a damped Jaynes–Cummings cavity
======================================================================

An excited atom meets a coherent field of nine photons. Each photon number drives it at its own
frequency, so its oscillation collapses, and later revives. Photons that leak from the cavity spoil
the revival long before they empty it.

Nothing here comes from the double dot: ``analytic.mesolve`` simply replaces ``qutip.mesolve``.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip

import qutip_dqd as dqd

a = qutip.destroy(30) & qutip.qeye(2)
lower = qutip.qeye(30) & qutip.sigmam()
H = a.dag() @ lower + a @ lower.dag()
state = qutip.coherent(30, 3) & qutip.basis(2, 0)
excited = lower.dag() @ lower

tlist = np.linspace(0, 30, 1000)
fig, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for kappa in (0, 0.01):
    result = dqd.analytic.mesolve(H, state, tlist, [np.sqrt(kappa) * a], e_ops=excited)
    ax.plot(tlist, result.expect[0], label=kappa)
ax.set(xlabel="time · coupling", ylabel="probability that the atom is excited")
ax.legend(title="loss rate / coupling")

# %%
# Why it is quick: the coupling only trades a photon for the atom's excitation, and loss only leads
# down that ladder. So the atom's population needs one subset of four elements for each rung. Here
# is the ladder from three photons down, where ``P(n,0)`` has n photons and an excited atom.

print(f"{result.stats['elements solved']} of {result.stats['elements']} elements were solved")
dqd.plot.subsets(dqd.analytic.subsets(H, qutip.basis([30, 2], [3, 0]), [0.1 * a]))
plt.show()
