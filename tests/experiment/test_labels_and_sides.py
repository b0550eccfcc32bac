"""A label means the same wherever it is taken, and any field can be read by side."""

import pickle

import numpy as np
import pytest
import qutip
from common import assert_close, random_experiment

import qutip_dqd as dqd

KETS = {
    "uu": qutip.ket("00"),
    "ud": qutip.ket("01"),
    "↓↑": qutip.ket("10"),
    "dd": qutip.ket("11"),
    "singlet": qutip.singlet_state(),
    "triplet": qutip.bell_state("10"),
    "phi+": qutip.bell_state("00"),
    "phi-": qutip.bell_state("01"),
    "psi+": qutip.bell_state("10"),
    "psi-": qutip.bell_state("11"),
}


@pytest.mark.parametrize("label", KETS)
def test_labels_of_the_spins(label):
    device, steps, tlist, state = random_experiment(2)
    result = dqd.solve(device, [*steps[:1], dqd.Release()], tlist, state)
    anywhere = qutip.qeye(9) & KETS[label].proj()
    assert dqd.projector(label) == anywhere
    assert_close(result.population(label), qutip.expect(anywhere, result.states), 1e-14)
    assert dqd.basis_state(label) == qutip.basis(9, 0) & KETS[label]
    assert dqd.solve(device, steps, [0], label).final_state == dqd.basis_state(label).proj()


def test_capitals_are_a_place_and_small_letters_are_spins():
    result = dqd.solve(dqd.Device(rabi=1), [], [0], "uu")
    assert (result.population("DD")[0], result.population("dd")[0]) == (1, 0)


@pytest.mark.parametrize(
    "state",
    [
        dqd.basis_state(2),
        dqd.basis_state(2).proj(),
        qutip.basis(36, 1),
        np.eye(36)[1],
        np.eye(36) / 36,
        np.ones((2, 36, 36)),
        (np.eye(36) / 36).tolist(),
        [dqd.basis_state(2).proj()],
    ],
)
def test_a_state_of_36_levels_is_refused_with_the_way_round(state):
    with pytest.raises(ValueError, match=r"state must be.*36 levels.*result\.spins.*clock at 0"):
        dqd.outcomes(dqd.Device(rabi=1), [], state)


def test_a_batch_of_36_states_is_no_state_of_36_levels():
    assert dqd.outcomes(dqd.Device(rabi=1), [], [np.eye(4) / 4] * 36).shape == (36, 4)


def test_either_side_of_any_field():
    device = dqd.presets.si_sige().replace(offset=dqd.Pair([1, 2], 3), T2_star=dqd.Pair(None, 1))
    assert (device.left.rabi, device.right.rabi) == (device.rabi, device.rabi)
    assert (device.left.T1, device.right.T1) == (50e-3, 3.7e-3)
    assert (device.left.offset.tolist(), device.right.offset) == ([1, 2], 3)
    assert (device.left.T2_star, device.right.tunnel_rate) == (None, None)
    assert pickle.loads(pickle.dumps(device.right)).T2 == 7e-6
    assert repr(dqd.Device(rabi=1, T1=dqd.Pair(2, 3)).right) == "<right side: rabi=1, T1=3>"
    with pytest.raises(AttributeError, match="Did you mean 'T2_star'"):
        _ = device.left.T2star
    with pytest.raises(AttributeError):
        device.left.rabi = 2
