"""What `build` gives users' own scripts: the dots alone, and the timing for `analytic.mesolve`."""

import pickle

import numpy as np
import pytest
import qutip
from common import assert_close, random_experiment

import qutip_dqd as dqd

STATE = qutip.rand_dm([2, 2], seed=1)


def run(m, tlist, H=0, c_ops=()):
    result = dqd.analytic.mesolve(m.H + H, m.rho0, tlist, [*m.c_ops, *c_ops], **m.timing)
    return np.array([state.full() for state in result.states])


def solved(*arguments, **keywords):
    return np.array([state.full() for state in dqd.solve(*arguments, **keywords).states])


@pytest.mark.parametrize("rwa", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_built_models_agree_with_the_paths_written_from_the_paper(seed, rwa):
    device, steps, times, state = random_experiment(seed)
    tlist = np.append(0, times)
    m = dqd.build(device, steps, state, rwa=rwa, frame="lab")
    assert_close(run(m, tlist), solved(device, steps, tlist, state, rwa=rwa, frame="lab"), 1e-10)


@pytest.mark.parametrize("rwa", [True, False])
def test_a_real_device_in_seconds(rwa):
    device, steps = dqd.presets.gaas_turnstile(), dqd.turnstile(np.pi / 2, np.pi / 8)
    tlist = dqd.time_grid(device, steps)[::20]
    m = dqd.build(device, steps, rwa=rwa, frame="lab")
    assert_close(run(m, tlist), solved(device, steps, tlist, rwa=rwa, frame="lab"), 1e-9)


def test_a_million_cycles_of_a_built_model():
    device = dqd.Device(rabi=dqd.Pair(3e-6, 5e-6), larmor=dqd.Pair(6.1, 7.3), T1=1e7, crosstalk=0.1)
    steps = [dqd.Pulse(side, duration=5e5, detuning=1e-6, phase=1) for side in ("left", "right")]
    tlist, keywords = [0, 4e5, 7e5, 1e6], {"rwa": False, "frame": "lab"}
    m = dqd.build(device, steps, STATE, **keywords)
    assert_close(run(m, tlist), solved(device, steps, tlist, STATE, **keywords), 1e-8)


PULSES = {
    "detuned": dqd.Pulse("left", duration=3, detuning=0.37),
    "exchange": dqd.Wait(3, exchange=0.7),
    "held samples": dqd.Pulse("right", duration=3, envelope=[0.2, 1, 1j, 0.4]),
    "smooth": dqd.Pulse("left", duration=3, envelope=lambda x: np.sin(np.pi * x) ** 2),
    "two tones": dqd.Simultaneous(
        dqd.Pulse("left", duration=3, detuning=0.1 * np.e),
        dqd.Pulse("right", duration=3, detuning=np.pi),
    ),
}


@pytest.mark.parametrize("frame", ["rotating", "lab"])
@pytest.mark.parametrize("pulse", PULSES)
def test_every_form_of_piece(pulse, frame):
    device = dqd.Device(rabi=dqd.Pair(1, 1.2), larmor=dqd.Pair(10.1, 13.3), T1=20, offset=0.1)
    steps, tlist = [dqd.Wait(0.3), PULSES[pulse]], [0, 1, 3.3, 4]
    m = dqd.build(device, steps, STATE, frame=frame, dots_only=True)
    expected = solved(device, steps, tlist, STATE, frame=frame)[:, :4, :4]
    assert_close(run(m, tlist), expected, 1e-7 if pulse in ("smooth", "two tones") else 1e-10)


def test_exchange_is_constant_in_the_lab_frame_though_larmor_is_rounded():
    device = dqd.Device(rabi=1, larmor=dqd.Pair(0.7, 13.1))
    assert dqd.build(device, [dqd.Wait(3, exchange=1)], frame="lab").timing["period"] == (
        None,
        None,
    )


def test_own_terms_agree_with_mesolve():
    device = dqd.Device(rabi=1, tunnel_rate=2, exit_rate=1, travel_time=0.4, decoherence="local")
    m, tlist = dqd.build(device, dqd.turnstile(1, 0.5)), [0, 1, 2, 3]
    back = qutip.projection(9, 0, 1) & qutip.qeye([2, 2])
    mine = 0.3 * (qutip.fock_dm(9, 1) & qutip.sigmay() & qutip.qeye(2))
    states = qutip.mesolve(m.H + mine, m.rho0, tlist, [*m.c_ops, back], options=m.options).states
    assert_close(run(m, tlist, mine, [back]), [state.full() for state in states], 1e-8)


def test_timing_names_the_frame_in_which_a_piece_is_periodic():
    device, steps = dqd.Device(rabi=1, larmor=50), [dqd.Pulse("left", duration=9, detuning=0.3)]
    m = pickle.loads(pickle.dumps(dqd.build(device, steps, rwa=False)))
    with pytest.raises(ValueError, match=r"from t = 0 to 9 .*frame='lab'"):
        _ = m.timing
    timing = dqd.build(device, steps, rwa=False, frame="lab").timing
    assert timing == {"switches": (9,), "period": (pytest.approx(2 * np.pi / 50.3), None)}

    long = dqd.Pulse("left", duration=1e4, envelope=lambda x: np.sin(np.pi * x) ** 2)
    with pytest.raises(ValueError, match=r"any frame.*qutip\.mesolve"):
        _ = dqd.build(device, [long], rwa=False).timing
    with pytest.raises(ValueError, match="Rotation"):
        _ = dqd.build(device, [dqd.Rotation("left", 1.0)]).timing


def test_without_the_timing_no_pulse_is_missed_however_brief():
    device, steps = dqd.Device(rabi=1e5), [dqd.Wait(1.0), dqd.Pulse("left", angle=np.pi)]
    m = dqd.build(device, steps, "uu")
    result = dqd.analytic.mesolve(m.H, m.rho0, [0, 3], m.c_ops, e_ops=dqd.projector("DdDu"))
    assert result.expect[0][-1] == pytest.approx(1, abs=1e-10)


def test_the_dots_alone_have_a_steady_state_a_spectrum_and_a_propagator():
    device = dqd.Device(rabi=1, T1=20, T2=10, offset=0.3, decoherence="local")
    steps = [dqd.Pulse("left", duration=2)]
    m = dqd.build(device, steps, STATE, dots_only=True)
    driven, idle = m.segments
    assert qutip.steadystate(driven.H, driven.c_ops).ptrace(0)[1, 1] == pytest.approx(10 / 21)

    x, frequencies = qutip.sigmax() & qutip.qeye(2), np.array([0.0, -0.3])
    spectrum = qutip.spectrum(idle.H, frequencies, idle.c_ops, x, x)
    assert_close(spectrum, 0.2 / (0.01 + (frequencies + 0.3) ** 2), 1e-9)

    after = qutip.propagator(m.H, 3, m.c_ops, options=m.options)(m.rho0)
    assert_close(after.full(), solved(device, steps, [3], STATE)[0, :4, :4], 1e-8)


@pytest.mark.parametrize("decoherence", ["uniform", "local"])
def test_the_dots_alone_are_a_corner_of_the_whole(decoherence):
    device = dqd.Device(rabi=1, T1=dqd.Pair(9, 7), T2=2, T1_channel=1, decoherence=decoherence)
    steps = [dqd.Rotation("right", 0.4), dqd.Pulse("left", duration=2, exchange=0.3)]
    small, whole = (dqd.build(device, steps, "ud", dots_only=only) for only in (True, False))
    assert repr(small).startswith("<Model: 4 levels")
    assert small.psi0.proj() == small.rho0 == qutip.basis([2, 2], [0, 1]).proj()
    assert_close(small.segments[0].unitary.full(), whole.segments[0].unitary[:4, :4], 0)
    own, other = (qutip.liouvillian(m.segments[1].H, m.segments[1].c_ops) for m in (small, whole))
    corner = np.add.outer(36 * np.arange(4), np.arange(4)).ravel()
    assert_close(own.full(), other.full()[np.ix_(corner, corner)], 1e-15)


def test_the_dots_alone_have_no_release():
    device = dqd.Device(rabi=1, tunnel_rate=1, exit_rate=1)
    with pytest.raises(ValueError, match=r"dots_only.*Release"):
        dqd.build(device, dqd.turnstile(1, 1), dots_only=True)
    with pytest.raises(TypeError, match="dots_only"):
        dqd.build(device, [], dots_only="no")
