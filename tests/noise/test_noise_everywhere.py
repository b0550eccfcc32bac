"""Noise reaches every method and every function, repeats exactly, and is smooth."""

import inspect
import pickle
import subprocess
import sys

import numpy as np
import pytest
import qutip
import threadpoolctl
from common import assert_close, random_control, random_device, random_experiment, random_state

import qutip_dqd as dqd
from qutip_dqd import spectra

PINK = spectra.PowerLaw(0.02, low=1e-4)
STEPS = [dqd.Pulse("left", angle=1), dqd.Wait(0.5), dqd.Pulse("right", angle=2)]
few_runs = pytest.mark.filterwarnings("ignore::qutip_dqd.SamplingWarning")


@few_runs
@pytest.mark.parametrize(("seed", "rwa"), [(0, True), (1, True), (2, False)])
def test_mesolve_runs_the_same_draws(seed, rwa):
    rng = np.random.default_rng(seed)
    noise = dqd.Noise(
        offset=dqd.Pair(
            spectra.Lorentzian(0.2, 30), spectra.Static(0.2) + spectra.Lorentzian(0.1, 9)
        ),
        exchange=spectra.Lorentzian(0.1, 30),
        drive=spectra.Lorentzian(0.1, 30),
        correlation=0.5,
        runs=3,
    )
    device = random_device(rng, noise=noise, T2_star=20)
    steps = [*random_control(rng, two_carriers=rwa), dqd.Wait(0.3), dqd.Release()]
    times, state = dqd.esr_time(device, steps) * np.array([1.3, 0.2, 0.6, 0.99]), random_state(rng)
    fast, slow = (
        dqd.solve(device, steps, times, state, method=m, rwa=rwa) for m in (None, "mesolve")
    )
    assert_close(fast.blocks, slow.blocks, 1e-8)
    quiet = dqd.solve(device.replace(noise=None, T2_star=None), steps, times, state, rwa=rwa)
    assert abs(fast.blocks - quiet.blocks).max() > 1e-3


@pytest.mark.slow
@few_runs
@pytest.mark.parametrize("rwa", [True, False])
def test_tones_on_the_kernel_agree_with_floquet(rwa, monkeypatch):
    noise = dqd.Noise(offset=PINK, drive=spectra.Static(0.1), runs=4)
    device = dqd.Device(rabi=2, larmor=dqd.Pair(9, 12), crosstalk=0.4, T1=20, noise=noise)
    second = dqd.Pulse("right" if rwa else "left", duration=1, phase=1)
    steps = [dqd.Wait(0.3), dqd.Simultaneous(dqd.Pulse("left", duration=1.5), second)]
    expected = dqd.solve(device, steps, [0.9, 1.8], rwa=rwa).spins
    monkeypatch.setattr("qutip_dqd._kernel.choice.LOAD_FROM_SECONDS", 0)
    assert_close(dqd.solve(device, steps, [0.9, 1.8], rwa=rwa).spins, expected, 1e-10)


@few_runs
@pytest.mark.parametrize("seed", range(8))
def test_vanishing_noise_changes_nothing(seed):
    device, steps, times, state = random_experiment(seed)
    steps = random_control(np.random.default_rng(seed))[:seed] + steps[seed % 2 :]
    tiny = spectra.PowerLaw(1e-24, low=1e-3) + spectra.Static(1e-12)
    noise = dqd.Noise(offset=tiny, drive=tiny, exchange=tiny, correlation=seed % 3 / 2, runs=2)
    for own in (steps, [dqd.Rotation("both", 1), dqd.Wait(1)]):
        quiet, noisy = (
            dqd.solve(device.replace(noise=n), own, times, state) for n in (None, noise)
        )
        assert_close(noisy.blocks, quiet.blocks, 1e-9)


