"""Measuring midway, against a solution in the lab frame that is written out here."""

import csv
import itertools
import warnings
from pathlib import Path

import numpy as np
import pytest
import qutip
from common import METHODS, assert_close, method_id, random_device, random_state, random_steps
from scipy.linalg import expm
from scipy.optimize import minimize

import qutip_dqd as dqd
from qutip_dqd import Measure, Operation, Pair, Pulse, Reset, Rotation, Wait

MEASURED = Path(__file__).parents[3] / "shared" / "measured"
X, Y, Z = (sigma.full() for sigma in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()))
SINGLET = qutip.singlet_state().proj().full()
DEVICE = dqd.Device(
    rabi=1,
    larmor=Pair(10, 13),
    offset=Pair(0.2, -0.5),
    T1=Pair(30, 20),
    readout_error_up=Pair(0.03, 0.07),
    readout_error_down=Pair(0.11, 0.02),
    decoherence="local",
)


def on(side, operator):
    return np.kron(operator, np.eye(2)) if side == "left" else np.kron(np.eye(2), operator)


def zeeman(left, right):
    return -(left * on("left", Z) + right * on("right", Z)) / 2


def kraus_of(step):
    if isinstance(step, Operation):
        return step.channel
    sides = ["left", "right"] if step.target == "both" else [step.target]
    if isinstance(step, Reset):
        single = [np.outer(np.eye(2)[int(step.state == "d")], ket) for ket in np.eye(2)]
    else:
        axis = Z if step.axis == "z" else np.cos(step.axis) * X + np.sin(step.axis) * Y
        single = [expm(-0.5j * step.angle * axis)]
    factors = itertools.product(*[[on(side, own) for own in single] for side in sides])
    return [np.linalg.multi_dot([np.eye(4), *own]) for own in factors]


def by_hand(steps, rho):
    """Return each record's state at the end of waits and instant steps on `DEVICE`."""
    time, states = 0.0, {(): rho}
    jumps = [
        qutip.Qobj(on(s, [[0, 1], [0, 0]]) / T1**0.5) for s, T1 in (("left", 30), ("right", 20))
    ]

    def applied(step, rho):
        frame = expm(-1j * zeeman(10, 13) * time)
        kraus = [frame @ own @ frame.conj().T for own in kraus_of(step)]
        return sum(own @ rho @ own.conj().T for own in kraus)

    for step in steps:
        if isinstance(step, Wait):
            H = qutip.Qobj(zeeman(10.2, 12.5) - step.exchange * SINGLET)
            matrix = expm(qutip.liouvillian(H, jumps).full() * step.duration)
            states = {k: (matrix @ v.ravel("F")).reshape(4, 4).T for k, v in states.items()}
            time += step.duration
        elif isinstance(step, Measure):
            zero, *errors = {
                "left": (np.diag([1, 1, 0, 0]), 0.03, 0.11),
                "right": (np.diag([1, 0, 1, 0]), 0.07, 0.02),
                "parity": (np.diag([1, 0, 0, 1]), 0, 0),
                "singlet": (SINGLET, 0, 0),
            }[step.what]
            e0, e1 = step.error_0 or errors[0], step.error_1 or errors[1]
            before, states, one = states, {}, np.eye(4) - zero
            for record, rho in before.items():
                states[*record, 0] = (1 - e0) * zero @ rho @ zero + e1 * one @ rho @ one
                states[*record, 1] = e0 * zero @ rho @ zero + (1 - e1) * one @ rho @ one
                for own in step.then or ():
                    states[*record, 1] = applied(own, states[*record, 1])
        else:
            states = {record: applied(step, rho) for record, rho in states.items()}
    frame = expm(-1j * zeeman(10, 13) * time)
    return {record: frame.conj().T @ rho @ frame for record, rho in states.items()}


def random_instant(rng):
    target = str(rng.choice(["left", "right", "both"]))
    isometry = np.linalg.qr(rng.normal(size=(8, 4)) + 1j * rng.normal(size=(8, 4)))[0]
    turn = Rotation(target, rng.uniform(1, 2), axis=rng.uniform(0, 7))
    others = [Rotation(target, 1, axis="z"), Reset(target, "ud"[rng.integers(2)])]
    return [turn, turn, Operation(isometry.reshape(2, 4, 4)), *others][rng.integers(5)]


