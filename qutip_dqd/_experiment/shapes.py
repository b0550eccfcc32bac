"""Ready-made envelopes: functions of the fraction of a pulse that has passed, or their samples.

Samples are held, each for an equal share of the pulse. A shape's *steepness* s is the root mean
square of its slope, over that of its height. Holding n samples leaves it wrong by s / (n √12), as a
share of that root mean square. That sets how many samples a shape needs.

`_held` samples a shape at the middle of each share. `checks.scalar` returns one number, and refuses
one outside a `checks.Range` (low, high, its `words` for errors); `checks.count` does so for a whole
number.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from .._support import checks, messages, resources
from .._support.arrays import Array
from .._support.values import Value
from .envelopes import RESOLUTION, Function

Samples: TypeAlias = int | Literal["auto"] | None

#: Held samples should be within 2% of their shape, which loses 0.04% of its power.
_HOLDING_ERROR = 0.02
#: The usual count of samples serves up to the first multiple of that. The second brings a warning.
_USUAL_UP_TO, _WARNING_FROM = 3, 6
#: The usual count of samples, and that for a chirp, whose phase must be followed too.
_USUAL_SAMPLES, _CHIRP_SAMPLES = 64, 1024
#: A sample takes about this much memory while it is solved.
_BYTES_A_SAMPLE = 100

#: The allowed ranges. A narrower Gaussian would fall between the points at which it is measured.
_SIGMA = checks.Range(1 / RESOLUTION, checks.FINITE.high, "a finite number ≥ 0.005", unit="")
_EDGE = checks.Range(checks.POSITIVE.low, 0.5, "a number > 0 and ≤ 0.5", unit="")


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


@dataclass(frozen=True, eq=False, repr=False)
class Drag(Value):
    """The function behind `drag`."""

    beta: float
    sigma: float

    def __call__(self, fraction: float) -> complex:
        # The Gaussian is 1 − drop. Written by its drop, it keeps its digits when sigma is large.
        drop = -math.expm1(-(((fraction - 0.5) / self.sigma) ** 2) / 2)
        drop_at_ends = -math.expm1(-((0.5 / self.sigma) ** 2) / 2)
        slope = (0.5 - fraction) / self.sigma**2 * (1 - drop)
        return complex(drop_at_ends - drop, -self.beta * slope) / drop_at_ends


@dataclass(frozen=True, eq=False, repr=False)
class Chirp(Value):
    """The function behind `chirp`."""

    sweep: float
    edge: float

    def __call__(self, fraction: float) -> complex:
        height = CosineEdges(self.edge)(fraction) if self.edge else 1.0
        phase = self.sweep * fraction * (1 - fraction) / 2
        return height * complex(math.cos(phase), math.sin(phase))


def _held(shape: Function, samples: Samples, usual: int, steepness: float) -> Array | Function:
    """Return a shape as `samples` asks. ``"auto"`` is the `usual` count, if that is enough."""
    if samples is None:
        return shape
    needed = math.ceil(steepness / math.sqrt(12) / _HOLDING_ERROR)
    if isinstance(samples, str):
        checks.choice("samples, unless it is a whole number or None,", samples, ["auto"])
        samples = usual if needed <= _USUAL_UP_TO * usual else needed
    count = checks.count("samples", samples)
    resources.require_memory("samples", (count,), _BYTES_A_SAMPLE)
    if needed > _WARNING_FROM * count:
        error = min(_HOLDING_ERROR * needed / count, 1)
        messages.warn(
            f"samples={count} is too coarse for this shape: held, they differ from it by about "
            f"{error:.0%}. Give samples={needed}, or None for the smooth shape"
        )
    return np.array([shape((i + 0.5) / count) for i in range(count)])


def _edge_steepness(edge: float) -> float:
    """Return the steepness of cosine edges, each of which takes the fraction `edge`."""
    if not edge:
        return 0.0
    # The mean square of the slope is π² / (4 · edge), and that of the height is 1 − 1.25 · edge.
    exact = math.pi / math.sqrt(4 * edge * (1 - 1.25 * edge))
    # An edge far shorter than a sample is simply left out, which costs an error of about √edge.
    # The usual 64 samples turn that into a steepness of 64 √12 √edge, or about 200 √edge.
    return min(exact, 200 * math.sqrt(edge))


def gaussian(sigma: float = 1 / 6, *, samples: Samples = "auto") -> Array | Function:
    """Return a Gaussian envelope of height 1, centred in the pulse and cut off at its ends.

    Parameters
    ----------
    sigma
        The standard deviation, as a fraction of the pulse: at least 0.005.
    samples
        The number of samples. Each is taken mid-way through its share of the pulse and held for
        all of it, as a waveform generator does. ``"auto"`` is 64, or more for a shape that is too
        sharp for those. Too few bring a warning. None gives the smooth function.

    Examples
    --------
    >>> pulse = dqd.Pulse("left", angle=np.pi, envelope=dqd.gaussian())
    >>> dqd.outcomes(dqd.Device(rabi=1), [pulse], "uu").round(12)
    array([0., 0., 1., 0.])
    """
    sigma = checks.scalar("sigma", sigma, _SIGMA)
    # For a Gaussian, ∫ slope² / ∫ height² = 1 / (2 sigma²).
    return _held(Gaussian(sigma), samples, _USUAL_SAMPLES, steepness=1 / (math.sqrt(2) * sigma))


def cosine_edges(edge: float = 0.25, *, samples: Samples = "auto") -> Array | Function:
    """Return a flat-topped envelope of height 1 that rises and falls as half a cosine.

    Parameters
    ----------
    edge
        The length of each edge, as a fraction of the pulse. 0.5 leaves no flat top.
    samples
        As for `gaussian`.

    Examples
    --------
    >>> dqd.cosine_edges(0.25, samples=10).round(2)
    array([0.1 , 0.65, 1.  , 1.  , 1.  , 1.  , 1.  , 1.  , 0.65, 0.1 ])
    """
    edge = checks.scalar("edge", edge, _EDGE)
    return _held(CosineEdges(edge), samples, _USUAL_SAMPLES, _edge_steepness(edge))


def drag(beta: float, sigma: float = 1 / 6, *, samples: Samples = "auto") -> Array | Function:
    """Return a DRAG envelope g − i·beta·g′, whose spectrum has a hole at one frequency.

    g is a Gaussian of height 1, lowered and rescaled so that it starts and ends at 0. Its
    derivative is taken by the fraction of the pulse.

    Parameters
    ----------
    beta
        A pure number. To spare a spin whose ``larmor`` lies δ above the carrier, take
        ``1 / (δ * duration)``; δ is negative for one below it.
    sigma, samples
        As for `gaussian`.

    Examples
    --------
    >>> device = dqd.Device(rabi=1, larmor=dqd.Pair(100, 101), crosstalk=0.2)
    >>> for beta in (0, 1 / 6):
    ...     steps = dqd.rabi("left", 6, envelope=dqd.drag(beta))
    ...     print(f"{dqd.probability(device, steps, '*d', 'uu'):.4f}")
    0.0232
    0.0000
    """
    beta = checks.scalar("beta", beta, checks.NUMBER)
    # By 1e6 the shape is a parabola to about 1e-13, so nothing wider is needed.
    allowed = _SIGMA._replace(high=1e6, words="a number from 0.005 to 1e6")
    shape = Drag(beta, checks.scalar("sigma", sigma, allowed))
    # The steepness of a narrow one is roughly 1/sigma. A wide one tends to a parabola, for which it
    # is about π.
    return _held(shape, samples, _USUAL_SAMPLES, max(1 / shape.sigma, math.pi))


def chirp(sweep: float, *, edge: float = 0.0, samples: Samples = "auto") -> Array | Function:
    """Return an envelope of height 1 whose frequency sweeps evenly through the carrier.

    Its phase is −∫δ dt, where the extra detuning δ rises from −W/2 to +W/2. Give its pulse a
    ``duration``: an adiabatic passage has no ``angle``.

    Parameters
    ----------
    sweep
        W · duration, in radians. A negative one sweeps downwards.
    edge
        As for `cosine_edges`. Soft edges remove the ringing from switching on and off; 0 has none.
    samples
        As for `gaussian`, but ``"auto"`` is 1,024 or more. There must be at least abs(`sweep`)/2,
        so that the phase moves by at most a radian from one to the next.

    Examples
    --------
    >>> steps = dqd.rabi("left", 20, envelope=dqd.chirp(20 * 20, edge=0.25))
    >>> round(dqd.probability(dqd.Device(rabi=1), steps, "d*", "uu"), 2)  # 1 − exp(−π/2)
    0.79
    """
    sweep = checks.scalar("sweep", sweep, checks.ANGLE)
    edge = checks.scalar("edge", edge, _EDGE._replace(low=0.0, words="a number from 0 to 0.5"))
    if not isinstance(samples, str | None):
        checks.count(
            f"samples, for a sweep of {sweep:g} rad,", samples, least=math.ceil(abs(sweep) / 2)
        )
    # The phase's slope runs evenly from sweep/2 to −sweep/2, so its root mean square is sweep/√12.
    steepness = math.hypot(sweep / math.sqrt(12), _edge_steepness(edge))
    return _held(Chirp(sweep, edge), samples, _CHIRP_SAMPLES, steepness)
