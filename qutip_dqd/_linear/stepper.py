"""The stepper: take vectors through a window by the Taylor series method, slice after slice.

`slicing` cuts the window, and `taylor` or its compiled twin `taylor_kernel` does the arithmetic.
This module packs their arrays, estimates their time, and shares the work among threads.

A *window* is a span of time in which dv/dx = v · Σ_f g_f(x) G_f, with real *functions* g_f and x
from 0 to 1. In each *slice* of it, the solution is a series, with one product for each *order*.

Each *member* of the batch has its own equation, and some *groups* of vectors. Each group has its
own output times. A *trajectory* is one vector of one member. Work is counted in *operations*, each
a multiplication and an addition. The *kernel* is the compiled code, which solves several
trajectories at once in SIMD *lanes*. *Radians* are a generator's norm times a time.

``window.generator()`` gives each member's G_f, transposed and side by side, as a sparse matrix. The
window's `weights` are (members, functions, terms), and `real_size` counts the floats in a vector. A
`Slicing` has `count` slices that span so many `radians` together, with up to `nodes` coefficients
in each function's polynomial. It yields *parts*: `Slices`, whose `degrees` have a row for each
slice and whose series end by `max_order`, or a `ConstantInterval`, whose `values` (members,
functions) are each g_f times its width. `Outputs` holds sorted times, the place of each in the
path, the readout, and room for the path, (trajectories, times, readings).

A *readout* is a matrix that is applied to each output vector, and *readings* are the entries of the
result. `SparseRows` are matrices in compressed sparse row form that share one pattern, with
`values` (members, entries). A constant interval has `edges` (members, 2), and its `norm` bounds
that of its exponent. ``exponential.orbit`` gives vectors at many times, as (..., times, vectors,
size), and ``expm1`` is exp − 1. ``outputs.read`` applies the readout, and ``outputs.write`` stores
the readings at the times that lie between two edges. `WORKING_NUMBERS` numbers fit in a working
array.
"""

import math
from collections.abc import Iterable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._kernel import choice
from .._support import progress, tiling
from .._support.arrays import Array
from . import exponential, taylor
from .slicing import ConstantInterval, Slicing
from .taylor import NO_READOUT, Outputs, Slices, SparseRows
from .window import Window

# A series has about this many orders, and this many more for each radian in its slice.
_ORDERS_A_SLICE, _ORDERS_A_RADIAN = 12, 4
# Starting the loops of one order takes as long as this many operations.
_OVERHEAD_OPERATIONS = 100
# The time of an operation: on the kernel for one trajectory, and in its SIMD lanes for several.
_OPERATION_SECONDS, _LANE_OPERATION_SECONDS = 8e-10, 2.5e-10
# Python's time to set up one march, and for each order in `taylor`.
_MARCH_SECONDS, _NUMPY_ORDER_SECONDS = 3e-4, 1e-5
# Ctrl-C is not noticed during a call of the kernel. So many operations take a tenth of a second.
_OPERATIONS_A_CALL = 2**27
# So many take some milliseconds, which is worth handing to a thread.
_OPERATIONS_A_THREAD = 2**25
# Fewer slices than this at a time would not hide Python's time for preparing them.
_MIN_SLICES_A_PART = 16
# Lanes multiply the memory of the series' terms, so vectors of more floats than this go singly.
_MAX_SIZE_IN_LANES = 2**15
# An output at time 0 is moved to this time, so that it lies inside the first slice.
_JUST_AFTER_ZERO = 1e-200


def kernel_seconds(radians: float, trajectories: int, nonzeros: float) -> float:
    """Return roughly how long the kernel takes for a matrix with so many `nonzeros`.

    `radians` is the matrix's norm times the duration.
    """
    return _kernel_seconds(_constant_orders(radians), trajectories, nonzeros + _OVERHEAD_OPERATIONS)


def numpy_seconds(radians: float, trajectories: int, nonzeros: float) -> float:
    """Return the same for NumPy."""
    return _numpy_seconds(_constant_orders(radians), trajectories, nonzeros + _OVERHEAD_OPERATIONS)


def _constant_orders(radians: float) -> float:
    """Return the orders in all slices of a constant matrix. Those add about one for each radian."""
    return _ORDERS_A_SLICE + (_ORDERS_A_RADIAN + 1) * radians


def _kernel_seconds(orders: float, trajectories: int, operations_an_order: float) -> float:
    operation_seconds = max(_OPERATION_SECONDS, trajectories * _LANE_OPERATION_SECONDS)
    return _MARCH_SECONDS + orders * operations_an_order * operation_seconds


def _numpy_seconds(orders: float, trajectories: int, operations_an_order: float) -> float:
    # NumPy has no lanes. It does not end a series early either, so it takes twice the orders.
    arithmetic = trajectories * operations_an_order * _OPERATION_SECONDS
    return _MARCH_SECONDS + 2 * orders * (_NUMPY_ORDER_SECONDS + arithmetic)


