"""Propagate through one piece by the stepper: one whose weights vary, or a large sparse one.

The stepper solves one *window*: the whole piece, or one period of it. Time is counted in windows.
With the propagator U(x) from the window's start to its fraction x, Floquet's theorem gives the
state after n whole periods and a fraction x as v · U(1)ⁿ · U(x). Dissipation is part of the
generator, so there is no secular approximation.

Members that differ only in the fraction b of the period at which they begin share one window.
Their state is v · U(b)⁻¹ · U(1)ⁿ · U(x).

The batch is folded into four axes (see `Folding`): *members*, which have equations of their own;
*groups*, which have both times and vectors of their own; *times*; and *vectors*. Unfolded, the
batch is ``...``. To *march* is to take vectors through one window with the stepper. A *piece* is
the time between two switches, and is given as a `Table` of length 1. Its *waveforms* are the parts
of its weights that vary. A *tile* is a set of members that are marched together.

The waveforms' time is the piece's `clock` at its start, and they repeat after its `period`, unless
that is None. Its `terms` hold the generator's fixed matrices, for vectors of the length `size`;
`may_be_dense` says that memory has room for matrices of size². A `Window` has each member's `norm`,
a bound on that of the generator's constant part. Each of its waveforms has a `norm` too, and the
`angle` by which its phase advances. All three are radians in one window.

``Stepper.march(starts, times)`` takes `starts` (members, groups, vectors, size) through the window.
It gives the `path` (members, groups, times, vectors, size) at `times` (members, groups, times), the
vectors at the `end`, and their `change`, end − start. A time above 1 is skipped, and a first axis
of length 1 serves all members. ``Stepper.seconds(n)`` estimates its time for n vectors a member.
``apply_powers(C, n, v)`` is v · (1 + C)ⁿ. ``progress.portion`` only shares out the progress bar.

A piece's `weights` are the constant coefficients of its terms' `matrices` (terms, size, size, ...),
its `maps` are matrices that act at its start, and its `frame` is at rest if it has no `speeds`.
``batch_shape`` gives the batch axes of some of its numbers. A `Folding` takes the batch shapes of
the equation (`operator_shape`), the times and the vectors. Its ``by_group``, ``times`` and
``vectors`` fold an array, and ``unfold`` restores the batch, behind the axes that it is given. A
stepper's `repeats` is how many windows its errors add up over. ``power_seconds`` is the time of
``apply_powers``, `PATIENCE` the longest wait that gets no warning, and `WORKING_NUMBERS` the size
of a working array.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._support import progress, tiling
from .._support.arrays import Array, Real, Shape, greatest, joint_shape, padded, shape_of
from . import exponential
from .folding import Folding
from .stepper import Stepper
from .table import Table
from .window import Window

# U(b) is inverted only if no solution decays by more than exp(−this) in a period, since the
# inverse amplifies rounding by as much.
_MAX_DECAY_UNDONE = 4.0
# For matrices up to this size, forming U(x) at each time costs less than marching a vector there.
_MAX_SIZE_FOR_PATHS = 32
# Members are marched together while one array of theirs has at most this many numbers, and always
# enough of them to fill the kernel's SIMD lanes.
_TILE_NUMBERS, _MIN_TILE_MEMBERS = 2**17, 4
# A piece that would take longer than this, which is four months, is taken for a mistake.
_MAX_SECONDS = 1e7


class _Problem(NamedTuple):
    """A piece and its vectors, folded."""

    folding: Folding
    window: Window
    #: (members, groups) and (members, groups, times): where the vectors begin and stop.
    begins: Array
    stops: Array
    #: (members, groups, vectors, size).
    starts: Array


def is_stepped(piece: Table, vectors: Array) -> bool:
    """Return whether a piece is for this module: its weights vary, or its terms ask for steps."""
    return bool(piece.weights) and (bool(piece.waveforms) or piece.terms.is_stepped(piece, vectors))


def propagate(piece: Table, vectors: Array) -> Array:
    """Return `vectors` (count, size, ...) after the piece's duration."""
    folding, window, begins, stops, starts = _folded(piece, vectors)
    # A period that recurs is solved as a propagator, which has size² numbers.
    numbers = window.terms.size**2 if stops.max() > 1 else starts[0].size
    out = np.empty((*stops.shape, *starts.shape[2:]), np.result_type(starts, window.terms.dtype))
    for tile in progress.each(_tiles(window, numbers)):
        out[tile] = _solve(window.take(tile), begins[tile], stops[tile], starts[tile])
    return folding.unfold(out, vectors.shape[:2])


