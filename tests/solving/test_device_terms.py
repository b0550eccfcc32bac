"""The residual exchange, and the offsets of steps, against a solution written out by hand."""

import itertools

import numpy as np
import pytest
import qutip
from common import METHODS, assert_close, method_id, random_state
from scipy.integrate import solve_ivp

import qutip_dqd as dqd

pi = np.pi
PAULI = [operator.full() for operator in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())]
X, Y, Z = (np.array([np.kron(s, np.eye(2)), np.kron(np.eye(2), s)]) for s in PAULI)
HEISENBERG = (X[0] @ X[1] + Y[0] @ Y[1] + Z[0] @ Z[1] - np.eye(4)) / 4
LARMOR, OFFSET, RABI, T2 = np.array([9.0, 11.5]), np.array([0.2, -0.1]), (1.0, 1.3), (7.0, 12.0)
DEVICE = dqd.Device(
    rabi=dqd.Pair(*RABI),
    larmor=dqd.Pair(*LARMOR),
    offset=dqd.Pair(*OFFSET),
    T2=dqd.Pair(*T2),
    decoherence="local",
    residual_exchange=0.4,
    tunnel_rate=1,
    exit_rate=2,
)
STEPS = [
    dqd.Pulse("left", duration=1, phase=0.3, exchange=0.2, offset=dqd.Pair(0.5, -0.2)),
    dqd.Wait(1, exchange=1, envelope=lambda x: x**2, offset=0.3),
    dqd.Simultaneous(
        dqd.Pulse("right", duration=1, envelope=[1, 0.5], offset=dqd.Pair(0, 0.7)),
        dqd.Wait(0.25, offset=dqd.Pair(-0.4, 0.1)),
    ),
]
EDGES = [0, 1, 2, 2.25, 2.5, 3, 4.5]
TIMES = [0.4, 1, 1.7, 2.1, 2.9, 3, 3.6, 4.5]
STATE = random_state(np.random.default_rng(3), 2)


def by_hand(rwa):
    """Integrate STEPS in the lab frame, and return the states at TIMES in the rotating one."""

    def drive(t, k, phase):
        angle = LARMOR[k] * t - phase
        return RABI[k] * (
            (np.cos(angle) * X[k] - np.sin(angle) * Y[k]) / 2 if rwa else np.cos(angle) * X[k]
        )

    def hamiltonian(t, piece):
        offset = [(0.5, -0.2), (0.3, 0.3), (-0.4, 0.8), (0, 0.7), (0, 0.7), (0, 0)][piece]
        H = -np.tensordot(LARMOR + OFFSET + offset, Z, 1) / 2
        H = H + (0.4 + 0.2 * (piece == 0) + (t - 1) ** 2 * (piece == 1)) * HEISENBERG
        return H + (piece == 0) * drive(t, 0, 0.3) + [0, 0, 1, 1, 0.5, 0][piece] * drive(t, 1, 0)

    def change(t, rho, piece):
        rho, H = rho.reshape(4, 4), hamiltonian(t, piece)
        dephasing = sum((Z[k] @ rho @ Z[k] - rho) / (2 * T2[k]) for k in (0, 1))
        return (-1j * (H @ rho - rho @ H) + dephasing).ravel()

    rho, states = STATE.ravel(), {}
    for piece, span in enumerate(itertools.pairwise(EDGES)):
        path = solve_ivp(
            change, span, rho, "DOP853", dense_output=True, args=(piece,), rtol=1e-12, atol=1e-13
        )
        rho = path.y[:, -1]
        for t in (t for t in TIMES if span[0] < t <= span[1]):
            frame = np.exp(-0.5j * t * np.diag(np.tensordot(LARMOR, Z, 1)))
            states[t] = np.outer(frame, frame.conj()) * path.sol(t).reshape(4, 4)
    return np.array([states[t] for t in TIMES])


