"""Set up the runs of some members: their slices, their noise, and the directions that matter.

A slice whose slope matters is crossed in two halves, in which the noise has the integrals m/2 − s
and m/2 + s. That gives it the mean and the slope of the true noise.
"""

import math
from typing import Any

import numpy as np

from ..._experiment.experiment import Experiment
from ..._experiment.noise import OFFSETS, SOURCES, Sources
from ..._support.arrays import Array
from .draws import DIRECTIONS, Draws
from .process import Draw, Process
from .resolution import Bounds, Resolution
from .response import responses
from .slices import NoiseSlices, has_exchange, is_driven

#: The error that slicing may leave in the variance of the spins' angles. A probability takes at
#: most a quarter of it.
TOLERANCE = 1.5e-3
# Where the variance is small, the error is at most the first of these shares of it. That variance
# comes from coarser slices, where aliasing can inflate it, so it is checked again.
_SHARES = 0.012, 0.02
# For one spin's 3 angles and for the pair's 15, the waves in their history that are drawn evenly.
_WAVES = {3: 8, 15: 3}


def acting(pieces: NoiseSlices, sources: Sources, spins: tuple[int, ...]) -> list[str]:
    """Return the names of the sources that act on the `spins`."""
    names = [OFFSETS[k] for k in spins]
    for name, is_on in (("exchange", has_exchange), ("drive", is_driven)):
        if not sources.densities[name].is_quiet and pieces.column(is_on).any():
            names.append(name)
    return [name for name in names if not sources.densities[name].is_quiet]


