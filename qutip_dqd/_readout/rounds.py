"""Follow single records through the measurements, at a cost linear in their number.

This is the forward algorithm of a hidden Markov model, or a quantum trajectory. A *round* is the
steps up to and with a `Measure`. It takes a state ρ to one *branch* for each result that may be
read, whose trace is the probability of that result. Each record keeps one of the two, and goes on.

A state is (4, 4, 1, members, records): the Pauli components, of which the first is the trace, and
the batch. The axis of length 1 is kept free for the 16 unit vectors, from which a round's Pauli
transfer matrices follow. M counts the measurements.

A *member* is one set of parameters in a batch. A *tile* is a box of the batch that is solved at
once. A *piece* is the time between two switches of the controls. An *instant* step, such as a
`Rotation` or a `Measure`, takes no time. A schedule holds each *distinct* step once, and its
`order` lists their numbers as they occur. Its `measurements` are the indices of the `Measure`
steps.

`Pieces` holds `length` pieces as the rows of arrays, a *table*. Its `order` says which of its
`instants` each row is, or is −1 for none. A *run* is one realisation of the noise. With a `Noise`
that is a *trace* over time (`Traces`), which is constant in each *slice* of a piece. `choose` gives
the solver for a `method`. t_ESR is the time at which the last timed step ends.

`method` names the solver of the master equation: "analytic", "floquet", "mesolve", or None for the
fastest. `coherences=True` asks it for the whole state, and not only for populations. An
experiment's `take` gives the members with some flat indices, and its `sides` the device's numbers
for each spin. T2_star stands for static Gaussian offsets. The `timeline` has the schedule's
`distinct` and `order`, the indices of all `steps`, and each one's phase of the drive in `phases`.
For some steps from a start time, `timeline.tables` yields their pieces and `timeline.stop` gives
their end. A step `follows_clock` if its map depends on when it starts. `product.apply` multiplies
rows by matrices, both with the batch axes last.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise, repeat
from typing import NamedTuple, TypeAlias

import numpy as np

from .._experiment.pauli import ONE
from .._experiment.sides import has_T2_star
from .._linear import product
from .._noise.average import SpectralAverage
from .._noise.runs import Traces, shot_runs
from .._pair import compiled, workload
from .._pair.tables import max_pieces
from .._solving.solver import choose
from .._support import progress
from .._support.arrays import Array, Real, Tile
from .._support.tiling import tiles
from .._timeline.experiment import Experiment
from .._timeline.instants import Measurement
from .._timeline.pieces import Pieces

#: Takes a measurement's number and the traces (members, records) of its two branches, and returns
#: where 1 was read.
Select: TypeAlias = Callable[[int, Array, Array], Array]
#: Takes a state through pieces of the timeline.
Propagate: TypeAlias = Callable[[Pieces, Array], Array]

# The most records in a tile, and the most that have matrices of their own: 17 MB for a round.
_MAX_RECORDS, _MAX_MATRICES = 2**15, 2**12
# The most slices times runs of a noise that are drawn at once, 100 MB for each source; but never so
# few runs that setting them up takes most of the time.
_MAX_SLICES, _MIN_RUNS = 2**20, 256
# The most rounds whose matrices are kept at a time.
_KEPT_ROUNDS = 4
# The 16 unit vectors, as states along the free axis.
_UNIT_VECTORS = np.eye(16).reshape(4, 4, 16, 1, 1)


class Round(NamedTuple):
    """Pieces, of which the last is a measurement unless the round ends the experiment."""

    pieces: Iterable[Pieces]
    #: Rounds with one key have the same matrices, and those serve so many states in all.
    key: Hashable = None
    uses: int = 1


def record_tiles(
    experiment: Experiment, records: int, method: str | None
) -> Iterator[tuple[Tile, Experiment]]:
    """Yield tiles of the batch (..., records), each with its experiment (1, members, records)."""
    # Under noise each record has offsets, and so matrices, of its own.
    max_records = (
        _MAX_MATRICES if experiment.noise or has_T2_star(experiment.sides) else _MAX_RECORDS
    )
    if experiment.noise:
        # Roughly how many slices a run has. Each step may add one.
        _, slices = SpectralAverage(experiment, coherences=True).work()
        max_runs = max(_MAX_SLICES // (slices + len(experiment.schedule.order)), _MIN_RUNS)
        max_records = min(max_runs, max_records)
    # A tile has only one member under a Noise, or if QuTiP solves it: by request, or because the
    # fast solvers meet an obstacle.
    one_by_one = experiment.noise or method == "mesolve" or workload.obstacle(experiment)
    max_members, shape = 1 if one_by_one else _MAX_MATRICES, (*experiment.shape, records)
    # Each limit is the shape of an array, and how many of its entries a tile may hold.
    limits = [((*experiment.shape, 1), max_members), (shape, max_records)]

    flat_indices = np.arange(math.prod(experiment.shape)).reshape(experiment.shape)
    for tile in progress.each(list(tiles(shape, limits))):
        indices, count = flat_indices[tile[:-1]].reshape(1, -1, 1), len(range(records)[tile[-1]])
        # A single member is taken with no batch axes, so that its parameters are plain numbers.
        members = experiment.take(indices if indices.size > 1 else indices.reshape(()))
        state = members.state.reshape(4, 4, *indices.shape)
        yield tile, replace(members, state=state, shape=(1, indices.size, count))


def _plain_rounds(
    experiment: Experiment, method: str | None, sharing: int
) -> tuple[Propagate, Iterator[Round]]:
    """Return a solver and the rounds of members without noise, each with `sharing` records."""
    solver = choose(experiment, method, coherences=True)
    timeline = solver.experiment.timeline
    edges = [0, *[index + 1 for index in experiment.schedule.measurements], len(timeline.steps)]
    steps_of_rounds = [range(first, stop) for first, stop in pairwise(edges)]
    # The most pieces that fit in memory at a time.
    table_length = max_pieces(solver.experiment, math.prod(experiment.shape))
    depends_on_start = [step.follows_clock for step in timeline.distinct]

    def key(steps: range) -> Hashable:
        """Return what rounds with equal matrices share: their steps, and those steps' phases."""
        order = timeline.order[steps.start : steps.stop]
        if any(depends_on_start[number] for number in order):
            return steps.start
        return *order, *timeline.phases[steps.start : steps.stop]

    def pieces(steps: range, start: Real) -> Iterator[Pieces]:
        """Yield the pieces of `steps`, with the last step, which is the measurement, apart."""
        for part in steps[:-1], steps[-1:]:
            yield from timeline.tables(part, start, table_length) if part else ()
            start = timeline.stop(part, start)

    def rounds() -> Iterator[Round]:
        """Yield each round, with its key and the number of states that its matrices serve."""
        keys = list(map(key, steps_of_rounds))
        repeats = Counter(keys)
        start: Real = 0.0
        for steps, its_key in zip(steps_of_rounds, keys, strict=True):
            yield Round(pieces(steps, start), its_key, repeats[its_key] * sharing)
            start = timeline.stop(steps, start)

    return partial(solver.propagate, solver.experiment), rounds()


