"""Labelled sweeps, here and on executors."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from common import assert_close

import qutip_dqd as dqd
from qutip_dqd._support import resources
from qutip_dqd._uses import sweeps

xarray = pytest.importorskip("xarray")
GRID = {"T2": [2, 5, 10, 50, np.inf], "angle": np.linspace(0, 3, 7)}


def experiment(T2, angle, call=dqd.outcomes):
    return call(dqd.Device(rabi=1, T2=T2), [dqd.Pulse("left", angle=angle)])


def populations(T2, angle):
    return experiment(T2, angle, partial(dqd.solve, tlist=[0, 0.5, 2]))


def failing(T2, angle):
    return experiment(np.where(T2 == 50, -1, T2), angle)


def threads(x):
    return np.full(x.shape, resources.thread_count())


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


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, spawned])
def test_executors(pool):
    with pool() as executor:
        data = dqd.sweep(experiment, GRID, executor=executor)
        assert (dqd.sweep(threads, {"x": [1, 2]}, executor=executor) == 1).all()
        with pytest.raises(dqd.SweepError, match=r"T2 = \[50.0\], angle = \[0.0\].*T2 must be"):
            dqd.sweep(failing, GRID, executor=executor)
    xarray.testing.assert_identical(data, dqd.sweep(experiment, GRID))


def blas_threads(x):
    import threadpoolctl

    return np.full(x.shape, max(pool["num_threads"] for pool in threadpoolctl.threadpool_info()))


def test_blas_gets_one_thread_in_a_process_pool(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with spawned() as executor:
        assert (dqd.sweep(blas_threads, {"x": [1, 2]}, executor=executor) == 1).all()


def test_a_dask_worker_dies_mid_sweep(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "died"

    def fatal_once(T2, angle):
        if T2.item() == 10 and angle.item() == 1.5 and not marker.exists():
            marker.touch()
            os._exit(1)
        return dqd.outcomes(dqd.Device(rabi=1, T2=T2), [dqd.Pulse("left", angle=angle)])

    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
        local_directory=tmp_path, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )  # fmt: skip
    with cluster, distributed.Client(cluster) as client:
        data = dqd.sweep(fatal_once, GRID, executor=client)
        with pytest.raises(dqd.SweepError, match=r"x = \[0\].*ZeroDivisionError"):
            dqd.sweep(lambda x: x / (1 / x.item()), {"x": [1, 0]}, executor=client)
    assert marker.exists()
    xarray.testing.assert_identical(data, dqd.sweep(experiment, GRID))


def test_a_failure_keeps_what_was_done():
    with pytest.raises(dqd.SweepError) as caught:
        dqd.sweep(failing, GRID)
    assert isinstance(caught.value.__cause__, ValueError)
    assert caught.value.parameters["T2"].tolist() == [50]
    assert_close(caught.value.partial[:3], dqd.sweep(experiment, GRID)[:3], 0)
    assert caught.value.partial[3:].isnull().all()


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
        ({"dims": {"a": [1, 2]}}, "dims"),
        ({"grid": dict.fromkeys("abcd", range(10**4))}, "over the limit"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises((TypeError, ValueError, MemoryError, dqd.SweepError), match=words):
        dqd.sweep(**{"function": experiment, "grid": GRID} | arguments)
