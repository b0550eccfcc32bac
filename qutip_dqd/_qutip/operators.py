"""The Hamiltonian of one unbatched experiment, on all 36 levels.

The levels are nine *places* times four spin states. A place, such as "CD", names the position of
the left and of the right electron: its dot D, its channel C or its exit X. Spins are numbered
k = 0 (left) and 1 (right). A *piece* is the time between two switches, and holds H in its own
frame.

A `frame` is a pair of frequencies. In it, the axes of spin k rotate at its ``larmor`` + frame[k].
Each term is a unit operator and a separate coefficient, so that no rate is lost to QuTiP's tidy-up,
whatever the unit of time.

A piece's frame rotates at ``larmor + shift[k]``, with its x axis at the azimuth `phase`.
``offset[k]`` is by how much spin k's splitting exceeds its ``larmor``. A coefficient is a `Wave`,
Re(envelope · Σ amplitude · exp(i (frequency · t + phase))), and `Smooth` is an envelope that is a
function.

``larmor`` is a spin's resonance frequency, and `offsets` are the device's own, without a step's. A
piece's ``drive[k]`` is its constant complex Rabi frequency, and its `tones` are the drives that
vary. A tone's ``angle(phase)`` is its phase at time 0, and it is `counter_rotating` if the RWA
would drop it. J is the constant `exchange` plus the `smooth_exchanges`, each (J, envelope). A
wave's `amplitude` bounds its magnitude, `span` is its envelope's (start, duration), and `peak` that
envelope's largest magnitude.
"""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import qutip

from .._experiment.basis import PLACES
from .._timeline.pieces import PerSpin, Pieces, Smooth, Tone
from .waves import Wave, steady

# Operators on one spin. "u" and "d" project on ↑ and on ↓, and "+" takes ↓ to ↑.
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

    #: Pairs of places (from, to).
    moves: tuple[tuple[str, str], ...]
    #: Two keys of `_SPIN`, left and right.
    spins: str

    def qobj(self) -> qutip.Qobj:
        """Return the operator on all 36 levels."""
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


#: One term of a Hamiltonian: an operator and its coefficient.
Term: TypeAlias = tuple[Product, Wave]


def on_side(k: int, letter: str, other: str = "1") -> str:
    """Return two letters (left, right), with `letter` on the side `k` and `other` on the other."""
    return other + letter if k else letter + other


def staying(places: Sequence[str]) -> tuple[tuple[str, str], ...]:
    """Return the moves of a projector on these `places`."""
    return tuple((place, place) for place in places)


_IN_DOTS = staying(["DD"])


def zeeman_terms(offsets: PerSpin, frame: PerSpin) -> list[Term]:
    """Return (frame − offset) σz/2 for each spin, which acts at all times and in all places."""
    return [
        (Product(staying(PLACES), on_side(k, "z")), steady(float(frame[k] - offsets[k]) / 2))
        for k in (0, 1)
        if frame[k] != offsets[k]
    ]


def piece_terms(piece: Pieces | None, offsets: PerSpin, frame: PerSpin) -> list[Term]:
    """Return what one piece adds to the `zeeman_terms` of the same `offsets` and `frame`."""
    if piece is None:
        return []
    terms = [*_drive(piece, frame), *_exchange(piece, frame)]
    for k in (0, 1):
        # What the piece's own offset adds to −offset σz/2.
        weight = float(offsets[k] - piece.offset[k]) / 2
        constant = _wave(piece, [(weight, 0, 0)], smooth=None)  # of frequency and phase 0
        terms.append((Product(_IN_DOTS, on_side(k, "z")), constant))
    return [(product, wave) for product, wave in terms if wave.amplitude]


def _wave(piece: Any, tones: list[tuple[float, float, float]], smooth: Smooth | None) -> Wave:
    """Return the coefficient of tones (amplitude, frequency, phase) and a `smooth` envelope."""
    wave = Wave(tuple(tones), start=piece.start, stop=piece.stop)
    if smooth is None:
        return wave
    shape, span = smooth.envelope, (float(smooth.start), float(smooth.duration))
    # `marks` are a few of its values, to notice if it changes, and `jitter` is its rounding error.
    wave = replace(wave, envelope=shape.function, span=span, marks=shape.spot_checks)
    return replace(wave, peak=shape.peak or 1.0, jitter=shape.jitter)


def _drive(piece: Any, frame: PerSpin) -> Iterator[Term]:
    """Yield (Re D σx + Im D σy)/2 for each spin, with its drive D rotated into the `frame`.

    In the piece's frame, D is a constant plus tones, each drive · exp(i (frequency · t + angle)).
    """
    for k in (0, 1):
        frame_speed = frame[k] - piece.shift[k]  # of our frame against the piece's
        for axis, lag in (("x", 0.0), ("y", math.pi / 2)):  # Im D is Re(D exp(−iπ/2)).
            by_envelope: dict[Smooth | None, list[tuple[float, float, float]]] = {}
            for tone in (Tone(piece.drive, frequency=0.0), *piece.tones):
                amplitude, angle = cmath.polar(tone.drive[k])
                angle += piece.phase + tone.angle(piece.phase) - lag
                # A counter-rotating tone follows its envelope's conjugate f*, and
                # Re(f* exp(iθ)) is Re(f exp(−iθ)).
                sign = -1 if tone.counter_rotating else 1
                if amplitude:
                    term = amplitude / 2, sign * float(frame_speed + tone.frequency), sign * angle
                    by_envelope.setdefault(tone.smooth, []).append(term)
            for smooth, tones in by_envelope.items():
                yield Product(_IN_DOTS, on_side(k, axis)), _wave(piece, tones, smooth)


def _exchange(piece: Any, frame: PerSpin) -> Iterator[Term]:
    """Yield J (σ_L·σ_R − 1)/4 in the `frame`, where the two spins' axes drift apart at a speed δ:

    (J/4) [zz − 1 + (xx + yy) cos δt + (yx − xy) sin δt]
    """
    drift = (frame[0] - piece.shift[0]) - (frame[1] - piece.shift[1])
    if abs(drift) <= 2 * math.ulp(max(abs(float(speed)) for speed in frame)):
        drift = 0.0  # The axes rotate together, and this is only the rounding of `larmor`.
    one, cos, sin = (0.0, 0.0), (drift, 0.0), (drift, -math.pi / 2)  # each (frequency, phase)
    time_dependence = {"11": one, "zz": one, "xx": cos, "yy": cos, "yx": sin, "xy": sin}
    for J, smooth in ((piece.exchange, None), *piece.smooth_exchanges):
        for spins, (frequency, phase) in time_dependence.items() if J else ():
            sign = -1 if spins in ("11", "xy") else 1
            yield Product(_IN_DOTS, spins), _wave(piece, [(sign * J / 4, frequency, phase)], smooth)


def kraus(piece: Any, frame: PerSpin) -> list[qutip.Qobj]:
    """Return the Kraus operators of a piece that takes no time, on the two spins and in `frame`."""
    azimuths = [piece.phase + (frame[k] - piece.shift[k]) * piece.start for k in (0, 1)]
    rotation = np.kron(*[np.exp([-0.5j * angle, 0.5j * angle]) for angle in azimuths])  # diagonal
    phases = np.outer(rotation, rotation.conj())  # R K R† is K times these, entry by entry.
    return [qutip.Qobj(phases * K, dims=[[2, 2]] * 2) for K in piece.instant.kraus()]
