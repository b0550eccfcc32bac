"""Draw a Gaussian noise over slices of time, from the Cholesky factor of its exact covariance.

In a slice of length h, the noise η has the *moments* m = ∫ η dt and s = ∫ (2t/h − 1) η dt. All of
them together are x = L z, for independent standard normal numbers z and the Cholesky factor L of
their covariance C. So each is what the earlier ones predict, plus an *innovation* of its own.

The autocovariance is a sum of K exponentials, the *modes*, which makes C semiseparable: across any
time, Cᵢⱼ = Re Σₖ Uᵢₖ Vⱼₖ for a later i and an earlier j (see `covariance`). The past thus reaches
the future only through K *amplitudes*. L is built and applied block by block, in linear time:

    x[block] = prediction · memory + lower · z[block].

The *memory* is all earlier z, or fewer orthonormal combinations of them that fix the amplitudes.

A process has one *channel*, or two for offsets that are correlated. A slice's R rows of x are m for
each channel, and then s for each. M counts members, n slices and T output times.

A *member* is one set of parameters in a batch. A *run* is one realisation of the noise.

A `Segment` is the part of C for some slices in a row: the `covariance` among its rows, `u` as seen
from its start and `v` from its stop, (M, rows, K), and each mode's `decay` over its length.
`single_slices` gives one for each slice, along a first axis, and `joined` makes one of them all.
`sum_over_modes` is Re Σₖ. A view as floats puts real and imaginary parts side by side.

`Modes` holds the `weights` w and `rates` r of an autocovariance Re Σ w exp(−rt), and its `joined`
strings several together. A mode with r = 0 is *static*. The *jitter* is the fraction of each
variance that is added to keep C positive. An *output* is a time at which the spins' state is
wanted. `chunks(n, k)` cuts range(n) into slices of at most k, and at least 1.
"""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._spectra.modes import Modes
from .._support import progress
from .._support.arrays import Array
from .._support.tiling import chunks
from .covariance import ChannelModes, Segment, single_slices, sum_over_modes

# Rows in a block, at which matrix products are efficient; and the most rows times modes, 8 MB.
_BLOCK_ROWS, _MAX_ENTRIES = 128, 2**19
# The memory is compressed once it is longer than this, or than twice the 2K numbers that can
# matter. What is dropped has less than this share of the largest effect.
_MAX_MEMORY, _COMPRESSION_TOLERANCE = 320, 1e-10
# Smooth noise makes C singular to rounding. The first of these fractions of each variance with
# which it can be factorised is added to it.
_JITTERS = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3, 1e-1)
# A static channel that shares all but this fraction of its variance is fully correlated.
_ROUNDING = 1e-14


class _CholeskyBlock(NamedTuple):
    """Some `rows` of L. The matrices have the M members along their first axis."""

    rows: slice
    prediction: Array
    lower: Array
    #: The next memory is this times the memory and z[rows], stacked. None keeps all of those.
    compression: Array | None = None


class _EarlyStop(NamedTuple):
    """The rows that L would have if one slice stopped early, at each of T outputs."""

    #: The number of the slice's block.
    block: int
    #: It multiplies the memory and the block's earlier z, stacked: (M, T, R, those).
    prediction: Array
    #: The covariance of the innovation, (M, T, R, R).
    innovation: Array


