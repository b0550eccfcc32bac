"""The paper's Sec. III A and B and its Appendix A, transcribed, with ħ = 1."""

import numpy as np
import pytest
import qutip
from common import assert_close, random_state
from numpy import cos, exp, pi, sin, sqrt
from scipy.integrate import solve_ivp

import qutip_dqd as dqd

TOLERANCE = 1e-11
PAIRS = ("12", "13", "24", "34", "14", "23")
# Δ, δ, Γ, W↑↓ and W↓↑, in no special relation.
DELTA, SMALL, GAMMA, UD, DU = 1.3, 0.27, 0.21, 0.06, 0.017
RHO = random_state(np.random.default_rng(5), rank=4)


def device(small=SMALL, ud=UD, du=DU, **fields):
    flips = {"T1": 1 / (ud + du), "polarization": (ud - du) / (ud + du)} if ud else {}
    return dqd.Device(
        **{"rabi": DELTA, "crosstalk": small / DELTA, "T2": 1 / GAMMA} | flips | fields
    )


def parts(rho):
    """Return the real and the imaginary parts, keyed by the paper's indices."""
    upper = {key: rho[int(key[0]) - 1, int(key[1]) - 1] for key in PAIRS}
    return {k: v.real for k, v in upper.items()}, {k: v.imag for k, v in upper.items()}


def master_equations(rho, D, d, G, ud, du, stray_dot=False):
    """Return dρ/dt by the fifteen equations of step 1."""
    r1, r2, r3, r4 = rho.diagonal().real
    R, J = parts(rho)
    rates = [
        -d * J["12"] - D * J["13"] - 2 * du * r1 + ud * (r2 + r3),
        d * J["12"] - D * J["24"] + ud + (du - ud) * r1 - (2 * ud + du) * r2 - ud * r3,
        -d * J["34"] + D * J["13"] + ud + (du - ud) * r1 - ud * r2 - (2 * ud + du) * r3,
    ]
    dJ = {
        "12": -d / 2 * (r2 - r1) + D / 2 * (R["14"] - R["23"]) - G * J["12"],
        "13": -D / 2 * (r3 - r1) + d / 2 * (R["14"] - R["23"]) - G * J["13"],
        "24": -D / 2 * (r4 - r2) - d / 2 * (R["14"] - R["23"]) - G * J["24"],
        "34": -d / 2 * (r4 - r3) - D / 2 * (R["14"] - R["23"]) - G * J["34"],
        "14": d / 2 * (R["13"] - R["24"]) + D / 2 * (R["12"] - R["34"]) - G * J["14"],
    }
    dR = {
        "14": -d / 2 * (J["13"] - J["24"]) - D / 2 * (J["12"] - J["34"]) - G * R["14"],
        "23": d / 2 * (J["13"] - J["24"]) + D / 2 * (J["12"] - J["34"]) - G * R["23"],
        "12": -D / 2 * (J["14"] + J["23"]) - G * R["12"],
        "13": -d / 2 * (J["14"] - J["23"]) - G * R["13"],
        "24": d / 2 * (J["14"] - J["23"]) - G * R["24"],
        "34": D / 2 * (J["14"] + J["23"]) - G * R["34"],
    }
    last = dR["34"] if stray_dot else R["34"]
    dJ["23"] = -d / 2 * (R["13"] - R["24"]) + D / 2 * (R["12"] - last) - G * J["23"]
    upper = np.zeros((4, 4), complex)
    for key in PAIRS:
        upper[int(key[0]) - 1, int(key[1]) - 1] = dR[key] + 1j * dJ[key]
    return np.diag([*rates, -sum(rates)]) + upper + upper.conj().T


def rate_from_operators(rho):
    model = dqd.build(device(), [dqd.Pulse("left", duration=1)], rho)
    generator = qutip.liouvillian(model.segments[0].H, model.segments[0].c_ops)
    return qutip.vector_to_operator(generator @ qutip.operator_to_vector(model.rho0)).full()[:4, :4]


@pytest.mark.parametrize("seed", range(16))
def test_master_equations_are_the_generator_of_the_operators(seed):
    rho = random_state(np.random.default_rng(seed))
    printed = master_equations(rho, DELTA, SMALL, GAMMA, UD, DU)
    assert_close(rate_from_operators(rho), printed, TOLERANCE)


