"""Shaped pulses."""

import math

import numpy as np
import pytest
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
    result = dqd.solve(IDEAL, steps, [2 * end], "uu")
    assert result.method == ("mesolve" if callable(envelope) else "analytic")
    assert_close(result.population("DdDu"), np.sin(0.5) ** 2, 1e-7)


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


def test_held_samples_are_exact():
    device, samples = dqd.Device(rabi=2, larmor=10, offset=0.7, T2=9), [0.2, 1, 1, 0, 0.5]
    shaped = dqd.rabi("left", 2.5, envelope=samples, detuning=0.3)
    apart = [dqd.Pulse("left", duration=0.5, amplitude=a, detuning=0.3) for a in samples]
    for rwa in (True, False):
        assert_close(
            dqd.spin_state(device, shaped, rwa=rwa), dqd.spin_state(device, apart, rwa=rwa), 1e-13
        )


def test_a_tall_function_counts_in_the_cost():
    with pytest.raises(dqd.CostWarning, match="given as samples"):
        dqd.outcomes(IDEAL, dqd.rabi("left", 1, envelope=lambda x: 1e8))
