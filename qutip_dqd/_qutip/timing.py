"""With which period each piece of a built model repeats, for `analytic.mesolve`."""

import itertools
import math
from collections.abc import Callable
from fractions import Fraction

from .operators import Wave

# A period may hold this many cycles of the quickest tone. The cost grows with their number.
_FEW_CYCLES = 8
# Where no frame does better, this many are still worth solving.
_MANY_CYCLES = 4096
# The period of what is constant.
_CONSTANT = 0.0


def _period(waves: list[Wave], duration: float, last_resort: bool = False) -> float | None:
    """Return the shortest period of all `waves`, or None if there is none worth solving.

    An envelope does not repeat, so the whole piece is its period. As a `last_resort`, the same
    serves for tones with no common period.
    """
    speeds = sorted({abs(tone[1]) for wave in waves for tone in wave.tones if tone[1]})
    shaped = any(wave.envelope is not None for wave in waves)
    if not speeds:
        return duration if shaped else _CONSTANT

    quickest, most = speeds[-1], _MANY_CYCLES if last_resort else _FEW_CYCLES
    ratios = [Fraction(speed / quickest).limit_denominator(most) for speed in speeds]
    cycles = math.lcm(*[ratio.denominator for ratio in ratios])
    harmonic = all(
        math.isclose(ratio, speed / quickest, rel_tol=1e-15)
        for ratio, speed in zip(ratios, speeds, strict=True)
    )
    if harmonic and cycles <= most and not shaped:
        return 2 * math.pi * cycles / quickest
    if (shaped or last_resort) and quickest * duration <= 2 * math.pi * _MANY_CYCLES:
        return duration
    return None


def periods(
    edges: list[float], frame: str, other: str | None, waves: Callable[[int, str], list[Wave]]
) -> tuple[float | None, ...] | str:
    """Return the period of each piece between the `edges`, or the reason why one has none.

    `waves` gives a piece's coefficients in a frame: the model's own, or the `other`, if any.
    """
    found = []
    for number, (start, stop) in enumerate(itertools.pairwise(edges)):
        duration, own = stop - start, waves(number, frame)
        where = f"the piece from t = {start:.6g} to {stop:.6g} is not periodic"
        period = _period(own, duration)
        if period is None and other and _period(waves(number, other), duration) is not None:
            return (
                f"{where} in the {frame} frame, but it is in the {other} frame. Use "
                f"build(..., frame={other!r}), with your own operators in that frame too"
            )
        if period is None:
            period = _period(own, duration, last_resort=True)
        if period is None:
            return (
                f"{where} in any frame, and has more than {_MANY_CYCLES:,} cycles. Use "
                "qutip.mesolve with the model's options"
            )
        found.append(None if period == _CONSTANT else period)
    return tuple(found)
