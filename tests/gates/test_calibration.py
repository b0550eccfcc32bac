"""The fidelity of one qubit, z corrections, error budgets and the calibrated CZ."""

import numpy as np
import pytest
import qutip
import scipy.stats
from common import assert_close, one_sided, random_device

import qutip_dqd as dqd
from qutip_dqd import Pair, Pulse, Rotation, Wait, spectra

SIDES = ("left", "right")
STEPS = [Pulse("left", angle=1, phase=0.4), Wait(0.6, exchange=1), Pulse("right", angle=2)]
APART = dqd.Device(rabi=1, larmor=Pair(1000, 1020), offset=Pair(0.05, -0.1))


def corrections(angles):
    return [Rotation(side, angles[..., k], axis="z") for k, side in enumerate(SIDES)]


@pytest.mark.parametrize("side", [0, 1])
def test_one_qubit_is_the_mean_over_its_six_cardinal_states(side):
    device = random_device(np.random.default_rng(3))
    gate = qutip.Qobj(scipy.stats.unitary_group(2, seed=2).rvs())
    overlaps = []
    for sigma in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()):
        for ket in sigma.eigenstates()[1]:
            state = qutip.tensor([ket.proj(), qutip.qeye(2) / 2][:: 1 - 2 * side])
            final = dqd.as_qobj(dqd.spin_state(device, STEPS, state, method="mesolve"))
            overlaps.append(qutip.expect(final.ptrace(side), gate @ ket))
    found = dqd.gate_fidelity(device, STEPS, gate, qubit=SIDES[side])
    assert_close(found, np.mean(overlaps), 1e-8)


def test_the_names_of_one_qubit_gates():
    gates = qutip.gates
    named = {"x90": gates.rx(np.pi / 2), "-y90": gates.ry(-np.pi / 2), "y": qutip.sigmay()}
    named |= {"h": gates.snot(), "s": gates.s_gate(), "t": gates.t_gate(), "z180": qutip.sigmaz()}
    steps = [Rotation("right", 0.7, axis=0.3), Rotation("right", 0.5, axis="z")]
    found = [dqd.gate_fidelity(APART, steps, name, qubit="right") for name in named]
    assert_close(found, dqd.gate_fidelity(APART, steps, [*named.values()], qubit="right"), 1e-14)


@pytest.mark.parametrize("qubit", [None, *SIDES])
def test_the_corrections_give_the_fidelity_of_free_z(qubit):
    device = random_device(np.random.default_rng(4), offset=Pair([0.3, -2], 1))
    gates = scipy.stats.unitary_group(2 if qubit else 4, seed=1).rvs(12)[:, None]
    angles = dqd.z_corrections(device, STEPS, gates, qubit=qubit)
    assert angles.shape == (12, 2, 2)
    best = dqd.gate_fidelity(device, STEPS, gates, qubit=qubit, free_z=True)
    corrected = dqd.gate_fidelity(device, STEPS + corrections(angles), gates, qubit=qubit)
    assert_close(corrected, best, 1e-12)
    if qubit:
        assert not angles[..., 1 - SIDES.index(qubit)].any()


@pytest.mark.parametrize("side", SIDES)
def test_the_budget_of_an_idle_qubit(side):
    T1, T2, T2_star, time = 40.0, np.array([10.0, 30.0]), 8.0, 1.5
    own = {"offset": (0.1, 0.4), "T1": (T1, 25), "T2": (T2, 3), "T2_star": (T2_star, None)}
    fields = {name: one_sided(side, *values) for name, values in own.items()}
    device = dqd.Device(rabi=1, decoherence="local", **fields)
    budget = dqd.error_budget(device, iter([Wait(time)]), "identity", qubit=side)

    def error(z=1.0, xy=1.0):
        return (3 - z - 2 * xy * np.cos(0.1 * time)) / 6

    flips, static = np.exp(-time / T1), np.exp(-((time / T2_star) ** 2))
    assert list(budget) == ["coherent", "T1", "T2", "T2_star", "rest"]
    assert {value.shape for value in budget.values()} == {(2,)}
    assert_close(budget["coherent"], error(), 1e-14)
    assert_close(budget["T1"], error(flips, flips**0.5) - error(), 1e-14)
    assert_close(budget["T2"], error(xy=np.exp(-time / T2)) - error(), 1e-14)
    assert_close(budget["T2_star"], error(xy=static) - error(), 1e-8)
    assert_close(sum(budget.values()), error(flips, static * np.exp(-time / T2)), 1e-8)


