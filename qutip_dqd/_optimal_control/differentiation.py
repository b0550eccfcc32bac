"""Differentiate a figure of the mean propagator, tile by tile and over fixed runs of the noise."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._experiment.sides import is_noisy
from .._noise.runs import NoisyRuns, noisy_runs
from .._noise.slices import perturbed
from .._noise.static_noise import StaticAverage
from .._pair import workload
from .._support import blas, progress, resources
from .._support.arrays import Array, Tile, padded
from .._support.tiling import tiles
from .._timeline.experiment import Experiment
from .._timeline.instants import RotationMap
from .._timeline.pieces import Pieces
from .._timeline.resolved_steps import piece_count
from .._timeline.schedule import PlainStep, Schedule
from .derivatives import NEAR_ZERO, Control, Derivatives, Perturb, with_samples

#: From a tile's mean propagators (..., 16, 16): the figure, and its derivative by their entries.
Figure: TypeAlias = Callable[[Array, Tile], tuple[Array, Array]]

# Numbers in the propagators of all pieces of one walk. The way back takes about five times 16 MB.
_NUMBERS = 2**21
# The runs of a `Noise` that does not say how many.
_RUNS = 1024
# The draws of so many tiles are kept between calls. Those of more are made again, with one result.
_TILES_KEPT = 32


class _Runs(NamedTuple):
    """Some runs, along a new first batch axis of the `experiment`, and their shares of the mean."""

    experiment: Experiment
    shares: Array
    perturb: Perturb | None = None


class Differentiator:
    """The plan for one experiment. Its runs stay the same, whatever samples are tried."""

    def __init__(self, experiment: Experiment, samples: dict[Control, Array]) -> None:
        """Of the `samples`, only their number and their rough size count."""
        planned = with_samples(experiment, {key: _flat(own) for key, own in samples.items()})
        self.shape = experiment.shape
        schedule = planned.schedule
        if obstacle := workload.obstacle(planned):
            raise ValueError(f"a gradient needs the fast paths, which cannot solve {obstacle}")
        # The turn into each step's frame, and that out of it, are kept like pieces.
        pieces = sum(piece_count(schedule.distinct[number]) + 2 for number in schedule.order) or 1
        resources.require_memory("the way back through each piece", (5 * pieces, 16, 16))
        is_apart = not experiment.noise and experiment.are_spins_independent(in_flight=False)
        most = max(_NUMBERS // (pieces * (32 if is_apart else 256)), 1)

        static = None
        if is_noisy(experiment.sides) and not experiment.noise:
            static = StaticAverage.plan(_steered_to_the_end(planned), True, is_apart)
            if refusal := static.refusal():
                raise ValueError(refusal)
        runs = most if experiment.noise else static.runs if static else 1
        self._tiles = list(tiles(self.shape, [(self.shape, most // runs)]))

        @lru_cache(_TILES_KEPT)
        def runs_of(index: int) -> list[list[_Runs]]:
            """Return a tile's runs: those of the pair, or those of each independent spin."""
            members = planned.cut(self._tiles[index])
            if experiment.noise:
                return [_spectral_runs(members, most * pieces)]
            factors = [members.alone(0), members.alone(1)] if is_apart else [members]
            return [_static_runs(own, static, most) for own in factors]

        self._runs_of = runs_of

    def __call__(self, figure: Figure, samples: dict[Control, Array]) -> tuple[Array, list[Array]]:
        """Return the figure (...), and its gradient (..., samples) for each control."""
        values = resources.allocate("the fidelity", self.shape)
        gradients = {
            control: resources.allocate("the gradient", (*self.shape, len(own)), complex)
            for control, own in samples.items()
        }

        def write(index: int) -> None:
            tile = self._tiles[index]
            with progress.portion(0.25):
                means = [_Mean(runs, samples) for runs in progress.each(self._runs_of(index))]
            values[tile], forms = _of_factors(figure, [mean.propagator for mean in means], tile)
            found = [
                mean.gradients(np.broadcast_to(form, values[tile].shape + form.shape[-2:]))
                for mean, form in progress.each(list(zip(means, forms, strict=True)))
            ]
            for control, gradient in gradients.items():
                gradient[tile] = sum(own[control] for own in found)

        with blas.one_thread():
            for _ in progress.in_parallel(write, range(len(self._tiles))):
                pass
        return values, list(gradients.values())


