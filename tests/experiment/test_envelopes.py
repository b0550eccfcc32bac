"""Shaped pulses."""

import math
import warnings
from functools import partial

import numpy as np
import pytest
import qutip
from common import assert_close

import qutip_dqd as dqd

IDEAL = dqd.Device(rabi=2)
KINKS = np.random.default_rng(0).uniform(size=64)


def narrow(x):
    return math.exp(-(((x - 0.37) / 0.004) ** 2))


@pytest.mark.parametrize(
    ("envelope", "mean"),
    [
        (dqd.gaussian(0.1, samples=None), 0.1 * math.sqrt(2 * math.pi) * math.erf(5 / 2**0.5)),
        (dqd.cosine_edges(0.2, samples=None), 0.8),
        (dqd.cosine_edges(0.25), 0.75),
        (lambda x: x > 0.333, 0.667),
        (lambda x: math.sqrt(x * (1 - x)), math.pi / 8),
        (narrow, 0.004 * math.sqrt(math.pi)),
        (lambda x: x > 0.400002, 0.599998),
        (lambda x: np.interp(x, np.linspace(0, 1, 64), KINKS), (KINKS[1:] + KINKS[:-1]).mean() / 2),
        (lambda x: 1e-8 * math.sin(math.pi * x), 2e-8 / math.pi),
        ([2, -1], 0.5),
    ],
)
def test_the_angle_is_the_area(envelope, mean):
    steps = [dqd.Pulse("left", angle=1.0, envelope=envelope)]
    end = dqd.esr_time(IDEAL, steps)
    assert end == pytest.approx(1 / (2 * mean), rel=1e-10)
    for method, tolerance in (("analytic", 1e-10), ("mesolve", 1e-7)):
        result = dqd.solve(IDEAL, steps, [2 * end], "uu", method=method)
        assert_close(result.population("DdDu"), np.sin(0.5) ** 2, tolerance)


@pytest.mark.parametrize("rwa", [True, False])
@pytest.mark.parametrize("shape", [dqd.gaussian, dqd.cosine_edges])
def test_samples_tend_to_the_function(shape, rwa):
    device = dqd.Device(rabi=2, larmor=10, offset=0.7, T2=9, crosstalk=0.2)
    smooth, coarse, fine = (
        dqd.solve(
            device, [dqd.Wait(1), *dqd.rabi("right", 2, envelope=shape(samples=n))], [2, 3], rwa=rwa
        ).spins
        for n in (None, 64, 256)
    )
    assert np.abs(fine - smooth).max() < np.abs(coarse - smooth).max() / 12 < 1e-4


def test_a_fast_chirp_gets_enough_samples():
    device = dqd.Device(rabi=1, offset=24)
    smooth, held = (
        dqd.probability(device, dqd.rabi("left", 30, envelope=dqd.chirp(1800, **how)), "d*", "uu")
        for how in ({"samples": None}, {})
    )
    assert_close([smooth, held], 0.6055, 4e-4)


@pytest.mark.parametrize(
    ("shape", "usual"),
    [
        (partial(dqd.gaussian, 0.005), 64),
        (partial(dqd.drag, 0.01, 0.02), 64),
        (partial(dqd.chirp, 1800), 1024),
        (partial(dqd.cosine_edges, 0.03), 16),
    ],
)
def test_a_sharp_shape_is_refined_or_warns(shape, usual):
    samples, fractions = shape(), (np.arange(50_000) + 0.5) / 50_000
    smooth = np.array(list(map(shape(samples=None), fractions)))
    held = samples[(fractions * len(samples)).astype(int)]
    assert np.linalg.norm(held - smooth) < 0.06 * np.linalg.norm(smooth)
    with pytest.warns(UserWarning, match=f"samples={usual} is too coarse"):
        assert len(shape(samples=usual)) == usual


def test_ordinary_shapes_keep_their_usual_samples():
    shapes = dqd.gaussian(0.07), dqd.cosine_edges(0.05), dqd.cosine_edges(1e-9), dqd.drag(0.3, 0.1)
    assert [len(shape) for shape in (*shapes, dqd.chirp(600, edge=0.1))] == [64] * 4 + [1024]


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("samples", lambda: dqd.gaussian(samples=10**10)),
        ("samples", lambda: dqd.chirp(1e13)),
        ("pulses", lambda: dqd.cpmg("left", 1, 10**9)),
        ("points", lambda: dqd.time_grid(IDEAL, dqd.Wait(1), 10**10)),
    ],
)
def test_a_count_beyond_the_memory_is_refused_at_once(name, make):
    with dqd.limits(memory=1e10), pytest.raises(MemoryError, match=f"{name}.*limit of 10 GB"):
        make()


def test_held_samples_are_exact():
    device, samples = dqd.Device(rabi=2, larmor=10, offset=0.7, T2=9), [0.2, 1, 1, 0, 0.5]
    shaped = dqd.rabi("left", 2.5, envelope=samples, detuning=0.3)
    apart = [dqd.Pulse("left", duration=0.5, amplitude=a, detuning=0.3) for a in samples]
    for rwa in (True, False):
        assert_close(
            dqd.spin_state(device, shaped, rwa=rwa), dqd.spin_state(device, apart, rwa=rwa), 1e-13
        )


