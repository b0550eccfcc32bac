"""The double dot with the charge state (0, 2): a thin model over the solvers for any system."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._any_system.solver import mesolve
from .._any_system.steady import steadystate
from .._experiment import basis, pauli, states
from .._experiment.device import Parameter
from .._experiment.pair import Pair, both
from .._support import checks, progress, resources
from .._support.arrays import Array, Real, Shape, Tile, nonzero, plain, shape_of
from .._support.tiling import TILE, in_tile, tiles
from .._support.values import Value
from . import charge_terms
from .charge_terms import DETUNING, DRIVE, PAIRS, S02, Weighted

_RANGES = {
    "tunnel_coupling": checks.NON_NEGATIVE,
    "larmor": checks.FINITE,
    "transverse": checks.FINITE._replace(words="a finite real or complex number"),
    "rate_in": checks.NON_NEGATIVE,
    "rate_out": checks.NON_NEGATIVE,
    "inelastic": checks.NON_NEGATIVE,
    "T1": checks.LIFETIME,
    "polarization": checks.SIGNED_FRACTION,
}
_PER_SIDE = ("larmor", "transverse", "T1", "polarization")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DoubleDot(Value):
    """Two spins that can tunnel into one dot as a singlet, and from there into a lead.

    The seven levels are those of `LABELS`: ↑↑, ↑↓, ↓↑, ↓↓ with one electron in each dot; S02, with
    both in the right dot; and ↑, ↓ with one electron, in the right dot. With the singlet S and the
    charge detuning ε::

        H = −½ Σ_k (Re transverse_k σx_k + Im transverse_k σy_k + larmor_k σz_k) − ε |S02⟩⟨S02|
            + (|S02⟩⟨S| (tunnel_coupling + i spin_orbit · σ_L) + h.c.)

    The units are those of a `Device`: ħ = 1, frequencies are angular, and all share one unit of
    time. Each number may be an array, and all arrays broadcast to one batch shape.

    Parameters
    ----------
    tunnel_coupling
        t, half the splitting of S and S02 at ε = 0.
    larmor, transverse
        The field on each spin, as a splitting: along z, and as x + iy across it. Each may be a
        `Pair`. Fields from nuclei are a batch of both.
    spin_orbit
        The tunnelling that flips a spin, a vector (..., 3) along x, y and z.
    rate_in, rate_out
        The rates at which an electron of either spin enters the empty left dot, and at which one
        leaves from S02.
    inelastic
        The rate from S to S02 by phonons, whatever ε is.
    T1, polarization
        As for a `Device` with ``decoherence="local"``. Each may be a `Pair`.

    Examples
    --------
    >>> dot = dqd.charge.DoubleDot(tunnel_coupling=1, larmor=0.5)
    >>> dot.levels(0).round(12) + 0
    array([-1. , -0.5,  0. ,  0.5,  1. ])
    """

    tunnel_coupling: ArrayLike
    larmor: Parameter = 0.0
    transverse: Parameter = 0.0
    spin_orbit: ArrayLike = (0.0, 0.0, 0.0)
    rate_in: ArrayLike = 0.0
    rate_out: ArrayLike = 0.0
    inelastic: ArrayLike = 0.0
    T1: Parameter | None = math.inf
    polarization: Parameter = 1.0

    _ELSEWHERE = dict.fromkeys(
        ("epsilon", "detuning", "rabi", "frequency"),
        "its methods take the detuning and the drive, as in current(epsilon, rabi=, frequency=)",
    )

    def __post_init__(self) -> None:
        for name in _RANGES:
            value = getattr(self, name)
            if isinstance(value, Pair) and name in _PER_SIDE:
                sides = value._fields().items()
                self._set(name, Pair(*[_checked(name, one, f"{name}.{k}") for k, one in sides]))
            else:
                self._set(name, _checked(name, value, name))
        vector = checks.real_array("spin_orbit", self.spin_orbit, checks.FINITE)
        if vector.shape[-1:] != (3,):
            raise ValueError(
                f"spin_orbit must have x, y and z along its last axis, got the shape {vector.shape}"
            )
        self._set("spin_orbit", vector if vector.ndim > 1 else tuple(vector.tolist()))
        self._shape_with()

    @property
    def shape(self) -> Shape:
        """The batch shape; ``()`` for a single double dot."""
        return self._shape_with()

    def _shape_with(self, **arguments: Any) -> Shape:
        """Return the batch shape together with some of a method's checked `arguments`."""
        for name in _RANGES:
            value = getattr(self, name)
            sides = value._fields() if isinstance(value, Pair) else {}
            arguments |= {f"{name}.{k}": one for k, one in sides.items()} or {name: value}
        shapes = {name: shape_of(value) for name, value in arguments.items()}
        shapes["spin_orbit"] = np.shape(self.spin_orbit)[:-1]
        return checks.common_shape({name: shape for name, shape in shapes.items() if shape})

    def _terms(self, epsilon: Real) -> Weighted:
        sides = zip(both(self.transverse), both(self.larmor), strict=True)
        fields = [(across.real, across.imag, along) for across, along in sides]
        coupling: Any = self.tunnel_coupling
        terms = charge_terms.hamiltonian(coupling, np.asarray(self.spin_orbit), fields)
        return terms | {"epsilon": (epsilon, DETUNING)}

    def _jumps(self) -> Weighted:
        sides = zip(both(self.polarization), both(self.T1), strict=True)
        flips = [((1 + p) / 2 / T1, (1 - p) / 2 / T1) for p, T1 in sides]
        dot: Any = self
        return charge_terms.jumps(dot.rate_in, dot.rate_out, dot.inelastic, flips)

    def _matrices(self, epsilon: Real, tile: Tile = ()) -> Array:
        """Return H (..., 7, 7) for a tile of the batch."""
        terms = self._terms(epsilon).values()
        return np.asarray(sum(np.multiply.outer(in_tile(w, tile), matrix) for w, matrix in terms))

    def operators(self, epsilon: float) -> tuple[qutip.Qobj, list[qutip.Qobj]]:
        """Return ``H`` and ``c_ops`` on the seven levels, for QuTiP. There must be no batch.

        Examples
        --------
        >>> import qutip
        >>> dot = dqd.charge.DoubleDot(tunnel_coupling=1, rate_in=1, rate_out=2, T1=10)
        >>> rho = qutip.steadystate(*dot.operators(0))
        >>> bool(np.isclose(2 * rho[4, 4], dot.current(0)))
        True
        """
        detuning = checks.real("epsilon", epsilon, checks.FINITE)
        shape = self._shape_with(epsilon=detuning)
        checks.unbatched("operators", shape, "give single numbers in the DoubleDot and as epsilon")
        c_ops = [qutip.Qobj(np.sqrt(rate) * jump) for rate, jump in self._jumps().values()]
        return qutip.Qobj(self._matrices(detuning)), c_ops

    def levels(self, epsilon: ArrayLike) -> Array:
        """Return the five energies (..., 5) of two electrons at the detuning ε, in rising order."""
        detuning = checks.real("epsilon", epsilon, checks.FINITE)
        shape = self._shape_with(epsilon=detuning)
        out = resources.allocate("levels", (*shape, 5))
        with progress.watched("levels"):
            for tile in progress.each(list(tiles(shape, [(shape, TILE)]))):
                out[tile] = np.linalg.eigvalsh(self._matrices(detuning, tile)[..., PAIRS, PAIRS])
        return out

    def exchange(self, epsilon: ArrayLike) -> Real:
        """Return J = ε/2 + √(ε²/4 + t²), by which the lower singlet lies below T0 in equal fields.

        It is the ``exchange`` of a `Wait`, and has the batch shape.

        Examples
        --------
        >>> dqd.charge.DoubleDot(tunnel_coupling=2).exchange([-3, 0, 3])
        array([1., 2., 4.])
        """
        detuning = checks.real("epsilon", epsilon, checks.FINITE)
        out = resources.allocate("exchange", self._shape_with(epsilon=detuning))
        t = np.asarray(self.tunnel_coupling)
        larger = np.abs(detuning) / 2 + np.hypot(detuning / 2, t)
        # J(ε) J(−ε) = t², which spares the sum its cancellation far in (1, 1).
        out[...] = np.where(detuning < 0, t * (t / (larger + (larger == 0))), larger)
        return plain(out)

    def ramp(
        self, start: ArrayLike, stop: ArrayLike, duration: ArrayLike, state: states.StateLike
    ) -> Array:
        """Return the populations (..., 7) after ε has gone linearly from `start` to `stop`.

        The leads, inelastic tunnelling and spin flips act throughout.

        Parameters
        ----------
        start, stop, duration
            Each may be an array.
        state
            The spins, one in each dot, as for `solve`; or ``"S02"``; or a ``Qobj`` on the seven
            levels. Like the populations, it refers to those levels and not to eigenstates.

        Examples
        --------
        >>> dot = dqd.charge.DoubleDot(tunnel_coupling=1)
        >>> dot.ramp(-50, 50, [1, 100], "singlet")[:, 4].round(2)  # the population of S02
        array([0.05, 1.  ])
        """
        first = checks.real("start", start, checks.FINITE)
        last = checks.real("stop", stop, checks.FINITE)
        time = checks.real("duration", duration, checks.NON_NEGATIVE)
        initial, shares = _initial_states(state)
        shape = self._shape_with(start=first, stop=last, duration=time, state=shares[..., 0])
        out = resources.allocate("ramp", (*shape, 7))

        # Time is counted in durations, so that all members end together.
        H, c_ops, batch = charge_terms.for_solver(self._terms(first), self._jumps(), time)
        H.append([qutip.Qobj(DETUNING), lambda t, sweep: sweep * t])
        batch["sweep"] = np.asarray(time * (last - first))
        e_ops, out[...] = [qutip.fock_dm(7, level) for level in range(7)], 0
        with progress.watched("ramp"):
            for index, rho0 in progress.each(list(enumerate(initial))):
                result = mesolve(H, rho0, [0, 1], c_ops, e_ops=e_ops, batch=batch)
                out += shares[..., index, None] * np.stack(result.expect, axis=-1)[..., -1, :]
        return out.clip(0.0, 1.0, out=out)

    def current(
        self, epsilon: ArrayLike, *, rabi: ArrayLike = 0.0, frequency: ArrayLike | None = None
    ) -> Real:
        """Return the electrons per unit time in the steady state: ``rate_out`` times ρ_S02.

        It is 0 where a state that is blocked for ever can be reached.

        Parameters
        ----------
        epsilon
            The detuning. It may be an array, as may the others.
        rabi, frequency
            An ESR field, which adds rabi · cos(frequency · t) Σ_k σx_k to H, with no RWA. The
            current is then the mean over a period. `frequency` is angular.

        Examples
        --------
        >>> dot = dqd.charge.DoubleDot(
        ...     tunnel_coupling=1, larmor=dqd.Pair(5, 5.2), rate_in=1, rate_out=1
        ... )
        >>> dot.current(0, rabi=[0, 0.2], frequency=5).round(3)
        array([0.   , 0.004])
        """
        detuning = checks.real("epsilon", epsilon, checks.FINITE)
        drive = checks.real("rabi", rabi, checks.NON_NEGATIVE)
        speed = None if frequency is None else checks.real("frequency", frequency, checks.POSITIVE)
        if nonzero(drive) and speed is None:
            raise ValueError(
                "frequency must be a finite number > 0 where rabi is given, got None. It is the "
                "angular frequency of the ESR field, which is resonant near larmor"
            )
        shape = self._shape_with(epsilon=detuning, rabi=drive, frequency=speed)
        out = resources.allocate("current", shape)

        # Time is counted in radians of the drive, so that all members have one period.
        unit = 1 / speed if speed is not None and nonzero(drive) else 1.0
        H, c_ops, batch = charge_terms.for_solver(self._terms(detuning), self._jumps(), unit)
        if nonzero(drive):
            H.append([qutip.Qobj(DRIVE), lambda t, rabi: rabi * np.cos(t)])
            batch["rabi"] = np.asarray(unit * drive)
        with progress.watched("current"):
            # Blocked states make the steady state depend on the start: one unpolarized electron.
            occupied = steadystate(
                H,
                c_ops,
                e_ops=[qutip.fock_dm(7, S02)],
                batch=batch,
                period=math.tau if nonzero(drive) else None,
                rho0=(qutip.fock_dm(7, 5) + qutip.fock_dm(7, 6)) / 2,
            )
        out[...] = self.rate_out * occupied[..., 0].clip(0.0)
        return plain(out)


