"""Hand the chunks of a sweep to threads, processes or Dask.

`arrays` are the swept function's keyword arguments for one chunk of the grid, and a `Chunk` is its
result. The function may hold large data, so it is sent to each worker only once.

A task's `limits` are the caller's bounds on threads and memory, which
`resources.limits_for_workers` reads and `resources.limits` sets again on the worker. A chunk is
*pending* from when it is submitted until its result is taken.
"""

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

#: The most chunks that are pending on an executor of unknown size.
_MAX_PENDING = 1024
#: On Dask, a function of fewer bytes is sent with each chunk, which lets them spread more evenly.
_SMALL_TASK_BYTES = 10_000
#: Dask gets two chunks for each thread and so many more, since an adaptive cluster grows only while
#: chunks wait. Its threads are counted again after so many seconds.
_EXTRA_CHUNKS, _RECOUNT_SECONDS = 32, 2


@dataclass(frozen=True, eq=False)
class Task:
    """The swept function, with the limits under which a worker runs it."""

    function: Callable[..., Any]
    limits: dict[str, Any]

    def run(self, arrays: dict[str, Array]) -> Chunk:
        with resources.limits(**self.limits), _one_blas_thread():
            return Chunk.of(self.function(**arrays))


def _one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS in a process of a pool. Elsewhere that would reach the user's other threads."""
    is_child = multiprocessing.parent_process() is not None
    is_main_thread = threading.current_thread() is threading.main_thread()
    return blas.one_thread() if is_child and is_main_thread else nullcontext()


class Workers:
    """Any executor, running one task."""

    def __init__(self, executor: Executor, task: Task) -> None:
        self._executor, self._task = executor, task

    def capacity(self) -> int:
        """Return the most chunks that may be pending at once."""
        # A process pool cannot take back what it has queued, so a pool gets one for each worker.
        return getattr(self._executor, "_max_workers", _MAX_PENDING)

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
_cached: dict[str, Task] = {}


def _run_cached(key: str, task: Task | None, arrays: dict[str, Array]) -> Chunk | None:
    """Run the task with this `key`. Return None if it was neither sent now nor cached before."""
    if task is not None and key not in _cached:
        _cached.clear()
        _cached[key] = task
    return _cached[key].run(arrays) if key in _cached else None


class _Processes(Workers):
    """A process pool. Its workers cannot be addressed one by one, so each caches the task.

    The task goes with as many chunks as there are workers, and with any that a worker returns as
    None because it still lacks the task.
    """

    def __init__(self, executor: Executor, task: Task) -> None:
        super().__init__(executor, task)
        self._key, self._sent = uuid.uuid4().hex, 0

    def submit(self, arrays: dict[str, Array], again: bool = False) -> Future[Any]:
        self._sent += 1
        task = self._task if again or self._sent <= self.capacity() else None
        return self._executor.submit(_run_cached, self._key, task, arrays)


def _itself(task: Task) -> Task:
    return task


class _Dask(Workers):
    """A Dask cluster. Unlike scattered data, a task's result is made again if its worker dies."""

    def __init__(self, executor: Executor, task: Task, client: Any) -> None:
        super().__init__(executor, task)
        self._client, self._sent = client, 0
        self._threads, self._counted_at = 0, -math.inf
        #: The future of a large task, which then lives on the cluster.
        self._shared = client.submit(_itself, task, pure=False) if _is_large(task) else None

    def capacity(self) -> int:
        now = time.monotonic()
        if now - self._counted_at > _RECOUNT_SECONDS:
            self._threads, self._counted_at = sum(self._client.nthreads().values()), now
        return 2 * self._threads + _EXTRA_CHUNKS

    def submit(self, arrays: dict[str, Array], again: bool = False) -> Future[Any]:
        self._sent += 1
        # In the order of the sweep, since a failure waits for the chunks before it.
        order: dict[str, Any] = {"priority": -self._sent}
        return self._executor.submit(Task.run, self._shared or self._task, arrays, **order)

    def close(self) -> None:
        if self._shared:
            self._shared.release()


def _is_large(task: Task) -> bool:
    # Dask itself needs cloudpickle, and reports what cannot be pickled.
    with suppress(Exception):
        return len(checks.optional_module("cloudpickle", "sweep").dumps(task)) > _SMALL_TASK_BYTES
    return False


def workers_of(executor: Any, function: Callable[..., Any]) -> Workers:
    """Return the workers behind the ``executor`` argument of `sweep`."""
    task = Task(function, resources.limits_for_workers())
    if isinstance(executor, ThreadPoolExecutor):
        return _Threads(executor, task)
    if isinstance(executor, ProcessPoolExecutor):
        return _Processes(executor, task)
    # With pure=False, Dask never reuses the result of an equal call.
    if hasattr(executor, "get_executor"):  # a Dask client
        return _Dask(executor.get_executor(pure=False), task, executor)
    if isinstance(executor, Executor):
        # This may be what a Dask client's get_executor() gave.
        client = getattr(executor, "_client", None)
        is_dask = hasattr(client, "get_executor")
        return _Dask(executor, task, client) if is_dask else Workers(executor, task)
    raise TypeError(
        "executor must be None, a concurrent.futures.Executor or a Dask client, "
        f"got {checks.brief(executor)}"
    )
