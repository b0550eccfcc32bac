"""Overlapping shaped steps, against the lab-frame Hamiltonian written out by hand.

Every solver reads the one timeline, so their agreement says nothing about the timeline itself.
"""

import itertools

import numpy as np
import pytest
import qutip
from common import assert_close
from scipy.integrate import solve_ivp

import qutip_dqd as dqd
from qutip_dqd import Pair, Pulse, Simultaneous, Wait

DEVICE = dqd.Device(rabi=Pair(2, 3), larmor=Pair(9, 11), crosstalk=Pair(0.3, 0.1))
KET = np.array([1, 2j, -3, 1 + 1j]) / 4
PAULIS = [qutip.sigmax().full(), qutip.sigmay().full(), qutip.sigmaz().full()]
LEFT = np.array([np.kron(sigma, np.eye(2)) for sigma in PAULIS])
RIGHT = np.array([np.kron(np.eye(2), sigma) for sigma in PAULIS])
#: Those of a long pulse, a short pulse and a wait. None is zero where it ends.
ENVELOPES = {
    "smooth": [lambda x: 1 + 0.8j * x, lambda x: 0.3 + x * x, lambda x: 0.5 + x],
    "held": [[1, 0.4 + 0.8j], [0.3, 1], [0.5, 1.5]],
}


def by_hand(envelopes, rwa):
    def height(envelope, t, duration):
        x = (t - 0.25) / duration
        if not 0 <= x < 1:
            return 0
        return envelope(x) if callable(envelope) else envelope[int(2 * x)]

    def slope(t, ket):
        drive = height(envelopes[0], t, 1) + height(envelopes[1], t, 0.75) * np.exp(0.9j)
        drive *= 2 * np.exp(-1j * (9 + 0.4) * t)
        x, y = LEFT[:2] + 0.3 * RIGHT[:2]
        H = (drive.real * x + drive.imag * y) / 2 if rwa else drive.real * x
        exchange = 0.6 * (t >= 0.25) + 1.5 * height(envelopes[2], t, 0.5)
        H = H + exchange * ((LEFT @ RIGHT).sum(axis=0) - np.eye(4)) / 4
        return -1j * (H - (9 * LEFT[2] + 11 * RIGHT[2]) / 2) @ ket

    ket = KET
    for start, stop in itertools.pairwise(np.arange(11) / 8):
        inside = start + 1e-14, stop - 1e-14
        ket = solve_ivp(slope, inside, ket, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    return np.outer(ket, ket.conj())


@pytest.mark.parametrize("rwa", [True, False])
@pytest.mark.parametrize("kind", ENVELOPES)
def test_shaped_steps_that_end_at_different_times(kind, rwa):
    long, short, ramp = ENVELOPES[kind]
    together = Simultaneous(
        Pulse("left", duration=1, detuning=0.4, exchange=0.6, envelope=long),
        Pulse("left", duration=0.75, detuning=0.4, phase=0.9, envelope=short),
        Wait(0.5, exchange=1.5, envelope=ramp),
    )
    result = dqd.solve(DEVICE, [Wait(0.25), together], [1.25], KET, rwa=rwa, frame="lab")
    assert_close(result.spins[0], by_hand(ENVELOPES[kind], rwa), 1e-9)
