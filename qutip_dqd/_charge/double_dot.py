"""The double dot with the charge state (0, 2): a Lindblad equation on seven levels.

`DoubleDot` checks the parameters, and hands the equation to `analytic.mesolve` and
`analytic.steadystate`. In shapes, (...) is the batch: the broadcast shape of all parameters. A
*member* is one entry of it, and a *tile* a box of members, as one slice for each axis. A *term* is
a weight (...) and the matrix (7, 7) that it multiplies, and a *segment* is the time between two
waypoints of the detuning ε.

A field may be a `Pair` of a left and a right value, and `both` gives the two in any case.
``checks.real`` returns a float or a read-only array within a range, and `plain` makes an array of
no axes a float. ``resources.allocate`` returns an empty array unless it is too large. `progress`
lets a long call be stopped. `ScaledEquation` writes the terms as the solvers' ``H``, ``c_ops`` and
``batch``, in a time in which each segment lasts 1. Its ``term`` is weights[..., k] times a matrix
in segment k, and with ``is_ramp`` also times the time since that segment began.

`levels` diagonalises H. `ramp` and `pulse` solve the Lindblad equation in time, and `current` finds
its steady state. A *state* is the initial one: a name such as "singlet", a ket or a density
matrix of the two spins; "S02"; or a Qobj on the seven levels. ``T1`` is the relaxation time of a
spin, and ``polarization`` the ⟨σz⟩ to which it relaxes. `DETUNING` is the matrix −|S02⟩⟨S02|, and
`DRIVE` is Σ_k σx_k.

`mesolve` and `steadystate` take QuTiP's arguments, and also ``batch``, the arrays of the
coefficients' parameters by name; ``switches``, the times at which the operators change; and
``period``, after which they repeat. ``checks.freeze`` makes an array read-only, and ``_set`` sets a
field of the frozen dataclass.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._any_system.solver import mesolve
from .._any_system.steady import steadystate
from .._experiment.device import Parameter
from .._experiment.pair import batch_shapes, both, checked_per_side
from .._experiment.states import StateLike
from .._support import checks, progress, resources
from .._support.arrays import Array, Real, Shape, Tile, nonzero, plain
from .._support.tiling import TILE, in_tile, tiles
from .._support.values import Value
from . import charge_terms, initial_states
from .charge_terms import DETUNING, DRIVE, LEVELS, ONE_ELECTRON, S02, TWO_ELECTRONS, Terms
from .scaled_equation import ScaledEquation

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
#: The fields that may be a `Pair`.
_PER_SIDE = ("larmor", "transverse", "T1", "polarization")
#: |n⟩⟨n| for each level n.
_PROJECTORS = [qutip.fock_dm(LEVELS, level) for level in range(LEVELS)]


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

    # What `Value` tells a user who gives one of these as a field.
    _ELSEWHERE = dict.fromkeys(
        ("epsilon", "detuning", "rabi", "frequency"),
        "its methods take the detuning and the drive, as in current(epsilon, rabi=, frequency=)",
    )

    def __post_init__(self) -> None:
        """Check each field, and replace it by a number, a read-only array, or a `Pair` of such."""
        for name in _RANGES:
            value, check = getattr(self, name), partial(_checked, name)
            if name in _PER_SIDE:
                # This checks the value, or each side of a `Pair`, as check(label, value).
                self._set(name, checked_per_side(name, value, check))
            else:
                self._set(name, check(name, value))
        vector = checks.real_array("spin_orbit", self.spin_orbit, checks.FINITE)
        if vector.shape[-1:] != (3,):
            raise ValueError(
                f"spin_orbit must have x, y and z along its last axis, got the shape {vector.shape}"
            )
        self._set("spin_orbit", vector if vector.ndim > 1 else tuple(vector.tolist()))
        self._shape_with()  # It refuses arrays that do not broadcast.

    @property
    def shape(self) -> Shape:
        """The batch shape; ``()`` for a single double dot."""
        return self._shape_with()

    def _shape_with(self, **arguments: Any) -> Shape:
        """Return the shape to which the fields and a method's checked `arguments` broadcast."""
        fields = {name: getattr(self, name) for name in _RANGES}
        fields["spin_orbit"] = np.asarray(self.spin_orbit)[..., 0]  # (...), from (..., 3)
        return checks.common_shape(batch_shapes(arguments | fields))

    def _hamiltonian(self, epsilon: Real | None = None) -> Terms:
        """Return the terms of H. With no `epsilon`, that of the detuning is left out."""
        sides = zip(both(self.transverse), both(self.larmor), strict=True)
        fields = [(transverse.real, transverse.imag, larmor) for transverse, larmor in sides]
        coupling: Any = self.tunnel_coupling
        terms = charge_terms.hamiltonian(coupling, np.asarray(self.spin_orbit), fields)
        return terms if epsilon is None else terms | {"epsilon": (epsilon, DETUNING)}

    def _jumps(self) -> Terms:
        """Return the jumps, each as its rate and its matrix."""
        sides = zip(both(self.polarization), both(self.T1), strict=True)
        flip_rates = [((1 + p) / 2 / T1, (1 - p) / 2 / T1) for p, T1 in sides]  # to ↑, to ↓
        dot: Any = self
        return charge_terms.jumps(dot.rate_in, dot.rate_out, dot.inelastic, flip_rates)

    def _matrices(self, epsilon: Real, tile: Tile = ()) -> Array:
        """Return H (..., 7, 7) for the members in a `tile` of the batch; by default for all."""
        terms = self._hamiltonian(epsilon).values()
        parts = [np.multiply.outer(in_tile(weight, tile), matrix) for weight, matrix in terms]
        return np.asarray(sum(parts))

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
            # At most `TILE` members at once, to bound the memory.
            for tile in progress.each(list(tiles(shape, [(shape, TILE)]))):
                H = self._matrices(detuning, tile)
                out[tile] = np.linalg.eigvalsh(H[..., TWO_ELECTRONS, TWO_ELECTRONS])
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
        at_positive = np.abs(detuning) / 2 + np.hypot(detuning / 2, t)  # J(|ε|)
        # For ε < 0 the formula's two terms cancel, so J(−|ε|) = t² / J(|ε|) is used there.
        at_negative = t * (t / np.where(at_positive == 0, 1, at_positive))
        out[...] = np.where(detuning < 0, at_negative, at_positive)
        return plain(out)

    def ramp(
        self, start: ArrayLike, stop: ArrayLike, duration: ArrayLike, state: StateLike
    ) -> Array:
        """Return the populations (..., 7) after ε has gone linearly from `start` to `stop`.

        It is `pulse` with two waypoints.

        Parameters
        ----------
        start, stop, duration
            Each may be an array.
        state
            As for `pulse`.

        Examples
        --------
        >>> dot = dqd.charge.DoubleDot(tunnel_coupling=1)
        >>> dot.ramp(-50, 50, [1, 100], "singlet")[:, 4].round(2)  # the population of S02
        array([0.05, 1.  ])
        """
        arguments = {
            "start": checks.real("start", start, checks.FINITE),
            "stop": checks.real("stop", stop, checks.FINITE),
            "duration": checks.real("duration", duration, checks.NON_NEGATIVE),
        }
        # One segment: each becomes (..., 1).
        starts, stops, durations = (np.expand_dims(value, -1) for value in arguments.values())
        return self._after_segments("ramp", arguments, starts, stops, durations, state)

    def pulse(self, times: ArrayLike, detunings: ArrayLike, state: StateLike) -> Array:
        """Return the populations (..., 7) after ε has gone linearly from waypoint to waypoint.

        The leads, inelastic tunnelling and spin flips act throughout.

        Parameters
        ----------
        times, detunings
            The waypoints, two or more, along the last axis of each. Other axes join the batch. The
            times must not fall, and a time that repeats makes ε jump.
        state
            The state at the first time: the spins, one in each dot, as for `solve`; or ``"S02"``;
            or a ``Qobj`` on the seven levels. Like the populations, it refers to those levels and
            not to eigenstates.

        Examples
        --------
        A jump to the anticrossing, where S02 becomes S and returns in the time π/t:

        >>> dot = dqd.charge.DoubleDot(tunnel_coupling=1)
        >>> times = [[0, 0, np.pi / 4], [0, 0, np.pi]]
        >>> dot.pulse(times, [50, 0, 0], "S02")[:, 4].round(9)
        array([0.5, 1. ])
        """
        times, detunings = _checked_waypoints(times, detunings)  # (..., waypoints)
        arguments = {"times[..., 0]": times[..., 0], "detunings[..., 0]": detunings[..., 0]}
        starts, stops = detunings[..., :-1], detunings[..., 1:]
        return self._after_segments("pulse", arguments, starts, stops, np.diff(times), state)

    def _after_segments(
        self,
        caller: str,
        arguments: dict[str, Any],
        starts: Array,
        stops: Array,
        durations: Array,
        state: StateLike,
    ) -> Array:
        """Return the populations (..., 7) after ε has gone from each of `starts` to its stop.

        `starts`, `stops` and `durations` are (..., segments). For messages, `caller` names the
        public method, and `arguments` holds arrays with its arguments' batch shapes.
        """
        # Each member's state is a combination of a few `initial` ones, with the coefficients
        # (..., states). The populations are linear in it.
        initial, coefficients = initial_states.decomposed(state)
        shape = self._shape_with(**arguments, state=coefficients[..., 0])
        out = resources.allocate(caller, (*shape, LEVELS))

        # In the scaled time s, segment k lasts from k to k + 1 for every member of the batch, and
        # ε = start + (stop − start) (s − k). Each term of H is multiplied by the duration.
        equation = ScaledEquation(self._hamiltonian(), self._jumps(), durations)
        H = [
            *equation.H,
            equation.term("start", durations * starts, DETUNING),
            equation.term("sweep", durations * (stops - starts), DETUNING, is_ramp=True),
        ]
        segments = durations.shape[-1]
        switches = np.arange(1, segments)

        # `progress` lets a long call be stopped. Each of mesolve's `expect` is (..., 2 times).
        out[...] = 0
        with progress.watched(caller):
            for index, rho0 in progress.each(list(enumerate(initial))):
                result = mesolve(
                    H,
                    rho0,
                    [0, segments],
                    equation.c_ops,
                    e_ops=_PROJECTORS,
                    batch=equation.batch,
                    switches=switches,
                )
                populations = np.stack(result.expect, axis=-1)[..., -1, :]  # at the end, (..., 7)
                out += coefficients[..., index, None] * populations
        return out.clip(0.0, 1.0, out=out)  # Rounding may leave that range.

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
        omega = None if frequency is None else checks.real("frequency", frequency, checks.POSITIVE)
        is_driven = nonzero(drive)  # in any member
        if is_driven and omega is None:
            raise ValueError(
                "frequency must be a finite number > 0 where rabi is given, got None. It is the "
                "angular frequency of the ESR field, which is resonant near larmor"
            )
        shape = self._shape_with(epsilon=detuning, rabi=drive, frequency=omega)
        out = resources.allocate("current", shape)

        # Time is counted in radians of the drive, so that all members have the period 2π.
        time_unit = 1 / omega if is_driven and omega is not None else 1.0
        one_segment = np.expand_dims(time_unit, -1)  # its duration, (..., 1)
        equation = ScaledEquation(self._hamiltonian(detuning), self._jumps(), one_segment)
        # In the scaled time, the drive is rabi / frequency times cos t.
        if is_driven:
            equation.H.append([qutip.Qobj(DRIVE), lambda t, rabi: rabi * np.cos(t)])
            equation.batch["rabi"] = np.asarray(time_unit * drive)
        # Blocked states make the steady state depend on the start: one unpolarized electron.
        unpolarized = sum(_PROJECTORS[ONE_ELECTRON]) / 2
        with progress.watched("current"):
            population_S02 = steadystate(
                equation.H,
                equation.c_ops,
                e_ops=[_PROJECTORS[S02]],
                batch=equation.batch,
                period=math.tau if is_driven else None,
                rho0=unpolarized,
            )[..., 0]  # of (..., e_ops)
        out[...] = self.rate_out * population_S02.clip(min=0.0)  # Rounding may go below 0.
        return plain(out)


