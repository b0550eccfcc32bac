"""Small inputs on which spin simulations commonly go wrong, for every method."""

import multiprocessing
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import qutip
from common import METHODS, assert_close, method_id, random_experiment

import qutip_dqd as dqd

every_method = pytest.mark.parametrize("how", METHODS, ids=method_id)
DEVICE = dqd.Device(
    rabi=1, larmor=15, T1=40, T2=9, T1_channel=7, crosstalk=0.1, offset=0.2, tunnel_rate=2,
    exit_rate=3, travel_time=0.3,
)  # fmt: skip
STEPS = dqd.turnstile(1.2, 0.5)


@every_method
def test_a_short_pulse_after_a_long_wait_is_not_stepped_over(how):
    device = dqd.Device(rabi=np.pi * 1e9, larmor=2 * np.pi * 1e11)
    steps = [dqd.Wait(1e-5), dqd.Pulse("left", duration=1e-9)]
    assert dqd.solve(device, steps, [0, 2e-5], "uu", **how).population("DdDu")[-1] > 1 - 1e-5


def test_a_short_pulse_is_not_stepped_over_in_users_mesolve():
    m = dqd.build(
        dqd.Device(rabi=np.pi * 1e9), [dqd.Wait(1e-5), dqd.Pulse("left", duration=1e-9)], "uu"
    )
    rho = qutip.mesolve(m.H, m.rho0, [0, 1.1e-5], m.c_ops, options=m.options).final_state
    assert_close(qutip.expect(dqd.projector("DdDu"), rho), 1, 1e-6)


@every_method
def test_the_number_of_output_times_does_not_matter(how):
    runs = [dqd.solve(DEVICE, STEPS, np.linspace(0, 3, n), **how) for n in (2, 267, 268, 800)]
    assert_close([run.blocks[-1] for run in runs[1:]], [runs[0].blocks[-1]] * 3, 1e-10)


def test_a_pulse_late_on_the_carriers_clock_takes_few_steps():
    device, steps = dqd.Device(rabi=1, larmor=100), [dqd.Wait(1e6), dqd.Pulse("left", angle=40)]
    arguments = device, steps, [1e6 + 40], "uu"
    slow = dqd.solve(*arguments, method="mesolve", rwa=False, options={"nsteps": 50_000})
    assert_close(slow.spins, dqd.solve(*arguments, rwa=False).spins, 1e-7)


@pytest.mark.slow
def test_ten_thousand_carrier_cycles_with_default_options():
    device, steps = DEVICE.replace(larmor=2e4), [dqd.Pulse("left", angle=np.pi)]
    slow = dqd.spin_state(device, steps, method="mesolve", rwa=False)
    assert_close(slow, dqd.spin_state(device, steps, rwa=False), 1e-6)


@pytest.mark.parametrize("call", [lambda *a, **k: dqd.solve(*a, [0, 1e-3], **k), dqd.outcomes])
def test_a_hopeless_mesolve_warns_at_once(call):
    device = dqd.Device(rabi=1e6, larmor=2 * np.pi * 1e10)
    with warnings.catch_warnings():
        warnings.simplefilter("error", dqd.CostWarning)
        with pytest.raises(dqd.CostWarning, match=r"1e\+07 carrier cycles.*'floquet'"):
            call(device, [dqd.Pulse("left", duration=1e-3)], method="mesolve", rwa=False)


@every_method
@pytest.mark.parametrize("decoherence", ["uniform", "local"])
@pytest.mark.parametrize("exit_rate", [1e9, 2.0])
def test_stiff_transport(how, decoherence, exit_rate):
    device = dqd.Device(
        rabi=1, larmor=1e11, offset=1e7, T1=1, T1_channel=1, tunnel_rate=1e9, exit_rate=exit_rate,
        decoherence=decoherence,
    )  # fmt: skip
    result = dqd.solve(device, [dqd.Release()], [1.0], "dd", **how)
    down = exit_rate / (exit_rate + 1) * -np.expm1(-(exit_rate + 1))
    assert_close(result.population("XdXd"), down**2, 1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_stiffness_whose_fast_part_is_over_before_an_exit_opens(seed):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-3, 12, 4)
    device = dqd.Device(
        rabi=1e7, T1=1, T1_channel=2, polarization=0.5, decoherence=("uniform", "local")[seed % 2],
        tunnel_rate=dqd.Pair(1e9, rates[0]), exit_rate=dqd.Pair(1, rates[1]),
        travel_time=dqd.Pair(5e-8, 1 / rates[2]),
    )  # fmt: skip
    tlist, options = [1e-3, 1, 1e4], {"nsteps": 20_000}
    slow = dqd.solve(device, STEPS, tlist, method="mesolve", options=options)
    assert_close(slow.blocks, dqd.solve(device, STEPS, tlist).blocks, 1e-7)


@every_method
def test_stiff_dots_keep_the_slow_rate(how):
    device = dqd.Device(rabi=1, larmor=1e11, T1=1, T2=1e-12)
    result = dqd.solve(device, [dqd.Wait(1, exchange=1e-3)], [1.0], "dd", **how)
    assert_close(
        result.population("DdDd"), np.exp(-2), 1e-8 if how["method"] == "mesolve" else 1e-14
    )


