"""The Hamiltonian and the collapse operators of one unbatched experiment, on all 36 levels.

Each is a unit operator and a separate coefficient, so that no rate is lost to QuTiP's tidy-up,
whatever the unit of time.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import qutip

from .._experiment.basis import PLACES
from .._experiment.envelopes import Function
from .._experiment.experiment import Experiment
from .._experiment.sides import COHERENT_PLACES, uniform_decay
from .._experiment.timeline import Segment

_SPIN = {
    "1": qutip.qeye(2),
    "x": qutip.sigmax(),
    "y": qutip.sigmay(),
    "z": qutip.sigmaz(),
    "+": qutip.sigmap(),
    "-": qutip.sigmam(),
    "u": qutip.fock_dm(2, 0),
    "d": qutip.fock_dm(2, 1),
}


class Product(NamedTuple):
    """Σ |to⟩⟨from| over some `moves` between places, ⊗ one operator on each spin."""

    moves: tuple[tuple[str, str], ...]
    #: Two keys of `_SPIN`, left and right.
    spins: str

    def qobj(self) -> qutip.Qobj:
        places = np.zeros((9, 9))
        for source, target in self.moves:
            places[PLACES.index(target), PLACES.index(source)] = 1
        factors = [qutip.Qobj(places), *[_SPIN[name] for name in self.spins]]
        return qutip.tensor([factor.to("csr") for factor in factors])


@dataclass(frozen=True)
class Wave:
    """The coefficient envelope · Σ amplitude · cos(frequency · t + phase).

    The envelope spans `start` to `stop`. If `gated`, the coefficient is zero at all other times.
    """

    tones: tuple[tuple[float, float, float], ...]
    envelope: Function | None = None
    start: float = 0.0
    stop: float = math.inf
    gated: bool = False
    #: The envelope's largest magnitude.
    peak: float = 1.0

    def __call__(self, t: float) -> float:
        if self.gated and not self.start <= t < self.stop:
            return 0.0
        value = 0.0
        for amplitude, frequency, phase in self.tones:
            value += amplitude * math.cos(frequency * t + phase)
        if self.envelope is not None:
            # An integrator may look a little past either end.
            value *= self.envelope(min(max((t - self.start) / (self.stop - self.start), 0.0), 1.0))
        return value

    @property
    def frequency(self) -> float:
        return max(abs(tone[1]) for tone in self.tones)

    @property
    def amplitude(self) -> float:
        return self.peak * sum(abs(tone[0]) for tone in self.tones)

    @property
    def constant(self) -> bool:
        return not (self.frequency or self.gated or self.envelope is not None)


def steady(value: float) -> Wave:
    """Return a constant coefficient."""
    return Wave(((value, 0.0, 0.0),))


class Jump(NamedTuple):
    """The collapse operator √rate · operator, acting from `opens` after the release if not None."""

    operator: Product
    rate: float
    opens: float | None = None


def _on(side: int, own: str, other: str = "1") -> str:
    return other + own if side else own + other


def _staying(places: tuple[str, ...] | list[str]) -> tuple[tuple[str, str], ...]:
    return tuple((place, place) for place in places)


def _moving(side: int, source: str, target: str) -> tuple[tuple[str, str], ...]:
    return tuple((_on(side, source, other), _on(side, target, other)) for other in "DCX")


def hamiltonian(
    experiment: Experiment, segment: Segment | None, frame: tuple[Any, Any]
) -> list[tuple[Product, Wave]]:
    """Return the terms of H in a segment, or after the last one.

    In the `frame`, each spin turns at its `larmor` plus the given amount.
    """
    terms = [
        (Product(_staying(PLACES), _on(k, "z")), steady(float(frame[k] - side.offset) / 2))
        for k, side in enumerate(experiment.sides)
    ]
    if segment is not None:
        terms += _drive(segment, frame, experiment.rwa)
        terms += _exchange(segment, frame)
    return [(product, wave) for product, wave in terms if wave.amplitude]


def _drive(segment: Any, frame: tuple[float, float], rwa: bool) -> Iterator[tuple[Product, Wave]]:
    """Yield cos(ωt − phase) σx as a co-rotating and, without the RWA, a counter-rotating field."""
    for k in (0, 1):
        slow = frame[k] - segment.shift[k]
        fields = [(slow, segment.phase)]
        if not rwa and segment.carrier is not None:
            fields.append((slow + 2 * segment.carrier, -segment.phase))
        for axis, lag in (("x", 0.0), ("y", math.pi / 2)):
            tones = tuple((segment.drive[k] / 2, speed, phase - lag) for speed, phase in fields)
            wave = Wave(
                tones, segment.envelope, segment.start, segment.stop, peak=segment.peak or 1.0
            )
            yield Product(_staying(["DD"]), _on(k, axis)), wave


def _exchange(segment: Any, frame: tuple[float, float]) -> Iterator[tuple[Product, Wave]]:
    """Yield J (σ_L·σ_R − 1)/4, whose flip-flop part turns as the two frames drift apart."""
    drift = (frame[0] - segment.shift[0]) - (frame[1] - segment.shift[1])
    cos, sin, fixed = (drift, 0.0), (drift, -math.pi / 2), (0.0, 0.0)
    tones = {"11": fixed, "zz": fixed, "xx": cos, "yy": cos, "yx": sin, "xy": sin}
    for spins, tone in tones.items():
        sign = -1 if spins in ("11", "xy") else 1
        wave = Wave(((sign * segment.exchange / 4, *tone),), None, segment.start, segment.stop)
        yield Product(_staying(["DD"]), spins), wave


def jumps(experiment: Experiment) -> list[Jump]:
    """Return every collapse operator that has a rate."""
    sides: Any = experiment.sides
    found = list(_uniform_baths(sides) if experiment.uniform else _local_baths(sides))
    for k, side in enumerate(sides if experiment.released else ()):
        found.append(Jump(Product(_moving(k, "D", "C"), "11"), side.tunnel_rate, 0.0))
        moves = _moving(k, "C", "X")
        if experiment.uniform:
            detections = [Product((move,), a + b) for move in moves for a in "ud" for b in "ud"]
        else:
            detections = [Product(moves, _on(k, spin)) for spin in "ud"]
        found += [Jump(product, side.exit_rate, side.travel_time) for product in detections]
    # A T2 on its bound leaves a dephasing rate of zero, give or take rounding.
    return [jump for jump in found if jump.rate > 0]


def _uniform_baths(sides: Any) -> Iterator[Jump]:
    for place in PLACES:
        here = _staying([place])
        for spins in ("uu", "ud", "du", "dd"):
            out = 0.0
            for k, side in enumerate(sides):
                rate = side.flip_rate(place[k], spins[k] == "d")
                yield Jump(
                    Product(here, _on(k, "+" if spins[k] == "d" else "-", spins[1 - k])), rate
                )
                out += rate
            if place in COHERENT_PLACES:
                yield Jump(Product(here, spins), float(uniform_decay(sides, place)) - out)


def _local_baths(sides: Any) -> Iterator[Jump]:
    for k, side in enumerate(sides):
        for position in "DC":
            here = _moving(k, position, position)
            dephasing = (side.local_decay(position) - side.relaxation(position) / 2) / 2
            yield Jump(Product(here, _on(k, "-")), side.flip_rate(position, 0))
            yield Jump(Product(here, _on(k, "+")), side.flip_rate(position, 1))
            yield Jump(Product(here, _on(k, "z")), dephasing)


class Stretch(NamedTuple):
    """The time between two switchings, with what acts during it."""

    start: float
    duration: float
    #: None after the last timed step.
    segment: Segment | None
    jumps: list[Jump]


def stretches(experiment: Experiment) -> list[Stretch]:
    """Return the stretches of an experiment. The last one lasts for ever."""
    every = jumps(experiment)
    baths = [jump for jump in every if jump.opens is None]
    pieces: list[Any] = experiment.pieces
    found = [Stretch(p.start, p.duration, p, baths) for p in pieces if p.duration]
    gates = sorted({0.0, *[jump.opens for jump in every if jump.opens is not None]})
    for gate, following in zip(gates, [*gates[1:], math.inf], strict=True):
        acting = [jump for jump in every if jump.opens is None or jump.opens <= gate]
        found.append(Stretch(float(experiment.end) + gate, following - gate, None, acting))
    return found
