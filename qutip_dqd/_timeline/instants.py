"""Steps that take no time, as linear maps of the spin pair's state in the step's frame.

Each is stated twice: by Kraus operators for QuTiP, and by its Pauli transfer matrix for the fast
paths. That acts on the row of Pauli components r, as r → r · matrix. One spin has the components
ONE, Z, Y and X, and the pair their 16 products. Sides are 0 (left) and 1 (right), and ``...`` in a
shape is the batch.

`sides` are the spins that a step acts on, and `spins` those that are being solved: (0, 1) for the
pair, or one of them. A matrix has the `size` 16 or 4 accordingly. The pair's basis is ↑↑, ↑↓, ↓↑,
↓↓.

A step's *frame* rotates about z, faster than each spin's Larmor frequency by its `shift`. A
measurement measures `what`, a key of `_PROJECTORS`. Its `error_0` and `error_1` are the chances to
misread a true 0 and 1, as a side's `readout_error_up` and `readout_error_down` are for ↑ and ↓. Its
*feedback*, `then`, is the steps that follow if 1 is read.
"""

from functools import cache, reduce
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from .._experiment import basis, pauli
from .._experiment.instant_steps import Operation
from .._experiment.pauli import ONE, X, Y, Z
from .._experiment.sides import Sides
from .._support.arrays import Array, Real, joint_shape, nonzero, shape_of


class Instant(Protocol):
    """The numbers of such a step, as a named tuple. Its arrays join the batch.

    Tuples are compared by their fields alone, so no two of these classes have equally many.
    """

    @property
    def sides(self) -> tuple[int, ...]:
        """The spins that it acts on."""

    @property
    def is_local(self) -> bool:
        """Whether it is one map on each spin, so that independent spins stay independent."""

    @property
    def is_axial(self) -> bool:
        """Whether it commutes with rotating both spins about z by one angle."""

    def steers(self, side: int) -> bool | Array:
        """Return, for each member, whether it fails to commute with rotating a spin about z."""

    def transfer(self, spins: tuple[int, ...]) -> Array:
        """Return the Pauli transfer matrix of `spins`: (4, 4, ...) for one, or (16, 16, ...)."""

    def kraus(self) -> list[Array]:
        """Return one member's operators K (4, 4), with ρ → Σ K ρ K†."""


def on_both(left: Array, right: Array) -> Array:
    """Return the map (16, 16, ...) of the pair, from one (4, 4, ...) for each spin."""
    both = np.einsum("ac...,bd...->abcd...", left, right)
    return both.reshape(16, 16, *joint_shape(left.shape[2:], right.shape[2:]))


def _on_sides(single: Array, sides: tuple[int, ...], spins: tuple[int, ...]) -> Array:
    """Return the map on `spins` that is `single` (4, 4, ...) on each of the `sides`."""
    maps = [single if k in sides else np.eye(4) for k in spins]
    return on_both(*maps) if len(maps) == 2 else maps[0]


def _kraus_on_sides(single: list[Array], sides: tuple[int, ...]) -> list[Array]:
    """Return the pair's Kraus operators, from those (2, 2) that each of the `sides` has."""
    left, right = (single if k in sides else [np.eye(2)] for k in (0, 1))
    return [np.kron(a, b) for a in left for b in right]


def _transfer(kraus: Array) -> Array:
    """Return map[a, b] = Σ tr(σb K σa K†)/4 for the pair's operators K (count, 4, 4)."""
    K = kraus[:, None]  # (count, 1, 4, 4)
    mapped_products = (K @ pauli.PRODUCTS @ K.conj().swapaxes(2, 3)).sum(axis=0)  # (16, 4, 4)
    return pauli.from_matrix(mapped_products).reshape(16, 16).T / 4


class RotationMap(NamedTuple):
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
        matrix, sin = np.zeros((4, 4, *shape_of(self.angle))), np.sin(self.angle)
        matrix[ONE, ONE] = matrix[axis, axis] = 1
        matrix[first, first] = matrix[second, second] = np.cos(self.angle)
        matrix[first, second], matrix[second, first] = sin, -sin
        return _on_sides(matrix, self.sides, spins)

    def kraus(self) -> list[Array]:
        sigma = pauli.SINGLE[Z if self.about_z else X]
        unitary = np.cos(self.angle / 2) * np.eye(2) - 1j * np.sin(self.angle / 2) * sigma
        return _kraus_on_sides([unitary], self.sides)


