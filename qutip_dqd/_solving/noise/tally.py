"""Sum the results of weighted runs, and give their mean and its error.

Weak noise changes a result f by a quadratic form in the leading numbers u. So f is fitted as β · g,
where g holds 1 and the products uᵢuⱼ − ⟨uᵢuⱼ⟩, whose means are known to be 0. The mean of f is then
β₀. It is exact at second order in those numbers, and only the rest is left to chance.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ..._experiment import dephasing
from ..._support.arrays import Array, arrays_in
from .closed_form import Cross
from .draws import Draws
from .ensemble import Ensemble
from .numbers import REPLICAS
from .runs import Pairs

# The states that a lone spin starts from, which give its map.
_UNITS = np.eye(4).reshape(4, 4, 1, 1, 1)


class Tally(NamedTuple):
    """Sums over runs with the weights w. Each of C columns is a member, or else an output."""

    #: Σ w f for each replica, and after those Σ w f g: (4, 4, S, C, replicas + G).
    states: Array
    #: The same sums of g in place of f: (G, C, replicas + G).
    terms: Array
    #: Σ w |f|²: (C, 1).
    squares: Array

    @classmethod
    def of(
        cls, cross: Cross, ensemble: Ensemble, draws: Draws, columns: Array, runs: int, pairs: range
    ) -> Self:
        """Solve some `pairs`, as far as they are among the first `runs`, for some `columns`."""
        experiment, only, count = ensemble.experiment, np.zeros(1, int), 2 * len(pairs)
        members, outputs = (columns, only) if len(ensemble.times) > 1 else (only, columns)
        state = experiment.state[:, :, :, members] if len(experiment.spins) == 2 else _UNITS
        sharers = max([state.shape[2], *map(len, arrays_in(experiment.schedule.distinct))])
        normals, weights, terms = draws(pairs, members)
        weights = np.tile(weights, 2) * (np.arange(count) < runs - 2 * pairs.start)
        # What each run is multiplied by in each sum, (members, runs, replicas + G).
        marks = np.eye(REPLICAS)[np.tile(pairs, (len(members), 2)) % REPLICAS]
        terms = np.tile(terms, 2)
        factors = np.dstack([marks, terms.swapaxes(1, 2)]) * weights[..., None]

        sums, squares = [], []
        for states, left_open in Pairs(cross, ensemble, members, normals).states(state, outputs):
            shape = 4, 4, sharers, len(left_open)
            flat = np.broadcast_to(states, (*shape, count)).reshape(-1, shape[3], count)
            total = (flat.swapaxes(0, 1) @ factors).swapaxes(0, 1).reshape(*shape, -1)
            sums.append(dephasing.dephased(total, left_open[:, None]) if left_open.any() else total)
            squares.append((np.einsum("icr,icr->cr", flat, flat) * weights).sum(1, keepdims=True))
        of_terms = np.repeat(terms @ factors, len(outputs), axis=0).swapaxes(0, 1)
        return cls(np.concatenate(sums, axis=3), of_terms, np.vstack(squares))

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
