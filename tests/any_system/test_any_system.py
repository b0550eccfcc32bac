"""`analytic.mesolve` takes what `qutip.mesolve` takes, and gives what it gives."""

import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import qutip

import qutip_dqd as dqd
from qutip_dqd._support import tiling

mesolve = dqd.analytic.mesolve
TIGHT = {"method": "vern9", "atol": 1e-14, "rtol": 1e-13, "nsteps": 10**7}
DIMS = [[2, 3], [2, 3]]
TIMES = np.linspace(1, 4, 13)


def random(seed, fill=1.0):
    rng = np.random.default_rng(seed)
    matrix = (rng.normal(size=(6, 6)) + 1j * rng.normal(size=(6, 6))) * (rng.random((6, 6)) < fill)
    return qutip.Qobj(matrix / 3, dims=DIMS)


A, B, C = random(1), random(2), random(3)
H = A + A.dag()
KET = (B @ qutip.basis([2, 3], [0, 1])).unit()
RHO = (C @ C.dag()).unit()
NUMBER = qutip.qeye(2) & qutip.num(3)
LOWER = qutip.qeye(2) & qutip.destroy(3)


def assert_same(H, state, *arguments, timing=None, options=None, **keywords):
    ours = mesolve(H, state, *arguments, options=options, **keywords, **(timing or {}))
    # QuTiP 5.1's vern9 crashes on a sparse state.
    theirs = qutip.mesolve(
        H, state.to("dense"), *arguments, options=TIGHT | (options or {}), **keywords
    )
    assert type(ours) is qutip.Result
    assert ours.times == list(theirs.times)
    assert list(ours.e_data) == list(theirs.e_data)
    for own, other in zip(ours.expect, theirs.expect, strict=True):
        assert own.dtype == other.dtype
        np.testing.assert_allclose(own, other, rtol=0, atol=1e-10)
    assert (ours.final_state is None) == (theirs.final_state is None)
    finals = [[r.final_state] if r.final_state is not None else [] for r in (ours, theirs)]
    for own, other in zip(ours.states + finals[0], theirs.states + finals[1], strict=True):
        assert own.dims == other.dims
        np.testing.assert_allclose(own.full(), other.full(), rtol=0, atol=1e-10)
    return ours


STATES = {
    "ket": KET,
    "unnormalised ket": 2j * KET,
    "matrix": RHO,
    "sparse matrix": qutip.basis([2, 3], [1, 2], dtype="csr").proj(),
    "non-Hermitian": B,
    "operator-ket": qutip.operator_to_vector(RHO),
    "superoperator": qutip.to_super(qutip.qeye([2, 3])),
}
EQUATIONS = {
    "closed": (H, None),
    "open": (H, [B, C.to("csr")]),
    "splitting": (NUMBER, LOWER.to("dia")),
    "Liouvillian": (qutip.liouvillian(H, [B]), []),
    "superoperator among c_ops": ([H, NUMBER], (B, qutip.lindblad_dissipator(C))),
    "losing trace": (qutip.liouvillian(NUMBER) - 0.3 * qutip.sprepost(NUMBER, NUMBER), None),
}


@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize("equation", EQUATIONS)
def test_states(state, equation):
    hamiltonian, c_ops = EQUATIONS[equation]
    options = {"normalize_output": False} if state == "operator-ket" else None
    assert_same(hamiltonian, STATES[state], TIMES, c_ops, options=options)


@pytest.mark.parametrize("state", ["ket", "matrix", "sparse matrix", "non-Hermitian"])
@pytest.mark.parametrize("equation", EQUATIONS)
def test_expectation_values(state, equation):
    hamiltonian, c_ops = EQUATIONS[equation]
    e_ops = [LOWER, NUMBER, 0 * H, qutip.QobjEvo([H, [A, lambda t: 1j + t]])]
    assert_same(hamiltonian, STATES[state], TIMES**2 / 4, c_ops, e_ops=e_ops)


@pytest.mark.parametrize(
    "e_ops",
    [
        H,
        [],
        {"b": B, "purity": lambda t, state: t * state.purity(), 3: H},
        (qutip.QobjEvo(lambda t: t * A), H),
        lambda t, state: state.ptrace(0).full(),
    ],
)
@pytest.mark.parametrize("option", ["store_states", "store_final_state", "normalize_output"])
def test_forms_of_e_ops(e_ops, option):
    assert_same(H, KET, TIMES, [B], e_ops=e_ops, options={option: True})


