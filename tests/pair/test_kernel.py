"""When the compiled kernel is loaded, and where it works. `each_engine` tests its results."""

import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from common import assert_close

import qutip_dqd as dqd
from qutip_dqd._kernel import choice
from qutip_dqd._pair import compiled

LARGE = """
import numpy as np
import qutip_dqd as dqd

def large(_=None):
    rabi = np.linspace(1, 2, 100_000)
    flipped = dqd.probability(dqd.Device(rabi=rabi), dqd.rabi("left", 2), "d*", "uu")
    assert np.abs(flipped - np.sin(rabi) ** 2).max() < 1e-14
"""


def start(script, folder, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", script],
        cwd=folder,
        env=os.environ | {name: str(value) for name, value in environment.items()},
        stderr=subprocess.PIPE,
        text=True,
    )


def messages(process):
    text = process.communicate(timeout=300)[1]
    assert process.returncode == 0, text
    return text


@pytest.mark.slow
def test_small_requests_never_load_numba(tmp_path):
    script = """
import sys
import numpy as np
import qutip_dqd as dqd

device, theta = dqd.presets.gaas_turnstile(), np.linspace(0, 3, 1000)
dqd.solve(device, dqd.turnstile(1, 2), 1e-7 * theta, rwa=False).spins
dqd.outcomes(device, dqd.turnstile(theta[:, None], theta))
dqd.outcomes(device.replace(crosstalk=theta / 9), dqd.turnstile(1, 2))
dqd.outcomes(dqd.presets.si_sige(), dqd.hahn_echo("left", 1e-6 * theta[:30]))
dqd.outcomes(device, [dqd.Pulse("left", angle=1, envelope=dqd.gaussian()), dqd.Wait(1e-9)] * 1500)
dqd.chsh(dqd.presets.si_mos())
assert "numba" not in sys.modules
"""
    assert messages(start(script, tmp_path)) == ""


@pytest.mark.slow
def test_a_short_sweep_does_not_load_numba_and_a_long_one_does_at_once(tmp_path):
    script = """
import sys
import qutip
import qutip_dqd as dqd

sweep = [0.4 * qutip.sigmax(), [qutip.sigmaz(), lambda t: 0.7 * t]]
dqd.analytic.mesolve(sweep, qutip.basis(2, 0), [-20, 20], [0.1 * qutip.sigmam()])
assert "numba" not in sys.modules
dqd.analytic.mesolve(sweep, qutip.basis(2, 0), [-200, 200], [0.1 * qutip.sigmam()])
assert "numba" in sys.modules
"""
    messages(start(script, tmp_path))


@pytest.mark.slow
def test_workers_that_start_at_once_compile_say_so_and_leave_a_cache(tmp_path):
    workers = [start(LARGE + "large()", tmp_path, NUMBA_CACHE_DIR=tmp_path) for _ in range(2)]
    assert sum(messages(worker).count("compiling the kernel") for worker in workers) in (1, 2)
    after_a_fork = """
import multiprocessing
large()
if "fork" in multiprocessing.get_all_start_methods():
    with multiprocessing.get_context("fork").Pool(2) as pool:
        pool.map(large, range(2))
"""
    assert "compiling" not in messages(
        start(LARGE + after_a_fork, tmp_path, NUMBA_CACHE_DIR=tmp_path)
    )

    # A damaged cache is compiled again, and mended.
    for path in tmp_path.rglob("*.nb[ci]"):
        path.write_bytes(path.read_bytes()[:200])
    for says_so in (True, False):
        said = messages(start(LARGE + "large()", tmp_path, NUMBA_CACHE_DIR=tmp_path))
        assert ("compiling" in said) == says_so


@pytest.mark.slow
def test_it_works_with_numba_switched_off(tmp_path):
    assert messages(start(LARGE + "large()", tmp_path, NUMBA_DISABLE_JIT=1)) == ""


