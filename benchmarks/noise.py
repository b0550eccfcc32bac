"""Noise with a spectrum, against sampling in NumPy and against filter functions, on one thread."""

import importlib.util
from contextlib import contextmanager

import numpy as np
from threadpoolctl import threadpool_limits

import qutip_dqd as dqd

from .timing import error, race, row

# Times are in µs.
GAP, DURATION, SAMPLES = 2 * np.pi * 100, 0.1, 100
ENVELOPE = 1 - np.cos(2 * np.pi * (np.arange(SAMPLES) + 0.5) / SAMPLES)
CZ = [dqd.Wait(DURATION, exchange=np.pi / DURATION, envelope=ENVELOPE)]
CZ_NOISE = dqd.spectra.PowerLaw(0.05, low=0.0561, high=500)
ECHO_NOISE = dqd.spectra.PowerLaw(0.1, low=1e-6, high=200)

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
Z_LEFT, Z_RIGHT = np.kron(Z, np.eye(2)) / 2, np.kron(np.eye(2), Z) / 2
SWAPPING = (np.kron(X, X) + np.kron(Y, Y) + np.kron(Z, Z)) / 4
EXCHANGE = np.pi / DURATION * ENVELOPE


@contextmanager
def _one_thread():
    with dqd.limits(threads=1), threadpool_limits(1):
        yield


def _filter_functions():
    if not importlib.util.find_spec("filter_functions"):
        print('filter_functions is left out; pip install ".[benchmark]" adds it')
        return None
    return importlib.import_module("filter_functions")


def _infidelity(**noise):
    larmor = dqd.Pair(2 * np.pi * 12_000, 2 * np.pi * 12_000 + GAP)
    device = dqd.Device(rabi=1, larmor=larmor, noise=dqd.Noise(offset=CZ_NOISE, **noise))
    return 1 - dqd.gate_fidelity(device, CZ, "cz", free_z=True)


def _numpy_infidelity(runs):
    """Draw each sample's offsets from a sum of waves, and diagonalise all runs at once."""
    rng, step = np.random.default_rng(0), DURATION / SAMPLES
    edges = np.geomspace(CZ_NOISE.low, CZ_NOISE.high, 101)
    f, sizes = np.sqrt(edges[1:] * edges[:-1]), np.sqrt(CZ_NOISE.level * np.diff(np.log(edges)))
    waves = sizes[:, None] * np.exp(2j * np.pi * np.outer(f, (np.arange(SAMPLES) + 0.5) * step))
    offsets = rng.normal(size=(2, runs + 1, 200)) @ np.vstack([waves.real, waves.imag])
    offsets[:, 0] = 0
    gates = np.eye(4)
    for exchange, left, right in zip(EXCHANGE, *offsets.transpose(0, 2, 1)[..., None, None]):  # noqa: B905
        hamiltonian = (exchange * SWAPPING - left * Z_LEFT - (GAP + right) * Z_RIGHT).real
        energies, states = np.linalg.eigh(hamiltonian)
        gates = (states * np.exp(-1j * step * energies)[:, None]) @ states.swapaxes(1, 2) @ gates
    overlaps = np.abs(np.einsum("ij,rij->r", gates[0].conj(), gates[1:])) ** 2 / 16
    return 0.8 * (1 - overlaps.mean())


@_one_thread()
def noisy_cz():
    reference, runs = _infidelity(runs=2**15, seed=1), 1024
    ours, plain = race(lambda: _infidelity(runs=runs), lambda: _numpy_infidelity(runs), rounds=3)
    row(
        "A CZ under 1/f noise, for each run (relative errors)",
        "batched `eigh`",
        (plain.seconds / runs, abs(plain.value / reference - 1)),
        (ours.seconds / runs, abs(ours.value / reference - 1)),
    )
    if not (ff := _filter_functions()):
        return

    def filtered():
        ones = np.ones(SAMPLES)
        control = [[SWAPPING, EXCHANGE], [Z_RIGHT, -GAP * ones]]
        pulse = ff.PulseSequence(
            control, [[Z_LEFT, ones], [Z_RIGHT, ones]], ones * DURATION / SAMPLES
        )
        f = np.geomspace(CZ_NOISE.low, CZ_NOISE.high, 50)
        return 0.8 * ff.infidelity(pulse, CZ_NOISE.level / f, 2 * np.pi * f).sum()

    ours, theirs = race(_infidelity, filtered)
    row(
        "Its infidelity, to 3% (relative errors)",
        "`filter_functions`",
        (theirs.seconds, abs(theirs.value / reference - 1)),
        (ours.seconds, abs(ours.value / reference - 1)),
    )


