"""Replace tones by constant pieces, where each of very many members has a period of its own.

The rule is the commutator-free Magnus rule of order four (Blanes and Moan, "Fourth- and
sixth-order commutator-free Magnus integrators for linear and non-linear dynamical systems"): a
slice is two halves, each with a mixture of the weights at the slice's two Gauss nodes. Where
constant pieces have a compiled shortcut, some hundreds of them cost less than one period does.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._support.arrays import Array, magnitude, nonzero, padded, plus
from . import plan
from .table import Table

_NODE = math.sqrt(3) / 6


def slice_counts(table: Table) -> Array:
    """Return how many slices each piece needs. Its waveforms have no envelopes."""
    speed = table.norm + sum(table.terms.norm(tone.amplitudes) for tone in table.waveforms)
    speed = speed + max(np.max(magnitude(tone.frequency)) for tone in table.waveforms)
    radians = np.asarray(speed * table.duration)
    radians = radians.reshape(len(radians) if radians.ndim > table.ndim else 1, -1).max(axis=1)
    counts = np.ceil(np.clip(radians / plan.MAGNUS_RADIANS, 1, 1e15)).astype(int)
    return np.broadcast_to(counts, table.length)


def constant_tables(table: Table, counts: Array, most: int) -> Iterator[Table]:
    """Yield constant pieces that do what `table` does, about `most` at a time."""
    rows = np.repeat(np.arange(table.length), 2 * counts)
    halves = np.arange(len(rows)) - np.searchsorted(rows, rows)
    column, most = (-1, *padded((), table.ndim)), 2 * max(most // 2, 1)
    for first in range(0, len(rows), most):
        own, half = rows[first : first + most], halves[first : first + most].reshape(column)
        part = table.take(own)
        width = part.duration / counts[own].reshape(column)
        middle, weights, norm = part.clock + (half // 2 + 0.5) * width, part.weights, part.norm
        for amplitudes, frequency, *_ in part.waveforms:
            # The first half leans to the earlier node, and the second to the later one.
            apart = frequency * width * _NODE * (2 * (half % 2) - 1)
            mixture = (np.cos(apart) + 4j * _NODE * np.sin(apart)) * np.exp(1j * frequency * middle)
            weights = tuple(
                plus(weight, (amplitude * mixture).real) if nonzero(amplitude) else weight
                for weight, amplitude in zip(weights, amplitudes, strict=True)
            )
            norm = norm + 1.01 * table.terms.norm(amplitudes)
        start = part.start + half * width / 2
        yield part._replace(
            start=start, duration=width / 2, weights=weights, norm=norm, waveforms=()
        )
