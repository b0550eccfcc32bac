"""IQ pulses, shaped exchange, rotations and simultaneous steps, against independent solutions."""

import numpy as np
import pytest
import qutip
from common import assert_close, driven_cases, random_control, random_device, random_state

import qutip_dqd as dqd
from qutip_dqd import Pair, Pulse, Rotation, Simultaneous, Wait

CASES = [case for case in driven_cases() if "noise" not in case]
TIGHT = {"method": "mesolve", "options": {"atol": 1e-13, "rtol": 1e-12}}


@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize("case", CASES, ids=range(len(CASES)))
def test_reference_cases(case):
    arguments = case["device"], case["steps"]
    result = dqd.solve(*arguments, [dqd.esr_time(*arguments)], case["state"], rwa=case["rwa"])
    assert result.method == ("analytic" if case["rwa"] else "floquet")
    assert_close(result.spins[0], case["spin_state"], 1e-9)
    assert_close(
        dqd.spin_state(*arguments, case["state"], rwa=case["rwa"]), case["spin_state"], 1e-9
    )


@pytest.mark.parametrize("case", CASES, ids=range(len(CASES)))
def test_reference_cases_by_mesolve(case):
    how = {"method": "mesolve", "rwa": case["rwa"]}
    rho = dqd.spin_state(case["device"], case["steps"], case["state"], **how)
    assert_close(rho, case["spin_state"], 1e-8)


@pytest.mark.parametrize("rwa", [True, False])
@pytest.mark.parametrize("seed", range(8))
def test_fast_paths_agree_with_mesolve(seed, rwa):
    rng = np.random.default_rng(seed)
    device = random_device(rng, **[{}, {"crosstalk": 0}, {"crosstalk": Pair(0, 0.3)}][seed % 3])
    steps, state = [*random_control(rng, two_carriers=rwa), dqd.Release()], random_state(rng)
    tlist = np.append(
        rng.uniform(0, 1.2 * dqd.esr_time(device, steps), 9), dqd.time_grid(device, steps, 1)
    )
    fast = dqd.solve(device, steps, tlist, state, rwa=rwa)
    assert fast.method == ("analytic" if rwa else "floquet")
    assert_close(fast.blocks, dqd.solve(device, steps, tlist, state, rwa=rwa, **TIGHT).blocks, 1e-9)


@pytest.mark.parametrize("gap", [0, 1e-13, -1e-7, 1e-3, -0.02, 0.3, 700])
def test_two_carriers_however_close(gap):
    device = dqd.Device(
        rabi=Pair(1, 1.4), larmor=Pair(50, 50 + gap), crosstalk=Pair(0.3, 0.1), T2=900
    )
    length = 1 if gap > 1 else 700
    both = Simultaneous(
        Pulse("left", duration=length, exchange=0.2), Pulse("right", duration=0.9 * length, phase=1)
    )
    arguments = device, [Wait(3), both], 3 + length * np.array([0.1, 0.7, 1]), "ud"
    fast = dqd.solve(*arguments, method="analytic")
    assert_close(fast.spins, dqd.solve(*arguments, **TIGHT).spins, 1e-9)


@pytest.mark.parametrize("rwa", [True, False])
@pytest.mark.parametrize("decoherence", ["uniform", "local"])
def test_carriers_with_no_common_period(decoherence, rwa):
    device = dqd.Device(
        rabi=Pair(1, 1.3), larmor=Pair(20, 23), crosstalk=Pair(0.1, 0.3), T1=Pair(40, 60), T2=9,
        offset=[-0.4, 0.9], decoherence=decoherence,
    )  # fmt: skip
    tones = Simultaneous(
        Pulse("left", duration=2, phase=0.4),
        Pulse("right", duration=[1.1, 2.5], detuning=0.3, envelope=[1, 0.5j]),
        Pulse("left", duration=1.7, detuning=2**0.5, envelope=dqd.drag(0.2, samples=None)),
    )
    arguments = device, [Wait(0.3), tones], [0.5, 1.4, 2.2, 4], "ud"
    fast = dqd.solve(*arguments, rwa=rwa)
    assert fast.method == ("analytic" if rwa else "floquet")
    assert_close(fast.spins, dqd.solve(*arguments, rwa=rwa, **TIGHT).spins, 1e-10)


