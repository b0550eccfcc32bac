"""Run the chunks of a sweep, here or on workers, and stop without losing what is finished."""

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
    parameters = {name: values.ravel() for name, values in arguments.items()}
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


class Dispatcher:
    """One sweep: the arguments of each chunk, and what becomes of its value."""

    def __init__(
        self, axes: dict[str, Array], chunk_size: int, gathered: Gathered, bar: Progress
    ) -> None:
        self.gathered, self._bar = gathered, bar
        self._mesh = dict(zip(axes, np.ix_(*axes.values()), strict=True))
        self._size = math.prod(map(len, axes.values()))
        self._least_chunks, self._kept = self._size / chunk_size, 0
        self._began, self._warned = math.inf, False

    def arguments(self, tile: Tile) -> dict[str, Array]:
        # Copies, so that a function which changes its arguments cannot change the grid.
        return {name: in_tile(values, tile).copy() for name, values in self._mesh.items()}

    def keep(self, tile: Tile, fetch: Callable[[], Chunk]) -> None:
        try:
            chunk = fetch()
            self.gathered.check(tile, chunk)
        except Exception as error:
            raise _failure(self.arguments(tile), error) from error
        self.gathered.add(tile, chunk)
        self._bar.advance(self.gathered.points(tile) / self._size)
        # The clock starts after the first point, which pays for imports and for starting workers.
        self._began, self._kept = min(self._began, time.monotonic()), self._kept + 1

    def warn_if_long(self, running: int = 0) -> None:
        """Judge by the chunks so far, as if those that are `running` were just about to end."""
        elapsed = time.monotonic() - self._began
        seconds = elapsed * self._least_chunks / max(self._kept - 1 + running, 1)
        if (
            not self._warned
            and progress.TRIAL < elapsed < seconds / 2
            and seconds > progress.PATIENCE
        ):
            self._warned = True
            messages.warn(
                f"sweep will take {progress.duration(seconds)} or more, judging by its start. "
                "Ctrl-C stops it, and leaves what is finished in the exception's `partial`",
                progress.CostWarning,
            )

    def here(self, function: Callable[..., Any], chunks: Iterator[Tile]) -> None:
        def evaluate(tile: Tile) -> Chunk:
            return Chunk.of(function(**self.arguments(tile)))

        for tile in chunks:
            self.keep(tile, partial(evaluate, tile))
            self.warn_if_long()


class Queue:
    """The chunks that are out with the workers. Each is kept as soon as it comes back."""

    def __init__(self, dispatcher: Dispatcher, workers: Workers) -> None:
        self._dispatcher, self._workers = dispatcher, workers
        #: For each chunk that is out, its place in the order of the sweep and its tile.
        self._out: dict[Future[Any], tuple[int, Tile]] = {}
        self._back = SimpleQueue[Future[Any]]()
        self._points, self._max_bytes = 0, resources.memory_limit() / 2
        self._failure: Exception | None = None

    def drain(self, chunks: Iterator[Tile]) -> None:
        try:
            for place, tile in enumerate(chunks):
                while self._out and not self._has_room(tile):
                    self._receive()
                if self._failure:
                    break
                self._send(place, tile)
            while self._out:
                self._receive()
        finally:
            self._drop(after=-1)
            self._workers.close()
        if self._failure:
            raise self._failure

    def _has_room(self, tile: Tile) -> bool:
        points, point_bytes = (
            self._dispatcher.gathered.points(tile),
            self._dispatcher.gathered.point_bytes,
        )
        if len(self._out) >= self._workers.capacity() or not self._back.empty():
            return False
        if point_bytes is None:
            # One point shows whether the sweep can succeed, before much is spent on it.
            return points == 1
        return (self._points + points) * point_bytes <= self._max_bytes

    def _send(self, place: int, tile: Tile, again: bool = False) -> None:
        try:
            future = self._workers.submit(self._dispatcher.arguments(tile), again)
        except RuntimeError as error:
            # A pool that has broken is reported like any other failure.
            future = Future()
            future.set_exception(error)
        self._out[future] = place, tile
        self._points += self._dispatcher.gathered.points(tile)
        future.add_done_callback(self._back.put)

    def _receive(self) -> None:
        """Deal with one chunk that has come back, if one does soon."""
        if not self._failure:
            self._dispatcher.warn_if_long(running=len(self._out))
        try:
            # An endless wait would not notice Ctrl-C on every system.
            future = self._back.get(timeout=0.1)
        except Empty:
            return
        if future not in self._out:
            return
        place, tile = self._out[future]
        try:
            if _was_returned_undone(future):
                self._send(place, tile, again=True)
            else:
                self._dispatcher.keep(tile, future.result)
        except Exception as error:
            # Earlier chunks still finish, so the failure is the one that a plain loop would meet.
            self._failure = error
            self._drop(after=place)
        del self._out[future]
        self._points -= self._dispatcher.gathered.points(tile)

    def _drop(self, after: int) -> None:
        """Cancel the chunks past a place in the order, and keep those that are done already."""
        dropped = [future for future, (place, _) in self._out.items() if place > after]
        for future in reversed(dropped):
            future.cancel()
        for future in dropped:
            _, tile = self._out.pop(future)
            if _succeeded(future) and future.result() is not None:
                # The sweep has its reason to end already.
                with suppress(Exception):
                    self._dispatcher.keep(tile, future.result)


def _succeeded(future: Future[Any]) -> bool:
    return future.done() and not future.cancelled() and future.exception() is None


def _was_returned_undone(future: Future[Any]) -> bool:
    return _succeeded(future) and future.result() is None
