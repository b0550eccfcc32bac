"""The first-order response of the spins to each source of noise, in the toggling frame.

That frame follows the evolution without noise or decay. In it, a weak noise η(t) rotates the spins
by

    exp(−i Σₐ φₐ σₐ / 2),   φₐ = ∫ η(t) Bₐ(t) dt.

The σₐ are the 3 Pauli matrices of one spin, or the 15 Pauli products of the pair. B is also known
as the control matrix.

B comes from the solver itself, by a finite difference. A small constant η changes the Pauli
transfer matrix P of a slice of time to (1 + G) P, where G generates a rotation by some angles. The
product of all earlier P takes those angles back to time 0. A state is a row vector, on which P acts
from the right. M counts members.

A *member* is one set of parameters in a batch. A *piece* is the time between two switches of the
controls. A *slice* is a part of a piece in which the noise is held constant. A *source* is a noisy
quantity: the left or right offset, the exchange or the drive. An *instant* step, such as a
`Rotation` or a `Measure`, takes no time. A slice is *active* while a drive or an exchange is on. A
*lone* spin is an independent one that is solved without its partner; `spins` names those that
evolve.

`Pieces` holds pieces or slices as the rows of arrays, with the batch axes (1, M, runs). Its `tones`
are drives that oscillate, `phase` is the azimuth of its frame, and `order` says which of its
`instants` each row is, or −1 for none. `NoiseSlices.tables` yields such rows, and `as_column` gives
an array their axes.

`Pieces` has `length` rows and `ndim` batch axes. `NoiseSlices` has `starts` and `durations`
(slices, M), and `divided` cuts each slice into so many equal ones. `perturbed` adds an η to the
offsets, which `OFFSETS` names, and multiplies the exchange or the drive by 1 + η. An experiment's
`sides` holds the device's numbers for each spin, and `at_rest` removes a side's offset and decay.
The *size* of P is 16 for the pair, and 4 for a lone spin. `WORKING_NUMBERS` bounds the entries of a
working array.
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
from .._support.tiling import WORKING_NUMBERS, chunks
from .._timeline.experiment import Experiment
from .._timeline.instants import Channel, Instant, RotationMap
from .._timeline.pieces import Pieces
from .slices import NoiseSlices, as_column
from .terms import perturbed

# The size of η: relative, or for an offset in radians over a slice. The second order and rounding
# then both stay below 1e-6 of the result.
_DIFFERENCE = 4e-7
# A slice that takes no time counts as this long where a mean is taken over it.
_SHORTEST = 1e-100


def is_unitary(instant: Instant) -> bool:
    """Return whether an instant step is unitary."""
    return isinstance(instant, RotationMap) or (
        isinstance(instant, Channel) and len(instant.kraus()) == 1
    )


def responses(
    experiment: Experiment, slices: NoiseSlices, sources: Sequence[str], parts: int
) -> Iterator[tuple[NoiseSlices, Array]]:
    """Yield some slices at a time, and the mean of B over so many equal `parts` of each.

    That is (slices, parts, M, sources, angles). The counter-rotating half of a drive is left out,
    and so is any instant step that is not unitary.
    """
    # The slices hold all terms, so the sides matter only through their decay, which this removes.
    left, right = (side.at_rest() for side in experiment.sides)
    # `uniform` is the model in which all coherences decay at one rate.
    lossless = replace(experiment, sides=(left, right), uniform=False)
    members, size = slices.starts.shape[1], 4 ** len(experiment.spins)
    numbers_per_slice = parts * members * (1 + len(sources)) * size**2

    so_far = np.tile(np.eye(size), (members, 1, 1))  # The product of all P before a chunk.
    for rows in progress.each(chunks(len(slices), WORKING_NUMBERS // numbers_per_slice)):
        chunk = slices[rows]
        # Where no drive or exchange is on, B is constant, and one part stands for all.
        counts = np.where(chunk.is_active, parts, 1)
        quiet, local_means = _local_responses(lossless, chunk.divided(counts), sources)

        # `quiet` is P without noise, and `running` gives its cumulative products.
        after = so_far @ product.running(quiet)  # (all parts, M, size, size)
        before, so_far = np.vstack([so_far[None], after[:-1]]), after[-1]
        # Component 0 of a state is its trace. The rest of P rotates the angles as it does a state.
        means = local_means @ before[..., 1:, 1:].swapaxes(-1, -2)
        first_parts = np.cumsum(counts) - counts
        yield chunk, means[first_parts[:, None] + np.arange(parts) % counts[:, None]]


def _local_responses(
    experiment: Experiment, slices: NoiseSlices, sources: Sequence[str]
) -> tuple[Array, Array]:
    """Return P (n, M, size, size) for n slices, and the mean of B (n, M, sources, angles) in each.

    Each slice's B is in the toggling frame that begins with that slice.
    """
    lengths = np.maximum(slices.durations, _SHORTEST)[..., None]
    is_offset = [source in OFFSETS for source in sources]
    etas = _DIFFERENCE / np.where(is_offset, lengths, 1)  # (n, M, sources)
    # Run 0 has no noise, and run 1 + k has that of source k.
    runs, size = 1 + len(sources), 4 ** len(experiment.spins)
    noise = etas[..., None] * np.eye(runs)[1:]  # (n, M, sources, runs)

    matrices = np.empty((*slices.durations.shape, runs, size, size))
    for rows, pieces in slices.tables():
        by_source = {source: as_column(noise[rows, :, k]) for k, source in enumerate(sources)}
        _write_transfer_matrices(experiment, perturbed(pieces, by_source), matrices[rows])

    quiet = matrices[:, :, :1]  # (n, M, 1, size, size)
    generators = (matrices[:, :, 1:] - quiet) @ quiet.swapaxes(-1, -2)  # P is orthogonal.
    angles = generators.reshape(*etas.shape, -1) @ _generator_to_angles(size)
    return quiet[:, :, 0], angles / (etas * lengths)[..., None]


def _write_transfer_matrices(experiment: Experiment, pieces: Pieces, out: Array) -> None:
    """Fill `out` (rows, M, runs, size, size) with P of each piece, in the rotating frame."""
    tones = tuple(tone for tone in pieces.tones if not tone.counter_rotating)
    out[...] = _transfer_matrices(experiment, pieces._replace(tones=tones, instants=(), order=-1))
    # That has left the unit matrix for each instant step. `order` says which step a row is.
    order = np.broadcast_to(np.ravel(pieces.order), pieces.length)
    for number, instant in enumerate(pieces.instants):
        if is_unitary(instant) and len(rows := np.flatnonzero(order == number)):
            phase = pieces.take(rows).phase
            step = Pieces(
                length=1,
                ndim=pieces.ndim,
                start=0.0,
                duration=0.0,
                phase=phase,
                instants=(instant,),
                order=0,
            )
            out[rows] = _transfer_matrices(experiment, step)


def _transfer_matrices(experiment: Experiment, pieces: Pieces) -> Array:
    """Return P (rows, M, runs, size, size), by propagating unit vectors through each row alone."""
    # The solver sees one piece with the five batch axes (unit vectors, rows, 1, M, runs). A lone
    # spin's four unit vectors are one state (4, 4), whose partner's index numbers them.
    size = 4 ** len(experiment.spins)
    units = np.eye(size).reshape(4, 4, -1, 1, 1, 1, 1)
    # The solver returns (4, 4, those five axes), and the axis of length 1 is dropped.
    states = dots.propagate(experiment, pieces._replace(length=1, ndim=5), units)[:, :, :, :, 0]
    # The subscripts are the output and input component, the row, the member and the run.
    if size == 16:
        return np.einsum("oirmn->rmnio", states.reshape(16, 16, *states.shape[3:]))
    output_and_input = "oi" if experiment.spins == (0,) else "io"
    return np.einsum(f"{output_and_input}rmn->rmnio", states[:, :, 0])


@cache
def _generator_to_angles(size: int) -> Array:
    """Return the matrix (size², angles) that reads a rotation's angles from its generator G."""
    sigma = pauli.PRODUCTS if size == 16 else pauli.SINGLE
    # A rotation about σa takes σb to −i [σa, σb]/2, which has a part along σc.
    # The divisor is tr σc².
    generators = np.einsum("aij,bjk,cki->bca", sigma[1:], sigma, sigma).imag / math.sqrt(size)
    generators = generators.reshape(size**2, -1)
    # They are orthogonal to each other.
    return generators / (generators**2).sum(axis=0)
