"""The integrals of a Gaussian noise over slices of time, with their exact covariance.

They are x = L z, for independent normal numbers z and the Cholesky factor L of the covariance. So
each slice's integral is what the earlier ones predict, plus a surprise of its own. With the
autocovariance as a sum of modes, the past reaches the future only through the modes' amplitudes.
L is therefore built and applied block by block, in time and memory that are linear in the slices.

A process has one channel, or two for offsets that are correlated.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._experiment.modes import Modes, integrals
from ..._support import progress
from ..._support.arrays import Array

# Integrals in a block, and the most numbers that a block's modes may take.
_BLOCK, _MOST_NUMBERS = 128, 2**20
# The memory is compressed once it has this many rows. What is dropped is this small.
_MOST_MEMORY, _FORGOTTEN = 320, 1e-10
# Smooth noise makes the covariance singular to rounding. The first of these fractions of each
# variance's `_sizes` with which it can be factorised is added to it.
_JITTERS = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3, 1e-1)


class _Block(NamedTuple):
    """x[rows] = recall @ memory + lower @ z[rows], where the memory stands for all earlier z."""

    rows: slice
    recall: Array
    lower: Array
    #: The next memory is this times the memory and z[rows], stacked. None keeps all of those.
    keep: Array | None


class _Partial(NamedTuple):
    """The integrals (outputs, channels) from a slice's start up to some times inside it."""

    block: int
    #: The first of the slice's own rows.
    row: int
    #: What they take from the memory and the block's earlier z, stacked.
    recall: Array
    #: Their covariance, given all that.
    surprise: Array


