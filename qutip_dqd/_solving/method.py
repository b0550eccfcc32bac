"""What every method does alike: go tile by tile, average over noise, and fill users' arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, ClassVar

import numpy as np

from .._experiment import basis, pauli
from .._experiment.sides import Side, is_noisy
from .._noise.average import Evaluate, SpectralAverage, static_mean
from .._noise.static_noise import Quadrature
from .._pair.independent import spin_by_spin
from .._support import progress
from .._support.arrays import Array, Real, Tile, components_last, stack
from .._timeline.experiment import Experiment
from .._timeline.pieces import Pieces
from .inputs import InputStates
from .result import Blocks


def readout(side: Side, arrives: Real, kept: Real, ndim: int) -> Array:
    """Return the map (2, 2, ...) from one spin's (1, z) to its readings (↑, ↓).

    `arrives` and `kept` are what is left of its probability and its excess polarization when read.
    """
    contrast = (1 - side.readout_error_up - side.readout_error_down) / 2
    bias = arrives * (side.readout_error_down - side.readout_error_up) / 2
    bias = bias + contrast * side.polarization * (arrives - kept)
    rows = [arrives / 2 + bias, contrast * kept, arrives / 2 - bias, -contrast * kept]
    flat = stack(rows, ndim)
    return flat.reshape(2, 2, *flat.shape[1:])


def matrices(experiment: Experiment, components: Array, frame: str) -> Array:
    """Return (..., places, 4, 4) in `frame`, from components (4, 4, ...) or (12, 12, ...)."""
    batch = components.shape[2:]
    if len(components) == 4:
        places = components[:, :, None]
    else:
        grid = components.reshape(3, 4, 3, 4, *batch)
        places = np.moveaxis(grid[basis.POSITIONS[0], :, basis.POSITIONS[1]], 0, 2)
    if frame == "lab":
        sides: Any = experiment.sides
        places = pauli.rotate(places, *[-side.larmor * experiment.time for side in sides])
    return np.moveaxis(pauli.to_matrix(places), 0, -3)


def write_clipped(probabilities: Array, out: Array) -> None:
    # Rounding can leave −1e-17, which a logarithm or a random draw would refuse.
    probabilities.clip(0.0, 1.0, out=out)


class Method(ABC):
    """A way to solve, planned for one request."""

    #: Whether what is averaged over noise includes transport.
    AVERAGES_TRANSPORT: ClassVar[bool]

    def __init__(self, experiment: Experiment, coherences: bool) -> None:
        """Plan the work. `coherences` says whether they are wanted, or only populations."""
        self.experiment, self.coherences = experiment, coherences
        self.average = self.sampling = None
        if experiment.noise:
            # It takes in T2_star, as one more static noise.
            self.sampling = SpectralAverage(experiment, coherences)
        elif is_noisy(experiment.sides):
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
    def _propagate(self, experiment: Experiment, pieces: Pieces, state: Array) -> Array:
        """Take `state` (4, 4, ...) through any `pieces`, on the experiment's device."""

    @abstractmethod
    def _readings(self, experiment: Experiment) -> Iterable[tuple[Tile, Array]]:
        """Return one tile's outcomes (2, 2, ...), in one or more parts."""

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
        in_flight = self.AVERAGES_TRANSPORT and self.experiment.time is not None
        return self.experiment.are_spins_independent(in_flight)

    def _mean(self, evaluate: Evaluate, experiment: Experiment) -> Array:
        """Return `evaluate` of one tile, averaged over noise.

        With a spectrum, that must be the state in the dots.
        """
        if self.sampling:
            return self.sampling(self._propagate, evaluate, experiment)
        mean = partial(static_mean, self.average, evaluate) if self.average else evaluate
        return spin_by_spin(mean, experiment) if self.spin_by_spin else mean(experiment)

    def _fill(self, out: Array, write: Callable[[Experiment, Tile], None], width: int) -> Array:
        """Have `write` fill each tile of `out`, from the experiment cut to it."""
        self._announce()
        for _ in progress.in_parallel(
            lambda t: write(self.experiment.cut(t), t), self._tiles(width)
        ):
            pass
        if self.sampling:
            self.sampling.warn_if_poor()
        return out

    def stats(self) -> dict[str, Any]:
        """Return what is known of the work that has been done."""
        if not self.sampling:
            return {"solver": self.name}
        quality = self.sampling.quality
        return {"solver": self.name, "runs": quality.runs, "standard error": quality.error}

    def spin_state(self, out: Array) -> Array:
        """Fill `out` (..., 4, 4) with the density matrices at t_ESR."""

        def write(members: Experiment, tile: Tile) -> None:
            out[tile] = pauli.to_matrix(self._mean(self._final, members))

        return self._fill(out, write, 32)

    def outcomes(self, out: Array) -> Array:
        """Fill `out` (..., 4) with the probabilities of the readings."""
        by_spin = out.reshape(*self.experiment.shape, 2, 2)

        def write(members: Experiment, tile: Tile) -> None:
            for inner, readings in self._readings(members):
                write_clipped(components_last(readings, 2), by_spin[tile][inner])

        return self._fill(out, write, 0)

    def reading(self, out: Array, weights: Array) -> Array:
        """Fill `out` (...) with the sum of the outcomes, each times one of the `weights` (2, 2)."""

        def write(members: Experiment, tile: Tile) -> None:
            own = out[tile] if tile else out
            for inner, readings in self._readings(members):
                own[inner] = np.tensordot(weights, readings)

        return self._fill(out, write, 0)

    def expectation(self, out: Array, operator: Array) -> Array:
        """Fill `out` (...) with the mean at t_ESR of a Hermitian `operator` (4, 4) on the spins."""
        weights = pauli.from_matrix(operator) / 4

        def write(members: Experiment, tile: Tile) -> None:
            out[tile] = np.tensordot(weights, self._mean(self._final, members))

        return self._fill(out, write, 32)

    def of_propagators(
        self, out: Array, inputs: InputStates, write: Callable[[Array, Tile], None]
    ) -> Array:
        """Have `write` fill `out` from each tile's propagators, as `inputs` gives them."""

        def solve(members: Experiment, tile: Tile) -> None:
            final = self._mean(self._final, inputs.sent_through(members))
            write(inputs.propagators(final), tile)

        return self._fill(out, solve, 2048)
