"""The Floquet path against lab-frame mesolve, and against a one-period propagator's power."""

import time

import numpy as np
import qutip

import qutip_dqd as dqd

from . import four_levels as plain
from .timing import error, race, row

OPTIONS = {"method": "vern9", "atol": 1e-12, "rtol": 1e-10, "nsteps": 2**31 - 1}
FIELDS = {"T1": 500.0, "T2": 50.0, "crosstalk": 0.1}


def ours(cycles, **fields):
    device = dqd.Device(rabi=1.0, larmor=2.0 * cycles, **fields)
    return dqd.outcomes(device, [dqd.Pulse("left", angle=np.pi)], rwa=False)


def _hamiltonian(cycles, crosstalk):
    larmor, drive = 2.0 * cycles, plain.SX[0] + crosstalk * plain.SX[1]
    return qutip.QobjEvo([-larmor / 2 * plain.SZ, [drive, lambda t: np.cos(larmor * t)]])


def by_mesolve(cycles, T1, T2, crosstalk):
    H, c_ops = _hamiltonian(cycles, crosstalk), plain.collapse_operators(T1, T2)
    return qutip.mesolve(H, plain.SINGLET, [0, np.pi], c_ops, options=OPTIONS).final_state.diag()


def by_propagator(cycles, T1, T2, crosstalk):
    H, c_ops = _hamiltonian(cycles, crosstalk), plain.collapse_operators(T1, T2)
    period = qutip.propagator(H, np.pi / cycles, c_ops, options=OPTIONS).full()
    return (np.linalg.matrix_power(period, cycles) @ plain.SINGLET.full().ravel("F"))[::5]


def reference(cycles, T1, T2, crosstalk):
    """Sum the lab-frame Taylor series over one period in extended precision, and take its power."""
    real, slices, orders = np.longdouble, 64, 22
    pi = 4 * np.arctan(real(1))
    turn, dt = 2 * pi / slices, pi / cycles / slices
    decay = qutip.liouvillian(None, plain.collapse_operators(T1, T2)).full()
    static = turn * qutip.liouvillian(-plain.SZ / 2).full().astype(
        np.clongdouble
    ) + dt * decay.astype(np.clongdouble)
    drive = dt * qutip.liouvillian(plain.SX[0] + crosstalk * plain.SX[1]).full().astype(
        np.clongdouble
    )
    n = np.arange(orders)
    total = np.eye(16, dtype=np.clongdouble)
    for k in range(slices):
        cosine = np.cos(k * turn + n * pi / 2) * turn**n / np.cumprod(np.maximum(n, 1), dtype=real)
        terms = [total]
        for order in range(1, orders):
            driven = sum(c * term for c, term in zip(cosine, terms[::-1], strict=False))
            terms.append((static @ terms[-1] + drive @ driven) / order)
        total = sum(terms[::-1])
    state = np.linalg.matrix_power(total, cycles) @ plain.SINGLET.full().ravel("F")
    return state[::5].real.astype(float)


def one_pulse():
    exact = [reference(cycles, **FIELDS) for cycles in (10**4, 10**6, 10**4)]
    runs = race(
        lambda: ours(10**4, **FIELDS),
        lambda: ours(10**6, **FIELDS),
        lambda: by_propagator(10**4, **FIELDS),
    )
    short, long, peer = ((r.seconds, error(r.value, x)) for r, x in zip(runs, exact, strict=True))
    start = time.perf_counter()
    value = by_mesolve(10**4, **FIELDS)
    stepped = time.perf_counter() - start, error(value, exact[0])
    row("No RWA: a π pulse of 10⁴ cycles", "4-level lab-frame `mesolve`", stepped, short, 3000)
    row("", "power of a one-period `qutip.propagator`", peer, short, faster=3)
    row("No RWA: 10⁶ cycles", "ours at 10⁴ cycles", short, long, at_most=2)


def batch():
    fields = plain.random_devices(1000)
    del fields["offset"]
    members = list(zip(*fields.values(), strict=True))[:10]
    exact = [reference(10**4, *member) for member in members]
    mine, peer = (
        (run.seconds / len(run.value), error(run.value[: len(members)], exact))
        for run in race(
            lambda: ours(10**4, **fields), lambda: [by_propagator(10**4, *m) for m in members]
        )
    )
    row(
        "No RWA: 1,000 devices, per device",
        "power of a one-period `qutip.propagator`",
        peer,
        mine,
        20,
    )
