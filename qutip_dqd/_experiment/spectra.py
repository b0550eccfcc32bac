"""The noise spectra that users write, as frozen and validated values.

Their numbers may be arrays, which join the batch. A solver takes one member at a time, as a
`Density`: a sum of power laws between two frequencies (`Bands`) and of Lorentzians (`Line`).

A *member* is one set of parameters in a batch.

A spectrum is a frozen dataclass, which `_set` writes to while it is made. `checks.real` returns a
float or a read-only array, and refuses one outside a `checks.Range`, whose `words` describe it;
`checks.LIFETIME` is > 0, or inf. `checks.common_shape` broadcasts named shapes, or refuses them.
`per_side` calls a function once, or for each side if an argument is a `Pair` (left, right). `plain`
makes an array of no axes a float. An *offset* is a shift of a spin's Zeeman splitting. `decay_fit`
finds the parameters for which the Ramsey signal and the Hahn echo are 1/e at the given times, for
one member.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import reduce
from itertools import product
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .._spectra import decay_fit
from .._spectra.density import Bands, Density, Line
from .._support import checks
from .._support.arrays import Array, Real, Shape, greatest, plain
from .._support.values import Value
from .pair import Pair, per_side

# The square of a deviation must not overflow, and neither must the density at `low`.
_DEVIATION = checks.Range(0.0, 1e150, checks.NON_NEGATIVE.words)
_MAX_DECADES = 250
# A power law that rises faster than f to this power needs a highest frequency.
_STEEPEST_RISE = 0.5
# The default `low` of a fitted power law, times T2_star: 1 µs over the 1 s that one averages for.
_DEFAULT_LOW = 1e-6
# Neighbouring bands of a table whose exponents differ by less than this are one band.
_SAME_EXPONENT = 1e-10
_HIGH = checks.LIFETIME._replace(words="inf or a frequency > 0")
_EXPONENT = checks.Range(-10.0, 10.0, "a number from −10 to 10", unit="")
_DIVISOR = checks.FACTOR._replace(low=checks.POSITIVE.low, words=checks.POSITIVE.words)
_ECHO_EXPONENT = checks.Range(
    0.5, 3.9, "a number from 0.5 to 3.9, since no power law gives an echo another shape", unit=""
)


class Spectrum(Value):
    """What all spectra have in common. They add with ``+``, and ``4 * spectrum`` is 4 S(f).

    A spectrum is one-sided, over ordinary frequency f in cycles per unit time: the variance of the
    noise is ∫₀^∞ S(f) df.

    Examples
    --------
    >>> total = dqd.spectra.PowerLaw(2, low=1e-6) + dqd.spectra.PowerLaw(0.5, 0, low=0)
    >>> total.density([1, 4])
    array([2.5, 1. ])
    >>> 4 * dqd.spectra.Static(0.1)  # four times the variance
    Static(0.2)
    """

    # Or an array on the left of + would add itself entry by entry.
    __array_ufunc__ = None
    #: The field that sets the size of S, and the power of S to which it is in proportion.
    _SIZED_BY: ClassVar[tuple[str, float]]

    def __add__(self, other: Spectrum) -> Spectrum:
        if isinstance(other, Pair):
            return NotImplemented  # The Pair adds this to each of its sides.
        checks.instance("what is added to a spectrum", other, Spectrum)
        return Sum(self._terms() + other._terms())

    def __radd__(self, other: Any) -> Spectrum:
        # sum() starts from 0.
        return self if type(other) is int and other == 0 else self + other

    def __mul__(self, factor: ArrayLike) -> Self:
        if isinstance(factor, Pair):
            return NotImplemented
        return self._times(checks.real("the factor of a spectrum", factor, checks.FACTOR))

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> Self:
        if isinstance(divisor, Pair):
            return NotImplemented
        return self._times(1 / checks.real("the divisor of a spectrum", divisor, _DIVISOR))

    def _times(self, factor: Real) -> Self:
        checks.common_shape({"the factor": np.shape(factor)} | self._shapes())
        name, power = self._SIZED_BY
        return self.replace(**{name: getattr(self, name) * factor**power})

    def _terms(self) -> tuple[Spectrum, ...]:
        return (self,)

    @property
    def shape(self) -> Shape:
        """The batch shape; ``()`` for a single spectrum."""
        return checks.common_shape(self._shapes())

    def density(self, frequencies: ArrayLike) -> Any:
        """Return S at `frequencies` > 0, with the batch axes first. `Static` has none there."""
        f = checks.real_array("frequencies", frequencies, checks.POSITIVE)
        out = np.zeros(self.shape + f.shape)
        for index, term in self._densities():
            # An upper edge belongs to its band, unless the next one starts there.
            at_f, just_below = term.at(f), term.at(np.nextafter(f, 0))
            out[index] += np.where(at_f > 0, at_f, just_below)
        return plain(out)

    def variance(self) -> Any:
        """Return ∫₀^∞ S(f) df, with the batch shape. It is inf for 1/f noise with no `high`.

        Examples
        --------
        >>> (dqd.spectra.Static(2) + dqd.spectra.PowerLaw(0.5, 0, low=0, high=2)).variance()
        5.0
        """
        out = np.zeros(self.shape)
        for index, term in self._densities():
            out[index] += sum(line.variance for line in term.lines)
            out[index] += sum(bands.integrals().sum() for bands in term.bands)
        return plain(out)

    def _densities(self) -> Iterator[tuple[tuple[int, ...], Density]]:
        """Yield each term of each member, after the member's index."""
        shape = self.shape
        for index, term in product(np.ndindex(shape), self._terms()):
            member = term._map(lambda a: float(np.broadcast_to(a, shape)[index]))  # noqa: B023
            yield index, member._density()

    def _shapes(self) -> dict[str, Shape]:
        """Return the shape of each array that joins the batch, by name."""
        return {name: v.shape for name, v in self._fields().items() if isinstance(v, np.ndarray)}

    def _map(self, function: Callable[[Array], Any]) -> Self:
        """Return the spectrum with `function` applied to each of those arrays."""
        mapped = copy.copy(self) if self._shapes() else self
        for name in self._shapes():
            mapped._set(name, function(getattr(self, name)))
        return mapped

    def _density(self: Any) -> Density:
        """Return a single spectrum as plain numbers."""
        raise NotImplementedError

    def _check(self, **ranges: checks.Range) -> None:
        """Hold each named field to its range, and all of them to one batch shape."""
        for name, allowed in ranges.items():
            if isinstance(value := getattr(self, name), Pair):
                kind = type(self).__name__
                raise TypeError(
                    f"{name} must be {allowed.words}, got {checks.brief(value)}. For two sides, "
                    f"give a Pair of spectra: Pair({kind}(...), {kind}(...))"
                )
            self._set(name, checks.real(name, value, allowed))
        checks.common_shape(self._shapes())


