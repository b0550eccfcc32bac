"""The gradient of the fidelity, against differences of the fidelity from ``mesolve``."""

import numpy as np
import pytest
import scipy.stats
from common import assert_close, random_device

import qutip_dqd as dqd
from qutip_dqd import Pair, Pulse, Rotation, Simultaneous, Wait, spectra
from qutip_dqd._optimal_control import differentiation

GATE = scipy.stats.unitary_group(4, seed=3).rvs()
# With zeros, at the end too, and with equal neighbours.
DRIVE = np.array([0.4 + 0.3j, 0.4 + 0.3j, 0, -0.7j, 0])
RAMP = np.array([0, 0.8, 0.8])


def device(seed=0, **fixed):
    return random_device(np.random.default_rng(seed), larmor=Pair(9, 11.5), **fixed)


def in_turn(f, j):
    first = Pulse("left", duration=0.9, phase=0.4, detuning=0.3, exchange=0.5, envelope=f)
    fixed = [Rotation("right", 0.8, axis=0.3), Pulse("right", angle=1, phase=2)]
    return [Wait(0.2), first, *fixed, Wait(0.7, exchange=-1.5, envelope=j), Wait(0.3)]


def two_tones(f, g, j):
    left = Pulse("left", duration=0.6, phase=1, amplitude=1.3, envelope=f)
    right = Pulse("right", duration=0.8, detuning=-0.2, envelope=g)
    return [Wait(0.3), Simultaneous(left, right, Wait(0.5, exchange=1.2, envelope=j))]


def independent(f, g):
    return [Pulse(side, duration=1.1, envelope=x) for side, x in (("right", f), ("left", g))]


def beside_a_function(f):
    ramp = Wait(0.7, exchange=1, envelope=dqd.gaussian(0.4, samples=None))
    return [Simultaneous(Pulse("left", duration=0.5, envelope=f), ramp)]


def check(device, make, samples, gate=GATE, tolerance=2e-7, method="mesolve", **options):
    """Compare the gradient with a difference along one random direction of all the samples."""
    fidelity, gradients = dqd.gate_gradient(device, make(*samples), gate, **options)
    assert_close(fidelity, dqd.gate_fidelity(device, make(*samples), gate, **options), 1e-7)
    rng, slope, moved = np.random.default_rng(0), 0, []
    for own, gradient in zip(samples, gradients, strict=True):
        assert (gradient.shape, gradient.dtype) == (np.shape(fidelity) + own.shape, own.dtype)
        direction = rng.normal(size=own.view(float).shape).view(own.dtype)
        assert np.abs(gradient @ direction.conj()).min() > 50 * tolerance
        slope += (gradient @ direction.conj()).real
        moved.append([own + 3e-4 * direction, own - 3e-4 * direction])
    above, below = (
        dqd.gate_fidelity(device, make(*own), gate, method=method, **options)
        for own in zip(*moved, strict=True)
    )
    assert_close(slope, (above - below) / 6e-4, tolerance)


@pytest.mark.parametrize(
    ("make", "samples", "options"),
    [
        (in_turn, [DRIVE[:3], RAMP], {}),
        (in_turn, [0 * DRIVE[:2], 0 * RAMP[:1]], {"free_z": True}),
        (in_turn, [DRIVE[1:3], RAMP[1:2]], {"rwa": False}),
        (two_tones, [DRIVE[1:4], 0 * DRIVE[:2], RAMP], {"qubit": "right", "gate": "h"}),
        (two_tones, [DRIVE[:1], DRIVE[2:4], RAMP[:1]], {"rwa": False}),
        (independent, [DRIVE, DRIVE[:2]], {"qubit": "left", "gate": "y90", "free_z": True}),
        (beside_a_function, [DRIVE[1:3]], {"method": None}),
    ],
)
def test_against_differences(make, samples, options):
    model = "uniform" if make is two_tones else "local"
    check(device(decoherence=model), make, samples, **options)


def test_with_a_residual_exchange_and_offsets_of_steps():
    def make(f, j):
        pulse = Pulse("right", duration=0.8, envelope=f, offset=Pair(0.3, -0.6))
        return [
            Simultaneous(pulse, Wait(0.3, offset=0.5)),
            Wait(0.7, exchange=1, envelope=j, offset=0.4),
        ]

    check(device(decoherence="local", residual_exchange=[0.4, -0.2]), make, [DRIVE[:3], RAMP])


@pytest.mark.parametrize(("make", "second"), [(in_turn, RAMP), (independent, DRIVE[:2])])
def test_under_t2_star(make, second):
    noisy = device(T2_star=Pair(3, 9), decoherence="local")
    check(noisy, make, [DRIVE, second], method=None, free_z=True)


def test_a_long_wait_at_the_end_has_no_false_revival():
    noisy = dqd.Device(rabi=1, T2_star=Pair(0.5, None))
    check(noisy, lambda f: [Pulse("left", duration=1, envelope=f), Wait(100)], [DRIVE], method=None)


