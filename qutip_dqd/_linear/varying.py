"""Cross one piece whose weights vary in time.

One window is solved: the piece, or one period of it. With the propagator U(x) from the window's
start to its fraction x, the state after n whole periods and a fraction x is v · U(1)ⁿ · U(x).
Dissipation is part of the generator, so there is no secular approximation.

Members that differ only in where in the period they start, at b, share one window. Their state
is v · U(b)⁻¹ · U(1)ⁿ · U(x).
"""

import math

import numpy as np

from .._support import progress, tiling
from .._support.arrays import Array, Real, Shape, greatest, joint_shape, padded, shape_of
from . import exponential, plan
from .folding import Folding, flatten_columns
from .slicing import Slicing
from .table import Table
from .window import Window


def propagate(piece: Table, vectors: Array) -> Array:
    """Return `vectors` (count, size, ...) after the piece's duration."""
    envelopes = [own.envelope.shape for own in piece.waveforms if own.envelope]
    own = piece.batch_shape(piece.weights, piece.norm, piece.waveforms, piece.period)
    own = joint_shape(own, piece.terms.shape, *envelopes)
    clock: Real
    begin: Real = 0.0
    if piece.period is not None and _shares_period(piece, own):
        clock, length, begin = 0.0, piece.period, piece.clock / piece.period % 1.0
    else:
        clock, own = piece.clock, joint_shape(own, shape_of(piece.clock))
        length = _longest(piece.duration, own)
        length = length if piece.period is None else np.minimum(length, piece.period)
    # Where each member starts and stops, counted in windows.
    stop = begin + piece.duration / np.maximum(length, 1e-300)
    recurs = greatest(stop) > 16
    error = plan.REPEATED_SLICE_ERROR if recurs else plan.SLICE_ERROR

    folding = Folding(own, shape_of(stop), joint_shape(vectors.shape[2:], shape_of(begin)))
    window = Window.of(piece, folding, clock, length, error)
    begins = folding.fold(begin, 0, Folding.OPERATOR, Folding.SHARED)
    stops = folding.fold(stop, 0, Folding.OPERATOR, Folding.SHARED, Folding.TIME)
    rows = flatten_columns(
        folding.fold(vectors, 2, Folding.OPERATOR, Folding.SHARED, Folding.STATE)
    )

    # A period that recurs is solved as a propagator, which is wanted twice and so must be kept.
    tiles = _tiles(window, window.terms.size**2 if recurs else rows[0].size)
    solved = [
        _solve(window.take(members), begins[members], stops[members], rows[members])
        for members in progress.each(tiles)
    ]
    out = solved[0] if len(tiles) == 1 else np.concatenate(solved)[np.concatenate(tiles).argsort()]
    return folding.unfold(out, vectors.shape[:2])


def _longest(duration: Real, own: Shape) -> Real:
    """Return the longest duration for each of the operator's members."""
    if not isinstance(duration, np.ndarray):
        return duration
    sizes = padded(own, duration.ndim)[-duration.ndim :]
    return duration.max(tuple(k for k, n in enumerate(sizes) if n == 1), keepdims=True)


def _shares_period(piece: Table, own: Shape) -> bool:
    """Return whether one period should serve all the clocks of members that are otherwise alike."""
    assert piece.period is not None
    clocks = math.prod(joint_shape(own, shape_of(piece.clock))) // math.prod(own)
    if clocks == 1 or greatest(piece.period - clocks * _longest(piece.duration, own)) > 0:
        return False
    # Minus the generator's trace is the sum of all decay rates.
    traces = np.einsum("kii...->k...", piece.terms.matrices).real
    decay = -sum(weight * trace for weight, trace in zip(piece.weights, traces, strict=True))
    return greatest(decay * piece.period) <= plan.MAX_DECAY_UNDONE


def _tiles(window: Window, numbers: int) -> list[Array]:
    """Return members that need about as many slices, and are few enough to stay in the cache."""
    if window.members == 1:
        return [np.arange(1)]
    work = window.norm + sum(own.strength + np.abs(own.angle) / 4 for own in window.functions)
    classes = np.floor(np.log(np.maximum(work / max(work.min(), 2), 1)))
    most = max(tiling.CACHED_NUMBERS // 2 // min(numbers, window.terms.size**2), 1)
    alike = [np.flatnonzero(classes == own) for own in np.unique(classes)]
    return [part for own in alike for part in np.array_split(own, -(-len(own) // most))]


def _announce(seconds: float) -> None:
    """Warn at once of a long wait, and refuse one that would never end."""
    if seconds > progress.PATIENCE:
        message = (
            "a drive that varies in time, beside rates that are far faster, will take about "
            f"{progress.duration(min(seconds, 1e20))} to solve. "
            "Are all numbers in one unit of time?"
        )
        if seconds > 1e7:
            raise ValueError(message)
        progress.warn(message)


def _solve(window: Window, begins: Array, stops: Array, vectors: Array) -> Array:
    """Take `vectors` (members, B, V, size) from `begins` (members, B) to `stops` (.., B, T)."""
    members, shared, count, size = vectors.shape
    shape, slicing = (*stops.shape, count, size), Slicing(window, count)
    stops = stops.reshape(members, -1)
    stops = stops[:1] if (stops == stops[0]).all() else stops
    # A stop at the end of a window belongs to it, so a single window needs no power.
    periods = np.maximum(np.ceil(stops) - 1, 0)
    fractions, windows = stops - periods, periods.max() + 1

    by_power = slicing.seconds + plan.power_seconds(windows - 1, members, size)
    by_marching = (
        windows * slicing.marching_seconds if shared == 1 and not begins.any() else math.inf
    )
    _announce(min(by_power, by_marching))
    if by_marching < by_power:
        out, carried = np.zeros(()), vectors[:, 0]
        for period in progress.each(range(int(windows))):
            path, carried = slicing.march(carried, np.where(periods == period, fractions, 0))
            out = np.where((periods == period)[..., None, None], path, out) if period else path
        return out.reshape(shape)

    if begins.any():
        with progress.portion(1 / 3):
            undone = np.linalg.inv(slicing.propagate(np.eye(size)[None, None], begins))
        vectors = vectors @ undone
    starts = np.repeat(vectors, shape[2], axis=1) if shared > 1 else vectors
    if windows > 1:
        with progress.portion(1 / 2):
            starts = exponential.apply_powers(slicing.whole(), periods, starts)
    return slicing.propagate(starts, fractions).reshape(shape)