def _noisy_rounds(
    experiment: Experiment, method: str | None, traces: Traces
) -> tuple[Propagate, Iterator[Round]]:
    """Return a solver and the rounds of one member's shots, each with one of the `traces`."""
    # The one member, with no batch axes.
    member, shots = experiment.take(np.array(0)), experiment.shape[-1]
    solver = choose(member, method, coherences=True)
    # Use the compiled solver if so many matrix exponentials repay its start. `reproducible` makes
    # that choice depend on the work alone, so that a seed gives one result.
    member = compiled.with_engine(member, shots * len(traces.slices), reproducible=True)

    def propagate(pieces: Pieces, state: Array) -> Array:
        """Take the shots' `state` (4, 4, 1, 1, shots) through noisy `pieces`."""
        # The traces have only the batch axis of the shots, so the state's other two are dropped.
        return solver.propagate(member, pieces, state[:, :, 0, 0])[:, :, None, None]

    # All rounds read from one iterator, each from where the last one stopped.
    all_pieces = chain.from_iterable(map(_instants_apart, traces.tables()))
    return propagate, repeat(Round(all_pieces))


def _instants_apart(pieces: Pieces) -> Iterator[Pieces]:
    """Yield `pieces` in order, with each instant step on its own."""
    # Which of the instant steps each piece is, or −1 for none.
    order, timed = np.resize(pieces.order, pieces.length), pieces._replace(instants=(), order=-1)
    instant_rows = np.flatnonzero(order >= 0)
    edges = np.unique([0, *instant_rows, *instant_rows + 1, pieces.length]).tolist()
    for first, stop in pairwise(edges):
        part = timed.take(slice(first, stop))
        if order[first] >= 0:
            part = part._replace(instants=(pieces.instants[int(order[first])],), order=0)
        yield part


