"""Sampled means are right for any spectrum, state their error, and share what runs they can."""

import tracemalloc
import warnings

import numpy as np
import pytest
from common import assert_close
from scipy.integrate import trapezoid

import qutip_dqd as dqd
from qutip_dqd import spectra
from qutip_dqd._noise import sampler

PINK = spectra.PowerLaw(0.02, 1.1, low=1e-6)


def noisy(rabi=1, **noise):
    return dqd.Device(rabi=rabi, noise=dqd.Noise(**noise))


@pytest.fixture
def ensembles(monkeypatch):
    """The members and outputs of each ensemble that is solved."""
    found, estimate = [], sampler.estimate

    def spy(propagate, ensemble, goal):
        found.append(ensemble.times.shape)
        return estimate(propagate, ensemble, goal)

    monkeypatch.setattr(sampler, "estimate", spy)
    return found


def random_spectrum(rng, shape):
    """Return a spectrum around a Rabi frequency of 1/2π, and frequencies that resolve it."""

    def band(low, high, exponent, level=1):
        low, high = np.array([low, high]) * rng.uniform(0.7, 1.4)
        return spectra.PowerLaw(level * low**exponent, exponent, low=low, high=high)

    centre = rng.uniform(0.05, 1)
    peak = spectra.Tabulated(centre * np.array([0.99, 1, 1.01]), [1e-2, 300, 1e-2])
    terms = {
        "far above": [band(6, 8, 0, 1e3)],
        "far below": [band(1e-4, 3e-3, 1, 30)],
        "rising": [band(0.01, 5, -1.5, 1e-3)],
        "peak": [peak, band(0.01, 3, 0, 0.1)],
        "sum": [band(1e-3, 2, 1.3, 100), band(2, 2.2, 0, 30), peak],
    }[shape]
    edges = [
        np.ravel(getattr(t, "frequencies", None) if t is peak else [t.low, t.high]) for t in terms
    ]
    edges = np.unique(np.concatenate(edges))
    f = np.geomspace(edges[:-1] * (1 + 1e-9), edges[1:] * (1 - 1e-9), 800).T.ravel()
    f = np.union1d(f, np.outer(edges, [1 - 1e-9, 1 + 1e-9]))
    return 1e-6 * sum(terms), f


@pytest.mark.parametrize("shape", ["far above", "far below", "rising", "peak", "sum"])
@pytest.mark.parametrize("source", ["offset", "drive", "exchange"])
def test_weak_noise_of_any_shape_follows_the_integral_over_frequency(shape, source):
    rng = np.random.default_rng(len(shape) + 10 * len(source))
    spectrum, f = random_spectrum(rng, shape)
    device = dqd.Device(rabi=1, larmor=dqd.Pair(50, 51), offset=rng.uniform(-0.3, 0.3))
    steps = [
        dqd.Pulse("left", duration=rng.uniform(3, 20), phase=1),
        dqd.Wait(rng.uniform(1, 6), exchange=0.8 * (source == "exchange")),
        dqd.Pulse("left", duration=3, envelope=rng.uniform(0, 1, 3) * 1j + 1),
    ]
    names = ("left", "right") if source == "offset" else (source,)
    felt = sum(dqd.filter_function(device, steps, f, source=name) for name in names)
    mean = dqd.propagator(device.replace(noise=dqd.Noise(**{source: spectrum})), steps)
    found = 1 - np.vdot(dqd.propagator(device, steps), mean).real / 16
    assert found == pytest.approx(trapezoid(felt * spectrum.density(f), f) / 4, rel=0.025)


@pytest.mark.parametrize("shape", ["far above", "peak"])
def test_weak_correlated_noise_follows_the_integral_over_frequency(shape):
    rng = np.random.default_rng(1)
    (left, some), (right, more) = random_spectrum(rng, shape), random_spectrum(rng, "rising")
    right, f = 30 * right, np.union1d(some, more)
    # Both spins turn alike, so the singlet feels only the difference of their noise.
    steps = dqd.Pulse("both", angle=7)
    first, second = left.density(f), right.density(f)
    felt = dqd.filter_function(dqd.Device(rabi=1), steps, f, source="left")
    expected = trapezoid(felt * (first + second - 1.8 * np.sqrt(first * second)), f) / 4
    device = noisy(offset=dqd.Pair(left, right), correlation=0.9)
    assert 1 - dqd.probability(device, steps, "singlet") == pytest.approx(expected, rel=0.03)


