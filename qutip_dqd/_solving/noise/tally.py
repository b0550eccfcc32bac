"""Sum the results of weighted runs, and give their mean and its error.

Weak noise changes a result f by a quadratic form in the leading numbers u. So f is fitted as β · g,
where g holds 1 and the products uᵢuⱼ − ⟨uᵢuⱼ⟩, whose means are known to be 0. The mean of f is then
β₀. It is exact at second order in those numbers, and only the rest is left to chance.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array
from .draws import REPLICAS


class Tally(NamedTuple):
    """Sums over runs with the weights w. Each of C columns is a member, or else an output."""

    #: Σ w f for each replica, and after those Σ w f g: (4, 4, S, C, replicas + G).
    states: Array
    #: The same sums of g in place of f: (G, C, replicas + G).
    terms: Array
    #: Σ w |f|²: (C, 1).
    squares: Array

    def mean_and_scatter(self, ridge: Array, pairs: int) -> tuple[Array, Array]:
        """Return the mean (4, 4, S, C), and each replica's part (…, replicas) of its error.

        The variance of the mean is the sum of the squares of those parts. `ridge` (C, G) holds
        back each β, as that fraction of the runs would if they had found it to be 0.
        """
        terms, weight = self.terms.swapaxes(0, 1), self.terms[0, :, REPLICAS, None]
        normal = terms[..., REPLICAS:] + (weight * ridge)[..., None] * np.eye(len(self.terms))
        fit = np.einsum("...cg,cgh->...ch", self.states[..., REPLICAS:], np.linalg.inv(normal))
        fitted = np.einsum("...cg,cgk->...ck", fit, terms[..., :REPLICAS])
        replicas = np.count_nonzero(terms[0, 0, :REPLICAS])
        # Each fitted β takes up the scatter of one pair of runs.
        scale = (
            math.sqrt(replicas / max(replicas - 1, 1) / (1 - (len(self.terms) - 1) / pairs))
            / weight
        )
        return fit[..., 0], (self.states[..., :REPLICAS] - fitted) * scale