def in_unit(unit):
    times = {
        name: getattr(DEVICE, name) * unit for name in ("T1", "T2", "T1_channel", "travel_time")
    }
    names = ("rabi", "larmor", "offset", "tunnel_rate", "exit_rate")
    device = DEVICE.replace(**times, **{name: getattr(DEVICE, name) / unit for name in names})
    return (
        device,
        [dqd.Wait(0.4 * unit, exchange=1 / unit), *STEPS],
        np.array([0, 1, 2.2, 4]) * unit,
    )


@every_method
@pytest.mark.parametrize("unit", [1e-15, 1e-9, 1e9, 1e15])
def test_the_unit_of_time_does_not_matter(how, unit):
    assert_close(
        dqd.solve(*in_unit(unit), **how).blocks, dqd.solve(*in_unit(1), **how).blocks, 1e-9
    )


def test_built_operators_keep_tiny_rates():
    device, steps, tlist = in_unit(1e15)
    m = dqd.build(device.replace(decoherence="local"), steps)
    rho = qutip.mesolve(m.H, m.rho0, tlist, m.c_ops, options=m.options).final_state
    expected = dqd.solve(device.replace(decoherence="local"), steps, tlist).final_state
    assert_close(rho.full(), expected.full(), 1e-6)


@every_method
def test_a_very_slow_decay_beside_a_drive(how):
    device = dqd.Device(rabi=1, larmor=10, T1=1e15)
    result = dqd.solve(device, [dqd.Wait(1e15)], [1e15, 2e15], "du", **how)
    assert_close(result.population("DdDu"), np.exp([-1, -2]), 1e-8)


@every_method
def test_rabi_is_an_angular_frequency(how):
    device = dqd.Device(rabi=2 * np.pi * 10e6, larmor=2 * np.pi * 5e9)
    assert dqd.outcomes(device, [dqd.Pulse("left", duration=50e-9)], "uu", **how)[2] > 1 - 1e-6


@every_method
@pytest.mark.parametrize("temperature", [0, 1e-320, 1e-6, 1.0, 1e6])
def test_idling_ends_in_the_thermal_state(how, temperature):
    device = dqd.Device.from_si(g_factor=2, B_z=1, B_x=1e-3, temperature=temperature, T1=1e-3)
    # 2 μB/kB = 1.3434276 K/T.
    up = 1.0 if temperature < 1e-3 else 1 / (1 + np.exp(-1.3434276 / temperature))
    final = dqd.solve(device, [], [0.1], "dd", **how).populations[0, :4]
    assert_close(final, np.kron([up, 1 - up], [up, 1 - up]), 1e-7)


@every_method
@pytest.mark.parametrize("decoherence", ["uniform", "local"])
def test_a_coherence_is_one_over_e_at_t2(how, decoherence):
    device = dqd.Device(rabi=1, larmor=10, T1=7, T2=3, decoherence=decoherence)
    result = dqd.solve(device, [], [3], np.array([1, 0, 1, 0]) / np.sqrt(2), **how)
    assert_close(result.spins[0, 0, 2], 0.5 / np.e, 1e-9)


@every_method
def test_output_times_are_taken_as_given(how):
    full = dqd.solve(DEVICE, STEPS, [0, 0.5, 1, 2, 5, 6], **how).blocks
    for tlist, rows in (
        ([0, 2, 1], [0, 3, 2]), ([0.5, 0.5], [1, 1]), ([5, 6], [4, 5]), ((5, 6), [4, 5]),
        (range(3), [0, 2, 3]), (np.array([6, 1]), [5, 2]),
    ):  # fmt: skip
        result = dqd.solve(DEVICE, STEPS, tlist, **how)
        assert result.times.tolist() == list(tlist)
        assert_close(result.blocks, full[rows], 1e-9)


@every_method
def test_switching_times_are_continuous(how):
    steps = [
        dqd.Pulse("left", angle=0),
        STEPS[0],
        dqd.Wait(0),
        dqd.Pulse("both", duration=0),
        *STEPS[1:],
    ]
    switches = np.array([0, 1.2, 1.2 + 0.5, 1.2 + 0.5 + 0.3])
    tlist = np.array([np.nextafter(switches, 0), switches, np.nextafter(switches, 9)])
    blocks = dqd.solve(DEVICE, steps, tlist.ravel(), **how).blocks.reshape(3, 4, 9, 4, 4)
    assert_close(blocks, [dqd.solve(DEVICE, STEPS, switches, **how).blocks] * 3, 1e-9)


@every_method
def test_no_steps(how):
    assert_close(dqd.outcomes(DEVICE, [], **how), [0, 0.5, 0.5, 0], 1e-15)
    assert_close(dqd.solve(DEVICE, [], [0], "ud", **how).population(2), 1, 1e-15)
    assert dqd.esr_time(DEVICE, []) == 0


