"""Follow single records through the measurements, at a cost linear in their number.

A round is the steps up to and with a `Measure`. It takes a state ρ to one for each result that may
be read, whose trace is the chance of that result. Each record keeps one of the two, and goes on.

The batch here is (1, members, records). The first axis is kept free for the Pauli products, whose
fate gives a round's maps.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise, repeat
from typing import NamedTuple, TypeAlias

import numpy as np

from .._experiment.pauli import ONE
from .._experiment.sides import is_noisy
from .._linear import product
from .._noise.average import SpectralAverage
from .._noise.runs import Traces, shot_runs
from .._pair import compiled, grouping, workload
from .._solving.solver import choose
from .._support import progress
from .._support.arrays import Array, Real, Tile
from .._support.tiling import tiles
from .._timeline.experiment import Experiment
from .._timeline.instants import Measurement
from .._timeline.pieces import Pieces

#: Takes a measurement's number and the traces (members, records) of its two results, and returns
#: where 1 was read.
Select: TypeAlias = Callable[[int, Array, Array], Array]
Propagate: TypeAlias = Callable[[Pieces, Array], Array]

# The most records in a tile, and the most that have maps of their own: 17 MB for a round.
_RECORDS, _MEMBERS = 2**15, 2**12
# The most slices times runs of a noise that are drawn at once: 100 MB for each source.
_SLICES = 2**20
# The most rounds whose maps are kept at a time.
_KEPT = 4
_PRODUCTS = np.eye(16).reshape(4, 4, 16, 1, 1)


class Round(NamedTuple):
    """Pieces, of which the last is a measurement unless the round ends the experiment."""

    pieces: Iterable[Pieces]
    #: What all rounds with the same maps have in common, and how many vectors those maps serve.
    name: Hashable = None
    vectors: int = 1


def record_tiles(
    experiment: Experiment, records: int, method: str | None
) -> Iterator[tuple[Tile, Experiment]]:
    """Yield tiles of the batch (..., records), each with its experiment (1, members, records)."""
    shape = (*experiment.shape, records)
    members = np.arange(math.prod(experiment.shape)).reshape(experiment.shape)
    is_alone = experiment.noise or method == "mesolve" or workload.obstacle(experiment)
    most = _MEMBERS if experiment.noise or is_noisy(experiment.sides) else _RECORDS
    if experiment.noise:
        _, slices = SpectralAverage(experiment, coherences=True).work()
        most = min(max(_SLICES // (slices + len(experiment.schedule.order)), 256), most)
    limits = [((*experiment.shape, 1), 1 if is_alone else _MEMBERS), (shape, most)]
    for tile in progress.each(list(tiles(shape, limits))):
        indices, count = members[tile[:-1]].reshape(1, -1, 1), len(range(records)[tile[-1]])
        own = experiment.take(indices if indices.size > 1 else indices.reshape(()))
        state = own.state.reshape(4, 4, *indices.shape)
        yield tile, replace(own, state=state, shape=(1, indices.size, count))


def _rounds(experiment: Experiment, sharing: int) -> Iterator[Round]:
    """Yield the rounds of an experiment without noise, whose maps so many records are `sharing`."""
    timeline = experiment.timeline
    edges = [0, *[index + 1 for index in experiment.schedule.measurements], len(timeline.steps)]
    follows_clock = [step.follows_clock for step in timeline.distinct]
    most = grouping.max_pieces(experiment, math.prod(experiment.shape) // sharing)

    def name(first: int, stop: int) -> Hashable:
        order = timeline.order[first:stop]
        if any(follows_clock[number] for number in order):
            return first
        return *order, *timeline.phases[first:stop]

    def pieces(first: int, stop: int, start: Real) -> Iterator[Pieces]:
        for steps in range(first, stop)[:-1], range(first, stop)[-1:]:
            yield from timeline.tables(steps, start, most) if steps else ()
            start = timeline.stop(steps, start)

    names = [name(first, stop) for first, stop in pairwise(edges)]
    uses = Counter(names)
    start: Real = 0.0
    for (first, stop), own in zip(pairwise(edges), names, strict=True):
        yield Round(pieces(first, stop, start), own, uses[own] * sharing)
        start = timeline.stop(range(first, stop), start)


def _under_noise(
    experiment: Experiment, method: str | None, traces: Traces
) -> tuple[Propagate, Iterator[Round]]:
    """Return the rounds of one member's shots, each of which has one of the noise's `traces`."""
    member, shots = experiment.take(np.array(0)), experiment.shape[-1]
    chosen = choose(member, method, coherences=True)
    member = compiled.with_engine(member, shots * len(traces.slices), repeatable=True)

    def propagate(pieces: Pieces, state: Array) -> Array:
        return chosen.propagate(member, pieces, state[:, :, 0, 0])[:, :, None, None]

    # Each round reads on from where the last one stopped.
    return propagate, repeat(
        Round(own for table in traces.tables() for own in _instants_apart(table))
    )


def _instants_apart(table: Pieces) -> Iterator[Pieces]:
    """Yield a table's pieces, with each instant map on its own."""
    order, bare = np.resize(table.order, table.length), table._replace(instants=(), order=-1)
    places = np.flatnonzero(order >= 0)
    for first, stop in pairwise(np.unique([0, *places, *places + 1, table.length]).tolist()):
        own = bare.take(slice(first, stop))
        if order[first] >= 0:
            own = own._replace(instants=(table.instants[int(order[first])],), order=0)
        yield own


