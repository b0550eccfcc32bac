"""Each example runs with no warning, and finds what its text says that it finds."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from common import assert_close
from matplotlib import pyplot
from numpy import pi
from numpy.testing import assert_allclose
from scipy import integrate, special

import qutip_dqd as dqd

EXAMPLES = Path(__file__).parents[1] / "examples"


def script_of(test_name):
    """Return the example that a test is named after: test_turnstile runs 03_turnstile.py."""
    (script,) = EXAMPLES.glob(f"*/[0-9][0-9]_{test_name.removeprefix('test_')}.py")
    return script


@pytest.fixture
def example(request, capsys, tmp_path, monkeypatch):
    """Run the test's example, and return its variables, and as `axes_drawn` all its axes."""
    script = script_of(request.node.name)
    text = script.read_text(encoding="utf-8")
    for word, module in (("dqd.sweep(", "xarray"), ("dqd.circuit(", "qiskit")):
        if word in text:
            pytest.importorskip(module)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pyplot, "show", lambda: None)
    with pyplot.rc_context():
        names = runpy.run_path(script)
    assert capsys.readouterr().out.isascii()
    figures = list(map(pyplot.figure, pyplot.get_fignums()))
    assert figures
    for figure in figures:
        figure.draw_without_rendering()
        assert any(ax.get_xlabel() for ax in figure.axes)
        assert any(ax.get_ylabel() for ax in figure.axes)
    return SimpleNamespace(**names, axes_drawn=[ax for figure in figures for ax in figure.axes])


def curves(ax):
    """Return the y values of each line, in the order in which they were drawn."""
    return [np.asarray(line.get_ydata(), float) for line in ax.lines]


def rises(values):
    return bool((np.diff(values, axis=0) > 0).all())


def test_every_example_has_a_test():
    names = [name for name in globals() if name.startswith("test_") and "example" not in name]
    assert sorted(map(script_of, names)) == sorted(EXAMPLES.glob("*/*.py"))


# First steps


@pytest.mark.slow
def test_rabi_chevron(example):
    # The first flip loses a little to dephasing.
    assert example.signal.min() == pytest.approx(0.27)
    assert 0.72 < example.signal.max() < 0.73
    resonant, detuned = (curve[example.burst < 0.3] for curve in curves(example.cuts))
    assert example.burst[resonant.argmax()] == pytest.approx(1 / (2 * 2))
    assert example.burst[detuned.argmax()] == pytest.approx(1 / (2 * np.hypot(2, 3)), abs=0.007)
    assert detuned.max() == pytest.approx(0.27 + 0.46 * 4 / 13, abs=0.005)


def test_ramsey_echo(example):
    ramsey, echo = curves(example.decay)[:2]
    assert_close(ramsey, np.exp(-(example.wait**2) - example.wait / 19), 1e-5)
    assert_close(echo, np.exp(-example.wait / 19), 1e-5)


def test_turnstile(example):
    # The crosstalk of 0.1 takes a tenth from the difference of the angles.
    opposite = np.cos(0.9 * (pi / 2 - pi / 8) / 2) ** 2 / 2
    in_dots, detected = curves(example.axes_drawn[-1])[:2]
    assert_close([in_dots[0], in_dots[-1], detected[0], detected[-1]], [0.5, 0, 0, opposite], 0.01)


def test_fit_rabi(example):
    truth, best, errors = np.array(list(example.truth.values())), example.best, example.errors
    assert round(np.log10(truth.max() / truth.min())) == 13
    assert (np.abs(best - truth) < 2 * errors).all()
    assert (np.abs(example.guess - truth) > 10 * errors).all()
    for per_second in (1e6, 1e12):
        scale = np.array([1 / per_second, per_second, 1])
        again = example.fit(example.bursts * per_second, example.measured, example.guess * scale)
        assert_allclose(again, [best * scale, errors * scale], rtol=1e-5)


def test_parameter_sweep(example):
    long_T2, short_T2 = example.data.sel(outcome="↑↓").values
    stripes = np.cos(np.subtract.outer(example.angles, example.angles) / 2) ** 2 / 2
    assert_close(long_T2, stripes, 0.01)
    assert np.ptp(short_T2[60:, 60:]) < 0.6 * np.ptp(short_T2[:60, :60])


# The paper


def test_decoherence(example):
    (weak, weak_mesolve), (strong, strong_mesolve) = map(curves, example.axes)
    assert weak[0] == pytest.approx(np.cos(pi / 16) ** 2 / 2)
    assert_close(weak[[0, -1]], weak_mesolve[[0, -1]], 1e-8)
    assert_close(strong[[0, -1]], strong_mesolve[[0, -1]], 1e-8)
    assert rises(-weak)
    assert rises(strong[60:])
    assert strong.min() + 0.02 < strong[-1] < 0.5


