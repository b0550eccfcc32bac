"""Find the spectrum that gives a spin a measured T2* and echo time, by Brent's method.

Under Gaussian noise a Ramsey signal or an echo is exp(−V/2), where V is the variance of its phase.
So it has fallen to 1/e where V = 2. The spectrum is the power law S = level / f^exponent, between
the frequencies `low` and `high`.

Spectra are one-sided, over the frequency f in cycles per unit time, so that the variance is ∫₀^∞ S
df. The *static deviation* is the standard deviation of a further noise that is constant in time, an
angular frequency. `variance` gives V for some `Waits`, whose `durations` are (distinct, signals)
and are waited in the `order` of their indices.
"""

import math

import numpy as np

from .density import Bands, Density
from .modes import modes_of
from .phases import Waits, variance

# The exponents that are tried. Steeper noise is all drift, of which an echo sees only `low`.
_WHITE, _STEEPEST = 0.0, 3.0
# White noise may miss equal times by this share of V, as a finite `high` makes it do.
_WHITE_TOLERANCE = 1e-4
# The share of an echo's V that is lost below `low`: if possible, and at most.
_SMALL_LOSS, _MAX_LOSS = 1e-6, 1e-2
# A V that is too large by less than this is rounding error.
_ROUNDING = 1e-9
# The range of ln(T2_star / T2_echo) that is searched for the longest possible T2_star.
_LOG_RATIOS = -70, 3


def _variances(
    low: float, high: float, exponent: float, ramsey_time: float, echo_time: float
) -> tuple[float, float]:
    """Return V of a Ramsey signal and of an echo, for S = (f · ramsey_time)^−exponent."""
    # S = height · (f/anchor)^−exponent. Its modes are its autocovariance as a sum of exponentials.
    band = Bands.single(low, high, height=1.0, anchor=1 / ramsey_time, exponent=exponent)
    modes = modes_of(Density(bands=(band,)), span=max(ramsey_time, echo_time))
    # Each signal is a column, with one duration that is waited twice. `signs` is (waits, signals):
    # the echo's second wait has the opposite sign.
    halves = Waits(np.array([[ramsey_time, echo_time]]) / 2, order=(0, 0))
    ramsey, echo = variance(modes, halves, signs=[[1, 1], [1, -1]]).ravel().tolist()
    return ramsey, echo


def power_law(T2_star: float, T2_echo: float, low: float, high: float) -> tuple[float, float]:
    """Return the level and the exponent with which both signals are 1/e."""
    from scipy.optimize import brentq

    def log_ratio(exponent: float) -> float:
        """Return ln(V of Ramsey / V of the echo), which rises with the exponent and must be 0."""
        ramsey, echo = _variances(low, high, exponent, T2_star, T2_echo)
        return math.log(ramsey / echo)

    if_white, if_steepest = log_ratio(_WHITE), log_ratio(_STEEPEST)
    if not (if_white <= _WHITE_TOLERANCE and if_steepest > 0):
        remedy = "raise `high`" if if_white > 0 else "lower `low`"
        remedy = "an echo is never shorter than T2_star" if T2_echo < T2_star else remedy
        raise ValueError(
            f"no power law from low={low:.6g} to high={high:.6g}, with an exponent from 0 to 3, "
            f"gives T2_star={T2_star:.6g} and T2_echo={T2_echo:.6g}: {remedy}"
        )
    exponent = brentq(log_ratio, _WHITE, _STEEPEST, xtol=1e-14) if if_white < 0 else _WHITE
    ramsey, _ = _variances(low, high, exponent, T2_star, T2_echo)
    # Scale S = (f · T2_star)^−exponent so that V = 2.
    return 2 / ramsey / T2_star**exponent, exponent


def power_law_and_static(T2_star: float, T2_echo: float, echo_exponent: float) -> tuple[float, ...]:
    """Return the level, `low` and a static deviation, for an echo exp(−(t/T2_echo)^echo_exponent).

    Under 1/f^α an echo's V grows as t^(1 + α), which sets α, and T2_echo sets the level. Noise
    below `low` would have the share (2 low T2_echo)^(3 − α) of that V, its *loss*, but it shortens
    T2* a great deal. So `low` is raised if the power law alone would make T2* too short. A static
    part supplies the V that the Ramsey signal still lacks.
    """
    from scipy.optimize import brentq

    exponent = echo_exponent - 1

    def low_for(loss: float) -> float:
        """Return the `low` below which the echo would have the share `loss` of its V."""
        return loss ** (1 / (3 - exponent)) / (2 * T2_echo) if exponent > 0 else 0.0

    def lacking_variance(loss: float, ramsey_time: float = T2_star) -> float:
        """Return 2 minus the Ramsey signal's V, at the level that gives the echo V = 2."""
        ramsey, echo = _variances(low_for(loss), math.inf, exponent, ramsey_time, T2_echo)
        return 2 - 2 * ramsey / echo

    at_max_loss = lacking_variance(_MAX_LOSS)
    if at_max_loss < -_ROUNDING:
        log_ratio = brentq(
            lambda x: lacking_variance(_MAX_LOSS, math.exp(x) * T2_echo), *_LOG_RATIOS
        )
        raise ValueError(
            f"no power law with a static part gives T2_star={T2_star:.6g} and T2_echo="
            f"{T2_echo:.6g} with echo_exponent={echo_exponent:.6g}: the noise that makes such an "
            f"echo already limits T2_star to {math.exp(log_ratio) * T2_echo:.3g}. Lower T2_star or "
            "echo_exponent"
        )
    loss = _SMALL_LOSS
    if lacking_variance(loss) < 0:
        loss = _MAX_LOSS  # which is right to rounding if there is no root below it
        if at_max_loss > 0:
            loss = brentq(lacking_variance, _SMALL_LOSS, _MAX_LOSS, xtol=1e-18)
    _, echo = _variances(low_for(loss), math.inf, exponent, T2_star, T2_echo)
    # A static deviation σ adds (σ T2_star)² to V.
    deviation = math.sqrt(max(lacking_variance(loss), 0)) / T2_star
    return 2 / echo / T2_star**exponent, low_for(loss), deviation
