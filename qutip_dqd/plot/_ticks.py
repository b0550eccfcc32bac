"""The scale and the ticks of a time axis, as objects that pickle with their figure."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.ticker import Formatter, Locator, MaxNLocator

_PREFIXES = ("s", "ms", "µs", "ns", "ps", "fs")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def prefix(span: float, unit: str) -> tuple[float, str]:
    """Return the factor for tick labels, and the text that names their unit."""
    power = -math.floor(math.log10(span * 2) / 3) if span else 0
    known = unit.replace("us", "µs").replace("μs", "µs")
    if known in _PREFIXES:
        given = _PREFIXES.index(known)
        shown = min(max(given + power, 0), len(_PREFIXES) - 1)
        return 1000.0 ** (shown - given), f" ({_PREFIXES[shown]})"
    if 0.01 <= span < 1e4 or not power:
        return 1.0, f" ({unit})" if unit else ""
    return 1000.0**power, f" (10{str(-3 * power).translate(_RAISED)} {unit}".rstrip() + ")"


@dataclass(frozen=True)
class TwoStages:
    """A scale on which the time `before` the release is as wide as the time `after` it."""

    release: float
    before: float
    after: float

    def forward(self, time: Any) -> Any:
        return (time - self.release) / np.where(time < self.release, self.before, self.after)

    def inverse(self, x: Any) -> Any:
        return self.release + x * np.where(x < 0, self.before, self.after)


class TwoStageTicks(Locator):
    """Round times up to the release, and round times since the release after it."""

    def __init__(self, stages: TwoStages) -> None:
        self.stages = stages

    def __call__(self) -> list[float]:
        assert self.axis is not None
        first, last = sorted(self.axis.get_view_interval())
        release, forward = self.stages.release, self.stages.forward
        # The gap leaves room for the label of the release itself.
        early_end = min(last, self.stages.inverse(-0.06 * (forward(last) - forward(first))))
        late = _round_numbers(max(first - release, 0), last - release)
        return [*_round_numbers(first, early_end), *[release + time for time in late]]


def _round_numbers(low: float, high: float) -> list[float]:
    if high <= low:
        return []
    # MaxNLocator takes a span below 1e-14, such as femtoseconds in seconds, for none.
    decade = 10.0 ** math.floor(math.log10(high - low))
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low / decade, high / decade)
    slack = 1e-9 * (high - low)
    return [tick * decade for tick in ticks if low - slack <= tick * decade <= high + slack]


class TimeLabels(Formatter):
    """Times multiplied by `factor`; from `release` on, the time since then, by `late_factor`."""

    def __init__(self, factor: float, release: float = math.inf, late_factor: float = 1.0) -> None:
        self.factor, self.release, self.late_factor = factor, release, late_factor

    def __call__(self, x: float, pos: int | None = None) -> str:
        if x < self.release:
            return f"{x * self.factor:.10g}"
        # Subtracting the release costs digits.
        return f"+{(x - self.release) * self.late_factor:.5g}"
