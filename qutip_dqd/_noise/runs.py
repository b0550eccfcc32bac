"""The one source of runs: the realisations of a device's noise that a result is averaged over.

| The device has | A run has | For a mean, they come from | For shots |
|---|---|---|---|
| No noise | Nothing of its own | One run | One run, for all |
| ``T2_star`` | An offset σz on each side | Quadrature (`static_noise`) | Random z |
| A `Noise` | A trace of each source | Randomised quasi-Monte Carlo (`ensemble`) | Random traces |

A piece is the time between two switches of the controls, and a trace is constant in each *slice*
of a piece. With a `Noise`, ``T2_star`` is part of the offsets' traces.

A *member* is one set of parameters in a batch. A *source* is a noisy quantity: the left or right
offset, the exchange or the drive. A *table* holds several pieces or slices in a row, as `Pieces`. A
`Pieces` has `length` rows and `ndim` batch axes. An experiment's `sides` holds the device's numbers
for each spin, where `spread` is σ = √2/T2_star, and its `spins` names those that evolve.

`take` gives some rows of a `Pieces`, or the members of an experiment with some flat indices.
`perturbed` adds the noise to pieces, and multiplies their drives by the gains. A `Quadrature`
counts its nodes for some spins (`size`), and `nodes` gives their z (2, runs) and weights. An
ensemble's `draws(...).pairs` gives the quasi-random `normals` (1, size, pairs) and `weights` (1,
pairs) of antithetic pairs. `padded(shape, n)` puts 1s before a shape until it has n axes.
`chunks(n, k)` cuts range(n) into slices of at most k, and at least 1.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._experiment.noise import SOURCES
from .._experiment.sides import has_T2_star
from .._support import blas
from .._support.arrays import Array, map_arrays, nonzero, padded
from .._support.tiling import chunks
from .._timeline.experiment import Experiment
from .._timeline.pieces import Pieces
from .dephasing import spectra_of
from .ensemble import Ensemble
from .slices import NoiseSlices
from .static_noise import Quadrature
from .terms import perturbed

# The runs of a `Noise` that names no number, where the caller cannot add runs as it goes.
_DEFAULT_RUNS = 1024


class Traces(NamedTuple):
    """The noise of one member from time 0 to the end of its steps, in n slices."""

    #: ``slices.piece_numbers`` (n,) numbers each one's piece. Its ``starts`` and ``durations`` are
    #: (n, 1).
    slices: NoiseSlices
    #: (n, runs) under the name of each source.
    noise: dict[str, Array]
    #: (n, 2): the factor on each spin's drive that stands for noise faster than a slice.
    gains: Array

    def applied_to(self, pieces: Pieces, first_piece: int) -> Pieces:
        """Cut a table of `pieces` into its slices, and add the noise along its first batch axis.

        `first_piece` is the number of pieces that come before the table in the timeline.
        """
        slices = self.slices
        rows = slice(*slices.piece_numbers.searchsorted([first_piece, first_piece + pieces.length]))

        def column(values: Array) -> Array:
            """Return the table's rows of `values` (n, runs), with the axes that `Pieces` has."""
            shaped = values[rows].reshape(*values[rows].shape, *padded((), pieces.ndim - 1))
            return shaped if len(shaped) > 1 else shaped[0]

        sliced = pieces.take(slices.piece_numbers[rows] - first_piece)
        sliced = sliced._replace(start=column(slices.starts), duration=column(slices.durations))
        noise = {name: column(values) for name, values in self.noise.items()}
        return perturbed(sliced, noise, [column(self.gains[:, k, None]) for k in (0, 1)])

    def tables(self) -> Iterator[Pieces]:
        """Yield the whole timeline with its noise. The one batch axis is that of the runs."""
        slices = self.slices
        # `piece_tables` is the uncut timeline, and `first_pieces` numbers each table's first piece.
        for first_piece, pieces in zip(slices.first_pieces, slices.piece_tables, strict=False):
            # The slices' tables have three batch axes of length 1.
            unbatched = pieces.member((0, 0, 0))
            with_run_axis = map_arrays(lambda array: array[..., None], unbatched)._replace(ndim=1)
            yield self.applied_to(with_run_axis, first_piece)


class Runs(NamedTuple):
    """Some runs. A solver takes the `experiment` as it is, or its pieces with the `traces`."""

    #: It has a batch axis for the runs. Without `traces`, its offsets are those of the runs.
    experiment: Experiment
    #: (runs,): each one's share of the mean.
    weights: Array
    traces: Traces | None = None


