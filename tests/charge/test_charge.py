"""The charge model, against reference values, its two limits and QuTiP's own solvers."""

import pickle
from itertools import pairwise, product

import numpy as np
import pytest
import qutip
from common import assert_close, random_state
from matplotlib.colors import to_rgba

import qutip_dqd as dqd
from qutip_dqd import Pair
from qutip_dqd.charge import DoubleDot

DOT = DoubleDot(
    tunnel_coupling=1, larmor=Pair(1, 1.3), transverse=Pair(0.2, -0.1j), spin_orbit=[0.05, 0, 0.1]
)
WIRED = DOT.replace(rate_in=0.5, rate_out=2, inelastic=0.01)
WARM = WIRED.replace(T1=Pair(3, 4), polarization=Pair(-0.3, 0.8), spin_orbit=[0.05, -0.2, 0.1])
TIGHT = {"atol": 1e-13, "rtol": 1e-12, "nsteps": 10**6}
S02 = qutip.fock_dm(7, 4)


def test_reference_values():
    assert_close(
        DOT.levels(0), [-1.1847576596, -0.9893681256, 0, 0.9893681256, 1.1847576596], 1e-10
    )
    ramped = [0.0234376874, 0.0000909160, 0.3282407423, 0.0007467549, 0.6474838994, 0, 0]
    assert_close(DOT.ramp(-30, 30, 20, "du"), ramped, 1e-9)
    pulsed = [0.03800994, 0.15500035, 0.63170041, 0.00277543, 0.17251387, 0, 0]
    assert_close(DOT.pulse([0, 3, 8, 9], [10, -2, -2, 10], "S02"), pulsed, 1e-8)
    assert_close(WIRED.current([-2, 0, 3]), [0.0056598000, 0.0217411321, 0.0029857917], 1e-10)


def test_one_electron_in_each_dot_is_the_local_model():
    fields = {"larmor": Pair(1, 1.3), "T1": Pair(7, 11), "polarization": Pair(-0.3, 0.8)}
    H, c_ops = DoubleDot(tunnel_coupling=0, **fields).operators(1)
    model = dqd.build(
        dqd.Device(rabi=1, decoherence="local", **fields), [], frame="lab", dots_only=True
    )
    ours = qutip.liouvillian(H, c_ops).full().reshape(7, 7, 7, 7)
    theirs = qutip.liouvillian(model.H, model.c_ops).full().reshape(4, 4, 4, 4)
    assert_close(ours[:4, :4, :4, :4], theirs, 1e-14)
    # The electron that is left behind is the right one.
    assert_close(
        ours[5:, 5:, 5:, 5:], np.einsum("aiajbkbl->ijkl", theirs.reshape([2] * 8)) / 2, 1e-14
    )


def test_spin_orbit_tunnelling_acts_on_the_left_spin():
    H, _ = DoubleDot(tunnel_coupling=1, spin_orbit=[2, 3, 5]).operators(7)
    assert_close(H.full()[4] * 2**0.5, [-2j + 3, 1 + 5j, -1 + 5j, 2j + 3, -7 * 2**0.5, 0, 0], 1e-14)


def test_exchange_is_the_gap_below_the_triplet():
    dot, epsilon = DoubleDot(tunnel_coupling=[[0], [2]]), np.array([-5, 0, 3])
    assert_close(dot.exchange(epsilon), -dot.levels(epsilon)[..., 0], 1e-14)
    assert dot.exchange(-1e12)[1, 0] == pytest.approx(4e-12, rel=1e-14, abs=0)


def test_landau_zener():
    durations = np.array([10, 30, 100])
    found = DoubleDot(tunnel_coupling=0.7).ramp(-200, 200, durations, "singlet")[:, 4]
    assert_close(found, 1 - np.exp(-2 * np.pi * 0.49 * durations / 400), 7e-3)