def test_erratum_stray_dot_in_the_last_master_equation():
    printed = master_equations(RHO, DELTA, SMALL, GAMMA, UD, DU, stray_dot=True)
    assert np.abs(rate_from_operators(RHO) - printed).max() > 1e-2


def test_erratum_gamma_cannot_be_chosen_freely():
    singlet = dqd.spin_state(device(), []).ravel()
    path = solve_ivp(
        lambda _, rho: master_equations(rho.reshape(4, 4), 0, 0, 0, 0.5, 0.5).ravel(),
        (0, 0.5), singlet, rtol=1e-9,
    )  # fmt: skip
    assert np.linalg.eigvalsh(path.y[:, -1].reshape(4, 4))[0] == pytest.approx(-0.158, abs=5e-4)
    with pytest.raises(ValueError, match="T2 must be at most"):
        device(ud=0.5, du=0.5, T2=np.inf)


def after(target, time, **changes):
    return dqd.spin_state(device(**changes), [dqd.Pulse(target, duration=time)], RHO)


@pytest.mark.parametrize("t", [0.4, 2.9, 11.0])
@pytest.mark.parametrize(("target", "D", "d"), [("left", DELTA, SMALL), ("right", SMALL, DELTA)])
def test_solution_of_the_second_set(t, target, D, d):
    R, J = parts(RHO)
    a, b = R["12"] - R["34"], J["14"] + J["23"]
    c, e = R["13"] - R["24"], J["14"] - J["23"]
    printed = [
        a * cos(D * t) - b * sin(D * t) + R["12"] + R["34"],
        c * cos(d * t) - e * sin(d * t) + R["13"] + R["24"],
        -c * cos(d * t) + e * sin(d * t) + R["13"] + R["24"],
        -a * cos(D * t) + b * sin(D * t) + R["12"] + R["34"],
        b * cos(D * t) + e * cos(d * t) + a * sin(D * t) + c * sin(d * t),
        b * cos(D * t) - e * cos(d * t) + a * sin(D * t) - c * sin(d * t),
    ]
    R, J = parts(after(target, t))
    ours = [R["12"], R["13"], R["24"], R["34"], J["14"], J["23"]]
    assert_close(ours, np.array(printed) / 2 * exp(-GAMMA * t), TOLERANCE)


def variables(rho, t=0.0):
    """Return x1 to x8, keyed by number."""
    r1, r2, r3, _ = rho.diagonal().real
    R, J = parts(rho)
    x = [r1 + r2, r1 + r3, r2 + r3, J["12"] + J["34"], J["13"] + J["24"]]
    x += [J["12"] - J["34"], J["13"] - J["24"], R["14"]]
    return dict(enumerate(np.array(x) * exp(GAMMA * t), start=1))


def first_sets(x, y, D, t):
    """Return (x1, x5), or with δ for Δ, (x2, x4)."""
    w = UD + DU - GAMMA
    omega = sqrt(4 * D**2 - w**2) / 2
    A1 = (D**2 + 2 * GAMMA * UD) / (2 * (D**2 + GAMMA * (UD + DU)))
    A2 = D * (UD - DU) / (2 * (D**2 + GAMMA * (UD + DU)))
    s, c, decay = sin(omega * t) / (2 * omega), cos(omega * t), exp(-w * t / 2)
    return (
        (-(w * (x - A1) + 2 * D * (y - A2)) * s + (x - A1) * c) * decay + A1 * exp(GAMMA * t),
        ((2 * D * (x - A1) + w * (y - A2)) * s + (y - A2) * c) * decay + A2 * exp(GAMMA * t),
    )


@pytest.mark.parametrize("t", [0.4, 2.9, 11.0])
@pytest.mark.parametrize(("target", "D", "d"), [("left", DELTA, SMALL), ("right", SMALL, DELTA)])
def test_appendix_a_single_spin_variables(t, target, D, d):
    x0, x = variables(RHO), variables(after(target, t), t)
    assert_close([x[1], x[5]], first_sets(x0[1], x0[5], D, t), TOLERANCE)
    assert_close([x[2], x[4]], first_sets(x0[2], x0[4], d, t), TOLERANCE)


