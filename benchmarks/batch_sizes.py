"""The time of a batch against its size, which should have no cliffs."""

import timeit
import warnings
from functools import partial

import numpy as np

import qutip_dqd as dqd

from .timing import duration, race

MHZ = 2 * np.pi
SILICON = dqd.Device(
    rabi=2 * MHZ, larmor=dqd.Pair(18_200 * MHZ, 18_250 * MHZ), T1=5e4, T2=40, crosstalk=0.3,
    decoherence="local",
)  # fmt: skip
CURVES = {
    "Equal spins": (dqd.Device(rabi=1, T1=500, T2=50, crosstalk=0.05), True),
    "Silicon with crosstalk": (SILICON, True),
    "The same, no RWA": (SILICON, False),
}
STEPS = [dqd.Pulse("left", angle=np.pi / 2), dqd.Pulse("right", angle=np.pi / 8)]
# Every other size is shown.
SIZES = [round(10 ** (k / 2)) for k in range(13)]


def _solve(device, rwa, offsets):
    with dqd.limits(threads=1):
        return dqd.outcomes(device.replace(offset=offsets), STEPS, rwa=rwa)[0]


def _seconds(device, rwa, size):
    run = partial(_solve, device, rwa, np.linspace(-0.2, 0.2, size) * device.rabi)
    if size > 10**4 and not rwa:
        with warnings.catch_warnings(action="ignore", category=dqd.CostWarning):
            return timeit.timeit(run, number=1)
    return race(run, rounds=3, budget=0.03)[0].seconds


def batch_sizes():
    _solve(*CURVES["Equal spins"], np.linspace(0, 1, 10**4))  # The process is warm.
    shown = " | ".join(f"{size:,}" for size in SIZES[::2])
    print(f"\n| Devices | {shown} | Worst cliff (target ≤ 2×) |\n|{'---|' * (len(SIZES[::2]) + 2)}")
    for name, (device, rwa) in CURVES.items():
        seconds = np.array([_seconds(device, rwa, size) for size in SIZES])
        # Each batch, against the quickest of the larger ones.
        cliff = (seconds[:-1] / np.minimum.accumulate(seconds[:0:-1])[::-1]).max()
        cells = " | ".join(map(duration, seconds[::2]))
        print(f"| {name} | {cells} | {cliff:.2f}×{' MISSED' * bool(cliff > 2)} |", flush=True)