def test_the_current_is_set_by_the_angle_between_the_fields():
    left, right = np.array([0.3, 0.5, 1]), np.array([-1.4, 0.2, 0.9])
    dot = DoubleDot(
        tunnel_coupling=0.5,
        larmor=Pair(left[2], right[2]),
        transverse=Pair(complex(*left[:2]), complex(*right[:2])),
        rate_in=1e4,
        rate_out=1e4,
    )
    sine = np.linalg.norm(np.cross(left, right)) / np.linalg.norm(left) / np.linalg.norm(right)
    assert dot.current(0) == pytest.approx(1e-4 / 4 * sine**2, rel=1e-6, abs=0)


def test_a_ramp_with_leads_from_any_state():
    H, c_ops = WARM.operators(-4)
    rng = np.random.default_rng(0)
    spins, whole = [random_state(rng), random_state(rng)], qutip.rand_dm(7, seed=1)

    def by_qutip(rho):
        ramped = [H, [-S02, lambda t: 3 * t]]
        return qutip.mesolve(ramped, rho, [0, 2], c_ops, options=TIGHT).final_state.diag().real

    expected = [by_qutip(qutip.Qobj(np.pad(rho, (0, 3)))) for rho in spins]
    assert_close(
        WARM.ramp(-4, 2, [[0], [2]], spins),
        [np.pad(np.einsum("nii->ni", spins).real, [(0, 0), (0, 3)]), expected],
        1e-9,
    )
    assert_close(WARM.ramp(-4, 2, 2, spins * 9), expected * 9, 1e-9)
    assert_close(WARM.ramp(-4, 2, 2, whole), by_qutip(whole), 1e-9)
    for state in "S02", qutip.basis(7, 4):
        assert_close(WARM.ramp(-4, 2, 2, state), by_qutip(S02), 1e-9)


def pulsed_by_qutip(dot, times, detunings):
    """Return the populations after one pulse from S02, solved from waypoint to waypoint."""
    (H, c_ops), rho = dot.operators(0), S02
    for span, ends in zip(pairwise(times), pairwise(detunings), strict=True):
        if span[1] > span[0]:
            epsilon = qutip.coefficient(np.array(ends, float), tlist=np.array(span), order=1)
            rho = qutip.mesolve([H, [-S02, epsilon]], rho, span, c_ops, options=TIGHT).final_state
    return rho.diag().real


@pytest.mark.parametrize("dot", [DOT, WARM], ids=["closed", "with leads"])
@pytest.mark.parametrize("waypoints", [2, 4, 12])
def test_a_pulse_and_its_batches(dot, waypoints):
    rng = np.random.default_rng(waypoints)
    times = np.sort(rng.uniform(-2, 3, (2, 1, 1, waypoints)))
    detunings, couplings = rng.uniform(-5, 5, (2, 1, waypoints)), [1, 0.6]
    # One member has a jump, and one a hold.
    times[0, ..., 1], detunings[1, ..., -1] = times[0, ..., 0], detunings[1, ..., -2]
    expected = np.reshape(
        [
            pulsed_by_qutip(dot.replace(tunnel_coupling=t), *waypoint_lists)
            for *waypoint_lists, t in product(times[:, 0, 0], detunings[:, 0], couplings)
        ],
        (2, 2, 2, 7),
    )
    dots = dot.replace(tunnel_coupling=couplings)
    assert_close(dots.pulse(times, detunings, "S02"), expected, 1e-9)
    assert_close(dots.pulse(times[1, 0, 0], detunings, "S02"), expected[1], 1e-9)
    assert_close(dot.pulse(times[:, 0, 0], detunings[0, 0], "S02"), expected[:, 0, 0], 1e-9)
    assert_close(dot.pulse(times[0, 0, 0], detunings[1, 0], "S02"), expected[0, 1, 0], 1e-9)


def test_a_long_hold_between_jumps_is_an_exponential():
    holds, H = np.array([0, 3, 1e5]), DOT.operators(-2)[0]
    times = np.outer(holds, [0, 0, 1, 1])
    expected = [np.abs((-1j * hold * H).expm().full()[:, 4]) ** 2 for hold in holds]
    assert_close(DOT.pulse(times, [40, -2, -2, 40], "S02"), expected, 1e-9)


