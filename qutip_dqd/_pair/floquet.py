"""Cross a piece that has one tone: the counter-rotating half of a drive, or a second carrier.

The generator is then steady + cos(θ) · cosine + sin(θ) · sine, where θ grows evenly with time.
Periods are counted from the zero of θ and not from the piece's start, so that one period serves
every phase, start and duration in a batch.
"""

import math
from typing import NamedTuple

import numpy as np

from .._experiment.experiment import Experiment
from .._experiment.pieces import Pieces
from .._linear.exponential import apply_powers
from .._linear.folding import Folding, flatten_columns
from .._linear.periodic import Period, sample_times, slice_counts
from .._support import progress
from .._support.arrays import Array, joint_shape, magnitude, shape_of, stack, tiles
from .generator import drive_rates, generator, matrices

# Slices of one member that are kept at once. It bounds the memory, to 30 MB.
_MOST_SLICES = 256
# The pair's slices and output vectors at a time: few enough to stay in the cache.
_SLICE_CHUNK, _OUTPUT_CHUNK = 32, 4096


class _Wave(NamedTuple):
    """The generators of a stack of members. Each field has the members along its first axis."""

    #: (members, 3, size, size): steady, cosine and sine.
    parts: Array
    norm: Array
    #: Cycles of θ in a unit of time, ≥ 0.
    frequency: Array

    def solve(self, length: Array, cycles: Array) -> Period:
        """Solve a stretch of `length` (members,), where θ is `cycles` (members or 1, ...) turns.

        `cycles` is given at the `sample_times`, so its last two axes are slices and nodes.
        """
        angle, slices = 2 * math.pi * cycles.reshape(*cycles.shape[:2], -1), cycles.shape[-2]
        waves = np.stack([np.ones_like(angle), np.cos(angle), np.sin(angle)], axis=-1)
        scaled = self.parts * (length / slices)[:, None, None, None]
        generators = waves @ scaled.reshape(len(scaled), 1, 3, -1)
        shape = (*generators.shape[:2], *cycles.shape[2:], *self.parts.shape[2:])
        return Period(generators.reshape(shape), (self.norm * length).max() / slices)


def cross(experiment: Experiment, piece: Pieces, state: Array) -> Array:
    """Take `state` (4, 4, ...) through one piece, in its frame."""
    steady, (tone,) = generator(experiment, piece), piece.tones
    space, vectors = steady.space, steady.space.vectors(state)
    # A tone that turns backwards is one that turns forwards with the opposite sine.
    sense = 1.0 - 2.0 * (tone.frequency < 0)
    quarter_on = 1j * sense * tone.drive[0], 1j * sense * tone.drive[1]
    terms = [steady.rates, drive_rates(tone.drive), drive_rates(quarter_on)]
    frequency = magnitude(tone.frequency) / (2 * math.pi)
    norm = steady.norm + magnitude(tone.drive[0]) + magnitude(tone.drive[1])
    begin = (frequency * piece.start + sense * tone.angle(piece.phase) / (2 * math.pi)) % 1.0

    folding = Folding(
        shape_of(frequency, norm, *[rate for rates in terms for rate in rates.values()]),
        shape_of(steady.time, begin),
        joint_shape(vectors.shape[2:], shape_of(begin)),
    )
    ndim, own = len(folding.shape), Folding.OPERATOR
    weights = [folding.fold(stack(list(rates.values()), ndim), 1, own) for rates in terms]
    tables = [matrices(space, tuple(rates)).reshape(len(rates), -1) for rates in terms]
    norms, frequencies = folding.fold(norm, 0, own), folding.fold(frequency, 0, own)
    begins = folding.fold(begin, 0, own, Folding.SHARED)
    times = folding.fold(steady.time, 0, own, Folding.SHARED, Folding.TIME)
    rows = flatten_columns(folding.fold(vectors, 2, own, Folding.SHARED, Folding.STATE))[:, :, None]

    out = np.empty((*times.shape, *rows.shape[-2:]))
    for plan, members in progress.each(_chunks(_plans(norms, frequencies, times), space.size)):
        parts = np.stack([w[members] @ t for w, t in zip(weights, tables, strict=True)], axis=1)
        parts = parts.reshape(-1, 3, space.size, space.size)
        wave = _Wave(parts, norms[members], frequencies[members])
        solver = _by_period if plan > 0 else _by_stretches
        out[members] = solver(wave, abs(plan), begins[members], times[members], rows[members])
    return space.state(folding.unfold(out, vectors.shape[:2]))