class Marched(NamedTuple):
    """The result of `Stepper.march`."""

    #: (members, groups, times, vectors, readings).
    path: Array
    #: (members, groups, vectors, size): the vectors at the window's end, and those minus the
    #: vectors at its start. A small change has all its digits.
    end: Array
    change: Array


class Stepper:
    """Marches vectors through one window, as often as it is asked to."""

    def __init__(self, window: Window, repeats: float = 1.0) -> None:
        """The solution passes through the window so many times, and its errors add up."""
        self.window, self._slicing = window, Slicing(window, repeats)
        self._generator = window.generator()
        slices, radians = self._slicing.count, self._slicing.radians
        # Estimates: the orders in all slices together, and the work for one of them.
        self._orders = _ORDERS_A_SLICE * slices + _ORDERS_A_RADIAN * radians
        # Beside the sparse product there are two passes over the vector, and for each function
        # that varies a sum over earlier terms, on average half as many as it has coefficients.
        functions = window.weights.shape[1]
        sums = window.real_size * (2 + (functions - 1) * self._slicing.nodes / 2)
        self._operations_an_order = len(self._generator.columns) + sums + _OVERHEAD_OPERATIONS
        self._kept_parts: list[tuple[float, Slices | ConstantInterval]] = []

    def seconds(self, vectors: int) -> float:
        """Return roughly how long the kernel takes to march so many `vectors` of each member."""
        trajectories = self.window.members * vectors
        return _kernel_seconds(self._orders, trajectories, self._operations_an_order)

    def march(self, starts: Array, times: Array, readout: Any = None) -> Marched:
        """Take `starts` (members or 1, groups, vectors, size) from time 0 to 1.

        The path is taken at `times` (members or 1, groups or 1, times), in any order. Where a time
        is above 1, it is left zero. It holds the vectors, or else a `readout` matrix
        (readings, size), dense or sparse, times each.
        """
        window = self.window
        if np.iscomplexobj(starts) and window.terms.dtype != complex:
            # A real equation takes the real and the imaginary parts separately.
            real = self.march(starts.real, times, readout)
            imaginary = self.march(starts.imag, times, readout)
            return Marched(*[a + 1j * b for a, b in zip(real, imaginary, strict=True)])

        # Pack real arrays, with one row for each trajectory.
        end = np.empty((window.members, *starts.shape[1:]), window.terms.dtype)
        end[...] = starts
        change = np.zeros_like(end)
        states, changes = (x.view(float).reshape(-1, window.real_size) for x in (end, change))
        outputs, path = self._outputs(end, times, readout)

        # Choose the engine. An output costs an operation for each number and order.
        estimate = _numpy_seconds(self._orders, len(states), self._operations_an_order)
        estimate += outputs.path.size * _ORDERS_A_SLICE * _OPERATION_SECONDS
        # Loading the kernel takes time, and gives None if Numba is switched off.
        on_kernel = window.terms.is_kernel_worthwhile(estimate)
        kernel = choice.load(f"{__package__}.taylor_kernel") if on_kernel else None
        for part in progress.weighted(self._parts()):
            if isinstance(part, ConstantInterval):
                _exponentiate(self._generator, part, outputs, states, changes)
            elif kernel is None:
                taylor.march(self._generator, part, outputs, states, changes)
            else:
                self._march_on_kernel(kernel, part, outputs, states, changes)
        return Marched(path.swapaxes(2, 3), end, change)

    def _outputs(self, vectors: Array, times: Array, readout: Any) -> tuple[Outputs, Array]:
        """Return the outputs, and their path as (members, groups, vectors, times, readings)."""
        members, groups, count, size = vectors.shape
        # One row of times for all, or for each member, or for each group of each member.
        if times.shape[1] > 1:
            times = np.broadcast_to(times, (members, *times.shape[1:]))
        rows = np.maximum(times, _JUST_AFTER_ZERO).reshape(math.prod(times.shape[:2]), -1)
        rows = np.ascontiguousarray(rows)
        places = rows.argsort(axis=1, kind="stable")
        rows.sort(axis=1, kind="stable")

        readings, dtype, packed_readout = size, vectors.dtype, NO_READOUT
        if readout is not None:
            readings, dtype = readout.shape[0], np.result_type(dtype, readout.dtype)
            packed_readout = _real_rows(readout, acts_on_complex=vectors.dtype == complex)
        path = np.zeros((members, groups, count, rows.shape[1], readings), dtype)
        floats = path.view(float)
        packed_path = floats.reshape(members * groups * count, *floats.shape[3:])
        return Outputs(rows, places, packed_readout, packed_path), path

    def _parts(self) -> Iterable[tuple[float, Slices | ConstantInterval]]:
        """Return the slices in parts that are small in memory, and quick enough for one call.

        Each comes with its share of the work.
        """
        operations_a_slice = self._orders * self._operations_an_order / self._slicing.count
        # Sampling a function takes about 64 numbers, for each member and slice.
        sampled = 64 * self.window.members * self.window.weights.shape[1]
        for_memory = max(tiling.WORKING_NUMBERS // sampled, _MIN_SLICES_A_PART)
        max_slices = int(min(for_memory, _OPERATIONS_A_CALL / operations_a_slice))
        if self._slicing.count > max_slices:
            return self._slicing.parts(max_slices)
        # A single part is kept for the next march.
        self._kept_parts = self._kept_parts or list(self._slicing.parts(max_slices))
        return self._kept_parts

    def _march_on_kernel(
        self, kernel: ModuleType, slices: Slices, outputs: Outputs, states: Array, changes: Array
    ) -> None:
        """Take `states` (trajectories, size) through `slices` in place, and write the `outputs`.

        What is added to them is also added to `changes`. How the work is cut into chunks does not
        depend on the number of threads, and so neither does the result.
        """
        trajectories, size = states.shape
        use_lanes = trajectories > 1 and size <= _MAX_SIZE_IN_LANES
        width = kernel.LANES if use_lanes else 1
        # The work of one trajectory, or of as many as fill the lanes.
        outputs_a_slice = outputs.path[0].size / self._slicing.count
        orders = len(slices.degrees) * slices.max_order
        operations = orders * (self._operations_an_order + outputs_a_slice)
        chunk_length = width * max(int(_OPERATIONS_A_THREAD / operations), 1)

        def march_chunk(chunk: slice) -> None:
            """March the trajectories in `chunk`, in place."""
            arrays = self._generator, slices, outputs, states, changes
            kernel.march(*arrays, chunk.start, chunk.stop, use_lanes)

        list(progress.in_parallel(march_chunk, tiling.chunks(trajectories, chunk_length)))


def _real_rows(matrix: Any, acts_on_complex: bool) -> SparseRows:
    """Return a readout as a real matrix. A complex number is two floats in a row."""
    # An entry a + ib becomes the block a · real_part + b · imaginary_part.
    if acts_on_complex:
        real_part, imaginary_part = np.eye(2), np.array([[0.0, -1.0], [1.0, 0.0]])
    else:
        real_part, imaginary_part = np.array([[1.0], [0.0]]), np.array([[0.0], [1.0]])
    if acts_on_complex or matrix.dtype == complex:
        kron = sparse.kron if sparse.issparse(matrix) else np.kron
        matrix = kron(matrix.real, real_part) + kron(matrix.imag, imaginary_part)
    if sparse.issparse(matrix):
        rows = matrix.tocsr()
        row_starts, columns, values = rows.indptr, rows.indices, rows.data
    else:
        row, columns = np.nonzero(matrix)
        row_starts, values = row.searchsorted(np.arange(len(matrix) + 1)), matrix[row, columns]
    indices = row_starts.astype(np.uint32), columns.astype(np.uint32)
    return SparseRows(*indices, values.astype(float)[None])


def _exponentiate(
    generator: SparseRows,
    interval: ConstantInterval,
    outputs: Outputs,
    states: Array,
    changes: Array,
) -> None:
    """Do as `Stepper._march_on_kernel` does, for a constant interval, by dense exponentials."""
    members, size = len(generator.values), states.shape[1]
    # Add up each member's Σ_f g_f G_f. `generator` has the G_f transposed, side by side.
    function, source = np.divmod(generator.columns, size)
    target = np.repeat(np.arange(size), np.diff(generator.row_starts.astype(int)))
    exponents = np.zeros((size, size, members))
    np.add.at(exponents, (source, target), (generator.values * interval.values[:, function]).T)
    exponents = np.ascontiguousarray(exponents.transpose(2, 0, 1))

    # The outputs have one row for each member, or for each of its groups.
    rows = max(members, len(outputs.times))
    starts = states.reshape(members, rows // members, -1, size)

    def readings_at(x: Array) -> Array:
        """Return the readout at the fractions `x` (rows, times) of the interval."""
        fractions = x.reshape(members, rows // members, -1)
        path = exponential.orbit(exponents[:, None], interval.norm, fractions, starts)
        return outputs.read(path.reshape(*x.shape, -1, size))

    # Write the outputs that lie in the interval. Then add v · (exp − 1) to reach its end.
    outputs.write(interval.edges, rows, readings_at)
    change = states.reshape(members, -1, size) @ exponential.expm1(exponents, interval.norm)
    states += change.reshape(states.shape)
    changes += change.reshape(states.shape)
