"""The exponential and the periodic solver on their own, for any size, against SciPy."""

import numpy as np
import pytest
from common import assert_close
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from qutip_dqd._linear import exponential, periodic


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


@pytest.mark.parametrize("scale", [0.01, 1])
def test_a_period_from_any_beginning(scale):
    rng = np.random.default_rng(1)
    steady, wave = scale * damped(rng, 2, 2, 3, 3)
    begins, spans, vector = rng.random(2), rng.uniform(0, 4, (2, 6)), rng.normal(size=3) + 0j
    norm = sum(np.linalg.norm(x, 2, axis=(1, 2)).max() for x in (steady, wave))
    count = int(periodic.slice_counts(np.array(norm)))
    cosine = np.cos(2 * np.pi * periodic.sample_times(count))[..., None, None]
    samples = (steady[:, None, None] + cosine * wave[:, None, None]) / count
    ours = periodic.Period(samples, norm / count).advance(begins, spans, vector[None, None])
    for k, begin in enumerate(begins):
        exact = solve_ivp(
            lambda t, v, k=k: v @ (steady[k] + np.cos(2 * np.pi * t) * wave[k]),
            (begin, begin + 4), vector, "DOP853", dense_output=True, rtol=1e-13, atol=1e-14,
        )  # fmt: skip
        assert_close(ours[k, :, 0], exact.sol(begin + spans[k]).T, 1e-10)