@pytest.mark.parametrize("normalize", [True, False])
def test_a_ket_under_a_non_hermitian_hamiltonian(normalize):
    options = {"normalize_output": normalize}
    assert_same(H - 0.4j * NUMBER, KET, TIMES, e_ops=[LOWER], options=options)


@pytest.mark.parametrize("seed", range(12))
def test_random_sparse_systems_with_switches(seed, monkeypatch):
    monkeypatch.setattr(
        "qutip_dqd._any_system.closed_subsets.search.SEARCHED_FROM", 36 * (seed % 2)
    )
    first, second, third, state, output = (random(5 * seed + k, 0.06) for k in range(5))
    hamiltonian = [NUMBER, [first + first.dag(), lambda t: float(t < 2)]]
    c_ops = [[second, lambda t: 1.0 if t < 3 else 0.5j], third]
    state = state + state.dag() if seed % 3 else state
    ours = mesolve(hamiltonian, state, TIMES, c_ops, e_ops=[output, NUMBER], switches=[3, 9, 2])

    stages = [(1, 2, 1, 1), (2, 3, 0, 1), (3, 4, 0, 0.5)]
    for time, *values in zip(TIMES, *ours.expect, strict=True):
        expected = state
        for start, stop, on, rate in stages:
            L = qutip.liouvillian(NUMBER + on * (first + first.dag()), [rate * second, third])
            expected = (L * np.clip(time - start, 0, stop - start)).expm()(expected)
        assert values == pytest.approx([(e @ expected).tr() for e in (output, NUMBER)], abs=1e-12)


def test_a_restricted_space():
    a, b = qutip.enr_destroy([3, 3], 2)
    state = qutip.enr_fock([3, 3], 2, [2, 0])
    assert_same(a.dag() @ b + b.dag() @ a, state, TIMES, [0.3 * b])


@pytest.mark.parametrize("tlist", [[2.0], [2, 2], range(-3, 2), [0, 2, 1, 1, 0], [-1, 1e-9, 3]])
def test_any_times(tlist):
    options = {"store_final_state": True}
    e_ops = [A, lambda t, state: t]
    result = mesolve(H, RHO, tlist, [B], e_ops=e_ops, options=options, period=0.3)
    expected = [(qutip.liouvillian(H, [B]) * (t - tlist[0])).expm()(RHO) for t in tlist]
    np.testing.assert_allclose(result.expect[0], qutip.expect(A, expected), atol=1e-12)
    assert result.times == result.e_data[1] == list(tlist)
    for final in (result.final_state, mesolve(H, RHO, tlist, [B]).states[-1]):
        assert (final - expected[-1]).norm() < 1e-12


def test_only_what_is_reached_and_needed_is_solved():
    a, lower = qutip.destroy(30) & qutip.qeye(2), qutip.qeye(30) & qutip.sigmam()
    arguments = a.dag() @ lower + a @ lower.dag(), qutip.coherent(30, 3) & qutip.basis(2, 0)
    result = assert_same(*arguments, [0, 0.3], [0.3 * a], e_ops=[a.dag() @ a])
    # The ground state feeds nothing that is read.
    assert (result.stats["elements solved"], result.stats["elements"]) == (117, 3600)


def test_a_few_elements_of_many_levels():
    spins = [qutip.expand_operator(qutip.destroy(2, dtype="csr"), [2] * 12, k) for k in (0, 11)]
    swap = spins[0].dag() @ spins[1]
    state = qutip.basis([2] * 12, [1] + [0] * 11)
    result = mesolve(swap + swap.dag(), state, TIMES - 1, spins, e_ops=spins[1].dag() @ spins[1])
    expected = np.sin(TIMES - 1) ** 2 * np.exp(1 - TIMES)
    np.testing.assert_allclose(result.expect[0], expected, atol=1e-13)


def test_a_long_chain_of_small_subsets():
    a = qutip.destroy(3000, dtype="csr")
    times = np.linspace(0, 0.05, 7)
    result = mesolve(0 * a, qutip.basis(3000, 2999), times, [a], e_ops=a.dag() @ a)
    np.testing.assert_allclose(result.expect[0], 2999 * np.exp(-times), rtol=1e-12)


