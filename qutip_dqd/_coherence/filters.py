"""Which frequencies of a noise a protocol feels."""

from __future__ import annotations

from dataclasses import replace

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
from .._timeline.experiment import Experiment, prepare

# In a slice of so many radians, the response is the polynomial with its means over so many parts.
# That leaves a relative error of about 1e-6.
_RADIANS, _PARTS = 3.0, 8
# From those means to the polynomial's Legendre series.
_EDGES = legendre.legval(np.linspace(-1, 1, _PARTS + 1), legendre.legint(np.eye(_PARTS)))
_TO_SERIES = np.linalg.inv(np.diff(_EDGES).T * _PARTS / 2)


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
    where = checks.real_array("frequencies", frequencies, checks.NON_NEGATIVE)
    if where.ndim != 1:
        raise ValueError(f"frequencies must be one-dimensional, got shape {where.shape}")
    names = (
        felt_offsets(experiment) if source is None else [checks.choice("source", source, SOURCES)]
    )
    out = resources.allocate("filter_function", (*experiment.shape, len(where)))
    with progress.watched("filter_function"):
        for index, row in progress.each(list(enumerate(out.reshape(-1, len(where))))):
            member = experiment.take(np.full((1, 1, 1), index))
            # Decay plays no part, so it does not tie the spins together.
            apart = replace(member, uniform=False).are_spins_independent(in_flight=False)
            each = [member.alone(side) for side in (0, 1)] if apart else [member]
            row[:] = sum(_filter(own, names, where) for own in progress.each(each))
    return out


def felt_offsets(experiment: Experiment) -> list[str]:
    """Return the sides that a step names or that exchange couples; both if there is none."""
    sides: set[int] = set()
    for step in experiment.schedule.distinct:
        sides.update(step.instant.sides if step.instant else ())
        for part in step.parts:
            sides.update((0, 1) if np.any(part.exchange) else part.driven)
    return [OFFSETS[k] for k in sorted(sides or (0, 1))]


def _filter(member: Experiment, names: list[str], frequencies: Array) -> Array:
    """Return Σ |∫ B_a(t) exp(2πift) dt|² over the sources and the angles a.

    In a slice of length h, B is Σ bₙ Pₙ(x) for x from −1 to 1. Its integral is
    h exp(2πif · middle) Σ bₙ iⁿ jₙ(πfh), with the spherical Bessel functions jₙ.
    """
    names = [name for name in names if name not in OFFSETS or OFFSETS.index(name) in member.spins]
    if not (names and len(pieces := NoiseSlices.of(member))):
        return np.zeros(len(frequencies))
    # An envelope changes faster in some places than on average.
    radians = (
        pieces.column(lambda table: total_speed(table) + 3 * envelope_speed(table))
        * pieces.durations
    )
    counts = np.ceil(np.maximum(radians[:, 0] * pieces.is_active / _RADIANS, 1))
    resources.require_memory("the slices of filter_function", (int(counts.sum()), 16))
    member = compiled.with_engine(member, _PARTS * int(counts.sum()) / 16)

    total, orders = 0j, np.arange(_PARTS)
    for slices, means in responses(member, pieces.divided(counts.astype(int)), names, _PARTS):
        series = _TO_SERIES @ means.reshape(len(slices), _PARTS, -1) * slices.durations[..., None]
        lengths, position = np.unique(slices.durations[:, 0], return_inverse=True)
        middles, more = (slices.starts + slices.durations / 2)[:, 0], []
        for f in np.array_split(frequencies[:, None], 1 + len(frequencies) * len(slices) // 2**16):
            bessel = 1j**orders * special.spherical_jn(orders, np.pi * (f * lengths)[..., None])
            waves = np.exp(2j * np.pi * f * middles)[..., None] * bessel[:, position]
            more.append(np.tensordot(waves, series))
            progress.check()
        total = total + np.concatenate(more)
    return (np.abs(total) ** 2).sum(axis=1)
