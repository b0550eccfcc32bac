"""With which period each piece of a built model repeats, for `analytic.mesolve`.

A *piece* is the time between two switches. Each coefficient of its Hamiltonian is a `Wave`: a sum
of tones, perhaps times an envelope. Tones have a common period if their frequencies are in rational
ratios.
"""

import itertools
import math
from collections.abc import Callable
from fractions import Fraction

from .waves import Wave

# A period may hold this many cycles of the quickest tone. The cost grows with their number.
_FEW_CYCLES = 8
# Where no frame does better, this many are still worth solving.
_MANY_CYCLES = 4096
# A ratio is rational if it is that close to a fraction: a few roundings.
_ROUNDING = 1e-15
# Stands for the period of what is constant.
_CONSTANT = 0.0


def _period(waves: list[Wave], duration: float, last_resort: bool = False) -> float | None:
    """Return the shortest period of all `waves`, or None if there is none worth solving.

    An envelope does not repeat, so the piece's whole `duration` is its period. As a `last_resort`,
    the same serves for tones with no common period.
    """
    # A tone is (amplitude, angular frequency, phase).
    frequencies = {abs(frequency) for wave in waves for _, frequency, _ in wave.tones} - {0.0}
    has_envelope = any(wave.envelope is not None for wave in waves)
    if not frequencies:
        return duration if has_envelope else _CONSTANT

    quickest, max_cycles = max(frequencies), _MANY_CYCLES if last_resort else _FEW_CYCLES
    ratios = [frequency / quickest for frequency in frequencies]
    fractions = [Fraction(ratio).limit_denominator(max_cycles) for ratio in ratios]
    pairs = zip(ratios, fractions, strict=True)
    is_rational = all(math.isclose(ratio, fraction, rel_tol=_ROUNDING) for ratio, fraction in pairs)
    cycles = math.lcm(*[fraction.denominator for fraction in fractions])  # of the quickest tone
    if is_rational and cycles <= max_cycles and not has_envelope:
        return math.tau * cycles / quickest
    if (has_envelope or last_resort) and quickest * duration <= math.tau * _MANY_CYCLES:
        return duration
    return None


def periods(
    edges: list[float], frame: str, other: str | None, waves: Callable[[int, str], list[Wave]]
) -> tuple[float | None, ...] | str:
    """Return the period of each piece between the `edges`, or the reason why one has none.

    A constant piece has None. ``waves(number, name)`` gives a piece's coefficients in the frame of
    that name: the model's own `frame`, or the `other` of "rotating" and "lab", if it has both.
    """
    piece_periods = []
    for number, (start, stop) in enumerate(itertools.pairwise(edges)):
        duration, coefficients = stop - start, waves(number, frame)
        fault = f"the piece from t = {start:.6g} to {stop:.6g} is not periodic"
        period = _period(coefficients, duration)
        if period is None and other and _period(waves(number, other), duration) is not None:
            return (
                f"{fault} in the {frame} frame, but it is in the {other} frame. Use "
                f"build(..., frame={other!r}), with your own operators in that frame too"
            )
        if period is None:
            period = _period(coefficients, duration, last_resort=True)
        if period is None:
            return (
                f"{fault} in any frame, and has more than {_MANY_CYCLES:,} cycles. Use "
                "qutip.mesolve with the model's options"
            )
        piece_periods.append(None if period == _CONSTANT else period)
    return tuple(piece_periods)