#: What each function that takes a device is asked, and what of its answer must feel the noise.
USES = {
    "solve": lambda d: dqd.solve(d, STEPS, [1], e_ops=[dqd.projector("D↑D↓")]).expect[0],
    "outcomes": lambda d: dqd.outcomes(d, STEPS),
    "probability": lambda d: dqd.probability(d, STEPS, "singlet"),
    "spin_state": lambda d: dqd.spin_state(d, STEPS),
    "propagator": lambda d: dqd.propagator(d, STEPS),
    "gate_fidelity": lambda d: dqd.gate_fidelity(d, STEPS[1:2], "identity"),
    "chsh": dqd.chsh,
    "classical_bound": dqd.classical_bound,
    "witness": dqd.witness,
    "sample": lambda d: dqd.sample(d, [*STEPS, dqd.Release()], 10**4, seed=0).counts,
    "compare": lambda d: dqd.compare(d, STEPS, [1], mesolve=False).results["floquet"].spins,
    "entanglement_lifetime": dqd.entanglement_lifetime,
    "coherence_time": dqd.coherence_time,
    "error_budget": lambda d: sum(dqd.error_budget(d, STEPS[1:2], "identity").values()),
}
REFUSE = {"build": lambda d: dqd.build(d, STEPS)}
#: Noise cannot change these: they give times, or belong to the noise-free evolution.
UNTOUCHED = {"esr_time", "time_grid", "filter_function", "mean_detection_time"}
UNTOUCHED |= {"detection_time_cdf", "detection_time_pdf"}
#: Those that make steps, or that are held to noise by their own tests.
ELSEWHERE = {"cz", "circuit", "z_corrections", "gate_gradient", "optimize", "records"}


def test_no_function_that_takes_a_device_is_forgotten():
    functions = {name for name in dqd.__all__ if inspect.isfunction(getattr(dqd, name))}
    takers = {
        name for name in functions if "device" in inspect.signature(getattr(dqd, name)).parameters
    }
    assert takers - ELSEWHERE == {*USES, *REFUSE, *UNTOUCHED}


@few_runs
@pytest.mark.parametrize("name", [*USES, *REFUSE])
def test_every_function_honours_noise_or_refuses_it(name):
    fields = {"larmor": 30, "T1": 50, "polarization": 0.5, "tunnel_rate": 1, "exit_rate": 1}
    quiet = dqd.Device(rabi=3, **fields)
    device = quiet.replace(noise=dqd.Noise(offset=PINK.replace(level=0.2), runs=32))
    if name in REFUSE:
        with pytest.raises(ValueError, match="noise=None"):
            REFUSE[name](device)
    else:
        assert np.abs(USES[name](device) - USES[name](quiet)).max() > 1e-3
        silent = quiet.replace(noise=dqd.Noise(offset=PINK.replace(level=0)))
        assert_close(USES[name](silent), USES[name](quiet), 1e-9)


def test_a_member_of_a_batch_is_what_it_is_alone_on_any_number_of_threads():
    def device(level, correlation, seed):
        noise = dqd.Noise(offset=PINK.replace(level=level), correlation=correlation, seed=seed)
        return dqd.Device(rabi=4, noise=noise)

    states = np.array([random_state(np.random.default_rng(k)) for k in (0, 1)])
    batch, times = device([[0.002], [0.02]], [[0], [0.5]], [[1], [2]]), [0.2, 0.6, 2]
    results = []
    for threads in (1, 3):
        with dqd.limits(threads=threads):
            results.append(dqd.solve(batch, STEPS, times, states))
    assert np.array_equal(results[0].spins, results[1].spins)
    saved = pickle.loads(pickle.dumps(dqd.solve(batch, STEPS, times, states)))
    for row, member in enumerate([device(0.002, 0, 1), device(0.02, 0.5, 2)]):
        alone = dqd.solve(member, STEPS, times, states[1]).spins
        assert_close(results[0].spins[row, 1], alone, 1e-11)
        assert_close(saved[row, 1].spins, alone, 1e-11)


def test_blas_threads_change_no_digit_and_are_given_back():
    device, steps = (
        dqd.Device(rabi=1, noise=dqd.Noise(offset=PINK)),
        dqd.cpmg("left", 100, 100, ideal=True) * 2,
    )
    found = []
    for threads in (1, 2):
        with threadpoolctl.threadpool_limits(threads):
            before = threadpoolctl.threadpool_info()
            found.append(dqd.outcomes(device, steps, "uu"))
            assert all(p in threadpoolctl.threadpool_info() for p in before)
    assert np.array_equal(*found)


