"""What must be accurate in a mean over runs, and how far an estimate of it is from that.

A mean is a state (4, 4, S, C) of Pauli components in the order 1, z, y, x, for S sharers of the
runs, such as initial states, and C columns, which are members or output times. Its *residuals* have
one more axis, for the independent replicas, along which their norm is its standard error.

A *member* is one set of parameters in a batch. A *run* is one realisation of the noise. A *lone*
spin is an independent one that is solved without its partner; `spins` names those that evolve. A
lone spin's result is its Pauli transfer matrix, with the input along the partner's index.

An experiment's `state` is the pair's initial one. It has `only_trace` set if nothing but the trace,
the likelihood of some measured results, is wanted.
"""

from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array
from .._timeline.experiment import Experiment

#: The standard errors that are aimed at: of a probability, and relative to an infidelity. They are
#: about a fifth and a quarter of the errors that are promised, 2e-3 and 3%.
TARGET_ERROR, TARGET_RELATIVE_ERROR = 4e-4, 0.008
# An infidelity below this needs no relative accuracy.
_NEGLIGIBLE = 1e-9
# A mean is replaced wholly once its error is this many times the target, and in part from 1 on.
_REPLACED_AT = 1.25


def smoothstep(x: Any, low: float, high: float) -> Array:
    """Return 0 below `low`, 1 above `high`, and a cubic with no kink in between."""
    x = np.clip((x - low) / (high - low), 0, 1)
    return x**2 * (3 - 2 * x)


def replaced_share(shortfall: Array) -> Array:
    """Return how much of a mean gives way to a better one, if its error is so many targets.

    Blending the two keeps a result smooth in the parameters, which a fit needs.
    """
    return smoothstep(shortfall, low=1, high=_REPLACED_AT)


class Goal(NamedTuple):
    """What must be accurate."""

    #: Whether the coherences count, or only the populations.
    coherences: bool
    #: Whether the sharers are the states that fix one propagator, and so count together.
    is_propagator: bool
    #: Whether small probabilities must also meet the relative target.
    is_relative: bool = True

    def shortfall(self, error: Array, relative_error: Array) -> Array:
        """Return how many times larger the errors are than their targets."""
        relative = relative_error / TARGET_RELATIVE_ERROR if self.is_relative else 0
        return np.maximum(error / TARGET_ERROR, relative)

    def errors(
        self, mean: Array, residuals: Array, mean_square: Array, experiment: Experiment
    ) -> tuple[Array, Array]:
        """Return the largest standard error of a probability, and the largest relative one.

        Both are (S, C), or for a propagator (C,). `mean_square` (C,) is the mean over the runs of
        the sum of the squares of all components and sharers.
        """
        means = self._counted(mean[..., None], experiment)  # (a, b, S, C, 1), for components a, b
        scatter = self._counted(residuals, experiment)  # (a, b, S, C, replicas)
        # A reading of a component r gives ±1 with the probabilities (trace ± r)/2.
        signs = np.array([1, -1]).reshape(2, 1, 1, 1, 1, 1)
        over_readings = (0, 1, 2)  # the axes of the sign, a and b
        # All is in units of the trace, since the square of a likelihood may underflow. The trace
        # counts as at least `least_trace`, which is 1 but for the likelihood of a long record.
        trace = np.abs(means[0, 0]).clip(experiment.least_trace, 1)  # (S, C, 1)
        errors = np.linalg.norm((scatter[0, 0] + signs * scatter) / trace, axis=-1) / 2
        if not self.is_propagator:
            # A small probability is the infidelity of a good pulse.
            probabilities = np.abs((means[0, 0] + signs * means) / trace)[..., 0] / 2
            relative = errors / (probabilities + _NEGLIGIBLE)
            return trace[..., 0] * errors.max(axis=over_readings), relative.max(axis=over_readings)

        # A gate's infidelity is in proportion to the purity that averaging has lost: the mean of
        # Σ r² minus Σ (mean r)². An error δr changes the second by 2 Σ r δr.
        purity = np.einsum("absc,absc->c", mean, mean)
        purity_error = 2 * np.linalg.norm(np.einsum("absc,abscr->cr", mean, residuals), axis=-1)
        lost_purity = np.abs(mean_square - purity) + _NEGLIGIBLE * purity + np.finfo(float).tiny
        # Axis 3 is S.
        return errors.max(axis=(*over_readings, 3)), purity_error / lost_purity

    def _counted(self, values: Array, experiment: Experiment) -> Array:
        """Return those components of the pair's final state that count."""
        # Of each spin's components: the trace alone, all four, or 1 and z, which hold the
        # populations.
        size = 1 if experiment.only_trace else 4 if self.coherences else 2
        if len(experiment.spins) == 2:
            return values[:size, :size]
        # The initial state goes through a lone spin's transfer matrix.
        (spin,) = experiment.spins
        matrix, state = values.swapaxes(0, spin), experiment.state.swapaxes(0, spin)
        return np.einsum("ai...,ib...->ab...", matrix[:size], state)
