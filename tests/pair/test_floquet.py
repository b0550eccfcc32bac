"""The path without the RWA, against physics and against a high-precision solution."""

import warnings

import mpmath
import numpy as np
import pytest
import qutip
from common import assert_close, one_sided, random_experiment

import qutip_dqd as dqd
from qutip_dqd._pair import workload
from qutip_dqd._timeline.experiment import prepare


def exact_bloch_vector(larmor, cycles, rest, T1, T2):
    """Solve one spin's lab-frame Bloch equations from ↑, at rabi = 1, by 40-digit Taylor series."""
    with mpmath.workdps(40):
        w, g1, g2 = mpmath.mpf(larmor), 1 / mpmath.mpf(T1), 1 / mpmath.mpf(T2)
        static = mpmath.matrix([[0, 0, 0, 0], [0, -g2, w, 0], [0, -w, -g2, 0], [g1, 0, 0, -g1]]) / w
        drive = mpmath.matrix([[0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, -2], [0, 0, 2, 0]]) / w

        def propagator(angle):
            total, h = mpmath.eye(4), angle / 8
            for start in (k * h for k in range(8)):
                cosine = [
                    mpmath.cos(start + n * mpmath.pi / 2) * h**n / mpmath.fac(n) for n in range(28)
                ]
                terms = [total]
                for order in range(1, 28):
                    driven = sum(
                        (c * t for c, t in zip(cosine, terms[::-1], strict=False)), mpmath.zeros(4)
                    )
                    terms.append((static * terms[-1] + drive * driven) * h / order)
                total = sum(terms, mpmath.zeros(4))
            return total

        whole = propagator(2 * mpmath.pi) ** cycles
        vector = propagator(2 * mpmath.pi * rest) * whole * mpmath.matrix([1, 0, 0, 1])
        return [float(x) for x in vector[1:]]


@pytest.mark.parametrize(("larmor", "cycles"), [(2e6, 10**6), (1e7, 3 * 10**6), (2e3, 10**6)])
def test_a_million_cycles(larmor, cycles):
    device = dqd.Device(rabi=1, larmor=larmor, T1=9e3, T2=5e3, decoherence="local")
    time = (cycles + 0.3) * 2 * np.pi / larmor
    result = dqd.solve(
        device, [dqd.Pulse("left", duration=2 * time)], [time], "uu", rwa=False, frame="lab"
    )
    rho = result.spins[0, ::2, ::2]
    ours = [2 * rho[1, 0].real, 2 * rho[1, 0].imag, (rho[0, 0] - rho[1, 1]).real]
    assert_close(ours, exact_bloch_vector(larmor, cycles, 0.3, 9e3, 5e3), 1e-8)


@pytest.mark.parametrize("larmor", [1000, 30, 2, 0.6])
@pytest.mark.parametrize("rabi", [1, 40])
def test_weak_to_very_strong_drives(larmor, rabi):
    device, steps, tlist, state = random_experiment(7, larmor=larmor, rabi=rabi)
    fast = dqd.solve(device, steps, tlist, state, method="floquet", rwa=False)
    tight = {"atol": 1e-14, "rtol": 1e-13}
    slow = dqd.solve(device, steps, tlist, state, method="mesolve", rwa=False, options=tight)
    assert_close(fast.blocks, slow.blocks, 1e-9)


def test_dissipation_faster_than_the_carrier():
    experiment = random_experiment(7, T1=0.1, T2=0.01)
    slow = dqd.solve(*experiment, method="mesolve", rwa=False)
    assert_close(dqd.solve(*experiment, method="floquet", rwa=False).blocks, slow.blocks, 1e-9)


@pytest.mark.parametrize("larmor", [1e-4, 1e-30])
def test_a_carrier_far_slower_than_the_pulse(larmor):
    result = dqd.solve(dqd.Device(rabi=1, larmor=larmor), dqd.rabi("left", 1), [1], "uu", rwa=False)
    assert result.method == "floquet"
    # So slow a carrier is a static field, of twice the rotating one's strength.
    assert_close(result.population("DdDu"), np.sin(1) ** 2, 1e-7)


def test_stiff_decay_within_a_period_goes_to_mesolve():
    device = dqd.Device(rabi=1, larmor=3, T2=1e-6)
    result = dqd.solve(device, dqd.rabi("left", np.pi), [np.pi], "uu", rwa=False)
    assert result.method == "mesolve"
    # Dephasing this quick leaves flips at 2 T2 (rabi cos ωt)², whose mean is T2.
    assert result.population("DdDu")[0] == pytest.approx(1e-6 * np.pi, rel=1e-3)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("members", [1, 40_000])
@pytest.mark.parametrize(
    ("lifetimes", "periods", "stiff"), [(0.9e4, 50, False), (1.1e4, 50, True), (9e4, 0.1, False)]
)
def test_where_decay_becomes_stiff(lifetimes, periods, stiff, members, side):
    # The period is 1, and only the last member decays quickly.
    T2 = np.append(np.ones(members - 1), 1 / lifetimes)
    device = dqd.Device(rabi=1, larmor=np.pi, T2=one_sided(side, T2, None), decoherence="local")
    experiment = prepare(device, dqd.rabi("left", periods), rwa=False)
    assert (workload.obstacle(experiment) is not None) == stiff


