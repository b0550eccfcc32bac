"""Long trains of gates, against a hand-written loop that takes one expm for each distinct gate."""

from functools import partial, reduce

import numpy as np
import qutip
import scipy.linalg

import qutip_dqd as dqd

from . import four_levels as plain
from .timing import error, race, row

T1, T2, CROSSTALK = 5e5, 5e4, 0.05
#: Side, angle and phase. No two differ in their phase alone.
GATES = [(k % 2, np.pi * (1 + k // 2) / 8, k * np.pi / 4) for k in range(16)]
ORDER = np.random.default_rng(0).integers(len(GATES), size=3000).tolist()

_SPINS = [[s & plain.ONE, plain.ONE & s] for s in plain.PAULIS[1:3]]
_ABOUT = plain.real_table(
    qutip.liouvillian(axis[k] + CROSSTALK * axis[1 - k]) / 2 for axis in _SPINS for k in (0, 1)
).reshape(2, 2, 16, 16)
_DECAY = plain.real_table([qutip.liouvillian(None, plain.collapse_operators(T1, T2))])


def by_hand(samples, expm=scipy.linalg.expm):
    propagators = []
    for side, angle, phase in GATES:
        drive = np.cos(phase) * _ABOUT[0, side] + np.sin(phase) * _ABOUT[1, side]
        generators = samples[:, None, None] * drive + _DECAY.reshape(16, 16)
        propagators.append(reduce(np.matmul, expm(generators * (angle / samples.sum()))[::-1]))
    state = plain.components(plain.SINGLET)
    for gate in ORDER:
        state = propagators[gate] @ state
    return plain.populations(state)


def _ours(envelope, rwa=True):
    """The gates are made once, as the hand loop's tables are."""
    gates = [
        dqd.Pulse(("left", "right")[side], angle=angle, phase=phase, envelope=envelope)
        for side, angle, phase in GATES
    ]
    device = dqd.Device(rabi=1.0, larmor=200.3, T1=T1, T2=T2, crosstalk=CROSSTALK)
    return partial(dqd.outcomes, device, [gates[gate] for gate in ORDER], rwa=rwa)


def random_gates():
    for envelope, name in ((None, "square"), (dqd.gaussian(samples=40), "of 40 samples")):
        samples = np.ones(1) if envelope is None else envelope
        reference = by_hand(samples, plain.long_expm)
        ours, theirs = (
            (run.seconds, error(run.value, reference))
            for run in race(_ours(envelope), partial(by_hand, samples))
        )
        row(
            f"3,000 gates of 16 kinds, {name}",
            "a loop over 16 propagators",
            theirs,
            ours,
            at_most=2,
        )
    full, rwa = race(_ours(None, rwa=False), _ours(None))
    row(
        "The square ones without the RWA", "ours with it", (rwa.seconds, None), (full.seconds, None)
    )
