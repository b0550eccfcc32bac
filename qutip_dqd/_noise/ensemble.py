"""Set up the runs of some members: their slices, their noise, and the directions that matter.

Each piece of the timeline is cut into *slices*. In one of length h, the noise η of each *source*
has the *moments* m = ∫ η dt and s = ∫ (2t/h − 1) η dt. A slice whose slope s matters is solved in
two halves, in which η is constant with the integrals m/2 − s and m/2 + s. That gives it the mean
and the slope of the true noise.

A `Process` turns standard normal numbers into the moments of one source, or of two correlated ones,
its *channels*. M counts members, n slices and T output times.

A *member* is one set of parameters in a batch. A *run* is one realisation of the noise. A *piece*
is the time between two switches of the controls. A *source* is a noisy quantity: the left or right
offset, the exchange or the drive.

`NoiseSlices` holds pieces or slices: their `starts` and `durations` (n, M), the time `stop` (M,) at
which the last ends, and each one's `piece_numbers` and `places` in its piece. Its `column(f)` is f
of each one's piece, (n, M). `Sources` holds the spectrum of each source in `densities`. `STRENGTHS`
gives, for the exchange and the drive, the size of the term that their relative noise multiplies.
The *angles* are those by which the noise rotates the spins, to first order. An *instant* step takes
no time.

`SOURCES` names all sources, and `OFFSETS` the left and the right offset, which add to the spins'
splittings. `spins` lists those that evolve, 0 (left) and 1 (right). `Sources` also has the
`correlation` of the two offsets and the user's `seed`. A spectrum `is_quiet` if it is zero, and its
`Bounds` limit what it can do to the spins. `NoiseSlices.cut` cuts pieces into slices of given
lengths, and `divided` into so many equal ones. A `Process` takes `size` normal numbers for a run.
"""

from typing import Any, NamedTuple

import numpy as np

from .._experiment.noise import OFFSETS, SOURCES, Sources
from .._spectra.modes import Modes, modes_of
from .._support.arrays import Array
from .._timeline.experiment import Experiment
from .bounds import Bounds
from .directions import feature_gradients
from .draws import Draws
from .process import Process, Realisation
from .resolution import Resolution
from .response import responses
from .slices import NoiseSlices
from .terms import STRENGTHS

# The error that slicing may leave in the variance of the spins' angles. A probability takes at
# most a quarter of it.
_TOLERANCE = 1.5e-3
# Where that variance is small, the error is at most the first of these shares of it, which keeps an
# infidelity within 3%. The variance comes from coarser slices, where aliasing can inflate it, so
# it is checked again with the second. No tolerance is below the third number.
_RELATIVE_TOLERANCES, _MIN_TOLERANCE = (0.012, 0.02), 1e-12
# More than the slices of one piece, so that each slice has a key of its own.
_KEYS_PER_PIECE = 2**24
# A mean over a shorter time than this could overflow, and has no effect.
_SHORTEST = 1e-100


def acting_sources(pieces: NoiseSlices, sources: Sources, spins: tuple[int, ...]) -> list[str]:
    """Return the names of the sources that have noise, and a term on the `spins` to act through."""
    noisy = [name for name in SOURCES if not sources.densities[name].is_quiet]
    offsets = [OFFSETS[k] for k in spins if OFFSETS[k] in noisy]
    return offsets + [x for x in STRENGTHS if x in noisy and pieces.column(STRENGTHS[x]).any()]


class ConstantParts(NamedTuple):
    """Slices, or their halves, in each of which the noise is constant."""

    slices: NoiseSlices
    #: η (parts, M, runs) under the name of each source.
    noise: dict[str, Array]
    #: (parts, 2, M): the factor on each spin's drive that stands for noise faster than a slice.
    gains: Array


