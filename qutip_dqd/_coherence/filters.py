"""Filter functions: which frequencies of a noise a protocol feels.

To first order, a noise η rotates the spins by the angles φₐ = ∫ η(t) Bₐ(t) dt, where B is their
response in the toggling frame, or the control matrix. The filter function is

    F(f) = Σₐ |∫ Bₐ(t) exp(2πift) dt|².

The integral takes Filon's method. In a slice of time of length h, B is a Legendre series Σ bₙ Pₙ(x)
for x from −1 to 1. The slice then adds h exp(2πif · its middle) Σ bₙ iⁿ jₙ(πfh), with the spherical
Bessel functions jₙ, however high f is.

A *member* is one set of parameters in a batch. A *source* is a noisy quantity: the left or right
offset, the exchange or the drive. A *lone* spin is an independent one that is solved without its
partner; `spins` names those that evolve. A step's *parts* are its simultaneous pulses and waits. A
*piece* is the time between two switches of the controls. An *instant* step, such as a `Rotation`,
takes no time. A schedule holds each *distinct* step once. The *uniform* model is that in which all
coherences decay at one rate. t_ESR is the time at which the last step ends.

A `device` holds the two spins' parameters, and `steps` are the pulses and waits that act on them.
Their arrays broadcast to one batch. `prepare` checks the arguments, and joins them in an
`Experiment` with the batch `shape`. Its `take` gives the members with some flat indices, and
`alone` one lone spin. `after_release=False` leaves out the electrons' flight from the dots.
`OFFSETS` names the left and the right offset, which add to the spins' splittings, and `SOURCES` all
sources. A part's `driven` and an instant step's `sides` list the spins that they act on. The
*residual exchange* never switches off. S is one-sided.

`NoiseSlices` has `starts` and `durations` (slices, members), and `is_active` where a drive or an
exchange is on. `divided` cuts each slice into so many equal ones. `responses` yields some slices at
a time, with the means of B in them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy import special

from .._experiment.device import Device
from .._experiment.noise import OFFSETS, SOURCES
from .._experiment.steps import Steps
from .._noise.response import is_unitary, responses
from .._noise.slices import NoiseSlices
from .._noise.terms import envelope_speed, total_speed
from .._pair import compiled
from .._support import checks, progress, resources
from .._support.arrays import Array
from .._support.tiling import chunks
from .._timeline.experiment import Experiment, prepare

# In a slice of so many radians, the response is the polynomial with its means over so many parts.
# That leaves a relative error of about 1e-6.
_RADIANS, _PARTS = 3.0, 8
# The integrals of each Pₙ up to the parts' edges, and the map from the means to the series.
_INTEGRALS = legendre.legval(np.linspace(-1, 1, _PARTS + 1), legendre.legint(np.eye(_PARTS)))
_MEANS_TO_SERIES = np.linalg.inv(np.diff(_INTEGRALS).T * _PARTS / 2)
# In places, an envelope changes by so many times its average speed more quickly than on average.
_ENVELOPE_MARGIN = 3
# Frequencies times slices that are summed at once: 8 MB.
_MAX_ENTRIES = 2**16
# About so many numbers describe a slice, for the check of memory.
_NUMBERS_PER_SLICE = 16


def filter_function(
    device: Device, steps: Steps, frequencies: ArrayLike, *, source: str | None = None
) -> Array:
    """Return F(f), how strongly the steps respond to noise at each frequency.

    Weak noise with the spectrum S turns the spins by angles whose variances add up to
    ∫₀^∞ S(f) F(f) df. A fifth of that is the infidelity of the pair's gate. For one spin under
    ideal π pulses, F = abs(∫ y(t) exp(2πift) dt)², where y = ±1 changes sign at each pulse, and the
    coherence is exp(−½ ∫ S F df).

    F belongs to the noise-free evolution from time 0 to t_ESR, under the RWA. So it depends on
    neither the device's ``noise`` nor its decay times.

    Parameters
    ----------
    device, steps
        As for `solve`.
    frequencies
        f ≥ 0, in cycles per unit time; one-dimensional.
    source
        ``"left"`` or ``"right"`` for that side's offset, ``"exchange"`` or ``"drive"``. None adds
        up the offsets of the spins that the steps act on, as for independent noise on each.

    Returns
    -------
    ndarray
        (..., F), in units of time² for an offset, and with no unit for a relative noise.

    Examples
    --------
    >>> steps = dqd.cpmg("left", 4.0, 8, ideal=True)  # It passes 8 / (2 · 4) cycles per unit time.
    >>> dqd.filter_function(dqd.Device(rabi=1), steps, [0, 0.5, 1, 2]).round(3)
    array([0.   , 0.   , 6.485, 0.   ])
    """
    experiment = prepare(device, steps)
    if not all(is_unitary(step.instant) for step in experiment.schedule.distinct if step.instant):
        raise ValueError(
            "filter_function needs steps that only turn the spins, got a Measure, a Reset or an "
            "Operation that is not unitary. Give the steps between those, one part at a time"
        )
    f = checks.real_array("frequencies", frequencies, checks.NON_NEGATIVE)
    if f.ndim != 1:
        raise ValueError(f"frequencies must be one-dimensional, got shape {f.shape}")
    sources = _offsets(experiment) if source is None else [checks.choice("source", source, SOURCES)]
    out = resources.allocate("filter_function", (*experiment.shape, len(f)))
    with progress.watched("filter_function"):
        for index, row in progress.each(list(enumerate(out.reshape(-1, len(f))))):
            member = experiment.take(np.full((1, 1, 1), index))  # Slices need three batch axes.
            # Decay plays no part, so the uniform model's does not tie the spins together.
            are_independent = replace(member, uniform=False).are_spins_independent(
                after_release=False
            )
            systems = [member.alone(side) for side in (0, 1)] if are_independent else [member]
            row[:] = sum(_filter(system, sources, f) for system in progress.each(systems))
    return out


def _offsets(experiment: Experiment) -> list[str]:
    """Return the sides that a step names or that exchange couples; both if there is none."""
    sides: set[int] = set()  # 0 is the left, and 1 the right.
    for step in experiment.schedule.distinct:
        sides.update(step.instant.sides if step.instant else ())
        for part in step.parts:
            is_coupled = np.any(part.exchange) or np.any(experiment.residual_exchange)
            sides.update((0, 1) if is_coupled else part.driven)
    return [OFFSETS[k] for k in sorted(sides or (0, 1))]


def _filter(member: Experiment, sources: list[str], frequencies: Array) -> Array:
    """Return F of one pair or one lone spin, summed over those `sources` that act on it."""
    sources = [
        name for name in sources if name not in OFFSETS or OFFSETS.index(name) in member.spins
    ]
    pieces = NoiseSlices.of(member)  # One slice for each time between two switches of the controls.
    if not (sources and len(pieces)):
        return np.zeros(len(frequencies))

    # B changes only where a drive or an exchange is active. `column` gives (pieces, 1 member). The
    # speeds are the angular frequencies at which the state and the envelopes change.
    speeds = pieces.column(total_speed) + _ENVELOPE_MARGIN * pieces.column(envelope_speed)
    radians = (speeds * pieces.durations)[:, 0] * pieces.is_active
    counts = np.ceil(np.maximum(radians / _RADIANS, 1))
    resources.require_memory(
        "the slices of filter_function", (int(counts.sum()), _NUMBERS_PER_SLICE)
    )
    # A part of a slice, in a batch of all, costs about a sixteenth of a matrix exponential of the
    # pair. `with_engine` chooses the compiled solver if that work repays its start.
    member = compiled.with_engine(member, _PARTS * int(counts.sum()) / 16)

    transform: Any = 0j  # (frequencies, sources · angles)
    for slices, means in responses(member, pieces.divided(counts.astype(int)), sources, _PARTS):
        # `means` are those of B over equal parts of each slice: (slices, parts, 1, sources,
        # angles).
        series = _MEANS_TO_SERIES @ means.reshape(len(slices), _PARTS, -1)
        transform += _fourier_integral(
            series, slices.starts[:, 0], slices.durations[:, 0], frequencies
        )
    return (np.abs(transform) ** 2).sum(axis=1)


def _fourier_integral(series: Array, starts: Array, lengths: Array, frequencies: Array) -> Array:
    """Return ∫ B exp(2πift) dt, (frequencies, K), from its `series` (slices, orders, K).

    K counts the components of B. The slices have these `starts` and `lengths`.
    """
    orders, middles, integrals = np.arange(_PARTS), starts + lengths / 2, []
    distinct_lengths, position = np.unique(lengths, return_inverse=True)
    for rows in chunks(len(frequencies), _MAX_ENTRIES // len(series)):
        f = frequencies[rows, None]
        bessel = 1j**orders * special.spherical_jn(
            orders, np.pi * (f * distinct_lengths)[..., None]
        )
        waves = lengths * np.exp(2j * np.pi * f * middles)  # (frequencies, slices)
        integrals.append(np.tensordot(waves[..., None] * bessel[:, position], series))
        progress.check()
    return np.concatenate(integrals)
