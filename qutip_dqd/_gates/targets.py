"""The gate that was meant, and how close a propagator comes to it.

A propagator is held as its `images` (..., 16, 16): in each row, the Pauli components of what one
Pauli product has become. The process fidelity is linear in them, Σᵢⱼ weightsᵢⱼ · imagesᵢⱼ.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
import qutip

from .._experiment import pauli
from .._support import checks
from .._support.arrays import Array, Shape, components_last, padded

SIDES = ("left", "right")
_SWAP = np.eye(4)[[0, 2, 1, 3]]
#: In the order ↑↑, ↑↓, ↓↑, ↓↓.
GATES = {
    "identity": np.eye(4),
    "cz": np.diag([1.0, 1, 1, -1]),
    "cnot": np.eye(4)[[0, 1, 3, 2]],
    "swap": _SWAP,
    "sqrt_swap": ((1 + 1j) * np.eye(4) + (1 - 1j) * _SWAP) / 2,
}
#: As columns, the Pauli products halved and column-stacked: a unitary change of basis.
STACKED = pauli.PRODUCTS.swapaxes(1, 2).reshape(16, 16).T / 2


def rotation(axis: str, angle: float) -> Array:
    """Return exp(−i · angle · σ/2) for one spin."""
    sigma = pauli.SINGLE["1zyx".index(axis)]
    return math.cos(angle / 2) * np.eye(2) - 1j * math.sin(angle / 2) * sigma


_TURNS = {"{}": math.pi, "{}180": math.pi, "{}90": math.pi / 2, "-{}90": -math.pi / 2}
ONE_QUBIT_GATES = {
    "identity": np.eye(2),
    **{name.format(axis): rotation(axis, turn) for name, turn in _TURNS.items() for axis in "xyz"},
    "h": np.array([[1, 1], [1, -1]]) / math.sqrt(2),
    "s": rotation("z", math.pi / 2),
    "t": rotation("z", math.pi / 4),
}


class Target(NamedTuple):
    """A gate on both spins or on one, or a batch of them."""

    #: (..., 4, 4). A gate on one spin leaves the other alone.
    unitary: Array
    #: The side of the one qubit that counts; None for both.
    side: int | None
    free_z: bool

    @classmethod
    def checked(cls, gate: Any, free_z: Any, qubit: Any) -> Self:
        """Return the target that the arguments of `gate_fidelity` describe."""
        free_z = checks.flag("free_z", free_z)
        if qubit is None:
            return cls(_checked_gate(gate, GATES, 4), None, free_z)
        side = SIDES.index(checks.choice("qubit, unless it is None,", qubit, SIDES))
        own = _checked_gate(gate, ONE_QUBIT_GATES, 2)
        return cls(np.kron(np.eye(2), own) if side else np.kron(own, np.eye(2)), side, free_z)

    @property
    def shape(self) -> Shape:
        """The batch shape."""
        return self.unitary.shape[:-2]

    @property
    def levels(self) -> int:
        """d, the number of levels that the gate acts on."""
        return 4 if self.side is None else 2

    @property
    def weights(self) -> Array:
        """(..., 16, 16): the ideal gate's images, over d²."""
        weights = _images(self.unitary) / self.levels**2
        if self.side is None:
            return weights
        # The other spin starts fully mixed and is traced out, so only its component 1 counts.
        counts = np.indices((4, 4))[1 - self.side].ravel() == pauli.ONE
        return weights * np.outer(counts, counts)

    def angles(self, images: Array) -> Array:
        """Return (..., 2): the best z rotation of each spin after the propagator."""
        return _best_turns(images.swapaxes(-1, -2) @ self.weights)[1]

    def fidelity(self, images: Array) -> Array:
        """Return the average gate fidelity, (d F_process + 1)/(d + 1)."""
        if self.free_z:
            process, _ = _best_turns(images.swapaxes(-1, -2) @ self.weights)
        else:
            process = np.einsum("...ij,...ij", self.weights, images)
        return (self.levels * process + 1) / (self.levels + 1)

    def fidelity_and_slope(self, images: Array) -> tuple[Array, Array]:
        """Return the fidelity, and its derivative (..., 16, 16) by the images."""
        weights = self.weights
        if self.free_z:
            # At their best, a change of the angles has no effect in first order.
            angles = np.moveaxis(self.angles(images), -1, 0)
            unit = np.eye(16).reshape(4, 4, 16, *padded((), angles.ndim - 1))
            undone = pauli.rotate(unit, *angles).reshape(16, 16, -1)
            weights = weights @ components_last(undone, 2).reshape(*angles.shape[1:], 16, 16)
        slope = weights * (self.levels / (self.levels + 1))
        return np.einsum("...ij,...ij", slope, images) + 1 / (self.levels + 1), slope


