"""The steps of an experiment, as frozen and validated values.

Any number may be an array, and all broadcast to one *batch*. A step's `_shapes` are those of its
arrays, by field. `_set` writes to a field of a frozen instance. An `Envelope` holds what was
measured of the user's samples or function: its values, `peak` and `mean`.

`checks.real` returns a float or a read-only array, and refuses one outside its range, such as
`checks.ANGLE`. `checks.common_shape` refuses shapes that do not broadcast, and `checks.brief` and
`short` give a value as short text. ``checked_per_side(name, value, check)`` checks a value, or both
sides of a `Pair` (left, right). `least` is the smallest entry of a batch, and `nonzero` whether any
is not 0. A step's `_as_made` is its `Envelope` as measured when the step was made, and
`_REAL_ENVELOPE` says that a complex one is refused. A *train* is a long list of steps.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from pathlib import PurePath
from typing import Any, ClassVar, Self, TypeAlias, cast

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._support import checks, messages
from .._support.arrays import Real, least, nonzero, shape_of
from .._support.lazy import lazy
from .._support.values import Value, short
from . import envelopes
from .envelopes import Envelope
from .pair import Pair, batch_shapes, checked_per_side

#: The sides that each target drives.
TARGETS = {"left": (0,), "right": (1,), "both": (0, 1)}

_RANGES = {
    "angle": checks.ANGLE,
    "duration": checks.NON_NEGATIVE,
    "phase": checks.ANGLE,
    "detuning": checks.FINITE,
    "amplitude": checks.FACTOR,
    "exchange": checks.FINITE,
    "offset": checks.FINITE,
    "error_0": checks.FRACTION,
    "error_1": checks.FRACTION,
}


class _Checked(Value):
    """A step that knows the shapes of those of its numbers that are arrays."""

    def _check_numbers(self) -> None:
        """Replace each number by a float or a frozen array, or refuse it."""
        is_batch = False
        for name, field in self.__dataclass_fields__.items():
            value = getattr(self, name)
            if name not in _RANGES or value is field.default:
                continue
            if name == "offset":
                value = checked_per_side(name, value, partial(checks.real, allowed=_RANGES[name]))
            else:
                value = checks.real(name, value, _RANGES[name])
            self._set(name, value)
            is_batch = is_batch or not isinstance(value, float)
        if is_batch:
            checks.common_shape(self._shapes)

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return batch_shapes(self._fields() | {"envelope": None})  # An envelope is never a batch.


class InstantStep(_Checked):
    """A step that takes no time: a `Rotation`, `Measure`, `Reset` or `Operation`."""


class _Shaped(_Checked):
    """A step that may have an envelope."""

    envelope: Any
    _REAL_ENVELOPE: ClassVar[bool]

    def _check_envelope(self) -> None:
        if self.envelope is not None:
            checked = envelopes.checked(self.envelope, self._REAL_ENVELOPE)
            self._set("envelope", checked)
            self._set("_as_made", Envelope(self.envelope, self._REAL_ENVELOPE))

    @lazy
    def _as_made(self) -> Envelope:
        # Only a step that was loaded from a file gets here.
        return Envelope(self.envelope, self._REAL_ENVELOPE)

    def _measured_envelope(self) -> Envelope | None:
        """Return the envelope as it is now. A function may have changed since the step was made."""
        if self.envelope is None:
            return None
        if callable(self.envelope):
            now = Envelope(self.envelope, self._REAL_ENVELOPE)
            if now != self._as_made:
                messages.warn(
                    f"the envelope of {self} has changed since the step was made, and its new "
                    f"shape is used. {envelopes.LOOP_ADVICE}",
                    UserWarning,
                )
                self._check_area(now)
                return now
        return self._as_made

    def _check_area(self, envelope: Envelope) -> None:
        """Refuse an envelope that cannot serve this step."""


@dataclass(frozen=True, eq=False, repr=False)
class Pulse(_Shaped):
    """A microwave pulse that rotates a spin, by electron spin resonance (ESR).

    Its Hamiltonian is amplitude · envelope(t) · rabi · cos(ωt − phase) σx. The time t counts from
    the first step, so the carrier stays phase-coherent from pulse to pulse. Every number may be an
    array or a list, and broadcasts with the device's.

    Parameters
    ----------
    target
        ``"left"``, ``"right"`` or ``"both"``. For both, the means of the two ``larmor`` and of the
        two ``rabi`` set the carrier and the duration.
    angle
        The angle θ by which a resonant spin rotates, in radians. It gives the duration
        abs(θ) / (amplitude · rabi · mean envelope), with the mean of the envelope's real part. A
        negative angle adds π to the phase.
    duration
        In the device's unit of time; the paper's t_1 or t_2. A pulse takes exactly one of `angle`
        and `duration`.
    phase
        In radians. The spin rotates about (cos phase, sin phase, 0).
    detuning
        ω minus the target's ``larmor``, an angular frequency.
    amplitude
        A factor on ``rabi``.
    exchange
        J, the singlet–triplet splitting during the pulse, an angular frequency. It adds to the
        device's ``residual_exchange``. The envelope does not shape it.
    offset
        A shift of the splitting during this step only, such as from heating: one value for both
        spins, or a `Pair`. It adds to the device's ``offset``, and the envelope does not shape it.
        Unlike `detuning`, it moves the spin and not the carrier.
    envelope
        Samples, each held for an equal share of the pulse; or a function of the fraction of the
        pulse that has passed. Never a batch. A complex value f = I + iQ
        drives as abs(f) cos(ωt − phase − arg f). See `gaussian`, `drag` and `chirp`.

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
    offset: ArrayLike | Pair = 0.0
    envelope: ArrayLike | envelopes.Function | None = None

    _REAL_ENVELOPE = False

    def __post_init__(self) -> None:
        """Check and freeze the fields. An angle must give a finite duration."""
        checks.choice("target", self.target, TARGETS)
        if (self.angle is None) == (self.duration is None):
            given = "neither" if self.angle is None else "both"
            raise ValueError(f"a Pulse takes exactly one of angle and duration, got {given}")
        self._check_numbers()
        self._check_envelope()
        self._check_sets_duration("amplitude", self.amplitude)
        if self.envelope is not None:
            self._check_area(self._as_made)

    def _check_area(self, envelope: Envelope) -> None:
        if self.angle is not None:
            self._check_sets_duration("the mean of the envelope's real part", envelope.mean)

    def _check_sets_duration(self, name: str, value: Any) -> None:
        if self.angle is not None and least(value) <= 0:
            raise ValueError(
                f"{name} must be > 0 for an angle to set the duration, got {least(value)}; "
                "give a duration instead"
            )