def can_read(piece: Table, vectors: Array) -> bool:
    """Return whether `read` serves a piece: it is stepped in one pass, in the frame at rest."""
    is_plain = piece.period is None and not (piece.maps or piece.frame.speeds)
    has_one_clock = not shape_of(piece.start, piece.duration)
    return is_plain and has_one_clock and is_stepped(piece, vectors)


def read(piece: Table, vectors: Array, readout: Any) -> tuple[Array, Array]:
    """Return a `readout` matrix (readings, size) times the vectors, without forming those.

    The piece's duration is an array of rising times, along the batch's last axis. The results are
    (count, readings, ..., times), and the vectors (count, size, ..., 1) at the last time.
    """
    # All members have the same stops, and the window ends at the last of them.
    folding, window, _, stops, starts = _folded(piece, vectors)
    dtype, readings = np.result_type(starts, window.terms.dtype), readout.shape[0]
    path = np.empty((*stops.shape, starts.shape[2], readings), np.result_type(dtype, readout.dtype))
    end = np.empty(starts.shape, dtype)
    for tile in progress.each(_tiles(window, starts[0].size)):
        stepper = Stepper(window.take(tile))
        _announce(stepper.seconds(starts[0, ..., 0].size), window.terms.size)
        path[tile], end[tile], _ = stepper.march(starts[tile], stops[:1], readout)
    end = Folding(folding.operator_shape, (), vectors.shape[2:]).unfold(end, vectors.shape[:2])
    return folding.unfold(path, (len(vectors), readings)), end


def _folded(piece: Table, vectors: Array) -> _Problem:
    """Choose the window, and fold the batch.

    The window has a `length`, and starts when the waveforms' time is `clock`. `members` is the
    shape of the batch axes on which its equation depends.
    """
    envelope_shapes = [waveform.envelope.shape for waveform in piece.waveforms if waveform.envelope]
    members = piece.batch_shape(piece.weights, piece.norm, piece.waveforms, piece.period)
    members = joint_shape(members, piece.terms.shape, *envelope_shapes)
    clock: Real
    begin: Real = 0.0
    if piece.period is not None and _shares_period(piece, members):
        # The window is one period from the time 0, and each clock is a fraction of it.
        clock, length, begin = 0.0, piece.period, piece.clock / piece.period % 1.0
    else:
        clock, members = piece.clock, joint_shape(members, shape_of(piece.clock))
        length = _longest(piece.duration, members)
        length = length if piece.period is None else np.minimum(length, piece.period)
    stop = begin + piece.duration / np.maximum(length, 1e-300)  # in windows; never divides by 0

    folding = Folding(members, shape_of(stop), joint_shape(vectors.shape[2:], shape_of(begin)))
    return _Problem(
        folding,
        Window.of(piece, folding, clock, length),
        folding.by_group(begin),
        folding.times(stop),
        folding.vectors(vectors),
    )


def _longest(duration: Real, members: Shape) -> Real:
    """Return each member's longest duration: the maximum along the axes that `members` lacks."""
    if not isinstance(duration, np.ndarray):
        return duration
    lengths = padded(members, duration.ndim)[-duration.ndim :]
    other_axes = tuple(axis for axis, length in enumerate(lengths) if length == 1)
    return duration.max(other_axes, keepdims=True)


def _shares_period(piece: Table, members: Shape) -> bool:
    """Return whether one period should serve all the clocks of members that are otherwise alike."""
    assert piece.period is not None
    clocks = math.prod(joint_shape(members, shape_of(piece.clock))) // math.prod(members)
    # One window for each clock is less work, if all of them together are shorter than a period.
    if clocks == 1 or greatest(piece.period - clocks * _longest(piece.duration, members)) > 0:
        return False
    # Minus the generator's trace is the sum of all decay rates.
    traces = np.einsum("kii...->k...", piece.terms.matrices).real
    decay = -sum(weight * trace for weight, trace in zip(piece.weights, traces, strict=True))
    return greatest(decay * piece.period) <= _MAX_DECAY_UNDONE


