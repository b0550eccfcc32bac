"""The gradient of a gate's fidelity and a robust pulse, against qutip-qtrl and differences."""

import importlib.util
from functools import reduce

import numpy as np
import qutip
import scipy.linalg

import qutip_dqd as dqd

from . import four_levels as plain
from .timing import error, race, row

# In µs. Both spins are seen from the frame of the left one's carrier.
MHZ = 2 * np.pi
RABI, GAP, CROSSTALK, EXCHANGE, T1, T2 = 2 * MHZ, 12 * MHZ, 0.3, 2 * MHZ, 1000.0, 20.0
DEVICE = dqd.Device(rabi=RABI, larmor=dqd.Pair(12e3 * MHZ, 12e3 * MHZ + GAP), crosstalk=CROSSTALK)


def _drive(sigma):
    return qutip.liouvillian(RABI / 2 * ((sigma & plain.ONE) + CROSSTALK * (plain.ONE & sigma)))


ZEEMAN = -GAP / 2 * (plain.ONE & qutip.sigmaz())
DRIFT = qutip.liouvillian(ZEEMAN, plain.collapse_operators(T1, T2))
CONTROLS = [
    _drive(qutip.sigmax()),
    _drive(qutip.sigmay()),
    qutip.liouvillian(-EXCHANGE * plain.SINGLET),
]
# The gate takes 1 µs, after which that frame is the rotating frame again.
TARGET = qutip.to_super(qutip.gates.cnot())


def _changes(samples):
    """The reference: the propagator, and its derivative by each of `samples` (pieces, 3)."""
    terms = plain.real_table(CONTROLS).reshape(3, 16, 16) / len(samples)
    drift = plain.real_table([DRIFT]).reshape(16, 16) / len(samples)
    exponents = drift + np.tensordot(samples, terms, 1)
    pieces = list(scipy.linalg.expm(exponents))

    def product(matrices):
        return reduce(lambda earlier, later: later @ earlier, matrices, np.eye(16))

    def by_piece(n):
        slopes = [scipy.linalg.expm_frechet(exponents[n], term)[1] for term in terms]
        return product(pieces[n + 1 :]) @ np.array(slopes) @ product(pieces[:n])

    return product(pieces), np.array([by_piece(n) for n in range(len(samples))])


def _by_qtrl(samples):
    """Return a function that gives qutip-qtrl's own figure of merit and its gradient.

    That is the squared distance from the target. The optimiser is set up outside the timing.
    """
    from qutip_qtrl.pulseoptim import create_pulse_optimizer

    optimizer = create_pulse_optimizer(
        DRIFT, CONTROLS, qutip.qeye_like(TARGET), TARGET, len(samples), 1.0, dyn_type="GEN_MAT"
    )
    dynamics = optimizer.dynamics
    dynamics.initialize_controls(samples)

    def value_and_gradient():
        dynamics.flag_system_changed()
        return dynamics.fid_computer.get_fid_err(), dynamics.fid_computer.get_fid_err_gradient()

    return value_and_gradient


def gradient():
    samples = np.random.default_rng(0).uniform(0, 0.7, (100, 3))
    device = DEVICE.replace(T1=T1, T2=T2)

    def steps():
        pulse = dqd.Pulse("left", duration=1, envelope=samples[:, 0] + 1j * samples[:, 1])
        return dqd.Simultaneous(pulse, dqd.Wait(1, exchange=EXCHANGE, envelope=samples[:, 2]))

    whole, changes = _changes(samples)
    target = plain.real_table([TARGET]).reshape(16, 16)
    peers = [_by_qtrl(samples)] if importlib.util.find_spec("qutip_qtrl") else []
    both, value, *others = race(
        lambda: dqd.gate_gradient(device, steps(), "cnot"),
        lambda: dqd.gate_fidelity(device, steps(), "cnot"),
        *peers,
    )
    drive, exchange = both.value[1]
    found = np.stack([drive.real, drive.imag, exchange], axis=1)
    ours = both.seconds, error(found, np.tensordot(changes, target) / 20)
    alone = value.seconds, error(value.value, np.vdot(whole, target) / 20 + 1 / 5)
    name = "Fidelity and gradient, 100 samples of I, Q and J"
    row(name, "our fidelity alone", alone, ours, at_most=4)
    for peer in others:
        theirs = error(peer.value[1], np.tensordot(changes, whole - target) / 16)
        row("", "qutip-qtrl", (peer.seconds, theirs), ours, faster=20)


def robust_pulse():
    """The error in this row is the mean infidelity that was reached. The aim is 3e-5 in 3 s."""
    device = DEVICE.replace(offset=dqd.Pair(np.linspace(-0.3, 0.3, 7) * MHZ, 0))
    square = dqd.Pulse("left", duration=1.5, envelope=np.full(40, 1 / 12))
    gate = qutip.gates.rx(np.pi / 2) & plain.ONE
    search, value = race(
        lambda: dqd.optimize(device, square, gate),
        lambda: dqd.gate_fidelity(device, square, gate),
        rounds=3,
    )
    # Differences take one fidelity for the value, and one for each of the 80 numbers.
    differences = value.seconds * 81 * len(search.value.history)
    name, baseline = (
        "A robust quarter turn, 40 samples, 7 offsets",
        "as many gradients by differences",
    )
    row(name, baseline, (differences, None), (search.seconds, search.value.infidelity))