@dataclass(frozen=True, eq=False, repr=False)
class Wait(_Shaped):
    """A time in the dots with no drive.

    Parameters
    ----------
    duration
        In the device's unit of time. It may be an array.
    exchange
        J, the singlet–triplet splitting, an angular frequency. J · duration = π swaps the spins.
        It adds to the device's ``residual_exchange``.
    offset
        As for `Pulse`; here such as the Stark shift of an exchange pulse.
    envelope
        As for `Pulse`, but real. It multiplies the exchange.

    Examples
    --------
    >>> dqd.outcomes(dqd.Device(rabi=1), [dqd.Wait(np.pi, exchange=1)], "ud").round(12)
    array([0., 0., 1., 0.])
    """

    duration: ArrayLike
    _: KW_ONLY
    exchange: ArrayLike = 0.0
    offset: ArrayLike | Pair = 0.0
    envelope: ArrayLike | envelopes.Function | None = None

    _REAL_ENVELOPE = True

    def __post_init__(self) -> None:
        """Check and freeze the fields, and warn of an envelope that has nothing to shape."""
        is_exchange_given = self.exchange is not Wait.exchange  # the default itself
        self._check_numbers()
        self._check_envelope()
        if self.envelope is not None and not is_exchange_given:
            messages.warn(
                "the envelope of a Wait multiplies its exchange, which was not given and so is 0. "
                "For samples that are themselves the exchange, give exchange=1"
            )


