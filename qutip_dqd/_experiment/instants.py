"""Steps that take no time, as linear maps of the spin pair's state in the step's frame.

Each is stated twice: on Pauli components for the fast paths, and by Kraus operators for QuTiP.
"""

from typing import NamedTuple, Protocol

import numpy as np

from .._support.arrays import Array, Real, joint_shape, shape_of
from . import pauli
from .pauli import ONE, X, Y, Z


class Instant(Protocol):
    """The numbers of such a step, as a named tuple. Its arrays join the batch."""

    @property
    def sides(self) -> tuple[int, ...]:
        """The spins that it acts on."""

    @property
    def is_local(self) -> bool:
        """Whether it is one map on each spin, so that independent spins stay independent."""

    @property
    def is_axial(self) -> bool:
        """Whether it commutes with turning both spins about z by one angle."""

    def steers(self, side: int) -> bool | Array:
        """Return, for each member, whether it does more to a spin than turn it about z."""

    def transfer(self, spins: tuple[int, ...]) -> Array:
        """Return the map r → r · map on the components of `spins`: (4, 4, ...) or (16, 16, ...)."""

    def kraus(self) -> list[Array]:
        """Return one member's operators K (4, 4), with ρ → Σ K ρ K†."""


def on_both(left: Array, right: Array) -> Array:
    """Return the map (16, 16, ...) of the pair, from one (4, 4, ...) for each spin."""
    both = np.einsum("ac...,bd...->abcd...", left, right)
    return both.reshape(16, 16, *joint_shape(left.shape[2:], right.shape[2:]))


class Turn(NamedTuple):
    """The numbers of a `Rotation`: about z, or else about the x axis of the step's frame."""

    sides: tuple[int, ...]
    angle: Real
    about_z: bool

    @property
    def is_local(self) -> bool:
        return True

    @property
    def is_axial(self) -> bool:
        return self.about_z

    def steers(self, side: int) -> bool | Array:
        return side in self.sides and not self.about_z and self.angle != 0

    def transfer(self, spins: tuple[int, ...]) -> Array:
        axis, first, second = (Z, X, Y) if self.about_z else (X, Y, Z)
        turned, sin = np.zeros((4, 4, *shape_of(self.angle))), np.sin(self.angle)
        turned[ONE, ONE] = turned[axis, axis] = 1
        turned[first, first] = turned[second, second] = np.cos(self.angle)
        turned[first, second], turned[second, first] = sin, -sin
        maps = [turned if k in self.sides else np.eye(4) for k in spins]
        return on_both(*maps) if len(maps) == 2 else maps[0]

    def kraus(self) -> list[Array]:
        sigma = pauli.SINGLE[Z if self.about_z else X]
        unitary = np.cos(self.angle / 2) * np.eye(2) - 1j * np.sin(self.angle / 2) * sigma
        return [np.kron(*[unitary if k in self.sides else np.eye(2) for k in (0, 1)])]
