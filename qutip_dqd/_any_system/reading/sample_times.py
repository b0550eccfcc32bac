"""The times at which signals are sampled, so that a fit misses no pulse that it promises to find.

A *piece* is the time between two switches, and a *signal* is a coefficient or an operator function.
A signal's *knots* are times at which it is known to change its form. Its *breakpoints* are the
numbers that it holds, as candidates for such times. The samples are taken

- at all output times;
- at even steps of less than a thousandth of the whole run, and of less than ``max_step``;
- on both sides of each breakpoint, at distances that fall geometrically to the rounding of time.

The user describes a piece by a `Hint`, and the `Coverage` holds what concerns the whole run. A
signal `is_quick` if it is evaluated on arrays, and else takes one call for each time. The *batch*
holds the arrays of parameters, by their names.

So a pulse is found if it holds an output time, is wider than a step, or begins or ends at a
breakpoint.

A *rounding* of a time is the spacing of doubles there. A piece's *period* is the time after which
its signals repeat, or None.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._support import tiling
from ..._support.arrays import Array
from .. import limits
from .batch import Batch
from .breakpoints import numbers_among
from .signals import Signal

#: The even steps in the whole run or in a period, and the fewest in a piece.
_STEPS, _MIN_STEPS = 1280, 32
#: A step is this share of the narrowest pulse that must be found, whose ends may be very flat.
_SHARE_OF_A_PULSE = 0.75
#: The distances from a breakpoint, in steps. The last is below the rounding of any time.
_DISTANCES = 0.125 ** np.arange(1, 17)
#: With more breakpoints than the first number, single calls take only the four widest distances and
#: the closest. With more than the second, all signals take only the closest.
_MANY_BREAKPOINTS, _VERY_MANY_BREAKPOINTS = 100, 4096
#: The most breakpoints that are also read as fractions of a period.
_MAX_FRACTIONS = 64
#: A time within so many roundings of a breakpoint may fall on either side of it.
_BREAKPOINT_ROUNDINGS = 8
#: The user's switch may lie so many roundings away from where the operators have it.
_SWITCH_ROUNDINGS = 16
#: The golden ratio's fraction. Its multiples spread evenly, and avoid round numbers.
GOLDEN = (math.sqrt(5) - 1) / 2
#: Two times in each decade, for any unit of time: where a steady state's signals are looked at.
_DECADES = GOLDEN * np.logspace(-15, 30, 91)


class Hint(NamedTuple):
    """A piece as the user describes it."""

    start: float
    stop: float
    period: float | None
    #: The switches within it, if it joins several of the user's pieces.
    switches: tuple[float, ...] = ()


class Coverage(NamedTuple):
    """What the samples of all pieces depend on."""

    #: The output times, in rising order.
    times: Array
    #: The length of the whole run.
    duration: float
    #: QuTiP's option: the width of the narrowest pulse that must be found, or 0 if none is given.
    max_step: float = 0.0
    #: Whether a period must go on after the run, as for a steady state.
    is_endless: bool = False


def endless_times(signals: list[Signal]) -> Array:
    """Return rising times from 0 on: in every decade, and beside and between all breakpoints."""
    held = [times for signal in signals for times in (*signal.knots, *signal.breakpoints)]
    points = np.unique(np.concatenate([_DECADES, *held]))
    points = points[(points > 0) & (points <= _DECADES[-1])]
    closest = _BREAKPOINT_ROUNDINGS * np.spacing(points)
    between = (points[1:] + points[:-1]) / 2
    return np.sort(np.concatenate([[0.0], points - closest, points + closest, between]))


class SampleTimes:
    """The times of one piece.

    Attributes
    ----------
    origin : float
        The time from which the fit counts: the start if there is a period, and else 0.
    tick : float
        The rounding that comes of counting from the origin.
    fit_stop : float
        The end of what is fitted: that of the first period, or else of the piece.
    earliest, latest : float
        The bounds of all samples. They lie `_SWITCH_ROUNDINGS` inside the piece.
    knots, breakpoints : ndarray
        Those within the piece, in rising order.
    """

    def __init__(self, signals: list[Signal], batch: Batch, hint: Hint, coverage: Coverage) -> None:
        """Find the bounds, the knots and the breakpoints of the piece `hint`.

        `signals` are those that vary in time, each with the `names` of its arrays in the `batch`.
        """
        self._signals, self._hint, self._coverage = signals, hint, coverage
        start, stop, period, switches = hint
        self._duration = stop - start
        self.origin = start if period else 0.0
        self.tick = math.ulp(abs(start) + period) if period else 0.0
        self.fit_stop = start + period if period else stop
        self.earliest = start + min(_SWITCH_ROUNDINGS * math.ulp(start), self._duration / 2)
        self.latest = stop - min(_SWITCH_ROUNDINGS * math.ulp(stop), self._duration / 2)

        self.knots = self._inside(np.array(switches), *[k for s in signals for k in s.knots])
        # The values of the batch that the signals depend on are breakpoints too.
        parameters = [batch.arrays[name] for signal in signals for name in signal.names]
        held = [numbers for signal in signals for numbers in signal.breakpoints]
        # `numbers_among` gives their real values with both signs.
        numbers = np.concatenate([numbers_among(parameters), *held])
        self.breakpoints = self._inside(numbers, self._in_first_period(numbers))

    def _inside(self, *times: Array) -> Array:
        """Return those of the `times` that lie in the piece, in rising order and each once."""
        joined = np.concatenate(times)
        inside = np.sort(joined[(self.earliest < joined) & (joined < self.latest)])
        # This is np.unique, in a third of its time.
        return np.concatenate([inside[:1], inside[1:][inside[1:] != inside[:-1]]])

    def _in_first_period(self, numbers: Array) -> Array:
        """Return the times in the first period that `numbers` may stand for."""
        start, _, period, _ = self._hint
        if not period:
            return np.zeros(0)
        # A number may be a time within the period, or a fraction of it, as a duty cycle is.
        fractions = numbers[(numbers > 0) & (numbers < 1)][:_MAX_FRACTIONS]
        phases = np.append(numbers[(numbers > 0) & (numbers < period)], fractions * period)
        # A function may count its periods from the start of the piece, or from t = 0.
        return start + np.append(phases, (phases - start) % period)

    def usual(self) -> Array:
        """Return all times in rising order, but for those that ``max_step`` asks for."""
        start, stop, period, _ = self._hint
        count = max(math.ceil(_STEPS * self._duration / self._coverage.duration), _MIN_STEPS)
        step = self._duration / count
        parts = [start + step * (np.arange(count) + GOLDEN), self._beside_breakpoints(step)]
        if period:
            # Even steps through the piece might all fall on one phase. So take each phase in the
            # first period, and in one of the later ones.
            phases = (np.arange(_STEPS) + GOLDEN) / _STEPS
            periods = np.floor(np.arange(_STEPS) * GOLDEN % 1 * self._duration / period)
            parts += [start + phases * period, start + (periods + phases) * period]
            # In the first period the knots are edges of the fit. Later ones must be checked.
            knots = self.knots[max(self.knots.searchsorted(self.fit_stop) - 1, 0) :]
            parts.append((knots[1:] + knots[:-1]) / 2)
        outputs = self._coverage.times
        times = self._inside(*parts, outputs[slice(*outputs.searchsorted([start, stop]))])
        # The fit needs at least one sample, also in a piece that is only a few roundings long.
        return times if len(times) and times[0] < self.fit_stop else np.array([start])

    def _beside_breakpoints(self, step: float) -> Array:
        """Return times on both sides of the breakpoints, and of the piece's ends.

        `step` is the spacing of the even samples, and the unit of the distances.
        """
        points = np.append(self.breakpoints, [self._hint.start, self.fit_stop, self._hint.stop])
        distances, between = step * _DISTANCES, np.zeros(0)
        if len(points) > _VERY_MANY_BREAKPOINTS:
            # Only the closest distance, and one time halfway between neighbouring points.
            distances, between = distances[-1:], (points[1:] + points[:-1]) / 2
        elif len(points) > _MANY_BREAKPOINTS and not all(s.is_quick for s in self._signals):
            distances = distances[[0, 1, 2, 3, -1]]
        closest = _BREAKPOINT_ROUNDINGS * np.maximum(np.spacing(np.abs(points)), self.tick)
        distances = np.maximum(distances, closest[:, None])  # (points, distances)
        return np.concatenate(
            [points[:, None] + distances, points[:, None] - distances, between], axis=None
        )

    def for_max_step(self, at_once: int) -> Iterator[Array]:
        """Yield the further times that ``max_step`` asks for, `at_once` in each array."""
        step, whole_run = _SHARE_OF_A_PULSE * self._coverage.max_step, self._coverage.duration
        is_finer = 0 < step < whole_run / _STEPS
        # Only a function of the user's can hide a pulse. Other signals have known knots.
        if not (is_finer and any(signal.has_user_function for signal in self._signals)):
            return
        if whole_run / step > limits.SAMPLES:
            raise ValueError(
                f"options['max_step'] = {self._coverage.max_step:.6g} asks for "
                f"{whole_run / step:.1e} samples of the operators, over the limit of "
                f"{limits.SAMPLES:.0e}. Leave it out, and put the time of each brief pulse in "
                "args, tlist or switches"
            )
        for chunk in tiling.chunks(math.floor(self._duration / step), at_once):
            yield self._hint.start + step * (np.arange(chunk.start, chunk.stop) + GOLDEN)