def test_an_output_depends_on_no_other_and_joins_up():
    device = dqd.Device(rabi=4, noise=dqd.Noise(offset=PINK))
    end = dqd.esr_time(device, STEPS)
    edges = np.array([0.25, 0.75, end])
    times = np.concatenate([edges, np.nextafter(edges, 0), np.nextafter(edges, 9), [0, 0.1]])
    spins = dqd.solve(device, STEPS, times).spins
    assert_close(spins[3:9], np.tile(spins[:3], (2, 1, 1)), 1e-7)
    assert_close(dqd.solve(device, STEPS, [0.1]).spins[0], spins[-1], 1e-9)
    assert_close(dqd.spin_state(device, STEPS), spins[2], 1e-9)
    assert_close(dqd.outcomes(device, STEPS), spins[2].diagonal(), 1e-9)
    assert np.linalg.eigvalsh(spins).min() > -1e-12
    assert qutip.Qobj(dqd.as_qobj(dqd.propagator(device, STEPS))).istp


def test_the_shortest_times_are_finite():
    noise = dqd.Noise(
        offset=spectra.PowerLaw(1e3, 0, low=0), drive=spectra.PowerLaw(1e-12, 0, low=0)
    )
    steps = [dqd.Pulse("left", duration=1e-200), dqd.Pulse("left", angle=1)]
    result = dqd.solve(dqd.Device(rabi=1e8, noise=noise), steps, [5e-324, 1e-200, 2e-200], "uu")
    assert_close(result.population("uu"), 1, 1e-12)


def test_results_are_smooth_where_slices_and_runs_come_and_go():
    def flipped(rabi):
        device = dqd.Device(rabi=rabi, noise=dqd.Noise(offset=spectra.Lorentzian(0.2, 3)))
        return dqd.probability(device, dqd.rabi("left", 3), "d*", "uu")

    assert np.abs(np.diff(flipped(np.linspace(1, 1.3, 61)), 3)).max() < 1.5e-4
    base, near, far = flipped(1.2 + np.array([0, 1e-8, 1e-5]))
    assert (near - base) / 1e-8 == pytest.approx((far - base) / 1e-5, rel=1e-3)


def test_the_standard_error_is_the_scatter_between_seeds():
    device = dqd.Device(rabi=4, noise=dqd.Noise(offset=PINK, runs=512, seed=np.arange(24)))
    result = dqd.solve(device, STEPS, [1.25])
    scatter = (result.population("ud") + result.population("du")).std()
    assert scatter < result.stats["standard error"] < 4 * scatter


@pytest.mark.parametrize("runs", [1, 16])
def test_a_poor_mean_warns(runs):
    device = dqd.Device(rabi=1, noise=dqd.Noise(offset=PINK, runs=runs))
    with pytest.warns(dqd.SamplingWarning, match=f"from {runs} runs"):
        dqd.outcomes(device, STEPS)
    weak = device.replace(noise=device.noise.replace(offset=PINK.replace(level=1e-7)))
    with pytest.warns(dqd.SamplingWarning):
        dqd.gate_fidelity(weak, STEPS, "identity")


def test_noise_that_cannot_be_resolved_warns():
    device = dqd.Device(
        rabi=1, noise=dqd.Noise(offset=spectra.PowerLaw(0.01, 3, low=1e-7), runs=512)
    )
    with (
        pytest.warns(dqd.SamplingWarning, match="standard error"),
        pytest.warns(dqd.SamplingWarning, match="whatever the runs"),
    ):
        dqd.outcomes(device, [*dqd.cpmg("left", 20, 8, ideal=True)] * 2, "uu")


@few_runs
def test_equal_spins_do_not_share_their_draws():
    device = dqd.Device(rabi=1, noise=dqd.Noise(offset=spectra.Static(1), runs=1))
    assert dqd.probability(device, [dqd.Pulse("both", angle=3)], "singlet") < 0.999


@pytest.mark.slow
def test_a_small_request_loads_no_numba():
    script = """
import sys, qutip_dqd as dqd
assert "scipy.stats" not in sys.modules
noise = dqd.Noise(offset=dqd.spectra.PowerLaw(0.1, low=1e-6))
dqd.outcomes(dqd.Device(rabi=1, noise=noise), dqd.hahn_echo("left", 4, ideal=True), "uu")
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_plot_of_a_filter_function():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    device, steps = dqd.Device(rabi=1), dqd.cpmg("left", 4, 16, ideal=True)
    fig, ax = dqd.plot.filter_function(device, steps, label="16 $", device_unit="µs")
    f, values = ax.lines[0].get_data()
    assert (f[values.argmax()], "MHz" in ax.get_xlabel()) == (pytest.approx(2, abs=0.02), True)
    fig.canvas.draw()
    pyplot.close(fig)
    with pytest.raises(ValueError, match="do not feel"):
        dqd.plot.filter_function(device, steps, source="exchange")