@dataclass(frozen=True, eq=False, repr=False)
class Static(Spectrum):
    """Noise that is constant within a run. On an offset, ``Static(√2 / T2_star)`` is ``T2_star``.

    Parameters
    ----------
    deviation
        σ, the standard deviation from run to run, in the unit of the noisy quantity.

    Examples
    --------
    >>> dqd.Noise(exchange=dqd.spectra.Static(0.017))  # J varies by 1.7%
    Noise(exchange=Static(0.017))
    """

    deviation: ArrayLike
    _SIZED_BY = "deviation", 0.5

    def __post_init__(self) -> None:
        self._check(deviation=_DEVIATION)

    def _density(self: Any) -> Density:
        return Density(lines=(Line(self.deviation**2, rate=0.0),) if self.deviation**2 else ())


@dataclass(frozen=True, eq=False, repr=False)
class Lorentzian(Spectrum):
    """S = 4σ²τ / (1 + (2πfτ)²): noise with the autocovariance σ² exp(−t/τ).

    Parameters
    ----------
    deviation
        σ, in the unit of the noisy quantity.
    correlation_time
        τ. With inf the noise is static.

    Examples
    --------
    >>> dqd.spectra.Lorentzian(0.5, 2).density(1 / (4 * np.pi))  # half of S(0)
    1.0
    """

    deviation: ArrayLike
    correlation_time: ArrayLike
    _SIZED_BY = "deviation", 0.5

    def __post_init__(self) -> None:
        self._check(deviation=_DEVIATION, correlation_time=checks.LIFETIME)

    def _density(self: Any) -> Density:
        line = Line(self.deviation**2, 1 / self.correlation_time)
        return Density(lines=(line,) if line.variance else ())