@pytest.mark.parametrize("make", [in_turn, independent])
def test_batches_in_tiles_and_runs_in_parts(make, monkeypatch):
    batch = device(offset=Pair([0.1, -0.6], 0.2), T2_star=Pair(20, None), decoherence="local")
    gates = scipy.stats.unitary_group(4, seed=1).rvs(3)[:, None]
    samples = [DRIVE, RAMP if make is in_turn else DRIVE[:2]]
    check(batch, make, samples, gates, method=None, free_z=True)
    whole = dqd.gate_gradient(batch, make(*samples), gates)[1]

    walks, walk = [], differentiation.Derivatives
    monkeypatch.setattr(differentiation, "Derivatives", lambda *a: walks.append(1) or walk(*a))
    monkeypatch.setattr(differentiation, "_MAX_NUMBERS", 1)
    assert_close(
        np.dstack(dqd.gate_gradient(batch, make(*samples), gates)[1]), np.dstack(whole), 1e-13
    )
    assert len(walks) > 2 * 6


NOISE = dqd.Noise(
    offset=Pair(spectra.Lorentzian(0.5, 2), spectra.Static(0.3)),
    exchange=spectra.Lorentzian(0.3, 3),
    drive=spectra.Static(0.3),
    correlation=0.5,
)


@pytest.mark.parametrize("rwa", [True, False])
def test_with_fixed_draws_it_is_the_derivative_of_its_own_value(rwa, monkeypatch):
    monkeypatch.setattr(differentiation, "_MAX_NUMBERS", 2**16)
    noisy = device(
        noise=NOISE.replace(runs=5, seed=[0, 1]) if rwa else NOISE.replace(runs=1), T2_star=5
    )
    df, dj = np.array([0.3 - 1j, 0.5 + 0.7j]), np.array([1.0, -0.4])
    (above, _), (_, (drive, ramp)), (below, _) = (
        dqd.gate_gradient(noisy, in_turn(DRIVE[1:3] + h * df, RAMP[:2] + h * dj), GATE, rwa=rwa)
        for h in (1e-5, 0, -1e-5)
    )
    assert_close((drive @ df.conj()).real + ramp @ dj, (above - below) / 2e-5, 1e-9)


def test_under_noise_it_is_that_of_the_mean():
    # Static noise on a drive or an exchange is a Gaussian mean over their sizes.
    noise = dqd.Noise(
        offset=Pair(spectra.Static(0.5), None),
        drive=spectra.Static(0.3),
        exchange=spectra.Static(0.4),
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)

    def gradients(device, amplitude, exchange):
        pulse = Pulse("left", duration=1, amplitude=amplitude, envelope=DRIVE[1:4])
        steps = [pulse, Wait(0.7, exchange=exchange, envelope=RAMP)]
        return np.concatenate(dqd.gate_gradient(device, steps, GATE)[1], axis=-1)

    grid = gradients(device(T2_star=Pair(2**1.5, None)), 1 + 0.3 * nodes[:, None], 2 + 0.8 * nodes)
    expected = np.einsum("a,b,abs", weights, weights, grid) / (2 * np.pi)
    effect = np.abs(expected - gradients(device(), 1, 2)).max()
    assert_close(gradients(device(noise=noise.replace(runs=512)), 1, 2), expected, 0.05 * effect)


def test_parts_whose_lengths_differ_between_members():
    def make(f, j):
        pulse = Pulse("left", duration=[0.4, 1.0], envelope=f)
        return [Wait([0.1, 0.5]), Simultaneous(pulse, Wait(0.7, exchange=1, envelope=j))]

    check(device(), make, [DRIVE, RAMP], method=None)


def test_through_a_measurement_and_a_reset():
    def make(f, j):
        feedback = dqd.Measure("singlet", error_0=0.1, then=dqd.Reset("right"))
        return [Pulse("left", duration=1, envelope=f), feedback, Wait(1, exchange=1, envelope=j)]

    check(device(), make, [DRIVE, RAMP], method=None)


def test_a_step_that_recurs_is_a_control_each_time():
    pulse = Pulse("left", duration=1, envelope=[0.5, 0.5])
    _, same = dqd.gate_gradient(device(), [pulse, Wait(1), pulse, dqd.Release()], GATE)
    _, apart = dqd.gate_gradient(device(), [pulse, Wait(1), pulse.replace(detuning=1e-12)], GATE)
    assert_close(same, apart, 1e-10)
    assert np.abs(same[0] - same[1]).min() > 1e-4


def test_samples_need_a_duration():
    with pytest.raises(ValueError, match=r"steps\[1\] must have a duration"):
        dqd.gate_gradient(device(), [Wait(1), Pulse("left", angle=1, envelope=[1, 1])], GATE)
