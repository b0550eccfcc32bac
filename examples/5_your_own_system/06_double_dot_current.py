"""
The current through a double dot
================================

At a large bias, an electron enters the left dot at the rate Γ_L, tunnels coherently to the right
one with the coupling t, and leaves at the rate Γ_R. The dots hold one electron at most. With the
detuning ε between their levels, the steady current is

    I = t² Γ_R / (ε² + Γ_R²/4 + t² (2 + Γ_R/Γ_L)).

One call gives it for all detunings and couplings. Relaxation from the left level to the right one,
which the formula leaves out, adds a shoulder on the side where the electron can lose energy.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip

import qutip_dqd as dqd

RATE_IN, RATE_OUT = 2.0, 1.0
empty, left, right = (qutip.basis(3, level) for level in range(3))
H = [
    [(left.proj() - right.proj()) / 2, lambda t, detuning: detuning],
    [left @ right.dag() + right @ left.dag(), lambda t, coupling: coupling],
]
leads = [np.sqrt(RATE_IN) * left @ empty.dag(), np.sqrt(RATE_OUT) * empty @ right.dag()]
relaxation = [right @ left.dag(), lambda t, detuning: 0.2 * np.tanh(np.maximum(detuning, 0))]

detuning, coupling = np.linspace(-6, 6, 241), np.array([[0.2], [0.5], [1.5]])
keywords = {"e_ops": RATE_OUT * right.proj(), "batch": {"detuning": detuning, "coupling": coupling}}
elastic = dqd.analytic.steadystate(H, leads, **keywords)[..., 0]
inelastic = dqd.analytic.steadystate(H, [*leads, relaxation], **keywords)[..., 0]

width_squared = RATE_OUT**2 / 4 + coupling**2 * (2 + RATE_OUT / RATE_IN)
formula = coupling**2 * RATE_OUT / (detuning**2 + width_squared)
print(f"largest difference from the formula: {np.abs(elastic - formula).max():.0e}")

fig, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for k, t in enumerate(coupling[:, 0]):
    ax.plot(detuning, elastic[k], f"C{k}", label=f"t = {t} $\\Gamma_R$")
    ax.plot(detuning, inelastic[k], f"C{k}--")
ax.plot(np.tile(detuning[::10], 3), formula[:, ::10].ravel(), "k.", label="the formula")
ax.plot([], [], "--", color="0.5", label="with relaxation")
ax.set(xlabel="detuning ε / $\\Gamma_R$", ylabel="current / $e\\Gamma_R$", xlim=(-6, 6), ylim=0)
ax.legend()
plt.show()
