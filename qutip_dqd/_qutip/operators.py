"""The Hamiltonian and the collapse operators of one unbatched experiment, on all 36 levels.

Each is a unit operator and a separate coefficient, so that no rate is lost to QuTiP's tidy-up,
whatever the unit of time.
"""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import qutip

from .._experiment.basis import PLACES
from .._experiment.envelopes import LOOP_ADVICE, RESOLUTION, Function, height
from .._experiment.sides import COHERENT_PLACES, uniform_decay
from .._support import messages
from .._support.arrays import Array
from .._timeline.experiment import Experiment
from .._timeline.pieces import PerSpin, Pieces, Smooth, Tone
from .._timeline.schedule import Schedule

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

    def on_spins(self) -> qutip.Qobj:
        """Return the operator on the two spins alone."""
        return qutip.tensor([_SPIN[name].to("csr") for name in self.spins])

    @property
    def in_dots(self) -> bool:
        """Whether it acts while both electrons stay in the dots."""
        return ("DD", "DD") in self.moves


@dataclass(frozen=True)
class Wave:
    """The coefficient Re(envelope · Σ amplitude · exp(i (frequency · t + phase))).

    If `gated`, it is zero outside the time from `start` to `stop`.
    """

    tones: tuple[tuple[float, float, float], ...]
    envelope: Function | None = None
    start: float = 0.0
    stop: float = math.inf
    gated: bool = False
    #: The envelope's largest magnitude, and the size of its own rounding errors.
    peak: float = 1.0
    jitter: float = 0.0
    #: When the envelope begins and how long it lasts; by default, from `start` to `stop`.
    span: tuple[float, float] | None = None
    #: Some fractions, and the envelope's values there when this was made.
    marks: tuple[tuple[float, complex], ...] = ()

    def __call__(self, t: float) -> float:
        if self.gated and not self.start <= t < self.stop:
            return 0.0
        value = 0.0
        if self.envelope is None:
            for amplitude, frequency, phase in self.tones:
                value += amplitude * math.cos(frequency * t + phase)
            return value
        begin, length = self.span or (self.start, self.stop - self.start)
        # An integrator may look a little past either end.
        fraction = min(max((t - begin) / length, 0.0), 1.0)
        # Every run passes the start, so looking there is enough, and cheap.
        if fraction <= 1 / RESOLUTION:
            self._warn_if_changed(self.envelope)
        factor = height(self.envelope, fraction)
        for amplitude, frequency, phase in self.tones:
            value += (factor * cmath.rect(amplitude, frequency * t + phase)).real
        return value

    def _warn_if_changed(self, envelope: Function) -> None:
        if any(abs(height(envelope, x) - y) > 1e-6 * self.peak for x, y in self.marks):
            messages.warn(
                "an envelope has changed since the model was built. Its new shape is used, with "
                f"the duration that the old one set. {LOOP_ADVICE}",
                UserWarning,
            )

    @property
    def qutip_dqd_window(self) -> tuple[float, float]:
        """When it can be other than zero. By this name `analytic.mesolve` knows to use `sample`."""
        return (self.start, self.stop) if self.gated else (-math.inf, math.inf)

    def sample(self, times: Array) -> Array:
        """Return the values at many times within the window."""
        if self.envelope is not None:
            return np.array([self(t) for t in times.tolist()])
        values = np.zeros(len(times))
        for amplitude, frequency, phase in self.tones:
            values += amplitude * (
                np.cos(frequency * times + phase) if frequency else math.cos(phase)
            )
        return values

    @property
    def frequency(self) -> float:
        return max(abs(tone[1]) for tone in self.tones)

    @property
    def amplitude(self) -> float:
        return self.peak * sum(abs(tone[0]) for tone in self.tones)

    @property
    def blur(self) -> float:
        """The error that the envelope's own rounding leaves in one step of an integrator."""
        step = self.span[1] / RESOLUTION if self.span else 0.0
        return self.jitter / self.peak * self.amplitude * step

    @property
    def constant(self) -> bool:
        return not (self.frequency or self.gated or self.envelope is not None)


#: One term of a Hamiltonian: an operator and its coefficient.
Term: TypeAlias = tuple[Product, Wave]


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


def zeeman_terms(offsets: PerSpin, frame: PerSpin) -> list[Term]:
    """Return the terms of H that act at all times and in all places, from the static `offsets`.

    In the `frame`, each spin's axes rotate at its `larmor` plus the given amount.
    """
    return [
        (Product(_staying(PLACES), _on(k, "z")), steady(float(frame[k] - offsets[k]) / 2))
        for k in (0, 1)
        if frame[k] != offsets[k]
    ]


def piece_terms(piece: Pieces | None, offsets: PerSpin, frame: PerSpin) -> list[Term]:
    """Return what one piece adds to the `zeeman_terms` of the same `offsets` and `frame`."""
    if piece is None:
        return []
    terms = [*_drive(piece, frame), *_exchange(piece, frame)]
    for k in (0, 1):
        weight = float(offsets[k] - piece.offset[k]) / 2
        terms.append((Product(_staying(["DD"]), _on(k, "z")), _wave(piece, [(weight, 0, 0)], None)))
    return [(product, wave) for product, wave in terms if wave.amplitude]


