"""Run a method over a whole batch: tile by tile, averaged over noise, into users' arrays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from . import arrays, basis, floquet, integration, pauli, resources
from .analytic import dots, transport
from .arrays import Array, Real, Shape, Tile, components_last, greatest, stack
from .experiment import Experiment
from .noise import Average, Evaluate
from .resources import Progress
from .result import Blocks, KnownBlocks
from .sides import Side

# Seconds for each run of a step in the noise average, with and without the RWA. They only decide
# warnings.
_RUN_COST = {True: 3e-7, False: 2e-5}


def _readout(side: Side, arrives: Real, kept: Real, ndim: int) -> Array:
    """Return the map (2, 2, ...) from one spin's (1, z) to its readings (↑, ↓).

    `arrives` and `kept` are what is left of its probability and its excess polarization when read.
    """
    contrast = (1 - side.readout_error_up - side.readout_error_down) / 2
    bias = arrives * (side.readout_error_down - side.readout_error_up) / 2
    bias = bias + contrast * side.polarization * (arrives - kept)
    rows = [arrives / 2 + bias, contrast * kept, arrives / 2 - bias, -contrast * kept]
    flat = stack(rows, ndim)
    return flat.reshape(2, 2, *flat.shape[1:])


def _matrices(experiment: Experiment, components: Array, frame: str) -> Array:
    """Return (..., places, 4, 4) in `frame`, from components (4, 4, ...) or (12, 12, ...)."""
    batch = components.shape[2:]
    if len(components) == 4:
        places = components[:, :, None]
    else:
        grid = components.reshape(3, 4, 3, 4, *batch)
        places = np.moveaxis(grid[basis.POSITIONS[0], :, basis.POSITIONS[1]], 0, 2)
    if frame == "lab":
        sides: Any = experiment.sides
        places = pauli.turn(places, *[-side.larmor * experiment.time for side in sides])
    return np.moveaxis(pauli.to_matrix(places), 0, -3)


def _clipped(probabilities: Array, out: Array) -> None:
    # Rounding can leave −1e-17, which a logarithm or a random draw would refuse.
    np.clip(probabilities, 0.0, 1.0, out=out)


@dataclass
class Engine(ABC):
    """A method, ready to answer the three kinds of request."""

    name: str
    progress: Progress = field(default_factory=Progress, kw_only=True)

    @abstractmethod
    def history(self, experiment: Experiment, times: Array, frame: str) -> tuple[Array, Blocks]:
        """Return the populations (..., T, 36) and the blocks."""

    @abstractmethod
    def _final(self, experiment: Experiment) -> Array:
        """Return one tile's state (4, 4, ...) at t_ESR, without noise."""

    @abstractmethod
    def _readings(
        self, experiment: Experiment, average: Average | None
    ) -> Iterable[tuple[Tile, Array]]:
        """Return one tile's outcomes (2, 2, ...), in one or more parts."""

    @abstractmethod
    def _map_tiles(
        self, function: Callable[[Tile], Any], experiment: Experiment, width: int = 32
    ) -> Iterator[tuple[Tile, Any]]:
        """Yield each tile of an experiment with `function` of it."""

    @abstractmethod
    def _plan(self, experiment: Experiment, coherences: bool) -> Average | None:
        """Size the noise average, and warn if the work will be long."""

    def _averaged(
        self, evaluate: Evaluate, experiment: Experiment, average: Average | None
    ) -> Array:
        return average(evaluate, self._map_tiles, experiment) if average else evaluate(experiment)

    def _fill(
        self,
        out: Array,
        write: Callable[[Experiment, Array], None],
        experiment: Experiment,
        width: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Have `write` fill each tile of `out`. `width` is as for `Experiment.tiles`."""
        if width is None:
            width = out.nbytes // 8 // math.prod(experiment.shape)

        def work(tile: Tile) -> None:
            write(experiment.cut(tile), out[tile])

        for tile, _ in self._map_tiles(work, experiment, width):
            if progress:
                progress.advance(out[tile].size / out.size)

    def spin_state(self, experiment: Experiment) -> Array:
        """Return the density matrices (..., 4, 4) at t_ESR."""
        out = np.empty((*experiment.shape, 4, 4), complex)
        average = self._plan(experiment, coherences=True)

        def write(members: Experiment, target: Array) -> None:
            target[...] = pauli.to_matrix(self._averaged(self._final, members, average))

        self._fill(out, write, experiment)
        return out

    def outcomes(self, experiment: Experiment) -> Array:
        """Return the probabilities (..., 4) of the readings."""
        out = np.empty((*experiment.shape, 4))
        average = self._plan(experiment, coherences=False)

        def write(members: Experiment, target: Array) -> None:
            for tile, readings in self._readings(members, average):
                _clipped(components_last(readings, 2), target[tile])

        width = 0 if experiment.rwa and not average else 16
        self._fill(out.reshape(*experiment.shape, 2, 2), write, experiment, width)
        return out


@dataclass
class FastEngine(Engine):
    """The analytic and Floquet paths, which differ only in how they cross a pulse."""

    @property
    def _evolve(self) -> dots.Evolve:
        return floquet.evolve if self.name == "floquet" else dots.evolve_rwa

    def _map_tiles(
        self, function: Callable[[Tile], Any], experiment: Experiment, width: int = 32
    ) -> Iterator[tuple[Tile, Any]]:
        tiles = experiment.tiles(width)
        return zip(tiles, resources.parallel_map(function, tiles), strict=True)

    def _plan(self, experiment: Experiment, coherences: bool) -> Average | None:
        average = Average.plan(experiment, coherences, in_flight=False)
        if average:
            runs = average.runs * math.prod(experiment.shape)
            samples: float = sum(
                len(e) if isinstance(e, np.ndarray) else 1 for e in experiment.envelopes
            )
            if experiment.time is not None:
                samples = samples / len(experiment.time) + 0.3
            seconds = runs * max(samples, 1) * _RUN_COST[experiment.rwa]
            if seconds > resources.PATIENCE:
                resources.warn(
                    f"T2_star needs {average.runs} runs for each output, {runs:.2g} in all, "
                    f"which may take {seconds:.2g} s. A shorter protocol, a smaller batch or "
                    "independent spins (decoherence='local', no exchange) need fewer"
                )
        return average

    def _final(self, experiment: Experiment) -> Array:
        return dots.final(experiment, self._evolve)

    def _readings(
        self, experiment: Experiment, average: Average | None
    ) -> Iterable[tuple[Tile, Array]]:
        ndim = len(experiment.shape)
        left, right = (
            _readout(
                side, *(transport.final_map(side) if experiment.released else (1.0, 1.0)), ndim
            )
            for side in experiment.sides
        )
        if average:
            state = self._averaged(self._final, experiment, average)
            return [((), pauli.per_spin(left, right, state))]
        return dots.readings(experiment, self._evolve, left, right)

    def _in_dots(self, experiment: Experiment, coherences: bool, average: Average | None) -> Array:
        def evaluate(members: Experiment) -> Array:
            return dots.history(members, self._evolve, coherences)

        if coherences or not average:
            return self._averaged(evaluate, experiment, average)
        # The populations that enter transport are the same for all times after t_ESR.
        assert experiment.time is not None
        capped = np.minimum(experiment.time, greatest(experiment.end))
        times, position = np.unique(capped, return_inverse=True)
        fewer = replace(experiment, time=times, shape=(*experiment.shape[:-1], len(times)))
        return self._averaged(evaluate, fewer, average)[..., position]

    def history(self, experiment: Experiment, times: Array, frame: str) -> tuple[Array, Blocks]:
        timed = experiment.at(times)
        out = np.empty((*timed.shape, 36))
        average = self._plan(timed, coherences=False)

        def write(members: Experiment, target: Array) -> None:
            populations = transport.populations(members, self._in_dots(members, False, average))
            _clipped(components_last(populations, 1), target)

        self._fill(out, write, timed, progress=self.progress)
        return out, _DeferredBlocks(self.name, experiment, times, frame)

    def blocks(self, experiment: Experiment, frame: str, traced: bool) -> Array:
        """Return (..., T, places, 4, 4), with one place if `traced`."""
        tail: Shape = (4, 4) if traced else (9, 4, 4)
        out = resources.allocate("spins" if traced else "blocks", experiment.shape + tail, complex)
        average = self._plan(experiment, coherences=True)

        def write(members: Experiment, target: Array) -> None:
            components = transport.blocks(members, self._in_dots(members, True, average), traced)
            target[...] = _matrices(members, components, frame).reshape(target.shape)

        self._fill(out, write, experiment)
        return out


@dataclass(frozen=True)
class _DeferredBlocks:
    """Blocks that a fast path computes when they are first wanted."""

    method: str
    experiment: Experiment
    times: Array
    frame: str

    def array(self, traced: bool) -> Array:
        return FastEngine(self.method).blocks(self.experiment.at(self.times), self.frame, traced)

    def take(self, members: Array) -> "_DeferredBlocks":
        return replace(self, experiment=self.experiment.take(members))


@dataclass
class MesolveEngine(Engine):
    """``qutip.mesolve``, one member at a time."""

    options: Mapping[str, Any] = field(default_factory=dict)
    _runs: int = 1

    def _map_tiles(
        self, function: Callable[[Tile], Any], experiment: Experiment, width: int = 32
    ) -> Iterator[tuple[Tile, Any]]:
        members = experiment.shape if experiment.time is None else (*experiment.shape[:-1], 1)
        return ((tile, function(tile)) for tile in arrays.tiles(experiment.shape, [(members, 1)]))

    @staticmethod
    def workload(
        experiment: Experiment, coherences: bool
    ) -> tuple[Average | None, int, float, float]:
        """Return the noise average, the number of runs, their rough seconds, and one's cycles."""
        average = Average.plan(experiment, coherences, in_flight=experiment.time is not None)
        members = experiment.shape if experiment.time is None else experiment.shape[:-1]
        runs = math.prod(members) * (average.runs if average else 1)
        latest = math.inf if experiment.time is None else greatest(experiment.time)
        seconds, cycles = integration.workload(experiment, latest)
        return average, runs, runs * seconds, cycles

    def _plan(self, experiment: Experiment, coherences: bool) -> Average | None:
        average, self._runs, seconds, cycles = self.workload(experiment, coherences)
        if seconds > resources.PATIENCE:
            work = f"{cycles:.3g} carrier cycles" if cycles else "this protocol"
            work += f", {self._runs} times over" * (self._runs > 1) + " for T2_star" * bool(average)
            fast = f"method='{'analytic' if experiment.rwa else 'floquet'}' is exact and far faster"
            if any(map(callable, experiment.envelopes)):
                fast += ", once the envelope is given as samples"
            resources.warn(
                f"mesolve must step through {work}, which may take {seconds:.2g} s; {fast}"
            )
        return average

    def _run(self, experiment: Experiment) -> Array:
        def advance(fraction: float) -> None:
            self.progress.advance(fraction / self._runs)

        member = experiment.take(np.array(0))
        shown = advance if self.progress.shown else None
        components = integration.run(member, experiment.time, self.options, shown)
        return components.reshape(12, 12, *experiment.shape)

    def _final(self, experiment: Experiment) -> Array:
        return self._run(experiment)[:4, :4]

    def _readings(
        self, experiment: Experiment, average: Average | None
    ) -> Iterable[tuple[Tile, Array]]:
        state = self._averaged(self._final, experiment, average)
        if experiment.released:
            state = integration.exits(replace(experiment, state=state).take(np.array(0)))
            state = state.reshape(2, 2, *experiment.shape)
        left, right = (_readout(side, 1.0, 1.0, state.ndim - 2) for side in experiment.sides)
        return [((), pauli.per_spin(left, right, state))]

    def history(self, experiment: Experiment, times: Array, frame: str) -> tuple[Array, Blocks]:
        timed = experiment.at(times)
        out = resources.allocate("blocks", (*timed.shape, 9, 4, 4), complex)
        average = self._plan(timed, coherences=True)

        def write(member: Experiment, target: Array) -> None:
            target[...] = _matrices(member, self._averaged(self._run, member, average), frame)

        self._fill(out, write, timed)
        populations = np.empty((*timed.shape, 36))
        _clipped(np.einsum("...ii->...i", out).real.reshape(populations.shape), populations)
        return populations, KnownBlocks(out)
