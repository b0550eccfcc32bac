"""Run every method on one experiment, to see what the RWA costs and whether the solvers agree.

RWA is the rotating-wave approximation. The *fast paths* are "analytic", with it, and "floquet",
without. In shapes, ``...`` is the batch and T the output times. A result's `spins` are (..., T, 4,
4), and its `blocks` (..., T, 9, 4, 4): one for each *place* of the two electrons.

`solve` integrates the Lindblad equation of a `device` under its `steps` (pulses, waits and so on),
from the spins' initial `state` (the singlet by default), and returns a `Result` at the times
`tlist`. ``prepare(...).at(times)`` only checks and combines these arguments; its `shape` is (...,
T). ``larmor`` is the Zeeman frequency, and the *carrier* the drive's. ``coherences=True`` asks for
whole density matrices, and not only populations. `greatest` is the largest entry.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._experiment.device import Device
from .._experiment.states import StateLike
from .._experiment.steps import Steps, checked_steps
from .._pair import workload
from .._support import checks, progress, resources
from .._support.arrays import Array, Real, greatest, plain
from .._support.values import Stored, html_table
from .._timeline.experiment import prepare
from .result import Result
from .solver import solve
from .stepping import Mesolve

#: Each run's method and whether it makes the RWA.
RUNS = {
    "analytic": ("analytic", True),
    "floquet": ("floquet", False),
    "mesolve_rwa": ("mesolve", True),
    "mesolve_full": ("mesolve", False),
}
#: The fast path that each ``mesolve`` run checks.
_FAST_TWIN = {"mesolve_rwa": "analytic", "mesolve_full": "floquet"}
# A run that should take longer than this gets a progress bar.
_BAR_SECONDS = 10


def trace_distance(first: Array, second: Array) -> Array:
    """Return the trace distance between matrices (..., 4, 4)."""
    return np.abs(np.linalg.eigvalsh(first - second)).sum(axis=-1) / 2


def _largest(distances: list[Array]) -> Real:
    return plain(np.max(distances, axis=(0, -1))) if distances else math.nan


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Stored):
    """What `compare` returns. It prints as a table.

    Attributes
    ----------
    results : dict of Result
        Under ``"analytic"``, ``"floquet"``, ``"mesolve_rwa"`` and ``"mesolve_full"``.
    skipped : dict of str
        For each of those that was left out, the reason.
    rwa_distance : ndarray or None
        The trace distance between the spin pair with and without the RWA, (..., T).
    solver_distances : dict of ndarray
        For each ``mesolve`` run, its 36-level trace distance from the fast path, (..., T).
    """

    results: dict[str, Result]
    skipped: dict[str, str]
    rwa_distance: Array | None
    solver_distances: dict[str, Array]

    @property
    def run_times(self) -> dict[str, float]:
        """The seconds that each run took."""
        return {name: result.stats["run time"] for name, result in self.results.items()}

    @property
    def rwa_error(self) -> Real:
        """The largest `rwa_distance` over time, (...); NaN if a run that it needs was left out.

        No probability measured on the spins at those times is off by more under the RWA.
        """
        return _largest([] if self.rwa_distance is None else [self.rwa_distance])

    @property
    def solver_error(self) -> Real:
        """The largest of `solver_distances`, (...); NaN if no pair of runs gives one."""
        return _largest(list(self.solver_distances.values()))

    def _table(self) -> tuple[list[list[str]], str]:
        """Return the rows of the printed table, and the notes below it."""
        rows = [["run", "RWA", "time (s)", "distance from fast path"]]
        for name, (_, rwa) in RUNS.items():
            seconds, distance = self.run_times.get(name), self.solver_distances.get(name)
            took = "left out" if seconds is None else f"{seconds:.3g}"
            gap = "" if distance is None else f"{distance.max():.1e}"
            rows.append([name, "yes" if rwa else "no", took, gap])
        notes = [
            f"{name} = {greatest(error):.2e}"
            + (" (the largest in the batch)" if np.ndim(error) else "")
            for name, error in (("rwa_error", self.rwa_error), ("solver_error", self.solver_error))
        ]
        notes += [f"{name} was left out: {reason}" for name, reason in self.skipped.items()]
        return rows, "\n".join(notes)

    def __repr__(self) -> str:
        rows, notes = self._table()
        lines = [f"{run:<14}{rwa:<5}{took:<11}{gap}".rstrip() for run, rwa, took, gap in rows]
        return "\n".join([*lines, notes])

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def compare(
    device: Device,
    steps: Steps,
    tlist: ArrayLike,
    state: StateLike = None,
    *,
    mesolve: bool | None = None,
    progress_bar: bool | str | None = None,
) -> Comparison:
    """Solve with and without the RWA, by the fast paths and by ``mesolve``.

    Parameters
    ----------
    device, steps, tlist, state
        As for `solve`. The device needs its ``larmor``.
    mesolve
        None leaves out a ``mesolve`` run that would take more than about a minute, and says so.
        True always makes both runs, and False neither.
    progress_bar
        As in QuTiP, for each ``mesolve`` run. None shows a text bar on one that should take more
        than ten seconds.

    Examples
    --------
    >>> device = dqd.Device(rabi=1, larmor=100)
    >>> comparison = dqd.compare(device, [dqd.Pulse("left", angle=np.pi)], np.linspace(0, 3, 200))
    >>> round(comparison.rwa_error, 3), comparison.solver_error < 1e-8
    (0.005, True)
    """
    steps = checked_steps(steps)
    if mesolve is not None:
        checks.flag("mesolve", mesolve)
    progress.Progress.check("progress_bar", progress_bar)
    # Decide which runs to leave out, and which get a progress bar, before any is made.
    skipped, bars = {}, {}
    for name in reversed(_FAST_TWIN):  # The run without the RWA has the stricter checks.
        _, rwa = RUNS[name]
        experiment = prepare(device, steps, state, rwa=rwa).at(checks.times(tlist))
        resources.require_memory("spins", (*experiment.shape, 4, 4), np.dtype(complex).itemsize)
        if obstacle := workload.obstacle(experiment):  # what the fast path cannot solve, in words
            skipped[_FAST_TWIN[name]] = f"it cannot solve {obstacle}"
        if mesolve is not None and not mesolve:
            skipped[name] = "mesolve=False"
            continue
        # This only plans: it gives rough `seconds`, the carrier's `cycles`, and any reason to
        # refuse.
        planned = Mesolve(experiment, coherences=True)
        bars[name] = planned.seconds > _BAR_SECONDS if progress_bar is None else progress_bar
        if refusal := planned.refusal():
            if mesolve:
                raise ValueError(refusal)
            skipped[name] = refusal
        elif mesolve is None and planned.seconds > progress.PATIENCE:  # a minute
            work = f" for {planned.cycles:.3g} carrier cycles" if planned.cycles else ""
            skipped[name] = (
                f"it would take about {progress.duration(planned.seconds)}{work}; "
                "mesolve=True runs it anyway"
            )

    results = {}
    for name, (method, rwa) in RUNS.items():
        if name not in skipped:
            options = {"progress_bar": bars.get(name)}
            results[name] = solve(
                device, steps, tlist, state, method=method, rwa=rwa, options=options
            )
    return Comparison(results, skipped, _rwa_distance(results), _solver_distances(results))


def _rwa_distance(results: dict[str, Result]) -> Array | None:
    """Return the trace distance (..., T) of the spins with and without the RWA, if both ran."""
    with_rwa = results.get("analytic") or results.get("mesolve_rwa")
    without = results.get("floquet") or results.get("mesolve_full")
    return trace_distance(with_rwa.spins, without.spins) if with_rwa and without else None


def _solver_distances(results: dict[str, Result]) -> dict[str, Array]:
    """Return each ``mesolve`` run's trace distance (..., T) from its fast path, over all places."""
    return {
        name: trace_distance(results[name].blocks, results[fast].blocks).sum(axis=-1)
        for name, fast in _FAST_TWIN.items()
        if name in results and fast in results
    }
