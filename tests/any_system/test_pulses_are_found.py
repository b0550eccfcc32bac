"""With no hint, `analytic.mesolve` finds every pulse that it promises to find, wherever it is."""

import math

import numpy as np
import pytest
import qutip
from scipy.interpolate import CubicSpline
from scipy.special import sici

import qutip_dqd as dqd

mesolve = dqd.analytic.mesolve
X, Y, Z, UP = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.basis(2, 0)
STARTS = np.random.default_rng(0).uniform(1, 990, 8).tolist()
pytestmark = pytest.mark.filterwarnings("ignore:.*compilation of string", "ignore:The signature")

#: Shapes on [0, 1] of unit area. All derivatives of the last one vanish at its ends.
SHAPES = {
    "square": lambda x: 1.0 * ((x >= 0) & (x < 1)),
    "smooth": lambda x: 2 * np.sin(np.pi * np.clip(x, 0, 1)) ** 2,
    "flat": lambda x: np.exp(-1 / np.maximum(x * (1 - x), 1e-3)) / 0.007029858406609657,
}


def turn(H, tlist=(0, 1000), **keywords):
    """Return the angle by which H has turned the spin about x."""
    y, z = mesolve(H, UP, tlist, e_ops=[Y, Z], **keywords).expect
    return math.atan2(-y[-1], z[-1])


def hidden(shape, start, width):
    """Return a pulse of one radian, whose times are nowhere written down."""
    square = start**2 + 2000
    return [X / 2, lambda t: SHAPES[shape]((t - math.sqrt(square - 2000)) / width) / width]


@pytest.mark.parametrize("shape", SHAPES)
def test_a_pulse_that_begins_at_a_number_in_args(shape):
    H = [X / 2, lambda t, t0, w: SHAPES[shape]((t - t0) / w) / w]
    for start, width in zip(STARTS, [0.1, 1e-3] * 4, strict=True):
        assert turn(H, args={"t0": start, "w": width}) == pytest.approx(
            1, abs=2e-13 / width + 1e-11
        )


@pytest.mark.parametrize("shape", SHAPES)
def test_a_hidden_pulse_that_is_wide_enough_or_holds_an_output(shape):
    for start in STARTS:
        assert turn(hidden(shape, start, 1.0)) == pytest.approx(1, abs=1e-10)
        tlist = [0, start + 0.004, 1000]
        assert turn(hidden(shape, start, 0.01), tlist) == pytest.approx(1, abs=1e-10)
    for start in STARTS[:2]:
        options = {"max_step": 0.05}
        assert turn(hidden(shape, start, 0.05), options=options) == pytest.approx(1, abs=1e-10)


def test_a_narrower_hidden_pulse_can_slip_through():
    assert 0 in [turn(hidden("square", start, 0.01)) for start in STARTS[:3]]


def test_a_very_small_max_step_is_followed_or_refused():
    H, options = hidden("square", 371.3, 1e-3), {"max_step": 5e-4}
    assert turn(H, options=options) == pytest.approx(1, abs=1e-9)
    with pytest.raises(ValueError, match=r"max_step.*2\.7e\+09 samples"):
        turn(H, [0, 1e6], options=options)


class Blip:
    def __init__(self, start):
        self.window = {"times": (start, start + 2.0**-10)}

    def __call__(self, t):
        return 1024.0 if self.window["times"][0] < t < self.window["times"][1] else 0.0


class Settings:
    START = 333.25


def spike(order):
    values = np.zeros(2**12 + 1)
    values[3123] = 4
    return qutip.coefficient(values, tlist=np.arange(len(values)) / 4, order=order)


def in_text(t):
    return 200 * math.sin(math.pi * (t - 612.3) / 0.01) ** 2 if 612.3 < t < 612.3 + 0.01 else 0


WRITTEN = {
    "in the text": [X / 2, in_text],
    "in an object": [X / 2, Blip(77.7)],
    "in a class": [X / 2, lambda t: sum(32.0 * (0 < t - Settings.START < 2**-6) for _ in "ab")],
    "in a string": [X / 2, "exp(-((t - 432.1) / 1e-2)**2) / (1e-2 * sqrt(pi))"],
    "in an operator function": lambda t: in_text(t) * X / 2,
    "in np.vectorize": [X / 2, lambda t, f=np.vectorize(in_text): 1.0 * f(t)],  # noqa: B008
    "in a test of all times": [X / 2, lambda t: 128.0 * np.all((t > 5) & (t < 5 + 2**-7)) + 0 * t],
    "in held samples": [X / 2, spike(0)],
    "in a broken line": [X / 2, spike(1)],
    "in a spline": [X / 2, spike(3)],
    "in a product": qutip.QobjEvo([X / 2, spike(1) * qutip.coefficient(lambda t: 1 + 0 * t)]),
}


@pytest.mark.parametrize("where", WRITTEN)
def test_a_pulse_whose_time_is_written_down(where):
    assert turn(WRITTEN[where]) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("period", [None, 100])
def test_all_output_times_are_sampled(period):
    def H(t):
        return np.pi / 0.08 * (abs(t * 11 - 100) < 0.22) * X

    tlist = np.append(np.linspace(0, 100, 1001), 100)
    assert mesolve(H, UP, tlist, e_ops=Z, period=period).expect[0][-1] == pytest.approx(
        -1, abs=1e-10
    )


def test_a_weak_drive_is_not_lost_beside_a_tall_pulse():
    tall = [X / 4, lambda t: 2.0**40 * (t < 2.0**-40)]
    H = [tall, [X / 4, lambda t: tall[1](t) + 2e-6 * np.cos(t) * (t > 2.0**-40)]]
    assert turn(H) == pytest.approx(1 + 1e-6 * np.sin(1000), abs=1e-10)


def test_arrays_are_held_beyond_their_knots_as_in_qutip():
    knots = np.array([1, 1.3, 2, 2.1, 4, 5])
    for coefficient in (np.cos(knots) + 1j, CubicSpline(knots, np.cos(knots))):
        H = qutip.QobjEvo([Z, [X, coefficient]], tlist=knots)
        options = {"method": "vern9", "atol": 1e-14, "rtol": 1e-13, "nsteps": 10**7}
        ours, theirs = (
            solve(H, UP, [0, 1, 3, 4.9], e_ops=X, options=options).expect
            for solve in (mesolve, qutip.mesolve)
        )
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10)


def test_a_function_that_takes_its_arguments_as_a_dict():
    def g(t, p):
        return p["A"] * t * X / 2

    H = qutip.QobjEvo(g, args={"A": 2}, function_style="dict")
    assert turn(H, [0, 1]) == pytest.approx(1, abs=1e-12)
    assert turn(H, [0, 1], args={"A": 1}) == pytest.approx(0.5, abs=1e-12)


@pytest.mark.parametrize("sin", [np.sin, math.sin])
def test_a_formula_that_fails_at_one_output_time(sin):
    angle = turn([X / 2, lambda t: sin(t - 1) / (t - 1)], [0, 1, 2])
    assert angle == pytest.approx(2 * sici(1)[0], abs=1e-10)


def test_many_switches_a_few_roundings_off():
    heights, edges = np.cos(np.arange(50.0)), np.arange(50) * 0.1
    H = [X / 2, lambda t: heights[min(int(t * 10), 49)]]
    assert turn(H, [0, 5], switches=edges) == pytest.approx(heights.sum() / 10, abs=1e-12)
