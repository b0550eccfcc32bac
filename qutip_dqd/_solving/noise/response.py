"""How the spins respond to each source of noise, to first order and with no decay.

Seen from the frame that follows the noise-free evolution, a noise η(t) that multiplies the
operator B turns the spins by exp(−i Σ φ_a σ_a / 2), with φ_a = ∫ η(t) B_a(t) dt. The σ_a are the 3
Pauli matrices of one spin, or the 15 products of the pair.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._experiment import pauli
from ..._experiment.noise import OFFSETS
from ..._experiment.pauli import X, Y, Z
from ..._experiment.pieces import Pieces, Smooth
from ..._support import progress
from ..._support.arrays import Array
from .slices import Slices

# Pairs of a frequency and a matrix element that are handled at once.
_CHUNK = 2**18


class Response:
    """The noise-free evolution of some `spins` through slices.

    What changes within a slice, such as a second carrier, is taken at its middle. The
    counter-rotating half of a drive is left out.
    """

    def __init__(self, slices: Slices, spins: tuple[int, ...]) -> None:
        self._starts, self._durations = slices.starts[:-1], slices.durations[:-1]
        self._basis = pauli.PRODUCTS[1:] if len(spins) == 2 else pauli.SINGLE[1:]
        # For each spin, its three Pauli matrices.
        sigma = dict.fromkeys(spins, pauli.SINGLE)
        if len(spins) == 2:
            sigma = {0: pauli.PRODUCTS[::4], 1: pauli.PRODUCTS[:4]}

        def summed(value: Callable[[Pieces, int], Any], axis: int) -> Any:
            columns = {k: slices.column(lambda table: value(table, k)) for k in spins}  # noqa: B023
            return sum(columns[k][:, None, None] * sigma[k][axis] / 2 for k in spins)

        # The operator that each source multiplies, in each slice's frame.
        self._operators = {OFFSETS[k]: -sigma[k][Z] / 2 for k in spins}
        # Re D σx + Im D σy is D* σ+ and its adjoint.
        raising = summed(lambda table, k: np.conj(_drive(table, k)), X)
        raising = np.triu(raising)
        self._operators["drive"] = raising + raising.conj().swapaxes(1, 2)
        hamiltonian = self._operators["drive"] + summed(lambda t, k: t.shift[k] - t.offset[k], Z)
        if len(spins) == 2:
            product = sum(sigma[0][axis] @ sigma[1][axis] for axis in (X, Y, Z)) / 4
            self._operators["exchange"] = slices.column(_exchange)[:, None, None] * product
            hamiltonian = hamiltonian + self._operators["exchange"]

        # The angles by which each eigenstate turns in each slice.
        exponent = hamiltonian * self._durations[:, None, None]
        self._angles, self._states = np.linalg.eigh(exponent)

        def into_eigenstates(time: Callable[[Pieces], Any]) -> Array:
            turn = summed(lambda table, k: table.frame_angles(time(table))[k], Z)
            return _adjoint(self._states) * np.exp(-1j * np.einsum("nii->ni", turn))[:, None]

        enter, leave = into_eigenstates(lambda t: t.start), into_eigenstates(lambda t: t.stop)
        steps = _adjoint(leave) @ (np.exp(-1j * self._angles)[..., None] * enter)
        for where, table in slices.between(0, len(slices)):
            for index in np.flatnonzero(np.broadcast_to(table.order, table.length) >= 0).tolist():
                instant: Any = table.row(index).instant
                unitary, own = instant.kraus()[0], where.start + index
                if len(spins) == 1:
                    unitary = instant._replace(sides=(1,)).kraus()[0][:2, :2]
                turned = _adjoint(self._states[own]) @ unitary @ self._states[own]
                steps[own] = _adjoint(leave[own]) @ turned @ enter[own]
        # From the state at time 0 to each slice's eigenstates at its start.
        self._reached = enter @ _products_before(steps)

    def _elements(self, source: str) -> tuple[Array, Array]:
        """Return B between each slice's eigenstates, and by how much each element turns in it."""
        elements = _adjoint(self._states) @ self._operators[source] @ self._states
        return elements, self._angles[:, :, None] - self._angles[:, None]

    def means(self, source: str) -> Array:
        """Return the mean of each B_a over each slice, (slices, a)."""
        elements, turns = self._elements(source)
        seen = _adjoint(self._reached) @ (elements * _mean_phase(turns)) @ self._reached
        flat = self._basis.reshape(len(self._basis), -1)
        return (seen.reshape(len(seen), -1) @ flat.conj().T).real * (2 / seen.shape[-1])

    def transform(self, source: str, frequencies: Array) -> Array:
        """Return ∫ B_a(t) exp(2πift) dt over all slices, (frequencies, a)."""
        elements, turns = self._elements(source)
        out = np.zeros((len(frequencies), len(self._basis)), complex)
        speeds, size = 2 * np.pi * frequencies[:, None, None], elements.shape[-1]
        at_once = max(_CHUNK // (size**2 * max(len(frequencies), 16)), 1)
        for first in progress.each(range(0, len(elements), at_once)):
            own = slice(first, first + at_once)
            reached, durations = self._reached[own, None], self._durations[own, None]
            # The share of each element in each B_a, (slices, elements, a).
            shares = (reached @ self._basis @ _adjoint(reached)).conj() * elements[own, None]
            shares = shares.reshape(len(shares), -1, size**2).swapaxes(1, 2) * (2 / size)
            phases = _mean_phase(speeds * durations + turns[own].reshape(-1, size**2))
            phases *= durations * np.exp(1j * speeds * self._starts[own, None])
            out += phases.reshape(len(out), -1) @ shares.reshape(-1, out.shape[1])
        return out


def _height(table: Pieces, smooth: Smooth | None) -> Any:
    """Return an envelope that is a function, at the middle of each slice."""
    if smooth is None or not smooth.duration:
        return 1.0
    fractions = np.clip((table.start + table.duration / 2 - smooth.start) / smooth.duration, 0, 1)
    function: Any = smooth.envelope.function
    return np.vectorize(function, [complex])(fractions)


def _drive(table: Pieces, side: int) -> Any:
    middle = table.start + table.duration / 2
    return table.drive[side] + sum(
        tone.drive[side] * _height(table, tone.smooth) * np.exp(1j * tone.frequency * middle)
        for tone in table.tones
        if not tone.counter_rotating
    )


def _exchange(table: Pieces) -> Any:
    return table.exchange + sum(r.exchange * np.real(_height(table, r.smooth)) for r in table.ramps)


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def _mean_phase(turn: Array) -> Array:
    """Return the mean of exp(iθ) as θ goes from 0 to `turn`."""
    return np.exp(0.5j * turn) * np.sinc(turn / (2 * np.pi))


def _products_before(steps: Array) -> Array:
    """Return, for each of the matrices, the product of all earlier ones, the latest leftmost."""
    out = np.empty_like(steps)
    out[0] = np.eye(steps.shape[-1])
    if pairs := len(steps) // 2:
        joined = steps[1::2] @ steps[: 2 * pairs : 2]
        out[::2] = _products_before(np.concatenate([joined, steps[2 * pairs :]]))
        out[1::2] = steps[: 2 * pairs : 2] @ out[: 2 * pairs : 2]
    return out
