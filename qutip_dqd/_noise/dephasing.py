"""Gaussian dephasing, in closed form.

While noise η on the offsets commutes with all else, it only rotates each spin about z, by the angle
φ = ∫ y(t) η(t) dt. The switching function y = ±1 changes sign at each π pulse. The two angles are
Gaussian. So the mean over them multiplies ρᵢⱼ by exp(−½ n·C·n), where C is their covariance, and n
holds the quanta, −1, 0 or 1, by which each spin differs between i and j.

M counts members, and T output times.

A *member* is one set of parameters in a batch. A state's Pauli components are r[a, b] = tr(ρ σa ⊗
σb), in the order 1, z, y, x. An *offset* is what adds to a spin's splitting. `Sources` is one
member's noise: `densities` holds the spectrum of each of the two `OFFSETS`, and `correlation` is
that between them. `Waits` holds the durations between the π pulses, and the output times.

An experiment's `sides` holds the device's numbers for each spin, and its `noise` the spectra, whose
parameters may be arrays with a joint `shape`. `padded(shape, n)` puts 1s before a shape until it
has n axes. `Waits.shape` is (M, T), and its `total_time` (M,) is the sum of all waits.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._experiment import pauli
from .._experiment.noise import OFFSETS, Sources
from .._spectra.modes import modes_of
from .._spectra.phases import Waits, variance
from .._support import progress
from .._support.arrays import Array, joint_shape, padded, shape_of
from .._timeline.experiment import Experiment

# Which spins are ↓ in ↑↑, ↑↓, ↓↑ and ↓↓; n (4, 4, 2); and the map from C's entries to ½ n·C·n.
_IS_DOWN = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
_QUANTA = _IS_DOWN[:, None] - _IS_DOWN
_TO_EXPONENTS = np.einsum("ija,ijb->abij", _QUANTA, _QUANTA).reshape(4, 16) / 2
#: (5, 4, 4): masks of the elements with the same ±n, which decay alike. |3 n_L + n_R| numbers them.
COHERENCE_ORDERS = np.abs(_QUANTA @ [3, 1]) == np.arange(5)[:, None, None]


def exponents(covariance: Array) -> Array:
    """Return ½ n·C·n for each matrix element, (..., 4, 4), from C (..., 2, 2)."""
    flat = np.maximum(covariance.reshape(-1, 4) @ _TO_EXPONENTS, 0)
    return flat.reshape(*covariance.shape[:-2], 4, 4)


def dephased(state: Array, covariance: Array) -> Array:
    """Average Pauli components (4, 4, ...) over angles with a `covariance` (..., 2, 2)."""
    return pauli.from_matrix(pauli.to_matrix(state) * np.exp(-exponents(covariance)))


def spectra_of(experiment: Experiment) -> Iterator[tuple[Array, Sources]]:
    """Yield each distinct noise of a batch, after the flat indices of the members that have it."""
    noise: Any = experiment.noise
    # The batch axes along which the noise varies. T2_star is a part of it.
    noise_shape = joint_shape(noise.shape, shape_of(*[side.T2_star for side in experiment.sides]))
    # `experiment.members` is the batch's shape, with all output times counted as one.
    noise_shape = padded(noise_shape, len(experiment.members))
    count = math.prod(noise_shape)
    noise_of_member = np.broadcast_to(np.arange(count).reshape(noise_shape), experiment.members)
    members_of_noise = noise_of_member.ravel().argsort(kind="stable").reshape(count, -1)
    for index in progress.each(range(count)):

        def entry(array: Any, index: int = index) -> Any:
            """Return the value that a parameter's `array` has in the noise with this `index`."""
            return np.broadcast_to(array, noise_shape).item(index)

        static_deviations = [entry(side.spread) for side in experiment.sides]  # √2/T2_star
        # `_map` picks this entry of each array. `_sources` adds T2_star as static noise.
        yield members_of_noise[index], noise._map(entry)._sources(static_deviations)


def covariance(sources: Sources, waits: Waits, signs: Array) -> Array:
    """Return C (M, T, 2, 2). `signs` (2, waits, M) holds y of each spin, and may be 0.

    `variance` gives that of ∫ y η dt, from the autocovariance of η as a sum of exponential modes.
    """
    span, out = waits.total_time.max(), np.zeros((*waits.shape, 2, 2))
    is_felt = [bool(span and y.any()) for y in signs]
    for k, side in enumerate(OFFSETS):
        if is_felt[k]:
            out[..., k, k] = variance(modes_of(sources.densities[side], span), waits, signs[k])
    if sources.correlation and all(is_felt):
        # The polarisation identity gives a covariance from two variances. The modes are those of
        # ⟨η_L(t) η_R(0)⟩, for times up to `span`.
        modes, (left, right) = sources.cross_modes(span), signs
        of_sum, of_difference = (variance(modes, waits, y) for y in (left + right, left - right))
        out[..., 0, 1] = out[..., 1, 0] = (of_sum - of_difference) / 4
    return out