@dataclass(frozen=True, eq=False, repr=False)
class PowerLaw(Spectrum):
    """S = level / f**exponent between two frequencies, and zero outside.

    Parameters
    ----------
    level
        S at f = 1. It therefore depends on the unit of time.
    exponent
        1 for 1/f noise, and 0 for white noise.
    low
        The lowest frequency: about 1 / (the time over which the laboratory averages). It may be 0
        only for an exponent below 1.
    high
        The highest frequency.

    Examples
    --------
    >>> dqd.spectra.PowerLaw(0.1, low=1e-6, high=200).density([0.5, 100, 300])
    array([0.2  , 0.001, 0.   ])
    """

    level: ArrayLike
    exponent: ArrayLike = 1.0
    _: KW_ONLY
    low: ArrayLike
    high: ArrayLike = math.inf
    _SIZED_BY = "level", 1

    def __post_init__(self) -> None:
        """Check and freeze the fields, and refuse a power law whose variance would diverge."""
        self._check(level=checks.NON_NEGATIVE, exponent=_EXPONENT)
        self._check(low=checks.NON_NEGATIVE, high=_HIGH)
        numbers: Any = self.exponent, self.low, self.high
        exponent, low, high = np.broadcast_arrays(*numbers)
        if (wrong := low >= high).any():
            raise ValueError(
                f"high must be above low, got low={low[wrong][0]} and high={high[wrong][0]}"
            )
        if (wrong := (low == 0) & (exponent >= 1)).any():
            raise ValueError(
                f"low must be > 0 for an exponent ≥ 1, got low=0 and exponent={exponent[wrong][0]}"
                ": the variance diverges. Take 1 / (the time over which the laboratory averages)"
            )
        if (wrong := np.isinf(high) & (exponent < -_STEEPEST_RISE)).any():
            raise ValueError(
                f"high must be finite for an exponent below −{_STEEPEST_RISE}, got high=inf and "
                f"exponent={exponent[wrong][0]}: the variance over a protocol diverges at −1, and "
                "before that it comes from ever higher frequencies"
            )
        # log10 of S(low) / level
        decades_at_low = -exponent * np.log10(np.where(low > 0, low, 1))
        if greatest(decades_at_low) > _MAX_DECADES:
            raise ValueError(f"low is so small that the variance overflows, got {low.min()}")

    def _density(self: Any) -> Density:
        band = Bands.single(self.low, self.high, self.level, anchor=1.0, exponent=self.exponent)
        return Density(bands=(band,) if self.level else ())

    @classmethod
    def from_coherence_times(
        cls,
        T2_star: ArrayLike | Pair,
        T2_echo: ArrayLike | Pair,
        *,
        low: ArrayLike | Pair | None = None,
        high: ArrayLike | Pair = math.inf,
    ) -> Any:
        """Return the power law for an offset that gives a spin both of these 1/e times.

        The two times fix the level and the exponent. The spectrum then accounts for all dephasing,
        so leave the device's own ``T2_star`` and ``T2`` at None. If any argument is a `Pair`, the
        result is a `Pair` of spectra.

        Parameters
        ----------
        T2_star, T2_echo
            The free times at which a Ramsey signal and a Hahn echo have fallen to 1/e.
        low, high
            As for `PowerLaw`. By default `low` is 1e-6 / T2_star: for a T2* of a microsecond,
            averaging over a second.

        Examples
        --------
        >>> spectrum = dqd.spectra.PowerLaw.from_coherence_times(T2_star=1.0, T2_echo=19.0)
        >>> device = dqd.Device(rabi=1, noise=dqd.Noise(offset=spectrum))
        >>> kept = dqd.probability(device, dqd.hahn_echo("left", 19.0, ideal=True), "u*", "uu")
        >>> round(2 * kept - 1, 4)  # 1/e
        0.3679
        """
        return per_side(cls._fitted, T2_star, T2_echo, low, high)

    @classmethod
    def _fitted(cls, T2_star: Any, T2_echo: Any, low: Any, high: Any) -> Self:
        """Return `from_coherence_times` for one side."""
        T2_star = checks.real("T2_star", T2_star, checks.POSITIVE)
        low = _DEFAULT_LOW / T2_star if low is None else low
        arguments = {
            "T2_star": T2_star,
            "T2_echo": checks.real("T2_echo", T2_echo, checks.POSITIVE),
            "low": checks.real("low", low, checks.POSITIVE),
            "high": checks.real("high", high, _HIGH),
        }
        checks.common_shape({name: np.shape(value) for name, value in arguments.items()})
        # The level 1 is a placeholder until the fit.
        band = cls(1.0, low=arguments["low"], high=arguments["high"])  # This checks low < high.
        level, exponent = np.vectorize(decay_fit.power_law, [float, float])(*arguments.values())
        return band.replace(level=level, exponent=exponent)


