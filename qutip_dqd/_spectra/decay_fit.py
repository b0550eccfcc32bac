"""Find the spectrum that gives a spin a measured T2* and echo time.

A signal has fallen to 1/e when its phase has a variance of 2.
"""

import math

import numpy as np

from .modes import Bands, Density
from .phases import Waits, variance

# Steeper noise is all static drift, of which an echo sees only `low`.
_EXPONENTS = 0.0, 3.0
# The share of an echo's decay that the lowest frequency cuts off: if possible, and at most.
_CUT_OFF = 1e-6, 1e-2


def _variances(
    low: float, high: float, exponent: float, ramsey: float, echo: float
) -> tuple[float, float]:
    """Return the variances after a free time `ramsey` and an `echo`, for (f · ramsey)^−exponent."""
    band = Bands(*map(np.array, ([low, high], [1.0], [1 / ramsey], [exponent])))
    modes = Density(bands=(band,)).modes(max(ramsey, echo))
    found = variance(modes, Waits(np.array([[ramsey, echo]]) / 2, (0, 0)), [[1, 1], [1, -1]])
    return found.item(0), found.item(1)


def power_law(T2_star: float, T2_echo: float, low: float, high: float) -> tuple[float, float]:
    """Return the level and the exponent with which both signals are 1/e."""
    from scipy.optimize import brentq

    def mismatch(exponent: float) -> float:
        ramsey, echo = _variances(low, high, exponent, T2_star, T2_echo)
        return math.log(ramsey / echo)

    white, steepest = map(mismatch, _EXPONENTS)
    if not white <= 1e-4 or not steepest > 0:
        remedy = "raise `high`" if white > 0 else "lower `low`"
        remedy = "an echo is never shorter than T2_star" if T2_echo < T2_star else remedy
        raise ValueError(
            f"no power law from low={low:.6g} to high={high:.6g}, with an exponent from 0 to 3, "
            f"gives T2_star={T2_star:.6g} and T2_echo={T2_echo:.6g}: {remedy}"
        )
    exponent = brentq(mismatch, *_EXPONENTS, xtol=1e-14) if white < 0 else 0.0
    ramsey, _ = _variances(low, high, exponent, T2_star, T2_echo)
    return 2 / ramsey / T2_star**exponent, exponent


def power_law_and_static(T2_star: float, T2_echo: float, shape: float) -> tuple[float, ...]:
    """Return the level, `low` and static deviation, for an echo exp(−(t/T2_echo)^`shape`).

    Under 1/f^α an echo's variance grows as t^(1 + α), and the echo sets the level. Noise below
    x/T2_echo has a share of about (2x)^(3 − α) in it, but shortens T2* a great deal. So `low` is
    raised if the power law alone would make T2* too short. A static part does the rest.
    """
    from scipy.optimize import brentq

    exponent = shape - 1

    def spectrum(cut_off: float, ramsey: float = T2_star) -> tuple[float, float, float]:
        """Return the level, `low`, and the variance that a Ramsey signal still lacks."""
        low = cut_off ** (1 / (3 - exponent)) / (2 * T2_echo) if exponent > 0 else 0.0
        free, echo = _variances(low, math.inf, exponent, ramsey, T2_echo)
        return 2 / echo / ramsey**exponent, low, 2 - 2 * free / echo

    cut_off, most = _CUT_OFF
    if spectrum(most)[2] < -1e-9:
        longest = brentq(lambda x: spectrum(most, math.exp(x) * T2_echo)[2], -70, 3)
        raise ValueError(
            f"no power law with a static part gives T2_star={T2_star:.6g} and T2_echo="
            f"{T2_echo:.6g} with echo_exponent={shape:.6g}: the noise that makes such an echo "
            f"already limits T2_star to {math.exp(longest) * T2_echo:.3g}. Lower T2_star or "
            "echo_exponent"
        )
    if spectrum(cut_off)[2] < 0 < spectrum(most)[2]:
        cut_off = brentq(lambda x: spectrum(x)[2], cut_off, most, xtol=1e-18)
    level, low, lacking = spectrum(cut_off)
    return level, low, math.sqrt(max(lacking, 0)) / T2_star