def _checked(name: str, label: str, value: Any) -> Any:
    """Return one side's `value` of the field `name`, checked. Errors call it `label`."""
    allowed = _RANGES[name]
    if name == "T1" and value is None:
        return math.inf
    # `checks.real` refuses a tuple, and says how to write a Pair.
    if name == "transverse" and not isinstance(value, tuple):
        value = checks.bare(label, value, allowed)  # without its unit
        array = checks.as_array(value)
        # A complex field x + iy is checked part by part.
        if array.dtype.kind == "c":
            x, y = (checks.real(label, part, allowed) for part in (array.real, array.imag))
            return checks.freeze(array) if array.ndim else complex(x, y)
    return checks.real(label, value, allowed)


def _checked_waypoints(times: ArrayLike, detunings: ArrayLike) -> tuple[Array, Array]:
    """Return the arguments of `DoubleDot.pulse` as arrays (..., waypoints), or refuse them."""
    times = checks.real_array("times", times, checks.FINITE)
    detunings = checks.real_array("detunings", detunings, checks.FINITE)
    if times.shape[-1:] != detunings.shape[-1:] or times.shape[-1:] in ((), (1,)):
        raise ValueError(
            "times and detunings must have equally many waypoints, two or more, along their last "
            f"axes, got the shapes {times.shape} and {detunings.shape}. For a batch, write "
            "np.stack(np.broadcast_arrays(first, second, ...), axis=-1)"
        )
    falls = np.diff(times) < 0
    if falls.any():
        earlier, later = times[..., :-1][falls][0], times[..., 1:][falls][0]
        raise ValueError(f"times must not fall along the last axis, got {later} after {earlier}")
    return times, detunings
