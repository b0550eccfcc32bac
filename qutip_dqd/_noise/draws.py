"""The standard normal numbers z of each run, by randomised quasi-Monte Carlo.

Along the D orthonormal directions Q on which the result depends most, z takes Sobol points u. Along
all others it takes pseudo-random numbers r:

    z = r + Q (u − Qᵀr).

Three standard methods reduce the variance of a mean further:

- Antithetic pairs. Each z is followed by −z, which cancels what is odd in weak noise.
- Importance sampling. u = σx for a standard normal x and a width σ ≥ 1, with the weight
  exp((1 − σ²) x² / 2). The integrand then fades at both ends of the unit interval, and the error of
  evenly spread points falls far faster.
- Control variates. The products uᵢuⱼ − δᵢⱼ have the mean 0, and `tally` regresses on them.

Every number is a function of the seed, of its pair and of its key. So it depends on neither the
batch nor the threads. M counts members, and G the control variates with a constant 1 in front.

A *member* is one set of parameters in a batch. A *run* is one realisation of the noise. A *key* is
a whole number that names one entry of z. `streams` gives each key a random sequence of its own,
which `normals` and `sobol_normals` read at the pairs' indices. `smoothstep` rises from 0 to 1
between `low` and `high`.

D is `SOBOL_DIMENSIONS`. A *feature* is one of the noise's effects that are linear in z, such as an
angle by which it rotates the spins. `leading_directions` gives Q, as the principal components of
their gradients. Each Sobol dimension is randomised by a digital *shift*.
"""

from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array
from .directions import leading_directions
from .goal import smoothstep
from .random_numbers import SOBOL_DIMENSIONS, normals, sobol_normals, streams

#: Fewer runs take neither importance sampling nor control variates, which would bias their mean.
MIN_RUNS = 128
# The first so many directions have control variates: 15 products, for at least 64 pairs.
_CONTROLLED_DIRECTIONS = 5
# Beyond this variance of the spins' angles, a result is no quadratic form, and the regression only
# adds error. The penalty that switches it off rises with this power, until it has done so.
_STRONG_VARIANCE, _STRONG_POWER, _MAX_STRENGTH = 0.5, 6, 100
# It also adds error for two directions whose shares of the variance have a product below this.
_NEGLIGIBLE_SHARES = 1e-5


class Pairs(NamedTuple):
    """Some antithetic pairs of runs."""

    #: z of the first run of each, (members, keys, pairs).
    normals: Array
    #: The importance weights, up to a factor, (members, pairs).
    weights: Array
    #: (members, G, pairs).
    controls: Array


class Draws:
    """The numbers of M members, for one seed."""

    def __init__(
        self, seed: int, keys: Array, gradients: Array, variance: Array, runs: int
    ) -> None:
        """Prepare so many `runs` or more. Each number of a run has one of the `keys`, all ≥ 0.

        `gradients` (M, keys, features) say how the noise's effects depend on z. `variance` (M,) is
        that of the angles by which it rotates the spins.
        """
        # Negative keys serve the D spare numbers that follow z, and the shifts of the D Sobol
        # dimensions. They depend on the first key, so that two independent spins share none.
        first_key = keys[:1].sum()
        further_keys = -1 - np.arange(2 * SOBOL_DIMENSIONS) - 2 * SOBOL_DIMENSIONS * first_key
        spare_keys, shift_keys = np.split(further_keys, 2)
        self._streams = streams(seed, np.append(keys, spare_keys))
        self._shift_streams = streams(seed, shift_keys)

        # Q is (M, keys + D, D), and each direction's share of the variance is (M, D).
        self._directions, shares = leading_directions(gradients)
        has_many_runs = runs >= MIN_RUNS
        # σ (M, D). A direction that matters alone is sampled twice as wide.
        self._widths = 1 + has_many_runs * shares

        self._products = i, j = np.triu_indices(_CONTROLLED_DIRECTIONS if has_many_runs else 0)
        strength = np.minimum(variance[:, None] / _STRONG_VARIANCE, _MAX_STRENGTH)
        joint_shares = np.maximum(shares[:, i] * shares[:, j], np.finfo(float).eps ** 2)
        penalties = strength**_STRONG_POWER + _NEGLIGIBLE_SHARES / joint_shares
        #: (M, G): the ridge penalty of each control variate, in units of the runs' total weight.
        self.ridge = np.insert(penalties, 0, values=0, axis=1)  # The constant has none.
        is_strong = smoothstep(variance, low=_STRONG_VARIANCE, high=2 * _STRONG_VARIANCE)
        #: (M,): the second run's share in a pair. Under strong noise it cancels little, and is 0.
        self.antithetic_weights = (1 - is_strong) / 2

    def pairs(self, indices: range, members: Any = slice(None)) -> Pairs:
        """Return the pairs with these `indices`, for some `members`."""
        directions, widths = self._directions[members], self._widths[members]
        x = sobol_normals(self._shift_streams, indices)  # (D, pairs)
        u = widths[..., None] * x  # (members, D, pairs)
        r = normals(self._streams, indices)  # (keys + D, pairs)
        # The rows of z, without the spare numbers that fill up Q where the gradients have a low
        # rank.
        keys = slice(-SOBOL_DIMENSIONS)
        z = r[keys] + directions[:, keys] @ (u - directions.swapaxes(1, 2) @ r)

        weights = np.exp((1 - widths**2) @ x**2 / 2)
        i, j = self._products
        controls = u[:, i] * u[:, j] - (i == j)[:, None]
        return Pairs(z, weights, np.insert(controls, 0, values=1, axis=1))
