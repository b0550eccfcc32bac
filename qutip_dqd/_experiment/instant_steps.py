"""The steps that measure or disturb the spins in no time, as frozen and validated values.

Their numbers may be arrays, which broadcast to one *batch*; `least` is its smallest entry. A step's
`_shapes` are those of its arrays, by field. `_set` writes to a field of the frozen instance.
``checks.count(name, value, least)`` returns a whole number of at least `least`, and `checks.brief`
a value as short text. A *train* is a long list of steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._support import checks, messages
from .._support.arrays import Array, Real, Shape, least
from . import basis
from .states import TOLERANCE
from .steps import TARGETS, InstantStep, Rotation

# A weight or a gap below this is rounding. One above `TOLERANCE`, 1e-6, is the user's error.
_ROUNDING = 1e-14
_CHANNELS = (
    "a unitary (4, 4), a list of Kraus operators (4, 4) or a superoperator (16, 16), on both spins"
)


def warn_if_fidelity(name: str, error: Real) -> None:
    """Warn of a readout error that is worse than guessing, in every member of a batch."""
    if least(error) > 0.5:
        messages.warn(
            f"{name} is the chance of a wrong reading, got {checks.brief(error)}, so most "
            f"readings are wrong. If that is a fidelity F, give {name}=1 - F"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Measure(InstantStep):
    """A projective measurement with the results 0 and 1, which takes no time.

    It keeps the coherence within each result, and the clock and the noise run on through it.
    `records` and `sample` give the results, and every other function averages over them.

    Parameters
    ----------
    what
        ``"left"`` or ``"right"``: 0 is ↑ and 1 is ↓. ``"parity"``: 0 is ↑↑ or ↓↓, and 1 is ↑↓ or
        ↓↑. ``"singlet"``: 0 is the singlet as Pauli spin blockade sees it, in the lab frame, and 1
        is any triplet.
    error_0, error_1
        The chance that a true 0 is read as 1, and the reverse. Each may be an array. For one spin
        they default to the device's readout errors, and otherwise to 0.
    then
        A `Rotation`, `Reset` or `Operation`, or a list of them, that is applied when 1 was read.
    bit
        The classical bit that it writes, from 0 up, for `Shots.get_counts`.

    Examples
    --------
    >>> to_up = dqd.Measure("left", error_1=0.1, then=dqd.Rotation("left", np.pi))
    >>> round(dqd.probability(dqd.Device(rabi=1), [to_up, to_up], "u*", "dd"), 12)
    0.99
    """

    what: str
    _: KW_ONLY
    error_0: ArrayLike | None = None
    error_1: ArrayLike | None = None
    then: InstantStep | Sequence[InstantStep] | None = None
    bit: int | None = None

    def __post_init__(self) -> None:
        """Check and freeze the fields. `then` becomes a tuple of steps, or None."""
        checks.choice("what", self.what, ("left", "right", "parity", "singlet"))
        if self.bit is not None:
            self._set("bit", checks.count("bit", self.bit, least=0))
        if self.then is not None:
            listed = self.then if isinstance(self.then, list | tuple) else [self.then]
            for step in listed:
                if not isinstance(step, Rotation | Reset | Operation):
                    raise TypeError(
                        "then must be a Rotation(...), Reset(...) or Operation(...), or a list of "
                        f"them, got {checks.brief(step)}. It takes no time, and holds no Measure"
                    )
            self._set("then", tuple(listed) or None)
        self._check_numbers()  # Each error becomes a float or a frozen array, from 0 to 1.
        for name in ("error_0", "error_1"):
            if getattr(self, name) is not None:
                warn_if_fidelity(name, getattr(self, name))
        checks.common_shape(self._shapes)  # All arrays, those of `then` too, must broadcast.

    @property
    def _feedback(self) -> tuple[InstantStep, ...]:
        return self.then if isinstance(self.then, tuple) else ()

    @property
    def _shapes(self) -> dict[str, Shape]:
        return super()._shapes | {
            f"then[{index}].{name}": shape
            for index, step in enumerate(self._feedback)
            for name, shape in step._shapes.items()
        }


@dataclass(frozen=True, eq=False, repr=False)
class Reset(InstantStep):
    """Replace a spin by a fresh one, in no time. What it shared with its partner is lost.

    Parameters
    ----------
    target
        ``"left"``, ``"right"`` or ``"both"``.
    state
        ``"u"`` or ``"d"``, or the arrow.

    Examples
    --------
    >>> dqd.outcomes(dqd.Device(rabi=1), dqd.Reset("left", "d"), "singlet")
    array([0. , 0. , 0.5, 0.5])
    """

    target: str
    state: str = "u"

    def __post_init__(self) -> None:
        checks.choice("target", self.target, TARGETS)
        checks.choice("state", self.state, ("u", "d", "↑", "↓"))
        self._set("state", self.state.translate(basis.LETTERS))


@dataclass(frozen=True, eq=False, repr=False)
class Operation(InstantStep):
    """Any quantum channel on the two spins, in the rotating frame, which takes no time.

    Parameters
    ----------
    channel
        A unitary, a list of Kraus operators, or a superoperator as `propagator` returns it: each a
        ``Qobj`` or an array, in the order ↑↑, ↑↓, ↓↑, ↓↓. It must be completely positive and keep
        the trace, to 1e-6, and is never a batch. It is kept as Kraus operators (count, 4, 4).

    Examples
    --------
    >>> flip = np.kron([[0, 1], [1, 0]], np.eye(2))
    >>> sometimes = dqd.Operation([0.9**0.5 * np.eye(4), 0.1**0.5 * flip])
    >>> dqd.outcomes(dqd.Device(rabi=1), sometimes, "uu").round(12)
    array([0.9, 0. , 0.1, 0. ])
    """

    channel: Any

    def __post_init__(self) -> None:
        matrices = _matrices(self.channel)
        kraus = _from_superoperator(matrices) if matrices.shape == (16, 16) else matrices
        self._set("channel", checks.freeze(_keeping_trace(kraus.reshape(-1, 4, 4))))

    @property
    def _shapes(self) -> dict[str, Shape]:
        return {}

    def __repr__(self) -> str:
        count = len(self.channel)
        return f"Operation(<{'a unitary' if count == 1 else f'{count} Kraus operators'}>)"


def _matrices(channel: Any) -> Array:
    """Return a channel as a complex array (4, 4), (count, 4, 4) or (16, 16)."""

    def numbers(value: Any) -> Any:
        """Return `value` with an array in place of each ``Qobj``, also within lists."""
        if isinstance(value, qutip.Qobj):
            return (qutip.to_super(value) if value.issuper else value).full()
        return [numbers(item) for item in value] if isinstance(value, list | tuple) else value

    # `bare` drops a physical unit. Ragged lists give an array of objects.
    array = checks.as_array(checks.bare("channel", numbers(channel), checks.NUMBER))
    if array.dtype.kind not in "iufc":  # integer, unsigned, float or complex
        raise TypeError(f"channel must be {_CHANNELS}, got {checks.brief(channel)}")
    if array.shape != (16, 16) and not (array.shape[-2:] == (4, 4) and array.ndim <= 3):
        hint = ". For one spin, use qutip.tensor(operator, qutip.qeye(2)) or the reverse"
        raise ValueError(
            f"channel must be {_CHANNELS}, and is never a batch, got shape {array.shape}"
            + hint * (array.shape[-2:] == (2, 2))
        )
    if not np.isfinite(array).all():
        raise ValueError("channel must be finite, got NaN or inf in it")
    return array + 0j


def _from_superoperator(matrix: Array) -> Array:
    """Return Kraus operators of S = Σ K* ⊗ K: the eigenvectors of Choi's Σ vec(K) vec(K)†."""
    # S[(a, b), (c, d)] = Σ K*[a, c] K[b, d] becomes choi[(b, d), (a, c)], so vec stacks rows.
    choi = matrix.reshape(4, 4, 4, 4).transpose(1, 3, 0, 2).reshape(16, 16)
    weights, vectors = np.linalg.eigh(choi)
    if (gap := max(-weights[0], np.abs(choi - choi.conj().T).max())) > TOLERANCE:
        raise ValueError(
            "channel must be completely positive, got a superoperator whose Choi matrix is "
            f"{gap:.3g} from a positive one"
        )
    return (vectors * np.sqrt(weights.clip(0))).T[weights > _ROUNDING]


def _keeping_trace(kraus: Array) -> Array:
    """Return Kraus operators with Σ K†K = 1 to rounding, so that no error grows in a long train."""
    weights, vectors = np.linalg.eigh(np.einsum("nji,njk->ik", kraus.conj(), kraus))
    if (gap := np.abs(weights - 1).max()) > TOLERANCE:
        raise ValueError(
            f"channel must keep the trace, got one whose Σ K†K is {gap:.3g} from 1. A single "
            "operator (4, 4) must be unitary. To keep one result of a measurement, use records"
        )
    # K → K (Σ K†K)^(−1/2)
    return kraus @ (vectors / np.sqrt(weights)) @ vectors.conj().T if gap > _ROUNDING else kraus
