"""`analytic.mesolve` in any units, with stiff and coinciding rates, against closed forms."""

import math

import numpy as np
import pytest
import qutip

import qutip_dqd as dqd

mesolve = dqd.analytic.mesolve
X, Y, Z, ONE = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.qeye(2)
UP, DOWN = qutip.basis(2, 0), qutip.basis(2, 1)


def dense(*factors):
    """Return a tensor product that keeps its small entries when it is scaled."""
    return qutip.tensor(*factors).to("dense")


@pytest.mark.parametrize("unit", [1e-30, 1e-15, 1e-9, 1e9, 1e20])
def test_any_unit_of_time(unit):
    def run(rate):
        # QuTiP would take these two operators for equal, and the first for zero.
        drives = [[rate * dense(X), lambda t: np.cos(2 * rate * t)], [rate * dense(Y), lambda t: 1]]
        c_ops = [math.sqrt(0.1 * rate) * dense(qutip.sigmam())]
        times = np.array([0, 0.7, 30]) / rate
        H = [rate * dense(Z), *drives]
        return mesolve(H, UP, times, c_ops, e_ops=[X, Z], period=np.pi / rate).expect

    np.testing.assert_allclose(run(unit), run(1.0), rtol=0, atol=1e-12)


@pytest.mark.parametrize("fast", [1e3, 1e6, 1e9, 1e12, 1e16])
@pytest.mark.parametrize("times", [np.linspace(0, 3, 20), np.array([0, 1e-13, 1e-8, 0.3, 2.9])])
def test_a_slow_spin_on_a_charge_that_hops_to_and_fro(fast, times):
    hop = math.sqrt(fast) * dense(qutip.sigmam(), ONE)
    c_ops = [
        hop,
        0.6 * hop.dag(),
        0.7 * dense(ONE, qutip.sigmam()),
        math.sqrt(fast) * dense(Z, ONE),
    ]
    e_ops = [dense(ONE, qutip.sigmam()), dense(ONE, UP.proj()), dense(UP.proj(), ONE)]
    state = UP & (0.6 * UP + 0.8j * DOWN)
    result = mesolve(1.3 * dense(ONE, Z), state, times, c_ops, e_ops=e_ops)
    expected = [
        -0.48j * np.exp(-(0.245 + 2.6j) * times),
        0.36 * np.exp(-0.49 * times),
        (0.36 + np.exp(-1.36 * fast * times)) / 1.36,
    ]
    np.testing.assert_allclose(result.expect, expected, rtol=0, atol=1e-11)


def test_a_fast_phase():
    times = np.array([0, 0.5, 123.0, 1e4])
    result = mesolve(2.0**29 * Z, (UP + DOWN).unit(), times, [0.01 * Z], e_ops=X)
    expected = np.cos(2.0**30 * times) * np.exp(-2e-4 * times)
    np.testing.assert_allclose(result.expect[0], expected, rtol=0, atol=1e-12)


def test_the_steady_state_long_after():
    result = mesolve(X / 2, UP, [0, 1e18], [qutip.sigmam()], e_ops=UP.proj())
    assert result.expect[0][1] == pytest.approx(1 / 3, abs=1e-10)
    with pytest.warns(RuntimeWarning, match="may be off"):
        mesolve(X / 2, UP, [0, 1e26], [qutip.sigmam()], e_ops=UP.proj())


@pytest.mark.parametrize("gap", [0, 1e-13])
def test_a_chain_of_equal_rates(gap):
    c_ops = [(1 + gap * k) * qutip.projection(9, k + 1, k) for k in range(8)]
    times = np.linspace(0, 3, 30) ** 2
    result = mesolve(qutip.num(9), qutip.basis(9, 0), times, c_ops, e_ops=qutip.fock_dm(9, 6))
    np.testing.assert_allclose(result.expect[0], times**6 * np.exp(-times) / 720, atol=1e-11)


def test_critical_damping():
    times = np.linspace(0, 5, 40)
    result = mesolve(X / 2, UP, times, [Z], e_ops=Z)
    np.testing.assert_allclose(result.expect[0], (1 + times) * np.exp(-times), rtol=0, atol=1e-13)


def test_a_large_sparse_subset():
    a, times = qutip.destroy(25), np.linspace(0, 2, 50) ** 2
    result = mesolve(a.dag() @ a + 0.4 * (a + a.dag()), qutip.basis(25), times, [a], e_ops=a)
    expected = -0.4j / (0.5 + 1j) * (1 - np.exp(-(0.5 + 1j) * times))
    np.testing.assert_allclose(result.expect[0], expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("period", [None, 0.7])
def test_a_decaying_state_is_normalised_on_the_way(period):
    H = [X - 0.3j * UP.proj(), [ONE, lambda t: -1j * np.cos(2 * np.pi * t / 0.7) * bool(period)]]
    times = np.array([0, 3, 171.3, 400])
    result = mesolve(H, DOWN, times, e_ops=Z, period=period)
    # Without the common decay, the generator's square is a multiple of 1.
    frequency = math.sqrt(1 - 0.15**2)
    up = np.sin(frequency * times) / frequency
    down = np.cos(frequency * times) + 0.15 * up
    np.testing.assert_allclose(result.expect[0], (up**2 - down**2) / (up**2 + down**2), atol=1e-10)
    assert result.expect[0][-1] == pytest.approx(-0.70984, abs=1e-5)
