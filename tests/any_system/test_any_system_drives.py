"""`analytic.mesolve` with operators that depend on time: periodic ones, and false periods."""

import itertools
import math

import numpy as np
import pytest
import qutip

import qutip_dqd as dqd
from qutip_dqd._any_system import limits

mesolve = dqd.analytic.mesolve
X, Y, Z, LOWER = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.sigmam()
UP = qutip.basis(2, 0)
TIGHT = {"method": "vern9", "atol": 1e-14, "rtol": 1e-13, "nsteps": 10**7}
STRINGS = pytest.mark.filterwarnings("ignore:.*compilation of string")


def stepped(H, times, c_ops, breaks=(), **keywords):
    """Return the Bloch vector from QuTiP, started anew at each of the `breaks`."""
    grid = np.union1d(times, [t for t in breaks if times[0] < t < times[-1]])
    states = [UP.proj()]
    for start, stop in itertools.pairwise(grid):
        inside = [start + 1e-14, stop - 1e-14]
        states.append(
            qutip.mesolve(H, states[-1], inside, c_ops, options=TIGHT, **keywords).final_state
        )
    return qutip.expect([X, Y, Z], [states[k] for k in grid.searchsorted(times)])


def rotating(strength, frequency):
    """Return a circular drive, which is constant in a turning frame."""
    return [
        frequency / 2 * Z,
        [strength / 2 * X, lambda t: math.cos(frequency * t)],
        [strength / 2 * Y, lambda t: math.sin(frequency * t)],
    ]


@pytest.mark.parametrize("strength", [1e-5, 0.01, 3.0])
@pytest.mark.parametrize("rate", [0, 1e-6])
def test_a_million_cycles(strength, rate):
    frequency, c_ops = 5.3, [math.sqrt(rate) * LOWER] if rate else []
    period = 2 * np.pi / frequency
    times = np.array([0, 0.3, 17, 1234.5, 999_999.37, 1e6]) * period
    ours = mesolve(rotating(strength, frequency), UP, times, c_ops, e_ops=[Z, LOWER], period=period)
    z, lower = mesolve(strength / 2 * X, UP, times, c_ops, e_ops=[Z, LOWER]).expect
    expected = [z, lower * np.exp(-1j * frequency * times)]
    np.testing.assert_allclose(ours.expect, expected, rtol=0, atol=1e-8)


def test_a_drive_that_starts_late():
    def run(strength, start):
        H = [np.pi * Z, [strength * X, lambda t: math.cos(2 * np.pi * t) * (t >= start)]]
        times = np.append(0, start + np.linspace(0, 5e5, 11))
        return mesolve(H, UP, times, e_ops=Z, switches=[start], period=[None, 1]).expect

    np.testing.assert_allclose(run(0.01, 777_777), run(0.01, 0), rtol=0, atol=1e-8)
    with pytest.warns(RuntimeWarning, match="may be off"):
        run(3, 5e5)


