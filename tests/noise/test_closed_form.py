"""Waits and ideal pulses take no runs, and are exact."""

import numpy as np
import pytest
from common import assert_close, random_device, random_state

import qutip_dqd as dqd
from qutip_dqd import spectra
from qutip_dqd._noise import sampler

LEFT = spectra.Tabulated([0.1, 1, 10], [1e-8, 1, 1e-8]) + spectra.PowerLaw(1e-3, 0, low=0, high=12)


@pytest.fixture(autouse=True)
def _no_runs(monkeypatch):
    monkeypatch.delattr(sampler, "Ensemble")


def nodes(edges, parts):
    """Gauss's rule on so many parts between each two edges."""
    cuts = np.unique(np.geomspace(edges[:-1], edges[1:], parts + 1))
    x, weights = np.polynomial.legendre.leggauss(8)
    radii = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + radii * (1 + x)).ravel(), (radii * weights).ravel()


def transform(f, flips):
    """∫ y(t) exp(2πift) dt, where y starts as 1 and changes sign at the inner ones of `flips`."""
    waves = np.exp(2j * np.pi * np.outer(flips, f)) / (2j * np.pi * f)
    return (-1.0) ** np.arange(len(flips) - 1) @ np.diff(waves, axis=0)


@pytest.mark.parametrize(("seed", "method"), [(0, None), (1, None), (2, None), (4, "mesolve")])
def test_correlated_noise_with_decay_against_a_direct_integral(seed, method):
    rng = np.random.default_rng(seed)
    quiet, state = random_device(rng), random_state(rng)
    right = spectra.PowerLaw(0.3, 0.5, low=0.1, high=12)
    noise = dqd.Noise(offset=dqd.Pair(LEFT, right), correlation=-0.7)
    device = quiet.replace(noise=noise, T2_star=dqd.Pair(None, 4))
    first = [dqd.Rotation("left", 1, axis=2), dqd.Rotation("right", 2)]
    middle = [dqd.Wait(0.4), dqd.Rotation("left", np.pi, axis=1), dqd.Wait(0.3)]
    middle += [dqd.Rotation("both", 0.7, axis="z"), dqd.Rotation("both", -3 * np.pi), dqd.Wait(0.8)]
    last = [dqd.Rotation("both", 0.9, axis=4), dqd.Rotation("left", 2, axis="y")]

    f, weights = nodes([1e-12, 0.1, 1, 10, 12], 60)
    densities = np.array([LEFT.density(f), right.density(f)])
    cross = np.sqrt(densities[:, None] * densities) * np.array([[1, -0.7], [-0.7, 1]])[..., None]
    for time, tail in ((1.5, last), (1.1, [])):
        y = np.array([transform(f, [0, 0.4, 0.7, time]), transform(f, [0, 0.7, time])])
        covariance = (cross * y[:, None] * y.conj()).real @ weights
        covariance[1, 1] += 2 / 4**2 * (1.4 - time) ** 2
        # The mean over the two angles, as z rotations straight after the first ones.
        x, shares = np.polynomial.hermite_e.hermegauss(14)
        angles = np.tensordot(np.linalg.cholesky(covariance), np.meshgrid(x, x), 1)
        turns = [
            dqd.Rotation(k, a, axis="z") for k, a in zip(("left", "right"), angles, strict=True)
        ]
        each = dqd.solve(quiet, first + turns + middle + tail, [time], state).spins[:, :, 0]
        expected = np.einsum("i,j,ijab->ab", shares, shares, each) / (2 * np.pi)
        steps = first + middle + last
        if tail:
            assert_close(dqd.spin_state(device, steps, state, method=method), expected, 1e-8)
            later = dqd.solve(device, [*steps, dqd.Wait(1)], [1.5], state, method=method)
            assert_close(later.populations[0, :4], expected.diagonal(), 1e-8)
        else:
            assert_close(
                dqd.solve(device, steps, [0, time], state, method=method).spins[1], expected, 1e-8
            )


def test_a_cross_spectrum_whose_path_would_pass_a_zero_of_a_sum():
    left = spectra.Tabulated([0.1, 1, 10], [1e-8, 1, 1e-8]) + spectra.PowerLaw(1e-3, 0, low=0)
    noise = dqd.Noise(offset=dqd.Pair(left, spectra.PowerLaw(0.3, 0, low=0)), correlation=0.9)
    found = dqd.probability(dqd.Device(rabi=1, noise=noise), dqd.Wait(1.5), "singlet")
    assert found == pytest.approx(0.95363, abs=5e-6)


