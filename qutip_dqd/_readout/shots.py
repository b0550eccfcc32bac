"""Single shots, drawn from their exact joint distribution.

A shot is drawn in the order in which things happen: the results of the `Measure` steps, the state
in the dots when the timed steps end (at t_ESR), each electron's flight, and its final reading. In
shapes, ``...`` is the batch, and M the number of measurements. A *member* is one index of the
batch, and a *tile* is a box of (..., shots).

After a `Release`, each electron tunnels from its dot into a channel, and leaves that through an
exit which opens at `travel_time`. A `Side` holds the device's numbers for one electron.
`readout_error_up` is P(read ↓ | ↑), and `readout_error_down` the reverse.

`tunnel_rate` and `exit_rate` are the rates of those two hops. ⟨σz⟩ relaxes towards `polarization`,
with the time `T1` in the dot and `T1_channel` in the channel.

A `device` holds the two spins' parameters, and `steps` are the pulses and waits that act on them.
Their arrays broadcast to one batch. `state` is the pair's initial state, by default the singlet.
`method` names the solver of the master equation: "analytic", "floquet", "mesolve", or None for the
fastest. `rwa` says whether to make the rotating-wave approximation. `prepare` checks the arguments,
and joins them in an `Experiment` with the batch `shape`. Its `sides` are the two `Side`, `released`
says whether the steps end in a `Release`, and `cut` gives a tile's experiment. `outcomes` gives the
probabilities of reading ↑↑, ↑↓, ↓↑ and ↓↓. A `Measure` may name the classical `bit` that it writes.
`least` is the minimum over the batch.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._experiment import pauli
from .._experiment.device import Device
from .._experiment.instant_steps import Measure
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

# Shots that are drawn at a time, which bounds the working memory to a few MB.
_SHOTS_IN_A_TILE = 2**16
# About so many are drawn in a minute. It only divides the progress bar.
_SHOTS_A_MINUTE = 1e9


@dataclass(frozen=True, eq=False, repr=False)
class Shots(Stored):
    """What `sample` returns. ``...`` is the batch shape.

    Attributes
    ----------
    counts : ndarray
        (..., 4): how often ↑↑, ↑↓, ↓↑ and ↓↓ were read at the end. That is a further reading,
        after any `Measure`. For the results of those, see `records` and `get_counts`.
    spins : ndarray
        (..., shots, 2): the left and the right spin as read, 0 for ↑ and 1 for ↓.
    arrival_times : ndarray or None
        (..., shots, 2): when each electron reached its exit, counted from the release. None
        without a `Release`.
    records : ndarray
        (..., shots, M): the result that was read, 0 or 1, for each of the M `Measure` steps.
    bits : tuple
        The ``bit`` that each of those steps names, or None.
    """

    counts: Array
    spins: Array
    arrival_times: Array | None
    records: Array = None  # type: ignore[assignment]
    bits: tuple[int | None, ...] = ()

    def __post_init__(self) -> None:
        if self.records is None:
            self._set("records", np.empty((*np.shape(self.spins)[:-1], 0), np.int8))
        if not self.bits:
            self._set("bits", (None,) * self.records.shape[-1])

    def _restore(self, fields: dict[str, Any]) -> None:
        # Up to format 2 there were no records, and up to format 3 no bits.
        super()._restore(fields)
        self.__post_init__()

    def get_counts(self) -> Any:
        """Return how often each string of classical bits came, with bit 0 on the right, as Qiskit.

        Each `Measure` writes the ``bit`` that it names, and the last write wins. A bit below the
        highest written one that nothing writes is 0. If none names a bit, they count from 0. With
        no `Measure`, the bits are the final reading, with the left spin as bit 0.

        Returns
        -------
        dict
            Such as ``{"01": 480, "10": 520}``. For a batch, nested lists of them, in its shape.

        Examples
        --------
        >>> steps = [dqd.Measure("left", bit=2), dqd.Measure("right", bit=0)]
        >>> dqd.sample(dqd.Device(rabi=1), steps, 100, "du").get_counts()
        {'100': 100}
        """
        results = self.records if self.bits else self.spins  # (..., shots, columns)
        column_of = {bit: column for column, bit in enumerate(self.bits) if bit is not None}
        column_of = column_of or {column: column for column in range(results.shape[-1])}
        written = sorted(column_of, reverse=True)  # the bits, from the left of the string
        width = written[0] + 1
        resources.require_memory("the strings of bits", (results.shape[-2], width), itemsize=1)

        counts = np.empty(results.shape[:-2], object)
        for member in np.ndindex(counts.shape):
            values = results[member][:, [column_of[bit] for bit in written]]  # (shots, written)
            distinct, frequencies = np.unique(values, axis=0, return_counts=True)
            digits = np.full((len(distinct), width), ord("0"), np.uint8)
            digits[:, [width - 1 - bit for bit in written]] += distinct.astype(np.uint8)
            strings = [row.tobytes().decode() for row in digits]
            counts[member] = dict(zip(strings, frequencies.tolist(), strict=True))
        return counts.tolist()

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
    bits = tuple([step.bit for step in steps if isinstance(step, Measure)])
    # A spin's reading takes one byte, and its arrival time eight.
    resources.require_memory("shots", (*shape, 2), itemsize=9 if released else 1)
    resources.require_memory("the records of the shots", (*shape, len(bits)), itemsize=1)

    drawn = Shots(
        counts=np.zeros((*experiment.shape, 4), int),
        spins=np.empty((*shape, 2), np.int8),
        arrival_times=np.empty((*shape, 2)) if released else None,
        records=np.empty((*shape, len(bits)), np.int8),
        bits=bits,
    )
    # The shots take the place of output times, as the last batch axis.
    repeated = experiment.at(np.broadcast_to(0.0, shots))
    with progress.watched("sample", progress_bar):
        if bits:
            in_dots = _after_measurements(experiment, method, rng, drawn.records)
        else:
            in_dots = _without_measurements(experiment, method, shape)
        for tile, populations in in_dots:
            _draw_final_readings(repeated.cut(tile), populations, rng, drawn, tile)
    return drawn


def _without_measurements(
    experiment: Experiment, method: str | None, shape: Shape
) -> Iterator[tuple[Tile, Array]]:
    """Yield tiles of the `shape` (..., shots), with the populations (..., 1, 4) at t_ESR.

    All shots of a member have the same populations.
    """
    device, steps, state = experiment.request  # the user's arguments
    # With no readout errors and no `Release`, the outcomes are the populations in the dots.
    faithful = device.replace(readout_error_up=0, readout_error_down=0)
    solving_share = 1 / (1 + math.prod(shape) / _SHOTS_A_MINUTE)  # of the progress bar
    with progress.portion(solving_share):
        in_dots = outcomes(faithful, timed_steps(steps), state, method=method, rwa=experiment.rwa)
    in_dots = np.broadcast_to(in_dots, (*experiment.shape, 4))
    # Each tile has at most so many entries of the `shape`.
    for tile in progress.each(list(tiles(shape, [(shape, _SHOTS_IN_A_TILE)]))):
        yield tile, in_dots[(*tile[:-1], None)]


def _after_measurements(
    experiment: Experiment, method: str | None, rng: np.random.Generator, records: Array
) -> Iterator[tuple[Tile, Array]]:
    """Fill `records` (..., shots, M), and yield tiles with populations (..., shots, 4) at t_ESR.

    Each shot has the populations that its results left, up to a factor.
    """
    # `members` is a tile's experiment. `draw` gives its shots' results, and their states at t_ESR.
    for tile, members in rounds.record_tiles(experiment, records.shape[-2], method):
        results, states = rounds.draw(members, method, rng)
        records[tile] = results.reshape(records[tile].shape)
        # From Pauli components (4, 4, members, shots) to populations (2, 2, members, shots).
        populations = pauli.per_spin(pauli.TO_POPULATIONS, pauli.TO_POPULATIONS, states)
        yield tile, components_last(populations, 2).reshape(*records[tile].shape[:-1], 4).clip(0)


def _draw_final_readings(
    members: Experiment, populations: Array, rng: np.random.Generator, out: Shots, tile: Any
) -> None:
    """Fill a `tile` of `out`, from `populations` (..., 4) in the dots that need not sum to 1.

    `members` is the experiment of that tile, with the batch shape (..., shots).
    """
    # The true state in the dots, 0 to 3 for ↑↑ to ↓↓, by inverse transform sampling.
    cumulative = np.cumsum(populations, axis=-1)
    cumulative = cumulative / cumulative[..., -1:]
    uniform = rng.random(members.shape)
    true_state = sum((uniform >= cumulative[..., k]).astype(np.int8) for k in range(3))

    for k, (side, is_down) in enumerate(zip(members.sides, np.divmod(true_state, 2), strict=True)):
        z = 1.0 - 2 * is_down  # ⟨σz⟩
        if out.arrival_times is not None:
            out.arrival_times[(*tile, k)], z = _draw_flight(side, z, rng)
        up, down = (1 + z) / 2, (1 - z) / 2
        read_down = down + up * side.readout_error_up - down * side.readout_error_down
        out.spins[(*tile, k)] = rng.random(members.shape) < read_down

    reading = 2 * out.spins[(*tile, 0)] + out.spins[(*tile, 1)]  # 0 to 3
    out.counts[tile[:-1]] += np.stack([(reading == k).sum(axis=-1) for k in range(4)], axis=-1)


def _draw_flight(side: Side, z: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return each electron's arrival time, and what its ⟨σz⟩ = `z` has relaxed to by then."""
    in_dot = rng.standard_exponential(z.shape) / side.tunnel_rate
    may_exit = np.maximum(in_dot, side.travel_time)
    arrival = may_exit + rng.standard_exponential(z.shape) / side.exit_rate
    unrelaxed = np.exp(-in_dot / side.T1 - (arrival - in_dot) / side.T1_channel)
    return arrival, side.polarization + (z - side.polarization) * unrelaxed
