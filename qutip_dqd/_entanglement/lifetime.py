"""When a pair that idles in the dots stops being entangled.

By the Peres–Horodecki criterion, two spins are entangled exactly when the partial transpose of
their density matrix has a negative eigenvalue.

Uncoupled spins have a closed form, and decay never entangles them, so that moment is found by
bisection. To tell a finite lifetime from a decay that only tends to zero, the matrix is scaled to a
unit diagonal. That keeps the signs of its eigenvalues, and stops small elements from being lost.

A residual exchange can entangle the spins anew. The solver's states are then scanned on a grid.

A *member* is one set of parameters in a batch. An experiment's `state` holds Pauli components, and
its `sides` the device's numbers for each spin: the splitting is `larmor` plus `offset`, and
`spread` is the offset's standard deviation √2/T2_star. `dot_decays` gives each spin's 1/T2; if
`uniform` is set, all coherences decay at one rate, which it gives for both. The *residual exchange*
is one that never switches off. A *run* is one realisation of the noise, from T2_star or from a
`Noise`.

A `device` holds the two spins' parameters, whose arrays broadcast to one batch. `state` is the
pair's initial state, by default the singlet. The device's `polarization` is ⟨σz⟩ in equilibrium,
and its `decoherence` is "uniform", or "local" for a bath on each spin. `prepare`, here with no
steps, joins device and state in an `Experiment`. Its `evaluate` applies a function to the batch,
part by part, `take` gives the members with some flat indices, and `at` adds output times.
`flip_rate` is the rate of flips out of ↑ (0) or ↓ (1).
"""

from __future__ import annotations

import math

import numpy as np

from .._experiment import pauli
from .._experiment.device import Device
from .._experiment.sides import dot_decays, has_T2_star
from .._experiment.states import StateLike
from .._noise.dephasing import spectra_of
from .._solving.fast import FastPath
from .._support import messages, progress
from .._support.arrays import Array, Real
from .._timeline.experiment import Experiment, prepare
from .idling import idled

# Rounding error: in an element of the initial state, in an eigenvalue, and in one from the solver.
_ZERO_ELEMENT, _ZERO_EIGENVALUE, _ZERO_SOLVED = 1e-14, 1e-13, 1e-12
# A smaller population counts as this in the scaling, which then stays finite.
_MIN_POPULATION = 1e-280
# The bisection goes from 1e-20 to 1e60 of the shortest decay time, and ends at rounding error.
_LOG_EARLIEST, _LOG_LATEST, _BISECTIONS = -46.0, 138.0, 58
# A scan looks at so many times at once. Zooming in so often gives nine digits.
_GRID, _ZOOMS = 64, 4
# It ends after so many of the slowest decay time. With no runs to pay for, it also goes on for so
# many radians of the spins' oscillation, beyond which rounding would matter.
_MAX_DECAY_TIMES, _MAX_RADIANS = 40, 1e8
# The error of a probability in a mean over a `Noise`, and by what share that may move a lifetime.
_SAMPLING_ERROR, _MAX_UNCERTAINTY = 2e-3, 0.1


def entanglement_lifetime(device: Device, state: StateLike = None) -> Real:
    """Return the time at which the concurrence of a pair idling in the dots reaches 0.

    Parameters
    ----------
    device
        ``T1``, ``T2``, ``T2_star``, ``polarization``, ``decoherence``, ``noise`` and
        ``residual_exchange`` count. The exchange, and noise in a narrow band, can bring
        entanglement back. This is the first time that it ends for longer than about 1% of that
        time. With both an exchange and a `Noise`, it comes from a mean over runs, and is good to
        10% at worst. Where their error hides the end, a lower bound is given, with a warning.
    state
        As for `solve`. Matrix elements below 1e-14 are taken as zero.

    Returns
    -------
    float or ndarray
        In the device's unit of time, with the batch shape. It is 0 for a state that is not
        entangled, and inf where the concurrence never reaches 0, even if it tends to 0.

    Examples
    --------
    >>> dqd.entanglement_lifetime(dqd.Device(rabi=1, T1=100, T2=10, polarization=[0.9, 1]))
    array([24.713...,  inf])
    """
    return prepare(device, [], state).evaluate("entanglement_lifetime", _lifetime)


