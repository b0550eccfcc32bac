"""The double dot and its environment, as a frozen and validated value."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import constants

from .._support import checks
from .._support.arrays import Real, Shape, greatest, least, magnitude, map_arrays, shape_of
from .._support.lazy import lazy
from .._support.tiling import in_tile, tiles
from .._support.values import Value, html_table, short
from .noise import Noise
from .pair import Pair
from .sides import COHERENT_PLACES, Side, Sides, least_uniform_decay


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
    "T1": checks.LIFETIME,
    "T2": checks.LIFETIME,
    "T2_star": checks.LIFETIME,
    "T1_channel": checks.LIFETIME,
    "T2_channel": checks.LIFETIME,
    "polarization": checks.FRACTION,
    "tunnel_rate": checks.NON_NEGATIVE,
    "exit_rate": checks.NON_NEGATIVE,
    "travel_time": checks.NON_NEGATIVE,
    "readout_error_up": checks.FRACTION,
    "readout_error_down": checks.FRACTION,
}
# The units of those fields that have one, in a device whose unit of time is the second.
_SI_UNITS = {
    "offset": "rad/s",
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
    "exchange": "it belongs to a step, as in Wait(duration, exchange=...)",
    "detuning": "it belongs to a step, as in Pulse(..., detuning=...); offset shifts a spin",
    "tunnel_coupling": "charge.DoubleDot does, and gives the exchange for a Wait",
} | dict.fromkeys(
    ("temperature", "g_factor", "B_z", "B_x"),
    "Device.from_si(g_factor=..., B_z=..., B_x=..., temperature=...) does, and sets larmor, rabi "
    "and polarization from them",
)
# Lets T2 = 2 * T1 pass, whichever way it was rounded.
_ROUNDING = 1 + 1e-12


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Device(Value):
    """Two dots with their channels and detectors.

    ħ = 1: frequencies are angular and rates are plain inverse times, in any one unit of time. Each
    number is one value for both sides or a `Pair`, and may be an array or a list. Arrays broadcast
    to one batch shape. `left` and `right` read one side of any field, however it was given.

    Parameters
    ----------
    rabi
        The Rabi frequency, the paper's Δ. A resonant pulse turns its spin by ``rabi * t``.
    larmor
        The Zeeman splitting ΔE_Z/ħ, with ↑ the lower level. None means equal, unspecified
        splittings, which is enough for the RWA in the rotating frame.
    crosstalk
        The fraction ε of this side's drive that reaches the other spin.
    offset
        A static shift of the splitting that the carrier and the frame do not follow.
    T1, T1_channel
        The spin-flip times in a dot and in a channel, the paper's T_1,D and T_1,C. None is inf.
    T2, T2_channel
        The 1/e times of a coherence in the dots and in the channels, flips included: the paper's
        T_2,D = 1/Γ and T_2,C. None is the longest that the flips allow.
    T2_star
        The 1/e time of the Gaussian decay caused by an offset that varies from run to run.
    polarization
        ⟨σz⟩ in equilibrium. Flips ↓ → ↑ have the rate ``(1 + polarization) / (2 * T1)``.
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
        for name, allowed in _RANGES.items():
            value = getattr(self, name)
            if value is not self.__dataclass_fields__[name].default:
                self._set(name, _checked(name, value, allowed))
        checks.choice("decoherence", self.decoherence, ("uniform", "local"))
        if self.noise is not None and not isinstance(self.noise, Noise):
            raise TypeError(
                f"noise must be None or a Noise, such as Noise(offset=spectrum), got "
                f"{short(self.noise)}. For different sides, give Noise(offset=Pair(left, right))"
            )
        batched, uniform = bool(self.shape), self.decoherence == "uniform"
        for name in ("T2", "T2_channel"):
            if getattr(self, name) is not None:
                _check_coherence_time(name, self._sides, uniform, batched)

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
        shapes = {}
        for name in _RANGES:
            value = getattr(self, name)
            if isinstance(value, np.ndarray):
                shapes[name] = value.shape
            elif isinstance(value, Pair):
                shapes |= {
                    f"{name}.{k}": s for k, v in value._fields().items() if (s := shape_of(v))
                }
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
        given = {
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
        checks.common_shape(
            {
                f"{name}{side}": shape_of(value)
                for name, pair in given.items()
                for side, value in zip((".left", ".right"), both(pair), strict=True)
                if shape_of(value)
            }
        )
        if any(least(magnitude(g)) == 0 for g in both(given["g_factor"])):
            raise ValueError("g_factor must be a finite number other than 0, got 0")
        larmor = _sidewise(_splitting, given["g_factor"], given["B_z"])
        return cls(
            larmor=larmor,
            rabi=_sidewise(lambda g, b: _splitting(g, b) / 2, given["g_factor"], given["B_x"]),
            polarization=_sidewise(_thermal_polarization, larmor, given["temperature"]),
            **fields,
        )


def _checked(name: str, value: Any, allowed: checks.Range) -> Any:
    def checked(label: str, one: Any) -> Real | None:
        if one is None and name in _MEANING_OF_NONE:
            return _MEANING_OF_NONE[name]
        return checks.real(label, one, allowed)

    if not isinstance(value, Pair):
        return checked(name, value)
    return Pair(*(checked(f"{name}.{side}", one) for side, one in value._fields().items()))


def both(value: Any) -> tuple[Any, Any]:
    """Return the left and the right value of a field, whether or not it is a `Pair`."""
    return (value.left, value.right) if isinstance(value, Pair) else (value, value)


def _sidewise(function: Callable[..., Real], *values: Any) -> Parameter:
    if any(isinstance(value, Pair) for value in values):
        return Pair(*map(function, *map(both, values)))
    return function(*values)


def _splitting(g_factor: Real, field: Real) -> Real:
    return magnitude(g_factor) * constants.value("Bohr magneton") * field / constants.hbar


def _thermal_polarization(larmor: Real, temperature: Real) -> Real:
    with np.errstate(divide="ignore", over="ignore"):
        return np.tanh(np.divide(constants.hbar * larmor / (2 * constants.k), temperature))


def _least_decay(name: str, sides: Sides, side: int, uniform: bool) -> Real:
    if not uniform:
        return sides[side].relaxation("D" if name == "T2" else "C") / 2
    if name == "T2":
        return least_uniform_decay(sides, "DD")
    first, second, third = (least_uniform_decay(sides, place) for place in COHERENT_PLACES[1:])
    return np.maximum(np.maximum(first, second), third)


def _check_coherence_time(name: str, sides: Sides, uniform: bool, batched: bool) -> None:
    """Refuse a T2 or T2_channel with which the state would not stay positive."""
    left, right = (getattr(side, name) for side in sides)
    if uniform and left is not right and not np.all(left == right):
        raise ValueError(
            f"{name} must be one value for both sides in the uniform model, got "
            f"{Pair(left, right)}; decoherence='local' takes one for each side"
        )
    used = ("T1", "T1_channel", "polarization", name)
    shape = shape_of(*[getattr(side, field) for side in sides for field in used]) if batched else ()
    if shape and _is_far_from_bound(name, sides):
        return
    for tile in tiles(shape, [(shape, 2**16)]):
        cut = map_arrays(partial(in_tile, tile=tile), sides) if shape else sides
        for side in (0,) if uniform else (0, 1):
            time = getattr(cut[side], name)
            if time is None:
                continue
            floor = _least_decay(name, cut, side, uniform)
            if greatest(floor - _ROUNDING / time) > 0:
                raise ValueError(_past_bound(name, time, floor, uniform))


def _is_far_from_bound(name: str, sides: Sides) -> bool:
    """Return whether even the longest time in a batch suits its quickest flips, in either model."""
    flip_times = ("T1",) if name == "T2" else ("T1", "T1_channel")
    shortest = min(least(getattr(side, field)) for side in sides for field in flip_times)
    times = [time for side in sides if (time := getattr(side, name)) is not None]
    return max(map(greatest, times), default=0.0) <= shortest / 2


def _past_bound(name: str, time: Real, floor: Real, uniform: bool) -> str:
    times, floors = np.broadcast_arrays(time, floor)
    worst = np.argmax(floors - _ROUNDING / times)
    flip_time = name.replace("T2", "T1")
    bound, other = f"2·{flip_time}", ""
    if uniform:
        bound = "1/(the total flip rate out of ↓↓)"
        other = f", or use decoherence='local', which allows up to 2·{flip_time}"
    return (
        f"{name} must be at most {bound} = {1 / floors.flat[worst]:.12g} in the "
        f"{'uniform' if uniform else 'local'} model, got {times.flat[worst]:.12g}. Lower {name}, "
        f"raise {flip_time}, pass {name}=None for the longest allowed{other}"
    )
