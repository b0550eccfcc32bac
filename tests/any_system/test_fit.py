"""The polynomial fit, against the functions themselves."""

import numpy as np
import pytest

from qutip_dqd._linear.fit import TooRough, fit

X = np.random.default_rng(1).uniform(0, 1, 4000)


def signals(*functions):
    return lambda x: np.stack([function(x) for function in functions], axis=1)


@pytest.mark.parametrize(
    ("function", "panels", "error"),
    [
        (lambda x: np.exp(-((x - 0.5) ** 2) * 32), 4, 1e-12),
        (lambda x: np.exp(300j * x**2), 64, 1e-12),
        (lambda x: 1.0 * (x > 0.3137), 2, 0),
        (lambda x: np.abs(x - 0.3137), 8, 1e-12),
        (lambda x: np.sin(7 * x) * (x > 0.3137) - (x < 0.77), 4, 1e-12),
        (lambda x: np.sin(5 * (x - 0.3137)) ** 2 * (x > 0.3137), 6, 1e-12),
        (np.sqrt, 80, 1e-12),
        (lambda x: np.cos(1e6 + 9 * x), 2, 1e-9),
        (lambda x: np.cos(9 * x).astype(np.float32), 2, 3e-7),
    ],
)
def test_functions_are_reproduced_by_few_panels(function, panels, error):
    (fitted,) = fit(signals(function), 0, 1, 1e-12)
    assert np.abs(fitted.at(X) - function(X)).max() <= error
    assert len(fitted.series) <= panels


def test_each_signal_has_its_own_degree_and_keeps_its_batch_axes():
    slopes = np.arange(6.0).reshape(2, 3)
    sample = signals(lambda x: np.multiply.outer(x, slopes), lambda x: np.add.outer(0 * x, slopes))
    ramp, constant = fit(sample, 0, 1, [1e-12, 0], cuts=[0.25, 7])
    assert ramp.series.shape == (2, 2, 2, 3)
    assert constant.series.shape == (2, 1, 2, 3)
    np.testing.assert_allclose(ramp.at(X), sample(X)[:, 0], atol=1e-14)


def test_a_witness_reveals_a_narrow_pulse_and_breakpoints_place_its_edges():
    sample, seen = signals(lambda x: 1.0 * ((x >= 0.4) & (x < 0.40001))), np.array([0.400003])
    assert not fit(sample, 0, 1, 1e-12)[0].series.any()
    (found,) = fit(sample, 0, 1, 1e-12, witnesses=(seen, sample(seen)), breakpoints=[0.4, 0.9])
    assert found.series[:, 0] @ np.diff(found.edges) == pytest.approx(1e-5, abs=1e-15)
    assert 0.4 in found.edges
    assert 0.9 not in found.edges


def test_noise_is_too_rough():
    with pytest.raises(TooRough):
        fit(lambda x: np.random.default_rng(0).random((len(x), 1)), 0, 1, 1e-12)
