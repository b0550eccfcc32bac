"""What the fast paths can do with a request, how much work it is, and how to cut it into tiles.

All of it follows from the request alone, and none of it forms an array of the whole batch. A *tile*
is a box of the batch's *members*. A step consists of *parts*, pulses or waits that start together,
and lasts for some *pieces*, between which something switches. A step that recurs is listed once
among the schedule's *distinct* steps, and a *train* is a row of such steps. A *table* is a row of
pieces, as the solvers take it.

Step i is ``distinct[order[i]]``, and ``uses`` counts how often each occurs. A part's `driven` lists
the sides that it drives, and its envelope is held samples or a smooth `function`. A step with no
parts is an `instant` map. ``experiment.shape`` is the batch, with any output times (`time`) as its
last axis, and ``experiment.members`` is that shape with those counted as one. `decay_norm` bounds
the decay rates, so times a duration it gives *lifetimes*. A table has `waveforms` if its weights
vary in time, and a `period` if they repeat. `TILE` is the usual number of members in a tile.

The *fast paths* solve the Pauli components' equation without QuTiP: by exponentials of its matrix,
the *generator*, or where that varies by a Taylor series *stepper*. A table's *weights* are the
generator's coefficients. A *carrier* is a pulse's frequency, and `rwa` the rotating-wave
approximation. `sides` has the device's numbers for each spin, with the `residual_exchange` that
never switches off, and `state` is (4, 4, ...). The `timeline` has the schedule's steps on the
device. ``piece_count`` counts a step's pieces, ``shape_of(*arrays_in(x))`` is the broadcast shape
of all arrays in x, and ``trains.max_members`` is for how many members a train's propagators fit in
memory.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._linear.fit import TooRough
from .._linear.table import Table
from .._support.arrays import Shape, arrays_in, greatest, joint_shape, nonzero, shape_of
from .._support.tiling import TILE
from .._timeline.experiment import Experiment
from .._timeline.resolved_steps import piece_count
from .._timeline.schedule import PlainStep
from . import trains
from .tables import polynomials, tables_of

# The most states in a tile, and the most times at which simultaneous samples switch in it.
_MAX_STATES, _MAX_SWITCHES = 2 * TILE, 2**20
# More lifetimes than this in a varying piece, or in its period, are left to an implicit method.
_MAX_LIFETIMES = 1e4
# Pieces are checked for that this many at a time, which keeps their arrays small.
_PIECES_AT_ONCE = 64
# Independent spins are solved one at a time from this many members on. Python's 0.2 ms is then
# paid twice, and each exponential takes 0.4 µs in place of 8. A period takes four times as long.
_SPIN_BY_SPIN_MEMBERS, _SPIN_BY_SPIN_PERIODS = 16, 4
# They are also solved one at a time from this many exponentials on, whatever the members.
_SPIN_BY_SPIN_EXPONENTIALS = 4096
# Below this many exponentials, nothing is chosen by their exact number.
_FEW_EXPONENTIALS = 16
# As fractions of an exponential: another duration for one vector and a known generator; a product
# with a known propagator; and a wait that has a closed form.
_DURATION_COST, _PRODUCT_COST, _CLOSED_FORM_COST = 1 / 32, 1 / 16, 1 / 16


def obstacle(experiment: Experiment) -> str | None:
    """Return what keeps the fast paths from solving an experiment, if anything does."""
    if not _varies(experiment):
        return None
    parts = [part for step in experiment.schedule.distinct for part in step.parts]
    try:
        for envelope in (part.envelope for part in parts):
            if envelope and envelope.function:
                polynomials(envelope)
    except TooRough:
        return "an envelope that is too rough to be fitted by polynomials"

    # Each tile in turn, as an experiment of its own.
    for members in map(experiment.cut, experiment.tiles()):
        for table in _long_varying_tables(members):
            period = np.inf if table.period is None else table.period
            lifetimes = greatest(members.decay_norm * np.minimum(table.duration, period))
            if lifetimes > _MAX_LIFETIMES:
                where = "a drive that varies" if table.period is None else "one period of a drive"
                return (
                    f"decay by {lifetimes:.2g} lifetimes within {where} "
                    f"(the limit is {_MAX_LIFETIMES:.0e})"
                )
    return None


def _long_varying_tables(experiment: Experiment) -> Iterator[Table]:
    """Yield the tables whose weights vary, of those steps that last for too many lifetimes."""
    decay_rate = experiment.decay_norm
    for step in experiment.timeline.distinct if nonzero(decay_rate) else ():
        if not step.is_constant and greatest(decay_rate * step.duration) > _MAX_LIFETIMES:
            for pieces in step.pieces(_PIECES_AT_ONCE):
                yield from (table for table in tables_of(experiment, pieces) if table.waveforms)


def _varies(experiment: Experiment) -> bool:
    """Return whether any step may have a weight that varies in time."""
    return any(_frequencies(experiment, step) for step in experiment.schedule.distinct)


def _frequencies(experiment: Experiment, step: PlainStep) -> float:
    """Return at most how many frequencies oscillate in a step's frame: 0 if it is constant.

    Under the RWA the frame follows one carrier. An envelope that is a function has no end of them.
    """
    if any(part.envelope and part.envelope.function for part in step.parts):
        return math.inf
    carriers = sum(bool(part.driven) for part in step.parts)
    return max(carriers - 1, 0) if experiment.rwa else carriers


def _generator_shape(experiment: Experiment, step: PlainStep) -> Shape:
    """Return the batch axes that a step's generator depends on."""
    controls = [(part.amplitude, part.detuning, part.exchange, part.offset) for part in step.parts]
    device = [
        (s.rabi, s.larmor, s.crosstalk, s.offset, s.residual_exchange, s.T1, s.T2, s.polarization)
        for s in experiment.sides
    ]
    # With several parts, their durations decide which are on, and their phases matter too.
    rest = step if len(step.parts) > 1 else step.instant
    return shape_of(*arrays_in((*controls, *device, rest)))