SHAPES = {
    "harmonics": (lambda t: np.cos(2 * np.pi * t) + 0.3 * np.sin(34 * np.pi * t + 1), []),
    "peaked": (lambda t: 0.1 / (1.01 + np.cos(2 * np.pi * t)), []),
    "shifted": (lambda t: np.cos(2 * np.pi * (t + 700)), []),
    "square": (lambda t: np.sign(np.sin(2 * np.pi * (t - 0.13))), [0.13, 0.63]),
    "sawtooth": (lambda t: t % 1, [0]),
    "rectified": (lambda t: abs(np.sin(np.pi * t)), [0]),
    "kicks": (lambda t: 3000.0 * (0.4 < t % 1 < 0.4002), [0.4, 0.4002]),
    "bumps": (lambda t: 300 * np.exp(-(((t % 1 - 0.4) / 1e-3) ** 2)), [0.39, 0.4, 0.41]),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_any_periodic_shape(shape):
    function, breaks = SHAPES[shape]
    H, times = [1.1 * Z, [X + 0.3 * Y, function]], np.array([0.21, 0.5, 1.21, 2.4001, 3.3])
    ours = mesolve(H, UP, times, [0.4 * LOWER], e_ops=[X, Y, Z], period=1)
    expected = stepped(H, times, [0.4 * LOWER], np.add.outer(range(4), breaks).ravel())
    np.testing.assert_allclose(ours.expect, expected, rtol=0, atol=1e-9)


FORMS = {
    "string": ([Z, [X, "cos(w * t)"]], [LOWER]),
    "keyword": ([Z, [X, lambda t, w: np.cos(w * t)]], [LOWER]),
    "function": (lambda t, w: Z + np.cos(w * t) * X + np.sin(w * t) ** 2 * Y, [LOWER]),
    "product": (qutip.QobjEvo(lambda t: np.cos(3 * t) * X) * 2 + Z, [LOWER]),
    "Liouvillian": (qutip.liouvillian(qutip.QobjEvo([Z, [X, lambda t: np.cos(3 * t)]])), [LOWER]),
    "jump of two terms": (X, [[LOWER, [0.5 * Z, lambda t, w: np.exp(1j * w * t)]]]),
    "function as a jump": (X, [lambda t: LOWER + np.sin(3 * t) * Y]),
    "superoperator": (X, [[qutip.lindblad_dissipator(LOWER), lambda t: 1 + np.sin(3 * t)]]),
}


@STRINGS
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_time_dependence(form):
    (H, c_ops), times, args = FORMS[form], np.linspace(0, 7, 9), {"w": 3.0}
    ours = mesolve(H, UP, times, c_ops, e_ops=[X, Y, Z], args=args, period=2 * np.pi / 3)
    np.testing.assert_allclose(ours.expect, stepped(H, times, c_ops, args=args), rtol=0, atol=1e-10)


def test_arrays_as_coefficients():
    times = np.linspace(0, 3, 7)
    values = np.cos(times**2)
    held = qutip.QobjEvo([Z, [X, values]], tlist=times, order=0)
    ours = mesolve(held, UP, times, [LOWER], e_ops=[X, Y, Z], switches=times)
    np.testing.assert_allclose(ours.expect, stepped(held, times, [LOWER]), rtol=0, atol=1e-10)

    # One period that spans the run allows any shape.
    ours = mesolve([Z, [X, values]], UP, times, [LOWER], e_ops=[X, Y, Z], period=3)
    splined = qutip.QobjEvo([Z, [X, values]], tlist=times)
    np.testing.assert_allclose(ours.expect, stepped(splined, times, [LOWER]), rtol=0, atol=1e-10)


def test_a_period_for_each_piece():
    H = [Z, [X, lambda t: np.cos(7 * t) if t < 0.1 + 2.2 else 0.4 if t < 3 else np.sin(5 * t)]]
    c_ops, times = [[LOWER, lambda t: t > 3]], np.array([0, 2.3, 2.5, 3, 3.1, 6])
    periods = [2 * np.pi / 7, None, 2 * np.pi / 5]
    ours = mesolve(H, UP, times, c_ops, e_ops=[X, Y, Z], switches=[2.3, 3], period=periods)
    np.testing.assert_allclose(ours.expect, stepped(H, times, c_ops), rtol=0, atol=1e-10)


def test_a_large_driven_system():
    a, times = qutip.destroy(12), np.array([0, 1.3, 50, 1e5 + 0.4])
    H = [a.dag() @ a, [0.1 * (a + a.dag()), lambda t: np.cos(2 * t)]]
    result = mesolve(H, qutip.basis(12), times, [0.4 * a], e_ops=a, period=np.pi)
    rate = 0.08 + 1j
    tones = [(np.exp(w * times) - np.exp(-rate * times)) / (rate + w) for w in (2j, -2j)]
    np.testing.assert_allclose(result.expect[0], -0.05j * sum(tones), rtol=0, atol=1e-10)


def test_a_stiff_square_wave():
    # Each reset is complete, so the spin has turned only since the last one.
    result = mesolve(X, UP, [0, 20.9], [[1e3 * LOWER, lambda t: t % 1 < 0.5]], e_ops=Z, period=1)
    assert result.expect[0][1] == pytest.approx(-np.cos(0.8 + 4e-6), abs=1e-9)
    with pytest.raises(ValueError, match=r"rate times the period.*qutip\.mesolve"):
        mesolve([X, lambda t: np.cos(t)], UP, [0, 9], [1e5 * LOWER], period=2 * np.pi)


class Blip:
    """A brief pulse whose time is held by an object."""

    def __init__(self, time):
        self.window = {"times": (time, time + 1e-7)}

    def __call__(self, t):
        return 1e6 * (self.window["times"][0] < t < self.window["times"][1])


def spike():
    values = np.zeros(50_001)
    values[31_234] = 1
    return qutip.coefficient(values, tlist=np.linspace(0, 1000, len(values)), order=1)


BREAKS = {
    "everywhere": lambda t: 1e-9 * t,
    "at the very start": lambda t: t * t < 1e-10,
    "at the very end": lambda t: t * t > 999_999.999,
    "briefly, at a time that it names": lambda t: 1e6 * (612.345 < t < 612.3450001),
    "briefly, at a time that an object holds": Blip(77.7),
    "briefly, at a time that it hides": lambda t: 20 < math.sqrt(t) < 20.03,
    "in one sample of an array": spike(),
    "between the output times": lambda t: np.sin(np.pi * t / 100) ** 2,
    "in a string": "exp(-((t - 432.1) / 1e-4)**2)",
}


@STRINGS
@pytest.mark.parametrize("how", BREAKS)
def test_a_false_period_is_refused(how):
    H = [Z, [Y, lambda t: np.cos(2 * np.pi * t)], [X, BREAKS[how]]]
    with pytest.raises(ValueError, match=r"H does not repeat.*leave the period out"):
        mesolve(H, UP, np.linspace(0, 1000, 11), period=1)


def test_other_refusals(monkeypatch):
    with pytest.raises(ValueError, match="H does not repeat"):
        mesolve([Z, [X, lambda t: np.cos(t)]], UP, [0, 1000], period=6.283185307)
    with pytest.raises(ValueError, match=r"c_ops\[1\] does not repeat .* from t = 2 to 5"):
        mesolve(X, UP, [0, 5], [Z, [LOWER, lambda t: t > 2.001]], switches=[2], period=1)
    with pytest.raises(ValueError, match="too roughly"):
        mesolve([X, lambda t: hash(t) % 1009], UP, [0, 5], period=1)
    monkeypatch.setattr(limits, "PANELS", 8000)
    with pytest.raises(ValueError, match=r"too quickly.*period"):
        mesolve([X, lambda t: np.cos(t)], UP, [0, 1e7])
