"""The default limit on memory is half of what the process really has."""

import os
import subprocess
import sys

import numpy as np
import pytest

import qutip_dqd as dqd
from qutip_dqd._support import machine, resources

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="cgroups and ulimit")
NO_LIMIT_V1 = 9223372036854771712


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Return a function that lays out the system's files, on a machine of 64 GB."""
    monkeypatch.delenv("QUTIP_DQD_MEMORY", raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 16_000_000, "SC_PAGE_SIZE": 4000}.get)
    monkeypatch.setattr(machine, "_ulimits", list)
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_cgroup_limits_during", machine._cgroup_limits_during.__wrapped__)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 32e9),
        ({"cgroup": "0::/job", "job/memory.max": "max"}, 32e9),
        ({"cgroup": "0::/job", "job/memory.max": 4000 * 10**6, "other/memory.max": 1}, 2e9),
        ({"cgroup": "0::/job/step", "job/memory.max": 10**9, "job/step/memory.max": 10**10}, 5e8),
        ({"cgroup": "0::/", "memory.max": 10**9}, 5e8),
        ({"cgroup": "4:memory:/job", "memory/job/memory.limit_in_bytes": NO_LIMIT_V1}, 32e9),
        ({"cgroup": "5:cpu:/\n4:memory:/a/b\n0::/", "memory/a/memory.limit_in_bytes": 10**9}, 5e8),
        ({"cgroup": "4:cpu,memory:/docker/1f", "memory/memory.limit_in_bytes": 10**9}, 5e8),
    ],
)
def test_machine_and_cgroups(system, files, expected):
    system(files)
    assert resources.memory_limit() == expected


def test_a_choice_comes_before_the_default(system, monkeypatch):
    system({"cgroup": "0::/", "memory.max": 6 * 10**6})
    steps = dqd.rabi("left", np.zeros(100_000))
    with pytest.raises(MemoryError, match=r"3\.2 MB, over the limit of 3 MB"):
        dqd.outcomes(dqd.Device(rabi=1), steps)
    monkeypatch.setenv("QUTIP_DQD_MEMORY", "5e6")
    assert resources.memory_limit() == 5e6
    with dqd.limits(memory=800), dqd.limits(threads=1):
        resources.require_memory("this", (100,))
        with pytest.raises(MemoryError, match="808 B, over the limit of 800 B"):
            resources.require_memory("this", (101,))


@pytest.mark.slow
def test_ulimit():
    script = """
import resource
from qutip_dqd._support import machine, resources
machine._physical_memory, machine._cgroup_limits = lambda: 1e15, list
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
for limit in (4 * used, used + 50_000_000):
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    print(resources.memory_limit() / min(limit / 2, limit - used))
"""
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert [float(line) for line in out.stdout.split()] == pytest.approx([1, 1], rel=0.05)
