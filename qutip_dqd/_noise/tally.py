"""Sum the results of weighted runs, and give their mean with control variates, and its error.

Runs come in antithetic pairs, with the normal numbers z and −z. A pair's result f is that of its
first run, moved towards that of its second by the *antithetic weight*, from 0 to ½.

Weak noise changes f by a quadratic form in the leading numbers u. So f is regressed on g, which
holds 1 and the control variates uᵢuⱼ − δᵢⱼ, whose means are 0. With the importance weights w, the
coefficients solve the normal equations

    (Σ w g gᵀ + ridge) β = Σ w f g,

and the mean of f is β₀. It is exact at second order in u, and only the rest is left to chance. The
pairs are dealt in turn to R independent replicas, whose residuals give its standard error.

The axes are (4, 4) for Pauli components; S for the sharers of one member's runs, such as initial
states; C for the *columns*, which are members, or else the outputs of one; and G for g.

A *member* is one set of parameters in a batch. A *run* is one realisation of the noise. An
*ensemble* is the set-up that the runs of some members share. A *lone* spin is an independent one
that is solved without its partner; `spins` names those that evolve. An ensemble's `experiment` has
the batch shape (S, members, outputs). `draws` gives the pairs' normal numbers, and `propagate` is
the solver.

`RunPropagation.states` takes an initial state through the runs to some outputs, and yields a few
columns at a time. `dephased` averages a state over Gaussian rotations about z. In subscripts, a and
b are the Pauli components, and p counts the pairs.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from .._support.arrays import Array
from .closed_form import Propagate
from .dephasing import dephased
from .draws import Draws
from .ensemble import Ensemble
from .propagation import RunPropagation
from .random_numbers import REPLICAS

# A lone spin starts from its four unit vectors, so that its result is its Pauli transfer matrix.
_UNIT_VECTORS = np.eye(4).reshape(4, 4, 1, 1, 1)


class Tally(NamedTuple):
    """Sums over pairs. The last axis but one is C in each."""

    #: Σ w f for each replica, and after those Σ w f g over all: (4, 4, S, C, R + G).
    results: Array
    #: The same sums with g in place of f: (G, C, R + G).
    controls: Array
    #: Σ w |f|² of the first runs, summed over components and sharers: (C, 1).
    squares: Array

    @classmethod
    def of(
        cls,
        propagate: Propagate,
        ensemble: Ensemble,
        draws: Draws,
        columns: Array,
        runs: int,
        indices: range,
    ) -> Self:
        """Solve the pairs with these `indices`, for some `columns`, and return their sums.

        If the number of all `runs` is odd, the last pair has only its first run.
        """
        # `ensemble.times` is (members, outputs), and one of those is 1.
        only_one = np.zeros(1, int)
        members, outputs = (columns, only_one) if len(ensemble.times) > 1 else (only_one, columns)
        # z (members, numbers, pairs), w (members, pairs) and g (members, G, pairs).
        normals, weights, controls = draws.pairs(indices, members)
        antithetic_weights = draws.antithetic_weights[members, None]  # (members, 1)
        if antithetic_weights.any():
            normals = np.dstack([normals, -normals])
        is_complete = 2 * np.array(indices) + 1 < runs  # (pairs,)
        weights = weights * (1 + is_complete)  # A pair counts once for each of its runs.
        in_replica = np.eye(REPLICAS)[:, np.array(indices) % REPLICAS]  # (R, pairs)
        # What each pair is multiplied by in each sum, (members, pairs, R + G).
        factors = np.hstack([in_replica * weights[:, None], controls * weights[:, None]])
        factors = factors.swapaxes(1, 2)

        is_pair = len(ensemble.experiment.spins) == 2
        initial = ensemble.experiment.state[:, :, :, members] if is_pair else _UNIT_VECTORS
        propagation = RunPropagation(propagate, ensemble, members, normals)
        sharers, results, squares = ensemble.experiment.shape[0], [], []
        # The states are (4, 4, S, some columns, runs), with all first runs before the second ones.
        # `undrawn` is the covariance of a last rotation about z that is averaged in closed form.
        for states, undrawn in propagation.states(initial, outputs):
            # A lone spin's runs serve all sharers, and their axis S has the length 1.
            shape = (*states.shape[:3], len(undrawn), len(indices))
            first = np.broadcast_to(states[..., : len(indices)], shape)
            second = states[..., -len(indices) :]
            f = first + (second - first) * (antithetic_weights * is_complete)
            results.append(_weighted_sums(f, factors, undrawn, sharers))
            square = np.einsum("abscp,abscp->cp", first, first) * (sharers / shape[2])
            squares.append((square * weights).sum(axis=1, keepdims=True))
        control_sums = np.repeat(controls @ factors, len(outputs), axis=0).swapaxes(0, 1)
        return cls(np.concatenate(results, axis=-2), control_sums, np.concatenate(squares))

    @property
    def total_weight(self) -> Array:
        """Σ w, (C, 1)."""
        return self.controls[0, :, REPLICAS, None]

    def mean_and_residuals(self, ridge: Array, pairs: int) -> tuple[Array, Array]:
        """Return the mean (4, 4, S, C) of so many `pairs`, and the residuals (4, 4, S, C, R).

        These are scaled so that their norm is the mean's standard error. `ridge` (C, G) is in units
        of the total weight.
        """
        size = len(self.controls)
        g_by_replica, gram = np.split(self.controls.swapaxes(0, 1), [REPLICAS], axis=2)
        f_by_replica, f_with_g = np.split(self.results, [REPLICAS], axis=-1)
        gram = gram + (self.total_weight * ridge)[..., None] * np.eye(size)  # (C, G, G)
        # The subscripts g and h both count the entries of g, c the columns, and r the replicas.
        beta = np.einsum("...cg,cgh->...ch", f_with_g, np.linalg.inv(gram))
        residuals = f_by_replica - np.einsum("...cg,cgr->...cr", beta, g_by_replica)

        # Bessel's correction: β₀ takes the freedom of one replica, and each other β of one pair.
        replicas = max(min(pairs, REPLICAS), 2)  # With one, `freedom` would be 0.
        freedom = (1 - 1 / replicas) * (1 - (size - 1) / pairs)
        return beta[..., 0], residuals / self.total_weight / math.sqrt(freedom)


def _weighted_sums(values: Array, factors: Array, undrawn: Array, sharers: int) -> Array:
    """Sum `values` (4, 4, S or 1, C, pairs) with each of the `factors` (C or 1, pairs, sums).

    The result (4, 4, S, C, sums) is also averaged over Gaussian rotations of the spins about z,
    with the covariance `undrawn` (C, 2, 2).
    """
    by_column = values.reshape(-1, *values.shape[3:]).swapaxes(0, 1)
    sums = (by_column @ factors).swapaxes(0, 1).reshape(*values.shape[:4], -1)
    sums = np.broadcast_to(sums, (4, 4, sharers, *sums.shape[3:]))
    return dephased(sums, undrawn[:, None]) if undrawn.any() else sums