def random_protocol(rng):
    steps = []
    for what in rng.permutation(["left", "right", "parity", "singlet"]):
        then = [random_instant(rng) for _ in range(rng.integers(what == "singlet", 3))]
        errors = {
            name: rng.uniform(0, 0.3) for name in ("error_0", "error_1") if rng.random() < 0.6
        }
        steps += [Wait(rng.uniform(0, 2), exchange=rng.integers(2)), random_instant(rng)]
        steps += [Measure(str(what), then=then, **errors)]
    return [*steps, Wait(0.3), Rotation("left", 1, axis=0.0)]


def traces(states):
    return np.array([rho.trace().real for rho in states.values()])


@pytest.mark.parametrize(("seed", "how"), list(enumerate([*METHODS, *METHODS[:2] * 2])))
def test_records_and_their_average(seed, how):
    rng = np.random.default_rng(seed)
    steps, rho = random_protocol(rng), random_state(rng)
    states = by_hand(steps, rho)
    assert_close(dqd.spin_state(DEVICE, steps, rho, **how), sum(states.values()), 1e-10)
    assert_close(dqd.records(DEVICE, steps, rho, **how).ravel(), traces(states), 1e-10)
    found = dqd.records(DEVICE, steps, rho, results=list(states)[:3], **how)
    assert_close(found, traces(states)[:3], 1e-10)
    if how["method"] != "mesolve":
        found = dqd.records(DEVICE, steps, rho, results=[*states] * 2, **how)
        assert_close(found, np.tile(traces(states), 2), 1e-12)


def test_the_reference_value():
    device = dqd.Device(rabi=1, larmor=Pair(100, 103), T1=50, T2=20, decoherence="local")
    blockade = Measure("singlet", error_0=0.02, error_1=0.05)
    steps = [Wait(0.4), blockade, Pulse("left", angle=1), Measure("parity")]
    expected = [[0.1607367003, 0.5124476594], [0.0819942908, 0.2448213496]]
    assert_close(dqd.records(device, steps), expected, 1e-10)


