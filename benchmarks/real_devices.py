"""Silicon devices: spins far apart, with a bath each, against batched scipy.linalg.expm."""

import numpy as np
import qutip
import scipy.linalg

import qutip_dqd as dqd

from . import four_levels as plain
from .timing import error, race, row

SAMPLE, GAP, LARMOR = 20, 650.0, 9200.0


def _on_each(operator):
    return [operator & plain.ONE, plain.ONE & operator]


DRIVE, FIELD = (
    plain.real_table(map(qutip.liouvillian, _on_each(s / 2))) for s in plain.PAULIS[1::2]
)
FLIP, DEPHASE = (
    plain.real_table(map(qutip.lindblad_dissipator, _on_each(s))).sum(axis=0)
    for s in (qutip.sigmap(), qutip.sigmaz())
)
(EXCHANGE,) = plain.real_table([qutip.liouvillian(sum(s & s for s in plain.PAULIS[1:]) / 4)])
TABLE = np.array([*DRIVE, *FIELD, EXCHANGE, FLIP, DEPHASE])


def by_expm(T1, T2, crosstalk, offset, exchange, expm=scipy.linalg.expm):
    """Return the populations (n, 4). Each pulse is solved in the frame of its own carrier."""
    state, one = plain.components(plain.SINGLET)[:, None], np.ones_like(T1)
    for k, angle in enumerate(plain.ANGLES):
        drives = [one, crosstalk][:: 1 - 2 * k]
        fields = [k * GAP - offset, (k - 1) * GAP - offset]
        weights = np.array([*drives, *fields, exchange * one, 1 / T1, (1 / T2 - 0.5 / T1) / 2])
        state = expm((angle * weights.T @ TABLE).reshape(-1, 16, 16)) @ state
        if k == 0:
            state = expm((GAP * angle * FIELD.sum(axis=0)).reshape(16, 16)) @ state
    return plain.populations(state[..., 0])


def silicon():
    fields = plain.random_devices(100_000)
    few = {name: values[:SAMPLE] for name, values in fields.items()}
    chunks = [{k: v[i : i + 100] for k, v in fields.items()} for i in range(0, 1000, 100)]
    for exchange, target, name in (
        (0.0, 30, "100,000 devices, spins 650 Rabi frequencies apart, one thread"),
        (0.13, 5, "The same with exchange in the pulses"),
    ):

        def ours(exchange=exchange):
            larmor = dqd.Pair(LARMOR, LARMOR + GAP)
            device = dqd.Device(rabi=1.0, larmor=larmor, decoherence="local", **fields)
            steps = [
                dqd.Pulse(target, angle=angle, exchange=exchange)
                for target, angle in zip(("left", "right"), plain.ANGLES, strict=True)
            ]
            with dqd.limits(threads=1):
                return dqd.outcomes(device, steps)

        def theirs(exchange=exchange):
            return np.concatenate([by_expm(**chunk, exchange=exchange) for chunk in chunks])

        reference = by_expm(**few, exchange=exchange, expm=plain.long_expm)
        mine, peer = (
            (run.seconds / len(run.value), error(run.value[:SAMPLE], reference))
            for run in race(ours, theirs, rounds=5)
        )
        row(name, "batched `scipy.linalg.expm`, real", peer, mine, target)


def _left_spin(device, detuning, burst, nodes, expm=scipy.linalg.expm):
    """Return the chance of reading ↓, from the Bloch equations and a Gauss–Hermite average."""
    spin, (z, weights) = device.left, np.polynomial.hermite_e.hermegauss(nodes)
    field = detuning[:, None] - np.sqrt(2) / spin.T2_star * z
    bloch = np.zeros((*field.shape, 4, 4))  # 1, x, y, z
    bloch[..., 1, 1] = bloch[..., 2, 2] = -1 / spin.T2
    bloch[..., 3, 0], bloch[..., 3, 3] = 1 / spin.T1, -1 / spin.T1
    bloch[..., 2, 1], bloch[..., 1, 2] = field, -field
    bloch[..., 3, 2], bloch[..., 2, 3] = spin.rabi, -spin.rabi
    final = expm(bloch * burst[:, None, None, None])[..., 3, :] @ [1, 0, 0, 1]
    down = (1 - final @ weights / weights.sum()) / 2
    return (down * (1 - spin.readout_error_down) + (1 - down) * spin.readout_error_up).astype(float)


def chevron():
    device = dqd.presets.si_sige()
    detuning, burst = 2e6 * np.pi * np.linspace(-6, 6, 200), np.linspace(0, 2e-6, 200)
    i, j = np.random.default_rng(0).integers(200, size=(2, 10 * SAMPLE))
    steps = dqd.rabi("left", burst, detuning=detuning[:, None])
    ours, theirs = race(
        lambda: dqd.probability(device, steps, "d*", "uu"),
        lambda: _left_spin(device, detuning[i], burst[j], 16),
    )
    reference = _left_spin(device, detuning[i], burst[j], 60, plain.long_expm)
    row(
        "200 × 200 chevron on `si_sige()`, with `T2_star`",
        "batched `expm` of one spin, 16 offsets",
        (theirs.seconds * ours.value.size / len(i), error(theirs.value, reference)),
        (ours.seconds, error(ours.value[i, j], reference)),
    )
