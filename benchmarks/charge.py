"""The charge model's current, and measurements midway, against what one would write in QuTiP."""

from functools import partial

import numpy as np
import qutip

import qutip_dqd as dqd

from .timing import error, race, row

FIELD, EPSILON = np.linspace(-4, 4, 100), np.linspace(-6, 6, 100)
#: The loop is timed on so many points of the map.
POINTS = 20


def _dot(field):
    return dqd.charge.DoubleDot(
        tunnel_coupling=1,
        larmor=dqd.Pair(field, 1.3 * field),
        transverse=dqd.Pair(0.2, -0.1j),
        spin_orbit=[0.05, 0, 0.1],
        rate_in=0.5,
        rate_out=2,
        inelastic=0.01,
    )


def _by_hand(H, c_ops, refined=False):
    """Return the current, if `refined` with a residual that is taken in extended precision."""
    matrix, unit = qutip.liouvillian(H, c_ops).full(), np.eye(1, 49)[0]
    matrix[0] = np.eye(7).ravel()
    rho = np.linalg.solve(matrix, unit)
    if refined:
        rho += np.linalg.solve(matrix, (unit - matrix.astype(np.clongdouble) @ rho).astype(complex))
    return 2 * rho.reshape(7, 7)[4, 4].real


def leakage_map():
    """The loops' operators are made beforehand.

    In QuTiP 5.3, `steadystate` spends most of its time in setting options; the other loop none.
    """
    rows, columns = np.random.default_rng(0).integers(100, size=(2, POINTS))
    operators = [_dot(FIELD[j]).operators(EPSILON[i]) for i, j in zip(rows, columns, strict=True)]
    reference = [_by_hand(*own, refined=True) for own in operators]
    ours, plain, tuned = race(
        lambda: _dot(FIELD).current(EPSILON[:, None])[rows, columns],
        lambda: [2 * qutip.steadystate(*own)[4, 4].real for own in operators],
        lambda: [_by_hand(*own) for own in operators],
        rounds=3,
    )
    for workload, name, loop, target in (
        ("The leakage current on a 100 × 100 map", "`steadystate`", plain, 50),
        ("", "`liouvillian` and LAPACK", tuned, 0),
    ):
        row(
            workload,
            f"a loop of {name}",
            (loop.seconds * 100**2 / POINTS, error(loop.value, reference)),
            (ours.seconds, error(ours.value, reference)),
            faster=target,
        )


def repeated_readout():
    device = dqd.Device(rabi=1, larmor=dqd.Pair(100, 103), T1=500, T2_star=20, decoherence="local")
    steps = [dqd.Wait(0.1, exchange=1), dqd.Measure("singlet", error_0=0.02)]
    few, many = race(*[partial(dqd.sample, device, steps * n, 100) for n in (100, 1000)], rounds=3)
    row(
        "100 shots of 1,000 blockade readings, with `T2_star`",
        "ours for 100 readings",
        (few.seconds, None),
        (many.seconds, None),
        at_most=12,
    )
