"""How the spins respond to each source of noise, to first order and with no decay.

Seen from the frame that follows the noise-free evolution, a noise η(t) turns the spins by
exp(−i Σ φ_a σ_a / 2), with φ_a = ∫ η(t) B_a(t) dt. The σ_a are the 3 Pauli matrices of one spin, or
the 15 products of the pair.

B comes from the solver itself. A small constant η changes a slice's propagator P to (1 + G) P,
where G generates a turn by some angles. The product of all earlier P takes those back to time 0.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from .._experiment import pauli
from .._experiment.noise import OFFSETS
from .._linear import product
from .._pair import dots
from .._support import progress
from .._support.arrays import Array
from .._timeline.experiment import Experiment
from .._timeline.instants import Channel, Instant, RotationMap
from .._timeline.pieces import Pieces
from .slices import NoiseSlices, by_piece, perturbed

# The size of η: relative, or for an offset in radians. G is then right to 1e-6 of its second order.
_SMALL = 4e-7
# Numbers in the propagators that are held at once.
_AT_ONCE = 2**20


def is_unitary(instant: Instant) -> bool:
    """Return whether an instant step only turns the spins."""
    return isinstance(instant, RotationMap) or (
        isinstance(instant, Channel) and len(instant.kraus()) == 1
    )


def responses(
    experiment: Experiment, slices: NoiseSlices, names: Sequence[str], parts: int
) -> Iterator[tuple[NoiseSlices, Array]]:
    """Yield some slices at a time, and the mean of B over so many equal `parts` of each.

    That is (slices, parts, M, sources, angles). The counter-rotating half of a drive is left out,
    and so is any instant step that is not unitary.
    """
    left, right = (side.at_rest() for side in experiment.sides)
    lossless = replace(experiment, sides=(left, right), uniform=False)
    members, size, runs = slices.starts.shape[1], 4 ** len(experiment.spins), 1 + len(names)
    most, so_far = max(_AT_ONCE // (parts * members * runs * size**2), 1), np.eye(size)
    for first in progress.each(range(0, len(slices), most)):
        some = slices[first : first + most]
        counts = np.where(some.is_active, parts, 1)
        cut = some.divided(counts)
        # The first run has no noise, and each of the others has one source.
        lengths = np.maximum(cut.durations, 1e-100)[..., None]
        etas = _SMALL / np.where([name in OFFSETS for name in names], lengths, 1)
        noise = etas[..., None] * np.eye(runs)[1:]
        maps = np.empty((len(cut), members, runs, size, size))
        for where, table in cut.tables():
            own = {name: by_piece(noise[where, :, k]) for k, name in enumerate(names)}
            _propagators(lossless, perturbed(table, own), maps[where])

        quiet = maps[:, :, :1]
        generators = (maps[:, :, 1:] - quiet) @ quiet.swapaxes(-1, -2)
        angles = generators.reshape(*etas.shape, -1) @ _projection(size)
        after = so_far @ product.running(quiet[:, :, 0], np.matmul)
        before, so_far = (
            np.vstack([np.broadcast_to(so_far, after[:1].shape), after[:-1]]),
            after[-1],
        )
        means = angles @ before[..., 1:, 1:].swapaxes(-1, -2) / (etas * lengths)[..., None]
        # Where nothing is active, B stands still.
        yield some, means[np.c_[np.flatnonzero(cut.places == 0)] + np.arange(parts) % np.c_[counts]]


def _propagators(experiment: Experiment, table: Pieces, out: Array) -> None:
    """Fill `out` (pieces, M, runs, size, size) with each piece's P in the rotating frame."""
    is_pair, size = len(experiment.spins) == 2, 4 ** len(experiment.spins)
    units = np.eye(size).reshape(4, 4, -1, 1, 1, 1, 1)

    def solved(pieces: Pieces) -> Array:
        # The pieces become one more batch axis, behind that of the unit vectors.
        states = dots.propagate(experiment, pieces._replace(length=1, ndim=5), units)[:, :, :, :, 0]
        if is_pair:
            return states.reshape(16, 16, *states.shape[3:]).transpose(2, 3, 4, 1, 0)
        maps = states[:, :, 0].transpose(2, 3, 4, 0, 1)
        return maps if experiment.spins[0] else maps.swapaxes(-1, -2)

    tones = tuple(tone for tone in table.tones if not tone.counter_rotating)
    out[...] = solved(table._replace(tones=tones, instants=(), order=-1))
    order = np.broadcast_to(np.ravel(table.order), table.length)
    for k, instant in enumerate(table.instants):
        if is_unitary(instant) and len(rows := np.flatnonzero(order == k)):
            phase = table.take(rows).phase
            out[rows] = solved(Pieces(1, 3, 0.0, 0.0, phase=phase, instants=(instant,), order=0))


@cache
def _projection(size: int) -> Array:
    """Return (size², angles), which reads the angles of a turn from its generator G."""
    sigma = pauli.PRODUCTS if size == 16 else pauli.SINGLE
    # A turn about σ_a takes σ_b to −i [σ_a, σ_b]/2, which has a part along σ_c.
    generators = np.einsum("aij,bjk,cki->bca", sigma[1:], sigma, sigma).imag / math.sqrt(size)
    generators = generators.reshape(size**2, -1)
    return generators / (generators**2).sum(axis=0)
