"""How much memory the operating system lets this process have.

Three things limit it: the machine's memory; Linux's control groups (cgroups), by which containers
and batch systems confine a job; and the shell's ``ulimit``. All sizes are in bytes.
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath

_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
#: The memory that is assumed where the system does not say, as on Windows.
_ASSUMED_MEMORY = 16e9


def total_memory() -> float:
    """Return the least of the machine's memory, the cgroups' limits and ``ulimit``, in bytes."""
    cgroups = _cgroup_limits_during(int(time.monotonic()))  # cached for this second
    return min([_physical_memory(), *cgroups, *[limit for _, limit in _ulimits()]])


def address_space_left() -> float:
    """Return the bytes that ``ulimit`` still allows. The libraries alone may take a gigabyte."""
    left = [limit - _in_use(counter) for counter, limit in _ulimits()]
    return min(left, default=float("inf"))


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY


def _lines(path: Path) -> list[str]:
    """Return a file's lines, or none if it cannot be read."""
    with suppress(OSError):
        return path.read_text(encoding="utf-8", errors="replace").splitlines()
    return []


@lru_cache(maxsize=1)
def _cgroup_limits_during(second: int) -> list[int]:
    """Read the files at most once a second: that takes as long as a small call."""
    return list(_cgroup_limits())


def _cgroup_limits() -> Iterator[int]:
    """Yield the limit of this process's cgroup, and of each above it: SLURM sets it on the job."""
    for line in _lines(_PROCESS / "cgroup"):
        # A line reads "number:controllers:path".
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            root, name = _CGROUPS, "memory.max"  # version 2
        elif "memory" in controllers.split(","):
            root, name = _CGROUPS / "memory", "memory.limit_in_bytes"  # version 1
        else:
            continue
        # In a container the path may not exist, and the limit is then found at the root.
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            # A group with no limit holds the word "max".
            yield from (int(text) for text in _lines(root / folder / name) if text.isdigit())


def _ulimits() -> Iterator[tuple[str, int]]:
    """Yield ``ulimit -v`` and ``ulimit -d`` where set, with the names of what they count."""
    if sys.platform != "win32":
        import resource

        for counter, kind in (("VmSize", resource.RLIMIT_AS), ("VmData", resource.RLIMIT_DATA)):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                yield counter, limit


def _in_use(counter: str) -> int:
    """Return the bytes that a `counter` in the process's status file shows, or 0 with no file."""
    for line in _lines(_PROCESS / "status"):
        if line.startswith(f"{counter}:"):
            return 1024 * int(line.split()[1])  # as in "VmSize: 1234 kB"
    return 0
