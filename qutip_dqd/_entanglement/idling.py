"""The state of two uncoupled spins that idle in their dots, in a closed form that cannot underflow.

Each spin relaxes at 1/T1 towards the populations (1 ± p)/2, for its polarization p. Its coherence
decays by exp(−t/T2 − (σt)²/2), where σ is the spread of its offset, and by Gaussian dephasing from
a `Noise`. In the *uniform* model all coherences of the pair decay at one rate instead of the two
1/T2.

The state is given only up to local operations that leave it entangled or not. Precession is left
out. A spin with p < 0 is turned upside down. And each ↓ in a row or a column is divided by the root
of q, the probability that a spin which starts as ↓ is still ↓, so that no population decays to 0.

A *member* is one set of parameters in a batch. An *offset* is what adds to a spin's splitting. An
experiment's `sides` holds the device's numbers for each spin, and `uniform` says whether it has the
uniform model, or else the *local* one. `dot_decays` gives each spin's 1/T2, or for both the one
uniform rate. `Sources` is one member's noise: its `offsets` are the two offsets' spectra without
T2_star.

The *spread* is the standard deviation √2/T2_star of a static offset. `Sources.densities` holds the
spectra that `dephasing` reads, by the names in `OFFSETS`. `plus` adds two spectra, and
`binned_above` joins a measured spectrum's points above a frequency into a few bins.
`dephasing.exponents` turns the covariance of the two angles into the decay exponent of each element
of ρ, (..., 4, 4).
"""

import numpy as np

from .._experiment.noise import OFFSETS, Sources
from .._experiment.sides import Side, dot_decays
from .._noise import dephasing
from .._spectra.phases import Waits
from .._support.arrays import Array
from .._timeline.experiment import Experiment

# (2, 2): how many of the row and the column of one spin's matrix are ↓. A coherence has one.
_DOWNS = np.add.outer([0, 1], [0, 1])
# The largest exponent whose exponential is finite.
_MAX_EXPONENT = 700
# No coherence decays by more than this exponent. Beside an empty level, any keeps the entanglement.
_MAX_DECAY = 200
# A measured spectrum is binned above so many cycles in the time.
_RESOLVED_CYCLES = 100


def idled(
    experiment: Experiment, spectra: list[tuple[Array, Sources]], rho: Array, time: Array
) -> Array:
    """Return the matrices (..., 4, 4) that `rho` becomes in a `time` (...).

    `spectra` lists each noise of the batch, after the flat indices of the members that have it.
    """
    # 1. The axes are (..., left row, right row, left column, right column). `exponent` is ln of the
    # factor on each element, at first that from the Noise.
    rho = np.broadcast_to(rho, (*time.shape, 4, 4)).reshape(*time.shape, 2, 2, 2, 2)
    exponent = -dephasing.exponents(_angle_covariance(spectra, time)).reshape(rho.shape)
    for side, axes in zip(experiment.sides, [(-4, -2), (-3, -1)], strict=True):
        is_inverted = np.asarray(side.polarization < 0)[..., None, None, None, None]
        rho, exponent = (np.where(is_inverted, np.flip(x, axes), x) for x in (rho, exponent))

    # 2. Each spin's map of its populations, and the logarithm of the factor on its other elements.
    rates, flips, logs = dot_decays(experiment.sides, experiment.uniform), [], []
    for side, rate in zip(experiment.sides, rates, strict=True):
        flip, log_q = _flips(side, time)
        decay = (side.spread * time) ** 2 / 2 + (0.0 if experiment.uniform else rate * time)
        # The local model applies `flip`, with its 1/q, wherever this spin has no coherence.
        unscaled_downs = _DOWNS if experiment.uniform else _DOWNS == 1
        log_factor = (
            decay[..., None, None] * (_DOWNS == 1) + log_q[..., None, None] / 2 * unscaled_downs
        )
        flips.append(flip)
        logs.append(-log_factor)
    exponent = exponent + logs[0][..., :, None, :, None] + logs[1][..., None, :, None, :]

    # 3. Apply the flips in place, through views of diagonals.
    if experiment.uniform:
        # Only the pair's populations flip, and all other elements decay at the one rate.
        populations = np.einsum("...abab->...ab", rho)
        populations[...] = flips[0] @ populations @ flips[1].swapaxes(-1, -2)
        exponent -= (rates[0] * time)[..., None, None, None, None]
        np.einsum("...abab->...ab", exponent)[...] = 0
    else:
        # Each spin flips wherever its row and column agree. That axis comes before its partner's
        # two.
        for flip, spin_first in zip(flips, ("...abad->...abd", "...abcb->...bac"), strict=True):
            diagonal = np.einsum(spin_first, rho)
            diagonal[...] = np.einsum("...ij,...jkl->...ikl", flip, diagonal)
    return (rho * np.exp(np.maximum(exponent, -_MAX_DECAY))).reshape(*time.shape, 4, 4)


def _flips(side: Side, time: Array) -> tuple[Array, Array]:
    """Return the map (..., 2, 2) of a spin's populations (↑, ↓), with ↓ divided by q; and ln q."""
    # The populations at equilibrium.
    up, down = (1 + np.abs(side.polarization)) / 2, (1 - np.abs(side.polarization)) / 2
    lifetimes = side.relaxation("D") * time  # t/T1 in the dot
    relaxed = -np.expm1(-lifetimes)
    with np.errstate(divide="ignore"):
        log_q = np.logaddexp(np.log(down), np.log(up) - lifetimes)
    down_from_up = down * relaxed * np.exp(np.minimum(-log_q, _MAX_EXPONENT))
    # ↑ from ↑, ↑ from ↓, ↓ from ↑, and ↓ from ↓.
    entries = [1 - down * relaxed, up * relaxed, down_from_up, np.ones_like(time)]
    return np.stack(entries, axis=-1).reshape(*time.shape, 2, 2), log_q


def _angle_covariance(spectra: list[tuple[Array, Sources]], time: Array) -> Array:
    """Return the covariance (..., 2, 2) of the angles by which a `Noise` rotates the two spins."""
    covariance = np.zeros((time.size, 2, 2))
    for members, sources in spectra:
        # `idled` applies T2_star itself.
        without_T2_star = sources._replace(
            densities=dict(zip(OFFSETS, sources.offsets, strict=True))
        )
        left, right = sources.offsets
        # After the saturation time, the variance of the angles no longer changes.
        times = np.minimum(time.ravel()[members], left.plus(right).saturation_time)
        # One quadrature over frequency serves a decade of times.
        decades = np.floor(np.log10(times))
        for decade in np.unique(decades):
            rows = decades == decade
            noise = without_T2_star.binned_above(_RESOLVED_CYCLES / 10**decade)
            # The sign of each spin's phase, (spins, waits, members), is 1 throughout. The result is
            # (members, 1 output time, 2, 2).
            one_wait, no_pulses = Waits(times[None, rows]), np.ones((2, 1, 1))
            covariance[members[rows]] = dephasing.covariance(noise, one_wait, no_pulses)[:, 0]
    return covariance.reshape(*time.shape, 2, 2)
