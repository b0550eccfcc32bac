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
along one more axis. ``empty(count, zero)`` returns both, and ``get`` reads an array's entry.

The `generator` has all G_f, transposed and side by side, in compressed sparse row form:
`row_starts`, `columns`, and `values` (rows, entries). A first axis of ``rows`` is shared out evenly
among the trajectories. The `slices` have `edges` (rows, slices + 1), `polynomials` g_fj (rows,
slices, functions, j), their `degrees` (slices, functions), and `norm_bounds` aⱼ (slices, j). A
series ends once its tail is below `tolerance` · ‖v₀‖, or at `max_order`. The `outputs` have rising
`times` (rows, times), the `places` of those along the `path` (trajectories, times, readings), and a
`readout`: one sparse matrix that is applied to each state, or one with no rows for the whole state.
A lane's *cursor* is the index of its next output time.

A vector has `size` floats, and its *readings* are the entries of the readout times it.
``lane_count(x)`` is the number of lanes in x, ``lane(x, k)`` is one of them, and ``broadcast`` puts
a float into all. The decorators compile a function.
"""

import math
from typing import Any

import numpy as np
from numba import types

from .._kernel.lanes import WIDTH, broadcast, empty, get, lane, lane_count
from .._kernel.policy import allocating, entry_point, inlined, inner
from .._support.arrays import Array
from .taylor import Outputs, Slices, SparseRows

#: The number of trajectories that `march` solves at once, if it is told to use lanes.
LANES = WIDTH
# This is added to squared norms. A vector so small that they underflow then never ends its series
# early.
_TINY = 1e-300


@inlined
def _multiply(
    matrix: SparseRows, values: Array, vector: Array, factor: float, zero: Any, out: Array
) -> Any:
    """Write `factor` · `matrix` @ `vector` into `out`, and return the squared norm of that.

    `values` (entries,) take the place of the matrix's own.
    """
    row_starts, columns, squared_norm = matrix.row_starts, matrix.columns, zero
    for row in range(len(out)):
        total = zero
        # Unsigned indices spare Numba's test for negative ones.
        for entry in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
            total += values[entry] * vector[columns[entry]]
        out[row] = total = total * factor
        squared_norm += total * total
    return squared_norm


@inlined
def _convolve(factors: Array, degree: int, terms: Array, m: int, zero: Any, out: Array) -> None:
    """Write Σⱼ factors[j] · terms[m − j], for j from 0 to `degree`, into `out`."""
    a, term_a = factors[0], terms[m]
    for i in range(len(out)):
        out[i] = a * term_a[i]
    # Four summands at a time take a quarter of the passes. Those beyond `degree` are zero.
    for j in range(1, degree + 1, 4):
        a = get(factors, j)
        b = get(factors, j + 1) if j + 1 <= degree else zero
        c = get(factors, j + 2) if j + 2 <= degree else zero
        d = get(factors, j + 3) if j + 3 <= degree else zero
        term_a, term_b = terms[m - j], terms[max(m - j - 1, 0)]
        term_c, term_d = terms[max(m - j - 2, 0)], terms[max(m - j - 3, 0)]
        for i in range(len(out)):
            out[i] += (a * term_a[i] + b * term_b[i]) + (c * term_c[i] + d * term_d[i])


@inlined
def _is_tail_below(tolerance: float, norm_bounds: Array, term_norms: Array, last: int) -> bool:
    """Return whether the bound on the tail after the term `last` is below `tolerance`."""
    dividend, divisor, recent_norms = 0.0, last + 1.0, 0.0
    for j in range(len(norm_bounds)):
        recent_norms += get(term_norms, last - j) if j <= last else 0.0
        dividend += norm_bounds[j] * recent_norms
        divisor -= norm_bounds[j]
        if not dividend < tolerance * divisor:
            return False
    return True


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
    """Fill in the `terms` (m, size) of slice `index` from v₀, and return the last order needed.

    `values` are the generator's, and `polynomials` (functions, j) the slice's, for the trajectory.
    `sums` (functions · size,) and `term_norms` (m,) are working space.
    """
    size, start_squared = terms.shape[1], zero + _TINY
    for i in range(size):
        start_squared += terms[0, i] * terms[0, i]
    # If that overflowed, this makes it NaN, so that the series does not end early.
    start_squared += start_squared * 0.0
    term_norms[0] = 1.0

    for m in range(slices.max_order):
        for f in range(len(polynomials)):
            degree = min(slices.degrees[index, f], m)
            _convolve(polynomials[f], degree, terms, m, zero, sums[f * size : (f + 1) * size])
        term_squared = _multiply(generator, values, sums, 1 / (m + 1), zero, terms[m + 1])

        # Norms are relative to ‖v₀‖. Their sum over the lanes bounds that of each lane.
        ratios, ratio_sum = (term_squared + _TINY) / start_squared, 0.0
        for k in range(lane_count(zero)):
            ratio_sum += lane(ratios, k)
        term_norms[m + 1] = math.sqrt(ratio_sum)
        if _is_tail_below(slices.tolerance, slices.norm_bounds[index], term_norms, m + 1):
            return m + 1
    return slices.max_order


@inner
def _sum_series(terms: Array, lowest: int, last: int, x: Any, powers: Array, out: Array) -> None:
    """Write Σ vₘ xᵐ, for m from `lowest` to `last`, into `out`. `powers` is working space."""
    zero = x * 0.0
    power = zero + 1.0
    # In falling order, so that the small terms are added first.
    for m in range(last + 1):
        powers[last - m] = power
        power = power * x
    _convolve(powers, last - lowest, terms, last, zero, out)


# The functions up to `_march` move floats in and out of the lanes. `group` is the range of the
# trajectories in the lanes, out of so many `trajectories` in all.


@inlined
def _row_of(array: Array, trajectory: int, trajectories: int) -> int:
    """Return which row of `array` a trajectory has. Each row serves equally many neighbours."""
    return trajectory * len(array) // trajectories if len(array) > 1 else 0


@inner
def _load(rows: Array, start: int, group: range, trajectories: int, out_lanes: Array) -> None:
    """Fill `out_lanes` (n, lanes) with n floats of each trajectory's row, from `start` on.

    Lanes that are left over repeat the last trajectory.
    """
    for k in range(out_lanes.shape[1]):
        row = rows[_row_of(rows, min(group.start + k, group.stop - 1), trajectories)]
        for i in range(len(out_lanes)):
            out_lanes[i, k] = get(row, start + i)


@inner
def _add_to(rows: Array, group: range, source_lanes: Array) -> None:
    """Add each lane of `source_lanes` (size, lanes) to its row of `rows` (trajectories, size)."""
    for k, trajectory in enumerate(group):
        for i in range(len(source_lanes)):
            rows[trajectory, i] += source_lanes[i, k]


@inner
def _skip_outputs(outputs: Outputs, edges: Array, group: range, cursors: Array) -> None:
    """Set each lane's cursor to its first output time that comes after the first of its `edges`."""
    for k, trajectory in enumerate(group):
        times = outputs.times[_row_of(outputs.times, trajectory, len(outputs.path))]
        start, cursor = edges[_row_of(edges, trajectory, len(outputs.path))][0], 0
        while cursor < len(times) and times[cursor] <= start:
            cursor += 1
        cursors[k] = cursor


