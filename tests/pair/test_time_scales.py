"""Detection times and the lifetime of entanglement."""

import numpy as np
import pytest
from common import assert_close, random_device, random_state
from scipy.integrate import quad

import qutip_dqd as dqd


@pytest.mark.parametrize("seed", range(6))
def test_detection_time_against_mesolve_and_quadrature(seed):
    equal = {"tunnel_rate": 1.3, "exit_rate": 1.3} if seed == 0 else {}
    device, tlist = random_device(np.random.default_rng(seed), **equal), [0.2, 0.7, 1.5, 4]
    result = dqd.solve(device, [dqd.Release()], tlist, method="mesolve")
    for target, places in (("both", ["XX"]), ("left", ["XD", "XC", "XX"])):
        cdf = dqd.detection_time_cdf(device, tlist, target)
        assert_close(cdf, sum(map(result.population, places)), 1e-8)

    def pdf(t):
        return dqd.detection_time_pdf(device, [t])[0]

    gates = [s.start for s in dqd.build(device, [dqd.Release()]).segments]
    assert_close(quad(pdf, 0, 4, points=gates)[0], result.population("XX")[-1], 1e-8)
    mean = quad(lambda t: t * pdf(t), 0, 150, points=gates, limit=200)[0]
    assert dqd.mean_detection_time(device) == pytest.approx(mean, rel=1e-9)


def test_mean_detection_time_limits():
    device = dqd.Device(
        rabi=1, tunnel_rate=[0, 2, 1e15], exit_rate=[1, 1e15, 4], travel_time=[0, 0, 3]
    )
    np.testing.assert_allclose(dqd.mean_detection_time(device), [np.inf, 1.5 / 2, 3 + 1.5 / 4])


@pytest.mark.parametrize("seed", range(20))
def test_lifetime_is_where_the_concurrence_ends(seed):
    rng = np.random.default_rng(seed)
    fixed = (
        {"T2_star": dqd.Pair(6, 9)}
        if seed % 3 == 0
        else {"polarization": 1}
        if seed % 3 == 1
        else {}
    )
    device, state = random_device(rng, **fixed), random_state(rng, rank=1)
    lifetime = dqd.entanglement_lifetime(device, state)
    spins = dqd.solve(device, [], lifetime * np.array([1 - 1e-4, 1 + 1e-4]), state).spins
    before, after = dqd.concurrence(spins)
    assert before > 0
    assert after == 0


@pytest.mark.parametrize("unit", [1e-9, 1, 1e15])
def test_lifetime_in_closed_form(unit):
    # With T2 = 2 T1 at zero temperature, a|↑↑⟩ + b|↓↓⟩ lasts −T1 ln(1 − a/b) if a < b.
    device = dqd.Device(rabi=1, T1=np.array([1, 3]) * unit, decoherence="local")
    lifetime = dqd.entanglement_lifetime(device, [0.6, 0, 0, 0.8])
    np.testing.assert_allclose(lifetime, np.log(4) * device.T1, rtol=1e-11)


def test_lifetime_far_past_underflow_of_the_concurrence():
    # The singlet's coherence exp(−t/T2)/2 meets the flipped population t/2T1.
    lifetime = dqd.entanglement_lifetime(dqd.Device(rabi=1, T1=1e30, T2=1, polarization=0))
    assert np.exp(-lifetime) * 1e30 == pytest.approx(lifetime, rel=1e-9)


@pytest.mark.parametrize("decoherence", ["uniform", "local"])
@pytest.mark.parametrize(
    "fields",
    [{}, {"T2": 1}, {"T2_star": 1}, {"T1": 5}, {"T1": 1e6, "T2": 1}, {"T1": dqd.Pair(1, np.inf)}],
)
def test_a_singlet_that_only_tends_to_zero_lasts_for_ever(fields, decoherence):
    assert (
        dqd.entanglement_lifetime(dqd.Device(rabi=1, decoherence=decoherence, **fields)) == np.inf
    )


def test_borderline_and_unentangled_states():
    device = dqd.Device(rabi=1, T1=3, decoherence="local")
    assert dqd.entanglement_lifetime(device, "phi+") == np.inf
    assert dqd.entanglement_lifetime(device, [0.8, 0, 0, 0.6]) == np.inf
    for state in ("ud", np.ones(4) / 2, np.eye(4) / 4):
        assert dqd.entanglement_lifetime(device, state) == 0
