"""A rough estimate of ``mesolve``'s time, so that a hopeless run is announced before it starts."""

import math

import numpy as np

from .._experiment.sides import dot_decays
from .._support.arrays import Real, greatest, magnitude
from .._support.tiling import TILE
from .._timeline.experiment import Experiment
from .._timeline.pieces import Pieces, Tone

# An explicit method needs about one step for each lifetime of the fastest decay.
_STIFF = 2000.0
# Seconds for each call and each radian, measured on a 2026 server core. They only decide warnings.
CALL_COST, _RADIAN_COST = 2e-3, 2e-5


def explicit_limit(radians: Real) -> Real:
    """Return the most lifetimes that an explicit method is given, beside so many radians."""
    return _STIFF * (1 + radians / 100)


def _span(pieces: Pieces, latest: float) -> Real:
    return np.clip(latest - pieces.start, 0, pieces.duration)


def _total(pieces: Pieces, value: Real) -> float:
    """Add up the largest value in the batch over the pieces."""
    value = np.asarray(value)
    if value.ndim <= pieces.ndim:
        return pieces.length * greatest(value)
    return float(value.reshape(len(value), -1).max(axis=1).sum())


def seconds(experiment: Experiment, pieces: Pieces | None, latest: float) -> float:
    """Return the rough time for `pieces`, up to the time `latest`."""
    if pieces is None:
        return CALL_COST
    terms = [Tone(pieces.drive, 0.0), *pieces.tones]
    exchange = magnitude(pieces.exchange) + sum(
        magnitude(r.exchange) * r.smooth.envelope.peak for r in pieces.smooth_exchanges
    )
    speed = exchange + sum(magnitude(tone.frequency) for tone in pieces.tones)
    for k, side in enumerate(experiment.sides):
        drive = sum(
            magnitude(t.drive[k]) * (t.smooth.envelope.peak if t.smooth else 1) for t in terms
        )
        felt = (drive != 0) | (exchange != 0)
        speed = speed + drive + felt * (magnitude(pieces.shift[k] - side.offset) + side.spread)
        speed = speed + magnitude(pieces.offset[k] - side.offset)
    span = _span(pieces, latest)
    decay = sum(dot_decays(experiment.sides, experiment.uniform)) * span
    work = speed * span + np.minimum(decay, explicit_limit(speed * span))
    return CALL_COST * pieces.length + _RADIAN_COST * _total(pieces, work)


def workload(experiment: Experiment, latest: float) -> tuple[float, float]:
    """Return rough seconds and carrier cycles for the hardest member, up to the time `latest`."""
    timeline, total, cycles = experiment.timeline, CALL_COST, 0.0
    for pieces in timeline.tables(timeline.steps, 0.0, max(TILE // math.prod(experiment.shape), 1)):
        total += seconds(experiment, pieces, latest)
        counter = [tone.frequency for tone in pieces.tones if tone.counter_rotating]
        if counter:
            cycles += _total(pieces, counter[0] * _span(pieces, latest)) / (4 * math.pi)
    return total + 10 * CALL_COST * experiment.released, cycles