def exponentials(experiment: Experiment, vectors: int, runs: int) -> float:
    """Return roughly how many exponentials of the pair NumPy would need.

    Each member has so many `vectors`, and is solved for so many `runs` of an average.
    """
    schedule = experiment.schedule
    steps = range(len(schedule.order))
    if len(steps) <= trains.FEW_STEPS:
        # For the smallest requests an upper bound will do, and is quicker.
        pieces = sum(piece_count(schedule.distinct[k]) for k in schedule.order)
        if (bound := pieces * math.prod(experiment.members) * runs) < _FEW_EXPONENTIALS:
            return bound
    # In a train each distinct step is solved once, and again after each output.
    is_train = trains.recur(schedule, steps, on_kernel=False)
    outputs = 1 if experiment.time is None else len(experiment.time)

    total = 0.0
    for number, uses in schedule.uses(steps).items():
        step = schedule.distinct[number]
        if not experiment.rwa and _frequencies(experiment, step):
            # This is work for the stepper, which estimates its own time.
            continue
        generator_shape = _generator_shape(experiment, step) if experiment.shape else ()
        members = math.prod(joint_shape(generator_shape, shape_of(*arrays_in(step))))
        # One exponential for each generator, and a little for each duration and vector.
        piece_cost = math.prod(generator_shape) + members * vectors * _DURATION_COST
        is_driven = any(part.driven or nonzero(part.exchange) for part in step.parts)
        if not (is_driven or step.instant or nonzero(experiment.residual_exchange)):
            piece_cost *= _CLOSED_FORM_COST
        total += (min(uses, outputs) if is_train else uses) * piece_count(step) * piece_cost
        total += uses * members * _PRODUCT_COST if is_train else 0
    return total * runs


def has_many_generators(experiment: Experiment, exponentials: float) -> bool:
    """Return whether independent spins are quicker to solve one at a time, for this much work.

    The work is counted in `exponentials` of the pair.
    """
    members, steps = math.prod(experiment.members), experiment.schedule.distinct
    frequencies = max((_frequencies(experiment, step) for step in steps), default=0)
    if frequencies > 1:
        # Such a step has no period, and so takes many steps in time even for one member.
        return True
    if frequencies and members > 1:
        # The step is periodic, and one period is solved for each generator.
        periods = math.prod(joint_shape(*[_generator_shape(experiment, step) for step in steps]))
        if periods >= _SPIN_BY_SPIN_PERIODS:
            return True
    # In a parameter map of far more members than exponentials, the products count, and the pair has
    # fewer.
    is_map = exponentials < math.prod(experiment.shape) * _PRODUCT_COST
    has_many_members = min(members, exponentials) >= _SPIN_BY_SPIN_MEMBERS
    return (has_many_members or exponentials > _SPIN_BY_SPIN_EXPONENTIALS) and not is_map


def tile_limits(experiment: Experiment) -> list[tuple[Shape, int]]:
    """Return the batch shapes of the arrays that arise, each with its most entries in a tile."""
    distinct, order = experiment.schedule.distinct, experiment.schedule.order
    device_shape = shape_of(*experiment.sides[0], *experiment.sides[1])
    # The state takes on the axes of each step that it goes through.
    state_shape = joint_shape(device_shape, experiment.state.shape[2:])
    limits, all_steps_shape = [(device_shape, TILE)], device_shape
    for step in distinct:
        step_shape = joint_shape(device_shape, shape_of(*arrays_in(step)))
        # Simultaneous parts switch at times that differ between members, and those are all held.
        switches = piece_count(step) if len(step.parts) > 1 else 1
        limits += [(state_shape, _MAX_STATES), (step_shape, min(TILE, _MAX_SWITCHES // switches))]
        state_shape = joint_shape(state_shape, step_shape)
        all_steps_shape = joint_shape(all_steps_shape, step_shape)
    if (max_members := trains.max_members(experiment)) < _MAX_STATES:
        limits.append((all_steps_shape, max_members))

    # If the last step is one constant piece that is used only there, its states are never formed.
    # Distinct steps are listed in the order of their first use.
    is_used_once = bool(distinct) and order.index(len(distinct) - 1) == len(order) - 1
    if not is_used_once or piece_count(distinct[-1]) > 1 or _frequencies(experiment, distinct[-1]):
        limits.append((state_shape, _MAX_STATES))
    return list(dict.fromkeys(limits))  # without repeats