def test_detection(example):
    lines = curves(example.axes_drawn[0])
    quick, slow = lines[0:4:2], lines[5:9:2]
    final = np.array([np.cos(3 * pi / 16) ** 2, np.sin(3 * pi / 16) ** 2]) / 2
    assert_close(np.array(quick)[:, -1], final, 1e-12)
    assert_close(np.array(slow)[:, -1], final, 0.005)
    assert np.polyfit(example.after[300:], np.log(final[0] - slow[0][300:]), 1)[0] == pytest.approx(
        -1, abs=0.01
    )
    assert_close(slow[0][::20], lines[6], 1e-7)
    for ax, (_, times) in zip(example.axes, example.panels.values(), strict=True):
        exact = integrate.cumulative_trapezoid(curves(ax)[0], example.tlist, initial=0)
        assert_close(exact, (times[:, None] < example.tlist).mean(axis=0), 0.025)
    left_density = curves(example.axes[0])[0]
    assert left_density.argmax() == np.flatnonzero(left_density)[0]
    assert left_density.max() == pytest.approx(10 * (1 - np.exp(-0.2)), rel=0.01)


def test_entanglement_lifetime(example):
    tlist, lines = example.tlist, example.dots.lines
    lifetimes = [point.get_xdata()[0] for point in lines[1::2]]
    for concurrence, lifetime in zip(curves(example.dots)[::2], lifetimes, strict=True):
        assert ((concurrence > 0) == (tlist < lifetime)).all()
    for model, rate in (("uniform", 1), ("local", 2)):
        device = dqd.Device(rabi=1, T1=5, T2=1, polarization=0.5, decoherence=model)
        assert_close(dqd.spin_state(device, dqd.Wait(1))[1, 2], -np.exp(-rate) / 2, 1e-12)
    after_release = np.array(curves(example.flight))
    assert rises(-after_release[:, 300])
    assert (after_release[:, -1] == 0).all()
    rho = example.result.spins[tlist < 2][-1].real
    assert -0.1 < rho[1, 2] < 0
    assert rho[1, 1] + rho[2, 2] > 0.9


def test_bell_test(example):
    singlet = curves(example.axes[0])[0]
    assert rises(singlet)
    assert singlet[0] < 2 < 2.8 < singlet[-1] < np.sqrt(8)
    usual, other = (ax.collections[0].get_paths()[0].vertices[:, 1] for ax in example.axes[1:])
    assert usual.max() < 2 < 2.5 < other.max()


# Beyond the RWA


def test_rwa_breakdown(example):
    gaps = [np.abs(np.subtract(*curves(ax))).max() for ax in example.axes]
    assert rises(gaps)
    assert gaps[0] < 0.02 < 0.2 < gaps[-1]
    assert_allclose(example.errors[:-1], example.ratios[:-1] / 2, rtol=0.1)
    *others, si_mos = [y / (x / 2) for ((x, y),) in (p.get_xydata() for p in example.ax.lines[2:])]
    assert_close(others, 1, 0.15)
    assert si_mos > 1.25


def test_compare_with_mesolve(example):
    comparison, times = example.comparison, np.linspace(0.01, 3.5, 800)
    assert comparison.solver_error < 1e-6 * comparison.rwa_error
    during = comparison.rwa_distance[times < pi / 2]
    minima = np.flatnonzero(np.diff(np.sign(np.diff(during))) > 0)
    assert np.diff(times[minima]).mean() == pytest.approx(2 * pi / (2 * 20), rel=0.02)
    assert comparison.rwa_distance[-1] < 0.1 * comparison.rwa_error


@pytest.mark.slow
def test_bloch_siegert(example):
    b = example.b
    series = np.cumsum([b**2, b**4 / 4, -35 * b**6 / 32], axis=0)
    residuals = np.abs(example.peaks - series)
    assert (residuals[-1] < 3e-7 + 2 * b**8).all()
    assert rises(-residuals[:, 1:6])


# Gates and noise


def test_exchange(example):
    half, whole = np.searchsorted(example.tlist, pi / example.J * np.array([0.5, 1]))
    swapped, concurrence = curves(example.top), curves(example.bottom)[0]
    assert_close([swapped[0][whole], concurrence[half]], 1, 0.035)
    assert_close([curve.max() for curve in swapped], 1 / (1 + np.array([0, 1, 3]) ** 2), 0.02)