@pytest.mark.parametrize("how", METHODS, ids=method_id)
def test_every_method_has_both_terms_also_after_the_last_step(how):
    expected = by_hand(how["rwa"])
    result = dqd.solve(DEVICE, STEPS, TIMES, STATE, **how)
    assert result.esr_time == 3
    assert_close(result.spins, expected, 1e-9)
    assert_close(dqd.spin_state(DEVICE, STEPS, STATE, **how), expected[TIMES.index(3)], 1e-9)


@pytest.mark.parametrize("frame", ["rotating", "lab"])
def test_built_operators_have_both_terms(frame):
    model = dqd.build(DEVICE, STEPS, STATE, dots_only=True, frame=frame)
    expected = dqd.solve(DEVICE, STEPS, TIMES, STATE, frame=frame).spins
    run = qutip.mesolve(model.H, model.rho0, [0, *TIMES], model.c_ops, options=model.options)
    assert_close([state.full() for state in run.states[1:]], expected, 1e-6)
    last = model.segments[-1]
    rest = dqd.analytic.mesolve(
        last.H, qutip.Qobj(expected[5], dims=[[2, 2]] * 2), [3, 4.5], last.c_ops
    )
    assert_close(rest.final_state.full(), expected[-1], 1e-9)


@pytest.mark.parametrize("method", ["analytic", "mesolve"])
def test_a_release_ends_the_residual_exchange(method):
    coupled = dqd.solve(DEVICE, [dqd.Release()], [0.5, 2], STATE, method=method)
    free = dqd.solve(DEVICE.replace(residual_exchange=0), [dqd.Release()], [0.5, 2], STATE)
    assert_close(coupled.blocks, free.blocks, 1e-9)


def test_a_known_value():
    device = dqd.Device(
        rabi=1, larmor=dqd.Pair(100, 103), T1=50, T2=20, decoherence="local", residual_exchange=0.2
    )
    pulse = dqd.Pulse("left", angle=pi / 2)
    outcomes = dqd.outcomes(device, [pulse, dqd.Wait(2, exchange=1), pulse], "uu")
    assert_close(outcomes, [0.53152845, 0.00429160, 0.46039818, 0.00378177], 1e-8)


@pytest.mark.parametrize("repeats", [1, 40])
@pytest.mark.usefixtures("each_engine")
def test_batches_and_trains_equal_steps_that_spell_the_terms_out(repeats):
    J, shift = np.array([0, 0.3, -0.5])[:, None], np.linspace(-1, 1, 400)
    device = DEVICE.replace(residual_exchange=J)
    steps = [
        dqd.Pulse("left", angle=1, offset=dqd.Pair(shift, 0.2)),
        dqd.Wait(0.3, offset=dqd.Pair(shift, 0.2)),
        dqd.Rotation("right", 0.7),
    ]
    spelled_out = [dqd.Pulse("left", angle=1, exchange=J), dqd.Wait(0.3, exchange=J), steps[-1]]
    shifted = DEVICE.replace(
        residual_exchange=0, offset=dqd.Pair(OFFSET[0] + shift, OFFSET[1] + 0.2)
    )
    assert_close(
        dqd.spin_state(device, steps * repeats, STATE),
        dqd.spin_state(shifted, spelled_out * repeats, STATE),
        1e-11,
    )


def test_spins_that_are_solved_one_at_a_time_keep_their_offsets():
    device = DEVICE.replace(residual_exchange=0, offset=0, T2_star=dqd.Pair(3, 5))
    steps = [dqd.Pulse("left", angle=1, offset=dqd.Pair(0.4, -0.9))]
    expected = dqd.spin_state(
        device.replace(offset=dqd.Pair(0.4, -0.9)), steps[0].replace(offset=0), STATE
    )
    for method in ("analytic", "mesolve"):
        assert_close(dqd.spin_state(device, steps, STATE, method=method), expected, 1e-7)


