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
    assert np.array_equal(saved["shots"].counts.sum(axis=-1), [5, 5])


def test_new_pickles_name_public_paths_only():
    things = sample()
    device, steps = dqd.Device(rabi=1, larmor=9), things["values"][-2:]
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps([things, dqd.build(device, steps), dqd.outcomes]))).load()
    assert {name for name in modules if "dqd" in name} == {"qutip_dqd", "qutip_dqd.stored"}


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="newer qutip-dqd"):
        dqd.Release().__setstate__({"format": FORMAT + 1, "fields": {}})


if __name__ == "__main__":
    with open(STORED / f"format{FORMAT}.pickle", "xb") as file:
        pickle.dump(sample(), file, protocol=4)