def test_a_band_near_the_rate_of_the_slices_does_not_alias():
    band = spectra.PowerLaw(1, 0, low=8, high=11)
    # It only slows the drive, by half the variance of its phase.
    variance = (1 / 8 - 1 / 11) / (2 * np.pi) ** 2
    found = dqd.probability(
        noisy(offset=dqd.Pair(band, None)), dqd.rabi("left", 100 * np.pi), "d*", "uu"
    )
    assert found == pytest.approx(np.sin(25 * np.pi * variance) ** 2, rel=0.03)
    # The phase at the pulse's two ends makes all of its infidelity.
    weak, pulse = noisy(offset=dqd.Pair(band / 100, None)), dqd.Pulse("left", angle=10 * np.pi)
    assert 1 - dqd.gate_fidelity(weak, pulse, "identity") == pytest.approx(variance / 250, rel=0.03)


def static_rabi(deviation, duration):
    z = np.linspace(-9, 9, 2001)
    speed, weights = np.hypot(1, deviation * z), np.exp(-(z**2) / 2)
    return (np.sin(speed * duration / 2) / speed) ** 2 @ weights / weights.sum()


@pytest.mark.parametrize(
    ("device", "steps", "exact"),
    [
        (noisy(offset=spectra.Static(3)), dqd.rabi("left", 30), static_rabi(3, 30)),
        (noisy(12, offset=PINK), dqd.hahn_echo("left", 10), None),
    ],
)
def test_the_stated_error_is_the_scatter_between_seeds(device, steps, exact):
    end, seeds = dqd.esr_time(device, steps), [77, *range(23)]
    devices = [device.replace(noise=device.noise.replace(seed=seed)) for seed in seeds]
    results = [dqd.solve(one, steps, [end], "uu") for one in devices]
    found = np.array([result.population("du")[0] for result in results])
    stated = np.array([result.stats["standard error"] for result in results])
    errors = found - (exact or found.mean())
    assert np.abs(errors).max() < 1.5e-3
    assert 0.6 < np.sqrt(np.mean((errors / stated) ** 2)) < 1.6


def test_the_durations_of_a_last_step_share_their_runs_and_are_as_alone(ensembles):
    device, durations = noisy(12, offset=PINK), np.linspace(1.7, 4.4, 40)
    first = dqd.Pulse("left", angle=0.1, phase=1)
    found = dqd.probability(device, [first, *dqd.rabi("left", durations)], "d*", "uu")
    assert sum(outputs for _, outputs in ensembles if outputs > 1) >= 34
    assert len(ensembles) <= 5
    for k in (0, 5, 6, 21, 35, 39):
        alone = dqd.probability(
            device, [first, dqd.Pulse("left", angle=12 * durations[k])], "d*", "uu"
        )
        assert alone == pytest.approx(found[k], abs=1e-9)
    own = dqd.solve(device, [first, *dqd.rabi("left", 4.4)], durations + 0.1 / 12, "uu")
    assert_close(found, own.population("du"), 2e-3)


def test_a_long_pulse_with_a_negative_angle_keeps_its_sense():
    angles, device = np.array([-9.3, 9.3]) * np.pi, noisy(offset=spectra.Static(0.05))
    steps = [dqd.Rotation("left", np.pi / 2), dqd.Pulse("left", angle=angles)]
    found = dqd.probability(device, steps, "d*", "uu")
    expected = dqd.probability(dqd.Device(rabi=1, T2_star=np.sqrt(2) / 0.05), steps, "d*", "uu")
    assert expected[0] - expected[1] > 0.5
    assert_close(found, expected, 2e-3)


def test_members_are_set_up_together_and_are_as_alone(ensembles):
    def solved(wait, exchange):
        steps = [dqd.Pulse("left", angle=2), dqd.Wait(wait, exchange=exchange)]
        steps += [dqd.Rotation("right", 1), dqd.Wait(0.3)]
        return dqd.outcomes(noisy(4, offset=PINK, drive=spectra.Static(0.05)), steps, "ud")

    waits, exchanges = np.linspace(0.3, 0.4, 6), np.array([[0], [1.5], [2.5]])
    found = solved(waits, exchanges)
    assert max(members for members, _ in ensembles) == 12
    for i, j in ((0, 1), (1, 0), (2, 5)):
        assert_close(solved(waits[j], exchanges[i, 0]), found[i, j], 1e-10)


