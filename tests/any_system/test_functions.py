"""A function means what QuTiP's single calls make of it, whatever shortcut is taken."""

import functools
import math
from typing import NamedTuple

import numpy as np
import pytest
import qutip
from scipy.interpolate import CubicSpline

import qutip_dqd as dqd
from qutip_dqd._any_system.reading import formulas, qutip_forms
from qutip_dqd._linear import fit
from qutip_dqd._support import tracing

mesolve, steadystate = dqd.analytic.mesolve, dqd.analytic.steadystate
X, Y, Z, UP = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.basis(2, 0)
LOWER = qutip.sigmam()
pytestmark = pytest.mark.filterwarnings("ignore:.*compilation of string")


def assert_area(H, area, **keywords):
    """Check that H = f(t) X has this integral of f from 0 to 10."""
    values = mesolve(H, UP, [0, 10], e_ops=Z - 1j * Y, **keywords).expect[0][..., -1]
    np.testing.assert_allclose(values, np.exp(2j * np.asarray(area)), rtol=0, atol=1e-10)


def overlapping(t):
    return 0.3 * ((t > 1) * (t < 3) + (t > 2.5) * (t < 4))


def table_or_zero(t):
    try:
        return [0.0, 0.4, 0.3][int(t)]
    except BaseException:
        return 0.0


class Ramp(NamedTuple):
    slope: float

    def __call__(self, t):
        return self.slope * t


class Blip:
    def height(self, t):
        return 4096.0 * (7.125 < t < 7.125 + 2**-13)

    def __call__(self, t):
        return self.height(t)


class Remembering:
    """Keeps its last time, and uses it in the next call."""

    last = 0.0

    def __call__(self, t):
        self.last, step = t, t - self.last
        return 0.1 * t + 0 * step


@pytest.mark.parametrize(
    ("function", "area"),
    [(overlapping, 1.05), (table_or_zero, 0.7), (Ramp(0.1), 5), (Blip(), 0.5), (Remembering(), 5)],
)
def test_as_coefficient_and_in_an_operator_function(function, area):
    assert_area([X, function], area)
    assert_area(lambda t: function(t) * X, area)


def test_a_brief_pulse_at_a_time_that_is_an_attribute_of_its_function():
    def blip(t):
        return 4096.0 * (blip.start < t < blip.start + 2**-13)

    blip.start = 7.125
    assert_area([X, blip], 0.5)


@pytest.mark.parametrize("view_of", [lambda x: x.real, np.real, lambda x: x.conj()])
@pytest.mark.parametrize("changed", [0, 1])
def test_a_change_in_place_of_shared_memory_is_not_traced(view_of, changed):
    def function(arguments, view_of):
        x = np.where(arguments["t"] > 1, arguments["t"], 0.0)
        both = [x, view_of(x)]
        both[changed] += 1
        return both[1 - changed]

    assert function({"t": 2.0}, view_of) == 3
    assert tracing.trace(lambda tracers: function(tracers, view_of), {"t": 2.0}) is None
    # A copy does not see the change, and is still traced.
    tape = tracing.trace(lambda tracers: function(tracers, np.positive), {"t": 2.0})
    assert tape.run({"t": np.array([0.5, 2.0])}).tolist() == [0, 2]


def test_a_plain_array_that_changes_later_keeps_its_value_on_the_tape():
    def function(arguments):
        factor, table = np.array(1.0), np.array([0.0, 4.0])
        scaled = np.interp(arguments["t"], [0, 4], table) * factor
        factor += 1
        table *= 5
        return scaled

    assert tracing.trace(function, {"t": 2.0}).run({"t": np.array([3.0])}).tolist() == [3]


def test_a_kept_argument_is_a_number_or_an_ordinary_error():
    kept = []
    tracing.trace(lambda arguments: kept.append(arguments["t"]) or 1.0, {"t": 2.0})
    assert np.sqrt(kept[0] + 2) == 2
    with pytest.raises(TypeError, match="has kept an argument"):
        np.sum(kept[0])


def test_a_parameter_in_one_branch():
    def pulse(t, a):
        return np.piecewise(t, [(t > 3) & (t < 4)], [lambda t: a * t, 0])

    assert_area([X, pulse], [0.35, 0.7], batch={"a": [0.1, 0.2]})


