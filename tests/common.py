"""Test systems and comparisons that several test files use."""

import json
from pathlib import Path

import numpy as np

import qutip_dqd as dqd

#: Every method with each setting of the RWA that it takes.
METHODS = [
    {"method": "analytic", "rwa": True},
    {"method": "floquet", "rwa": False},
    {"method": "mesolve", "rwa": True},
    {"method": "mesolve", "rwa": False},
]


def method_id(how):
    return how["method"] + ("-rwa" if how["rwa"] else "-full")


def assert_close(actual, expected, tolerance):
    """Hold every entry to an absolute tolerance. NaN fails."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def one_sided(side, value, other):
    """Return the pair that has `value` on one side and `other` on the other."""
    return dqd.Pair(value, other) if side == "left" else dqd.Pair(other, value)


def _decode(item):
    if item.keys() == {"left", "right"}:
        return dqd.Pair(**item)
    if item.keys() == {"re", "im"}:
        return np.array(item["re"]) + 1j * np.array(item["im"])
    if item.get("kind") == "Simultaneous":
        return dqd.Simultaneous(*item["steps"])
    if "kind" in item:
        return getattr(dqd, item.pop("kind"))(**item)
    return dqd.Device(**item) if "rabi" in item else item


def reference_cases():
    """Twelve cases from an independent element-wise solution, good to 1e-11."""
    text = (Path(__file__).parent / "cases.json").read_text(encoding="utf-8")
    return json.loads(text, object_hook=_decode)["cases"]


def driven_cases():
    """Cases with every kind of step, from an independent solution good to 1e-9.

    Those that have a ``noise`` are exact means under Lorentzian noise, from Kubo's hierarchy.
    """
    text = (Path(__file__).parent / "driven.json").read_text(encoding="utf-8")
    return json.loads(text, object_hook=_decode)


def random_state(rng, rank=None):
    size = (4, rank or rng.integers(1, 5))
    root = rng.normal(size=size) + 1j * rng.normal(size=size)
    return root @ root.conj().T / np.linalg.norm(root) ** 2


def random_device(rng, **fixed):
    def sides(low, high):
        pair = rng.uniform(low, high, 2)
        return dqd.Pair(*pair) if rng.random() < 0.7 else pair[0]

    local = fixed.get("decoherence", rng.choice(["uniform", "local"])) == "local"

    def coherence_time(low, high):
        if rng.random() < 0.25:
            return None
        return sides(low, high) if local else rng.uniform(low, high)

    fields = {
        "rabi": sides(0.5, 2),
        "larmor": sides(8, 12),
        "crosstalk": sides(0, 0.4),
        "offset": sides(-0.5, 0.5),
        "T1": sides(20, 50),
        "T2": coherence_time(3, 10),
        "T1_channel": sides(8, 20),
        "T2_channel": coherence_time(1, 4),
        "polarization": sides(0, 1),
        "tunnel_rate": sides(0.3, 2),
        "exit_rate": sides(0.3, 2),
        "travel_time": sides(0, 1),
        "readout_error_up": sides(0, 0.1),
        "readout_error_down": sides(0, 0.2),
        "decoherence": "local" if local else "uniform",
    }
    return dqd.Device(**fields | fixed)


def random_steps(rng):
    steps = []
    for _ in range(rng.integers(1, 5)):
        exchange = rng.uniform(0, 2) * (rng.random() < 0.4)
        if rng.random() < 0.3:
            steps.append(dqd.Wait(rng.uniform(0, 2), exchange=exchange))
            continue
        length = {"angle": rng.uniform(-4, 4)} if rng.random() < 0.5 else {"duration": rng.random()}
        steps.append(
            dqd.Pulse(
                str(rng.choice(["left", "right", "both"])),
                phase=rng.uniform(0, 7),
                detuning=rng.uniform(-0.5, 0.5),
                amplitude=rng.uniform(0.5, 1.5),
                exchange=exchange,
                envelope=rng.uniform(0.2, 1, 3) if rng.random() < 0.3 else None,
                **length,
            )
        )
    return steps + [dqd.Release()] * (rng.random() < 0.75)


def random_experiment(seed, **fixed):
    """Return a device, steps, output times in no order, and a state."""
    rng = np.random.default_rng(seed)
    device, steps = random_device(rng, **fixed), random_steps(rng)
    end = dqd.esr_time(device, steps)
    tlist = np.concatenate([rng.uniform(0, end, 4), end + rng.uniform(0, 3, 4), [end]])
    return device, steps, rng.permutation(tlist), random_state(rng)


def random_control(rng, two_carriers=True):
    """Return one step of each kind that laboratory control adds, in no order."""

    def pulse(target, **given):
        samples = rng.uniform(0.3, 1, 3) + 1j * rng.uniform(-0.5, 0.5, 3)
        length = {"angle": rng.uniform(-3, 3)} if rng.random() < 0.5 else {"duration": rng.random()}
        numbers = {"phase": rng.uniform(0, 7), "detuning": rng.uniform(-0.5, 0.5)} | given
        envelope = samples if rng.random() < 0.7 else None
        return dqd.Pulse(target, envelope=envelope, **length, **numbers)

    ramp = dqd.Wait(rng.uniform(0.5, 2), exchange=rng.uniform(-2, 2), envelope=rng.random(4))
    second = pulse("right") if two_carriers else pulse("left", detuning=0.2)
    together = [pulse("left", detuning=0.2), second, ramp][: rng.integers(2, 4)]
    axes = ["x", "y", "z", rng.uniform(0, 7)]
    steps = [pulse("both", exchange=0.3 * rng.integers(2)), ramp, dqd.Simultaneous(*together)]
    steps += [dqd.Wait(rng.random())]
    steps += [
        dqd.Rotation(target, rng.uniform(-4, 4), axis=axes[rng.integers(4)])
        for target in ("left", "right", "both")
    ]
    return [steps[i] for i in rng.permutation(len(steps))]
