"""
Back-tunnelling: what if electrons can return to their dots?
============================================================

In the paper, an electron that has entered its channel never returns. One more collapse operator for
each side adds the way back. Every return costs a new wait in the dot, so detection is delayed.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip

import qutip_dqd as dqd

device = dqd.Device(rabi=1, tunnel_rate=2, exit_rate=1, T1_channel=10, polarization=0)
m = dqd.build(device, dqd.turnstile(np.pi / 2, 0))


def move(source, target):
    """Return the operator that takes the pair from one place to another, with its spins."""
    jump = qutip.projection(9, dqd.PLACES.index(target), dqd.PLACES.index(source))
    return jump & qutip.qeye([2, 2])


left = sum(move("C" + other, "D" + other) for other in "DCX")
right = sum(move(other + "C", other + "D") for other in "DCX")

tlist = np.linspace(0, 25, 400)
fig, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for rate in (0, 2, 6):
    c_ops = [*m.c_ops, np.sqrt(rate) * left, np.sqrt(rate) * right]
    result = dqd.analytic.mesolve(m.H, m.rho0, tlist, c_ops, e_ops=dqd.projector("XX"), **m.timing)
    ax.plot(tlist, result.expect[0], label=rate or "0, as in the paper")
ax.set(xlabel="time · rabi", ylabel="probability that both are detected")
ax.legend(title="rate of return / rabi")

# %%
# The way back also changes which equations must be solved together. In the paper, the populations
# after the release fall into 25 closed subsets of at most four. Now dots and channels feed each
# other, and their subsets merge.

mixed = dqd.projector("DD") / 4
dqd.plot.subsets(dqd.analytic.subsets(m.H, mixed, c_ops, t=tlist[-1]))
plt.show()
