"""
Concurrence: how long the pair stays entangled
==============================================

The concurrence is 1 for the singlet and 0 for an unentangled pair. In the dots, it reaches 0 at a
finite time, which depends on the model of decoherence: in the paper's, the singlet's coherence
decays at 1/T2, and with a bath for each spin at 2/T2. After the release, tunnelling carries the
spins along unharmed. The pair loses its entanglement only to the channels' decoherence, until
detection ends it.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

fig, (dots, flight) = plt.subplots(1, 2, sharey=True, figsize=(9, 3.8), layout="constrained")
tlist = np.linspace(0, 3, 601)

models = {"uniform": ("the paper's model", "C0-"), "local": ("a bath for each spin", "C1--")}
for model, (label, style) in models.items():
    device = dqd.Device(rabi=1, T1=5, T2=1, polarization=0.5, decoherence=model)
    dots.plot(tlist, dqd.concurrence(dqd.solve(device, [], tlist).spins), style, label=label)
    (point,) = dots.plot(dqd.entanglement_lifetime(device), 0, "ko")
point.set_label("entanglement_lifetime")
dots.set(xlabel="time / $T_2$", ylabel="concurrence", title=r"In the dots, with $T_1 = 5\,T_2$")
dots.legend()

device = dqd.Device(  # ns
    rabi=0.02, tunnel_rate=5, exit_rate=10, travel_time=2, T1_channel=20, polarization=0
)
for T2_channel, style in ((20, "k-"), (4, "k--"), (1, "k:")):
    result = dqd.solve(device.replace(T2_channel=T2_channel), [dqd.Release()], tlist)
    flight.plot(tlist, dqd.concurrence(result.spins), style, label=f"{T2_channel} ns")
flight.axvspan(2, 3, color="0.93", zorder=0)
flight.text(2.5, 0.95, "exits open", ha="center")
flight.set(xlabel="time after the release (ns)", title="In the channels", xlim=(0, 3))
flight.legend(title="channels' $T_2$", loc="center right")

# %%
# With the shortest coherence time, little is left of the singlet's off-diagonal −1/2 by the time
# the exits open, though the spins are still mostly opposite.

fig, ax = dqd.plot.density_matrix(result.spins[tlist < 2][-1])
fig.suptitle("The pair after 2 ns in channels with $T_2$ = 1 ns")
plt.show()
