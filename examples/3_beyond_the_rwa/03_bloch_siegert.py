"""
Where is the resonance really?
==============================

The counter-rotating field moves the resonance up by the Bloch–Siegert shift,
b²/ω0 + b⁴/4ω0³ − 35b⁶/32ω0⁵ with b = rabi/2. Here ω0 = 1, and the resonance is the carrier at
which a long pulse leaves the spin flipped for the largest share of the time, averaged over the
phase at which it is switched on.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize_scalar

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")


def mean_flip(rabi, detuning, rwa=False):
    tlist, phases = np.linspace(0, 300 / rabi, 800), np.linspace(0, np.pi, 4, endpoint=False)
    steps = dqd.rabi("left", tlist[-1], detuning=np.expand_dims(detuning, -1), phase=phases)
    result = dqd.solve(dqd.Device(rabi=rabi, larmor=1), steps, tlist, "uu", rwa=rwa)
    return np.average(result.population("D↓D↑"), axis=-1, weights=np.hanning(len(tlist))).mean(-1)


fig, (line, shift) = plt.subplots(1, 2, figsize=(8.5, 3.5), layout="constrained")
detuning = np.linspace(-0.2, 0.25, 46)
line.plot(detuning, mean_flip(0.5, detuning), label="full drive")
line.plot(detuning, mean_flip(0.5, detuning, rwa=True), "--", label="RWA")
line.set(
    xlabel=r"detuning / $\omega_0$", ylabel="mean flip probability", title=r"$b = 0.25\,\omega_0$"
)
line.legend()

b = np.linspace(0, 0.4, 100)
shift.plot(b, b**2, ":", color="0.4", label="first term")
shift.plot(b, b**2 + b**4 / 4 - 35 * b**6 / 32, color="C1", label="three terms")
b = np.linspace(0.05, 0.4, 8)
peaks = [minimize_scalar(lambda d, x=x: -mean_flip(2 * x, d), bounds=(0, 0.3)).x for x in b]
shift.plot(b, peaks, "o", color="C0", label="Floquet path")
shift.set(xlabel=r"$b / \omega_0$", ylabel=r"shift of the resonance / $\omega_0$")
shift.legend()
plt.show()
