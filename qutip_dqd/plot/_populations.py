"""The curves of a figure of populations, from this package's results and from QuTiP's.

The pair has 36 *levels*: nine *places* of the two electrons, times four states of their spins.
Their dims are [9, 2, 2], and the first four have both electrons in the dots. Users number the
levels from 1. A *curve* is a population at each output time, (times,).

A place, such as "DX", says whether each electron is in its dot (D), a channel (C) or a detector
(X). `basis.PLACES`, `basis.SPINS` and `basis.LABELS` name the places, the spin states and the
levels. A run's `population` takes any such name, or a level's number.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import qutip

from .._experiment import basis
from .._solving.result import Result
from .._support import checks
from .._support.arrays import Array

#: ``which="states"`` shows at most so many levels, and only those whose peak could be seen.
_MAX_STATES, _VISIBLE = 12, 1e-3


class QutipRun:
    """The states that one of QuTiP's solvers stored, read as a `Result` is."""

    def __init__(self, result: Any) -> None:
        """Check the result, and keep its ``times``, its states and their ``populations``."""
        if not isinstance(result, qutip.Result | qutip.MultiTrajResult):
            raise TypeError(
                "result must be what solve returns, or what one of QuTiP's solvers returns, "
                f"got {checks.brief(result)}"
            )
        self.times = np.asarray(result.times, float)
        # Of several trajectories, the mean is taken.
        states = getattr(result, "average_states", result.states) or []
        if len(states) != len(self.times):
            raise ValueError(
                f"result must hold a state for each of its {len(self.times)} times, got "
                f"{len(states)}; leave out e_ops, or set the option store_states=True"
            )
        self._states = [_on_all_levels(state) for state in states]
        matrices = (qutip.ket2dm(state) if state.isket else state for state in self._states)
        self.populations = np.array([rho.diag() for rho in matrices]).real  # (times, 36)

    @property
    def spins(self) -> Array:
        """The two spins' density matrices (times, 4, 4), with the place traced out."""
        return np.array([state.ptrace([1, 2]).full() for state in self._states])

    def population(self, which: Any) -> Array:
        return np.real(qutip.expect(basis.projector(which), self._states))


def _on_all_levels(state: qutip.Qobj) -> qutip.Qobj:
    """Return a state with dims [9, 2, 2]. A bare spin pair sits in the dots."""
    has_known_dims = state.dims[0] in (basis.DIMS, [36], [2, 2], [4])
    if not has_known_dims or not (state.isket or state.isoper):
        raise ValueError(
            f"result must hold states with dims {basis.DIMS}, or [2, 2] for the spins alone, got "
            f"a Qobj of type {state.type} with dims {state.dims}; ptrace removes what was added"
        )
    empty_levels = 36 - state.shape[0]
    if state.isket:
        return qutip.Qobj(
            np.pad(state.full().ravel(), (0, empty_levels)), dims=[basis.DIMS, [1, 1, 1]]
        )
    return qutip.Qobj(np.pad(state.full(), (0, empty_levels)), dims=[basis.DIMS, basis.DIMS])


def spin_curves(run: Result | QutipRun) -> dict[str, Array]:
    """Return the probabilities of the four spin states, wherever the electrons are."""
    return {spins: run.population(spins) for spins in basis.SPINS}


def chosen_curves(run: Result | QutipRun, which: Any) -> dict[str, Array]:
    """Return the curves that `which` names, by their labels.

    It is "spins" or "places" for all of those, "states" for the levels with the highest peaks, or
    one or several of the names and numbers that `population` takes.
    """
    if isinstance(which, str):
        if which == "spins":
            return spin_curves(run)
        if which == "places":
            which = basis.PLACES
        elif which == "states":
            peaks = run.populations.max(axis=0)
            highest = np.sort(np.argsort(-peaks)[:_MAX_STATES])
            which = [index + 1 for index in highest if peaks[index] > _VISIBLE]
    is_list = isinstance(which, Iterable) and not isinstance(which, str)
    curves = {}
    for item in which if is_list else [which]:
        try:
            values = run.population(item)
        except ValueError as error:
            raise ValueError(f"{error}; or 'places', 'spins' or 'states'") from None
        curves[_label(item)] = values
    if not curves:
        raise ValueError("which must name at least one state or place, got none")
    return curves


def _label(item: Any) -> str:
    """Return the legend's text for a level's number, or for a label with arrows for u and d."""
    if not isinstance(item, str):
        return basis.LABELS[basis.level(item)]
    arrows = item.translate(basis.ARROWS)
    return arrows if arrows in basis.LABELS + basis.SPINS else item


def legend_title(labels: Iterable[str]) -> str:
    """Return the legend's title, which says how to read `labels`."""
    if any(label in basis.LABELS + basis.PLACES for label in labels):
        return "left, then right\nD: in its dot\nC: in a channel\nX: detected"
    return "left, then right"