@dataclass(frozen=True, eq=False, repr=False)
class Rotation(InstantStep):
    """An ideal rotation, exp(−i · angle · σ/2) in the rotating frame, which takes no time.

    It has no crosstalk and no noise. An output at its time shows the state after it.

    Parameters
    ----------
    target
        ``"left"``, ``"right"`` or ``"both"``.
    angle
        In radians. It may be an array.
    axis
        ``"x"``, ``"y"``, ``"z"``, or a phase φ in radians for the axis (cos φ, sin φ, 0), which may
        be an array. About z it serves as a virtual Z gate.

    Examples
    --------
    >>> dqd.outcomes(dqd.Device(rabi=1), [dqd.Rotation("right", np.pi / 2)], "uu").round(12)
    array([0.5, 0.5, 0. , 0. ])
    """

    target: str
    angle: ArrayLike
    _: KW_ONLY
    axis: str | ArrayLike = "x"

    def __post_init__(self) -> None:
        """Check and freeze the fields, and warn of an axis that was meant as a vector."""
        checks.choice("target", self.target, TARGETS)
        if isinstance(self.axis, str):
            checks.choice("axis, unless it is a phase in radians,", self.axis, ("x", "y", "z"))
        else:
            self._set("axis", checks.real("axis", self.axis, checks.ANGLE))
            # Three numbers whose norm is 1, up to rounding, look like a unit vector.
            if shape_of(self.axis) == (3,) and abs(np.linalg.norm(self.axis) - 1) < 1e-12:
                messages.warn(
                    f"axis={short(self.axis)} is taken as a batch of three phases, not as a "
                    "vector. For one axis, give 'x', 'y', 'z' or one phase"
                )
        self._check_numbers()


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Simultaneous(Value):
    """Pulses and waits that start together. It lasts as long as the longest of them.

    Each pulse keeps its own carrier and crosstalk, and the Hamiltonians add. So do the steps'
    ``exchange`` and ``offset``, each for its own step's duration.

    Parameters
    ----------
    *given, steps
        Each a `Pulse` or a `Wait`: one after the other, or as the list `steps`.

    Examples
    --------
    >>> both = dqd.Simultaneous(dqd.Pulse("left", angle=np.pi), dqd.Pulse("right", angle=np.pi))
    >>> round(dqd.probability(dqd.presets.si_mos(), both, "dd", "uu"), 3)
    1.0
    """

    steps: tuple[Pulse | Wait, ...]

    def __new__(cls, *given: Any, **named: Any) -> Self:
        return super().__new__(cls, **named)

    def __init__(self, *given: Pulse | Wait | Simultaneous, steps: Any = ()) -> None:
        """Check the steps, and keep them as one flat tuple of pulses and waits."""
        parts: list[Pulse | Wait] = []
        for index, step in enumerate([*given, *checked_steps(steps)]):
            if not isinstance(step, Pulse | Wait | Simultaneous):
                hint = "; unpack a list with *" if isinstance(step, list | tuple) else ""
                raise TypeError(
                    f"steps[{index}] of Simultaneous must be a Pulse(...) or a Wait(...), "
                    f"got {checks.brief(step)}{hint}"
                )
            parts += step.steps if isinstance(step, Simultaneous) else [step]
        if not parts:
            raise ValueError("Simultaneous needs at least one Pulse or Wait as steps, got none")
        self._set("steps", tuple(parts))
        checks.common_shape(self._shapes)
        coupled = [p for p in parts if isinstance(p, Pulse) and nonzero(cast("Real", p.exchange))]
        if len(coupled) > 1:
            messages.warn(
                f"{len(coupled)} pulses of this Simultaneous each have an exchange, and these add "
                "up. Give it to one of them, or if it never switches off, use "
                "Device(residual_exchange=...)"
            )

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {
            f"steps[{index}].{name}": shape
            for index, step in enumerate(self.steps)
            for name, shape in step._shapes.items()
        }

    def __repr__(self) -> str:
        return f"Simultaneous({', '.join(map(repr, self.steps))})"


@dataclass(frozen=True, eq=False, repr=False)
class Release(Value):
    """Let the electrons leave the dots for the detectors. It is the last step, and never ends."""


TimedStep: TypeAlias = Pulse | Wait | InstantStep | Simultaneous
Step: TypeAlias = TimedStep | Release
Steps: TypeAlias = Iterable[Step | Sequence[Step]] | Step

_STEPS = (
    "Pulse(...), Wait(...), Rotation(...), Simultaneous(...), Measure(...), Reset(...), "
    "Operation(...) or Release()"
)


def checked_steps(steps: Any) -> list[Step]:
    """Return the steps as a flat list, in which only the last may be a `Release`.

    A list among them, such as `cz` returns, stands for its steps.
    """
    if isinstance(steps, Step):
        return [steps]
    if not isinstance(steps, Iterable) or isinstance(steps, str | set | dict):
        raise TypeError(f"steps must be a list of {_STEPS}, got {_no_step(steps)}")
    listed = list(steps)
    # Going by their few classes first keeps a long train quick.
    classes = set(map(type, timed_steps(listed)))
    if all(issubclass(step_class, TimedStep) for step_class in classes):
        return listed
    if any(issubclass(step_class, list | tuple) for step_class in classes):
        lists = [item if isinstance(item, list | tuple) else [item] for item in listed]
        return checked_steps(itertools.chain(*lists))
    # Report the first item that is no timed step.
    index = next(i for i, step in enumerate(listed) if not isinstance(step, TimedStep))
    if isinstance(listed[index], Release):
        raise ValueError(
            f"Release() must be the last of the steps, got {checks.brief(listed[index + 1])} at "
            f"steps[{index + 1}]"
        )
    raise TypeError(f"steps[{index}] must be a {_STEPS}, got {_no_step(listed[index])}")


def _no_step(value: Any) -> str:
    """Describe what came in place of a step, and how to make steps of it."""
    is_qasm = isinstance(value, str | PurePath) and "qasm" in str(value).lower()
    if is_qasm or type(value).__name__.endswith("Circuit"):
        return f"a circuit ({type(value).__name__}). Make steps of it with circuit(device, source)"
    hint = ". Operation(channel) makes a step of a gate"
    return checks.brief(value) + hint * isinstance(value, qutip.Qobj)


def timed_steps(steps: list[Any]) -> list[TimedStep]:
    """Return checked steps without their `Release`."""
    return steps[:-1] if steps and isinstance(steps[-1], Release) else steps
