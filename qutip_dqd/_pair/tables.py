"""Write the pair's named terms as a table for the solvers: dv/dt = v · Σₖ wₖ(t) Mₖ.

`Pieces` name what acts between two switches: drives, offsets, exchange, and *tones*, which are
drives that oscillate or follow a smooth envelope. A `Table` has the same pieces as numbers: the
constant *weights* wₖ, and a *waveform* for each part of them that varies. The weights are the
exchange and then, for each spin that evolves, its angular velocity (x, y, z) and three decay rates.
A *member* is one entry of the batch.

The pieces' frame rotates about z, faster than spin k's Larmor frequency by ``shift[k]``, and has
its x axis at the azimuth `phase`. ``offset[k]`` adds to that spin's splitting, and its complex
``drive[k]`` is the angular velocity x + iy. `NEITHER` is no drive on either. A tone adds
drive · exp(i (frequency · t + angle)). A `Smooth` is an envelope that is a function, with its start
and duration, and ``pieces.smooths`` lists those. `instants` are maps that take no time, and `order`
is the index of each piece's, or −1. `length` counts pieces, and `ndim` the batch's axes.

``experiment.spins`` are the sides that evolve, 0 (left) or 1 (right) or both. Their `decays` are
1/T1, that times the polarization, and 1/T2, and add at most `decay_norm` to the generator's norm.

`smooth_exchanges` are exchanges that follow an envelope. A tone is `counter_rotating` if the RWA
would drop it, and ``tone.angle(phase)`` is its angle. A table's `maps` are the instants as
matrices, its `clock` is the waveforms' time at a piece's start, and its `period` that after which
they repeat. The experiment is `uniform` if all coherences decay at one rate, and `on_kernel` if
compiled code solves it. ``height(function, x)`` is an envelope's value, and `peak` its largest
magnitude. `plus` is +, and ``padded`` gives a shape leading ones.
"""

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
from .._support.arrays import Array, Number, Real, greatest, magnitude, nonzero, padded, plus
from .._timeline.experiment import Experiment
from .._timeline.pieces import NEITHER, Drive, Pieces, Smooth
from .terms import SpinTerms, spin_terms

#: Pieces × members in one table, on NumPy and on the kernel: some tens of MB.
TABLE_SIZE = 2**12, 2**17
# A piece's propagator takes as much memory as this many members' weights do.
_MIN_MEMBERS = 16
# Rounding costs about 1e-16 for each radian of rotation, so more than this many get a warning.
_MAX_RADIANS = 1e10
_fits = WeakKeyDictionary[Envelope, Polynomials]()


def terms_of(experiment: Experiment) -> SpinTerms:
    """Return the matrices Mₖ of the spins that evolve."""
    # Noise is drawn from a seed, so its result must be reproducible to the last bit.
    is_seeded = experiment.noise is not None
    return spin_terms(len(experiment.spins), experiment.uniform, experiment.on_kernel, is_seeded)


