"""Hand the chunks of a sweep to threads, processes or Dask. The function travels only once."""

import math
import multiprocessing
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

from .._support import blas, checks, progress, resources
from .._support.arrays import Array
from .results import Chunk

# For an executor of unknown size.
_MAX_IN_FLIGHT = 1024
# On Dask, a function of fewer bytes travels with each chunk, which lets them spread more evenly.
_LIGHT = 10_000


@dataclass(frozen=True, eq=False)
class Task:
    """The swept function, with the limits under which a worker runs it."""

    function: Callable[..., Any]
    limits: dict[str, Any]

    def run(self, arrays: dict[str, Array]) -> Chunk:
        with resources.limits(**self.limits), _one_blas_thread():
            return Chunk.of(self.function(**arrays))


def _one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS in a pool's own process. Elsewhere that would reach the user's other threads."""
    alone = (
        multiprocessing.parent_process() and threading.current_thread() is threading.main_thread()
    )
    return blas.one_thread() if alone else nullcontext()


class Workers:
    """Any executor, running one task."""

    def __init__(self, executor: Executor, task: Task) -> None:
        self._executor, self._task = executor, task

    def capacity(self) -> int:
        """Return the most chunks that may be out at once."""
        # A process pool cannot take back what it has queued, so a pool gets one for each worker.
        return getattr(self._executor, "_max_workers", _MAX_IN_FLIGHT)

    def submit(self, arrays: dict[str, Array], again: bool = False) -> Future[Any]:
        """Start a chunk. If its result is None, it has to be submitted `again`."""
        return self._executor.submit(Task.run, self._task, arrays)

    def close(self) -> None:
        """Let go of what the workers hold."""


class _Threads(Workers):
    """A thread pool, in which even the chunks that have started can be stopped."""

    def __init__(self, executor: Executor, task: Task) -> None:
        super().__init__(executor, task)
        self._stop = threading.Event()

    def _run(self, arrays: dict[str, Array]) -> Chunk:
        with progress.until(self._stop):
            return self._task.run(arrays)

    def submit(self, arrays: dict[str, Array], again: bool = False) -> Future[Any]:
        return self._executor.submit(self._run, arrays)

    def close(self) -> None:
        self._stop.set()


#: In a pool's process: the task of the latest sweep, by its key.
_held: dict[str, Task] = {}


def _run_held(key: str, task: Task | None, arrays: dict[str, Array]) -> Chunk | None:
    if task is not None and key not in _held:
        _held.clear()
        _held[key] = task
    return _held[key].run(arrays) if key in _held else None


class _Processes(Workers):
    """A process pool, whose workers cannot be addressed: one that lacks the task says so."""

    def __init__(self, executor: Executor, task: Task) -> None:
        super().__init__(executor, task)
        self._key, self._sent = uuid.uuid4().hex, 0

    def submit(self, arrays: dict[str, Array], again: bool = False) -> Future[Any]:
        self._sent += 1
        task = self._task if again or self._sent <= self.capacity() else None
        return self._executor.submit(_run_held, self._key, task, arrays)


def _itself(task: Task) -> Task:
    return task


class _Dask(Workers):
    """A Dask cluster. Unlike scattered data, a task's result is made again if its worker dies."""

    def __init__(self, executor: Executor, task: Task, client: Any) -> None:
        super().__init__(executor, task)
        self._client, self._sent = client, 0
        self._threads, self._counted = 0, -math.inf
        self._shared = client.submit(_itself, task, pure=False) if _is_heavy(task) else None

    def capacity(self) -> int:
        # The cluster may be growing, and an adaptive one does so only while chunks wait.
        if time.monotonic() - self._counted > 2:
            self._threads, self._counted = sum(self._client.nthreads().values()), time.monotonic()
        return 2 * self._threads + 32

    def submit(self, arrays: dict[str, Array], again: bool = False) -> Future[Any]:
        self._sent += 1
        # In the order of the sweep, since a failure waits for the chunks before it.
        order: dict[str, Any] = {"priority": -self._sent}
        return self._executor.submit(Task.run, self._shared or self._task, arrays, **order)

    def close(self) -> None:
        if self._shared:
            self._shared.release()


def _is_heavy(task: Task) -> bool:
    # Dask itself needs cloudpickle, and reports what cannot be pickled.
    with suppress(Exception):
        return len(checks.optional_module("cloudpickle", "sweep").dumps(task)) > _LIGHT
    return False


def workers_of(executor: Any, function: Callable[..., Any]) -> Workers:
    """Return the workers behind the ``executor`` argument of `sweep`."""
    task = Task(function, resources.limits_for_workers())
    if isinstance(executor, ThreadPoolExecutor):
        return _Threads(executor, task)
    if isinstance(executor, ProcessPoolExecutor):
        return _Processes(executor, task)
    if hasattr(executor, "get_executor"):
        return _Dask(executor.get_executor(pure=False), task, executor)
    if isinstance(executor, Executor):
        # This may be what a Dask client's get_executor() gave.
        client = getattr(executor, "_client", None)
        dask = hasattr(client, "get_executor")
        return _Dask(executor, task, client) if dask else Workers(executor, task)
    raise TypeError(
        "executor must be None, a concurrent.futures.Executor or a Dask client, "
        f"got {checks.brief(executor)}"
    )
