"""The double dot and its environment, as a frozen and validated value.

A *batch* is the shape that all arrays broadcast to. `Side` holds one side's numbers, for the
solvers. ``per_side(f, ...)`` applies f to each side if any argument is a `Pair`, and `both` gives
(left, right). A `checks.Range` is the allowed interval, with the `unit` that a quantity is
converted to.

A `Value` is a frozen dataclass, which `_set` writes to while it is made. `_shapes` holds the shape
of each array, by name, and `checks.common_shape` refuses shapes that do not broadcast. `_sides` is
the left and the right `Side`. `least` is the smallest entry of a batch. In a `Range`, the unit ""
is a pure number. μB is the Bohr magneton.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import constants

from .._support import checks
from .._support.arrays import Real, Shape, least, magnitude
from .._support.lazy import lazy
from .._support.values import Value, html_table, short
from .instant_steps import warn_if_fidelity
from .noise import Noise
from .pair import Pair, batch_shapes, both, checked_per_side, per_side
from .positivity import check_coherence_time
from .sides import Side, Sides


@dataclass(frozen=True, repr=False)
class DeviceSide:
    """What `Device.left` and `Device.right` return: every field, as it is for one side."""

    _device: Device
    _side: str

    def __getattr__(self, name: str) -> Any:
        checks.choice("a field of a Device", name, Device.__dataclass_fields__, AttributeError)
        value = getattr(self._device, name)
        if isinstance(value, Noise):
            return value._on(self._side)
        return getattr(value, self._side) if isinstance(value, Pair) else value

    def __dir__(self) -> list[str]:
        return list(Device.__dataclass_fields__)

    def __repr__(self) -> str:
        shown = [f"{name}={short(getattr(self, name))}" for name in self._device._changed()]
        return f"<{self._side} side: {', '.join(shown)}>"


Parameter: TypeAlias = ArrayLike | Pair

_RANGES = {
    "rabi": checks.NON_NEGATIVE,
    "larmor": checks.POSITIVE,
    "crosstalk": checks.FRACTION,
    "offset": checks.FINITE,
    "residual_exchange": checks.FINITE,
    "T1": checks.LIFETIME,
    "T2": checks.LIFETIME,
    "T2_star": checks.LIFETIME,
    "T1_channel": checks.LIFETIME,
    "T2_channel": checks.LIFETIME,
    "polarization": checks.SIGNED_FRACTION,
    "tunnel_rate": checks.NON_NEGATIVE,
    "exit_rate": checks.NON_NEGATIVE,
    "travel_time": checks.NON_NEGATIVE,
    "readout_error_up": checks.FRACTION,
    "readout_error_down": checks.FRACTION,
}
# The units of those fields that have one, in a device whose unit of time is the second.
_SI_UNITS = {
    "offset": "rad/s",
    "residual_exchange": "rad/s",
    "T1": "s",
    "T2": "s",
    "T2_star": "s",
    "T1_channel": "s",
    "T2_channel": "s",
    "tunnel_rate": "1/s",
    "exit_rate": "1/s",
    "travel_time": "s",
}
_MEANING_OF_NONE = {
    "T1": math.inf,
    "T1_channel": math.inf,
    "T2": None,
    "T2_star": None,
    "T2_channel": None,
}
_NOT_FIELDS = {
    "exchange": "it belongs to a step, as in Wait(duration, exchange=...); the part that never "
    "switches off is residual_exchange",
    "detuning": "it belongs to a step, as in Pulse(..., detuning=...); offset shifts a spin",
    "tunnel_coupling": "charge.DoubleDot does, and gives the exchange for a Wait",
} | dict.fromkeys(
    ("temperature", "g_factor", "B_z", "B_x"),
    "Device.from_si(g_factor=..., B_z=..., B_x=..., temperature=...) does, and sets larmor, rabi "
    "and polarization from them",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Device(Value):
    """Two dots with their channels and detectors.

    ħ = 1: frequencies are angular and rates are plain inverse times, in any one unit of time. Each
    number is one value for both sides or a `Pair`, and may be an array or a list. Arrays broadcast
    to one batch shape. `left` and `right` read one side of any field, however it was given.

    Parameters
    ----------
    rabi
        The Rabi frequency, the paper's Δ. A resonant pulse rotates its spin by ``rabi * t``.
    larmor
        The Zeeman splitting ΔE_Z/ħ, with ↑ the lower level. None means equal, unspecified
        splittings, which is enough for the RWA in the rotating frame.
    crosstalk
        The fraction ε of this side's drive that reaches the other spin.
    offset
        A static shift of the splitting that the carrier and the frame do not follow.
    residual_exchange
        The exchange J that never switches off, an angular frequency; never a `Pair`. It adds to the
        steps' own, and acts until a `Release`, also after the last step.
    T1, T1_channel
        The spin-flip times in a dot and in a channel, the paper's T_1,D and T_1,C. None is inf.
    T2, T2_channel
        The 1/e times of a coherence in the dots and in the channels, flips included: the paper's
        T_2,D = 1/Γ and T_2,C. None is the longest that the flips allow.
    T2_star
        The 1/e time of the Gaussian decay caused by an offset that varies from run to run.
    polarization
        ⟨σz⟩ in equilibrium, from −1 to 1. Flips ↓ → ↑ have the rate
        ``(1 + polarization) / (2 * T1)``.
    tunnel_rate, exit_rate
        The rates W_T from dot to channel and W_E from channel to exit. A `Release` needs both.
    travel_time
        How long after the release the exits open; the paper's t_travel − t_ESR.
    readout_error_up, readout_error_down
        P(read ↓ | ↑) and P(read ↑ | ↓). They act on outcomes, not on states.
    decoherence
        ``"uniform"``, the paper's model, in which all coherences in a place decay at one rate; or
        ``"local"``, in which each spin has a bath of its own.
    noise
        A `Noise` with spectra, such as 1/f, on the offsets, the exchange or the drive. It acts on
        top of ``T1``, ``T2`` and ``T2_star``.

    Examples
    --------
    >>> device = dqd.Device(rabi=1.0, T2=[20, 50, 100])
    >>> device.shape
    (3,)
    >>> device.replace(T2=50)
    Device(rabi=1, T2=50)
    """

    rabi: Parameter
    larmor: Parameter | None = None
    crosstalk: Parameter = 0.0
    offset: Parameter = 0.0
    residual_exchange: ArrayLike = 0.0
    T1: Parameter | None = math.inf
    T2: Parameter | None = None
    T2_star: Parameter | None = None
    T1_channel: Parameter | None = math.inf
    T2_channel: Parameter | None = None
    polarization: Parameter = 1.0
    tunnel_rate: Parameter | None = None
    exit_rate: Parameter | None = None
    travel_time: Parameter = 0.0
    readout_error_up: Parameter = 0.0
    readout_error_down: Parameter = 0.0
    decoherence: str = "uniform"
    noise: Noise | None = None

    _ELSEWHERE = _NOT_FIELDS

    def __post_init__(self) -> None:
        """Convert each number to a float or a frozen array, and refuse what is not allowed."""
        for name, allowed in _RANGES.items():
            value = getattr(self, name)
            if value is not self.__dataclass_fields__[name].default:
                # `_set` writes to the frozen instance. A default needs no check.
                self._set(name, _checked(name, value, allowed))
        checks.choice("decoherence", self.decoherence, ("uniform", "local"))
        if self.noise is not None and not isinstance(self.noise, Noise):
            raise TypeError(
                f"noise must be None or a Noise, such as Noise(offset=spectrum), got "
                f"{short(self.noise)}. For different sides, give Noise(offset=Pair(left, right))"
            )
        checks.common_shape(self._shapes)
        for name in ("T2", "T2_channel"):
            if getattr(self, name) is not None:
                # Refuse one that is longer than the spin flips allow.
                check_coherence_time(name, self._sides, uniform=self.decoherence == "uniform")

    @property
    def shape(self) -> Shape:
        """The batch shape; ``()`` for a single device."""
        return checks.common_shape(self._shapes)

    @property
    def left(self) -> DeviceSide:
        """Every field as it is on the left, whether it was given as a `Pair` or for both sides.

        Examples
        --------
        >>> device = dqd.Device(rabi=1, T1=dqd.Pair(50, 4))
        >>> device.left.rabi, device.left.T1, device.right.T1
        (1.0, 50.0, 4.0)
        """
        return DeviceSide(self, "left")

    @property
    def right(self) -> DeviceSide:
        """Every field as it is on the right. See `left`."""
        return DeviceSide(self, "right")

    @lazy
    def _shapes(self) -> dict[str, Shape]:
        shapes = batch_shapes({name: getattr(self, name) for name in _RANGES})
        if self.noise is not None:
            shapes |= {f"noise.{name}": shape for name, shape in self.noise._shapes().items()}
        return shapes

    @lazy
    def _sides(self) -> Sides:
        values = {name: getattr(self, name) for name in Side._fields}
        values |= {name: 0.0 for name in ("tunnel_rate", "exit_rate") if values[name] is None}
        left, right = zip(*map(both, values.values()), strict=True)
        return Side(*left), Side(*right)

    def _repr_html_(self) -> str:
        rows = [["Device", "left", "right"]]
        rows += [[k, *map(short, both(v))] for k, v in self._changed().items() if k in _RANGES]
        batch = f", batch shape {self.shape}" if self.shape else ""
        noise = f"\n{self.noise}" if self.noise else ""
        return html_table(rows, f"{self.decoherence} decoherence{batch}{noise}")

    @classmethod
    def from_si(
        cls,
        *,
        g_factor: Parameter,
        B_z: Parameter,
        B_x: Parameter,
        temperature: Parameter = 0.0,
        **fields: Any,
    ) -> Self:
        """Describe a device by its fields. Its unit of time is then the second.

        ``larmor`` = abs(g) μB B_z/ħ, ``rabi`` = abs(g) μB B_x/2ħ, and
        ``polarization`` = tanh(abs(g) μB B_z/2 kB T). Any argument may be a quantity of astropy or
        pint, and is then converted.

        Parameters
        ----------
        g_factor
            g*. Its sign is ignored: ↑ is always the lower level.
        B_z, B_x
            The static field and the amplitude of the linear drive, in tesla.
        temperature
            In kelvin.
        **fields
            Other fields of `Device`, in seconds and 1/s. The spectra of ``noise`` are over Hz.

        Examples
        --------
        >>> device = dqd.Device.from_si(g_factor=-0.35, B_z=0.1, B_x=3.8e-3)
        >>> round(2 * np.pi / device.rabi * 1e9)  # the Rabi period in ns
        107
        """
        for name, source in (("rabi", "B_x"), ("larmor", "B_z"), ("polarization", "temperature")):
            if name in fields:
                raise TypeError(
                    f"from_si computes {name} from {source}, so it cannot be given too; "
                    f"use from_si(...).replace({name}=...)"
                )
        si = {
            "g_factor": _checked("g_factor", g_factor, checks.FINITE._replace(unit="")),
            "B_z": _checked("B_z", B_z, checks.POSITIVE._replace(unit="T")),
            "B_x": _checked("B_x", B_x, checks.NON_NEGATIVE._replace(unit="T")),
            "temperature": _checked(
                "temperature", temperature, checks.NON_NEGATIVE._replace(unit="K")
            ),
        }
        for name, unit in _SI_UNITS.items():
            if fields.get(name) is not None:
                fields[name] = _checked(name, fields[name], _RANGES[name]._replace(unit=unit))
        checks.common_shape(batch_shapes(si))
        if any(least(magnitude(g)) == 0 for g in both(si["g_factor"])):
            raise ValueError("g_factor must be a finite number other than 0, got 0")
        larmor = per_side(_splitting, si["g_factor"], si["B_z"])
        return cls(
            larmor=larmor,
            # Only the co-rotating half of a linear drive rotates the spin.
            rabi=per_side(lambda g, b: _splitting(g, b) / 2, si["g_factor"], si["B_x"]),
            polarization=per_side(_thermal_polarization, larmor, si["temperature"]),
            **fields,
        )


def _checked(name: str, value: Any, allowed: checks.Range) -> Any:
    """Return a field as a float or a frozen array within the `allowed` range, or a Pair of such."""

    def check(label: str, side: Any) -> Real | None:
        """Check one side's value. Errors call it `label`, such as T1 or T1.left."""
        if side is None and name in _MEANING_OF_NONE:
            return _MEANING_OF_NONE[name]
        number = checks.real(label, side, allowed)
        if name.startswith("readout_error"):
            # An error above 1/2 was probably meant as a fidelity.
            warn_if_fidelity(label, number)
        return number

    if name == "residual_exchange" and isinstance(value, Pair):
        raise TypeError(f"{name} couples the two sides, so it must be one number, got {value}")
    return checked_per_side(name, value, check)


def _splitting(g_factor: Real, field: Real) -> Real:
    """Return the Zeeman splitting in rad/s, for a `field` in tesla."""
    return magnitude(g_factor) * constants.value("Bohr magneton") * field / constants.hbar


def _thermal_polarization(larmor: Real, temperature: Real) -> Real:
    with np.errstate(divide="ignore", over="ignore"):
        return np.tanh(np.divide(constants.hbar * larmor / (2 * constants.k), temperature))
