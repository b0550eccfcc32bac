"""Hand constant pieces of the spin pair to the compiled kernel, packed as it takes them.

A *table* holds pieces of time, each with the *weights* of the pair's terms: the exchange, and then
six rates for each spin. A *member* is one entry of the batch, which is ``...`` in shapes.

The table's `length` counts its pieces, and its `norm` bounds that of their generator. A piece may
begin with one of the instant `maps`, whose index, or −1, is the table's `order`. ``terms.size`` is
the length of a vector. A number that differs between pieces has them along one more axis, before
the `ndim` batch axes; ``batch_shape`` leaves that out. ``padded`` gives a shape leading ones.

Vectors are rows of Pauli components, and the *generator* is the matrix of their equation of motion.
The kernel exponentiates it by a Taylor series with scaling and squaring. ``kernel.propagate``
overwrites the state that it is given. ``choice.is_worthwhile`` weighs NumPy's time against that of
loading the kernel.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from .._kernel import choice
from .._linear.table import Angles, Table
from .._support import progress, tiling
from .._support.arrays import Array, Real, Shape, greatest, joint_shape, padded
from .._timeline.experiment import Experiment

#: NumPy's time for one exponential of the pair, in a batch.
EXPONENTIAL_SECONDS = 1.5e-5
#: Ctrl-C is not noticed during a call of the kernel. So many squarings of a matrix take a few
#: tenths of a second.
SQUARINGS_A_CALL = 2**20
# A piece's Taylor series costs as much as this many squarings.
_SERIES_SQUARINGS = 8
# The kernel solves up to this many members in the time of one.
_MAX_LANES = 8
# With this many durations for each generator of the pair, NumPy is quicker, as it shares powers.
_MANY_DURATIONS = 32
# The lengths of a vector: the Pauli components of one spin, and of the pair.
_SPIN_SIZE, _PAIR_SIZE = 4, 16


def with_engine(
    experiment: Experiment, exponentials: float, reproducible: bool = False
) -> Experiment:
    """Return `experiment`, set to run on the kernel if its work is worth that.

    The work is counted in `exponentials` of the pair. A result from a seed must be `reproducible`.
    """
    on_kernel = choice.is_worthwhile(exponentials * EXPONENTIAL_SECONDS, reproducible)
    return replace(experiment, on_kernel=True) if on_kernel else experiment


def load() -> ModuleType | None:
    """Return the pair's part of the kernel, or None if Numba is switched off."""
    return choice.load(f"{__package__}.kernel.batch")


def suits(table: Table, rotations: Angles) -> bool:
    """Return whether the kernel is there, and is quicker for a table than NumPy."""
    generators = math.prod(table.batch_shape(table.weights))
    exponentials = math.prod(table.batch_shape(table.weights, table.duration, rotations))
    shares_powers = table.terms.size == _PAIR_SIZE and exponentials >= _MANY_DURATIONS * generators
    is_one_map = table.length == 1 and not table.weights
    return not (is_one_map or (table.weights and shares_powers)) and load() is not None


def propagate(table: Table, rotations: Angles, uniform: bool, vectors: Array) -> Array:
    """Take `vectors` (count, size, ...) of the pair or of one spin through constant pieces.

    `rotations` are each spin's angles about z after each piece, or () for none. If `uniform`, all
    coherences decay at one rate, and otherwise each spin has a bath of its own.
    """
    kernel: Any = load()
    size = table.terms.size

    # The inputs, in the kernel's order. A spin alone is the second, beside one that is at rest.
    two_angles = (0.0, 0.0, *rotations)[-2:]  # A missing angle is 0.
    inputs = [*two_angles, table.order]
    if table.weights:
        exchange, *rates = table.weights
        first_rates = [0.0] * len(rates) if size == _SPIN_SIZE else []
        inputs += [table.norm, table.duration, exchange, *first_rates, *rates]
    map_shape = joint_shape(*[matrix.shape[2:] for matrix in table.maps])
    shape = joint_shape(table.batch_shape(*inputs), map_shape)
    members = math.prod(shape)
    numbers, layout = _packed(inputs, shape, table.ndim)

    # The instant maps are stored once, or else for every member.
    map_shape = shape if math.prod(map_shape) > 1 else map_shape
    maps = np.empty((len(table.maps), size, size, *padded(map_shape, table.ndim)))
    for index, matrix in enumerate(table.maps):
        maps[index] = matrix
    flat_maps = maps.reshape(-1, math.prod(map_shape))

    # The members lie innermost. Other batch axes of the state count as further vectors. So the
    # order is: those other axes, count and size (axes 0 and 1), and the members' axes.
    state_shape = joint_shape(vectors.shape[2:], shape)
    lengths = list(enumerate(padded(shape, len(state_shape)), 2))
    axes = [*[k for k, n in lengths if n <= 1], 0, 1, *[k for k, n in lengths if n > 1]]
    state = np.broadcast_to(vectors, vectors.shape[:2] + state_shape).transpose(axes).copy()

    # A piece takes one more squaring for each doubling of its norm. A map alone counts as one.
    doublings = math.log2(1 + greatest(table.norm) * greatest(table.duration))
    squarings = max(members, _MAX_LANES) * (_SERIES_SQUARINGS + doublings if table.weights else 1)
    for chunk in progress.each(tiling.chunks(table.length, int(SQUARINGS_A_CALL / squarings))):
        pieces = chunk.stop - chunk.start
        kernel.propagate(numbers, layout, pieces, size, uniform, flat_maps, state.ravel(), members)
        # Move each input's offset on by its stride for so many pieces.
        layout[:, 0] += pieces * layout[:, 1]
    return state.transpose(np.argsort(axes))


def _packed(inputs: Sequence[Real], shape: Shape, ndim: int) -> tuple[Array, Array]:
    """Return `inputs` in one flat array, and each one's offset and strides for piece and member.

    An input is stored for each piece, or each member of `shape`, only if it differs between them.
    The second array is (inputs, 3), and a stride is 0 where an input does not differ.
    The batch has `ndim` axes, and an input with one more has the pieces along its first.
    """
    flat, offset, layout_of = [], 0, {}
    for value in inputs:
        # Equal sides share their arrays, which are stored once.
        if id(value) in layout_of:
            continue
        array = np.asarray(value)
        pieces = len(array) if array.ndim > ndim else 1
        members = math.prod(shape) if array.size > pieces else 1
        if array.size < pieces * members:
            array = np.broadcast_to(array, (pieces, *padded(shape, ndim)))
        flat.append(array.ravel())
        layout_of[id(value)] = offset, members if pieces > 1 else 0, int(members > 1)
        offset += array.size
    layout = np.array([layout_of[id(value)] for value in inputs], np.int64)
    return np.concatenate(flat, dtype=float), layout
