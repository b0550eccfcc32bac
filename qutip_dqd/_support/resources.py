"""How many threads and how much memory a call may use."""

import contextvars
import math
import multiprocessing
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from . import checks, machine
from .arrays import Array, Shape

_BYTES = checks.POSITIVE._replace(unit="byte")
# Any process has room for this many bytes, and asking the system would slow small calls down.
_SURELY_FREE = 1e6

_threads = contextvars.ContextVar[int | None]("threads", default=None)
_memory = contextvars.ContextVar[float | None]("memory", default=None)


@contextmanager
def limits(*, threads: int | None = None, memory: float | None = None) -> Iterator[None]:
    """Set the resources that calls inside a ``with`` block may use.

    Parameters
    ----------
    threads
        Threads that share a large batch. The default is ``QUTIP_DQD_THREADS`` from the environment,
        or else the available cores up to 8, and 1 inside a worker process or thread. Results do not
        depend on it.
    memory
        Bytes in the largest result that is attempted. The default is ``QUTIP_DQD_MEMORY`` from the
        environment, or else half of what the process may have: the least of the machine's memory,
        its cgroup's limit (as in a container or a SLURM job) and ``ulimit``.

    Both reach the workers of a `sweep`.

    Examples
    --------
    >>> with dqd.limits(memory=1e6):
    ...     dqd.outcomes(dqd.Device(rabi=1), dqd.rabi("left", np.zeros(50_000)))
    Traceback (most recent call last):
    MemoryError: outcomes of shape (50000, 4) would take 1.6 MB, over the limit of 1 MB...
    """
    threads = _threads.get() if threads is None else checks.count("threads", threads)
    memory = _memory.get() if memory is None else checks.scalar("memory", memory, _BYTES)
    thread_token, memory_token = _threads.set(threads), _memory.set(memory)
    try:
        yield
    finally:
        _threads.reset(thread_token)
        _memory.reset(memory_token)


def _from_environment(name: str) -> int | None:
    text = os.environ.get(name)
    if not text:
        return None
    try:
        return checks.count(name, float(text))
    except ValueError:
        raise ValueError(f"{name} must be a whole number ≥ 1, got {text!r}") from None


def thread_count() -> int:
    """Return the number of threads that a call may use here."""
    chosen = _threads.get() or _from_environment("QUTIP_DQD_THREADS")
    if chosen:
        return chosen
    if (
        multiprocessing.parent_process()
        or threading.current_thread() is not threading.main_thread()
    ):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


def _chosen_memory() -> float | None:
    return _memory.get() or _from_environment("QUTIP_DQD_MEMORY")


def memory_limit() -> float:
    """Return the size in bytes of the largest result that is attempted."""
    return _chosen_memory() or max(
        min(machine.total_memory() / 2, machine.address_space_left()), _SURELY_FREE
    )


def affordable(size: float) -> float:
    """Return `size` in bytes, or the limit if that is less."""
    return min(size, memory_limit() if size > _SURELY_FREE else _chosen_memory() or size)


def limits_for_workers() -> dict[str, Any]:
    """Return the arguments of `limits` that carry the caller's choices to an executor's workers."""
    # The executor already fills the cores, and a worker's machine need not be this one.
    return {"threads": _threads.get() or 1, "memory": _chosen_memory()}


def format_bytes(size: float) -> str:
    """Return a size with a decimal prefix."""
    power = min(max(int(math.log10(size) // 3), 0), 5)
    return f"{size / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def require_memory(what: str, shape: Shape, itemsize: int = 8) -> None:
    """Refuse a result that is larger than the limit."""
    size = math.prod(shape) * itemsize
    limit = affordable(size)
    if size > limit:
        raise MemoryError(
            f"{what} of shape {shape} would take {format_bytes(size)}, over the limit of "
            f"{format_bytes(limit)}. Ask for less at a time, reduce each chunk with sweep(), or "
            "raise the limit with qutip_dqd.limits(memory=...)"
        )


def allocate(what: str, shape: Shape, dtype: Any = float) -> Array:
    """Return an empty result, if it is within the limit."""
    require_memory(what, shape, np.dtype(dtype).itemsize)
    return np.empty(shape, dtype)
