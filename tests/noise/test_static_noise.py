"""T2_star: closed forms, and brute-force averages over the offsets."""

import warnings

import numpy as np
import pytest
from common import METHODS, assert_close, method_id, one_sided, random_experiment

import qutip_dqd as dqd
from qutip_dqd._support import progress

PLUS = np.array([1, 0, 1, 0]) / np.sqrt(2)


def brute_force(function, device, nodes):
    """Average on a fine even grid, with the offsets as ordinary batch axes."""
    z = np.linspace(-6.5, 6.5, nodes)
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    sigma = np.sqrt(2) / np.array([device.T2_star.left, device.T2_star.right])
    offset = dqd.Pair(device.offset + sigma[0] * z[:, None], device.offset + sigma[1] * z)
    return np.einsum(
        "i,j,ij...", weights, weights, function(device.replace(T2_star=None, offset=offset))
    )


@pytest.mark.parametrize("seed", range(11))
def test_random_experiments_match_a_brute_force_average(seed):
    device, steps, tlist, state = random_experiment(seed, offset=0.1, T2_star=dqd.Pair(2, 3.5))
    if seed % 2:
        steps = [s if s == dqd.Release() else s.replace(exchange=0) for s in steps]
    tlist, rwa = np.append(tlist[:4], tlist.max() + 12), seed % 4 < 3
    device = device if rwa else device.replace(larmor=300)
    for function in (
        lambda d: dqd.solve(d, steps, tlist, state, rwa=rwa).populations,
        lambda d: dqd.solve(d, steps, tlist, state, rwa=rwa).blocks,
        lambda d: dqd.spin_state(d, steps, state, rwa=rwa),
        lambda d: dqd.outcomes(d, steps, state, rwa=rwa),
    ):
        assert_close(function(device), brute_force(function, device, 61), 1e-6)


@pytest.mark.parametrize("decoherence", ["uniform", "local"])
def test_a_protocol_much_longer_than_t2(decoherence):
    device = dqd.Device(
        rabi=3, crosstalk=0.3, T2=0.5, T2_star=dqd.Pair(1, 2), decoherence=decoherence
    )

    def function(d):
        return dqd.spin_state(d, [dqd.Pulse("left", duration=25), dqd.Wait(0.3)], "ud")

    assert_close(function(device), brute_force(function, device, 121), 1e-6)


@pytest.mark.parametrize("decoherence", ["uniform", "local"])
@pytest.mark.parametrize("rwa", [True, False])
def test_mesolve_agrees(decoherence, rwa):
    device = dqd.Device(
        rabi=2, larmor=9, crosstalk=0.2, T2=9, T2_star=dqd.Pair(5, 7), tunnel_rate=1, exit_rate=2,
        decoherence=decoherence,
    )  # fmt: skip
    steps = dqd.turnstile(1, 2)
    fast, slow = (
        dqd.solve(device, steps, [0.7, 2.5], rwa=rwa, method=m) for m in (None, "mesolve")
    )
    assert_close(slow.blocks, fast.blocks, 1e-6)
    expected = dqd.outcomes(device, steps, rwa=rwa)
    assert_close(dqd.outcomes(device, steps, rwa=rwa, method="mesolve"), expected, 1e-6)


def test_a_batch_of_noise_levels():
    T2_star, waits = np.array([[0.5], [3], [np.inf]]), np.array([0.2, 2])
    device = dqd.Device(rabi=5, crosstalk=0.2, T2=40)
    batch = dqd.outcomes(device.replace(T2_star=T2_star), dqd.ramsey("left", waits))
    for i, j in np.ndindex(3, 2):
        single = dqd.outcomes(device.replace(T2_star=T2_star[i, 0]), dqd.ramsey("left", waits[j]))
        assert_close(batch[i, j], single, 1e-6)


@pytest.mark.parametrize("how", METHODS, ids=method_id)
def test_free_decay_is_gaussian_with_no_revival(how):
    tlist = np.append(np.linspace(0, 200, 2001), 1e9)
    result = dqd.solve(
        dqd.Device(rabi=1, larmor=10, T2_star=1), [dqd.Wait(150)], tlist, PLUS, **how
    )
    assert_close(2 * result.spins[:, 0, 2], np.exp(-(tlist**2)), 1e-6)


@pytest.mark.parametrize("fields", [{}, {"T2": 1e9}, {"decoherence": "local", "crosstalk": 1e-9}])
def test_ramsey_has_no_revival_and_an_echo_refocuses(fields):
    device, waits = dqd.Device(rabi=1e8, T2_star=1, **fields), np.linspace(0, 200, 801)
    flipped = dqd.outcomes(device, dqd.ramsey("left", waits), "uu")[:, 2]
    assert_close(2 * flipped - 1, np.exp(-(waits**2)), 1e-6)
    assert_close(dqd.outcomes(device, dqd.hahn_echo("left", waits), "uu")[:, 0], 1, 1e-6)


