"""The state that dv/dt = v · A ends in, or its mean over time, for a stack of members.

It solves v · A = 0, with one equation replaced by the trace. A member goes on to the next of three
steps only if it needs to:

1. Gauss's elimination, with an estimate of its error.
2. Refinement by residuals that have twice the digits, which copes with rates 10¹³ apart.
3. The propagator's mean over a very long time, which also serves if the state is not unique.
"""

import math
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._support import progress, tiling
from .._support.arrays import Array
from . import double_double
from .double_double import DoubleDouble

_ROUNDING = 2e-16
#: With a larger estimate of the error, a matrix cannot be told from a singular one.
_SINGULAR = 0.02
#: A very long time, in units of the fastest rate: its product with the rounding is about 1e-10.
_LONG_IF_EXACT, _LONG_IF_ROUNDED = 1e18, 1e7


class Stationary(NamedTuple):
    """The equations of some members. All arrays have those along their first axis."""

    #: A, (members, n, n).
    matrices: Array
    #: (members, n): for each column, the sum of the magnitudes that were rounded to give it.
    sizes: Array
    #: Returns A with twice the digits for the members with these numbers, if that is possible.
    exactly: Callable[[Array], DoubleDouble] | None
    #: Whether what is conserved is so to all those digits.
    is_exact: bool
    #: (members, n): 1 for the populations, and 0 for the rest.
    trace: Array
    #: (members, n): the initial states, or None for any state with a trace of 1.
    start: Array | None
    #: (members, n): which elements the caller reads.
    is_read: Array

    def keeps_trace(self) -> bool:
        """Return whether no member loses or gains probability, beyond rounding."""
        gains = np.abs(self.matrices @ self.trace[..., None])[..., 0]
        return bool((gains <= 1e-12 * (self.sizes * self.trace).sum(axis=1, keepdims=True)).all())

    def solve(self, always_refine: bool) -> tuple[Array, Array, Array]:
        """Return the states (members, n), their errors, and how far they depend on the start."""
        members, size = self.trace.shape
        # Each column is one equation. Scaling it by a power of two rounds nothing.
        scales = np.ldexp(1.0, -np.frexp(np.maximum(self.sizes, 1e-300))[1])
        replaced = self.trace * (np.arange(size) == self.trace.argmax(axis=1)[:, None])
        system = self._bordered(self.matrices, scales, slice(None), 1.0)
        traces = 1.0 if self.start is None else (self.start * self.trace).sum(axis=1, keepdims=True)
        target = replaced * traces

        # What a random rounding of each equation would do is solved along with the state.
        roundings = np.cos(np.outer([1.0, 2.3], np.arange(1, size + 1) ** 2)) * _ROUNDING
        solved = _solved(
            system, np.concatenate([target[:, None], roundings + 0 * target[:, None]], 1)
        )
        vectors, errors = solved[:, 0], np.nan_to_num(np.abs(solved[:, 1:]).max(axis=(1, 2)), nan=1)
        is_singular = errors > _SINGULAR
        errors *= target.any(axis=1)

        largest = np.abs(vectors[~is_singular] * self.is_read[~is_singular]).max(initial=0.0)
        allowed = 0.0 if always_refine else min(1e-11, 1e-10 * largest)
        chosen = np.flatnonzero((errors > allowed) & ~is_singular)
        if self.exactly and len(chosen):
            high, low = self.exactly(chosen)
            exact = DoubleDouble(
                *map(self._bordered, (high, low), [scales] * 2, [chosen] * 2, (1.0, 0.0))
            )
            vectors[chosen], errors[chosen] = _refined(exact, target[chosen], vectors[chosen])
            is_singular[chosen] = ~(errors[chosen] < 1e-12)

        spreads, rest = np.zeros(members), np.flatnonzero(is_singular)
        most = max(tiling.CACHED_NUMBERS // size**2, 1)
        for first in progress.each(range(0, len(rest), most)):
            chosen = rest[first : first + most]
            vectors[chosen], errors[chosen], spreads[chosen] = self._in_the_long_run(chosen)
        return vectors, errors, spreads

    def _bordered(self, matrices: Array, scales: Array, chosen: Array | slice, one: float) -> Array:
        """Scale the equations, and replace the first population's by `one` times the trace."""
        system, trace = matrices * scales[chosen, None], self.trace[chosen]
        rows = np.flatnonzero(trace.any(axis=1))
        system[rows, :, trace[rows].argmax(axis=1)] = one * trace[rows]
        return system

    def _in_the_long_run(self, chosen: Array) -> tuple[Array, Array, Array]:
        """Do as `solve` for some members, by the mean propagator."""
        matrices, trace = self.matrices[chosen], self.trace[chosen]
        generator = self.exactly(chosen) if self.exactly else DoubleDouble(matrices, 0 * matrices)
        norms = np.maximum(self.sizes[chosen].max(axis=1), np.abs(matrices).sum(axis=2).max(axis=1))
        unit = np.ldexp(1.0, -np.frexp(norms)[1])[:, None, None]
        count = math.ceil(math.log(_LONG_IF_EXACT if self.is_exact else _LONG_IF_ROUNDED, 3))
        means = double_double.long_means(DoubleDouble(generator.high * unit, generator.low * unit))
        for _ in progress.each(range(count)):
            next(means)
        before, mean = (change + np.eye(trace.shape[1]) for change in islice(means, 2))

        is_read = self.is_read[chosen, None]
        if self.start is None:
            # If the state is unique, any initial element leads to its own trace times that state.
            vectors = (trace[:, None] @ mean)[:, 0] / np.maximum(trace.sum(axis=1)[:, None], 1)
            spreads = np.abs((mean - trace[..., None] * vectors[:, None]) * is_read).max(
                axis=(1, 2)
            )
            return vectors, spreads, spreads
        start = self.start[chosen, None]
        drifts = np.abs(start @ (mean - before) * is_read).max(axis=(1, 2))
        # A state that still moves may end anywhere.
        errors = np.where(drifts > (1e-9 if self.is_exact else 1e-7), 1.0, drifts)
        return (start @ mean)[:, 0], errors, 0 * errors


def _solved(systems: Array, targets: Array) -> Array:
    """Return x with x @ `systems` = `targets` (members, count, n); NaN for a singular member."""
    systems, targets = systems.swapaxes(1, 2), targets.swapaxes(1, 2)
    try:
        return np.linalg.solve(systems, targets).swapaxes(1, 2)
    except np.linalg.LinAlgError:
        with np.errstate(all="ignore"):
            is_regular = np.linalg.slogdet(systems)[0] != 0
        out = np.full(targets.shape, np.nan, np.result_type(systems, targets))
        out[is_regular] = np.linalg.solve(systems[is_regular], targets[is_regular])
        return out.swapaxes(1, 2)


def _refined(system: DoubleDouble, target: Array, vectors: Array) -> tuple[Array, Array]:
    """Return the `vectors` corrected until they stop changing, and their last corrections."""
    for _ in range(12):
        progress.check()
        residual = double_double.residual(vectors[:, None], system, target[:, None])
        corrections = np.nan_to_num(_solved(system.high, residual)[:, 0], nan=1.0)
        vectors, errors = vectors + corrections, np.abs(corrections).max(axis=1)
        if errors.max() < 1e-15:
            break
    return vectors, errors
