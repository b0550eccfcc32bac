"""Make any gate on one qubit from one rotation in the xy plane and one about z.

Up to a phase, every 2 × 2 unitary is Rz(ζ) · Rφ(θ), where Rφ rotates about (cos φ, sin φ, 0). With
a determinant of 1, its first column is

    (cos(θ/2) exp(−iζ/2), −i sin(θ/2) exp(i(φ + ζ/2)))
"""

import math
from typing import Any

import numpy as np

from .._experiment.steps import Pulse, Rotation
from .._support.arrays import Array
from .decomposition import NEGLIGIBLE

# Phases are rounded to this many decimals, so that one that should be 0 prints as 0.
_DECIMALS = 14


def pulse_and_rotation(side: str, unitary: Array, envelope: Any) -> list[Pulse | Rotation]:
    """Return a `Pulse` with this `envelope` and then a virtual z rotation, each if it is needed."""
    theta, phi, zeta = _euler_angles(unitary)
    pulse = [Pulse(side, angle=theta, phase=phi, envelope=envelope)] if theta else []
    return [*pulse, *_z_rotation(side, zeta)]


def ideal_rotations(side: str, unitary: Array) -> list[Rotation]:
    """Return the same with a `Rotation`, which takes no time, in place of the pulse."""
    theta, phi, zeta = _euler_angles(unitary)
    rotation = [Rotation(side, theta, axis=phi)] if theta else []
    return [*rotation, *_z_rotation(side, zeta)]


def _z_rotation(side: str, zeta: float) -> list[Rotation]:
    return [Rotation(side, zeta, axis="z")] if zeta else []


def _euler_angles(unitary: Array) -> tuple[float, float, float]:
    """Return θ in [0, π], and φ and ζ in [−π, π]. A negligible θ or ζ is exactly 0."""
    # The amplitudes with which the state 0 stays and flips: the formula in the module's head.
    stay, flip = unitary[:, 0] / np.sqrt(complex(np.linalg.det(unitary)))
    theta = 2 * math.atan2(abs(flip), abs(stay))
    # For θ = π, the axis φ alone can make the gate.
    zeta = -2 * np.angle(stay) if abs(stay) > NEGLIGIBLE else 0.0
    phi = math.remainder(np.angle(1j * flip) - zeta / 2, math.tau)
    phi = round(phi, _DECIMALS) + 0.0  # Adding 0 turns −0.0 into 0.0.
    zeta = math.remainder(zeta, math.tau)
    return theta if theta > NEGLIGIBLE else 0.0, phi, zeta if abs(zeta) > NEGLIGIBLE else 0.0
