"""Propagators, gate fidelities and the probabilities of events."""

import runpy
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import qutip
import scipy.optimize
import scipy.stats
from common import METHODS, assert_close, method_id, random_control, random_device, random_state
from matplotlib import pyplot

import qutip_dqd as dqd
from qutip_dqd import Pair, Pulse, Rotation, Simultaneous, Wait
from qutip_dqd._qutip import integration

IDEAL = dqd.Device(rabi=1)
SPINS = [[2, 2], [2, 2]]
RAISED_COSINE = 1 - np.cos(2 * np.pi * (np.arange(100) + 0.5) / 100)
#: These drive no spin, so six input states give their propagator.
UNDRIVEN = [
    Wait(0.7, exchange=2, envelope=[0.2, 1, -0.4]),
    Rotation("left", 0.9, axis="z"),
    Simultaneous(Wait(0.5, exchange=-1), Wait(0.8)),
]
DRIVEN = [Pulse("left", duration=0.6, phase=1, envelope=[1, 1j], exchange=0.5), *UNDRIVEN]
TIPPED = [*UNDRIVEN, Rotation("right", 0.4, axis="y")]


def unitaries(*shape):
    group = scipy.stats.unitary_group(4, seed=1)
    return np.reshape(group.rvs(int(np.prod(shape))), (*shape, 4, 4))


def applied(superoperator, rho):
    return (superoperator @ rho.ravel("F")).reshape(4, 4, order="F")


@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize(
    ("gap", "expected"), [(100, [0.3993048858, 0.9999999997]), (20, [0.3812184689, 0.9984966766])]
)
def test_two_known_cz_gates(gap, expected):
    device = dqd.Device(rabi=1, larmor=Pair(2 * np.pi * 12e3, 2 * np.pi * (12e3 + gap)))
    gate = Wait(0.1, exchange=np.pi / 0.1, envelope=RAISED_COSINE)
    found = [dqd.gate_fidelity(device, gate, "cz", free_z=free) for free in (False, True)]
    assert_close(found, expected, 1e-10)
    assert type(found[0]) is float


@pytest.mark.parametrize("how", METHODS, ids=method_id)
@pytest.mark.parametrize("steps", [UNDRIVEN, DRIVEN, TIPPED], ids=["undriven", "driven", "tipped"])
@pytest.mark.parametrize("decoherence", ["uniform", "local"])
def test_the_propagator_maps_any_state(how, steps, decoherence):
    rng = np.random.default_rng(2)
    device, state = random_device(rng, decoherence=decoherence), random_state(rng, 4)
    expected = dqd.spin_state(device, steps, state, method="mesolve", rwa=how["rwa"])
    found = dqd.propagator(device, [*steps, dqd.Release()], **how)
    assert_close(applied(found, state), expected, 1e-9)


@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize("seed", range(4))
def test_qutip_agrees_on_what_as_qobj_makes(seed):
    rng = np.random.default_rng(seed)
    device, steps, state = random_device(rng), random_control(rng), random_state(rng, 4)
    channel, gate = dqd.as_qobj(dqd.propagator(device, steps)), qutip.Qobj(unitaries(), dims=SPINS)
    assert channel.iscptp
    ours = dqd.gate_fidelity(device, steps, gate)
    assert_close(ours, qutip.average_gate_fidelity(channel, gate), 1e-9)
    overlap = (qutip.to_choi(channel) @ qutip.to_choi(gate)).tr() / 16
    assert_close(ours, (4 * overlap + 1) / 5, 1e-12)
    assert dqd.as_qobj(qutip.to_choi(channel)) == channel

    final = dqd.as_qobj(dqd.spin_state(device, steps, state))
    assert_close(channel(dqd.as_qobj(state)).full(), final.full(), 1e-12)
    singlet = dqd.probability(device, steps, "singlet", state, frame="rotating")
    assert_close(qutip.fidelity(final, qutip.singlet_state()) ** 2, singlet, 1e-7)


def test_named_gates():
    quarter = [Rotation("right", sign * np.pi / 2, axis="y") for sign in (-1, 1)]
    far = dqd.Device(rabi=1, larmor=Pair(1e4, 2e4))
    cz = [Wait(np.pi, exchange=1), Rotation("both", -np.pi / 2, axis="z")]
    cases = {
        "identity": (IDEAL, [], qutip.qeye([2, 2])),
        "swap": (IDEAL, [Wait(np.pi, exchange=1)], qutip.gates.swap()),
        "sqrt_swap": (IDEAL, [Wait(np.pi / 2, exchange=1)], qutip.gates.sqrtswap()),
        "cz": (far, cz, qutip.gates.csign()),
        "cnot": (far, [quarter[0], *cz, quarter[1]], qutip.gates.cnot()),
    }
    for name, (device, steps, gate) in cases.items():
        assert_close([dqd.gate_fidelity(device, steps, g) for g in (name, gate)], 1, 1e-7)
        assert all(dqd.gate_fidelity(device, steps, g) < 0.8 for g in cases.keys() - {name})


