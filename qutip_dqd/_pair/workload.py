"""What the fast paths can do with a request, how much work it is, and how to cut it into tiles.

All of it follows from the request alone, and none of it forms an array of the whole batch.
"""

import math

import numpy as np

from .._linear.fit import TooRough
from .._support.arrays import Shape, arrays_in, greatest, joint_shape, nonzero, shape_of
from .._support.tiling import TILE
from .._timeline.experiment import Experiment
from .._timeline.resolved_steps import piece_count
from .._timeline.schedule import PlainStep
from . import trains
from .tables import polynomials, tables_of

# The most states in a tile, and the most edges of simultaneous samples in it.
_STATES, _EDGES = 2 * TILE, 2**20
#: More lifetimes than this in a varying piece, or in its period, are left to an implicit method.
MAX_LIFETIMES = 1e4
#: Independent spins are solved one at a time from this many members on. Python's 0.2 ms is then
#: paid twice, and each exponential takes 0.4 µs in place of 8.
SPIN_BY_SPIN_FROM = 16
#: They are also solved one at a time from this many exponentials on, whatever the members.
MANY_EXPONENTIALS = 4096
#: Below this many exponentials, nothing is chosen by their exact number.
FEW_EXPONENTIALS = 16


def obstacle(experiment: Experiment) -> str | None:
    """Return what keeps the fast paths from solving an experiment, if anything does."""
    if not varies(experiment):
        return None
    for step in experiment.schedule.distinct:
        for envelope in (part.envelope for part in step.parts):
            try:
                if envelope and envelope.function:
                    polynomials(envelope)
            except TooRough:
                return "an envelope that is too rough to be fitted by polynomials"
    for members in map(experiment.cut, experiment.tiles()):
        decay = members.decay_norm
        for resolved in members.timeline.distinct if nonzero(decay) else ():
            if resolved.is_constant or greatest(decay * resolved.duration) <= MAX_LIFETIMES:
                continue
            tables = (t for pieces in resolved.pieces(64) for t in tables_of(members, pieces))
            for table in (table for table in tables if table.waveforms):
                window = np.minimum(
                    table.duration, np.inf if table.period is None else table.period
                )
                if (lifetimes := greatest(decay * window)) > MAX_LIFETIMES:
                    where = (
                        "a drive that varies" if table.period is None else "one period of a drive"
                    )
                    return (
                        f"decay by {lifetimes:.2g} lifetimes within {where} "
                        f"(the limit is {MAX_LIFETIMES:.0e})"
                    )
    return None


def varies(experiment: Experiment) -> bool:
    """Return whether any step may have a weight that varies in time."""
    return any(_may_vary(experiment, step) for step in experiment.schedule.distinct)


def _may_vary(experiment: Experiment, step: PlainStep) -> bool:
    carriers = sum(bool(part.driven) for part in step.parts)
    is_smooth = any(part.envelope and part.envelope.function for part in step.parts)
    return is_smooth or carriers > experiment.rwa


def _generators(experiment: Experiment, step: PlainStep) -> Shape:
    """Return the batch axes that a step's generator depends on."""
    own = [(part.amplitude, part.detuning, part.exchange, part.offset) for part in step.parts]
    device = [
        (s.rabi, s.larmor, s.crosstalk, s.offset, s.residual_exchange, s.T1, s.T2, s.polarization)
        for s in experiment.sides
    ]
    return shape_of(*arrays_in((*own, *device, step if len(step.parts) > 1 else step.instant)))


def exponentials(experiment: Experiment, vectors: int, runs: int) -> float:
    """Return roughly how many exponentials of the pair NumPy would need for so many `runs`."""
    schedule = experiment.schedule
    steps = range(len(schedule.order))
    if len(steps) <= trains.FEW_STEPS:
        # For the smallest requests an upper bound will do, and is quicker.
        pieces = sum(piece_count(schedule.distinct[k]) for k in schedule.order)
        if (bound := pieces * math.prod(experiment.members) * runs) < FEW_EXPONENTIALS:
            return bound
    is_train = trains.recur(schedule, steps, on_kernel=False)
    # In a train each distinct step is solved once, and again after each output.
    max_uses = (
        len(steps) if not is_train else 1 if experiment.time is None else len(experiment.time)
    )

    total = 0.0
    for number, uses in schedule.uses(steps).items():
        step = schedule.distinct[number]
        if not experiment.rwa and _may_vary(experiment, step):
            continue
        generators = _generators(experiment, step) if experiment.shape else ()
        members = math.prod(joint_shape(generators, shape_of(*arrays_in(step))))
        # Another time for the same generator, or a product in a train, is far cheaper.
        each = math.prod(generators) + members * vectors / 32
        if (
            not any(part.driven or np.any(part.exchange) for part in step.parts)
            and not step.instant
            and not nonzero(experiment.residual_exchange)
        ):
            each /= 16
        total += min(uses, max_uses) * piece_count(step) * each + is_train * uses * members / 16
    return total * runs


def has_many_generators(experiment: Experiment, exponentials: float) -> bool:
    """Return whether independent spins are quicker to solve one at a time."""
    members = math.prod(experiment.members)
    if varies(experiment):
        # A window that does not repeat has many slices, even for one member.
        steps = experiment.schedule.distinct
        is_long = any(
            _may_vary(experiment, step) and not _is_periodic(experiment, step) for step in steps
        )
        own = joint_shape(*[_generators(experiment, step) for step in steps]) if members > 1 else ()
        if is_long or math.prod(own) >= SPIN_BY_SPIN_FROM / 4:
            return True
    # In a map of far more members than exponentials, the pair's propagators are shared.
    is_map = 16 * exponentials < math.prod(experiment.shape)
    is_large = exponentials > MANY_EXPONENTIALS or min(members, exponentials) >= SPIN_BY_SPIN_FROM
    return is_large and not is_map


def _is_periodic(experiment: Experiment, step: PlainStep) -> bool:
    carriers = sum(bool(part.driven) for part in step.parts)
    is_smooth = any(part.envelope and part.envelope.function for part in step.parts)
    return not is_smooth and carriers <= 1 + experiment.rwa


def tile_limits(experiment: Experiment) -> list[tuple[Shape, int]]:
    """Return shapes, each with the most members of it that a tile may hold."""
    distinct, order = experiment.schedule.distinct, experiment.schedule.order
    device = shape_of(*experiment.sides[0], *experiment.sides[1])
    reached = joint_shape(device, experiment.state.shape[2:])
    limits, every = [(device, TILE)], device
    for step in distinct:
        own = joint_shape(device, shape_of(*arrays_in(step)))
        edges = piece_count(step) if len(step.parts) > 1 else 1
        limits += [(reached, _STATES), (own, min(TILE, _EDGES // edges))]
        reached, every = joint_shape(reached, own), joint_shape(every, own)
    if (most := trains.max_members(experiment)) < _STATES:
        limits.append((every, most))
    # A last step that is constant and new can be read out without forming its states.
    is_new = bool(distinct) and order.index(len(distinct) - 1) == len(order) - 1
    if not (is_new and piece_count(distinct[-1]) == 1 and not _may_vary(experiment, distinct[-1])):
        limits.append((reached, _STATES))
    return list(dict.fromkeys(limits))
