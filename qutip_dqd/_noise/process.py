"""The moments of a Gaussian noise over slices of time, with their exact covariance.

A slice of length h has two: m = ∫ η dt and s = ∫ (2t/h − 1) η dt. Together they are x = L z, for
independent normal numbers z and the Cholesky factor L of their covariance. So each is what the
earlier ones predict, plus a surprise of its own.

With c(t) = Re Σ w exp(−rt), the covariance of a moment i with one j of an earlier slice is

    C_ij = Re Σ_modes takes_i · exp(−r · (start_i − stop_j)) · gives_j.

The past thus reaches the future only through one amplitude for each mode. L is therefore built and
applied block by block, in time and memory that are linear in the slices.

A process has one channel, or two for offsets that are correlated. A slice's R rows of x are m for
each channel, and then s. The first axis of most arrays is that of the M members.
"""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._spectra.modes import Modes
from .._spectra.phi import phi
from .._support import progress
from .._support.arrays import Array

# Rows in a block, and the most numbers that a block's modes may take.
_BLOCK, _MAX_NUMBERS = 128, 2**19
# The memory is compressed once it has this many rows. What is dropped is this small.
_MAX_MEMORY, _FORGOTTEN = 320, 1e-10
# Smooth noise makes the covariance singular to rounding. The first of these fractions of each
# variance with which it can be factorised is added to it.
_JITTERS = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3, 1e-1)


class _Span(NamedTuple):
    """The factors of C for some slices in a row. Any axes in front count several such spans."""

    #: The lower half of C among its rows, (M, rows, rows).
    covariance: Array
    #: What they take from the amplitudes at its start, and give to those at its stop.
    takes: Array
    gives: Array
    #: exp(−r · its length), (M, 1, modes).
    decay: Array

    def joined(self) -> "_Span":
        """Return one span from 2ᵏ of them along the first axis, by joining neighbours in pairs."""
        while len(self.takes) > 1:
            early, late = (_Span(*[array[k::2] for array in self]) for k in (0, 1))
            between = _dot(late.takes, early.gives)
            self = _Span(
                np.block([[early.covariance, 0 * between], [between, late.covariance]]),
                np.concatenate([early.takes, late.takes * early.decay], axis=-2),
                np.concatenate([early.gives * late.decay, late.gives], axis=-2),
                early.decay * late.decay,
            )
        return _Span(*[array[0] for array in self])


class _CholeskyRows(NamedTuple):
    """x[rows] = recall @ memory + lower @ z[rows], where the memory stands for all earlier z."""

    rows: slice
    recall: Array
    lower: Array
    #: The next memory is this times the memory and z[rows], stacked. None keeps all of those.
    keep: Array | None = None


class Partial(NamedTuple):
    """The rows that L would have if a slice stopped early, at each of T outputs."""

    block: int
    #: What they take from the memory and the block's earlier z, stacked: (M, T, R, those).
    recall: Array
    #: Their covariance, given all that: (M, T, R, R).
    surprise: Array


