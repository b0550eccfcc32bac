"""Have a solver take the runs of an ensemble through its slices of constant noise.

An output inside a slice ends that slice early, with moments of the noise of its own. After the last
slice the spins are *free*: the offsets only rotate them about z. The part of that rotation which
the earlier noise predicts is applied run by run. The rest is Gaussian, and is left to the caller to
average in closed form, which lowers the variance (conditional Monte Carlo).

A state has the shape (4, 4, S, columns, runs): the Pauli components; the S sharers of one member's
runs, such as initial states; and the *columns*, which are members, or else the outputs of one.

A *member* is one set of parameters in a batch. A *run* is one realisation of the noise. An
*ensemble* is the set-up that the runs of some members share. An *offset* is what adds to a spin's
splitting. A *slice* is a time h in which a noise η keeps two *moments*, m = ∫ η dt and its slope
s = ∫ (2t/h − 1) η dt. A *process* draws them for one noise or two correlated ones, whose names are
its *channels*. The ensemble's `output_slices` (outputs,) numbers the slice of each output, and
`elapsed` (members, outputs) is the time since that slice's start. `propagate` is the solver.

`NoiseSlices` holds slices, with their `durations` (slices, members). `of_members` and `members_of`
pick some members of those and of an experiment. `OFFSETS` names the left and the right offset, and
an experiment's `sides` holds each spin's static `offset`. `perturbed` adds the noise to pieces, and
multiplies their drives by the gains. `pauli.rotate` rotates the two spins about z.
`progress.weighted` yields the items of (share of the work, item) pairs. `chunks(n, k)` cuts
range(n) into slices of at most k, and at least 1.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._experiment import pauli
from .._experiment.noise import OFFSETS
from .._pair import compiled
from .._support import progress
from .._support.arrays import Array
from .._support.tiling import chunks
from .closed_form import Propagate
from .ensemble import Ensemble
from .slices import NoiseSlices, as_column, members_of
from .terms import perturbed

# Slices times members times runs in one call of a solver: 1 MB for each of its numbers.
_MAX_ENTRIES = 2**17
# An output's state takes about so many times the memory of a slice's numbers.
_SLICES_PER_STATE = 4


class RunPropagation:
    """Some runs of some members of an ensemble."""

    def __init__(
        self, propagate: Propagate, ensemble: Ensemble, members: Array, normals: Array
    ) -> None:
        """`normals` (members, numbers, runs) are the standard normal numbers of each run."""
        self._propagate, self._ensemble, self._members = propagate, ensemble, members
        self._slices = ensemble.slices.of_members(members)
        # Under each process's channels, its runs. Their `moments` are (members, slices, 2,
        # channels, runs).
        self._realisations = ensemble.realise(normals, members)
        runs = len(members) * normals.shape[-1]
        self._max_slices = _MAX_ENTRIES // runs
        # A slice costs about half a matrix exponential of the pair, as most runs are those of one
        # spin. `with_engine` chooses the compiled solver if that work repays its start.
        # `reproducible` makes that choice depend on the work alone, so that a seed gives one
        # result.
        exponentials = runs * (len(self._slices) + len(ensemble.output_slices)) / 2
        experiment = members_of(ensemble.experiment, members)
        self._experiment = compiled.with_engine(experiment, exponentials, reproducible=True)

    def states(self, state: Array, outputs: Array) -> Iterator[tuple[Array, Array]]:
        """Take `state` to the rising `outputs`, and yield the states of some columns at a time.

        Each comes with the covariance (columns, 2, 2) of the two spins' angles about z that have
        not been drawn.
        """
        output_slices = self._ensemble.output_slices[outputs]
        # The slices that have outputs, and how many slices the state has passed.
        stops, done = np.unique(output_slices), 0
        shares_of_work = np.diff(stops, prepend=-1) / (stops[-1] + 1)
        for stop in progress.weighted(zip(shares_of_work, stops, strict=True)):
            for chunk in progress.each(chunks(stop - done, self._max_slices)):
                rows = slice(done + chunk.start, done + chunk.stop)
                moments = {key: runs.moments[:, rows] for key, runs in self._realisations.items()}
                state = self._through(self._slices[rows], rows, moments, state)
            inside, done = outputs[output_slices == stop], stop
            max_outputs = self._max_slices // (_SLICES_PER_STATE * state.shape[2])
            for chunk in chunks(len(inside), max_outputs):
                yield self._to_outputs(state, stop, inside[chunk])
                progress.check()

    def _through(
        self, slices: NoiseSlices, rows: slice, moments: dict[tuple[str, ...], Array], state: Array
    ) -> Array:
        """Take `state` through `slices`, which are some `rows` of all, with these `moments`."""
        # The slices or their halves, each with a constant `noise` (parts, members, runs), and with
        # `gains` (parts, 2, members): the factor on each spin's drive that stands for faster noise.
        parts = self._ensemble.constant_parts(slices, rows, self._members, moments)
        # `tables` yields several parts at a time as the solver reads them, and `as_column` gives an
        # array their axes.
        for part_rows, pieces in parts.slices.tables():
            noise = {name: as_column(values[part_rows]) for name, values in parts.noise.items()}
            gains = [as_column(parts.gains[part_rows, k, :, None]) for k in (0, 1)]
            state = self._propagate(self._experiment, perturbed(pieces, noise, gains), state)
        return state

    def _to_outputs(self, state: Array, index: int, outputs: Array) -> tuple[Array, Array]:
        """Take `state` from the start of slice `index` to some `outputs` in it. See `states`."""
        elapsed = self._ensemble.elapsed[self._members][:, outputs]  # (members, outputs)
        undrawn = np.zeros((elapsed.size, 2, 2))
        if not elapsed.any():
            return state, undrawn
        # The number of each output among those of this slice.
        places_in_slice = outputs - self._ensemble.output_slices.searchsorted(index)
        is_free = index == len(self._slices)
        # For each process, the moments (columns, 2, channels, runs) up to the outputs, and the
        # covariance of their innovation: the part that earlier noise does not predict. Its first
        # rows are m of each channel.
        stopped = {
            channels: runs.stopped_early(
                index, places_in_slice, elapsed, with_innovation=not is_free
            )
            for channels, runs in self._realisations.items()
        }
        if not is_free:
            rows = slice(index, index + 1)
            moments = {channels: values[:, None] for channels, (values, _) in stopped.items()}
            shortened = replace(self._slices[rows], durations=elapsed)
            return self._through(shortened, rows, moments, state), undrawn

        # A positive offset rotates a spin backwards, by its integral: the first moment.
        angles = [-side.offset * elapsed.reshape(-1, 1) for side in self._experiment.sides]
        for channels, (predicted, covariance) in stopped.items():
            sides = [OFFSETS.index(name) for name in channels if name in OFFSETS]
            for channel, side in enumerate(sides):
                angles[side] = angles[side] - predicted[:, 0, channel]
                undrawn[:, side, sides] = covariance[:, channel, : len(sides)]
        return pauli.rotate(state, *angles), undrawn
