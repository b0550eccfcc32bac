"""
How fast do the detectors fill?
===============================

The paper's figure of ρ33 and ρ34 (Blaauboer, Sec. III C), for θ1 = π/2, θ2 = π/8 and
W_E = 10/ns. Lines are the fast path and points are ``mesolve``. The slower rate sets the pace.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

steps = dqd.turnstile(np.pi / 2, np.pi / 8)
after = np.linspace(0, 5, 401)  # ns

fig, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
for tunnel_rate, dashes in ((1.0, "-"), (9.9, "--")):
    device = dqd.Device(rabi=0.02, tunnel_rate=tunnel_rate, exit_rate=10, travel_time=0.1)
    tlist = dqd.esr_time(device, steps) + 0.1 + after
    fast = dqd.solve(device, steps, tlist)
    slow = dqd.solve(device, steps, tlist[::20], method="mesolve")
    for state, colour in ((34, "C0"), (33, "C1")):
        label = rf"$\rho_{{{state}}}$, $W_T$ = {tunnel_rate:g}/ns"
        ax.plot(after, fast.population(state), dashes, color=colour, label=label)
        ax.plot(after[::20], slow.population(state), "o", color=colour, markersize=3.5)
ax.plot([], [], "ko", markersize=3.5, label="mesolve")
ax.set(xlabel=r"$t - t_\mathrm{travel}$ (ns)", ylabel="probability")
ax.legend(loc="lower right", ncols=3, fontsize="small")
plt.show()
