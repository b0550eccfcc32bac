"""The initial states from whose fate the spin pair's whole propagator follows."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from .._experiment import pauli
from .._experiment.pauli import ONE, X, Y, Z
from .._support.arrays import Array, padded
from .._timeline.experiment import Experiment


class InputStates:
    """Sums of Pauli products to send through an experiment. In general they are all 16 products.

    Exchange, offsets and decay single out no direction but z. So where nothing drives a spin, an
    input that is turned about z comes out turned alike, and six inputs tell as much as 16.
    """

    def __init__(self, experiment: Experiment) -> None:
        steps = experiment.schedule.distinct
        is_driven = any(part.driven for step in steps for part in step.parts)
        is_tipped = any(step.instant and not step.instant.is_axial for step in steps)
        self._is_axial = not (is_driven or is_tipped)
        self._states = _axial_inputs() if self._is_axial else np.eye(16).reshape(4, 4, 16)
        self.count = self._states.shape[-1]

    def sent_through(self, experiment: Experiment) -> Experiment:
        """Return the experiment that starts from each input, along a new first batch axis."""
        states = self._states.reshape(4, 4, self.count, *padded((), len(experiment.shape)))
        return replace(experiment, state=states, shape=(self.count, *experiment.shape))

    def propagators(self, final: Array) -> Array:
        """Return (..., 16, 16) from the inputs' `final` states (4, 4, count, ...).

        Each row holds what one Pauli product has become.
        """
        batch = final.shape[3:]
        if self._is_axial:
            return (final.reshape(16 * self.count, -1).T @ _completion()).reshape(*batch, 16, 16)
        return np.moveaxis(final.reshape(16, 16, *batch), (1, 0), (-2, -1))


def _axial_inputs() -> Array:
    """Return (4, 4, 6). An input may join products that a turn about z tells apart."""
    sums = [
        [(ONE, ONE), (ONE, X)],
        [(ONE, Z), (Z, X)],
        [(Z, ONE), (X, ONE)],
        [(Z, Z), (X, Z)],
        [(X, X)],
        [(X, Y)],
    ]
    inputs = np.zeros((4, 4, len(sums)))
    for index, products in enumerate(sums):
        for left, right in products:
            inputs[left, right, index] = 1
    return inputs


@cache
def _completion() -> Array:
    """Return the linear map (16 · 6, 16 · 16) from the axial inputs' fate to the propagator."""
    # No product turns faster than twice the angle, so five angles tell them apart.
    angles = 2 * math.pi / 5 * np.arange(5)[:, None]
    turns = pauli.rotate(np.eye(16).reshape(4, 4, 1, 16), angles, angles).reshape(16, 5, 16)
    turned_inputs = turns.reshape(80, 16) @ _axial_inputs().reshape(16, 6)
    # Each product is a sum of turned inputs, and so becomes that sum of their turned fates.
    shares = np.linalg.pinv(turned_inputs.reshape(16, 30)).reshape(5, 6, 16)
    return np.einsum("api,jak->kpij", shares, turns).reshape(96, 256)