def third_set(rho, D, G, t, swap):
    """Return x3, x6, x7 and x8; for step 2, with x6 and x7 exchanged."""
    x = variables(rho)
    x3, x6, x7, x8 = (x[k] for k in ((3, 7, 6, 8) if swap else (3, 6, 7, 8)))
    Z, omega = (rho[0, 3] + rho[1, 2]).real, sqrt(4 * D**2 - G**2) / 2
    s, c = sin(omega * t) / (2 * omega), cos(omega * t)
    new3 = ((G * (x3 - 0.5) + 2 * D * x7) * s + (x3 - 0.5) * c) * exp(G * t / 2) + exp(G * t) / 2
    new6 = x6 * cos(D * t) + (2 * x8 - Z) * sin(D * t)
    new7 = ((-2 * D * (x3 - 0.5) - G * x7) * s + x7 * c) * exp(G * t / 2)
    new8 = (-x6 * sin(D * t) + (2 * x8 - Z) * cos(D * t) + Z) / 2
    return (new3, new7, new6, new8) if swap else (new3, new6, new7, new8)


@pytest.mark.parametrize("t", [0.4, 2.9, 11.0])
@pytest.mark.parametrize(("target", "D"), [("left", DELTA), ("right", 0.8)])
def test_appendix_a_two_spin_variables(t, target, D):
    x = variables(after(target, t, small=0, ud=0, rabi=dqd.Pair(DELTA, 0.8)), t)
    printed = third_set(RHO, D, GAMMA, t, swap=target == "right")
    assert_close([x[3], x[6], x[7], x[8]], printed, TOLERANCE)


def test_erratum_step_two_needs_the_right_rabi_frequency():
    unequal = dqd.Device(rabi=dqd.Pair(1, 2), T2=10)
    steps = [dqd.Pulse("left", duration=pi / 4), dqd.Pulse("right", duration=pi / 8)]
    halfway = dqd.spin_state(unequal, steps[:1])
    # From the singlet x1 = x2 throughout, so ρ2 = x3 exp(−Γt)/2.
    printed, corrected = (
        third_set(halfway, D, 0.1, pi / 8, swap=True)[0] * exp(-0.1 * pi / 8) / 2 for D in (1, 2)
    )
    assert_close(dqd.outcomes(unequal, steps)[1], corrected, TOLERANCE)
    assert (round(printed, 5), round(corrected, 5)) == (0.47654, 0.49031)


@pytest.mark.parametrize(("t1", "t2"), [(0.7, 0.3), (2.1, 5.3)])
def test_rho2_after_both_pulses(t1, t2):
    D, G = DELTA, GAMMA
    omega = sqrt(4 * D**2 - G**2) / 2
    first, second = (cos(omega * t) + G / (2 * omega) * sin(omega * t) for t in (t1, t2))
    cross = D / omega * sin(D * t1) * sin(omega * t2) * exp(-G * t1 / 2)
    printed = (1 + (first * second + cross) * exp(-G * (t1 + t2) / 2)) / 4
    steps = [dqd.Pulse("left", duration=t1), dqd.Pulse("right", duration=t2)]
    assert_close(dqd.spin_state(device(small=0, ud=0), steps)[1, 1], printed, TOLERANCE)


@pytest.mark.parametrize(("a", "b"), [(0.7, 0.3), (2.1, 5.3)])
def test_matrix_elements_without_decoherence(a, b):
    rho = dqd.spin_state(dqd.Device(rabi=DELTA), dqd.turnstile(a, b)[:2])
    even, odd = cos(a) * cos(b) + sin(a) * sin(b), cos(a) * sin(b) - sin(a) * cos(b)
    printed = {
        "11": 1 - even, "44": 1 - even, "22": 1 + even, "33": 1 + even,
        "12": -1j * odd, "24": -1j * odd, "13": 1j * odd, "34": 1j * odd,
        "14": -(1 - even), "23": -(1 + even),
    }  # fmt: skip
    for (row, column), value in printed.items():
        assert_close(rho[int(row) - 1, int(column) - 1], value / 4, TOLERANCE)


def test_quoted_numbers():
    steps, total = dqd.turnstile(pi / 4, pi / 8)[:2], pi / 4 + pi / 8
    rho2 = dqd.outcomes(dqd.Device(rabi=1, T2=[np.inf, total / 0.001, total / 0.01]), steps)[:, 1]
    assert round(rho2[0], 5) == 0.48097
    assert [float(f"{fall:.2g}") for fall in 100 * (1 - rho2[1:] / rho2[0])] == [0.0083, 0.083]
    ideal = dqd.outcomes(dqd.Device(rabi=1), dqd.turnstile(pi / 2, pi / 8)[:2])
    assert ideal[:2].round(5).tolist() == [0.15433, 0.34567]
