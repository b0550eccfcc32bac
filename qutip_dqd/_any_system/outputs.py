"""Collect the expectation values and states that a call asks for, as the solver hands them over.

A *member* is one set of parameters of the batch, and a *tile* is a box of members, given by slices.
In shapes, ``...`` is the batch, or the tile that is being solved.

The solver holds a state as *vectors* of *elements*. A ket or a density matrix is one vector, whose
elements are its entries, and a propagator has a vector for each column. An operator among the
``e_ops`` is a sum of constant matrices, each times 1 or a *signal*, a coefficient that depends on
time. A *reading* is the expectation value of one such matrix.

A `Readout` sorts the ``e_ops`` into ``operators`` and ``callables``, and computes the readings. The
state ``is_ket``, or ``is_matrix`` (one density matrix), or neither. ``equation.size`` is the number
of all elements of a vector, and ``equation.populations`` are those on the diagonal of ρ.
``limits.doubt`` warns if an estimated error is large.

``equation.state_dims`` is QuTiP's dimensions of a state, whose ``shape`` is (rows, columns).
``readout.full_states`` makes such matrices from elements, and ``readout.norms`` gives the norms of
kets or the traces of matrices. With *normalize*, each state is divided by that.
``resources.require_memory(name, shape, bytes of an item)`` refuses an array that is too large.
``tiling.WORKING_NUMBERS`` is the size to which temporary arrays are held.
"""

import math
from typing import Any

import numpy as np

from .._support import progress, resources, tiling
from .._support.arrays import Array, Tile
from . import limits, readout, sparse
from .reading.batch import Batch
from .reading.equation import Equation

#: The bytes of a complex number: in an array, and as a Python number in a list.
_ARRAY_BYTES, _LIST_BYTES = 16, 48
#: The rounding of a state whose norm is 1.
_ROUNDING = 1e-16


