"""CHSH, the witness and measures of entanglement."""

import numpy as np
import pytest
import qutip
from common import assert_close, random_device, random_state
from scipy.optimize import minimize

import qutip_dqd as dqd


@pytest.mark.parametrize("method", ["analytic", "mesolve"])
@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, 2 * np.sqrt(2)),
        ({"tunnel_rate": 1, "exit_rate": 2}, 2 * np.sqrt(2)),
        ({"crosstalk": 0.1}, 2.8037164615),
        ({"T2": 10}, 2.5915012230),
        ({"T2": 10, "decoherence": "local"}, 2.5050428537),
        ({"readout_error_up": 0.1, "readout_error_down": 0.1}, 0.64 * 2 * np.sqrt(2)),
    ],
)
def test_chsh(fields, expected, method):
    assert_close(dqd.chsh(dqd.Device(rabi=1, **fields), method=method), expected, 1e-9)


def test_chsh_over_arrays_of_angles():
    x = np.linspace(0, 1, 5)
    values = dqd.chsh(dqd.Device(rabi=[[1], [2]]), left=(0, 2 * x), right=(x, -x))
    assert_close(values, [3 * np.cos(x) - np.cos(3 * x)] * 2, 1e-13)


@pytest.mark.parametrize("p", [0, -0.6])
def test_a_release_exposes_the_spins_to_the_channels(p):
    # Each spin keeps 3/4 of its ⟨σz⟩ and gains p/4, so E becomes (3/4)² E + (p/4)².
    device = dqd.Device(rabi=1, T1_channel=3, polarization=p, tunnel_rate=1, exit_rate=1)
    assert_close(dqd.chsh(device), 0.75**2 * 2 * np.sqrt(2) - 2 * (p / 4) ** 2, 1e-13)


def correlation_under_exchange(J, left, right, ket):
    """Return E after two pulses at rabi = 1, each given as (angle, phase), by exponentials."""
    x, y, z, one = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.qeye(2)
    exchange = J * ((x & x) + (y & y) + (z & z)) / 4
    for side, (angle, phase) in enumerate((left, right)):
        axis = np.sign(angle) * (np.cos(phase) * x + np.sin(phase) * y) / 2
        H = exchange + ((one & axis) if side else (axis & one))
        ket = (-1j * abs(angle) * H).expm() @ ket
    return qutip.expect(z & z, ket)


@pytest.mark.parametrize("channels", [{}, {"tunnel_rate": 1, "exit_rate": 2}])
def test_the_residual_exchange_acts_during_the_settings(channels):
    J, ket = 0.7, qutip.rand_ket([2, 2], seed=3)
    device = dqd.Device(rabi=1, residual_exchange=[0, J], **channels)
    E = [[correlation_under_exchange(J, (a, 0), (b, 0), ket) for b in (0.7, -1)] for a in (0.2, 2)]
    chsh = dqd.chsh(device, (0.2, 2), (0.7, -1), ket)
    assert_close(chsh[1], abs(np.sum(E) - 2 * E[1][1]), 1e-12)
    assert abs(chsh[1] - chsh[0]) > 0.01
    pulses = (np.pi / 2, -np.pi / 2), (np.pi / 2, 0), (0, 0)
    total = 1 + sum(correlation_under_exchange(J, pulse, pulse, ket) for pulse in pulses)
    assert_close(dqd.witness(device, ket)[1], total / 4, 1e-12)


def test_witness_is_one_half_minus_the_singlet_fraction():
    states = np.array([random_state(np.random.default_rng(seed)) for seed in range(5)])
    singlet = np.array([0, 1, -1, 0]) / np.sqrt(2)
    assert_close(dqd.witness(dqd.Device(rabi=1), states), 0.5 - singlet @ states @ singlet, 1e-14)


@pytest.mark.parametrize("ket", [[1, 1], [1, 1j]], ids=["x", "y"])
def test_the_witness_turns_the_positive_axes_up(ket):
    # A spin along the measured axis reads +1, and one across it reads 0.2.
    device, state = dqd.Device(rabi=1, readout_error_down=0.2), np.kron(ket, ket) / 2
    assert_close(dqd.witness(device, state), (1 + 1 + 2 * 0.2**2) / 4, 1e-14)


def test_each_setting_has_its_own_number_of_shots():
    counts = [[30, 5, 15, 50], [200, 0, 100, 100], [6, 1, 0, 3], [10, 20, 10, 10]]
    value, error = dqd.chsh_from_counts(counts)
    assert_close(value, 0.6 + 0.5 + 0.8 + 0.2, 1e-14)
    assert_close(error**2, 0.64 / 100 + 0.75 / 400 + 0.36 / 10 + 0.96 / 50, 1e-14)