def _tiles(window: Window, numbers: int) -> list[Array]:
    """Return sets of members to march together, each of which holds so many `numbers`.

    A set shares its slices, so its members should need about equally many: within a factor of e.
    """
    if window.members == 1:
        return [np.arange(1)]
    # In radians of the generator. A radian of a waveform's phase costs about a quarter of one.
    work = window.norm + sum(wave.norm + np.abs(wave.angle) / 4 for wave in window.waveforms)
    # Up to 2 rad, all need one slice.
    classes = np.floor(np.log(np.maximum(work / max(work.min(), 2), 1)))
    alike = [np.flatnonzero(classes == value) for value in np.unique(classes)]
    # Each member also holds the non-zero entries of its generator.
    numbers = max(numbers, len(window.terms.nonzeros.term))
    length = max(_TILE_NUMBERS // numbers, _MIN_TILE_MEMBERS)
    return [members[chunk] for members in alike for chunk in tiling.chunks(len(members), length)]


def _announce(seconds: float, size: int) -> None:
    """Warn at once of a long wait, and refuse one that would never end."""
    if seconds > progress.PATIENCE:
        # The cap of 1e20 keeps the number in the message finite.
        message = (
            f"This will take about {progress.duration(min(seconds, 1e20))}, since {size:,} coupled "
            "elements must be followed at their fastest rate. If that is a surprise, check that "
            "all numbers are in one unit of time"
        )
        if seconds > _MAX_SECONDS:
            raise ValueError(message)
        progress.warn(message, with_advice=True)


def _solve(window: Window, begins: Array, stops: Array, starts: Array) -> Array:
    """Return (members, groups, times, vectors, size), for the arrays of a `_Problem`."""
    members, groups, count, size = starts.shape
    # If all members have the same stops, keep one row of them.
    stops = stops[:1] if (stops == stops[0]).all() else stops
    # A stop at the end of a window belongs to it, so a single window needs no power.
    periods = np.maximum(np.ceil(stops) - 1, 0)
    fractions, windows = stops - periods, periods.max() + 1
    stepper = Stepper(window, repeats=windows)

    # Either march the vectors through every window, or march the unit matrix through one.
    # These are the seconds for each. Only the second serves vectors that begin within a window.
    by_marching = math.inf if begins.any() else windows * stepper.seconds(groups * count)
    by_propagator = stepper.seconds(size) + exponential.power_seconds(windows - 1, members, size)
    if size > _MAX_SIZE_FOR_PATHS:
        by_propagator += stepper.seconds(stops[0].size * count)
    if not (window.terms.may_be_dense or begins.any()):
        by_propagator = math.inf
    _announce(min(by_marching, by_propagator), size)
    if by_marching <= by_propagator:
        return _march_windows(stepper, starts, periods, fractions)

    if begins.any():
        unit = np.eye(size)[None, None]
        with progress.portion(1 / 2):
            up_to_begin = stepper.march(unit, begins[:, None]).path[:, 0]  # U(b), for each group
        starts = starts @ np.linalg.inv(up_to_begin)
    # Groups and times become one axis of outputs.
    periods, fractions = periods.reshape(len(stops), -1), fractions.reshape(len(stops), -1)
    starts = np.repeat(starts, stops.shape[2], axis=1) if groups > 1 else starts
    out = _by_propagator(stepper, starts, periods, fractions)
    return out.reshape(members, groups, -1, count, size)


def _march_windows(stepper: Stepper, starts: Array, periods: Array, fractions: Array) -> Array:
    """March `starts` through one window after another. Each stop is `periods` + `fractions`."""
    windows = int(periods.max()) + 1
    with progress.portion(1 / windows):
        out, starts, _ = stepper.march(starts, np.where(periods == 0, fractions, np.inf))
    for period in progress.each(range(1, windows)):
        path, starts, _ = stepper.march(starts, np.where(periods == period, fractions, np.inf))
        is_due = np.broadcast_to(periods == period, out.shape[:3])
        out[is_due] = path[is_due]
    return out


def _by_propagator(stepper: Stepper, starts: Array, periods: Array, fractions: Array) -> Array:
    """Return `starts` (members, outputs or 1, vectors, size) · U(1)ⁿ · U(x) for each output.

    The `periods` n and the `fractions` x are (members or 1, outputs).
    """
    (members, _, count, size), outputs = starts.shape, fractions.shape[1]
    shape, unit = (members, outputs, count, size), np.eye(size)[None, None]
    if size > _MAX_SIZE_FOR_PATHS:
        # March the unit matrix with no output times, and take the powers. Then each output's
        # vectors are a group, which is marched through its last window to its one time.
        with progress.portion(1 / 2):
            period_change = stepper.march(unit, np.empty((1, 1, 0))).change[:, 0]  # U(1) − 1
            starts = exponential.apply_powers(period_change, periods, starts)
        return stepper.march(np.broadcast_to(starts, shape), fractions[..., None]).path[:, :, 0]

    out = np.empty(shape, np.result_type(starts, stepper.window.terms.dtype))
    # Form U(x) for as many outputs at a time as fit in two working arrays.
    max_outputs = 2 * tiling.WORKING_NUMBERS // (members * size**2)
    for chunk in progress.each(tiling.chunks(outputs, max_outputs)):
        propagators, _, period_change = stepper.march(unit, fractions[:, None, chunk])
        chunk_starts = starts[:, chunk] if starts.shape[1] > 1 else starts
        moved = exponential.apply_powers(period_change[:, 0], periods[:, chunk], chunk_starts)
        out[:, chunk] = moved @ propagators[:, 0]
    return out