@pytest.mark.slow
def test_it_works_where_nothing_can_be_written(tmp_path):
    # Files in place of the cache folders stop even the superuser.
    package = shutil.copytree(
        Path(dqd.__file__).parent,
        tmp_path / "qutip_dqd",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for blocked in (package / "_pair" / "kernel" / "__pycache__", tmp_path / "cache"):
        blocked.touch()
    script = f"{LARGE}large()\nassert dqd.__file__.startswith({str(tmp_path)!r})"
    process = start(script, tmp_path, XDG_CACHE_HOME=tmp_path / "cache", NUMBA_CACHE_DIR="")
    assert "compiling the kernel" in messages(process)


def test_the_cache_notices_a_change_in_any_module_that_the_kernel_imports(tmp_path):
    from qutip_dqd._kernel.policy import source_checksum

    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(dqd.__file__).parent, tmp_path / "qutip_dqd", ignore=ignored)
    entry_point = package / "_pair/kernel/batch.py"
    for name, matters in [
        ("_experiment/pauli.py", True),
        ("_pair/equations.py", True),
        ("_kernel/lanes.py", True),
        ("_pair/transport.py", False),
    ]:
        before = source_checksum(entry_point)
        with (package / name).open("a") as file:
            file.write("# changed\n")
        assert (source_checksum(entry_point) != before) == matters


def test_it_releases_the_gil():
    # One member, and one piece of no turn, no norm and no rates, repeated for ever so long.
    state, layout = np.zeros(16), np.zeros((18, 3), np.int64)
    layout[2, 0], numbers, no_maps = 1, np.array([0.0, -1.0]), np.zeros((0, 1))
    worker = threading.Thread(
        target=compiled.load().propagate,
        args=(numbers, layout, 3_000_000, 16, True, no_maps, state, 1),
    )
    interval, turns = sys.getswitchinterval(), 0
    sys.setswitchinterval(1000)
    try:
        # With no forced switches, this thread runs again before the end only if the GIL is let go.
        worker.start()
        turns += worker.is_alive()
    finally:
        sys.setswitchinterval(interval)
        worker.join()
    assert turns == 1


def test_middling_requests_use_it_once_it_is_loaded_or_they_add_up(monkeypatch):
    calls, propagate = [], compiled.propagate
    monkeypatch.setattr(compiled, "propagate", lambda *given: calls.append(1) or propagate(*given))
    monkeypatch.setattr(choice, "_modules", {})
    monkeypatch.setattr(choice, "_seconds_so_far", 0.0)
    monkeypatch.setattr(choice, "WORTH_A_CALL_SECONDS", 16 * compiled.EXPONENTIAL_SECONDS)
    monkeypatch.setattr(choice, "LOAD_AFTER_SECONDS", 250 * compiled.EXPONENTIAL_SECONDS)

    def is_on_kernel(members):
        calls.clear()
        rabi = np.linspace(1, 2, members)
        flipped = dqd.probability(dqd.Device(rabi=rabi), dqd.rabi("left", 2), "d*", "uu")
        assert_close(flipped, np.sin(rabi) ** 2, 1e-14)
        return bool(calls)

    assert [is_on_kernel(n) for n in (100, 100, 100, 2)] == [False, False, True, False]
    monkeypatch.setattr(choice, "LOAD_AFTER_SECONDS", np.inf)
    assert is_on_kernel(20)


@pytest.mark.parametrize("fields", [{}, {"decoherence": "local", "T2_star": dqd.Pair(3, 5)}])
@pytest.mark.parametrize("repeats", [1, 30])
def test_results_do_not_depend_on_the_threads(fields, repeats, monkeypatch):
    workers, propagate = set(), compiled.propagate
    monkeypatch.setattr(
        compiled,
        "propagate",
        lambda *given: workers.add(threading.get_ident()) or propagate(*given),
    )
    members = 18_000 if fields else 40_000
    device = dqd.Device(rabi=np.geomspace(300, 1000, members), T2=9, crosstalk=0.1, **fields)
    runs = []
    for threads in (1, 3):
        with dqd.limits(threads=threads):
            runs.append(dqd.spin_state(device, dqd.turnstile(1, 2)[:2] * repeats))
    assert workers > {threading.get_ident()}
    assert np.array_equal(*runs)
