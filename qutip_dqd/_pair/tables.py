"""Write the pair's named terms as a table: a weight for each term, and a waveform for each tone."""

import math
from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .._experiment.envelopes import Envelope, height
from .._linear.fit import fit
from .._linear.polynomials import Polynomials
from .._linear.table import Frame, Table, Waveform
from .._support import messages
from .._support.arrays import Array, Number, Real, greatest, magnitude, nonzero, plus
from .._timeline.experiment import Experiment
from .._timeline.pieces import NEITHER, Drive, Pieces, Smooth
from .terms import SpinTerms, spin_terms

# Rounding costs about 1e-16 for each radian turned.
_MAX_RADIANS = 1e10
_fitted = WeakKeyDictionary[Envelope, Polynomials]()


def terms_of(experiment: Experiment) -> SpinTerms:
    """Return the terms of the spins that evolve."""
    is_seeded = experiment.noise is not None
    return spin_terms(len(experiment.spins), experiment.uniform, experiment.on_kernel, is_seeded)


def tables_of(experiment: Experiment, pieces: Pieces) -> Iterator[Table]:
    """Yield the tables of any `pieces`. With several waveforms, each piece has its own."""
    if pieces.length == 1 or not (pieces.smooths or len(pieces.tones) > 1):
        return iter([table_of(experiment, pieces)])
    return (table_of(experiment, piece) for piece in pieces.rows())


def table_of(experiment: Experiment, pieces: Pieces) -> Table:
    """Return the table of `pieces`, for the spins that evolve."""
    spins, terms = experiment.spins, terms_of(experiment)
    weights, turning = [pieces.exchange], magnitude(pieces.exchange)
    for k in spins:
        drive, field = pieces.drive[k], pieces.shift[k] - pieces.offset[k]
        is_complex = type(drive) is not float and np.iscomplexobj(drive)
        weights += [drive.real, drive.imag if is_complex else 0.0, field, *experiment.decays[k]]
        squares = field * field + magnitude(drive) ** 2 if nonzero(drive) else field * field
        turning = plus(turning, squares**0.5)
    norm = plus(turning, experiment.decay_norm)
    if not greatest(norm) * greatest(pieces.duration) < _MAX_RADIANS:
        _check_precision(pieces, turning, norm)

    frame = Frame(tuple([pieces.shift[k] for k in spins]), pieces.phase)
    table = Table(
        terms,
        pieces.length,
        pieces.ndim,
        pieces.start,
        pieces.duration,
        tuple(weights),
        norm,
        frame=frame,
    )
    if pieces.instants:
        maps = tuple(
            [with_axes(instant.transfer(spins), pieces.ndim) for instant in pieces.instants]
        )
        order = pieces.order if isinstance(pieces.order, np.ndarray) else int(pieces.order)
        acting = table.weights if nonzero(pieces.duration) else ()
        table = table._replace(maps=maps, order=order, weights=acting)
    return (
        _with_waveforms(table, pieces, spins) if pieces.tones or pieces.smooth_exchanges else table
    )


def with_axes(matrix: Array, ndim: int) -> Array:
    """Return a map (size, size, ...) with all `ndim` batch axes."""
    return matrix.reshape(matrix.shape[:2] + (1,) * (ndim + 2 - matrix.ndim) + matrix.shape[2:])


def _with_waveforms(table: Table, pieces: Pieces, spins: tuple[int, ...]) -> Table:
    def amplitudes(exchange: Real, drive: Drive) -> tuple[Number, ...]:
        # A drive D gives x the weight Re D, and y the weight Im D = Re(−iD).
        rates = [(drive[k], -1j * drive[k], 0.0, 0.0, 0.0, 0.0) for k in spins]
        return (exchange, *[rate for own in rates for rate in own])

    tones = [tone for tone in pieces.tones if any(map(nonzero, tone.drive))]
    waveforms = [
        Waveform(amplitudes(ramp.exchange, NEITHER), 0.0, *_envelope(ramp.smooth))
        for ramp in pieces.smooth_exchanges
        if nonzero(ramp.exchange)
    ]
    if len(tones) == 1 and not (waveforms or tones[0].smooth):
        # The tone's angle is a shift of the clock, so that one period serves every phase.
        (tone,), speed = tones, np.maximum(magnitude(tones[0].frequency), 1e-200)
        clock = plus(
            pieces.start, tone.angle(pieces.phase) / speed if tone.counter_rotating else 0.0
        )
        only = Waveform(amplitudes(0.0, tone.drive), tone.frequency)
        return table._replace(waveforms=(only,), clock=clock, period=math.tau / speed)

    for tone in tones:
        turned = np.exp(1j * tone.angle(pieces.phase))
        own, frequency = (
            amplitudes(0.0, (tone.drive[0] * turned, tone.drive[1] * turned)),
            tone.frequency,
        )
        if tone.counter_rotating:
            # It follows the envelope's conjugate, and Re(a f* exp(iθ)) is Re(a* f exp(−iθ)).
            own, frequency = tuple([value.conjugate() for value in own]), -frequency
        waveforms.append(Waveform(own, frequency, *_envelope(tone.smooth)))
    return table._replace(waveforms=tuple(waveforms), clock=pieces.start)


def _envelope(smooth: Smooth | None) -> tuple[Polynomials | None, Real, Real]:
    """Return an envelope as polynomials, when it begins and how long it lasts."""
    if smooth is None:
        return None, 0.0, 1.0
    return polynomials(smooth.envelope), smooth.start, smooth.duration + (smooth.duration == 0)


def polynomials(envelope: Envelope) -> Polynomials:
    """Return a function's fit from 0 to 1, which is kept while its step lives."""
    function: Any = envelope.function

    def sample(fractions: Array) -> Array:
        values = np.array([height(function, x) for x in fractions.clip(0, 1).tolist()])
        return (values if values.imag.any() else values.real)[:, None]

    if (found := _fitted.get(envelope)) is None:
        seen = envelope.edges, envelope.values[:, None]
        found = _fitted[envelope] = fit(
            sample, 0, 1, 1e-14 * envelope.peak + 16 * envelope.jitter, witnesses=seen
        )[0]
    return found


def _check_precision(pieces: Pieces, turning: Real, norm: Real) -> None:
    with np.errstate(over="ignore"):
        radians, exponent = turning * pieces.duration, norm * pieces.duration
    if not math.isfinite(greatest(exponent)):
        raise ValueError(
            "the rates of the device times the duration of a step must be finite, got an overflow. "
            "Are all numbers in one unit of time?"
        )
    driven = (pieces.drive[0] != 0) | (pieces.drive[1] != 0) | (pieces.exchange != 0)
    if (most := greatest(radians * driven)) > _MAX_RADIANS:
        messages.warn(
            f"a step turns the spins by {most:.1e} rad, so double precision may leave an error "
            f"of {min(most * 1e-16, 1):.0e}. Are all numbers in one unit of time?",
            RuntimeWarning,
        )