@pytest.mark.parametrize("duration", [0.1, 9])
def test_members_that_meet_the_carrier_at_different_phases(duration):
    def state(wait, **how):
        steps = [dqd.Wait(wait), dqd.Pulse("left", duration=duration)]
        return dqd.spin_state(dqd.Device(rabi=3, larmor=0.5), steps, "ud", rwa=False, **how)

    waits = np.linspace(0, 5, 40)
    assert_close(state(waits)[::13], state(waits[::13], method="mesolve"), 1e-9)


def test_the_rwa_error_falls_as_rabi_over_larmor():
    ratio = np.geomspace(1e-7, 1e-2, 6)
    tlist = np.sort(np.random.default_rng(0).uniform(0, np.pi, 2000))
    device, steps = dqd.Device(rabi=1, larmor=1 / ratio), [dqd.Pulse("left", angle=np.pi)]
    error = dqd.compare(device, steps, tlist, "uu", mesolve=False).rwa_error
    assert_close(error / ratio, 0.5, 0.02)


def test_bloch_siegert_shift():
    b, step = 0.05, 1e-5
    shift = b**2 + b**4 / 4 - 35 * b**6 / 32
    assert round(shift, 10) == 0.0025015454
    larmor, period = 1 + step * np.array([-1, 0, 1]), 2 * np.pi / (1 + shift)
    device = dqd.Device(rabi=2 * b, larmor=larmor)
    steps = [dqd.Pulse("left", duration=period, detuning=1 + shift - larmor)]
    # One period is a rotation by the quasi-energy gap, which the trace of its matrix gives.
    trace = 0
    for ket in ([2**0.5, 0], [1, 1], [1, 1j]):
        state = np.kron(ket, [1, 0]) / 2**0.5
        rho = dqd.solve(device, steps, [period], state, rwa=False, frame="lab").spins[:, 0]
        trace += 2 * (state.conj() @ rho @ state).real - 1
    # On resonance the gap is least as larmor varies. The parabola's vertex is how far off that is.
    low, middle, high = np.arccos((trace - 1) / 2)
    assert abs(step * (high - low) / (2 * (high - 2 * middle + low))) < 1e-9


def test_compare_reports_all_four_runs():
    device, steps, tlist, state = random_experiment(1)
    comparison = dqd.compare(device, iter(steps), tlist, state)
    assert list(comparison.run_times) == ["analytic", "floquet", "mesolve_rwa", "mesolve_full"]
    pairs = zip(*[comparison.results[f"mesolve_{k}"].states for k in ("rwa", "full")], strict=True)
    expected = max((a - b).ptrace([1, 2]).norm("tr") / 2 for a, b in pairs)
    assert comparison.rwa_error == pytest.approx(expected, abs=1e-7)
    assert 0 < comparison.solver_error < 1e-8
    assert f"rwa_error = {expected:.2e}" in str(comparison)


def test_compare_starts_from_the_state_and_sums_over_all_places(monkeypatch):
    # A loose integrator gives distances that are far above rounding.
    def loose(*arguments, options, **how):
        return dqd.solve(*arguments, options={"atol": 1e-3, "rtol": 1e-3}, **how)

    monkeypatch.setattr("qutip_dqd._solving.comparison.solve", loose)
    device = dqd.Device(rabi=1, larmor=9, tunnel_rate=dqd.Pair(1, 2), exit_rate=3)
    comparison = dqd.compare(device, dqd.turnstile(1, 0.5), [0, 4], "du")
    fast, slow = (comparison.results[name] for name in ("floquet", "mesolve_full"))
    assert_close(fast.population("DdDu")[0], 1, 1e-14)
    expected = qutip.tracedist(1e6 * fast.final_state, 1e6 * slow.final_state) / 1e6
    assert comparison.solver_distances["mesolve_full"][1] == pytest.approx(expected, rel=1e-4)


def test_compare_leaves_out_a_long_mesolve_unless_asked():
    arguments = dqd.Device(rabi=1, larmor=2e7), [dqd.Pulse("left", angle=np.pi)], [0, np.pi]
    comparison = dqd.compare(*arguments)
    assert "mesolve_full" not in comparison.results
    assert "1e+07 carrier cycles; mesolve=True" in str(comparison)
    assert comparison.rwa_error < 1e-7
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(dqd.CostWarning):
            dqd.compare(*arguments, mesolve=True)


def test_compare_leaves_out_an_average_that_only_mesolve_would_refuse():
    device = dqd.Device(rabi=100, larmor=1e4, T2_star=1, tunnel_rate=1, exit_rate=1)
    arguments = device, [dqd.Wait(1000), *dqd.turnstile(1, 2)], [1001]
    comparison = dqd.compare(*arguments)
    assert set(comparison.results) == {"analytic", "floquet"}
    assert "over the limit" in comparison.skipped["mesolve_rwa"]
    assert "mesolve=True" not in str(comparison)
    with pytest.raises(ValueError, match=r"T2_star needs .* over the limit"):
        dqd.solve(*arguments, method="mesolve")


def test_compare_falls_back_on_mesolve_where_it_is_stiff():
    steps = [dqd.Pulse("left", angle=1, envelope=dqd.gaussian(samples=None))]
    comparison = dqd.compare(dqd.Device(rabi=1, larmor=20, T2=1e-5), steps, [1.2, 2])
    assert set(comparison.skipped) == {"analytic", "floquet"}
    assert "lifetimes" in repr(comparison)
    assert comparison.rwa_error < 1e-4
    assert np.isnan(comparison.solver_error)
