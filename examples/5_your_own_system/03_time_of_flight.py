"""
A true time of flight: the channel as a chain of sites
======================================================

In the paper's model, the detectors switch on ``travel_time`` after the release, even for an
electron that has only just left its dot. In a real channel, each electron needs that long from the
moment it leaves.

A chain of n sites, crossed at the rate n / ``travel_time`` each, comes ever closer to such a delay:
the time of flight keeps its mean, and its spread shrinks as 1/√n. With 32 sites the pair has 4,900
levels and 24 million elements, of which only some thousands matter.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip

import qutip_dqd as dqd

tunnel_rate, exit_rate, travel_time = 1.0, 4.0, 3.0
tlist = np.linspace(0, 12, 300)


def both_detected(sites):
    """Each electron hops from its dot through the sites to the channel's end, and into the exit."""
    rates = [tunnel_rate, *[sites / travel_time] * sites, exit_rate]
    size = len(rates) + 1
    hop = qutip.qdiags(np.sqrt(rates), -1, dtype="csr")
    stay, spins = qutip.qeye(size, dtype="csr"), qutip.qeye([2, 2], dtype="csr")
    c_ops = [hop & stay & spins, stay & hop & spins]

    in_dots = qutip.basis([size, size], [0, 0]) & qutip.singlet_state()
    in_exits = qutip.fock_dm([size, size], [size - 1, size - 1], dtype="csr") & spins
    result = dqd.analytic.mesolve(0 * in_exits, in_dots, tlist, c_ops, e_ops=in_exits)
    print(f"{sites} sites: {result.stats['elements solved']:,} of {result.stats['elements']:,}")
    return result.expect[0]


fig, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for sites in (2, 8, 32):
    ax.plot(tlist, both_detected(sites), label=f"{sites} sites")

# With an exact delay, the curve is that of no travel time, moved later.
device = dqd.Device(rabi=1, tunnel_rate=tunnel_rate, exit_rate=exit_rate)
prompt = dqd.solve(device, [dqd.Release()], tlist).population("XX")
gated = dqd.solve(device.replace(travel_time=travel_time), [dqd.Release()], tlist).population("XX")
ax.plot(tlist + travel_time, prompt, "k:", label="an exact delay")
ax.plot(tlist, gated, "k--", label="the paper's model")
ax.set(xlabel="time after the release · tunnel_rate", ylabel="probability that both are detected")
ax.set_xlim(0, tlist[-1])
ax.legend()
plt.show()
