"""The variance of the phase φ = ∫ y(t) η(t) dt, for a noise η and a y that is constant in waits."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._support import progress
from .._support.arrays import Array
from .modes import Modes, phi

# Members times modes that are handled at once, which then stay in the processor's cache.
_AT_ONCE = 2**14


class Waits(NamedTuple):
    """Times that follow each other from 0, for each of M members."""

    #: (distinct, M). Wait i lasts ``durations[order[i]]``.
    durations: Array
    order: Sequence[int] = (0,)
    #: (M, T), the times up to which φ is wanted. None is the end, and then T is 1.
    times: Array | None = None

    def take(self, members: Any) -> "Waits":
        """Return the waits of some members."""
        times = None if self.times is None else self.times[members]
        return Waits(self.durations[:, members], self.order, times)

    @property
    def lengths(self) -> Array:
        """Each member's whole time."""
        return np.bincount(self.order, minlength=len(self.durations)) @ self.durations


def variance(modes: Modes, waits: Waits, signs: Any = ((1.0,),)) -> Array:
    """Return the variance (M, T) of φ, for one spin's `signs` (waits, M)."""
    members, outputs = waits.durations.shape[1], 1 if waits.times is None else waits.times.shape[1]
    signs, out = np.broadcast_to(signs, (len(waits.order), members)), np.zeros((members, outputs))
    some_modes = max(min(len(modes.rates), 8 * _AT_ONCE // outputs), 1)
    some_members = max(_AT_ONCE // (some_modes * outputs), 1)
    corners = product(range(0, members, some_members), range(0, len(modes.rates), some_modes))
    for member, mode in progress.each(list(corners)):
        rows, own = slice(member, member + some_members), slice(mode, mode + some_modes)
        part = Modes(modes.weights[own], modes.rates[own])
        out[rows] += _variance(part, waits.take(rows), signs[:, rows])
    return out


def _variance(modes: Modes, waits: Waits, signs: Array) -> Array:
    """Sum ∬ y(t) y(t') c(t − t') dt dt', wait by wait.

    A mode remembers the past as a = ∫ y(t') exp(−r (t − t')) dt'. With x = −rτ, a wait τ adds
    w (2 y²τ² φ₂(x) + 2 yτ φ₁(x) a) to the variance, and takes a to eˣ a + yτ φ₁(x).

    An echo cancels slow modes almost wholly, which rounding would not. So what they would add if
    they were static, w Y² with Y = ∫ y dt, is left out of a and of the sum, and is added last.
    """
    weights, rates = modes
    is_slow = np.abs(rates) * waits.lengths[:, None] < 1
    static = is_slow @ weights.real

    def factors(duration: Array, is_slow: Array) -> tuple[Array, ...]:
        x = -duration[:, None] * rates
        decay, first, second, third = phi(x, 3)
        # These are φ₁ − 1 and 2φ₂ − 1 for the slow modes.
        once, twice = np.where(is_slow, x * second, first), 2 * np.where(is_slow, x * third, second)
        on_area = ((is_slow * once) @ weights).real
        return decay, is_slow * x * first, once, first * weights, on_area, (twice @ weights).real

    def added(factors: tuple[Array, ...], step: Array, area: Array, memory: Array) -> Array:
        *_, on_memory, on_area, own = factors
        earlier = np.einsum("mk,mk->m", on_memory, memory).real + on_area * area
        return step * (step * own + 2 * earlier)

    of_wait = lru_cache(4)(lambda index: factors(waits.durations[index], is_slow))
    total, area, start = np.zeros((3, len(is_slow)))
    memory, times = np.zeros(is_slow.shape, complex), waits.times
    out = np.zeros(() if times is None else times.shape)
    for index, y in zip(waits.order, signs, strict=True):
        if not (duration := waits.durations[index]).any():
            continue
        if times is not None:
            m, t = np.nonzero((times > start[:, None]) & (times <= (start + duration)[:, None]))
            if len(m):
                elapsed = times[m, t] - start[m]
                more = added(factors(elapsed, is_slow[m]), y[m] * elapsed, area[m], memory[m])
                out[m, t] = total[m] + more + static[m] * (area[m] + y[m] * elapsed) ** 2
        step, (decay, loss, once, *_) = y * duration, of_wait(index)
        total += added(of_wait(index), step, area, memory)
        memory *= decay
        # As pairs of real numbers, these products take half the time.
        memory += (area[:, None] * loss.view(float) + step[:, None] * once.view(float)).view(
            complex
        )
        area, start = area + step, start + duration
    total = (total + static * area**2)[:, None]
    return total if times is None else np.where(times > start[:, None], total, out)
