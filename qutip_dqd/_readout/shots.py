"""Single-shot records, drawn from their exact joint distribution."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._experiment import pauli
from .._experiment.device import Device
from .._experiment.sides import Side
from .._experiment.states import StateLike
from .._experiment.steps import Steps, checked_steps, timed_steps
from .._solving.solver import outcomes
from .._support import checks, progress, resources
from .._support.arrays import Array, Shape, Tile, components_last, least
from .._support.tiling import tiles
from .._support.values import Stored
from .._timeline.experiment import Experiment, prepare
from . import rounds

_CHUNK = 2**16


@dataclass(frozen=True, eq=False, repr=False)
class Shots(Stored):
    """What `sample` returns. ``...`` is the batch shape.

    Attributes
    ----------
    counts : ndarray
        (..., 4): how often ↑↑, ↑↓, ↓↑ and ↓↓ were read.
    spins : ndarray
        (..., shots, 2): the left and the right spin as read, 0 for ↑ and 1 for ↓.
    arrival_times : ndarray or None
        (..., shots, 2): when each electron reached its exit, counted from the release. None
        without a `Release`.
    records : ndarray
        (..., shots, M): the result that was read, 0 or 1, for each of the M `Measure` steps.
    """

    counts: Array
    spins: Array
    arrival_times: Array | None
    records: Array = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.records is None:
            self._set("records", np.empty((*np.shape(self.spins)[:-1], 0), np.int8))

    def _restore(self, fields: dict[str, Any]) -> None:
        # Up to format 2 there were no records.
        super()._restore(fields)
        self.__post_init__()

    def __repr__(self) -> str:
        return f"<Shots: {self.spins.shape[-2]} shots, counts {checks.brief(self.counts)}>"


def sample(
    device: Device,
    steps: Steps,
    shots: int,
    state: StateLike = None,
    *,
    seed: int | np.random.Generator | None = None,
    method: str | None = None,
    rwa: bool = True,
    progress_bar: progress.Bar = None,
) -> Shots:
    """Simulate single shots of an experiment.

    An electron that arrives late has had longer to flip, and the shots keep that correlation.
    The results of a shot's `Measure` steps are drawn jointly with its final reading, each from the
    state that the earlier ones left, and with the same offsets and noise throughout.

    Parameters
    ----------
    device, steps, state, method, rwa, progress_bar
        As for `outcomes`.
    shots
        The number of shots for each member of the batch.
    seed
        As for ``numpy.random.default_rng``.

    Examples
    --------
    >>> device = dqd.Device(rabi=1, tunnel_rate=2, exit_rate=5)
    >>> shots = dqd.sample(device, dqd.turnstile(0, 0), 1000, seed=1)
    >>> int(shots.counts[0]), shots.spins.shape, shots.arrival_times.shape
    (0, (1000, 2), (1000, 2))
    >>> shots = dqd.sample(device, dqd.Measure("left"), 1000, seed=1)
    >>> bool((shots.records[:, 0] != shots.spins[:, 1]).all())  # the singlet's spins are opposite
    True
    """
    steps = checked_steps(steps)
    experiment = prepare(device, steps, state, rwa=rwa)
    released = experiment.released
    shots = checks.count("shots", shots)
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be None, a whole number ≥ 0 or a NumPy Generator, got {checks.brief(seed)}"
        ) from None
    for name in ("tunnel_rate", "exit_rate") if released else ():
        if any(least(getattr(side, name)) == 0 for side in experiment.sides):
            raise ValueError(f"{name} must be > 0 for sample, or no electron arrives; got 0")
    shape = (*experiment.shape, shots)
    measurements = len(experiment.schedule.measurements)
    resources.require_memory("shots", (*shape, 2), 9 if released else 1)
    resources.require_memory("the records of the shots", (*shape, measurements), 1)

    drawn = Shots(
        np.zeros((*experiment.shape, 4), int),
        np.empty((*shape, 2), np.int8),
        np.empty((*shape, 2)) if released else None,
        np.empty((*shape, measurements), np.int8),
    )
    # The shots take the place of output times, as the last batch axis.
    repeated = experiment.at(np.broadcast_to(0.0, shots))
    with progress.watched("sample", progress_bar):
        if measurements:
            in_dots = _after_measurements(experiment, method, rng, drawn.records)
        else:
            in_dots = _alike(experiment, method, shape)
        for tile, populations in in_dots:
            _draw(repeated.cut(tile), populations, rng, drawn, tile)
    return drawn


def _alike(
    experiment: Experiment, method: str | None, shape: Shape
) -> Iterator[tuple[Tile, Array]]:
    """Yield tiles of the shots, with the populations (..., 1, 4) at t_ESR that they all have."""
    device, steps, state = experiment.request
    faithful = device.replace(readout_error_up=0, readout_error_down=0)
    # Solving may take any time, and drawing a billion shots takes about a minute.
    with progress.portion(1 / (1 + math.prod(shape) / 1e9)):
        in_dots = outcomes(faithful, timed_steps(steps), state, method=method, rwa=experiment.rwa)
    in_dots = np.broadcast_to(in_dots, (*experiment.shape, 4))
    for tile in progress.each(list(tiles(shape, [(shape, _CHUNK)]))):
        yield tile, in_dots[(*tile[:-1], None)]


def _after_measurements(
    experiment: Experiment, method: str | None, rng: np.random.Generator, records: Array
) -> Iterator[tuple[Tile, Array]]:
    """Fill `records`, and yield tiles with each shot's own populations (..., shots, 4) at t_ESR."""
    for tile, members in rounds.record_tiles(experiment, records.shape[-2], method):
        results, states = rounds.draw(members, method, rng)
        records[tile] = results.reshape(records[tile].shape)
        populations = pauli.per_spin(pauli.TO_POPULATIONS, pauli.TO_POPULATIONS, states)
        yield tile, components_last(populations, 2).reshape(*records[tile].shape[:-1], 4).clip(0)


def _draw(
    members: Experiment, populations: Array, rng: np.random.Generator, record: Shots, tile: Any
) -> None:
    """Draw the final readings from `populations` in the dots, which need not sum to 1."""
    edges = np.cumsum(populations, axis=-1)
    edges, draw = edges[..., :3] / edges[..., 3:], rng.random(members.shape)
    pair = sum((draw >= edges[..., k]).astype(np.int8) for k in range(3))
    for k, (side, down) in enumerate(zip(members.sides, np.divmod(pair, 2), strict=True)):
        z = 1.0 - 2 * down
        if record.arrival_times is not None:
            record.arrival_times[(*tile, k)], z = _fly(side, z, rng)
        misread = (1 + z) / 2 * side.readout_error_up - (1 - z) / 2 * side.readout_error_down
        record.spins[(*tile, k)] = rng.random(members.shape) < (1 - z) / 2 + misread
    read = 2 * record.spins[(*tile, 0)] + record.spins[(*tile, 1)]
    record.counts[tile[:-1]] += np.stack([(read == k).sum(axis=-1) for k in range(4)], axis=-1)


def _fly(side: Side, z: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return each electron's arrival time, and its ⟨σz⟩ after that particular flight."""
    tunnelled = rng.standard_exponential(z.shape) / side.tunnel_rate
    arrival = (
        np.maximum(tunnelled, side.travel_time) + rng.standard_exponential(z.shape) / side.exit_rate
    )
    kept = np.exp(-tunnelled / side.T1 - (arrival - tunnelled) / side.T1_channel)
    return arrival, side.polarization + (z - side.polarization) * kept
