"""What the fast paths can do with a request, how much work it is, and how to cut it into tiles.

All of it follows from the request alone, and none of it forms an array of the whole batch.
"""

import math

import numpy as np

from .._experiment.experiment import Experiment
from .._experiment.resolved_steps import piece_count
from .._experiment.schedule import PlainStep
from .._support.arrays import TILE, Shape, arrays_in, greatest, joint_shape, magnitude, shape_of
from . import trains

#: More lifetimes than this in one period make a piece stiff, which an implicit integrator suits.
MOST_LIFETIMES = 1e4
# The most states in a tile, and the most edges of simultaneous samples in it.
_STATES, _EDGES = 2 * TILE, 2**20


def obstacle(experiment: Experiment) -> str | None:
    """Return what keeps the fast paths from solving an experiment, if anything does."""
    kinds = experiment.schedule.distinct
    if any(part.envelope and part.envelope.function for kind in kinds for part in kind.parts):
        return "an envelope that is a function and not a sequence of samples"
    if experiment.rwa and all(len(kind.parts) <= 1 for kind in kinds):
        return None
    for members in map(experiment.cut, experiment.tiles()):
        decay = members.decay_norm
        for step in members.timeline.distinct:
            if step.frequencies > 1:
                carriers = "three carriers" if experiment.rwa else "two carriers without the RWA"
                return f"{carriers}, which have no common period"
            if step.frequencies and greatest(decay * step.duration) > MOST_LIFETIMES:
                frequency = np.maximum(magnitude(next(step.pieces(1)).tones[0].frequency), 1e-200)
                lifetimes = greatest(decay * np.minimum(step.duration, 2 * math.pi / frequency))
                if lifetimes > MOST_LIFETIMES:
                    return (
                        f"decay by {lifetimes:.2g} lifetimes within one period of a drive "
                        f"(the limit is {MOST_LIFETIMES:.0e})"
                    )
    return None


def _generators(experiment: Experiment, kind: PlainStep) -> Shape:
    """Return the batch axes that a kind's generator depends on."""
    own = [(part.amplitude, part.detuning, part.exchange) for part in kind.parts]
    device = [
        (s.rabi, s.larmor, s.crosstalk, s.offset, s.T1, s.T2, s.polarization)
        for s in experiment.sides
    ]
    return shape_of(*arrays_in((*own, *device, kind if len(kind.parts) > 1 else kind.rotation)))


def exponentials(experiment: Experiment, vectors: int, runs: int) -> float:
    """Return roughly how many exponentials of the pair NumPy would need for so many `runs`."""
    schedule = experiment.schedule
    steps = range(len(schedule.order))
    if len(steps) <= 4:
        # For the smallest requests an upper bound will do, and is quicker.
        pieces = sum(piece_count(schedule.distinct[kind]) for kind in schedule.order)
        if (bound := pieces * math.prod(experiment.members) * runs) <= 1000:
            return bound
    is_train = trains.recur(schedule, steps, on_kernel=False)
    # In a train each kind is solved once, and again after each output.
    most_uses = (
        len(steps) if not is_train else 1 if experiment.time is None else len(experiment.time)
    )

    total = 0.0
    for number, uses in schedule.uses(steps).items():
        kind = schedule.distinct[number]
        if not experiment.rwa and any(part.driven for part in kind.parts):
            continue
        generators = _generators(experiment, kind) if experiment.shape else ()
        members = math.prod(joint_shape(generators, shape_of(*arrays_in(kind))))
        # Another time for the same generator, or a product in a train, is far cheaper.
        each = math.prod(generators) + members * vectors / 32
        if (
            not any(part.driven or np.any(part.exchange) for part in kind.parts)
            and not kind.rotation
        ):
            each /= 16
        total += min(uses, most_uses) * piece_count(kind) * each + is_train * uses * members / 16
    return total * runs


def tile_limits(experiment: Experiment) -> list[tuple[Shape, int]]:
    """Return shapes, each with the most members of it that a tile may hold."""
    kinds, order = experiment.schedule.distinct, experiment.schedule.order
    device = shape_of(*experiment.sides[0], *experiment.sides[1])
    reached = joint_shape(device, experiment.state.shape[2:])
    limits = [(device, TILE)]
    for kind in kinds:
        own = joint_shape(device, shape_of(*arrays_in(kind)))
        edges = piece_count(kind) if len(kind.parts) > 1 else 1
        limits += [(reached, _STATES), (own, min(TILE, _EDGES // edges))]
        reached = joint_shape(reached, own)
    # A last step that is constant and new can be read out without forming its states.
    is_new = bool(kinds) and order.index(len(kinds) - 1) == len(order) - 1
    if not (is_new and experiment.rwa and len(kinds[-1].parts) <= 1):
        limits.append((reached, _STATES))
    return list(dict.fromkeys(limits))
