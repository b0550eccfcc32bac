"""
What do my Rabi data say about the device?
==========================================

Simulated shots are fitted with ``curve_fit`` over ``outcomes``. The right spin is not driven, so
its slow turn measures the crosstalk. Times are in µs.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import curve_fit

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

bursts, shots = np.linspace(0.05, 3, 60), 500
truth = {"rabi": 2 * np.pi * 2.0, "T2": 1.5, "crosstalk": 0.15}
record = dqd.sample(dqd.Device(**truth), dqd.rabi("left", bursts), shots, "uu", seed=1)
measured = record.spins.mean(axis=1)  # the flipped fraction, (bursts, sides)


def model(bursts, rabi, T2, crosstalk):
    device = dqd.Device(rabi=rabi, T2=T2, crosstalk=crosstalk)
    p = dqd.outcomes(device, dqd.rabi("left", bursts), "uu")
    return np.concatenate([p[:, 2] + p[:, 3], p[:, 1] + p[:, 3]])


# The second fit takes its binomial errors from the first.
best, sigma = [12, 1, 0.1], None
for _ in range(2):
    best, covariance = curve_fit(
        model, bursts, measured.T.ravel(), best, sigma, absolute_sigma=True, bounds=(0, [99, 99, 1])
    )
    sigma = np.sqrt(model(bursts, *best) * (1 - model(bursts, *best)) / shots)
errors = np.sqrt(covariance.diagonal())
for name, value, error in zip(truth, best, errors, strict=True):
    print(f"{name} = {value:.4f} ± {error:.4f}, truly {truth[name]:.4f}")

fig, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
fine = np.linspace(0, 3, 500)
for k, side in enumerate(("left", "right")):
    bars = sigma.reshape(2, -1)[k]
    ax.errorbar(
        bursts, measured[:, k], bars, fmt="os"[k], ms=3, color=f"C{k}", label=f"{side} spin"
    )
    ax.plot(fine, model(fine, *best).reshape(2, -1)[k], color=f"C{k}", linewidth=1)
ax.set(xlabel="burst length (µs)", ylabel="flipped fraction")
ax.legend()
plt.show()