def test_a_ramsey_fringe_depends_on_the_other_spin():
    device = dqd.Device(rabi=1, larmor=dqd.Pair(1e4, 2e4), residual_exchange=0.5)
    steps = dqd.ramsey("left", 2 * pi, phase=pi / 2, ideal=True)
    # The left spin precesses at ∓J/2, and so by ∓π/2 in this wait.
    flips = [dqd.probability(device, steps, "d*", state) for state in ("uu", "ud")]
    assert_close(sorted(flips), [0, 1], 1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dqd.Device(rabi=1, residual_exchange=dqd.Pair(1, 2)), "must be one number"),
        (lambda: dqd.Device(rabi=1, residual_exchange=np.nan), "residual_exchange must be a fin"),
        (lambda: dqd.Wait(1, offset=dqd.Pair(1, np.inf)), "offset.right must be a finite"),
        (lambda: dqd.Wait([1, 2], offset=dqd.Pair([1, 2, 3], 0)), r"offset.left \(3,\)"),
        (lambda: dqd.Pulse("left", angle=1, offset=(1, 2)), r"Pair\(1, 2\)"),
    ],
)
def test_bad_terms_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_exchanges_of_simultaneous_pulses_add_with_a_warning():
    left, right = (dqd.Pulse(side, duration=1, exchange=0.3) for side in ("left", "right"))
    with pytest.warns(UserWarning, match="residual_exchange"):
        twice = dqd.Simultaneous(left, right)
    once = dqd.Simultaneous(left.replace(exchange=0.6), right.replace(exchange=0))
    assert_close(dqd.spin_state(DEVICE, twice), dqd.spin_state(DEVICE, once), 1e-13)


def test_a_fidelity_given_as_an_error_warns():
    with pytest.warns(UserWarning, match=r"readout_error_up.right is the chance of a wrong"):
        dqd.Device(rabi=1, readout_error_up=dqd.Pair(0.01, 0.99))
    with pytest.warns(UserWarning, match="give error_1=1 - F"):
        dqd.Measure("parity", error_1=[0.98, 0.99])
    dqd.Device(rabi=1, readout_error_down=np.linspace(0, 1, 5))  # A sweep is no mistake.


def test_lists_among_the_steps_stand_for_their_steps():
    nested = [STEPS[0], [STEPS[1], (STEPS[2],)], [], [dqd.Release()]]
    assert_close(dqd.outcomes(DEVICE, nested), dqd.outcomes(DEVICE, [*STEPS, dqd.Release()]), 0)
    with pytest.raises(ValueError, match="must be the last"):
        dqd.outcomes(DEVICE, [dqd.turnstile(1, 2), STEPS[0]])


def test_arithmetic_acts_on_each_side_of_a_pair():
    pair = dqd.Pair(1, [2, 4])
    assert pair * 2 == 2 * pair == pair + pair == np.float64(2) * pair == dqd.Pair(2, [4, 8])
    assert (1 - pair, 4 / pair, -pair / 2) == (
        dqd.Pair(0, [-1, -3]),
        dqd.Pair(4, [2, 1]),
        dqd.Pair(-0.5, [-1, -2]),
    )
    assert np.array([1, 3]) * pair == pair * [1, 3] == dqd.Pair([1, 3], [2, 12])


@pytest.mark.parametrize("decoherence", ["uniform", "local"])
def test_a_negative_polarization_mirrors_a_positive_one(decoherence):
    def spins(polarization, state, method):
        device = dqd.Device(
            rabi=1, T1=dqd.Pair(3, 5), polarization=polarization, decoherence=decoherence
        )
        return dqd.solve(device, dqd.Pulse("left", angle=1), [0.5, 4], state, method=method).spins

    mirrored = spins(dqd.Pair(0.3, -0.8), STATE[::-1, ::-1], "analytic")[:, ::-1, ::-1]
    for method in ("analytic", "mesolve"):
        assert_close(spins(dqd.Pair(-0.3, 0.8), STATE, method), mirrored, 1e-9)
