"""The coefficient of one term of the Hamiltonian, as a function of time that QuTiP can call."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from .._experiment.envelopes import LOOP_ADVICE, RESOLUTION, Function, height
from .._support import messages
from .._support.arrays import Array

# An envelope has changed if a value differs by more than this share of its peak, which is beyond
# the rounding of a function that works in single precision.
_CHANGED = 1e-6


@dataclass(frozen=True)
class Wave:
    """The coefficient Re(envelope · Σ amplitude · exp(i (frequency · t + phase))).

    An envelope is a function of the fraction of its time that has passed, and is taken to have no
    feature shorter than 1/RESOLUTION of that time. Saved models hold the fields by these names.
    """

    #: The (amplitude, frequency, phase) of each term of the sum.
    tones: tuple[tuple[float, float, float], ...]
    envelope: Function | None = None
    start: float = 0.0
    stop: float = math.inf
    #: Whether it is zero outside the time from `start` to `stop`.
    gated: bool = False
    #: The envelope's largest magnitude, and the size of its own rounding errors.
    peak: float = 1.0
    jitter: float = 0.0
    #: When the envelope begins and how long it lasts; by default, from `start` to `stop`.
    span: tuple[float, float] | None = None
    #: Some pairs (fraction, value) of the envelope when this was made, to notice if it changes.
    marks: tuple[tuple[float, complex], ...] = ()

    def __call__(self, t: float) -> float:
        """Return the coefficient at the time `t`, by the class's formula."""
        if self.gated and not self.start <= t < self.stop:
            return 0.0
        value = 0.0
        if self.envelope is None:
            for amplitude, frequency, phase in self.tones:
                value += amplitude * math.cos(frequency * t + phase)
            return value
        begin, length = self.span or (self.start, self.stop - self.start)
        # An integrator may look a little past either end.
        fraction = min(max((t - begin) / length, 0.0), 1.0)
        # Every run passes the start, so looking there is enough, and cheap.
        if fraction <= 1 / RESOLUTION:
            self._warn_if_changed(self.envelope)
        factor = height(self.envelope, fraction)  # the envelope's value, checked
        for amplitude, frequency, phase in self.tones:
            value += (factor * cmath.rect(amplitude, frequency * t + phase)).real
        return value

    def _warn_if_changed(self, envelope: Function) -> None:
        """Warn if the envelope no longer has the values in `marks`."""
        if any(abs(height(envelope, x) - y) > _CHANGED * self.peak for x, y in self.marks):
            messages.warn(
                "an envelope has changed since the model was built. Its new shape is used, with "
                f"the duration that the old one set. {LOOP_ADVICE}",
                UserWarning,
            )

    @property
    def qutip_dqd_window(self) -> tuple[float, float]:
        """When it can be other than zero. By this name `analytic.mesolve` knows to use `sample`."""
        return (self.start, self.stop) if self.gated else (-math.inf, math.inf)

    def sample(self, times: Array) -> Array:
        """Return the values at many `times` (n,) within the window."""
        if self.envelope is not None:
            return np.array([self(t) for t in times.tolist()])
        values = np.zeros(len(times))
        for amplitude, frequency, phase in self.tones:
            values += amplitude * np.cos(frequency * times + phase if frequency else phase)
        return values

    @property
    def frequency(self) -> float:
        """The highest angular frequency of a tone."""
        return max(abs(frequency) for _, frequency, _ in self.tones)

    @property
    def amplitude(self) -> float:
        """A bound on its magnitude."""
        return self.peak * sum(abs(amplitude) for amplitude, _, _ in self.tones)

    @property
    def rounding_error(self) -> float:
        """The error that the envelope's own rounding leaves in one step of an integrator."""
        step = self.span[1] / RESOLUTION if self.span else 0.0
        return self.jitter / self.peak * self.amplitude * step

    #: The name under which that was released.
    blur = rounding_error

    @property
    def constant(self) -> bool:
        return not (self.frequency or self.gated or self.envelope is not None)


def steady(value: float) -> Wave:
    """Return a constant coefficient."""
    return Wave(((value, 0.0, 0.0),))
