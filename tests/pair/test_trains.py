"""Long protocols, in every way that they are crossed, against QuTiP's exponentials step by step."""

import numpy as np
import pytest
import qutip
from common import assert_close, random_control, random_device, random_state
from scipy.linalg import expm

import qutip_dqd as dqd
from qutip_dqd._pair import compiled, tables, trains

pytestmark = pytest.mark.usefixtures("each_engine")


def train(rng, choices, length):
    """Return steps drawn from `choices`, each pulse with a phase of its own."""
    steps = [choices[i] for i in rng.integers(len(choices), size=length)]
    return [s.replace(phase=rng.uniform(0, 7)) if isinstance(s, dqd.Pulse) else s for s in steps]


@pytest.mark.parametrize("length", [9, 90])
@pytest.mark.parametrize("case", ["constant", "independent", "two carriers", "no RWA"])
def test_against_mesolve(case, length, monkeypatch):
    monkeypatch.setattr(trains, "MAX_PROPAGATORS", 64)
    monkeypatch.setattr(tables, "TABLE_SIZE", (16 * 40, 16 * 37))
    monkeypatch.setattr(compiled, "SQUARINGS_A_CALL", 300)
    rng = np.random.default_rng(length)
    fixed = {"decoherence": "local"} if case == "independent" else {}
    device = random_device(rng, larmor=dqd.Pair(9, 11), T1=dqd.Pair(300, 500), T2=90, **fixed)
    choices = random_control(rng, two_carriers=case == "two carriers")
    if case == "independent":
        choices = [k for k in choices if "exchange" not in repr(k)] + [dqd.Pulse("right", angle=2)]
    steps, state, rwa = train(rng, choices, length), random_state(rng), case != "no RWA"
    tlist = dqd.esr_time(device, steps) * np.array([1, 0.52])
    expected = dqd.solve(device, steps, tlist, state, method="mesolve", rwa=rwa).spins
    assert_close(dqd.solve(device, steps, tlist, state, rwa=rwa).spins, expected, 1e-8)
    assert_close(dqd.spin_state(device, steps, state, rwa=rwa), expected[0], 1e-8)


@pytest.mark.parametrize("rwa", [True, False])
@pytest.mark.parametrize("length", [6, 60])
@pytest.mark.parametrize("larmor", [30, dqd.Pair(30, 33)])
def test_a_batch_equals_its_members(larmor, length, rwa):
    def run(rabi, first, wait):
        device = dqd.Device(rabi=rabi, larmor=larmor, crosstalk=0.1, T2=99, offset=dqd.Pair(0.1, 0))
        choices = [dqd.Pulse("left", angle=1, envelope=[1, 1j]), dqd.Wait(wait, exchange=0.3)]
        steps = [dqd.Pulse("right", angle=first), *train(np.random.default_rng(0), choices, length)]
        return dqd.spin_state(device, steps, "ud", rwa=rwa)

    rabi, first, wait = np.array([1, 1.5]), np.linspace(0, 3, 19), np.array([0, 0.4, 1])
    batch = run(rabi[:, None, None], first[:, None], wait)
    for i, j, k in [(0, 0, 0), (1, 7, 2), (1, 18, 1)]:
        assert_close(batch[i, j, k], run(rabi[i], first[j], wait[k]), 1e-12)


@pytest.mark.parametrize("rwa", [True, False])
def test_a_step_that_recurs_up_to_its_phase_is_solved_once(rwa, monkeypatch):
    calls, original = [], tables._table_of
    monkeypatch.setattr(tables, "_table_of", lambda *a: calls.append(a) or original(*a))
    choices = [dqd.Pulse("left", angle=1), dqd.Pulse("right", angle=2)]
    steps = train(np.random.default_rng(0), choices, 500)
    dqd.outcomes(dqd.Device(rabi=1, larmor=dqd.Pair(50, 60), T2=99), steps, rwa=rwa)
    assert len(calls) == 2


@pytest.mark.parametrize("exchange", [0, 0.13])
@pytest.mark.parametrize("decoherence", ["uniform", "local"])
def test_far_detuned_spins_against_expm(decoherence, exchange):
    gap = np.geomspace(1e-3, 1e4, 21)
    device = dqd.Device(
        rabi=1, offset=dqd.Pair(0.1, gap), crosstalk=0.3, T1=dqd.Pair(50, 80), T2=20,
        polarization=dqd.Pair(0.2, 0.9), decoherence=decoherence,
    )  # fmt: skip
    steps, state = (
        dqd.Pulse("left", duration=2, phase=1, exchange=exchange),
        random_state(np.random.default_rng(0)),
    )
    ours = dqd.spin_state(device, steps, state)
    for index in (0, 10, 15, 20):
        s = dqd.build(device.replace(offset=dqd.Pair(0.1, gap[index])), steps).segments[0]
        kept = np.add.outer(36 * np.arange(4), np.arange(4)).ravel()
        generator = qutip.liouvillian(s.H, s.c_ops).full()[kept][:, kept]
        assert_close(ours[index].ravel("F"), expm(2 * generator) @ state.ravel("F"), 1e-11)


@pytest.mark.parametrize("repeats", [1, 9])
@pytest.mark.parametrize("name", ["lead", "phase", "exchange", "detuning"])
def test_a_number_within_a_long_protocol_may_be_an_array(name, repeats, monkeypatch):
    monkeypatch.setattr(trains, "MAX_PROPAGATORS", 16)
    device = dqd.Device(rabi=1, larmor=dqd.Pair(9, 11), T2=40, readout_error_up=dqd.Pair(0, 0.1))

    def steps(first, last, lead=0.3, phase=0.5, exchange=0.7, detuning=0.2):
        choices = [
            dqd.Pulse("left", angle=1, phase=phase, detuning=detuning, exchange=exchange),
            dqd.Pulse("right", angle=0.4, detuning=-0.3),
            *[dqd.Pulse("left", angle=angle, detuning=0.5) for angle in (0.2, 0.3, 0.6)],
        ]
        # The first and the last step each bring a batch axis of their own.
        before = [dqd.Pulse("right", angle=first), dqd.Wait(lead)]
        return [*before, *choices * repeats, dqd.Pulse("left", angle=last, detuning=0.4)]

    first, last, values = np.array([0.4, 1.3]), np.array([0.9, 2]), np.array([0.8, 0.3, 0])
    batch = steps(first[:, None, None], last[:, None], **{name: values})
    states = np.array([random_state(np.random.default_rng(seed)) for seed in (0, 1)])
    for function in (dqd.spin_state, dqd.outcomes):
        found = function(device, batch, states[:, None, None, None])
        for n, i, j, k in [(0, 0, 1, 0), (1, 1, 0, 2)]:
            member = steps(first[i], last[j], **{name: values[k]})
            assert_close(found[n, i, j, k], function(device, member, states[n]), 1e-12)


def test_a_member_with_no_phase_beside_others_with_one():
    def state(phase, **how):
        steps = [dqd.Pulse("left", angle=0.1 * k, phase=phase * k) for k in range(1, 7)]
        return dqd.spin_state(dqd.Device(rabi=1, T2=9), steps, "ud", **how)

    phases = np.array([0.8, 0, 0.3])
    assert_close(state(phases), state(phases, method="mesolve"), 1e-9)