class Process:
    """One noise over one row of slices."""

    def __init__(
        self,
        modes: dict[tuple[int, int], Modes],
        starts: Array,
        durations: Array,
        inside: dict[int, Array],
    ) -> None:
        """Factorise the covariance.

        `modes` holds the covariance of each pair of channels. The slices are in order and do not
        overlap. `inside` gives, for some of them, times after their start at which outputs lie.
        """
        self.channels = count = max(max(pair) for pair in modes) + 1
        self._durations, self.inside = durations, inside
        unit = np.eye(count)
        rates = np.concatenate([own.rates for own in modes.values()])
        # Mode k adds later[a, k] · earlier[b, k] · exp(−rate · t) to the covariance of a and b.
        later = np.hstack(
            [np.outer(unit[a], np.ones_like(own.rates)) for (a, _), own in modes.items()]
        )
        earlier = np.hstack([np.outer(unit[b], own.weights) for (_, b), own in modes.items()])

        # Static noise has numbers of its own, so that an echo cancels it exactly.
        is_static = (rates == 0) & bool(durations.any())
        self._static = _root((later[:, is_static] @ earlier[:, is_static].T).real)
        moves = ~is_static & earlier.any(axis=0)
        self._rates, self._later, self._earlier = rates[moves], later[:, moves], earlier[:, moves]
        #: How many normal numbers a run takes: the static ones, then each slice's.
        self.size = count * (1 + len(durations) * bool(moves.any()))
        #: The variance that the jitter has added, in all.
        self.excess = 0.0

        self._blocks: list[_Block] = []
        self.partials: dict[int, _Partial] = {}
        gaps = np.maximum(np.diff(starts, append=starts[-1]) - durations, 0)
        for jitter in _JITTERS if moves.any() else ():
            with contextlib.suppress(np.linalg.LinAlgError):
                self._factorise(gaps, jitter)
                return
        if moves.any():
            raise ValueError(
                "the noise's covariance overflows. Are all numbers in one unit of time?"
            )

    def _factorise(self, gaps: Array, jitter: float) -> None:
        channels, modes = self._later.shape
        length = 2 ** max(int(math.log2(min(_BLOCK, _MOST_NUMBERS / modes) / channels)), 0)
        self._blocks, self.excess = [], 0.0
        # What each number of the memory adds to the conjugate amplitudes, at the block's start.
        amplitudes = np.zeros((0, modes), complex)
        for first in progress.each(range(0, len(gaps), length)):
            own = slice(first, min(first + length, len(gaps)))
            decay, once, twice = integrals(self._rates, self._durations[own])
            lengths, position = np.unique(gaps[own], return_inverse=True)
            gap = np.exp(-lengths[:, None] * self._rates)[position]
            feels = once[:, None] * self._later
            leaves = ((once * gap)[:, None] * self._earlier).conj()
            covariance, from_start, to_stop, across = _join(
                self._own(twice), feels, leaves, decay * gap
            )

            recall = _dot(from_start, amplitudes)
            added = jitter * self._sizes(twice).ravel() + 1e-300
            lower = np.linalg.cholesky(covariance + np.diag(added) - recall @ recall.T)
            self.excess += added.sum()
            block = _Block(slice(own.start * channels, own.stop * channels), recall, lower, None)
            for index in range(own.start, own.stop) if self.inside else ():
                if index in self.inside:
                    before = leaves[: index - first], (decay * gap)[: index - first]
                    self.partials[index] = self._partial(index, block, amplitudes, *before, jitter)

            if own.stop < len(gaps):
                amplitudes = amplitudes * across.conj()
                news = _solve(lower, _real(to_stop) - recall @ _real(amplitudes))
                amplitudes = np.vstack([amplitudes, np.ascontiguousarray(news).view(complex)])
                if len(amplitudes) > min(_MOST_MEMORY, 4 * modes):
                    keep = self._essence(amplitudes, self._durations[own].sum())
                    amplitudes = (keep @ _real(amplitudes)).view(complex)
                    block = block._replace(keep=keep)
            self._blocks.append(block)

    def _own(self, twice: Array) -> Array:
        """Return the covariance (slices, channels, channels) within each slice."""
        weights = (self._later[:, None] * self._earlier).reshape(self.channels**2, -1)
        return _dot(twice, weights.conj()).reshape(-1, self.channels, self.channels)

    def _sizes(self, twice: Array) -> Array:
        """Return the variances (slices, channels) if no modes cancelled, which set the rounding.

        The true ones all but vanish where a slice holds whole periods of a narrow peak.
        """
        return np.abs(twice) @ np.abs(self._later * self._earlier).T

    def _essence(self, amplitudes: Array, duration: float) -> Array:
        """Return orthonormal rows that span all of the memory that the future can feel."""
        felt = amplitudes / (np.abs(self._rates) + 1 / duration)
        basis, sizes, _ = linalg.qr(_real(felt), mode="economic", pivoting=True, check_finite=False)
        return basis[:, np.abs(sizes.diagonal()) > _FORGOTTEN * abs(sizes[0, 0])].T

    def _partial(
        self, index: int, block: _Block, amplitudes: Array, leaves: Array, across: Array,
        jitter: float,
    ) -> _Partial:  # fmt: skip
        """Return the rows that L would have if the slice `index` stopped at each of its outputs."""
        channels, modes = self._later.shape
        count, times, parts = len(leaves) * channels, self.inside[index], []
        # From the start of each earlier slice of the block, and of this one, to this one's start.
        spans = np.cumprod(np.vstack([np.ones(modes), across[::-1]]), axis=0)[::-1]
        arriving = (leaves * spans[1:, None].conj()).reshape(-1, modes)
        for some in np.array_split(
            times, min(1 + 8 * len(times) * modes // _MOST_NUMBERS, len(times))
        ):
            _, once, twice = integrals(self._rates, some)
            feels = (once[:, None] * self._later).reshape(-1, modes)
            added = (jitter * self._sizes(twice)[..., None] + 1e-300) * np.eye(channels)
            own = self._own(twice) + added
            parts.append((_dot(feels * spans[0], amplitudes), _dot(feels, arriving), own))
        far, near, own = map(np.concatenate, zip(*parts, strict=True))

        near = _solve(block.lower[:count, :count], near.T - block.recall[:count] @ far.T).T
        recall = np.hstack([far, near]).reshape(len(times), channels, -1)
        surprise = own - recall @ recall.swapaxes(1, 2)
        # This raises the error that asks for more jitter.
        np.linalg.cholesky(surprise)
        return _Partial(len(self._blocks), index * channels, recall, surprise)

    def surprise(self, index: int) -> Array:
        """Return the covariance (outputs, channels, channels) that earlier slices leave open."""
        if index in self.partials:
            return self.partials[index].surprise
        return np.zeros((len(self.inside[index]), self.channels, self.channels))

    def draw(self, normals: Array) -> "Draw":
        """Return the runs that `normals` (size, runs) give."""
        static, z = self._static @ normals[: self.channels], normals[self.channels :]
        whole = (self._durations[:, None, None] * static).reshape(-1, z.shape[1])
        memory, memories = z[:0], {}
        wanted = {partial.block for partial in self.partials.values()}
        for index, block in enumerate(self._blocks):
            whole[block.rows] += block.recall @ memory + block.lower @ z[block.rows]
            memory = np.vstack([memory, z[block.rows]])
            if index in wanted:
                memories[index] = memory
            memory = memory if block.keep is None else block.keep @ memory
        return Draw(self, whole.reshape(-1, *static.shape), static, z, memories)

    def pull_back(self, weights: Array) -> Array:
        """Return Lᵀ `weights`: how sums of the integrals (slices, channels, sums) depend on z."""
        out = np.empty((self.size, weights.shape[-1]))
        out[: self.channels] = self._static.T @ np.tensordot(self._durations, weights, 1)
        flat, own, later = weights.reshape(-1, out.shape[1]), out[self.channels :], None
        for block in reversed(self._blocks):
            own[block.rows] = block.lower.T @ flat[block.rows]
            memory = block.recall.T @ flat[block.rows]
            if later is not None:
                later = later if block.keep is None else block.keep.T @ later
                own[block.rows] += later[len(memory) :]
                memory += later[: len(memory)]
            later = memory
        return out


class Draw(NamedTuple):
    """Some runs of a process."""

    process: Process
    #: The integrals over the slices, (slices, channels, runs).
    whole: Array
    static: Array
    z: Array
    memories: dict[int, Array]

    def partial(self, index: int, outputs: Array, with_surprise: bool) -> Array:
        """Return the integrals (outputs, channels, runs) up to some of a slice's `outputs`.

        They take the slice's own z, so they depend on no other output, and join up with `whole`.
        """
        out = self.process.inside[index][outputs, None, None] * self.static
        if partial := self.process.partials.get(index):
            recall = partial.recall[outputs]
            flat = recall.reshape(len(recall) * len(self.static), -1)
            out += (flat @ self.memories[partial.block][: flat.shape[1]]).reshape(out.shape)
            if with_surprise:
                own = self.z[partial.row : partial.row + len(self.static)]
                out += np.linalg.cholesky(partial.surprise[outputs]) @ own
        return out


def _join(own: Array, feels: Array, leaves: Array, across: Array) -> tuple[Array, ...]:
    """Return a block's covariance (its lower half), and its `feels`, `leaves` and `across`.

    For each slice, `feels` is what it takes from the amplitudes at its start, `leaves` the
    conjugate of what it adds to them by the next start, and `across` their decay in between.
    Neighbours are joined in pairs, then those in pairs, until these refer to the block's ends.
    """
    count, channels, modes = feels.shape
    padded = 2 ** math.ceil(math.log2(count))
    nothing = np.zeros((padded - count, channels, modes))
    feels, leaves = np.concatenate([feels, nothing]), np.concatenate([leaves, nothing])
    across = np.concatenate([across, np.ones((padded - count, modes))])
    covariance, each = np.zeros((padded, channels, padded, channels)), np.arange(count)
    covariance[each, :, each] = own
    while (pairs := len(across) // 2) > 0:
        late, early = (
            feels.reshape(pairs, 2, -1, modes)[:, 1],
            leaves.reshape(pairs, 2, -1, modes)[:, 0],
        )
        halves, each = covariance.reshape(2 * (pairs, 2, late.shape[1])), np.arange(pairs)
        halves[each, 1, :, each, 0] = _dot(late, early)
        late *= across[::2, None]
        early *= across[1::2, None].conj()
        across = across[::2] * across[1::2]
    size = count * channels
    feels, leaves = (x.reshape(-1, modes)[:size] for x in (feels, leaves))
    return covariance.reshape(padded * channels, -1)[:size, :size], feels, leaves, across[0]


def _real(array: Array) -> Array:
    """Return real and imaginary parts side by side."""
    is_viewable = array.strides[-1] == array.itemsize
    return (array if is_viewable else np.ascontiguousarray(array)).view(float)


def _dot(first: Array, conjugates: Array) -> Array:
    """Return Re Σ first · second over the modes, for each row of the one and of the other."""
    return _real(first) @ _real(conjugates).swapaxes(-1, -2)


def _solve(lower: Array, right: Array) -> Array:
    return (
        linalg.solve_triangular(lower, right, lower=True, check_finite=False)
        if right.size
        else right
    )


def _root(covariance: Array) -> Array:
    """Return the Cholesky factor of one or two channels, even if they are fully correlated."""
    root = np.diag(np.sqrt(covariance.diagonal()))
    if len(root) == 2 and root[0, 0]:
        root[1, 0] = covariance[1, 0] / root[0, 0]
        unshared = covariance[1, 1] - root[1, 0] ** 2
        root[1, 1] = math.sqrt(unshared) if unshared > 1e-14 * covariance[1, 1] else 0.0
    return root
