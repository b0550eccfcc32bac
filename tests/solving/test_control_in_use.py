"""The steps of laboratory control in everything else that takes steps."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import qutip
from common import METHODS, assert_close, method_id, random_control, random_device

import qutip_dqd as dqd
from qutip_dqd import Pair, Pulse, Rotation, Simultaneous, Wait

QUIET = dqd.Device(rabi=Pair(2, 3), larmor=Pair(20, 24), T1=40, decoherence="local")
IQ = Pulse("left", angle=1.3, envelope=[1, 0.5 + 1j])
RAMP = Wait(0.6, exchange=2, envelope=[0.3, 1])
TONES = Simultaneous(IQ, Pulse("right", duration=0.3, phase=1))
PROTOCOLS = {
    "rotations": [Rotation("both", 1), Wait(0.8), Rotation("left", 2, axis=0.3), Wait(0.5)],
    "a last rotation": [Wait(1.2), Rotation("right", 1, axis="y"), Rotation("left", 1, axis="z")],
    "cpmg": dqd.cpmg("right", 1.0, 3, ideal=True) + dqd.cpmg("left", 0.3, 1, amplitude=5),
    "shapes": [IQ, RAMP, Rotation("left", 1)],
    "two tones": [Wait(0.3), TONES, Wait(0.4)],
}


def mean_over_offsets(function, device, T2_star, count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    left, right = np.sqrt(2) / T2_star.left * nodes[:, None], np.sqrt(2) / T2_star.right * nodes
    runs = function(device.replace(offset=Pair(left, right)))
    return np.einsum("a,b,ab...", weights, weights, runs) / (2 * np.pi)


@pytest.mark.parametrize(("name", "crosstalk"), [(name, 0) for name in PROTOCOLS])
def test_t2_star_against_brute_force(name, crosstalk):
    quiet, T2_star, steps = QUIET.replace(crosstalk=crosstalk), Pair(1.0, 1.5), PROTOCOLS[name]
    state, tlist = np.array([1, 1j, -1, 2]) / 7**0.5, dqd.time_grid(quiet, steps, 1)[-3:]
    for function in (
        lambda device: dqd.outcomes(device, steps, state),
        lambda device: dqd.spin_state(device, steps, state),
        lambda device: dqd.solve(device, steps, tlist, state).spins,
        lambda device: dqd.solve(device, steps, tlist, state).populations,
    ):
        expected = mean_over_offsets(function, quiet, T2_star, 20)
        assert_close(function(quiet.replace(T2_star=T2_star)), expected, 1e-7)


@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize("name", ["cpmg", "shapes"])
def test_t2_star_on_each_engine(name):
    test_t2_star_against_brute_force(name, 0.2)


@pytest.mark.parametrize("crosstalk", [0, 0.3])
def test_t2_star_under_two_carriers_that_meet(crosstalk):
    quiet, T2_star = QUIET.replace(crosstalk=crosstalk), Pair(2, 3)
    steps = [Wait(0.3), TONES if crosstalk else Simultaneous(TONES, RAMP), Wait(0.4)]
    expected = mean_over_offsets(lambda device: dqd.spin_state(device, steps), quiet, T2_star, 10)
    assert_close(dqd.spin_state(quiet.replace(T2_star=T2_star), steps), expected, 1e-7)


@pytest.mark.parametrize("how", METHODS, ids=method_id)
def test_a_batch_with_t2_star_by_every_method(how):
    def state(T2_star, angle, **how):
        steps = [Rotation("left", angle), Wait(0.5), Simultaneous(IQ, Wait(angle))]
        return dqd.spin_state(QUIET.replace(T2_star=Pair(T2_star, np.inf)), steps, **how)

    members = [[state(T, angle, rwa=how["rwa"]) for angle in (0.2, 1)] for T in (3, 8)]
    assert_close(state([[3], [8]], [0.2, 1], **how), members, 1e-7)


def test_an_echo_of_rotations_revives_after_many_t2_star():
    device, wait = dqd.Device(rabi=1, T2_star=0.1), np.array([0.3, 20])
    steps = [
        Rotation("left", np.pi / 2, axis="y"),
        Wait(10),
        Rotation("left", np.pi),
        Wait(wait / 2),
    ]
    assert_close(dqd.spin_state(device, steps, "uu")[:, 0, 2], [0, 0.5], 1e-7)


def test_compare():
    rng = np.random.default_rng(1)
    device, steps = random_device(rng), random_control(rng, two_carriers=False)
    comparison = dqd.compare(device, steps, dqd.time_grid(device, steps, 2))
    assert not comparison.skipped
    assert comparison.solver_error < 1e-8 < 1e-3 < comparison.rwa_error

    comparison = dqd.compare(QUIET, TONES, [0.2, 1])
    assert not comparison.skipped
    assert comparison.solver_error < 1e-8 < 1e-3 < comparison.rwa_error


def test_sample():
    rng = np.random.default_rng(3)
    device = random_device(rng)
    steps = [*random_control(rng), Rotation("left", [0, 2]), dqd.Release()]
    counts = dqd.sample(device, steps, 40_000, "ud", seed=0).counts
    assert_close(counts / 40_000, dqd.outcomes(device, steps, "ud"), 4 * 0.5 / 200)


def test_time_grid_has_the_end_of_every_part():
    steps = [
        Rotation("left", 1),
        Simultaneous(Wait(10), Pulse("left", angle=2)),
        Rotation("both", 1),
    ]
    assert_close(dqd.time_grid(QUIET, steps, 2), [0, 0.5, 1, 5.5, 10], 0)
    assert_close(dqd.time_grid(QUIET, steps[:1]), [0], 0)
    assert_close(dqd.esr_time(QUIET, Simultaneous(Wait([1, 3]), Wait(2))), [2, 3], 0)


STEPS = {
    "Pulse('left', angle=1.3, envelope=[1+0j, 0.5+1j])": IQ,
    "Wait(0.6, exchange=2, envelope=[0.3, 1])": RAMP,
    "Rotation('both', [1, 2], axis='z')": Rotation("both", [1, 2], axis="z"),
    "Rotation('left', 1, axis=[0, 0.5])": Rotation("left", 1, axis=[0, 0.5]),
    "Simultaneous(Wait(1), Wait([1, 2], exchange=1))": Simultaneous(
        Simultaneous(Wait(1)), Wait([1, 2], exchange=1)
    ),
}


@pytest.mark.parametrize("text", STEPS)
def test_steps_are_values(text):
    step = STEPS[text]
    assert repr(step) == text
    copies = [eval(text, vars(dqd)), copy.deepcopy(step), step.replace()]
    assert {step, *copies, pickle.loads(pickle.dumps(step))} == {step}
    assert len({step, *STEPS.values()}) == len(STEPS)
    with pytest.raises(AttributeError):
        step.steps = step.angle = step.duration = 1


def test_replace():
    assert Rotation("left", 1).replace(axis=0.3, angle=2) == Rotation("left", 2, axis=0.3)
    assert TONES.replace(steps=[RAMP, IQ]) == Simultaneous(RAMP, IQ)
    assert TONES.replace(steps=IQ) == Simultaneous(IQ)
    assert dqd.esr_time(QUIET, IQ.replace(envelope=[2, 2j])) == pytest.approx(0.65)


def test_saved_steps_results_and_models(tmp_path):
    smooth = [
        Pulse("left", angle=1, envelope=dqd.drag(0.1, samples=None)),
        Pulse("right", duration=0.5, envelope=dqd.chirp(3, samples=None)),
    ]
    held = [Rotation("left", 1), Simultaneous(TONES, RAMP)]
    result, model = dqd.solve(QUIET, held, [0.1, 1]), dqd.build(QUIET, held + smooth)
    qutip.qsave((held + smooth, result, model), tmp_path / "saved")
    assert b"qutip_dqd._" not in (tmp_path / "saved.qu").read_bytes()
    steps, old_result, old_model = qutip.qload(tmp_path / "saved")

    assert steps == held + smooth
    assert not steps[1].steps[0].envelope.flags.writeable
    assert_close(dqd.spin_state(QUIET, steps), dqd.spin_state(QUIET, held + smooth), 0)
    assert_close(old_result.spins, result.spins, 0)
    assert old_model.segments[0].unitary == model.segments[0].unitary
    old, new = old_model.segments[-2], model.segments[-2]
    assert old.H(old.start + 0.1) == new.H(new.start + 0.1)
    with pytest.raises(ValueError, match="Rotation"):
        _ = old_model.H


def warnings_of(solver, model, state, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        extra = {"ntraj": 2} if solver is qutip.mcsolve else {}
        solver(model.H, state, [0, 1e-10], model.c_ops, options=options, **extra)
    return [w for w in caught if "mc_options" in str(w.message)]


def test_mcsolve_warns_of_options_that_would_delay_its_clicks():
    m = dqd.build(dqd.Device(rabi=1, tunnel_rate=1e9, exit_rate=1e10), dqd.Release())
    quiet = {"progress_bar": False}
    for state in (m.psi0, m.rho0):
        for options in (m.options, m.options | quiet, {**m.options, **quiet}, dict(m.options)):
            assert warnings_of(qutip.mcsolve, m, state, options)
    assert {w.filename for w in warnings_of(qutip.mcsolve, m, m.psi0, m.options)} == {__file__}
    assert not warnings_of(qutip.mesolve, m, m.rho0, m.options)
    assert not warnings_of(qutip.mcsolve, m, m.psi0, m.mc_options)
    assert not warnings_of(qutip.mcsolve, m, m.psi0, m.options | {"norm_t_tol": 1e-16})
    slow = dqd.build(dqd.Device(rabi=1, tunnel_rate=1, exit_rate=10), dqd.Release())
    assert not warnings_of(qutip.mcsolve, slow, slow.psi0, slow.options)
