"""The search for the best samples."""

import pickle

import numpy as np
import pytest
import qutip
import scipy.optimize
from common import assert_close

import qutip_dqd as dqd
from qutip_dqd import Pair, Pulse, Simultaneous, Wait
from qutip_dqd._optimal_control import gradients
from qutip_dqd._optimal_control.playable import Playable

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DETUNED = dqd.Device(rabi=1, offset=Pair(0.3, 0))
GUESS = Pulse("left", duration=6, envelope=np.full(8, 0.5))


def flip(device=DETUNED, guess=GUESS, **options):
    return dqd.optimize(device, guess, "x", qubit="left", **options)


def test_the_robust_quarter_turn():
    MHz, gate = 2 * np.pi, qutip.gates.rx(np.pi / 2) & qutip.qeye(2)
    offset, larmor = Pair(np.linspace(-0.3, 0.3, 7) * MHz, 0), Pair(12e3 * MHz, 12_012 * MHz)
    device = dqd.Device(rabi=2 * MHz, larmor=larmor, crosstalk=0.3, offset=offset)
    square = Pulse("left", duration=1.5, envelope=np.full(40, 1 / 12))
    found = dqd.optimize(device, square, gate, goal=3e-5)
    assert found.converged
    assert round(found.history[0], 2) == 0.37
    assert found.history[-1] == found.infidelity < 3e-5
    assert (np.diff(found.history) <= 0).all()
    assert_close(1 - dqd.gate_fidelity(device, found.steps, gate).mean(), found.infidelity, 1e-13)
    assert np.abs(found.steps[0].envelope).max() <= 1


def test_the_result_repeats_for_a_seed_and_can_be_saved():
    first, again, other = (flip(seed=seed) for seed in (1, 1, 2))
    assert first.steps == again.steps != other.steps
    assert first.infidelity < 1e-10
    saved = pickle.dumps(first)
    assert b"qutip_dqd._" not in saved
    assert pickle.loads(saved).steps == first.steps


def test_only_the_samples_change_and_they_keep_their_limits():
    device = dqd.Device(rabi=1, larmor=Pair(100, 104))
    fixed = Pulse("right", duration=1, amplitude=0)
    steps = [Wait(0.1), Simultaneous(fixed, Wait(3, exchange=1, envelope=[2, -1, 0.5, 0.5]))]
    with pytest.warns(UserWarning, match="beyond 0 to 1"), pytest.warns(match="stalled"):
        found = dqd.optimize(device, steps, "cz", free_z=True, restarts=0)
    # Even full exchange falls short of an area of π.
    assert found.steps == [steps[0], Simultaneous(fixed, Wait(3, exchange=1, envelope=np.ones(4)))]


def test_a_pulse_that_is_too_short_ends_on_the_unit_circle_and_says_so():
    with pytest.warns(UserWarning, match="stalled above the goal.* 3 restarts"):
        found = flip(dqd.Device(rabi=1), GUESS.replace(duration=2))
    assert not found.converged
    assert_close(found.infidelity, 2 / 3 * np.cos(1) ** 2, 1e-6)
    assert 0.999 < np.abs(found.steps[0].envelope).max() <= 1


def test_running_out_of_iterations_is_said():
    with pytest.warns(UserWarning, match="still falling after 2 iterations"):
        assert not flip(iterations=2, restarts=0).converged


def test_a_minimum_that_decay_sets_has_converged():
    found = flip(DETUNED.replace(T2=1000), restarts=0)
    assert found.converged
    assert_close(found.infidelity, 6 / 3000, 1e-5)


def test_it_is_robust_to_t2_star():
    device, guess = dqd.Device(rabi=1, T2_star=20), Pulse("left", duration=14, envelope=[0.3] * 8)
    found = flip(device, guess, goal=1e-4)
    fastest = dqd.gate_fidelity(device, Pulse("left", angle=np.pi), "x", qubit="left")
    assert found.infidelity < (1 - fastest) / 30


def test_under_noise_the_result_is_judged_on_other_runs():
    device = dqd.Device(rabi=1, noise=dqd.Noise(drive=dqd.spectra.Static(0.03)))
    guess = Pulse("left", duration=14, envelope=np.exp(2j * np.array([0, 1, 1, 0])) * 0.8)
    found = flip(device, guess, goal=1e-4, runs=8)
    assert found.infidelity != found.history[-1]
    assert found.infidelity == 1 - dqd.gate_fidelity(device, found.steps, "x", qubit="left")
    # A plain flip has the error (0.03 π)²/6.
    assert found.infidelity < (0.03 * np.pi) ** 2 / 6 / 20


