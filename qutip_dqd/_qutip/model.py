"""One experiment as plain QuTiP objects, for users' own scripts.

The experiment is a row of *pieces*, the times between two switches. A piece has collapse operators,
or *jumps*, and terms of H. A term is a unit operator, a `Product`, and its coefficient, a `Wave`.
The 36 levels are nine places of the electrons times four spin states, with both in the dots first.

A wave is a function of time. Its `amplitude` bounds its magnitude, and if `gated` it is zero
outside the time from its `start` to its `stop`. A jump is √rate · operator. It `opens` so long
after the release, or for None always acts. An *instant* piece takes no time, and has Kraus
operators in place of H. A `frame` is by how much each spin's axes rotate faster than its
``larmor``.

`device` has the physical parameters, `steps` is the protocol, and `state` is the spins' initial
state, or None for the default. `rwa` makes the rotating-wave approximation. `build` writes the
Lindblad equation in the "lab" frame, or in the one "rotating" with each spin's resonance frequency,
its ``larmor``. A side's `offset` adds to that frequency. `T2_star` is a spread of it from run to
run, and `noise` is classical noise in time. `prepare` checks all these, and gives an `Experiment`,
with the batch `shape` and the `state` as Pauli components. It is `released` if the electrons leave
the dots after the last timed step. ``timing.periods`` gives each piece's period, or the reason why
one has none.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import qutip

from .._experiment import basis, pauli
from .._experiment.device import Device
from .._experiment.sides import has_T2_star
from .._experiment.states import StateLike
from .._experiment.steps import Steps
from .._support import checks
from .._timeline.experiment import Experiment, prepare
from . import operators, timing
from .jumps import Jump, OpenPiece, open_pieces
from .model_options import solver_options
from .operators import Product, Term
from .waves import Wave, steady

# QuTiP drops matrix entries below 1e-14, so a slower rate than this stays a separate coefficient.
_SMALLEST_ENTRY = 1e-9
# A state is pure if its second eigenvalue is below this, which is rounding.
_IMPURITY = 1e-12
_INSTANT = "a Rotation, Measure, Reset or Operation, which takes no time and so is no Hamiltonian"


class _Operators:
    """A field that refuses to be read where a step that takes no time would be missing from it."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type) -> Any:
        """Return the stored operators. None marks them as missing, and is an error."""
        if instance is None:
            # That tells `dataclass` that the field has no default.
            raise AttributeError(self._name)
        value = vars(instance)[self._name]
        if value is None:
            raise ValueError(
                f"there is no {self._name} for {_INSTANT}. Go through the model's segments: where "
                "s.kraus is not None, apply it as sum(k @ rho @ k.dag() for k in s.kraus), and "
                "elsewhere run s.H and s.c_ops from s.start to s.stop. A Pulse can replace a "
                "Rotation"
            )
        return value

    def __set__(self, instance: object, value: Any) -> None:
        vars(instance)[self._name] = value


