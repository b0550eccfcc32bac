"""Gather the chunks of a sweep into one labelled array, in whatever order they come.

A `Tile` is a box of the grid, as one slice for each of its axes, and a `Chunk` is what the swept
function returned for it. The values have the grid's axes, and then the function's *added* axes.

A `Result` is what `solve` returns. Its populations are (..., times, 36 levels).

The `grid` holds the values along each of its axes, by name. `units.split` returns a quantity's
numbers and the name of its unit. `resources.require_memory` refuses an array (name, shape, bytes an
entry) that is too large.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from .._experiment import basis
from .._solving.result import Result
from .._support import checks, resources, units
from .._support.arrays import Array, Shape, Tile
from .._support.values import FORMAT
from .._support.version import __version__

if TYPE_CHECKING:
    import xarray

#: The names of some axes, each with its labels or None.
Axes: TypeAlias = dict[str, Any]

#: The added axes that a shape is taken to mean, if it ends so. The first that fits counts.
_KNOWN_AXES: dict[Shape, Axes] = {
    (9, 4, 4): {"place": basis.PLACES, "row": basis.SPINS, "column": basis.SPINS},
    (4, 4): {"row": basis.SPINS, "column": basis.SPINS},
    (36,): {"state": basis.LABELS},
    (4,): {"outcome": basis.SPINS},
}
#: Times that differ by less than this fraction differ only by rounding.
_ROUNDING = 1e-14


class Chunk(NamedTuple):
    """What the function returned for one tile of the grid, as plain data."""

    values: Array
    #: The times of a `Result`; None for an array.
    times: Array | None = None
    #: That of a quantity of astropy or pint; "" for plain numbers.
    unit: str = ""

    @classmethod
    def of(cls, returned: Any) -> Chunk:
        """Read an array, a quantity or a `Result`. Masked entries become NaN."""
        if isinstance(returned, Result):
            return cls(returned.populations, returned.times)
        if isinstance(returned, tuple | list):
            raise TypeError(
                f"function must return one array or a Result, got a {type(returned).__name__}; "
                "join several quantities with np.stack(..., axis=-1), and name them with dims"
            )
        numbers, unit = units.split(returned)
        values = np.asarray(numbers)
        if values.dtype.kind not in "biufc":  # boolean, integer, unsigned, float, complex
            raise TypeError(f"function must return numbers or a Result, got {checks.brief(values)}")
        if units.is_masked(numbers):
            values = np.where(np.ma.getmask(numbers), np.nan, values)
        return cls(values, unit=unit)


class Gathered:
    """The values of a sweep so far. The first chunk, one point alone, sets what all must be like.

    On one point, the added axes cannot be mistaken for the grid's, whatever their lengths.
    """

    def __init__(self, grid: dict[str, Array], dims: Axes | None) -> None:
        """`dims` are the user's names for the added axes, or None for the default ones."""
        self._grid, self._dims = grid, dims
        #: For each point of the grid, whether its values were entered.
        self._done = np.zeros([len(values) for values in grid.values()], bool)
        self._first: tuple[Tile, Chunk] | None = None
        self._values: Array | None = None
        self._added_axes: Axes = {}

    def points(self, tile: Tile) -> int:
        """Return the number of points in `tile`."""
        return self._done[tile].size

    @property
    def point_bytes(self) -> int | None:
        """The size of one point's values; None until that is known."""
        return None if self._values is None else self._values.nbytes // self._done.size

    def check(self, tile: Tile, chunk: Chunk) -> None:
        """Refuse a chunk to which the first one's labels would not apply."""
        shape = self._done[tile].shape
        ndim, first = len(shape), self._first[1] if self._first else chunk
        # The values must begin with the tile's axes, or broadcast along them. In a Result, those
        # come before the axes of the times and the levels.
        leading = chunk.values.shape if chunk.times is None else chunk.values.shape[:-2]
        lengths = zip(leading, shape, strict=False)
        fits = len(leading) >= ndim and all(length in (1, needed) for length, needed in lengths)
        # Labels that the caller gives take the place of the times, which may then differ.
        if self._dims is None and not _same_times(chunk.times, first.times):
            raise ValueError(
                "function must return the same times for every chunk, since they label one axis, "
                f"got {_span(chunk.times)} after {_span(first.times)}. Use one tlist, or label "
                "the axes yourself, as in dims={'step': None, 'state': LABELS}"
            )
        if not fits or chunk.values.shape[ndim:] != first.values.shape[ndim:]:
            raise ValueError(
                f"function must return an array that begins with the chunk's shape {shape} and "
                f"ends alike for every chunk, got shape {chunk.values.shape}"
            )
        if chunk.unit != first.unit:
            raise ValueError(
                f"function must return one unit for every chunk, got {chunk.unit or 'none'} "
                f"after {first.unit or 'none'}"
            )

    def add(self, tile: Tile, chunk: Chunk) -> None:
        """Enter a checked chunk. The array's type widens as the values need it."""
        if self._values is None:
            self._start(tile, chunk)
            return
        dtype = np.result_type(self._values, chunk.values)
        if dtype != self._values.dtype:
            resources.require_memory("a sweep", self._values.shape, dtype.itemsize)
            self._values = self._values.astype(dtype)
        self._values[tile], self._done[tile] = chunk.values, True

    def _start(self, tile: Tile, chunk: Chunk) -> None:
        """Allocate the array, and name its axes, from the first chunk.

        The chunk is kept before each check that can fail, so that `labelled` can still return it.
        """
        added_shape = chunk.values.shape[self._done.ndim :]
        self._added_axes = _default_axes(added_shape, chunk.times, self._grid)
        self._first = tile, chunk
        resources.require_memory("a sweep", self._done.shape + added_shape, chunk.values.itemsize)
        self._values = np.zeros(self._done.shape + added_shape, chunk.values.dtype)
        self.add(tile, chunk)
        if self._dims is not None:
            _check_lengths(self._dims, added_shape)
            self._added_axes = self._dims
        if chunk.unit:
            units.warn_dropped("the value that function returns", chunk.unit)

    def labelled(self) -> xarray.DataArray | None:
        """Return all that was entered, with NaN elsewhere; None if that is nothing."""
        if self._first is None:
            return None
        if self._values is None:
            # The whole grid did not fit into memory, so only its first point is returned.
            tile, chunk = self._first
            point = {name: v[cut] for (name, v), cut in zip(self._grid.items(), tile, strict=True)}
            return _labelled(chunk.values, point | self._added_axes)
        values = self._values
        if not self._done.all():
            # Only floats and complex numbers have a NaN.
            values = values if values.dtype.kind in "fc" else values.astype(float)
            missing = ~self._done.reshape(self._done.shape + (1,) * len(self._added_axes))
            np.copyto(values, np.nan, where=missing)
        return _labelled(values, self._grid | self._added_axes)


