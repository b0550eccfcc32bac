"""Solve spins that evolve independently one at a time."""

from collections.abc import Callable

from .._experiment import pauli
from .._support import progress
from .._support.arrays import Array
from .._timeline.experiment import Experiment


def spin_by_spin(evaluate: Callable[[Experiment], Array], experiment: Experiment) -> Array:
    """Return `evaluate` of independent spins, from the map of each on its own."""
    left, right = (evaluate(experiment.alone(side)) for side in progress.each((0, 1)))
    # Each partner has stayed in its dot, so its first four components are all that there is.
    return pauli.per_spin(left[:, :4], right[:4].swapaxes(0, 1), experiment.state)
