"""Hold the package to the paper's Sec. III C."""

import numpy as np
import printed_transport as printed
import pytest
import qutip
from common import assert_close, random_state
from scipy.integrate import quad

import qutip_dqd as dqd

TOLERANCE = 1e-11
T, E, UD, DU, TRAVEL = 0.83, 2.9, 0.31, 0.12, 0.7
RHO = random_state(np.random.default_rng(3), rank=4)
RELEASE = [dqd.Release()]
FIGURE = dqd.Device(rabi=2e7, tunnel_rate=[1e9, 9.9e9], exit_rate=1e10, travel_time=1e-10)


def device(ud=0.0, du=0.0, **fields):
    flips = {"T1_channel": 1 / (ud + du), "polarization": (ud - du) / (ud + du)} if ud else {}
    return dqd.Device(rabi=1, tunnel_rate=T, exit_rate=E, travel_time=TRAVEL, **flips, **fields)


def numbered(values):
    return dict(enumerate(values, start=1))


START = numbered(np.pad(RHO.diagonal().real, (0, 32)))


def assert_holds(expected, dev, time, state=RHO):
    ours = numbered(dqd.solve(dev, RELEASE, [time], state).populations[0])
    assert_close([ours[n] for n in expected], list(expected.values()), TOLERANCE)


@pytest.mark.parametrize("decoherence", ["uniform", "local"])
@pytest.mark.parametrize(("segment", "exit_rate"), [(0, 0), (1, E)])
def test_rate_equations_are_the_generator_of_the_operators(decoherence, segment, exit_rate):
    part = dqd.build(device(UD, DU, decoherence=decoherence), RELEASE).segments[segment]
    generator = qutip.liouvillian(part.H, part.c_ops).full()[::37, ::37]
    for column, unit in enumerate(np.eye(36)):
        rates = printed.rate_equations(numbered(unit), T, exit_rate, UD, DU)
        assert_close(generator[:, column], [rates[n] for n in range(1, 37)], TOLERANCE)


@pytest.mark.parametrize("t", [0.05, 0.6])
def test_states_1_to_12_with_unequal_flip_rates(t):
    assert_holds(printed.states_1_to_12(START, T, 0, UD, DU, t), device(UD, DU), t)
    at_travel = printed.states_1_to_12(START, T, 0, UD, DU, TRAVEL)
    assert_holds(printed.states_1_to_12(at_travel, T, E, UD, DU, t), device(UD, DU), TRAVEL + t)


def first_sixteen(start, exit_rate, t):
    return printed.states_1_to_12(start, T, exit_rate, UD, UD, t) | printed.states_13_to_16(
        start, T, exit_rate, UD, t
    )


@pytest.mark.parametrize("t", [0.05, 0.6])
def test_all_states_before_the_exits_open(t):
    assert_holds(dict.fromkeys(range(17, 37), 0) | first_sixteen(START, 0, t), device(UD, UD), t)


@pytest.mark.parametrize("t", [0.05, 0.6, 4.0])
def test_all_states_after_the_exits_open(t):
    start = dict.fromkeys(range(17, 37), 0) | first_sixteen(START, 0, TRAVEL)
    expected = first_sixteen(start, E, t) | printed.states_17_to_24(start, T, E, UD, t)
    expected |= printed.states_25_to_36(start, T, E, UD, t)
    assert len(expected) == 36
    assert_holds(expected, device(UD, UD), TRAVEL + t)


@pytest.mark.parametrize("t", [0.05, 0.6, 4.0])
def test_special_case_without_flips(t):
    state = dqd.spin_state(device(), dqd.turnstile(1.1, 0.3))
    r = printed.special_initial(state[0, 0].real, state[1, 1].real, T, TRAVEL)
    assert_holds(r, device(), TRAVEL, state)
    exits = {32 + n: printed.special_exit(r[n], r[4 + n], r[12 + n], T, E, t) for n in (1, 2)}
    assert_holds(exits, device(), TRAVEL + t, state)


def test_special_case_assumes_a_symmetric_state():
    r = printed.special_initial(START[1], START[2], T, TRAVEL)
    assert abs(dqd.solve(device(), RELEASE, [TRAVEL], RHO).population(16)[0] - r[16]) > 1e-3


def test_quoted_numbers_of_the_detection_figure():
    steps = dqd.turnstile(np.pi / 2, np.pi / 8)
    result = dqd.solve(FIGURE, steps, [dqd.esr_time(FIGURE, steps)[0] + 2e-10])
    assert result.population(34)[:, 0].round(5).tolist() == [0.00294, 0.08461]


@pytest.mark.parametrize("method", ["analytic", "mesolve"])
def test_erratum_sign_of_the_coherences_phase(method):
    larmor, gamma, t = 3.0, 0.2, 0.4
    result = dqd.solve(
        device(larmor=larmor, T2=1 / gamma), RELEASE, [t], RHO, frame="lab", method=method
    )
    # E_1 − E_2 = −larmor, and V_12 = Γ + 2 W_T.
    decayed = RHO[0, 1] * np.exp(-(gamma + 2 * T) * t)
    ours = result.blocks[0, 0, 0, 1]
    assert_close(ours, decayed * np.exp(-1j * -larmor * t), 1e-9)
    assert abs(ours - decayed * np.exp(1j * -larmor * t)) > 0.01


def test_erratum_empty_states_have_no_coherence():
    ours = dqd.solve(device(), RELEASE, [0]).states[0].full()[:16, :16]
    as_printed = ours.copy()
    coherences = ours[:4, :4] * (1 - np.eye(4))
    for place in (1, 2, 3):
        as_printed[4 * place : 4 * place + 4, 4 * place : 4 * place + 4] = coherences
    assert np.linalg.eigvalsh(as_printed)[0] == pytest.approx(-0.5)
    assert np.linalg.eigvalsh(ours)[0] > -1e-15


@pytest.mark.parametrize(("tunnel_rate", "trace"), [(1, 1.10), (9.9, 1.73)])
def test_erratum_the_delayed_argument_creates_probability(tunnel_rate, trace):
    in_ns = dqd.Device(rabi=1, tunnel_rate=tunnel_rate, exit_rate=10, travel_time=0.1)

    def inflow(t):
        result = dqd.solve(in_ns, RELEASE, [t])
        return (
            10
            * (result.population("CD") + result.population("DC") + 2 * result.population("CC"))[0]
        )

    # All that enters states 17 to 32 ends in the exits. The delay feeds them from the release on.
    undelayed = quad(inflow, 0.1, 40)[0]
    assert undelayed == pytest.approx(1)
    assert round(undelayed + quad(inflow, 0, 0.1)[0], 2) == trace


def test_printed_form_loses_digits_beside_equal_rates():
    r = printed.special_initial(0.15, 0.35, T, TRAVEL)
    close = device().replace(exit_rate=T * (1 + 1e-7))
    ours = dqd.solve(close, RELEASE, [TRAVEL + 1], np.diag([0.15, 0.35, 0.35, 0.15])).population(34)
    limit = 0.35 * (1 - np.exp(-T) * (1 + T * np.exp(-T * TRAVEL))) ** 2
    assert_close(ours, limit, 1e-7)
    assert abs(printed.special_exit(r[2], r[6], r[14], T, close.exit_rate, 1) - limit) > 1e-5
