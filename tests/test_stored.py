"""What any release saved still opens, whole. Run this file to add the current format's sample."""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import qutip
from common import assert_close

import qutip_dqd as dqd
from qutip_dqd._support.values import FORMAT

STORED = Path(__file__).parent / "stored"


def sample():
    device = dqd.Device(rabi=dqd.Pair(1, [1, 2]), larmor=9, T2=9, tunnel_rate=2, exit_rate=3)
    steps = [dqd.Pulse("left", angle=1, envelope=[1, 2]), dqd.Wait(1, exchange=2), dqd.Release()]
    shapes = dqd.gaussian(samples=None), dqd.cosine_edges(samples=None)
    return {
        "values": [device, *steps, *[dqd.Pulse("both", angle=1, envelope=f) for f in shapes]],
        "result": dqd.solve(device, steps, [3, 1], e_ops={"xx": qutip.sigmax() & qutip.sigmax()}),
        "comparison": dqd.compare(device.replace(rabi=1), steps, [3]),
        "shots": dqd.sample(device, steps, 5, seed=1),
    }


def added_in_format_2():
    spectra = dqd.spectra
    offset = spectra.PowerLaw(0.01, low=1e-3) + spectra.Static([0.1, 0.2])
    noise = dqd.Noise(
        offset=dqd.Pair(offset, spectra.Tabulated([0.1, 1], [0.02, 0.01])),
        exchange=spectra.Lorentzian(0.01, 2),
        correlation=0.5,
        seed=3,
    )
    device = dqd.Device(rabi=1, larmor=dqd.Pair(9, 11), noise=noise)
    ramp = dqd.Wait(1, exchange=2, envelope=[1, 0.5])
    steps = [
        dqd.Rotation("left", 1, axis=0.3),
        dqd.Simultaneous(dqd.Pulse("right", angle=1, envelope=[1, 1 + 1j]), ramp),
    ]
    shapes = dqd.drag(0.1, samples=None), dqd.chirp(9, samples=None)
    return {
        "control": [device, *steps, *[dqd.Pulse("left", duration=1, envelope=f) for f in shapes]],
        "noisy result": dqd.solve(device, steps, [2], options={"atol": 1e-9}),
    }


def added_in_format_3():
    device = dqd.Device(rabi=1, larmor=dqd.Pair(9, 11))
    flips = dqd.Operation([0.6 * np.eye(4), 0.8j * np.eye(4)[[1, 2, 3, 0]]])
    feedback = [dqd.Reset("left", "d"), dqd.Rotation("right", 1)]
    steps = [flips, dqd.Wait(1), dqd.Measure("singlet", error_1=[0.1, 0.2], then=feedback)]
    dot = dqd.charge.DoubleDot(
        tunnel_coupling=[1, 2], transverse=dqd.Pair(0.1j, [0.2, 1j]), spin_orbit=[0.1, 0, 0.3]
    )
    pulse = dqd.Pulse("left", duration=2, envelope=[1, 0.5j])
    return {
        "optimized": dqd.Optimized([pulse], 0.01, np.array([0.3, 0.01]), True, "done"),
        "readout": [device, *steps, dot],
        "measured result": dqd.solve(device, steps, [2]),
        "measured shots": dqd.sample(device, [dqd.Reset("left", "d"), dqd.Measure("left")], 3),
    }