def test_shaped_pulses(example):
    assert rises(example.lengths[::2])
    far = example.gap > 8
    square, edges, gaussian = (curve[far].max() for curve in curves(example.bottom))
    assert square > 100 * edges
    assert square > 1000 * gaussian
    with_tails = dqd.Pulse("left", angle=pi, envelope=dqd.gaussian(0.1, samples=200))
    device = example.device.replace(larmor=1000 + dqd.Pair(0, example.gap[far][::5]))
    assert dqd.probability(device, with_tails, "*d", "uu").max() < gaussian / 100


def test_cz_calibration(example):
    area_of_pi = 1 / (2 * 1e6 * example.MHz[:, 0] * example.shape.mean())
    assert example.duration == pytest.approx(area_of_pi[-1])
    best = example.durations[example.scan.argmin(axis=1)]
    assert ((0.85 * area_of_pi < best) & (best < area_of_pi)).all()
    plain, echo = example.budgets.values()
    assert plain["T2"] + plain["T2_star"] == pytest.approx(sum(plain.values()), rel=0.01)
    assert echo["T2_star"] < 1e-4 * plain["T2_star"]
    assert dqd.esr_time(example.device, dqd.Pulse("left", angle=pi)) == pytest.approx(250e-9)


def test_crot(example):
    J, flipped = example.J, np.array(curves(example.axes_drawn[0]))
    resonances = np.array([J / 2, -J / 2]) + J**2 / (4 * example.gap)
    assert_close(example.detunings[flipped.argmax(axis=1)], resonances, 0.02 * example.MHz)
    assert_close(flipped.max(axis=1), 1, 0.002)
    coherent, dephased = curves(example.ax)[:2]
    assert coherent[np.isin(example.rabi, example.in_step)].max() < 1e-3 < np.median(coherent) / 50
    assert example.rabi[dephased.argmin()] == pytest.approx(J / np.sqrt(3), rel=0.005)


def test_simultaneous_gates(example):
    together, retuned, in_turn = curves(example.axes[1])
    assert (together > np.maximum(retuned, in_turn)).all()
    assert together[-1] > 100 * max(retuned[-1], in_turn[-1])
    # The idle right spin precesses at the shift, which follows the square of the envelope.
    device, flip = example.preset, dqd.Pulse("left", angle=pi, envelope=example.shape)
    shift = device.rabi**2 / (2 * example.gap) * np.mean(example.shape**2)
    _, idle_angle = dqd.z_corrections(device, flip, np.kron([[0, 1], [1, 0]], np.eye(2)))
    assert idle_angle == pytest.approx(shift * dqd.esr_time(device, flip), rel=0.01)


def test_randomized_benchmarking(example):
    assert len(np.unique(example.MATRICES.round() + 0, axis=0)) == 24
    assert example.uncertainty < 0.03 * example.expected
    assert example.measured == pytest.approx(example.expected, abs=2 * example.uncertainty)


@pytest.mark.slow
def test_dynamical_decoupling(example):
    slopes = np.diff(np.log2(example.T2))
    # The white noise already takes a little from α/(1 + α).
    assert ((slopes[1:4] > 0.55) & (slopes[1:4] < 1.5 / 2.5)).all()
    assert slopes[-1] < 0.4
    assert example.T2[-1] < 4 / 0.02
    # The harmonic k = 1, 3, 5, … of a train has the weight 1/k².
    odd, density = np.arange(1, 20_000, 2), example.spectrum.density
    assert [round(100 * np.sum(odd[1:] ** -(2.0 + alpha))) for alpha in (1.5, 0)] == [3, 23]
    with_harmonics = density(np.outer(example.frequencies, odd)) @ odd**-2.0
    assert_allclose(example.densities[4:], with_harmonics[4:], rtol=0.02)
    peaks = [line.get_xdata()[line.get_ydata().argmax()] for line in example.ax.lines]
    assert_allclose(peaks[1:], example.frequencies[[3, 6]], rtol=0.02)


@pytest.mark.slow
def test_charge_noise(example):
    # A Gaussian spread of 2% in J, at both heights of J.
    for ax, megahertz in zip(example.axes, (4, 8), strict=True):
        phase = 2 * pi * megahertz * example.tlist
        assert_close(
            1 - 2 * curves(ax)[0], np.cos(phase) * np.exp(-((0.019 * phase) ** 2) / 2), 0.05
        )


