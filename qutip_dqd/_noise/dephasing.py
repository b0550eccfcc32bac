"""Gaussian dephasing, in closed form.

While noise η on the offsets commutes with all else, it only turns each spin about z, by the angle
φ = ∫ y(t) η(t) dt, where y = ±1 changes sign at each π pulse. The two angles are Gaussian. So the
mean over them multiplies ρ_ij by exp(−½ n·C·n), where C is their covariance and n holds the
number of quanta, −1, 0 or 1, by which each spin differs between i and j.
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

# n for each matrix element, and ½ nᵀn as a map from the four entries of C.
_DOWNS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
_QUANTA = _DOWNS[:, None] - _DOWNS
_WEIGHTS = np.einsum("ija,ijb->abij", _QUANTA, _QUANTA).reshape(4, 16) / 2
#: (5, 4, 4): the elements of each order of coherence, ±n, which all decay alike.
ORDERS = np.abs(_QUANTA @ [3, 1]) == np.arange(5)[:, None, None]


def exponents(covariance: Array) -> Array:
    """Return ½ n·C·n for each matrix element, (..., 4, 4), from C (..., 2, 2)."""
    flat = np.maximum(covariance.reshape(-1, 4) @ _WEIGHTS, 0)
    return flat.reshape(*covariance.shape[:-2], 4, 4)


def dephased(state: Array, covariance: Array) -> Array:
    """Return the mean of `state` (4, 4, ...) over turns about z with a `covariance` (..., 2, 2)."""
    return pauli.from_matrix(pauli.to_matrix(state) * np.exp(-exponents(covariance)))


def spectra_of(experiment: Experiment) -> Iterator[tuple[Array, Sources]]:
    """Yield each noise of a batch, after the flat indices of the members that have it."""
    noise: Any = experiment.noise
    own = joint_shape(noise.shape, shape_of(*[side.T2_star for side in experiment.sides]))
    own = padded(own, len(experiment.members))
    labels = np.broadcast_to(np.arange(math.prod(own)).reshape(own), experiment.members)
    groups = labels.ravel().argsort(kind="stable").reshape(math.prod(own), -1)
    for label in progress.each(range(len(groups))):

        def pick(array: Any, label: int = label) -> Any:
            return np.broadcast_to(array, own).item(label)

        spreads = [pick(side.spread) for side in experiment.sides]
        yield groups[label], noise._map(pick)._sources(spreads)


def covariance(sources: Sources, waits: Waits, signs: Array) -> Array:
    """Return C (M, T, 2, 2), for the `signs` y (2, waits, M) of each spin, which may be 0."""
    span = waits.total_time.max()
    out = np.zeros(
        (waits.durations.shape[1], 1 if waits.times is None else waits.times.shape[1], 2, 2)
    )
    acts = [bool(span and y.any()) for y in signs]
    for k, name in enumerate(OFFSETS):
        if acts[k]:
            out[..., k, k] = variance(modes_of(sources.densities[name], span), waits, signs[k])
    if sources.correlation and all(acts):
        modes, (left, right) = sources.cross_modes(span), signs
        total, gap = (variance(modes, waits, y) for y in (left + right, left - right))
        out[..., 0, 1] = out[..., 1, 0] = (total - gap) / 4
    return out
