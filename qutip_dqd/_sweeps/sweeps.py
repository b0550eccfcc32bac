"""Evaluate a function over a labelled grid, in chunks, here or on a cluster.

A *chunk* is a box of the grid, given as a `Tile`: one slice for each axis. `Gathered` collects the
chunks' values, `Dispatcher` makes each chunk's arguments and checks its value, and `Queue` keeps an
executor's workers busy.

A `Result` is what `solve` returns, with populations (..., times, 36 levels). The *added* axes are
those that the function's values have beyond the grid's. `Gathered.labelled` returns what is
finished as a ``DataArray``, or None. `checks.bare` drops a physical unit, and `checks.real_array`
refuses anything but real numbers; `checks.ANY` sets no bound on them. A `Progress` bar shows only
after its `delay` in seconds.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks, resources
from .._support.arrays import Array, Shape, Tile
from .._support.progress import Progress
from .._support.tiling import tiles
from .dispatch import Dispatcher, Queue
from .dispatch import SweepError as SweepError
from .results import Axes, Gathered
from .workers import workers_of

if TYPE_CHECKING:
    import xarray

#: By default there are chunks enough to share out and to show progress, but none too large to hold.
_MIN_CHUNKS, _MAX_CHUNK_SIZE = 64, 4096
#: By default, a sweep that is shorter shows no progress bar.
_QUIET_SECONDS = 3.0


def sweep(
    function: Callable[..., Any],
    grid: Mapping[str, ArrayLike],
    *,
    executor: Any = None,
    progress_bar: bool | str | None = None,
    chunk_size: int | None = None,
    dims: Mapping[str, ArrayLike | None] | None = None,
) -> xarray.DataArray:
    """Evaluate ``function(**arrays)`` on every point of a grid. Needs the ``sweep`` extra.

    Parameters
    ----------
    function
        It gets a chunk of the grid as arrays that broadcast, each along its own axis, and returns
        an array that begins with those axes, or a `Result`, for its populations; its times must
        be the same for every chunk, unless `dims` is given. Masked entries become NaN. For
        processes it must be picklable, so defined at the top level of a module.
    grid
        ``{name: values}``, with one-dimensional real values.
    executor
        A ``concurrent.futures.Executor`` or a Dask client. None runs here. The result is the same.
        The workers run under the caller's `limits`.
    progress_bar
        As in QuTiP. None shows a text bar once a sweep has lasted three seconds.
    chunk_size
        The most points in one call. By default it is 1/64 of the grid, and at most 4096.
    dims
        ``{name: labels or None}`` for the axes that `function` adds. By default a last axis of
        length 4 is taken as ``outcome``, one of 36 as ``state``, and two of 4 as ``row`` and
        ``column``.

    Returns
    -------
    xarray.DataArray
        With the grid's axes, and then those that `function` adds.

    Raises
    ------
    SweepError
        If a chunk fails. Whatever ends a sweep, Ctrl-C included, pending chunks are cancelled and
        the exception's ``partial`` holds the finished ones, with NaN elsewhere.

    Examples
    --------
    >>> def experiment(T2, angle):
    ...     return dqd.outcomes(dqd.Device(rabi=1, T2=T2), [dqd.Pulse("left", angle=angle)])
    >>> data = dqd.sweep(experiment, {"T2": [1, 10, 100], "angle": np.linspace(0, 3, 20)})
    >>> data.dims, data.sel(outcome="↑↓").shape
    (('T2', 'angle', 'outcome'), (3, 20))
    """
    checks.optional_module("xarray", "sweep")
    if not callable(function):
        raise TypeError(f"function must be callable, got {checks.brief(function)}")
    axes, added_axes = _checked_grid(grid), _checked_dims(dims, grid)
    Progress.check("progress_bar", progress_bar)
    shape = tuple(len(values) for values in axes.values())
    resources.require_memory("a sweep", shape)
    if chunk_size is None:
        chunk_size = min(math.ceil(math.prod(shape) / _MIN_CHUNKS), _MAX_CHUNK_SIZE)
    chunk_size = checks.count("chunk_size", chunk_size)

    if progress_bar is None:
        progress = Progress("text", delay=_QUIET_SECONDS)
    else:
        progress = Progress(progress_bar)
    dispatcher = Dispatcher(axes, chunk_size, Gathered(axes, added_axes), progress)
    workers = None if executor is None else workers_of(executor, function)
    try:
        if workers is None:
            dispatcher.run_here(function, _chunks(shape, chunk_size))
        else:
            Queue(dispatcher, workers).run(_chunks(shape, chunk_size))
    except BaseException as error:
        _attach_partial(error, dispatcher.gathered.labelled())
        raise
    progress.finish()
    data = dispatcher.gathered.labelled()
    assert data is not None
    return data


def _attach_partial(error: Any, finished: xarray.DataArray | None) -> None:
    """Attach the finished work to whatever ended a sweep."""
    error.partial = finished
    if finished is not None:
        error.add_note(
            "What the sweep finished is in this exception's `partial`; at a prompt, that is "
            "sys.last_value.partial"
        )


def _chunks(shape: Shape, chunk_size: int) -> Iterator[Tile]:
    """Cover the grid, beginning with one point alone, which shows `Gathered` the values' shape."""
    boxes = tiles(shape, [(shape, chunk_size)])
    # `tiles` covers the shape with boxes of at most `chunk_size` points, from the origin on.
    first_box, index_0 = next(boxes), slice(0, 1)
    yield (index_0,) * len(shape)
    # The rest of the first box: for each axis, the points whose first index above 0 is on it.
    for axis, extent in enumerate(first_box):
        if extent.stop > 1:
            yield (index_0,) * axis + (slice(1, extent.stop), *first_box[axis + 1 :])
    yield from boxes


def _checked_grid(grid: Any) -> dict[str, Array]:
    """Return the user's grid as one-dimensional arrays without units. Integers stay integers."""
    if not isinstance(grid, Mapping) or not grid or not all(isinstance(key, str) for key in grid):
        raise TypeError(f"grid must be a dict of names and their values, got {checks.brief(grid)}")
    axes = {}
    for name, values in grid.items():
        values = checks.bare(f"grid[{name!r}]", values, checks.ANY)
        shape = checks.real_array(f"grid[{name!r}]", values, checks.ANY).shape
        if len(shape) != 1:
            raise ValueError(f"grid[{name!r}] must be one-dimensional, got shape {shape}")
        axes[name] = np.array(values)
    return axes


def _checked_dims(dims: Any, grid: Mapping[str, Any]) -> Axes | None:
    """Return the user's ``dims``: the names of the added axes, each with its labels or None."""
    if dims is None:
        return None
    if not isinstance(dims, Mapping) or not all(isinstance(k, str) and k not in grid for k in dims):
        raise TypeError(
            "dims must be a dict of names, other than the grid's, and their labels or None, "
            f"got {checks.brief(dims)}"
        )
    return {
        name: None if labels is None else _checked_labels(f"dims[{name!r}]", labels)
        for name, labels in dims.items()
    }


def _checked_labels(name: str, labels: Any) -> Array:
    """Return the labels of one axis as a one-dimensional array without a unit, or refuse them."""
    bare = checks.bare(name, labels, checks.ANY._replace(words="a label"))
    if (array := checks.as_array(bare)).ndim == 1:
        return array.copy()
    raise ValueError(
        f"{name} must be None or a flat list of labels, such as numbers or strings, "
        f"got {checks.brief(labels)}"
    )
