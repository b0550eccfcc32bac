"""Devices on which one thing alone differs between the sides, or acts on one side alone.

Random devices differ in everything at once, which hides a shortcut that looks at only one side.
"""

import numpy as np
import pytest
import qutip
from common import assert_close, one_sided, random_state
from scipy.linalg import expm

import qutip_dqd as dqd
from qutip_dqd import Pair, Pulse, Release, Wait

each_side = pytest.mark.parametrize("side", ["left", "right"])
STATE = random_state(np.random.default_rng(0), rank=2)
ALIKE = {
    "rabi": 1.0, "larmor": 9.0, "crosstalk": 0.2, "offset": 0.3, "T1": 9.0, "T2": 3.0,
    "T1_channel": 4.0, "T2_channel": 2.0, "polarization": 0.8, "tunnel_rate": 1.5, "exit_rate": 2.0,
    "travel_time": 0.6, "readout_error_up": 0.1, "readout_error_down": 0.2,
}  # fmt: skip


@pytest.mark.parametrize("name", ALIKE)
def test_one_number_differs(name):
    fields = ALIKE | {name: Pair(ALIKE[name], 0.6 * ALIKE[name])}
    arguments = dqd.Device(decoherence="local", **fields), [Wait(0.3), *dqd.turnstile(0.5, 0.7)]
    fast, slow = (dqd.solve(*arguments, [1, 3], STATE, method=m) for m in ("analytic", "mesolve"))
    assert_close(fast.blocks, slow.blocks, 1e-9)


@each_side
@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize("name", ALIKE)
def test_one_side_alone_is_an_array(name, side):
    def run(factor):
        fields = ALIKE | {name: one_sided(side, factor * ALIKE[name], ALIKE[name])}
        device = dqd.Device(decoherence="local", **fields)
        steps = [Wait(0.3), *dqd.turnstile(0.5, 0.7)[:2] * 9, Release()]
        return dqd.outcomes(device, steps, STATE), dqd.solve(device, steps, [30], STATE).blocks

    for batch, *members in zip(run(np.array([1, 0.6])), run(1), run(0.6), strict=True):
        assert_close(batch, members, 1e-12)


@each_side
@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize(
    ("name", "large"),
    [("T1", 0.02), ("T2", 0.02), ("offset", -50), ("rabi", 50), ("exchange", -50)],
)
def test_one_term_is_far_larger_than_all_others(name, large, side):
    numbers = {"rabi": 0.1, "T1": 90, "T2": None, "offset": 0, "exchange": 0.1}
    numbers[name] = large if name == "exchange" else one_sided(side, large, numbers[name])
    pulse = Pulse(side, duration=2, exchange=numbers.pop("exchange"))
    device = dqd.Device(decoherence="local", **numbers)
    segment = dqd.build(device, pulse, dots_only=True).segments[0]
    generator = qutip.liouvillian(segment.H, segment.c_ops).full()
    tlist = [0.05, 0.15, 2]
    expected = [(expm(t * generator) @ STATE.ravel("F")).reshape(4, 4).T for t in tlist]
    assert_close(dqd.solve(device, pulse, tlist, STATE).spins, expected, 1e-12)
    assert_close(dqd.spin_state(device, pulse, STATE), expected[-1], 1e-12)


@each_side
@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize("recurring", [False, True])
@pytest.mark.parametrize("decoherence", ["uniform", "local"])
def test_only_one_spins_frame_turns(decoherence, recurring, side):
    device = dqd.Device(rabi=Pair(1, 1.5), T2=30, decoherence=decoherence)
    kinds = [Pulse(side, angle=0.3 + 0.1 * k, detuning=0.7 - 0.3 * k) for k in range(6)]
    steps = kinds[:2] * 9 if recurring else kinds
    expected = dqd.spin_state(device, steps, STATE, method="mesolve")
    assert_close(dqd.spin_state(device, steps, STATE), expected, 1e-9)


@each_side
@pytest.mark.parametrize("rabi", [1, 60])
def test_only_one_spin_feels_the_counter_rotating_drive(rabi, side):
    arguments = dqd.Device(rabi=rabi, larmor=Pair(5, 7)), Pulse(side, duration=1), [0.4, 1], STATE
    tight = {"atol": 1e-14, "rtol": 1e-13}
    slow = dqd.solve(*arguments, method="mesolve", rwa=False, options=tight)
    assert_close(dqd.solve(*arguments, rwa=False).spins, slow.spins, 1e-11)


@each_side
@pytest.mark.parametrize("method", ["analytic", "mesolve"])
def test_outcomes_wait_for_an_exit_that_opens_late(method, side):
    device = dqd.Device(
        rabi=1, tunnel_rate=1, exit_rate=2, travel_time=one_sided(side, 500, 0),
        T1_channel=one_sided(side, 400, np.inf),
    )  # fmt: skip
    # It enters its channel after a mean time of 1, and flips there until it exits, after 500.
    down = np.exp(-500 / 400) / (1 - 1 / 400) * 2 / (2 + 1 / 400)
    expected = [0, 1 - down, 0, down] if side == "left" else [0, 0, 1 - down, down]
    assert_close(dqd.outcomes(device, Release(), "dd", method=method), expected, 1e-9)
    assert dqd.mean_detection_time(device) == pytest.approx(500.5, rel=1e-12)


@each_side
def test_an_electron_that_never_arrives_is_not_misread_either(side):
    device = dqd.Device(
        rabi=1, tunnel_rate=1, exit_rate=one_sided(side, 0, 1), readout_error_down=0.2
    )
    assert_close(dqd.outcomes(device, Release()), 0, 0)


def test_a_map_keeps_each_sides_readout():
    up, down = np.array([0.02, 0.1]), np.array([0.3, 0.05])
    device = dqd.Device(rabi=1, readout_error_up=Pair(*up), readout_error_down=Pair(*down))
    angles = np.linspace(0, 3, 40)[:, None], np.linspace(0, 2, 30)
    left, right = (up[k] + (1 - up[k] - down[k]) * np.sin(angles[k] / 2) ** 2 for k in (0, 1))
    found = dqd.outcomes(device, dqd.turnstile(*angles)[:2], "uu")
    assert_close(found[..., 2], left * (1 - right), 1e-14)
