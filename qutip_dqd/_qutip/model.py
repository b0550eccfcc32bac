"""One experiment as plain QuTiP objects, for users' own scripts."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import qutip

from .._experiment import basis, pauli
from .._experiment.device import Device
from .._experiment.experiment import Experiment, prepare
from .._experiment.sides import is_noisy
from .._experiment.states import StateLike
from .._experiment.steps import Steps
from .._support import checks
from . import operators
from .model_options import solver_options
from .operators import Jump, Product, Wave

# QuTiP drops matrix entries below 1e-14, so a slower rate than this stays a separate coefficient.
_SMALLEST_ENTRY = 1e-9


class _Operators:
    """A field that refuses to be read where a `Rotation` would be missing from it."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type) -> Any:
        if instance is None:
            # That tells `dataclass` that the field has no default.
            raise AttributeError(self._name)
        value = vars(instance)[self._name]
        if value is None:
            raise ValueError(
                f"there is no {self._name} for a Rotation, which takes no time and so is no "
                "Hamiltonian. Go through the model's segments: where s.unitary is not None, apply "
                "it as s.unitary @ rho @ s.unitary.dag(), and elsewhere run s.H and s.c_ops from "
                "s.start to s.stop. Or use a Pulse in its place"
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
    unitary : Qobj or None
        For a `Rotation`, the operator to apply. Such a segment takes no time, and asking for its
        `H` or `c_ops` is an error.
    """

    start: float
    stop: float
    H: _Operators = _Operators()
    c_ops: _Operators = _Operators()
    unitary: qutip.Qobj | None = None

    def __repr__(self) -> str:
        if self.unitary is not None:
            return f"<ModelSegment: a rotation at {self.start:.6g}>"
        return f"<ModelSegment: {self.start:.6g} to {self.stop:.6g}, {len(self.c_ops)} c_ops>"


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What `build` returns. All operators have dims ``[9, 2, 2]``.

    Attributes
    ----------
    H, c_ops
        The Hamiltonian and the collapse operators of the whole protocol, switched in time. With
        a `Rotation` among the steps there are none, and asking for them is an error.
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
        The same operators, one stretch at a time.
    """

    H: _Operators = _Operators()
    c_ops: _Operators = _Operators()
    rho0: qutip.Qobj  # type: ignore[misc]
    psi0: qutip.Qobj | None  # type: ignore[misc]
    options: dict[str, Any]  # type: ignore[misc]
    mc_options: dict[str, Any]  # type: ignore[misc]
    segments: list[ModelSegment]  # type: ignore[misc]

    def __repr__(self) -> str:
        count = len(self.segments[-1].c_ops)
        return f"<Model: 36 levels, {count} c_ops, {len(self.segments)} segments>"


def build(
    device: Device,
    steps: Steps,
    state: StateLike = None,
    *,
    rwa: bool = True,
    frame: str = "rotating",
) -> Model:
    """Return one unbatched experiment as QuTiP operators, in the device's unit of time.

    Parameters
    ----------
    device, steps, state, rwa, frame
        As for `solve`. ``T2_star`` is an average over runs, which no one set of operators
        describes, so it is refused.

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
    if is_noisy(experiment.sides):
        raise ValueError(
            f"build needs T2_star=None, got {device.T2_star}: that noise is an average over runs, "
            "not an operator. Use solve(..., method='mesolve'), or average your own runs over "
            "device.replace(T2_star=None, offset=...), with offsets of deviation √2/T2_star"
        )
    sides: Any = experiment.sides
    shifts = (-sides[0].larmor, -sides[1].larmor) if frame == "lab" else (0.0, 0.0)
    stretches = operators.stretches(experiment)
    terms = [operators.hamiltonian(experiment, stretch.piece, shifts) for stretch in stretches]
    stops = [stretch.start for stretch in stretches[1:]] + [math.inf]
    zeeman = terms[-1]
    switched = [
        (product, replace(wave, stop=stop, gated=True))
        for own, stop in zip(terms, stops, strict=True)
        for product, wave in own[len(zeeman) :]
    ]
    rho0, psi0 = _initial_states(experiment)
    options, mc_options = solver_options(stretches, terms)
    segments = [
        ModelSegment(s.start, stop, None, None, qutip.qeye(9) & operators.rotation(s.piece, shifts))
        if s.rotates
        else ModelSegment(s.start, stop, _hamiltonian(own), [_collapse(jump) for jump in s.jumps])
        for s, own, stop in zip(stretches, terms, stops, strict=True)
    ]
    H = c_ops = None
    if not any(stretch.rotates for stretch in stretches):
        H = _hamiltonian(zeeman + switched)
        c_ops = [_collapse(jump, float(experiment.end)) for jump in stretches[-1].jumps]
    return Model(H, c_ops, rho0, psi0, options, mc_options, segments)


def _hamiltonian(terms: Iterable[tuple[Product, Wave]]) -> qutip.Qobj | qutip.QobjEvo:
    constant, varying = qutip.qzero(basis.DIMS, dtype="csr"), []
    for product, wave in terms:
        if wave.constant and wave.amplitude > _SMALLEST_ENTRY:
            constant += wave(0.0) * product.qobj()
        else:
            varying.append([product.qobj(), wave])
    return qutip.QobjEvo([constant, *varying]) if varying else constant


def _collapse(jump: Jump, release: float | None = None) -> qutip.Qobj | qutip.QobjEvo:
    """Return a collapse operator: always on, or switched on in its time after `release`."""
    wave = operators.steady(math.sqrt(jump.rate))
    if release is not None and jump.opens is not None and release + jump.opens > 0:
        wave = replace(wave, start=release + jump.opens, gated=True)
    if wave.constant and jump.rate > _SMALLEST_ENTRY:
        return wave(0.0) * jump.operator.qobj()
    return qutip.QobjEvo([[jump.operator.qobj(), wave]])


def _initial_states(experiment: Experiment) -> tuple[qutip.Qobj, qutip.Qobj | None]:
    rho = np.zeros((36, 36), complex)
    rho[:4, :4] = pauli.to_matrix(experiment.state)
    weights, vectors = np.linalg.eigh(rho[:4, :4])
    ket = qutip.Qobj(np.pad(vectors[:, -1], (0, 32)), dims=[basis.DIMS, [1, 1, 1]])
    return qutip.Qobj(rho, dims=[basis.DIMS] * 2), ket if weights[-2] < 1e-12 else None
