"""The steps as a gate: their propagator, and its average gate fidelity.

The solvers give a propagator as a Pauli transfer matrix, (..., 16, 16), where ``...`` is the batch.
They work through the batch tile by tile, and a tile is a tuple of one slice for each batch axis.
One index of the batch is a *member*.

A `device` holds the two spins' parameters, and `steps` are the pulses and waits that act on them.
Their arrays broadcast to one batch. `method` names the solver of the master equation: "analytic",
"floquet", "mesolve", or None for the fastest. `rwa` says whether to make the rotating-wave
approximation. `prepare` checks the arguments, and joins them in an `Experiment` with the batch
`shape`. A `Release` is a last step that lets the electrons leave their dots for the detectors.
All other steps are *timed*, also those of no duration. The *rotating frame* follows each spin at
its own Larmor frequency.

A `Target` holds the gate that is meant, or a batch of them, with `free_z` and `qubit`. Its
`fidelity` is (d F_process + 1)/(d + 1) on d levels, where F_process = tr(R₀ᵀ R)/d² for the transfer
matrices R₀ of the gate and R of the steps. `within` and `matrices_in` pick a tile's gates and
matrices. `tiles(shape, limits)` cuts a shape into tiles; each limit is an array's shape, and how
many of its entries a tile may hold. `padded(shape, n)` puts 1s before a shape until it has n axes.
`plain` makes an array with no axes a float.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._experiment.device import Device
from .._experiment.steps import Steps
from .._solving.inputs import InputStates
from .._solving.solver import choose
from .._support import checks, progress, resources
from .._support.arrays import Array, Real, Shape, Tile, padded, plain
from .._support.tiling import tiles
from .._timeline.experiment import Experiment, prepare
from .matrices import as_matrices
from .targets import Target, matrices_in, to_superoperator

# Pairs of a gate and a propagator that are compared at once, at some kB each.
_COMPARED_AT_ONCE = 512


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

    def write(transfer: Array, tile: Tile) -> None:
        out[tile] = to_superoperator(transfer)

    with progress.watched("propagator", progress_bar):
        return _fill(out, write, experiment, method)


def _fill(
    out: Array, write: Callable[[Array, Tile], None], experiment: Experiment, method: str | None
) -> Array:
    """Have `write` fill `out` from each tile's Pauli transfer matrices, and return `out`."""
    # Process tomography: the propagator follows from the final states of `count` inputs.
    inputs = InputStates(experiment)
    # The solver must give coherences as well as populations, for so many `vectors` a member.
    chosen = choose(experiment, method, coherences=True, vectors=inputs.count)
    return chosen.of_propagators(out, inputs, write)


def gate_fidelity(
    device: Device,
    steps: Steps,
    gate: str | ArrayLike | qutip.Qobj,
    *,
    free_z: bool = False,
    qubit: str | None = None,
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
        calibrates it. `z_corrections` gives the angles.
    qubit
        ``"left"`` or ``"right"``, for the fidelity of one qubit, (2 F_process + 1)/3. The other
        spin starts fully mixed and is traced out. `gate` is then a 2 × 2 unitary, or
        ``"identity"``, ``"h"``, ``"s"``, ``"t"``, or a rotation such as ``"x"``, ``"y90"`` or
        ``"-x90"``.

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
    >>> noisy, pulse = device.replace(T2=100), dqd.Pulse("left", angle=np.pi / 2)
    >>> round(dqd.gate_fidelity(noisy, pulse, "x90", qubit="left"), 4)
    0.9948
    """
    experiment = prepare(device, steps, rwa=rwa)
    target = Target.checked(gate, free_z, qubit)
    with progress.watched("gate_fidelity", progress_bar):
        out = compared("gate_fidelity", experiment, target, method, Target.fidelity)
    return plain(np.clip(out, 0.0, 1.0, out=out))


def compared(
    name: str,
    experiment: Experiment,
    target: Target,
    method: str | None,
    figure: Callable[[Target, Array], Array],
    figure_shape: Shape = (),
) -> Array:
    """Return (..., *figure_shape): a `figure` of each member's gate and Pauli transfer matrix.

    The batch is that of the experiment and of the gates together. `name` is the caller's, for the
    refusal of a result that does not fit in memory.
    """
    shape = checks.common_shape({"the experiment": experiment.shape, "gate": target.shape})
    out = resources.allocate(name, shape + figure_shape)
    # Axes that only the gates have keep length 1, as they are no reason to solve again.
    solved_shape = padded(experiment.shape, len(shape))
    # The initial state, (4, 4), needs an axis for each of the batch's.
    pauli_components = experiment.state.reshape(4, 4, *padded((), len(shape)))
    experiment = replace(experiment, shape=solved_shape, state=pauli_components)

    def write(transfer: Array, solved_tile: Tile) -> None:
        """Write the figures of one solved tile, from its `transfer` matrices (..., 16, 16)."""
        # Along the gates' axes, one propagator serves all of them.
        cuts = zip(solved_tile, solved_shape, strict=True)
        tile = tuple(cut if length > 1 else slice(None) for cut, length in cuts)
        out_of_tile = out[tile] if tile else out  # out[()] would be a copy
        gates = target.within(tile)
        members = out_of_tile.shape[: len(shape)]
        # Cut the tile further, and compare the gates and the propagators `within` each part.
        for part in tiles(members, [(members, _COMPARED_AT_ONCE)]):
            out_of_tile[part] = figure(gates.within(part), matrices_in(transfer, part))
            progress.check()

    return _fill(out, write, experiment, method)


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
    matrices = as_matrices("array", array)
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