def _lifetime(experiment: Experiment) -> Array:
    """Return the lifetime of each member of a batch."""
    rho = pauli.to_matrix(experiment.state)
    # Set to zero what is only rounding error: tiny elements, and all that touch an empty level.
    is_filled = np.einsum("...ii->...i", rho).real > _ZERO_ELEMENT
    rho = rho * (is_filled[..., None] & is_filled[..., None, :] & (np.abs(rho) > _ZERO_ELEMENT))
    is_entangled = np.linalg.eigvalsh(_partial_transpose(rho))[..., 0] < -_ZERO_EIGENVALUE
    lifetimes = np.where(is_entangled, _uncoupled_lifetime(experiment, rho), 0.0)
    is_coupled = (lifetimes > 0) & (experiment.residual_exchange != 0)
    for index in progress.each(np.flatnonzero(is_coupled).tolist()):
        member = experiment.take(np.array(index))
        lifetimes.flat[index] = _coupled_lifetime(member, lifetimes.item(index))
    return lifetimes


def _partial_transpose(rho: Array) -> Array:
    """Transpose the right spin's part of the matrices (..., 4, 4)."""
    return rho.reshape(*rho.shape[:-2], 2, 2, 2, 2).swapaxes(-1, -3).reshape(rho.shape)


def _uncoupled_lifetime(experiment: Experiment, rho: Array) -> Array:
    """Return when the entangled matrices `rho` become separable, if there is no exchange."""
    # Each distinct noise of the batch, after the flat indices of the members that have it.
    spectra = list(spectra_of(experiment)) if experiment.noise else []
    spreads = [side.spread for side in experiment.sides]
    rates = [*dot_decays(experiment.sides, experiment.uniform), *spreads]
    total_rate = np.broadcast_to(sum(rates), experiment.shape)
    log_decay_time = -np.log(np.where(total_rate > 0, total_rate, 1.0))

    def is_separable(log_time: Array) -> Array:
        """Return whether each member is separable at the time exp(`log_time`)."""
        # `idled` gives ρ at that time, up to local operations that leave it entangled or not.
        matrix = _partial_transpose(idled(experiment, spectra, rho, np.exp(log_time)))
        scale = np.maximum(np.einsum("...ii->...i", matrix).real, _MIN_POPULATION) ** -0.5
        matrix = matrix * scale[..., None] * scale[..., None, :]
        # An element above 1 already makes an eigenvalue negative, so none needs to exceed 2.
        off_diagonal = matrix / np.maximum(np.abs(matrix) / 2, 1) * (1 - np.eye(4))
        return np.linalg.eigvalsh(off_diagonal + np.eye(4))[..., 0] > _ZERO_EIGENVALUE

    def bisect(high: Array) -> Array:
        """Return ln of the time at which each member becomes separable, up to ln t = `high`."""
        low = log_decay_time + _LOG_EARLIEST
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            has_ended = is_separable(middle)
            low, high = np.where(has_ended, low, middle), np.where(has_ended, middle, high)
        return high

    # Whether the entanglement ends at all, and ln of the time at which it does.
    ends, log_end = is_separable(log_decay_time + _LOG_LATEST), bisect(log_decay_time + _LOG_LATEST)

    # A spectrum with edges (frequencies at which a band starts or stops) can bring entanglement
    # back, within its slowest period. So look on a grid for an earlier end: before the one that is
    # known, or else within that period.
    periods = np.zeros(experiment.shape)
    for members, sources in spectra:
        left, right = sources.offsets  # the spectra of the two offsets
        periods.flat[members] = 1 / left.plus(right).edges.min(initial=np.inf)
    if periods.any():
        log_latest = np.where(ends, log_end, np.log(np.where(periods > 0, periods, 1)))
        log_first = log_end
        for point in range(_GRID - 1, 0, -1):
            log_time = log_latest + math.log(point / _GRID)
            has_ended = is_separable(log_time)
            log_first, ends = np.where(has_ended, log_time, log_first), ends | has_ended
        if np.any(log_first < log_end):
            log_end = bisect(log_first)
    return np.where(ends, np.exp(log_end), np.inf)


