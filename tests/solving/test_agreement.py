"""The solvers against reference values, and against each other on random experiments."""

import numpy as np
import pytest
import qutip
from common import assert_close, random_experiment, reference_cases

import qutip_dqd as dqd

CASES = reference_cases()


@pytest.mark.parametrize(("method", "tolerance"), [(None, 1e-10), ("mesolve", 1e-6)])
@pytest.mark.parametrize("case", CASES, ids=range(len(CASES)))
def test_reference_cases(case, method, tolerance):
    device, steps, how = case["device"], case["steps"], {"method": method, "rwa": case["rwa"]}
    result = dqd.solve(device, steps, case["tlist"], case["state"], **how)
    assert result.method == (method or ("analytic" if case["rwa"] else "floquet"))
    assert_close(result.populations, case["populations"], tolerance)
    assert_close(result.spins, case["spins"], tolerance)
    assert_close(dqd.outcomes(device, steps, case["state"], **how), case["outcomes"], tolerance)


@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize("case", [case for case in CASES if case["rwa"]])
def test_reference_cases_on_each_engine(case):
    arguments = case["device"], case["steps"]
    result = dqd.solve(*arguments, case["tlist"], case["state"], rwa=case["rwa"])
    assert_close(result.spins, case["spins"], 1e-10)
    assert_close(dqd.outcomes(*arguments, case["state"], rwa=case["rwa"]), case["outcomes"], 1e-10)


@pytest.mark.parametrize("rwa", [True, False])
@pytest.mark.parametrize("seed", range(40))
def test_fast_paths_agree_with_mesolve(seed, rwa):
    device, steps, tlist, state = random_experiment(seed)
    how = {"rwa": rwa, "frame": "lab" if seed % 3 == 0 else "rotating"}
    fast = dqd.solve(device, steps, tlist, state, **how)
    tight = {"atol": 1e-13, "rtol": 1e-12}
    slow = dqd.solve(device, steps, tlist, state, method="mesolve", options=tight, **how)
    for name in ("populations", "spins", "blocks"):
        assert_close(getattr(fast, name), getattr(slow, name), 1e-8)
    for function in (dqd.spin_state, dqd.outcomes):
        expected = function(device, steps, state, method="mesolve", rwa=rwa)
        assert_close(function(device, steps, state, rwa=rwa), expected, 1e-8)


@pytest.mark.parametrize("rwa", [True, False])
@pytest.mark.parametrize("seed", range(100, 130))
def test_states_are_physical(seed, rwa):
    result = dqd.solve(*random_experiment(seed), rwa=rwa)
    rho = np.array([state.full() for state in result.states])
    assert_close(rho, rho.conj().swapaxes(1, 2), 1e-15)
    assert_close(np.einsum("tii->t", rho), 1, 1e-13)
    assert np.linalg.eigvalsh(rho).min() > -1e-13
    assert_close(np.einsum("tii->ti", rho), result.populations, 1e-14)
    assert_close([state.ptrace([1, 2]).full() for state in result.states], result.spins, 1e-13)


@pytest.mark.parametrize("frame", ["rotating", "lab"])
@pytest.mark.parametrize("case", [CASES[n] for n in (0, 4, 6, 7)], ids=range(4))
@pytest.mark.slow
def test_built_operators_run_in_users_mesolve(case, frame):
    arguments = case["device"], case["steps"]
    how = {"state": case["state"], "rwa": case["rwa"], "frame": frame}
    m, tlist = dqd.build(*arguments, **how), [0, *case["tlist"][:4]]
    states = qutip.mesolve(m.H, m.rho0, tlist, m.c_ops, options=m.options).states
    expected = dqd.solve(*arguments, tlist, **how).states
    assert_close([s.full() for s in states], [s.full() for s in expected], 1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_segments_cover_the_protocol(seed):
    device, steps, _, state = random_experiment(seed)
    model = dqd.build(device, steps, state, rwa=seed % 2 == 0)
    assert (model.segments[0].start, model.segments[-1].stop) == (0, np.inf)
    rho, last = model.rho0, model.segments[-1].start + 1
    for s in model.segments:
        times = [s.start, min(s.stop, last)]
        rho = qutip.mesolve(s.H, rho, times, s.c_ops, options=model.options).final_state
    expected = dqd.solve(device, steps, [last], state, rwa=seed % 2 == 0).final_state
    assert_close(rho.full(), expected.full(), 1e-6)


def test_built_operators_run_in_seconds():
    device = dqd.presets.gaas_turnstile().replace(decoherence="local")
    steps = [dqd.Wait(1e-6), *dqd.turnstile(1, 2)]
    m, tlist = dqd.build(device, steps), [0, dqd.esr_time(device, steps) + 1e-9]
    rho = qutip.mesolve(m.H, m.rho0, tlist, m.c_ops, options=m.options).final_state
    assert_close(rho.full(), dqd.solve(device, steps, tlist).final_state.full(), 1e-6)


@pytest.mark.parametrize("start", ["psi0", "rho0"])
def test_built_operators_run_in_mcsolve(start):
    device = dqd.Device(
        rabi=1, T2=5, tunnel_rate=2, exit_rate=3, travel_time=0.2, decoherence="local"
    )
    steps, tlist, count = dqd.turnstile(1.0, 0.3), [0, 1, 2.5], 200
    m, names = dqd.build(device, steps), ["DD", "XX", "XuXd", "DuDu"]
    result = qutip.mcsolve(
        m.H, getattr(m, start), tlist, m.c_ops, e_ops=[dqd.projector(name) for name in names],
        ntraj=count, seeds=1, options=m.mc_options | {"progress_bar": False},
    )  # fmt: skip
    exact = dqd.solve(device, steps, tlist)
    assert_close(result.expect, [exact.population(name) for name in names], 4 * 0.5 / count**0.5)


def test_mcsolve_jumps_at_the_same_times_in_any_unit():
    def jump_times(unit):
        m = dqd.build(dqd.Device(rabi=1, tunnel_rate=1 / unit, exit_rate=9 / unit), [dqd.Release()])
        options = m.mc_options | {"progress_bar": False}
        run = qutip.mcsolve(m.H, m.psi0, [0, 40 * unit], m.c_ops, ntraj=9, seeds=2, options=options)
        return np.array(run.col_times) / unit

    assert_close(jump_times(1e-9), jump_times(1), 2e-3)


def test_a_pulse_that_is_rounding_error_does_not_set_the_step():
    steps = dqd.turnstile(1, -2e-16)[:2]
    assert dqd.build(dqd.Device(rabi=1), steps).options["max_step"] == 0.5


def test_a_mixed_state_has_no_ket():
    assert dqd.build(dqd.Device(rabi=1), [], np.eye(4) / 4).psi0 is None


def test_the_ket_is_the_state_and_not_its_conjugate():
    ket = np.array([1, 2j, -3, 1 + 1j]) / 4
    psi0 = dqd.build(dqd.Device(rabi=1), [], ket).psi0
    assert_close(psi0.proj().full()[:4, :4], np.outer(ket, ket.conj()), 1e-14)


def test_a_switching_time_belongs_to_the_step_that_begins_there():
    steps = [dqd.Pulse("left", duration=1), dqd.Pulse("right", duration=1)]
    H, half_x = dqd.build(dqd.Device(rabi=1), steps, dots_only=True).H, qutip.sigmax() / 2
    assert [H(0), H(1)] == [half_x & qutip.qeye(2), qutip.qeye(2) & half_x]
    assert not H(2).norm()