def added_in_format_4():
    device = dqd.Device(rabi=1, larmor=dqd.Pair(9, 11), residual_exchange=[0.1, 0.3])
    steps = [
        dqd.Pulse("left", angle=1, offset=dqd.Pair([0.2, 0.4], -0.1)),
        dqd.Wait(1, offset=0.5),
        dqd.Measure("left", bit=2),
    ]
    flipped = [dqd.Reset("right", "d"), dqd.Measure("right", bit=1)]
    return {
        "device terms": [device, *steps],
        "coupled result": dqd.solve(device, steps, [1.5, 4]),
        "named shots": dqd.sample(device, flipped, 3),
    }


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_saved_objects_open(version):
    saved, fresh = pickle.loads((STORED / f"format{version}.pickle").read_bytes()), sample()
    assert saved["values"] == fresh["values"]
    assert not saved["values"][0].rabi.right.flags.writeable
    assert_close(
        dqd.solve(saved["values"][0], saved["values"][1:4], [3, 1]).spins, fresh["result"].spins, 0
    )
    for name in ("times", "populations", "spins", "blocks", "expect", "esr_time"):
        assert_close(getattr(saved["result"][1], name), getattr(fresh["result"][1], name), 1e-12)
    assert repr(saved["result"]) == repr(fresh["result"])
    assert saved["comparison"].rwa_error == pytest.approx(fresh["comparison"].rwa_error)
    for name, result in saved["comparison"].results.items():
        assert_close(result.blocks, fresh["comparison"].results[name].blocks, 1e-8)
    assert saved["shots"].arrival_times.shape == (2, 5, 2)
    assert saved["shots"].records.shape == (2, 5, 0)
    assert np.array_equal(saved["shots"].counts.sum(axis=-1), [5, 5])


def test_format_1_gets_the_defaults_of_later_fields():
    saved = pickle.loads((STORED / "format1.pickle").read_bytes())
    device, _, wait, *_ = saved["values"]
    assert (device.noise, wait.envelope) == (None, None)
    assert (device.residual_exchange, wait.offset) == (0, 0)
    assert list(saved["result"].e_ops) == ["xx"]
    assert device.replace(T2=5).left.T2 == 5
    assert pickle.loads(pickle.dumps(saved["values"])) == saved["values"]


@pytest.mark.parametrize("version", range(2, FORMAT + 1))
def test_what_format_2_added_opens(version):
    saved = pickle.loads((STORED / f"format{version}.pickle").read_bytes())
    fresh = added_in_format_2()
    assert saved["control"] == fresh["control"]
    old, new = saved["noisy result"], fresh["noisy result"]
    assert old.options["atol"] == 1e-9
    assert 0 < old.stats["standard error"] < 1e-3
    # Both are means over noise, each within 2e-3 of the exact one.
    assert_close(old.populations, new.populations, 4e-3)
    assert_close(old.spins, new.spins, 4e-3)


@pytest.mark.parametrize("version", range(3, FORMAT + 1))
def test_what_format_3_added_opens(version):
    saved = pickle.loads((STORED / f"format{version}.pickle").read_bytes())
    fresh = added_in_format_3()
    assert saved["readout"] == fresh["readout"]
    assert_close(saved["readout"][-1].levels(1), fresh["readout"][-1].levels(1), 0)
    assert_close(saved["measured result"].spins, fresh["measured result"].spins, 1e-12)
    assert saved["optimized"].steps == fresh["optimized"].steps
    assert saved["optimized"].history.tolist() == [0.3, 0.01]
    assert repr(saved["optimized"]) == repr(fresh["optimized"])
    assert saved["measured shots"].records.tolist() == [[1]] * 3
    assert saved["measured shots"].get_counts() == {"1": 3}
    assert saved["readout"][3].bit is None


@pytest.mark.parametrize("version", range(4, FORMAT + 1))
def test_what_format_4_added_opens(version):
    saved = pickle.loads((STORED / f"format{version}.pickle").read_bytes())
    fresh = added_in_format_4()
    assert saved["device terms"] == fresh["device terms"]
    assert_close(saved["coupled result"].spins, fresh["coupled result"].spins, 1e-12)
    assert saved["named shots"].get_counts() == [{"10": 3}] * 2


def everything():
    return sample() | added_in_format_2() | added_in_format_3() | added_in_format_4()


def test_new_pickles_name_public_paths_only():
    things = everything()
    device, steps = dqd.Device(rabi=1, larmor=9), things["values"][-2:]
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps([things, dqd.build(device, steps), dqd.outcomes]))).load()
    ours = {name for name in modules if "dqd" in name}
    assert ours == {"qutip_dqd", "qutip_dqd.charge", "qutip_dqd.spectra", "qutip_dqd.stored"}


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="newer qutip-dqd"):
        dqd.Release().__setstate__({"format": FORMAT + 1, "fields": {}})


if __name__ == "__main__":
    with open(STORED / f"format{FORMAT}.pickle", "xb") as file:
        pickle.dump(everything(), file, protocol=4)
