"""Load the compiled kernel when a large request first needs it, and hand batches to it."""

import importlib
import math
import sys
from collections.abc import Sequence
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from .._experiment.pieces import PerSpin, Pieces
from .._support import progress
from .._support.arrays import Array, Real, Shape, greatest, joint_shape, padded
from .equations import SpinRates
from .generator import Generator, Space

#: A request of more exponentials of the pair than this runs on the kernel. NumPy takes some tens
#: of milliseconds for them, which is far less than loading Numba does.
LARGE = 4096
# A call of the kernel does not see Ctrl-C, so it is kept to a few tenths of a second.
_SQUARINGS_A_CALL = 2**20


@cache
def load() -> ModuleType:
    """Return the kernel, and say so if it has to be compiled first."""
    with progress.untimed():
        from numba.core import event

        class Announcer(event.Listener):
            said = False

            def on_start(self, _: Any) -> None:
                if not self.said:
                    self.said = True
                    print(
                        "qutip_dqd: compiling the kernel for large requests. That takes a few "
                        "seconds, and is cached for next time.",
                        file=sys.stderr,
                    )

            def on_end(self, _: Any) -> None:
                pass

        with event.install_listener("numba:compile", Announcer()):
            return importlib.import_module(f"{__package__}.kernel.batch")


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


def _turn_rows(space: Space, turns: PerSpin) -> list[Real]:
    """Return the turns of the first and the second index. A spin alone is the second."""
    return [turns[0] if space.size == 16 else 0.0, turns[space.spins[-1]]]


def cross(rates: Generator, pieces: Pieces, turns: PerSpin, vectors: Array) -> Array:
    """Do as `constant.cross` does, for `vectors` (count, size, ...)."""
    space = rates.space
    spins = space.spins[0], space.spins[-1]
    terms = [("exchange", None), *[(name, side) for side in spins for name in SpinRates._fields]]
    rows = [*_turn_rows(space, turns), rates.norm, rates.time]
    rows += [rates.rates.get(term, 0.0) for term in terms]
    shape = joint_shape(*map(pieces.batch_shape, rows))
    members, (numbers, layout) = _Members(vectors, shape), _packed(rows, shape, pieces.ndim)
    is_pair, count = space.size == 16, math.prod(shape)

    # A stiff piece takes one squaring for each doubling of its norm.
    cost = max(count, 8) * (8 + math.log2(1 + greatest(rates.norm) * greatest(rates.time)))
    most = max(int(_SQUARINGS_A_CALL / min(cost, 1e300)), 1)
    for first in progress.each(range(0, pieces.length, most)):
        length = min(most, pieces.length - first)
        load().cross(numbers, layout, length, is_pair, space.uniform, members.flat, count)
        layout[:, 0] += length * layout[:, 1]
    return members.vectors


def multiply(
    space: Space, bank: Array, order: Sequence[int], turns: PerSpin, vectors: Array
) -> Array:
    """Do as `constant.multiply` does."""
    rows = _turn_rows(space, turns)
    shape = joint_shape(bank.shape[3:], *[np.shape(row)[1:] for row in rows])
    members = _Members(vectors, shape)
    numbers, layout = _packed(rows, shape, bank.ndim - 3)
    flat = np.array(np.broadcast_to(bank, bank.shape[:3] + shape), order="C").reshape(-1)
    load().multiply(
        numbers,
        layout,
        np.array(order, np.int64),
        flat,
        space.size,
        members.flat,
        math.prod(shape),
    )
    return members.vectors
