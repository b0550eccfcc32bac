"""Labelled sweeps, here and on executors."""

import _thread
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from common import assert_close

import qutip_dqd as dqd
from qutip_dqd._support import progress, resources
from qutip_dqd._sweeps import sweeps

xarray = pytest.importorskip("xarray")
STORED = Path(__file__).parents[1] / "stored"
GRID = {"T2": [2, 5, 10, 50, np.inf], "angle": np.linspace(0, 3, 7)}


def experiment(T2, angle, call=dqd.outcomes):
    return call(dqd.Device(rabi=1, T2=T2), [dqd.Pulse("left", angle=angle)])


def populations(T2, angle):
    return experiment(T2, angle, partial(dqd.solve, tlist=[0, 0.5, 2]))


def failing(T2, angle):
    return experiment(np.where(T2 == 50, -1, T2), angle)


def threads(x):
    return np.full(x.shape, resources.thread_count())


def memory(x):
    return np.full(x.shape, resources.memory_limit())


class Heavy:
    """A function that counts how often it is sent."""

    sent = 0

    def __init__(self, factor):
        self.factor = factor

    def __reduce__(self):
        Heavy.sent += 1
        return Heavy, (self.factor,)

    def __call__(self, x):
        return self.factor * x


class Manual(Executor):
    """An executor of unknown size, on which only the chunks that `runs` picks ever start."""

    def __init__(self, runs):
        self.runs, self.futures = runs, []

    def submit(self, function, *arguments):
        self.futures.append(future := Future())
        if self.runs(len(self.futures) - 1):
            try:
                future.set_result(function(*arguments))
            except BaseException as error:
                future.set_exception(error)
        return future


