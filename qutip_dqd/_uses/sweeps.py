"""Evaluate a function over a labelled grid, in chunks, here or on a cluster."""

from __future__ import annotations

import math
import multiprocessing
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import Executor, Future
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from importlib.util import find_spec
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._experiment import basis
from .._solving.result import Result
from .._support import checks, resources
from .._support.arrays import Array, Shape, Tile, part, tiles
from .._support.values import FORMAT
from .._support.version import __version__

if TYPE_CHECKING:
    import xarray

#: The names of a chunk's own axes, each with its labels or None.
_Axes: TypeAlias = dict[str, Any]

# By default: chunks enough to share out and to show progress, but none too large to hold.
_LEAST_CHUNKS, _LARGEST_CHUNK = 64, 4096
_MOST_IN_FLIGHT = 2048
_QUIET_SECONDS = 3.0
_KNOWN_AXES: dict[Shape, _Axes] = {
    (9, 4, 4): {"place": basis.PLACES, "row": basis.SPINS, "column": basis.SPINS},
    (4, 4): {"row": basis.SPINS, "column": basis.SPINS},
    (36,): {"state": basis.LABELS},
    (4,): {"outcome": basis.SPINS},
}


class SweepError(RuntimeError):
    """A chunk of a sweep failed. Its ``__cause__`` is the original error.

    Attributes
    ----------
    parameters : dict of ndarray
        The chunk's values along each axis of the grid.
    partial : xarray.DataArray or None
        The chunks that came before it, with NaN elsewhere.
    """

    parameters: dict[str, Array]
    partial: xarray.DataArray | None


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
        an array that begins with those axes, or a `Result`, for its populations. For processes it
        must be picklable, so defined at the top level of a module.
    grid
        ``{name: values}``, with one-dimensional real values.
    executor
        A ``concurrent.futures.Executor`` or a Dask client. None runs here. The result is the same.
    progress_bar
        As in QuTiP. None shows a text bar once a run has lasted three seconds.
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
    axes, given = _checked_grid(grid), _checked_dims(dims, grid)
    resources.Progress.check("progress_bar", progress_bar)
    shape = tuple(len(values) for values in axes.values())
    resources.require_memory("a sweep", shape)
    size = math.prod(shape)
    default = min(-(-size // _LEAST_CHUNKS), _LARGEST_CHUNK)
    most = default if chunk_size is None else checks.count("chunk_size", chunk_size)
    mesh = dict(zip(axes, np.ix_(*axes.values()), strict=True))
    jobs = _jobs(function, mesh, _chunks(shape, most), _checked_executor(executor))

    if progress_bar is None:
        progress = resources.Progress("text", delay=_QUIET_SECONDS)
    else:
        progress = resources.Progress(progress_bar)
    out: Array | None = None
    own: _Axes = {}
    done = np.zeros(shape, bool)
    for tile, fetch in jobs:
        try:
            values, times = fetch()
            _check_chunk(values, done[tile].shape, out)
        except Exception as error:
            jobs.close()
            failure = _failure({name: part(mesh[name], tile).ravel() for name in axes}, error)
            if out is not None:
                finished = done.reshape(shape + (1,) * len(own))
                failure.partial = _labelled(np.where(finished, out, np.nan), axes | own)
            raise failure from error
        if out is None:
            own = _own_axes(values.shape[len(shape) :], times, given, axes)
            out = resources.allocate("a sweep", shape + values.shape[len(shape) :], values.dtype)
        out = out.astype(np.result_type(out, values), copy=False)
        out[tile], done[tile] = values, True
        progress.advance(done[tile].size / size)
    progress.finish()
    assert out is not None
    return _labelled(out, axes | own)


def _chunks(shape: Shape, most: int) -> Iterator[Tile]:
    """Cover the grid, beginning with one point alone.

    On one point, a function's own axes cannot be mistaken for the grid's, whatever their lengths.
    """
    boxes = tiles(shape, [(shape, most)])
    first = next(boxes)
    yield (slice(0, 1),) * len(shape)
    for axis, edge in enumerate(first):
        if edge.stop > 1:
            yield (slice(0, 1),) * axis + (slice(1, edge.stop), *first[axis + 1 :])
    yield from boxes


def _checked_grid(grid: Any) -> dict[str, Array]:
    if not isinstance(grid, Mapping) or not grid or not all(isinstance(key, str) for key in grid):
        raise TypeError(f"grid must be a dict of names and their values, got {checks.brief(grid)}")
    axes = {}
    for name, values in grid.items():
        shape = checks.real_array(f"grid[{name!r}]", values, checks.ANY).shape
        if len(shape) != 1:
            raise ValueError(f"grid[{name!r}] must be one-dimensional, got shape {shape}")
        axes[name] = np.array(values)
    return axes


def _checked_dims(dims: Any, grid: Mapping[str, Any]) -> _Axes | None:
    if dims is None:
        return None
    if not isinstance(dims, Mapping) or not all(isinstance(k, str) and k not in grid for k in dims):
        raise TypeError(
            "dims must be a dict of names, other than the grid's, and their labels or None, "
            f"got {checks.brief(dims)}"
        )
    return dict(dims)


def _checked_executor(executor: Any) -> Executor | None:
    if executor is None or isinstance(executor, Executor):
        return executor
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    raise TypeError(
        "executor must be None, a concurrent.futures.Executor or a Dask client, "
        f"got {checks.brief(executor)}"
    )


def _evaluate(function: Callable[..., Any], arrays: dict[str, Array]) -> tuple[Array, Array | None]:
    """Return a chunk's values, and its times if it is a `Result`."""
    value = function(**arrays)
    if isinstance(value, tuple | list):
        raise TypeError(
            f"function must return one array or a Result, got a {type(value).__name__}; join "
            "several quantities with np.stack(..., axis=-1), and name them with dims"
        )
    return (
        (value.populations, value.times) if isinstance(value, Result) else (np.asarray(value), None)
    )


def _evaluate_in_worker(function: Callable[..., Any], arrays: dict[str, Array]) -> Any:
    # The executor already fills the cores.
    with resources.limits(threads=1), _one_blas_thread():
        return _evaluate(function, arrays)


@cache
def _thread_pools() -> Any:
    return checks.optional_module("threadpoolctl", "sweep").ThreadpoolController()


def _one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS in a pool's own process. Elsewhere that would reach the user's other threads."""
    alone = (
        multiprocessing.parent_process() and threading.current_thread() is threading.main_thread()
    )
    return (
        _thread_pools().limit(limits=1) if alone and find_spec("threadpoolctl") else nullcontext()
    )


def _jobs(
    function: Callable[..., Any],
    mesh: dict[str, Array],
    chunks: Iterator[Tile],
    executor: Executor | None,
) -> Generator[tuple[Tile, Callable[[], Any]], None, None]:
    """Yield each tile with a call that gives its value."""
    # Copies, so that a function which changes its arguments cannot change the grid.
    work = ((tile, {k: part(v, tile).copy() for k, v in mesh.items()}) for tile in chunks)
    if executor is None:
        yield from ((tile, partial(_evaluate, function, arrays)) for tile, arrays in work)
        return
    waiting: deque[tuple[Tile, Future[Any]]] = deque()
    try:
        while True:
            for tile, arrays in islice(work, _MOST_IN_FLIGHT - len(waiting)):
                waiting.append((tile, _submit(executor, function, arrays)))
            if not waiting:
                return
            tile, future = waiting.popleft()
            yield tile, future.result
    finally:
        for _, future in waiting:
            future.cancel()


def _submit(
    executor: Executor, function: Callable[..., Any], arrays: dict[str, Array]
) -> Future[Any]:
    try:
        return executor.submit(_evaluate_in_worker, function, arrays)
    except RuntimeError as error:
        # A pool that has broken is reported in its turn, after the chunks that it finished.
        failed = Future[Any]()
        failed.set_exception(error)
        return failed


def _check_chunk(values: Array, shape: Shape, out: Array | None) -> None:
    if values.dtype.kind not in "biufc":
        raise TypeError(f"function must return numbers or a Result, got {checks.brief(values)}")
    lead, tail = values.shape[: len(shape)], values.shape[len(shape) :]
    fits = len(lead) == len(shape) and all(n in (1, m) for n, m in zip(lead, shape, strict=True))
    if not fits or (out is not None and tail != out.shape[len(shape) :]):
        raise ValueError(
            f"function must return an array that begins with the chunk's shape {shape} and ends "
            f"alike for every chunk, got shape {values.shape}"
        )


def _failure(parameters: dict[str, Array], error: Exception) -> SweepError:
    shown = [
        f"{name} = {v.tolist()}"
        if len(v) <= 8
        else f"{name} = {len(v)} values from {v[0]} to {v[-1]}"
        for name, v in parameters.items()
    ]
    failure = SweepError(
        f"the chunk with {', '.join(shown)} failed: {type(error).__name__}: {error}"
    )
    failure.parameters, failure.partial = parameters, None
    return failure


def _own_axes(tail: Shape, times: Array | None, given: _Axes | None, grid: _Axes) -> _Axes:
    if given is not None:
        lengths = [None if labels is None else len(labels) for labels in given.values()]
        if len(lengths) != len(tail) or any(
            n not in (None, m) for n, m in zip(lengths, tail, strict=True)
        ):
            raise ValueError(
                f"dims must describe the axes {tail} that function adds, got the lengths {lengths}"
            )
        return given
    known = next((axes for end, axes in _KNOWN_AXES.items() if tail[-len(end) :] == end), {})
    others = {f"axis_{i}": None for i in range(len(tail) - len(known))}
    named = (others if times is None else {"time": times}) | known
    return {name + "_" * (name in grid): labels for name, labels in named.items()}


def _labelled(values: Array, axes: _Axes) -> xarray.DataArray:
    return checks.optional_module("xarray", "sweep").DataArray(
        values,
        dims=list(axes),
        coords={name: np.array(labels) for name, labels in axes.items() if labels is not None},
        name="value" + "_" * ("value" in axes),
        attrs={"qutip_dqd_version": __version__, "qutip_dqd_format": FORMAT},
    )