def test_the_current_under_esr():
    H, c_ops = WARM.operators(0.4)
    x = qutip.sigmax()
    drive = np.zeros((7, 7))
    drive[:4, :4], drive[5:, 5:] = (
        ((x & qutip.qeye(2)) + (qutip.qeye(2) & x)).full().real,
        x.full().real,
    )
    found = WARM.current(0.4, rabi=[[0], [0.3]], frequency=[1.1, 3])
    assert_close(found[0], 2 * qutip.expect(S02, qutip.steadystate(H, c_ops)), 1e-10)
    for frequency, current in zip([1.1, 3], found[1], strict=True):
        driven = [H, [0.3 * qutip.Qobj(drive), lambda t, w=frequency: np.cos(w * t)]]
        times = np.append(0, 120 + 2 * np.pi / frequency * np.arange(16) / 16)
        late = qutip.mesolve(driven, S02, times, c_ops, e_ops=[S02], options=TIGHT).expect[0][1:]
        assert current == pytest.approx(2 * late.mean(), abs=1e-9)


def test_a_blockade_that_nothing_lifts_carries_no_current():
    dot = DoubleDot(tunnel_coupling=1, larmor=[0, 1], rate_in=1, rate_out=2)
    for blocked in dot, DOT, WIRED.replace(rate_in=0), WIRED.replace(rate_out=0):
        assert_close(blocked.current(0.3), 0, 1e-13)
    # In equal fields a drive turns triplets only into triplets.
    assert_close(dot.current(0, rabi=0.3, frequency=1), 0, 1e-13)


def scaled(unit):
    """Return `WARM` with every frequency and rate times `unit`."""
    return WARM.replace(
        tunnel_coupling=unit,
        larmor=WARM.larmor * unit,
        transverse=WARM.transverse * unit,
        spin_orbit=np.multiply.outer(unit, WARM.spin_orbit),
        rate_in=0.5 * unit,
        rate_out=2 * unit,
        inelastic=0.01 * unit,
        T1=WARM.T1 / unit,
    )


@pytest.mark.parametrize("unit", [1e-15, 1e12, np.array([1e-15, 1, 1e12])], ids=str)
def test_every_number_joins_the_batch_in_any_unit(unit):
    dot, ones = scaled(unit), np.ones((*np.shape(unit), 1))
    assert dot.shape == np.shape(unit)
    assert_close(dot.levels(0.3 * unit) / (ones.T * unit).T, ones * WARM.levels(0.3), 1e-13)
    assert_close(dot.current(0.3 * unit) / unit, WARM.current(0.3), 1e-12)
    driven = dot.current(0.3 * unit, rabi=0.2 * unit, frequency=unit) / unit
    assert_close(driven, WARM.current(0.3, rabi=0.2, frequency=1), 1e-10)
    assert_close(dot.ramp(-3 * unit, unit, 2 / unit, "ud"), ones * WARM.ramp(-3, 1, 2, "ud"), 1e-10)
    times, detunings = np.array([0, 1, 3]), np.array([-3, 1, 0])
    pulsed = dot.pulse(np.multiply.outer(1 / unit, times), np.multiply.outer(unit, detunings), "ud")
    assert_close(pulsed, ones * WARM.pulse(times, detunings, "ud"), 1e-10)


def test_it_is_a_frozen_value():
    fields = np.array([0.1, 0.2j])
    dot = DoubleDot(tunnel_coupling=1, transverse=Pair(fields, 0), T1=None)
    fields[0] = 5
    again = pickle.loads(pickle.dumps(dot))
    assert again == dot != dot.replace(spin_orbit=[0, 1, 0])
    assert hash(again) == hash(dot)
    assert not again.transverse.left.flags.writeable
    assert repr(dot) == "DoubleDot(tunnel_coupling=1, transverse=Pair([0.1+0j, 0+0.2j], 0))"


