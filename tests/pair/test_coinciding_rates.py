"""Where the paper's formulas are 0/0, and beside it, against a high-precision exponential."""

import mpmath
import numpy as np
import pytest
import qutip
from common import assert_close, random_state

import qutip_dqd as dqd

RHO = random_state(np.random.default_rng(1), rank=4)
DISTANCES = [0, 1e-12, -1e-9, 1e-7, -1e-5, 1e-3]
# (W_T, W_E, W_C), with the one to move.
POINTS = {
    "E=T": ([1, 1, 0.3], 1), "E=2T": ([1, 2, 0.3], 1), "T=C": ([1, 2.7, 1], 0),
    "T=2C": ([1, 2.7, 0.5], 0), "T=E+C": ([1, 0.7, 0.3], 0), "T=E+2C": ([1, 0.4, 0.3], 0),
    "2T=E+2C": ([1, 1.4, 0.3], 0), "C=0": ([1, 2.7, 0], 2), "T=0": ([0, 2.7, 0.3], 0),
    "E=0": ([1, 0, 0.3], 1), "E=T,C=0": ([1, 1, 0], 1), "all=0": ([0, 0, 0], 0),
}  # fmt: skip
# The nine blocks within QuTiP's column-stacked density matrix.
KEPT = np.flatnonzero(np.kron(np.eye(9), np.ones((4, 4))))


def exact_blocks(device, steps, time):
    """Sum the Taylor series of the operators' Liouvillian on the state, to 50 digits."""
    model = dqd.build(device, steps, RHO)
    with mpmath.workdps(50):
        vector = [mpmath.mpc(x) for x in model.rho0.full().ravel("F")[KEPT]]
        for s in model.segments:
            span = max(min(s.stop, time) - s.start, 0)
            full = qutip.QobjEvo(qutip.liouvillian(s.H, s.c_ops))(0).to("csr").data_as("csr_matrix")
            entries = list(full[KEPT][:, KEPT].todok().items())
            term, order = vector, 0
            while max(map(abs, term)) > 1e-20:
                order += 1
                new = [0] * len(term)
                for (row, column), value in entries:
                    if term[column]:
                        new[row] += term[column] * complex(value)
                term = [x * span / order for x in new]
                vector = [a + b for a, b in zip(vector, term, strict=True)]
        return np.array([complex(x) for x in vector]).reshape(9, 4, 4).swapaxes(1, 2)


@pytest.mark.parametrize("name", POINTS)
@pytest.mark.slow
def test_transport(name):
    for index, distance in enumerate(DISTANCES):
        rates, moved = np.array(POINTS[name][0], float), POINTS[name][1]
        rates[moved] = abs(rates[moved] + distance)
        device = dqd.Device(
            rabi=1, tunnel_rate=rates[0], exit_rate=rates[1], travel_time=0.4, polarization=0,
            T1_channel=1 / (2 * rates[2]) if rates[2] else np.inf,
            decoherence=("uniform", "local")[index % 2],
        )  # fmt: skip
        ours = dqd.solve(device, [dqd.Release()], [1.3], RHO).blocks[0]
        assert_close(ours, exact_blocks(device, [dqd.Release()], 1.3), 1e-12)


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize("name", ["no crosstalk or flips", "critical", "critical with flips"])
def test_dots(name, distance):
    fields = {
        "no crosstalk or flips": {"T2": 3, "crosstalk": abs(distance)},
        "critical": {"T2": 0.5 + distance},
        "critical with flips": {"T1": 10, "T2": 1 / 2.1 + distance},
    }[name]
    device, steps = dqd.Device(rabi=1, **fields), [dqd.Pulse("left", duration=3)]
    assert_close(dqd.spin_state(device, steps, RHO), exact_blocks(device, steps, 3)[0], 1e-12)


@pytest.mark.parametrize("method", ["analytic", "mesolve"])
@pytest.mark.parametrize("stuck", [{"tunnel_rate": 0}, {"exit_rate": dqd.Pair(1, 0)}])
def test_nothing_is_detected_with_a_rate_of_zero(stuck, method):
    device = dqd.Device(**{"rabi": 1, "tunnel_rate": 1, "exit_rate": 1, "T1": 9} | stuck)
    assert_close(dqd.outcomes(device, [dqd.Release()], method=method), 0, 0)