def _coupled_lifetime(member: Experiment, uncoupled_lifetime: float) -> float:
    """Return the lifetime of one member that has a residual exchange, and is entangled at first.

    `uncoupled_lifetime` is what it would be with no exchange.
    """
    if _keeps_an_empty_level(member):
        return math.inf

    def first_above(threshold: float, start: float, stop: float) -> tuple[float, float] | None:
        """Return the first interval of a grid at whose end the lowest eigenvalue exceeds this."""
        times = np.linspace(start, stop, _GRID + 1)
        # The exact solver's density matrices of the spins at those times, (times, 4, 4). They
        # are in the rotating frame, and `traced` over the electrons' positions.
        states = FastPath(member.at(times[1:]), coherences=True).blocks("rotating", traced=True)
        lowest = np.linalg.eigvalsh(_partial_transpose(states))[:, 0]
        return next(((times[k], times[k + 1]) for k in np.flatnonzero(lowest > threshold)), None)

    # The exchange J and the difference Δ of the splittings make the spins oscillate at √(J² + Δ²).
    left, right = ((side.larmor or 0.0) + side.offset for side in member.sides)
    speed = math.hypot(member.residual_exchange, left - right)
    # All rates of decay: 1/T2, 1/lifetime, √2/T2_star, and 1/T1 in the dot ("D").
    rates = [*dot_decays(member.sides, member.uniform), 1 / uncoupled_lifetime]
    rates += [rate for side in member.sides for rate in (side.spread, side.relaxation("D"))]
    latest = _MAX_DECAY_TIMES / min((rate for rate in rates if rate > 0), default=speed)
    # With noise, each state is a costly mean over many runs. Without, the scan can go much further.
    needs_runs = member.noise or has_T2_star(member.sides)
    latest = latest if needs_runs else max(latest, _MAX_RADIANS / speed)

    # Scan windows that double in length, and then zoom in on the first end.
    start, stop = 0.0, 1 / float(max(speed, *rates))
    # Only a `Noise` is sampled, so that an eigenvalue just below 0 may already be the end.
    threshold = -_SAMPLING_ERROR if member.noise else _ZERO_SOLVED
    while not (interval := first_above(threshold, start, stop)):
        if stop > latest:
            if needs_runs:
                messages.warn(
                    f"the pair is still entangled at the time {stop:.3g}, where the search over "
                    "its noise ends, so its lifetime is given as inf. Use solve to look further",
                    RuntimeWarning,
                )
            return math.inf
        start, stop = stop, 2 * stop
    if not member.noise:
        for _ in range(_ZOOMS):
            interval = first_above(threshold, *interval) or interval
        return interval[1]

    # A sampled mean places the end only if the eigenvalue passes quickly through its error.
    last_certain = interval[0]
    if end := first_above(
        threshold=0.0, start=last_certain, stop=(1 + _MAX_UNCERTAINTY) * interval[1]
    ):
        return end[1]
    messages.warn(
        f"from the time {last_certain:.3g} on, the entanglement is below the sampling error of the "
        "mean over the Noise, so that time is given, and is only a lower bound. Without the "
        f"residual_exchange it is {uncoupled_lifetime:.3g}. T2 and T2_star need no sampling",
        RuntimeWarning,
    )
    return last_certain


def _keeps_an_empty_level(member: Experiment) -> bool:
    """Return whether a level is empty for ever, beside which any coherence means entanglement."""
    no_uu, no_ud, no_du, no_dd = pauli.to_matrix(member.state).diagonal().real <= _ZERO_ELEMENT
    # Whether no spin in a dot ("D") ever flips out of ↑, and out of ↓. Exchange mixes only ↑↓ and
    # ↓↑.
    ups_stay, downs_stay = (
        not any(s.flip_rate("D", spin) for s in member.sides) for spin in (0, 1)
    )
    is_antiparallel_empty = no_ud and no_du and ups_stay and downs_stay
    return bool((no_dd and ups_stay) or (no_uu and downs_stay) or is_antiparallel_empty)
