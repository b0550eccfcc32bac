"""The covariance of a stationary noise's moments over slices of time, in semiseparable form.

In a slice of length h, the noise η has two *moments*: m = ∫ η dt and s = ∫ (2t/h − 1) η dt. Its
autocovariance is a sum of *modes*, c(t) = Re Σ w exp(−rt). So a moment i and a moment j of an
earlier slice have the covariance

    Cᵢⱼ = Re Σ_modes Uᵢ · exp(−r (startᵢ − stopⱼ)) · Vⱼ.

The noise has one *channel*, or two for offsets that are correlated. A slice has R rows in C: m for
each channel, and then s for each. K counts the modes.

Uᵢ is the integral of exp(−r (t − startᵢ)) with the weight of moment i, and Vⱼ that of exp(−r (stopⱼ
− t)) with the weight of moment j. Each is multiplied by its channel's share of w, `later` for U and
`earlier` for V.
"""

from typing import NamedTuple

import numpy as np

from .._spectra.phi import phi
from .._support.arrays import Array

# It keeps the covariance of a slice that takes no time positive.
_MIN_VARIANCE = 1e-300


class ChannelModes(NamedTuple):
    """⟨η_a(t) η_b(0)⟩ = Re Σₖ later[a, k] · earlier[b, k] · exp(−rates[k] · t), for t ≥ 0."""

    #: (K,), and then two of the shape (channels, K).
    rates: Array
    later: Array
    earlier: Array

    def take(self, modes: Array) -> "ChannelModes":
        """Return some of the modes."""
        return ChannelModes(*[array[..., modes] for array in self])


class Segment(NamedTuple):
    """The part of C that belongs to some slices in a row. Axes in front count several segments."""

    #: The lower half of C among its rows, (..., rows, rows).
    covariance: Array
    #: U as seen from its start, and V as seen from its stop, (..., rows, K).
    u: Array
    v: Array
    #: exp(−r · its length), (..., 1, K).
    decay: Array

    def take(self, index: int | slice | Array) -> "Segment":
        """Return some of the segments along the first axis."""
        return Segment(*[array[index] for array in self])

    def joined(self) -> "Segment":
        """Return one segment from the 2ᵏ along the first axis, by joining neighbours in pairs."""
        segments = self
        while len(segments.u) > 1:
            early, late = segments.take(slice(0, None, 2)), segments.take(slice(1, None, 2))
            between = sum_over_modes(late.u, early.v)
            segments = Segment(
                np.block([[early.covariance, 0 * between], [between, late.covariance]]),
                np.concatenate([early.u, late.u * early.decay], axis=-2),
                np.concatenate([early.v * late.decay, late.v], axis=-2),
                early.decay * late.decay,
            )
        return segments.take(0)


def sum_over_modes(first: Array, second: Array) -> Array:
    """Return Re Σₖ first[..., i, k] · second[..., j, k] as (..., i, j), by one real product."""
    return first.conj().view(float) @ second.view(float).swapaxes(-1, -2)


def single_slices(modes: ChannelModes, durations: Array, jitter: float) -> tuple[Segment, Array]:
    """Return the segment of a slice for each of the `durations`, whose axes come first.

    The fraction `jitter` of each variance is added to it. Also returns that addition, (..., R).
    """
    distinct, position = np.unique(durations, return_inverse=True)
    h = distinct[:, None]
    # The φ functions of exponential integrators: φ₀(x) = eˣ, and φₖ = 1/k! + x φₖ₊₁.
    decay, phi1, phi2, phi3, phi4 = phi(-h * modes.rates, max_order=4)  # each (distinct, K)

    # ∫ exp(−rt) dt with the weights of m and s. Seen from the stop, that of s changes its sign.
    of_m, of_s = h * phi1, h * (phi1 - 2 * phi2)
    u = np.stack([of_m, of_s], axis=1)[:, :, None] * modes.later  # (distinct, 2, channels, K)
    v = np.stack([of_m, -of_s], axis=1)[:, :, None] * modes.earlier

    # ∬ exp(−r |t − t'|) dt dt' with each weight twice. With one of each it vanishes.
    squares = 2 * h[:, None] ** 2 * np.stack([phi2, 4 * (phi3 - phi4) - phi2], axis=1)
    weights = modes.later[:, None] * modes.earlier  # (channels, channels, K)
    # h counts the distinct durations, p and q the two moments, and a and b the channels.
    by_moment = np.einsum("hpk,abk->hpab", squares, weights).real
    rows = 2 * len(modes.later)
    covariance = np.einsum("hpab,pq->hpaqb", by_moment, np.eye(2)).reshape(-1, rows, rows)

    # Rounding follows the size of the modes, which can cancel where a line has whole periods.
    sizes = np.abs(squares[:, 0]) @ np.abs(modes.later * modes.earlier).T  # (distinct, channels)
    added = jitter * np.tile(sizes, 2) + _MIN_VARIANCE
    covariance = covariance + added[..., None] * np.eye(rows)

    u, v = (x.reshape(len(distinct), rows, -1) for x in (u, v))
    position = position.reshape(durations.shape)
    return Segment(covariance, u, v, decay[:, None]).take(position), added[position]
