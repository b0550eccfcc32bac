"""The scale and the ticks of a time axis, as objects that pickle with their figure.

An experiment's two *stages* are the time before the electrons' release and the time after it.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.ticker import Formatter, Locator, MaxNLocator

#: Each is a thousandth of the one before.
_UNITS = ("s", "ms", "µs", "ns", "ps", "fs")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
#: Times in this range have short labels, and need no power of ten.
_SHORT_FROM, _SHORT_TO = 0.01, 1e4
#: This share of the axis before the release has no ticks, which leaves room for that of "+0".
_GAP = 0.06


def prefix(span: float, unit: str) -> tuple[float, str]:
    """Return the factor for the tick labels of times up to `span`, and the text for their unit.

    A `unit` of time gets another SI prefix, as in (1e9, " (ns)"). Any other gets a power of ten.
    """
    # span · 1000 ** thousands is from 0.5 to 500.
    thousands = -math.floor(math.log10(span * 2) / 3) if span else 0
    spelled = unit.replace("us", "µs").replace("μs", "µs")  # The Greek mu becomes the micro sign.
    if spelled in _UNITS:
        index = _UNITS.index(spelled)
        shown_index = min(max(index + thousands, 0), len(_UNITS) - 1)
        return 1000.0 ** (shown_index - index), f" ({_UNITS[shown_index]})"
    if _SHORT_FROM <= span < _SHORT_TO or not thousands:
        return 1.0, f" ({unit})" if unit else ""
    exponent = str(-3 * thousands).translate(_SUPERSCRIPTS)
    return 1000.0**thousands, f" (10{exponent} {unit}".rstrip() + ")"


@dataclass(frozen=True)
class TwoStages:
    """A scale on which the time `before` the release is as wide as the time `after` it.

    `forward` maps times to positions x from −1 to 1, with the release at 0, and `inverse` back.
    """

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
        """Return the times of the ticks, for the range that is in view."""
        assert self.axis is not None
        first, last = sorted(self.axis.get_view_interval())
        release = self.stages.release
        # The view's width in positions x, and the latest time before the release that may have a
        # tick.
        width = self.stages.forward(last) - self.stages.forward(first)
        last_before = min(last, self.stages.inverse(-_GAP * width))
        since_release = _round_numbers(max(first - release, 0), last - release)
        return [*_round_numbers(first, last_before), *[release + time for time in since_release]]


def _round_numbers(low: float, high: float) -> list[float]:
    """Return up to six evenly spaced round numbers from `low` to `high`."""
    if high <= low:
        return []
    # MaxNLocator takes a span below 1e-14, such as femtoseconds in seconds, for none.
    decade = 10.0 ** math.floor(math.log10(high - low))
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low / decade, high / decade)
    rounding = 1e-9 * (high - low)
    return [tick * decade for tick in ticks if low - rounding <= tick * decade <= high + rounding]


class TimeLabels(Formatter):
    """Times multiplied by `factor`; from `release` on, the time since then, by `late_factor`."""

    def __init__(self, factor: float, release: float = math.inf, late_factor: float = 1.0) -> None:
        self.factor, self.release, self.late_factor = factor, release, late_factor

    def __call__(self, x: float, pos: int | None = None) -> str:
        if x < self.release:
            return f"{x * self.factor:.10g}"
        # Subtracting the release costs digits.
        return f"+{(x - self.release) * self.late_factor:.5g}"
