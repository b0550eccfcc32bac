"""The residual exchange and the offsets of steps, in every mean over noise."""

import numpy as np
import pytest
import qutip
from common import assert_close, random_state
from scipy.linalg import expm
from scipy.optimize import brentq

import qutip_dqd as dqd
from qutip_dqd import spectra

PAULI = [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
X, Y, Z = ([s & qutip.qeye(2), qutip.qeye(2) & s] for s in PAULI)
HEISENBERG = (X[0] * X[1] + Y[0] * Y[1] + Z[0] * Z[1] - 1) / 4
STATE = random_state(np.random.default_rng(1), 1)
STEPS = [
    dqd.Pulse("left", duration=0.8, offset=dqd.Pair(0.6, -0.3)),
    dqd.Wait(0.7, offset=dqd.Pair(-1.1, 0.4)),
    dqd.Wait(0.5),
    dqd.Wait(0.6, offset=dqd.Pair(0, 0.9)),
]
TIMES = [0.5, 1.2, 1.9, 2.3, 2.6, 3.5]


def by_hierarchy(residual, coupling, rate, levels=12):
    """Return the states at TIMES under unit Ornstein–Uhlenbeck noise times `coupling`, by Kubo."""
    ladder = np.diag(np.sqrt(np.arange(1, levels)), 1)
    noise = np.kron(ladder + ladder.T, qutip.liouvillian(coupling).full())
    noise -= rate * np.kron(np.diag(np.arange(levels)), np.eye(16))
    pieces = [
        (0.8, 0.6, -0.3, 2),
        (1.5, -1.1, 0.4, 0),
        (2, 0, 0, 0),
        (2.6, 0, 0.9, 0),
        (9, 0, 0, 0),
    ]
    vector, now, states = np.kron(np.eye(levels)[0], STATE.ravel("F")), 0, []
    for time in sorted({*TIMES, 0.8, 1.5, 2}):
        _, left, right, rabi = next(piece for piece in pieces if time <= piece[0])
        H = residual * HEISENBERG + (rabi * X[0] - (0.2 + left) * Z[0] - right * Z[1]) / 2
        generator = noise + np.kron(np.eye(levels), qutip.liouvillian(H).full())
        vector, now = expm(generator * (time - now)) @ vector, time
        states += [vector[:16].reshape(4, 4).T] * (time in TIMES)
    return np.array(states)


@pytest.mark.parametrize("residual", [0, 0.8])
@pytest.mark.parametrize("source", ["offset", "exchange", "T2_star"])
def test_means_follow_kubos_hierarchy_also_after_the_last_step(residual, source):
    line = spectra.Lorentzian(0.4, 2)
    fields, coupling, rate = {
        "offset": ({"noise": dqd.Noise(offset=dqd.Pair(line, None))}, -0.2 * Z[0], 0.5),
        "exchange": ({"noise": dqd.Noise(exchange=line)}, 0.4 * residual * HEISENBERG, 0.5),
        "T2_star": ({"T2_star": dqd.Pair(None, np.sqrt(2) / 0.4)}, -0.2 * Z[1], 0),
    }[source]
    device = dqd.Device(rabi=2, offset=dqd.Pair(0.2, 0), residual_exchange=residual, **fields)
    expected, tolerance = by_hierarchy(residual, coupling, rate), 1e-3 if rate else 1e-7
    assert_close(dqd.solve(device, STEPS, TIMES, STATE).spins, expected, tolerance)
    assert_close(dqd.spin_state(device, STEPS, STATE), expected[-2], tolerance)
    assert_close(dqd.outcomes(device, STEPS, STATE), expected[-2].diagonal(), tolerance)


def test_the_closed_form_has_the_offsets_of_waits_and_gives_way_to_an_exchange():
    steps = [dqd.Rotation("left", 1), *STEPS[1:3], dqd.Rotation("both", np.pi), STEPS[3]]
    steps += [dqd.Rotation("left", 2)]
    device = dqd.Device(rabi=1, larmor=dqd.Pair(9, 10), residual_exchange=[0, 0.8])
    found = dqd.spin_state(
        device.replace(noise=dqd.Noise(offset=spectra.Static(0.5))), steps, STATE
    )
    expected = dqd.spin_state(device.replace(T2_star=np.sqrt(2) / 0.5), steps, STATE)
    assert_close(found[0], expected[0], 1e-7)
    assert_close(found[1], expected[1], 1e-3)


def test_exchange_noise_multiplies_the_sum_in_a_long_scan():
    times, noise = np.linspace(1, 20, 9), dqd.Noise(exchange=spectra.Static(0.02))
    device = dqd.Device(rabi=1, residual_exchange=3, noise=noise)
    found = dqd.probability(device, dqd.Wait(times, exchange=1), "ud", "ud")
    assert_close(found, (1 + np.cos(4 * times) * np.exp(-((0.08 * times) ** 2) / 2)) / 2, 1e-3)


def test_the_filter_function_has_both_terms():
    def propagator(residual=1, left=0, right=0):
        offset = dqd.Pair(left, right)
        device = dqd.Device(rabi=2, offset=offset, residual_exchange=0.8 * residual)
        return dqd.propagator(device, STEPS, method="mesolve")

    def response(**change):
        return 4 * (1 - np.vdot(propagator(), propagator(**change)).real / 16) / 1e-4

    device = dqd.Device(rabi=2, residual_exchange=0.8)
    found = [dqd.filter_function(device, STEPS, [0], source=x)[0] for x in (None, "exchange")]
    expected = [response(left=0.01) + response(right=0.01), response(residual=1.01)]
    np.testing.assert_allclose(found, expected, 5e-3)


@pytest.mark.parametrize("T2_star", [None, 1e4])
def test_an_exchange_moves_the_coherence_to_the_other_spin(T2_star):
    # With equal splittings and its partner ↑, a spin keeps the coherence |cos(Jt/2)|.
    device = dqd.Device(rabi=1, residual_exchange=[0, 0.5, 4], T2_star=T2_star)
    expected = [T2_star or np.inf, *2 * np.arccos(1 / np.e) / np.array([0.5, 4])]
    np.testing.assert_allclose(dqd.coherence_time(device), expected, 2e-3 if T2_star else 1e-8)


def test_an_echo_with_an_exchange_falls_at_its_coherence_time():
    fields = {"T2": dqd.Pair(30, 4), "decoherence": "local", "larmor": dqd.Pair(20, 22)}
    device = dqd.Device(rabi=1, residual_exchange=[0, 0.7], **fields)
    uncoupled, time = dqd.coherence_time(device, pulses=1)
    steps = dqd.cpmg("left", time, 1, ideal=True)[:-1]
    rho = dqd.spin_state(device, steps, "uu", method="mesolve")[1]
    assert (uncoupled, time < 25) == (pytest.approx(30), True)
    assert 2 * abs(rho[0, 2] + rho[1, 3]) == pytest.approx(1 / np.e, abs=1e-7)


@pytest.mark.parametrize(("residual", "T2_star"), [(0, None), (1.5, None), (1.5, 4)])
@pytest.mark.parametrize("polarization", [(0.6, 0.9), (-0.6, 1)])
def test_the_lifetime_against_a_liouvillian(residual, T2_star, polarization):
    jumps = [np.sqrt((1 / 6 - 1 / 40) / 2) * Z[k] for k in (0, 1)]
    for k, p in enumerate(polarization):
        jumps += [np.sqrt((1 + s * p) / 40) * (X[k] + s * 1j * Y[k]) / 2 for s in (1, -1)]
    nodes, weights = np.polynomial.hermite_e.hermegauss(30 if T2_star else 1)
    offsets = 0.7 + np.sqrt(2) / (T2_star or 1) * nodes
    generators = [qutip.liouvillian(residual * HEISENBERG - x * Z[0] / 2, jumps) for x in offsets]
    generators = np.array([generator.full() for generator in generators])

    def lowest(time):
        rho = weights @ (expm(generators * time) @ STATE.ravel("F"))
        return np.linalg.eigvalsh(rho.reshape(2, 2, 2, 2).swapaxes(1, 3).reshape(4, 4))[0]

    later = next(time for time in np.arange(0.05, 20, 0.05) if lowest(time) > 0)
    device = dqd.Device(
        rabi=1, T1=20, T2=6, decoherence="local", polarization=dqd.Pair(*polarization),
        offset=dqd.Pair(0.7, 0), T2_star=dqd.Pair(T2_star, None), residual_exchange=residual,
    )  # fmt: skip
    expected = brentq(lowest, later - 0.05, later)
    assert dqd.entanglement_lifetime(device, STATE) == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize("residual", [0, 1])
def test_a_lifetime_is_infinite_beside_an_empty_level(residual):
    device = dqd.Device(rabi=1, T1=9, T2_star=1, polarization=[1, -1], residual_exchange=residual)
    assert dqd.entanglement_lifetime(device).tolist() == [np.inf, np.inf]


def test_a_search_over_noise_that_finds_no_end_warns():
    # The exchange protects the singlet from static offsets.
    state = 0.9 * dqd.spin_state(dqd.Device(rabi=1), []) + 0.1 * np.eye(4) / 4
    device = dqd.Device(rabi=1, T2_star=dqd.Pair(5, None), residual_exchange=9)
    with pytest.warns(RuntimeWarning, match="still entangled"):
        assert dqd.entanglement_lifetime(device, state) == np.inf


@pytest.mark.slow
def test_a_sampled_lifetime_is_right_or_says_that_it_is_a_bound():
    device = dqd.Device(rabi=1, offset=dqd.Pair(0.5, 0), residual_exchange=0.4, decoherence="local")
    noise = dqd.Noise(offset=dqd.spectra.Static(2**0.5 / 3))
    warm = device.replace(T1=8, polarization=0.2)
    exact = dqd.entanglement_lifetime(warm.replace(T2_star=3))
    assert dqd.entanglement_lifetime(warm.replace(noise=noise)) == pytest.approx(exact, rel=0.02)
    # With so few flips, the end comes only when the coherence is far below the sampling error.
    cold = device.replace(T1=1e5, polarization=0.9, offset=dqd.Pair(5, 0), residual_exchange=0.01)
    with pytest.warns(RuntimeWarning, match="only a lower bound"):
        bound = dqd.entanglement_lifetime(cold.replace(noise=noise))
    assert 0.5 < bound / dqd.entanglement_lifetime(cold.replace(T2_star=3)) < 1