def _kept(rabi, waits, pulses, **noise):
    device = dqd.Device(rabi=rabi, noise=dqd.Noise(offset=ECHO_NOISE, **noise))
    return dqd.probability(device, dqd.cpmg("left", waits, pulses), "u*", "uu")


def _filtered_train(ff, rabi, wait, pulses):
    """Return the first-order chance that the spin is kept, on a grid that resolves its peaks."""
    half, flip = wait / pulses / 2, np.pi / rabi
    period = ff.PulseSequence([[Y / 2, [0, rabi, 0]]], [[Z / 2, [1, 1, 1]]], [half, flip, half])
    total = pulses * (2 * half + flip)
    f = np.append(np.geomspace(1e-6, 0.4 / total, 30), np.arange(1, 8 * pulses) / (1.9 * total))
    period.cache_control_matrix(2 * np.pi * f)
    response = ff.concatenate_periodic(period, pulses).get_control_matrix(2 * np.pi * f)[0]
    # The spin lies along y, so only the angles about x and z tip it. The basis is normalised.
    felt = 2 * (np.abs(response[[1, 3]]) ** 2).sum(axis=0) * ECHO_NOISE.level / f
    return (1 + np.exp(-np.sum((felt[1:] + felt[:-1]) * np.diff(f)) / 4)) / 2


@_one_thread()
def decoupling():
    if not (ff := _filter_functions()):
        return
    # With much slower pulses, first-order theory is itself off by more than 2e-3.
    waits, rabi = np.linspace(1, 60, 50), 2 * np.pi * 100
    reference = _kept(rabi, waits[::7], 64, runs=2**14, seed=1)
    ours, theirs = race(
        lambda: _kept(rabi, waits, 64),
        lambda: np.array([_filtered_train(ff, rabi, wait, 64) for wait in waits]),
        rounds=3,
    )
    row(
        "CPMG with 64 finite pulses, at 50 times",
        "`filter_functions`, periodic",
        (theirs.seconds, error(theirs.value[::7], reference)),
        (ours.seconds, error(ours.value[::7], reference)),
    )


@_one_thread()
def long_trains():
    def coherence(pulses):
        device = dqd.Device(rabi=1, noise=dqd.Noise(offset=ECHO_NOISE.replace(high=np.inf)))
        steps = dqd.cpmg("left", 3.75 * pulses**0.5, pulses, ideal=True)
        return 2 * dqd.probability(device, steps, "u*", "uu") - 1

    # Many pulses feel only the odd harmonics of their rate, which add up to 7ζ(3)/8.
    exact = np.exp(-0.1 * 3.75**2 * 3.5 * 1.2020569 / np.pi**2)
    long, short = race(lambda: coherence(10_000), lambda: coherence(1000), rounds=3)
    row(
        "CPMG under 1/f noise, 10,000 pulses",
        "our 1,000 pulses",
        (short.seconds, error(short.value, exact)),
        (long.seconds, error(long.value, exact)),
        at_most=12,
    )


@_one_thread()
def scans():
    device = dqd.Device(rabi=2 * np.pi * 2, noise=dqd.Noise(offset=ECHO_NOISE / 5))
    durations = np.linspace(0.1, 10, 100)

    def flipped(durations, **noise):
        noisy = device.replace(noise=device.noise.replace(**noise))
        return dqd.probability(noisy, dqd.rabi("left", durations), "d*", "uu")

    reference = flipped(durations[::11], runs=2**13, seed=1)
    ours, apart = race(
        lambda: flipped(durations), lambda: [flipped(one) for one in durations[::11]], rounds=2
    )
    row(
        "A Rabi curve under 1/f noise, 100 durations",
        "our loop over them",
        (10 * apart.seconds, error(apart.value, reference)),
        (ours.seconds, error(ours.value[::11], reference)),
    )
