"""The master equation in the dots, as a real linear equation for the 16 Pauli components.

It is written from the paper's equations, never from the collapse operators, so that agreement
with ``mesolve`` is evidence. The generator is a weighted sum of constant matrices. They act on row
vectors: d r/dt = r @ matrix.
"""

from typing import NamedTuple

import numpy as np

from .._experiment import pauli
from .._experiment.experiment import Experiment
from .._experiment.pauli import ONE, X, Y, Z
from .._experiment.sides import dot_decays
from .._experiment.timeline import Segment
from .._support.arrays import Array, Real, magnitude


def _coherent(hamiltonian: Array) -> Array:
    """Return the matrix of ρ → −i[H, ρ]."""
    change = -1j * (hamiltonian @ pauli.PRODUCTS - pauli.PRODUCTS @ hamiltonian)
    return pauli.from_matrix(change).reshape(16, 16).T / 4


def _rotations(axis: int) -> list[Array]:
    return [_coherent(pauli.PRODUCTS[4 * axis] / 2), _coherent(pauli.PRODUCTS[axis] / 2)]


def _table(uniform: bool) -> Array:
    exchange = _coherent(sum(pauli.PRODUCTS[5 * axis] for axis in (X, Y, Z)) / np.array(4))
    relax, feed = np.zeros((2, 4, 4))
    relax[Z, Z], feed[ONE, Z] = -1, 1
    # In the uniform model flips move populations only; their effect on coherences is part of Γ.
    partner = np.diag([1.0, 1, 0, 0]) if uniform else np.eye(4)
    dephase = np.diag([0.0, 0, -1, -1])
    decays = [np.kron(dephase, partner), np.kron(partner, dephase)]
    if uniform:
        decays = [np.diag(pauli.COHERENT.ravel() / -2)] * 2
    flips = [np.kron(*pair) for m in (relax, feed) for pair in ((m, partner), (partner, m))]
    return np.array([*_rotations(X), *_rotations(Z), exchange, *flips, *decays])


_TABLES = {uniform: _table(uniform) for uniform in (True, False)}
#: Rotations about y. The first two matrices of a table are those about x.
Y_ROTATIONS = np.array(_rotations(Y))


class Generator(NamedTuple):
    """Σ weights[k] · table[k], in a segment's frame and under the RWA."""

    weights: list[Real]
    table: Array
    #: Bounds on the 2-norm of the coherent part, and of the whole.
    turning: Real
    norm: Real


def generator(experiment: Experiment, segment: Segment) -> Generator:
    """Return the generator of a segment with a constant drive."""
    left, right = experiment.sides
    fields = [segment.shift[0] - left.offset, segment.shift[1] - right.offset]
    relax = [left.relaxation("D"), right.relaxation("D")]
    feed = [relax[0] * left.polarization, relax[1] * right.polarization]
    decays = dot_decays(experiment.sides, experiment.uniform)
    turning = magnitude(segment.exchange)
    for drive, field in zip(segment.drive, fields, strict=True):
        turning = turning + (drive * drive + field * field) ** 0.5
    norm = turning + 1.5 * (relax[0] + relax[1]) + decays[0] + decays[1]
    weights = [*segment.drive, *fields, segment.exchange, *relax, *feed, *decays]
    return Generator(weights, _TABLES[experiment.uniform], turning, norm)
