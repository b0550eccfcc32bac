"""The runs of one member of a batch: their noise, and the state that each has at each output.

An output inside a slice ends that slice early, with an integral of its own. After the last slice
the offsets only turn the spins about z. The part of that turn which the earlier noise predicts is
applied run by run, and the rest is Gaussian and is averaged exactly.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._experiment import pauli
from ..._experiment.experiment import Experiment
from ..._experiment.noise import OFFSETS, SOURCES, Sources
from ..._experiment.pieces import Pieces
from ..._support import progress
from ..._support.arrays import Array
from .directions import Gradients
from .draws import Draws
from .process import Draw, Process
from .resolution import Resolution
from .response import Response
from .slices import Slices, has_exchange, is_driven, perturbed

#: Takes a state (4, 4, ...) through pieces, from the rotating frame to the rotating frame.
Cross: TypeAlias = Callable[[Experiment, Pieces, Array], Array]

#: The error that slicing may leave in the variance of the spins' angles. A probability takes at
#: most a quarter of it. Where the variance itself is small, the error is at most a share of that.
TOLERANCE, _SHARE = 1.5e-3, 0.012
# Slices, or outputs, times runs in one call of a solver.
_AT_ONCE = 2**17
# The mean over a shorter time than this could overflow, and has no effect.
_INSTANT = 1e-100


class _Source(NamedTuple):
    """A process, the names of its channels, and the slices in which it acts."""

    names: tuple[str, ...]
    acts: Array
    process: Process

    def place(self, index: int) -> int | None:
        """Return where a slice comes among the process's, if it does."""
        place = int(np.searchsorted(self.acts, index))
        return place if place < len(self.acts) and self.acts[place] == index else None


class Sums(NamedTuple):
    """Weighted sums over some runs."""

    #: Of the states, (4, 4, states, outputs, replicas).
    states: Array
    #: Of the squares of their components, (outputs,).
    squares: Array
    #: Of the weights themselves, (replicas,).
    weights: Array


def acting(experiment: Experiment, pieces: Slices, sources: Sources) -> list[str]:
    """Return the names of the sources that act on the spins which evolve."""
    names = [OFFSETS[k] for k in experiment.spins]
    for name, is_on in (("exchange", has_exchange), ("drive", is_driven)):
        if not sources.densities[name].is_quiet and pieces.column(is_on).any():
            names.append(name)
    return [name for name in names if not sources.densities[name].is_quiet]


