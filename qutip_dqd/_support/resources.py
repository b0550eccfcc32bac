"""How many threads and how much memory a call may use.

Each limit comes from the innermost `limits` block, or else from the environment, or else from the
machine. Sizes are in bytes.
"""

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

#: The allowed values of `memory`. A quantity with a unit is converted to bytes.
_BYTES = checks.POSITIVE._replace(unit="byte")
#: Any process has room for this many bytes, and asking the system would slow small calls down.
_SURELY_FREE = 1e6
#: By default a call takes no more threads, so that it does not fill a large shared machine.
_MAX_DEFAULT_THREADS = 8
#: Each is a thousand times the one before.
_BYTE_UNITS = ("B", "kB", "MB", "GB", "TB", "PB")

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
    """Return the whole number in the environment variable `name`, or None if it is not set."""
    text = os.environ.get(name)
    if not text:
        return None
    try:
        return checks.count(name, float(text))
    except ValueError:
        raise ValueError(f"{name} must be a whole number ≥ 1, got {text!r}") from None


def thread_count() -> int:
    """Return the threads that a call may use: as the user has chosen, or else by the cores."""
    chosen = _threads.get() or _from_environment("QUTIP_DQD_THREADS")
    if chosen:
        return chosen
    # In a worker process or thread, the pool that it belongs to fills the cores already.
    is_main_thread = threading.current_thread() is threading.main_thread()
    if multiprocessing.parent_process() or not is_main_thread:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_DEFAULT_THREADS)


def _chosen_memory() -> float | None:
    return _memory.get() or _from_environment("QUTIP_DQD_MEMORY")


def memory_limit() -> float:
    """Return the size in bytes of the largest result that is attempted."""
    if chosen := _chosen_memory():
        return chosen
    return max(min(machine.total_memory() / 2, machine.address_space_left()), _SURELY_FREE)


def affordable(size: float) -> float:
    """Return `size` in bytes, or the limit if that is less."""
    if size <= _SURELY_FREE and not _chosen_memory():
        return size
    return min(size, memory_limit())


def limits_for_workers() -> dict[str, Any]:
    """Return the arguments of `limits` that carry the caller's choices to an executor's workers."""
    # The executor already fills the cores, and a worker's machine need not be this one.
    return {"threads": _threads.get() or 1, "memory": _chosen_memory()}


def format_bytes(size: float) -> str:
    """Return a size with a decimal prefix."""
    power = min(max(int(math.log10(size) // 3), 0), len(_BYTE_UNITS) - 1)
    return f"{size / 1000**power:.3g} {_BYTE_UNITS[power]}"


def require_memory(what: str, shape: Shape, itemsize: int = 8) -> None:
    """Refuse an array with entries of `itemsize` bytes if it is over the limit. `what` names it."""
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
