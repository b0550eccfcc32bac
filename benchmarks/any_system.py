"""`analytic.mesolve` against the fastest of QuTiP's integrators, for populations at 1,000 times."""

import time

import numpy as np
import qutip

import qutip_dqd as dqd

from .timing import error, race, row

TOLERANCES = {"atol": 1e-10, "rtol": 1e-8, "nsteps": 10**9}
TIGHT = {"atol": 1e-14, "rtol": 1e-13, "nsteps": 10**9, "method": "vern9"}
# The implicit ones take minutes here, for a Jacobian that these problems do not need.
METHODS = ("adams", "dop853", "tsit5", "vern7", "vern9")


def populations(H):
    """Return the projectors on all levels."""
    size = H.shape[0]
    return [qutip.Qobj(qutip.fock_dm(size, k, dtype="csr").data, H.dims) for k in range(size)]


def back_tunnelling():
    """After the release, both electrons can return, and their spins turn in the channels."""
    device = dqd.Device(
        rabi=1, tunnel_rate=2, exit_rate=1, T1_channel=10, T2_channel=4, polarization=0
    )
    stage = dqd.build(device, [dqd.Release()]).segments[-1]

    def move(source, target):
        places = [qutip.basis(9, dqd.PLACES.index(place)) for place in (source, target)]
        return (places[1] @ places[0].dag()).to("csr")

    one = qutip.qeye(2, dtype="csr")
    left = sum(move("C" + other, "D" + other) for other in "DCX")
    right = sum(move(other + "C", other + "D") for other in "DCX")
    H = stage.H + 0.8 * (left.dag() @ left & qutip.sigmay() & one)
    c_ops = [*stage.c_ops, *[np.sqrt(0.5) * (back & one & one) for back in (left, right)]]
    return H, dqd.basis_state("singlet").proj(), np.linspace(0, 20, 1000), c_ops, None


def cavity():
    a, lower = qutip.destroy(30) & qutip.qeye(2), qutip.qeye(30) & qutip.sigmam()
    H = 0.1 * lower.dag() @ lower + a.dag() @ lower + a @ lower.dag()
    state = qutip.coherent(30, 3) & qutip.basis(2, 0)
    return H, state, np.linspace(0, 25, 1000), [np.sqrt(0.05) * a, np.sqrt(0.02) * lower], None


def atom():
    lower = qutip.destroy(3)
    energies = 2 * np.pi * qutip.qdiags([0, 1, 1.9], 0)
    H = qutip.QobjEvo([energies, [0.02 * (lower + lower.dag()), lambda t: np.cos(2 * np.pi * t)]])
    return H, qutip.basis(3, 0), np.linspace(0, 1e4, 1000), [np.sqrt(3e-4) * lower], 1.0


def dense():
    c_ops = [0.3 * qutip.rand_herm(12, 1, seed=k) @ qutip.rand_unitary(12, seed=k) for k in (1, 2)]
    H, state = qutip.rand_herm(12, 1, seed=0), qutip.rand_dm(12, 1, seed=3)
    return H, state, np.linspace(0, 20, 1000), c_ops, None


SYSTEMS = [
    ("36 levels with back-tunnelling and a spin–orbit term", back_tunnelling, 25),
    ("A damped Jaynes–Cummings cavity of 30 photons", cavity, 50),
    ("A driven, damped three-level atom over 10⁴ cycles", atom, 1000),
    ("A dense random system of 12 levels", dense, None),
]


def any_system():
    for workload, system, target in SYSTEMS:
        _compare(workload, *system(), target)


def _compare(workload, H, state, tlist, c_ops, period, target):
    e_ops = populations(H)

    def theirs(options, times=tlist):
        return qutip.mesolve(H, state, times, c_ops, e_ops=e_ops, options=options)

    def trial(method):
        began = time.process_time()
        theirs(TOLERANCES | {"method": method}, tlist[:50] if period else tlist)
        return time.process_time() - began

    method = min((m for m in METHODS if m in qutip.MESolver.avail_integrators()), key=trial)
    ours, baseline = race(
        lambda: dqd.analytic.mesolve(H, state, tlist, c_ops, e_ops=e_ops, period=period),
        lambda: theirs(TOLERANCES | {"method": method}),
        rounds=3 if period else 7,
    )
    reference, stats = theirs(TIGHT).expect, ours.value.stats
    row(
        f"{workload} ({stats['elements solved']:,} of {stats['elements']:,} elements)",
        f"`mesolve`, {method}",
        (baseline.seconds, error(baseline.value.expect, reference)),
        (ours.seconds, error(ours.value.expect, reference)),
        faster=target,
    )