class Ensemble:
    """All that the runs of one unbatched experiment share."""

    def __init__(
        self, experiment: Experiment, pieces: Slices, sources: Sources, times: Array
    ) -> None:
        """Cut the `pieces` finely enough, and prepare the draws. `times` are those of outputs."""
        self._experiment, self._spectra, self.times = experiment, sources, times
        self._span = max(pieces.free_from, times.max())
        self._names = acting(experiment, pieces, sources) if self._span else []
        densities = {name: sources.densities[name] for name in self._names}
        resolution = Resolution(experiment, pieces, densities)

        longest, excess = resolution.longest(TOLERANCE)
        variance = self._prepare(resolution.weakened(pieces.cut(longest)))
        if _SHARE * variance < TOLERANCE and resolution.matters:
            finer, excess = resolution.longest(_SHARE * variance + 1e-12)
            if (finer < np.minimum(longest, pieces.durations[:-1])).any():
                longest = finer
                self._prepare(resolution.weakened(pieces.cut(longest)))
        excess += sum(source.process.excess for source in self._sources)
        #: A bound on the error in a probability that more runs do not remove, beyond `TOLERANCE`.
        self.bias = excess / 4 + resolution.lag(longest)

    @property
    def is_random(self) -> bool:
        """Whether the runs differ at all."""
        return bool(self._sources and self.slices.free_from)

    def _prepare(self, slices: Slices) -> float:
        """Take on `slices`, and return the variance of the spins' angles to first order."""
        self.slices = slices
        # An output at the time of a rotation belongs to the slice after it.
        owners = np.searchsorted(slices.starts, self.times, "right") - 1
        self._elapsed = self.times - slices.starts[owners]
        self._outputs = {i: np.flatnonzero(owners == i) for i in np.unique(owners).tolist()}
        is_joint = self._spectra.correlation and set(OFFSETS) <= set(self._names)
        groups = [(name,) for name in self._names if not (is_joint and name in OFFSETS)]
        self._sources = [self._source(names) for names in ([OFFSETS] if is_joint else []) + groups]
        if not self.is_random:
            return math.inf

        response, parts = Response(slices, self._experiment.spins), []
        middles = (slices.starts + slices.durations / 2) / slices.free_from
        for names, acts, process in self._sources:
            means = np.stack([response.means(name) for name in names], axis=1)
            # The free time after the slices is not drawn, and so has no response.
            means = np.concatenate([means, np.zeros_like(means[:1])])
            parts.append(Gradients.of(process, means[acts], middles[acts]))
        self._gradients = Gradients.joined(parts)
        return self._gradients.variance

    def _source(self, names: tuple[str, ...]) -> _Source:
        slices, spectra = self.slices, self._spectra
        is_on = slices.durations > 0
        if names[0] in OFFSETS:
            # The free time after the slices counts as one more.
            is_on[-1] = True
        else:
            is_on[:-1] &= slices.column(is_driven if names == ("drive",) else has_exchange)
        acts = np.flatnonzero(is_on) if is_on.any() else np.array([len(slices)])

        modes = {(k, k): spectra.densities[name].modes(self._span) for k, name in enumerate(names)}
        if len(names) == 2:
            modes[0, 1] = modes[1, 0] = spectra.cross_modes(self._span)
        inside = {
            int(np.searchsorted(acts, index)): self._elapsed[outputs]
            for index, outputs in self._outputs.items()
            if is_on[index] and self._elapsed[outputs].any()
        }
        process = Process(modes, slices.starts[acts], slices.durations[acts], inside)
        return _Source(names, acts, process)

    def draws(self, seed: int, widened: bool) -> Draws:
        """Return the numbers for the runs."""
        keys = []
        for names, acts, process in self._sources:
            # The static numbers have the key 0, the free time 1, and the slices those after that.
            own = np.append(0, np.append(self.slices.keys + 2, 1)[acts])
            each = own[:, None] * len(SOURCES) + [SOURCES.index(name) for name in names]
            keys.append(each.ravel()[: process.size])
        return Draws(seed, np.concatenate(keys), *self._gradients.leading(), widened)

    @property
    def pairs_at_once(self) -> int:
        """How many pairs of runs fit in a few tens of MB."""
        return 2 ** int(math.log2(min(max(2**21 / (len(self.slices) + 1), 16), 8192)))

    def run(self, cross: Cross, normals: Array, shares: Array, wanted: Array) -> Sums:
        """Solve the runs with the numbers `normals` (numbers, pairs), and with their opposites.

        `shares` (runs, replicas) holds each run's weight in each replica; runs past its length are
        left out. Only the outputs that are `wanted` are filled.
        """
        sizes = np.cumsum([source.process.size for source in self._sources], dtype=int)
        drawn = [
            s.process.draw(z) for s, z in zip(self._sources, np.split(normals, sizes), strict=False)
        ]
        runs, done = len(shares), 0
        state = self._experiment.state.reshape(4, 4, -1, 1, 1)
        shape = (*state.shape[:3], len(self.times), shares.shape[1])
        sums = Sums(np.zeros(shape), np.zeros(len(self.times)), shares.sum(axis=0))

        stops = [index for index, outputs in self._outputs.items() if wanted[outputs].any()]
        work = np.diff([-1, *stops]) / (stops[-1] + 1)
        for index in progress.weighted(zip(work, stops, strict=True)):
            state, done = self._advance(cross, state, drawn, range(done, index), runs), index
            chosen = np.flatnonzero(wanted[self._outputs[index]])
            most = max(_AT_ONCE // (4 * runs * state.shape[2]), 1)
            for first in range(0, len(chosen), most):
                own = chosen[first : first + most]
                outputs = self._outputs[index][own]
                states, damping = self._branch(cross, state, drawn, index, own, runs)
                states = np.broadcast_to(states, (*shape[:3], len(own), runs))
                sums.states[..., outputs, :] = damping(states @ shares)
                squares = np.einsum("abstr,abstr->tr", states, states)
                sums.squares[outputs] = squares @ shares.sum(axis=1)
                progress.check()
        return sums

    def _advance(
        self, cross: Cross, state: Array, drawn: list[Draw], slices: range, runs: int
    ) -> Array:
        """Take `state` through some whole `slices`."""
        most = max(_AT_ONCE // runs, 1)
        for first in progress.each(slices[::most]):
            for where, table in self.slices.between(first, min(first + most, slices.stop)):
                pieces = perturbed(table, self._means(drawn, where, runs))
                state = cross(self._experiment, pieces, state)
        return state

    def _means(self, drawn: list[Draw], where: slice, runs: int) -> dict[str, Array]:
        """Return the mean (slices, 1, 1, runs) of each source that acts in some slices."""
        means = {}
        for (names, acts, _), draw in zip(self._sources, drawn, strict=True):
            own = slice(*np.searchsorted(acts, [where.start, where.stop]))
            for channel, name in enumerate(names if own.start < own.stop else ()):
                values = np.zeros((where.stop - where.start, draw.whole.shape[-1]))
                durations = np.maximum(self.slices.durations[acts[own], None], _INSTANT)
                values[acts[own] - where.start] = draw.whole[own, channel] / durations
                means[name] = _with_opposites(values, runs)[:, None, None]
        return means

    def _partials(
        self, drawn: list[Draw], index: int, own: Array, runs: int
    ) -> Iterator[tuple[_Source, int, Array]]:
        """Yield each source that acts in a slice, its place there, and its integrals to outputs."""
        for source, draw in zip(self._sources, drawn, strict=True):
            if (place := source.place(index)) is not None and place in source.process.inside:
                values = draw.partial(place, own, with_surprise=index < len(self.slices))
                yield source, place, _with_opposites(values, runs)

    def _branch(
        self, cross: Cross, state: Array, drawn: list[Draw], index: int, own: Array, runs: int
    ) -> tuple[Array, Callable[[Array], Array]]:
        """Take `state` from the start of a slice to some of its outputs.

        Also returns the map that averages over what has not been drawn.
        """
        elapsed, experiment = self._elapsed[self._outputs[index][own], None], self._experiment
        if not elapsed.any():
            return state, lambda sums: sums
        partials = list(self._partials(drawn, index, own, runs))
        integrals = {
            name: values[:, channel]
            for source, _, values in partials
            for channel, name in enumerate(source.names)
        }
        if index < len(self.slices):
            ((_, table),) = self.slices.between(index, index + 1)
            means = {
                k: (v / np.maximum(elapsed, _INSTANT))[None, None] for k, v in integrals.items()
            }
            piece = perturbed(table, means)._replace(duration=elapsed[None])
            return cross(experiment, piece, state), lambda sums: sums

        covariance = np.zeros((len(own), 2, 2))
        for source, place, _ in partials:
            sides = [OFFSETS.index(name) for name in source.names]
            covariance[np.ix_(range(len(own)), sides, sides)] = source.process.surprise(place)[own]
        left, right = (
            -side.offset * elapsed - integrals.get(name, 0.0)
            for name, side in zip(OFFSETS, experiment.sides, strict=True)
        )
        return pauli.turn(state, left, right), lambda sums: _dephased(sums, covariance[:, None])


def _with_opposites(values: Array, runs: int) -> Array:
    return np.concatenate([values, -values], axis=-1)[..., :runs]


def _dephased(state: Array, covariance: Array) -> Array:
    """Return the mean of `state` (4, 4, ...) over turns about z with a `covariance` (..., 2, 2)."""
    kept = np.exp(-pauli.dephasing_exponents(covariance))
    return pauli.from_matrix(pauli.to_matrix(state) * kept)
