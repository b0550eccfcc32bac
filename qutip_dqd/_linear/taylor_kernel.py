"""The Taylor series method of `taylor`, compiled. Only `choice.load` imports this module.

In a *slice* of time, x runs from 0 to 1 and dv/dx = v · Σ_f g_f(x) G_f, with polynomials
g_f(x) = Σⱼ g_fj xʲ. The *terms* of the solution v(x) = Σₘ vₘ xᵐ then obey

    (m + 1) vₘ₊₁ = Σ_f (Σⱼ g_fj vₘ₋ⱼ) G_f.

Let aⱼ bound the norm of Σ_f g_fj G_f. Taking norms, and summing over all m ≥ M, bounds the *tail*
T = Σ_{m > M} ‖vₘ‖ by the last terms that were computed:

    T ≤ Σⱼ aⱼ (‖v_M‖ + … + ‖v_M₋ⱼ‖) / (M + 1 − Σⱼ aⱼ),   if the divisor is positive.

A *trajectory* is one vector of one member of the batch. The code is written for one trajectory.
Its numbers are plain floats, or else SIMD vectors with one trajectory in each *lane*; `zero` has
their type. An array ``x_lanes`` is the array ``x`` of such numbers, seen as floats with the lanes
along one more axis. `taylor` gives the shapes of the fields of the arguments.
"""

import math
from typing import Any

import numpy as np
from numba import types

from .._kernel.lanes import WIDTH, broadcast, empty, lane, lane_count
from .._kernel.policy import allocating, entry_point, inlined, inner
from .._support.arrays import Array
from .taylor import Outputs, Slices, SparseRows

#: The number of trajectories that `march` solves at once, if it is told to use lanes.
LANES = WIDTH
# Squared norms below this may have underflowed.
_TINY = 1e-300


@inlined
def _row_of(array: Array, trajectory: int, trajectories: int) -> int:
    """Return a trajectory's row of `array`. Each row serves equally many neighbours."""
    return trajectory * len(array) // trajectories


@inlined
def _multiply(matrix: SparseRows, values: Array, vector: Array, zero: Any, out: Array) -> Any:
    """Write `matrix` @ `vector` into `out`, with these `values`. Return its squared norm."""
    squared_norm = zero
    for row in range(len(out)):
        total = zero
        # Unsigned indices spare Numba's test for negative ones.
        for entry in range(
            np.uint64(matrix.row_starts[row]), np.uint64(matrix.row_starts[row + 1])
        ):
            total += values[entry] * vector[matrix.columns[entry]]
        out[row] = total
        squared_norm += total * total
    return squared_norm


@inlined
def _convolve(polynomials: Array, degrees: Array, terms: Array, m: int, out: Array) -> None:
    """Write Σⱼ g_fj vₘ₋ⱼ / (m + 1) into `out` (functions · size,), one function after another."""
    size, factor = terms.shape[1], 1 / (m + 1)
    for f in range(len(polynomials)):
        sums = out[f * size : (f + 1) * size]
        coefficient, term = polynomials[f, 0] * factor, terms[m]
        for i in range(size):
            sums[i] = coefficient * term[i]
        for j in range(1, min(degrees[f], m) + 1):
            coefficient, term = polynomials[f, j] * factor, terms[m - j]
            for i in range(size):
                sums[i] += coefficient * term[i]


@inlined
def _is_tail_below(tolerance: float, norm_bounds: Array, term_norms: Array, last: int) -> bool:
    """Return whether the bound on the tail after the term `last` is below `tolerance`."""
    dividend, divisor, recent_norms = 0.0, last + 1.0, 0.0
    for j in range(len(norm_bounds)):
        recent_norms += term_norms[last - j] if j <= last else 0.0
        dividend += norm_bounds[j] * recent_norms
        divisor -= norm_bounds[j]
    return dividend < tolerance * divisor


@inner
def _expand(
    generator: SparseRows,
    values: Array,
    slices: Slices,
    index: int,
    polynomials: Array,
    zero: Any,
    terms: Array,
    sums: Array,
    term_norms: Array,
) -> int:
    """Fill in the `terms` of slice `index` from the first one, and return the last order needed.

    `sums` and `term_norms` are working space.
    """
    start_squared = zero + _TINY
    for component in terms[0]:
        start_squared += component * component
    term_norms[0] = 1.0
    for m in range(slices.max_order):
        _convolve(polynomials, slices.degrees[index], terms, m, sums)
        term_squared = _multiply(generator, values, sums, zero, terms[m + 1]) + _TINY
        # Norms are relative to ‖v₀‖, and the lane in which they are largest decides.
        ratio = 0.0
        for k in range(lane_count(zero)):
            ratio = max(ratio, lane(term_squared, k) / lane(start_squared, k))
        term_norms[m + 1] = math.sqrt(ratio)
        if _is_tail_below(slices.tolerance, slices.norm_bounds[index], term_norms, m + 1):
            return m + 1
    return slices.max_order


@inner
def _sum_series(terms: Array, last: int, x: Any, zero: Any, out: Array) -> None:
    """Write v(x) − v(0) = Σ vₘ xᵐ, for m from 1 to `last`, into `out`, by Horner's rule."""
    for i in range(len(out)):
        out[i] = zero
    for m in range(last, 0, -1):
        term = terms[m]
        for i in range(len(out)):
            out[i] = (out[i] + term[i]) * x


