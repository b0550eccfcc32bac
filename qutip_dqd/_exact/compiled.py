"""Load the compiled kernel when a large request first needs it, and hand batches to it."""

import importlib
import math
import sys
from collections.abc import Sequence
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .._experiment.pieces import PerSpin, Pieces
from .._support import progress
from .._support.arrays import Array, Real, Shape, joint_shape, padded
from .generator import Generator, Space, Term, matrices

#: A request of more exponentials of the pair than this runs on the kernel. NumPy takes some tens
#: of milliseconds for them, which is far less than loading Numba does.
LARGE = 4096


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
            return importlib.import_module(f"{__package__}.kernel")


class _Pattern(NamedTuple):
    """Where a sum of terms has entries, as `kernel.cross` takes it."""

    first: Array
    sources: Array
    shares: Array
    factors: Array


@cache
def _pattern(space: Space, terms: tuple[Term, ...]) -> _Pattern:
    table = matrices(space, terms)
    targets, sources = np.nonzero(table.any(axis=0).T)
    entry, term = np.nonzero(table[:, sources, targets].T)
    return _Pattern(
        np.searchsorted(targets, np.arange(space.size + 1)).astype(np.uint32),
        sources.astype(np.uint32),
        np.stack([entry, term], axis=1).astype(np.uint32, order="C"),
        table[term, sources[entry], targets[entry]],
    )


@cache
def _planes(space: Space) -> Array:
    """Return (spins, planes, 2): the components x and y that a turn of each spin mixes."""
    about_z = matrices(space, tuple(("z", side) for side in space.spins))
    return np.array([np.argwhere(matrix > 0) for matrix in about_z], np.int64)


def _packed(rows: Sequence[Real], shape: Shape, ndim: int) -> tuple[Array, Array]:
    """Return `rows` in one flat array, and each one's offset and strides for piece and member.

    A row is stored for each piece, or each member of `shape`, only if it differs between them.
    """
    flat, layout, offset = [], [], 0
    for row in map(np.asarray, rows):
        pieces = len(row) if row.ndim > ndim else 1
        members = math.prod(shape) if row.size > pieces else 1
        if row.size < pieces * members:
            row = np.broadcast_to(row, (pieces, *padded(shape, ndim)))
        flat.append(row.ravel())
        layout.append((offset, members if pieces > 1 else 0, int(members > 1)))
        offset += row.size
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
    return [turns[space.spins[0]], turns[space.spins[-1]]]


def cross(rates: Generator, pieces: Pieces, turns: PerSpin, vectors: Array) -> Array:
    """Do as `constant.cross` does, for `vectors` (count, size, ...)."""
    space = rates.space
    rows = [*_turn_rows(space, turns), rates.norm, rates.time, *rates.rates.values()]
    shape = joint_shape(*map(pieces.batch_shape, rows))
    members, pattern = _Members(vectors, shape), _pattern(space, tuple(rates.rates))
    numbers, layout = _packed(rows, shape, pieces.ndim)
    load().cross(
        numbers, layout, pieces.length, _planes(space), *pattern, members.flat, math.prod(shape)
    )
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
        _planes(space),
        flat,
        space.size,
        members.flat,
        math.prod(shape),
    )
    return members.vectors