def test_correlated_noise(example):
    phi, psi = (np.array(curves(ax)) for ax in example.axes)
    assert_close(phi, psi[::-1], 1e-9)
    # The variance of the sum of the offsets is 2 (1 + correlation) times that of one.
    assert_close(phi, phi[2] ** (1 + np.array(example.correlations)[:, None]), 1e-8)
    assert np.interp(20, example.tlist, phi[2]) == pytest.approx(np.exp(-2), rel=0.01)


@pytest.mark.slow
def test_chsh_under_noise(example):
    assert rises(example.independent)
    assert (example.shared > example.independent).all()
    assert 0.5 < np.interp(2, example.independent, example.T2_star) / example.half_turn < 1.2
    free = dqd.Device(rabi=1, noise=example.noise.replace(correlation=0), decoherence="local")
    assert_allclose(dqd.coherence_time(free, pulses=0), example.T2_star, rtol=1e-3)


# Your own system


def test_back_tunnelling(example):
    detected = np.array(curves(example.ax))
    assert rises(-detected[:, example.tlist > 2])
    paper, returning = (
        [len(subset) for subset in dqd.analytic.subsets(example.m.H, example.mixed, c_ops, t=25)]
        for c_ops in (example.m.c_ops, example.c_ops)
    )
    assert (len(paper), max(paper), len(returning), max(returning)) == (25, 4, 9, 16)


def test_elzerman_readout(example):
    # ↑ leaves at the rate `up`. ↓ leaves at the rate `down`, or relaxes to ↑ first.
    up, down = (20e3 * special.expit(E / (86.17 * example.kelvin[:, None])) for E in (-100, 100))
    t, relaxation = example.tlist[1:], 1 / 0.85e-3
    difference = np.exp(-up * t) - np.exp(-(down + relaxation) * t)
    assert_close(example.visibility, difference * (down - up) / (down + relaxation - up), 1e-9)
    assert ((example.best > 0) & (example.best < len(t) - 1)).all()
    assert rises(-example.visibility.max(axis=1))


def test_time_of_flight(example):
    *chains, prompt, _ = curves(example.ax)
    delayed = np.interp(example.tlist, example.tlist + example.travel_time, prompt)
    distances = [np.abs(chain - delayed).max() for chain in chains]
    assert rises(distances[::-1])
    assert distances[-1] < 0.06


def test_jaynes_cummings(example):
    tlist, (lossless, lossy) = example.tlist, curves(example.ax)
    photons = np.arange(29)[:, None]
    poisson = np.exp(-9) * 9.0**photons / special.factorial(photons)
    assert_close(lossless, (poisson * np.cos(np.sqrt(photons + 1) * tlist) ** 2).sum(axis=0), 1e-5)
    collapsed, revived = (tlist > 5) & (tlist < 9), (tlist > 17) & (tlist < 22)
    assert np.ptp(lossless[collapsed]) < 0.01 < 0.5 < np.ptp(lossless[revived])
    assert np.ptp(lossy[revived]) < np.ptp(lossless[revived]) / 3
    assert example.result.stats["elements solved"] <= 4 * 30


def test_landau_zener(example):
    # The n-photon resonance is a driven two-level system with the Rabi frequency GAP · Jₙ(A).
    # That leaves out the resonances' shifts, of second order in GAP.
    n, decay, dephasing = np.arange(-20, 21)[:, None, None], 0.005, 0.0025 + 0.04
    rabi = example.GAP * special.jv(n, example.amplitudes[:, None])
    rate = (rabi**2 / 2 * dephasing / ((example.detunings - n) ** 2 + dephasing**2)).sum(axis=0)
    assert_close(example.moved[..., 0], rate / (2 * rate + decay), 0.03)


def test_double_dot_current(example):
    assert_close(example.elastic, example.formula, 1e-12)
    downhill = example.detuning > 0
    assert_close(example.inelastic[:, ~downhill], example.elastic[:, ~downhill], 1e-12)
    assert (example.inelastic[:, -1] > example.elastic[:, -1] + 0.02).all()


# Calibrated gates


def test_bell_circuit(example):
    device, gate = example.device, example.gate
    ideal = device.replace(T1=None, T2=None, T2_star=None)
    assert dqd.probability(ideal, example.steps, "phi+", "uu") > 0.9999
    assert dqd.gate_fidelity(ideal, example.steps, gate) > 0.9999
    weak_drive, strong_drive = (sum(budget.values()) for budget in example.budgets.values())
    strong_exchange = dqd.circuit(device, example.program, exchange=4 * 2 * pi * 9e6)
    assert strong_drive < (1 - dqd.gate_fidelity(device, strong_exchange, gate)) / 2 < weak_drive