def _checked_gate(gate: Any, names: dict[str, Array], size: int) -> Array:
    other = 'For a gate on one spin, give qubit="left" or qubit="right"'
    if size == 2:
        other = "For a gate on both spins, leave out qubit"
    if isinstance(gate, str):
        if gate not in names and gate in GATES | ONE_QUBIT_GATES:
            raise ValueError(f"gate must act on {size} levels, got {gate!r}. {other}")
        return names[checks.choice(f"gate, unless it is a {size} × {size} unitary,", gate, names)]
    unitary = as_matrices("gate", gate)
    if unitary.shape[-2:] != (size, size) or not unitary.size:
        raise ValueError(
            f"gate must be a name or a unitary (..., {size}, {size}), got shape {unitary.shape}. "
            f"{other}"
        )
    check_unitary("gate", unitary)
    return unitary


def check_unitary(name: str, matrices: Array) -> None:
    """Refuse `matrices` (..., n, n) unless each is unitary."""
    gap = np.abs(matrices @ matrices.conj().swapaxes(-1, -2) - np.eye(matrices.shape[-1])).max()
    if not gap <= 1e-6:
        raise ValueError(f"{name} must be unitary, got one whose U U† is {gap:.3g} from 1")


def as_matrices(name: str, value: Any) -> Array:
    """Return matrices as a complex array, from arrays, a ``Qobj`` or nested lists of those."""
    if isinstance(value, qutip.Qobj):
        return (qutip.to_super(value) if value.issuper else value).full()
    try:
        if isinstance(value, list | tuple):
            return np.array([as_matrices(name, item) for item in value])
        array = np.asarray(checks.bare(name, value, checks.NUMBER))
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iufc":
        raise TypeError(
            f"{name} must be a Qobj or a rectangular array of numbers, got {checks.brief(value)}"
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got NaN or inf in it")
    return array.astype(complex)


def _images(unitary: Array) -> Array:
    """Return (..., 16, 16): in each row, the components of U σ U† for one Pauli product σ."""
    superoperator = np.einsum("...ij,...kl->...ikjl", unitary.conj(), unitary)
    superoperator = superoperator.reshape(*unitary.shape[:-2], 16, 16)
    return (STACKED.conj().T @ superoperator @ STACKED).real.swapaxes(-1, -2)


def _best_turns(overlap: Array) -> tuple[Array, Array]:
    """Return the largest Σᵢⱼ overlapᵢⱼ · turnᵢⱼ over z rotations, and their angles (..., 2).

    For a given angle α on the left, the sum is p + q cos β + r sin β in the right angle β, at
    best p + √(q² + r²). That leaves a search over α: a grid, and a climb from its highest peaks.
    """
    parts = (pauli.PAIR_ROTATION_PARTS.reshape(9, 256) @ overlap.reshape(-1, 256).T).reshape(
        3, 3, -1
    )
    fixed, cosine, sine = parts[:, :, None]

    def height(alpha: Array) -> Array:
        p, q, r = fixed + cosine * np.cos(alpha) + sine * np.sin(alpha)
        return p + np.sqrt(q * q + r * r)

    grid = np.linspace(0, 2 * math.pi, 48, endpoint=False)
    values = height(grid[:, None])
    is_peak = (values >= np.roll(values, 1, axis=0)) & (values >= np.roll(values, -1, axis=0))
    alpha = grid[np.argsort(np.where(is_peak, -values, np.inf), axis=0)[:3]]
    best = height(alpha)
    # A parabola through three points finds a smooth peak far more finely than their spacing.
    for spacing in (grid[1], 2e-2, 2e-3, 1e-4):
        below, above = height(alpha - spacing), height(alpha + spacing)
        bend = np.maximum(2 * best - below - above, 1e-300)
        trial = alpha + spacing * np.clip((above - below) / 2, -2 * bend, 2 * bend) / bend
        value = height(trial)
        alpha, best = np.where(value > best, trial, alpha), np.maximum(value, best)

    def partner(parts: Array, angle: Array) -> Array:
        _, q, r = parts[0] + parts[1] * np.cos(angle) + parts[2] * np.sin(angle)
        # Adding 0 turns −0.0 into 0.0, so that an angle which does not matter is 0.
        return np.arctan2(r + 0.0, q + 0.0)

    beta = partner(parts, np.take_along_axis(alpha, best.argmax(axis=0)[None], axis=0)[0])
    angles = np.stack([partner(parts.swapaxes(0, 1), beta), beta], axis=-1)
    return best.max(axis=0).reshape(overlap.shape[:-2]), angles.reshape(*overlap.shape[:-2], 2)
