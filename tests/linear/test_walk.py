"""Tables that are no spin pair, by every route, against SciPy's integrator."""

from contextlib import contextmanager

import numpy as np
import pytest
from common import assert_close
from numpy.polynomial import chebyshev
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from qutip_dqd._linear import exponential, stepper
from qutip_dqd._linear.polynomials import Polynomials
from qutip_dqd._linear.table import Table, Waveform
from qutip_dqd._linear.terms import Terms
from qutip_dqd._linear.walk import Walk
from qutip_dqd._support import tiling

SIZE = 3
#: Zero, then a cubic of full height, then a constant.
ENVELOPE = Polynomials(
    np.array([0, 0.2, 0.45, 1]), np.array([[0, 0, 0, 0], [0.1, 0.3j, -0.2, 1], [0.7j, 0, 0, 0]])
)


def random_terms(rng, *batch):
    """Return unsymmetric complex matrices. The first one damps, and the others only turn."""
    turns, loss = rng.normal(size=(2, 3, *batch, SIZE, SIZE, 2)) @ [1, 1j]
    matrices = turns - turns.conj().swapaxes(-1, -2)
    matrices[0] -= 0.02 * loss[0] @ loss[0].conj().swapaxes(-1, -2)
    return Terms(np.moveaxis(matrices, (-2, -1), (1, 2)))


def walked(tables, vector, times):
    """Return the path (size, members, times) and the last state."""
    out = np.full((SIZE, 2, len(times)), np.nan, complex)

    def write(columns, values, since):
        out[..., columns] = np.where(times[columns] >= since, values[0], out[..., columns])

    walk = Walk(vector.reshape(1, SIZE, 1, 1), times, write)
    for table in tables:
        walk.propagate(table)
    return out, walk.vectors[0, ..., 0]


def integrated(table, member, vector, times):
    """Return one member's path (size, times) through one piece that starts at 0."""

    def own(value):
        return np.broadcast_to(value, (2, 1))[member, 0]

    matrices = table.terms.matrices.reshape(3, SIZE, SIZE, -1)
    matrices = matrices[..., member % matrices.shape[-1]]

    def slope(t, v):
        weights, t = np.array([own(w) for w in table.weights]), t + own(table.clock)
        for amplitudes, frequency, envelope, begin, span in table.waveforms:
            value = np.exp(1j * own(frequency) * t)
            if envelope:
                x = (t - own(begin)) / own(span)
                k = np.searchsorted(envelope.edges[1:-1], x)
                low, high = envelope.edges[k : k + 2]
                value *= chebyshev.chebval(2 * (x - low) / (high - low) - 1, envelope.series[k])
            weights += [(own(a) * value).real for a in amplitudes]
        return v @ np.tensordot(weights, matrices, 1)

    how = {"t_eval": times, "rtol": 1e-12, "atol": 1e-13}
    return solve_ivp(slope, (0, times[-1]), vector, "DOP853", **how).y


@contextmanager
def route(by_marching):
    """Make marching the vectors, or else the unit matrix, seem quicker. Check that it was done."""
    counts, march = set(), stepper.Stepper.march

    def counted(self, starts, *arguments):
        counts.add(starts.shape[2])
        return march(self, starts, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stepper.Stepper, "march", counted)
        patch.setattr(exponential, "power_seconds", lambda *_: 50 if by_marching else -50)
        yield
    assert (SIZE not in counts) == by_marching


def pair_of(first, second):
    return np.array([[first], [second]], float)


CASES = {
    "a period": {
        "waveforms": (Waveform((0, 0.6, 0.4j), 9.0),),
        "period": 2 * np.pi / 9,
        "clock": 0.3,
    },
    "two periods": {
        "waveforms": (Waveform((0, 0.6, 0.4j), pair_of(9, -4)),),
        "period": 2 * np.pi / pair_of(9, 4),
    },
    "two tones": {
        "waveforms": (Waveform((0, 1, 0), 3.0), Waveform((0, pair_of(0, 0.3), 0.5j), 17.0)),
        "clock": pair_of(0.1, 2),
    },
    "an envelope": {"waveforms": (Waveform((0, pair_of(1, 2), -1j), 0.0, ENVELOPE, 0.0, 3.0),)},
    "two spans": {"waveforms": (Waveform((0, 1, 1j), 2.0, ENVELOPE, -0.1, pair_of(3.1, 5)),)},
}


