"""Means over noise, against closed forms, Kubo's hierarchy and the noise-free solvers."""

import numpy as np
import pytest
from common import assert_close, driven_cases, random_control
from scipy.integrate import trapezoid
from scipy.linalg import expm

import qutip_dqd as dqd
from qutip_dqd import spectra

PINK = spectra.PowerLaw(0.1, low=1e-6, high=200)
CZ = [dqd.Wait(0.1, exchange=np.pi / 0.1, envelope=1 - np.cos(np.pi * np.arange(1, 200, 2) / 100))]
CZ_NOISE = spectra.PowerLaw(0.05, low=0.0561, high=500)


def noisy(rabi=1, **noise):
    return dqd.Device(rabi=rabi, noise=dqd.Noise(**noise))


def coherence(device, wait, pulses):
    return 2 * dqd.probability(device, dqd.cpmg("left", wait, pulses, ideal=True), "u*", "uu") - 1


@pytest.mark.parametrize("case", [case for case in driven_cases() if "noise" in case])
def test_kubos_hierarchy(case):
    fields = dict(case["noise"])
    offset = fields.pop("offset")
    sides = [spectra.Lorentzian(one, offset["correlation_time"]) for one in offset["deviation"]]
    fields |= {k: spectra.Lorentzian(**v) for k, v in fields.items() if k != "correlation"}
    device = case["device"].replace(noise=dqd.Noise(offset=dqd.Pair(*sides), **fields))
    assert_close(dqd.spin_state(device, case["steps"], case["state"]), case["spin_state"], 1.5e-3)


@pytest.mark.parametrize(
    ("pulses", "wait", "kept"),
    [(0, 1, 0.52465), (1, 4, 0.57435), (8, 12, 0.4717), (64, 30, 0.54997)],
)
def test_decoupling_of_pink_noise(pulses, wait, kept):
    assert coherence(noisy(offset=PINK), wait, pulses) == pytest.approx(kept, abs=1e-3)


def test_a_long_train_neither_repeats_its_noise_nor_misses_its_peaks():
    # It feels the odd harmonics of its rate, which add up to 7ζ(3)/8.
    expected = np.exp(-0.1 * 3.75**2 * 3.5 * 1.2020569 / np.pi**2)
    found = coherence(noisy(offset=PINK.replace(high=np.inf)), 3.75 * 3000**0.5, 3000)
    assert found == pytest.approx(expected, abs=1e-3)


def test_a_train_finds_a_narrow_line_as_its_filter_function_says():
    line = spectra.Tabulated([4.99, 5, 5.01], [1e-4, 0.1, 1e-4])
    f = np.linspace(4.99, 5.01, 2001)
    steps = dqd.cpmg("left", 40, 400, ideal=True)
    felt = dqd.filter_function(dqd.Device(rabi=1), steps, f) * line.density(f)
    expected = np.exp(-felt.sum() * 1e-5 / 2)
    assert 0.5 < expected < 0.95
    assert coherence(noisy(offset=line), 40, 400) == pytest.approx(expected, abs=1e-3)


def test_noise_slower_than_a_gate_counts_in_full():
    larmor = dqd.Pair(2 * np.pi * 12_000, 2 * np.pi * 12_100)
    device = noisy(offset=CZ_NOISE, seed=[0, 1, 2]).replace(larmor=larmor)
    np.testing.assert_allclose(1 - dqd.gate_fidelity(device, CZ, "cz", free_z=True), 8.52e-4, 0.03)
    f = np.geomspace(0.0561, 500, 400)
    felt = dqd.filter_function(device.replace(noise=None), CZ, f) * CZ_NOISE.density(f) * f
    assert (felt[1:] + felt[:-1]).sum() / 2 * np.log(f[1] / f[0]) / 5 == pytest.approx(
        8.52e-4, 3e-3
    )


def test_white_noise_is_t2_at_every_time_and_in_the_channel():
    fields = {"rabi": 2, "decoherence": "local", "tunnel_rate": 1, "exit_rate": 0.5, "T1": 30}
    white = dqd.Noise(offset=dqd.Pair(spectra.PowerLaw(0.4, 0, low=0), None))
    steps = [dqd.Pulse("both", angle=2), dqd.Wait(1), dqd.Pulse("left", angle=1), dqd.Release()]
    times = [0.4, 1, 1.5, 2.2, 3, 6]
    found = dqd.solve(dqd.Device(noise=white, **fields), steps, times)
    markov = dqd.Device(
        T2=dqd.Pair(1 / (0.1 + 1 / 60), None), T2_channel=dqd.Pair(10, None), **fields
    )
    assert_close(found.blocks, dqd.solve(markov, steps, times).blocks, 1.5e-3)
    assert_close(np.einsum("tpii->tpi", found.blocks).reshape(6, 36), found.populations, 1e-12)
    assert 0 < found.stats["standard error"] < 6e-4


