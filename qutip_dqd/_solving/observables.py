"""Evaluate QuTiP's ``e_ops`` on a result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import qutip

from .._experiment import basis
from .._support import checks
from .._support.arrays import Array
from .result import Result, as_qobj

_DIMS = (basis.DIMS, [36], [2, 2], [4])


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


def expectation(operator: Any, result: Result) -> Array:
    """Return the values (..., T) of one of ``e_ops``: real for a Hermitian operator."""
    if isinstance(operator, qutip.Qobj):
        return _of_matrices(operator.full()[None], result)
    if isinstance(operator, qutip.QobjEvo):
        return _of_matrices(np.array([operator(t).full() for t in result.times]), result)
    values = [
        operator(result.times[index[-1]], as_qobj(result.blocks[index]))
        for index in np.ndindex(*result.populations.shape[:-1])
    ]
    array = np.array(values)
    return array.reshape(result.populations.shape[:-1] + array.shape[1:])


def _of_matrices(matrices: Array, result: Result) -> Array:
    """Return the expectation of one matrix, or of one for each time."""
    size = matrices.shape[-1]
    if not (matrices * (1 - np.eye(size))).any():
        # Populations are at hand, whereas coherences would have to be computed.
        diagonal = np.tile(np.einsum("tii->ti", matrices), 36 // size)
        diagonal = diagonal if diagonal.imag.any() else diagonal.real
        return np.einsum("...i,...i->...", diagonal, result.populations)
    if size == 4:
        values = np.einsum("...ij,...ji->...", matrices, result.spins)
    else:
        blocks = np.einsum("tpipj->tpij", matrices.reshape(-1, 9, 4, 9, 4))
        values = np.einsum("...pij,...pji->...", blocks, result.blocks)
    asymmetry = np.abs(matrices - matrices.conj().swapaxes(1, 2)).max()
    return values.real if asymmetry <= 1e-12 * np.abs(matrices).max() else values
