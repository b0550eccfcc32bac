"""
Landau–Zener–Stückelberg interference, as one batch
===================================================

A charge qubit is swept to and fro through its avoided crossing, by the detuning ε + A cos(ωt). Each
passage splits the state, and the parts interfere at the next. In the steady state, the charge moves
where ε is a whole number n of photons, with a strength that follows the Bessel function Jₙ(A/ω).

The whole map is one call. ``period`` makes it the mean over one period, long after the start.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip
from scipy.special import jn_zeros

import qutip_dqd as dqd

GAP = 0.15  # in units of ω, as all else
H = [
    GAP / 2 * qutip.sigmax(),
    [qutip.sigmaz() / 2, lambda t, detuning: detuning],
    [qutip.sigmaz() / 2, lambda t, amplitude: amplitude * np.cos(t)],
]
c_ops = [np.sqrt(0.005) * qutip.sigmam(), np.sqrt(0.02) * qutip.sigmaz()]

detunings, amplitudes = np.linspace(-4.5, 4.5, 109), np.linspace(0, 9, 60)
batch = {"detuning": detunings, "amplitude": amplitudes[:, None]}
moved = dqd.analytic.steadystate(H, c_ops, e_ops=qutip.fock_dm(2, 0), batch=batch, period=2 * np.pi)

fig, ax = plt.subplots(figsize=(6.5, 4.4), layout="constrained")
image = ax.pcolormesh(detunings, amplitudes, moved[..., 0], vmin=0, vmax=0.5)
zeros = np.array([(n, zero) for n in range(-4, 5) for zero in jn_zeros(abs(n), 3) if zero < 9])
ax.plot(*zeros.T, "w+", label="zeros of $J_n(A/\\omega)$")
ax.set(xlabel="detuning ε / ω", ylabel="amplitude A / ω")
ax.legend(loc="lower left", facecolor="0.6")
fig.colorbar(image, label="mean charge in the other dot")
plt.show()