def test_records_share_their_runs_and_add_up(ensembles):
    device = noisy(4, offset=PINK, correlation=0.5, runs=4096)
    steps = [dqd.Pulse("left", angle=2), dqd.Measure("parity"), dqd.Pulse("right", angle=1)]
    found = dqd.records(device, [*steps, dqd.Measure("right")], "uu")
    assert len(ensembles) == 1
    assert found.sum() == pytest.approx(1, abs=1e-12)
    assert found[:, 1].sum() == pytest.approx(dqd.probability(device, steps, "*d", "uu"), abs=1e-3)


@pytest.mark.slow
def test_the_filter_function_of_a_fast_chirp():
    chirp = dqd.Pulse("left", duration=20, envelope=dqd.chirp(4000, samples=None))
    found = dqd.filter_function(dqd.Device(rabi=4 * np.pi), chirp, [0, 15], source="left")
    np.testing.assert_allclose(found, [4.88e-6, 2.89e-2], 1e-3)


def test_long_beats_and_long_tables_take_bounded_memory():
    f = np.geomspace(1e-6, 1e3, 30_000)
    table = spectra.Tabulated(
        f, PINK.density(f) * np.random.default_rng(0).uniform(0.9, 1.1, len(f))
    )
    both = dqd.Simultaneous(*[dqd.Pulse(side, angle=40 * np.pi) for side in ("left", "right")])
    tracemalloc.start()
    dqd.filter_function(dqd.presets.si_mos(), both, [0.1])
    measured, smooth = (
        dqd.probability(noisy(12, offset=own), dqd.hahn_echo("left", 8), "u*", "uu")
        for own in (table, PINK)
    )
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.5e8
    assert measured == pytest.approx(smooth, abs=2e-3)


@pytest.mark.parametrize("duration", [0, 1e-9])
def test_a_smooth_envelope_costs_nothing_once_it_is_over(duration):
    pulse, f = dqd.Pulse("right", duration=1), [0, 0.3]
    brief = dqd.Wait(duration, exchange=1, envelope=dqd.gaussian(samples=None))
    device, both = noisy(offset=PINK, runs=256), [dqd.Simultaneous(brief, pulse), pulse]
    assert_close(*[dqd.filter_function(device, x, f, source="right") for x in both], 1e-6)
    assert_close(*[dqd.outcomes(device, x, "uu") for x in both], 2e-3)


@pytest.mark.parametrize("source", ["exchange", "drive"])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_relative_noise_warns_in_no_unit(source, unit):
    def outcomes(unit):
        device = noisy(2 / unit, **{source: spectra.Lorentzian(0.1, 2 * unit)})
        steps = [dqd.Pulse("left", angle=2), dqd.Wait(3 * unit, exchange=2 / unit)]
        with warnings.catch_warnings(action="error"):
            return dqd.outcomes(device, steps, "ud")

    assert_close(outcomes(unit), outcomes(1), 1e-6)


def test_the_filter_function_refuses_what_is_no_turn():
    with pytest.raises(ValueError, match="only turn the spins"):
        dqd.filter_function(dqd.Device(rabi=1), [dqd.Wait(1), dqd.Reset("left")], [1])
    steps = [
        [dqd.Wait(1), flip, dqd.Wait(2)]
        for flip in (dqd.Operation(np.eye(4)[::-1]), dqd.Rotation("both", np.pi))
    ]
    assert_close(*[dqd.filter_function(dqd.Device(rabi=1), own, [0, 0.3]) for own in steps], 1e-9)


def test_a_batch_of_rotations_is_exact_for_the_members_that_have_a_closed_form(ensembles):
    def kept(angle):
        steps = [dqd.Wait(2), dqd.Rotation("left", angle), dqd.Wait(2), dqd.Rotation("left", 1)]
        return dqd.probability(noisy(drive=PINK, offset=PINK, correlation=0.5), steps, "even")

    found = kept([np.pi, 3, 2])
    assert ensembles == [(2, 1)]
    assert_close(found, [kept(np.pi), kept(3), kept(2)], 1e-10)