def test_a_small_infidelity_from_fast_noise():
    steps = [dqd.Pulse("left", angle=2 * np.pi)]
    white, markov = (
        noisy(offset=spectra.PowerLaw(1e-5, 0, low=0)),
        dqd.Device(rabi=1, T2=4e5, decoherence="local"),
    )
    found, expected = (1 - dqd.gate_fidelity(d, steps, "identity") for d in (white, markov))
    assert found == pytest.approx(expected, rel=0.03)
    found, expected = (dqd.probability(d, steps, "d*", "uu") for d in (white, markov))
    assert found == pytest.approx(expected, rel=0.03)


def test_a_locked_spin_feels_the_noise_at_its_rabi_frequency():
    # Kubo's hierarchy for one Bloch vector, in the Hermite functions of the noise.
    ladder = np.diag(np.sqrt(np.arange(1, 20)), 1)
    about_x, about_z = np.cross(np.eye(3), [1, 0, 0]), np.cross(np.eye(3), [0, 0, 1])
    generator = np.kron(np.eye(20), about_x) + np.kron(0.2 * (ladder + ladder.T), about_z)
    kept = expm(12 * (generator - np.kron(np.diag(np.arange(20)), np.eye(3))))[0, 0]
    spectrum = spectra.Lorentzian(0.2, 1)
    assert kept == pytest.approx(np.exp(-12 * spectrum.density(1 / (2 * np.pi)) / 4), abs=0.01)

    tip = dqd.Rotation("left", np.pi / 2, axis="y")
    steps = [tip, dqd.Pulse("left", duration=12), tip]
    found = dqd.probability(noisy(offset=spectrum), steps, "d*", "uu")
    assert found == pytest.approx((1 + kept) / 2, abs=1.5e-3)


def test_static_noise_is_t2_star_and_adds_to_it():
    steps = [*dqd.ramsey("left", [0.5, 2, 9]), dqd.Wait(0.3, exchange=2), dqd.Wait(0.2)]
    found = noisy(offset=spectra.Static(0.6)).replace(T2_star=np.sqrt(2) / 0.8)
    expected = dqd.spin_state(dqd.Device(rabi=1, T2_star=np.sqrt(2)), steps, "ud")
    assert_close(dqd.spin_state(found, steps, "ud"), expected, 1.5e-3)
    assert coherence(found, 200 * np.sqrt(2), 0) == pytest.approx(0, abs=3e-3)
    assert coherence(found, 1e5, 1) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("source", ["exchange", "drive"])
def test_relative_noise_damps_its_oscillation(source):
    times = np.linspace(0, 30, 14)
    step = dqd.Wait(30, exchange=2) if source == "exchange" else dqd.Pulse("left", duration=30)
    result = dqd.solve(noisy(2, **{source: spectra.Lorentzian(0.05, 4)}), [step], times, "ud")
    variance = 2 * 0.1**2 * 16 * (times / 4 - 1 + np.exp(-times / 4))
    assert_close(result.population("ud"), (1 + np.cos(2 * times) * np.exp(-variance / 2)) / 2, 1e-3)


def test_correlated_noise_spares_one_pair_of_bell_states():
    device = noisy(offset=PINK, correlation=[1, 0, -1])
    kept = (1 + 0.52465 ** np.array([4, 2, 0])) / 2
    assert_close(dqd.probability(device, [dqd.Wait(1)], "phi+", "phi+"), kept, 1e-5)
    assert_close(dqd.probability(device, [dqd.Wait(1)], "psi+", "psi+"), kept[::-1], 1e-5)
    echo = [dqd.Wait(2), dqd.Rotation("both", np.pi)] * 2
    kept = (1 + 0.57435 ** np.array([0, 2, 4])) / 2
    assert_close(dqd.probability(device, echo, "singlet"), kept, 1.5e-3)

    warm = device.replace(T1=100, polarization=0.5)
    phi, psi = (dqd.entanglement_lifetime(warm, state) for state in ("phi+", "psi+"))
    quiet = warm.replace(noise=None)
    assert phi[2] == pytest.approx(dqd.entanglement_lifetime(quiet, "phi+"))
    assert psi[0] == pytest.approx(dqd.entanglement_lifetime(quiet, "psi+"))
    before, after = dqd.concurrence(
        dqd.spin_state(warm, [dqd.Wait(np.outer([0.99, 1.01], phi))], "phi+")
    )
    assert before.min() > 0 == after.max()