@inner
def _find_outputs(
    outputs: Outputs, edges: Array, index: int, group: range, cursors: Array, x_lanes: Array
) -> bool:
    """Return whether the output at any lane's cursor lies in the slice `index`.

    `x_lanes` (lanes,) gets each one's position x in the slice, or −1 if it does not lie there.
    """
    is_any = False
    for k, trajectory in enumerate(group):
        times = outputs.times[_row_of(outputs.times, trajectory, len(outputs.path))]
        row_edges = edges[_row_of(edges, trajectory, len(outputs.path))]
        low, high = row_edges[index], row_edges[index + 1]
        x_lanes[k] = -1.0
        if cursors[k] < len(times) and times[cursors[k]] <= high:
            x_lanes[k] = (times[cursors[k]] - low) / (high - low)
            is_any = True
    return is_any


@inner
def _store_outputs(
    outputs: Outputs, group: range, cursors: Array, x_lanes: Array, reading_lanes: Array
) -> None:
    """Store `reading_lanes` (readings, lanes) for the outputs found, and advance their cursors."""
    for k, trajectory in enumerate(group):
        if x_lanes[k] >= 0:
            place = outputs.places[_row_of(outputs.places, trajectory, len(outputs.path))][
                cursors[k]
            ]
            out = outputs.path[trajectory, place]
            for i in range(len(out)):
                out[i] = reading_lanes[i, k]
            cursors[k] += 1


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
    # `powers` counts the j, and `orders` the m.
    rows, slice_count, functions, powers = slices.polynomials.shape
    polynomial_rows = slices.polynomials.reshape(rows, slice_count * functions * powers)
    readout, orders = outputs.readout, slices.max_order + 1
    has_readout = len(readout.row_starts) > 1

    # Room for one group: its generator's values, a slice's g_fj, the terms vₘ, their readout, the
    # sums over j, the powers of x, the slice's change, one output's readings, and its x.
    values, values_lanes = empty(len(generator.columns), zero)
    flat_polynomials, polynomials_lanes = empty(functions * powers, zero)
    flat_terms, terms_lanes = empty(orders * size, zero)
    polynomials, terms = (
        flat_polynomials.reshape(functions, powers),
        flat_terms.reshape(orders, size),
    )
    read_terms = (
        empty(orders * readings, zero)[0].reshape(orders, readings) if has_readout else terms
    )
    sums, x_powers = empty(functions * size, zero)[0], empty(orders, zero)[0]
    change, change_lanes = empty(size, zero)
    reading, reading_lanes = empty(readings, zero)
    x, x_lanes = empty(1, zero)
    x[0] = zero
    term_norms, cursors = np.empty(orders), np.empty(lane_count(zero), np.int64)

    for begin in range(first, stop, lane_count(zero)):
        group = range(begin, min(begin + lane_count(zero), stop))
        # Load the whole row of the generator's values, from entry 0 on.
        _load(generator.values, 0, group, trajectories, values_lanes)
        _skip_outputs(outputs, slices.edges, group, cursors)

        for index in range(slice_count):
            # Expand the solution in the slice.
            _load(states, 0, group, trajectories, terms_lanes[:size])
            _load(
                polynomial_rows, index * functions * powers, group, trajectories, polynomials_lanes
            )
            last = _expand(
                generator, values, slices, index, polynomials, zero, terms, sums, term_norms
            )

            # Write the outputs in it. The readout is linear, so it can act on the terms.
            are_terms_read = not has_readout
            while _find_outputs(outputs, slices.edges, index, group, cursors, x_lanes[0]):
                if not are_terms_read:
                    # The readout has one row of values, and its product needs no factor.
                    for m in range(last + 1):
                        _multiply(readout, readout.values[0], terms[m], 1.0, zero, read_terms[m])
                    are_terms_read = True
                # The whole series, from m = 0 on.
                _sum_series(read_terms, 0, last, x[0], x_powers, reading)
                _store_outputs(outputs, group, cursors, x_lanes[0], reading_lanes)

            # Move on to its end, x = 1. The terms from m = 1 on add up to the change.
            _sum_series(terms, 1, last, zero + 1.0, x_powers, change)
            _add_to(states, group, change_lanes)
            _add_to(changes, group, change_lanes)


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
    """Do as `taylor.march` does, for the trajectories from `first` to before `stop`.

    That takes `states` (trajectories, size) through the `slices` in place, and writes the
    `outputs`. What is added to `states` is also added to `changes`, where a small change keeps its
    digits.
    """
    if use_lanes:
        _march(broadcast(0.0), generator, slices, outputs, states, changes, first, stop)
    else:
        _march(0.0, generator, slices, outputs, states, changes, first, stop)
