"""Load the compiled kernel when a large request first needs it, and hand batches to it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from .._kernel import choice
from .._linear.table import Angles, Table
from .._support import progress
from .._support.arrays import Array, Real, Shape, greatest, joint_shape, padded
from .._timeline.experiment import Experiment

#: NumPy's time for one exponential of the pair, in a batch.
EXPONENTIAL_SECONDS = 1.5e-5
#: A call of the kernel does not see Ctrl-C. So many squarings take a few tenths of a second.
SQUARINGS_A_CALL = 2**20
#: With this many times for each generator of the pair, sharing its powers beats the kernel.
MANY_TIMES = 32


def with_engine(
    experiment: Experiment, exponentials: float, repeatable: bool = False
) -> Experiment:
    """Return `experiment`, set to run on the kernel if its work is worth that.

    The work is counted in `exponentials` of the pair. A result from a seed must be `repeatable`.
    """
    on_kernel = choice.is_worthwhile(exponentials * EXPONENTIAL_SECONDS, repeatable)
    return replace(experiment, on_kernel=True) if on_kernel else experiment


def load() -> ModuleType | None:
    """Return the pair's part of the kernel, or None if Numba is switched off."""
    return choice.load(f"{__package__}.kernel.batch")


def _packed(rows: Sequence[Real], shape: Shape, ndim: int) -> tuple[Array, Array]:
    """Return `rows` in one flat array, and each one's offset and strides for piece and member.

    A row is stored for each piece, or each member of `shape`, only if it differs between them.
    """
    flat, layout, offset, places = [], [], 0, {}
    for row in rows:
        # Equal sides share their arrays.
        if id(row) not in places:
            array = np.asarray(row)
            pieces = len(array) if array.ndim > ndim else 1
            members = math.prod(shape) if array.size > pieces else 1
            if array.size < pieces * members:
                array = np.broadcast_to(array, (pieces, *padded(shape, ndim)))
            flat.append(array.ravel())
            places[id(row)] = offset, members if pieces > 1 else 0, int(members > 1)
            offset += array.size
        layout.append(places[id(row)])
    return np.concatenate(flat, dtype=float), np.array(layout, np.int64)


class _Members:
    """Vectors (count, size, ...) laid out as the kernel takes them, with the members innermost.

    Batch axes that the operation does not depend on count as further vectors of a member.
    """

    def __init__(self, vectors: Array, shape: Shape) -> None:
        whole = joint_shape(vectors.shape[2:], shape)
        varies = [n > 1 for n in padded(shape, len(whole))]
        own, others = ([2 + i for i, v in enumerate(varies) if v == want] for want in (True, False))
        self._axes = [*others, 0, 1, *own]
        spread = np.broadcast_to(vectors, vectors.shape[:2] + whole)
        self._array = np.array(spread.transpose(self._axes), order="C")
        self.flat = self._array.reshape(-1)

    @property
    def vectors(self) -> Array:
        return self._array.transpose(np.argsort(self._axes))


def suits(table: Table, rotations: Angles) -> bool:
    """Return whether the kernel is there, and is quicker for a table than NumPy."""
    generators = math.prod(table.batch_shape(table.weights))
    exponentials = math.prod(table.batch_shape(table.weights, table.duration, rotations))
    shares_powers = table.terms.size == 16 and exponentials >= MANY_TIMES * generators
    is_one_map = table.length == 1 and not table.weights
    return not (is_one_map or (table.weights and shares_powers)) and load() is not None


def propagate(table: Table, rotations: Angles, uniform: bool, vectors: Array) -> Array:
    """Do as `solvers.propagate` does, for constant pieces of the pair or of one spin."""
    kernel: Any = load()
    size = table.terms.size
    rows = [*(0.0, 0.0, *rotations)[-2:], table.order]
    if table.weights:
        # A spin alone is the second.
        exchange, *rates = table.weights
        rows += [table.norm, table.duration, exchange, *[0.0] * (12 - len(rates)), *rates]
    own = joint_shape(*[matrix.shape[2:] for matrix in table.maps])
    shape = joint_shape(table.batch_shape(*rows), own)
    members, (numbers, layout) = _Members(vectors, shape), _packed(rows, shape, table.ndim)

    count, own = math.prod(shape), shape if math.prod(own) > 1 else own
    maps = np.empty((len(table.maps), size, size, *padded(own, table.ndim)))
    for index, matrix in enumerate(table.maps):
        maps[index] = matrix
    # A stiff piece takes one squaring for each doubling of its norm.
    doublings = math.log2(1 + greatest(table.norm) * greatest(table.duration))
    cost = max(count, 8) * (8 + doublings if table.weights else 1)
    most = max(int(SQUARINGS_A_CALL / min(cost, 1e300)), 1)
    for first in progress.each(range(0, table.length, most)):
        length = min(most, table.length - first)
        flat = maps.reshape(-1, math.prod(own))
        kernel.propagate(numbers, layout, length, size, uniform, flat, members.flat, count)
        layout[:, 0] += length * layout[:, 1]
    return members.vectors