@pytest.mark.parametrize("then", [None, Rotation("left", 1, axis=0.4)])
def test_a_train_of_singlet_measurements_follows_the_clock(then, each_engine):
    steps = [Wait(0.3, exchange=1), Measure("singlet", error_0=0.1, then=then)] * 9
    rho = random_state(np.random.default_rng(0))
    states = by_hand(steps, rho)
    assert_close(dqd.spin_state(DEVICE, steps, rho), sum(states.values()), 1e-12)
    assert_close(dqd.records(DEVICE, steps, rho).ravel(), traces(states), 1e-12)
    assert_close(dqd.records(DEVICE, steps, rho, results=list(states)), traces(states), 1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_among_pulses_and_before_a_release(seed):
    rng = np.random.default_rng(seed)
    device, rwa = random_device(rng), bool(seed % 2)
    steps = [Pulse("left", angle=1), *random_protocol(rng)[:6], *random_steps(rng)]
    times = np.append(rng.uniform(0, dqd.esr_time(device, steps) + 2, 6), 1 / device.left.rabi)
    fast, slow = (dqd.solve(device, steps, times, rwa=rwa, method=m) for m in (None, "mesolve"))
    assert_close(fast.blocks, slow.blocks, 1e-8)


@pytest.mark.parametrize("T2_star", [None, Pair(3, 5)])
def test_every_number_joins_the_batch(T2_star):
    def run(larmor, up, wait, angle, error, **given):
        device = DEVICE.replace(larmor=Pair(10, larmor), readout_error_up=up, T2_star=T2_star)
        blockade = Measure("singlet", error_1=error, then=Rotation("left", angle, axis=angle))
        return dqd.records(device, [Wait(wait), blockade, Measure("left")], **given)

    axes = np.ix_([10, 12], [0, 0.2], [0.5, 1], [1, 2], [0, 0.3])
    table, rows = run(*axes), run(*axes, results=[[1, 0], [0, 1], [1, 1]])
    assert_close(rows, table[..., [1, 0, 1], [0, 1, 1]], 1e-12)
    for index in [(0, 1, 0, 1, 1), (1, 0, 1, 0, 1), (1, 1, 0, 1, 0)]:
        alone = run(*[axis.ravel()[i] for axis, i in zip(axes, index, strict=True)])
        assert_close(table[index], alone, 1e-7)


@pytest.mark.parametrize("method", [None, "mesolve"])
def test_independent_spins_under_t2_star(method):
    """Each is then solved alone, and must get only its share of a step on both."""
    steps = [Reset("both", "d"), Rotation("both", 1), Wait(1), Rotation("both", 2, axis=1)]
    steps += [Measure("left", then=Rotation("left", 2)), Measure("right")]
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    weights = np.outer(weights, weights) / weights.sum() ** 2
    runs = DEVICE.replace(offset=Pair(0.2 + nodes[:, None] / 2**0.5, -0.5 + nodes * 2**0.5 / 3))
    for function in (dqd.records, dqd.spin_state):
        found = function(DEVICE.replace(T2_star=Pair(2, 3)), steps, method=method)
        assert_close(found, np.tensordot(weights, function(runs, steps)), 1e-7)


NOISES = {
    "T2_star": {"T2_star": 1.0},
    "static": {"noise": dqd.Noise(offset=dqd.spectra.Static(2**0.5))},
}


@pytest.mark.parametrize("noise", NOISES)
def test_an_echo_refocuses_across_a_measurement_of_the_other_spin(noise):
    device = dqd.Device(rabi=1, T2=20, decoherence="local", **NOISES[noise])
    first, second = (Rotation("right", angle) for angle in (np.pi / 2, np.pi))
    steps = [first, Rotation("left", 1), Wait(2.5), Measure("left"), second, Wait(2.5), first]
    kept = (1 + np.exp(-5 / 20)) / 2
    expected = np.outer([np.cos(0.5) ** 2, np.sin(0.5) ** 2], [kept, 1 - kept])
    assert_close(dqd.records(device, [*steps, Measure("right")], "uu"), expected, 2e-3)
    assert_close(dqd.outcomes(device, steps, "uu"), expected.ravel(), 2e-3)


def assert_drawn_from(probabilities, *bits):
    """Check the joint frequencies of some `bits` (shots, n), to 4.5 standard deviations."""
    bits = np.concatenate(bits, axis=-1)
    counts = np.bincount(bits @ 2 ** np.arange(bits.shape[1])[::-1], minlength=probabilities.size)
    expected = len(bits) * probabilities.ravel()
    assert (np.abs(counts - expected) <= 4.5 * np.sqrt(expected) + 1).all()


@pytest.mark.parametrize("method", [None, "mesolve"])
def test_shots_are_drawn_jointly_with_the_final_reading(method):
    steps = [*random_protocol(np.random.default_rng(5))[3:], Pulse("right", angle=[1, 2])]
    shots = dqd.sample(DEVICE, steps, 6000, seed=1, method=method)
    assert shots.records.shape == (2, 6000, 3)
    exact = dqd.records(DEVICE, [*steps, Measure("left"), Measure("right")])
    for member in (0, 1):
        assert_drawn_from(exact[member], shots.records[member], shots.spins[member])


@pytest.mark.parametrize("noise", NOISES)
def test_a_shot_keeps_its_offsets_from_round_to_round(noise):
    device = dqd.Device(rabi=1, **NOISES[noise])
    turn = Rotation("left", np.pi / 2)
    steps = [Reset("left"), turn, Wait(1.5), turn, Measure("left")] * 3
    # Each round reads 1 with the chance cos²(1.5 δ/2), where δ has the variance 2.
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    one = np.cos(1.5 * nodes / 2**0.5) ** 2
    exact = np.einsum("n,an,bn,cn->abc", weights / weights.sum(), *[[1 - one, one]] * 3)
    assert_close(dqd.records(device, steps), exact, 1e-7 if noise == "T2_star" else 2e-3)
    assert_drawn_from(exact, dqd.sample(device, steps, 5000, seed=2).records)


def test_the_singlet_dephases_by_both_offsets():
    device, steps = dqd.Device(rabi=1, T2_star=Pair(2, 3)), [Wait(2), Measure("singlet")]
    exact = (1 + np.array([1, -1]) * np.exp(-1 - 4 / 9)) / 2
    assert_close(dqd.records(device, steps), exact, 1e-7)
    assert_drawn_from(exact, dqd.sample(device, steps, 2000, seed=0).records)


def test_rounds_that_differ_only_in_a_phase():
    half = Rotation("left", np.pi / 2)
    rounds = [[Reset("left"), half, half.replace(axis=phi), Measure("left")] for phi in (0, np.pi)]
    shots = dqd.sample(dqd.Device(rabi=1), [*rounds[0], *rounds[1]], 20)
    assert shots.records.tolist() == [[1, 0]] * 20


@pytest.mark.parametrize("how", METHODS, ids=method_id)
def test_shots_under_a_vanishing_noise_are_those_without(how):
    """The noise takes numbers from the generator, so each result here is certain."""
    noise = dqd.Noise(offset=dqd.spectra.Lorentzian(1e-9, 1), exchange=dqd.spectra.Static(1e-9))
    device = dqd.Device(rabi=1, larmor=Pair(100, 101), noise=noise)
    blockade = Measure("singlet", then=[Reset("both"), Rotation("right", np.pi / 2)])
    steps = [Measure("singlet"), Wait(np.pi), blockade, Pulse("right", angle=np.pi / 2)]
    shots = dqd.sample(device, [*steps, Measure("parity"), Wait(1)], 2, seed=0, **how)
    assert shots.records.tolist() == [[0, 1, 1]] * 2
    assert shots.spins.tolist() == [[0, 1]] * 2


def test_shots_and_records_agree_under_noise_that_moves():
    spectrum = dqd.spectra.Lorentzian(0.7, 2)
    noise = dqd.Noise(offset=Pair(spectrum, None), exchange=dqd.spectra.Static(0.2))
    device = DEVICE.replace(noise=noise, T2_star=Pair(None, 3))
    blockade = Measure("singlet", error_0=0.05, then=Rotation("left", 1))
    steps = [Wait(1.5, exchange=2), blockade, Pulse("left", angle=2), Measure("parity"), Wait(1)]
    shots = dqd.sample(device, steps, 8000, "ud", seed=4)
    exact = dqd.records(device, [*steps, Measure("left"), Measure("right")], "ud")
    assert_drawn_from(exact, shots.records, shots.spins)


def test_shots_of_a_thousand_measurements_before_a_release():
    device = dqd.Device(rabi=1, T1=300, tunnel_rate=1e9, exit_rate=1e9)
    shots = dqd.sample(
        device, [*[Wait(1), Measure("left")] * 1000, dqd.Release()], 400, "dd", seed=3
    )
    assert (np.diff(shots.records) <= 0).all()
    assert (shots.records[:, -1] == shots.spins[:, 0]).all()
    assert_close(shots.records.mean(axis=0), np.exp(-np.arange(1, 1001) / 300), 0.07)
    assert dqd.sample(device, Wait([1, 2]), 7).records.shape == (2, 7, 0)


def test_long_records_do_not_underflow_in_silence():
    device, steps = dqd.Device(rabi=1), [Reset("left"), Pulse("left", angle=1), Measure("left")]
    results = np.random.default_rng(0).random((2, 1000)) < [[0.9], [0.2]]
    chances = np.where(results, np.sin(0.5) ** 2, np.cos(0.5) ** 2)
    found = dqd.records(device, steps * 1000, results=results, log=True)
    np.testing.assert_allclose(found, np.log(chances).sum(axis=1), rtol=1e-12)
    with pytest.warns(RuntimeWarning, match="1e-308.*log=True"):
        assert dqd.records(device, steps * 1000, results=results[0]) == 0
    with pytest.warns(RuntimeWarning, match="1e-308"):
        dqd.records(device.replace(T2_star=1e9), steps * 1000, results=results[0])


def test_mesolve_keeps_its_accuracy_for_an_unlikely_record():
    device, steps = dqd.Device(rabi=1, T2_star=1e9), [Reset("left"), Measure("left", error_0=1e-9)]
    steps = [*steps * 3, Pulse("left", angle=20), Measure("left")]
    found = dqd.records(device, steps, results=[1, 1, 1, 1], method="mesolve")
    assert found == pytest.approx(1e-27 * np.sin(10) ** 2, rel=1e-8, abs=0)


def test_a_table_that_is_too_large_is_refused():
    with pytest.raises(MemoryError, match=r"2\^1000.*results="):
        dqd.records(DEVICE, [Measure("left")] * 1000)
    with dqd.limits(memory=1e3), pytest.raises(MemoryError, match=r"1 kB.*results="):
        dqd.records(DEVICE, [Measure("left")] * 8)


def test_an_operation_in_every_spelling():
    channel = qutip.rand_super_bcsz([2, 2], seed=1)
    kraus, unitary = qutip.to_kraus(channel), qutip.rand_unitary([2, 2], seed=2)
    for given in channel, channel.full(), qutip.to_choi(channel), kraus, [k.full() for k in kraus]:
        assert_close(dqd.propagator(DEVICE, Operation(given)), channel.full(), 1e-9)
    for given in unitary, unitary.full().tolist(), (1 + 1e-7) * unitary:
        assert_close(
            dqd.propagator(DEVICE, Operation(given)), qutip.to_super(unitary).full(), 1e-13
        )
    assert Operation(unitary) == Operation(unitary.full()) != Operation(channel)


@pytest.mark.parametrize("then", [Reset("left"), Rotation("left", 1, axis=0.0)])
def test_a_propagator_without_drive(then):
    steps = [Wait(1, exchange=1), Measure("singlet", then=then), Measure("parity")]
    rho = random_state(np.random.default_rng(1))
    found = dqd.propagator(DEVICE, steps) @ rho.ravel("F")
    assert_close(found, sum(by_hand(steps, rho).values()).ravel("F"), 1e-12)


@pytest.mark.parametrize(("frame", "dots_only"), [("lab", True), ("rotating", False)])
def test_the_segments_of_a_built_model(frame, dots_only):
    steps = random_protocol(np.random.default_rng(7))
    model = dqd.build(DEVICE, steps, frame=frame, dots_only=dots_only)
    with pytest.raises(ValueError, match=r"Measure.*segments.*kraus"):
        model.H  # noqa: B018
    rho = model.rho0
    for s in model.segments[:-1]:
        if s.kraus is not None:
            rho = sum(k @ rho @ k.dag() for k in s.kraus)
        else:
            rho = qutip.mesolve(s.H, rho, [s.start, s.stop], s.c_ops, options=model.options).states[
                1
            ]
    expected = dqd.solve(DEVICE, steps, [s.stop], frame=frame).spins[0]
    assert_close(rho.full()[:4, :4], expected, 1e-8)


def test_the_pulse_diagram_names_them():
    steps = [Reset("right", "d"), Wait(1), Operation(np.eye(4)), Wait(1), Measure("parity")]
    _, ax = dqd.plot.pulses(DEVICE, steps)
    rows = [label.get_text() for label in ax.get_yticklabels()]
    drawn = {(text.get_text(), round(text.xy[0]), rows[-int(text.xy[1] // 1)]) for text in ax.texts}
    assert drawn == {
        ("reset to ↓", 0, "right drive"),
        ("operation", 1, "left drive"),
        ("operation", 1, "right drive"),
        ("measure parity", 2, "readout"),
    }


@pytest.mark.parametrize("method", [None, "mesolve"])
def test_singlet_triplet_oscillations_are_in_the_lab_frame(method):
    device, t = dqd.Device(rabi=1, larmor=Pair(1e11, 1e11 + 3), offset=Pair(0, 0.5)), np.arange(4)
    found = dqd.probability(device, Wait(t), "singlet", frame="lab", method=method)
    assert_close(found, np.cos(3.5 * t / 2) ** 2, 1e-12)
    with pytest.warns(UserWarning, match="frame='lab'.*frame='rotating'"):
        found = dqd.probability(device, Wait(t), "triplet", method=method)
    assert_close(found, np.sin(0.5 * t / 2) ** 2, 1e-12)


def test_no_warning_where_the_frame_is_clear_or_makes_no_difference():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        dqd.probability(DEVICE, Wait(1), "psi-")
        dqd.probability(DEVICE, Wait(1), "singlet", frame="rotating")
        dqd.probability(DEVICE, Wait(2 * np.pi / 3), "singlet")
        dqd.probability(DEVICE, Wait(1), "singlet", "ud")
        dqd.probability(DEVICE.replace(larmor=10), Wait(1), "singlet")


@pytest.mark.parametrize("frame", ["rotating", "lab"])
def test_a_ket_is_an_event(frame):
    ket, steps = qutip.rand_ket([2, 2], seed=3), [Pulse("left", angle=1), Wait(0.7, exchange=1)]
    rho = dqd.solve(DEVICE, steps, [1.7], frame=frame).spins[0]
    expected = (ket.proj().full() @ rho).trace().real
    for event in ket, ket.proj(), ket.full().ravel(), ket.full().ravel().tolist():
        assert dqd.probability(DEVICE, steps, event, frame=frame) == pytest.approx(expected)


@pytest.mark.skipif(not MEASURED.is_dir(), reason="the measured data are not here")
def test_fit_of_repeated_parity_readings():
    with open(MEASURED / "parity_reads.csv") as file:
        rows = list(csv.DictReader(file))
    results = np.array([[letter == "o" for letter in row["record"]] for row in rows])
    counts, flip = np.array([int(row["count"]) for row in rows]), on("right", X)

    def cost(odd, to_odd, to_even, error_0, error_1):
        chances = np.array([to_odd, to_even, to_even, to_odd])
        flips = Operation([np.diag(np.sqrt(1 - chances)), flip * np.sqrt(chances)])
        steps = [Measure("parity", error_0=error_0, error_1=error_1), flips] * 20
        state = np.diag([1 - odd, odd, 0, 0])
        return -counts @ dqd.records(dqd.Device(rabi=1), steps, state, results=results, log=True)

    # In the angles whose sines squared are the chances, all five are about equally well known.
    start = np.arcsin(np.sqrt([0.5, 0.02, 0.02, 0.02, 0.02]))
    best = minimize(lambda x: cost(*np.sin(x / 100) ** 2), 100 * start, tol=1e-2)
    assert round(best.fun, 2) == 4581.18
    chances = np.sin(best.x / 100) ** 2
    found = [round(x, n) for x, n in zip(chances, (3, 4, 4, 4, 3), strict=True)]
    assert found == [0.448, 0.0304, 0.0163, 0.0106, 0.034]


def ramsey_record(rounds, share_of_ones, T2_star):
    """Return steps, a record, and its log-likelihood from a dense sum over a static offset."""
    tip, reading = Rotation("left", np.pi / 2), Measure("left", error_0=0.05, error_1=0.1)
    record = np.random.default_rng(0).random(rounds) < share_of_ones
    offsets = np.linspace(-12, 12, 100_001)
    one, prior = 0.05 + 0.85 * np.cos((offsets + 0.4) / 2) ** 2, -((offsets * T2_star) ** 2) / 4
    logs = record.sum() * np.log(one) + (~record).sum() * np.log(1 - one) + prior
    steps = [Reset("left"), tip, Wait(1), tip, reading] * rounds
    return steps, record, np.logaddexp.reduce(logs) - np.logaddexp.reduce(prior)


def test_a_record_that_needs_an_offset_far_out_in_the_tail():
    steps, record, expected = ramsey_record(100, 0.1, T2_star=20)
    device = dqd.Device(rabi=1, offset=0.4, T2_star=20, decoherence="local")
    assert_close(dqd.records(device, steps, "uu", results=record, log=True), expected, 1e-6)


def test_a_tiny_likelihood_under_noise_is_right_to_a_share_of_itself_or_warns():
    steps, record, expected = ramsey_record(200, 0.7, T2_star=1)
    noise = dqd.Noise(offset=Pair(dqd.spectra.Static(np.sqrt(2)), None))
    device = dqd.Device(rabi=1, offset=0.4, decoherence="local", noise=noise)
    assert_close(dqd.records(device, steps, "uu", results=record, log=True), expected, 0.03)
    with pytest.warns(dqd.SamplingWarning, match="of the likelihood"):
        dqd.records(device.replace(noise=noise.replace(runs=256)), steps, "uu", results=record)
