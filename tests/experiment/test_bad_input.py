"""Every refusal names the argument, and says what came and what is allowed."""

import numpy as np
import pytest
import qutip

import qutip_dqd as dqd
from qutip_dqd import Device, Measure, Operation, Pair, Pulse, Release, Rotation, Simultaneous, Wait

DEVICE = Device(rabi=1, larmor=20, tunnel_rate=1, exit_rate=2)
STEPS = dqd.turnstile(1, 2)
FIELDS = [name for name in Device.__dataclass_fields__ if name not in ("decoherence", "noise")]
NOT_NUMBERS = [np.nan, 1j, "1", True, [1, np.nan], [], [[1], [1, 1]], {1}, np.ma.masked_all(2)]


def refused(*words):
    return pytest.raises((ValueError, TypeError), match="(?s)" + ".*".join(words))


@pytest.mark.parametrize("name", FIELDS)
def test_device_fields(name):
    too_low = {"offset": -np.inf, "residual_exchange": -np.inf, "polarization": -1.5}
    for value in [*NOT_NUMBERS, too_low.get(name, -0.5)]:
        for given in (value, Pair(0.5, value)):
            with refused(name, "number|time"):
                Device(**{"rabi": 1, name: given})


@pytest.mark.parametrize(
    "name", ["angle", "duration", "phase", "detuning", "amplitude", "exchange"]
)
def test_step_fields(name):
    for value in [*NOT_NUMBERS, np.inf, Pair(1, 2)]:
        with refused(name, "number"):
            Pulse("left", **({} if name == "angle" else {"duration": 1}) | {name: value})


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("angle", lambda x: Rotation("left", x)),
        ("axis", lambda x: Rotation("left", 1, axis=x)),
        ("error_0", lambda x: Measure("left", error_0=x)),
        ("error_1", lambda x: Measure("parity", error_1=x)),
        ("exchange", lambda x: Wait(1, exchange=x)),
        ("envelope", lambda x: Wait(1, exchange=1, envelope=[x, x])),
        ("wait", lambda x: dqd.cpmg("left", x, 2)),
        ("phase", lambda x: dqd.cpmg("left", 1, 2, phase=x, ideal=True)),
        ("pulses", lambda x: dqd.cpmg("left", 1, x)),
        ("beta", dqd.drag),
        ("sweep", dqd.chirp),
    ],
)
def test_the_numbers_of_other_steps_and_shapes(name, make):
    for value in [*NOT_NUMBERS, np.inf, Pair(1, 2)]:
        with refused(name):
            make(value)


def test_no_flips_may_be_written_as_none():
    assert Device(rabi=1, T1=None, T1_channel=None) == Device(rabi=1)
    assert Device(rabi=1, T1=Pair(None, 3)) == Device(rabi=1, T1=Pair(np.inf, 3))


def test_likely_slips_warn():
    with pytest.warns(UserWarning, match="three phases, not as a vector"):
        Rotation("left", 1, axis=(0, 0, 1))
    with pytest.warns(UserWarning, match="multiplies its exchange.*exchange=1"):
        Wait(1, envelope=[3, 4])


@pytest.mark.filterwarnings("error")
def test_their_neighbours_do_not():
    assert Rotation("left", 1, axis=[0, 1, 2]).axis.shape == (3,)
    assert Wait(1, exchange=0.0, envelope=[3, 4]).replace(duration=2).exchange == 0


def fidelity(gate, steps=STEPS, **keywords):
    return dqd.gate_fidelity(DEVICE, steps, gate, **keywords)


def solve(device=DEVICE, steps=STEPS, tlist=(0, 1), **keywords):
    return dqd.solve(device, steps, tlist, **keywords)


def records(results):
    return dqd.records(DEVICE, [Measure("left")] * 2, results=results)