@pytest.mark.parametrize("batch", [(), (2, 1)], ids=["shared terms", "own terms"])
@pytest.mark.parametrize("case", CASES)
def test_weights_that_vary(case, batch, monkeypatch, each_engine):
    if batch:
        # So that slices, members and outputs all come in several parts.
        monkeypatch.setattr(tiling, "WORKING_NUMBERS", 24)
        monkeypatch.setattr(tiling, "CACHED_NUMBERS", 64)
    rng = np.random.default_rng(0)
    terms, vector = random_terms(rng, *batch), rng.normal(size=SIZE) + 0j
    weights = (1.0, pair_of(0.2, -0.9), 0.0)
    table = Table(terms, 1, 2, 0.0, 3.0, weights, terms.norm(weights), **CASES[case])
    times = np.sort([0, *rng.uniform(0, 3, 37), 3])
    expected = np.stack([integrated(table, member, vector, times) for member in (0, 1)], axis=1)
    for by_marching in (True, False):
        with route(by_marching):
            path, last = walked([table], vector, times)
        assert_close(path, expected, 1e-10)
        assert_close(last, path[..., -1], 1e-12)


def test_members_that_start_elsewhere_in_the_period_share_it(monkeypatch):
    windows, prepare = [], stepper.Stepper.__init__
    monkeypatch.setattr(
        stepper.Stepper,
        "__init__",
        lambda self, window, repeats: (
            windows.append(window.members) or prepare(self, window, repeats)
        ),
    )
    rng = np.random.default_rng(1)
    terms, vector, times = random_terms(rng), rng.normal(size=SIZE) + 0j, np.array([0.01, 0.9, 3])
    fields = CASES["a period"] | {"clock": pair_of(0.65, 41.3)}
    # Strong decay cannot be undone, so there each member has a window of its own.
    for damping, members in ((1.0, 1), (40.0, 2)):
        weights = (damping, 0.3, 0.0)
        table = Table(terms, 1, 2, 0.0, 3.0, weights, terms.norm(weights), **fields)
        path = walked([table], vector, times)[0]
        assert windows.pop() == members
        assert_close(path[:, 1], integrated(table, 1, vector, times), 1e-10)


@pytest.mark.parametrize("outputs", [2, 60, 3000])
@pytest.mark.parametrize("clocks", ["one", "two"])
def test_many_constant_pieces(outputs, clocks):
    rng = np.random.default_rng(2)
    terms, vector = random_terms(rng), rng.normal(size=SIZE) + 0j
    weights = (1.0, rng.normal(size=(40, 2, 1)), rng.normal(size=(40, 1, 1)))
    durations = rng.uniform(0, 0.3, (40, 1 if clocks == "one" else 2, 1))
    starts = durations.cumsum(axis=0) - durations
    times = np.linspace(0, durations.sum(axis=0).min(), outputs)
    path = walked(
        [Table(terms, 40, 2, starts, durations, weights, terms.norm(weights))], vector, times
    )[0]
    for column in rng.integers(outputs, size=5):
        expected = vector
        for k in range(40):
            generator = np.tensordot(
                [1, weights[1][k, 1, 0], weights[2][k, 0, 0]], terms.matrices, 1
            )
            elapsed = np.clip(times[column] - starts[k, -1, 0], 0, durations[k, -1, 0])
            expected = expected @ expm(generator * elapsed)
        assert_close(path[:, 1, column], expected, 1e-12)


@pytest.mark.parametrize("members", [2, 300])
def test_instant_maps_come_before_their_pieces(members):
    rng = np.random.default_rng(3)
    terms, vector = random_terms(rng), rng.normal(size=SIZE) + 0j
    maps = rng.normal(size=(SIZE, SIZE, 1)) + 0j, rng.normal(size=(SIZE, SIZE, members)) + 0j
    order, weights = np.array([1, -1, 0, 0, 1, -1, 1]), (1.0, rng.normal(size=(7, 1)), 0.0)
    starts = 0.2 * np.arange(7.0)[:, None]
    walk = Walk(vector.reshape(1, SIZE, 1))
    walk.propagate(
        Table(
            terms, 7, 1, starts, 0.2, weights, terms.norm(weights), maps=maps, order=order[:, None]
        )
    )
    for k, which in enumerate(order):
        vector = vector if which < 0 else vector @ maps[which][..., -1]
        vector = vector @ expm(0.2 * np.tensordot([1, weights[1][k, 0], 0], terms.matrices, 1))
    assert_close(walk.vectors[0, :, -1], vector, 1e-11)