def test_an_operator_function_that_is_zero():
    assert_area(lambda t, a: a * np.cos(t) * X, 0, args={"a": 0})
    assert_area(lambda t: (t > 6) * X, 4, switches=[2, 6])


def test_a_random_function_is_not_taken_for_constant():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="too roughly"):
        mesolve([X, lambda t: rng.random()], UP, [0, 1])


def test_single_precision_is_followed_to_its_own_rounding():
    H = [X, lambda t: np.float32(0.3 * math.sqrt(5 - t) + 0.05 * (t % 0.5 < 0.15))]
    area = 0.2 * (5**1.5 - 1) + 0.06
    assert mesolve(H, UP, [0, 4], e_ops=Z).expect[0][1] == pytest.approx(np.cos(2 * area), abs=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda t: 1.0 * (t > 2e6),
        lambda t: 1.0 * (t * t > 7e20),
        lambda t: 1.0 * (3e7 < t < 3e7 + 1),
    ],
)
def test_a_steady_state_refuses_a_late_change(function):
    with pytest.raises(ValueError, match="H depends on time"):
        steadystate([Z, [X, function]], [LOWER])
    with pytest.raises(ValueError, match="H does not repeat"):
        steadystate([Z, [X, lambda t: np.cos(t / 10) * function(t)]], [LOWER], period=20 * np.pi)


def test_a_steady_state_takes_a_function_that_never_changes():
    H = [X / 2, lambda t, a: a if t >= 0 else 0.0]
    values = steadystate(H, [LOWER], e_ops=[Z], batch={"a": [1.0, 2.0]})
    np.testing.assert_allclose(values[:, 0], [-1 / 3, -1 / 9], atol=1e-12)


def test_a_hopeless_drive_is_refused_after_few_samples(monkeypatch):
    counts, sample = [], fit._Fitter._sample
    monkeypatch.setattr(fit._Fitter, "_sample", lambda s, x: counts.append(len(x)) or sample(s, x))
    with pytest.raises(ValueError, match=r"fastest rate times the time is at least 1.5e\+06"):
        mesolve([1.5e6 * Z, [X, lambda t: np.cos(3e6 * t)]], UP, [0, 1], [LOWER])
    assert 0 < sum(counts) < 10**6


def test_a_huge_broadcast_batch_is_refused_with_the_limit():
    with pytest.raises(MemoryError, match=r"batch\['a'\].*over the limit"):
        mesolve([X, lambda t, a: a], UP, [0, 1], batch={"a": np.broadcast_to(1.0, 10**13)})


class Counted:
    """A function that counts its calls."""

    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, t, **args):
        self.calls += 1
        return self.function(t, **args)


KNOTS = np.linspace(0, 10, 201)
HEIGHTS = -2 - np.cos(KNOTS**2)
SPLINE = CubicSpline(KNOTS, HEIGHTS)


@pytest.mark.parametrize(
    ("function", "area", "calls_for_each_knot"),
    [
        (
            lambda t: float(np.interp(t, KNOTS, HEIGHTS)),
            0.025 * sum(HEIGHTS[1:] + HEIGHTS[:-1]),
            70,
        ),
        pytest.param(
            lambda t: float(SPLINE(t)), SPLINE.integrate(0, 10), 120, marks=pytest.mark.slow
        ),
        (lambda t: HEIGHTS[int(t * 20)], 0.05 * sum(HEIGHTS[:-1]), 300),
    ],
)
def test_kinks_and_jumps_take_few_single_calls(function, area, calls_for_each_knot):
    counted = Counted(function)
    assert_area([X, counted], area)
    assert len(KNOTS) < counted.calls < calls_for_each_knot * len(KNOTS)


@pytest.mark.parametrize(
    ("function", "max_calls"),
    [
        (lambda t, a: a * a * np.cos(t), 50),
        (lambda t, a: math.pow(a, 2) * np.cos(t), 1000),
        (lambda t, a: a * a * math.cos(t), 10_000),
    ],
)
def test_a_batch_is_traced_over_its_times_its_members_or_both(function, max_calls):
    counted, a = Counted(function), np.linspace(-1, 0, 64)
    assert_area([X, counted], a * a * math.sin(10), batch={"a": a})
    assert counted.calls < max_calls


