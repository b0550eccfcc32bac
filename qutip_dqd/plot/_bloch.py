"""A spin's path on its Bloch sphere.

`QutipRun` reads a result of QuTiP's as if it were a `Result`, whose `spins` are the pair's density
matrices (times, 4, 4). `figure` returns the figure and the axes, `new_styles` yields line styles
that are not yet in use, and `literal` escapes text so that it is not read as math.

A `result` is one unbatched run of `solve`, or of one of QuTiP's solvers with stored states. Its
*frame* is the rotating or the lab frame, as it was solved. A `Rotation` is a step that takes no
time. Sizes, angles of view and counts of points were chosen by eye.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._experiment import pauli
from .._experiment.pauli import ONE, X, Y, Z
from .._experiment.steps import TARGETS
from .._solving.result import Result
from .._support import checks
from .._support.arrays import Array
from ._axes import figure, literal, new_styles
from ._populations import QutipRun

_GREY = "0.75"


def bloch(
    result: Any, spin: str = "left", *, label: str | None = None, ax: Axes | None = None
) -> tuple[Figure, Axes]:
    """Plot the path of a spin's (⟨σx⟩, ⟨σy⟩, ⟨σz⟩), in the frame of the result.

    A ring marks its start and a dot its end. The path lies inside the sphere where the spin has
    dephased, or is entangled with its partner. A `Rotation` shows as a straight jump.

    Parameters
    ----------
    result
        As for `populations`.
    spin
        ``"left"``, ``"right"`` or ``"both"``.
    label
        The name of the path in the legend. The default names the spin.
    ax
        Axes made with ``projection="3d"``. Those of an earlier call get one more path.

    Examples
    --------
    >>> device, steps = dqd.Device(rabi=1), dqd.rabi("left", 5, detuning=0.5)
    >>> fig, ax = dqd.plot.bloch(dqd.solve(device, steps, dqd.time_grid(device, steps), "uu"))
    """
    sides = TARGETS[checks.choice("spin", spin, TARGETS)]  # 0 is the left spin, and 1 the right
    if ax is not None and getattr(ax, "name", None) != "3d":
        raise TypeError(
            "ax must be three-dimensional, as from fig.add_subplot(projection='3d'), got "
            f"{checks.brief(ax)}"
        )
    paths = _paths(result)
    if ax is None:
        ax = pyplot.figure(figsize=(5.6, 4.4), layout="constrained").add_subplot(projection="3d")
    fig, ax = figure(ax)
    if not ax.findobj(lambda artist: artist.get_gid() == "sphere"):
        _draw_sphere(ax)

    for side, style in zip(sides, new_styles(ax), strict=False):
        name, path = ("left spin", "right spin")[side], paths[side]  # (3, times)
        if label is not None:
            name = literal(label) if len(sides) == 1 else f"{literal(label)}, {name}"
        ax.plot(*path, label=name, linewidth=2, **style)
        ax.plot(*path[:, :1], "o", color=style["color"], markerfacecolor="none", markersize=10)
        ax.plot(*path[:, -1:], "o", color=style["color"])
    ax.legend(
        loc="upper left",
        bbox_to_anchor=(0.92, 1),
        frameon=False,
        title="○ start   ● end",
        title_fontsize="small",
        alignment="left",
    )
    return fig, ax


def _paths(result: Any) -> tuple[Array, Array]:
    """Return each spin's (x, y, z) in the order of time, (3, times)."""
    run = result if isinstance(result, Result) else QutipRun(result)
    if isinstance(run, Result):
        checks.unbatched("plot.bloch", run.shape, "pick one with result[i]")
    # tr(ρ σa ⊗ σb), of shape (4, 4, times). The index ONE stands for the unit matrix.
    components = pauli.from_matrix(run.spins[np.argsort(run.times)])
    return components[[X, Y, Z], ONE], components[ONE, [X, Y, Z]]


def _draw_sphere(ax: Any) -> None:
    """Draw the sphere in true coordinates, which ``qutip.Bloch`` swaps, so users can add to it."""
    # A faint surface. Its gid tells a later call that the sphere is there.
    polar, azimuth = np.meshgrid(np.linspace(0, np.pi, 25), np.linspace(0, 2 * np.pi, 49))
    surface = np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)
    ax.plot_surface(*surface, color=_GREY, alpha=0.08, shade=False, linewidth=0, gid="sphere")

    # The three axes, and the great circles in the planes between them.
    angle = np.linspace(0, 2 * np.pi, 121)
    circle = np.array([np.cos(angle), np.sin(angle), 0 * angle])
    for k, axis in enumerate(np.eye(3)):
        ax.plot(*np.roll(circle, k, axis=0), color=_GREY, linewidth=0.7)
        ax.plot(*np.outer(axis, [-1, 1]), color=_GREY, linewidth=0.7)

    # The axes' names stand just outside the sphere, which fills the view.
    ends = {"x": (1.3, 0, 0), "y": (0, 1.2, 0), "↑": (0, 0, 1.2), "↓": (0, 0, -1.2)}
    for text, place in ends.items():
        ax.text(*place, text, ha="center", va="center", size="large")
    ax.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1), xlabel="⟨σx⟩", ylabel="⟨σy⟩", zlabel="⟨σz⟩")
    ax.set_box_aspect((1, 1, 1), zoom=1.28)
    ax.view_init(elev=20, azim=30)
    ax.set_axis_off()