@pytest.fixture
def press_ctrl_c():
    """Return a function that interrupts the test shortly, even in a job that ignores Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets Ctrl-C")
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield threading.Timer(0.1, _thread.interrupt_main).start
    signal.signal(signal.SIGINT, handler)


def spawned():
    return ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn"))


@pytest.mark.parametrize("chunk_size", [None, 4, 1000])
def test_values_and_labels(chunk_size):
    sizes = []

    def counted(T2, angle):
        sizes.append(np.broadcast(T2, angle).size)
        return experiment(T2, angle)

    data = dqd.sweep(counted, GRID, chunk_size=chunk_size)
    assert data.dims == ("T2", "angle", "outcome")
    assert_close(data, experiment(np.array(GRID["T2"])[:, None], GRID["angle"]), 1e-14)
    assert_close(data.sel(T2=np.inf, outcome="↑↑"), np.sin(GRID["angle"] / 2) ** 2 / 2, 1e-14)
    assert sum(sizes) == 35
    assert max(sizes) <= (chunk_size or 1)
    assert data.sel(outcome="↑↓", T2=5).plot()[0].axes.get_xlabel() == "angle"


def test_axes_that_the_function_adds():
    data = dqd.sweep(populations, GRID)
    assert data.dims[2:] == ("time", "state")
    assert_close(data.sel(time=0, state="D↑D↓"), 0.5, 1e-15)
    assert dqd.sweep(partial(experiment, call=dqd.spin_state), GRID).dims[2:] == ("row", "column")
    named = dqd.sweep(lambda T2, angle: T2[..., None] + np.zeros(4), GRID, dims={"k": range(4)})
    assert named.sizes == {"T2": 5, "angle": 7, "k": 4}


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize(
    ("function", "how"),
    [
        (experiment, {}),
        (populations, {"engine": "scipy"}),
        (partial(experiment, call=dqd.spin_state), {"auto_complex": True}),
    ],
)
def test_netcdf_round_trip(function, how, tmp_path):
    data = dqd.sweep(function, GRID)
    data.to_netcdf(tmp_path / "sweep.nc", **how)
    xarray.testing.assert_identical(xarray.load_dataarray(tmp_path / "sweep.nc", **how), data)


def test_the_residual_exchange_and_a_steps_offset_as_axes():
    def swapped(residual_exchange, offset):
        device = dqd.Device(rabi=1, residual_exchange=residual_exchange)
        return dqd.probability(device, dqd.Wait(2, offset=dqd.Pair(1, 0) * offset), "du", "ud")

    data = dqd.sweep(swapped, {"residual_exchange": [0, 0.5, 2], "offset": [-1, 3]}, chunk_size=4)
    squared = data.residual_exchange**2 + data.offset**2
    assert_close(data, data.residual_exchange**2 / squared * np.sin(np.sqrt(squared)) ** 2, 1e-13)


def test_a_sweep_saved_in_format_3_lines_up_with_todays():
    saved = xarray.load_dataarray(STORED / "format3_sweep.nc", engine="scipy")
    assert saved.attrs["qutip_dqd_format"] == 3
    xarray.testing.assert_allclose(saved, dqd.sweep(experiment, GRID), atol=1e-13)


@pytest.mark.parametrize(
    "pool", [ThreadPoolExecutor, pytest.param(spawned, marks=pytest.mark.slow)]
)
def test_executors(pool):
    with pool() as executor:
        data = dqd.sweep(experiment, GRID, executor=executor)
        assert (dqd.sweep(threads, {"x": [1, 2]}, executor=executor) == 1).all()
        with dqd.limits(threads=3, memory=5e7):
            assert (dqd.sweep(threads, {"x": [1, 2]}, executor=executor) == 3).all()
            assert (dqd.sweep(memory, {"x": [1, 2]}, executor=executor) == 5e7).all()
        with pytest.raises(dqd.SweepError, match=r"\[50.0\], angle = \[0.0\].*T2 must") as caught:
            dqd.sweep(failing, GRID, executor=executor)
        assert_close(caught.value.partial[:3], data[:3], 0)
        for factor in (2, 3):
            Heavy.sent = 0
            scaled = dqd.sweep(Heavy(factor), {"x": range(200)}, executor=executor, chunk_size=1)
            assert_close(scaled, factor * np.arange(200), 0)
            assert Heavy.sent < 20
    xarray.testing.assert_identical(data, dqd.sweep(experiment, GRID))


def blas_threads(x):
    import threadpoolctl

    return np.full(x.shape, max(pool["num_threads"] for pool in threadpoolctl.threadpool_info()))


@pytest.mark.slow
def test_blas_gets_one_thread_in_a_process_pool(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with spawned() as executor:
        assert (dqd.sweep(blas_threads, {"x": [1, 2]}, executor=executor) == 1).all()


@pytest.mark.slow
def test_a_dask_worker_dies_mid_sweep(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker, ones = tmp_path / "died", np.ones(10_000)

    def fatal_once(T2, angle):
        if T2.item() == 10 and angle.item() == 1.5 and not marker.exists():
            marker.touch()
            os._exit(1)
        return dqd.outcomes(dqd.Device(rabi=ones[0], T2=T2), [dqd.Pulse("left", angle=angle)])

    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
        local_directory=tmp_path, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )  # fmt: skip
    with cluster, distributed.Client(cluster) as client:
        data = dqd.sweep(fatal_once, GRID, executor=client)
        with pytest.raises(dqd.SweepError, match=r"x = \[0\].*ZeroDivisionError"):
            dqd.sweep(lambda x: x / (1 / x.item()), {"x": [1, 0]}, executor=client)

        class Counted:
            def __reduce__(self):
                with open(tmp_path / "sent", "a") as file:
                    file.write("x")
                return partial, (np.negative,)

            def __call__(self):
                raise AssertionError("this runs only as a copy")

        inner, table = Counted(), np.zeros(10_000)
        for executor in (client, client.get_executor()):
            flipped = dqd.sweep(lambda x: inner(x) + table[x], {"x": range(64)}, executor=executor)
            assert_close(flipped, -np.arange(64), 0)
        assert len((tmp_path / "sent").read_text()) < 20
        with dqd.limits(memory=1e3), pytest.raises(dqd.SweepError, match="limit of 1 kB"):
            dqd.sweep(
                lambda x: dqd.solve(dqd.Device(rabi=x), [], range(9)), {"x": [1]}, executor=client
            )
    assert marker.exists()
    xarray.testing.assert_identical(data, dqd.sweep(experiment, GRID))


def test_a_failure_keeps_what_was_done():
    with pytest.raises(dqd.SweepError) as caught:
        dqd.sweep(failing, GRID)
    assert isinstance(caught.value.__cause__, ValueError)
    assert caught.value.parameters["T2"].tolist() == [50]
    assert_close(caught.value.partial[:3], dqd.sweep(experiment, GRID)[:3], 0)
    assert caught.value.partial[3:].isnull().all()


def test_a_failure_cancels_later_chunks():
    def fail_the_third(n):
        if n == 9:
            executor.futures[2].set_exception(OSError())
        return n in (0, 1, 5)

    executor = Manual(fail_the_third)
    with pytest.raises(dqd.SweepError, match=r"x = \[2\]") as caught:
        dqd.sweep(lambda x: x, {"x": range(60)}, executor=executor)
    assert [future.cancelled() for future in executor.futures].count(True) == 6
    assert len(executor.futures) == 10
    assert caught.value.partial.dropna("x").values.tolist() == [0, 1, 5]


def test_chunks_that_come_back_with_the_failure_are_kept():
    def finish_together(n):
        if n == 3:
            executor.futures[1].set_exception(OSError())
        return n in (0, 3)

    executor = Manual(finish_together)
    with pytest.raises(dqd.SweepError) as caught:
        dqd.sweep(lambda x: x, {"x": range(4)}, executor=executor)
    np.testing.assert_array_equal(caught.value.partial, [0, np.nan, np.nan, 3])


def test_large_chunks_wait_for_the_first_point(press_ctrl_c):
    executor = Manual(lambda n: n == 0 and press_ctrl_c())
    with pytest.raises(KeyboardInterrupt) as caught:
        dqd.sweep(lambda x: x, {"x": range(100)}, executor=executor, chunk_size=25)
    assert (len(executor.futures), caught.value.partial) == (1, None)


def test_a_function_may_change_its_arguments():
    def doubling(x):
        x *= 2
        return x * (1 / (x.item() - 6))

    with pytest.raises(dqd.SweepError) as caught:
        dqd.sweep(doubling, {"x": [1, 2, 3]})
    assert caught.value.parameters["x"].tolist() == [3]
    assert caught.value.partial.x.values.tolist() == [1, 2, 3]


def test_nothing_waits_in_a_pools_queue():
    started = []

    def slow_failure(x):
        started.append(x)
        time.sleep(0.01)
        raise OSError

    with ThreadPoolExecutor(1) as pool, pytest.raises(dqd.SweepError):
        dqd.sweep(slow_failure, {"x": range(60)}, executor=pool)
    assert len(started) == 1


def test_ctrl_c_cancels_pending_chunks_and_keeps_finished_ones(press_ctrl_c):
    def runs(n):
        if n == 9:
            press_ctrl_c()
        return n in (0, 4, 7)

    executor = Manual(runs)
    with pytest.raises(KeyboardInterrupt) as caught:
        dqd.sweep(lambda x: 2 * x, {"x": range(10)}, executor=executor)
    assert caught.value.partial.dropna("x").to_series().to_dict() == {0: 0, 4: 8, 7: 14}
    assert sum(future.cancelled() for future in executor.futures) == 7
    assert "partial" in caught.value.__notes__[0]


@pytest.mark.parametrize("executor", [None, Manual(lambda n: True)])
def test_ctrl_c_inside_the_function(executor):
    def interrupted(x):
        if x == 2:
            raise KeyboardInterrupt
        return x > 0

    with pytest.raises(KeyboardInterrupt) as caught:
        dqd.sweep(interrupted, {"x": range(4)}, executor=executor)
    np.testing.assert_array_equal(caught.value.partial, [0, 1, np.nan, np.nan])


@pytest.mark.parametrize(
    ("error", "how", "shape"),
    [(MemoryError, {}, (1, 9000)), (ValueError, {"dims": {"k": [1, 2]}}, (130, 9000))],
)
def test_a_sweep_that_cannot_succeed_ends_at_its_first_point(error, how, shape):
    executor = Manual(lambda n: True)
    with dqd.limits(memory=1e8 if how else 1e6), pytest.raises(error) as caught:
        dqd.sweep(lambda x: x[:, None] + np.ones(9000), {"x": range(130)}, executor=executor, **how)
    assert len(executor.futures) == 1
    assert caught.value.partial.shape == shape
    assert (caught.value.partial.sel(x=0) == 1).all()


def test_ctrl_c_stops_the_chunks_that_run_on_threads(press_ctrl_c):
    ended = []

    def endless(x):
        press_ctrl_c()
        for _ in range(1000):
            time.sleep(0.01)
            dqd.outcomes(dqd.Device(rabi=[1, 2]), dqd.rabi("left", 1), method="mesolve")
        ended.append(x)

    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(1) as pool:
        dqd.sweep(endless, {"x": [1]}, executor=pool)
    assert not ended


@pytest.mark.parametrize("executor", [None, Manual(lambda n: True)])
def test_a_long_sweep_says_so_early(executor, monkeypatch):
    monkeypatch.setattr(progress, "TRIAL", 1.5)
    calls = []

    def slow(x, seconds):
        calls.append(x)
        clock[0] += seconds if len(calls) > 1 else 100
        return x

    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    how = {"grid": {"x": range(6400)}, "executor": executor, "progress_bar": False}
    dqd.sweep(partial(slow, seconds=0.9 * progress.PATIENCE / 64), **how)
    calls.clear()
    # The tests turn this warning into an error.
    with pytest.raises(dqd.CostWarning, match="sweep will take 4 minutes or more"):
        dqd.sweep(partial(slow, seconds=4), **how)
    assert len(calls) == 2


def test_the_chunks_in_flight_fit_the_limit(press_ctrl_c):
    def runs(n):
        if n == 30:
            press_ctrl_c()
        return n == 0

    executor = Manual(runs)
    with dqd.limits(memory=60 * 8000), pytest.raises(KeyboardInterrupt):
        dqd.sweep(lambda x: x[:, None] + np.ones(1000), {"x": range(60)}, executor=executor)
    assert len(executor.futures) == 1 + 30


@pytest.mark.parametrize("chunk_size", [1, 100])
@pytest.mark.parametrize("tlist", [lambda x: [0, 1e-9 * x.max()], lambda x: range(x.min())])
def test_times_that_depend_on_the_chunk_are_refused(tlist, chunk_size):
    def history(x):
        return dqd.solve(dqd.Device(rabi=x), dqd.rabi("left", 9), tlist(x), "uu")

    with pytest.raises(dqd.SweepError, match=r"same times for every chunk.*dims") as caught:
        dqd.sweep(history, {"x": [2, 3, 4]}, chunk_size=chunk_size)
    assert caught.value.partial.time.values.tolist() == list(tlist(np.array(2)))


def test_labels_of_ones_own_allow_such_times():
    def history(x):
        return dqd.solve(dqd.Device(rabi=x), dqd.rabi("left", 9), [0, np.pi / x.item()], "uu")

    data = dqd.sweep(history, {"x": [1, 2]}, dims={"turns": [0, 0.5], "state": dqd.LABELS})
    assert_close(data.sel(turns=0.5, state="D↓D↑"), 1, 1e-14)


def test_a_result_with_batch_axes_of_its_own():
    def history(time):
        return dqd.solve(dqd.Device(rabi=1, T2=[3, 4]), dqd.rabi("left", time[:, None]), [0, 1, 2])

    data = dqd.sweep(history, {"time": [1, 2]})
    assert data.sizes == {"time": 2, "axis_0": 2, "time_": 3, "state": 36}


@pytest.mark.parametrize("chunk_size", [1, 100])
def test_masked_values_become_nan(chunk_size):
    grid = {"x": [1, -5, 2]}
    logs = dqd.sweep(lambda x: np.ma.log(x), grid, chunk_size=chunk_size)
    np.testing.assert_array_equal(logs, [0, np.nan, np.log(2)])
    whole = dqd.sweep(lambda x: np.ma.masked_less(x, 0), grid, chunk_size=chunk_size)
    np.testing.assert_array_equal(whole, [1, np.nan, 2])


def test_a_failure_keeps_complex_values_whole():
    with pytest.raises(dqd.SweepError) as caught:
        dqd.sweep(lambda x: np.array([1j / x.item()]), {"x": [1, 2, 0]})
    np.testing.assert_array_equal(caught.value.partial, [1j, 0.5j, np.nan])


def test_the_type_grows_with_the_values():
    values = [True, 2, 2.5, 1j, 0.25]
    data = dqd.sweep(lambda x: np.array([values[x.item()]]), {"x": range(5)})
    assert data.values.tolist() == values
    with dqd.limits(memory=50), pytest.raises(MemoryError) as caught:
        dqd.sweep(lambda x: np.array([values[x.item()]]), {"x": range(5)})
    np.testing.assert_array_equal(caught.value.partial, [1, 2, 2.5, np.nan, np.nan])


@pytest.mark.parametrize("library", ["astropy.units", "pint"])
def test_units_are_not_dropped_in_silence(library):
    quantity = pytest.importorskip(library).Quantity
    with pytest.warns(UserWarning, match="dropped") as caught:
        data = dqd.sweep(
            lambda x: quantity(np.stack([x, -x], axis=-1), "mT"),
            {"x": quantity([1, 2, 3], "ns")},
            dims={"y": quantity([4, 5], "K")},
        )
    names = [str(warning.message).split(" has")[0] for warning in caught]
    assert names == ["grid['x']", "dims['y']", "the value that function returns"]
    assert data.sel(x=3, y=5) == -3
    with (
        pytest.warns(UserWarning, match="dropped"),
        pytest.raises(dqd.SweepError, match="one unit"),
    ):
        dqd.sweep(lambda x: quantity(x, "ns" if x < 2 else "us"), {"x": [1, 2]})


def test_progress_shows_on_long_runs_only(capsys, monkeypatch):
    dqd.sweep(threads, {"x": range(5)})
    assert not capsys.readouterr().out
    monkeypatch.setattr(sweeps, "_QUIET_SECONDS", 0)
    dqd.sweep(threads, {"x": range(5)}, progress_bar=False)
    assert not capsys.readouterr().out
    dqd.sweep(threads, {"x": range(5)})
    assert "100.0%" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"grid": {}}, "grid"),
        ({"grid": {"T2": [[1]], "angle": [1]}}, "T2.*one-dimensional"),
        ({"grid": {"T2": [], "angle": [1]}}, "T2.*empty"),
        ({"executor": 4}, "executor"),
        ({"function": None}, "function"),
        ({"function": lambda T2, angle: np.ones(3)}, "chunk's shape"),
        ({"function": lambda x: (x, x), "grid": {"x": range(128)}}, "np.stack"),
        ({"function": lambda x: np.ones(4), "grid": {"x": range(256)}}, "chunk's shape"),
        ({"function": lambda T2, angle: populations(1, 1)}, "chunk's shape"),
        ({"function": lambda x: np.ones((1, x.item())), "grid": {"x": [2, 1]}}, "ends alike"),
        ({"dims": {"a": [1, 2]}}, "dims"),
        ({"function": pytest.fail, "dims": {"a": [(0, 1), (1, 0)]}}, r"dims\['a'\].*flat list"),
        ({"function": pytest.fail, "dims": {"a": [0, (1, 0)]}}, r"dims\['a'\].*flat list"),
        ({"function": pytest.fail, "dims": {"a": "wxyz"}}, r"dims\['a'\].*flat list"),
        ({"function": pytest.fail, "dims": {"a": {1, 2, 3, 4}}}, r"dims\['a'\].*flat list"),
        ({"grid": {"T2": np.ma.log([0, 2]), "angle": [1]}}, "T2.*masked"),
        ({"grid": dict.fromkeys("abcd", range(10**4))}, "over the limit"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises((TypeError, ValueError, MemoryError, dqd.SweepError), match=words):
        dqd.sweep(**{"function": experiment, "grid": GRID} | arguments)
