"""Single shots against exact distributions. Bounds are five standard errors."""

import numpy as np
import pytest
from common import assert_close, random_experiment

import qutip_dqd as dqd

SHOTS = 200_000
BOUND = 5 * 0.5 / SHOTS**0.5


@pytest.mark.parametrize("seed", range(6))
def test_counts_follow_the_outcomes(seed):
    device, steps, _, state = random_experiment(seed, T2_star=4 if seed % 2 else None)
    shots = dqd.sample(device, steps, SHOTS, state, seed=seed)
    assert_close(shots.counts / SHOTS, dqd.outcomes(device, steps, state), BOUND)
    assert np.bincount(shots.spins @ [2, 1]).tolist() == shots.counts.tolist()
    assert (shots.arrival_times is None) == (steps[-1] != dqd.Release())


def test_spins_and_arrival_times_have_their_joint_distribution():
    device = dqd.Device(
        rabi=1, T1=dqd.Pair(3, 9), T1_channel=1, tunnel_rate=dqd.Pair(0.7, 2), exit_rate=1.5,
        travel_time=dqd.Pair(0.2, 0.6), polarization=0.7,
    )  # fmt: skip
    steps, tlist = dqd.turnstile(0.5, 0.2), np.array([0.4, 1, 2, 4])
    shots = dqd.sample(device, steps, SHOTS, "dd", seed=1)
    exact = dqd.solve(device, steps, dqd.esr_time(device, steps) + tlist, "dd")
    for k, t in enumerate(tlist):
        arrived, pair = shots.arrival_times <= t, shots.spins @ [2, 1]
        both = np.bincount(pair[arrived.all(axis=1)], minlength=4) / SHOTS
        assert_close(both, exact.populations[k, 32:], BOUND)
        left_only = arrived[:, 0] & ~arrived[:, 1] & (shots.spins[:, 0] == 1)
        expected = sum(exact.population(n)[k] for n in ("XdDu", "XdDd", "XdCu", "XdCd"))
        assert_close(left_only.mean(), expected, BOUND)


def test_batches_and_seeds():
    device = dqd.Device(rabi=1, tunnel_rate=[[1], [5]], exit_rate=9, readout_error_up=[[0], [0.2]])
    steps = dqd.turnstile([0, 1, 2], 0)
    first, again, other = (dqd.sample(device, steps, SHOTS, seed=seed) for seed in (1, 1, 2))
    assert first.arrival_times.shape == first.spins.shape == (2, 3, SHOTS, 2)
    assert_close(first.counts / SHOTS, dqd.outcomes(device, steps), BOUND)
    assert_close(first.arrival_times.mean(axis=(1, 2, 3)), [1 + 1 / 9, 1 / 5 + 1 / 9], BOUND)
    assert np.array_equal(first.arrival_times, again.arrival_times)
    assert not np.array_equal(first.spins, other.spins)


def test_the_standard_error_of_chsh_matches_its_scatter():
    device = dqd.Device(rabi=np.ones((1000, 1, 1)), T2=10, tunnel_rate=1, exit_rate=1)
    steps = dqd.turnstile([[0], [np.pi / 2]], [np.pi / 4, -np.pi / 4])
    counts = dqd.sample(device, steps, 300, seed=0).counts
    values, errors = dqd.chsh_from_counts(counts)
    assert values.std() == pytest.approx(errors.mean(), rel=5 / 2000**0.5)
    assert_close(values.mean(), 2.5915012230, 5 * errors.mean() / 1000**0.5)
    assert dqd.chsh_from_counts(counts[0].reshape(4, 4)) == (values[0], errors[0])


def test_shots_without_the_rwa():
    # So slow a carrier is a static field, of twice the rotating one's strength.
    device, steps = dqd.Device(rabi=1, larmor=1e-6), dqd.rabi("left", np.pi / 2)
    assert dqd.sample(device, steps, 99, "uu", seed=0, rwa=False).counts.tolist() == [0, 0, 99, 0]


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ([], "01"),
        ([dqd.Measure("right"), dqd.Measure("left"), dqd.Measure("parity")], "110"),
        ([dqd.Measure("left", bit=3), dqd.Measure("right", bit=1)], "1000"),
        ([dqd.Measure("right", bit=0), dqd.Measure("left", bit=0), dqd.Measure("right")], "1"),
    ],
)
def test_counts_of_bits_are_in_qiskits_order(steps, expected):
    assert dqd.sample(dqd.Device(rabi=1), steps, 5, "du").get_counts() == {expected: 5}


def test_counts_of_bits_follow_the_records_of_each_member():
    steps = [dqd.Pulse("left", angle=[[0, 2]]), dqd.Measure("left", bit=1)]
    shots = dqd.sample(dqd.Device(rabi=1), steps, 1000, "uu", seed=0)
    ones = shots.records[0, 1].sum()
    assert shots.get_counts() == [[{"00": 1000}, {"00": 1000 - ones, "10": ones}]]
    with pytest.raises(ValueError, match="bit must be a whole number"):
        dqd.Measure("left", bit=-1)


def test_shots_with_measurements_keep_the_offset_beside_T2_star():
    device = dqd.Device(rabi=1, offset=dqd.Pair(np.pi, 0), T2_star=1e3)
    steps = [*dqd.ramsey("left", 1.0, ideal=True), dqd.Measure("left")]
    assert not dqd.sample(device, steps, 200, "uu", seed=0).records.any()
