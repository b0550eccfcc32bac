"""The master equation of the spins as matrices, dv/dt = v · Σₖ wₖ Mₖ, and two shortcuts for it.

A vector holds the Pauli components of the pair, ⟨σa ⊗ σb⟩ at the index 4a + b, or the four of a
spin alone. Their order is 1, z, y, x. Vectors are (count, size, ...), where ``...`` is the batch.
In the *uniform* model every coherence of the pair decays at one rate, and in the other model each
spin has a bath of its own. A *table* is a row of pieces of time, each with its weights wₖ
and perhaps one of its instant `maps`; its `length` counts the pieces. A spin's `SpinRates` are its
angular velocity (x, y, z), `relaxation` = 1/T1, `pumping` = polarization/T1 and `dephasing` = 1/T2.

`ONE`, `Z`, `Y` and `X` are the indices of those components. A *coherence* is a component with an x
or a y, and ``pauli.COHERENT`` (4, 4) marks them. Side 0 is the first spin, and 1 the second. Each
function of `equations` adds one term's rate of change, for the components `r`, to the sum `out`.
`BLOCH_TERMS` are one spin's rotations and decay. `TINY` keeps a divisor from being zero, and
``compiled.suits`` tells whether the kernel is quicker for a table than NumPy.
"""

from functools import cache
from typing import Any

import numpy as np

from .._experiment import pauli
from .._experiment.pauli import ONE, X, Y, Z
from .._linear.table import Angles, Table
from .._linear.terms import Terms
from .._support.arrays import Array, Real, joint_shape, nonzero, shape_of
from . import compiled, equations
from .decays import TINY
from .equations import SpinRates


class SpinTerms(Terms):
    """The matrices Mₖ for so many `spins`, 1 or 2.

    Their order is the exchange, and then each spin's `SpinRates`. A frame has one angle about z for
    each spin. `on_kernel` says that the compiled kernel has been chosen, and `is_seeded` that the
    result must be reproducible to the last bit.
    """

    def __init__(self, spins: int, uniform: bool, on_kernel: bool, is_seeded: bool) -> None:
        self.spins, self.uniform = spins, uniform
        # One spin alone is the second, beside a partner whose index is ONE.
        sides, size = (0, 1)[-spins:], 4**spins
        of_pair = [_matrix("exchange", side=None, uniform=uniform)]
        of_pair += [_matrix(name, side, uniform) for side in sides for name in SpinRates._fields]
        super().__init__(np.array(of_pair)[:, :size, :size].copy(), on_kernel, is_seeded)

    def _by_spin(self, vectors: Array) -> Array:
        """Return `vectors` with an axis of length 4 for each spin."""
        return vectors.reshape(len(vectors), *[4] * self.spins, *vectors.shape[2:])

    def rotate(self, vectors: Array, angles: Angles) -> Array:
        """Return `vectors` with each spin rotated about z by its angle."""
        if not any(map(nonzero, angles)):
            return vectors
        # The spins' axes begin at the axis `first`, after that of the count.
        rotated = pauli.rotate_spins(self._by_spin(vectors), angles, first=1)
        return rotated.reshape(*vectors.shape[:2], *rotated.shape[1 + self.spins :])

    def rotation_matrices(self, angles: Angles) -> Array:
        """Return the rotation of each spin about z by its angle α, as (..., size, size)."""
        # One spin's rotation is a sum of three fixed matrices, its `parts`, times 1, cos α and
        # sin α. The pair has the nine Kronecker products of those.
        by_spin = [np.stack(np.broadcast_arrays(1.0, np.cos(a), np.sin(a)), -1) for a in angles]
        factors, parts = by_spin[0], pauli.ROTATION_PARTS
        if self.spins == 2:
            factors = by_spin[0][..., :, None] * by_spin[1][..., None, :]
            parts = pauli.PAIR_ROTATION_PARTS
        matrices = factors.reshape(-1, len(parts)) @ parts.reshape(len(parts), -1)
        return matrices.reshape(*factors.shape[: -self.spins], self.size, self.size)

    def shortcut(self, table: Table, rotations: Angles, vectors: Array) -> Array | None:
        """Solve one free wait in closed form, and other constant pieces on the compiled kernel.

        `rotations` are each spin's angles about z after each piece. None leaves the table to the
        general solvers.
        """
        if table.length == 1 and not table.maps and table.weights:
            exchange, *weights = table.weights
            count = len(SpinRates._fields)
            rates = [SpinRates(*weights[k * count : (k + 1) * count]) for k in range(self.spins)]
            if not (nonzero(exchange) or any(nonzero(r.x) or nonzero(r.y) for r in rates)):
                return self.rotate(self._free_wait(rates, table.duration, vectors), rotations)
        if self.on_kernel and compiled.suits(table, rotations):
            return compiled.propagate(table, rotations, self.uniform, vectors)
        return None

    def _free_wait(self, rates: list[SpinRates], time: Real, vectors: Array) -> Array:
        """Let the spins precess about z and decay, by the solution of Bloch's equations."""
        vectors = self.rotate(vectors, tuple([r.z * time if nonzero(r.z) else 0.0 for r in rates]))
        decays = [rate for r in rates for rate in (r.relaxation, r.pumping, r.dephasing)]
        if not any(map(nonzero, decays)):
            return vectors

        out = np.empty(vectors.shape[:2] + joint_shape(vectors.shape[2:], shape_of(time, *decays)))
        out[...] = vectors
        # In the uniform model, relaxation acts only where the partner has no coherence.
        partner = slice(ONE, Z + 1) if self.uniform else slice(None)
        for axis, r in enumerate(rates, 1):
            # A view with this spin's components first, and then its partner's.
            spin = np.moveaxis(self._by_spin(out), (axis, 0), (0, self.spins))
            lifetimes, equilibrium = r.relaxation * time, r.pumping / np.maximum(r.relaxation, TINY)
            spin[Z, partner] *= np.exp(-lifetimes)
            spin[Z, partner] -= np.expm1(-lifetimes) * equilibrium * spin[ONE, partner]
            if not self.uniform:
                spin[Y : X + 1] *= np.exp(-r.dephasing * time)
        if self.uniform:
            # All components with an x or a y decay at the one rate, which both spins list.
            out[:, pauli.COHERENT.ravel()] *= np.exp(-rates[0].dephasing * time)
        return out


spin_terms = cache(SpinTerms)


def _matrix(name: str, side: int | None, uniform: bool) -> Array:
    """Return the matrix of the rate `name` of one `side`, or with None that of the exchange.

    It comes from applying the equations, with that rate set to 1, to the pair's 16 unit vectors.
    """
    units: Any = np.eye(16).reshape(4, 4, 16)
    derivative: Any = np.zeros((4, 4, 16))
    if side is None:
        # The equations take half of the exchange.
        derivative = equations.exchange(half=0.5, r=units, out=derivative)
    else:
        rates = SpinRates(*[float(field == name) for field in SpinRates._fields])
        # The rates that hold where the partner is in a coherence.
        beside = equations.beside_coherence(rates, zero=0.0, half=0.5) if uniform else rates
        add_term = equations.second_spin if side else equations.first_spin
        for term in equations.BLOCH_TERMS:
            derivative = add_term(term, rates, beside, units, derivative)
    return np.reshape(derivative, (16, 16)).T  # (unit vector, component of its derivative)
