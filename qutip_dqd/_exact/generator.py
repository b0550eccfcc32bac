"""The master equation in the dots, as a real linear equation for the Pauli components.

It is written from the paper's equations, never from the collapse operators, so that agreement
with ``mesolve`` is evidence. The generator is a sum of named terms, each a constant matrix times a
rate. The matrices act on row vectors: d r/dt = r @ matrix.
"""

import math
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from .._experiment import pauli
from .._experiment.experiment import Experiment
from .._experiment.pauli import ONE, X, Y, Z
from .._experiment.pieces import Drive, Pieces
from .._experiment.sides import dot_decays
from .._support import messages
from .._support.arrays import Array, Real, greatest, magnitude, nonzero

#: A term's name, and the side that it acts on; None for both.
Term: TypeAlias = tuple[str, int | None]
Rates: TypeAlias = dict[Term, Real]

# Rounding costs about 1e-16 for each radian turned.
_MOST_RADIANS = 1e10


class Space(NamedTuple):
    """What is being solved for: the pair's 16 components, or the 4 of an independent spin."""

    spins: tuple[int, ...]
    uniform: bool

    @classmethod
    def of(cls, experiment: Experiment) -> "Space":
        return cls(experiment.spins, experiment.uniform)

    @property
    def size(self) -> int:
        return 4 ** len(self.spins)

    def vectors(self, state: Array) -> Array:
        """Return `state` (4, 4, ...) as the vectors (count, size, ...) that the generator moves."""
        if self.size == 16:
            return state.reshape(1, 16, *state.shape[2:])
        return state if self.spins == (1,) else state.swapaxes(0, 1)

    def state(self, vectors: Array) -> Array:
        """Undo `vectors`."""
        return (
            vectors.reshape(4, 4, *vectors.shape[2:]) if self.size == 16 else self.vectors(vectors)
        )


def _commutator(hamiltonian: Array) -> Array:
    """Return the matrix of ρ → −i[H, ρ]."""
    change = -1j * (hamiltonian @ pauli.PRODUCTS - pauli.PRODUCTS @ hamiltonian)
    return pauli.from_matrix(change).reshape(16, 16).T / 4


def _pair_matrix(name: str, side: int | None, uniform: bool) -> Array:
    def on_side(own: Array, partner: Array) -> Array:
        return np.kron(partner, own) if side else np.kron(own, partner)

    if name == "exchange":
        return _commutator(sum(np.kron(s, s) for s in pauli.SINGLE[[X, Y, Z]]) / np.array(4))
    if name in ("x", "y", "z"):
        sigma = pauli.SINGLE[{"x": X, "y": Y, "z": Z}[name]]
        return _commutator(on_side(sigma, np.eye(2)) / 2)
    if name == "dephasing" and uniform:
        # Every coherence decays at Γ, of which each side's term gives half.
        return np.diag(pauli.COHERENT.ravel() / -2)

    bloch = np.zeros((4, 4))
    if name == "dephasing":
        bloch[X, X] = bloch[Y, Y] = -1
    elif name == "relaxation":
        bloch[Z, Z] = -1
    else:
        assert name == "polarization"
        bloch[ONE, Z] = 1
    # In the uniform model flips move populations only; their effect on coherences is part of Γ.
    return on_side(bloch, np.diag([1.0, 1, 0, 0]) if uniform else np.eye(4))


@cache
def matrices(space: Space, terms: tuple[Term, ...]) -> Array:
    """Return the matrix of each term, (terms, size, size)."""
    pair = np.array([_pair_matrix(*term, space.uniform) for term in terms]).reshape(-1, 16, 16)
    # One spin alone has the components in which its partner's index is ONE.
    kept = {(0, 1): slice(None), (0,): slice(0, 16, 4), (1,): slice(0, 4)}[space.spins]
    return np.ascontiguousarray(pair[:, kept, kept])


class Generator(NamedTuple):
    """Σ rates[term] · matrix of the term, acting for `time` in the frame of some pieces."""

    space: Space
    rates: Rates
    time: Real
    #: A bound on the generator's 2-norm.
    norm: Real

    @property
    def matrices(self) -> Array:
        return matrices(self.space, tuple(self.rates))


def drive_rates(drive: Drive) -> Rates:
    """Return the terms of a complex drive at each spin."""
    rates: Rates = {}
    for side, value in enumerate(drive):
        rates["x", side] = value.real
        if type(value) is not float and np.iscomplexobj(value):
            rates["y", side] = value.imag
    return rates


def generator(experiment: Experiment, pieces: Pieces) -> Generator:
    """Return the constant part of the generator of `pieces`: all but their tones."""
    rates, time = drive_rates(pieces.drive), pieces.duration
    rates["exchange", None] = pieces.exchange
    turning = magnitude(pieces.exchange)
    dephasing = dot_decays(experiment.sides, experiment.uniform)
    for k in experiment.spins:
        side, field = experiment.sides[k], pieces.shift[k] - pieces.offset[k]
        rates["z", k] = field
        rates["relaxation", k] = relaxation = side.relaxation("D")
        rates["polarization", k] = relaxation * side.polarization
        rates["dephasing", k] = dephasing[k]
        turning = turning + (magnitude(pieces.drive[k]) ** 2 + field**2) ** 0.5
    norm = turning + decay_norm(experiment, dephasing)
    if not greatest(norm) * greatest(time) < _MOST_RADIANS:
        _check_precision(pieces, turning * time, norm * time)

    if pieces.rotates:
        # A rotation is an angle and not a rate, so all terms become angles, and the time 1.
        rates, norm = {term: rate * time for term, rate in rates.items()}, norm * time
        for k in experiment.spins:
            rates["x", k] = rates["x", k] + pieces.rotation_x[k]
            rates["z", k] = rates["z", k] + pieces.rotation_z[k]
            norm = norm + magnitude(pieces.rotation_x[k]) + magnitude(pieces.rotation_z[k])
        time = 1.0
    rates = {term: rate for term, rate in rates.items() if nonzero(rate)}
    return Generator(Space.of(experiment), rates or {("z", experiment.spins[0]): 0.0}, time, norm)


def decay_norm(experiment: Experiment, dephasing: tuple[Real, Real]) -> Real:
    """Return a bound on the 2-norm of the terms that are not coherent."""
    left, right = experiment.sides
    flips = 1.5 * (left.relaxation("D") + right.relaxation("D"))
    return flips + (dephasing[0] if experiment.uniform else dephasing[0] + dephasing[1])


def _check_precision(pieces: Pieces, radians: Real, exponent: Real) -> None:
    if not math.isfinite(greatest(exponent)):
        raise ValueError(
            "the rates of the device times the duration of a step must be finite, got an overflow. "
            "Are all numbers in one unit of time?"
        )
    driven = (pieces.drive[0] != 0) | (pieces.drive[1] != 0) | (pieces.exchange != 0)
    if (most := greatest(radians * driven)) > _MOST_RADIANS:
        messages.warn(
            f"a step turns the spins by {most:.1e} rad, so double precision may leave an error "
            f"of {min(most * 1e-16, 1):.0e}. Are all numbers in one unit of time?",
            RuntimeWarning,
        )