def test_left_and_right_and_the_sense_of_a_gate():
    turn = (-0.5j * qutip.sigmay()).expm()
    gates = [turn & qutip.qeye(2), qutip.qeye(2) & turn, turn.dag() & qutip.qeye(2)]
    expected = (4 * np.array([1, np.cos(0.5) ** 4, np.cos(1) ** 2]) + 1) / 5
    assert_close(dqd.gate_fidelity(IDEAL, Rotation("left", 1, axis="y"), gates), expected, 1e-14)


def best_by_search(channel, gate):
    """Return the best fidelity over both z angles, and the number of peaks on a grid of them."""
    kept = np.diag(channel @ np.kron(gate.conj(), gate).conj().T).reshape(4, 4)

    def fidelity(angles):
        left, right = angles
        phases = np.exp(1j * np.stack([0 * left, right, left, left + right], axis=-1))
        return (np.einsum("...i,ij,...j", phases.conj(), kept, phases).real / 4 + 1) / 5

    grid = np.array(np.meshgrid(*[np.linspace(0, 2 * np.pi, 60, endpoint=False)] * 2))
    values = fidelity(grid)
    around = [np.roll(values, (i, j), (0, 1)) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    peaks = grid[:, values >= np.max(around, axis=0)].T
    climbs = [scipy.optimize.minimize(lambda x: -fidelity(x), x, tol=1e-10) for x in peaks]
    return -min(climb.fun for climb in climbs), len({round(climb.fun, 7) for climb in climbs})


def test_free_z_finds_the_highest_of_several_peaks():
    rng = np.random.default_rng(0)
    # Where the spins' phases are scrambled together, no one pair of angles stands out.
    scrambled = dqd.Device(rabi=1, T2_star=Pair(1.0, 1.5), T2=20, offset=Pair(0.3, -1))
    cases = [(random_device(rng), random_control(rng)), (scrambled, UNDRIVEN), (IDEAL, DRIVEN)]
    counts = []
    for device, steps in cases:
        gates = [*unitaries(12), *[np.diag(np.exp(7j * rng.random(4))) for _ in range(4)]]
        channel = dqd.propagator(device, steps)
        expected, peaks = np.transpose([best_by_search(channel, gate) for gate in gates])
        assert_close(dqd.gate_fidelity(device, steps, gates, free_z=True), expected, 1e-11)
        counts += list(peaks)
    assert max(counts) > 1


def test_free_z_tells_apart_peaks_of_nearly_one_height():
    # Among so many gates some have a near tie, which a grid alone would settle by where it lies.
    gates, turns = unitaries(4000), np.exp(1j * np.outer([0, 0.05, 0.09], [0, 0, 1, 1]))
    found = dqd.gate_fidelity(IDEAL, DRIVEN, turns[:, None, :, None] * gates, free_z=True)
    assert_close(found[1:] - found[0], 0, 1e-12)


def test_free_z_is_taken_after_the_gate_and_not_before():
    z, x = Rotation("right", 1.1, axis="z"), Rotation("right", np.pi / 2)
    gate = qutip.qeye(2) & qutip.gates.rx(np.pi / 2)
    assert_close(dqd.gate_fidelity(IDEAL, [x, z], gate, free_z=True), 1, 1e-14)
    assert dqd.gate_fidelity(IDEAL, [z, x], gate, free_z=True) < 0.8


@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize("free_z", [False, True])
@pytest.mark.parametrize("steps", [UNDRIVEN, DRIVEN], ids=["undriven", "driven"])
def test_gates_join_the_batch(free_z, steps):
    def fidelity(T2, wait, gate):
        device = dqd.Device(rabi=1, larmor=Pair(9, 11), T2=T2)
        return dqd.gate_fidelity(device, [*steps, Wait(wait, exchange=1)], gate, free_z=free_z)

    # Both the experiment and the gates take several tiles, and each has an axis of its own.
    T2, wait, gates = np.array([[3.0], [9]]), np.linspace(0, 2, 600), unitaries(3, 1, 600)
    whole = fidelity(T2, wait, gates)
    assert whole.shape == (3, 2, 600)
    for i, j, k in [(0, 0, 0), (2, 1, 599), (1, 0, 301), (2, 1, 17)]:
        assert_close(whole[i, j, k], fidelity(T2[j, 0], wait[k], gates[i, 0, k]), 1e-12)


def test_many_gates_share_one_solution(monkeypatch):
    runs, run = [], integration.run
    monkeypatch.setattr(integration, "run", lambda *given: runs.append(1) or run(*given))
    device, gates = dqd.Device(rabi=1, T2=[[4], [7]]), unitaries(700)
    slow = dqd.gate_fidelity(device, UNDRIVEN, gates, method="mesolve")
    assert len(runs) == 2 * 6
    assert_close(slow, dqd.gate_fidelity(device, UNDRIVEN, gates), 1e-9)


@pytest.mark.parametrize("rwa", [True, False])
@pytest.mark.parametrize(
    "steps",
    [UNDRIVEN, DRIVEN, [Pulse("right", angle=1), Wait(0.5)], [Wait(1.5)]],
    ids=["undriven", "driven", "independent", "idle"],
)
def test_t2_star_is_the_mean_over_offsets(steps, rwa):
    quiet = dqd.Device(rabi=2, larmor=Pair(20, 23), T1=30, crosstalk=0.1, decoherence="local")
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    runs = quiet.replace(offset=Pair(2**0.5 / 3 * nodes[:, None], 2**0.5 / 5 * nodes))
    mean = np.einsum("a,b,ab...", weights, weights, dqd.propagator(runs, steps, rwa=rwa))
    noisy = quiet.replace(T2_star=Pair(3, [5, 5]))
    assert_close(dqd.propagator(noisy, steps, rwa=rwa), [mean / (2 * np.pi)] * 2, 1e-7)


@pytest.mark.parametrize("method", ["analytic", "mesolve"])
def test_free_z_cannot_undo_noise(method):
    device = dqd.Device(rabi=1, T2_star=Pair(2, 3), offset=Pair(1, -2), decoherence="local")
    process = np.prod((1 + np.exp(-((1.5 / np.array([2, 3])) ** 2))) / 2)
    found = dqd.gate_fidelity(device, Wait(1.5), "identity", free_z=True, method=method)
    assert_close(found, (4 * process + 1) / 5, 1e-7)


def test_randomized_benchmarking_measures_the_fidelity(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: None)
    examples = Path(__file__).parents[2] / "examples"
    with pyplot.rc_context():
        found = runpy.run_path(examples / "4_gates_and_noise/13_randomized_benchmarking.py")
    assert abs(found["measured"] - found["expected"]) < 3 * found["uncertainty"] < 2e-4


def test_a_batch_becomes_nested_lists():
    channels = dqd.propagator(dqd.Device(rabi=1, T2=[[1], [2]]), Wait([1, 2, 3]))
    nested = dqd.as_qobj(channels)
    assert [len(row) for row in nested] == [3, 3]
    assert nested[1][2].dims == [SPINS, SPINS]
    assert_close(nested[1][2].full(), channels[1, 2], 0)


@pytest.mark.parametrize("how", METHODS, ids=method_id)
@pytest.mark.parametrize("released", [False, True])
def test_events(how, released):
    rng = np.random.default_rng(5)
    device, state = random_device(rng), [random_state(rng), random_state(rng)]
    steps = [Pulse("left", angle=1, exchange=0.4)] + [dqd.Release()] * released
    p, rho = (read(device, steps, state, rwa=how["rwa"]) for read in (dqd.outcomes, dqd.spin_state))
    sums = {"ud": [1], "↓↑": [2], "d*": [2, 3], "*↓": [1, 3], "even": [0, 3], "odd": [1, 2]}
    expected = {event: p[:, among].sum(axis=-1) for event, among in sums.items()} | {"**": 1}
    for event, code in {"phi+": "00", "phi-": "01", "psi+": "10", "psi-": "11"}.items():
        expected[event] = qutip.expect(qutip.bell_state(code).proj(), dqd.as_qobj(rho))
    for event, value in expected.items():
        assert_close(dqd.probability(device, steps, event, state, **how), value, 1e-8)


def test_a_map_of_events_equals_its_outcomes():
    theta = np.linspace(0, 3, 400)
    device, steps = dqd.presets.gaas_turnstile(), dqd.turnstile(theta[:, None], 2 * theta)
    assert_close(dqd.probability(device, steps, "du"), dqd.outcomes(device, steps)[..., 2], 1e-14)
    assert type(dqd.probability(device, [], "du")) is float


MAP = [Wait(np.linspace(0, 1, 250)[:, None], exchange=1), Wait(np.linspace(0, 1, 200))]
LARGE_MAP = [Wait(np.linspace(0, 1, 2500)[:, None], exchange=1), MAP[1]]


@pytest.mark.parametrize(
    "call",
    [
        lambda device: dqd.gate_fidelity(device, MAP, "cz", free_z=True),
        lambda device: dqd.gate_fidelity(device, MAP[0], unitaries(200)),
        lambda device: dqd.probability(device, LARGE_MAP, "singlet"),
        lambda device: dqd.probability(device, LARGE_MAP, "d*"),
    ],
    ids=["propagators", "gates", "states", "outcomes"],
)
def test_only_the_result_grows_with_the_batch(call):
    with dqd.limits(threads=1, memory=5e6):
        tracemalloc.start()
        call(dqd.Device(rabi=1, T2=3))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    # The propagators, or the states, would take over 100 MB.
    assert peak < 30e6


def test_propagators_that_do_not_fit_are_refused():
    with dqd.limits(memory=5e6), pytest.raises(MemoryError, match=r"propagator.*205 MB"):
        dqd.propagator(IDEAL, MAP)


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, qutip.Qobj])
def test_a_matrix_that_is_not_finite_is_refused_in_any_form(form):
    with pytest.raises(ValueError, match="array must be finite"):
        dqd.as_qobj(form(np.diag([1, np.inf, 1, 1])))
    with pytest.raises(TypeError, match="rectangular"):
        dqd.as_qobj([form(np.eye(4)), form(np.eye(2))])
