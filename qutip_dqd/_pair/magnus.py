"""Replace a tone by constant pieces, where each of very many members has a period of its own.

The rule is the commutator-free Magnus rule of order four (Blanes and Moan, "Fourth- and
sixth-order commutator-free Magnus integrators for linear and non-linear dynamical systems"): a
short step is two halves, each with a mixture of the tone at the step's two Gauss nodes. On the
kernel, some hundreds of those cost less than solving one period does.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._experiment.experiment import Experiment
from .._experiment.pieces import Pieces
from .._support.arrays import Array, map_arrays, padded
from .generator import generator

# Radians in a step. The error is then below 1e-8 for each radian that the tone turns a spin.
_STEP = 0.1
#: With more steps than this for each piece, `floquet` is quicker.
MOST_STEPS = 400
_NODE = math.sqrt(3) / 6


def step_counts(experiment: Experiment, table: Pieces) -> Array:
    """Return how many steps each piece with one tone needs."""
    (tone,) = table.tones
    speed = generator(experiment, table).norm + sum(map(np.abs, (tone.frequency, *tone.drive)))
    radians = np.asarray(speed * table.duration)
    radians = radians.reshape(len(radians) if radians.ndim > table.ndim else 1, -1).max(axis=1)
    return np.broadcast_to(np.ceil(np.clip(radians / _STEP, 1, 1e15)).astype(int), table.length)


def constant_pieces(table: Pieces, counts: Array, most: int) -> Iterator[Pieces]:
    """Yield pieces with no tone that do what `table` does, about `most` at a time."""
    rows = np.repeat(np.arange(table.length), 2 * counts)
    halves = np.arange(len(rows)) - np.searchsorted(rows, rows)
    column, most = (-1, *padded((), table.ndim)), 2 * max(most // 2, 1)
    for first in range(0, len(rows), most):
        own, half = rows[first : first + most], halves[first : first + most].reshape(column)
        pieces = map_arrays(lambda a: a[own] if a.ndim > table.ndim else a, table)  # noqa: B023
        (tone,), step = pieces.tones, pieces.duration / counts[own].reshape(column)
        middle = pieces.start + (half // 2 + 0.5) * step
        # The first half leans to the earlier node, and the second to the later one.
        apart = tone.frequency * step * _NODE * (2 * (half % 2) - 1)
        mixture = np.cos(apart) + 4j * _NODE * np.sin(apart)
        wave = mixture * np.exp(1j * (tone.frequency * middle + tone.angle(pieces.phase)))
        left, right = (pieces.drive[k] + tone.drive[k] * wave for k in (0, 1))
        yield pieces._replace(
            length=len(own),
            start=pieces.start + half * step / 2,
            duration=step / 2,
            drive=(left, right),
            tones=(),
        )