class Ensemble:
    """All that the runs of M members share. Either M or the number T of outputs is 1."""

    def __init__(
        self, experiment: Experiment, pieces: NoiseSlices, sources: Sources, names: list[str],
        times: Array, span: float,
    ) -> None:  # fmt: skip
        """Cut the `pieces` finely enough for the sources with these `names`, and set them up.

        The outputs' `times` (M, T) rise, and none is beyond `span`.
        """
        self.experiment, self.sources, self.times = experiment, sources, times
        #: When the last slice stops, (M,). From then on the spins are free.
        self.free_from = pieces.stop
        modes = {name: sources.densities[name].modes(span) for name in names}
        self._modes: dict[tuple[str, ...], Any] = {(name,): {(0, 0): modes[name]} for name in names}
        if sources.correlation and set(OFFSETS) <= set(names):
            shared = dict.fromkeys([(0, 1), (1, 0)], sources.cross_modes(span))
            own = {(k, k): self._modes.pop((name,))[0, 0] for k, name in enumerate(OFFSETS)}
            self._modes = {OFFSETS: own | shared} | self._modes

        bounds = {name: Bounds(sources.densities[name], modes[name], span) for name in names}
        resolution, tolerance = Resolution(experiment, pieces, bounds), np.array(TOLERANCE)
        longest, slopes, excess = resolution.longest(tolerance)
        variance = self._set_up(pieces.cut(longest))
        for share in _SHARES:
            if (share * variance < tolerance).any():
                tolerance = np.minimum(tolerance, share * variance + 1e-12)
                coarser, (longest, slopes, excess) = longest, resolution.longest(tolerance)
                if (longest < coarser).any():
                    variance = self._set_up(pieces.cut(longest))
        #: For each slice, the share (n, M) of s that counts, and the gains (n, 2, M) of the drives.
        self.slopes, self.gains = resolution.in_slices(self.slices, slopes)
        excess += sum(process.excess for process in self.processes.values())
        bias = excess / 4 + resolution.lag(longest, slopes)
        #: For each member or output, the error beyond the tolerance that no runs remove.
        self.bias = bias * np.minimum(times / (self.free_from[:, None] + 1e-300), 1).ravel()

    def _set_up(self, slices: NoiseSlices) -> Array:
        """Take on `slices`, and return the variance (M,) of the spins' angles to first order."""
        self.slices, self._sums = slices, []
        # The free time counts as one more slice. Rounding must not put the starts out of order.
        starts = np.minimum.accumulate(np.vstack([self.free_from, slices.starts[::-1]]))[::-1]
        durations = np.vstack([slices.durations, 0 * self.free_from])
        # An output at the time of an instant step belongs to the slice after it.
        #: The slice of each output, (T,), and the time since its start, (M, T).
        self.owners = starts[:, 0].searchsorted(self.times[0], "right") - 1
        self.elapsed = self.times - starts[self.owners].T
        timed = np.unique(self.owners[self.elapsed.any(axis=0)]).tolist()
        inside = {index: self.elapsed[:, self.owners == index] for index in timed}
        self.processes = {k: Process(modes, durations, inside) for k, modes in self._modes.items()}
        #: How many normal numbers a run takes.
        self.size = sum(process.size for process in self.processes.values())
        self._gradients, self._variance = (
            np.zeros((len(self.times), self.size, 1)),
            0 * self.free_from,
        )
        if not (self.processes and len(slices)):
            return self._variance

        found = responses(self.experiment, slices, sum(self.processes, ()), parts=2)
        first, second = np.concatenate([means for _, means in found]).transpose(1, 2, 0, 3, 4)
        # ∂φ_a/∂m and ∂φ_a/∂s, as (M, n, 2, sources, angles). The free time is not drawn.
        on_moments = np.zeros((len(self.times), len(durations), 2, *first.shape[2:]))
        on_moments[:, :-1] = np.stack([(first + second) / 2, second - first], axis=2)
        middles = ((starts + durations / 2) / (self.free_from + 1e-300)).T
        groups = _sums_that_matter(on_moments, middles[..., None, None, None, None])
        cuts = np.cumsum([len(names) for names in self.processes])
        by_process = np.split(np.concatenate(groups, axis=-1), cuts, axis=3)
        pulled = np.hstack(list(map(Process.pull_back, self.processes.values(), by_process)))
        groups = np.split(pulled, np.cumsum([x.shape[-1] for x in groups[:2]]), axis=2)

        # The waves mostly fill the directions that the final angles leave over. But a slow noise
        # that turns by θ during a drive of Θ radians also shifts that by θ²/2Θ, at second order.
        final, history, own = (np.linalg.norm(x, axis=(1, 2)) + 1e-150 for x in groups)
        active = slices.is_active @ slices.durations / (self.free_from + 1e-300)
        shift = active * np.minimum(active * own, 1) / np.sqrt(1 + 2 * math.pi * slices.cycles())
        size = final + 1e-3 * history
        scales = np.ones_like(size), 0.05 * size / history, 0.03 * size / own + shift
        self._gradients = np.dstack(
            [x * k[:, None, None] for x, k in zip(groups, scales, strict=True)]
        )
        self._variance = final**2
        return self._variance

    def draws(self, runs: int) -> Draws:
        """Return the numbers for so many `runs` or more."""
        # The static numbers have the key 0, the free time 2 and 3, and the slices those after that.
        own = np.append(self.slices.pieces * 2**24 + self.slices.places + 2, 1)
        own, keys = np.append(0, 2 * own[:, None] + [0, 1])[:, None], np.zeros(0, int)
        for names, process in self.processes.items():
            each = own * len(SOURCES) + [SOURCES.index(name) for name in names]
            keys = np.append(keys, each.flat[: process.size])
        return Draws(self.sources.seed, keys, self._gradients, self._variance, runs)

    def draw(self, normals: Array, members: Any = slice(None)) -> dict[tuple[str, ...], Draw]:
        """Return the runs of each process, from the numbers `normals` (members, numbers, runs)."""
        each = np.split(normals, np.cumsum([p.size for p in self.processes.values()], dtype=int), 1)
        return {
            k: p.draw(z, members) for (k, p), z in zip(self.processes.items(), each, strict=False)
        }


def _sums_that_matter(on_moments: Array, middles: Array) -> list[Array]:
    """Return the weights (M, n, 2, sources, sums) of the moments, in three groups of sums.

    They are the angles at the end, the slowest waves in their history, and the slowest waves of
    each noise itself. `middles` are the fractions of the protocol at which the slices lie.
    """
    *shape, sources, angles = on_moments.shape
    orders = np.arange(_WAVES[angles])[:, None] + 0.5
    history = on_moments[..., None, :] * (np.cos(math.pi * middles * orders) / orders)
    sizes = np.linalg.norm(on_moments, axis=-1, keepdims=True) * np.eye(sources)
    sizes[:, :, 1] = 0
    own = sizes[..., None, :] * np.cos(math.pi * middles * np.arange(DIRECTIONS)[:, None])
    return [x.reshape(*shape, sources, -1) for x in (on_moments, history, own)]
