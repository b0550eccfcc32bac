"""The joint probabilities of the results of measurements."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._experiment.device import Device
from .._experiment.sides import is_noisy
from .._experiment.states import StateLike
from .._experiment.steps import Steps
from .._solving.solver import choose
from .._support import checks, messages, progress, resources
from .._support.arrays import Array, Real, Shape, plain
from .._timeline.experiment import Experiment, prepare
from .._timeline.instants import Measurement, Preparation
from .._timeline.schedule import PlainStep, Schedule
from . import rounds

# NumPy 1 allows an array 32 axes, and the solvers need some of them.
_MAX_AXES = 26
_TINY = float(np.finfo(float).tiny)
# A shorter record has a probability below that only if it is impossible, or as good as that.
_LONG = 32
# Up to this length, a record's probability is averaged over noise as any other is.
_SHORT = 12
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
            out = _table(experiment, count)
            _as_a_batch(experiment, np.indices((2,) * count, bool, sparse=True), method, out)
            return plain(_logarithm(out) if log else out)

        flat = np.atleast_2d(rows)
        out = resources.allocate("records", (*experiment.shape, len(flat)))
        if experiment.noise or is_noisy(experiment.sides):
            _averaged_likelihoods(experiment, flat, method, out)
            if count >= _LONG and (out < _TINY).any():
                _warn_of_underflow("Unless it is impossible, cut it into shorter records")
            out = _logarithm(out) if log else out
        else:
            for tile, members in rounds.record_tiles(experiment, len(flat), method):
                found = rounds.log_likelihoods(members, flat[tile[-1]], method)
                out[tile] = np.minimum(found, 0).reshape(out[tile].shape)
            if not log and (np.isfinite(out) & (out < np.log(_TINY))).any():
                _warn_of_underflow("Use log=True")
            out = out if log else np.exp(out)
    return plain(out.reshape((*experiment.shape, *rows.shape[:-1])))


def _checked_results(results: Any, count: int) -> Array:
    """Return `results` as booleans (K, M) or (M,)."""
    is_boolean = checks.as_array(results).dtype == bool
    rows = checks.real_array(
        "results", 1 * np.asanyarray(results) if is_boolean else results, _RESULT
    )
    if rows.ndim not in (1, 2) or rows.shape[-1] != count:
        raise ValueError(
            f"results must have the shape (K, {count}), with a column for each of the {count} "
            f"Measure steps, got {rows.shape}"
        )
    if (rows % 1).any():
        raise ValueError(f"results must be 0 or 1, got {rows[rows % 1 > 0][0]}")
    return rows == 1


def _table(experiment: Experiment, count: int) -> Array:
    """Return room for all records, if there is any."""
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
    return replace(
        experiment, schedule=Schedule(distinct, order, schedule.phases[:stop]), released=False
    )


def _averaged_likelihoods(
    experiment: Experiment, rows: Array, method: str | None, out: Array
) -> None:
    """Fill `out` with the means over noise of records (K, M): if long, to a share of each."""
    is_short = rows.shape[1] <= _SHORT
    if experiment.noise or is_short:
        _as_a_batch(
            replace(experiment, least_trace=1.0 if is_short else _TINY), rows.T, method, out
        )
        return
    # An unlikely record may owe most to offsets that are far out, so go on until that is not so.
    before = np.full_like(out, np.nan)
    for least in (1.0, 1e-7, 1e-28, 1e-112, 1e-280):
        _as_a_batch(replace(experiment, least_trace=least), rows.T, method, out)
        if np.all((out > 0.03 * least) | (np.abs(out - before) <= 1e-6 * out)):
            return
        before[...] = out


def _as_a_batch(experiment: Experiment, read: Any, method: str | None, out: Array) -> None:
    """Fill `out` from a batch in whose further axes measurement m keeps the result ``read[m]``.

    The probability is then the trace, and is averaged over noise like any other mean.
    """
    ones = (1,) * (out.ndim - len(experiment.shape))

    def widened(array: Array) -> Array:
        return array.reshape(array.shape + ones)

    experiment = experiment._map(widened, state=widened(experiment.state), shape=out.shape)
    schedule, results = experiment.schedule, iter(read)
    distinct: list[PlainStep] = []
    order, places = [], {}
    for number in schedule.order:
        step = schedule.distinct[number]
        if isinstance(step.instant, Measurement):
            is_one = 1.0 * next(results)
            step = step._replace(instant=step.instant._replace(weights=(1 - is_one, is_one)))
        if isinstance(step.instant, Measurement) or number not in places:
            places[number] = len(distinct)
            distinct.append(step)
        order.append(places[number])
    # A reset leaves nothing but the trace, so that no runs of a noise are spent on anything else.
    reset = PlainStep(instant=Preparation((0, 1), 0))
    schedule = Schedule((*distinct, reset), [*order, len(distinct)], [*schedule.phases, 0.0])
    selecting = replace(experiment, schedule=schedule)
    choose(selecting, method, coherences=False).expectation(out, np.eye(4))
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
