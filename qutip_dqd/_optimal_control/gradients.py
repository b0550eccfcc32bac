"""The gradient of a gate's fidelity by the samples of its steps.

A *control* is a pulse or a wait that has samples. Its place is the index of its step, and its index
within a `Simultaneous`. In shapes, ``...`` is the batch, and a *tile* is a box of it.

The fidelity is the average gate fidelity F = (d F_process + 1)/(d + 1), on d = 4 levels or for one
qubit 2. It is that of the Pauli transfer matrix R of the steps, averaged over noise.
`Differentiator` gives the gradient by the adjoint method, as in GRAPE: one pass forwards through
the steps, and one backwards. A pulse's samples are its complex envelope I + iQ, and a wait's
multiply its exchange. Each is held for an equal share of the duration. A `Simultaneous` holds
`steps` that start together.

A `device` holds the two spins' parameters, and `steps` are the pulses and waits that act on them.
Their arrays broadcast to one batch. `gate` is the unitary that is meant, or its name. `free_z`
allows the best z rotation of each spin after the steps. `qubit`, "left" or "right", judges that
spin alone, with the other fully mixed and traced out; None judges the pair. A `Target` holds those
three, and `within` picks a tile's gates. `rwa` says whether to make the rotating-wave
approximation. `prepare` checks the arguments, and joins them in an `Experiment` with the batch
`shape`. A *run*, or draw, is one realisation of the device's `Noise`. `padded(shape, n)` puts 1s
before a shape until it has n axes. `plain` makes an array with no axes a float.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._experiment.device import Device
from .._experiment.steps import Pulse, Simultaneous, Step, Steps, Wait
from .._gates.targets import Target
from .._support import checks, progress
from .._support.arrays import Array, Real, Tile, padded, plain
from .._timeline.experiment import prepare
from .derivatives import Control
from .differentiation import Differentiator


class GateProblem:
    """A gate's fidelity as a function of the samples of its steps, with the runs of noise fixed.

    Attributes
    ----------
    controls : dict
        Each pulse and wait that has samples, by its place.
    """

    def __init__(self, device: Device, steps: Steps, target: Target, rwa: bool) -> None:
        """`target` is the gate that is meant, or a batch of them."""
        experiment = prepare(device, steps, rwa=rwa)  # Its `request` holds the checked arguments.
        self.steps, self._target = experiment.request.steps, target
        self.controls = _controls(self.steps)
        self.samples = [np.asarray(part.envelope) for part in self.controls.values()]
        # A batch of gates joins the experiment's batch.
        shape = checks.common_shape({"the experiment": experiment.shape, "gate": target.shape})
        # The initial state, Pauli components (4, 4), is unused, but needs an axis for each of the
        # batch's.
        state = experiment.state.reshape(4, 4, *padded((), len(shape)))
        experiment = replace(experiment, shape=shape, state=state)
        self._differentiate = Differentiator(experiment, self._by_place(self.samples))

    def _by_place(self, samples: Sequence[Array]) -> dict[Control, Array]:
        return dict(zip(self.controls, samples, strict=True))

    def __call__(self, samples: Sequence[Array]) -> tuple[Array, list[Array]]:
        """Return the fidelity (...), and its gradient (..., samples) for each control."""

        def figure(transfer: Array, tile: Tile) -> tuple[Array, Array]:
            """Return F and ∂F/∂R, for a tile's Pauli transfer matrices R (..., 16, 16)."""
            return self._target.within(tile).fidelity_and_derivative(transfer)

        fidelity, gradients = self._differentiate(figure, self._by_place(samples))
        return fidelity.clip(0, 1), [
            gradient if isinstance(control, Pulse) else gradient.real
            for control, gradient in zip(self.controls.values(), gradients, strict=True)
        ]

    def steps_with(self, samples: Sequence[Array]) -> list[Step]:
        """Return the steps with other samples."""
        steps = list(self.steps)
        for (index, part), values in self._by_place(samples).items():
            new, step = self.controls[Control(index, part)].replace(envelope=values), steps[index]
            steps[index] = (
                Simultaneous(*step.steps[:part], new, *step.steps[part + 1 :])
                if isinstance(step, Simultaneous)
                else new
            )
        return steps


def _controls(steps: list[Step]) -> dict[Control, Pulse | Wait]:
    """Return each pulse and wait that has samples, by its place."""
    controls: dict[Control, Pulse | Wait] = {}
    for index, step in enumerate(steps):
        for number, part in enumerate(step.steps if isinstance(step, Simultaneous) else [step]):
            if isinstance(part, Pulse | Wait) and isinstance(part.envelope, np.ndarray):
                if part.duration is None:
                    raise ValueError(
                        f"steps[{index}] must have a duration for its samples to be varied, got an "
                        "angle, with which the duration would follow them. esr_time(device, step) "
                        "gives the duration that it has"
                    )
                controls[Control(index, number)] = part
    return controls


def gate_gradient(
    device: Device,
    steps: Steps,
    gate: str | ArrayLike | qutip.Qobj,
    *,
    free_z: bool = False,
    qubit: str | None = None,
    rwa: bool = True,
    progress_bar: progress.Bar = None,
) -> tuple[Real, list[Array]]:
    """Return `gate_fidelity`, and its exact derivatives by the samples of the steps.

    The controls are the samples of each `Pulse` and `Wait` that has them, in order, those in a
    `Simultaneous` included. Such a step needs a ``duration``. One that recurs is a new control each
    time.

    Under a `Noise`, both are for one fixed set of draws: its ``runs``, or else 1024, from its
    ``seed``. Their sampling error is not checked, so quote the figure of `gate_fidelity`.

    Parameters
    ----------
    device, steps, gate, free_z, qubit, rwa, progress_bar
        As for `gate_fidelity`.

    Returns
    -------
    fidelity : float or ndarray
        With the batch shape.
    gradients : list of ndarray
        One for each control, (..., samples). For a pulse it is ∂F/∂I + i ∂F/∂Q, and for a wait it
        is real. So adding a little of it to the samples raises the fidelity.

    Examples
    --------
    >>> pulse = dqd.Pulse("left", duration=1, envelope=[1, 1])  # too short for a rotation by π/2
    >>> fidelity, (gradient,) = dqd.gate_gradient(dqd.Device(rabi=1), pulse, "x90", qubit="left")
    >>> round(fidelity, 4), gradient.real.round(4)
    (0.9472, array([0.0901, 0.0901]))
    """
    target = Target.checked(gate, free_z, qubit)
    with progress.watched("gate_gradient", progress_bar):
        problem = GateProblem(device, steps, target, rwa)
        fidelity, gradients = problem(problem.samples)
    return plain(fidelity), gradients
