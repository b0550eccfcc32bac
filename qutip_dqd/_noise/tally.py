"""Sum the results of weighted runs, and give their mean and its error.

Weak noise changes a result f by a quadratic form in the leading numbers u. So f is fitted as β · g,
where g holds 1 and the products uᵢuⱼ − ⟨uᵢuⱼ⟩, whose means are known to be 0. The mean of f is then
β₀. It is exact at second order in those numbers, and only the rest is left to chance.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from .._support.arrays import Array
from . import dephasing
from .closed_form import Propagate
from .draws import Draws
from .ensemble import Ensemble
from .numbers import REPLICAS
from .propagation import DrawnRuns

# The states that a lone spin starts from, which give its map.
_UNITS = np.eye(4).reshape(4, 4, 1, 1, 1)


class Tally(NamedTuple):
    """Sums over pairs with the weights w. Each of C columns is a member, or else an output."""

    #: Σ w f for each replica, and after those Σ w f g: (4, 4, S, C, replicas + G).
    states: Array
    #: The same sums of g in place of f: (G, C, replicas + G).
    terms: Array
    #: For each replica, Σ w times half of what the two runs of a pair differ by.
    odd: Array
    #: Σ w |f|² of the first runs: (C, 1).
    squares: Array

    @classmethod
    def of(
        cls,
        propagate: Propagate,
        ensemble: Ensemble,
        draws: Draws,
        columns: Array,
        opposites: Array,
        runs: int,
        pairs: range,
    ) -> Self:
        """Solve some `pairs`, as far as they are among the first `runs`, for some `columns`.

        A pair's f is that of its first run, and the share `opposites` (S, columns) of the second.
        """
        experiment, only, count = ensemble.experiment, np.zeros(1, int), len(pairs)
        members, outputs = (columns, only) if len(ensemble.times) > 1 else (only, columns)
        state = experiment.state[:, :, :, members] if len(experiment.spins) == 2 else _UNITS
        normals, weights, terms = draws(pairs, members, bool(opposites.any()))
        is_whole = 2 * np.array(pairs) + 1 < runs
        weights = weights * (1 + is_whole)
        # What each pair is multiplied by in each sum, (members, replicas + G, pairs).
        marks = np.eye(REPLICAS)[:, np.array(pairs) % REPLICAS]
        factors = np.hstack([marks * weights[:, None], terms * weights[:, None]]).swapaxes(1, 2)

        def summed(values: Array, left_open: Array, sums: slice) -> Array:
            flat = values.reshape(-1, *values.shape[3:]).swapaxes(0, 1)
            total = (flat @ factors[..., sums]).swapaxes(0, 1).reshape(*values.shape[:4], -1)
            total = np.broadcast_to(total, (4, 4, len(opposites), *total.shape[3:]))
            return dephasing.dephased(total, left_open[:, None]) if left_open.any() else total

        parts, solver = [], DrawnRuns(propagate, ensemble, members, normals)
        for states, left_open in solver.states(state, outputs):
            shares, opposites = np.split(opposites, [len(left_open)], axis=1)
            shares = shares[:1] if (shares == shares[0]).all() else shares
            shape = *states.shape[:3], len(left_open), count
            first, second = (
                np.broadcast_to(x, shape) for x in (states[..., :count], states[..., -count:])
            )
            gap = second - first
            squares = np.einsum("abscr,abscr->cr", first, first) * weights
            even = summed(first + gap * (shares[..., None] * is_whole), left_open, slice(None))
            odd = summed(gap, left_open, slice(REPLICAS)) / 2
            parts.append((even, odd, squares.sum(1, keepdims=True) * (len(opposites) / shape[2])))
        even, odd, squares = (np.concatenate(own, axis=-2) for own in zip(*parts, strict=True))
        return cls(even, np.repeat(terms @ factors, len(outputs), 0).swapaxes(0, 1), odd, squares)

    @property
    def weight(self) -> Array:
        """Σ w, (C, 1)."""
        return self.terms[0, :, REPLICAS, None]

    def mean_and_scatter(self, ridge: Array, pairs: int) -> tuple[Array, Array]:
        """Return the mean (4, 4, S, C) of so many `pairs`, and each replica's part of its error.

        The variance of the mean is the sum of the squares of those parts. `ridge` (C, G) holds
        back each β, as that fraction of the runs would if they had found it to be 0.
        """
        by_replica, normal = np.split(self.terms.swapaxes(0, 1), [REPLICAS], axis=2)
        normal = normal + (self.weight * ridge)[..., None] * np.eye(len(self.terms))
        beta = np.einsum("...cg,cgh->...ch", self.states[..., REPLICAS:], np.linalg.inv(normal))
        residuals = self.states[..., :REPLICAS] - np.einsum("...cg,cgk->...ck", beta, by_replica)
        # The mean takes up the scatter of one replica, and each other β that of one pair.
        freedom = (1 - 1 / max(min(pairs, REPLICAS), 2)) * (1 - (len(self.terms) - 1) / pairs)
        return beta[..., 0], residuals / self.weight / math.sqrt(freedom)