def _branches(propagate: Propagate, pieces: Iterable[Pieces], state: Array) -> list[Array]:
    """Return what a round makes of `state`, for each result: two, or one if nothing is measured."""
    for own in pieces:
        if own.length == 1 and isinstance(measurement := own.instant, Measurement):
            kept = [measurement._replace(weights=weights) for weights in ((1.0, 0.0), (0.0, 1.0))]
            return [propagate(own._replace(instants=(one,), order=0), state) for one in kept]
        state = propagate(own, state)
    return [state]


def _follow(
    propagate: Propagate, rounds: Iterator[Round], experiment: Experiment, select: Select
) -> tuple[Array, Array]:
    """Return each record's last state (4, 4, members, records), over a scale, and its logarithm."""
    state, scale = experiment.state, np.zeros(experiment.shape[1:])
    maps: dict[Hashable, list[Array]] = {}
    for number in progress.each(range(len(experiment.schedule.measurements) + 1)):
        pieces, name, vectors = next(rounds)
        if vectors > 16:
            if name not in maps:
                maps = {} if len(maps) == _KEPT else maps
                images = _branches(propagate, pieces, _PRODUCTS)
                maps[name] = [own.reshape(16, *own.shape[2:]).swapaxes(0, 1) for own in images]
            flat = state.reshape(1, 16, *state.shape[3:])
            after = [product.apply(flat, matrix) for matrix in maps[name]]
            branches = [own.reshape(4, 4, 1, *own.shape[2:]) for own in after]
        else:
            branches = _branches(propagate, pieces, state)

        state = branches[0]
        if len(branches) == 2:
            zero, one = branches
            state = np.where(select(number, zero[ONE, ONE, 0], one[ONE, ONE, 0]), one, zero)
            # Without this, a long record would underflow. No component exceeds the trace.
            size = np.abs(state).max(axis=(0, 1, 2))
            size += size == 0
            state, scale = state / size, scale + np.log(size)
    return np.broadcast_to(state, (4, 4, *experiment.shape))[:, :, 0], scale


def log_likelihoods(experiment: Experiment, results: Array, method: str | None) -> Array:
    """Return ln P (members, records) of the `results` (records, M), for a tile without noise."""
    members = replace(experiment, shape=(*experiment.shape[:2], 1))
    # Not on the kernel, which takes tones only to the 1e-7 that runs of noise need.
    propagate = partial(choose(members, method, coherences=True).propagate, members)
    rounds = _rounds(members, len(results))
    state, scale = _follow(propagate, rounds, experiment, lambda number, *_: results[:, number])
    with np.errstate(divide="ignore"):
        return scale + np.log(state[ONE, ONE].clip(0))


def draw(
    experiment: Experiment, method: str | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw a tile's shots, each with noise of its own.

    Return the results (members, shots, M), and the states (4, 4, members, shots) at t_ESR up to a
    factor.
    """
    shape = experiment.shape[1:]
    results = np.empty((*shape, len(experiment.schedule.measurements)), np.int8)

    def select(number: int, zero: Array, one: Array) -> Array:
        results[..., number] = read = rng.random(shape) * (zero + one) >= zero
        return read

    runs = shot_runs(experiment, rng)
    if runs.traces:
        propagate, rounds = _under_noise(experiment, method, runs.traces)
    else:
        chosen = choose(runs.experiment, method, coherences=True)
        propagate = partial(chosen.propagate, chosen.experiment)
        rounds = _rounds(runs.experiment, sharing=shape[1] // len(runs.weights))
    return results, _follow(propagate, rounds, experiment, select)[0]
