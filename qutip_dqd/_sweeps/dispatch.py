"""Run the chunks of a sweep, here or on workers, and stop without losing what is finished.

A `Tile` is a box of the grid, as one slice for each axis, and a `Chunk` is what the swept function
returned for it. `Gathered` collects those in one array. `Workers` runs the function elsewhere, and
gives a future for each tile. A future whose result is None has to be submitted again.

Of `Gathered`: `check` refuses a chunk that is unlike the first, `add` stores it, `points` counts a
tile's grid points, and `point_bytes` is the size of one point's values, or None before the first
chunk. The workers' `capacity` is how many chunks may be pending. The `bar` shows progress, and
advances by a fraction of the whole. The first chunk is always a single point.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support import messages, progress, resources
from .._support.arrays import Array, Tile
from .._support.progress import Progress
from .._support.tiling import in_tile
from .results import Chunk, Gathered
from .workers import Workers

if TYPE_CHECKING:
    import xarray

#: A message lists at most so many values of one axis.
_MAX_LISTED = 8
#: Seconds for which a result is waited for. An endless wait would miss Ctrl-C on some systems.
_POLL_SECONDS = 0.1


class SweepError(RuntimeError):
    """A chunk of a sweep failed. Its ``__cause__`` is the original error.

    Attributes
    ----------
    parameters : dict of ndarray
        The chunk's values along each axis of the grid.
    partial : xarray.DataArray or None
        All chunks that were finished, with NaN elsewhere.
    """

    parameters: dict[str, Array]
    partial: xarray.DataArray | None


def _failure(arguments: dict[str, Array], error: Exception) -> SweepError:
    """Return the error for a chunk with these `arguments`, whose function raised `error`."""
    parameters = {name: values.ravel() for name, values in arguments.items()}
    listed = ", ".join(f"{name} = {_in_brief(values)}" for name, values in parameters.items())
    failure = SweepError(f"the chunk with {listed} failed: {type(error).__name__}: {error}")
    failure.parameters, failure.partial = parameters, None
    return failure


def _in_brief(values: Array) -> str:
    if len(values) <= _MAX_LISTED:
        return str(values.tolist())
    return f"{len(values)} values from {values[0]} to {values[-1]}"


class Dispatcher:
    """One sweep: the arguments of each chunk, and what becomes of its value."""

    def __init__(
        self, axes: dict[str, Array], chunk_size: int, gathered: Gathered, bar: Progress
    ) -> None:
        """`axes` holds the grid's values by axis name. A chunk has at most `chunk_size` points."""
        self.gathered, self._bar = gathered, bar
        # The same values, each shaped to lie along its axis.
        self._mesh = dict(zip(axes, np.ix_(*axes.values()), strict=True))
        self._size = math.prod(map(len, axes.values()))
        # For the estimate of the time. Chunks may be smaller than chunk_size, and so more.
        self._min_chunks, self._finished_chunks = self._size / chunk_size, 0
        # When the first chunk ended, by time.monotonic, and whether `warn_if_long` has warned.
        self._clock_start, self._has_warned = math.inf, False

    def arguments(self, tile: Tile) -> dict[str, Array]:
        # Copies, so that a function which changes its arguments cannot change the grid.
        return {name: in_tile(values, tile).copy() for name, values in self._mesh.items()}

    def keep(self, tile: Tile, fetch: Callable[[], Chunk]) -> None:
        """Check and store the chunk that `fetch` returns. If either fails, raise a `SweepError`."""
        try:
            chunk = fetch()
            self.gathered.check(tile, chunk)
        except Exception as error:
            raise _failure(self.arguments(tile), error) from error
        self.gathered.add(tile, chunk)
        self._bar.advance(self.gathered.points(tile) / self._size)
        self._finished_chunks += 1
        # The clock starts after the first point, which pays for imports and for starting workers.
        self._clock_start = min(self._clock_start, time.monotonic())

    def warn_if_long(self, running: int = 0) -> None:
        """Warn once if the sweep will take over `progress.PATIENCE` seconds.

        The estimate is a low one, since it counts the chunks that are `running` as finished. It is
        trusted after `progress.TRIAL` seconds, and is of use only in the first half of the sweep.
        """
        elapsed = time.monotonic() - self._clock_start
        timed_chunks = max(self._finished_chunks - 1 + running, 1)  # without the first point
        seconds = elapsed * self._min_chunks / timed_chunks
        is_timely = progress.TRIAL < elapsed < seconds / 2
        if is_timely and seconds > progress.PATIENCE and not self._has_warned:
            self._has_warned = True
            messages.warn(
                f"sweep will take {progress.duration(seconds)} or more, judging by its start. "
                "Ctrl-C stops it, and leaves what is finished in the exception's `partial`",
                progress.CostWarning,
            )

    def run_here(self, function: Callable[..., Any], chunks: Iterator[Tile]) -> None:
        """Evaluate the chunks one after the other, in this thread."""

        def evaluate(tile: Tile) -> Chunk:
            return Chunk.of(function(**self.arguments(tile)))

        for tile in chunks:
            self.keep(tile, partial(evaluate, tile))
            self.warn_if_long()