def _wave(piece: Any, tones: list[tuple[float, float, float]], smooth: Smooth | None) -> Wave:
    wave = Wave(tuple(tones), None, piece.start, piece.stop)
    if smooth is None:
        return wave
    shape, span = smooth.envelope, (float(smooth.start), float(smooth.duration))
    wave = replace(wave, envelope=shape.function, span=span, marks=shape.marks)
    return replace(wave, peak=shape.peak or 1.0, jitter=shape.jitter)


def _drive(piece: Any, frame: PerSpin) -> Iterator[tuple[Product, Wave]]:
    """Yield (Re D σx + Im D σy)/2 for each spin, with D turned from the piece's frame to ours."""
    for k in (0, 1):
        for axis, lag in (("x", 0.0), ("y", math.pi / 2)):
            by_envelope: dict[Smooth | None, list[tuple[float, float, float]]] = {}
            for tone in (Tone(piece.drive, 0.0), *piece.tones):
                amplitude, angle = cmath.polar(tone.drive[k])
                speed = frame[k] - piece.shift[k] + tone.frequency
                angle += piece.phase + tone.angle(piece.phase) - lag
                # Re(f* exp(iθ)) is Re(f exp(−iθ)).
                sense = -1 if tone.counter_rotating else 1
                if amplitude:
                    term = amplitude / 2, sense * float(speed), sense * angle
                    by_envelope.setdefault(tone.smooth, []).append(term)
            for smooth, tones in by_envelope.items():
                yield Product(_staying(["DD"]), _on(k, axis)), _wave(piece, tones, smooth)


def _exchange(piece: Any, frame: PerSpin) -> Iterator[tuple[Product, Wave]]:
    """Yield J (σ_L·σ_R − 1)/4, whose flip-flop part turns as the two frames drift apart."""
    drift = (frame[0] - piece.shift[0]) - (frame[1] - piece.shift[1])
    if abs(drift) <= 2 * math.ulp(max(abs(float(own)) for own in frame)):
        drift = 0.0  # The frames turn together, and this is only the rounding of `larmor`.
    cos, sin, fixed = (drift, 0.0), (drift, -math.pi / 2), (0.0, 0.0)
    tones = {"11": fixed, "zz": fixed, "xx": cos, "yy": cos, "yx": sin, "xy": sin}
    for exchange, smooth in ((piece.exchange, None), *piece.smooth_exchanges):
        for spins, tone in tones.items() if exchange else ():
            sign = -1 if spins in ("11", "xy") else 1
            wave = _wave(piece, [(sign * exchange / 4, *tone)], smooth)
            yield Product(_staying(["DD"]), spins), wave


def kraus(piece: Any, frame: PerSpin) -> list[qutip.Qobj]:
    """Return the Kraus operators of an instant piece, on the two spins and in `frame`."""
    azimuths = [piece.phase + (frame[k] - piece.shift[k]) * piece.start for k in (0, 1)]
    turn = np.kron(*[np.exp([-0.5j * azimuth, 0.5j * azimuth]) for azimuth in azimuths])
    turned = np.outer(turn, turn.conj())
    return [qutip.Qobj(turned * own, dims=[[2, 2]] * 2) for own in piece.instant.kraus()]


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


class OpenPiece(NamedTuple):
    """A piece with the jumps that act during it, or such a time after the last timed step."""

    start: float
    duration: float
    #: None after the last timed step, unless a residual exchange still acts then.
    terms: Pieces | None
    jumps: list[Jump]

    @property
    def is_instant(self) -> bool:
        """Whether it is an instant map, which takes no time."""
        return self.terms is not None and self.terms.instant is not None


def open_pieces(experiment: Experiment) -> list[OpenPiece]:
    """Return the pieces of an experiment. The last one lasts for ever."""
    every = jumps(experiment)
    baths = [jump for jump in every if jump.opens is None]
    found = [
        OpenPiece(float(piece.start), float(piece.duration), piece, baths)
        for piece in experiment.timeline.rows()
        if piece.duration or piece.instant
    ]
    gates = sorted({0.0, *[jump.opens for jump in every if jump.opens is not None]})
    for gate, following in zip(gates, [*gates[1:], math.inf], strict=True):
        acting = [jump for jump in every if jump.opens is None or jump.opens <= gate]
        found.append(OpenPiece(float(experiment.end) + gate, following - gate, None, acting))
    if experiment.ends_coupled:
        wait = replace(experiment, schedule=Schedule((), [], []).then_wait(0.0))
        terms = next(wait.timeline.rows())._replace(start=found[-1].start, duration=math.inf)
        found[-1] = found[-1]._replace(terms=terms)
    return found