@pytest.mark.parametrize("seed", range(12))
def test_random_pairs_of_spectra_against_a_direct_integral(seed):
    rng = np.random.default_rng(seed)

    def spectrum():
        centre, width = 10 ** rng.uniform(-1, 1), 1 + 10 ** rng.uniform(-3, 0.5)
        peak = spectra.Tabulated(centre * width ** np.arange(-1, 2), [1e-7, 3, 1e-5])
        floor = spectra.PowerLaw(0.01, rng.uniform(-1.5, 3), low=0.02, high=rng.uniform(3, 50))
        return peak + floor, [*peak.frequencies, floor.low, floor.high]

    (left, some), (right, more), time = spectrum(), spectrum(), rng.uniform(0.3, 3)
    f, weights = nodes(np.unique(some + more), 200)
    # The singlet feels the difference.
    first, second = left.density(f), right.density(f)
    felt = (first + second - 1.6 * np.sqrt(first * second)) * abs(
        transform(f, [0, time / 3, time])
    ) ** 2
    device = dqd.Device(rabi=1, noise=dqd.Noise(offset=dqd.Pair(left, right), correlation=0.8))
    steps = [dqd.Wait(time / 3), dqd.Rotation("both", np.pi), dqd.Wait(2 * time / 3)]
    expected = (1 + np.exp(-felt @ weights / 2)) / 2
    assert dqd.probability(device, steps, "singlet") == pytest.approx(expected, abs=1e-9)


def test_an_echo_cancels_the_steepest_drift_exactly():
    # ∫ f⁻³ (2 sin²(πft/2) / πf)² df is this, but for terms in `low` · t.
    times, low = np.array([0.01, 0.5, 1]), 1e-12
    variance = (
        0.01
        * np.pi**2
        / 4
        * times**4
        * (25 / 12 - np.euler_gamma - np.log(2 ** (4 / 3) * np.pi * low * times))
    )
    device = dqd.Device(rabi=1, noise=dqd.Noise(offset=spectra.PowerLaw(0.01, 3, low=low)))
    found = dqd.probability(device, dqd.hahn_echo("left", times, ideal=True), "u*", "uu")
    assert_close(2 * found - 1, np.exp(-variance / 2), 1e-8)


@pytest.mark.parametrize("high", [1e8, 1e12, np.inf])
def test_a_spectrum_that_rises_for_many_decades(high):
    # For S = π √f a Ramsey phase has the variance √t − 1/(π √high), and an echo's follows from it.
    times, spectrum = np.array([0.01, 1, 4]), spectra.PowerLaw(np.pi, -0.5, low=0, high=high)
    device = dqd.Device(rabi=1, noise=dqd.Noise(offset=spectrum))
    whole, half = (np.sqrt(t) - 1 / (np.pi * np.sqrt(high)) for t in (times, times / 2))
    for sequence, variance in ((dqd.ramsey, whole), (dqd.hahn_echo, 4 * half - whole)):
        found = dqd.probability(device, sequence("left", times, ideal=True), "u*", "uu")
        assert_close(np.abs(2 * found - 1), np.exp(-variance / 2), 1e-9)


def test_a_measured_table_of_many_points():
    f = np.geomspace(1e-4, 30, 100_000)
    table = spectra.Tabulated(f, 0.02 / f * np.random.default_rng(0).uniform(0.5, 1.5, len(f)))
    device = dqd.Device(rabi=1, noise=dqd.Noise(offset=table))
    points, weights = nodes(f, 1)
    variance = table.density(points) * abs(transform(points, [0, 4, 8])) ** 2 @ weights
    found = dqd.probability(device, dqd.hahn_echo("left", 8, ideal=True), "u*", "uu")
    assert 2 * found - 1 == pytest.approx(np.exp(-variance / 2), abs=1e-9)


def test_a_measurement_of_the_other_spin_leaves_an_echo_alone():
    device = dqd.Device(rabi=1, T2=30, noise=dqd.Noise(offset=LEFT))
    echo = dqd.hahn_echo("left", 1, ideal=True)
    steps = [
        dqd.Rotation("right", 1),
        *echo[:2],
        dqd.Measure("right"),
        *echo[2:],
        dqd.Measure("left"),
    ]
    kept = dqd.probability(device, echo, "u*", "uu")
    assert_close(dqd.records(device, steps, "uu").sum(axis=0), [kept, 1 - kept], 1e-12)


def test_a_batch_of_first_rotations_before_a_train():
    device, angles = dqd.Device(rabi=1, noise=dqd.Noise(offset=LEFT)), np.array([0.3, 1, 2])
    first, *rest = dqd.cpmg("left", 3, 4, ideal=True)
    kept = 2 * dqd.probability(device, [first, *rest], "u*", "uu") - 1
    found = dqd.probability(device, [first.replace(angle=angles), *rest], "u*", "uu")
    assert_close(2 * found - 1, kept * np.sin(angles), 1e-12)