class Ensemble:
    """All that the runs of M members share. Either M or T is 1."""

    def __init__(
        self,
        experiment: Experiment,
        pieces: NoiseSlices,
        sources: Sources,
        names: list[str],
        times: Array,
        span: float,
    ) -> None:
        """Cut the `pieces` finely enough for the sources with these `names`, and set them up.

        The outputs' `times` (M, T) rise, and none is beyond `span`.
        """
        self.experiment, self.sources, self.times = experiment, sources, times
        # Each source's autocovariance, as a sum of exponentials.
        modes = {name: modes_of(sources.densities[name], span) for name in names}
        self._modes = _by_process(modes, sources, span)

        # `Resolution.cut` gives each piece's longest slice for a tolerance in the angles' variance.
        # Cut for the absolute tolerance first, since that gives the variance for the relative ones.
        bounds = {name: Bounds(sources.densities[name], modes[name], span) for name in names}
        resolution, tolerance = Resolution(experiment, pieces, bounds), np.array(_TOLERANCE)
        cut = resolution.cut(tolerance)
        self._set_up(pieces.cut(cut.lengths), pieces.stop)
        for share in _RELATIVE_TOLERANCES:
            if (share * self._variance < tolerance).any():
                tolerance = np.minimum(tolerance, share * self._variance + _MIN_TOLERANCE)
                coarser, cut = cut, resolution.cut(tolerance)
                if (cut.lengths < coarser.lengths).any():
                    self._set_up(pieces.cut(cut.lengths), pieces.stop)
        # How much of its slope each slice keeps, from 0 to 1, (n, M); and see
        # `ConstantParts.gains`.
        self._slope_shares, self._gains = resolution.in_slices(self.slices, cut)

        # An error V in the angles' variance is at most V/4 in a probability. `excess_variance`
        # comes from the limit on the number of slices, and `lag_error` from noise faster than a
        # slice, which would slow the spins' rotation. All grow with time.
        bias = (cut.excess_variance + self._jitter_variance()) / 4 + resolution.lag_error(cut)
        fraction_done = np.minimum(
            times / np.where(pieces.stop > 0, pieces.stop, np.inf)[:, None], 1
        )
        #: For each member or output, a probability's error that no number of runs removes.
        self.bias = bias * fraction_done.ravel()

    def _set_up(self, slices: NoiseSlices, end: Array) -> None:
        """Take on `slices`, which stop at `end` (M,). Place the outputs; factorise the noise."""
        self.slices = slices
        # The free time after the end counts as slice n. Rounding must leave the starts in order.
        starts = np.minimum.accumulate(np.vstack([end, slices.starts[::-1]]))[::-1]
        durations = np.vstack([slices.durations, np.zeros_like(end)])
        #: The slice of each output, (T,). One at the time of an instant step comes after that.
        self.output_slices = starts[:, 0].searchsorted(self.times[0], "right") - 1
        #: The time from the start of that slice to the output, (M, T).
        self.elapsed = self.times - starts[self.output_slices].T

        # The slices that have an output inside, and for each the times (M, outputs) since its
        # start.
        interrupted = np.unique(self.output_slices[self.elapsed.any(axis=0)]).tolist()
        outputs = {index: self.elapsed[:, self.output_slices == index] for index in interrupted}
        self._processes = {
            channels: Process(modes, durations, outputs) for channels, modes in self._modes.items()
        }
        #: How many normal numbers a run takes.
        self.size = sum(process.size for process in self._processes.values())

        # How the noise's effects depend on those numbers, and the variance (M,) of the angles.
        self._gradients, self._variance = np.zeros((len(end), self.size, 1)), np.zeros(len(end))
        if self._processes and len(slices):
            names = [name for channels in self._processes for name in channels]
            # The spins' first-order response to each source, in both halves of each slice.
            chunks = responses(self.experiment, slices, names, parts=2)
            halves = np.concatenate([means for _, means in chunks])
            processes = self._processes.values()
            self._gradients, self._variance = feature_gradients(slices, halves, processes)

    def _jitter_variance(self) -> Array:
        """Return the variance (M,) that a process's guard against rounding adds to the angles."""
        total = np.zeros(len(self.times))
        for (name, *_), process in self._processes.items():
            # An offset's moment is an angle. That of a relative noise multiplies its term.
            strength = self.slices.column(STRENGTHS[name]) if name in STRENGTHS else 1.0
            # `added_variance` (n + 1, M) is that of the moments. Its last row is the free time.
            total += (strength**2 * process.added_variance[:-1]).sum(axis=0)
        return total

    def draws(self, runs: int) -> Draws:
        """Return the source of normal numbers for so many `runs` or more.

        A number's key names its piece, its slice in that, its moment and its source. So it stays
        the same when other slices come or go.
        """
        # Slice key 0 is that of static noise, and 1 that of the free time after the last slice. A
        # process takes its numbers in this order: static, then m and s of each slice, each for all
        # channels. A purely static one takes only the first.
        slice_keys = np.append(
            self.slices.piece_numbers * _KEYS_PER_PIECE + self.slices.places + 2, 1
        )
        moment_keys = np.append(0, 2 * slice_keys[:, None] + [0, 1])
        keys = np.zeros(0, int)
        for channels, process in self._processes.items():
            by_channel = moment_keys[:, None] * len(SOURCES) + list(map(SOURCES.index, channels))
            keys = np.append(keys, by_channel.flat[: process.size])
        return Draws(self.sources.seed, keys, self._gradients, self._variance, runs)

    def realise(
        self, normals: Array, members: Any = slice(None)
    ) -> dict[tuple[str, ...], Realisation]:
        """Return each process's runs, under its channels, from `normals` (members, size, runs)."""
        realisations = {}
        for channels, process in self._processes.items():
            of_process, normals = np.split(normals, [process.size], axis=1)
            realisations[channels] = process.realise(of_process, members)
        return realisations

    def constant_parts(
        self, slices: NoiseSlices, rows: slice, members: Any, moments: dict[tuple[str, ...], Array]
    ) -> ConstantParts:
        """Halve the `slices` where their slope matters, and give each part its constant noise.

        They are some `rows` and `members` of the ensemble's, and may stop early. `moments` holds
        (members, rows, 2, channels, runs) for each process, under its channels.
        """
        slope_shares = self._slope_shares[rows, members]
        counts = np.where(slope_shares.any(axis=1), 2, 1)
        parts, parents = slices.divided(counts), np.repeat(np.arange(len(slices)), counts)
        lengths = np.maximum(parts.durations, _SHORTEST)[..., None]  # (parts, members, 1)
        slope_signs = (2 * parts.places - 1)[:, None]  # −1 in a first half, and 1 in a second
        # η = (m/2 ∓ s)/length in a half, and m/length in a whole slice.
        m_factor = 1 / counts[parents, None, None] / lengths
        s_factor = (slope_signs * slope_shares[parents])[..., None] / lengths
        noise = {}
        for channels, values in moments.items():
            for name, (m, s) in zip(channels, values.transpose(3, 2, 1, 0, 4), strict=True):
                noise[name] = m[parents] * m_factor + s[parents] * s_factor
        return ConstantParts(parts, noise, self._gains[rows][parents][..., members])


def _by_process(
    modes: dict[str, Modes], sources: Sources, span: float
) -> dict[tuple[str, ...], dict[tuple[int, int], Modes]]:
    """Return, under the channels of each process, the autocovariance for each pair of those."""
    separate: dict[Any, Any] = {(name,): {(0, 0): modes[name]} for name in modes}
    if not (sources.correlation and set(OFFSETS) <= set(modes)):
        return separate
    del separate["left",], separate["right",]
    # Correlated offsets are the channels 0 and 1 of one process. `cross` is ⟨η_L(t) η_R(0)⟩.
    cross = sources.cross_modes(span)
    joint = {(0, 0): modes["left"], (1, 1): modes["right"], (0, 1): cross, (1, 0): cross}
    return {OFFSETS: joint} | separate
