"""When a pair that idles in the dots stops being entangled.

Two spins are entangled exactly when their partial transpose has a negative eigenvalue, and idling
never creates entanglement, so that moment can be found by bisection. To tell a finite lifetime from
a decay that only tends to zero, the test is made on a rescaled matrix: scaling rows and columns
keeps the signs of the eigenvalues, and stops small elements from being rounded away.
"""

from __future__ import annotations

import numpy as np

from .._experiment import pauli
from .._experiment.device import Device
from .._experiment.noise import OFFSETS, Sources
from .._experiment.sides import dot_decays
from .._experiment.states import StateLike
from .._noise import dephasing
from .._spectra.phases import Waits
from .._support.arrays import Array, Real
from .._timeline.experiment import Experiment, prepare

# Elements of the initial state below this are rounding error, and eigenvalues below that are zero.
_NOISE, _MARGIN = 1e-14, 1e-13
_DOWNS = np.add.outer([0, 1], [0, 1])


def entanglement_lifetime(device: Device, state: StateLike = None) -> Real:
    """Return the time at which the concurrence of a pair idling in the dots reaches 0.

    Parameters
    ----------
    device
        ``T1``, ``T2``, ``T2_star``, ``polarization``, ``decoherence`` and the offsets of ``noise``
        count. Noise in a narrow band can bring entanglement back; this is the first time it ends.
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
    rho = pauli.to_matrix(experiment.state)
    filled = np.einsum("...ii->...i", rho).real > _NOISE
    rho = rho * (filled[..., None] & filled[..., None, :] & (np.abs(rho) > _NOISE))
    entangled = _lowest_of_partial_transpose(rho, rescaled=False) < -_MARGIN

    sides = experiment.sides
    rates = [*dot_decays(sides, experiment.uniform), *[side.spread for side in sides]]
    fastest = np.broadcast_to(sum(rates), experiment.shape)
    centre = -np.log(np.where(fastest > 0, fastest, 1.0))

    spectra = list(dephasing.spectra_of(experiment)) if experiment.noise else []
    # Noise with edges can bring entanglement back, within its slowest period.
    periods = np.zeros(experiment.shape)
    for members, sources in spectra:
        edges = sources.offsets[0].plus(sources.offsets[1]).edges
        periods.flat[members] = 1 / edges.min(initial=np.inf)

    def separable(log_time: Array) -> Array:
        time = np.exp(log_time)
        idled = _idled(experiment, rho, time, _dephasing(spectra, time) if spectra else 0.0)
        return _lowest_of_partial_transpose(idled, rescaled=True) > _MARGIN

    def bisect(high: Array) -> Array:
        low = centre - 46.0
        for _ in range(58):
            middle = (low + high) / 2
            past = separable(middle)
            low, high = np.where(past, low, middle), np.where(past, middle, high)
        return high

    # From 1e-20 to 1e60 of the shortest decay time, down to rounding error.
    ends, found = separable(centre + 138.0), bisect(centre + 138.0)
    if periods.any():
        latest, first = np.where(ends, found, np.log(periods + (periods == 0))), found
        for fraction in np.linspace(1, 0, 65)[1:-1]:
            past = separable(latest + np.log(fraction))
            first, ends = np.where(past, latest + np.log(fraction), first), ends | past
        found = bisect(first) if np.any(first < found) else found
    return np.where(entangled, np.where(ends, np.exp(found), np.inf), 0.0)


def _dephasing(spectra: list[tuple[Array, Sources]], time: Array) -> Array:
    """Return what the offsets' noise takes from each element's logarithm, (..., 4, 4)."""
    covariance = np.zeros((time.size, 2, 2))
    for members, sources in spectra:
        # T2_star is left to `_idled`.
        noise = sources._replace(densities=dict(zip(OFFSETS, sources.offsets, strict=True)))
        saturation = sources.offsets[0].plus(sources.offsets[1]).saturation_time
        times = np.minimum(time.ravel()[members], saturation)
        # One set of modes serves a decade of times.
        decades = np.floor(np.log10(times))
        for decade in np.unique(decades):
            own, felt = decades == decade, noise.binned_above(100 / 10**decade)
            found = dephasing.covariance(felt, Waits(times[None, own]), np.ones((2, 1, 1)))
            covariance[members[own]] = found[:, 0]
    return dephasing.exponents(covariance.reshape(*time.shape, 2, 2))


def _idled(experiment: Experiment, rho: Array, time: Array, noise: Real) -> Array:
    """Return the state after `time`, with each spin's ↓ divided by its chance of staying ↓.

    `noise` (..., 4, 4) is what noise with a spectrum takes from each element's logarithm.
    """
    decays = dot_decays(experiment.sides, experiment.uniform)
    flips, exponents = [], []
    for side, decay in zip(experiment.sides, decays, strict=True):
        up, down = (1 + side.polarization) / 2, (1 - side.polarization) / 2
        elapsed = side.relaxation("D") * time
        relaxed = -np.expm1(-elapsed)
        with np.errstate(divide="ignore"):
            log_stay = np.logaddexp(np.log(down), np.log(up) - elapsed)
        rises = np.exp(np.minimum(-log_stay, 700)) * down * relaxed
        rows = [1 - down * relaxed, up * relaxed, rises, np.ones_like(time)]
        flips.append(np.stack(rows, axis=-1).reshape(*time.shape, 2, 2))
        lost = (side.spread * time) ** 2 / 2 + (0.0 if experiment.uniform else decay * time)
        exponent = -lost[..., None, None] * (_DOWNS == 1)
        # In the local model the flip matrices scale ↓↓; in the uniform one they skip coherences.
        scaled = _DOWNS if experiment.uniform else _DOWNS == 1
        exponents.append(exponent - log_stay[..., None, None] / 2 * scaled)

    exponent = exponents[0][..., :, None, :, None] + exponents[1][..., None, :, None, :]
    exponent = exponent.reshape(*time.shape, 4, 4) - noise
    out = np.array(np.broadcast_to(rho, exponent.shape)).reshape(*time.shape, 2, 2, 2, 2)
    if experiment.uniform:
        exponent = (exponent - (decays[0] * time)[..., None, None]) * (1 - np.eye(4))
        diagonal = np.einsum("...abab->...ab", out)
        diagonal[...] = flips[0] @ diagonal @ flips[1].swapaxes(-1, -2)
    else:
        for flip, spin in zip(flips, ("...abad->...abd", "...abcb->...bac"), strict=True):
            diagonal = np.einsum(spin, out)
            diagonal[...] = np.einsum("...ij,...jkl->...ikl", flip, diagonal)
    # A coherence never vanishes, and beside an empty level that alone keeps the pair entangled.
    return out.reshape(exponent.shape) * np.exp(np.maximum(exponent, -200))


def _lowest_of_partial_transpose(rho: Array, rescaled: bool) -> Array:
    matrix = rho.reshape(*rho.shape[:-2], 2, 2, 2, 2).swapaxes(-1, -3).reshape(rho.shape)
    if rescaled:
        scale = np.maximum(np.einsum("...ii->...i", matrix).real, 1e-280) ** -0.5
        matrix = matrix * scale[..., None] * scale[..., None, :]
        # An element above 1 already settles the sign.
        matrix = matrix / np.maximum(np.abs(matrix) / 2, 1) * (1 - np.eye(4)) + np.eye(4)
    return np.linalg.eigvalsh(matrix)[..., 0]
