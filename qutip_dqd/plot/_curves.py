"""Figures against time: populations, and the distances between the solvers' states.

`chosen_curves` picks populations by their labels, and `QutipRun` reads a result of QuTiP's as if it
were a `Result`. `time_axis` labels the x axis, and shades the time after the release.

A *place* says whether each electron is in its dot, its channel or its exit. RWA is the
rotating-wave approximation. `new_styles` yields line styles that are not yet in use.

A result's `populations` are (times, 36 levels), and its `shape` is () unless it is a batch.
`released` says that the electrons leave the dots, at its `esr_time`, the end of the pulses.
`figure` returns the user's axes with their figure, or new ones. A `Comparison` holds the `results`
of each solver, by name. Its `rwa_distance` is the trace distance between the states with and
without the RWA, or None. Its `solver_distances` are those of each mesolve run from the package's
own solver, which is "analytic" with the RWA and Floquet without.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._solving.comparison import Comparison
from .._solving.result import Result
from .._support import checks
from .._support.arrays import Array
from ._axes import check_unit, figure, legend, new_styles, time_axis
from ._populations import QutipRun, chosen_curves, legend_title

#: Smaller populations outside the dots are the solver's error.
_NEGLIGIBLE_POPULATION = 1e-9
#: A distance of 0 has no place on a logarithmic axis, so it is raised to the rounding error.
_MIN_DISTANCE = 1e-16


def _draw(ax: Axes, times: Array, curves: dict[str, Array]) -> None:
    """Draw `curves`, each (times,), under their labels. At a single time they are dots."""
    order = np.argsort(times)
    marker = "o" if np.ptp(times) == 0 else ""
    for (label, values), style in zip(curves.items(), new_styles(ax), strict=False):
        ax.plot(times[order], values[order], label=label, marker=marker, **style)


def _release_time(result: Result) -> float | None:
    return float(result.esr_time) if result.released else None


def populations(
    result: Any,
    which: Any = None,
    *,
    release: float | None = None,
    device_unit: str | None = None,
    ax: Axes | None = None,
) -> tuple[Figure, Axes]:
    """Plot populations against time.

    The time after the release is shaded. If it is much shorter or longer than the time before, each
    gets half of the axis, and the figure says by how much the scale changes.

    Parameters
    ----------
    result
        One experiment from `solve`, for which `time_grid` gives times that resolve both stages. Or
        what ``qutip.mesolve``, ``sesolve`` or ``mcsolve`` returned, with stored states of the 36
        levels or of the two spins.
    which
        ``"places"``; ``"spins"``, summed over place; ``"states"``, for up to twelve with the
        highest peaks; or a list of anything that `Result.population` takes. The default is by
        place if the electrons leave the dots, and by spin if they stay.
    release
        The time of the release, as `esr_time` gives it. Only a result of QuTiP's needs to be told.
    device_unit, ax
        The unit that the device's times are in, and the axes to draw on.

    Examples
    --------
    >>> device, steps = dqd.presets.gaas_turnstile(), dqd.turnstile(np.pi / 2, np.pi / 8)
    >>> fig, ax = dqd.plot.populations(dqd.solve(device, steps, dqd.time_grid(device, steps)))
    >>> ax.get_xlabel()
    'time (ns); shaded: time after the release (ns), stretched 17×'
    """
    check_unit(device_unit)
    if release is not None:
        release = checks.scalar("release", release, checks.NON_NEGATIVE)
    run = result if isinstance(result, Result) else QutipRun(result)
    if isinstance(run, Result):
        checks.unbatched("plot.populations", run.shape, "pick one with result[i]")
        release = _release_time(run) if release is None else release
    if which is None:
        # The first four of the 36 levels are those with both electrons in the dots.
        is_outside = run.populations[:, 4:].max() > _NEGLIGIBLE_POPULATION
        which = "places" if release is not None or is_outside else "spins"
    curves = chosen_curves(run, which)
    fig, ax = figure(ax)
    _draw(ax, run.times, curves)
    ax.set_ylabel("population")
    time_axis(ax, run.times.min(), run.times.max(), release, device_unit)
    legend(ax, legend_title(curves))
    return fig, ax


def comparison(
    comparison: Comparison, *, device_unit: str | None = None, ax: Axes | None = None
) -> tuple[Figure, Axes]:
    """Plot the error of the RWA and the distances between the solvers, against time.

    Parameters
    ----------
    comparison
        What `compare` returned for one experiment. The error of the RWA ripples at twice the
        carrier, so times that do not resolve the carrier show beats that are not there.
    device_unit, ax
        The unit that the device's times are in, and the axes to draw on.
    """
    checks.instance("comparison", comparison, Comparison)
    check_unit(device_unit)
    names = {
        "mesolve_rwa": "analytic vs mesolve,\nboth with the RWA",
        "mesolve_full": "Floquet vs mesolve,\nboth without",
    }
    curves = {}  # trace distances (times,), by label
    if comparison.rwa_distance is not None:
        curves["error of the RWA"] = comparison.rwa_distance
    curves |= {names[run]: values for run, values in comparison.solver_distances.items()}
    if not curves:
        raise ValueError(
            f"comparison must hold two runs to compare, got {list(comparison.results)}"
        )
    result = next(iter(comparison.results.values()))
    checks.unbatched("plot.comparison", result.shape, "compare single numbers")
    fig, ax = figure(ax)
    curves = {label: np.maximum(values, _MIN_DISTANCE) for label, values in curves.items()}
    _draw(ax, result.times, curves)
    ax.set(ylabel="trace distance between the states", yscale="log")
    time_axis(ax, result.times.min(), result.times.max(), _release_time(result), device_unit)
    legend(ax)
    return fig, ax
