"""The ``mesolve`` path: QuTiP's integrator, for one member at a time.

In shapes, ``...`` is the batch and T the output times. One index of the batch is a *member*. A
state in the dots is held as Pauli components (4, 4), r[a, b] = ⟨σa ⊗ σb⟩. With all nine places it
is (12, 12), where each side's index is 4 · position + component, for the dot, the channel and the
exit. t_ESR is the time at which the last timed step ends. A *tile* is a box of members, and a
*piece* is the time between two switches.

From `Method`: `sampling` is the mean over a `Noise`, and `average` the quadrature over ``T2_star``;
each is None if there is none. `spin_by_spin` says that independent spins are solved one at a time.
`_mean` averages a function of an experiment over the noise, and `_fill` calls a writer for each
tile. An experiment's `time` holds the output times and its `end` is t_ESR. Its `members` is the
batch shape without the times, and ``take(np.array(i))`` is the member i alone.

An experiment's `sides` hold the left and the right electron's numbers, of which ``offset`` is a
static shift of the Zeeman frequency. `released` says that the electrons leave for the detectors,
which is *transport*, and `rwa` that the rotating-wave approximation is made. The *carrier* is the
drive's frequency, and the *fast paths* are the package's own solvers. `pauli.rotate` rotates each
spin about z, and `pauli.per_spin` applies one map to each. `matrices` turns components into density
matrices in the "rotating" or the "lab" `frame`. `readout` is the map (2, 2, ...) from a spin's (1,
z) to its readings (↑, ↓), if it `arrives` with that chance and has `kept` that share of its ⟨σz⟩.
`progress.each` iterates and counts the work done.
"""

import math
from collections.abc import Callable, Iterable, Mapping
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
        """Each member has so many `vectors`: 1 for a state, and up to 16 for a propagator.

        `coherences` says whether they are wanted. The `options` are the integrator's.
        """
        # A history keeps its states, and so needs their coherences.
        super().__init__(experiment, coherences or experiment.time is not None)
        self.options = options or {}
        #: How often the protocol is integrated: for each member, each vector and each noisy run.
        self.runs = math.prod(experiment.members) * (1 if self.spin_by_spin else vectors)
        if self.average:  # the quadrature over T2_star
            self.runs *= self.average.runs
        latest = math.inf if experiment.time is None else greatest(experiment.time)
        # The seconds and carrier cycles of one run. The first tile stands for all of the batch.
        seconds, self.cycles = cost.workload(experiment.cut(experiment.tiles()[0]), latest)
        if self.sampling:  # A `Noise` is constant in each slice, which is one call of mesolve.
            runs, slices = self.sampling.work()
            self.runs *= runs
            seconds += cost.CALL_COST * slices
        #: A rough estimate for the whole request.
        self.seconds = self.runs * seconds

    def _announce(self) -> None:
        """Note a quicker way for any warning of slow work, and warn now if it will be slow."""
        super()._announce()
        experiment = self.experiment
        advice = f"method='{'analytic' if experiment.rwa else 'floquet'}' is exact and far faster"
        if obstacle := workload.obstacle(experiment):  # what they cannot solve, in words
            advice = f"the fast paths cannot solve {obstacle}"
        progress.advise(advice[0].upper() + advice[1:] if obstacle else advice)
        if self.seconds > progress.PATIENCE:  # a minute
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

    def _fill(self, out: Array, write: Callable[[Experiment, Tile], None], width: int) -> Array:
        # The integrators hold the GIL, so more threads would only get in each other's way.
        with resources.limits(threads=1):
            return super()._fill(out, write, width)

    def _run(self, experiment: Experiment) -> Array:
        """Return the components in every place, (12, 12, ...), with one run for each member."""
        times = 1 if experiment.time is None else len(experiment.time)
        out = np.empty((12, 12, math.prod(experiment.shape)))
        for outputs in progress.each(tiling.chunks(out.shape[-1], times)):  # those of one member
            member = experiment.take(np.array(outputs.start))
            out[..., outputs] = integration.run(member, experiment.time, self.options)
        return out.reshape(12, 12, *experiment.shape)

    def _final(self, experiment: Experiment) -> Array:
        return self._run(experiment)[:4, :4]

    def propagate(self, experiment: Experiment, pieces: Pieces, state: Array) -> Array:
        """Take `state` (4, 4, ...) through `pieces`, whose batch has one device for all members."""
        # The batch that the state and all arrays of the pieces broadcast to.
        shape = joint_shape(state.shape[2:], *map(pieces.batch_shape, arrays_in(pieces)))
        # Only its device is used. The steps are in `pieces`.
        device = experiment.take(np.array(0))
        out = np.array(np.broadcast_to(state, (4, 4, *shape)))
        for member in progress.each(list(np.ndindex(shape))):
            out[:, :, *member] = integration.propagate(
                device, pieces.member(member), out[:, :, *member], self.options
            )
        return out

    def _in_dots(self, member: Experiment) -> Array:
        """Return one member's state (4, 4, ..., T), before transport and its decay are applied."""
        assert member.time is not None
        capped = np.minimum(member.time, greatest(member.end))
        state = self._run(replace(member, time=capped))[:4, :4]
        # After t_ESR it only precesses, at its offsets.
        return pauli.rotate(state, *[side.offset * (capped - member.time) for side in member.sides])

    def _in_every_place(self, member: Experiment) -> Array:
        """Return the components (12, 12, ..., T) of one member, averaged over noise."""
        if not self.sampling:
            return self._mean(self._run, member)
        # Transport is linear and feels no `Noise`, so it can act on the mean in the dots.
        assert member.time is not None
        in_dots = self._mean(self._in_dots, member).reshape(16, -1)  # (16, T)
        unbatched = member.take(np.array(0))
        since_end = np.maximum(member.time - unbatched.end, 0)
        transport = integration.transport(unbatched, since_end, self.options)  # (12, 12, 16, T)
        return np.einsum("abkt,kt->abt", transport, in_dots).reshape(12, 12, *member.shape)

    def _readings(self, experiment: Experiment) -> Iterable[tuple[Tile, Array]]:
        """Return the chances (2, 2, ...) of ↑ and ↓ on each side. The subtile () is all of it."""
        state = self._mean(self._final, experiment)
        if experiment.released:
            # The components (1, z) ⊗ (1, z) that arrive at the two detectors.
            state = integration.exits(replace(experiment, state=state).take(np.array(0)))
            state = state.reshape(2, 2, *experiment.shape)
        # The state is that at the detectors, so only their errors are left to apply.
        left, right = (
            readout(side, arrives=1.0, kept=1.0, ndim=state.ndim - 2) for side in experiment.sides
        )
        return [((), pauli.per_spin(left, right, state))]

    def history(self, frame: str) -> tuple[Array, Blocks]:
        """Return the populations (..., T, 36), and the density matrix in each of the 9 places."""
        shape = self.experiment.shape
        out = resources.allocate("blocks", (*shape, 9, 4, 4), complex)

        def write(member: Experiment, tile: Tile) -> None:
            """Fill the `tile` of `out` that belongs to one `member`."""
            out[tile] = matrices(member, self._in_every_place(member), frame)

        # `width`, the memory for each output, does not matter here: a tile is always one member.
        self._fill(out, write, width=0)
        populations = np.empty((*shape, 36))
        diagonals = np.einsum("...ii->...i", out).real  # (..., T, 9, 4)
        write_clipped(diagonals.reshape(populations.shape), populations)
        return populations, KnownBlocks(out)