@dataclass(frozen=True, eq=False, repr=False)
class Tabulated(Spectrum):
    """A measured spectrum: straight between its points on log-log axes, and zero outside them.

    The table is never a batch. It may be a raw periodogram of 10⁵ points.

    Parameters
    ----------
    frequencies
        At least two, > 0 and increasing.
    densities
        S at each. On logarithmic axes a zero lies infinitely low, so S is zero on both its sides.

    Examples
    --------
    >>> dqd.spectra.Tabulated([1, 100], [4, 0.04]).density([10, 200]).round(12)
    array([0.4, 0. ])
    """

    frequencies: ArrayLike
    densities: ArrayLike

    def __post_init__(self) -> None:
        """Check the table, and keep it as two read-only arrays (points,)."""
        frequencies = checks.real_array("frequencies", self.frequencies, checks.POSITIVE)
        densities = checks.real_array("densities", self.densities, checks.NON_NEGATIVE)
        if frequencies.ndim != 1 or len(frequencies) < 2 or densities.shape != frequencies.shape:
            raise ValueError(
                "frequencies and densities must be one-dimensional, of one length ≥ 2, and never "
                f"a batch, got shapes {frequencies.shape} and {densities.shape}"
            )
        if (wrong := np.flatnonzero(np.diff(frequencies) <= 0)).size:
            raise ValueError(
                f"frequencies must be strictly increasing, got {frequencies[wrong[0] + 1]} after "
                f"{frequencies[wrong[0]]}"
            )
        self._set("frequencies", frequencies)
        self._set("densities", densities)

    def _shapes(self) -> dict[str, Shape]:
        return {}

    def _times(self: Any, factor: Real) -> Any:
        checks.unbatched("the factor of a Tabulated", np.shape(factor), "give one number")
        return self.replace(densities=factor * self.densities)

    def _density(self: Any) -> Density:
        """Return the table as adjacent power laws, or *bands*, with one for each straight run."""
        f, densities = self.frequencies, self.densities
        # Each two neighbouring points bound a power law, or a gap if either of them is zero.
        has_noise = (densities[:-1] > 0) & (densities[1:] > 0)
        log_densities = np.log(np.where(densities > 0, densities, 1))
        log_widths = np.log1p(np.diff(f) / f[:-1])
        exponents = -np.diff(log_densities) / log_widths * has_noise
        # Points on one straight line are one band.
        is_bend = (np.abs(np.diff(exponents)) > _SAME_EXPONENT) | np.diff(has_noise)
        starts = np.flatnonzero(np.append(True, is_bend))
        heights = (densities[:-1] * has_noise)[starts]
        # Bands(edges, heights, anchors, exponents) is S = height · (f / anchor)^−exponent in each.
        bands = Bands(np.append(f[starts], f[-1]), heights, f[starts], exponents[starts])
        return Density(bands=(bands,) if has_noise.any() else ())


