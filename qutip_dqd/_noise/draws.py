"""The normal numbers z of each run: as even as possible where the spins respond most.

Runs come in pairs with opposite noise. Along the leading directions D the pairs take Sobol points
u, and along all others pseudo-random numbers r: z = r + D (u − Dᵀr).

Every number is a function of the seed, of its run and of the key of its slice. So it depends on
neither the batch nor the threads, and stays the same when other slices come or go.
"""

from typing import Any

import numpy as np

from .._support.arrays import Array
from .directions import leading
from .numbers import DIRECTIONS, even_normals, normals, streams

#: Fewer runs are neither weighted nor fitted, since that would bias their mean.
MIN_RUNS = 128
# The directions whose products `Tally` fits.
_FITTED = 5


class Draws:
    """The numbers of M members, for one seed."""

    def __init__(
        self, seed: int, keys: Array, gradients: Array, variance: Array, runs: int, kept: int
    ):
        """Prepare so many `runs` or more. Each number of a run has one of the `keys`, all ≥ 0.

        `gradients` and `variance` are what `directions.gradients` gives. The two runs of a pair
        share their first `kept` directions, along which a result may then be far from linear.
        """
        # Independent spins have different keys, and so different shifts and spare numbers.
        own = -1 - np.arange(2 * DIRECTIONS) - 2 * DIRECTIONS * keys[:1].sum()
        self._streams = streams(seed, np.append(keys, own[:DIRECTIONS]))
        self._shifts = streams(seed, own[DIRECTIONS:])
        self._kept = kept
        self._directions, shares = leading(gradients)

        # Along a direction that matters alone, the points are spread wider and weighted to make up
        # for it. The integrand then fades at both ends of an even grid, whose error falls far
        # faster. That costs where many directions act together.
        crowding = variance[:, None] * (1 - shares.max(axis=1, keepdims=True))
        self._widths = 1 + (runs >= MIN_RUNS) * (shares / 2 + shares**9) / (1 + crowding)

        # The fit only adds error where the noise is strong, or where a direction does nothing.
        self._products = i, j = np.triu_indices(_FITTED * (runs >= MIN_RUNS))
        is_strong = np.minimum(2 * variance[:, None], 100) ** 6
        #: (M, G), for `Tally.mean_and_scatter`.
        self.ridge = np.insert(is_strong + 1e-5 / (shares[:, i] * shares[:, j] + 1e-30), 0, 0, 1)

    def __call__(
        self, pairs: range, members: Any = slice(None), both: bool = True
    ) -> tuple[Array, Array, Array]:
        """Return z (members, keys, runs), and each pair's weight and its g for `Tally`.

        The first runs of all pairs are followed by their opposites, if `both` are wanted.
        """
        directions, widths = self._directions[members], self._widths[members]
        even, r = even_normals(self._shifts, pairs), normals(self._streams, pairs.start, len(pairs))
        u, (i, j) = widths[..., None] * even, self._products
        z = r[:-DIRECTIONS] + directions[:, :-DIRECTIONS] @ (u - directions.swapaxes(1, 2) @ r)
        if both:
            kept = (
                directions[:, :-DIRECTIONS, : self._kept] @ u[:, : self._kept] if self._kept else 0
            )
            z = np.dstack([z, 2 * kept - z])
        weights = np.exp((1 - widths**2) @ even**2 / 2)
        return z, weights, np.insert(u[:, i] * u[:, j] - (i == j)[:, None], 0, 1, axis=1)