@inner
def _next_outputs(
    outputs: Outputs, edges: Array, index: int, group: range, cursors: Array, x_lanes: Array
) -> bool:
    """Find each lane's next output in slice `index`, and return whether there is any.

    `group` holds the lanes' trajectories, and `cursors` the outputs that each has written.
    `x_lanes` gets the output's position x in the slice, or −1 for none.
    """
    trajectories, is_any = len(outputs.path), False
    for k, trajectory in enumerate(group):
        edge_row = _row_of(edges, trajectory, trajectories)
        low, high = edges[edge_row, index], edges[edge_row, index + 1]
        times = outputs.times[_row_of(outputs.times, trajectory, trajectories)]
        x_lanes[k] = -1.0
        if cursors[k] < len(times) and times[cursors[k]] <= high:
            x_lanes[k] = (times[cursors[k]] - low) / (high - low)
            is_any = True
    return is_any


@allocating
def _march(
    zero: Any,
    generator: SparseRows,
    slices: Slices,
    outputs: Outputs,
    states: Array,
    changes: Array,
    first: int,
    stop: int,
) -> None:
    """Do as `march` does, with numbers of the type of `zero`."""
    (trajectories, size), readings = states.shape, outputs.path.shape[2]
    readout, orders = outputs.readout, slices.max_order + 1
    has_readout = len(readout.row_starts) > 1

    values, values_lanes = empty((len(generator.columns),), zero)
    polynomials, polynomials_lanes = empty(slices.polynomials.shape[2:], zero)
    terms, terms_lanes = empty((orders, size), zero)
    sums, _ = empty((len(polynomials) * size,), zero)
    change, change_lanes = empty((size,), zero)
    read_terms, read_terms_lanes = (
        empty((orders, readings), zero) if has_readout else (terms, terms_lanes)
    )
    read_change, read_change_lanes = empty((readings,), zero)
    x, x_lanes = empty((1,), zero)
    term_norms, cursors = np.empty(orders), np.empty(lane_count(zero), np.int64)
    x_lanes[...] = 0.0

    for begin in range(first, stop, lane_count(zero)):
        # Load a group of trajectories. Lanes that are left over repeat the last one.
        group = range(begin, min(begin + lane_count(zero), stop))
        for k in range(lane_count(zero)):
            trajectory = min(begin + k, stop - 1)
            _copy(
                generator.values[_row_of(generator.values, trajectory, trajectories)],
                values_lanes[:, k],
            )
            _copy(states[trajectory], terms_lanes[0, :, k])
            times = outputs.times[_row_of(outputs.times, trajectory, trajectories)]
            start_time = slices.edges[_row_of(slices.edges, trajectory, trajectories), 0]
            cursors[k] = _count_up_to(times, start_time)

        for index in range(slices.edges.shape[1] - 1):
            # Expand the solution in the slice.
            for k in range(lane_count(zero)):
                row = _row_of(slices.polynomials, min(begin + k, stop - 1), trajectories)
                for f in range(len(polynomials)):
                    _copy(slices.polynomials[row, index, f], polynomials_lanes[f, :, k])
            last = _expand(
                generator, values, slices, index, polynomials, zero, terms, sums, term_norms
            )

            # Write the outputs in it. The readout is linear, so it can act on the terms.
            are_terms_read = not has_readout
            while _next_outputs(outputs, slices.edges, index, group, cursors, x_lanes[0]):
                if not are_terms_read:
                    for m in range(last + 1):
                        _multiply(readout, readout.values[0], terms[m], zero, read_terms[m])
                    are_terms_read = True
                _sum_series(read_terms, last, x[0], zero, read_change)
                for k, trajectory in enumerate(group):
                    if x_lanes[0, k] >= 0:
                        row = _row_of(outputs.places, trajectory, trajectories)
                        out = outputs.path[trajectory, outputs.places[row, cursors[k]]]
                        for i in range(readings):
                            out[i] = read_terms_lanes[0, i, k] + read_change_lanes[i, k]
                        cursors[k] += 1

            # Move on to its end.
            _sum_series(terms, last, zero + 1.0, zero, change)
            for i in range(size):
                terms[0, i] += change[i]
            for k, trajectory in enumerate(group):
                for i in range(size):
                    changes[trajectory, i] += change_lanes[i, k]

        for k, trajectory in enumerate(group):
            _copy(terms_lanes[0, :, k], states[trajectory])


@inlined
def _copy(source: Array, out: Array) -> None:
    """Do ``out[:] = source`` for vectors, which Numba takes seconds to compile."""
    for i in range(len(out)):
        out[i] = source[i]


@inlined
def _count_up_to(rising: Array, limit: float) -> int:
    """Return how many of the `rising` numbers are at most `limit`."""
    count = 0
    while count < len(rising) and rising[count] <= limit:
        count += 1
    return count


_f8, _i8, _u4 = types.float64, types.int64, types.uint32
_ROWS = types.NamedTuple([_u4[::1], _u4[::1], _f8[:, ::1]], SparseRows)
_SLICES = types.NamedTuple(
    [_f8[:, ::1], _f8[:, :, :, ::1], _i8[:, ::1], _f8[:, ::1], _i8, _f8], Slices
)
_OUTPUTS = types.NamedTuple([_f8[:, ::1], _i8[:, ::1], _ROWS, _f8[:, :, ::1]], Outputs)


@entry_point((_ROWS, _SLICES, _OUTPUTS, _f8[:, ::1], _f8[:, ::1], _i8, _i8, types.boolean))
def march(
    generator: SparseRows,
    slices: Slices,
    outputs: Outputs,
    states: Array,
    changes: Array,
    first: int,
    stop: int,
    use_lanes: bool,
) -> None:
    """Do as `taylor.march` does, for the trajectories from `first` to before `stop`."""
    if use_lanes:
        _march(broadcast(0.0), generator, slices, outputs, states, changes, first, stop)
    else:
        _march(0.0, generator, slices, outputs, states, changes, first, stop)