class Queue:
    """The chunks that are *pending*: submitted to the workers, and not yet kept or cancelled."""

    def __init__(self, dispatcher: Dispatcher, workers: Workers) -> None:
        """Start with no chunk pending and no failure."""
        self._dispatcher, self._gathered, self._workers = dispatcher, dispatcher.gathered, workers
        #: For each pending chunk, its index in the order of the sweep and its tile.
        self._pending: dict[Future[Any], tuple[int, Tile]] = {}
        #: Futures put themselves here when they end, from any thread.
        self._ended = SimpleQueue[Future[Any]]()
        #: The pending chunks' values may fill half of the memory that is allowed.
        self._pending_points, self._max_bytes = 0, resources.memory_limit() / 2
        self._failure: Exception | None = None

    def run(self, chunks: Iterator[Tile]) -> None:
        """Submit the chunks as room comes free, until all are kept or one fails."""
        try:
            for index, tile in enumerate(chunks):
                while self._pending and not self._has_room(tile):
                    self._receive()
                if self._failure:
                    break
                self._submit(index, tile)
            while self._pending:
                self._receive()
        finally:
            self._cancel(from_index=0)
            self._workers.close()
        if self._failure:
            raise self._failure

    def _has_room(self, tile: Tile) -> bool:
        """Return whether `tile` may be submitted now. Chunks that have ended are received first."""
        if len(self._pending) >= self._workers.capacity() or not self._ended.empty():
            return False
        points, point_bytes = self._gathered.points(tile), self._gathered.point_bytes
        if point_bytes is None:
            # No chunk has ended yet. One point shows whether the sweep can succeed, at little cost.
            return points == 1
        return (self._pending_points + points) * point_bytes <= self._max_bytes

    def _submit(self, index: int, tile: Tile, again: bool = False) -> None:
        """Make a chunk pending. `again` says that a worker has returned None for it before."""
        try:
            future = self._workers.submit(self._dispatcher.arguments(tile), again)
        except RuntimeError as error:
            # A pool that has broken is reported like any other failure.
            future = Future()
            future.set_exception(error)
        self._pending[future] = index, tile
        self._pending_points += self._gathered.points(tile)
        future.add_done_callback(self._ended.put)

    def _receive(self) -> None:
        """Keep one chunk that has ended, or submit it again, or note its failure. Wait briefly."""
        if not self._failure:
            self._dispatcher.warn_if_long(running=len(self._pending))
        try:
            future = self._ended.get(timeout=_POLL_SECONDS)
        except Empty:
            return
        if future not in self._pending:
            return  # It was cancelled.
        index, tile = self._pending[future]
        try:
            if _succeeded(future) and future.result() is None:
                self._submit(index, tile, again=True)
            else:
                self._dispatcher.keep(tile, future.result)
        except Exception as error:
            # Earlier chunks still finish, so the failure is the one that a plain loop would meet.
            self._failure = error
            self._cancel(from_index=index + 1)
        del self._pending[future]
        self._pending_points -= self._gathered.points(tile)

    def _cancel(self, from_index: int) -> None:
        """Cancel the pending chunks from an index on, but keep those that are done already."""
        futures = [future for future, (index, _) in self._pending.items() if index >= from_index]
        # The last first, since the workers are about to start the earliest.
        for future in reversed(futures):
            future.cancel()
        for future in futures:
            _, tile = self._pending.pop(future)
            if _succeeded(future) and future.result() is not None:
                # A further error must not hide the one that ends the sweep.
                with suppress(Exception):
                    self._dispatcher.keep(tile, future.result)


def _succeeded(future: Future[Any]) -> bool:
    return future.done() and not future.cancelled() and future.exception() is None
