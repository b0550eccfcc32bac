"""The single runs that shots and gradients are made from."""

from dataclasses import replace

import numpy as np
import pytest
from common import assert_close

import qutip_dqd as dqd
from qutip_dqd import spectra
from qutip_dqd._experiment import pauli
from qutip_dqd._noise.runs import shot_runs, weighted_runs
from qutip_dqd._pair import dots
from qutip_dqd._timeline.experiment import prepare

NOISE = dqd.Noise(
    offset=dqd.Pair(spectra.Lorentzian(0.5, 0.4), spectra.Static(0.2)),
    exchange=spectra.Lorentzian(0.2, 2),
    drive=spectra.Static(0.1),
)
DEVICE = dqd.Device(rabi=dqd.Pair(2, 3), larmor=dqd.Pair(20, 22), T1=30, T2_star=4, noise=NOISE)
STEPS = [
    dqd.Pulse("left", duration=1.5, envelope=[1, 0, 0.5j], phase=1),
    dqd.Measure("singlet", then=dqd.Rotation("right", 1)),
    dqd.Wait(1, exchange=2),
    dqd.Wait(0.7),
]


@pytest.mark.parametrize(("shots", "tolerance"), [(None, 4e-3), (np.random.default_rng(0), 0.02)])
def test_single_runs_add_up_to_the_mean(shots, tolerance):
    member = prepare(DEVICE, STEPS, "ud")
    if shots:
        runs = shot_runs(replace(member, shape=(511,), state=member.state[..., None]), shots)
    else:
        (runs,) = weighted_runs(member, None, 10**6)
    state, slices = member.state[..., None], runs.traces.slices
    for table in runs.traces.tables():
        state = dots.propagate(member, table, state)
    assert_close(
        pauli.to_matrix(state @ runs.weights), dqd.spin_state(DEVICE, STEPS, "ud"), tolerance
    )
    lengths = np.bincount(slices.piece_numbers, slices.durations[:, 0])
    assert_close(lengths, [0.5, 0.5, 0.5, 0, 1, 0.7], 1e-14)