def test_slow_single_calls_bring_a_warning_with_the_quicker_spelling(monkeypatch):
    monkeypatch.setattr(formulas, "PATIENCE", 0.0)
    assert_area([X, lambda t: np.cos(t)], math.sin(10))
    with pytest.warns(dqd.CostWarning, match=r"function in H.*np\.where"):
        assert_area([X, lambda t: math.cos(t)], math.sin(10))
    with pytest.warns(dqd.CostWarning, match=r"function in H.*\[H0, \[H1, "):
        assert_area(lambda t: np.cos(t) * X, math.sin(10))


@pytest.mark.parametrize(
    "function",
    [
        lambda t, a: a * np.cos(t) if type(t) is float else 0.0,
        lambda t, a: a * np.cos(t) if type(a) is float else np.cos(t),
        lambda t, a: a * np.cos(t) if type(t) is float else a,
    ],
)
def test_single_calls_stand_behind_a_wrong_trace(function, monkeypatch):
    monkeypatch.setattr(tracing, "escapes_tracing", lambda code: False)
    H, a = [[X, function], [0 * Z, lambda t, a: a]], np.array([1.0, 0.3])
    assert_area(H, a * math.sin(10), batch={"a": a})
    e_op = qutip.QobjEvo([Z, function], args={"a": 0.3})
    assert mesolve(Z, UP, [0, 1], e_ops=e_op).expect[0][1] == pytest.approx(0.3 * math.cos(1))


def reversed_powers(fields):
    return [f[::-1] if np.ndim(f) == 2 else f for f in fields]


def broken(fields):
    raise TypeError("cannot pickle")


CHANGES = {
    "powers in another order": reversed_powers,
    "fields in another order": lambda fields: fields[::-1],
    "a field less": lambda fields: fields[:-1],
    "a field more": lambda fields: [*fields, True, {}],
    "another style": lambda fields: [not f if isinstance(f, bool) else f for f in fields],
    "other arguments": lambda fields: [
        dict.fromkeys(f, 0.9) if isinstance(f, dict) else f for f in fields
    ],
    "no pickle": broken,
}


@functools.cache
def every_form():
    """Return an operator with each of QuTiP's forms, and QuTiP's own solution."""
    times, args = np.linspace(0, 2, 5), {"w": 1.3}
    spline = qutip.coefficient(np.cos(times**2), tlist=times)
    wave = qutip.coefficient(lambda t, w: np.exp(1j * w * t), args=args)
    terms = [[X, spline], [Z, "sin(w * t)"], [Y, spline * wave + wave.conj() * spline]]
    terms += [[Z + X, lambda t, w: w], lambda t, w: w * t * Y, lambda t, w: w * Z]
    H = qutip.QobjEvo(terms, args=args, compress=False)
    options = {"method": "vern9", "atol": 1e-14, "rtol": 1e-13}
    return H, times, qutip.mesolve(H, UP, times, e_ops=[X, Y], options=options).expect


@pytest.mark.parametrize("change", CHANGES)
def test_qutips_private_forms_may_change(change, monkeypatch):
    H, times, expected = every_form()
    read = qutip_forms.pickled_fields
    monkeypatch.setattr(qutip_forms, "pickled_fields", lambda item: CHANGES[change](read(item)))
    np.testing.assert_allclose(mesolve(H, UP, times, e_ops=[X, Y]).expect, expected, atol=1e-10)


@pytest.mark.parametrize(
    "state", [lambda elements: {}, lambda elements: {"elements": elements[::-1]}]
)
def test_qutips_private_list_of_terms_may_change(state):
    H, times, _ = every_form()

    class Changed(qutip.QobjEvo):
        def _getstate(self):
            return state(super()._getstate()["elements"])

    assert len(qutip_forms.terms_of(H, times)[1]) == 2
    products, (whole,) = qutip_forms.terms_of(Changed(H, compress=False), times)
    assert not products
    assert whole.evolving(0.7) == H(0.7)