def test_robust_pulse(example):
    assert round(example.found.history[0], 2) == 0.37
    assert example.found.infidelity < 1e-4
    optimised, shortest, _ = curves(example.scan)
    assert optimised[np.abs(example.offsets) <= 0.3].max() < shortest.min() / 5
    short_pulse = example.pulses["shortest square"][0]
    assert (
        1 - dqd.gate_fidelity(example.device.replace(crosstalk=0), short_pulse, example.gate)
        < 1e-12
    )
    # The samples come at 26.7 MHz, and the right spin lies 12 MHz above the left one.
    MHz, spectrum = np.abs(np.fft.fftfreq(40, 1.5 / 40)), np.abs(np.fft.fft(example.samples))
    assert MHz[MHz > 4][spectrum[MHz > 4].argmax()] == pytest.approx(12, abs=1.5)


def test_cz_against_noise(example):
    plain, optimised = example.budgets.values()
    assert 5 < plain["noise.exchange"] / optimised["noise.exchange"] < 20
    short, long = (dqd.esr_time(example.device, steps) for steps in example.gates.values())
    assert round(long / short) == 10
    assert sum(optimised.values()) < sum(plain.values())
    assert optimised["T2"] > 8 * plain["T2"]


@pytest.mark.slow
def test_interleaved_benchmarking(example):
    assert example.measured == pytest.approx(example.expected, rel=0.15)


# Readout and charge


def test_feedback(example):
    assert_allclose(example.corrected[1:], 0.04, rtol=0.15)
    assert example.corrected[-1] / example.selected[-1] == pytest.approx(100, rel=0.1)
    assert example.kept[-1] == pytest.approx(0.5, abs=0.05)
    # ↑ flips at the rate (1 − polarization)/(2 T1) during the last reading.
    assert example.selected[-1] == pytest.approx(100 * 0.8 / 2e5, rel=0.15)


def test_singlet_triplet(example):
    far, near = example.returned[[0, -1]]
    J = example.dot.exchange(example.epsilon) / example.MHz
    assert rises(J)
    assert rises(np.diff(J))
    assert J[0] == pytest.approx(8, rel=0.05)
    assert_close(far, 1 - np.sin(pi * np.hypot(J[0], 8) * example.times) ** 2 * 0.52, 0.03)
    assert np.ptp(near[:10]) > 0.9 > 0.05 > np.ptp(near[-50:])


def test_ramp(example):
    up_up, up_down, down_up, _ = example.moved.T
    assert up_down[0] == pytest.approx(down_up[0], rel=0.02)
    assert up_down[0] < 0.1
    best = up_down.argmax()
    assert up_down[best] > 0.9 > 0.1 > max(up_up[best], down_up[best])
    assert up_up[-1] > 2 * up_down[-1]
    forward = example.dot.ramp(-15, 15, example.durations[best], "ud")[4]
    assert forward == pytest.approx(up_down[best], abs=1e-9)


def test_leakage_current(example):
    field, epsilon = example.field, example.epsilon
    nuclei, spin_orbit = (ax.collections[0].get_array().data for ax in example.axes)
    for current in (nuclei, spin_orbit):
        row, column = np.unravel_index(current.argmax(), current.shape)
        assert_close([epsilon[row], abs(field[column])], [0, 1], 0.3)
    # Far from ε = 0, one has a ridge at small fields, and the other a valley.
    assert abs(field[nuclei[0].argmax()]) < 0.3
    assert abs(field[spin_orbit[0].argmin()]) < 0.1
    # |field + 0.1, 0.15| = |field − 0.1, 0.1| at the field −1/32.
    assert field[45 + nuclei[50, 45:55].argmin()] == pytest.approx(-1 / 32, abs=0.04)


def test_esr_current(example):
    undriven, driven = curves(example.ax)[:2]
    assert rises(-undriven)
    assert driven[0] == pytest.approx(undriven[0], rel=0.02)
    assert example.field[(driven - undriven).argmax()] == example.frequency
    assert driven[example.frequency] > 20 * undriven[example.frequency]


def test_spin_funnel(example):
    field, returned = example.field, example.returned
    exchange = example.epsilon / 2 + np.hypot(example.epsilon / 2, 1)
    inside = exchange < field.max()
    for half in (field > 0, field < 0):
        dips = np.abs(field[half][returned[inside][:, half].argmin(axis=1)])
        assert_close(dips, exchange[inside], field[1] - field[0])
    assert returned[inside].min(axis=1).max() < 0.35 < 0.85 < np.median(returned)