def product_state(angles):
    left, right = ([np.cos(a / 2), np.exp(1j * b) * np.sin(a / 2)] for a, b in angles.reshape(2, 2))
    return np.kron(left, right)


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_classical_bound_is_the_best_product_state(seed):
    rng = np.random.default_rng(seed)
    device = (
        random_device(rng) if seed > 1 else dqd.Device(rabi=1, crosstalk=10.0 ** -(1 + 2 * seed))
    )
    if seed == 4:
        device = device.replace(residual_exchange=0.5, polarization=-device.polarization)
    settings = rng.uniform(-2, 2, (2, 2)) if seed > 1 else ((0, np.pi / 2), (np.pi / 4, -np.pi / 4))

    def values(angles):
        kets = np.array([product_state(row) for row in angles])
        return dqd.chsh(device, *settings, kets[:, :, None] * kets[:, None].conj())

    def loss(x):
        around = -values(x + 1e-6 * np.vstack([np.zeros(4), np.eye(4), -np.eye(4)]))
        return around[0], (around[1:5] - around[5:]) / 2e-6

    starts = rng.uniform(0, 2 * np.pi, (3000, 4))
    best = starts[np.argsort(-values(starts))[:6]]
    found = max(-minimize(loss, x, jac=True, tol=1e-9).fun for x in best)
    assert_close(dqd.classical_bound(device, *settings), found, 1e-8)


@pytest.mark.parametrize("right", [(0.3, 0.05), (0.05, 0.3)])
def test_classical_bound_takes_the_larger_sign(right):
    # With no pulses the value is 2 ⟨left⟩⟨right⟩. Left reads from −0.8 to 0.2, and right from −0.9
    # to 0.4 or from −0.4 to 0.9, so the largest product is positive once and negative once.
    up, down = dqd.Pair(0.4, right[0]), dqd.Pair(0.1, right[1])
    device = dqd.Device(rabi=1, readout_error_up=up, readout_error_down=down)
    assert_close(dqd.classical_bound(device, (0, 0), (0, 0)), 2 * 0.8 * 0.9, 1e-12)


def test_crosstalk_lifts_the_classical_bound_past_two():
    grid = np.linspace(-np.pi / 2, np.pi / 2, 5)
    a, a2, b, b2 = np.ix_(grid, grid, grid, grid)
    assert dqd.classical_bound(dqd.Device(rabi=1), (a, a2), (b, b2)).max() == pytest.approx(2)
    device = dqd.Device(rabi=1, crosstalk=0.1)
    bounds = dqd.classical_bound(device, (a, a2), (b, b2))
    start = grid[list(np.unravel_index(bounds.argmax(), bounds.shape))]
    best = minimize(
        lambda x: -dqd.classical_bound(device, x[:2], x[2:]), start, bounds=[grid[[0, -1]]] * 4
    )
    assert round(-best.fun, 3) == 2.285


def test_concurrence_of_pure_product_and_nearly_singular_states():
    rng = np.random.default_rng(0)
    kets = rng.normal(size=(200, 4)) + 1j * rng.normal(size=(200, 4))
    kets[:100] = [product_state(angles) for angles in rng.uniform(0, 6, (100, 4))]
    kets[:50, 3] += np.geomspace(1e-14, 1e-3, 50)
    kets /= np.linalg.norm(kets, axis=1, keepdims=True)
    values = dqd.concurrence(kets[:, :, None] * kets[:, None].conj())
    assert values.min() >= 0
    assert_close(values, 2 * abs(kets[:, 0] * kets[:, 3] - kets[:, 1] * kets[:, 2]), 1e-13)


def test_werner_states():
    p = np.linspace(0, 1, 11)
    singlet = qutip.ket2dm(qutip.singlet_state()).full()
    werner = p[:, None, None] * singlet + (1 - p)[:, None, None] * np.eye(4) / 4
    assert_close(dqd.concurrence(werner), np.maximum(3 * p - 1, 0) / 2, 1e-14)
    assert_close(dqd.max_chsh(werner), 2 * np.sqrt(2) * p, 1e-14)


def test_max_chsh_takes_the_two_strongest_correlations():
    paulis = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
    rho = (1 - sum(c * (s & s) for c, s in zip((0.7, 0.3, 0.5), paulis, strict=True))) / 4
    turn = qutip.rand_unitary(2, seed=1) & qutip.rand_unitary(2, seed=2)
    assert_close(dqd.max_chsh(turn @ rho @ turn.dag()), 2 * np.hypot(0.7, 0.5), 1e-14)


def test_concurrence_agrees_with_qutip():
    for seed in range(5):
        rho = qutip.Qobj(random_state(np.random.default_rng(seed), 2), dims=[[2, 2], [2, 2]])
        assert_close(dqd.concurrence(qutip.fock_dm(9, 3) & rho), qutip.concurrence(rho), 1e-6)


def test_concurrence_takes_a_list_of_states():
    states = dqd.solve(dqd.Device(rabi=1, T2=1), [], [0, 1]).states
    assert_close(dqd.concurrence(states), np.exp([0, -1]), 1e-14)


def test_concurrence_says_when_a_matrix_is_not_positive():
    with pytest.warns(UserWarning, match="eigenvalue -0.1"):
        assert dqd.concurrence(np.diag([1.1, -0.1, 0, 0])) == 0
