"""
Tunnelling to the detectors, and detection times
================================================

The paper's figure of ρ33 and ρ34 (Sec. III C): the probabilities that both electrons have been
detected, as ↑↑ and as ↑↓. The singlet is turned by π/2 on the left and π/8 on the right. Each
electron then tunnels out of its dot at the rate W_T, and out of its channel at W_E = 10/ns. The
slower rate sets the pace, and the pulses alone set the final values.
"""

import matplotlib.pyplot as plt
import numpy as np

import qutip_dqd as dqd

plt.style.use("tableau-colorblind10")

steps = dqd.turnstile(np.pi / 2, np.pi / 8)
after = np.linspace(0, 5, 401)  # ns
states = {"X↑X↓": r"$\rho_{34}$: left ↑, right ↓", "X↑X↑": r"$\rho_{33}$: both ↑"}

fig, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
for tunnel_rate, dashes in ((9.9, "--"), (1.0, "-")):
    device = dqd.Device(rabi=0.02, tunnel_rate=tunnel_rate, exit_rate=10, travel_time=0.1)
    tlist = dqd.esr_time(device, steps) + device.travel_time + after
    fast = dqd.solve(device, steps, tlist)
    slow = dqd.solve(device, steps, tlist[::20], method="mesolve")
    for state, colour in zip(states, ("C0", "C1"), strict=True):
        ax.plot(after, fast.population(state), dashes, color=colour)
        ax.plot(after[::20], slow.population(state), "o", color=colour, markersize=3.5)
    ax.plot([], [], dashes, color="black", label=f"tunnel rate $W_T$ = {tunnel_rate:g}/ns")
for (state, name), colour in zip(states.items(), ("C0", "C1"), strict=True):
    ax.text(5, fast.population(state)[-1] + 0.015, name, color=colour, ha="right")
ax.plot([], [], "ko", markersize=3.5, label="mesolve")
ax.set(xlabel="time since the exits opened (ns)", ylabel="probability that both are detected")
ax.set_ylim(top=0.39)
ax.legend(loc="lower right")

# %%
# In a single run, each detector clicks at a random time. ``sample`` draws those times, and
# ``detection_time_pdf`` gives their exact density. Electrons that reach a channel early wait there
# until its exit opens, so each side's density starts with a jump.

device = dqd.Device(rabi=0.02, tunnel_rate=dqd.Pair(1, 4), exit_rate=10, travel_time=0.2)  # ns
arrivals = dqd.sample(device, steps, 5000, seed=1).arrival_times
panels = {
    "left": ("Left click, $W_T$ = 1/ns", arrivals[:, 0]),
    "right": ("Right click, $W_T$ = 4/ns", arrivals[:, 1]),
    "both": ("The later of the two", arrivals.max(axis=1)),
}
tlist, bins = np.linspace(0, 2.5, 1000), np.linspace(0, 2.5, 26)

fig, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for ax, (target, (title, times)) in zip(axes, panels.items(), strict=True):
    density = np.histogram(times, bins)[0] / (len(times) * np.diff(bins))
    ax.stairs(density, bins, fill=True, color="C4", label=f"{len(times)} shots")
    ax.plot(tlist, dqd.detection_time_pdf(device, tlist, target), color="black", label="exact")
    ax.set(title=title, xlabel="time after the release (ns)", xlim=(0, 2.5))
axes[2].axvline(dqd.mean_detection_time(device), color="C1", linestyle="--", label="mean")
axes[0].set_ylabel("probability density (1/ns)")
axes[2].legend(fontsize="small")
plt.show()
