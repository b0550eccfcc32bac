"""Solve an equation for all members of its batch, and fill a ``qutip.Result``.

A *member* is one set of parameters of the batch, and a *tile* is a box of members, given by slices.
A *piece* is the time between two switches, and a *hint* holds its start, its stop and its period.
The operators of each piece are fitted by polynomials, for one tile at a time. `evolution` finds the
*elements* of ρ, or of the ket, that matter in each piece, which makes a *stage*, and propagates
those. A `Collector` gathers the expectation values and states that are asked for.

A `Liouvillian` is the right-hand side of the equation in one piece. ``equation.size`` counts all
elements, and ``equation.roles`` has one item for H and for each collapse operator. `progress` shows
how far the work is, and shares it among threads.

``batch.within(tile)`` holds a tile's members. ``pieces.by_tile`` yields tiles with their fitted
pieces, and ``keeps_trace`` tells whether an equation is sure to conserve the trace or the norm. A
collector's ``record`` takes the solved values of a tile. Its ``calls_back`` tells whether some
``e_ops`` are the user's functions, and its ``expectations(order)`` gives a dict of their values,
with the times in that order.
"""

import time
from functools import partial

import numpy as np
import qutip

from .._support import progress, resources
from .._support.arrays import Array, Tile
from .._support.tiling import tiles
from . import evolution
from .closed_subsets.liouvillian import Liouvillian
from .outputs import Collector
from .reading import pieces
from .reading.equation import Equation
from .reading.sample_times import Coverage, Hint

#: What a `CostWarning` suggests.
_ADVICE = (
    "To be quicker, go to a rotating frame, leave out the fastest levels or decays, give the "
    "period of a drive, or use steadystate for the state after a long time"
)


class BatchResult(qutip.Result):
    """What `mesolve` returns for a batch: a ``qutip.Result`` that holds arrays in place of lists.

    Attributes
    ----------
    expect, e_data
        Each has the shape (..., T), for the batch's shape and T times.
    states : ndarray
        (..., T, rows, columns), where each matrix is what ``Qobj.full`` would give. It is an empty
        list if the states are not stored.
    final_state : ndarray or None
        (..., rows, columns).
    """

    def __repr__(self) -> str:
        return (
            f"<BatchResult: {self.stats['batch']} members, {len(self.times)} times, "
            f"{len(self.e_ops)} e_ops, states {'' if len(self.states) else 'not '}stored>"
        )


def fill(
    result: qutip.Result,
    equation: Equation,
    hints: list[Hint],
    start: float,
    times: Array,
    normalize: bool,
) -> None:
    """Write the outputs at `times` into `result`, as its options say.

    The initial state holds at the time `start`, which is one of the two ends of the `hints`. With
    `normalize`, each output state is divided by its norm or trace.
    """
    began, options = time.perf_counter(), result.options
    batched = isinstance(result, BatchResult)
    store = not result.e_ops if options["store_states"] is None else bool(options["store_states"])
    backward = bool(times.min() < start)
    order = np.argsort(-times if backward else times, kind="stable")
    outputs = [Collector(equation, result.e_ops, times[order], store, batched)]
    if options["store_final_state"] and not store:
        # On its own, so that the other times still need only the elements that `e_ops` read.
        outputs.append(Collector(equation, e_ops={}, times=times[-1:], store=True, batched=batched))

    duration = hints[-1].stop - hints[0].start
    # The fit must sample the functions at the output times, and at steps that suit the duration.
    coverage = Coverage(np.sort(times), duration, options.get("max_step", 0.0))  # 0: no limit
    max_solved = 0  # the most elements that any piece has needed
    with progress.watched(result.solver, options["progress_bar"], options["progress_kwargs"]):
        progress.advise(_ADVICE)
        for tile, fitted in pieces.by_tile(equation, equation.batch, hints, coverage):
            # `fitted` holds the tile's pieces, in rising time.
            in_order = fitted[::-1] if backward else fitted
            liouvillians = [Liouvillian(equation, piece) for piece in in_order]
            must_normalize = normalize and not all(each.keeps_trace() for each in liouvillians)
            for collector in progress.each(outputs):
                solved = _solve(liouvillians, tile, collector, must_normalize, backward)
                max_solved = max(max_solved, solved)

    # Back to the user's order of the times. A slice spares a large batch a copy.
    as_given = order.argsort() if (order[1:] < order[:-1]).any() else slice(None)
    result.times.extend(times.tolist())
    result.e_data.update(outputs[0].expectations(as_given))
    # A batch's states are (..., times, rows, columns). QuTiP's `final_state` reads `_final_state`.
    if store and batched:
        result.states = outputs[0].states[..., as_given, :, :]
        result._final_state = result.states[..., -1, :, :]
    elif store:
        result.states.extend(outputs[0].states[as_given])
    elif len(outputs) > 1:
        # That collector has one time.
        result._final_state = outputs[1].states[..., 0, :, :] if batched else outputs[1].states[0]
    result.stats.update(
        {
            "method": "closed subsets",
            "num_collapse": len(equation.roles) - 1,  # All operators but H.
            "elements": equation.size,
            "elements solved": max_solved,
            "run time": time.perf_counter() - began,
        }
    )
    if batched:
        result.stats["batch"] = equation.batch.shape


def _solve(
    liouvillians: list[Liouvillian],
    outer: Tile,
    outputs: Collector,
    normalize: bool,
    backward: bool,
) -> int:
    """Solve the members of the tile `outer`, whose pieces have these `liouvillians`.

    The `outputs` take the results. With `normalize`, each state is divided by its norm or trace,
    and `backward` is whether time runs from late to early. Returns the largest number of elements
    that any piece needs.
    """
    equation = liouvillians[0].equation
    # This is done only once, so it is left out of the estimate of the time that remains.
    with progress.untimed():
        stages = evolution.stages(liouvillians, outputs, normalize, backward)
    members = equation.batch.within(outer)
    clock = -outputs.times if backward else outputs.times  # A backward run is solved in −t.

    def solve(inner: Tile) -> None:
        """Solve the tile `inner` of `outer`. `nested` gives its place in the whole batch."""
        record = partial(
            outputs.record, pieces.nested(equation.batch.shape, outer, inner), normalize
        )
        shape = members.within(inner).shape
        evolution.Evolution(equation, clock, normalize, inner, shape, record).run(stages)

    vectors = len(equation.initial)  # 1, or the columns of a propagator
    max_members = min(stage.members_at_once(vectors) for stage in stages)
    # Boxes of at most so many members, whose states stay small.
    inner_tiles = list(tiles(members.shape, [(members.shape, max_members)]))
    # The user's functions are called from the user's thread only.
    # None leaves the number of threads as it is.
    with resources.limits(threads=1 if outputs.calls_back else None):
        list(progress.in_parallel(solve, inner_tiles))
    return max(len(stage.elements) for stage in stages)
