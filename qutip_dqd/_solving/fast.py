"""The engine of the analytic and Floquet paths."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._exact import dots, floquet, transport
from .._experiment import pauli
from .._experiment.device import Device
from .._experiment.experiment import Experiment, prepare
from .._experiment.steps import Step
from .._support import resources
from .._support.arrays import Array, Shape, Tile, components_last, greatest
from .._support.values import Stored
from .method import Engine, matrices, readout, write_clipped
from .result import Blocks
from .static_noise import Average

# Seconds for each run of a step in the noise average, with and without the RWA. They only decide
# warnings.
_RUN_COST = {True: 3e-7, False: 2e-5}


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
            average.require_feasible()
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
            readout(side, *(transport.final_map(side) if experiment.released else (1.0, 1.0)), ndim)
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
            write_clipped(components_last(populations, 1), target)

        self._fill(out, write, timed, progress=self.progress)
        device, steps, state = experiment.request
        return out, DeferredBlocks(device, steps, state, experiment.rwa, frame, times)

    def blocks(self, experiment: Experiment, frame: str, traced: bool) -> Array:
        """Return (..., T, places, 4, 4), with one place if `traced`."""
        tail: Shape = (4, 4) if traced else (9, 4, 4)
        out = resources.allocate("spins" if traced else "blocks", experiment.shape + tail, complex)
        average = self._plan(experiment, coherences=True)

        def write(members: Experiment, target: Array) -> None:
            components = transport.blocks(members, self._in_dots(members, True, average), traced)
            target[...] = matrices(members, components, frame).reshape(target.shape)

        self._fill(out, write, experiment)
        return out


@dataclass(frozen=True, eq=False)
class DeferredBlocks(Stored):
    """Blocks that a fast path computes when they are first wanted.

    It holds only public values, so a saved result can do that in any later release.
    """

    device: Device
    steps: list[Step]
    state: Array
    rwa: bool
    frame: str
    times: Array
    #: The flat indices of the members that are kept; None for the whole batch.
    members: Array | None = None

    def array(self, traced: bool) -> Array:
        experiment = prepare(self.device, self.steps, self.state, rwa=self.rwa)
        if self.members is not None:
            experiment = experiment.take(self.members)
        engine = FastEngine("analytic" if self.rwa else "floquet")
        return engine.blocks(experiment.at(self.times), self.frame, traced)

    def take(self, members: Array) -> "DeferredBlocks":
        kept = members if self.members is None else np.asarray(self.members.flat[members])
        return replace(self, members=kept)

    def during(self, columns: slice) -> "DeferredBlocks":
        return replace(self, times=self.times[columns])
