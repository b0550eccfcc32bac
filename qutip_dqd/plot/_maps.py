"""Figures that show values as colours: a density matrix, and a map over two parameters.

`figure` returns the user's axes with their figure, or new ones of a size in inches. `literal`
escapes text so that it is not read as math.

`spins` is a label such as "singlet", a ket or a density matrix, in the basis `basis.SPINS`: ↑↑, ↑↓,
↓↑, ↓↓. A result of `sweep` is an ``xarray.DataArray``. `checks.real_array` refuses anything but
real numbers in a range; `checks.ANY` sets no bound. Sizes were chosen by eye.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .._experiment import basis, states
from .._support import checks
from .._support.arrays import Array
from ._axes import figure, literal

#: A smaller matrix element would be printed as 0.00, and is left blank.
_MIN_PRINTED = 0.005
#: Beyond this share of the colour scale, a cell is too dark for black text.
_DARK = 0.6
#: More labelled cells than this on one axis would overlap.
_MAX_TICKS = 12


def density_matrix(spins: states.StateLike, *, ax: Axes | None = None) -> tuple[Figure, Axes]:
    """Show a two-spin density matrix, with its real and imaginary parts side by side.

    Parameters
    ----------
    spins
        One state, as `concurrence` takes it. In the labels the left spin comes first.
    ax
        The axes to draw on.
    """
    rho = states.measured_matrices(spins)  # Hermitian with trace 1, but perhaps not positive
    if rho.ndim > 2:
        raise ValueError(f"spins must be one 4 × 4 matrix, got shape {rho.shape}; index the batch")
    # The columns 0 to 3 hold the real part, 4 is a gap, and 5 to 8 hold the imaginary part.
    values = np.hstack([rho.real, np.full((4, 1), np.nan), rho.imag])
    limit = np.nanmax(np.abs(values))
    fig, ax = figure(ax, (7.0, 3.2))
    image = ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit)
    for (row, column), value in np.ndenumerate(values):
        if abs(value) >= _MIN_PRINTED:
            colour = "white" if abs(value) > _DARK * limit else "black"
            text = f"{value:.2f}".replace("-", "−")
            ax.text(column, row, text, ha="center", va="center", color=colour, size="small")
    ax.set_xticks([0, 1, 2, 3, 5, 6, 7, 8], basis.SPINS * 2)
    ax.set_yticks(range(4), basis.SPINS)
    ax.set(xlabel="column", ylabel="row", frame_on=False)
    raised: dict[str, Any] = {"xytext": (0, 4), "textcoords": "offset points", "ha": "center"}
    for middle_column, title in ((1.5, "Re ρ"), (6.5, "Im ρ")):
        ax.annotate(title, (middle_column, -0.5), annotation_clip=False, **raised)  # the top edge
    fig.colorbar(image, ax=ax, label="matrix element", shrink=0.8)
    return fig, ax


def _is_geometric(values: Array) -> bool:
    """Return whether sorted values span a decade, and are more evenly spaced in their logarithm."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < 10 * values[0]:
        return False
    # The widest gap, as a share of the whole axis.
    linear_gap, logarithmic_gap = (np.diff(x).max() / np.ptp(x) for x in (values, np.log(values)))
    return bool(logarithmic_gap < linear_gap)


def parameter_map(
    values: Any,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    *,
    xlabel: str | None = None,
    ylabel: str | None = None,
    label: str | None = None,
    limits: tuple[float, float] | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
) -> tuple[Figure, Axes]:
    """Show a quantity over two parameters. One spread over decades gets a logarithmic axis.

    Parameters
    ----------
    values
        An array of shape ``(len(x), len(y))``, or a two-dimensional result of `sweep`, which brings
        its own axes and labels. The first axis runs across.
    x, y
        The two parameters' values; by default their indices.
    xlabel, ylabel, label
        Plain text for the two axes and the colour bar. For math, use ``ax.set_xlabel`` afterwards.
    limits, colorbar
        The values at the two ends of the colour scale, and whether to draw its bar. Maps with the
        same limits can share one bar.
    ax
        The axes to draw on.
    """
    checks.flag("colorbar", colorbar)
    low, high = _checked_limits(limits)
    data = values if np.ma.isMaskedArray(values) else np.asarray(values)
    if data.ndim != 2 or data.dtype.kind not in "biuf":  # booleans or real numbers
        raise ValueError(
            f"values must be real and two-dimensional, got {data.dtype} of shape {data.shape}; "
            "pick one outcome, as in values[..., 1] or values.sel(outcome='↑↓')"
        )

    # By default the axes count the cells. A labelled array brings coordinates and names.
    names, coordinates, title = ["x", "y"], [np.arange(n) for n in data.shape], "value"
    if hasattr(values, "coords"):
        names, coordinates = list(map(str, values.dims)), [values[d].values for d in values.dims]
        selected = [f"{name} = {c.item()}" for name, c in values.coords.items() if c.ndim == 0]
        title = ", ".join(selected) or str(values.name or title)
    for axis, (name, argument) in enumerate({"x": x, "y": y}.items()):
        if argument is not None:
            coordinates[axis] = checks.real_array(name, argument, checks.ANY).ravel()
        if len(coordinates[axis]) != data.shape[axis]:
            raise ValueError(
                f"{name} must have {data.shape[axis]} values for a map of shape {data.shape}, "
                f"got {len(coordinates[axis])}"
            )

    fig, ax = figure(ax, (5.6, 4.2))
    x_order, x_edges = _lay_out(ax.xaxis, ax.set_xscale, coordinates[0])
    y_order, y_edges = _lay_out(ax.yaxis, ax.set_yscale, coordinates[1])
    cells = data[x_order][:, y_order].T  # (y, x), as Matplotlib takes them
    mesh = ax.pcolormesh(
        x_edges, y_edges, cells, cmap="viridis", vmin=low, vmax=high, rasterized=True
    )
    ax.set_xlabel(literal(names[0] if xlabel is None else xlabel))
    ax.set_ylabel(literal(names[1] if ylabel is None else ylabel))
    if colorbar:
        fig.colorbar(mesh, ax=ax, label=literal(title if label is None else label))
    return fig, ax


def _checked_limits(limits: Any) -> tuple[float | None, float | None]:
    if limits is None:
        return None, None
    ends = checks.real_array("limits", limits, checks.FINITE)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise ValueError(f"limits must be two numbers, the lower first, got {checks.brief(limits)}")
    return ends[0], ends[1]


def _lay_out(axis: Axis, set_scale: Callable[[str], None], values: Array) -> tuple[Array, Array]:
    """Scale an axis for `values`, and return their order and the borders of their cells.

    The order (n,) holds indices into `values`, and the borders are (n + 1,).
    """
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        # Labels and inf have no position, so each value gets a cell of the same size.
        order = np.arange(len(values))
        ticks = order[:: math.ceil(len(values) / _MAX_TICKS)]
        labels = [f"{v:.3g}" if isinstance(v, float) else str(v) for v in values[ticks].tolist()]
        axis.set_ticks(ticks, [literal(label) for label in labels])
        return order, _edges(order)
    order = np.argsort(values)
    if _is_geometric(values[order]):
        set_scale("log")
        return order, np.exp(_edges(np.log(values[order])))
    return order, _edges(values[order])


def _edges(centres: Array) -> Array:
    """Return the borders of cells around sorted `centres`."""
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1)
    # One more centre beyond each end, as far from it as its neighbour is.
    padded = np.pad(centres.astype(float), 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