def _branches(propagate: Propagate, all_pieces: Iterable[Pieces], state: Array) -> list[Array]:
    """Return what a round makes of `state`, for each result: two, or one if nothing is measured."""
    for pieces in all_pieces:
        if pieces.length == 1 and isinstance(measurement := pieces.instant, Measurement):
            # A measurement's `weights` say how much of each result it keeps.
            selective = [measurement._replace(weights=kept) for kept in ((1.0, 0.0), (0.0, 1.0))]
            return [propagate(pieces._replace(instants=(x,), order=0), state) for x in selective]
        state = propagate(pieces, state)
    return [state]


def _follow(
    propagate: Propagate, rounds: Iterator[Round], experiment: Experiment, select: Select
) -> tuple[Array, Array]:
    """Return each record's last state (4, 4, members, records) over a scale, and ln of that.

    The experiment is a tile's, with the shape (1, members, records), and holds the initial state.
    """
    state, log_scale = experiment.state, np.zeros(experiment.shape[1:])
    # Under a round's key, (16 inputs, 16 outputs, members, records) for each branch.
    matrices: dict[Hashable, list[Array]] = {}
    for number in progress.each(range(len(experiment.schedule.measurements) + 1)):
        pieces, key, uses = next(rounds)
        # The matrices cost as much as 16 states.
        if uses > 16:
            if key not in matrices:
                if len(matrices) == _KEPT_ROUNDS:
                    matrices.clear()
                columns = _branches(propagate, pieces, _UNIT_VECTORS)
                matrices[key] = [x.reshape(16, *x.shape[2:]).swapaxes(0, 1) for x in columns]
            row = state.reshape(1, 16, *state.shape[3:])
            rows = [product.apply(row, matrix) for matrix in matrices[key]]
            branches = [x.reshape(4, 4, 1, *x.shape[2:]) for x in rows]
        else:
            branches = _branches(propagate, pieces, state)

        state = branches[0]
        if len(branches) == 2:
            zero, one = branches
            # The component [ONE, ONE] is the trace.
            state = np.where(select(number, zero[ONE, ONE, 0], one[ONE, ONE, 0]), one, zero)
            # Without this, a long record would underflow. No component exceeds the trace.
            scale = np.abs(state).max(axis=(0, 1, 2))
            scale[scale == 0] = 1
            state, log_scale = state / scale, log_scale + np.log(scale)
    return np.broadcast_to(state, (4, 4, *experiment.shape))[:, :, 0], log_scale


def log_likelihoods(experiment: Experiment, results: Array, method: str | None) -> Array:
    """Return ln P (members, records) of the `results` (records, M), for a tile without noise."""
    members = replace(experiment, shape=(*experiment.shape[:2], 1))
    propagate, rounds = _plain_rounds(members, method, sharing=len(results))
    state, log_scale = _follow(propagate, rounds, experiment, lambda number, *_: results[:, number])
    with np.errstate(divide="ignore"):
        return log_scale + np.log(state[ONE, ONE].clip(0))


def draw(
    experiment: Experiment, method: str | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw a tile's shots, each with noise of its own.

    Return the results (members, shots, M), and the states (4, 4, members, shots) at t_ESR up to a
    factor.
    """
    shape = experiment.shape[1:]
    results = np.empty((*shape, len(experiment.schedule.measurements)), np.int8)

    def select(number: int, trace_0: Array, trace_1: Array) -> Array:
        """Draw and record the results of measurement `number`, and return where they are 1."""
        results[..., number] = reads_1 = rng.random(shape) * (trace_0 + trace_1) >= trace_0
        return reads_1

    # One run for each shot, or with no noise one for all. There is a weight for each run, and
    # `runs.experiment` has their offsets from T2_star.
    runs = shot_runs(experiment, rng)
    if runs.traces:
        propagate, rounds = _noisy_rounds(experiment, method, runs.traces)
    else:
        shots_per_run = shape[1] // len(runs.weights)
        propagate, rounds = _plain_rounds(runs.experiment, method, shots_per_run)
    return results, _follow(propagate, rounds, experiment, select)[0]
