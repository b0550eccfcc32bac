"""Calibrate gates as a laboratory does: the z rotations after a gate, and a whole CZ."""

from __future__ import annotations

import math

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._experiment import envelopes
from .._experiment.device import Device
from .._experiment.shapes import cosine_edges
from .._experiment.steps import Rotation, Step, Steps, Wait
from .._support import checks, messages, progress
from .._support.arrays import Array, greatest
from .._timeline.experiment import prepare
from .budget import without_noise
from .fidelity import compared, gate_fidelity
from .targets import SIDES, Target

# Held samples ring at their own rate. Where that meets the spins' gap, so many leave 2e-5 of error.
_SAMPLES = 128
# A CZ with a larger error than this, before any decay or noise, brings a warning.
_POOR = 1e-3


def z_corrections(
    device: Device,
    steps: Steps,
    gate: str | ArrayLike | qutip.Qobj,
    *,
    qubit: str | None = None,
    method: str | None = None,
    rwa: bool = True,
    progress_bar: progress.Bar = None,
) -> Array:
    """Return the angles of the z rotations that ``free_z=True`` puts after the steps.

    Parameters
    ----------
    device, steps, gate, qubit, method, rwa, progress_bar
        As for `gate_fidelity`. With `qubit`, the other spin's angle is 0.

    Returns
    -------
    ndarray
        (..., 2): the left and the right angle for ``Rotation(side, angle, axis="z")``, in radians
        from −π to π.

    Examples
    --------
    >>> device = dqd.Device(rabi=1, offset=dqd.Pair(0.1, -0.3))
    >>> dqd.z_corrections(device, dqd.Wait(2), "identity").round(6)
    array([ 0.2, -0.6])
    """
    experiment, target = prepare(device, steps, rwa=rwa), Target.checked(gate, True, qubit)
    with progress.watched("z_corrections", progress_bar):
        return compared("z_corrections", experiment, target, method, Target.angles, (2,))


def cz(
    device: Device,
    exchange: ArrayLike,
    *,
    envelope: ArrayLike | envelopes.Function | str | None = "smooth",
) -> list[Step]:
    """Return the steps of a CZ gate: an exchange pulse of area π, and a z rotation of each spin.

    The spins must differ in frequency by a few times the exchange, or it also swaps them. A warning
    says when that leaves an error above 1e-3.

    Parameters
    ----------
    device
        The angles are calibrated on it, offsets included, without its decay and noise. Each member
        of a batch gets its own.
    exchange
        The peak of J, an angular frequency. It may be an array.
    envelope
        As for `Wait`, and scaled to a peak of 1. None is a square pulse. ``"smooth"`` is
        ``cosine_edges(0.5, samples=128)``, with which the gate takes 2π/`exchange`.

    Examples
    --------
    >>> device = dqd.Device(rabi=1, larmor=dqd.Pair(1000, 1020))
    >>> round(dqd.gate_fidelity(device, dqd.cz(device, exchange=1), "cz"), 8)
    1.0
    """
    quiet, peak = without_noise(device), checks.real("exchange", exchange, checks.POSITIVE)
    if isinstance(envelope, str):
        checks.choice("envelope, unless it is samples, a function or None,", envelope, ["smooth"])
        envelope = cosine_edges(0.5, samples=_SAMPLES)
    pulse = Wait(math.pi / peak, exchange=peak, envelope=envelope)
    if shape := pulse._measured_envelope():
        if shape.mean <= 0:
            raise ValueError(
                f"envelope must have a mean > 0 to give an area of π, got {shape.mean}"
            )
        pulse = pulse.replace(duration=math.pi / peak * shape.peak / shape.mean)
        if shape.function:
            pulse = pulse.replace(exchange=peak / shape.peak)
        else:
            pulse = pulse.replace(envelope=np.asarray(pulse.envelope) / shape.peak)

    # Whatever the gap, ↑↓ and ↓↑ together gain the phase ∫J dt. That leaves the two angles.
    angles = np.moveaxis(z_corrections(quiet, pulse, "cz"), -1, 0)
    steps: list[Step] = [pulse]
    steps += [Rotation(side, angle, axis="z") for side, angle in zip(SIDES, angles, strict=True)]
    if (error := greatest(1 - gate_fidelity(quiet, steps, "cz"))) > _POOR:
        messages.warn(
            f"the spins are too close in frequency for this exchange, which partly swaps them: the "
            f"CZ has an error of {error:.2g} before any decay or noise. Their larmor should differ "
            "by 3 times the exchange or more, and by more still for an envelope with hard edges"
        )
    return steps
