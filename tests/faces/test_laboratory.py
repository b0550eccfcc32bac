"""Published devices, and fits to public data where that is at hand."""

import csv
from pathlib import Path

import numpy as np
import pytest
import qutip
from common import assert_close
from scipy.optimize import curve_fit

import qutip_dqd as dqd

MEASURED = Path(__file__).parents[3] / "shared" / "measured"
needs_data = pytest.mark.skipif(not MEASURED.is_dir(), reason="the measured data are not here")


def test_from_si_gives_the_published_rabi_period():
    # Koppens et al. give g to two digits, so to 1.4%.
    assert 2 * np.pi / dqd.presets.gaas().rabi == pytest.approx(108e-9, rel=0.014)


def test_from_si_takes_sides_and_arrays():
    device = dqd.Device.from_si(g_factor=dqd.Pair(2, -1), B_z=[1, 2], B_x=1e-3, temperature=1)
    # μB/h = 13.996245 GHz/T.
    np.testing.assert_allclose(device.larmor.right / (2 * np.pi), [13.996245e9, 27.99249e9])
    assert device.rabi.left / (2 * np.pi) == pytest.approx(13.996245e6)


@pytest.mark.parametrize("name", dqd.presets.__all__)
def test_presets_flip_a_spin_with_and_without_the_rwa(name):
    preset = getattr(dqd.presets, name)
    assert "Assumed" in preset.__doc__
    device = preset().replace(readout_error_up=0, readout_error_down=0, T2_star=None)
    steps = [dqd.Pulse("left", angle=np.pi)]
    probabilities = dqd.outcomes(device, steps, "uu")
    assert probabilities[2] > 0.9
    assert_close(dqd.outcomes(device, steps, "uu", rwa=False), probabilities, 0.01)
    assert 0 < dqd.chsh(preset()) < 2 * np.sqrt(2)


@needs_data
def test_fit_of_rabi_oscillations():
    burst, fraction = np.loadtxt(MEASURED / "rabi_time_scan.csv", delimiter=",", skiprows=1).T

    def model(burst, megahertz, T2, visibility, background):
        device = dqd.Device(rabi=2 * np.pi * megahertz, T2=T2)
        return background + visibility * dqd.outcomes(device, dqd.rabi("left", burst), "uu")[:, 2]

    best, covariance = curve_fit(model, burst, fraction, [3, 1, 0.5, 0.2], bounds=(0, np.inf))
    errors = np.sqrt(covariance.diagonal())
    assert [round(x, n) for x, n in zip(best, (3, 2, 3, 3), strict=True)] == [
        2.906,
        1.35,
        0.494,
        0.182,
    ]
    assert (round(errors[0], 3), round(errors[1], 2)) == (0.008, 0.33)
    assert round(np.sqrt(np.mean((model(burst, *best) - fraction) ** 2)), 3) == 0.018


def tomography():
    paulis = {"I": qutip.qeye(2), "X": qutip.sigmax(), "Y": qutip.sigmay(), "Z": qutip.sigmaz()}
    with open(MEASURED / "bell_state_lifetimes.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    products = {a + b: (paulis[a] & paulis[b]).full() / 4 for a in paulis for b in paulis}
    return rows, np.array([sum(float(row[k]) * p for k, p in products.items()) for row in rows])


@needs_data
def test_reported_bell_signals_are_below_the_horodecki_bound():
    rows, states = tomography()
    assert len(rows) == 88
    assert (np.array([float(row["S_reported"]) for row in rows]) < dqd.max_chsh(states)).all()


@needs_data
@pytest.mark.parametrize(
    ("state", "bound", "T2_star"),
    [
        ("phi+", 2.7879, 26.5),
        ("phi-", 2.7956, 26.3),
        ("psi+", 2.7445, 29.5),
        ("psi-", 2.7435, 27.7),
    ],
)
def test_fit_of_bell_state_decay(state, bound, T2_star):
    rows, states = tomography()
    chosen = [
        i for i, row in enumerate(rows) if (row["sequence"], row["state"]) == ("ramsey", state)
    ]
    waits = np.array([float(rows[i]["wait_us"]) for i in chosen])
    element = (..., 0, 3) if state.startswith("phi") else (..., 1, 2)
    assert round(dqd.max_chsh(states[chosen[waits.argmin()]]), 4) == bound

    def model(waits, T2_star, amplitude):
        spins = dqd.spin_state(dqd.Device(rabi=1, T2_star=T2_star), [dqd.Wait(waits)], state)
        return amplitude * 2 * abs(spins[element])

    best, _ = curve_fit(model, waits, 2 * abs(states[chosen][element]), [20, 1])
    assert round(best[0], 1) == T2_star


@needs_data
@pytest.mark.parametrize(
    ("distance", "level", "exponent", "rms"),
    [(108, 0.053, 0.77, 0.0234), (151.2, 0.046, 0.51, 0.0149)],
)
def test_a_power_law_fits_echo_and_cpmg_at_once(distance, level, exponent, rms):
    data = np.loadtxt(MEASURED / "decoupling.csv", delimiter=",", skiprows=1)
    _, pulses, waits, measured = data[data[:, 0] == distance].T

    def coherences(level, exponent):
        noise = dqd.Noise(offset=dqd.spectra.PowerLaw(level, exponent, low=1e-5))
        device, out = dqd.Device(rabi=1, noise=noise), np.empty(len(waits))
        for count in (1, 3):
            steps = dqd.cpmg("left", waits[pulses == count], count, ideal=True)
            out[pulses == count] = 2 * dqd.probability(device, steps, "u*", "uu") - 1
        return out

    def signal(_, level, exponent, echo, train):
        return np.where(pulses == 1, echo, train) * coherences(level, exponent)

    fit, _ = curve_fit(signal, waits, measured, [0.04, 0.9, 0.45, 0.45])
    assert_close(fit[:2] / [level, exponent], 1, 0.02)
    assert np.sqrt(np.mean((signal(0, *fit) - measured) ** 2)) == pytest.approx(rms, abs=1e-4)