class Process:
    """One noise over n slices, for M members."""

    def __init__(
        self, modes: dict[tuple[int, int], Modes], durations: Array, inside: dict[int, Array]
    ) -> None:
        """Factorise the covariance, for slices of the `durations` (n, M).

        `modes` holds c(t) for each pair of channels. `inside` gives, for some slices, the times
        (M, T) after their start at which outputs lie.
        """
        self.channels = max(max(pair) for pair in modes) + 1
        self._durations, self._inside, unit = durations, inside, np.eye(self.channels)
        weights, rates = Modes.joined(list(modes.values()))
        pairs = np.repeat(list(modes), [len(own.rates) for own in modes.values()], axis=0)
        # Mode k adds later[a, k] · earlier[b, k] · exp(−rate · t) to the covariance of a and b.
        later, earlier = unit[:, pairs[:, 0]], unit[:, pairs[:, 1]] * weights

        # Static noise has numbers of its own, so that an echo cancels it exactly.
        self._static = _root((later[:, rates == 0] @ earlier[:, rates == 0].T).real)
        moves = (rates != 0) & (weights != 0)
        self._rates, self._later, self._earlier = rates[moves], later[:, moves], earlier[:, moves]
        #: How many normal numbers a run takes: the static ones, then each slice's.
        self.size = self.channels * (1 + 2 * len(durations) * bool(moves.any()))
        #: The variance that the jitter has added in all, (M,).
        self.excess = np.zeros(durations.shape[1])
        self._blocks: list[_CholeskyRows] = []
        self.partials: dict[int, Partial] = {}
        for self._jitter in _JITTERS if moves.any() else ():
            with contextlib.suppress(np.linalg.LinAlgError):
                self._factorise()
                return
        if moves.any():
            raise ValueError("the noise's covariance overflows. Are all numbers in one unit?")

    def _spans(self, durations: Array) -> tuple[_Span, Array]:
        """Return the span of each slice alone, and the jitter (..., R) in its covariance."""
        lengths, position = np.unique(durations, return_inverse=True)
        h, position = lengths[:, None], position.reshape(durations.shape)
        decay, first, second, third, fourth = phi(-h * self._rates, 4)
        # ∫ exp(−rt) dt with the weights 1 and 2t/h − 1. Seen from the stop, the second one is odd.
        once = np.stack([h * first, h * (first - 2 * second)], axis=1)[:, :, None]
        takes, gives = once * self._later, once * self._earlier * [[[1]], [[-1]]]
        # ∬ exp(−r |t − t'|) dt dt' with each weight twice. With one of each it vanishes.
        twice = 2 * h[:, None] ** 2 * np.stack([second, 4 * (third - fourth) - second], axis=1)
        within = np.einsum("hpk,abk->hpab", twice, self._later[:, None] * self._earlier).real
        covariance = within[:, :, :, None] * np.eye(2)[:, None, :, None]

        # Rounding follows the size of the modes, which can cancel where a line has whole periods.
        rows = 2 * self.channels
        sizes = np.abs(twice[:, 0]) @ np.abs(self._later * self._earlier).T
        added = self._jitter * np.tile(sizes, 2) + 1e-300
        covariance = covariance.reshape(-1, rows, rows) + added[..., None] * np.eye(rows)
        shape = len(h), rows, -1
        factors = covariance, takes.reshape(shape), gives.reshape(shape), decay[:, None]
        return _Span(*[array[position] for array in factors]), added[position]

    def _factorise(self) -> None:
        (count, members), rows, modes = self._durations.shape, 2 * self.channels, len(self._rates)
        length = 2 ** max(int(math.log2(min(_BLOCK, _MAX_NUMBERS / modes) / rows)), 0)
        self._blocks, self.excess, stop = [], np.zeros(members), 0
        # What each number of the memory adds to the amplitudes, at the block's start.
        amplitudes = np.zeros((members, 0, modes), complex)
        # Each block is a power of 2 long.
        rest = [2**k for k in reversed(range(length.bit_length())) if count % length & 2**k]
        for size in progress.each([length] * (count // length) + rest):
            first, stop = stop, stop + size
            durations = self._durations[first:stop]
            spans, added = self._spans(durations)
            self.excess += added.sum(axis=(0, 2))
            whole = spans.joined()
            recall = _dot(whole.takes, amplitudes)
            lower = np.linalg.cholesky(whole.covariance - recall @ recall.swapaxes(1, 2))
            block = _CholeskyRows(slice(first * rows, stop * rows), recall, lower)
            for index in self._inside.keys() & range(first, stop):
                before = _Span(*[array[: index - first] for array in spans])
                self.partials[index] = self._partial(self._inside[index], block, amplitudes, before)

            if stop < count:
                amplitudes = amplitudes * whole.decay
                news = _solve(lower, whole.gives.view(float) - recall @ amplitudes.view(float))
                amplitudes = np.hstack([amplitudes, news.view(complex)])
                if amplitudes.shape[1] > min(_MAX_MEMORY, 4 * modes):
                    block = block._replace(keep=self._essence(amplitudes, durations.sum(axis=0)))
                    amplitudes = (block.keep @ amplitudes.view(float)).view(complex)
            self._blocks.append(block)

    def _essence(self, amplitudes: Array, durations: Array) -> Array:
        """Return orthonormal rows that span all of the memory that the future can feel."""
        felt = amplitudes / (np.abs(self._rates) + 1 / (durations[:, None, None] + 1e-100))
        found = [linalg.qr(own, mode="economic", pivoting=True) for own in felt.view(float)]
        sizes = np.abs([triangle.diagonal() for _, triangle, _ in found])
        rank = (sizes > _FORGOTTEN * sizes[:, :1]).sum(axis=1).max()
        return np.array([basis[:, :rank].T for basis, _, _ in found])

    def _partial(
        self, times: Array, block: _CholeskyRows, amplitudes: Array, before: _Span
    ) -> Partial:
        """Return the rows for a slice that stops at `times`, and follows the spans `before`."""
        members, rows, modes = len(times), 2 * self.channels, len(self._rates)
        # From the start of each earlier slice of the block, and of this one, to this one's start.
        decays = np.vstack([before.decay, np.ones((1, members, 1, modes))])[::-1].cumprod(0)[::-1]
        gives = (before.gives * decays[1:]).swapaxes(0, 1).reshape(members, -1, modes)
        sources, parts = np.hstack([amplitudes * decays[0], gives]), []
        most = max(_MAX_NUMBERS // (8 * modes * members), 1)
        for first in range(0, times.shape[1], most):
            spans, _ = self._spans(times[:, first : first + most])
            parts.append((spans.covariance, _dot(spans.takes.reshape(members, -1, modes), sources)))
        own, known = map(np.hstack, zip(*parts, strict=True))

        far, near = np.split(known.swapaxes(1, 2), [amplitudes.shape[1]], axis=1)
        count = near.shape[1]
        near = _solve(block.lower[:, :count, :count], near - block.recall[:, :count] @ far)
        recall = np.hstack([far, near]).swapaxes(1, 2).reshape(*times.shape, rows, -1)
        surprise = own - recall @ recall.swapaxes(2, 3)
        # This raises the error that asks for more jitter.
        np.linalg.cholesky(surprise)
        return Partial(len(self._blocks), recall, surprise)

    def draw(self, normals: Array, members: Any = slice(None)) -> "Draw":
        """Return the runs that `normals` (members, size, runs) give."""
        static, z = self._static @ normals[:, : self.channels], normals[:, self.channels :]
        durations = self._durations[:, members].T
        x = np.zeros((len(z), durations.shape[1] * 2 * self.channels, z.shape[-1]))
        memory, memories = z[:, :0], {}
        wanted = {partial.block for partial in self.partials.values()}
        for index, (rows, recall, lower, keep) in enumerate(self._blocks):
            x[:, rows] = lower[members] @ z[:, rows]
            if index:
                x[:, rows] += recall[members] @ memory
            memory = np.hstack([memory, z[:, rows]])
            if index in wanted:
                memories[index] = memory
            memory = memory if keep is None else keep[members] @ memory
        x = x.reshape(*durations.shape, 2, self.channels, -1)
        if self._static.any():
            x[:, :, 0] += durations[..., None, None] * static[:, None]
        return Draw(self, members, x, static, z, memories)

    def pull_back(self, weights: Array) -> Array:
        """Return Lᵀ `weights`: how sums of the moments (M, n, 2, channels, sums) depend on z."""
        out = np.empty((len(weights), self.size, weights.shape[-1]))
        on_static = np.einsum("nm,mncs->mcs", self._durations, weights[:, :, 0])
        out[:, : self.channels] = self._static.T @ on_static
        flat, on_z = weights.reshape(len(out), -1, out.shape[-1]), out[:, self.channels :]
        on_next = None
        for rows, recall, lower, keep in reversed(self._blocks):
            on_z[:, rows] = lower.swapaxes(1, 2) @ flat[:, rows]
            on_memory = recall.swapaxes(1, 2) @ flat[:, rows]
            if on_next is not None:
                on_next = on_next if keep is None else keep.swapaxes(1, 2) @ on_next
                on_z[:, rows] += on_next[:, on_memory.shape[1] :]
                on_memory += on_next[:, : on_memory.shape[1]]
            on_next = on_memory
        return out


class Draw(NamedTuple):
    """Some runs of a process, for some of its members."""

    process: Process
    members: Any
    #: (members, n, 2, channels, runs).
    moments: Array
    static: Array
    z: Array
    memories: dict[int, Array]

    def partial(self, index: int, outputs: Array, times: Array, whole: bool) -> tuple[Array, Array]:
        """Return the moments of a slice that stops at the `times` of some of its `outputs`.

        They are (columns, 2, channels, runs), and come with their surprise (columns, R, R). They
        include it if they are to be `whole`. It then takes the slice's own z, so that they depend
        on no other output, and join up with `moments`.
        """
        rows = 2 * self.process.channels
        out = np.zeros((*times.shape, rows, self.static.shape[-1]))
        out[:, :, : rows // 2] = times[..., None, None] * self.static[:, None]
        surprise = np.zeros((*times.shape, rows, rows))
        if partial := self.process.partials.get(index):
            recall, surprise = (x[self.members][:, outputs] for x in partial[1:])
            flat = recall.reshape(len(recall), times.shape[1] * rows, -1)
            out += (flat @ self.memories[partial.block][:, : flat.shape[-1]]).reshape(out.shape)
            if whole:
                out += np.linalg.cholesky(surprise) @ self.z[:, None, index * rows :][:, :, :rows]
        return out.reshape(times.size, 2, rows // 2, -1), surprise.reshape(-1, rows, rows)


def _dot(first: Array, second: Array) -> Array:
    """Return Re Σ first · second over the modes, for each row of the one and of the other."""
    return first.conj().view(float) @ second.view(float).swapaxes(-1, -2)


def _solve(lower: Array, right: Array) -> Array:
    """Return lower⁻¹ right, for each member."""
    out = np.empty(right.shape)
    for k in range(len(out) if out.size else 0):
        out[k] = linalg.solve_triangular(lower[k], right[k], lower=True, check_finite=False)
    return out


def _root(covariance: Array) -> Array:
    """Return the Cholesky factor of one or two channels, even if they are fully correlated."""
    root = np.diag(np.sqrt(covariance.diagonal()))
    if len(root) == 2 and root[0, 0]:
        root[1, 0] = covariance[1, 0] / root[0, 0]
        unshared = covariance[1, 1] - root[1, 0] ** 2
        root[1, 1] = math.sqrt(unshared) if unshared > 1e-14 * covariance[1, 1] else 0.0
    return root