def _plans(norms: Array, frequencies: Array, times: Array) -> Array:
    """Return each member's slices in a period; or, negated, in a stretch where that is no help."""
    longest, beginnings = times.max(axis=(1, 2)), times.shape[1]
    # Carriers may be so close that a period is far longer than all that is asked for.
    periods = np.minimum(norms / np.maximum(frequencies, 1e-200), 2 * _MOST_SLICES)
    in_period = slice_counts(periods)
    repeats = (in_period <= 2) | (frequencies * longest * beginnings >= 1)
    repeats &= (in_period <= _MOST_SLICES) & (frequencies > 0)
    if repeats.all():
        return in_period
    cycles = np.minimum(frequencies * longest, 1)
    length = np.where(cycles < 1, longest, 1 / np.maximum(frequencies, 1e-200))
    return np.where(repeats, in_period, -slice_counts(norms * length, cycles))


def _chunks(plans: Array, size: int) -> list[tuple[int, Array]]:
    """Return each plan with some of the members that have it, few enough to solve together."""
    chunks = []
    for plan in sorted(set(map(int, plans.tolist()))):
        alike = np.flatnonzero(plans == plan)
        most = max(_SLICE_CHUNK * (16 // size) ** 2 // abs(plan), 1)
        chunks += [(plan, alike[i : i + most]) for i in range(0, len(alike), most)]
    return chunks


def _by_period(wave: _Wave, slices: int, begins: Array, times: Array, vectors: Array) -> Array:
    """Take `vectors` (members, B, 1, V, size) from `begins` (members, B) on by `times`."""
    period = wave.solve(1 / wave.frequency, sample_times(slices)[None, None])
    spans = times * wave.frequency[:, None, None]
    out, inner = np.empty((*times.shape, *vectors.shape[-2:])), times.shape[1:]
    most = _OUTPUT_CHUNK // (len(times) * max(vectors.shape[-2] // 4, 1))
    for b, t in progress.each(list(tiles(inner, [(inner, most)]))):
        out[:, b, t] = period.advance(begins[:, b], spans[:, b, t], vectors[:, b])
    return out


def _by_stretches(wave: _Wave, slices: int, begins: Array, times: Array, vectors: Array) -> Array:
    """The same, keeping only a stretch at a time: for very many slices, or less than a period."""
    out = np.empty((*times.shape, *vectors.shape[-2:]))
    periods = np.floor(times * wave.frequency[:, None, None])
    length = (1 / np.maximum(wave.frequency, 1e-200))[:, None, None]
    unit = np.eye(vectors.shape[-1])
    most = max(_SLICE_CHUNK // (slices * len(out)), 1)
    for b in progress.each([slice(i, i + most) for i in range(0, begins.shape[1], most)]):
        start, rest = vectors[:, b], times[:, b] - periods[:, b] * length
        if periods[:, b].any():
            one_period = np.where(periods.any(axis=(1, 2), keepdims=True), length, 0.0)
            with progress.portion(0.5):
                whole = _march(wave, slices, begins[:, b], one_period, unit[None])[:, :, 0]
            start = apply_powers(whole - unit, periods[:, b], start)
        out[:, b] = _march(wave, slices, begins[:, b], np.maximum(rest, 0), start)
    return out


def _march(wave: _Wave, slices: int, begins: Array, times: Array, vectors: Array) -> Array:
    """Solve every slice up to the latest of `times`, which is at most one period."""
    stretches, slices = max(slices // _MOST_SLICES, 1), min(slices, _MOST_SLICES)
    length = times.max(axis=(1, 2)) / stretches
    spans = times / np.maximum(length, 1e-300)[:, None, None]
    cycles = (wave.frequency * length)[:, None, None, None]
    for k in progress.each(range(stretches)):
        stretch = wave.solve(length, begins[..., None, None] + cycles * (k + sample_times(slices)))
        vectors = stretch.advance(np.zeros(1), np.clip(spans - k, 0, 1), vectors)
    return vectors
