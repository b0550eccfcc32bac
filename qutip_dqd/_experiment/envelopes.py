"""Pulse shapes: held samples, or a function of the fraction of the pulse that has passed."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._support import checks
from .._support.arrays import Array
from .._support.values import Value

Function: TypeAlias = Callable[[float], float]
Envelope: TypeAlias = Array | Function | None

#: A function is looked at in at least this many stretches, so narrower features can be missed.
RESOLUTION = 200
_MOST_PANELS = 500_000


def checked(envelope: Any) -> Envelope:
    """Return a valid envelope: None, frozen samples or a function."""
    if envelope is None:
        return None
    if isinstance(envelope, str) or envelope is gaussian or envelope is cosine_edges:
        raise TypeError(
            "envelope must be samples or a function, such as gaussian() or cosine_edges() with "
            f"their brackets, got {checks.brief(envelope)}"
        )
    if callable(envelope):
        probe(envelope)
        return envelope
    samples = checks.real_array("envelope", envelope, checks.FINITE)
    if samples.ndim != 1:
        raise ValueError(
            "envelope must be a one-dimensional sequence of samples or a function, never a batch, "
            f"got shape {samples.shape}"
        )
    return samples


def probe(function: Function) -> Array:
    """Return a function's values on an even grid from 0 to 1, all checked to be real."""
    values = []
    for fraction in np.linspace(0, 1, RESOLUTION + 1).tolist():
        try:
            value = function(fraction)
        except Exception as error:
            raise ValueError(
                f"envelope must take one number from 0 to 1, but at {fraction} it raised {error!r}"
            ) from error
        # A comparison such as `x < 0.5` is a fair way to write a step.
        value = float(value) if isinstance(value, bool | np.bool_) else value
        values.append(checks.scalar(f"envelope({fraction})", value, checks.FINITE))
    return np.array(values)


def peak(envelope: Envelope) -> float:
    """Return the envelope's largest magnitude; for a function, on the grid of `probe`."""
    if envelope is None:
        return 1.0
    return float(np.abs(probe(envelope) if callable(envelope) else envelope).max())


def mean(envelope: Envelope, height: float) -> float:
    """Return the average of an envelope whose `peak` is `height`; 0 if it cancels to rounding."""
    if envelope is None:
        return 1.0
    area = _area(envelope, 1e-14 * height) if callable(envelope) else float(envelope.mean())
    return area if abs(area) > 1e-12 * height else 0.0


def _area(function: Function, tolerance: float) -> float:
    """Integrate from 0 to 1 by adaptive Simpson's rule, to `tolerance` in each panel.

    SciPy's rules skip the ends of a panel, so they can miss a jump, and they give up on kinks.
    """
    panels, area = list(itertools.pairwise(np.linspace(0, 1, RESOLUTION + 1).tolist())), 0.0
    for _ in range(_MOST_PANELS):
        low, high = panels.pop()
        middle = (low + high) / 2
        points = low, (low + middle) / 2, middle, (middle + high) / 2, high
        a, b, c, d, e = (float(function(x)) for x in points)
        coarse = (high - low) * (a + 4 * c + e) / 6
        fine = (high - low) * (a + 4 * b + 2 * c + 4 * d + e) / 12
        if abs(fine - coarse) <= tolerance or high - low < 1e-15:
            area += fine + (fine - coarse) / 15
        else:
            panels += [(low, middle), (middle, high)]
        if not panels:
            return area
    raise ValueError(
        "envelope must be finite and piecewise smooth for an angle to set the duration, got one "
        "whose area does not converge; give it as samples, or give a duration"
    )


@dataclass(frozen=True, eq=False, repr=False)
class Gaussian(Value):
    """The function behind `gaussian`."""

    sigma: float

    def __call__(self, fraction: float) -> float:
        return math.exp(-(((fraction - 0.5) / self.sigma) ** 2) / 2)


@dataclass(frozen=True, eq=False, repr=False)
class CosineEdges(Value):
    """The function behind `cosine_edges`."""

    edge: float

    def __call__(self, fraction: float) -> float:
        return math.sin(math.pi / 2 * min(fraction / self.edge, (1 - fraction) / self.edge, 1)) ** 2


def _held(function: Function, samples: int | None) -> Array | Function:
    if samples is None:
        return function
    count = checks.count("samples", samples)
    return np.array([function((i + 0.5) / count) for i in range(count)])


def gaussian(sigma: float = 1 / 6, *, samples: int | None = 64) -> Array | Function:
    """Return a Gaussian envelope of height 1, centred in the pulse and cut off at its ends.

    Parameters
    ----------
    sigma
        The standard deviation, as a fraction of the pulse: at least 0.005.
    samples
        The number of held samples, each taken mid-way through its share; the fast paths solve these
        exactly. None gives the smooth function, which needs ``mesolve``.

    Examples
    --------
    >>> pulse = dqd.Pulse("left", angle=np.pi, envelope=dqd.gaussian())
    >>> dqd.outcomes(dqd.Device(rabi=1), [pulse], "uu").round(12)
    array([0., 0., 1., 0.])
    """
    allowed = checks.Range(1 / RESOLUTION, checks.FINITE.high, "a finite number ≥ 0.005")
    return _held(Gaussian(checks.scalar("sigma", sigma, allowed)), samples)


def cosine_edges(edge: float = 0.25, *, samples: int | None = 64) -> Array | Function:
    """Return a flat-topped envelope of height 1 that rises and falls as half a cosine.

    Parameters
    ----------
    edge
        The length of each edge, as a fraction of the pulse. 0.5 leaves no flat top.
    samples
        As for `gaussian`.

    Examples
    --------
    >>> dqd.cosine_edges(0.25, samples=6).round(2)
    array([0.25, 1.  , 1.  , 1.  , 1.  , 0.25])
    """
    allowed = checks.Range(checks.POSITIVE.low, 0.5, "a number > 0 and ≤ 0.5")
    return _held(CosineEdges(checks.scalar("edge", edge, allowed)), samples)
