"""One side of a device as plain numbers, and the decay rates that follow from them.

An electron's *position* is its dot "D", its channel "C" or its exit "X". The pair's *place* is the
left position and then the right one, such as "CD". In the *local* model each spin has its own bath.
In the *uniform* model, the paper's, all coherences in a place decay at one rate Γ.

Fields: ``rabi`` and ``larmor`` are the Rabi and Zeeman frequencies, and ``offset`` a static shift
of the latter. ``crosstalk`` is the share of a drive that reaches the other spin, and
``residual_exchange`` the exchange that is always on. T1 and T2 are the spin-flip and coherence
times in the dot, and those with _channel in the channel; a T2 of None is the longest that the flips
allow. ``T2_star`` is the Ramsey time from slow noise, or None. ``polarization`` is ⟨σz⟩ in
equilibrium. ``tunnel_rate`` leads from dot to channel, and ``exit_rate`` from there to the exit,
which opens after ``travel_time``. A readout error is the chance to misread that spin.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from .._support.arrays import Real, magnitude, nonzero, scaled


class Side(NamedTuple):
    """The numeric fields of a `Device` for one electron."""

    rabi: Real
    larmor: Real | None
    crosstalk: Real
    offset: Real
    #: It belongs to the pair, so both sides hold the same value.
    residual_exchange: Real
    T1: Real
    T2: Real | None
    T2_star: Real | None
    T1_channel: Real
    T2_channel: Real | None
    polarization: Real
    tunnel_rate: Real
    exit_rate: Real
    travel_time: Real
    readout_error_up: Real
    readout_error_down: Real

    def relaxation(self, position: str) -> Real:
        """Return 1/T1 in the dot ("D"), the channel ("C") or the exit ("X")."""
        return 0.0 if position == "X" else 1 / (self.T1 if position == "D" else self.T1_channel)

    def flip_rate(self, position: str, spin: int) -> Real:
        """Return the rate of flips out of `spin` (0 is ↑)."""
        sign = 1 if spin else -1
        return (1 + sign * self.polarization) / 2 * self.relaxation(position)

    def local_decay(self, position: str) -> Real:
        """Return 1/T2 in the local model, in the dot or the channel."""
        time = self.T2 if position == "D" else self.T2_channel
        return self.relaxation(position) / 2 if time is None else 1 / time

    def at_rest(self) -> "Side":
        """Return this side with a spin that does nothing between pulses.

        It stays in its dot, does not decay, and stands still in the frame that follows its
        `larmor`. With no flips the polarization has no effect, and a plain 1 adds no batch axis.
        """
        return self._replace(
            offset=0.0,
            residual_exchange=0.0,
            T1=math.inf,
            T2=None,
            T2_star=None,
            T1_channel=math.inf,
            T2_channel=None,
            polarization=1.0,
            tunnel_rate=0.0,
            exit_rate=0.0,
            travel_time=0.0,
        )

    @property
    def spread(self) -> Real:
        """σ, the standard deviation of the offset from run to run."""
        return 0.0 if self.T2_star is None else math.sqrt(2) / self.T2_star


Sides: TypeAlias = tuple[Side, Side]

#: The places that keep coherences in the uniform model.
COHERENT_PLACES = ("DD", "CD", "DC", "CC")


def least_uniform_decay(sides: Sides, place: str) -> Real:
    """Return the smallest Γ allowed in `place`: the largest total flip rate out of a state."""
    left, right = (
        (1 + magnitude(side.polarization)) / 2 * side.relaxation(position)
        for side, position in zip(sides, place, strict=True)
    )
    return left + right


def uniform_decay(sides: Sides, place: str) -> Real:
    """Return Γ, the rate at which every coherence in `place` decays in the uniform model."""
    time = sides[0].T2 if place == "DD" else sides[0].T2_channel
    return least_uniform_decay(sides, place) if time is None else 1 / time


def dot_decays(sides: Sides, uniform: bool) -> tuple[Real, Real]:
    """Return the rate at which each spin's coherence decays in the dots."""
    if uniform:
        rate = uniform_decay(sides, "DD")
        return rate, rate
    return sides[0].local_decay("D"), sides[1].local_decay("D")


class Decay(NamedTuple):
    """The rates of one spin in its dot: 1/T1, that times the polarization, and 1/T2 or Γ."""

    relaxation: Real
    pumping: Real
    dephasing: Real


def decays_in_dots(sides: Sides, uniform: bool) -> tuple[Decay, Decay]:
    """Return each spin's rates in its dot."""
    dephasing = dot_decays(sides, uniform)
    on_left = sides[0].relaxation("D")
    # Sides that share one array of T1 share its reciprocal too.
    relaxation = on_left, on_left if sides[1].T1 is sides[0].T1 else sides[1].relaxation("D")
    left, right = (
        Decay(relaxation[k], scaled(sides[k].polarization, relaxation[k]), dephasing[k])
        for k in (0, 1)
    )
    return left, right


def has_T2_star(sides: Sides) -> bool:
    """Return whether either offset varies from run to run."""
    return any(side.T2_star is not None and nonzero(np.isfinite(side.T2_star)) for side in sides)