def _same_times(times: Array | None, others: Array | None) -> bool:
    if times is None or others is None:
        return times is others
    return times.shape == others.shape and np.allclose(times, others, rtol=_ROUNDING, atol=0)


def _span(times: Array | None) -> str:
    if times is None:
        return "an array without times"
    return f"{len(times)} times from {times[0]:.6g} to {times[-1]:.6g}"


def _check_lengths(dims: Axes, added_shape: Shape) -> None:
    """Refuse the user's `dims` unless they name each added axis, with as many labels or none."""
    lengths = [None if labels is None else len(labels) for labels in dims.values()]
    fit = (length in (None, needed) for length, needed in zip(lengths, added_shape, strict=True))
    if len(lengths) != len(added_shape) or not all(fit):
        raise ValueError(
            f"dims must describe the axes {added_shape} that function adds, "
            f"got the lengths {lengths}"
        )


def _default_axes(added_shape: Shape, times: Array | None, grid: Axes) -> Axes:
    """Name the added axes: the last ones by their lengths, and others axis_0, axis_1, and so on."""
    fitting = (axes for end, axes in _KNOWN_AXES.items() if added_shape[-len(end) :] == end)
    known = next(fitting, {})
    if times is not None:
        known = {"time": times} | known
    others: Axes = {f"axis_{i}": None for i in range(len(added_shape) - len(known))}
    return {_unused(name, grid): labels for name, labels in (others | known).items()}


def _unused(name: str, axes: Axes) -> str:
    while name in axes:
        name += "_"
    return name


def _labelled(values: Array, axes: Axes) -> xarray.DataArray:
    return checks.optional_module("xarray", "sweep").DataArray(
        values,
        dims=list(axes),
        coords={name: np.array(labels) for name, labels in axes.items() if labels is not None},
        name=_unused("value", axes),
        attrs={"qutip_dqd_version": __version__, "qutip_dqd_format": FORMAT},
    )
