"""Results behave as QuTiP's do."""

import pickle
import sys
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
import qutip
from common import assert_close, random_experiment, random_state
from qutip.solver.integrator import IntegratorException

import qutip_dqd as dqd

DEVICE = dqd.Device(rabi=1, larmor=30, T2=9, tunnel_rate=2, exit_rate=3, decoherence="local")
STEPS, TLIST = dqd.turnstile(1, 0.4), np.linspace(0, 3, 7)
XX = qutip.sigmax() & qutip.sigmax()


def lifted(operator):
    return qutip.qeye(9) & operator


def kinds_of_e_op():
    """Return e_ops that differ from their transposes and mirror images, with 36-level twins."""
    yz, raising = qutip.sigmay() & qutip.sigmaz(), qutip.sigmap() & qutip.qeye(2)
    diagonal = qutip.qdiags([1, 2, 4, 8], dims=[[2, 2], [2, 2]])
    dense = qutip.rand_herm([9, 2, 2], density=1, seed=1)
    return {
        "spins": (yz, lambda t: lifted(yz)),
        "flat": (qutip.Qobj(yz.full()), lambda t: lifted(yz)),
        "diagonal": (diagonal, lambda t: lifted(diagonal)),
        "complex diagonal": (1j * diagonal, lambda t: 1j * lifted(diagonal)),
        "complex": (raising, lambda t: lifted(raising)),
        "complex and tiny": (1e-20 * raising, lambda t: 1e-20 * lifted(raising)),
        "place": (dqd.projector("XD"), lambda t: dqd.projector("XD")),
        "dense": (dense, lambda t: dense),
        "function": (lambda t, state: t * qutip.expect(dense, state), lambda t: t * dense),
        "evolving": (qutip.QobjEvo([[yz, lambda t: t]]), lambda t: t * lifted(yz)),
        "complex later": (
            qutip.QobjEvo([dense, [lifted(raising), lambda t: float(t > 2)]]),
            lambda t: dense + float(t > 2) * lifted(raising),
        ),
    }


@pytest.mark.parametrize("method", ["analytic", "mesolve"])
@pytest.mark.parametrize("part_bytes", [1e9, 10_000])
def test_every_kind_of_e_op(method, part_bytes, monkeypatch):
    monkeypatch.setattr("qutip_dqd._solving.result._PART_BYTES", part_bytes)
    given, state = kinds_of_e_op(), random_state(np.random.default_rng(0), rank=1)
    e_ops = {key: pair[0] for key, pair in given.items()}
    rabis, tlist = np.array([[1.0], [2], [3]]), TLIST[[3, 0, 1, 6, 2, 5, 4]]
    batch = dqd.solve(DEVICE.replace(rabi=rabis), STEPS, tlist, state, method=method, e_ops=e_ops)
    singlets = batch.population("singlet")
    for index, rabi in np.ndenumerate(rabis):
        states = dqd.solve(DEVICE.replace(rabi=rabi), STEPS, tlist, state, method=method).states
        assert_close(singlets[index], qutip.expect(dqd.projector("singlet"), states), 1e-12)
        for key, (_, twin) in given.items():
            points = list(zip(tlist, states, strict=True))
            expected = [np.trace(twin(t).full() @ rho.full()) for t, rho in points]
            tolerance = 1e-11 * np.abs(expected).max()
            assert_close(batch.e_data[key][index], expected, tolerance)
            assert np.iscomplexobj(batch.e_data[key]) == key.startswith("complex")
            if "tiny" not in key:
                assert_close([batch.e_ops[key](*point) for point in points], expected, tolerance)
            assert batch[index].e_ops[key].op is e_ops[key]


def test_the_sign_of_sigma_y():
    # A turn about +x takes +z to −y.
    e_ops = [qutip.sigmay() & qutip.qeye(2), qutip.qeye(2) & qutip.sigmay()]
    result = dqd.solve(dqd.Device(rabi=1), dqd.rabi("left", 3), TLIST, "uu", e_ops=e_ops)
    assert_close(result.expect, [-np.sin(TLIST), 0 * TLIST], 1e-14)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, rho: (t, rho.diag()),
        lambda t, rho: np.ones(int(t)),
        lambda t, rho: [np.ones((2, 2)), np.ones((2, 3))],
        lambda t, rho: (t, "text"),
        lambda t, rho: {"t": t},
        lambda t, rho: rho.ptrace(1),
        lambda t, rho: None if t else 1.0,
        lambda t, rho: np.ma.log([t, 2]),
    ],
)
def test_any_value_of_a_function_is_kept(function):
    result = dqd.solve(DEVICE.replace(T2=[3, 9]), STEPS, TLIST, e_ops=function)
    assert result.expect[0].shape == (2, 7)
    member = result[1]
    for t, state, kept in zip(TLIST, member.states, member.expect[0], strict=True):
        assert repr(kept) == repr(function(t, state))