def test_the_result_does_not_depend_on_the_working_memory(monkeypatch):
    monkeypatch.setattr(tiling, "WORKING_NUMBERS", 64)
    hamiltonian = [NUMBER, [LOWER + LOWER.dag(), lambda t: np.cos(5 * t) if t > 3 else 0]]
    timing = {"switches": [3], "period": [None, 2 * np.pi / 5]}
    e_ops = [A, lambda t, state: state.purity()]
    assert_same(hamiltonian, KET, np.linspace(1, 5, 41), [LOWER], e_ops=e_ops, timing=timing)
    assert_same(hamiltonian, STATES["superoperator"], [1, 2, 4, 5], [LOWER], timing=timing)


@pytest.mark.parametrize("timing", [{"switches": [1.73]}, {"period": 2 * np.pi / 5}])
def test_many_times_are_taken_in_parts(timing, monkeypatch):
    monkeypatch.setattr(tiling, "WORKING_NUMBERS", 512)
    # After the switch, even times begin some way into their piece.
    hamiltonian = [H, [NUMBER, lambda t: np.cos(5 * t) if "period" in timing else 1]]
    e_ops = [qutip.QobjEvo([H, [A, lambda t: 1j + t]])]
    assert_same(hamiltonian, RHO, np.linspace(1, 5, 300), [B], e_ops=e_ops, timing=timing)


def test_results_pickle_and_nothing_given_is_changed():
    before = H.full(), RHO.full(), TIMES.copy()
    result = mesolve(H, RHO, TIMES, [B], e_ops={"H": H}, options={"store_states": True})
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.e_data, copy.states) == (result.e_data, result.states)
    assert copy.e_ops["H"](0, RHO) == pytest.approx(result.e_data["H"][0])
    assert all(map(np.array_equal, before, (H.full(), RHO.full(), TIMES)))


def test_progress_bar(capsys):
    mesolve(H, RHO, TIMES, options={"progress_bar": "text"})
    assert "100.0%" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"H": H.full()}, TypeError, "H must be a Qobj"),
        ({"H": KET}, TypeError, "H must be a square"),
        ({"H": H * np.nan}, ValueError, "H must have finite"),
        ({"H": [H, lambda t: np.nan]}, ValueError, "H must be finite"),
        ({"rho0": RHO.full()}, TypeError, "rho0 must be a Qobj"),
        ({"rho0": qutip.basis(6, 0)}, TypeError, r"rho0 .*\[2, 3\]"),
        ({"rho0": KET.dag()}, TypeError, "rho0 .* got a bra"),
        ({"c_ops": [B, qutip.sigmax()]}, TypeError, r"c_ops\[1\]"),
        ({"e_ops": {"x": qutip.sigmax()}}, ValueError, r"e_ops\['x'\]"),
        *[
            ({"tlist": t}, ValueError, "tlist")
            for t in ([], [1, 0, 2], [[0, 1]], [0, np.nan], "ab")
        ],
        ({"options": {"store_state": True}}, ValueError, "Did you mean 'store_states'"),
        ({"options": {"progress_bar": "dots"}}, ValueError, "progress_bar"),
        ({"switches": [np.nan]}, ValueError, "switches"),
        ({"period": 0}, ValueError, "period"),
        ({"switches": [2], "period": [1]}, ValueError, "one entry more"),
        ({"switches": [3, 2], "period": [1, 1, None]}, ValueError, "rising"),
        (
            {"H": [H, lambda t, rho: 1], "args": {"rho": qutip.MESolver.StateFeedback()}},
            ValueError,
            "feedback.*qutip.mesolve",
        ),
    ],
)
def test_bad_input(changes, error, words):
    with pytest.raises(error, match=words):
        mesolve(**{"H": H, "rho0": RHO, "tlist": TIMES, **changes})


@pytest.mark.slow
def test_a_cavity_of_many_levels():
    a, times = qutip.destroy(60), np.linspace(0, 1, 5)
    result = mesolve(a.dag() @ a + 2 * (a + a.dag()), qutip.basis(60), times, [a], e_ops=a)
    expected = -2j / (0.5 + 1j) * (1 - np.exp(-(0.5 + 1j) * times))
    np.testing.assert_allclose(result.expect[0], expected, rtol=0, atol=1e-12)
    assert result.stats["elements solved"] == 3600