def in_rotated_frame(instants: list[Instant], sides: tuple[int, ...], angle: Real) -> list[Instant]:
    """Return `instants` with the x axis of some `sides` moved to the azimuth `angle`."""
    if not nonzero(angle):
        return instants
    return [
        RotationMap(sides, -angle, about_z=True),
        *instants,
        RotationMap(sides, angle, about_z=True),
    ]


class Preparation(NamedTuple):
    """The numbers of a `Reset`, to ↑ (`spin` 0) or to ↓ (1)."""

    sides: tuple[int, ...]
    spin: int

    @property
    def is_local(self) -> bool:
        return True

    @property
    def is_axial(self) -> bool:
        return True

    def steers(self, side: int) -> bool:
        return False

    def transfer(self, spins: tuple[int, ...]) -> Array:
        single = np.zeros((4, 4))
        single[ONE, ONE], single[ONE, Z] = 1, 1 - 2 * self.spin
        return _on_sides(single, self.sides, spins)

    def kraus(self) -> list[Array]:
        kets = np.eye(2)
        return _kraus_on_sides([np.outer(kets[self.spin], ket) for ket in kets], self.sides)


class Channel(NamedTuple):
    """An `Operation`. It is held whole, since an array in this tuple would join the batch."""

    operation: Operation

    @property
    def sides(self) -> tuple[int, ...]:
        return 0, 1

    @property
    def is_local(self) -> bool:
        return False

    @property
    def is_axial(self) -> bool:
        return False

    def steers(self, side: int) -> bool:
        return True

    def transfer(self, spins: tuple[int, ...]) -> Array:
        return _transfer(self.operation.channel)

    def kraus(self) -> list[Array]:
        return list(self.operation.channel)


#: For each measurement, the projector on its result 0.
_PROJECTORS = {
    "left": np.diag([1.0, 1, 0, 0]),
    "right": np.diag([1.0, 0, 1, 0]),
    "parity": np.diag([1.0, 0, 0, 1]),
    "singlet": basis.SPIN_PROJECTORS["singlet"],
}
#: And the sides that it looks at.
_MEASURED = {"left": (0,), "right": (1,), "parity": (0, 1), "singlet": (0, 1)}


@cache
def _projections(what: str, spins: tuple[int, ...]) -> Array:
    """Return the maps (size, size, 2) of ρ → PρP, for the true results 0 and 1."""
    if what in ("left", "right"):
        singles = np.zeros((4, 4, 2))  # for the one spin, with P = (1 ± σz)/2
        singles[ONE, ONE] = singles[Z, Z] = 0.5
        singles[ONE, Z] = singles[Z, ONE] = [0.5, -0.5]
        return _on_sides(singles, _MEASURED[what], spins)
    zero = _PROJECTORS[what]
    return np.stack([_transfer(projector[None]) for projector in (zero, np.eye(4) - zero)], axis=2)


