"""Process tomography: the inputs from whose final states the pair's whole propagator follows.

The propagator is a Pauli transfer matrix (16, 16). Its row for a product σa ⊗ σb holds the Pauli
components (4, 4) of what that product becomes. In general all 16 products are sent through.

Exchange, offsets and decay single out no direction but z. So where nothing drives a spin, the
experiment is *axial*: an input that is rotated about z comes out rotated alike. Six inputs then
tell as much as 16. In shapes, ``...`` is the batch. One index of the batch is a *member*.

Components are r[a, b] = ⟨σa ⊗ σb⟩, with the indices `ONE`, `Z`, `Y`, `X`. ``pauli.rotate(r, left,
right)`` rotates each spin about z by its angle. An experiment's ``schedule.distinct`` holds each
different step once. A part's `driven` lists the spins that it drives, and an instant map `is_axial`
if it commutes with rotating both spins about z.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from .._experiment import pauli
from .._experiment.pauli import ONE, X, Y, Z
from .._support.arrays import Array, padded
from .._timeline.experiment import Experiment

# The inputs of an axial experiment, each as a sum of products (left, right). Rotations about z tell
# the two products of a sum apart, and make the products with Y from those with X.
_AXIAL_INPUTS = [
    [(ONE, ONE), (ONE, X)],
    [(ONE, Z), (Z, X)],
    [(Z, ONE), (X, ONE)],
    [(Z, Z), (X, Z)],
    [(X, X)],
    [(X, Y)],
]
# Under a rotation by α, a product has parts exp(imα) with m from −2 to 2. Five angles part them.
_ANGLES = 2 * math.pi / 5 * np.arange(5)


class InputStates:
    """The `count` sums of Pauli products to send through an experiment."""

    def __init__(self, experiment: Experiment) -> None:
        """Choose the six axial inputs if they suffice, and else all 16 products: (4, 4, count)."""
        steps = experiment.schedule.distinct
        # A part is a pulse or a wait, and `instant` is the map of a step that takes no time.
        is_driven = any(part.driven for step in steps for part in step.parts)
        is_rotated = any(step.instant and not step.instant.is_axial for step in steps)
        self._is_axial = not (is_driven or is_rotated)
        self._states = _axial_inputs() if self._is_axial else np.eye(16).reshape(4, 4, 16)
        self.count = self._states.shape[-1]

    def sent_through(self, experiment: Experiment) -> Experiment:
        """Return the experiment that starts from each input, along a new first batch axis."""
        states = self._states.reshape(4, 4, self.count, *padded((), len(experiment.shape)))
        return replace(experiment, state=states, shape=(self.count, *experiment.shape))

    def propagators(self, final: Array) -> Array:
        """Return the propagators (..., 16, 16), from the `final` states (4, 4, count, ...)."""
        batch = final.shape[3:]
        if self._is_axial:
            by_member = final.reshape(16 * self.count, -1).T  # (members, 16 · 6)
            return (by_member @ _axial_reconstruction()).reshape(*batch, 16, 16)
        return np.moveaxis(final.reshape(16, 16, *batch), (1, 0), (-2, -1))


def _axial_inputs() -> Array:
    """Return the Pauli components (4, 4, 6) of the axial inputs."""
    inputs = np.zeros((4, 4, len(_AXIAL_INPUTS)))
    for index, products in enumerate(_AXIAL_INPUTS):
        for left, right in products:
            inputs[left, right, index] = 1
    return inputs


@cache
def _axial_reconstruction() -> Array:
    """Return the linear map (16 · 6, 16 · 16) from the six final states to the propagator.

    Each product is a sum of rotated inputs, and so becomes the same sum of rotated final states.
    """
    angles = _ANGLES[:, None]
    unit = np.eye(16).reshape(4, 4, 1, 16)
    rotations = pauli.rotate(unit, angles, angles).reshape(16, 5, 16)  # (after, angle, before)
    rotated_inputs = rotations @ _axial_inputs().reshape(16, 6)  # (component, angle, input)
    # product[i] = Σ shares[angle, input, i] · rotated_inputs[:, angle, input]
    shares = np.linalg.pinv(rotated_inputs.reshape(16, 5 * 6)).reshape(5, 6, 16)
    # The axes: angle a, input p, product i, and the component before (k) and after (j) rotating.
    return np.einsum("api,jak->kpij", shares, rotations).reshape(16 * 6, 16 * 16)
