"""The steps as a two-qubit gate: their propagator, and its fidelity."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._experiment import pauli
from .._experiment.device import Device
from .._experiment.experiment import Experiment, prepare
from .._experiment.steps import Steps
from .._solving.probes import Probes
from .._solving.solver import choose
from .._support import checks, progress, resources
from .._support.arrays import Array, Real, Tile, in_tile, padded, plain, tiles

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
_STACKED = pauli.PRODUCTS.swapaxes(1, 2).reshape(16, 16).T / 2
# Pairs of a gate and a propagator that are compared at once, at some kB each.
_AT_ONCE = 512


def propagator(
    device: Device,
    steps: Steps,
    *,
    method: str | None = None,
    rwa: bool = True,
    progress_bar: progress.Bar = None,
) -> Array:
    """Return the map of the spin pair over all timed steps, in the rotating frame.

    It is averaged over all noise. A `Release` and readout errors play no part in it.

    Parameters
    ----------
    device, steps, method, rwa, progress_bar
        As for `outcomes`.

    Returns
    -------
    ndarray
        Complex, (..., 16, 16). It acts on column-stacked density matrices, as in QuTiP, and
        `as_qobj` makes it a superoperator.

    Examples
    --------
    >>> import qutip
    >>> swap = dqd.propagator(dqd.Device(rabi=1), [dqd.Wait(np.pi, exchange=1)])
    >>> bool(np.allclose(swap, qutip.to_super(qutip.gates.swap()).full()))
    True
    """
    experiment = prepare(device, steps, rwa=rwa)
    out = resources.allocate("propagator", (*experiment.shape, 16, 16), complex)

    def write(images: Array, tile: Tile) -> None:
        out[tile] = _STACKED @ images.swapaxes(-1, -2) @ _STACKED.conj().T

    with progress.watched("propagator", progress_bar):
        return _fill(out, write, experiment, method)


def _fill(
    out: Array, write: Callable[[Array, Tile], None], experiment: Experiment, method: str | None
) -> Array:
    """Have `write` fill `out` from each tile's propagators, which are in the form of `_images`."""
    probes = Probes(experiment)
    chosen = choose(experiment, method, coherences=True, vectors=probes.count)
    return chosen.of_propagators(out, probes, write)


def gate_fidelity(
    device: Device,
    steps: Steps,
    gate: str | ArrayLike | qutip.Qobj,
    *,
    free_z: bool = False,
    method: str | None = None,
    rwa: bool = True,
    progress_bar: progress.Bar = None,
) -> Real:
    """Return the average gate fidelity of the steps, (4 F_process + 1)/5.

    Parameters
    ----------
    device, steps, method, rwa, progress_bar
        As for `propagator`.
    gate
        A 4 × 4 unitary in the order ↑↑, ↑↓, ↓↑, ↓↓, as a ``Qobj`` or an array; unitaries
        (..., 4, 4), which join the batch; or ``"identity"``, ``"cz"``, ``"cnot"`` (the left spin
        controls, on ↓), ``"swap"`` or ``"sqrt_swap"``.
    free_z
        Whether to take the best z rotation of each spin after the steps, as a laboratory
        calibrates it.

    Returns
    -------
    float or ndarray
        With the batch shape.

    Examples
    --------
    >>> device = dqd.Device(rabi=1, larmor=dqd.Pair(1000, 1100))
    >>> steps = [dqd.Wait(2 * np.pi, exchange=1, envelope=dqd.cosine_edges(0.5))]
    >>> [round(dqd.gate_fidelity(device, steps, "cz", free_z=z), 4) for z in (False, True)]
    [0.4, 1.0]
    """
    experiment, unitary = prepare(device, steps, rwa=rwa), _checked_gate(gate)
    free_z = checks.flag("free_z", free_z)
    shape = checks.common_shape({"the experiment": experiment.shape, "gate": unitary.shape[:-2]})
    out = resources.allocate("gate_fidelity", shape)
    # Axes that only the gates have are no reason to solve the experiment again.
    solved = padded(experiment.shape, len(shape))
    state = experiment.state.reshape(4, 4, *padded((), len(shape)))
    experiment = replace(experiment, shape=solved, state=state)

    def write(images: Array, tile: Tile) -> None:
        served = tuple(cut if n > 1 else slice(None) for cut, n in zip(tile, solved, strict=True))
        own, gates = out[served] if served else out, _matrices_in(unitary, served)
        for inner in tiles(own.shape, [(own.shape, _AT_ONCE)]):
            own[inner] = _fidelity(_matrices_in(images, inner), _matrices_in(gates, inner), free_z)
            progress.check()

    with progress.watched("gate_fidelity", progress_bar):
        _fill(out, write, experiment, method)
    return plain(np.clip(out, 0.0, 1.0, out=out))


def _matrices_in(matrices: Array, tile: Tile) -> Array:
    return in_tile(matrices, (*tile, slice(None), slice(None)))


