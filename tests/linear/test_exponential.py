"""The exponential on its own, for any size, against SciPy."""

import numpy as np
import pytest
from common import assert_close
from scipy.linalg import expm

from qutip_dqd._linear import exponential


def damped(rng, *shape):
    """Return unsymmetric complex generators that let nothing grow."""
    turn, loss = rng.normal(size=(2, *shape)) + 1j * rng.normal(size=(2, *shape))
    return turn - turn.conj().swapaxes(-1, -2) - 0.01 * loss @ loss.conj().swapaxes(-1, -2)


def test_orbit_and_expm1():
    rng = np.random.default_rng(0)
    generators, vectors = damped(rng, 3, 5, 5), rng.normal(size=(3, 2, 5))
    norms, times = (
        np.linalg.norm(generators, 2, axis=(1, 2)),
        rng.uniform(0, [[0.1], [3], [90]], (3, 20)),
    )
    exact = expm(generators[:, None] * times[..., None, None])
    assert_close(
        exponential.orbit(generators, norms, times, vectors), vectors[:, None] @ exact, 1e-12
    )
    assert_close(
        exponential.expm1(7 * generators, 7 * norms.max()) + np.eye(5), expm(7 * generators), 1e-13
    )


@pytest.mark.parametrize("norm", [2.9e-4, 0.049, 0.29, 0.79, 3])
@pytest.mark.parametrize("members", [1, 70])
def test_a_small_change_keeps_its_digits(norm, members):
    rates = -norm * np.linspace(1, 0.5, 4 * members).reshape(members, 4)
    change = exponential.expm1(rates[..., None] * np.eye(4), norm)
    assert_close(np.einsum("mii->mi", change) / np.expm1(rates), 1, 1e-15)
