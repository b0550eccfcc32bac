"""The joint probabilities of the results of measurements.

A *record* is the M results of a protocol's `Measure` steps. If each measurement keeps only the part
of the state that gives its result, the trace at the end is the record's probability. Records then
are further axes of the batch, and are averaged over noise like any other result. With no noise, K
records of any length are followed one round at a time, by `rounds`.

A *member* is one set of parameters in a batch. A schedule holds each *distinct* step once, and its
`order` lists their numbers as they occur. A *tile* is a box of the batch that is solved at once. A
step's `instant` is its map if it takes no time, as a `Measurement` does, whose `weights` say how
much of the results 0 and 1 it keeps. A schedule's `measurements` are the indices of those steps,
and `phases` holds each step's phase. A mean over noise keeps its relative accuracy for traces down
to an experiment's `least_trace`.

A `device` holds the two spins' parameters, and `steps` are the pulses and waits that act on them.
Their arrays broadcast to one batch. `state` is the pair's initial state, by default the singlet.
`method` names the solver of the master equation: "analytic", "floquet", "mesolve", or None for the
fastest. `rwa` says whether to make the rotating-wave approximation. `prepare` checks the arguments,
and joins them in an `Experiment` with the batch `shape`. Its `sides` holds the device's numbers for
each spin. The noise is a `Noise` with spectra, or the static Gaussian offsets of T2_star. A
`Release` is a last step that lets the electrons leave their dots for the detectors. `released` says
whether there is one. `choose` returns the solver, and is told whether `coherences` are needed or
only populations. `plain` makes an array with no axes a float.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._experiment.device import Device
from .._experiment.sides import has_T2_star
from .._experiment.states import StateLike
from .._experiment.steps import Steps
from .._solving.solver import choose
from .._support import checks, messages, progress, resources
from .._support.arrays import Array, Real, Shape, plain
from .._timeline.experiment import Experiment, prepare
from .._timeline.instants import Measurement
from .._timeline.schedule import PlainStep, Schedule
from . import rounds

# NumPy 1 allows an array 32 axes, and the solvers need some of them.
_MAX_AXES = 26
# The smallest probability that a double holds to full precision.
_TINY = float(np.finfo(float).tiny)
# A shorter record has a probability below that only if it is impossible, or as good as that.
_UNDERFLOW_LENGTH = 32
# Up to this length, a record's probability needs no more than the absolute accuracy of any other.
_SHORT_LENGTH = 12
# For longer ones, the quadrature over T2_star is made to hold down to each of these probabilities
# in turn. A result is right to 1e-6 if it exceeds _COVERED times that probability, or if its
# relative change since the last turn is below _CONVERGED.
_LEAST_TRACES, _COVERED, _CONVERGED = (1.0, 1e-7, 1e-28, 1e-112, _TINY), 0.03, 1e-6
_RESULT = checks.Range(0.0, 1.0, "0 or 1", unit="")


def records(
    device: Device,
    steps: Steps,
    state: StateLike = None,
    *,
    results: ArrayLike | None = None,
    log: bool = False,
    method: str | None = None,
    rwa: bool = True,
    progress_bar: progress.Bar = None,
) -> Real:
    """Return the joint probabilities of what the M `Measure` steps read, errors included.

    Parameters
    ----------
    device, steps, state, method, rwa, progress_bar
        As for `outcomes`.
    results
        K records, as an array (K, M) of 0 and 1, or one record (M,). Only their probabilities are
        computed, at a cost linear in K and M. That is the likelihood of measured data.
    log
        Whether to return the natural logarithm. With `results`, and neither ``T2_star`` nor
        ``noise``, it stays exact for records so long that their probability is below 1e-308.

    Returns
    -------
    float or ndarray
        (..., 2, …, 2), with an axis for each `Measure` in order; or with `results`, (..., K).

    Examples
    --------
    >>> device, steps = dqd.Device(rabi=1), [dqd.Measure("left"), dqd.Measure("right", error_0=0.1)]
    >>> dqd.records(device, steps, "singlet").round(12)
    array([[0.  , 0.5 ],
           [0.45, 0.05]])
    >>> dqd.records(device, steps * 3, results=[[1, 0, 1, 1, 1, 0]]).round(12)
    array([0.0405])
    """
    experiment, log = prepare(device, steps, state, rwa=rwa), checks.flag("log", log)
    experiment = _up_to_last_measurement(experiment)
    count = len(experiment.schedule.measurements)
    rows = None if results is None else _checked_results(results, count)
    with progress.watched("records", progress_bar):
        if rows is None:
            out = _room_for_all(experiment, count)
            # Measurement m has the results 0 and 1 along the axis m after the batch.
            _as_a_batch(experiment, np.indices((2,) * count, dtype=bool, sparse=True), method, out)
            return plain(_logarithm(out) if log else out)

        table = np.atleast_2d(rows)  # (K, M)
        out = resources.allocate("records", (*experiment.shape, len(table)))
        if experiment.noise or has_T2_star(experiment.sides):
            _averaged_likelihoods(experiment, table, method, out)
            if count >= _UNDERFLOW_LENGTH and (out < _TINY).any():
                _warn_of_underflow("Unless it is impossible, cut it into shorter records")
            out = _logarithm(out) if log else out
        else:
            # A tile's last slice picks the records, and `members` is its experiment.
            for tile, members in rounds.record_tiles(experiment, len(table), method):
                logarithms = rounds.log_likelihoods(members, table[tile[-1]], method)
                out[tile] = np.minimum(logarithms, 0).reshape(out[tile].shape)
            if not log and (np.isfinite(out) & (out < np.log(_TINY))).any():
                _warn_of_underflow("Use log=True")
            out = out if log else np.exp(out)
    return plain(out.reshape((*experiment.shape, *rows.shape[:-1])))


def _checked_results(results: Any, count: int) -> Array:
    """Return `results` as booleans (K, M) or (M,), where M must be `count`."""
    is_boolean = checks.as_array(results).dtype == bool
    numbers = np.asanyarray(results).astype(int) if is_boolean else results
    rows = checks.real_array("results", numbers, _RESULT)
    if rows.ndim not in (1, 2) or rows.shape[-1] != count:
        raise ValueError(
            f"results must have the shape (K, {count}), with a column for each of the {count} "
            f"Measure steps, got {rows.shape}"
        )
    if (rows % 1).any():
        raise ValueError(f"results must be 0 or 1, got {rows[rows % 1 > 0][0]}")
    return rows == 1


def _room_for_all(experiment: Experiment, count: int) -> Array:
    """Return an array (..., 2, …, 2) for all records of `count` measurements, or refuse."""
    shape: Shape = (*experiment.shape, *(2,) * count)
    if len(shape) <= _MAX_AXES:
        try:
            return resources.allocate("records", shape)
        except MemoryError:
            pass
    batch = f" for each member of the batch {experiment.shape}" if experiment.shape else ""
    raise MemoryError(
        f"records of {count} measurements would be a table of 2^{count} entries{batch}, over the "
        f"limit of {resources.format_bytes(resources.memory_limit())} and {_MAX_AXES} axes. Give "
        f"the records that you need as results=, an array (K, {count}), or draw some with sample"
    )


def _up_to_last_measurement(experiment: Experiment) -> Experiment:
    """Leave out the steps that can change no record."""
    schedule = experiment.schedule
    stop = max(schedule.measurements, default=-1) + 1
    order = schedule.order[:stop]
    # The distinct steps are in the order of their first use.
    distinct = schedule.distinct[: max(order, default=-1) + 1]
    # A final `Release` goes too.
    return replace(
        experiment, schedule=Schedule(distinct, order, schedule.phases[:stop]), released=False
    )


def _averaged_likelihoods(
    experiment: Experiment, rows: Array, method: str | None, out: Array
) -> None:
    """Fill `out` (..., K) with the means over noise of the records `rows` (K, M).

    A long record is unlikely, and needs a relative accuracy. ``least_trace`` asks for that.
    """
    is_short = rows.shape[1] <= _SHORT_LENGTH
    if experiment.noise or is_short:
        least_trace = 1.0 if is_short else _TINY
        _as_a_batch(replace(experiment, least_trace=least_trace), rows.T, method, out)
        return
    # An unlikely record may owe most to offsets that are far out, so go on until that is not so.
    # What the last turn does not cover, or what stays 0, is below _TINY, of which `records` warns.
    previous = np.full_like(out, np.nan)
    for least_trace in _LEAST_TRACES:
        _as_a_batch(replace(experiment, least_trace=least_trace), rows.T, method, out)
        if np.all((out > _COVERED * least_trace) | (np.abs(out - previous) <= _CONVERGED * out)):
            return
        previous[...] = out


def _as_a_batch(experiment: Experiment, results: Any, method: str | None, out: Array) -> None:
    """Fill `out` with the traces that are left if measurement m keeps only ``results[m]``.

    Each of those is an array of booleans, along the axes of `out` that follow the batch.
    """
    record_axes = (1,) * (out.ndim - len(experiment.shape))

    def widened(array: Array) -> Array:
        """Append an axis of length 1 for each axis of the records."""
        return array.reshape(array.shape + record_axes)

    # Give every array of the device and the steps those further axes.
    experiment = experiment._map(widened, state=widened(experiment.state), shape=out.shape)

    # Each use of a measurement becomes a distinct step. Other steps that recur stay one.
    schedule, remaining_results = experiment.schedule, iter(results)
    distinct: list[PlainStep] = []
    order, new_numbers = [], {}
    for number in schedule.order:
        step = schedule.distinct[number]
        if isinstance(step.instant, Measurement):
            keeps_1 = 1.0 * next(remaining_results)
            step = step._replace(instant=step.instant._replace(weights=(1 - keeps_1, keeps_1)))
        if isinstance(step.instant, Measurement) or number not in new_numbers:
            new_numbers[number] = len(distinct)
            distinct.append(step)
        order.append(new_numbers[number])
    schedule = Schedule(tuple(distinct), order, schedule.phases)
    # Only the trace need be accurate. The chosen solver gives it as the mean of the unit matrix.
    selective = replace(experiment, schedule=schedule, only_trace=True)
    choose(selective, method, coherences=False).expectation(out, np.eye(4))
    out.clip(0.0, 1.0, out=out)


def _logarithm(probabilities: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(probabilities, out=probabilities)


def _warn_of_underflow(remedy: str) -> None:
    messages.warn(
        "the probability of a record in results is below 1e-308, where double precision rounds it "
        f"to 0. {remedy}",
        RuntimeWarning,
    )
