"""Solve spins that evolve independently one at a time, with 4 components each in place of 16."""

from collections.abc import Callable

from .._experiment import pauli
from .._support import progress
from .._support.arrays import Array
from .._timeline.experiment import Experiment


def spin_by_spin(evaluate: Callable[[Experiment], Array], experiment: Experiment) -> Array:
    """Return what `evaluate` gives for the pair, from each spin's Pauli transfer matrix.

    For a spin alone, `evaluate` returns that matrix, with the input along the partner's index.
    """
    left, right = (evaluate(experiment.alone(side)) for side in progress.each((0, 1)))
    # Each partner has stayed in its dot, so its first four components are all that there is.
    return pauli.per_spin(left[:, :4], right[:4].swapaxes(0, 1), experiment.state)
