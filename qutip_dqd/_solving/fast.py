"""The analytic and Floquet paths, which differ only in whether the RWA is made.

`dots` solves the timed steps, which end at t_ESR, and `transport` all that follows, in closed form.
A state is held as Pauli components, r[a, b] = ⟨σa ⊗ σb⟩. In shapes, ``...`` is the batch and T the
output times. One index of the batch is a *member*, and a *tile* is a box of members. The pair has
36 levels: four spin states in each of nine *places*, and a *block* is the matrix of one place. A
*piece* is the time between two switches.

From `Method`: `sampling` is the mean over a `Noise`, and `average` the quadrature over ``T2_star``;
each is None if there is none. `spin_by_spin` says that independent spins are solved one at a time,
and `coherences` that more than populations are wanted. `_mean` averages a function of an experiment
over the noise, and `_fill` calls a writer for each tile. An experiment's `time` holds the output
times, and its `end` is t_ESR.

RWA is the rotating-wave approximation. An experiment's `sides` hold the left and the right
electron's numbers, and `released` says that they leave for the detectors; ``polarization`` is ⟨σz⟩
in equilibrium. `readout` adds a side's readout errors, `pauli.per_spin` applies one map to each
spin, and `matrices` turns components into density matrices in the "rotating" or the "lab" `frame`.
`runs` counts the values of the noise that are averaged, and a *generator* is the matrix of the
equation of motion in one piece. `WORKING_NUMBERS` is how many floats a tile may hold.
`write_clipped` copies probabilities, held to 0 … 1.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._experiment import pauli
from .._experiment.device import Device
from .._experiment.steps import Step
from .._pair import compiled, dots, transport, workload
from .._support import progress, resources
from .._support.arrays import Array, Shape, Tile, components_last, greatest
from .._support.tiling import TILE, WORKING_NUMBERS, tiles
from .._support.values import Stored
from .._timeline.experiment import Experiment, prepare
from .._timeline.pieces import Pieces
from .method import Method, matrices, readout, write_clipped
from .result import Blocks

# One spin's exponential takes about this share of the time for the pair's.
_ONE_SPIN_COST = 1 / 3
# A request of this many members and this many outputs is one tile, with no further planning.
_FEW_MEMBERS, _FEW_OUTPUTS = 64, 2048
# Work of more exponentials than this, a tenth of a second on the kernel, is shared among threads.
# It is then cut into so many tiles, unless those would have fewer members than this.
_THREADED_WORK, _THREADED_TILES, _MIN_TILE = 1e6, 8, 2048
# A mean over a `Noise` holds at least this many numbers for each output.
_SAMPLING_WIDTH = 32


class FastPath(Method):
    """Exact solutions, by exponentials, Taylor series and closed forms."""

    AVERAGES_TRANSPORT = False

    def __init__(self, experiment: Experiment, coherences: bool, vectors: int = 1) -> None:
        """Each member has so many `vectors`: 1 for a state, and up to 16 for a propagator."""
        super().__init__(experiment, coherences)
        if self.sampling:  # It plans its own work, once it knows its runs.
            return
        runs = self.average.runs if self.average else 1
        # The work, as a rough count of matrix exponentials.
        self._exponentials = workload.exponentials(experiment, vectors, runs)
        cost = self._exponentials * (_ONE_SPIN_COST if self.spin_by_spin else 1)
        self.experiment = compiled.with_engine(experiment, cost)  # NumPy or the compiled kernel
        # With many different generators to exponentiate, independent spins are quicker one by one.
        if not self.average and workload.has_many_generators(experiment, self._exponentials):
            self.spin_by_spin = self._independent()

    @property
    def name(self) -> str:
        return "analytic" if self.experiment.rwa else "floquet"

    def _announce(self) -> None:
        super()._announce()
        if self.experiment.on_kernel:
            compiled.load()

    def _tiles(self, width: int) -> list[Tile]:
        """Cut the batch into tiles of bounded memory, for `width` numbers of output a member.

        The tiles never depend on the number of threads, so that the results do not either.
        """
        # `shape` has an axis for the output times, if there are any. In `members` its length is 1.
        shape, members = self.experiment.shape, self.experiment.members
        if math.prod(members) <= _FEW_MEMBERS and math.prod(shape) <= _FEW_OUTPUTS:
            return [(slice(None),) * len(shape)]
        if self.sampling:
            # A member's runs of noise serve all its times, so those stay together.
            times = math.prod(shape) // math.prod(members)
            max_members = WORKING_NUMBERS // (times * max(width, _SAMPLING_WIDTH))
            return list(tiles(shape, [(members, max_members)]))

        # Each limit is the shape of some array, and how many of its entries a tile may hold.
        limits = workload.tile_limits(self.experiment)
        if width:
            limits.append((shape, WORKING_NUMBERS // width))
        if self.average or self.spin_by_spin:
            limits.append((shape, TILE))  # few enough to stay in the processor's cache
        elif self._exponentials > _THREADED_WORK:
            limits.append((members, max(math.prod(members) // _THREADED_TILES, _MIN_TILE)))
        return list(tiles(shape, limits))

    def _final(self, experiment: Experiment) -> Array:
        return dots.final(experiment, self.coherences)

    def propagate(self, experiment: Experiment, pieces: Pieces, state: Array) -> Array:
        return dots.propagate(experiment, pieces, state)

    def _readings(self, experiment: Experiment) -> Iterable[tuple[Tile, Array]]:
        """Return one tile's outcomes (2, 2, ...), in subtiles. The subtile () is all of it."""
        maps = []  # for each spin, (2, 2, ...): from its (1, z) at t_ESR to its readings (↑, ↓)
        for side in experiment.sides:
            # The chance to reach the detector, and the share of ⟨σz⟩ − polarization that does.
            arrives, kept = transport.final_map(side) if experiment.released else (1.0, 1.0)
            maps.append(readout(side, arrives, kept, len(experiment.shape)))
        left, right = maps
        if self.average or self.sampling or self.spin_by_spin:
            return [((), pauli.per_spin(left, right, self._mean(self._final, experiment)))]
        # With no mean to take, the maps can be applied without forming every state.
        return dots.readings(experiment, left, right)

    def _in_dots(self, experiment: Experiment) -> Array:
        """Return the mean state (4, 4, ..., T) at each output time, before transport is applied.

        Where only populations are wanted, it may be just their components, (2, 2, ..., T).
        """
        evaluate = partial(dots.history, coherences=self.coherences)
        if self.coherences or not self.average:
            return self._mean(evaluate, experiment)
        # The populations are the same for all times after t_ESR, so average them only once.
        assert experiment.time is not None
        capped = np.minimum(experiment.time, greatest(experiment.end))
        times, position = np.unique(capped, return_inverse=True)
        fewer = replace(experiment, time=times, shape=(*experiment.shape[:-1], len(times)))
        return self._mean(evaluate, fewer)[..., position]

    def history(self, frame: str) -> tuple[Array, Blocks]:
        """Return the populations (..., T, 36), and the blocks, which are computed when wanted."""
        experiment = self.experiment
        out = np.empty((*experiment.shape, 36))

        def write(members: Experiment, tile: Tile) -> None:
            """Fill one `tile` of `out`, whose experiment is `members`."""
            populations = transport.populations(members, self._in_dots(members))  # (36, ..., T)
            write_clipped(components_last(populations, components=1), out[tile])

        assert experiment.time is not None
        # `request` is the user's device, steps and state.
        blocks = DeferredBlocks(*experiment.request, experiment.rwa, frame, experiment.time)
        # `width` is how many floats `write` holds for each output.
        return self._fill(out, write, width=36), blocks

    def blocks(self, frame: str, traced: bool) -> Array:
        """Return (..., T, 9, 4, 4), or if `traced` the sum over places (..., T, 4, 4)."""
        tail: Shape = (4, 4) if traced else (9, 4, 4)
        name = "spins" if traced else "blocks"
        out = resources.allocate(name, self.experiment.shape + tail, complex)

        def write(members: Experiment, tile: Tile) -> None:
            """Fill one `tile` of `out`, whose experiment is `members`."""
            # (4, 4, ..., T) if `traced`, and else (12, 12, ..., T), for three positions a side.
            components = transport.blocks(members, self._in_dots(members), traced)
            out[tile] = matrices(members, components, frame).reshape(out[tile].shape)

        with progress.watched(f"Result.{name}"):
            return self._fill(out, write, width=2 * math.prod(tail))  # A complex number is two.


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
