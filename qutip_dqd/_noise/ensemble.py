"""Set up the runs of some members: their slices, their noise, and the directions that matter.

A slice whose slope matters is crossed in two halves, in which the noise has the integrals m/2 − s
and m/2 + s. That gives it the mean and the slope of the true noise.
"""

from typing import Any

import numpy as np

from .._experiment.noise import OFFSETS, SOURCES, Sources
from .._spectra.modes import modes_of
from .._support.arrays import Array
from .._timeline.experiment import Experiment
from .directions import gradients
from .draws import Draws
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
        modes = {name: modes_of(sources.densities[name], span) for name in names}
        # Each process has the names of its channels, and c(t) for each pair of those.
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
        self.slices = slices
        # The free time counts as one more slice. Rounding must not put the starts out of order.
        starts = np.minimum.accumulate(np.vstack([self.free_from, slices.starts[::-1]]))[::-1]
        durations = np.vstack([slices.durations, 0 * self.free_from])
        #: The slice of each output, (T,), and the time since its start, (M, T). An output at the
        #: time of an instant step belongs to the slice after it.
        self.owners = starts[:, 0].searchsorted(self.times[0], "right") - 1
        self.elapsed = self.times - starts[self.owners].T
        timed = np.unique(self.owners[self.elapsed.any(axis=0)]).tolist()
        inside = {index: self.elapsed[:, self.owners == index] for index in timed}
        self.processes = {k: Process(modes, durations, inside) for k, modes in self._modes.items()}
        #: How many normal numbers a run takes.
        self.size = sum(process.size for process in self.processes.values())
        if self.processes and len(slices):
            found = responses(self.experiment, slices, sum(self.processes, ()), parts=2)
            halves = np.concatenate([means for _, means in found])
            self._gradients = gradients(slices, halves, self.processes.values())
        else:
            self._gradients = np.zeros((len(self.times), self.size, 1)), 0 * self.free_from
        return self._gradients[1]

    def draws(self, runs: int, kept: int = 0) -> Draws:
        """Return the numbers for so many `runs` or more. `kept` is as for `Draws`."""
        # The static numbers have the key 0, the free time 2 and 3, and the slices those after that.
        own = np.append(self.slices.pieces * 2**24 + self.slices.places + 2, 1)
        own, keys = np.append(0, 2 * own[:, None] + [0, 1])[:, None], np.zeros(0, int)
        for names, process in self.processes.items():
            each = own * len(SOURCES) + [SOURCES.index(name) for name in names]
            keys = np.append(keys, each.flat[: process.size])
        return Draws(self.sources.seed, keys, *self._gradients, runs, kept)

    def draw(self, normals: Array, members: Any = slice(None)) -> dict[tuple[str, ...], Draw]:
        """Return the runs of each process, from the numbers `normals` (members, numbers, runs)."""
        drawn = {}
        for names, process in self.processes.items():
            own, normals = np.split(normals, [process.size], axis=1)
            drawn[names] = process.draw(own, members)
        return drawn
