"""The probability of one event, such as reading the left spin as ↓.

t_ESR is the time at which the last timed step ends. In shapes, ``...`` is the batch. One index of
the batch is a *member*. The *rotating frame* follows each spin at its Larmor frequency, `larmor`.
An experiment's `sides` holds the device's numbers for each spin.

A `device` holds the two spins' parameters, and `steps` are the pulses and waits that act on them.
Their arrays broadcast to one batch. `state` is the pair's initial state, by default the singlet.
`method` names the solver of the master equation: "analytic", "floquet", "mesolve", or None for the
fastest. `rwa` says whether to make the rotating-wave approximation. `prepare` checks the arguments,
and joins them in an `Experiment` with the batch `shape`. `outcomes` are the probabilities of
reading ↑↑, ↑↓, ↓↑ and ↓↓. `choose` returns the solver, and is told whether `coherences` are needed
or only populations. Its `expectation` is tr(Aρ) at t_ESR. `states.event_operator` makes a ket or a
projector a matrix (4, 4). `plain` makes an array with no axes a float.
"""

from __future__ import annotations

import math
from typing import Any, cast

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._experiment import basis, pauli, states
from .._experiment.device import Device
from .._experiment.states import StateLike
from .._experiment.steps import Steps
from .._solving.method import Method
from .._solving.solver import choose
from .._support import checks, messages, progress, resources
from .._support.arrays import Array, Real, is_equal, plain
from .._timeline.experiment import Experiment, prepare

_ONE_SPIN = {"u": [1.0, 0], "d": [0.0, 1], "*": [1.0, 1]}
#: Which outcomes each reading takes in, by the left and the right spin's value.
_READINGS = {a + b: np.outer(_ONE_SPIN[a], _ONE_SPIN[b]) for a in _ONE_SPIN for b in _ONE_SPIN}
_READINGS |= {"even": np.eye(2), "odd": 1 - np.eye(2)}
_BELL_STATES = [label for label in basis.SPIN_KETS if basis.is_bell_label(label)]
# Frames that give the same probability to within this need no warning.
_NEGLIGIBLE = 1e-9


def probability(
    device: Device,
    steps: Steps,
    event: str | qutip.Qobj | ArrayLike,
    state: StateLike = None,
    *,
    method: str | None = None,
    rwa: bool = True,
    frame: str | None = None,
    progress_bar: progress.Bar = None,
) -> Real:
    """Return the probability of one event at the end of an experiment.

    Parameters
    ----------
    device, steps, state, method, rwa, progress_bar
        As for `outcomes`.
    event
        A reading of the left and the right spin, such as ``"ud"`` or ``"↑↓"``, with ``*`` for
        either value: ``"d*"`` is that the left spin is read as ↓. Or ``"even"`` or ``"odd"``, for
        equal or opposite readings. These are sums of `outcomes`, readout errors included.

        A Bell state's label, such as ``"singlet"`` or ``"phi+"``, or a ket or a projector on the
        two spins, is the projection on that state in the dots at `esr_time`, with no readout error.
    frame
        That of such a projection: ``"rotating"`` or ``"lab"``, as for `solve`. With unequal
        ``larmor`` only the lab frame shows singlet–triplet oscillations, as Pauli spin blockade
        does. None is the rotating frame, but warns where ``"singlet"`` or ``"triplet"`` would
        differ in the lab frame. Their names as qubit states, ``"psi-"`` and ``"psi+"``, never warn.

    Returns
    -------
    float or ndarray
        With the batch shape.

    Examples
    --------
    >>> device, steps = dqd.Device(rabi=1), dqd.rabi("left", [0, np.pi / 2, np.pi])
    >>> dqd.probability(device, steps, "d*", "uu").round(12)
    array([0. , 0.5, 1. ])
    >>> dqd.probability(device, steps, "singlet").round(12)
    array([1. , 0.5, 0. ])
    >>> unequal = dqd.Device(rabi=1, larmor=dqd.Pair(100, 101))
    >>> dqd.probability(unequal, dqd.Wait([0, np.pi / 2, np.pi]), "singlet", frame="lab").round(12)
    array([1. , 0.5, 0. ])
    """
    # `label` is the event's name, or None for one that is given as a ket or a projector.
    if isinstance(event, qutip.Qobj | np.ndarray) or _is_list_of_numbers(event):
        label, operator = None, states.event_operator(event)
    else:
        # Arrows become the letters u and d.
        spelled = event.translate(basis.LETTERS) if isinstance(event, str) else event
        label = checks.choice("event, unless it is a ket,", spelled, [*_READINGS, *_BELL_STATES])
        # A reading has a weight (2, 2) for each outcome, and a state has a projector (4, 4).
        operator = _READINGS[label] if label in _READINGS else basis.SPIN_PROJECTORS[label]
    experiment = prepare(
        device, steps, state, rwa=rwa, frame="rotating" if frame is None else frame
    )
    out = resources.allocate("probability", experiment.shape)
    left, right = (side.larmor for side in experiment.sides)
    is_unequal = left is not None and right is not None and not is_equal(left, right)
    may_mislead = frame is None and label in ("singlet", "triplet") and is_unequal

    with progress.watched("probability", progress_bar):
        chosen = choose(experiment, method, coherences=label not in _READINGS)  # the solver
        if label in _READINGS:
            # Each of the solver's methods fills `out`: this with the weighted sum of the four
            # outcomes.
            chosen.reading(out, operator)
        elif frame == "lab" or may_mislead:
            rotating, lab = _in_both_frames(chosen, operator)
            out[...] = lab if frame == "lab" else rotating
            if may_mislead and (gap := np.abs(lab - rotating).max()) > _NEGLIGIBLE:
                messages.warn(
                    f"the probability of {label!r} is that in the rotating frame, which hides the "
                    f"singlet-triplet oscillations of spins with unequal larmor: it is up to "
                    f"{gap:.2g} from what Pauli spin blockade sees. Give frame='lab' for that, or "
                    "frame='rotating' for the qubits' Bell state"
                )
        else:
            chosen.expectation(out, operator)
    return plain(np.clip(out, 0.0, 1.0, out=out))


def _is_list_of_numbers(event: Any) -> bool:
    return isinstance(event, list | tuple) and not any(isinstance(item, str) for item in event)


def _in_both_frames(chosen: Method, operator: Array) -> Array:
    """Return (2, ...): the mean of `operator` (4, 4) at t_ESR, rotating frame first, then lab."""
    weights = pauli.from_matrix(operator) / 4  # tr(Aρ) = Σ weights[a, b] · ⟨σa ⊗ σb⟩

    def means(members: Experiment, state: Array) -> Array:
        """Return (..., 2), from the Pauli components (4, 4, ...) in the rotating frame."""
        left, right = (cast("Real", side.larmor) for side in members.sides)
        # In the lab frame each spin is rotated about z by −larmor · t_ESR, which is `members.end`.
        # The difference is taken first, since the left angle may be too large to keep it.
        left_angle = np.remainder(-left * members.end, math.tau)
        in_lab = pauli.rotate(state, left_angle, left_angle + (left - right) * members.end)
        both = np.broadcast_arrays(np.tensordot(weights, state), np.tensordot(weights, in_lab))
        return np.stack(both, axis=-1)

    out = np.empty((*chosen.experiment.shape, 2))
    # The solver calls `means` with each part of the batch and its state at t_ESR, and fills `out`.
    return np.moveaxis(chosen.of_final_state(out, means), -1, 0)
