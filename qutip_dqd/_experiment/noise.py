"""Which quantities of a device are noisy: `Noise` as users write it, and `Sources` for solvers.

A *source* is one noisy quantity: a side's offset, the exchange or the drive. Its spectrum is a
`Density`, and the autocovariance of that, as a sum of exponentials, is its `Modes`.

A *member* is one set of parameters in a batch.

An *offset* is a shift of a spin's Zeeman splitting. `both` gives the (left, right) values of a
`Pair`, or one value twice, and `per_side` applies a function to each side. `Noise` is a frozen
dataclass: `_fields` gives its fields by name, and `_set` writes one. `checks.real` returns a float
or a read-only array within a range, and `checks.common_shape` refuses shapes that do not broadcast.
A `Density` is a sum of power laws and of `lines`, each with the autocovariance variance · exp(−rate
· t).
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._spectra.density import Density, Line
from .._spectra.modes import Modes, geometric_mean, modes_of
from .._support import checks
from .._support.arrays import Array, Shape
from .._support.values import Value
from .pair import Pair, both, labelled, per_side
from .spectra import Spectrum

_CORRELATION = checks.Range(-1.0, 1.0, "a number from −1 to 1", unit="")
_RUNS = checks.Range(1, 2**30, "None or a whole number from 1 to 2**30", unit="")
_SEED = checks.Range(0, 2**53 - 1, "a whole number from 0 to 2**53 − 1", unit="")


#: The names of each side's offset as a source of noise, and those of all sources.
OFFSETS = ("left", "right")
SOURCES = (*OFFSETS, "exchange", "drive")


class Sources(NamedTuple):
    """The noise of one member of a batch, as plain numbers."""

    #: The spectrum of each of the `SOURCES`. ``T2_star`` is a static part of the offsets' spectra.
    densities: dict[str, Density]
    #: The two offsets' spectra without ``T2_star``. The `correlation` holds between these.
    offsets: tuple[Density, Density]
    correlation: float
    #: 0 stands for as many as are needed.
    runs: int
    seed: int

    def cross_modes(self, span: float) -> Modes:
        """Return the covariance of the two offsets with each other, for times up to `span`."""
        left, right = self.offsets
        modes = modes_of(left, span) if left is right else geometric_mean(left, right, span)
        return Modes(self.correlation * modes.weights, modes.rates)

    def binned_above(self, frequency: float) -> Sources:
        """Return the noise without the fine structure of long tables above `frequency`."""
        densities = {name: d.binned_above(frequency) for name, d in self.densities.items()}
        left, right = (density.binned_above(frequency) for density in self.offsets)
        is_one_spectrum = self.offsets[0] is self.offsets[1]
        return self._replace(
            densities=densities, offsets=(left, left if is_one_spectrum else right)
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Noise(Value):
    """Noise with a spectrum, for `Device`. Results are then means over the noise.

    Each source is a stationary Gaussian process with zero mean, drawn anew for each run. ``T1``,
    ``T2`` and ``T2_star`` act on top. Every number, here and in the `spectra`, may be an array and
    joins the batch.

    Parameters
    ----------
    offset
        The spectrum of what adds to the splitting, an angular frequency: one for both sides, or a
        `Pair`, in which None is a quiet side. It follows an electron into its channel.
    exchange, drive
        The spectra of η in J → J (1 + η), and in every pulse's amplitude → amplitude · (1 + η).
        A `Rotation` has no noise.
    correlation
        From −1 to 1. The cross spectrum of the two offsets is ``correlation`` · √(S_L S_R).
    runs
        How many runs are averaged. None takes as many as put probabilities within 2e-3, and small
        infidelities within 3%. A `SamplingWarning` says when the runs fall short of that. Waits
        and ideal π pulses between a first and a last `Rotation` are exact, and take no runs.
    seed
        Results repeat exactly for one seed, and are smooth in every parameter. An array of seeds
        shows their scatter.

    Examples
    --------
    >>> noise = dqd.Noise(offset=dqd.spectra.PowerLaw(0.1, low=1e-6, high=200))
    >>> device, steps = dqd.Device(rabi=1, noise=noise), dqd.cpmg("left", 12, 8, ideal=True)
    >>> round(2 * dqd.probability(device, steps, "u*", "uu") - 1, 4)  # the coherence that is left
    0.4717
    """

    offset: Spectrum | Pair | None = None
    exchange: Spectrum | None = None
    drive: Spectrum | None = None
    correlation: ArrayLike = 0.0
    runs: ArrayLike | None = None
    seed: ArrayLike = 0

    def __post_init__(self) -> None:
        """Check and freeze the fields."""
        for name, spectrum in self._spectra().items():
            if not isinstance(spectrum, Spectrum):
                pair = ", a Pair of them" if name == "offset" else ""
                raise TypeError(
                    f"{name} must be a spectrum from qutip_dqd.spectra, such as "
                    f"spectra.Static(0.1){pair} or None, got {checks.brief(spectrum)}"
                )
        self._set("correlation", checks.real("correlation", self.correlation, _CORRELATION))
        self._set("seed", _whole("seed", self.seed, _SEED))
        if self.runs is not None:
            self._set("runs", _whole("runs", self.runs, _RUNS))
        checks.common_shape(self._shapes())

    @property
    def shape(self) -> Shape:
        """The batch shape; ``()`` for a single noise."""
        return checks.common_shape(self._shapes())

    def _spectra(self) -> dict[str, Any]:
        """Return the spectra that are given, by name."""
        fields = labelled("offset", self.offset) | {"exchange": self.exchange, "drive": self.drive}
        return {name: spectrum for name, spectrum in fields.items() if spectrum is not None}

    def _shapes(self) -> dict[str, Shape]:
        shapes = {name: v.shape for name, v in self._fields().items() if isinstance(v, np.ndarray)}
        for name, spectrum in self._spectra().items():
            shapes |= {f"{name}.{field}": shape for field, shape in spectrum._shapes().items()}
        return shapes

    def _map(self, function: Callable[[Array], Any]) -> Self:
        """Return the noise with `function` applied to each array that joins the batch."""

        def mapped(value: Any) -> Any:
            """Return one field with `function` applied to the arrays in it."""
            if isinstance(value, Pair):
                return per_side(mapped, value)
            if isinstance(value, Spectrum):
                return value._map(function)
            return function(value) if isinstance(value, np.ndarray) else value

        if not self._shapes():
            return self
        noise = copy.copy(self)
        for name, value in self._fields().items():
            noise._set(name, mapped(value))
        return noise

    def _on(self, side: str) -> Self:
        """Return the noise with the offset of one side."""
        pair = self.offset
        return self.replace(offset=getattr(pair, side)) if isinstance(pair, Pair) else self

    def _sources(self: Any, spreads: Sequence[float]) -> Sources:
        """Return an unbatched noise as plain numbers.

        The `spreads` are the standard deviations of the static offsets that ``T2_star`` adds.
        """
        left, right = both(self.offset)
        # An empty `Density` is zero at all frequencies, or *quiet*.
        densities = {
            name: Density() if spectrum is None else spectrum._density()
            for name, spectrum in zip(
                SOURCES, (left, right, self.exchange, self.drive), strict=True
            )
        }
        offsets = densities["left"], densities["right"]
        correlation = 0.0 if offsets[0].is_quiet or offsets[1].is_quiet else self.correlation
        if correlation and left == right:
            # One object for both tells `cross_modes` that √(S_L S_R) is S_L.
            offsets = offsets[0], offsets[0]
        for name, spread in zip(OFFSETS, spreads, strict=True):
            if spread:
                static = Line(variance=spread**2, rate=0.0)  # Its correlation never decays.
                densities[name] = densities[name].plus(Density(lines=(static,)))
        return Sources(densities, offsets, correlation, int(self.runs or 0), int(self.seed))


def _whole(name: str, value: Any, allowed: checks.Range) -> Any:
    """Return a whole number as an int, or a batch of them as a frozen array."""
    numbers = checks.real(name, value, allowed)
    if np.any(numbers % 1):
        raise ValueError(f"{name} must be {allowed.words}, got {checks.brief(value)}")
    return numbers if np.ndim(numbers) else int(numbers)