def test_regular_values_of_a_function_form_an_array():
    result = dqd.solve(DEVICE.replace(T2=[3, 9]), STEPS, TLIST, e_ops=lambda t, rho: rho.diag())
    assert_close(result.expect[0], result.populations, 1e-15)


def test_a_function_for_two_spins_is_told_what_it_got():
    with pytest.raises((TypeError, ValueError)) as caught:
        dqd.solve(DEVICE, STEPS, TLIST, e_ops={"xx": lambda t, rho: XX * rho})
    assert "e_ops['xx'] is called as f(t, state) with all 36 levels" in caught.value.__notes__[0]


def peak_memory(call):
    tracemalloc.start()
    try:
        with dqd.limits(threads=1):
            return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_e_ops_need_little_memory():
    H, tlist = dqd.build(DEVICE, STEPS).H, np.linspace(0, 3, 2000)
    with dqd.limits(memory=1e6):
        result, peak = peak_memory(lambda: dqd.solve(DEVICE, STEPS, tlist, e_ops=H))
        with pytest.raises(MemoryError, match=r"e_ops of shape \(70, 2000\)"):
            dqd.solve(DEVICE, STEPS, tlist, e_ops=[XX] * 70)
    assert peak < 20e6
    expected = [qutip.expect(H(t), result.states[i]) for i, t in enumerate(tlist) if i % 97 == 0]
    assert_close(result.expect[0][::97], expected, 1e-12)


@pytest.mark.parametrize("method", ["analytic", "mesolve"])
def test_the_final_state_is_computed_alone(method):
    result = dqd.solve(DEVICE, STEPS, np.linspace(3, 2, 1000), method=method)
    state, peak = peak_memory(lambda: result.final_state)
    assert peak < 1e6
    assert_close(state.full(), dqd.solve(DEVICE, STEPS, [2]).states[0].full(), 1e-9)


def test_e_ops_and_options_are_saved_as_far_as_they_are_data():
    e_ops = [XX, lambda t, rho: t, qutip.QobjEvo([[XX, lambda t: t]])]
    options = {"atol": 1e-9, "progress_kwargs": {"file": sys.stderr}}
    result = dqd.solve(DEVICE, STEPS, TLIST, e_ops=e_ops, options=options)
    assert result.options.items() >= options.items()
    loaded = pickle.loads(pickle.dumps(result))
    assert [e_op.op for e_op in loaded.e_ops.values()] == [XX, None, None]
    assert (loaded.options["atol"], loaded.options["store_states"]) == (1e-9, True)
    with pytest.raises(ValueError, match="not saved"):
        loaded.e_ops[1](0, loaded.final_state)


def test_a_result_of_format_1_has_e_ops_and_options():
    saved = Path(__file__).parents[1] / "stored" / "format1.pickle"
    result = pickle.loads(saved.read_bytes())["result"][0]
    assert (result.e_ops["xx"].op, result.options["progress_bar"]) == (None, "")


@pytest.mark.parametrize("method", ["analytic", "mesolve"])
@pytest.mark.parametrize(
    "options",
    [
        dict(qutip.MESolver(XX).options),
        qutip.MESolver(XX, options={"method": "lsoda"}).options,
        qutip.mesolve(XX, XX.unit(), [0], options={"method": "vern7"}).options,
        dqd.solve(DEVICE, STEPS, [0]).options,
        {"order": 5},
        {"method": None, "atol": None, "max_step": np.inf, "nsteps": 1e6},
    ],
)
def test_options_that_qutip_takes(options, method):
    result = dqd.solve(DEVICE, STEPS, TLIST, method=method, options=options)
    assert_close(result.populations, dqd.solve(DEVICE, STEPS, TLIST).populations, 1e-5)


def test_order_reaches_the_integrator():
    exact = dqd.solve(DEVICE, STEPS, TLIST).populations
    first, fifth = (
        dqd.solve(DEVICE, STEPS, TLIST, method="mesolve", options={"order": n, "rtol": 1e-6})
        for n in (1, 5)
    )
    assert abs(fifth.populations - exact).max() < abs(first.populations - exact).max() / 10


def test_indexing_a_batch():
    device = DEVICE.replace(T2=[[3], [9]], rabi=[1, 2, 3])
    e_ops = [XX, lambda t, state: state.purity()]
    result = dqd.solve(device, STEPS, TLIST, e_ops=e_ops)
    single = dqd.solve(DEVICE.replace(rabi=3), STEPS, TLIST, e_ops=e_ops)
    assert [row.shape for row in result] == [(3,), (3,)]
    for member in (result[1, 2], result[1][-1], result[:, 2][1], result[..., [0, 2]][1, 1]):
        assert member.esr_time == single.esr_time
        assert_close(member.expect, single.expect, 1e-13)
        assert_close(member.final_state.full(), single.final_state.full(), 1e-13)
    with pytest.raises(IndexError, match="not a batch"):
        single[0]


