"""The steps of an experiment, as frozen and validated values."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.arrays import Shape, least
from .._support.values import Value
from . import envelopes

#: The sides that each target drives.
TARGETS = {"left": (0,), "right": (1,), "both": (0, 1)}

_RANGES = {
    "angle": checks.FINITE,
    "duration": checks.NON_NEGATIVE,
    "phase": checks.FINITE,
    "detuning": checks.FINITE,
    "amplitude": checks.NON_NEGATIVE,
    "exchange": checks.FINITE,
}


class _TimedStep(Value):
    def _check_numbers(self) -> None:
        values = self.__dict__
        for name, field in self.__dataclass_fields__.items():
            if name in _RANGES and values[name] is not field.default:
                values[name] = checks.real(name, values[name], _RANGES[name])
        checks.common_shape(self._shapes)

    @property
    def _shapes(self) -> dict[str, Shape]:
        values = self.__dict__.items()
        return {k: v.shape for k, v in values if type(v) is np.ndarray and k in _RANGES}


@dataclass(frozen=True, eq=False, repr=False)
class Pulse(_TimedStep):
    """An ESR burst, amplitude · envelope(t) · rabi · cos(ωt − phase) σx.

    The carrier's clock is the protocol's, so it stays phase-coherent from pulse to pulse. Every
    number may be an array or a list, and broadcasts with the device's.

    Parameters
    ----------
    target
        ``"left"``, ``"right"`` or ``"both"``. For both, the means of the two ``larmor`` and of the
        two ``rabi`` set the carrier and the duration.
    angle
        θ in radians. It gives the duration abs(θ) / (amplitude · rabi · mean envelope), and a
        negative angle adds π to the phase.
    duration
        t_1 or t_2. A pulse takes exactly one of `angle` and `duration`.
    phase
        In radians. The spin turns about (cos phase, sin phase, 0).
    detuning
        ω minus the target's ``larmor``, an angular frequency.
    amplitude
        A factor on ``rabi``.
    exchange
        J, the singlet–triplet splitting during the pulse, an angular frequency.
    envelope
        Samples, each held for an equal share of the pulse; or a function of the fraction of the
        pulse that has passed, which needs ``mesolve``. Never a batch. See `gaussian`.

    Examples
    --------
    >>> dqd.Pulse("left", duration=2, phase=[0, 1])
    Pulse('left', duration=2, phase=[0, 1])
    """

    target: str
    _: KW_ONLY
    angle: ArrayLike | None = None
    duration: ArrayLike | None = None
    phase: ArrayLike = 0.0
    detuning: ArrayLike = 0.0
    amplitude: ArrayLike = 1.0
    exchange: ArrayLike = 0.0
    envelope: ArrayLike | envelopes.Function | None = None

    def __post_init__(self) -> None:
        checks.choice("target", self.target, TARGETS)
        if (self.angle is None) == (self.duration is None):
            given = "neither" if self.angle is None else "both"
            raise ValueError(f"a Pulse takes exactly one of angle and duration, got {given}")
        self._check_numbers()
        values = self.__dict__
        values["envelope"] = envelopes.checked(self.envelope)
        if self.envelope is None:
            # Spares the commonest pulse two lazy look-ups, which a fit would pay on every call.
            values.update(_peak=1.0, _mean=1.0)
        if self.angle is None:
            return
        for name, value in (("amplitude", values["amplitude"]), ("envelope's mean", self._mean)):
            if least(value) <= 0:
                raise ValueError(
                    f"{name} must be > 0 for an angle to set the duration, got {least(value)}; "
                    "give a duration instead"
                )

    @cached_property
    def _peak(self) -> float:
        return envelopes.peak(self.__dict__["envelope"])

    @cached_property
    def _mean(self) -> float:
        return envelopes.mean(self.__dict__["envelope"], self._peak)


@dataclass(frozen=True, eq=False, repr=False)
class Wait(_TimedStep):
    """A stretch of time in the dots with no drive.

    Parameters
    ----------
    duration
        In the device's unit of time. It may be an array.
    exchange
        J, the singlet–triplet splitting, an angular frequency. J · duration = π swaps the spins.

    Examples
    --------
    >>> dqd.outcomes(dqd.Device(rabi=1), [dqd.Wait(np.pi, exchange=1)], "ud").round(12)
    array([0., 0., 1., 0.])
    """

    duration: ArrayLike
    _: KW_ONLY
    exchange: ArrayLike = 0.0

    def __post_init__(self) -> None:
        self._check_numbers()


@dataclass(frozen=True, eq=False, repr=False)
class Release(Value):
    """Open the gates to the channels. It is the last step, and lasts for ever."""


Step: TypeAlias = Pulse | Wait | Release
Steps: TypeAlias = Iterable[Step] | Step


def checked_steps(steps: Any) -> list[Step]:
    """Return the steps as a list, in which only the last may be a `Release`."""
    if isinstance(steps, Step):
        steps = [steps]
    if not isinstance(steps, Iterable) or isinstance(steps, str | set | dict):
        raise TypeError(
            f"steps must be a list of Pulse, Wait and Release, got {checks.brief(steps)}"
        )
    checked: list[Step] = []
    for index, step in enumerate(steps):
        if not isinstance(step, Step):
            raise TypeError(
                f"steps[{index}] must be a Pulse(...), a Wait(...) or Release(), "
                f"got {checks.brief(step)}"
            )
        if checked and isinstance(checked[-1], Release):
            raise ValueError(
                f"Release() must be the last of the steps, got {step} at steps[{index}]"
            )
        checked.append(step)
    return checked


def timed_steps(steps: list[Step]) -> list[Pulse | Wait]:
    """Return checked steps without their `Release`."""
    return [step for step in steps if not isinstance(step, Release)]
