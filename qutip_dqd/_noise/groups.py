"""Find the members of a tile that can be set up together, and would each get the same alone."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._experiment.noise import Sources
from .._experiment.sides import dot_decays
from .._support.arrays import Array, arrays_in, joint_shape, padded, shape_of
from .._timeline.experiment import Experiment
from .._timeline.instants import RotationMap
from .._timeline.resolved_steps import piece_count
from . import dephasing
from .slices import NoiseSlices

# The most sharers that are solved at once, and the most pieces times members.
_SHARERS, _PIECES = 256, 2**16
# Pieces and cycles, times members, in one ensemble. It then takes some tens of MB.
_ENSEMBLE = 2**10


def count_pieces(experiment: Experiment) -> int:
    """Return the number of pieces in the timeline, or for simultaneous parts at most that."""
    steps = experiment.schedule
    uses = steps.uses(range(len(steps.order)))
    return sum(piece_count(steps.distinct[index]) * count for index, count in uses.items())


def groups_of(experiment: Experiment, wanted: Array) -> Iterator[tuple[Array, Sources]]:
    """Yield the flat indices (S, M) of `wanted` members to solve together, and their noise.

    They have one spectrum and the same terms switched on, and so take the route that each would.
    """
    shape, steps, noise = experiment.members, experiment.schedule.distinct, experiment.noise
    assert noise is not None
    # Sharers may differ in the numbers of any instant step but a rotation.
    own = [
        step if isinstance(step.instant, RotationMap) else step._replace(instant=None)
        for step in steps
    ]
    numbers = arrays_in((experiment.sides, *own, *dot_decays(experiment.sides, experiment.uniform)))
    axes = padded(joint_shape(shape_of(*numbers), noise.shape), len(shape))
    indices = np.arange(math.prod(shape)).reshape(shape)
    # A flat index is that of a member's first sharer, plus that of the first member's sharer.
    firsts = indices[tuple(map(slice, axes))].ravel()
    sharers = indices[tuple([slice(1 if n > 1 else None) for n in axes])].ravel()

    switches = [np.broadcast_to((x == 0) | np.isinf(x), shape).ravel() for x in numbers]
    labels = np.unique([*switches, np.ones_like(wanted)], axis=1, return_inverse=True)[1].ravel()
    # The pieces of simultaneous parts come in an order that can differ between members.
    is_uneven = any(len(step.parts) > 1 for step in steps)
    most = 1 if is_uneven else max(_PIECES // max(count_pieces(experiment), 1), 1)
    is_wanted = np.zeros(len(wanted), bool)
    is_wanted[firsts] = wanted[firsts[:, None] + sharers].any(axis=1)
    for members, sources in dephasing.spectra_of(experiment):
        for label in np.unique(labels[members]):
            alike = members[(labels[members] == label) & is_wanted[members]]
            for first in range(0, len(alike), most):
                for some in np.split(sharers, range(_SHARERS, len(sharers), _SHARERS)):
                    yield some[:, None] + alike[first : first + most], sources


def gathered(experiment: Experiment, grid: Array) -> Experiment:
    """Return the members with the flat indices `grid` (S, M, 1), in the shape (S, M, T)."""
    first, every = (experiment.take(own) for own in (grid[:1], grid))
    steps = [
        one if isinstance(one.instant, RotationMap) else one._replace(instant=each.instant)
        for one, each in zip(first.schedule.distinct, every.schedule.distinct, strict=True)
    ]
    times, schedule = experiment.time, replace(first.schedule, distinct=tuple(steps))
    shape = *grid.shape[:2], 1 if times is None else len(times)
    return replace(first, schedule=schedule, state=every.state, shape=shape, time=times)


def ensembles_of(
    pieces: NoiseSlices, spans: Array, sources: Sources, together: bool
) -> Iterator[tuple[Array, float, Sources]]:
    """Yield the members of each ensemble, a bound on their `spans`, and the noise that they feel.

    The bounds are whole powers, so that they are what they would be for a member alone.
    """
    # A long table has modes in proportion to the span, and is averaged far above all rates.
    bits = 1 if any(own.is_long for d in sources.densities.values() for own in d.bands) else 4
    spans = 2 ** (bits * np.ceil(np.log2(np.where(spans > 0, spans, 1).clip(1e-100)) / bits))
    sizes = 2 ** np.ceil(np.log2(len(pieces) + 1 + pieces.cycles()))
    for span, size in np.unique([spans, sizes], axis=1).T.tolist():
        members = np.flatnonzero((spans == span) & (sizes == size))
        most = max(int(_ENSEMBLE / size / (16 if bits == 1 else 1)), 1) if together else 1
        felt = sources.binned_above((128 + 2 * size) / span)
        yield from ((members[k : k + most], span, felt) for k in range(0, len(members), most))