def test_a_ket_of_many_spins():
    x, z = qutip.sigmax(), qutip.sigmaz()
    H = sum(0.1 * (k + 1) * qutip.expand_operator(x, [2] * 12, k) for k in range(12))
    state, e_ops = qutip.basis([2] * 12, [0] * 12), qutip.expand_operator(z, [2] * 12, 4)
    result = dqd.analytic.sesolve(H, state, [0, 0.3, 1], e_ops=e_ops)
    np.testing.assert_allclose(result.expect[0], np.cos([0, 0.3, 1]), rtol=0, atol=1e-12)


def test_what_does_not_fit_is_refused_before_it_is_built():
    lower = [qutip.expand_operator(qutip.sigmam(), [2] * 12, k) for k in range(12)]
    state, driven = qutip.basis([2] * 12, [0] * 12), sum(s + s.dag() for s in lower)
    tracemalloc.start()
    with dqd.limits(memory=4e9), pytest.raises(MemoryError, match="16,777,216 coupled elements"):
        mesolve(driven, state, TIMES, lower, e_ops=lower[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7
    a = qutip.destroy(200)
    with dqd.limits(memory=1e9), pytest.raises(MemoryError, match="subset of 40,000 elements"):
        dqd.analytic.subsets(a + a.dag(), qutip.basis(200), [a])
    with dqd.limits(memory=1e3), pytest.raises(MemoryError, match="states"):
        mesolve(H, RHO, TIMES)


@pytest.mark.parametrize(("duration", "rate"), [(1e5, 1), (10, 1e5), (1e12, 1)])
def test_a_large_system_that_is_long_or_stiff_warns_before_it_starts(duration, rate):
    a = qutip.destroy(60)
    # The tests turn warnings into errors, so the work never begins.
    with pytest.raises(dqd.CostWarning, match=r"3,600 coupled elements.*rotating frame"):
        mesolve(a + a.dag(), qutip.basis(60), [0, duration], [rate**0.5 * a], e_ops=a.dag() @ a)


@pytest.mark.slow
def test_numba_is_not_loaded():
    script = """
import sys, qutip, qutip_dqd as dqd
H = [qutip.sigmaz(), [qutip.sigmax(), lambda t: t % 1]]
dqd.analytic.mesolve(H, qutip.basis(2, 0), [0, 5], [qutip.sigmam()], period=1)
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_huge_density_matrix_is_refused_before_it_is_formed():
    a, ket = qutip.destroy(20_000), qutip.Qobj(np.full(20_000, 20_000**-0.5))
    with dqd.limits(memory=2e10), pytest.raises(MemoryError, match="density matrix of rho0"):
        mesolve(a.dag() @ a, ket, [0, 1], [a], e_ops=a)


@pytest.mark.parametrize("c_ops", [None, [[B, lambda t, w: np.cos(w * t)], C]])
def test_propagators(c_ops):
    hamiltonian, args = [H, [NUMBER, lambda t, w: np.sin(w * t)]], {"w": 2.0}
    theirs = qutip.propagator(hamiltonian, [0.0, 0.4, 1.5], c_ops, args=args, options=TIGHT)
    ours = dqd.analytic.propagator(hamiltonian, [0, 0.4, 1.5], c_ops, args=args)
    ours.append(dqd.analytic.propagator(hamiltonian, 1.5, c_ops, args=args, period=np.pi))
    for own, other in zip(ours, [*theirs, theirs[-1]], strict=True):
        assert (own.dims, own.type, own.superrep) == (other.dims, other.type, other.superrep)
        np.testing.assert_allclose(own.full(), other.full(), rtol=0, atol=1e-10)
    both = dqd.analytic.propagator(hamiltonian, 1.5, c_ops, batch={"w": [1.0, 2.0]})
    np.testing.assert_allclose(both[1], theirs[-1].full(), rtol=0, atol=1e-10)
    with pytest.raises(ValueError, match="t must be"):
        dqd.analytic.propagator(H, np.inf)


@pytest.mark.parametrize("order", [0, 1, 3])
def test_a_propagator_of_samples_is_called_as_qutips_is(order):
    arguments = [H, [NUMBER, np.array([0.3, -1, 2, 0.5, 1])]], 1.5, None, {}, TIGHT
    samples = {"tlist": np.linspace(0, 2, 5), "order": order}
    ours, theirs = (own.propagator(*arguments, **samples).full() for own in (dqd.analytic, qutip))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10)
