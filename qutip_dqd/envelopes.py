"""Pulse shapes: held samples, or a function of the fraction of the pulse that has passed."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import integrate

from . import checks
from .arrays import Array
from .values import Value

Function: TypeAlias = Callable[[float], float]
Envelope: TypeAlias = Array | Function | None

#: A function is looked at in at least this many stretches, so narrower features can be missed.
RESOLUTION = 200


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


def mean(envelope: Envelope) -> float:
    """Return the envelope's average over the pulse, or 0 where it cancels to rounding error."""
    if envelope is None:
        return 1.0
    if callable(envelope):
        peak = np.abs(probe(envelope)).max()
        breaks = np.linspace(0, 1, RESOLUTION + 1)[1:-1]
        area = integrate.quad(
            envelope, 0, 1, points=breaks, limit=50 * RESOLUTION, epsabs=1e-12 * peak, epsrel=1e-12
        )[0]
    else:
        peak, area = np.abs(envelope).max(), envelope.mean()
    return float(area) if abs(area) > 1e-12 * peak else 0.0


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
