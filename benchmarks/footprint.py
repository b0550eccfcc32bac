"""Import time, and time and memory on ten million devices. Each runs in a fresh process."""

import os
import statistics
import subprocess
import sys

from .timing import duration, row

_IMPORT = """
import time
start = time.perf_counter()
import qutip
middle = time.perf_counter()
import qutip_dqd
print(middle - start, time.perf_counter() - start)
"""

# A Device keeps a private copy of each array. The caller's are dropped here, so inputs count once.
_SCALE = """
import time
import qutip_dqd as dqd
from benchmarks.four_levels import ANGLES, random_devices

def peak():
    # Unlike getrusage, this does not start from the parent's peak.
    return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])

before = peak()
device = dqd.Device(rabi=1.0, **random_devices({count}))
steps = [dqd.Pulse("left", angle=ANGLES[0]), dqd.Pulse("right", angle=ANGLES[1])]
start = time.perf_counter()
result = dqd.outcomes(device, steps)
print(time.perf_counter() - start, peak(), before, 4 * device.T1.nbytes + result.nbytes)
"""


def _numbers(script):
    # An installed package has its bytecode cached, so let this one have it too.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True, env=environment
    )
    return [float(word) for word in done.stdout.split()]


def import_time():
    runs = [_numbers(_IMPORT) for _ in range(7)]
    alone, both = (statistics.median(times) for times in zip(*runs, strict=True))
    row("`import qutip_dqd`", "`import qutip`", (alone, None), (both, None), at_most=1.1)


def ten_million():
    if sys.platform != "linux":
        print("\nTen million devices: left out, as peak memory is read from Linux's /proc.")
        return
    smaller = statistics.median(_numbers(_SCALE.format(count=10**6))[0] for _ in range(5))
    seconds, peak, before, data = _numbers(_SCALE.format(count=10**7))
    missed = " MISSED" * (peak - data > 300e6)
    print(
        f"\nTen million devices: {duration(seconds)}, or {seconds / smaller:.1f}× the time of "
        f"one million. Peak memory {peak / 1e6:.0f} MB: {data / 1e6:.0f} MB of inputs and result, "
        f"and {(peak - data) / 1e6:.0f} MB more (target ≤ 300 MB{missed}), of which Python and its "
        f"imports take {before / 1e6:.0f} MB."
    )
