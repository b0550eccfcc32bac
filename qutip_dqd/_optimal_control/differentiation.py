"""Differentiate a figure of merit F(R̄) of the mean propagator, over fixed runs of the noise.

R̄ = Σ_runs w R is a Pauli transfer matrix (16, 16). By the chain rule, the derivative by a sample
is

    Σ_runs w Σᵢⱼ (∂F/∂R̄ᵢⱼ) ∂Rᵢⱼ/∂sample

So a forward pass through all runs gives F and ∂F/∂R̄, and a backward pass (the adjoint method)
gives the rest. For independent spins R̄ = R̄_left ⊗ R̄_right, and each *factor* (4, 4) has its own
passes.

A *control* is the samples of one pulse or wait. ``...`` is the batch, and a *tile* a box of it. One
index of the batch is a *member*. A *piece* is the time between two switches.

A *run* is one draw of the noise, with the weight w. `Runs` holds a group of them: their
`experiment`, with a new first batch axis, their `weights`, and under a `Noise` its `traces` in
time. `Derivatives` makes the forward pass through such a group, and its `gradients` the backward
pass. `with_samples` puts other samples into an experiment.

An experiment's `sides` holds the device's numbers for each spin, `cut` gives its members in a tile,
and its schedule holds each `distinct` step once, with their `order`. T2_star stands for static
Gaussian offsets, and a `Noise` has spectra. A `Quadrature` holds the nodes of the mean over those
offsets, and its `runs` counts them. `after_release=False` leaves out the electrons' flight from the
dots. `traces.applied_to` adds the noise to some pieces. `tiles(shape, limits)` cuts a shape into
tiles; each limit is an array's shape, and how many of its entries a tile may hold. `padded(shape,
n)` puts 1s before a shape until it has n axes.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from .._experiment.sides import has_T2_star
from .._noise.runs import Runs, weighted_runs
from .._noise.static_noise import Quadrature
from .._pair import workload
from .._support import blas, progress, resources
from .._support.arrays import Array, Tile, padded
from .._support.tiling import tiles
from .._timeline.experiment import Experiment
from .._timeline.resolved_steps import piece_count
from .derivatives import Control, Derivatives, with_samples

#: From a tile's mean propagators R̄ (..., 16, 16): F (...), and ∂F/∂R̄ (..., 16, 16).
Figure: TypeAlias = Callable[[Array, Tile], tuple[Array, Array]]

# One pass keeps the propagators of all its pieces, up to this many numbers, which is 16 MB. The
# backward pass holds about so many arrays of that size.
_MAX_NUMBERS, _BACKWARD_COPIES = 2**21, 5
# The runs of so many tiles are kept between calls. Those of more are drawn again, with one result.
_TILES_KEPT = 32
# The forward pass takes about this share of the time.
_FORWARD_SHARE = 0.25
# Runs that are planned for samples of a height 1 serve samples up to this height too.
_HEADROOM = 1.2


class Differentiator:
    """The plan for one experiment. Its runs stay the same, whatever samples are tried."""

    def __init__(self, experiment: Experiment, samples: dict[Control, Array]) -> None:
        """Of the `samples`, only their number and their rough size count."""
        planned = with_samples(experiment, {key: _flattened(samples[key]) for key in samples})
        # `obstacle` says in words what the fast paths cannot solve, or is None.
        if obstacle := workload.obstacle(planned):
            raise ValueError(f"a gradient needs the fast paths, which cannot solve {obstacle}")
        steps = [planned.schedule.distinct[number] for number in planned.schedule.order]  # in order
        # The rotations into and out of each step's frame are kept like two more pieces.
        pieces = max(sum(piece_count(step) + 2 for step in steps), 1)
        resources.require_memory(
            "the way back through each piece", (_BACKWARD_COPIES * pieces, 16, 16)
        )

        # The mean is a product of two factors if nothing couples the spins while they are in the
        # dots. A `Noise` may correlate them. A piece then keeps two matrices 4 × 4, and else one 16
        # × 16.
        is_factored = not experiment.noise and experiment.are_spins_independent(after_release=False)
        numbers_a_piece = 2 * 4**2 if is_factored else 16**2
        max_runs = max(_MAX_NUMBERS // (pieces * numbers_a_piece), 1)  # of all members in one pass
        quadrature = None  # over the static offsets of T2_star, unless a `Noise` covers them
        if has_T2_star(experiment.sides) and not experiment.noise:
            # A plan may save nodes by leaving its caller to zero the coherences of a spin that has
            # dephased since its last drive. We cannot, so `driven_to_the_end` forbids that.
            # A propagator needs the `coherences` too. `independent` spins are averaged one at a
            # time.
            quadrature = Quadrature.plan(
                planned, coherences=True, independent=is_factored, driven_to_the_end=True
            )
            if refusal := quadrature.refusal():  # why it would take too many runs, if it would
                raise ValueError(refusal)
        # Under a `Noise`, each member is a tile of its own.
        max_members = 1 if experiment.noise else max_runs // (quadrature.runs if quadrature else 1)
        self.shape = experiment.shape
        self._tiles = list(tiles(self.shape, [(self.shape, max_members)]))

        @lru_cache(_TILES_KEPT)
        def runs_of(tile_index: int) -> list[list[Runs]]:
            """Return a tile's runs for each factor, in groups that each fit in one pass."""
            members = planned.cut(self._tiles[tile_index])
            # `alone` is the experiment of the left (0) or the right (1) spin by itself.
            factors = [members.alone(0), members.alone(1)] if is_factored else [members]
            return [list(weighted_runs(factor, quadrature, max_runs)) for factor in factors]

        self._runs_of = runs_of

    def __call__(self, figure: Figure, samples: dict[Control, Array]) -> tuple[Array, list[Array]]:
        """Return F (...), and its gradient (..., samples) for each control."""
        values = resources.allocate("the fidelity", self.shape)
        gradients = {
            control: resources.allocate(
                "the gradient", (*self.shape, len(samples[control])), complex
            )
            for control in samples
        }

        def write(tile_index: int) -> None:
            """Fill in F and the gradients of one tile."""
            tile = self._tiles[tile_index]
            # Forward: each factor's R̄, then F and its derivative by each.
            with progress.portion(_FORWARD_SHARE):
                factors = [
                    _Mean(runs, samples) for runs in progress.each(self._runs_of(tile_index))
                ]
            propagators = [factor.propagator for factor in factors]
            values[tile], derivatives = _figure_of_factors(figure, propagators, tile)

            # Backward: the gradient through each factor. These add up.
            by_factor = []
            for factor, derivative in progress.each(list(zip(factors, derivatives, strict=True))):
                weights = np.broadcast_to(derivative, values[tile].shape + derivative.shape[-2:])
                by_factor.append(factor.gradients(weights))
            for control, gradient in gradients.items():
                gradient[tile] = sum(share[control] for share in by_factor)

        with blas.one_thread():
            list(progress.in_parallel(write, range(len(self._tiles))))
        return values, list(gradients.values())


