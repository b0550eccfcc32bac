"""A map of the CZ fidelity, against qutip.propagator and scipy.linalg.expm on four levels."""

from functools import reduce

import numpy as np
import qutip
import scipy.linalg

import qutip_dqd as dqd

from . import four_levels as plain
from .timing import error, race, row

# In µs. The frame turns both spins at their mean frequency, so each sample's generator is constant.
GAP, T1, T2 = 2 * np.pi * 100, 1000.0, 20.0
SAMPLES = 1 - np.cos(2 * np.pi * (np.arange(100) + 0.5) / 100)
EXCHANGE, DURATION = 2 * np.pi * np.linspace(2.5, 7.5, 100)[:, None], np.linspace(0.05, 0.15, 100)
# At these tolerances, the default integrator is the quickest. One call for each sample takes about
# as long, and is less accurate.
OPTIONS = plain.OPTIONS | {"nsteps": 10**6}

ZEEMAN = GAP / 4 * ((qutip.sigmaz() & plain.ONE) - (plain.ONE & qutip.sigmaz()))
IDLE = qutip.liouvillian(ZEEMAN, plain.collapse_operators(T1, T2)).to("csr")
COUPLING = qutip.liouvillian(-plain.SINGLET).to("csr")
REAL_IDLE, REAL_COUPLING = (
    (plain.BASIS.conj().T @ part.full() @ plain.BASIS).real for part in (IDLE, COUPLING)
)


def by_propagator(exchange, duration):
    """One call for the whole gate, on ready-made Liouvillians."""
    times = np.linspace(0, duration, len(SAMPLES) + 1)
    held = qutip.coefficient(exchange * np.append(SAMPLES, 0), tlist=times, order=0)
    generator = qutip.QobjEvo([IDLE, [COUPLING, held]])
    return qutip.propagator(generator, duration, options=OPTIONS).full()


def by_expm(exchange, duration, expm=scipy.linalg.expm):
    """All samples of all members in one call, in the basis that makes them real."""
    heights = np.multiply.outer(SAMPLES, exchange)[..., None, None]
    pieces = expm((REAL_IDLE + heights * REAL_COUPLING) * duration[:, None, None] / len(SAMPLES))
    whole = reduce(lambda earlier, later: later @ earlier, pieces).astype(float)
    return plain.BASIS @ whole @ plain.BASIS.conj().T


def fidelity(propagators):
    """Return the fidelity after the best z rotations, found for one spin and the other in turn."""
    cz = np.array([1, 1, 1, -1])
    kept = np.einsum("nii->ni", propagators).reshape(-1, 4, 4) * np.outer(cz, cz)
    kept = kept.reshape(-1, 2, 2, 2, 2)
    # There can be two peaks, so the climb starts from four angles.
    left, right = np.ones((2, 4, len(kept), 2), complex)
    right[..., 1] = 1j ** np.arange(4)[:, None]
    for _ in range(20):
        left[..., 1] = np.einsum("snb,nbd,snd->sn", right.conj(), kept[:, 1, :, 0], right)
        left /= np.abs(left)
        right[..., 1] = np.einsum("sna,nac,snc->sn", left.conj(), kept[:, :, 1, :, 0], left)
        right /= np.abs(right)
    traces = np.einsum("sna,snb,nabcd,snc,snd->sn", left.conj(), right.conj(), kept, left, right)
    return (4 * traces.real.max(axis=0) / 16 + 1) / 5


def cz_map():
    def ours():
        larmor = dqd.Pair(2 * np.pi * 12e3, 2 * np.pi * 12e3 + GAP)
        device = dqd.Device(rabi=1, larmor=larmor, T1=T1, T2=T2)
        gate = dqd.Wait(DURATION, exchange=EXCHANGE, envelope=SAMPLES)
        return dqd.gate_fidelity(device, gate, "cz", free_z=True)

    # The baselines run on a sample of the map, and their times are scaled up to all of it.
    grids = np.broadcast_arrays(EXCHANGE, DURATION)
    chosen = np.random.default_rng(0).choice(grids[0].size, 20, replace=False)
    points = [grid.flat[chosen] for grid in grids]
    reference = fidelity(by_expm(*points, plain.long_expm))
    whole, loop, batched = race(
        ours,
        lambda: fidelity(np.array(list(map(by_propagator, *points)))),
        lambda: fidelity(by_expm(*points)),
        rounds=5,
    )
    mine = whole.seconds, error(whole.value.flat[chosen], reference)
    loop, batched = (
        (run.seconds * grids[0].size / len(chosen), error(run.value, reference))
        for run in (loop, batched)
    )
    name = "CZ fidelity, 100 samples, 100 × 100 map"
    row(name, "a loop of 4-level `qutip.propagator`", loop, mine, faster=1000)
    row("", "batched `scipy.linalg.expm`", batched, mine, faster=10)
