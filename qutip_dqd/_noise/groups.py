"""Find the members of a batch that can be set up together, and would each get the same alone.

A *group* has three batch axes, (S, M, T). Its M members have one spectrum, and the same terms
switched on. Each has S *sharers* of its runs, which differ only in their initial state, or in the
results of measurements that they select. T counts output times. A group is solved in *ensembles* of
members whose protocols are about equally long.

A *member* is one set of parameters in a batch. A *run* is one realisation of the noise. A *piece*
is the time between two switches of the controls. An *instant* step, such as a `Rotation` or a
`Measure`, takes no time. A schedule holds each *distinct* step once, and its `order` lists their
numbers as they occur. A step's *parts* are its simultaneous pulses and waits. A *table* is a
measured spectrum, with one power law between each two of its points. `Sources` is one member's
noise, with the spectrum of each noisy quantity in `densities`. A *flat index* counts through the
flattened batch.

A step's `instant` is its map if it takes no time, and a `RotationMap` is that of a `Rotation`. An
experiment's `take` gives the members with some flat indices, in the shape of those. Its `time`
holds the output times, or is None. `arrays_in` lists all arrays in nested tuples, and `shape_of`
and `joint_shape` give broadcast shapes. `padded(shape, n)` puts 1s before a shape until it has n
axes. `chunks(n, k)` cuts range(n) into slices of at most k, and at least 1. `spectra_of` yields
each distinct noise, after the flat indices of the members that have it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from .._experiment.noise import Sources
from .._experiment.sides import dot_decays
from .._support.arrays import Array, arrays_in, joint_shape, padded, shape_of
from .._support.tiling import chunks
from .._timeline.experiment import Experiment
from .._timeline.instants import RotationMap
from .._timeline.resolved_steps import piece_count
from .dephasing import spectra_of
from .slices import NoiseSlices

# These keep the memory to some tens of MB: the sharers of a group, its pieces times its members,
# and the pieces and cycles of an ensemble times its members.
_MAX_SHARERS, _GROUP_SIZE, _ENSEMBLE_SIZE = 256, 2**16, 2**10
# A protocol's length is rounded up to a power of the first number. A measured table of many points
# takes the second, since its cost is in proportion to that length, and the third times fewer
# members.
_SPAN_RATIO, _TABLE_SPAN_RATIO, _TABLE_COST = 16, 2, 16
# Such a table is binned from this many cycles in the protocol beyond twice the protocol's size.
_SPARE_CYCLES = 128
# A protocol counts as no shorter than this.
_SHORTEST = 1e-100


def count_pieces(experiment: Experiment) -> int:
    """Return the number of pieces in the timeline, or for simultaneous parts at most that."""
    steps = experiment.schedule
    uses = steps.uses(range(len(steps.order)))  # how often each distinct step occurs
    return sum(piece_count(steps.distinct[index]) * count for index, count in uses.items())


def groups_of(experiment: Experiment, is_wanted: Array) -> Iterator[tuple[Array, Sources]]:
    """Yield the flat indices (S, M) of each group, and its noise.

    `is_wanted` says for each flat index whether it needs sampling.
    """
    # `shape` is that of the batch, with all output times counted as one. `sides` holds the device's
    # numbers for each spin.
    shape, steps, noise = experiment.members, experiment.schedule.distinct, experiment.noise
    assert noise is not None
    # 1. The arrays that shape the runs. Those of an instant step other than a rotation do not.
    shaping_steps = [
        step if isinstance(step.instant, RotationMap) else step._replace(instant=None)
        for step in steps
    ]
    # Each spin's 1/T2. `uniform` says whether all coherences decay at one rate.
    decays = dot_decays(experiment.sides, experiment.uniform)
    numbers = arrays_in((experiment.sides, *shaping_steps, *decays))

    # 2. Members lie along the axes of those arrays, and sharers along all others. So a flat index
    # is that of the member's first sharer, plus that of the first member's sharer.
    member_shape = padded(joint_shape(shape_of(*numbers), noise.shape), len(shape))
    indices = np.arange(math.prod(shape)).reshape(shape)
    first_sharers = indices[tuple(map(slice, member_shape))].ravel()
    sharers = indices[tuple([slice(1 if n > 1 else None) for n in member_shape])].ravel()
    is_member = np.zeros(len(is_wanted), bool)
    is_member[first_sharers] = is_wanted[first_sharers[:, None] + sharers].any(axis=1)

    # 3. A number that is 0 or inf switches a term off. Members with the same switches have one
    # kind. The row of ones keeps the array from being empty.
    switches = [np.broadcast_to((x == 0) | np.isinf(x), shape).ravel() for x in numbers]
    kinds = np.unique([*switches, np.ones_like(is_wanted)], axis=1, return_inverse=True)[1].ravel()
    # The pieces of simultaneous parts come in an order that can differ between members.
    has_simultaneous = any(len(step.parts) > 1 for step in steps)
    max_members = 1 if has_simultaneous else _GROUP_SIZE // max(count_pieces(experiment), 1)
    sharer_chunks = chunks(len(sharers), _MAX_SHARERS)
    # 4. Split the members that have each distinct noise by their kind, and then by size.
    for with_spectrum, sources in spectra_of(experiment):
        for kind in np.unique(kinds[with_spectrum]):
            members = with_spectrum[(kinds[with_spectrum] == kind) & is_member[with_spectrum]]
            for columns, rows in product(chunks(len(members), max_members), sharer_chunks):
                yield sharers[rows, None] + members[columns], sources


def gathered(experiment: Experiment, indices: Array) -> Experiment:
    """Return the group with the flat `indices` (S, M, 1), in the shape (S, M, T).

    Only the numbers in which sharers can differ get the axis S.
    """
    first_sharer, all_sharers = experiment.take(indices[:1]), experiment.take(indices)
    pairs = zip(first_sharer.schedule.distinct, all_sharers.schedule.distinct, strict=True)
    steps = [
        step if isinstance(step.instant, RotationMap) else step._replace(instant=of_all.instant)
        for step, of_all in pairs
    ]
    times, schedule = experiment.time, replace(first_sharer.schedule, distinct=tuple(steps))
    shape = (*indices.shape[:2], 1 if times is None else len(times))
    return replace(
        first_sharer, schedule=schedule, state=all_sharers.state, shape=shape, time=times
    )


def ensembles_of(
    pieces: NoiseSlices, spans: Array, sources: Sources, one_by_one: bool
) -> Iterator[tuple[Array, float, Sources]]:
    """Yield the members of each ensemble, a bound on their spans, and the noise that they feel.

    `spans` (M,) are the times for which the noise is needed. They are rounded up to whole powers,
    so that a member's bound is what it would be alone. With `one_by_one`, each member is an
    ensemble of its own.
    """
    # Whether any spectrum is a table of many points.
    has_table = any(bands.is_long for d in sources.densities.values() for bands in d.bands)
    spans = np.where(spans > 0, spans, 1).clip(_SHORTEST)
    spans = _rounded_up(spans, _TABLE_SPAN_RATIO if has_table else _SPAN_RATIO)
    # A protocol's size is its pieces, the free time after them, and the spins' revolutions. It
    # stands for the number of its slices of constant noise.
    sizes = _rounded_up(len(pieces) + 1 + pieces.cycles(), ratio=2)
    for span, size in np.unique([spans, sizes], axis=1).T.tolist():
        members = np.flatnonzero((spans == span) & (sizes == size))
        max_members = int(_ENSEMBLE_SIZE / size / (_TABLE_COST if has_table else 1))
        # Above this frequency the spins resolve no detail, so a table's points are joined into a
        # few bins.
        binned = sources.binned_above((_SPARE_CYCLES + 2 * size) / span)
        for chunk in chunks(len(members), 1 if one_by_one else max_members):
            yield members[chunk], span, binned


def _rounded_up(values: Array, ratio: float) -> Array:
    """Return the next whole power of `ratio`."""
    return ratio ** np.ceil(np.log2(values) / math.log2(ratio))
