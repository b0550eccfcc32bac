"""Find the power law that gives a spin a measured T2* and echo time."""

import math

import numpy as np

from .modes import Band, Density, integrals

# Steeper noise is all static drift, of which an echo sees only `low`.
_EXPONENTS = 0.0, 3.0


def _phase_variances(band: Band, ramsey: float, echo: float) -> tuple[float, float]:
    """Return the variance of the phase after a free time `ramsey`, and after an `echo`."""
    modes = Density(bands=(band,)).modes(max(ramsey, echo))
    _, once, twice = integrals(modes.rates, np.array([ramsey, echo / 2]))
    # For slow modes the echo's two halves all but cancel, so there its series is used.
    x = modes.rates * echo / 2
    series = np.polyval([-1 / 6, 7 / 15, -1, 4 / 3, 0], x) * (echo / 2) ** 2
    refocused = np.where(np.abs(x) < 1e-3, series, 2 * (twice[1] - once[1] ** 2))
    return float((twice[0] @ modes.weights).real), float((refocused @ modes.weights).real)


def power_law(T2_star: float, T2_echo: float, low: float, high: float) -> tuple[float, float]:
    """Return the level and the exponent with which both signals are 1/e, a phase variance of 2."""
    from scipy.optimize import brentq

    def variances(exponent: float) -> tuple[float, float]:
        return _phase_variances(Band(low, high, 1.0, 1 / T2_star, exponent), T2_star, T2_echo)

    def mismatch(exponent: float) -> float:
        ramsey, echo = variances(exponent)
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
    return 2 / variances(exponent)[0] / T2_star**exponent, exponent