class Collector:
    """What is asked for at some `times`, in the order in which they are solved, for all members.

    Attributes
    ----------
    states : ndarray
        If they are stored: (..., times, rows, columns) for a batch, and else a Qobj for each time.
    calls_back : bool
        Whether some `e_ops` are functions of the user's.
    """

    def __init__(
        self, equation: Equation, e_ops: dict[Any, Any], times: Array, store: bool, batched: bool
    ) -> None:
        """Allocate the outputs. `e_ops` is the dict that a ``qutip.Result`` holds under that name.

        `store` is whether states are kept. `batched` is whether the user gave a batch, and so gets
        arrays in place of lists and Qobj.
        """
        self._equation, self.times, self._store, self._batched = equation, times, store, batched
        # `time` is any one at which the e_ops may be evaluated.
        self._readout = readout.Readout(equation, e_ops, time=times[0])
        # The e_ops that are sums of readings, and those that are called with each state.
        operators, callables = self._readout.operators, self._readout.callables
        self.calls_back = bool(callables)

        shape = *equation.batch.shape, len(times)
        self.states = np.empty(0)
        if store:
            full_shape = *shape, *equation.state_dims.shape
            resources.require_memory("states", full_shape, _ARRAY_BYTES)
            self.states = np.empty(full_shape, complex) if batched else np.empty(shape, object)
        value_bytes = _ARRAY_BYTES if batched else _LIST_BYTES
        resources.require_memory("e_ops", (len(e_ops), *shape), value_bytes)
        dtype = float if all(map(self._readout.is_real, operators)) else complex
        # (operators, ..., times); and for each callable, what it returns (..., times).
        self._expectations = np.zeros((len(operators), *shape), dtype)
        self._returned = {key: np.empty(shape, object) for key in callables}
        #: (signals, times): the coefficients of those operators that depend on time. A sample
        #: is (times, 1), and is checked against QuTiP's own calls. The `Batch` is empty, since
        #: e_ops take no parameters from it.
        self._coefficients = [
            s.verified_sample(times, Batch(arrays={}, shape=()))[:, 0]
            for s in self._readout.signals
        ]

    @property
    def _needs_states(self) -> bool:
        return self._store or self.calls_back

    @property
    def _is_linear(self) -> bool:
        """Whether all that is asked for is linear in the elements, as tr(Aρ) is."""
        return self._equation.is_matrix and not self._needs_states

    def wanted(self, normalize: bool) -> Array | None:
        """Return the sorted elements that are read, or None for all."""
        if self._needs_states or (normalize and self._equation.is_ket):
            return None
        read = self._readout.wanted
        if read is None:  # There are no e_ops.
            read = np.zeros(0, int)
        return sparse.union(read, self._equation.populations) if normalize else read

    def matrix(self, elements: Array, normalize: bool) -> Any:
        """Return the matrix that gives all that `record` needs from the `elements`, or None.

        Its rows are the readings, followed by the trace if the state is to be normalised.
        """
        return self._readout.matrix(elements, with_trace=normalize) if self._is_linear else None

    def record(
        self, tile: Tile, normalize: bool, part: slice, elements: Array, values: Array
    ) -> None:
        """Take a tile's `values` (vectors, rows, ..., times) at a `part` of the times.

        The rows are those of `matrix`, or the `elements` if there is none. Only a state of one
        vector is normalised or has readings, and values[0] is that vector.
        """
        equation = self._equation
        if normalize:
            # (..., times). The last row of `matrix` is the trace.
            norms = (
                values[0, -1] if self._is_linear else readout.norms(equation, elements, values[0])
            )
            least = float(np.abs(norms).min())
            reason = f"the state has decayed to {least:.0e}, and normalize_output divides by that"
            limits.doubt(_ROUNDING / max(least, _ROUNDING), reason)
            values = values / norms

        shape = values.shape[2:]  # (..., times)
        if self._is_linear:
            # `operator_of` has one item for each reading, so this leaves out the trace.
            self._add_readings(tile, part, values[0, : len(self._readout.operator_of)])
        elif self._readout.operators:
            states = values[0].reshape(len(elements), math.prod(shape))
            readings = self._readout.readings(elements, states)
            self._add_readings(tile, part, readings.reshape(len(readings), *shape))

        if self._needs_states:
            numbers_per_time = math.prod(shape[:-1]) * len(values) * equation.size
            max_times = tiling.WORKING_NUMBERS // 4 // numbers_per_time  # for a few complex copies
            for chunk in progress.each(tiling.chunks(shape[-1], max_times)):
                states = readout.full_states(equation, elements, values[..., chunk])
                times = slice(part.start + chunk.start, part.start + chunk.stop)
                self._take_states(states, (*tile, times))

    def _add_readings(self, tile: Tile, part: slice, readings: Array) -> None:
        """Make the expectation values of a tile from its `readings` (readings, ..., times)."""
        expectations = self._expectations[:, *tile, part]  # (operators, ..., times)
        # For each reading: its operator; and 1 + the index of its signal, or 0 for none.
        operator_of, coefficient_of = self._readout.operator_of, self._readout.coefficient_of
        if not self._coefficients:  # Each operator then has at most one reading.
            expectations[operator_of] = readings if np.iscomplexobj(expectations) else readings.real
            return
        for operator, coefficient, reading in zip(
            operator_of, coefficient_of, readings, strict=True
        ):
            factor = self._coefficients[coefficient - 1][part] if coefficient else 1.0
            expectations[operator] += factor * reading

    def _take_states(self, states: Array, place: Tile) -> None:
        """Store `states` (..., times, rows, columns), and call the user's functions with them.

        `place` holds the slices of the batch and of the times to which they belong.
        """
        if self._store and self._batched:
            self.states[place] = states
        if self._batched and not self.calls_back:
            return
        times = self.times[place[-1]].tolist()
        for index in np.ndindex(states.shape[:-2]):
            state = readout.qobj(self._equation, states[index])
            if self._store and not self._batched:
                self.states[place][index] = state
            for key, function in self._readout.callables.items():
                self._returned[key][place][index] = function(times[index[-1]], state)

    def expectations(self, order: Array | slice) -> dict[Any, Any]:
        """Return each of the `e_ops` at the times in this `order`: a list, or a batch's array."""
        by_key = {key: values[..., order].tolist() for key, values in self._returned.items()}
        if self._batched:
            by_key = {key: np.array(values) for key, values in by_key.items()}
        for key, values in zip(self._readout.operators, self._expectations, strict=True):
            values = self._readout.typed(key, values)[..., order]  # real where QuTiP's would be
            by_key[key] = values if self._batched else values.tolist()
        return by_key
