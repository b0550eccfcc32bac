"""
Which state does a ramp map to S(0,2)?
======================================

Blockade readout ramps ε from (1,1) into (0,2), and then looks at the charge. Which spin state has
moved depends on the speed. A fast ramp sees only the singlet, and so moves equal shares of ↑↓ and
↓↑, but is too fast to move much. A slower one follows the levels, and moves only the lower of those
two, here ↑↓. The slowest also follows the narrow anticrossing of the singlet with ↑↑, and moves ↑↑
in its place.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

# Frequencies are in units of the tunnel coupling.
dot = dqd.charge.DoubleDot(
    tunnel_coupling=1, larmor=dqd.Pair(0.7, 0.5), transverse=dqd.Pair(0.2, 0)
)
durations = np.geomspace(0.5, 600, 30)
# H is real, so a state goes to S02 with the chance that the reversed ramp takes S02 to it.
moved = dot.ramp(15, -15, durations, "S02")[:, :4]

fig, (top, bottom) = plt.subplots(2, figsize=(7, 6), layout="constrained")
dqd.plot.levels(dot, np.linspace(-8, 6, 400), ax=top)
top.set_ylim(-2.2, 2.2)
bottom.semilogx(durations, moved, ".-", label=dqd.SPINS)
bottom.set(xlabel="duration of the ramp from ε = −15 to 15", ylabel="population of S(0,2)")
bottom.legend(title="from", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
plt.show()