def test_the_lifetime_is_the_first_end_of_entanglement():
    hum = noisy(offset=spectra.PowerLaw(8000, 0, low=1, high=1.01)).replace(T1=50, polarization=0)
    end = dqd.entanglement_lifetime(hum)
    before, after, revived = dqd.concurrence(dqd.solve(hum, [], [0.99 * end, 1.01 * end, 1]).spins)
    assert (end < 0.5, before > 0, after == 0, revived > 0.5) == (True,) * 4


def test_seconds_and_microseconds_give_the_same():
    def state(unit):
        noise = dqd.Noise(
            offset=spectra.PowerLaw(0.02 / unit**2, low=1e-6 / unit),
            exchange=spectra.Lorentzian(0.05, 2 * unit),
            correlation=0.4,
            runs=2048,
        )
        steps = [dqd.Pulse("left", angle=2), dqd.Wait(unit, exchange=2 / unit), dqd.Wait(unit / 9)]
        return dqd.spin_state(dqd.Device(rabi=5 / unit, T1=30 * unit, noise=noise), steps)

    assert_close(state(1e-6), state(1.0), 1e-7)


def test_the_filter_function_of_ideal_pulses():
    f = np.array([0.01, 0.37, 1.1])
    found = dqd.filter_function(
        dqd.Device(rabi=1), dqd.hahn_echo("right", [[3], [4]], ideal=True), f
    )
    expected = (2 * np.sin(np.pi * f * np.array([[[3]], [[4]]]) / 2) ** 2 / (np.pi * f)) ** 2
    assert_close(found, expected, 1e-12)


