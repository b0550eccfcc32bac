"""A rough estimate of ``mesolve``'s time, so that a hopeless run is announced before it starts.

An integrator's work grows with the radians through which the state rotates, and with the lifetimes
through which it decays. It starts anew for each *piece*, the time between two switches. A number of
several pieces has one axis for those, and then the batch axes.

A *member* is one index of the batch. `Pieces` holds `length` pieces with the terms of H, as angular
frequencies: the `exchange`, and for each spin k its constant `drive`, its `offset` from its Larmor
frequency, and the `shift` of the piece's frame from that frequency. A `Tone` is a drive that
oscillates or follows a `Smooth` envelope.

A tone has a `drive` for each spin and a `frequency`, and `smooth_exchanges` are pairs of an
exchange and its envelope. A side's `offset` is the device's part of a piece's, and its `spread` is
that offset's standard deviation from run to run. The experiment is `released` if the electrons
leave the dots after the steps. A *carrier* is the frequency of a pulse.
"""

import math

import numpy as np

from .._experiment.sides import dot_decays
from .._support.arrays import Real, greatest, magnitude
from .._support.tiling import TILE
from .._timeline.experiment import Experiment
from .._timeline.pieces import Pieces, Smooth, Tone

#: The largest ``nsteps`` that QuTiP takes.
UNLIMITED_STEPS = 2**31 - 1
# An explicit method needs about one step for each lifetime of the fastest decay. An implicit one is
# quicker beyond this many lifetimes, and this many more for each radian, for which it is slower.
_STIFF_LIFETIMES, _LIFETIMES_A_RADIAN = 2000.0, 20.0
# Seconds for each call and each radian, measured on a 2026 server core. They only decide warnings.
CALL_COST, _RADIAN_COST = 2e-3, 2e-5
# Transport after a release, with 144 elements in place of 16, takes about this many seconds.
_TRANSPORT_COST = 2e-2


def explicit_limit(radians: Real) -> Real:
    """Return how many lifetimes an explicit method is given at most, beside so many radians."""
    return _STIFF_LIFETIMES + _LIFETIMES_A_RADIAN * radians


def _time_before(pieces: Pieces, latest: float) -> Real:
    """Return how much of each piece lies before the time `latest`."""
    return np.clip(latest - pieces.start, 0, pieces.duration)


def _total(pieces: Pieces, value: Real) -> float:
    """Add up the largest value in the batch over the pieces."""
    value = np.asarray(value)
    if value.ndim <= pieces.ndim:  # All pieces share it.
        return pieces.length * greatest(value)
    return float(value.reshape(len(value), -1).max(axis=1).sum())


def _peak(smooth: Smooth | None) -> float:
    """Return the largest magnitude of an envelope that is a function, or 1 if there is none."""
    return smooth.envelope.peak if smooth else 1.0


def seconds(experiment: Experiment, pieces: Pieces | None, latest: float) -> float:
    """Return the rough time for `pieces`, up to the time `latest`. None is a piece with H = 0."""
    if pieces is None:
        return CALL_COST
    # The speed in radians per unit time: the sum of all strengths and frequencies in H.
    exchange = magnitude(pieces.exchange)
    exchange = exchange + sum(magnitude(J) * _peak(smooth) for J, smooth in pieces.smooth_exchanges)
    speed = exchange + sum(magnitude(tone.frequency) for tone in pieces.tones)
    drives = [Tone(pieces.drive, frequency=0.0), *pieces.tones]
    for k, side in enumerate(experiment.sides):
        drive = sum(magnitude(tone.drive[k]) * _peak(tone.smooth) for tone in drives)
        # Drive and exchange oscillate at the spin's detuning, which T2* spreads by `side.spread`.
        detuning = magnitude(pieces.shift[k] - side.offset) + side.spread
        is_acted_on = (drive != 0) | (exchange != 0)
        # The integrator's frame follows the device's offset, so only a step's own offset counts.
        speed = speed + drive + is_acted_on * detuning + magnitude(pieces.offset[k] - side.offset)

    time = _time_before(pieces, latest)
    radians = speed * time
    # The sum of the two spins' 1/T2. `uniform` picks the model in which they share one rate.
    lifetimes = sum(dot_decays(experiment.sides, experiment.uniform)) * time
    work = radians + np.minimum(lifetimes, explicit_limit(radians))
    return CALL_COST * pieces.length + _RADIAN_COST * _total(pieces, work)


def workload(experiment: Experiment, latest: float) -> tuple[float, float]:
    """Return rough seconds and carrier cycles for one member, up to the time `latest`.

    Each piece counts with its largest value in the batch, so the sums are a bound for every member.
    """
    # One more call follows the steps, and transport too if the electrons are released.
    total, cycles = CALL_COST + _TRANSPORT_COST * experiment.released, 0.0
    # Take the pieces of all steps in groups, so that pieces × members fit in the cache, `TILE`.
    timeline, max_pieces = experiment.timeline, max(TILE // math.prod(experiment.shape), 1)
    for pieces in timeline.tables(timeline.steps, start=0.0, max_pieces=max_pieces):
        total += seconds(experiment, pieces, latest)
        # A counter-rotating tone, which the RWA drops, has about twice the carrier's frequency. The
        # cycles serve only for messages, so the first carrier stands for all.
        carriers = [tone.frequency / 2 for tone in pieces.tones if tone.counter_rotating]
        if carriers:
            cycles += _total(pieces, carriers[0] * _time_before(pieces, latest)) / math.tau
    return total, cycles