def _figure_of_factors(
    figure: Figure, factors: list[Array], tile: Tile
) -> tuple[Array, list[Array]]:
    """Return F and its derivative by each factor: the pair's R̄, or the two of independent spins."""
    if len(factors) == 1:
        value, derivative = figure(factors[0], tile)
        return value, [derivative]
    left, right = factors  # each (..., 4, 4)
    pair = np.einsum("...ac,...bd->...abcd", left, right)  # the Kronecker product
    value, derivative = figure(pair.reshape(*pair.shape[:-4], 16, 16), tile)
    derivative = derivative.reshape(*derivative.shape[:-2], 4, 4, 4, 4)
    by_left = np.einsum("...abcd,...bd->...ac", derivative, right)
    by_right = np.einsum("...abcd,...ac->...bd", derivative, left)
    return value, [by_left, by_right]


class _Mean:
    """One factor's mean `propagator` (..., size, size) over groups of runs, and its gradients.

    The size is 16 for the pair, and 4 for one spin. A single group's forward pass is kept. Several
    would not fit, and are repeated for the gradients.
    """

    def __init__(self, groups: list[Runs], samples: dict[Control, Array]) -> None:
        self._groups, self._samples = groups, samples
        self._kept: Derivatives | None = None
        if len(groups) == 1:
            self._kept = self._forward(groups[0])

        def share(runs: Runs) -> Array:
            """Return Σ w R over one group, (..., size, size)."""
            return (_run_weights(runs) * self._forward(runs).propagator).sum(axis=0)

        self.propagator: Any = sum(progress.in_parallel(share, groups))

    def _forward(self, runs: Runs) -> Derivatives:
        """Return the forward pass through a group of runs: the kept one, or else a new one."""
        add_noise = runs.traces.applied_to if runs.traces else None
        return self._kept or Derivatives(
            with_samples(runs.experiment, self._samples), self._samples, add_noise
        )

    def gradients(self, weights: Array) -> dict[Control, Array]:
        """Differentiate Σᵢⱼ weightsᵢⱼ · propagatorᵢⱼ by each control's samples, (..., samples)."""

        def share(runs: Runs) -> dict[Control, Array]:
            return self._forward(runs).gradients(_run_weights(runs) * weights)

        total: dict[Control, Any] = dict.fromkeys(self._samples, 0.0)
        for gradients in progress.in_parallel(share, self._groups):
            total = {control: total[control] + gradients[control] for control in total}
        return total


def _run_weights(runs: Runs) -> Array:
    """Return the weights w as (runs, 1, …, 1), to multiply propagators (runs, ..., size, size)."""
    return runs.weights.reshape(-1, *padded((), len(runs.experiment.shape) + 1))


def _flattened(samples: Array) -> Array:
    """Return samples of one height, the power of 2 that is at least about as large as these.

    The slices and draws of a noise follow the samples that they are planned for. Planned for these,
    they are the same in every call, so that the gradient is that of the value which comes with it.
    """
    doublings = math.ceil(math.log2(max(np.abs(samples).max() / _HEADROOM, 1)))
    return np.full(len(samples), 2.0**doublings)
