"""The analytic and Floquet paths, which differ only in whether the RWA is made."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .._experiment import pauli
from .._experiment.device import Device
from .._experiment.steps import Step
from .._pair import compiled, dots, transport, workload
from .._support import progress, resources, tiling
from .._support.arrays import Array, Shape, Tile, components_last, greatest
from .._support.values import Stored
from .._timeline.experiment import Experiment, prepare
from .._timeline.pieces import Pieces
from .method import Method, matrices, readout, write_clipped
from .result import Blocks

# The most numbers in a tile's output. It bounds the working memory to some tens of MB a thread.
_NUMBERS = 2**20
# So many exponentials take about a tenth of a second on the kernel.
_LONG = 1e6


class FastPath(Method):
    """Exact solutions, with no time stepping."""

    AVERAGES_TRANSPORT = False

    def __init__(self, experiment: Experiment, coherences: bool, vectors: int = 1) -> None:
        """Each member has so many `vectors`: 1 for a state, and 16 for a propagator."""
        super().__init__(experiment, coherences)
        if self.sampling:
            # It chooses the kernel itself, from the request alone.
            return
        runs = self.average.runs if self.average else 1
        work = self._work = workload.exponentials(experiment, vectors, runs)
        # One spin's exponential is a few times cheaper than the pair's.
        self.experiment = compiled.with_engine(experiment, work / (3 if self.spin_by_spin else 1))
        if not self.average and workload.has_many_generators(experiment, work):
            self.spin_by_spin = self._independent()

    @property
    def name(self) -> str:
        return "analytic" if self.experiment.rwa else "floquet"

    def _announce(self) -> None:
        super()._announce()
        if self.experiment.on_kernel:
            compiled.load()

    def _tiles(self, width: int) -> list[Tile]:
        shape = self.experiment.shape
        if math.prod(self.experiment.members) <= 64 and math.prod(shape) <= tiling.TILE // 8:
            return [(slice(None),) * len(shape)]
        if self.sampling:
            # A member's runs serve all its times, so those stay together.
            members = self.experiment.members
            each = math.prod(shape) // math.prod(members) * max(width, 32)
            return list(tiling.tiles(shape, [(members, _NUMBERS // each)]))
        limits = workload.tile_limits(self.experiment)
        if width:
            limits.append((shape, _NUMBERS // width))
        if self.average or self.spin_by_spin:
            limits.append((shape, tiling.TILE))
        elif self._work > _LONG:
            # Enough tiles for the threads, though never more for more threads.
            members = self.experiment.members
            limits.append((members, max(math.prod(members) // 8, tiling.TILE // 8)))
        return list(tiling.tiles(shape, limits))

    def _final(self, experiment: Experiment) -> Array:
        return dots.final(experiment, self.coherences)

    def _propagate(self, experiment: Experiment, pieces: Pieces, state: Array) -> Array:
        return dots.propagate(experiment, pieces, state)

    def _readings(self, experiment: Experiment) -> Iterable[tuple[Tile, Array]]:
        ndim = len(experiment.shape)
        left, right = (
            readout(side, *(transport.final_map(side) if experiment.released else (1.0, 1.0)), ndim)
            for side in experiment.sides
        )
        if self.average or self.sampling or self.spin_by_spin:
            return [((), pauli.per_spin(left, right, self._mean(self._final, experiment)))]
        return dots.readings(experiment, left, right)

    def _in_dots(self, experiment: Experiment) -> Array:
        def evaluate(members: Experiment) -> Array:
            return dots.history(members, self.coherences)

        if self.coherences or not self.average:
            return self._mean(evaluate, experiment)
        # The populations that enter transport are the same for all times after t_ESR.
        assert experiment.time is not None
        capped = np.minimum(experiment.time, greatest(experiment.end))
        times, position = np.unique(capped, return_inverse=True)
        fewer = replace(experiment, time=times, shape=(*experiment.shape[:-1], len(times)))
        return self._mean(evaluate, fewer)[..., position]

    def history(self, frame: str) -> tuple[Array, Blocks]:
        experiment = self.experiment
        out = np.empty((*experiment.shape, 36))

        def write(members: Experiment, tile: Tile) -> None:
            populations = transport.populations(members, self._in_dots(members))
            write_clipped(components_last(populations, 1), out[tile])

        assert experiment.time is not None
        blocks = DeferredBlocks(*experiment.request, experiment.rwa, frame, experiment.time)
        return self._fill(out, write, 36), blocks

    def blocks(self, frame: str, traced: bool) -> Array:
        """Return (..., T, 9, 4, 4), or if `traced` the sum over places (..., T, 4, 4)."""
        tail: Shape = (4, 4) if traced else (9, 4, 4)
        name = "spins" if traced else "blocks"
        out = resources.allocate(name, self.experiment.shape + tail, complex)

        def write(members: Experiment, tile: Tile) -> None:
            components = transport.blocks(members, self._in_dots(members), traced)
            out[tile] = matrices(members, components, frame).reshape(out[tile].shape)

        with progress.watched(f"Result.{name}"):
            return self._fill(out, write, 2 * math.prod(tail))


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
        return FastPath(experiment.at(self.times), coherences=True).blocks(self.frame, traced)

    def take(self, members: Array) -> "DeferredBlocks":
        kept = members if self.members is None else np.asarray(self.members.flat[members])
        return replace(self, members=kept)

    def during(self, columns: slice) -> "DeferredBlocks":
        return replace(self, times=self.times[columns])
