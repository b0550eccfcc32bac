"""What every engine does alike."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._experiment import basis, pauli
from .._experiment.experiment import Experiment
from .._experiment.sides import Side
from .._support.arrays import Array, Real, Tile, components_last, stack
from .._support.resources import Progress
from .result import Blocks
from .static_noise import Average, Evaluate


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
        places = pauli.turn(places, *[-side.larmor * experiment.time for side in sides])
    return np.moveaxis(pauli.to_matrix(places), 0, -3)


def write_clipped(probabilities: Array, out: Array) -> None:
    # Rounding can leave −1e-17, which a logarithm or a random draw would refuse.
    np.clip(probabilities, 0.0, 1.0, out=out)


@dataclass
class Engine(ABC):
    """A method, ready to answer the three kinds of request."""

    name: str
    progress: Progress = field(default_factory=Progress, kw_only=True)

    @abstractmethod
    def history(self, experiment: Experiment, times: Array, frame: str) -> tuple[Array, Blocks]:
        """Return the populations (..., T, 36) and the blocks."""

    @abstractmethod
    def _final(self, experiment: Experiment) -> Array:
        """Return one tile's state (4, 4, ...) at t_ESR, without noise."""

    @abstractmethod
    def _readings(
        self, experiment: Experiment, average: Average | None
    ) -> Iterable[tuple[Tile, Array]]:
        """Return one tile's outcomes (2, 2, ...), in one or more parts."""

    @abstractmethod
    def _map_tiles(
        self, function: Callable[[Tile], Any], experiment: Experiment, width: int = 32
    ) -> Iterator[tuple[Tile, Any]]:
        """Yield each tile of an experiment with `function` of it."""

    @abstractmethod
    def _plan(self, experiment: Experiment, coherences: bool) -> Average | None:
        """Size the noise average, and warn if the work will be long."""

    def _averaged(
        self, evaluate: Evaluate, experiment: Experiment, average: Average | None
    ) -> Array:
        return average(evaluate, self._map_tiles, experiment) if average else evaluate(experiment)

    def _fill(
        self,
        out: Array,
        write: Callable[[Experiment, Array], None],
        experiment: Experiment,
        width: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Have `write` fill each tile of `out`. `width` is as for `Experiment.tiles`."""
        if width is None:
            width = out.nbytes // 8 // math.prod(experiment.shape)

        def work(tile: Tile) -> None:
            write(experiment.cut(tile), out[tile])

        for tile, _ in self._map_tiles(work, experiment, width):
            if progress:
                progress.advance(out[tile].size / out.size)

    def spin_state(self, experiment: Experiment) -> Array:
        """Return the density matrices (..., 4, 4) at t_ESR."""
        out = np.empty((*experiment.shape, 4, 4), complex)
        average = self._plan(experiment, coherences=True)

        def write(members: Experiment, target: Array) -> None:
            target[...] = pauli.to_matrix(self._averaged(self._final, members, average))

        self._fill(out, write, experiment)
        return out

    def outcomes(self, experiment: Experiment) -> Array:
        """Return the probabilities (..., 4) of the readings."""
        out = np.empty((*experiment.shape, 4))
        average = self._plan(experiment, coherences=False)

        def write(members: Experiment, target: Array) -> None:
            for tile, readings in self._readings(members, average):
                write_clipped(components_last(readings, 2), target[tile])

        width = 0 if experiment.rwa and not average else 16
        self._fill(out.reshape(*experiment.shape, 2, 2), write, experiment, width)
        return out
