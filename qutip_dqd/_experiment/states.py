"""Read a spin pair's state in any of its spellings.

A state is a label such as "ud" or "singlet", a ket, or density matrices (..., 4, 4), as an array or
a ``Qobj``. The basis is ↑↑, ↑↓, ↓↑, ↓↓. The full model has 36 levels, with the dims [9, 2, 2]: the
electrons' *place*, and the two spins. `name` is the argument's name, for errors.

A *place* says whether each electron is in its dot, channel or exit. `basis.SPIN_PROJECTORS` holds
the density matrix of each label. `checks.choice` returns a string if it is among those allowed, and
else refuses it.
"""

from typing import Any, TypeAlias

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._support import checks
from .._support.arrays import Array
from . import basis

StateLike: TypeAlias = qutip.Qobj | ArrayLike | str | None

#: How far from Hermitian, positive and normalised a state may be: a solver's output passes.
TOLERANCE = 1e-6

_FORMS = "a ket of 4 amplitudes or a density matrix of shape (..., 4, 4), for the two spins"
_FROM_36_LEVELS = (
    "Take the spin pair out of a 36-level state with result.spins[-1] or state.ptrace([1, 2]). "
    "A run that starts from it begins in the dots, with its clock at 0 and its noise drawn anew; "
    "to continue an experiment, add steps to it instead"
)


def _has_places(state: Any) -> bool:
    """Return whether `state` is a ket or density matrix of 36 levels, or a list of them."""
    if isinstance(state, list | tuple):
        is_ket = len(state) == 36 and np.isscalar(state[0])
        return is_ket or (len(state) > 0 and _has_places(state[0]))
    shape = getattr(state, "shape", ())
    return shape == (36,) or shape[-2:] in ((36, 1), (36, 36))


def _matrices(name: str, state: Any) -> Array:
    """Return matrices (..., 4, 4) from a label, a ket or density matrices."""
    if isinstance(state, str):
        return basis.SPIN_PROJECTORS[checks.choice(name, state, basis.SPIN_PROJECTORS)] + 0j
    if _has_places(state):
        raise ValueError(
            f"{name} must be {_FORMS} (dims [2, 2]), got all 36 levels. {_FROM_36_LEVELS}"
        )
    if isinstance(state, qutip.Qobj):
        if not (state.isket or state.isoper) or state.dims[0] not in ([2, 2], [4]):
            raise ValueError(
                f"{name} must be {_FORMS}, with dims [2, 2] or [4], got a Qobj of type "
                f"{state.type} with dims {state.dims}"
            )
        state = state.full()
    state = checks.bare(name, state, checks.NUMBER)  # without a unit
    try:
        array = np.asarray(state)
    except (TypeError, ValueError):
        array = np.asarray(None)  # Its type is refused next.
    if array.dtype.kind not in "iufc":  # integer, unsigned, float or complex
        raise TypeError(f"{name} must be a label, or {_FORMS}, got {checks.brief(state)}")
    if array.shape in ((4,), (4, 1)):
        array = np.outer(array, array.conj())
    if array.shape[-2:] != (4, 4) or array.size == 0:
        raise ValueError(f"{name} must be {_FORMS}, got shape {array.shape}")
    return array


def _hermitian(name: str, array: Array) -> Array:
    """Return the Hermitian part of matrices (..., n, n), as complex, if the rest is negligible."""
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got NaN or inf in it")
    adjoint = array.conj().swapaxes(-1, -2)
    if (gap := np.abs(array - adjoint).max()) > TOLERANCE:
        raise ValueError(f"{name} must be Hermitian, got one that is {gap:.3g} from its adjoint")
    return (array + adjoint) / (2 + 0j)


def _require_unit_trace(name: str, rho: Array) -> None:
    """Refuse matrices (..., n, n) whose trace is not 1."""
    traces = np.einsum("...ii", rho).real.reshape(-1)
    worst = traces[np.abs(traces - 1).argmax()]
    if abs(worst - 1) > TOLERANCE:
        raise ValueError(f"{name} must have trace 1, or norm 1 as a ket, got trace {worst:.9g}")


def measured_matrices(spins: StateLike) -> Array:
    """Return matrices (..., 4, 4) that need not be positive. A 36-level state loses its place."""
    if isinstance(spins, list | tuple) and any(isinstance(item, qutip.Qobj) for item in spins):
        return np.array([measured_matrices(item) for item in spins])
    if isinstance(spins, qutip.Qobj) and spins.dims[0] == basis.DIMS:
        spins = spins.ptrace([1, 2])
    rho = _hermitian("spins", _matrices("spins", spins))
    _require_unit_trace("spins", rho)
    return rho


def event_operator(event: Any) -> Array:
    """Return the operator (4, 4) whose mean is the probability of a ket or of a projector."""
    operator = _hermitian("event", _matrices("event", event))
    if operator.ndim > 2:
        raise ValueError(f"event must be one ket or projector, got shape {operator.shape}")
    shape = event.shape if isinstance(event, qutip.Qobj) else np.shape(event)
    if np.prod(shape) == 4:  # a ket, which must be normalised
        _require_unit_trace("event", operator)
    lowest, *_, highest = np.linalg.eigvalsh(operator)
    if lowest < -TOLERANCE or highest > 1 + TOLERANCE:
        raise ValueError(
            "event must be a ket or a projector, with eigenvalues from 0 to 1, got some from "
            f"{lowest:.3g} to {highest:.3g}. For the mean of an operator, use e_ops in solve"
        )
    return operator


def density_matrices(state: StateLike) -> Array:
    """Return checked density matrices (..., 4, 4). None is the singlet."""
    if state is None or isinstance(state, str):
        return _matrices("state", "singlet" if state is None else state)
    return require_state(_matrices("state", state))


def require_state(matrices: Array) -> Array:
    """Return `matrices` (..., n, n) as density matrices, or refuse them as the argument state."""
    rho = _hermitian("state", matrices)
    _require_unit_trace("state", rho)
    if (lowest := np.linalg.eigvalsh(rho).min()) < -TOLERANCE:
        raise ValueError(f"state must be positive, got one with the eigenvalue {lowest:.3g}")
    return rho