@pytest.mark.parametrize("source", ["left", "right", "exchange", "drive"])
def test_the_filter_function_at_zero_is_the_response_to_a_static_change(source):
    def propagator(change):
        scale = {name: 1 + change * (source == name) for name in ("exchange", "drive")}
        offset = dqd.Pair(0.2 + change * (source == "left"), change * (source == "right"))
        device = dqd.Device(
            rabi=scale["drive"], larmor=dqd.Pair(20, 23), crosstalk=0.3, offset=offset
        )
        steps = [
            dqd.Pulse("left", duration=1, phase=1, envelope=[1, 0.5j], detuning=0.3),
            dqd.Rotation("right", 1, axis="y"),
            dqd.Wait(1, exchange=2 * scale["exchange"]),
            dqd.Simultaneous(
                dqd.Pulse("left", duration=1), dqd.Pulse("right", duration=2, phase=2)
            ),
            dqd.Wait(0.5),
        ]
        return dqd.propagator(device, steps), device, steps

    exact, device, steps = propagator(0)
    infidelity = 1 - np.vdot(exact, propagator(1e-4)[0]).real / 16
    found = dqd.filter_function(device, steps, [0], source=source)[0]
    assert found == pytest.approx(4 * infidelity / 1e-8, rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_weak_noise_on_random_control_follows_the_filter_function(seed):
    rng, source = np.random.default_rng(seed), ("offset", "exchange", "drive")[seed % 3]
    device = dqd.Device(rabi=dqd.Pair(2, 3), larmor=dqd.Pair(50, 54), crosstalk=0.2, offset=0.3)
    steps = random_control(rng, two_carriers=False)
    line, pink = (
        spectra.Tabulated([0.9, 1, 1.1], [1e-7, 1e-4, 1e-7]),
        PINK.replace(level=1e-6, low=0.01, high=9),
    )
    spectrum, f = (
        (line, np.linspace(0.9, 1.1, 401)) if seed % 2 else (pink, np.geomspace(0.01, 9, 800))
    )
    names = ("left", "right") if source == "offset" else (source,)
    felt = sum(dqd.filter_function(device, steps, f, source=name) for name in names)
    expected = trapezoid(felt * spectrum.density(f), f) / 4

    mean = dqd.propagator(device.replace(noise=dqd.Noise(**{source: spectrum})), steps)
    found = 1 - np.vdot(dqd.propagator(device, steps), mean).real / 16
    assert found == pytest.approx(expected, rel=0.025)


def test_both_spins_share_the_noise_of_the_drive():
    # Any turn of both spins together leaves the singlet as it is.
    device = noisy(drive=spectra.Lorentzian(0.3, 2))
    assert dqd.probability(device, [dqd.Pulse("both", angle=5)], "singlet") == pytest.approx(1)


def test_drive_noise_reaches_a_second_carrier():
    device = noisy(drive=spectra.Static(0.2)).replace(larmor=dqd.Pair(50, 60), crosstalk=1e-9)
    steps = [dqd.Simultaneous(dqd.Pulse("left", angle=3), dqd.Pulse("right", angle=6))]
    for event, angle in (("u*", 3), ("*u", 6)):
        expected = (1 + np.cos(angle) * np.exp(-((0.2 * angle) ** 2) / 2)) / 2
        assert dqd.probability(device, steps, event, "uu") == pytest.approx(expected, abs=1e-3)


@pytest.mark.filterwarnings("ignore::qutip_dqd.SamplingWarning")
def test_exchange_noise_reaches_an_envelope_that_is_a_function():
    device = noisy(exchange=spectra.Static(0.3), runs=2)
    shaped, flat = (
        dqd.probability(device, [dqd.Wait(1, exchange=3, envelope=envelope)], "ud", "ud")
        for envelope in (lambda fraction: 2 * fraction, None)
    )
    assert shaped == pytest.approx(flat, abs=1e-7)
    assert abs(flat - np.cos(1.5) ** 2) > 1e-3


def test_t2_star_stays_uncorrelated_beside_correlated_noise():
    device = noisy(offset=spectra.Static(1), correlation=1).replace(T2_star=2)
    found = dqd.probability(device, [dqd.Wait(1.5)], "singlet")
    assert found == pytest.approx((1 + np.exp(-2 * (1.5 / 2) ** 2)) / 2, abs=1e-12)


@pytest.mark.parametrize("T2", [None, 1e9])
def test_a_fit_of_the_correlation_may_start_from_zero(T2):
    correlation = np.array([0, -1e-8, 1e-8, -0.02, 0.02, 0.06])
    device = noisy(offset=spectra.PowerLaw(1, 0, low=0), correlation=correlation).replace(T2=T2)
    steps = [dqd.Wait(1), dqd.Rotation("both", np.pi), dqd.Wait(1)]
    found = dqd.probability(device, steps, "singlet")
    assert_close(found, (1 + np.exp(correlation - 1)) / 2, 1e-3)
    np.testing.assert_allclose((found[1:] - found[0]) / correlation[1:], 0.5 / np.e, 0.15)


def test_a_weak_correlation_keeps_its_sign_in_runs():
    # A drive too weak to matter rules out the closed form.
    correlation, step = np.array([-0.03, 0.03]), dqd.Pulse("both", duration=2, amplitude=1e-6)
    device = noisy(offset=spectra.Static(0.5), correlation=correlation)
    assert_close(dqd.probability(device, step, "singlet"), (1 + np.exp(correlation - 1)) / 2, 1e-3)


@pytest.mark.parametrize("exchange", [False, True])
def test_noise_faster_than_a_slice_does_not_shift_an_oscillation(exchange):
    # It ends on the steep part of a fringe. Slices of 0.12 radians alone are off by 4e-3 there.
    step = dqd.Wait(11, exchange=1) if exchange else dqd.Pulse("left", duration=11)
    white = dqd.Pair(spectra.PowerLaw(0.2, 0, low=0), None)
    markov = dqd.Device(rabi=1, T2=dqd.Pair(20, None), decoherence="local")
    found, expected = (dqd.outcomes(one, [step], "ud") for one in (noisy(offset=white), markov))
    assert_close(found, expected, 1.5e-3)


def test_a_fast_band_slows_a_drive_by_the_variance_of_its_phase():
    device = noisy(rabi=6, offset=spectra.PowerLaw(200, 0, low=200, high=400))
    variance = 200 * (1 / 200 - 1 / 400) / (2 * np.pi) ** 2
    found = dqd.probability(device, [dqd.Pulse("left", duration=5)], "u*", "uu")
    assert found == pytest.approx((1 + np.cos(30 * np.exp(-variance / 2))) / 2, abs=1.5e-3)


def test_a_fast_band_that_slows_an_undamped_exchange_is_warned_of():
    device = noisy(offset=spectra.PowerLaw(4, 0, low=200, high=400), runs=16)
    variance, angle = 2 * 4 * (1 / 200 - 1 / 400) / (2 * np.pi) ** 2, 22.5 * np.pi
    with pytest.warns(dqd.SamplingWarning, match="may be off by") as caught:
        found = dqd.probability(device, [dqd.Wait(angle / 8, exchange=8)], "ud", "ud")
    stated = float(str(caught[0].message).split("off by ")[1].split(",")[0])
    exact = (1 + np.cos(angle * np.exp(-variance / 2))) / 2
    assert abs(found - exact) == pytest.approx(stated, abs=1.5e-3)