def test_a_restart_leaves_a_local_minimum():
    # A small exchange only makes things worse, as the gate needs an area of 3π/2.
    device, wait = dqd.Device(rabi=1), Wait(10, exchange=0.6, envelope=[0.0, 0.0])
    gate = qutip.gates.sqrtswap().dag()
    with pytest.warns(UserWarning, match="did not converge"):
        assert dqd.optimize(device, wait, gate, restarts=0).infidelity > 0.1
    assert dqd.optimize(device, wait, gate).infidelity < 1e-10


def test_ctrl_c_gives_the_best_so_far(monkeypatch):
    errors, evaluate = [], gradients.GateProblem.__call__

    def interrupted(problem, samples):
        if len(errors) == 5:
            raise KeyboardInterrupt
        fidelity, slopes = evaluate(problem, samples)
        errors.append(1 - fidelity)
        return fidelity, slopes

    monkeypatch.setattr(gradients.GateProblem, "__call__", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        found = flip()
    assert found.infidelity == found.history[-1] == min(errors) < errors[0]
    assert_close(1 - dqd.gate_fidelity(DETUNED, found.steps, "x", qubit="left"), min(errors), 1e-14)


def test_the_progress_bar_fills(capsys):
    flip(progress_bar="text")
    assert "100.0%" in capsys.readouterr().out


def test_a_smooth_pulse_that_starts_and_ends_at_zero():
    found = flip(guess=GUESS.replace(envelope=np.ones(60)), bandwidth=0.3, zero_ends=True)
    samples = found.steps[0].envelope
    assert found.infidelity < 1e-9
    assert samples[0] == samples[-1] == 0
    # Through that filter, a jump from −1 to 1 has the slope 6.02 · bandwidth.
    assert np.abs(np.diff(samples)).max() < 6.02 * 0.3 * 0.1


def test_the_filter_is_3_db_down_at_the_bandwidth():
    wave = np.cos(2 * np.pi * 1.0 * (np.arange(40) + 0.5) / 10)
    filtered = Playable(Wait(4, exchange=1, envelope=wave), 1.0, False).samples((1 + wave) / 2)
    assert_close(filtered, (1 + wave / np.sqrt(2)) / 2, 1e-11)


@pytest.mark.parametrize("zero_ends", [False, True])
@pytest.mark.parametrize("step", [GUESS, Wait(6, exchange=1, envelope=np.ones(8))])
def test_gradients_pass_back_through_the_limits(step, zero_ends):
    control, rng = Playable(step, 0.2, zero_ends), np.random.default_rng(0)
    numbers, direction = 0.2 + 0.7 * rng.random((2, len(control.bounds)))
    form = rng.normal(size=8) + (1j * rng.normal(size=8) if step is GUESS else 0)
    above, below = (np.vdot(form, control.samples(numbers + h * direction)) for h in (1e-5, -1e-5))
    assert_close(control.gradient(numbers, form) @ direction, (above - below).real / 2e-5, 1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"guess": Pulse("left", duration=1)}, "steps must have samples"),
        ({"guess": GUESS.replace(envelope=[1, 1]), "zero_ends": True}, "at least 3 samples"),
        ({"bandwidth": 0}, "bandwidth must be"),
        ({"iterations": 0}, "iterations must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        flip(**options)


def test_free_z_rotations_serve_a_batch_on_one_qubit():
    device = dqd.Device(rabi=[0.9, 1.1])
    pulse = dqd.Pulse("left", duration=1.5, envelope=[1.0, 1.0])
    start, _ = dqd.gate_gradient(device, pulse, "x90", qubit="left", free_z=True)
    angle_error = 1.5 * np.array([0.9, 1.1]) - np.pi / 2
    assert start == pytest.approx((2 + np.cos(angle_error)) / 3, abs=1e-9)
    # The best pulse would be stronger than |f| = 1 allows, so the start is the minimum.
    with pytest.warns(UserWarning, match="stalled"):
        found = dqd.optimize(device, pulse, "x90", qubit="left", free_z=True)
    assert found.infidelity == pytest.approx(1 - start.mean(), abs=1e-9)


def test_only_iterations_limit_a_descent(monkeypatch):
    options, minimize = [], scipy.optimize.minimize
    monkeypatch.setattr(
        scipy.optimize,
        "minimize",
        lambda *a, **k: options.append(k["options"]) or minimize(*a, **k),
    )
    guess = dqd.Pulse("left", duration=4, envelope=[0.5, 0.5])
    assert dqd.optimize(dqd.Device(rabi=1), guess, "x", qubit="left", iterations=10**5).converged
    assert options[0]["maxfun"] > 100 * options[0]["maxiter"]