def test_a_tall_function_counts_in_the_cost():
    steps = dqd.rabi("left", 1, envelope=lambda x: 1e8 * x)
    with pytest.raises(dqd.CostWarning, match="mesolve must step"):
        dqd.outcomes(IDEAL, steps, method="mesolve")
    with pytest.raises(dqd.CostWarning, match="one unit of time"):
        dqd.outcomes(IDEAL, steps)
    with pytest.raises(ValueError, match=r"days.*one unit of time"):
        dqd.outcomes(IDEAL.replace(rabi=1e12), steps)


def flip_by_build(steps):
    m = dqd.build(IDEAL, steps, "uu")
    run = qutip.mesolve(m.H, m.rho0, [0, dqd.esr_time(IDEAL, steps)], options=m.options)
    return qutip.expect(dqd.projector("du"), run.final_state)


def flip(steps):
    return dqd.probability(IDEAL, steps, "d*", "uu", method="analytic")


def flip_by_mesolve(steps):
    return dqd.probability(IDEAL, steps, "d*", "uu", method="mesolve")


@pytest.mark.filterwarnings("ignore:the envelope of")
@pytest.mark.parametrize("solver", [flip, flip_by_build])
def test_a_function_that_changes_keeps_its_angle(solver):
    pulses = [
        dqd.Pulse("left", angle=np.pi, envelope=lambda x: np.exp(-(((x - 0.5) / w) ** 2)))  # noqa: B023
        for w in (0.1, 0.3)
    ]
    for step in (pulses[0], dqd.Simultaneous(pulses[0], dqd.Wait(1))):
        with pytest.warns(UserWarning, match="has changed.*w=w"):
            assert_close(solver(step), 1, 1e-8)
    assert dqd.esr_time(IDEAL, pulses[0]) == dqd.esr_time(IDEAL, pulses[1])


def test_models_made_in_a_loop_warn_when_they_are_run():
    def pulse(shape):
        return dqd.Pulse("left", angle=np.pi, envelope=shape)

    def run(m):
        times = [0, m.segments[0].stop]
        return qutip.mesolve(m.H, m.rho0, times, options=m.options).final_state[2, 2].real

    first, last = (
        dqd.build(IDEAL, pulse(lambda x: math.exp(-(((x - 0.5) / w) ** 2))), "uu", dots_only=True)  # noqa: B023
        for w in (0.1, 0.3)
    )
    with pytest.warns(UserWarning, match="changed since the model was built.*w=w"):
        run(first)
    with pytest.warns(UserWarning, match="changed since the model was built"):
        dqd.analytic.mesolve(first.H, first.rho0, [0, 1], **first.timing)
    with warnings.catch_warnings(action="error"):
        assert_close(run(last), 1, 1e-8)


def test_a_function_is_checked_again_when_it_has_changed():
    level = [1.0]
    pulse = dqd.Pulse("left", angle=1, envelope=lambda x: level[0])
    level[0] = np.nan
    with pytest.raises(ValueError, match=r"envelope.*nan"):
        flip(pulse)
    level[0] = 0.0
    with pytest.warns(UserWarning, match="has changed"), pytest.raises(ValueError, match="> 0"):
        flip(pulse)


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x):
        self.calls += 1
        return self.function(x)


@pytest.mark.parametrize(
    "shape",
    [
        lambda x, kind: np.sin(kind(np.pi * x)),
        lambda x, kind: float(np.sin(kind(np.pi * x))),
        lambda x, kind: kind(np.exp(-(((x - 0.5) / 0.01) ** 2))),
        lambda x, kind: kind(min(1e9, 1e11 * x)),
        lambda x, kind: np.exp(1j * kind(x)),
    ],
    ids=["sine", "hidden", "narrow", "kink", "complex"],
)
def test_single_precision_takes_as_few_calls_as_double(shape):
    calls, flips = [], []
    for kind in (np.float64, np.float32):
        envelope = Counted(lambda x, kind=kind: shape(x, kind))
        pulse = dqd.Pulse("left", angle=2, envelope=envelope)
        totals = [0, envelope.calls]
        for solver in (flip_by_mesolve, flip_by_build, flip):
            flips.append(solver(pulse))
            totals.append(envelope.calls)
        calls.append(np.diff(totals))
    assert (calls[1][:-1] < 1.7 * calls[0][:-1]).all()
    # The fit takes so few calls that looking at the rounding itself counts.
    assert calls[1][-1] < calls[0][-1] + 1000
    assert_close(flips, flips[0], 1e-6)


class Foreign:
    """A 0-d array of another library, which is no Python number."""

    def __init__(self, value):
        self.value = np.array(value)

    def __array__(self, dtype=None, copy=None):
        return self.value


def in_xarray(value):
    return pytest.importorskip("xarray").DataArray(value)


def in_percent(value):
    return 100 * value * pytest.importorskip("astropy.units").percent


@pytest.mark.parametrize("dress", [np.array, Foreign, in_xarray, in_percent])
@pytest.mark.parametrize("factor", [1.0, 0.6 + 0.8j])
def test_a_function_may_return_any_librarys_number(dress, factor):
    steps = dqd.rabi("left", 1, envelope=lambda x: dress(factor * x))
    assert_close([flip(steps), flip_by_build(steps)], np.sin(0.5) ** 2, 1e-8)
