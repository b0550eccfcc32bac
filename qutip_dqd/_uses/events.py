"""The probability of one event, such as reading the left spin as ↓."""

from __future__ import annotations

import numpy as np

from .._experiment import basis
from .._experiment.device import Device
from .._experiment.experiment import prepare
from .._experiment.states import StateLike
from .._experiment.steps import Steps
from .._solving.solver import choose
from .._support import checks, progress, resources
from .._support.arrays import Real, plain

_ONE_SPIN = {"u": [1.0, 0], "d": [0.0, 1], "*": [1.0, 1]}
#: Which outcomes each reading takes in, by the left and the right spin's value.
_READINGS = {a + b: np.outer(_ONE_SPIN[a], _ONE_SPIN[b]) for a in _ONE_SPIN for b in _ONE_SPIN}
_READINGS |= {"even": np.eye(2), "odd": 1 - np.eye(2)}
_BELL_STATES = [label for label in basis.SPIN_KETS if basis.is_bell_label(label)]
_LETTERS = str.maketrans("↑↓", "ud")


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
        in the dots at `esr_time`, in the rotating frame and with no readout error.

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
    spelled = event.translate(_LETTERS) if isinstance(event, str) else event
    event = checks.choice("event", spelled, [*_READINGS, *_BELL_STATES])
    experiment = prepare(device, steps, state, rwa=rwa)
    out = resources.allocate("probability", experiment.shape)
    with progress.watched("probability", progress_bar):
        if event in _READINGS:
            choose(experiment, method, coherences=False).reading(out, _READINGS[event])
        else:
            projector = basis.SPIN_PROJECTORS[event]
            choose(experiment, method, coherences=True).expectation(out, projector)
    return plain(np.clip(out, 0.0, 1.0, out=out))
