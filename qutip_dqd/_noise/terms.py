"""How strong the terms in a table of pieces are, and how noise changes them.

A piece is the time between two switches of the controls. In its frame, spin k has the detuning
``shift[k] − offset[k]`` and a constant ``drive[k]``, and the spins have an ``exchange``. ``tones``
are further drives that oscillate, and those or the ``smooth_exchanges`` may follow a `Smooth`
envelope, which is a function of time. Strengths and speeds are angular frequencies, with one value
for each piece and member.

A *member* is one set of parameters in a batch. A *source* is a noisy quantity: the left or right
offset, the exchange or the drive.

A tone has a Rabi frequency on each spin (`drive`), a `frequency` in the piece's frame, and its
envelope or None (`smooth`). It is `counter_rotating` if it is the half of a drive that the
rotating-wave approximation drops. A *gain* is a factor on a drive that stands for noise too fast to
be resolved.
"""

from typing import Any

import numpy as np

from .._pair.tables import polynomials
from .._support.arrays import Number, nonzero
from .._timeline.pieces import Drive, Pieces, Smooth


def peak(smooth: Smooth | None) -> float:
    """Return the largest magnitude of a smooth envelope, or 1 if there is none."""
    return smooth.envelope.peak if smooth else 1.0


def drive_strength(pieces: Pieces) -> Any:
    """Return the sum of the peak Rabi frequencies of all drives, on both spins."""
    tones = [drive * peak(tone.smooth) for tone in pieces.tones for drive in tone.drive]
    return sum(map(np.abs, [*pieces.drive, *tones]))


def exchange_strength(pieces: Pieces) -> Any:
    """Return a bound on the exchange."""
    shaped = [term.exchange * peak(term.smooth) for term in pieces.smooth_exchanges]
    return sum(map(np.abs, [pieces.exchange, *shaped]))


#: For each source of relative noise, the strength of the term that it multiplies.
STRENGTHS = {"exchange": exchange_strength, "drive": drive_strength}


def envelope_speed(pieces: Pieces) -> Any:
    """Return how fast the smooth envelopes change on average. One counts only while it is on."""
    shaped: list[tuple[Any, Any]] = [(t.smooth, t.exchange != 0) for t in pieces.smooth_exchanges]
    shaped += [(t.smooth, (t.drive[0] != 0) | (t.drive[1] != 0)) for t in pieces.tones if t.smooth]
    speed: Any = 0.0
    for smooth, is_on in shaped:
        # The envelope is fitted by polynomials on some intervals. `radians` is, for each, the phase
        # of a wave that would need the same degree.
        radians = polynomials(smooth.envelope).radians.sum()
        speed = speed + is_on * radians / np.where(smooth.duration > 0, smooth.duration, np.inf)
    return speed


def total_speed(pieces: Pieces) -> Any:
    """Return a bound on how fast the spins' state changes, but for counter-rotating tones."""
    detunings = [pieces.shift[k] - pieces.offset[k] for k in (0, 1)]
    beats = [tone.frequency for tone in pieces.tones if not tone.counter_rotating]
    speed = drive_strength(pieces) + exchange_strength(pieces) + envelope_speed(pieces)
    return speed + sum(map(np.abs, detunings + beats))


def perturbed(pieces: Pieces, noise: dict[str, Any], gains: Any = (1.0, 1.0)) -> Pieces:
    """Return the pieces with the `noise` η of some sources, and each spin's drive times its gain.

    The η of ``"left"`` and ``"right"`` add to the offsets. Those of ``"exchange"`` and ``"drive"``
    multiply their terms by 1 + η. All broadcast against the table's numbers.
    """

    def noisy(value: Number, source: str, gain: Any = 1.0) -> Any:
        """Return a term's `value` times gain · (1 + η). One that is off stays as it is."""
        return value * gain * (1 + noise.get(source, 0.0)) if nonzero(value) else value

    def noisy_drive(drive: Drive) -> Drive:
        return noisy(drive[0], "drive", gains[0]), noisy(drive[1], "drive", gains[1])

    left, right = pieces.offset
    return pieces._replace(
        offset=(left + noise.get("left", 0.0), right + noise.get("right", 0.0)),
        drive=noisy_drive(pieces.drive),
        exchange=noisy(pieces.exchange, "exchange"),
        tones=tuple(tone._replace(drive=noisy_drive(tone.drive)) for tone in pieces.tones),
        smooth_exchanges=tuple(
            term._replace(exchange=noisy(term.exchange, "exchange"))
            for term in pieces.smooth_exchanges
        ),
    )