@dataclass(frozen=True, eq=False, repr=False)
class Sum(Spectrum):
    """What ``+`` makes of spectra: independent noises on the same quantity."""

    terms: tuple[Spectrum, ...]

    def __post_init__(self) -> None:
        checks.common_shape(self._shapes())

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def _terms(self) -> tuple[Spectrum, ...]:
        return self.terms

    def _shapes(self) -> dict[str, Shape]:
        return {
            f"terms[{index}].{name}": shape
            for index, term in enumerate(self.terms)
            for name, shape in term._shapes().items()
        }

    def _map(self, function: Callable[[Array], Any]) -> Self:
        return type(self)(tuple(term._map(function) for term in self.terms))

    def _times(self, factor: Real) -> Self:
        return type(self)(tuple(term._times(factor) for term in self.terms))

    def _density(self) -> Density:
        return reduce(Density.plus, [term._density() for term in self.terms])


def from_decays(
    *, T2_star: ArrayLike | Pair, T2_echo: ArrayLike | Pair, echo_exponent: ArrayLike | Pair = 2
) -> Any:
    """Return the spectrum of an offset that gives a spin a measured Ramsey decay and echo.

    It is a `PowerLaw` with the exponent ``echo_exponent - 1``, which makes the echo, plus a
    `Static` part for the rest of the Ramsey decay. It accounts for all dephasing, so leave the
    device's own ``T2_star`` and ``T2`` at None. ``T1`` acts on top. If any argument is a `Pair`,
    the result is a `Pair` of spectra.

    Parameters
    ----------
    T2_star, T2_echo
        The free times at which a Ramsey signal and a Hahn echo have fallen to 1/e.
    echo_exponent
        The echo decays as exp(−(t/T2_echo)**echo_exponent): 1 is white noise, and 2 is 1/f. That
        shape holds to 1e-6, or to 1e-2 where T2_star is near the longest that the echo allows.

    Examples
    --------
    >>> spectrum = dqd.spectra.from_decays(T2_star=3, T2_echo=40)
    >>> device = dqd.Device(rabi=1, noise=dqd.Noise(offset=spectrum))
    >>> dqd.coherence_time(device, pulses=[0, 1, 16]).round(1)
    array([  3.,  40., 145.])
    """
    return per_side(_from_decays, T2_star, T2_echo, echo_exponent)


def _from_decays(T2_star: Any, T2_echo: Any, echo_exponent: Any) -> Spectrum:
    """Return `from_decays` for one side."""
    arguments = {
        "T2_star": checks.real("T2_star", T2_star, checks.POSITIVE),
        "T2_echo": checks.real("T2_echo", T2_echo, checks.POSITIVE),
        "echo_exponent": checks.real("echo_exponent", echo_exponent, _ECHO_EXPONENT),
    }
    checks.common_shape({name: np.shape(value) for name, value in arguments.items()})
    fit = np.vectorize(decay_fit.power_law_and_static, [float] * 3)
    # The power law's level and lowest frequency, and the static part's standard deviation.
    level, low, deviation = fit(*arguments.values())
    # Under 1/f^α noise, the exponent of an echo's decay grows as t^(1 + α).
    return PowerLaw(level, arguments["echo_exponent"] - 1, low=low) + Static(deviation)