#: Transposing keeps a state positive, but not a state that is entangled with something else.
TRANSPOSE = np.eye(16).reshape(4, 4, 16).swapaxes(0, 1).reshape(16, 16)
CASES = [
    (lambda: Device(rabi=1, exchange=1), r"exchange|Wait\("),
    (lambda: Device(rabi=1, temperature=1), "temperature|from_si"),
    (lambda: DEVICE.replace(tunnel_coupling=1), "tunnel_coupling|DoubleDot"),
    (lambda: solve(steps=type("QubitCircuit", (), {})()), r"steps|QubitCircuit|circuit\(device"),
    (lambda: solve(steps="OPENQASM 2.0;"), r"steps|circuit\(device"),
    (lambda: solve(steps=[qutip.gates.cnot()]), r"steps\[0\]|Operation\(channel"),
    (lambda: Measure("both"), "what|'parity'|'both'"),
    (lambda: Measure("left", error_0=1.5), "error_0|0 to 1|1.5"),
    (lambda: Measure("left", then=Pulse("left", angle=1)), "then|Rotation|Pulse"),
    (lambda: Measure("left", then=[Measure("left")]), "then|no Measure"),
    (lambda: Measure("left", error_0=[0, 1], then=Rotation("left", [1, 2, 3])), "error_0|then"),
    (lambda: dqd.Reset("left", "up"), "state|'u'|'up'"),
    (lambda: dqd.Reset("parity"), "target|'both'|'parity'"),
    (lambda: Simultaneous(Measure("left")), r"steps\[0\]|Measure"),
    (lambda: Operation("cz"), "channel|unitary|'cz'"),
    (lambda: Operation([]), "channel|shape"),
    (lambda: Operation([np.eye(4), np.eye(2)]), "channel|Kraus"),
    (lambda: Operation(qutip.sigmax()), r"channel|\(2, 2\)|tensor"),
    (lambda: Operation([np.eye(16)] * 2), "channel|never a batch"),
    (lambda: Operation(np.full((4, 4), np.nan)), "channel|finite"),
    (lambda: Operation(np.diag([1, 0, 0, 1])), "channel|keep the trace|records"),
    (lambda: Operation([np.eye(4)] * 2), "channel|keep the trace"),
    (lambda: Operation(np.zeros((16, 16))), "channel|keep the trace"),
    (lambda: Operation(TRANSPOSE), "channel|completely positive"),
    (lambda: records([[0, 1, 0]]), r"results|\(K, 2\)|\(1, 3\)"),
    (lambda: records([[0, 2]]), "results|0 or 1|2"),
    (lambda: records([[0, 0.5]]), "results|0 or 1|0.5"),
    (lambda: records(["01"]), "results|0 or 1|'01'"),
    (lambda: records([[0, 1], [0]]), "results|rectangular"),
    (lambda: dqd.probability(DEVICE, STEPS, [1, 1, 0, 0]), "event|norm 1"),
    (lambda: dqd.probability(DEVICE, STEPS, -np.eye(4)), "event|projector|-1"),
    (lambda: dqd.probability(DEVICE, STEPS, qutip.basis(2, 0)), "event|dims"),
    (lambda: dqd.probability(DEVICE, STEPS, "singlet", frame="Lab"), "frame|'lab'|'Lab'"),
    (lambda: dqd.probability(Device(rabi=1), [], "singlet", frame="lab"), "frame='lab'|larmor"),
    (lambda: Device(rabi=(1, 2)), r"rabi|Pair\(1, 2\)|\[1, 2\]"),
    (lambda: Device(rabi=None), "rabi|None"),
    (lambda: Device(rabi=1, crosstalk=1.5), "crosstalk|0 to 1|1.5"),
    (lambda: Device(rabi=1, larmor=Pair(1, None)), "larmor.right|None"),
    (lambda: Device(rabi=1, decoherence="locl"), "decoherence|'uniform'|'locl'|mean 'local'"),
    (lambda: Device(rabi=[1, 2], T1=Pair([1, 2, 3], 1)), r"rabi \(2,\)|T1.left \(3,\)"),
    (lambda: Device(rabi=1, T1=10, T2=6), "T2|= 5 |got 6|T2=None|'local'"),
    (lambda: Device(rabi=1, T1=10, T2=[1, 21], decoherence="local"), "T2|= 20 |got 21"),
    (lambda: Device(rabi=1, T1=10, T2=np.inf), "T2|= 5 |got inf"),
    (lambda: Device(rabi=1, T1=10, T2_channel=11), "T2_channel|= 10 |got 11"),
    (lambda: Device(rabi=1, T2=Pair(1, 2)), "T2|both sides|Pair|'local'"),
    (lambda: DEVICE.replace(t2=1), "'T2'|'t2'"),
    (lambda: Device(rabi=1, T2star=1), "'T2star'|mean 'T2_star'"),
    (lambda: Pulse("left", 3.1), "3.1|angle=|duration="),
    (lambda: Pulse("left", angle=1, envelope=dqd.gaussian), "envelope|brackets"),
    (lambda: Pulse("left", angle=1, envelope="gaussian"), "envelope|function|'gaussian'"),
    (lambda: Device.from_si(g_factor=0, B_z=1, B_x=1), "g_factor|0"),
    (lambda: Device.from_si(g_factor=2, B_z=1, B_x=1, temperature=-1), "temperature|-1"),
    (lambda: Device.from_si(g_factor=2, B_z=1, B_x=1, rabi=1), "rabi|B_x|replace"),
    (lambda: Device.from_si(g_factor=[1, 2], B_z=[1, 2, 3], B_x=1), "g_factor|B_z"),
    (lambda: Pulse("lft", angle=1), "target|'both'|'lft'"),
    (lambda: Pulse("left"), "angle|duration|neither"),
    (lambda: Pulse("left", angle=1, duration=1), "angle|duration|both"),
    (lambda: Pulse("left", angle=1, amplitude=0), "amplitude|> 0|duration"),
    (lambda: Pulse("left", angle=1, envelope=[1, -1]), "envelope|> 0"),
    (lambda: Pulse("left", angle=1, envelope=[[1, 1]]), "envelope|one-dimensional"),
    (lambda: Pulse("left", angle=1, envelope=lambda x: 1j), "envelope|real"),
    (lambda: Pulse("left", angle=1, envelope=lambda t, args: 1), "envelope|one number"),
    (lambda: Wait(-1), "duration|≥ 0|-1"),
    (lambda: Wait(None), "duration|None"),
    (lambda: Pulse("left", duration=1, envelope=[1, np.nan * 1j]), "envelope|complex|nan"),
    (lambda: Pulse("left", angle=1, envelope=[1j, 2j]), "envelope's real part|> 0|duration"),
    (lambda: Wait(1, exchange=1, envelope=lambda x: 1j), "envelope|real|1j"),
    (lambda: Rotation("lft", 1), "target|'lft'"),
    (lambda: Rotation("left", 1, axis="X"), "axis|phase|'z'|'X'"),
    (lambda: Rotation("left", 1, "x"), "'x'|axis="),
    (lambda: Rotation("left", [1, 2], axis=[1, 2, 3]), r"angle \(2,\)|axis \(3,\)"),
    (lambda: Simultaneous(), "at least one"),
    (lambda: Simultaneous([Wait(1)]), r"steps\[0\]|unpack"),
    (lambda: Simultaneous(Wait(1), Rotation("left", 1)), r"steps\[1\]|Pulse|Wait|Rotation"),
    (lambda: Simultaneous(Release()), r"steps\[0\]|Release"),
    (lambda: Simultaneous(Wait([1, 2]), Wait([1, 2, 3])), r"steps\[1\].duration \(3,\)"),
    (lambda: Simultaneous(Wait(1)).replace(steps=None), "steps|list|None"),
    (lambda: Simultaneous(Wait(1)).replace(duration=2), "'steps'|'duration'"),
    (lambda: dqd.cpmg("left", 1, [1, 2]), "pulses|whole"),
    (lambda: dqd.cpmg("left", 1, -1), "pulses|≥ 0|-1"),
    (lambda: dqd.cpmg("left", 1, 2, duration=1), "duration=|amplitude"),
    (lambda: dqd.ramsey("left", 1, ideal=1), "ideal|True or False"),
    (lambda: dqd.ramsey("left", 1, ideal=True, detuning=1), "ideal|detuning|offset"),
    (lambda: dqd.drag([1, 2]), "beta|single"),
    (lambda: dqd.drag(1, 0), "sigma|0.005"),
    (lambda: dqd.chirp(1e4, samples=1024), "samples|5000|1024"),
    (lambda: dqd.chirp(1, edge=0.7), "edge|0.5|0.7"),
    (lambda: dqd.probability(DEVICE, STEPS, "up"), "event|'even'|'singlet'|'up'"),
    (lambda: dqd.probability(DEVICE, STEPS, ["ud"]), "event|one of"),
    (lambda: dqd.propagator(DEVICE, STEPS, method="floquet"), "'floquet'|rwa=False"),
    (lambda: fidelity("CZ"), "gate|unitary|'cz'|'CZ'"),
    (lambda: fidelity(None), "gate|Qobj|None"),
    (lambda: fidelity(qutip.sigmax()), r"gate|\(2, 2\)|qubit="),
    (lambda: fidelity(np.ones((4, 4))), "gate|unitary"),
    (lambda: fidelity(np.full((4, 4), np.inf)), "gate|finite"),
    (lambda: fidelity([np.eye(4), np.eye(2)]), "gate|rectangular"),
    (lambda: fidelity([np.eye(4)] * 3, Wait([1, 2])), r"experiment \(2,\)|gate \(3,\)"),
    (lambda: fidelity("cz", free_z="yes"), "free_z|True or False"),
    (lambda: dqd.as_qobj(np.ones(4)), r"array|16, 16|\(4,\)"),
    (lambda: dqd.as_qobj("ud"), "array|numbers|'ud'"),
    (lambda: dqd.turnstile(1, "x"), "theta_right|'x'"),
    (lambda: dqd.hahn_echo("left", -1), "wait|-1"),
    (lambda: dqd.gaussian(0), "sigma|0.005"),
    (lambda: dqd.cosine_edges(samples=2.5), "samples|whole|2.5"),
    (lambda: solve(device="device"), "device|Device"),
    (lambda: solve(steps=[Release(), Wait(1)]), r"Release|last|steps\[1\]"),
    (lambda: solve(steps=[Release]), r"steps\[0\]|Release\(\)"),
    (lambda: solve(steps="left"), "steps|list"),
    (lambda: solve(Device(rabi=1)), "Release|tunnel_rate=None|exit_rate=None"),
    (lambda: solve(Device(rabi=1), [], rwa=False), "rwa=False|larmor"),
    (lambda: solve(Device(rabi=1), [], frame="lab"), "frame='lab'|larmor"),
    (lambda: solve(DEVICE.replace(rabi=Pair(1, 0))), r"rabi|steps\[1\]|duration"),
    (lambda: solve(DEVICE.replace(T1=[1, 2, 3]), dqd.turnstile([1, 2], 1)), r"T1|steps\[0\].angle"),
    (lambda: solve(steps=[Pulse("left", angle=1, detuning=-20)], rwa=False), "detuning|carrier"),
    (lambda: solve(method="analytical"), "method|'mesolve'|'analytical'"),
    (lambda: solve(method="analytic", rwa=False), "'analytic'|'floquet'|'mesolve'"),
    (lambda: solve(method="floquet"), "'floquet'|rwa=False|'analytic'"),
    (lambda: solve(DEVICE.replace(T2=1e-9), rwa=False, method="floquet"), "limit|'mesolve'"),
    (lambda: solve(rwa="no"), "rwa|True or False|'no'"),
    (lambda: solve(frame="rot"), "frame|'lab'|'rot'"),
    (lambda: solve(options={"atoll": 1}), "options|'atoll'|mean 'atol'"),
    (lambda: solve(options={"atol": 0}), "atol|> 0"),
    (lambda: solve(options={"method": "vern"}), "method|'vern9'|'vern'"),
    (lambda: solve(options={"progress_bar": "txt"}), "progress_bar|'text'|'txt'"),
    (lambda: solve(options=[]), "options|dict"),
    (lambda: solve(e_ops=[qutip.sigmaz()]), r"e_ops\[0\]|\[2, 2\]"),
    (lambda: solve(e_ops={"a": np.eye(4)}), r"e_ops\['a'\]|Qobj"),
    (lambda: solve(state=np.eye(4) / 2), "state|trace 1|2"),
    (lambda: solve(state=[1, 1, 0, 0]), "state|norm 1"),
    (lambda: solve(state=np.eye(4) / 4 + np.eye(4, k=1)), "state|Hermitian"),
    (lambda: solve(state=np.diag([1.5, -0.5, 0, 0])), "state|positive|-0.5"),
    (lambda: solve(state=np.eye(3) / 3), r"state|\(3, 3\)"),
    (lambda: solve(state=[np.nan, 0, 0, 0]), "state|finite"),
    (lambda: solve(state=dqd.basis_state(1)), "state|dims"),
    (lambda: solve(state="up"), "state|'singlet'|'up'"),
    (lambda: solve().population(0), "which|1 to 36|0"),
    (lambda: solve().population("XuYd"), "which|'XuYd'"),
    (lambda: solve(DEVICE.replace(T1=[1, 2])).states, r"states|result\[0\]"),
    (lambda: dqd.build(DEVICE.replace(T1=[1, 2]), STEPS), r"build|\(2,\)"),
    (lambda: dqd.build(DEVICE.replace(T2_star=1), STEPS), "T2_star|offset"),
    (lambda: dqd.time_grid(DEVICE, STEPS, 0), "points|≥ 1"),
    (lambda: dqd.compare(Device(rabi=1), [], [0]), "larmor"),
    (lambda: dqd.chsh(DEVICE, left=(0, 1, 2)), "left|two angles"),
    (lambda: dqd.chsh(DEVICE, right=(0, np.nan)), r"right\[1\]|nan"),
    (lambda: dqd.chsh_from_counts(np.ones(4)), r"counts|\(4,\)"),
    (lambda: dqd.chsh_from_counts(np.full((4, 4), 0.25)), "counts|whole|0.25"),
    (lambda: dqd.chsh_from_counts(np.zeros((4, 4))), "counts|one shot"),
    (lambda: dqd.concurrence(np.eye(4)), "spins|trace"),
    (lambda: dqd.sample(DEVICE, STEPS, 0), "shots|≥ 1|0"),
    (lambda: dqd.sample(DEVICE, STEPS, 1, seed=-1), "seed|-1"),
    (lambda: dqd.sample(DEVICE.replace(exit_rate=0), STEPS, 1), "exit_rate|> 0"),
    (lambda: dqd.mean_detection_time(Device(rabi=1)), "tunnel_rate"),
    (lambda: dqd.limits(threads=0).__enter__(), "threads|≥ 1"),
]


@pytest.mark.parametrize(("call", "words"), CASES, ids=[words for _, words in CASES])
def test_refusals(call, words):
    with refused(*words.split("|")):
        call()


@pytest.mark.parametrize("method", ["analytic", "mesolve"])
@pytest.mark.parametrize("tlist", [[], [-1], [0, np.nan], [np.inf], [[0, 1]], 1.0, "1", [1j], None])
def test_tlist(tlist, method):
    with pytest.raises(ValueError, match="tlist"):
        solve(tlist=tlist, method=method)


@pytest.mark.parametrize("T1", [0.1, 1 / 3, 7e-4, 1e15])
def test_a_t2_on_its_bound_is_allowed(T1):
    for fields, rate in (({"T2": T1 / 2}, 2), ({"T2": 2 * T1, "decoherence": "local"}, 1)):
        result = dqd.solve(Device(rabi=1, T1=T1, **fields), [], [T1], method="mesolve")
        assert result.spins[0, 1, 2] == pytest.approx(-np.exp(-rate) / 2)


def test_a_bad_environment_variable_is_named(monkeypatch):
    monkeypatch.setenv("QUTIP_DQD_MEMORY", "lots")
    with refused("QUTIP_DQD_MEMORY", "'lots'"):
        solve()
