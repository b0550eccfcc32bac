"""Check and measure an envelope: the shape of a step, by the fraction of it that has passed.

An envelope is either samples, each of which is held for an equal share of the step, or a function
of the fraction, from 0 to 1. Such a function is only ever called with one float at a time, on every
route, so it means what it does in QuTiP. It is measured on an even grid of `RESOLUTION` intervals.

`real` says that complex values are refused; a wait's envelope is real, and a pulse's may be I + iQ.
A *batch* is an array of experiments. `checks.bare` drops a physical unit, and `checks.real_array`
returns a read-only array within a range, such as `checks.NUMBER` for any finite one.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._support import checks
from .._support.arrays import Array
from .._support.lazy import lazy

Function: TypeAlias = Callable[[float], complex]

#: A function is looked at in at least this many intervals, so narrower features can be missed.
RESOLUTION = 200
LOOP_ADVICE = (
    "A lambda made in a loop sees the loop's last value: bind each one, as in lambda x, w=w: ..., "
    "or give samples"
)
_GRID = np.linspace(0, 1, RESOLUTION + 1).tolist()
#: The most intervals that are tried for a function's area, which take some seconds.
_MAX_PANELS = 500_000
#: The error in the area of each interval, and the area that counts as 0, as shares of the peak.
_PANEL_TOLERANCE, _ZERO_AREA = 1e-14, 1e-12
#: A scatter below the first share of the peak is ordinary rounding, and above the second is none.
_MIN_JITTER, _MAX_JITTER = 1e-13, 1e-5
#: The relative rounding of single precision.
_SINGLE_PRECISION = 2.0**-24
#: What a sample may be, for the error message if it is not.
_SAMPLE = checks.NUMBER._replace(words="a finite real or complex number")


def checked(envelope: Any, real: bool) -> Array | Function | None:
    """Return None, a function, or frozen samples, which must be `real` or else may be complex."""
    # The package's own public functions make envelopes, and are none themselves.
    is_maker = callable(envelope) and getattr(envelope, "__module__", None) == "qutip_dqd"
    if isinstance(envelope, str) or is_maker:
        raise TypeError(
            "envelope must be samples or a function, such as gaussian() or cosine_edges() with "
            f"their brackets, got {checks.brief(envelope)}"
        )
    if envelope is None or callable(envelope):
        return envelope
    samples = _numbers("envelope", envelope, real)
    if samples.ndim != 1:
        raise ValueError(
            "envelope must be a one-dimensional sequence of samples or a function, never a batch, "
            f"got shape {samples.shape}"
        )
    return samples


def height(function: Function, fraction: float) -> complex:
    """Return a checked function's value as a plain number, whatever library's it is."""
    value = function(fraction)
    if not isinstance(value, int | float | complex | np.generic):
        value = np.asarray(checks.bare("envelope", value, checks.NUMBER))
    return complex(value)


def _numbers(name: str, value: Any, real: bool) -> Array:
    """Return `value` as a read-only array of finite numbers, or refuse it by its `name`."""
    allowed = checks.NUMBER if real else _SAMPLE
    value = checks.bare("envelope", value, allowed)
    if real or not np.iscomplexobj(checks.as_array(value)):
        return checks.real_array(name, value, allowed)
    array = np.asarray(value)
    real_part = checks.real_array(name, array.real, allowed)
    imaginary_part = checks.real_array(name, array.imag, allowed)
    return checks.freeze(real_part + 1j * imaginary_part)


def _on_grid(function: Function, real: bool) -> Array:
    """Return a function's checked values on an even grid from 0 to 1."""
    # Plain finite numbers pass at once. Anything else is gone through one by one.
    with contextlib.suppress(Exception):
        results = list(map(function, _GRID))
        plain = {float, np.float64} | (set() if real else {complex, np.complex128})
        if plain.issuperset(map(type, results)) and np.isfinite(array := np.array(results)).all():
            return array
    values = []
    for fraction in _GRID:
        try:
            value: Any = function(fraction)
        except Exception as error:
            raise ValueError(
                f"envelope must take one number from 0 to 1, but at {fraction} it raised {error!r}"
            ) from error
        # A comparison such as `x < 0.5` is a fair way to write a step.
        if isinstance(value, bool) or getattr(value, "dtype", float) == np.dtype(bool):
            value = value * 1.0
        values.append(_numbers(f"envelope({fraction})", value, real))
        if values[-1].ndim:
            raise ValueError(
                f"envelope({fraction}) must be a single number, got {checks.brief(value)}"
            )
    return np.array(values)


