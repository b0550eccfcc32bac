"""
Initialisation by measuring and feedback
========================================

How well can a hot spin be prepared with a poor readout? Measure it, and flip it if it was read as
↓. That leaves about the chance to misread ↑, however often it is repeated, since each round may
undo the last. Keeping only the shots that read ↑ every time does a hundred times better, and costs
half of them. The flips during the last reading then set the limit.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

# Times are in µs. The spins start thermal, with a polarization of only 0.2.
device = dqd.Device(
    rabi=1,
    T1=1e5,
    polarization=0.2,
    readout_error_up=0.04,
    readout_error_down=0.1,
    decoherence="local",
)
thermal = np.kron(*[np.diag([0.6, 0.4])] * 2)
reading = dqd.Wait(100)
feedback = [dqd.Measure("left", then=dqd.Rotation("left", np.pi)), reading]
check = [dqd.Measure("left"), reading]
truth = dqd.Measure("left", error_0=0, error_1=0)


def error_and_yield(steps, results):
    """Return P(↓) after `steps`, given what they read, and the chance that they read it."""
    up, down = dqd.records(
        device, [*steps, truth], thermal, results=[[*results, r] for r in (0, 1)]
    )
    return down / (up + down), up + down


rounds = np.arange(1, 7)
corrected = [dqd.spin_state(device, feedback * n, thermal)[2:, 2:].trace().real for n in rounds]
selected, kept = np.transpose([error_and_yield(check * n, [0] * n) for n in rounds])

fig, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
left.semilogy(rounds, corrected, "o-", label="flip when ↓ is read")
left.semilogy(rounds, selected, "s-", label="keep only ↑ … ↑")
left.set(xlabel="measurements", ylabel="P(↓) afterwards")
right.plot(rounds, np.ones(len(rounds)), "o-", rounds, kept, "s-")
right.set(xlabel="measurements", ylabel="fraction of shots kept", ylim=(0, 1.05))
left.legend()
plt.show()