def test_the_budget_has_each_source_of_noise():
    noise = dqd.Noise(offset=Pair(None, spectra.Static(0.01)), exchange=spectra.Static(0.02))
    device = APART.replace(noise=noise)
    budget = dqd.error_budget(device, dqd.cz(device, 1, envelope=[0.3, 1, 0.3]), "cz", free_z=True)
    assert list(budget) == ["coherent", "noise.offset", "noise.exchange", "rest"]
    # A random angle ε about z, or about zz, costs ⟨ε²⟩/5.
    angles = 0.01 * np.pi / np.mean([0.3, 1, 0.3]), 0.02 * np.pi / 2
    found = budget["noise.offset"], budget["noise.exchange"]
    np.testing.assert_allclose(found, np.square(angles) / 5, rtol=0.03)


def test_the_plot_shows_each_part_and_the_total():
    budgets = {"$a$": {"coherent": 1e-3, "rest": -1e-4}, "b": {"T1": 2e-3, "rest": 0.0}}
    _, ax = dqd.plot.error_budget(budgets)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["coherent", "T1", "rest", "total"]
    widths = [bar.get_width() for bar in ax.patches]
    assert_close(widths, [1e-3, 0, -1e-4, 9e-4, 0, 2e-3, 0, 2e-3], 1e-18)
    assert ax.get_legend().get_texts()[0].get_text() == r"\$a\$"
    with pytest.raises(ValueError, match=r"budget\['T1'\] must be a single value"):
        dqd.plot.error_budget({"T1": np.ones(2)})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("envelope", ["smooth", 3 * dqd.gaussian(), lambda x: x * (1 - x)])
def test_a_cz_is_calibrated_wherever_it_starts(envelope):
    peaks = 1.0 if callable(envelope) else np.array([0.5, 1.0])
    steps = dqd.cz(APART, peaks, envelope=envelope)
    wait = steps[0]
    height = wait.envelope(0.5) if callable(envelope) else wait.envelope.max()
    assert_close(wait.exchange * height, peaks, 1e-15)
    late = [Wait(0.37), *corrections(np.array([0.05, -0.1]) * 0.37), *steps]
    assert_close(dqd.gate_fidelity(APART, late, qutip.gates.csign()), 1, 1e-5)


@pytest.mark.parametrize("larmor", [None, Pair(1000, [1020, 1001])])
def test_a_cz_warns_of_spins_that_are_too_close(larmor):
    with pytest.warns(UserWarning, match="too close in frequency"):
        dqd.cz(dqd.Device(rabi=1, larmor=larmor), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dqd.gate_fidelity(APART, STEPS, "x90"), 'give qubit="left"'),
        (lambda: dqd.gate_fidelity(APART, STEPS, np.eye(4), qubit="left"), "leave out qubit"),
        (lambda: dqd.z_corrections(APART, STEPS, "x", qubit=0), "qubit.* 'left', 'right', got 0"),
        (lambda: dqd.error_budget(APART, STEPS, "x45", qubit="left"), "gate.* got 'x45'"),
        (lambda: dqd.cz(APART, 0), "exchange must be a finite number > 0"),
        (lambda: dqd.cz(APART, 1, envelope=[1, -1]), "envelope must have a mean > 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("envelope", "mean"), [([1, 2, 2, 1], 0.75), (None, 1), (lambda x: 2 * x, 0.5)]
)
def test_a_cz_counts_the_residual_exchange_in_its_area(envelope, mean):
    residual = np.array([0.3, -0.1])
    device = dqd.Device(rabi=1, larmor=dqd.Pair(1000, 1400), residual_exchange=residual)
    steps = dqd.cz(device, 2, envelope=envelope)
    assert_close(steps[0].duration, np.pi / (2 * mean + residual), 1e-9)
    assert_close(dqd.gate_fidelity(device, steps, "cz"), 1, 3e-5)
    with pytest.raises(ValueError, match="must outweigh"):
        dqd.cz(device, 0.05, envelope=envelope)


def test_a_cz_in_the_wrong_unit_warns():
    noise = dqd.Noise(offset=dqd.spectra.Static(1e6))
    for device in (
        dqd.presets.si_sige(),
        dqd.Device(rabi=1e7, larmor=dqd.Pair(1e9, 2e9), noise=noise),
    ):
        with pytest.warns(UserWarning, match="device's unit of time"):
            dqd.cz(device, exchange=2 * np.pi * 8)
        dqd.cz(device, exchange=2 * np.pi * 8e6)
