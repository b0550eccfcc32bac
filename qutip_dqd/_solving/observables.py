"""Evaluate QuTiP's ``e_ops`` on a result, one small part of it at a time.

A result holds a batch of *members* at T times. Its 36 levels are four spin states in each of nine
places, and a *block* is the 4 × 4 density matrix in one place. A *part* is a `Result` for one
*tile*, a box of (members, T), which is small enough to hold its blocks.

A result's `populations` are (..., T, 36), its `blocks` (..., T, 9, 4, 4), and its `spins` (..., T,
4, 4), the sum of the blocks. A *collector* gathers one operator's values, and `spins_alone` says
that it needs only that sum.

A *place* says whether each electron is in its dot, channel or exit. There is no coherence between
places. `basis.DIMS` is [9, 2, 2]: place, left spin, right spin. `density_matrix` puts nine blocks
on the diagonal of a ``Qobj``.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import qutip

from .._experiment import basis
from .._support import checks, progress, resources, units
from .._support.arrays import Array, Tile
from .._support.tiling import chunks
from .result import Result, density_matrix

# The dims that an operator may have: on all levels, or on the spins alone.
_DIMS = (basis.DIMS, [36], [2, 2], [4])
# A time-dependent operator is held for this many times at once.
_TIMES = 128
# An operator that is this near to its adjoint, relative to its entries, counts as Hermitian.
_ROUNDING = 1e-12


def checked(e_ops: Any) -> dict[Any, Any]:
    """Return ``e_ops`` as a dictionary, keyed as QuTiP keys it."""
    if e_ops is None:
        return {}
    if not isinstance(e_ops, Mapping):
        e_ops = dict(enumerate(e_ops if isinstance(e_ops, list | tuple) else [e_ops]))
    for key, operator in e_ops.items():
        if isinstance(operator, qutip.Qobj | qutip.QobjEvo):
            if operator.dims[0] not in _DIMS or operator.dims[0] != operator.dims[1]:
                raise ValueError(
                    f"e_ops[{key!r}] must be an operator on all levels (dims [9, 2, 2]) or on the "
                    f"two spins (dims [2, 2]), got dims {operator.dims}"
                )
        elif not callable(operator):
            raise TypeError(
                f"e_ops[{key!r}] must be a Qobj, a QobjEvo or a function of (t, state), "
                f"got {checks.brief(operator)}"
            )
    return dict(e_ops)


def evaluate(operators: Mapping[Any, Any], result: Result) -> dict[Any, Array]:
    """Return the values (..., T) of each of the checked ``e_ops``."""
    if not operators:
        return {}
    flat = (math.prod(result.shape), len(result.times))  # (members, T)
    resources.require_memory("the values of e_ops", (len(operators), *result.shape, flat[1]))
    collectors = {
        key: _Expectations(operator, flat)
        if isinstance(operator, qutip.Qobj | qutip.QobjEvo)
        else _Calls(key, operator, flat)
        for key, operator in operators.items()
    }
    traced = all(collector.spins_alone for collector in collectors.values())  # over the places
    with progress.watched("evaluating e_ops"):  # It warns if this will take long.
        # If `traced`, only a part's `spins` need to fit into memory, so parts are larger.
        for tile, part in result._parts(traced):
            for collector in collectors.values():
                collector.add(tile, part)
    values = {key: collectors.pop(key).finished() for key in operators}
    return {key: array.reshape(result.shape + array.shape[1:]) for key, array in values.items()}


class _Expectations:
    """The expectation values (members, T) of an operator. They are real if it is Hermitian."""

    def __init__(self, operator: qutip.Qobj | qutip.QobjEvo, shape: tuple[int, int]) -> None:
        self.operator, self.values = operator, np.zeros(shape)
        self.spins_alone = operator.shape == (4, 4)
        # The largest entries so far of |A| and of |A − A†|, for the operator A.
        self.largest_entry = self.asymmetry = 0.0

    def add(self, tile: Tile, part: Result) -> None:
        """Fill in the values of one tile."""
        if isinstance(self.operator, qutip.Qobj):
            values = self._traces(self.operator.full()[None], part, slice(None))
        else:
            pieces = []
            for columns in chunks(len(part.times), _TIMES):
                matrices = np.array([self.operator(t).full() for t in part.times[columns]])
                pieces.append(self._traces(matrices, part, columns))
            values = np.concatenate(pieces, axis=-1)
        # The array becomes complex with the first complex value.
        self.values = self.values.astype(np.result_type(self.values, values), copy=False)
        self.values[tile] = values.reshape(self.values[tile].shape)

    def _traces(self, matrices: Array, part: Result, columns: slice) -> Array:
        """Return Tr(Aρ) at the times `columns`, for A = `matrices` (1 or times, n, n)."""
        asymmetry = np.abs(matrices - matrices.conj().swapaxes(1, 2)).max()
        largest_entry = np.abs(matrices).max()
        hermitian = asymmetry <= _ROUNDING * largest_entry
        # Kept over all times, so that `finished` can judge the operator as a whole.
        self.asymmetry = max(self.asymmetry, asymmetry)
        self.largest_entry = max(self.largest_entry, largest_entry)
        diagonal = np.einsum("tii->ti", matrices)
        if np.count_nonzero(matrices) == np.count_nonzero(diagonal):
            # Populations are at hand, whereas coherences would have to be computed.
            # An operator on the spins is the same in each place.
            weights = np.tile(diagonal.real if hermitian else diagonal, 36 // diagonal.shape[1])
            return np.einsum("...i,...i->...", weights, part.populations[..., columns, :])
        if self.spins_alone:
            values = np.einsum("...ij,...ji->...", matrices, part.spins[..., columns, :, :])
        else:
            blocks = np.einsum("tpipj->tpij", matrices.reshape(-1, 9, 4, 9, 4))  # A in each place p
            values = np.einsum("...pij,...pji->...", blocks, part.blocks[..., columns, :, :, :])
        return values.real if hermitian else values

    def finished(self) -> Array:
        hermitian = self.asymmetry <= _ROUNDING * self.largest_entry
        return np.ascontiguousarray(self.values.real) if hermitian else self.values


class _Calls:
    """What a function of (t, state) returns, (members, T). It is given all 36 levels."""

    spins_alone = False

    def __init__(self, key: Any, function: Any, shape: tuple[int, int]) -> None:
        self.key, self.function, self.values = key, function, np.empty(shape, object)

    def add(self, tile: Tile, part: Result) -> None:
        """Fill in the values of one tile, by one call for each member and time."""
        values = self.values[tile]
        blocks = part.blocks.reshape(*values.shape, 9, 4, 4)
        try:
            for member, column in np.ndindex(values.shape):
                state = density_matrix(blocks[member, column])
                values[member, column] = self.function(part.times[column], state)
        except Exception as error:
            error.add_note(
                f"e_ops[{self.key!r}] is called as f(t, state) with all 36 levels, dims "
                "[9, 2, 2]. The two spins are state.ptrace([1, 2])."
            )
            raise

    def finished(self) -> Array:
        """Return an array of numbers if that loses nothing, and else the objects as they came."""
        values = self.values.tolist()
        # An array would drop the units of astropy or pint, and NumPy's masks.
        if units.first_unit(values) is not None or units.is_masked(values):
            return self.values
        try:
            array = np.array(values)
        except (TypeError, ValueError):
            return self.values
        return array if array.dtype.kind in "biufc" else self.values  # booleans or numbers