class Process:
    """One noise over n slices, for M members."""

    def __init__(
        self, modes: dict[tuple[int, int], Modes], durations: Array, outputs: dict[int, Array]
    ) -> None:
        """Factorise the covariance, for slices of the `durations` (n, M).

        `modes` holds the autocovariance for each pair of channels. `outputs` gives, under the
        numbers of some slices, the times (M, T) after their start at which outputs lie.
        """
        self.channels = max(max(pair) for pair in modes) + 1
        self._durations, self._outputs = durations, outputs
        weights, rates = Modes.joined(list(modes.values()))
        counts = [len(of_pair.rates) for of_pair in modes.values()]
        later, earlier = np.repeat(list(modes), counts, axis=0).T  # each mode's two channels
        unit = np.eye(self.channels)
        # ⟨η_a(t) η_b(0)⟩ = Re Σₖ later[a, k] · earlier[b, k] · exp(−rates[k] · t), for the channels
        # a and b.
        all_modes = ChannelModes(rates, later=unit[:, later], earlier=unit[:, earlier] * weights)

        # Static noise has normal numbers of its own, so that an echo cancels it exactly.
        static = all_modes.take(rates == 0)
        self._static_factor = _singular_cholesky((static.later @ static.earlier.T).real)
        self._modes = all_modes.take((rates != 0) & (weights != 0))
        fluctuates = len(self._modes.rates) > 0
        #: How many normal numbers a run takes: the static ones, then R for each slice.
        self.size = self.channels * (1 + 2 * len(durations) * fluctuates)
        #: The variance that the jitter has added to each slice's moments, (n, M).
        self.added_variance = np.zeros(durations.shape)
        self.early_stops: dict[int, _EarlyStop] = {}
        self._blocks: list[_CholeskyBlock] = []
        if not fluctuates:
            return
        for jitter in _JITTERS:
            with contextlib.suppress(np.linalg.LinAlgError):
                self._factorise(jitter)
                return
        raise ValueError("the noise's covariance overflows. Are all numbers in one unit?")

    def _block_slices(self) -> list[slice]:
        """Return the slices of each block. Their number is a power of 2, as `joined` needs."""
        max_rows = min(_BLOCK_ROWS, _MAX_ENTRIES / len(self._modes.rates))
        max_length = max(max_rows / (2 * self.channels), 1)
        blocks, first, count = [], 0, len(self._durations)
        while first < count:
            length = 2 ** int(math.log2(min(max_length, count - first)))
            blocks.append(slice(first, first + length))
            first += length
        return blocks

    def _factorise(self, jitter: float) -> None:
        """Build the blocks of L, or raise a `LinAlgError` if the `jitter` is too small."""
        (count, members), modes = self._durations.shape, len(self._modes.rates)
        rows_per_slice, self._blocks = 2 * self.channels, []
        # What each number of the memory adds to the amplitudes at the block's start.
        amplitudes = np.zeros((members, 0, modes), complex)  # (M, memory, K)
        for slices in progress.each(self._block_slices()):
            durations = self._durations[slices]
            singles, added = single_slices(self._modes, durations, jitter)
            self.added_variance[slices] = added.sum(axis=2)
            segment = singles.joined()

            prediction = sum_over_modes(segment.u, amplitudes)  # (M, rows, memory)
            lower = np.linalg.cholesky(segment.covariance - prediction @ prediction.swapaxes(1, 2))
            rows = slice(slices.start * rows_per_slice, slices.stop * rows_per_slice)
            block = _CholeskyBlock(rows, prediction, lower)
            for index in self._outputs.keys() & range(slices.start, slices.stop):
                earlier = singles.take(slice(index - slices.start))
                self.early_stops[index] = self._early_stop(
                    index, block, amplitudes, earlier, jitter
                )

            if slices.stop < count:
                # Move the amplitudes to the block's stop, and add those of its own z.
                amplitudes = amplitudes * segment.decay
                unexplained = segment.v.view(float) - prediction @ amplitudes.view(float)
                amplitudes = np.hstack([amplitudes, _solve_lower(lower, unexplained).view(complex)])
                # K complex amplitudes are 2K numbers, and 4K is twice that.
                if amplitudes.shape[1] > min(_MAX_MEMORY, 4 * modes):
                    compression = self._compression(amplitudes, durations.sum(axis=0))
                    amplitudes = (compression @ amplitudes.view(float)).view(complex)
                    block = block._replace(compression=compression)
            self._blocks.append(block)

    def _compression(self, amplitudes: Array, block_time: Array) -> Array:
        """Return orthonormal rows (M, rank, memory) that span the `amplitudes`, by pivoted QR."""
        # A mode acts on the next block for the shorter of its lifetime and `block_time` (M,).
        time = block_time[:, None, None]
        effects = amplitudes * time / (1 + np.abs(self._modes.rates) * time)
        factors = [linalg.qr(x, mode="economic", pivoting=True) for x in effects.view(float)]
        pivots = np.abs([triangle.diagonal() for _, triangle, _ in factors])
        rank = (pivots > _COMPRESSION_TOLERANCE * pivots[:, :1]).sum(axis=1).max()
        return np.array([basis[:, :rank].T for basis, _, _ in factors])

    def _early_stop(
        self, index: int, block: _CholeskyBlock, amplitudes: Array, earlier: Segment, jitter: float
    ) -> _EarlyStop:
        """Return the rows of L for slice `index`, if it stops at each of its outputs.

        It follows the `earlier` slices of its `block`, at whose start the `amplitudes` hold.
        """
        times = self._outputs[index]  # (M, T)
        members, memory, modes = amplitudes.shape

        # 1. Move the amplitudes, and V of each earlier slice, to the start of this one.
        decays = np.vstack([earlier.decay, np.ones((1, members, 1, modes))])
        from_each_start = decays[::-1].cumprod(axis=0)[::-1]
        v = (earlier.v * from_each_start[1:]).swapaxes(0, 1).reshape(members, -1, modes)
        past = np.hstack([amplitudes * from_each_start[0], v])  # (M, memory + earlier rows, K)

        # 2. The covariance of the shortened slice with itself, and with that past. An output takes
        # about 8 complex numbers for each mode.
        parts = []
        for outputs in chunks(times.shape[1], _MAX_ENTRIES // (8 * modes * members)):
            short, _ = single_slices(self._modes, times[:, outputs], jitter)
            with_past = sum_over_modes(short.u.reshape(members, -1, modes), past)
            parts.append((short.covariance, with_past))
        covariance, with_past = map(np.hstack, zip(*parts, strict=True))

        # 3. One more step of Cholesky's method: from the earlier rows of x to their z.
        on_memory, with_rows = np.split(with_past.swapaxes(1, 2), [memory], axis=1)
        rows = slice(with_rows.shape[1])
        unexplained = with_rows - block.prediction[:, rows] @ on_memory
        on_z = _solve_lower(block.lower[:, rows, rows], unexplained)
        prediction = np.hstack([on_memory, on_z]).swapaxes(1, 2)
        prediction = prediction.reshape(*times.shape, 2 * self.channels, -1)
        innovation = covariance - prediction @ prediction.swapaxes(2, 3)
        np.linalg.cholesky(innovation)  # This raises the error that asks for more jitter.
        return _EarlyStop(len(self._blocks), prediction, innovation)

    def realise(self, normals: Array, members: Any = slice(None)) -> "Realisation":
        """Return the runs that the `normals` (members, size, runs) give."""
        static = self._static_factor @ normals[:, : self.channels]
        z, durations = normals[:, self.channels :], self._durations[:, members].T
        x = np.zeros((len(z), durations.shape[1] * 2 * self.channels, z.shape[-1]))
        memory, memories = z[:, :0], {}
        blocks_with_outputs = {stop.block for stop in self.early_stops.values()}
        for number, (rows, prediction, lower, compression) in enumerate(self._blocks):
            x[:, rows] = lower[members] @ z[:, rows]
            if number:
                x[:, rows] += prediction[members] @ memory
            memory = np.hstack([memory, z[:, rows]])
            if number in blocks_with_outputs:
                memories[number] = memory
            if compression is not None:
                memory = compression[members] @ memory
        moments = x.reshape(*durations.shape, 2, self.channels, -1)
        if self._static_factor.any():
            moments[:, :, 0] += durations[..., None, None] * static[:, None]
        return Realisation(self, members, moments, static, z, memories)

    def gradients_by_normals(self, by_moments: Array) -> Array:
        """Turn gradients by the moments, (M, n, 2, channels, F), into those by z, (M, size, F).

        That is the product with Lᵀ: `realise`, backwards. F counts the differentiated functions.
        """
        members, features = len(by_moments), by_moments.shape[-1]
        out = np.empty((members, self.size, features))
        by_static = np.einsum("nm,mncf->mcf", self._durations, by_moments[:, :, 0])
        out[:, : self.channels] = self._static_factor.T @ by_static

        # `by_x` is the gradient with respect to x, and so on.
        by_x, by_z = by_moments.reshape(members, -1, features), out[:, self.channels :]
        by_next_memory = None
        for rows, prediction, lower, compression in reversed(self._blocks):
            by_z[:, rows] = lower.swapaxes(1, 2) @ by_x[:, rows]
            by_memory = prediction.swapaxes(1, 2) @ by_x[:, rows]
            if by_next_memory is not None:
                if compression is not None:
                    by_next_memory = compression.swapaxes(1, 2) @ by_next_memory
                by_z[:, rows] += by_next_memory[:, by_memory.shape[1] :]
                by_memory += by_next_memory[:, : by_memory.shape[1]]
            by_next_memory = by_memory
        return out


class Realisation(NamedTuple):
    """Some runs of a process, for some of its members."""

    process: Process
    members: Any
    #: (members, n, 2, channels, runs), with m before s.
    moments: Array
    #: The static part of η, (members, channels, runs), and the numbers (members, n · R, runs).
    static: Array
    z: Array
    #: For each block that has outputs, its memory and its z, stacked.
    memories: dict[int, Array]

    def stopped_early(
        self, index: int, outputs: Array, times: Array, with_innovation: bool
    ) -> tuple[Array, Array]:
        """Return the moments of slice `index`, if it stops at some of its `outputs`.

        Those lie at the `times` (members, outputs) after its start, and each entry is a *column*.
        The moments are (columns, 2, channels, runs), and come with the covariance (columns, R, R)
        of their innovation. Where that is included, it takes the slice's own z, so that the moments
        depend on no other output, and join up with those of the whole slice.
        """
        channels, runs = self.static.shape[1:]
        rows = 2 * channels
        x = np.zeros((*times.shape, rows, runs))
        x[:, :, :channels] = times[..., None, None] * self.static[:, None]
        innovation = np.zeros((*times.shape, rows, rows))
        if stop := self.process.early_stops.get(index):
            prediction = stop.prediction[self.members][:, outputs]
            innovation = stop.innovation[self.members][:, outputs]
            past = self.memories[stop.block][:, : prediction.shape[-1]]
            x += (prediction.reshape(len(x), len(outputs) * rows, -1) @ past).reshape(x.shape)
            if with_innovation:
                z = self.z[:, None, index * rows : (index + 1) * rows]
                x += np.linalg.cholesky(innovation) @ z
        return x.reshape(times.size, 2, channels, runs), innovation.reshape(-1, rows, rows)


def _solve_lower(lower: Array, right: Array) -> Array:
    """Return lower⁻¹ · right, for each member."""
    out = np.empty(right.shape)
    for k in range(len(out) if out.size else 0):
        out[k] = linalg.solve_triangular(lower[k], right[k], lower=True, check_finite=False)
    return out


def _singular_cholesky(covariance: Array) -> Array:
    """Return the Cholesky factor of one or two channels, even if they are fully correlated."""
    factor = np.diag(np.sqrt(covariance.diagonal()))
    if len(factor) == 2 and factor[0, 0]:
        factor[1, 0] = covariance[1, 0] / factor[0, 0]
        unshared = covariance[1, 1] - factor[1, 0] ** 2
        factor[1, 1] = math.sqrt(unshared) if unshared > _ROUNDING * covariance[1, 1] else 0.0
    return factor
