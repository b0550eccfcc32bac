"""Calibrate gates as a laboratory does: the z rotations after a gate, and a whole CZ.

A `Target` is the gate that is meant. `compared` solves the steps, and applies a function of the
target and the propagator to each *member*, or index of the batch. `least` and `greatest` are the
extremes over the batch.

A `device` holds the two spins' parameters, and `steps` are the pulses and waits that act on them.
Their arrays broadcast to one batch. `gate` is the unitary that is meant, or its name. `free_z`
allows the best z rotation of each spin after the steps. `qubit`, "left" or "right", judges that
spin alone, with the other fully mixed and traced out; None judges the pair. `method` names the
solver of the master equation: "analytic", "floquet", "mesolve", or None for the fastest. `rwa` says
whether to make the rotating-wave approximation. `prepare` checks the arguments, and joins them in
an `Experiment` with the batch `shape`. `Target.angles` gives the left and the right z angle that
maximise the average gate fidelity; `figure_shape` is the shape of that result for one member.

A device's T1 is the time of a spin flip, T2 that of a coherence's exponential decay, and T2_star
that of its Gaussian decay by an offset that varies from shot to shot. Its `noise` is None, or a
`Noise` with spectra. `rabi` is its Rabi frequency, `larmor` the spins' splitting, and
`residual_exchange` the part of the exchange J that never switches off. `_sides` holds these numbers
for each spin, and `_shapes` each array's shape by its name. An *envelope* multiplies a wait's
exchange over time. `cosine_edges` is one that rises and falls as a cosine, each in the share `edge`
of the duration.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._experiment import envelopes
from .._experiment.device import Device
from .._experiment.shapes import cosine_edges
from .._experiment.steps import Rotation, Step, Steps, Wait
from .._support import checks, messages, progress
from .._support.arrays import Array, Real, greatest, least
from .._support.values import short
from .._timeline.experiment import prepare
from .budget import without_noise
from .fidelity import compared, gate_fidelity
from .targets import SIDES, Target

# The samples of the default envelope. Their steps can drive ↑↓ ↔ ↓↑ if their rate meets the gap
# between the spins. With this many, that leaves an error of 2e-5 at most.
_SAMPLES = 128
# A CZ with a larger error than this, before any decay or noise, brings a warning.
_MAX_COHERENT_ERROR = 1e-3
# So does one that lasts this many times one of these times of the device. Nothing survives that.
_MAX_LIFETIMES, _TIMES = 10, ("T2_star", "T2", "T1")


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
    """Return the angles of the z rotations after the steps that bring them closest to a gate.

    They are the rotations that `gate_fidelity` allows for with ``free_z=True``.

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
    experiment = prepare(device, steps, rwa=rwa)
    target = Target.checked(gate, free_z=True, qubit=qubit)
    with progress.watched("z_corrections", progress_bar):
        return compared(
            "z_corrections", experiment, target, method, Target.angles, figure_shape=(2,)
        )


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
        The peak of what the pulse adds to J, an angular frequency. It may be an array. The
        device's ``residual_exchange`` counts in the area, and so shortens the pulse.
    envelope
        As for `Wait`, and scaled to a peak of 1. None is a square pulse. ``"smooth"`` is
        ``cosine_edges(0.5, samples=128)``, with which the gate takes about 2π/`exchange`.

    Examples
    --------
    >>> device = dqd.Device(rabi=1, larmor=dqd.Pair(1000, 1020))
    >>> round(dqd.gate_fidelity(device, dqd.cz(device, exchange=1), "cz"), 8)
    1.0
    """
    quiet, peak = without_noise(device), checks.real("exchange", exchange, checks.POSITIVE)
    checks.common_shape(device._shapes | {"exchange": np.shape(peak)})
    if isinstance(envelope, str):
        checks.choice("envelope, unless it is samples, a function or None,", envelope, ["smooth"])
        envelope = cosine_edges(edge=0.5, samples=_SAMPLES)
    pulse = _exchange_pulse(peak, device.left.residual_exchange, envelope)
    _warn_if_unit_differs(device, peak)

    # Whatever the gap, ↑↓ and ↓↑ together gain the phase ∫J dt. That leaves the two z angles.
    angles = np.moveaxis(z_corrections(quiet, pulse, "cz"), -1, 0)  # (2, ...)
    steps: list[Step] = [pulse]
    steps += [Rotation(side, angle, axis="z") for side, angle in zip(SIDES, angles, strict=True)]
    if (error := greatest(1 - gate_fidelity(quiet, steps, "cz"))) > _MAX_COHERENT_ERROR:
        messages.warn(
            f"the spins are too close in frequency for this exchange, which partly swaps them: the "
            f"CZ has an error of {error:.2g} before any decay or noise. Their larmor should differ "
            "by 3 times the exchange or more, and by more still for an envelope with hard edges"
        )
    return steps


def _exchange_pulse(peak: Real, residual: Real, envelope: Any) -> Wait:
    """Return a wait that adds an exchange of this `peak`, and has ∫J dt = π with the `residual`."""
    pulse = Wait(duration=0.0, exchange=peak, envelope=envelope)  # The duration is set last.
    mean_exchange = peak + residual
    if shape := pulse._measured_envelope():  # its `mean` and `peak`, and `function` if it is one
        if shape.mean <= 0:
            raise ValueError(
                f"envelope must have a mean > 0 to give an area of π, got {shape.mean}"
            )
        mean_exchange = peak * shape.mean / shape.peak + residual
        # Samples are scaled to a peak of 1. A function cannot be, so its factor is scaled instead.
        if shape.function:
            pulse = pulse.replace(exchange=peak / shape.peak)
        else:
            pulse = pulse.replace(envelope=np.asarray(pulse.envelope) / shape.peak)
    if least(mean_exchange) <= 0:
        raise ValueError(
            "exchange must outweigh the device's negative residual_exchange to give an area of π, "
            f"got a mean J of {least(mean_exchange):.3g}"
        )
    return pulse.replace(duration=math.pi / mean_exchange)


def _warn_if_unit_differs(device: Device, peak: Real) -> None:
    """Warn if the exchange is far too weak for the device, in every member of the batch.

    The usual cause is an exchange in rad/µs on a device whose unit of time is the second.
    """
    square_gate = math.pi / greatest(peak)  # the duration of the shortest CZ
    times = [(name, getattr(side, name)) for name in _TIMES for side in device._sides]
    if device.noise and least(device._sides[0].rabi) > 0:
        # A spectrum states no time, so take a long one for the device's drive, on the left. The
        # 1000 is only a rule of thumb.
        times.append(("the time of 1000 π pulses", 1000 * math.pi / device._sides[0].rabi))
    for name, time in times:
        if time is not None and square_gate > _MAX_LIFETIMES * greatest(time):
            messages.warn(
                f"with exchange={short(peak)}, a CZ takes {square_gate:.3g} or longer, and {name} "
                f"is {short(time)}. Is exchange an angular frequency in the device's unit of time? "
                "For the presets that unit is the second"
            )
            return
