"""Spectra as values, their modes, and the covariance of what is drawn from them."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from common import assert_close
from scipy import integrate, special

import qutip_dqd as dqd
from qutip_dqd import spectra
from qutip_dqd._noise.process import Process
from qutip_dqd._spectra.modes import geometric_mean, modes_of
from qutip_dqd._spectra.phases import Waits, variance

PINK = spectra.PowerLaw(0.1, low=1e-6, high=200)
TABLE = spectra.Tabulated([0.1, 0.3, 0.31, 0.4, 2], [1, 0.2, 9, 0.1, 0.3])


def from_modes(modes, times):
    return variance(modes, Waits(np.array([times], float)))[:, 0]


def phase_variance(density, time, edges):
    """∫ S(f) |∫ exp(2πift) dt|² df on the real axis."""

    def integrand(f):
        return density(f) * (time * np.sinc(f * time)) ** 2

    pieces = pairwise(edges)
    return sum(integrate.quad(integrand, a, b, epsabs=0, epsrel=1e-11)[0] for a, b in pieces)


@pytest.mark.parametrize(
    ("spectrum", "edges"),
    [
        (spectra.PowerLaw(0.1, 1.7, low=1e-4, high=2), np.geomspace(1e-4, 2, 30)),
        (spectra.PowerLaw(0.1, -2, low=0, high=2), np.linspace(0, 2, 9)),
        (spectra.PowerLaw(0.1, 0.4, low=0, high=9), [0, 1e-9, *np.linspace(1e-4, 9, 19)]),
        (spectra.PowerLaw(0.1, 3, low=1e-4, high=4), np.geomspace(1e-4, 4, 30)),
        (TABLE, TABLE.frequencies),
    ],
)
def test_modes_give_the_integral_over_real_frequencies(spectrum, edges):
    times = np.array([1e-6, 0.3, 7.0])
    expected = [phase_variance(spectrum.density, time, edges) for time in times]
    np.testing.assert_allclose(
        from_modes(modes_of(spectrum._density(), 7.0), times), expected, 1e-9
    )


def test_the_cross_spectrum_is_the_geometric_mean():
    first = spectra.Lorentzian(0.5, 2) + spectra.PowerLaw(0.1, low=0.01, high=3) + spectra.Static(2)
    second = TABLE + spectra.Static(0.1)
    modes = geometric_mean(first._density(), second._density(), 5.0)
    moving = phase_variance(
        lambda f: np.sqrt(first.density(f) * second.density(f)), 5.0, TABLE.frequencies
    )
    assert from_modes(modes, [5])[0] == pytest.approx(moving + 0.2 * 25, rel=1e-9)


@pytest.mark.parametrize("span", [0.1, 7, 1e3])
def test_a_cross_spectrum_with_no_upper_edge(span):
    white, steeper = (spectra.PowerLaw(1, exponent, low=0)._density() for exponent in (0, 0.5))
    modes, times = geometric_mean(white, steeper, span), span * np.array([1e-4, 0.3, 1])
    assert modes.rates.real.min() >= 0
    # ∫ f^−¼ (sin(πft) / πf)² df.
    expected = 2 * (2 * np.pi) ** -0.75 * -special.gamma(-1.25) * np.cos(1.25 * np.pi / 2)
    np.testing.assert_allclose(from_modes(modes, times), expected * times**1.25, 1e-9)


def test_slices_that_hold_whole_periods_of_a_narrow_line():
    line = spectra.Tabulated([0.9999, 1, 1.0001], [1e-9, 5e4, 1e-9])
    device = dqd.Device(rabi=1, noise=dqd.Noise(offset=line))
    steps = dqd.hahn_echo("left", np.array([4.0, 2.0]) * 2, ideal=True)
    assert_close(dqd.probability(device, steps, "u*", "uu"), 1, 1e-9)
    steps = [dqd.Wait(2), dqd.Rotation("left", np.pi), dqd.Wait(3), dqd.Rotation("left", np.pi)]
    assert_close(dqd.solve(device, steps, [1, 3]).spins[[0, 1], [1, 3], [2, 0]], -0.5, 1e-9)


@pytest.mark.parametrize("count", [5, 350])
def test_draws_have_the_exact_covariance_across_blocks(count):
    rng = np.random.default_rng(0)
    durations = 10 ** rng.uniform(-3, 0, (count, 2))
    spectrum = spectra.PowerLaw(0.1, low=1e-3, high=3) + spectra.Static(0.3) + TABLE
    modes, early = modes_of(spectrum._density(), durations.sum()), durations[-2:-1].T / 3
    process = Process({(0, 0): modes}, durations, {count - 2: early})
    draw = process.realise(np.eye(process.size)[None], [1])
    partial, _ = draw.stopped_early(count - 2, np.array([0]), early[1:], True)
    factor = np.vstack([draw.moments[0], partial])[:, :, 0]

    # The slice that stops early belongs with the earlier slices only.
    starts = np.cumsum(durations[:, 1]) - durations[:, 1]
    starts, lengths = np.append(starts, starts[-2]), np.append(durations[:, 1], early[1])
    x, weights = np.polynomial.legendre.leggauss(24)
    for i, j in [(count, count), (count, 0), (count, count - 3), *rng.integers(0, count, (12, 2))]:
        first, second = (starts[k] + lengths[k] * (x + 1) / 2 for k in (i, j))
        lags = np.abs(first[:, None] - second)
        sides = weights * np.array([np.ones(24), x]) / 2
        autocovariance = (np.exp(-lags[..., None] * modes.rates) @ modes.weights).real
        expected = sides @ autocovariance @ sides.T * lengths[i] * lengths[j]
        assert_close(factor[i] @ factor[j].T, expected, 1e-8)
    sums = rng.normal(size=(2, count, 2, 1, 3))
    assert_close(
        process.gradients_by_normals(sums)[1],
        np.tensordot(factor[:-1].T, sums[1].T[:, 0].T.swapaxes(0, 1)),
        1e-9,
    )


def test_a_multiple_of_a_spectrum_and_its_variance():
    line, band = spectra.Lorentzian([1, 2], 0.5), spectra.PowerLaw(0.3, -1, low=0, high=2)
    total, f = line + PINK + TABLE + band + spectra.Static(3), [0.2, 1.5]
    assert_close((4 * total).density(f), 4 * total.density(f), 1e-13)
    assert_close((np.array([[2], [3]]) * line / 4).variance(), [[0.5, 2], [0.75, 3]], 1e-15)
    in_table = sum(integrate.quad(TABLE.density, *band)[0] for band in pairwise(TABLE.frequencies))
    expected = np.array([1, 4]) + 0.1 * np.log(2e8) + in_table + 0.6 + 9
    assert_close((total * 4).variance(), 4 * expected, 1e-9)
    assert (PINK.replace(high=np.inf).variance(), (0 * TABLE).variance()) == (np.inf, 0)
    assert spectra.PowerLaw(3, 2, low=0.5).variance() == pytest.approx(6)


def test_densities_add_and_batch():
    total = spectra.Lorentzian([1, 2], 0.5) + PINK + spectra.Static(3)
    expected = 2 * np.array([[1], [4]]) / (1 + (np.pi * np.array([1, 200])) ** 2) + [0.1, 0.0005]
    assert_close(total.density([1, 200]), expected, 1e-14)
    assert sum([PINK, TABLE]) == PINK + TABLE
    assert_close(TABLE.density([0.05, 0.1, 0.31, 2, 3]), [0, 1, 9, 0.3, 0], 1e-12)


def test_noise_is_a_value_like_any_other():
    noise = dqd.Noise(offset=dqd.Pair(PINK + TABLE, None), drive=spectra.Static([0, 0.1]), seed=3)
    device = dqd.Device(rabi=1, noise=noise)
    loaded = pickle.loads(pickle.dumps(device))
    assert (loaded, hash(loaded), loaded.shape) == (device, hash(device), (2,))
    assert device != device.replace(noise=noise.replace(seed=4))
    assert (device.left.noise.offset, device.right.noise.offset) == (PINK + TABLE, None)
    assert "PowerLaw(0.1, low=1e-06, high=200) + Tabulated(" in repr(device)
    assert "Static([0, 0.1])" in device._repr_html_()
    assert dqd.Device.from_si(g_factor=2, B_z=1, B_x=1e-3, noise=noise).noise == noise


def test_a_device_saved_before_noise_existed_has_none():
    state = dqd.Device(rabi=2).__getstate__()
    del state["fields"]["noise"]
    loaded = dqd.Device.__new__(dqd.Device)
    loaded.__setstate__(state | {"format": 1})
    assert (loaded.noise, loaded) == (None, dqd.Device(rabi=2))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: spectra.Static(-1), "deviation"),
        (lambda: spectra.Lorentzian(1, 0), "correlation_time"),
        (lambda: spectra.PowerLaw(-1, low=1), "level"),
        (lambda: spectra.PowerLaw(1, low=0), "low.*diverges"),
        (lambda: spectra.PowerLaw(1, [0, -1], low=1), "high.*diverges"),
        (lambda: spectra.PowerLaw(1, low=[1, 3], high=2), "high must be above low"),
        (lambda: spectra.PowerLaw([1, 2], low=[1, 2, 3]), "broadcast"),
        (lambda: spectra.Tabulated([1, 3, 2], [1, 1, 1]), "increasing, got 2.0 after 3.0"),
        (lambda: spectra.Tabulated([1, 2], [1, -1]), "densities"),
        (lambda: spectra.Tabulated([1, 2], [[1, 1]] * 2), "never a batch"),
        (lambda: spectra.PowerLaw.from_coherence_times(2, 1), "never shorter"),
        (lambda: spectra.PowerLaw.from_coherence_times(1, 10, high=0.01), "raise `high`"),
        (lambda: spectra.from_decays(T2_star=30, T2_echo=40), "limits T2_star to 1"),
        (lambda: spectra.from_decays(T2_star=1, T2_echo=9, echo_exponent=4), "echo_exponent"),
        (lambda: spectra.Static(dqd.Pair(1, 2)), r"Pair\(Static\(...\), Static"),
        (lambda: PINK + 1, "Spectrum"),
        (lambda: -1 * PINK, "factor"),
        (lambda: PINK * PINK, "factor"),
        (lambda: PINK / 0, "divisor"),
        (lambda: [1, 2] * TABLE, "factor of a Tabulated"),
        (lambda: dqd.coherence_time(dqd.Device(rabi=1), "both"), "target"),
        (lambda: dqd.coherence_time(dqd.Device(rabi=1), pulses=[1, 1.5]), "pulses"),
        (lambda: dqd.coherence_time(dqd.Device(rabi=[1, 2]), pulses=[0, 1, 2]), "pulses"),
        (lambda: dqd.Noise(correlation=1.1), "correlation"),
        (lambda: dqd.Noise(offset=0.1), "offset must be a spectrum"),
        (lambda: dqd.Noise(drive=dqd.Pair(PINK, PINK)), "drive must be a spectrum"),
        (lambda: dqd.Noise(runs=0), "runs"),
        (lambda: dqd.Noise(seed=0.5), "seed"),
        (lambda: dqd.Device(rabi=1, noise=PINK), r"Noise\(offset="),
        (lambda: dqd.Device(rabi=[1, 2], noise=dqd.Noise(seed=[1, 2, 3])), "noise.seed"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()


def test_a_power_law_from_coherence_times_gives_those_times():
    echoes = np.array([1.0, 3, 19, 200])
    spectrum = spectra.PowerLaw.from_coherence_times(1, echoes)
    device = dqd.Device(rabi=1, noise=dqd.Noise(offset=spectrum))
    for steps in (dqd.cpmg("left", 1, 0, ideal=True), dqd.cpmg("left", echoes, 1, ideal=True)):
        assert_close(2 * dqd.probability(device, steps, "u*", "uu") - 1, np.exp(-1), 1e-9)
    in_seconds = spectra.PowerLaw.from_coherence_times(1e-6, echoes * 1e-6)
    np.testing.assert_allclose(in_seconds.density(1e6), 1e6 * spectrum.density(1), 1e-8)


def test_a_spectrum_from_decays_gives_those_decays():
    shapes, ramsey = np.array([0.7, 1, 1, 1.5, 2, 2, 3]), np.array([3, 3, 40, 3, 3, 18, 3])
    spectrum = spectra.from_decays(T2_star=ramsey, T2_echo=40, echo_exponent=shapes)
    device = dqd.Device(rabi=1, noise=dqd.Noise(offset=spectrum))
    found = dqd.coherence_time(device, "right", pulses=[[0], [1]])
    np.testing.assert_allclose(found, np.broadcast_arrays(ramsey, 40), 1e-6)
    times = np.array([[10], [25], [60]])
    kept = 2 * dqd.probability(device, dqd.hahn_echo("left", times, ideal=True), "u*", "uu") - 1
    errors = np.abs(kept - np.exp(-((times / 40) ** shapes))).max(axis=0)
    assert errors[:5].max() < 1e-6 < errors[5:].max() < 3e-3


def test_a_T2_star_at_its_upper_limit_is_met():
    spectrum = spectra.from_decays(T2_star=0.4984016438750576, T2_echo=1, echo_exponent=2)
    device = dqd.Device(rabi=1, noise=dqd.Noise(offset=spectrum))
    assert dqd.coherence_time(device, pulses=0) == pytest.approx(0.4984016, rel=1e-5)


def test_measured_times_and_factors_may_differ_between_the_sides():
    times = {"T2_star": dqd.Pair(3, [2, 1]), "T2_echo": dqd.Pair(40, 25)}
    for fit in spectra.from_decays, spectra.PowerLaw.from_coherence_times:
        device = dqd.Device(rabi=1, noise=dqd.Noise(offset=fit(**times)))
        left, right = (dqd.coherence_time(device, k, pulses=[[0], [1]]) for k in ("left", "right"))
        assert_close([left, right], [[[3, 3], [40, 40]], [[2, 1], [25, 25]]], 1e-5)
    assert PINK * dqd.Pair(1, 2) == PINK / dqd.Pair(1, 0.5) == dqd.Pair(PINK, 2 * PINK)
    assert (TABLE + dqd.Pair(PINK, 2 * PINK)).right.density(1) == TABLE.density(1) + 0.2


def test_coherence_times_of_t2_and_t2_star():
    fields = {"offset": 5, "readout_error_up": 0.2, "decoherence": "local"}
    device = dqd.Device(rabi=1, T2=dqd.Pair(9, 40e-6), T2_star=dqd.Pair(1, 3e-6), **fields)
    ramsey = max(np.roots([1 / 3e-6**2, 1 / 40e-6, -1]))
    found = dqd.coherence_time(device, "right", pulses=[0, 1, 8])
    np.testing.assert_allclose(found, [ramsey, 40e-6, 40e-6], 1e-9)
    assert dqd.coherence_time(dqd.Device(rabi=1, T2_star=2), pulses=1) == np.inf


def test_real_pulses_shorten_a_coherence_time():
    device = dqd.Device(rabi=[2, 1e5, 0.01], T2=10, decoherence="local")
    slow, quick, too_slow = dqd.coherence_time(device, pulses=1, ideal=False)
    kept = dqd.probability(device, dqd.cpmg("left", slow, 1), "u*", "uu")[0]
    turned = dqd.probability(device, dqd.cpmg("left", slow, 1, phase=np.pi), "u*", "uu")[0]
    assert (kept - turned, quick, too_slow) == pytest.approx((1 / np.e, 10, 0), abs=1e-4)
