"""
What if electrons can tunnel back?
==================================

The model has no way back from a channel, but ``build`` hands over plain QuTiP operators. One more
collapse operator adds it, here for the left electron, in ``mesolve`` and in ``mcsolve``.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

device = dqd.Device(rabi=1, tunnel_rate=2, exit_rate=1, decoherence="local")
steps, tlist = dqd.turnstile(np.pi / 2, 0), np.linspace(0, 10, 41)
m = dqd.build(device, steps)

place = {name: qutip.basis(9, index) for index, name in enumerate(dqd.PLACES)}
back = sum(place["D" + other] @ place["C" + other].dag() for other in "DCX")
c_ops = [*m.c_ops, np.sqrt(4.0) * (back & qutip.qeye([2, 2])).to("csr")]

detected = [dqd.projector("XX")]
master = qutip.mesolve(m.H, m.rho0, tlist, c_ops, e_ops=detected, options=m.options)
options = m.mc_options | {"progress_bar": False}
jumps = qutip.mcsolve(
    m.H, m.psi0, tlist, c_ops, e_ops=detected, ntraj=300, seeds=1, options=options
)

fig, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
ax.plot(tlist, dqd.solve(device, steps, tlist).population("XX"), "--", label="no way back")
ax.plot(tlist, master.expect[0], label="with back-tunnelling, mesolve")
bars = jumps.std_expect[0] / np.sqrt(300)
ax.errorbar(tlist, jumps.expect[0], bars, fmt="k.", label="mcsolve, 300 trajectories")
ax.set(xlabel="rabi · t", ylabel="probability that both are detected")
ax.legend(loc="lower right")
plt.show()
