"""
A Bell state from a circuit, and its error budget
=================================================

A circuit in OpenQASM becomes pulses, virtual z rotations and a calibrated CZ on the Si/SiGe preset.
We look at those steps, at the state that they make, and at what limits it.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip

import qutip_dqd as dqd

device = dqd.presets.si_sige()
program = """
OPENQASM 2.0;
include "qelib1.inc";
qreg q[2];
h q[0];
cx q[0], q[1];
"""
steps = dqd.circuit(
    device, program, exchange=2 * np.pi * 9e6, envelope=dqd.cosine_edges(samples=16)
)
fig, ax = dqd.plot.pulses(device, steps)
ax.set_ylabel("control")

# %%
# The state
# ---------
# A circuit starts from its state 00, which is ↑↑.

print(f"Fidelity of the Bell state: {dqd.probability(device, steps, 'phi+', 'uu'):.3f}")
dqd.plot.density_matrix(dqd.spin_state(device, steps, "uu"))

# %%
# What limits it
# --------------
# The budget is that of the whole circuit, as one gate. The pulses take longer than the CZ, and each
# spin dephases while it waits for the other. So a stronger drive helps more than a stronger
# exchange would.

gate = qutip.gates.cnot() @ (qutip.gates.snot() & qutip.qeye(2))
budgets = {
    f"Rabi frequency {MHz} MHz": dqd.error_budget(
        device.replace(rabi=2e6 * np.pi * MHz), steps, gate
    )
    for MHz in (2, 8)
}
dqd.plot.error_budget(budgets)
plt.show()