def test_an_echo_revives_between_the_output_times_too():
    steps = [dqd.Wait(100), dqd.Pulse("left", angle=np.pi)]
    tlist = np.linspace(101, 400, 600)
    result = dqd.solve(dqd.Device(rabi=1e8, T2_star=1), steps, tlist, PLUS)
    assert_close(2 * result.spins[:, 0, 2], np.exp(-((tlist - 200) ** 2)), 1e-6)


def test_an_echo_decays_with_t2():
    device, waits = (
        dqd.Device(rabi=1e8, T2_star=1, T2=30, decoherence="local"),
        np.array([5, 30, 90]),
    )
    restored = dqd.outcomes(device, dqd.hahn_echo("left", waits), "uu")[:, 0]
    assert_close(2 * restored - 1, np.exp(-waits / 30), 1e-6)


def test_driven_oscillations_decay_as_a_power_law_with_a_phase_shift():
    rabi, sigma = 20.0, 1.0
    t = np.linspace(400, 1600, 3001)
    device = dqd.Device(rabi=rabi, T2_star=np.sqrt(2) / sigma)
    flipped = dqd.outcomes(device, dqd.rabi("left", t), "uu")[:, 2]
    waves = np.array([np.ones_like(t), np.cos(rabi * t) / t**0.5, np.sin(rabi * t) / t**0.5])
    (_, c, s), *_ = np.linalg.lstsq(waves.T, flipped, rcond=None)
    # Stationary phase gives −√(rabi/t) cos(rabi·t + π/4)/2σ.
    assert np.hypot(c, s) == pytest.approx(np.sqrt(rabi) / (2 * sigma), rel=2e-3)
    assert np.arctan2(s, -c) == pytest.approx(np.pi / 4, abs=0.02)


def test_costly_averages_are_refused_or_announced_at_once(monkeypatch):
    monkeypatch.setattr(progress, "TRIAL", 0.3)
    device = dqd.Device(rabi=1, T2_star=1)
    with pytest.raises(ValueError, match=r"T2_star needs .* runs .* limit of 5e\+06"):
        dqd.outcomes(device, [dqd.Wait(1e4, exchange=1)])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(dqd.CostWarning, match="T2_star"):
            dqd.outcomes(device, [dqd.Wait(np.linspace(0, 300, 5000), exchange=1)])
        with pytest.raises(dqd.CostWarning, match="T2_star"):
            dqd.outcomes(device, [dqd.Wait(200, exchange=1)], method="mesolve")


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_spin_remembers_its_phase_though_its_partner_forgets(side):
    device = dqd.Device(rabi=1, T2=one_sided(side, None, 0.1), T2_star=1, decoherence="local")
    waits = np.linspace(0, 20, 81)
    flipped = 1 - dqd.probability(device, dqd.ramsey(side, waits, ideal=True), "uu", "uu")
    assert_close(2 * flipped - 1, np.exp(-(waits**2)), 1e-6)


def test_detection_ties_together_spins_that_were_independent_in_the_dots():
    # In the uniform model, detecting one electron ends the other's coherence too.
    device = dqd.Device(rabi=1, T2_star=dqd.Pair(5, 7), tunnel_rate=dqd.Pair(3, 0.5), exit_rate=2)
    result = dqd.solve(device, dqd.Release(), [1], np.ones(4) / 2, method="mesolve")
    left_is_out = 1 - 3 * np.exp(-2) + 2 * np.exp(-3)
    right_is_out = 1 - (4 * np.exp(-0.5) - np.exp(-2)) / 3
    expected = (1 - left_is_out) * (1 - right_is_out) * np.exp(-1 / np.array([7, 5]) ** 2) / 4
    assert_close(result.spins[0, 0, 1:3], expected, 1e-7)


@pytest.mark.parametrize("order", [1, -1])
def test_the_longest_wait_may_be_in_any_tile(order, monkeypatch):
    monkeypatch.setattr("qutip_dqd._support.tiling.TILE", 16)
    device, waits = dqd.Device(rabi=1, T2_star=1), np.linspace(0, 20, 64)[::order]
    flipped = dqd.probability(device, dqd.ramsey("left", waits, ideal=True), "d*", "uu")
    assert_close(2 * flipped - 1, np.exp(-(waits**2)), 1e-6)


def test_populations_of_members_that_end_at_different_times():
    device = dqd.Device(rabi=2, offset=0.1, T2_star=dqd.Pair(2, 3.5))

    def function(d):
        steps = dqd.rabi("right", np.reshape([0.5, 2], (2, *[1] * len(d.shape))))
        populations = dqd.solve(d, steps, [0.3, 1, 3], np.ones(4) / 2).populations
        return np.moveaxis(populations, 0, -1)

    assert_close(function(device), brute_force(function, device, 31), 1e-6)
