"""Results behave as QuTiP's do."""

import pickle

import numpy as np
import pytest
import qutip
from common import assert_close, random_experiment

import qutip_dqd as dqd

DEVICE = dqd.Device(rabi=1, larmor=30, T2=9, tunnel_rate=2, exit_rate=3, decoherence="local")
STEPS, TLIST = dqd.turnstile(1, 0.4), np.linspace(0, 3, 7)
XX = qutip.sigmax() & qutip.sigmax()


@pytest.mark.parametrize("method", ["analytic", "mesolve"])
def test_every_kind_of_e_op(method):
    def lifted(operator):
        return qutip.qeye(9) & operator

    raising, zz = qutip.sigmap() & qutip.qeye(2), qutip.sigmaz() & qutip.sigmaz()
    dense = qutip.rand_herm([9, 2, 2], seed=1)
    given = {
        "spins": (XX, lifted(XX)),
        "flat": (qutip.Qobj(XX.full()), lifted(XX)),
        "diagonal": (zz, lifted(zz)),
        "complex": (1e-20 * raising, 1e-20 * lifted(raising)),
        "place": (dqd.projector("XD"),) * 2,
        "dense": (dense, dense),
        "function": (lambda t, state: qutip.expect(dense, state), dense),
    }
    e_ops = {key: pair[0] for key, pair in given.items()} | {
        "t": qutip.QobjEvo([[XX, lambda t: t]])
    }
    result = dqd.solve(DEVICE, STEPS, TLIST, [0.6, 0, 0, 0.8], method=method, e_ops=e_ops)
    for key, (_, operator) in given.items():
        expected = [np.trace(operator.full() @ state.full()) for state in result.states]
        assert_close(result.e_data[key], expected, 1e-12)
        assert np.iscomplexobj(result.e_data[key]) == (key == "complex")
    assert_close(result.expect[-1], TLIST * result.expect[0], 1e-12)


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
