"""
Fitting Rabi data with curve_fit
================================

Simulated shots are fitted for the Rabi frequency, T2 and the crosstalk. Only the left spin is
driven, so the right spin's slow turn measures the crosstalk. Two habits make such a fit reliable:

- Model what was counted. Each spin's flipped fraction is the event ``"d*"`` or ``"*d"``, whatever
  the other spin reads. One of the four ``outcomes`` would also hold the other spin's readout error.
- Fit multiples of a first guess. In seconds, the parameters span thirteen decades, and an optimiser
  that is given them as they are stops at once. Numbers near 1 work in any unit.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import curve_fit

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

KNOWN = {
    "readout_error_up": dqd.Pair(0.03, 0.06),
    "readout_error_down": dqd.Pair(0.1, 0.08),
    "decoherence": "local",
}
SHOTS = 500


def flipped(bursts, rabi, T2, crosstalk):
    """Return the probability of reading each spin as down, (sides, bursts)."""
    device = dqd.Device(rabi=rabi, T2=T2, crosstalk=crosstalk, **KNOWN)
    steps = dqd.rabi("left", bursts)
    return np.array([dqd.probability(device, steps, event, "uu") for event in ("d*", "*d")])


def shot_noise(p):
    return np.sqrt(p * (1 - p) / SHOTS)


def fit(bursts, measured, guess):
    """Return the best rabi, T2 and crosstalk, and their standard errors."""

    def model(bursts, *factors):
        return flipped(bursts, *(factors * guess)).ravel()

    factors, bounds = np.ones(3), (0, [np.inf, np.inf, 1 / guess[2]])
    # The second round takes its error bars from the first.
    for _ in range(2):
        sigma = shot_noise(model(bursts, *factors))
        factors, covariance = curve_fit(
            model, bursts, measured.ravel(), factors, sigma, absolute_sigma=True, bounds=bounds
        )
    return factors * guess, np.sqrt(covariance.diagonal()) * guess


bursts = np.linspace(0.05e-6, 3e-6, 60)  # s
truth = {"rabi": 2 * np.pi * 2e6, "T2": 1.5e-6, "crosstalk": 0.15}
record = dqd.sample(dqd.Device(**truth, **KNOWN), dqd.rabi("left", bursts), SHOTS, "uu", seed=1)
measured = record.spins.mean(axis=1).T
guess = np.array([2 * np.pi * 1.9e6, 1e-6, 0.1])
best, errors = fit(bursts, measured, guess)

units = {"Rabi frequency (MHz)": 2 * np.pi * 1e6, "T2 (microseconds)": 1e-6, "crosstalk": 1}
summary = "\n".join(
    f"{name}: {value / unit:.4f} +/- {error / unit:.4f}, truly {true / unit:g}"
    for (name, unit), value, error, true in zip(
        units.items(), best, errors, truth.values(), strict=True
    )
)
print(summary)

fig, (top, bottom) = plt.subplots(
    2, sharex=True, height_ratios=[3, 1], figsize=(7, 5.2), layout="constrained"
)
fine = np.linspace(0, bursts[-1], 500)
expected, curves = flipped(bursts, *best), flipped(fine, *best)
bars = shot_noise(expected)
for k, name in enumerate(("left spin, driven", "right spin")):
    points = {"marker": "os"[k], "markersize": 3, "linestyle": "", "color": f"C{k}"}
    top.errorbar(1e6 * bursts, measured[k], bars[k], label=name, **points)
    top.plot(1e6 * fine, curves[k], color=f"C{k}", linewidth=1)
    bottom.plot(1e6 * bursts, (measured[k] - expected[k]) / bars[k], **points)
top.plot([], [], "k", linewidth=1, label="fit")
top.text(0.02, 0.97, summary.replace("+/-", "±"), transform=top.transAxes, va="top", size="small")
top.set(ylabel=f"fraction of {SHOTS} shots read as ↓", ylim=(0, 1.12), yticks=np.linspace(0, 1, 6))
top.legend(loc="upper right", frameon=False, fontsize="small")
bottom.axhspan(-1, 1, color="0.92", zorder=0)
bottom.set(xlabel="burst length (µs)", ylabel="residual /\nerror bar", ylim=(-4, 4))
plt.show()