@pytest.mark.parametrize(
    "name", ["left", "right", "detuning", "ramp", "angle", "axis", "crosstalk"]
)
def test_a_batch_equals_its_members(name):
    def run(left=1.0, right=0.7, detuning=0.1, ramp=0.9, angle=1.1, axis=0.4, crosstalk=0.2):
        device = dqd.Device(rabi=Pair(1, 1.3), larmor=Pair(20, 23), crosstalk=crosstalk, T2=9)
        steps = [
            Rotation("right", angle, axis=axis),
            Simultaneous(
                Pulse("left", angle=left, envelope=[1, 0.5j + 1]),
                Pulse("right", duration=right, detuning=detuning, envelope=[0.3, 1, -0.4]),
                Wait(ramp, exchange=0.8, envelope=[1, 0.2]),
            ),
            Rotation("left", angle, axis="z"),
        ]
        spins = dqd.solve(device, steps, [0, 0.4, 0.9, 5], "ud").spins
        return np.concatenate(
            [spins, dqd.spin_state(device, steps, "ud")[..., None, :, :]], axis=-3
        )

    values = [-3.0, 0, 2] if name == "detuning" else [0.0, 0.35, 1.0]
    assert_close(run(**{name: values}), [run(**{name: value}) for value in values], 1e-12)


@pytest.mark.parametrize("method", ["analytic", "mesolve"])
def test_an_output_at_a_rotation_shows_the_state_after_it(method):
    steps = [
        Rotation("left", np.pi),
        Wait(1),
        Rotation("right", np.pi),
        Wait(1),
        Rotation("left", np.pi),
    ]
    tlist = [0, np.nextafter(1, 0), 1, np.nextafter(2, 0), 2]
    result = dqd.solve(dqd.Device(rabi=1), steps, tlist, "uu", method=method)
    assert_close(result.populations[:, :4], np.eye(4)[[2, 2, 3, 3, 1]], 1e-12)


@pytest.mark.parametrize("rwa", [True, False])
def test_complex_functions_are_the_limit_of_their_samples(rwa):
    device = dqd.Device(rabi=2, larmor=Pair(10, 12), offset=0.3, crosstalk=0.2)

    def state(samples):
        pulse = Pulse("left", angle=2, phase=0.7, envelope=dqd.drag(0.1, samples=samples))
        ramp = Wait(1.3, exchange=2, envelope=dqd.cosine_edges(samples=samples))
        return dqd.spin_state(device, [Wait(0.4), pulse, Simultaneous(pulse, ramp)], "ud", rwa=rwa)

    smooth = state(None)
    assert np.abs(state(160) - smooth).max() < np.abs(state(40) - smooth).max() / 10 < 1e-3


@pytest.mark.parametrize("rate", [0.5, 2, -5])
def test_a_chirp_follows_landau_and_zener(rate):
    duration = 200 / abs(rate) ** 0.5
    envelope = dqd.chirp(rate * duration**2, edge=0.2, samples=40_000)
    flipped = dqd.probability(
        dqd.Device(rabi=1), dqd.rabi("left", duration, envelope=envelope), "d*", "uu"
    )
    assert_close(flipped, 1 - np.exp(-np.pi / (2 * abs(rate))), 1e-4)


def test_a_chirp_rises_in_frequency():
    # The spin lies above the carrier, so it is met in the second half.
    steps = dqd.rabi("left", 100, envelope=dqd.chirp(2000, edge=0.05))
    result = dqd.solve(dqd.Device(rabi=1, offset=5), steps, [50, 100], "uu")
    assert_close(result.population("DdDu"), [0, 1], 0.02)


def test_drag_spares_the_spin_at_its_hole():
    device = dqd.Device(rabi=0.01, larmor=Pair(100, 97), crosstalk=1)
    plain, right, wrong = (
        dqd.probability(
            device, dqd.rabi("left", 2, envelope=dqd.drag(beta, samples=400)), "*d", "uu"
        )
        for beta in (0, -1 / 6, 1 / 6)
    )
    assert right < 1e-6 * plain
    assert wrong == pytest.approx(4 * plain, rel=1e-3)