class Envelope:
    """What the solvers need to know of a checked envelope.

    Attributes
    ----------
    function : callable or None
        None for held samples.
    edges, values : ndarray
        Each value is held between two edges, which are fractions of the step. Equal neighbours are
        merged, unless ``merge=False``. For a function, the values are those at the edges.
    peak : float
        The largest magnitude among the values.
    """

    def __init__(self, envelope: Array | Function, real: bool, merge: bool = True) -> None:
        """Measure checked samples, or a function on the grid. `real` refuses complex values."""
        self.function = envelope if callable(envelope) else None
        if callable(envelope):
            self.edges, self.values = np.array(_GRID), _on_grid(envelope, real)
        else:
            # The samples that begin a new value.
            changes = np.append(0, np.flatnonzero(np.diff(envelope)) + 1)
            firsts = changes if merge else np.arange(len(envelope))
            self.edges = np.append(firsts, len(envelope)) / len(envelope)
            self.values = envelope[firsts]
        self.peak = float(np.abs(self.values).max())
        self._key = id(self.function), self.edges.tobytes(), self.values.tobytes()  # for ==

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Envelope) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @lazy
    def spot_checks(self) -> tuple[tuple[float, complex], ...]:
        """A few fractions and a function's values there, which show cheaply if it changes."""
        steepest = int(np.abs(np.diff(self.values)).argmax())
        # Both sides of the steepest change, and six points that avoid round fractions.
        indices = steepest, steepest + 1, *range(7, RESOLUTION, 37)
        return tuple((_GRID[k], complex(self.values[k])) for k in indices)

    @lazy
    def jitter(self) -> float:
        """The size of the rounding errors within a function, such as single precision leaves.

        Asking an integrator for less than this only makes it chase them.
        """
        if self.function is None:
            return 0.0
        # Five points, 1e-5 apart, at no round place in each interval of the grid. Over so short a
        # span, a smooth function's fourth difference is far below any rounding.
        # The 0.618 is the golden ratio's fractional part.
        starts = np.array(_GRID[:-1]) + 0.618 / RESOLUTION
        points = starts[:, None] + 1e-5 * np.arange(5)  # (intervals, 5)
        values = np.array([[height(self.function, x) for x in row] for row in points.tolist()])
        differences = np.sort(np.abs(np.diff(values, 4)).ravel())
        # The three largest may be true jumps or kinks. A fourth difference of rounding errors is
        # about four times their size.
        scatter = float(differences[-4]) / 4
        jitter = scatter if _MIN_JITTER * self.peak < scatter < _MAX_JITTER * self.peak else 0.0
        # A narrow peak may have no other differences than those three. But values that vary, and
        # that all fit into single precision, were computed in it.
        has_slope = np.diff(values).all(axis=1).any()
        is_single = has_slope and np.array_equal(values, values.astype(np.complex64))
        return max(jitter, _SINGLE_PRECISION * self.peak) if is_single else jitter

    @lazy
    def mean(self) -> float:
        """The average of the real part; 0 if it cancels to rounding."""
        if self.function is None:
            area = float(self.values.real @ np.diff(self.edges))
        else:
            area = _area(self.function, _PANEL_TOLERANCE * self.peak, self.jitter)
        return area if abs(area) > _ZERO_AREA * self.peak + self.jitter else 0.0


def _area(function: Function, tolerance: float, jitter: float) -> float:
    """Integrate the real part from 0 to 1 by adaptive Simpson's rule, to `tolerance` a panel.

    A panel is an interval that is halved until it is accurate. `jitter` is the rounding of the
    function's values, which is allowed on top.
    SciPy's rules skip the ends of a panel, so they can miss a jump, and they give up on kinks.
    """
    panels, area = list(itertools.pairwise(_GRID)), 0.0
    for _ in range(_MAX_PANELS):
        low, high = panels.pop()
        middle, width = (low + high) / 2, high - low
        points = low, (low + middle) / 2, middle, (middle + high) / 2, high
        a, b, c, d, e = (height(function, x).real for x in points)
        # Simpson's rule on the whole panel, and on its two halves.
        coarse = width * (a + 4 * c + e) / 6
        fine = width * (a + 4 * b + 2 * c + 4 * d + e) / 12
        # A panel as narrow as the rounding of a fraction holds a jump, and cannot be halved.
        if abs(fine - coarse) <= tolerance + jitter * width or width < 1e-15:
            area += fine + (fine - coarse) / 15  # Richardson's extrapolation
        else:
            panels += [(low, middle), (middle, high)]
        if not panels:
            return area
    raise ValueError(
        "envelope must be finite and piecewise smooth for an angle to set the duration, got one "
        "whose area does not converge; give it as samples, or give a duration"
    )
