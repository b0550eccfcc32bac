"""`analytic.steadystate`, against QuTiP, closed forms and exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
import qutip
from qutip import piqs

import qutip_dqd as dqd
from qutip_dqd._linear import stationary

steadystate = dqd.analytic.steadystate
X, Y, Z, LOWER = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.sigmam()
UP = qutip.basis(2, 0)


def random(seed):
    rng = np.random.default_rng(seed)
    return qutip.Qobj(rng.normal(size=(6, 6)) + 1j * rng.normal(size=(6, 6)), dims=[[2, 3]] * 2)


A, B, C = random(1), random(2), random(3)
H = A + A.dag()


@pytest.fixture(params=["dense", "sparse"])
def factorisation(request, monkeypatch):
    """Run a test with each kind of LU factorisation, and check that the sparse one is used."""
    calls, splu = [], stationary.splu
    monkeypatch.setattr(stationary, "splu", lambda matrix: calls.append(1) or splu(matrix))
    monkeypatch.setattr(stationary, "is_sparse", lambda _: request.param == "sparse")
    yield request.param
    assert bool(calls) == (request.param == "sparse")


def move(size, target, source):
    return qutip.projection(size, target, source, dtype="dense")


@pytest.mark.parametrize(
    "arguments",
    [(H, [B, C]), (qutip.liouvillian(H, [B, C]),), (H, [B, qutip.lindblad_dissipator(C)])],
)
def test_it_agrees_with_qutip(arguments, factorisation):
    expected, ours = qutip.steadystate(H, [B, C]), steadystate(*arguments)
    assert ours.dims == expected.dims
    assert ours.isherm
    np.testing.assert_allclose(ours.full(), expected.full(), atol=1e-13)
    values = steadystate(*arguments, e_ops={"A": A, "zero": 0 * A, "H": H})
    np.testing.assert_allclose(values, qutip.expect([A, 0 * A, H], expected), atol=1e-13)
    assert steadystate(*arguments, e_ops=H).dtype == float


def test_the_current_through_a_double_dot(factorisation):
    hop, bias = move(3, 1, 2) + move(3, 2, 1), (move(3, 1, 1) - move(3, 2, 2)) / 2
    H = [[bias, lambda t, eps: eps], [hop, lambda t, coupling: coupling]]
    c_ops = [[move(3, 1, 0), lambda t, left: np.sqrt(left)], np.sqrt(0.7) * move(3, 0, 2)]
    eps, t, left = np.linspace(-2, 3, 5)[:, None, None], np.array([[0.3], [1.1]]), [1e-6, 1, 1e6]
    batch = {"eps": eps, "coupling": t, "left": left}
    current = steadystate(H, c_ops, e_ops=[0.7 * move(3, 2, 2)], batch=batch)
    expected = t**2 * 0.7 / (eps**2 + 0.7**2 / 4 + t**2 * (2 + 0.7 / np.array(left)))
    np.testing.assert_allclose(current, expected[..., None], rtol=1e-9)
    states = steadystate(H, c_ops, batch=batch)
    np.testing.assert_allclose(0.7 * states[..., 2, 2], expected, rtol=1e-9)


def exact_populations(rates):
    """Solve a rate equation, rates[source][target], in fractions."""
    size = len(rates)
    rates = [[Fraction(rate) for rate in row] for row in rates]
    for k in range(size - 1, 0, -1):
        for i in range(k):
            rates[i][k] /= sum(rates[k][:k])
            for j in range(k):
                rates[i][j] += rates[i][k] * rates[k][j]
    weights = [Fraction(1)]
    for k in range(1, size):
        weights.append(sum(weights[i] * rates[i][k] for i in range(k)))
    return [float(weight / sum(weights)) for weight in weights]


@pytest.mark.parametrize("slow", [1e-6, 1e-12, 1e-15])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_two_quick_groups_of_levels_with_slow_hops_between(slow, unit):
    groups = np.arange(6) // 3
    rates = np.random.default_rng(0).uniform(1, 2, (6, 6)) * np.where(
        groups == groups[:, None], 1, slow
    )
    c_ops = [np.sqrt(unit * rates[i, j]) * move(6, j, i) for i, j in np.ndindex(6, 6) if i != j]
    state = steadystate(unit * qutip.num(6, dtype="dense"), c_ops)
    np.testing.assert_allclose(state.diag(), exact_populations(rates), rtol=0, atol=1e-10)


def test_a_slowly_driven_spin_on_a_charge_that_hops_quickly(factorisation):
    hop, one = (LOWER & qutip.qeye(2)).to("dense"), qutip.qeye(2)
    c_ops = [*[[c, lambda t, fast: fast**0.5] for c in (hop, 0.6 * hop.dag())], one & LOWER]
    batch = {"fast": np.geomspace(1, 1e12, 300)}
    values = steadystate(one & X / 2, c_ops, e_ops=[one & UP.proj(), UP.proj() & one], batch=batch)
    np.testing.assert_allclose(values, [[1 / 3, 0.36 / 1.36]] * 300, rtol=0, atol=1e-10)


def test_a_tiny_population_has_all_its_digits(factorisation):
    c_ops = [move(3, 1, 0), 1e6 * move(3, 2, 1), 2 * move(3, 0, 2)]
    flow = steadystate(0 * move(3, 0, 0), c_ops, e_ops=1e12 * move(3, 1, 1))
    assert flow == pytest.approx([1 / (1.25 + 1e-12)], rel=1e-13)


NOT_UNIQUE = {
    "dephasing": (Z, [Z], "2 groups that nothing connects"),
    "no dissipation": (H, [], "conserved"),
    "conserved coherence": (0 * X, [X], "conserved"),
    "a jump that does nothing": (0 * X, [(0.3 + 0.7j) / 1.1 * qutip.qeye(2)], "2 groups"),
    "two sinks": (qutip.num(3), [move(3, 0, 2), 0.5 * move(3, 1, 2)], "conserved"),
    "dark singlet": (
        (X & qutip.qeye(2)) + (qutip.qeye(2) & X),
        [qutip.tensor(LOWER, qutip.qeye(2)) + qutip.tensor(qutip.qeye(2), LOWER)],
        "conserved",
    ),
}


@pytest.mark.parametrize("as_liouvillian", [False, True])
@pytest.mark.parametrize("case", NOT_UNIQUE)
def test_the_initial_state_selects_one_of_many(case, as_liouvillian, factorisation):
    hamiltonian, c_ops, words = NOT_UNIQUE[case]
    L = qutip.liouvillian(hamiltonian, c_ops)
    arguments = (L,) if as_liouvillian else (hamiltonian, c_ops)
    with pytest.raises(ValueError, match=f"not unique.*{words}.*rho0"):
        steadystate(*arguments)

    rho0 = qutip.rand_dm(hamiltonian.dims[0], seed=5)
    left, singular, right = np.linalg.svd(L.full())
    left, right = left[:, singular < 1e-9].conj().T, right[singular < 1e-9].conj().T
    expected = right @ np.linalg.solve(left @ right, left @ rho0.full().ravel("F"))
    ours = steadystate(*arguments, rho0=rho0).full().ravel("F")
    np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-8 if as_liouvillian else 1e-13)


def test_one_member_without_a_unique_state_is_named(factorisation):
    c_ops, batch = [[LOWER, lambda t, root: root]], {"root": [1.0, 0.0, 2.0]}
    with pytest.raises(ValueError, match=r"not unique, since for \{'root': 0.0\}"):
        steadystate(X, c_ops, e_ops=X, batch=batch)
    values = steadystate(X, c_ops, e_ops=X, batch=batch, rho0=(UP + X @ UP).unit())
    np.testing.assert_allclose(values[:, 0], [0, 1, 0], atol=1e-10)


def test_the_mean_over_a_period():
    # A circular drive is constant in a turning frame, where the coherence turns and averages out.
    H = [
        [Z / 2, lambda t, larmor: larmor],
        [0.2 * X, lambda t, w: np.cos(w * t)],
        [0.2 * Y, lambda t, w: np.sin(w * t)],
    ]
    larmor, w = np.array([[2.0], [2.5], [3.1]]), np.array([2.0, 3.0])
    keywords = {"batch": {"larmor": larmor, "w": w}, "period": 2 * np.pi / w}
    upper = 0.04 / ((larmor - w) ** 2 + 0.09**2 / 4 + 0.08)
    values = steadystate(H, [0.3 * LOWER], e_ops=[UP.proj(), X], **keywords)
    np.testing.assert_allclose(values, np.stack([upper, 0 * upper], -1), rtol=0, atol=1e-11)
    np.testing.assert_allclose(steadystate(H, [0.3 * LOWER], **keywords)[..., 0, 0], upper)


@pytest.mark.slow
def test_the_mean_under_a_switched_rate_is_that_of_a_long_run():
    c_ops, times = [[B, lambda t: t % 2 < 0.5], 0.2 * C], 200 + (np.arange(4000) + 0.5) / 2000
    late = dqd.analytic.mesolve(
        H, A @ A.dag() / (A @ A.dag()).tr(), [0, *times], c_ops, e_ops=A, period=2
    )
    assert steadystate(H, c_ops, e_ops=A, period=2)[0] == pytest.approx(
        late.expect[0][1:].mean(), abs=1e-6
    )


def test_a_periodic_block_that_is_not_read():
    # Squeezing keeps the parity, so ⟨a⟩ and the populations lie in different blocks.
    a = qutip.destroy(5)
    H = [a.dag() @ a, [0.05 * (a**2 + a.dag() ** 2), lambda t: np.cos(2 * t)]]
    assert steadystate(H, [a], e_ops=[a], period=np.pi) == pytest.approx([0], abs=1e-14)


def test_a_liouvillian_in_single_precision():
    L, Jz = piqs.Dicke(3, emission=1, pumping=2).liouvillian(), piqs.jspin(3, "z")
    # Each of the three spins is up with the probability 2/3.
    assert steadystate(L, e_ops=Jz, rho0=piqs.excited(3)) == pytest.approx([0.5], abs=1e-6)


def test_a_large_cavity_is_not_refined_without_need(monkeypatch):
    monkeypatch.setattr(stationary, "_refined", None)
    a = qutip.destroy(70)
    state = steadystate(0.7 * a.dag() @ a + 2 * (a + a.dag()), [a])
    coherent = qutip.coherent_dm(70, -2j / (0.5 + 0.7j), method="analytic")
    np.testing.assert_allclose(state.full(), coherent.full(), rtol=0, atol=1e-12)


def test_a_large_state_that_is_not_unique():
    # Nothing but a drive along x acts on the spin, so it keeps its ⟨X⟩.
    a, spin = qutip.destroy(25) & qutip.qeye(2), [qutip.qeye(25) & s for s in (X, Z)]
    arguments = 0.7 * a.dag() @ a + 0.4 * (a + a.dag()) + 0.3 * spin[0], [a]
    with pytest.raises(ValueError, match="not unique"):
        steadystate(*arguments)
    rho0 = qutip.basis(25, 3) & (0.6 * UP + 0.8 * X @ UP)
    values = steadystate(*arguments, e_ops=[a, *spin], rho0=rho0)
    np.testing.assert_allclose(values, [-0.4j / (0.5 + 0.7j), 0.96, 0], rtol=0, atol=1e-10)


@pytest.mark.parametrize("rho0", [None, UP])
def test_a_factorisation_that_fails_is_refused(rho0, monkeypatch):
    def fail(matrix):
        raise RuntimeError("Factor is exactly singular")

    monkeypatch.setattr(stationary, "splu", fail)
    monkeypatch.setattr(stationary, "is_sparse", lambda _: True)
    with pytest.raises(ValueError, match="no steady state was found"):
        steadystate(X, [LOWER], e_ops=Z, rho0=rho0)


def test_a_factorisation_that_would_not_fit_is_refused():
    lower = [qutip.expand_operator(LOWER, [2] * 7, k) for k in range(7)]
    H = sum(s + s.dag() for s in lower)
    with dqd.limits(memory=2e8), pytest.raises(MemoryError, match="steady state of 16,384"):
        steadystate(H, lower)


def test_a_periodic_drive_with_no_dissipation_needs_the_initial_state():
    H = [X, lambda t: 0.3 + np.cos(t)]
    with pytest.raises(ValueError, match="not unique"):
        steadystate(H, period=2 * np.pi)
    state = steadystate(H, period=2 * np.pi, rho0=0.6 * UP + 0.8 * X @ UP)
    np.testing.assert_allclose(qutip.expect([X, Y, Z], state), [0.96, 0, 0], atol=1e-7)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"H": [X, lambda t: np.cos(t)]}, ValueError, "H depends on time.*period"),
        ({"H": [X, lambda t: t < 77.0]}, ValueError, "H depends on time"),
        ({"H": [X, lambda t: np.cos(t)], "period": 6.28}, ValueError, "does not repeat"),
        ({"H": X - 0.1j * UP.proj()}, ValueError, "does not keep the trace"),
        ({"e_ops": lambda t, state: 1}, TypeError, "e_ops must be constant operators"),
        ({"rho0": qutip.to_super(X)}, TypeError, "rho0 must be a ket or a density matrix"),
        ({"period": -1}, ValueError, "period"),
        ({"e_op": X}, TypeError, "unexpected keyword argument 'e_op'"),
        ({"A": X}, TypeError, "A is QuTiP's name for H"),
        ({"H": qutip.liouvillian(X) - 1e-3 * qutip.spre(X @ X)}, ValueError, "keep the trace"),
    ],
)
def test_bad_input(changes, error, words):
    with pytest.raises(error, match=words):
        steadystate(**{"H": X, "c_ops": [LOWER], **changes})