@dataclass(frozen=True, eq=False, repr=False)
class ModelSegment:
    """The operators between two switching times.

    Attributes
    ----------
    start, stop : float
        On the protocol's clock, which `H` uses too. The last segment stops at inf.
    H : Qobj or QobjEvo
        A ``Qobj`` wherever it is constant.
    c_ops : list
        The collapse operators.
    kraus : list of Qobj or None
        For a `Rotation`, `Measure`, `Reset` or `Operation`, the operators K of ρ → Σ K ρ K†, which
        averages over a measurement's results. Such a segment takes no time, and asking for its `H`
        or `c_ops` is an error.
    unitary : Qobj or None
        That operator, where there is only one, as for a `Rotation`.
    """

    start: float
    stop: float
    H: _Operators = _Operators()
    c_ops: _Operators = _Operators()
    unitary: qutip.Qobj | None = None
    kraus: list[qutip.Qobj] | None = None

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # Format 2 has only the unitary.
        unitary = fields.get("unitary")
        vars(self).update({"kraus": None if unitary is None else [unitary]} | fields)

    def __repr__(self) -> str:
        if self.kraus is not None:
            what = "a rotation" if len(self.kraus) == 1 else f"{len(self.kraus)} Kraus operators"
            return f"<ModelSegment: {what} at {self.start:.6g}>"
        return f"<ModelSegment: {self.start:.6g} to {self.stop:.6g}, {len(self.c_ops)} c_ops>"


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What `build` returns. Operators have dims ``[9, 2, 2]``, or ``[2, 2]`` with ``dots_only``.

    Attributes
    ----------
    H, c_ops
        The Hamiltonian and the collapse operators of the whole protocol, switched in time. With
        a step that takes no time, such as a `Rotation` or a `Measure`, there are none, and asking
        for them is an error.
    rho0 : Qobj
        The density matrix at time 0, where ``tlist`` must begin.
    psi0 : Qobj or None
        The same state as a ket, for ``mcsolve``; None if it is mixed.
    options : dict
        Options for ``mesolve`` under which no pulse is stepped over. They reach 1e-6 while each
        switching time, times the rates that it switches, is below about 1e5. Past that, the
        clock's rounding shows: run `segments` one by one, which is also much faster.
    mc_options : dict
        The same for ``mcsolve``. Without them QuTiP places jumps only to an absolute time, which
        biases a device in seconds.
    segments : list of ModelSegment
        The same operators, one piece at a time.
    """

    H: _Operators = _Operators()
    c_ops: _Operators = _Operators()
    rho0: qutip.Qobj  # type: ignore[misc]
    psi0: qutip.Qobj | None  # type: ignore[misc]
    options: dict[str, Any]  # type: ignore[misc]
    mc_options: dict[str, Any]  # type: ignore[misc]
    segments: list[ModelSegment]  # type: ignore[misc]
    #: The period of each segment, or the reason why there is none. Older saved models lack it.
    _periods: tuple[float | None, ...] | str = "this model holds no periods: build it again"

    @property
    def timing(self) -> dict[str, Any]:
        """The arguments ``switches`` and ``period`` of `analytic.mesolve`, for `H` and `c_ops`.

        A piece with a smooth envelope counts as one period. If one is periodic only in the other
        frame, as a detuned pulse without the RWA is, asking is an error that names that frame.

        Examples
        --------
        >>> device = dqd.Device(rabi=1, larmor=np.pi)
        >>> dqd.build(device, [dqd.Pulse("left", duration=50)], rwa=False).timing
        {'switches': (50.0,), 'period': (1.0, None)}
        """
        if isinstance(self._periods, str):
            raise ValueError(f"there is no timing, since {self._periods}")
        switches = tuple(segment.start for segment in self.segments[1:])
        return {"switches": switches, "period": self._periods}

    def __repr__(self) -> str:
        count, levels = len(self.segments[-1].c_ops), self.rho0.shape[0]
        return f"<Model: {levels} levels, {count} c_ops, {len(self.segments)} segments>"


def build(
    device: Device,
    steps: Steps,
    state: StateLike = None,
    *,
    rwa: bool = True,
    frame: str = "rotating",
    dots_only: bool = False,
) -> Model:
    """Return one unbatched experiment as QuTiP operators, in the device's unit of time.

    Parameters
    ----------
    device, steps, state, rwa, frame
        As for `solve`. ``T2_star`` and ``noise`` are averages over runs, which no set of operators
        describes, so it is refused.
    dots_only
        Give operators on the two spins alone, for steps with no `Release`. QuTiP's ``steadystate``,
        ``spectrum`` and ``propagator`` need that, since the other 32 levels are then cut off.

    Examples
    --------
    >>> import qutip
    >>> m = dqd.build(dqd.Device(rabi=1, tunnel_rate=2, exit_rate=5), dqd.turnstile(np.pi / 2, 0))
    >>> result = qutip.mesolve(m.H, m.rho0, [0, 20], m.c_ops, options=m.options)
    >>> round(float(qutip.expect(dqd.projector("X↑X↓"), result.final_state)), 6)
    0.25
    """
    experiment = prepare(device, steps, state, rwa=rwa, frame=frame)
    checks.unbatched("build", experiment.shape)
    if experiment.noise:
        raise ValueError(
            f"build needs noise=None, got {device.noise}: that is an average over runs, not an "
            "operator. Use solve(..., method='mesolve'), or build device.replace(noise=None)"
        )
    if has_T2_star(experiment.sides):
        raise ValueError(
            f"build needs T2_star=None, got {device.T2_star}: that noise is an average over runs, "
            "not an operator. Use solve(..., method='mesolve'), or average your own runs over "
            "device.replace(T2_star=None, offset=...), with offsets of deviation √2/T2_star"
        )
    if checks.flag("dots_only", dots_only) and experiment.released:
        raise ValueError(
            "dots_only=True needs steps with no Release, after which the electrons leave the dots"
        )
    return _model(experiment, frame, _Space(dots_only))


def _model(experiment: Experiment, frame: str, space: _Space) -> Model:
    """Return the model of a checked experiment, in the "rotating" or the "lab" `frame`."""
    frames = _frames(experiment)
    offsets = experiment.sides[0].offset, experiment.sides[1].offset
    pieces = [space.restricted(piece) for piece in open_pieces(experiment)]
    stops = [piece.start for piece in pieces[1:]] + [math.inf]
    # H is the Zeeman terms, which always act, plus the terms of the current piece.
    zeeman = operators.zeeman_terms(offsets, frames[frame])
    terms = [operators.piece_terms(piece.terms, offsets, frames[frame]) for piece in pieces]

    segments = []
    for piece, piece_terms, stop in zip(pieces, terms, stops, strict=True):
        if piece.is_instant:
            unitary, kraus = space.instant(piece, frames[frame])
            segments.append(
                ModelSegment(piece.start, stop, H=None, c_ops=None, unitary=unitary, kraus=kraus)
            )
        else:
            H, c_ops = space.hamiltonian(zeeman + piece_terms), space.collapses(piece.jumps)
            segments.append(ModelSegment(piece.start, stop, H, c_ops))
    states = space.initial_states(experiment)  # (rho0, psi0)
    options = solver_options(pieces, terms)  # for mesolve and for mcsolve
    if any(piece.is_instant for piece in pieces):
        reason = f"one step is {_INSTANT}: go through the model's segments"
        return Model(None, None, *states, *options, segments, reason)  # with no H and no c_ops

    def waves(number: int, frame_name: str) -> list[Wave]:
        """Return the coefficients of one piece in a frame."""
        in_frame = terms[number]
        if frame_name != frame:
            in_frame = operators.piece_terms(pieces[number].terms, offsets, frames[frame_name])
        return [wave for _, wave in in_frame]

    other_frame = next((name for name in frames if name != frame), None)
    periods = timing.periods([pieces[0].start, *stops], frame, other_frame, waves)
    # For the whole protocol, each piece's coefficients are zero outside its time.
    switched = [
        (product, replace(wave, stop=stop, gated=True))
        for piece_terms, stop in zip(terms, stops, strict=True)
        for product, wave in piece_terms
    ]
    H = space.hamiltonian(zeeman + switched)
    # The last piece has all the jumps. The release is at the end of the timed steps.
    c_ops = space.collapses(pieces[-1].jumps, release=float(experiment.end))
    return Model(H, c_ops, *states, *options, segments, periods)


def _frames(experiment: Experiment) -> dict[str, tuple[float, float]]:
    """Return by how much each frame's frequencies exceed the spins' `larmor`."""
    left, right = (side.larmor for side in experiment.sides)
    if left is None or right is None:
        return {"rotating": (0.0, 0.0)}
    return {"rotating": (0.0, 0.0), "lab": (-float(left), -float(right))}


class _Space(NamedTuple):
    """Makes QuTiP's objects on all 36 levels, or on the four in the dots."""

    dots_only: bool

    @property
    def dims(self) -> list[int]:
        return [2, 2] if self.dots_only else basis.DIMS

    def restricted(self, piece: OpenPiece) -> OpenPiece:
        """Leave out the jumps that do not act on these levels."""
        if not self.dots_only:
            return piece
        return piece._replace(jumps=[jump for jump in piece.jumps if jump.operator.in_dots])

    def operator(self, product: Product) -> qutip.Qobj:
        return product.on_spins() if self.dots_only else product.qobj()

    def instant(
        self, piece: OpenPiece, frame: tuple[float, float]
    ) -> tuple[qutip.Qobj | None, list[qutip.Qobj]]:
        """Return an instant map's unitary, if it has one, and its Kraus operators."""
        kraus = operators.kraus(piece.terms, frame)
        kraus = kraus if self.dots_only else [qutip.qeye(9) & K for K in kraus]
        return kraus[0] if len(kraus) == 1 else None, kraus

    def hamiltonian(self, terms: Iterable[Term]) -> qutip.Qobj | qutip.QobjEvo:
        """Return the sum of the terms, as a ``Qobj`` if it is constant."""
        constant, varying = qutip.qzero(self.dims, dtype="csr"), []
        for product, wave in terms:
            if wave.constant and wave.amplitude > _SMALLEST_ENTRY:
                constant += wave(0.0) * self.operator(product)
            else:
                varying.append([self.operator(product), wave])
        return qutip.QobjEvo([constant, *varying]) if varying else constant

    def collapses(
        self, jumps: list[Jump], release: float | None = None
    ) -> list[qutip.Qobj | qutip.QobjEvo]:
        """Return collapse operators: always on, or switched on in their time after `release`."""
        c_ops = []
        for jump in jumps:
            wave, operator = steady(math.sqrt(jump.rate)), self.operator(jump.operator)  # constant
            if release is not None and jump.opens is not None and release + jump.opens > 0:
                wave = replace(wave, start=release + jump.opens, gated=True)
            is_plain = wave.constant and jump.rate > _SMALLEST_ENTRY
            c_ops.append(wave(0.0) * operator if is_plain else qutip.QobjEvo([[operator, wave]]))
        return c_ops

    def initial_states(self, experiment: Experiment) -> tuple[qutip.Qobj, qutip.Qobj | None]:
        """Return the density matrix, and the same as a ket if it is pure."""
        # `outside` pads the four levels in the dots with zeros for all later ones.
        rho, outside = pauli.to_matrix(experiment.state), (0, math.prod(self.dims) - 4)
        weights, vectors = np.linalg.eigh(rho)
        ket = qutip.Qobj(np.pad(vectors[:, -1], outside), dims=[self.dims, [1] * len(self.dims)])
        matrix = qutip.Qobj(np.pad(rho, outside), dims=[self.dims] * 2)
        return matrix, ket if weights[-2] < _IMPURITY else None
