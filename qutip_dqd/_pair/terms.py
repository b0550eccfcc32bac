"""The terms of `equations` as matrices, and the quicker ways that are known for them."""

from functools import cache
from typing import Any

import numpy as np

from .._experiment import pauli
from .._experiment.pauli import ONE, X, Y, Z
from .._kernel import choice
from .._linear.table import Angles, Table
from .._linear.terms import Terms
from .._support.arrays import Array, Real, joint_shape, nonzero, shape_of
from . import compiled, equations
from .decays import TINY
from .equations import SpinRates


class SpinTerms(Terms):
    """The terms of the pair's 16 components, or of the 4 of an independent spin.

    Their order is the exchange, and then each spin's `SpinRates`. A frame has one angle about z for
    each spin.
    """

    def __init__(self, spins: int, uniform: bool, on_kernel: bool, is_seeded: bool) -> None:
        self._is_seeded = is_seeded
        self.spins, self.uniform, self.on_kernel = spins, uniform, on_kernel
        # One spin alone is the second, beside a partner whose index is ONE.
        sides, kept = (0, 1)[-spins:], slice(4**spins)
        pair = [_matrix("exchange", None, uniform)]
        pair += [_matrix(name, side, uniform) for side in sides for name in SpinRates._fields]
        super().__init__(np.ascontiguousarray(np.array(pair)[:, kept, kept]))

    def vectors(self, state: Array, side: int) -> Array:
        """Return `state` (4, 4, ...) as vectors (count, size, ...), of the pair or one `side`."""
        if self.spins == 2:
            return state.reshape(1, 16, *state.shape[2:])
        return state if side else state.swapaxes(0, 1)

    def state(self, vectors: Array, side: int) -> Array:
        """Undo `vectors`."""
        if self.spins == 2:
            return vectors.reshape(4, 4, *vectors.shape[2:])
        return self.vectors(vectors, side)

    def _by_spin(self, vectors: Array) -> Array:
        return vectors.reshape(len(vectors), *[4] * self.spins, *vectors.shape[2:])

    def rotate(self, vectors: Array, angles: Angles) -> Array:
        if not any(map(nonzero, angles)):
            return vectors
        turned = pauli.rotate_spins(self._by_spin(vectors), angles, 1)
        return turned.reshape(*vectors.shape[:2], *turned.shape[1 + self.spins :])

    def rotation_matrices(self, angles: Angles) -> Array:
        factors, *more = (
            np.stack(np.broadcast_arrays(1.0, np.cos(a), np.sin(a)), -1) for a in angles
        )
        if more:
            factors = factors[..., :, None] * more[0][..., None, :]
        parts = pauli.PAIR_ROTATION_PARTS if more else pauli.ROTATION_PARTS
        matrices = factors.reshape(-1, len(parts)) @ parts.reshape(len(parts), -1)
        return matrices.reshape(*factors.shape[: -self.spins], self.size, self.size)

    def is_kernel_worthwhile(self, numpy_seconds: float) -> bool:
        return self.on_kernel or choice.is_worthwhile(numpy_seconds, repeatable=self._is_seeded)

    def shortcut(self, table: Table, rotations: Angles, vectors: Array) -> Array | None:
        if table.length == 1 and not table.maps and table.weights:
            exchange, *rest = table.weights
            rates = [SpinRates(*rest[first : first + 6]) for first in range(0, len(rest), 6)]
            if not (nonzero(exchange) or any(nonzero(r.x) or nonzero(r.y) for r in rates)):
                return self.rotate(self._idle(rates, table.duration, vectors), rotations)
        if self.on_kernel and compiled.suits(table, rotations):
            return compiled.propagate(table, rotations, self.uniform, vectors)
        return None

    def _idle(self, rates: list[SpinRates], time: Real, vectors: Array) -> Array:
        """Let the spins precess and decay, in closed form."""
        vectors = self.rotate(vectors, tuple([r.z * time if nonzero(r.z) else 0.0 for r in rates]))
        decays = [rate for r in rates for rate in (r.relaxation, r.pumping, r.dephasing)]
        if not any(map(nonzero, decays)):
            return vectors

        out = np.empty(vectors.shape[:2] + joint_shape(vectors.shape[2:], shape_of(time, *decays)))
        out[...] = vectors
        # Flips reach the partner's coherences only where the baths are independent.
        partner = slice(ONE, Z + 1) if self.uniform else slice(None)
        for axis, r in enumerate(rates, 1):
            spin = np.moveaxis(self._by_spin(out), (axis, 0), (0, self.spins))
            flips, polarization = r.relaxation * time, r.pumping / np.maximum(r.relaxation, TINY)
            spin[Z, partner] *= np.exp(-flips)
            spin[Z, partner] -= np.expm1(-flips) * polarization * spin[ONE, partner]
            if not self.uniform:
                spin[Y : X + 1] *= np.exp(-r.dephasing * time)
        if self.uniform:
            out[:, pauli.COHERENT.ravel()] *= np.exp(-rates[0].dephasing * time)
        return out


spin_terms = cache(SpinTerms)


def _matrix(name: str, side: int | None, uniform: bool) -> Array:
    """Return a term's matrix, by applying the equations to each of the pair's 16 components."""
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
