"""The engine of the ``mesolve`` path."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._experiment import pauli
from .._experiment.experiment import Experiment
from .._qutip import integration
from .._support import arrays, resources
from .._support.arrays import Array, Tile, greatest
from .method import Engine, matrices, readout, write_clipped
from .result import Blocks, KnownBlocks
from .static_noise import Average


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
        if average:
            average.require_feasible()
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
        left, right = (readout(side, 1.0, 1.0, state.ndim - 2) for side in experiment.sides)
        return [((), pauli.per_spin(left, right, state))]

    def history(self, experiment: Experiment, times: Array, frame: str) -> tuple[Array, Blocks]:
        timed = experiment.at(times)
        out = resources.allocate("blocks", (*timed.shape, 9, 4, 4), complex)
        average = self._plan(timed, coherences=True)

        def write(member: Experiment, target: Array) -> None:
            target[...] = matrices(member, self._averaged(self._run, member, average), frame)

        self._fill(out, write, timed)
        populations = np.empty((*timed.shape, 36))
        write_clipped(np.einsum("...ii->...i", out).real.reshape(populations.shape), populations)
        return populations, KnownBlocks(out)