def test_units_are_dropped_with_a_warning():
    units = pytest.importorskip("astropy.units")
    with pytest.warns(UserWarning, match="transverse has the unit MHz"):
        assert DOT.replace(transverse=2j * units.MHz).transverse == 2j
    with pytest.warns(UserWarning, match="epsilon has the unit MHz"):
        DOT.levels(2 * units.MHz)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: DOT.replace(tunnel_coupling=1j), "tunnel_coupling.*≥ 0.*1j"),
        (lambda: DOT.replace(rate_in=Pair(1, 2)), "rate_in.*Pair"),
        (lambda: DOT.replace(rate_out=-1), "rate_out.*≥ 0.*-1"),
        (lambda: DOT.replace(transverse=Pair(0, [1j, np.nan])), "transverse.right.*complex.*nan"),
        (lambda: DOT.replace(transverse=(1, 2j)), "transverse.*Pair"),
        (lambda: DOT.replace(transverse="1"), "transverse.*complex.*'1'"),
        (lambda: DOT.replace(spin_orbit=0.1), r"spin_orbit.*last axis.*\(\)"),
        (lambda: DOT.replace(T1=[1, 2], spin_orbit=np.eye(3)), r"T1 \(2,\).*spin_orbit \(3,\)"),
        (lambda: DOT.replace(epsilon=1), "epsilon.*methods"),
        (lambda: DOT.levels(np.inf), "epsilon.*finite"),
        (lambda: DOT.operators([1, 2]), r"operators.*\(2,\)"),
        (lambda: DOT.ramp(0, 1, -1, "ud"), "duration.*-1"),
        (lambda: DOT.ramp([0, 1], [1, 2, 3], 1, "ud"), r"start \(2,\).*stop \(3,\)"),
        (lambda: DOT.ramp(0, 1, 1, "S20"), "state.*'S02'.*'S20'"),
        (lambda: DOT.ramp(0, 1, 1, 2 * S02), "state.*trace 1"),
        (lambda: DOT.pulse([0, 2, 1], [1, 2, 3], "ud"), "times must not fall.*1.0 after 2.0"),
        (lambda: DOT.pulse([0, 1], [1, 2, 3], "ud"), r"equally many.*\(2,\) and \(3,\)"),
        (lambda: DOT.pulse([0], [1], "ud"), "two or more"),
        (lambda: DOT.pulse(1, 1, "ud"), "two or more"),
        (lambda: DOT.pulse([0, 1], [0, np.nan], "ud"), "detunings.*finite"),
        (lambda: DOT.pulse([[0, 1]] * 2, [[0, 1]] * 3, "ud"), r"times.*\(2,\).*detunings.*\(3,\)"),
        (lambda: DOT.current(0, rabi=1), "frequency.*rabi.*None"),
        (lambda: DOT.current(0, rabi=1, frequency=0), "frequency.*> 0"),
        (lambda: dqd.plot.levels(DOT, 1), "epsilon.*two or more"),
        (lambda: dqd.plot.levels(DOT.replace(T1=[1, 2]), [0, 1]), r"plot.levels.*\(2,\)"),
    ],
)
def test_refusals(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_a_map_that_is_too_large_is_refused():
    with pytest.raises(MemoryError, match="current of shape"):
        WIRED.replace(T1=np.ones(10**6)).current(np.zeros((10**6, 1)))


def test_the_levels_are_coloured_by_their_character():
    epsilon = np.linspace(-300, 300, 601)
    _, ax = dqd.plot.levels(DOT.replace(transverse=0, spin_orbit=[0, 0, 0]), epsilon)
    (lines,), legend = ax.collections, ax.get_legend()
    key = {
        t.get_text(): h.get_color() for t, h in zip(legend.texts, legend.get_lines(), strict=True)
    }
    colours = lines.get_colors().reshape(600, 5, 4)
    assert_close(lines.get_segments()[0][:, 1], -1.15, 1e-12)
    for colour, name in (
        (colours[0, 0], "T₊ = ↑↑"),
        (colours[0, 4], "S(0,2)"),
        (colours[-1, 0], "S(0,2)"),
    ):
        assert_close(colour, to_rgba(key[name]), 1e-3)
