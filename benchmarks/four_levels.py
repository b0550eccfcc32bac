"""The two spins in the dots, as a user would write them without this package.

The model is the paper's, at full polarization, so that only ↓ → ↑ flips act.
"""

import numpy as np
import qutip
import scipy.linalg

ONE = qutip.qeye(2)
SX = [(qutip.sigmax() & ONE).to("csr"), (ONE & qutip.sigmax()).to("csr")]
SZ = ((qutip.sigmaz() & ONE) + (ONE & qutip.sigmaz())).to("csr")
SINGLET = qutip.ket2dm(qutip.singlet_state())
ANGLES = (np.pi / 2, np.pi / 8)
OPTIONS = {"atol": 1e-10, "rtol": 1e-8}


def _jump(target, source):
    return qutip.Qobj(np.outer(np.eye(4)[target], np.eye(4)[source]), dims=SZ.dims).to("csr")


JUMPS = [_jump(*pair) for pair in [(0, 1), (0, 2), (1, 3), (2, 3)]] + [
    _jump(n, n) for n in range(4)
]


def rates(T1, T2):
    """Return the rate of each of JUMPS."""
    return [1 / T1] * 4 + [1 / T2 - downs / T1 for downs in (0, 1, 1, 2)]


def collapse_operators(T1, T2):
    return [np.sqrt(rate) * jump for rate, jump in zip(rates(T1, T2), JUMPS, strict=True)]


def hamiltonians(crosstalk, offset):
    return [(SX[k] + crosstalk * SX[1 - k] - offset * SZ) / 2 for k in (0, 1)]


def by_mesolve(generators, c_ops=()):
    rho = SINGLET
    for generator, angle in zip(generators, ANGLES, strict=True):
        rho = qutip.mesolve(generator, rho, [0, angle], list(c_ops), options=OPTIONS).final_state
    return rho.diag().real


def from_operators(T1, T2, crosstalk, offset):
    return by_mesolve(hamiltonians(crosstalk, offset), collapse_operators(T1, T2))


def liouvillians(T1, T2, crosstalk, offset):
    c_ops = collapse_operators(T1, T2)
    return [qutip.liouvillian(H, c_ops) for H in hamiltonians(crosstalk, offset)]


# The Pauli basis makes the generators real, which is several times quicker to exponentiate.
PAULIS = [ONE, qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
BASIS = np.array([(a & b).full().ravel("F") / 2 for a in PAULIS for b in PAULIS]).T


def real_table(superoperators):
    """Return each superoperator in that basis, as a row of 256 numbers."""
    return np.array([(BASIS.conj().T @ s.full() @ BASIS).real.ravel() for s in superoperators])


def components(rho):
    return (BASIS.conj().T @ rho.full().ravel("F")).real


def populations(vectors):
    return (vectors @ BASIS[::5].T).real.astype(float)


_TABLE = real_table([*map(qutip.liouvillian, [*SX, SZ]), *map(qutip.lindblad_dissipator, JUMPS)])


def by_expm(T1, T2, crosstalk, offset, angles=ANGLES, expm=scipy.linalg.expm):
    """Return the populations (n, 4) for arrays (n,) of parameters."""
    state = components(SINGLET)[:, None]
    for k, angle in enumerate(angles):
        drives = [np.ones_like(crosstalk) / 2, crosstalk / 2][:: 1 - 2 * k]
        weights = np.array([*drives, -offset / 2, *rates(T1, T2)]) * angle
        state = expm((weights.T @ _TABLE).reshape(-1, 16, 16)) @ state
    return populations(state[..., 0])


def long_expm(matrices):
    """The reference: a Taylor series in extended precision, where the platform has it."""
    parts = 64 * 2 ** int(np.log2(1 + np.abs(matrices).max() / 8))
    small = matrices.astype(np.longdouble) / parts
    total = term = np.eye(matrices.shape[-1], dtype=np.longdouble)
    for order in range(1, 20):
        term = term @ small / order
        total = total + term
    return np.linalg.matrix_power(total, parts)


def random_devices(count):
    rng = np.random.default_rng(0)
    ranges = {"T1": (200, 2000), "T2": (10, 100), "crosstalk": (0, 0.2), "offset": (-0.2, 0.2)}
    return {name: rng.uniform(*bounds, count) for name, bounds in ranges.items()}
