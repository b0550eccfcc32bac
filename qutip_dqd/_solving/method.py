"""What every method does alike: go tile by tile, average over noise, and fill users' arrays.

A state is held as its Pauli components, r[a, b] = ⟨σa ⊗ σb⟩ in the order 1, z, y, x. In shapes,
``...`` is the batch. One index of it is a *member*, and a *tile* is a box of members, given as
slices. t_ESR is the time at which the last timed step ends. A *piece* is the time between two
switches.

An `Experiment` is a device with its steps and initial state. Its `sides` hold the left and the
right electron's numbers, `time` the output times or None, and `noise` its noise spectra or None;
`cut` gives one tile of it. A side's ``larmor`` is its Zeeman frequency, ``polarization`` its ⟨σz⟩
in equilibrium, ``readout_error_up`` P(read ↓ | ↑) and ``readout_error_down`` P(read ↑ | ↓).
``T2_star`` stands for a Gaussian offset of ``larmor`` that is constant in each run. *Transport* is
the electrons' way from the dots through the channels to the exits, and a *place* is the positions
of both. `stack` joins numbers and arrays along a new first axis, and `components_last` moves
leading axes behind the batch. `progress.advise` notes a hint for the warning that a slow call
gives.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, ClassVar

import numpy as np

from .._experiment import basis, pauli
from .._experiment.sides import Side, has_T2_star
from .._noise.average import Evaluate, SpectralAverage, static_mean
from .._noise.static_noise import Quadrature
from .._pair.independent import spin_by_spin
from .._support import progress
from .._support.arrays import Array, Real, Tile, components_last, stack
from .._timeline.experiment import Experiment
from .._timeline.pieces import Pieces
from .inputs import InputStates
from .result import Blocks

# Numbers that one member needs at a time: for a complex 4 × 4 matrix, and while its 16 × 16
# propagator is formed and compared with a gate.
_STATE_WIDTH, _PROPAGATOR_WIDTH = 32, 2048


def readout(side: Side, arrives: Real, kept: Real, ndim: int) -> Array:
    """Return the map (2, 2, ...) from one spin's (1, z) to the chances of reading (↑, ↓).

    The electron `arrives` at the detector with some probability. On the way it relaxes, and keeps
    the share `kept` of its ⟨σz⟩ − polarization. The batch has `ndim` axes.
    """
    contrast = (1 - side.readout_error_up - side.readout_error_down) / 2
    # What ↑ is read more often than half of the time, for a spin that started with z = 0.
    bias = arrives * (side.readout_error_down - side.readout_error_up) / 2
    bias = bias + contrast * side.polarization * (arrives - kept)
    read_up = [arrives / 2 + bias, contrast * kept]
    read_down = [arrives / 2 - bias, -contrast * kept]
    entries = stack([*read_up, *read_down], ndim)  # (4, ...)
    return entries.reshape(2, 2, *entries.shape[1:])


def matrices(experiment: Experiment, components: Array, frame: str) -> Array:
    """Return density matrices (..., places, 4, 4) in the "rotating" or the "lab" `frame`.

    The Pauli `components` are (4, 4, ...) for one place. For all nine they are (12, 12, ...), in
    which each side's index is 4 · position + component, for the positions dot, channel and exit.
    """
    if len(components) == 4:
        places = components[:, :, None]
    else:
        by_position = components.reshape(3, 4, 3, 4, *components.shape[2:])
        left_position, right_position = basis.POSITIONS  # each (9,)
        places = np.moveaxis(by_position[left_position, :, right_position], 0, 2)  # (4, 4, 9, ...)
    if frame == "lab":
        sides: Any = experiment.sides
        # Against the rotating frame, each spin has precessed about z by −larmor · t.
        places = pauli.rotate(places, *[-side.larmor * experiment.time for side in sides])
    return np.moveaxis(pauli.to_matrix(places), 0, -3)


def write_clipped(probabilities: Array, out: Array) -> None:
    # Rounding can leave −1e-17, which a logarithm or a random draw would refuse.
    probabilities.clip(0.0, 1.0, out=out)


class Method(ABC):
    """A way to solve, planned for one request.

    Attributes
    ----------
    sampling
        The mean over a `Noise`, by randomised quasi-Monte Carlo; None without one.
    average
        The quadrature over the static offsets of ``T2_star``; None if there are none, or if
        `sampling` covers them.
    spin_by_spin
        Whether the spins are independent, and are solved one at a time.
    """

    #: Whether what is averaged over noise includes transport.
    AVERAGES_TRANSPORT: ClassVar[bool]

    def __init__(self, experiment: Experiment, coherences: bool) -> None:
        """Plan the work. `coherences` says whether they are wanted, or only populations."""
        self.experiment, self.coherences = experiment, coherences
        self.average = self.sampling = None
        if experiment.noise:
            # It takes in T2_star, as one more static noise.
            self.sampling = SpectralAverage(experiment, coherences)
        elif has_T2_star(experiment.sides):
            # For independent spins, the plan also decides whether to average each on its own.
            self.average = Quadrature.plan(experiment, coherences, self._independent())
        self.spin_by_spin = bool(self.average and self.average.spin_by_spin)

    @property
    @abstractmethod
    def name(self) -> str:
        """The value of ``method`` that asks for this."""

    @abstractmethod
    def history(self, frame: str) -> tuple[Array, Blocks]:
        """Return the populations (..., T, 36) and the blocks, at the experiment's times."""

    @abstractmethod
    def _final(self, experiment: Experiment) -> Array:
        """Return one tile's state (4, 4, ...) at t_ESR, without noise."""

    @abstractmethod
    def propagate(self, experiment: Experiment, pieces: Pieces, state: Array) -> Array:
        """Take `state` (4, 4, ...) through a timeline's `pieces`, on the experiment's device."""

    @abstractmethod
    def _readings(self, experiment: Experiment) -> Iterable[tuple[Tile, Array]]:
        """Return one tile's outcomes (2, 2, ...), in subtiles that together cover it."""

    @abstractmethod
    def _tiles(self, width: int) -> list[Tile]:
        """Cut the batch into tiles of bounded memory, for `width` numbers of output a member."""

    def refusal(self) -> str | None:
        """Return why the work is too long to attempt, if it is."""
        return self.average.refusal() if self.average else None

    def _announce(self) -> None:
        """Refuse work that is too long, or say what is known of its length."""
        if refusal := self.refusal():
            raise ValueError(refusal)
        if self.sampling:
            progress.advise("Each member takes many runs of noise; Noise(runs=...) limits them")
        if self.average:
            progress.advise(
                f"T2_star needs {self.average.runs:,} runs for each output; a shorter protocol or "
                "independent spins (decoherence='local', no exchange) need fewer"
            )

    def _independent(self) -> bool:
        """Return whether each spin evolves on its own, in all that is averaged over noise."""
        after_release = self.AVERAGES_TRANSPORT and self.experiment.time is not None
        return self.experiment.are_spins_independent(after_release)

    def _mean(self, evaluate: Evaluate, experiment: Experiment) -> Array:
        """Return `evaluate` of one tile, averaged over noise.

        With a `Noise`, `evaluate` must give the state in the dots.
        """
        if self.sampling:
            return self.sampling(self.propagate, evaluate, experiment)
        mean = partial(static_mean, self.average, evaluate) if self.average else evaluate
        return spin_by_spin(mean, experiment) if self.spin_by_spin else mean(experiment)

    def _fill(self, out: Array, write: Callable[[Experiment, Tile], None], width: int) -> Array:
        """Have `write` fill each tile of `out`, from the experiment cut to it, on threads.

        `width` is how many numbers `write` holds for each member, or 0 for no more than a state.
        """
        self._announce()

        def write_tile(tile: Tile) -> None:
            write(self.experiment.cut(tile), tile)

        list(progress.in_parallel(write_tile, self._tiles(width)))
        if self.sampling:
            self.sampling.warn_if_poor()
        return out

    def stats(self) -> dict[str, Any]:
        """Return what is known of the work that has been done."""
        if not self.sampling:
            return {"solver": self.name}
        quality = self.sampling.quality
        return {"solver": self.name, "runs": quality.runs, "standard error": quality.error}

    def of_final_state(self, out: Array, function: Callable[[Experiment, Array], Array]) -> Array:
        """Fill `out` with `function` of each tile's experiment and final state (4, 4, ...)."""

        def write(members: Experiment, tile: Tile) -> None:
            out[tile] = function(members, self._mean(self._final, members))

        return self._fill(out, write, _STATE_WIDTH)

    def spin_state(self, out: Array) -> Array:
        """Fill `out` (..., 4, 4) with the density matrices at t_ESR."""
        return self.of_final_state(out, lambda _, state: pauli.to_matrix(state))

    def expectation(self, out: Array, operator: Array) -> Array:
        """Fill `out` (...) with the mean at t_ESR of a Hermitian `operator` (4, 4) on the spins."""
        weights = pauli.from_matrix(operator) / 4  # tr(Aρ) = Σ weights[a, b] · r[a, b]
        return self.of_final_state(out, lambda _, state: np.tensordot(weights, state))

    def outcomes(self, out: Array) -> Array:
        """Fill `out` (..., 4) with the probabilities of the readings."""
        by_spin = out.reshape(*self.experiment.shape, 2, 2)  # (..., left reading, right reading)

        def write(members: Experiment, tile: Tile) -> None:
            for subtile, readings in self._readings(members):
                write_clipped(components_last(readings, components=2), by_spin[tile][subtile])

        return self._fill(out, write, width=0)

    def reading(self, out: Array, weights: Array) -> Array:
        """Fill `out` (...) with the sum of the outcomes, each times one of the `weights` (2, 2)."""

        def write(members: Experiment, tile: Tile) -> None:
            view = out[tile] if tile else out  # With no batch, indexing would give a copy.
            for subtile, readings in self._readings(members):
                view[subtile] = np.tensordot(weights, readings)

        return self._fill(out, write, width=0)

    def of_propagators(
        self, out: Array, inputs: InputStates, write: Callable[[Array, Tile], None]
    ) -> Array:
        """Have `write` fill each tile of `out` from its Pauli transfer matrices (..., 16, 16).

        They follow from the final states of the `inputs`.
        """

        def solve(members: Experiment, tile: Tile) -> None:
            """Solve one `tile`, whose experiment is `members`."""
            final = self._mean(self._final, inputs.sent_through(members))  # (4, 4, inputs, ...)
            write(inputs.propagators(final), tile)

        return self._fill(out, solve, _PROPAGATOR_WIDTH)