def _fidelity(images: Array, unitary: Array, free_z: bool) -> Array:
    # What the ideal gate's inverse and then the real steps do.
    error = _images(unitary).swapaxes(-1, -2) @ images
    process_fidelity = (_best_trace(error) if free_z else np.einsum("...ii", error)) / 16
    return (4 * process_fidelity + 1) / 5


def _checked_gate(gate: Any) -> Array:
    if isinstance(gate, str):
        return GATES[checks.choice("gate, unless it is a 4 × 4 unitary,", gate, GATES)]
    unitary = _numbers("gate", gate)
    if unitary.shape[-2:] != (4, 4) or not unitary.size:
        raise ValueError(
            f"gate must be a name or a unitary (..., 4, 4) on both spins, got shape "
            f"{unitary.shape}. For a gate U on the left spin, give qutip.tensor(U, qutip.qeye(2))"
        )
    gap = np.abs(unitary @ unitary.conj().swapaxes(-1, -2) - np.eye(4)).max()
    if gap > 1e-6:
        raise ValueError(f"gate must be unitary, got one whose U U† is {gap:.3g} from 1")
    return unitary


def _numbers(name: str, value: Any) -> Array:
    """Return matrices as a complex array, from arrays, a ``Qobj`` or nested lists of those."""
    if isinstance(value, qutip.Qobj):
        return (qutip.to_super(value) if value.issuper else value).full()
    try:
        if isinstance(value, list | tuple):
            return np.array([_numbers(name, item) for item in value])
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
    return (_STACKED.conj().T @ superoperator @ _STACKED).real.swapaxes(-1, -2)


@cache
def _turn_parts() -> Array:
    """Return (256, 9): the products of the parts of a z rotation of each spin.

    One spin's rotation by α is fixed + cos α · cosine + sin α · sine.
    """
    fixed, cosine, sine = parts = np.zeros((3, 4, 4))
    fixed[pauli.ONE, pauli.ONE] = fixed[pauli.Z, pauli.Z] = 1
    cosine[pauli.X, pauli.X] = cosine[pauli.Y, pauli.Y] = 1
    sine[pauli.X, pauli.Y], sine[pauli.Y, pauli.X] = 1, -1
    return np.array([np.kron(left, right).ravel() for left in parts for right in parts]).T


def _best_trace(error: Array) -> Array:
    """Return the largest trace of `error` (..., 16, 16) followed by a z rotation of each spin.

    For a given angle α on the left, the trace is p + q cos β + r sin β in the right angle β, at
    best p + √(q² + r²). That leaves a search over α: a grid, and a climb from its highest peaks.
    """
    fixed, cosine, sine = (error.reshape(-1, 256) @ _turn_parts()).T.reshape(3, 3, 1, -1)

    def trace(alpha: Array) -> Array:
        p, q, r = fixed + cosine * np.cos(alpha) + sine * np.sin(alpha)
        return p + np.sqrt(q * q + r * r)

    grid = np.linspace(0, 2 * math.pi, 48, endpoint=False)
    values = trace(grid[:, None])
    is_peak = (values >= np.roll(values, 1, axis=0)) & (values >= np.roll(values, -1, axis=0))
    alpha = grid[np.argsort(np.where(is_peak, -values, np.inf), axis=0)[:3]]
    best = trace(alpha)
    # A parabola through three points finds a smooth peak far more finely than their spacing.
    for spacing in (grid[1], 2e-2, 2e-3, 1e-4):
        below, above = trace(alpha - spacing), trace(alpha + spacing)
        bend = np.maximum(2 * best - below - above, 1e-300)
        trial = alpha + spacing * np.clip((above - below) / 2, -2 * bend, 2 * bend) / bend
        value = trace(trial)
        alpha, best = np.where(value > best, trial, alpha), np.maximum(value, best)
    return best.max(axis=0).reshape(error.shape[:-2])


def as_qobj(array: ArrayLike) -> Any:
    """Return this package's arrays as QuTiP objects.

    Parameters
    ----------
    array
        (4, 4), such as a result of `spin_state`, or (16, 16), such as one of `propagator`; or a
        batch of either.

    Returns
    -------
    Qobj or list
        An operator or a superoperator on two spins. A batch gives nested lists.

    Examples
    --------
    >>> import qutip
    >>> rho = dqd.spin_state(dqd.Device(rabi=1, T2=1), [dqd.Wait([0, np.log(2)])])
    >>> [round(float(qutip.fidelity(q, qutip.singlet_state())) ** 2, 6) for q in dqd.as_qobj(rho)]
    [1.0, 0.75]
    """
    matrices = _numbers("array", array)
    if matrices.shape[-2:] not in ((4, 4), (16, 16)):
        raise ValueError(
            f"array must have shape (..., 4, 4) or (..., 16, 16), got {matrices.shape}"
        )
    if matrices.ndim > 2:
        return [as_qobj(member) for member in matrices]
    spins = [[2, 2], [2, 2]]
    if len(matrices) == 4:
        return qutip.Qobj(matrices, dims=spins)
    return qutip.Qobj(matrices, dims=[spins, spins], superrep="super")