def max_pieces(experiment: Experiment, members: int) -> int:
    """Return how many pieces a table may have, if they differ between so many `members`."""
    return max(TABLE_SIZE[experiment.on_kernel] // max(members, _MIN_MEMBERS), 1)


def tables_of(experiment: Experiment, pieces: Pieces) -> Iterator[Table]:
    """Yield the tables of `pieces`. With an envelope or several tones, each piece has its own."""
    if pieces.length == 1 or not (pieces.smooths or len(pieces.tones) > 1):
        return iter([_table_of(experiment, pieces)])
    return (_table_of(experiment, piece) for piece in pieces.rows())


def _table_of(experiment: Experiment, pieces: Pieces) -> Table:
    """Return `pieces` as one table, with a bound on its generator's norm."""
    spins = experiment.spins
    # The weights, and a bound on how fast they rotate the state.
    weights, speed = [pieces.exchange], magnitude(pieces.exchange)
    for k in spins:
        drive, z = pieces.drive[k], pieces.shift[k] - pieces.offset[k]
        is_complex = type(drive) is not float and np.iscomplexobj(drive)
        weights += [drive.real, drive.imag if is_complex else 0.0, z, *experiment.decays[k]]
        squared_speed = z * z + magnitude(drive) ** 2 if nonzero(drive) else z * z
        speed = plus(speed, squared_speed**0.5)
    norm = plus(speed, experiment.decay_norm)
    if not greatest(norm) * greatest(pieces.duration) < _MAX_RADIANS:
        _check_precision(pieces, speed, norm)

    extent = pieces.length, pieces.ndim, pieces.start, pieces.duration
    frame = Frame(tuple([pieces.shift[k] for k in spins]), pieces.phase)
    table = Table(terms_of(experiment), *extent, tuple(weights), norm, frame=frame)
    if pieces.instants:
        # Their Pauli transfer matrices, (size, size, ...), each with all of the batch's axes.
        matrices = [instant.transfer(spins) for instant in pieces.instants]
        maps = tuple([m.reshape(m.shape[:2] + padded(m.shape[2:], pieces.ndim)) for m in matrices])
        order = pieces.order if isinstance(pieces.order, np.ndarray) else int(pieces.order)
        # Pieces that take no time need no weights.
        acting_weights = table.weights if nonzero(pieces.duration) else ()
        table = table._replace(maps=maps, order=order, weights=acting_weights)
    if pieces.tones or pieces.smooth_exchanges:
        table = _with_waveforms(table, pieces, spins)
    return table


def _with_waveforms(table: Table, pieces: Pieces, spins: tuple[int, ...]) -> Table:
    """Add the tones and the smooth exchanges. A waveform adds Re(a f(t)) to a weight.

    It has an amplitude a for each weight, and f(t) = exp(i · frequency · t) · envelope. Its time t
    is the table's `clock` when the piece starts.
    """

    def amplitudes(exchange: Real, drive: Drive) -> tuple[Number, ...]:
        """Return a waveform's amplitude for each weight, in the weights' order."""
        # A drive D gives x the weight Re D, and y the weight Im D = Re(−iD). It gives none to z
        # and the three decay rates.
        by_spin = [(drive[k], -1j * drive[k], 0.0, 0.0, 0.0, 0.0) for k in spins]
        return (exchange, *[amplitude for spin in by_spin for amplitude in spin])

    tones = [tone for tone in pieces.tones if any(map(nonzero, tone.drive))]
    no_frequency = 0.0
    waveforms = [
        Waveform(amplitudes(ramp.exchange, NEITHER), no_frequency, *_envelope(ramp.smooth))
        for ramp in pieces.smooth_exchanges
        if nonzero(ramp.exchange)
    ]
    if len(tones) == 1 and not (waveforms or tones[0].smooth):
        # One plain tone is periodic. Its angle becomes a shift of the clock, so that one period
        # serves every phase. The least speed only keeps the period finite. Only a
        # counter-rotating tone has an angle, and its frequency is positive.
        (tone,), speed = tones, np.maximum(magnitude(tones[0].frequency), 1e-200)
        delay = tone.angle(pieces.phase) / speed if tone.counter_rotating else 0.0
        waveform = Waveform(amplitudes(exchange=0.0, drive=tone.drive), tone.frequency)
        clock = plus(pieces.start, delay)
        return table._replace(waveforms=(waveform,), clock=clock, period=math.tau / speed)

    for tone in tones:
        phasor = np.exp(1j * tone.angle(pieces.phase))
        values = amplitudes(exchange=0.0, drive=(tone.drive[0] * phasor, tone.drive[1] * phasor))
        frequency = tone.frequency
        if tone.counter_rotating:
            # It follows the envelope's conjugate, and Re(a f* exp(iθ)) is Re(a* f exp(−iθ)).
            values, frequency = tuple([value.conjugate() for value in values]), -frequency
        waveforms.append(Waveform(values, frequency, *_envelope(tone.smooth)))
    return table._replace(waveforms=tuple(waveforms), clock=pieces.start)


def _envelope(smooth: Smooth | None) -> tuple[Polynomials | None, Real, Real]:
    """Return an envelope as polynomials, when it begins, and its duration, or 1 in place of 0."""
    if smooth is None:
        return None, 0.0, 1.0
    return polynomials(smooth.envelope), smooth.start, smooth.duration + (smooth.duration == 0)


def polynomials(envelope: Envelope) -> Polynomials:
    """Return a function's Chebyshev fit from 0 to 1, which is kept while its step lives."""
    function: Any = envelope.function

    def sample(fractions: Array) -> Array:
        """Return the function's values (points, 1), as the one signal that is fitted."""
        values = np.array([height(function, x) for x in fractions.clip(0, 1).tolist()])
        return (values if values.imag.any() else values.real)[:, None]

    if (fitted := _fits.get(envelope)) is None:
        # The fit is right to 1e-14 of the peak, or to well above the function's own rounding, its
        # `jitter`. It must also reproduce the `values` that were sampled at the points `edges` when
        # the step was made.
        tolerance = 1e-14 * envelope.peak + 16 * envelope.jitter
        samples = envelope.edges, envelope.values[:, None]
        (fitted,) = fit(sample, low=0, high=1, tolerance=tolerance, witnesses=samples)
        _fits[envelope] = fitted
    return fitted


def _check_precision(pieces: Pieces, speed: Real, norm: Real) -> None:
    """Refuse an exponent that overflows, and warn if the spins rotate by too many radians.

    `speed` is that of the rotation, and `norm` includes the decay rates.
    """
    with np.errstate(over="ignore"):
        radians, exponent = speed * pieces.duration, norm * pieces.duration
    if not math.isfinite(greatest(exponent)):
        raise ValueError(
            "the rates of the device times the duration of a step must be finite, got an overflow. "
            "Are all numbers in one unit of time?"
        )
    # Free precession leaves the populations exact.
    is_driven = (pieces.drive[0] != 0) | (pieces.drive[1] != 0) | (pieces.exchange != 0)
    if (angle := greatest(radians * is_driven)) > _MAX_RADIANS:
        messages.warn(
            f"a step turns the spins by {angle:.1e} rad, so double precision may leave an error "
            f"of {min(angle * 1e-16, 1):.0e}. Are all numbers in one unit of time?",
            RuntimeWarning,
        )
