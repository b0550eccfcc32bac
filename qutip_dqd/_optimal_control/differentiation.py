"""Differentiate a figure of the mean propagator, tile by tile and over fixed runs of the noise."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from .._experiment.sides import is_noisy
from .._noise.runs import Runs, weighted_runs
from .._noise.static_noise import Quadrature
from .._pair import workload
from .._support import blas, progress, resources
from .._support.arrays import Array, Tile, padded
from .._support.tiling import tiles
from .._timeline.experiment import Experiment
from .._timeline.resolved_steps import piece_count
from .derivatives import Control, Derivatives, with_samples

#: From a tile's mean propagators (..., 16, 16): the figure, and its derivative by their entries.
Figure: TypeAlias = Callable[[Array, Tile], tuple[Array, Array]]

# Numbers in the propagators of all pieces of one walk. The way back takes about five times 16 MB.
_NUMBERS = 2**21
# The draws of so many tiles are kept between calls. Those of more are made again, with one result.
_TILES_KEPT = 32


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
            static = Quadrature.plan(planned, True, is_apart, driven_to_the_end=True)
            if refusal := static.refusal():
                raise ValueError(refusal)
        runs = most if experiment.noise else static.runs if static else 1
        self._tiles = list(tiles(self.shape, [(self.shape, most // runs)]))

        @lru_cache(_TILES_KEPT)
        def runs_of(index: int) -> list[list[Runs]]:
            """Return a tile's runs: those of the pair, or those of each independent spin."""
            members = planned.cut(self._tiles[index])
            factors = [members.alone(0), members.alone(1)] if is_apart else [members]
            return [list(weighted_runs(own, static, most)) for own in factors]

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

    def __init__(self, runs: list[Runs], samples: dict[Control, Array]) -> None:
        self._runs, self._samples = runs, samples
        self._only = self._walk(runs[0]) if len(runs) == 1 else None

        def weighted(own: Runs) -> Array:
            return (_column(own) * (self._only or self._walk(own)).propagator).sum(axis=0)

        self.propagator: Any = sum(progress.in_parallel(weighted, runs))

    def _walk(self, runs: Runs) -> Derivatives:
        return Derivatives(
            with_samples(runs.experiment, self._samples),
            self._samples,
            runs.traces.applied_to if runs.traces else None,
        )

    def gradients(self, form: Array) -> dict[Control, Array]:
        def weighted(own: Runs) -> dict[Control, Array]:
            return (self._only or self._walk(own)).gradients(_column(own) * form)

        total: dict[Control, Any] = dict.fromkeys(self._samples, 0.0)
        for found in progress.in_parallel(weighted, self._runs):
            total = {control: total[control] + found[control] for control in total}
        return total


def _column(runs: Runs) -> Array:
    return runs.weights.reshape(-1, *padded((), len(runs.experiment.shape) + 1))


def _flat(samples: Array) -> Array:
    """Return samples of one height, at least about as large as these.

    The slices and draws of a noise follow the samples that they are planned for. Planned for these,
    they are the same in every call, so that the gradient is that of the value which comes with it.
    """
    doublings = math.ceil(math.log2(max(np.abs(samples).max() / 1.2, 1)))
    return np.full(len(samples), 2.0**doublings)
