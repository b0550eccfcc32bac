"""
The Bloch–Siegert shift
=======================

The counter-rotating field moves a spin's resonance above its Zeeman splitting ω0, by
b²/ω0 + b⁴/4ω0³ − 35b⁶/32ω0⁵ + …, with b = rabi/2. Here the resonance is found as the carrier at
which a long pulse leaves the spin flipped for the largest share of the time, averaged over the
phase at which it is switched on. The residuals show each term of the series bringing it closer,
until the drive is so strong that further terms matter.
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
    return np.average(result.population("du"), axis=-1, weights=np.hanning(len(tlist))).mean(-1)


def resonance(b):
    search = {"bounds": (0, 0.3), "options": {"xatol": 1e-9}}
    return minimize_scalar(lambda detuning: -mean_flip(2 * b, detuning), **search).x


def series(b):
    """Return the shift to one, two and three terms."""
    return np.cumsum([b**2, b**4 / 4, -35 * b**6 / 32], axis=0)


fig, (line, shift, residual) = plt.subplots(1, 3, figsize=(10, 3.5), layout="constrained")
detuning = np.linspace(-0.2, 0.25, 46)
line.plot(detuning, mean_flip(0.5, detuning), label="no RWA")
line.plot(detuning, mean_flip(0.5, detuning, rwa=True), "--", label="RWA")
line.annotate(
    "",
    (resonance(0.25), 0.505),
    (0, 0.505),
    arrowprops={"arrowstyle": "->", "shrinkA": 0, "shrinkB": 0},
)
line.text(0.03, 0.509, "shift", ha="center")
line.set(xlabel=r"detuning / $\omega_0$", ylabel="mean flip probability", ylim=(0.38, 0.52))
line.set_title(r"The resonance at $b = 0.25\,\omega_0$")
line.legend(loc="lower center")

b, fine = np.linspace(0.05, 0.4, 8), np.linspace(0, 0.4, 100)
peaks = np.array([resonance(one) for one in b])
shift.plot(fine, series(fine)[-1], color="C0", label="series, three terms")
shift.plot(b, peaks, "ko", label="found without the RWA")
shift.set(xlabel=r"drive $b / \omega_0$", ylabel=r"shift / $\omega_0$", title="Its shift")
shift.legend()

terms = {"one term": "C2s:", "two terms": "C1^--", "three terms": "C0o-"}
for (label, style), predicted in zip(terms.items(), series(b), strict=True):
    residual.semilogy(b, abs(peaks - predicted), style, label=label)
residual.set(
    xlabel=r"drive $b / \omega_0$", ylabel=r"|found − series| / $\omega_0$", title="Residuals"
)
residual.axhspan(1e-11, 3e-7, color="0.92", zorder=0)
residual.text(0.04, 2e-11, "blurred by the\nfinite pulse", size="small")
residual.set_ylim(1e-11, 1e-2)
residual.legend(loc="lower right", fontsize="small")
plt.show()