def test_qutip_plots_saves_and_loads_it(tmp_path):
    result = dqd.solve(DEVICE, STEPS, TLIST, e_ops=XX)
    assert isinstance(result, qutip.Result)
    _, axes = qutip.plot_expectation_values(result)
    assert_close(axes[0].lines[0].get_ydata(), result.expect[0], 0)
    qutip.qsave(result, tmp_path / "result")
    loaded = qutip.qload(tmp_path / "result")
    assert (loaded.solver, loaded.stats, loaded.states) == ("analytic", result.stats, result.states)


def test_saving_computes_nothing_and_loses_nothing():
    device = DEVICE.replace(T2=np.linspace(1, 9, 100))
    with dqd.limits(memory=5e5):
        loaded = pickle.loads(pickle.dumps(dqd.solve(device, STEPS, TLIST)[::-1]))
    assert_close(loaded[0].blocks, dqd.solve(DEVICE, STEPS, TLIST).blocks, 1e-13)


def test_labels_follow_the_paper():
    assert [dqd.LABELS[n - 1] for n in (1, 6, 9, 19, 22, 27, 30, 34)] == [
        "D↑D↑", "C↑D↓", "D↑C↑", "X↓D↑", "D↑X↓", "X↓C↑", "C↑X↓", "X↑X↓",
    ]  # fmt: skip
    result = dqd.solve(DEVICE, STEPS, TLIST)
    for which in ("X↑X↓", "XuXd", 34):
        assert_close(result.population(which), result.populations[:, 33], 0)


@pytest.mark.parametrize("method", ["analytic", "mesolve"])
@pytest.mark.parametrize("fields", [{}, {"T2": [3, 4]}, {"T2_star": dqd.Pair(90, None)}])
def test_one_progress_bar_for_the_whole_run(method, fields, capsys):
    dqd.solve(
        DEVICE.replace(**fields), STEPS, [0, 3], method=method, options={"progress_bar": "text"}
    )
    lines = capsys.readouterr().out.splitlines()
    assert [line.split("%")[0] for line in lines[:-1]] == [f"{n:.1f}" for n in range(10, 101, 10)]
    assert lines[-1].startswith("Total run time")


@pytest.mark.parametrize("integrator", ["adams", "dop853", "vern7"])
def test_users_integrator_options_reach_mesolve(integrator):
    experiment = random_experiment(2)
    exact = dqd.solve(*experiment).blocks
    errors = []
    for tolerance in (1e-3, 1e-11):
        options = {"method": integrator, "atol": tolerance, "rtol": tolerance}
        errors.append(
            np.abs(dqd.solve(*experiment, method="mesolve", options=options).blocks - exact).max()
        )
    assert errors[1] < min(1e-8, errors[0] / 10)


@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_max_step_is_in_the_devices_unit_of_time(unit):
    def run(steps):
        options = {"method": "dop853", "max_step": unit / steps, "nsteps": 500}
        device = dqd.Device(rabi=1, T1=unit)
        return dqd.solve(device, [], [unit], "du", method="mesolve", options=options)

    assert_close(run(100).population("DdDu"), np.exp(-1), 1e-9)
    with pytest.raises(IntegratorException), warnings.catch_warnings(action="ignore"):
        run(1000)


def test_time_grid_resolves_every_stage():
    device = dqd.presets.gaas_turnstile()
    tlist, end = dqd.time_grid(device, STEPS, 10), dqd.esr_time(device, STEPS)
    uneven = device.replace(tunnel_rate=dqd.Pair(1e9, 1e6))
    curves = dqd.solve(uneven, STEPS, dqd.time_grid(uneven, STEPS)).populations
    assert np.abs(np.diff(curves, axis=0)).max() < 0.03
    assert tlist[[0, 20, 30]].tolist() == [0, end, end + 1e-10]
    assert dqd.solve(device, STEPS, tlist).population("XX")[-1] > 0.99
    assert dqd.time_grid(device, STEPS, until=1e-9)[-1] == 1e-9


def test_values_compare_by_content_and_print_briefly():
    first, second = (
        dqd.Device(rabi=dqd.Pair(np.arange(1, 99), 2), offset=z) for z in ([0.0], [-0.0])
    )
    assert first == second
    assert len({first, second, first.replace(T1=1)}) == 2
    assert repr(first) == "Device(rabi=Pair(<array of shape (98,)>, 2), offset=[0])"
    assert "&lt;array" in first._repr_html_()
    with pytest.raises(AttributeError):
        first.rabi = 2
