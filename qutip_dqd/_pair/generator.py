"""The generator of some pieces: a sum of named terms, each a rate times a constant matrix.

The names are those of `equations`. The matrices act on row vectors: d r/dt = r @ matrix.
"""

import math
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._experiment.experiment import Experiment
from .._experiment.pieces import Drive, Pieces
from .._support import messages
from .._support.arrays import Array, Real, greatest, magnitude, nonzero, plus
from . import equations
from .equations import SpinRates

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


def _pair_matrix(name: str, side: int | None, uniform: bool) -> Array:
    """Return a term's matrix, by applying the equations to each of the 16 components."""
    units: Any = np.eye(16).reshape(4, 4, 16)
    zeros: Any = np.zeros((4, 4, 16))
    if side is None:
        change = equations.exchange(0.5, units, zeros)
    else:
        rates = SpinRates(*[float(field == name) for field in SpinRates._fields])
        beside = equations.beside_coherence(rates, 0.0, 0.5) if uniform else rates
        spin = equations.second_spin if side else equations.first_spin
        change = zeros
        for term in equations.BLOCH_TERMS:
            change = spin(term, rates, beside, units, change)
    return np.reshape(change, (16, 16)).T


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
    for k in experiment.spins:
        field, decay = pieces.shift[k] - pieces.offset[k], experiment.decays[k]
        rates["z", k], rates["dephasing", k] = field, decay.dephasing
        rates["relaxation", k], rates["pumping", k] = decay.relaxation, decay.pumping
        squares = field * field
        for axis in ("x", "y"):
            if nonzero(rate := rates.get((axis, k), 0.0)):
                squares = squares + rate * rate
        turning = plus(turning, squares**0.5)
    norm = turning + experiment.decay_norm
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