@every_method
def test_every_spelling_of_a_state(how):
    ket = np.array([1, 2j, -3, 1 + 1j]) / 4
    rho = np.outer(ket, ket.conj())
    spellings = [ket.tolist(), ket[:, None], rho, qutip.Qobj(ket), qutip.Qobj(rho)]
    spellings += [qutip.Qobj(ket, dims=[[2, 2], [1, 1]]), qutip.Qobj(rho, dims=[[2, 2], [2, 2]])]
    expected = dqd.spin_state(DEVICE, STEPS, ket, **how)
    for state in spellings:
        assert_close(dqd.spin_state(DEVICE, STEPS, state, **how), expected, 1e-12)
    assert_close(dqd.spin_state(DEVICE, [], ket, **how), rho, 1e-15)


@every_method
def test_left_and_right_never_swap(how):
    device = dqd.Device(
        rabi=1,
        larmor=9,
        tunnel_rate=dqd.Pair(50, 0.01),
        exit_rate=50,
        readout_error_up=dqd.Pair(0.1, 0.3),
    )
    result = dqd.solve(device, [dqd.Release()], [1], "ud", **how)
    assert dqd.LABELS[result.populations[0].argmax()] == "X↑D↓"
    assert_close(result.spins[0], np.diag([0, 1, 0, 0]), 1e-9)
    assert_close(dqd.outcomes(device, [dqd.Release()], "↑↓", **how), [0, 0.9, 0, 0.1], 1e-9)
    assert dqd.basis_state("X↑D↓") == qutip.basis([9, 2, 2], [4, 0, 1])


def run_everything(device, steps, model, result):
    rho = qutip.mesolve(model.H, model.rho0, [0, 2], model.c_ops, options=model.options).final_state
    return rho.diag(), dqd.solve(device, steps, [2]).populations[0], result.final_state.diag()


@pytest.mark.slow
def test_everything_runs_in_spawned_workers():
    device = DEVICE.replace(decoherence="local", rabi=dqd.Pair(1, 2))
    steps = [dqd.Pulse("left", angle=0.4, envelope=dqd.gaussian(samples=None)), *STEPS]
    things = device, steps, dqd.build(device, steps), dqd.solve(device, steps, [2])
    assert pickle.loads(pickle.dumps(things[:2])) == things[:2]
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        answers = pool.submit(run_everything, *things).result()
    assert_close(answers, [things[3].populations[0]] * 3, 1e-6)


@pytest.mark.parametrize("method", ["analytic", "mesolve"])
def test_samples_are_held(method):
    steps = [dqd.Pulse("left", duration=5, envelope=[0, 0, 1, 1, 0])]
    result = dqd.solve(dqd.Device(rabi=1), steps, [1.9, 2, 3, 4, 5], "uu", method=method)
    assert_close(result.population("DdDu"), np.sin(np.array([0, 0, 1, 2, 2]) / 2) ** 2, 1e-9)


@every_method
def test_a_result_too_large_is_refused_at_once(how):
    axis = np.linspace(1, 2, 10**5)
    with pytest.raises(MemoryError, match=r"would take .* PB, over the limit of .*B"):
        dqd.solve(DEVICE.replace(rabi=axis[:, None]), dqd.turnstile(axis, 1), range(10**3), **how)
    with (
        dqd.limits(memory=1e6),
        pytest.raises(MemoryError, match=r"3\.2 MB, over the limit of 1 MB"),
    ):
        dqd.outcomes(DEVICE, dqd.turnstile(axis, 1), **how)


def test_later_changes_to_arrays_have_no_effect():
    def experiment():
        arrays = [
            np.array([1.0, 2.0]),
            np.array([0.1, 0.2]),
            np.ones(3),
            np.array([1.0, 2]),
            np.eye(4) / 4,
        ]
        pair = dqd.Pair(arrays[0], 1)
        steps = [dqd.Pulse("left", angle=arrays[1], envelope=arrays[2])]
        return arrays, pair, dqd.solve(DEVICE.replace(rabi=pair), steps, *arrays[3:])

    arrays, pair, result = experiment()
    for array in arrays:
        array += 1
    assert pair.left.tolist() == [1, 2]
    assert result.times.tolist() == [1, 2]
    assert_close(result.spins, experiment()[2].spins, 0)
    with pytest.raises(ValueError, match="WRITEABLE"):
        pair.left.flags.writeable = True


@every_method
def test_threads_and_global_state_are_left_alone(how):
    def run(seed):
        stiff = {"tunnel_rate": 1e6} if seed % 2 else {}
        return dqd.solve(*random_experiment(seed, **stiff), **how).blocks

    def global_state():
        return repr(qutip.settings.core), np.geterr(), dict(qutip.MESolver.solver_options)

    before = global_state()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(run, range(6)))
    assert_close(together, [run(seed) for seed in range(6)], 1e-14)
    assert global_state() == before


def test_a_phase_beyond_double_precision_warns():
    dqd.solve(dqd.Device(rabi=1e9), [dqd.Pulse("left", duration=100)], [1e-9])
    with pytest.warns(RuntimeWarning, match="one unit of time"):
        dqd.outcomes(dqd.Device(rabi=1e9), [dqd.Pulse("left", duration=100)])