class Measurement(NamedTuple):
    """The numbers of a `Measure`. With the projectors P_0 and P_1, its map is

    ρ → Σ_r weights[r] · F_r(Σ_s p(r | s) P_s ρ P_s)

    where p(r | s) is the chance to read the true result s as r. F_1 is `then`; F_0 does nothing.
    The weights (1, 1) average over the results. With (1, 0) or (0, 1) one result is kept, and the
    trace of the state is then its probability.
    """

    what: str
    #: None stands for the device's, until `on` has put that in.
    error_0: Real | None
    error_1: Real | None
    then: tuple[Instant, ...] = ()
    weights: tuple[Real, Real] = (1.0, 1.0)
    #: How fast the step's frame leaves the rotating one, in which `then` acts, and for how long.
    shift: tuple[Real, Real] = (0.0, 0.0)
    clock: Real = 0.0

    def on(self, sides: Sides, shift: tuple[Real, Real]) -> Self:
        """Return the measurement on a device, in a frame with this `shift`."""
        # The errors default to the device's for one spin, where 0 is ↑, and else to none.
        side = sides[_MEASURED[self.what][0]]
        is_one_spin = len(_MEASURED[self.what]) == 1
        up, down = (side.readout_error_up, side.readout_error_down) if is_one_spin else (0.0, 0.0)
        # The shift matters only to a spin that the feedback rotates about an axis other than z.
        left, right = (
            shift[k] if any(np.any(step.steers(k)) for step in self.then) else 0.0 for k in (0, 1)
        )
        return self._replace(
            error_0=up if self.error_0 is None else self.error_0,
            error_1=down if self.error_1 is None else self.error_1,
            shift=(left, right),
        )

    @property
    def follows_clock(self) -> bool:
        """Whether the map depends on when it acts, even in the step's frame."""
        return any(map(nonzero, self.shift))

    @property
    def sides(self) -> tuple[int, ...]:
        return tuple(
            sorted({*_MEASURED[self.what], *[k for step in self.then for k in step.sides]})
        )

    @property
    def is_local(self) -> bool:
        return len(self.sides) == 1

    @property
    def is_axial(self) -> bool:
        return all(step.is_axial for step in self.then)

    def steers(self, side: int) -> bool | Array:
        steers: bool | Array = self.what == "singlet"
        for step in self.then:
            steers = steers | step.steers(side)
        return steers

    def _chances(self, read: int) -> tuple[Real, Real]:
        """Return weights[r] · p(r | s) for the result r that is `read`, and for s = 0 and 1."""
        assert self.error_0 is not None
        assert self.error_1 is not None
        chances = (self.error_0, 1 - self.error_1) if read else (1 - self.error_0, self.error_1)
        return self.weights[read] * chances[0], self.weights[read] * chances[1]

    def _feedback(self) -> list[Instant]:
        """Return `then` as the step's frame sees it."""
        instants = list(self.then)
        for k in (0, 1):
            instants = in_rotated_frame(instants, (k,), self.shift[k] * self.clock)
        return instants

    def transfer(self, spins: tuple[int, ...]) -> Array:
        """Return the Pauli transfer matrix (size, size, ...) of the class's formula."""
        projections = _projections(self.what, spins)  # (size, size, s)
        with_feedback = projections
        if self.then:
            feedback = reduce(_composed, [step.transfer(spins) for step in self._feedback()])
            with_feedback = np.einsum("ijs,jk...->iks...", projections, feedback)
        total: Any = 0.0
        for read, maps in enumerate([projections, with_feedback]):
            chances = np.array(np.broadcast_arrays(*self._chances(read)))  # (s, ...)
            # The batch goes first for the sum, since the two results may have different batch axes.
            total = total + np.einsum("ijs...,s...->...ij", maps, chances)
        return np.moveaxis(total, (-2, -1), (0, 1))

    def kraus(self) -> list[Array]:
        """Return the operators √(weights[r] · p(r | s)) F_r P_s that are not zero, each (4, 4)."""
        projectors = _PROJECTORS[self.what], np.eye(4) - _PROJECTORS[self.what]
        if_zero, if_one = (
            [chance**0.5 * P for chance, P in zip(self._chances(read), projectors, strict=True)]
            for read in (0, 1)
        )
        for step in self._feedback():
            if_one = [later @ earlier for earlier in if_one for later in step.kraus()]
        return [operator for operator in if_zero + if_one if operator.any()]


def _composed(first: Array, second: Array) -> Array:
    """Return the map (size, size, ...) of `first` and then `second`."""
    return np.einsum("ij...,jk...->ik...", first, second)


def restricted(instant: Instant, spins: tuple[int, ...]) -> Instant | None:
    """Return what a map does to `spins`, or None for nothing. For one spin, it must be local."""
    sides = tuple([k for k in instant.sides if k in spins])
    if sides and isinstance(instant, RotationMap | Preparation):
        return instant._replace(sides=sides)
    return instant if sides else None


def delayed(instant: Instant, delay: Real) -> Instant:
    """Return the map of the same step when it comes later."""
    if isinstance(instant, Measurement) and instant.follows_clock:
        return instant._replace(clock=instant.clock + delay)
    return instant