def weighted_runs(
    members: Experiment, quadrature: Quadrature | None, max_runs: int
) -> Iterator[Runs]:
    """Yield the runs of a mean, along a new first batch axis. They are the same in every call.

    `quadrature` is that of ``T2_star``, or None. With a `Noise`, `members` must be a single one.
    At most `max_runs` come at a time for all members together, or fewer if pieces are sliced.
    """
    if members.noise:
        yield from _runs_with_traces(members, max_runs)
    elif quadrature:
        for rows in chunks(quadrature.size(members.spins), max_runs // math.prod(members.shape)):
            yield quadrature_runs(members, quadrature, rows)
    else:
        yield Runs(_with_run_axis(members, count=1), np.ones(1))


def quadrature_runs(members: Experiment, quadrature: Quadrature, rows: slice) -> Runs:
    """Return some `rows` among the runs over ``T2_star``, along a new first batch axis."""
    normals, weights = quadrature.nodes(members.spins, rows)
    normals = normals.reshape(2, -1, *padded((), len(members.shape)))
    return Runs(_at_offsets(_with_run_axis(members, len(weights)), normals), weights)


def shot_runs(experiment: Experiment, rng: np.random.Generator) -> Runs:
    """Return an independent run for each shot of a batch (..., shots).

    With a `Noise` the batch must hold one member. With no noise all shots share one run, and the
    last axis of the result's batch has length 1.
    """
    shots = experiment.shape[-1]
    weights = np.full(shots, 1 / shots)
    if experiment.noise:
        return Runs(experiment, weights, _draw_traces(experiment, shots, rng)[0])
    if has_T2_star(experiment.sides):
        return Runs(_at_offsets(experiment, rng.standard_normal((2, *experiment.shape))), weights)
    return Runs(replace(experiment, shape=(*experiment.shape[:-1], 1)), np.ones(1))


def _with_run_axis(members: Experiment, count: int) -> Experiment:
    return replace(members, shape=(count, *members.shape), state=members.state[:, :, None])


def _at_offsets(experiment: Experiment, normals: Array) -> Experiment:
    """Replace each side's ``T2_star`` by the offsets σz, for the `normals` z (2, ...)."""
    left, right = (
        side._replace(
            offset=side.offset + side.spread * z if nonzero(z) else side.offset, T2_star=None
        )
        for side, z in zip(experiment.sides, normals, strict=True)
    )
    return replace(experiment, sides=(left, right))


def _runs_with_traces(member: Experiment, max_runs: int) -> Iterator[Runs]:
    """Yield the runs of one member under a `Noise`, fewer at a time the more slices it has."""
    traces, weights = _draw_traces(member)
    # The last of `first_pieces` is the number of all pieces.
    slices_per_piece = len(traces.slices) / max(traces.slices.first_pieces[-1], 1)
    for rows in chunks(len(weights), int(max_runs / max(slices_per_piece, 1))):
        noise = {name: values[:, rows] for name, values in traces.noise.items()}
        experiment = _with_run_axis(member, rows.stop - rows.start)
        yield Runs(experiment, weights[rows], traces._replace(noise=noise))


def _draw_traces(
    member: Experiment, shots: int = 0, rng: np.random.Generator | None = None
) -> tuple[Traces, Array]:
    """Return the traces of one member, and their weights (runs,), whose sum is 1.

    With `rng`, they are so many independent `shots`. Otherwise they are made for a weighted mean,
    from the noise's seed.
    """
    experiment = member.take(np.zeros((1, 1, 1), int))  # An ensemble has three batch axes.
    # The member's noise: each source's spectrum in `densities`, and the user's `runs`, or 0.
    ((_, sources),) = spectra_of(experiment)
    pieces = NoiseSlices.of(experiment)
    # Every source is drawn at all times, so that a caller may switch on a term that is off.
    names = [name for name in SOURCES if not sources.densities[name].is_quiet]
    end = pieces.stop  # (1,)
    with blas.one_thread():
        # It cuts the slices, and turns standard normal numbers (1, size, runs) into the noise's
        # mean and slope in each, its moments. Its one output is at the end. The span, for which the
        # noise is needed, must be > 0.
        ensemble = Ensemble(
            experiment, pieces, sources, names, times=end[:, None], span=end[0] or 1.0
        )
        if rng:
            normals, weights = rng.standard_normal((1, ensemble.size, shots)), np.ones(shots)
        else:
            runs = sources.runs or _DEFAULT_RUNS
            pairs = ensemble.draws(runs).pairs(range(math.ceil(runs / 2)))
            # Each run has an antithetic partner with the opposite noise.
            normals = np.dstack([pairs.normals, -pairs.normals])[..., :runs]
            weights = np.tile(pairs.weights[0], 2)[:runs]
        moments = {channels: x.moments for channels, x in ensemble.realise(normals).items()}
    # Slices whose slope matters are halved, so that the noise (n, 1, runs) is constant in each.
    parts = ensemble.constant_parts(
        ensemble.slices, rows=slice(None), members=slice(None), moments=moments
    )
    noise = {name: values[:, 0] for name, values in parts.noise.items()}  # of the one member
    return Traces(parts.slices, noise, parts.gains[..., 0]), weights / weights.sum()
