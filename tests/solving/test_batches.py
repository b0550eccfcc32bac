"""A batch equals its members solved one by one, however its axes are laid out and cut."""

import tracemalloc

import numpy as np
import pytest
from common import assert_close, random_state

import qutip_dqd as dqd
from qutip_dqd._pair import compiled
from qutip_dqd._support import resources

RANGES = {
    "rabi": (0.5, 2), "larmor": (20, 30), "crosstalk": (0, 0.3), "offset": (-9, 9), "T1": (30, 60),
    "T2": (2, 10), "T1_channel": (9, 20), "T2_channel": (1, 4), "polarization": (0, 1),
    "tunnel_rate": (0.5, 2), "exit_rate": (0.5, 2), "travel_time": (0, 1),
    "readout_error_up": (0, 0.2), "readout_error_down": (0, 0.2),
}  # fmt: skip
STEP_RANGES = {
    "angle": (-4, 4), "phase": (0, 6), "detuning": (-1, 1), "wait": (0, 2), "exchange": (0, 2),
    "last_angle": (-30, 30), "last_phase": (0, 6), "amplitude": (0.5, 1.5),
    "right_larmor": (20, 30),
}  # fmt: skip


def experiment(v, decoherence):
    fields = {name: v[name] for name in RANGES} | {
        "larmor": dqd.Pair(v["larmor"], v["right_larmor"])
    }
    return dqd.Device(decoherence=decoherence, **fields), [
        dqd.Pulse("left", angle=v["angle"], phase=v["phase"], detuning=v["detuning"]),
        dqd.Wait(v["wait"], exchange=v["exchange"]),
        dqd.Pulse(
            "right", angle=v["last_angle"], phase=v["last_phase"], amplitude=v["amplitude"],
            envelope=[0.5, 1],
        ),
        dqd.Release(),
    ]  # fmt: skip


def check_members(shapes, rwa, seed, method=None):
    rng = np.random.default_rng(seed)
    values = {
        k: rng.uniform(*bounds, shapes.get(k)) for k, bounds in (RANGES | STEP_RANGES).items()
    }
    values["exchange"] *= seed % 3 > 0
    decoherence, state = ("uniform", "local")[seed % 2], random_state(rng)
    shape, tlist = np.broadcast_shapes(*shapes.values()), [0.3, 9, 2, 4.5, 60]

    def everything(numbers):
        arguments, how = experiment(numbers, decoherence), {"rwa": rwa, "method": method}
        result = dqd.solve(*arguments, tlist, state, **how)
        arrays = [function(*arguments, state, **how) for function in (dqd.outcomes, dqd.spin_state)]
        return result, [*arrays, result.populations, result.spins, dqd.esr_time(*arguments)]

    result, arrays = everything(values)
    for index in [*map(tuple, rng.integers(shape, size=(3, len(shape)))), (-1,) * len(shape)]:
        single, expected = everything(
            {k: np.broadcast_to(v, shape)[index] for k, v in values.items()}
        )
        assert_close(result[index].blocks, single.blocks, 1e-11)
        for array, value in zip(arrays, expected, strict=True):
            assert array.shape == shape + np.shape(value)
            assert_close(array[index], value, 1e-11)


@pytest.mark.parametrize("rwa", [True, False])
@pytest.mark.parametrize("name", [*RANGES, *STEP_RANGES])
def test_each_number_may_be_an_array(name, rwa):
    check_members({name: (30,)}, rwa, seed=len(name))


def check_random_layout(seed, rwa):
    rng = np.random.default_rng(seed)
    layouts = [(17, 1, 1), (2, 1), (18,), (17, 1, 18), (2, 18), (1, 1, 1)]
    names = rng.choice([*RANGES, *STEP_RANGES, *STEP_RANGES], 3, replace=False)
    check_members({name: layouts[rng.integers(6)] for name in names}, rwa, seed)


@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize("seed", range(20))
def test_random_layouts(seed):
    check_random_layout(seed, rwa=True)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_random_layouts_without_the_rwa(seed):
    check_random_layout(seed, rwa=False)


@pytest.mark.parametrize(
    ("shapes", "rwa"),
    [
        ({"angle": (40, 1), "last_angle": (50,)}, False),
        ({"angle": (130,), "last_angle": (140, 1)}, True),
        ({"T2": (9000,), "offset": (9000,)}, True),
        ({"angle": (9000,), "last_angle": (9000,)}, True),
        ({"T1": (300,)}, False),
    ],
)
def test_batches_of_several_tiles(shapes, rwa):
    check_members(shapes, rwa, seed=3)


def test_a_batch_through_mesolve():
    check_members({"rabi": (2, 1), "phase": (2,)}, True, seed=1, method="mesolve")


def test_a_large_angle_map_matches_the_closed_form():
    theta = np.linspace(-np.pi, np.pi, 700)
    device = dqd.Device(rabi=1, tunnel_rate=1, exit_rate=1)
    probabilities = dqd.outcomes(device, dqd.turnstile(theta[:, None], theta))
    assert_close(probabilities[..., 1], (1 + np.cos(theta[:, None] - theta)) / 4, 1e-14)
    assert probabilities.min() >= 0


