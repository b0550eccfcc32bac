"""The probability of one event, such as reading the left spin as ↓."""

from __future__ import annotations

import numpy as np

from .._experiment import basis, states
from .._experiment.device import Device
from .._experiment.states import StateLike
from .._experiment.steps import Steps
from .._solving.solver import outcomes, spin_state
from .._support import checks, progress
from .._support.arrays import Real, plain

_ONE_SPIN = {"u": [1.0, 0], "d": [0.0, 1], "*": [1.0, 1]}
#: Which of the outcomes ↑↑, ↑↓, ↓↑ and ↓↓ each reading takes in.
_READINGS = {a + b: np.kron(_ONE_SPIN[a], _ONE_SPIN[b]) for a in _ONE_SPIN for b in _ONE_SPIN}
_READINGS |= {text.translate(basis.ARROWS): weights for text, weights in _READINGS.items()}
_READINGS |= {"even": np.array([1.0, 0, 0, 1]), "odd": np.array([0.0, 1, 1, 0])}
_BELL_STATES = ("singlet", "triplet", "phi+", "phi-", "psi+", "psi-")


def probability(
    device: Device,
    steps: Steps,
    event: str,
    state: StateLike = None,
    *,
    method: str | None = None,
    rwa: bool = True,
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

        A Bell state's label, such as ``"singlet"`` or ``"phi+"``, is the projection on that state
        in the dots at t_ESR, in the rotating frame and with no readout error.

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
    """
    checks.choice("event", event, [*_READINGS, *_BELL_STATES])
    with progress.watched("probability", progress_bar):
        if event in _READINGS:
            value = outcomes(device, steps, state, method=method, rwa=rwa) @ _READINGS[event]
        else:
            rho = spin_state(device, steps, state, method=method, rwa=rwa)
            value = np.einsum("...ij,ji->...", rho, states.density_matrices(event)).real
    return plain(np.clip(value, 0.0, 1.0))