def _of_factors(figure: Figure, factors: list[Array], tile: Tile) -> tuple[Array, list[Array]]:
    """Return the figure and its derivatives, from the pair's propagator or from each spin's."""
    if len(factors) == 1:
        value, form = figure(factors[0], tile)
        return value, [form]
    left, right = factors
    pair = np.einsum("...ac,...bd->...abcd", left, right)
    value, form = figure(pair.reshape(*pair.shape[:-4], 16, 16), tile)
    form = form.reshape(*form.shape[:-2], 4, 4, 4, 4)
    by_left = np.einsum("...abcd,...bd->...ac", form, right)
    return value, [by_left, np.einsum("...abcd,...ac->...bd", form, left)]


class _Mean:
    """The mean propagator of some runs. Unless they fit in one walk, the way back walks again."""

    def __init__(self, runs: list[_Runs], samples: dict[Control, Array]) -> None:
        self._runs, self._samples = runs, samples
        self._only = self._walk(runs[0]) if len(runs) == 1 else None

        def weighted(own: _Runs) -> Array:
            return (_column(own) * (self._only or self._walk(own)).propagator).sum(axis=0)

        self.propagator: Any = sum(progress.in_parallel(weighted, runs))

    def _walk(self, runs: _Runs) -> Derivatives:
        return Derivatives(
            with_samples(runs.experiment, self._samples), self._samples, runs.perturb
        )

    def gradients(self, form: Array) -> dict[Control, Array]:
        def weighted(own: _Runs) -> dict[Control, Array]:
            return (self._only or self._walk(own)).gradients(_column(own) * form)

        total: dict[Control, Any] = dict.fromkeys(self._samples, 0.0)
        for found in progress.in_parallel(weighted, self._runs):
            total = {control: total[control] + found[control] for control in total}
        return total


def _column(runs: _Runs) -> Array:
    return runs.shares.reshape(-1, *padded((), len(runs.experiment.shape) + 1))


def _flat(samples: Array) -> Array:
    """Return samples of one height, at least about as large as these.

    The slices and draws of a noise follow the samples that they are planned for. Planned for these,
    they are the same in every call, so that the gradient is that of the value which comes with it.
    """
    doublings = math.ceil(math.log2(max(np.abs(samples).max() / 1.2, 1)))
    return np.full(len(samples), 2.0**doublings)


def _steered_to_the_end(experiment: Experiment) -> Experiment:
    """Add a turn by next to nothing, so that the runs cover the free time at the end as well."""
    old, turn = (
        experiment.schedule,
        PlainStep(instant=RotationMap((0, 1), NEAR_ZERO, about_z=False)),
    )
    longer = Schedule((*old.distinct, turn), [*old.order, len(old.distinct)], [*old.phases, 0.0])
    return replace(experiment, schedule=longer)


def _with_runs(members: Experiment, count: int) -> Experiment:
    return replace(members, shape=(count, *members.shape), state=members.state[:, :, None])


def _static_runs(members: Experiment, static: StaticAverage | None, most: int) -> list[_Runs]:
    """Return the runs over ``T2_star``, with at `most` so many for all members at a time."""
    if static is None:
        return [_Runs(_with_runs(members, 1), np.ones(1))]
    chunks = static.chunks(members, most // math.prod(members.shape))
    return [_Runs(*static.ensemble(members, runs)) for runs in chunks]


def _spectral_runs(member: Experiment, most: int) -> list[_Runs]:
    """Return the runs of one member, with at `most` so many slices in all at a time."""
    single: Any = member.take(np.array(0))
    drawn = noisy_runs(single, int(single.noise.runs or _RUNS))
    found, at_once = [], max(most // max(len(drawn.slices), 1), 1)
    for first in range(0, len(drawn.weights), at_once):
        runs = slice(first, first + at_once)
        shares, perturb = drawn.weights[runs], partial(_with_noise, drawn, runs)
        found.append(_Runs(_with_runs(member, len(shares)), shares, perturb))
    return found


def _with_noise(drawn: NoisyRuns, runs: slice, pieces: Pieces, first: int) -> Pieces:
    """Return the slices of some `pieces`, the `first` of which has this place in the timeline."""
    slices = drawn.slices
    own = slice(*slices.pieces.searchsorted([first, first + pieces.length]))

    def column(values: Array) -> Array:
        """Return `values` (slices, runs) of all slices as `Pieces` holds those of its own."""
        shaped = values[own].reshape(*values[own].shape, *padded((), pieces.ndim - 1))
        return shaped if len(shaped) > 1 else shaped[0]

    cut = pieces.take(slices.pieces[own] - first)
    cut = cut._replace(start=column(slices.starts), duration=column(slices.durations))
    noise = {name: column(values[:, runs]) for name, values in drawn.noise.items()}
    return perturbed(cut, noise, [column(drawn.gains[:, k, None]) for k in (0, 1)])