def _checked(name: str, value: Any, label: str) -> Any:
    """Return one side's value of the field `name`."""
    allowed = _RANGES[name]
    if name == "transverse" and not isinstance(value, tuple):
        value = checks.bare(label, value, allowed)
        with contextlib.suppress(ValueError):
            # A list that is not rectangular is refused below.
            value = np.asarray(value)
        if isinstance(value, np.ndarray) and value.dtype.kind == "c":
            x, y = (checks.real(label, part, allowed) for part in (value.real, value.imag))
            return checks.freeze(value) if value.ndim else complex(x, y)
    return math.inf if name == "T1" and value is None else checks.real(label, value, allowed)


def _initial_states(state: states.StateLike) -> tuple[list[qutip.Qobj], Array]:
    """Return some states on the seven levels, and their shares (..., states) in `state`."""
    if isinstance(state, str) and checks.choice("state", state, [*basis.SPIN_KETS, "S02"]) == "S02":
        state = qutip.basis(7, S02)
    if isinstance(state, qutip.Qobj) and state.shape in ((7, 1), (7, 7)):
        rho = states.require_state((qutip.ket2dm(state) if state.isket else state).full())
    else:
        rho = states.density_matrices(state)
    shape, count = rho.shape[:-2], math.prod(rho.shape[:-2])
    if count <= 16:
        shares = np.eye(count)
    else:
        # The result is linear in the state, so sixteen product states serve for any batch.
        components = pauli.from_matrix(rho)
        rho, shares = pauli.product_states()
        shares = np.einsum("pqab,ab...->...pq", shares, components)
    initial = [_on_seven_levels(own) for own in rho.reshape(-1, *rho.shape[-2:])]
    return initial, shares.reshape(*shape, len(initial))


def _on_seven_levels(rho: Array) -> qutip.Qobj:
    """Return a density matrix, or if it is pure its ket, which is far quicker to solve."""
    weights, kets = np.linalg.eigh(rho)
    state = kets[:, -1] if np.abs(weights[:-1]).max() < 1e-14 else rho
    return qutip.Qobj(np.pad(state, (0, 7 - len(rho))))