@pytest.mark.parametrize("frame", ["rotating", "lab"])
@pytest.mark.parametrize("seed", range(3))
def test_built_segments_carry_every_step(seed, frame):
    rng = np.random.default_rng(seed)
    device, steps, state = random_device(rng), random_control(rng), random_state(rng)
    how = {"rwa": seed > 0, "frame": frame}
    model, end = dqd.build(device, steps, state, **how), dqd.esr_time(device, steps)
    rho = model.rho0
    for s in model.segments[:-1]:
        if s.unitary is not None:
            rho = s.unitary @ rho @ s.unitary.dag()
        else:
            rho = qutip.mesolve(
                s.H, rho, [s.start, s.stop], s.c_ops, options=model.options
            ).final_state
    assert_close(rho.full(), dqd.solve(device, steps, [end], state, **how).final_state.full(), 1e-6)


def test_built_operators_hold_simultaneous_steps_and_never_drop_a_rotation():
    rng = np.random.default_rng(4)
    device, steps = random_device(rng, decoherence="local"), random_control(rng)
    model = dqd.build(device, steps)
    rotation = next(s for s in model.segments if s.unitary is not None)
    for holder in (model, rotation):
        for name in ("H", "c_ops"):
            with pytest.raises(ValueError, match=r"Rotation.*segments"):
                getattr(holder, name)

    steps = [step for step in steps if not isinstance(step, Rotation)]
    m, tlist = dqd.build(device, steps), [0, dqd.esr_time(device, steps)]
    rho = qutip.mesolve(m.H, m.rho0, tlist, m.c_ops, options=m.options).final_state
    assert_close(rho.full(), dqd.solve(device, steps, tlist).final_state.full(), 1e-6)


@pytest.mark.parametrize("pulses", [0, 1, 4, 7])
def test_cpmg(pulses):
    device = dqd.Device(rabi=1e9, T2=5, T2_star=2, offset=0.3 * bool(pulses), decoherence="local")
    expected = np.exp(-3 / 5) * (1 if pulses else np.exp(-(1.5**2)))
    for ideal in (True, False):
        steps = dqd.cpmg("right", 3, pulses, ideal=ideal)
        assert_close(2 * dqd.probability(device, steps, "*u", "uu") - 1, expected, 1e-6)
    flips = [i for i, step in enumerate(steps) if getattr(step, "angle", 0) == np.pi]
    assert_close(
        [dqd.esr_time(device, steps[:i]) for i in flips],
        3 * (np.arange(pulses) + 0.5) / max(pulses, 1),
        1e-7,
    )
    assert {steps[i].phase for i in flips} <= {np.pi / 2}


def test_ideal_ramsey_and_echo():
    device, wait = dqd.Device(rabi=1, offset=0.7), np.array([0.5, 2])
    flipped = dqd.probability(device, dqd.ramsey("left", wait, phase=0.4, ideal=True), "d*", "uu")
    assert_close(flipped, (1 + np.cos(0.7 * wait + 0.4)) / 2, 1e-14)
    assert_close(
        dqd.probability(device, dqd.hahn_echo("left", wait, ideal=True), "u*", "uu"), 1, 1e-14
    )


@pytest.mark.parametrize("name", ["si_mos", "si_sige"])
def test_one_carrier_between_two_spins_warns(name):
    device = getattr(dqd.presets, name)().replace(readout_error_up=0, readout_error_down=0)
    with pytest.warns(UserWarning, match="one carrier.*Simultaneous"):
        assert dqd.probability(device, Pulse("both", angle=np.pi), "uu", "uu") > 0.99
    each = Simultaneous(Pulse("left", angle=np.pi), Pulse("right", angle=np.pi))
    assert dqd.probability(device, each, "dd", "uu") > 0.9


@pytest.mark.filterwarnings("error")
def test_a_carrier_that_reaches_a_spin_does_not_warn():
    steps = Pulse("both", angle=np.pi, detuning=[0, 2 * np.pi * 20e6])
    assert dqd.probability(dqd.presets.si_mos().replace(crosstalk=0), steps, "ud", "uu")[1] > 0.99
