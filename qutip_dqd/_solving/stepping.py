"""The ``mesolve`` path: QuTiP's integrator, for one member at a time."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._experiment import pauli
from .._pair import workload
from .._qutip import cost, integration
from .._support import progress, resources, tiling
from .._support.arrays import Array, Tile, arrays_in, greatest, joint_shape
from .._timeline.experiment import Experiment
from .._timeline.pieces import Pieces
from .method import Method, matrices, readout, write_clipped
from .result import Blocks, KnownBlocks


class Mesolve(Method):
    """``qutip.mesolve``, on the 36-level operators."""

    AVERAGES_TRANSPORT = True
    name = "mesolve"

    def __init__(
        self,
        experiment: Experiment,
        coherences: bool,
        vectors: int = 1,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        """Each member has so many `vectors`. The `options` are the integrator's."""
        # A history keeps its states, and so needs their coherences.
        super().__init__(experiment, coherences or experiment.time is not None)
        self.options = options or {}
        members = math.prod(experiment.members)
        self.runs = members * (self.average.runs if self.average else 1)
        self.runs *= 1 if self.spin_by_spin else vectors
        latest = math.inf if experiment.time is None else greatest(experiment.time)
        # The first tile stands for all: this is only a warning.
        seconds, self.cycles = cost.workload(experiment.cut(experiment.tiles()[0]), latest)
        if self.sampling:
            runs, slices = self.sampling.work()
            self.runs *= runs
            seconds += cost.CALL_COST * slices
        #: A rough estimate for the whole request.
        self.seconds = self.runs * seconds

    def _announce(self) -> None:
        super()._announce()
        experiment = self.experiment
        advice = f"method='{'analytic' if experiment.rwa else 'floquet'}' is exact and far faster"
        if obstacle := workload.obstacle(experiment):
            advice = f"the fast paths cannot solve {obstacle}"
        progress.advise(advice[0].upper() + advice[1:] if obstacle else advice)
        if self.seconds > progress.PATIENCE:
            work = f"{self.cycles:.3g} carrier cycles" if self.cycles else "this protocol"
            if self.runs > 1:
                work += f", {self.runs:,} times over" + (" for T2_star" if self.average else "")
                work += " for the noise, which Noise(runs=...) limits" if self.sampling else ""
            progress.warn(
                f"mesolve must step through {work}, which may take "
                f"{progress.duration(self.seconds)}; {advice}"
            )

    def _tiles(self, width: int) -> list[Tile]:
        return list(tiling.tiles(self.experiment.shape, [(self.experiment.members, 1)]))

    def _fill(self, *arguments: Any) -> Array:
        # The integrators hold the GIL, so more threads would only get in each other's way.
        with resources.limits(threads=1):
            return super()._fill(*arguments)

    def _run(self, experiment: Experiment) -> Array:
        """Return the components in every place, (12, 12, ...)."""
        times = 1 if experiment.time is None else len(experiment.time)
        out = np.empty((12, 12, math.prod(experiment.shape)))
        for first in progress.each(range(0, out.shape[-1], times)):
            member = experiment.take(np.array(first))
            out[..., first : first + times] = integration.run(member, experiment.time, self.options)
        return out.reshape(12, 12, *experiment.shape)

    def _final(self, experiment: Experiment) -> Array:
        return self._run(experiment)[:4, :4]

    def _propagate(self, experiment: Experiment, pieces: Pieces, state: Array) -> Array:
        shape = joint_shape(state.shape[2:], *map(pieces.batch_shape, arrays_in(pieces)))
        out, experiment = (
            np.array(np.broadcast_to(state, (4, 4, *shape))),
            experiment.take(np.array(0)),
        )
        for index in progress.each(list(np.ndindex(shape))):
            own = (..., *index)
            out[own] = integration.propagate(
                experiment, pieces.member(index), out[own], self.options
            )
        return out

    def _in_dots(self, member: Experiment) -> Array:
        """Return one member's state (4, 4, ...) at its times. After t_ESR it only precesses."""
        assert member.time is not None
        held = np.minimum(member.time, greatest(member.end))
        state = self._run(replace(member, time=held))[:4, :4]
        return pauli.rotate(state, *[side.offset * (held - member.time) for side in member.sides])

    def _in_every_place(self, member: Experiment) -> Array:
        """Return the components (12, 12, ...) at one member's times, averaged over noise."""
        if not self.sampling:
            return self._mean(self._run, member)
        assert member.time is not None
        mean = self._mean(self._in_dots, member)
        single = member.take(np.array(0))
        images = integration.transport(
            single, np.maximum(member.time - single.end, 0), self.options
        )
        return np.einsum("abkt,kt->abt", images, mean.reshape(16, -1)).reshape(
            12, 12, *member.shape
        )

    def _readings(self, experiment: Experiment) -> Iterable[tuple[Tile, Array]]:
        state = self._mean(self._final, experiment)
        if experiment.released:
            state = integration.exits(replace(experiment, state=state).take(np.array(0)))
            state = state.reshape(2, 2, *experiment.shape)
        left, right = (readout(side, 1.0, 1.0, state.ndim - 2) for side in experiment.sides)
        return [((), pauli.per_spin(left, right, state))]

    def history(self, frame: str) -> tuple[Array, Blocks]:
        shape = self.experiment.shape
        out = resources.allocate("blocks", (*shape, 9, 4, 4), complex)

        def write(member: Experiment, tile: Tile) -> None:
            out[tile] = matrices(member, self._in_every_place(member), frame)

        self._fill(out, write, 0)
        populations = np.empty((*shape, 36))
        write_clipped(np.einsum("...ii->...i", out).real.reshape(populations.shape), populations)
        return populations, KnownBlocks(out)