@pytest.mark.usefixtures("each_engine")
def test_a_stiff_member_disturbs_no_other():
    T2 = np.linspace(5, 50, 100)
    T2[7] = 1e-30
    steps = [dqd.Pulse("left", angle=np.where(np.arange(100) < 50, 1.0, 70.0))]
    batch = dqd.outcomes(dqd.Device(rabi=1, T2=T2), steps, "uu")
    assert_close(batch[7], [1, 0, 0, 0], 1e-15)
    for index in (0, 99):
        alone = [dqd.Pulse("left", angle=steps[0].angle[index])]
        assert_close(
            batch[index], dqd.outcomes(dqd.Device(rabi=1, T2=T2[index]), alone, "uu"), 1e-13
        )


def test_states_may_be_a_batch():
    device, steps = dqd.Device(rabi=1, T2=[3, 9, 27]), dqd.turnstile(1, 2)[:2]
    halfway = dqd.spin_state(device, steps[:1])
    assert_close(dqd.outcomes(device, steps[1:], halfway), dqd.outcomes(device, steps), 1e-14)


def test_the_thread_count_does_not_change_results():
    device = dqd.Device(rabi=1, T2=np.linspace(1, 50, 20_000))
    runs = []
    for threads in (1, 3):
        with dqd.limits(threads=threads):
            assert resources.thread_count() == threads
            runs.append(dqd.outcomes(device, dqd.rabi("left", 2)))
    assert np.array_equal(*runs)


@pytest.mark.parametrize("layout", ["devices", "map"])
def test_working_memory_is_bounded(layout):
    axis = np.linspace(1, 5, 400_000 if layout == "devices" else 1500)
    device = dqd.Device(rabi=1, T2=axis if layout == "devices" else 5)
    steps = dqd.turnstile(*((1, 2) if layout == "devices" else (axis[:, None], axis)))[:2]
    compiled.load()
    tracemalloc.start()
    with dqd.limits(threads=1):
        size = dqd.outcomes(device, steps).nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - size < 30e6


@pytest.mark.parametrize("call", [dqd.outcomes, lambda *a: dqd.solve(*a, [40]).populations])
@pytest.mark.parametrize("layout", ["samples", "steps", "simultaneous"])
def test_working_memory_does_not_grow_with_the_protocol(layout, call):
    shaped = dqd.Pulse("left", angle=1, envelope=dqd.gaussian(samples=2000))
    steps = {
        "samples": [shaped],
        "steps": [dqd.Pulse("left", angle=0.01), dqd.Pulse("right", angle=0.02)] * 1000,
        "simultaneous": [dqd.Simultaneous(shaped, dqd.Wait(1, exchange=1, envelope=[1, 2]))],
    }[layout]
    device = dqd.Device(rabi=np.linspace(1, 2, 4000), T2=9)
    compiled.load()
    tracemalloc.start()
    with dqd.limits(threads=1):
        call(device, steps)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # One number for each member and piece would be 64 MB.
    assert peak < 45e6


def test_output_times_of_several_tiles():
    tlist = np.linspace(0, 9, 40_000)
    result = dqd.solve(dqd.Device(rabi=1), dqd.rabi("left", 9), tlist, "uu")
    assert_close(result.population("DdDu"), np.sin(tlist / 2) ** 2, 1e-13)


def test_outputs_on_and_beside_the_edges_between_samples():
    samples, edges = np.linspace(0.2, 1, 1000), 0.01 + 0.7 * np.linspace(0, 1, 1001)
    steps = [dqd.Wait(0.01), dqd.Pulse("left", duration=0.7, envelope=samples)]
    # One sample's end and the next one's start are rounded differently, which once leaves a gap.
    tlist = np.ravel([edges + k * np.spacing(edges) for k in (-1, 0, 1)])
    flipped = dqd.solve(dqd.Device(rabi=1), steps, tlist, "uu").population("DdDu")
    angles = np.interp(tlist, edges, np.append(0, np.cumsum(samples * np.diff(edges))))
    assert_close(flipped, np.sin(angles / 2) ** 2, 1e-13)


@pytest.mark.parametrize("call", [dqd.esr_time, dqd.spin_state])
@pytest.mark.slow
def test_memory_does_not_grow_with_steps_that_all_differ(call):
    rabi, angles = np.linspace(1, 2, 16_000), np.linspace(1, 2, 500)
    device, steps = dqd.Device(rabi=rabi), [dqd.Pulse("left", angle=angle) for angle in angles]
    alone = call(dqd.Device(rabi=rabi[-1]), steps)
    call(device, steps[:2])  # This loads the kernel.
    tracemalloc.start()
    with dqd.limits(threads=1):
        batch = call(device, steps)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # A duration and a drive for each step and member would take 128 MB.
    assert peak < 64e6
    assert_close(batch[-1], alone, 1e-10)
