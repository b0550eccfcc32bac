"""Which frequencies of a noise a protocol feels."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._experiment.device import Device
from .._experiment.experiment import Experiment, prepare
from .._experiment.noise import OFFSETS, SOURCES
from .._experiment.pieces import Pieces
from .._experiment.steps import Steps
from .._solving.noise.response import Response
from .._solving.noise.slices import Slices
from .._support import checks, progress, resources
from .._support.arrays import Array

# A second carrier is followed in steps of so many radians, and an envelope that is a function in
# so many steps. Each leaves a relative error of about 1e-4.
_RADIANS, _SAMPLES = 0.04, 400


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
    where = checks.real_array("frequencies", frequencies, checks.NON_NEGATIVE)
    if where.ndim != 1:
        raise ValueError(f"frequencies must be one-dimensional, got shape {where.shape}")
    names = (
        felt_offsets(experiment) if source is None else [checks.choice("source", source, SOURCES)]
    )
    out = resources.allocate("filter_function", (*experiment.shape, len(where)))
    with progress.watched("filter_function"):
        for index, row in progress.each(list(enumerate(out.reshape(-1, len(where))))):
            response = _response(experiment.take(np.array(index)))
            row[:] = sum(
                (np.abs(response.transform(name, where)) ** 2).sum(axis=1)
                for name in progress.each(names)
            )
    return out


def felt_offsets(experiment: Experiment) -> list[str]:
    """Return the sides that a step names or that exchange couples; both if there is none."""
    sides: set[int] = set()
    for kind in experiment.schedule.distinct:
        sides.update(kind.instant.sides if kind.instant else ())
        for part in kind.parts:
            sides.update((0, 1) if np.any(part.exchange) else part.driven)
    return [OFFSETS[k] for k in sorted(sides or (0, 1))]


def _response(member: Experiment) -> Response:
    slices = Slices.of(member)
    free = Pieces(1, 0, slices.free_from, member.end - slices.free_from)
    offsets = member.sides[0].offset, member.sides[1].offset
    slices = replace(
        slices,
        tables=[*slices.tables, free._replace(offset=offsets)],
        keys=np.append(slices.keys, 0),
        free_from=float(member.end),
    )
    return Response(slices.cut(slices.column(_longest)), (0, 1))


def _longest(table: Pieces) -> Any:
    """Return the longest slice in which the terms of a table are nearly constant."""
    limits: list[Any] = [
        _RADIANS / np.abs(tone.frequency) for tone in table.tones if tone.frequency
    ]
    limits += [smooth.duration / _SAMPLES for smooth in table.smooths]
    return min(limits, default=math.inf)
