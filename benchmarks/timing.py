"""Time two things side by side, and report one row of the table."""

import statistics
import time
from typing import NamedTuple

import numpy as np


class Timed(NamedTuple):
    seconds: float
    value: object


def race(*functions, rounds=7, budget=0.15):
    """Return each function's median time and its value.

    They take turns, so that a change in the machine's load falls on all alike. A first call, which
    is not counted, compiles whatever needs it.
    """
    values = [function() for function in functions]
    samples = [[] for _ in functions]
    for _ in range(rounds):
        for function, times in zip(functions, samples, strict=True):
            stop = time.perf_counter() + budget
            while True:
                start = time.perf_counter()
                function()
                times.append(time.perf_counter() - start)
                if start + times[-1] > stop:
                    break
    return [Timed(statistics.median(t), v) for t, v in zip(samples, values, strict=True)]


def error(value, reference):
    return float(np.abs(np.asarray(value) - reference).max())


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


HEADER = (
    "| Workload | Baseline | Its time | Its error | Our time | Our error | Ratio | Target |\n"
    "|---|---|---|---|---|---|---|---|"
)


def row(workload, baseline, theirs, ours, faster=None, at_most=None):
    """Print a row. `theirs` and `ours` are (seconds, error or None).

    The target is to be `faster` times faster, or to take `at_most` that many times as long.
    """
    speedup = theirs[0] / ours[0]
    ratio = max(speedup, 1 / speedup)
    shown = f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"
    cells = [workload, baseline]
    for seconds, wrong in (theirs, ours):
        cells += [duration(seconds), "–" if wrong is None else f"{wrong:.0e}"]
    cells.append(shown + (" as long" if speedup < 1 else " faster"))
    if at_most:
        cells.append(f"≤ {at_most:g}× as long" + " MISSED" * (speedup * at_most < 1))
    else:
        cells.append(f"{faster:,}×" + " MISSED" * (speedup < faster) if faster else "–")
    print("| " + " | ".join(cells) + " |", flush=True)
