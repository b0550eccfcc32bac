"""The Taylor stepper on its own: its bound, its readout, its memory, and its threads."""

import threading
import tracemalloc
from concurrent.futures import CancelledError

import numpy as np
import pytest
from common import assert_close
from numpy.polynomial import Chebyshev, Polynomial
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

import qutip_dqd as dqd
from qutip_dqd._kernel import choice
from qutip_dqd._linear import stepper
from qutip_dqd._linear.polynomials import Polynomials
from qutip_dqd._linear.sparse import Entries, SparseTerms
from qutip_dqd._linear.table import Table, Waveform
from qutip_dqd._linear.terms import Terms
from qutip_dqd._linear.walk import Walk
from qutip_dqd._support import progress

#: Its exponential rotates (1, 0) to (cos, sin).
ROTATION = Terms(np.array([[[0.0, 1.0], [-1.0, 0.0]]]))


def chain(size, dtype=float):
    """Return an unsymmetric, damped chain as a matrix, and as terms that list each entry twice."""
    rng = np.random.default_rng(0)
    hops = rng.uniform(0.5, 2, size - 1) * (
        np.exp(1j * np.arange(size - 1)) if dtype is complex else 1
    )
    matrix = sparse.diags(
        [hops, -rng.uniform(0, 0.2, size), -0.9 * hops.conj()], [1, 0, -1]
    ).tocoo()
    row, column = np.tile(matrix.row, 2), np.tile(matrix.col, 2)
    value = np.concatenate([0.25 * matrix.data, 0.75 * matrix.data])
    return matrix.tocsr(), SparseTerms(Entries(0 * row, row, column, value), size, 1, 2)


def piece(terms, duration, weight=1.0, **fields):
    return Table(terms, 1, 2, 0.0, duration, (weight,), terms.norm((weight,)), **fields)


def walked(table, vector, times, readout=None):
    """Return the outputs (readings, members, times) and the last state (size, members)."""
    parts = []
    start = np.reshape(vector, (1, -1, 1, 1))
    walk = Walk(start, np.array(times), lambda _, path, __: parts.append(path[0]), readout=readout)
    walk.propagate(table)
    return np.concatenate(parts, axis=-1), walk.vectors[0, ..., 0]


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
@pytest.mark.parametrize("power", [0, 3, 9])
def test_a_series_whose_first_terms_vanish_is_not_cut_short(power, scale, each_engine):
    series = Polynomial.basis(power).convert(kind=Chebyshev, domain=[0, 1]).coef
    waveform = Waveform((7.0,), envelope=Polynomials(np.array([0.0, 1.0]), series[None]))
    times = np.array([0, 0.05, 0.4, 1])
    path, _ = walked(piece(ROTATION, 1.0, 0.0, waveforms=(waveform,)), [scale, 0.0], times)
    angle = 7 * times ** (power + 1) / (power + 1)
    assert_close(path[:, 0] / scale, [np.cos(angle), np.sin(angle)], 1e-13)


@pytest.mark.parametrize("weights", [1.0, np.linspace(0.1, 3, 6)[:, None]], ids=["one", "six"])
@pytest.mark.parametrize(
    ("terms_type", "vector_type", "form"),
    [
        (float, float, np.real),
        (float, float, sparse.csr_array),
        (float, complex, np.array),
        (complex, float, np.real),
        (complex, complex, sparse.csr_array),
    ],
)
def test_a_sparse_piece_and_its_readout(terms_type, vector_type, form, weights, each_engine):
    (matrix, terms), rng = chain(60, terms_type), np.random.default_rng(1)
    terms.may_be_dense, times = False, [0, 0.3, 0.31, 2.5]
    vector = rng.normal(size=(60, 2)) @ [1, 1j if vector_type is complex else 0]
    readout = form(rng.normal(size=(3, 60, 2)) @ [1, 1j] * (rng.random((3, 60)) < 0.2))
    readings, end = walked(piece(terms, 4.0, weights), vector, times, readout)
    for member, weight in enumerate(np.ravel(weights)):
        *states, last = [vector @ expm(weight * t * matrix.toarray()) for t in (*times, 4)]
        assert_close(readings[:, member], readout @ np.transpose(states), 1e-12)
        assert_close(end[:, member], last, 1e-12)
    assert "matrices" not in vars(terms)


def test_memory_grows_as_the_entries_and_not_with_the_outputs(each_engine):
    (matrix, terms), times = chain(50_000), np.linspace(0, 2, 2000)
    terms.may_be_dense, vector = False, np.cos(np.arange(50_000.0))
    readout = sparse.csr_array(([1.0], ([0], [7])), (1, 50_000))
    choice.load("qutip_dqd._linear.taylor_kernel")
    tracemalloc.start()
    readings, _ = walked(piece(terms, 2.0), vector, times, readout)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The states at all times would take 800 MB.
    assert peak < 50e6
    assert_close(readings[0, 0, -1], expm_multiply(2 * matrix.T, vector)[7], 1e-12)


@pytest.mark.parametrize("may_be_dense", [True, False])
def test_many_periods_of_a_large_piece(may_be_dense, monkeypatch):
    monkeypatch.setattr(choice, "LOAD_FROM_SECONDS", 0)
    counts, march = set(), stepper.Stepper.march
    monkeypatch.setattr(
        stepper.Stepper, "march", lambda self, v, *a: counts.add(v.shape[2]) or march(self, v, *a)
    )
    (matrix, terms), times = chain(40), np.array([0.2, 17.77, 30])
    terms.may_be_dense, vector = may_be_dense, np.cos(np.arange(40.0))
    table = piece(terms, 30.0, waveforms=(Waveform((0.8,), 20.0),), period=2 * np.pi / 20)
    path, _ = walked(table, vector, times)
    exact = [vector @ expm((t + 0.04 * np.sin(20 * t)) * matrix.toarray()) for t in times]
    assert_close(path[:, 0].T, exact, 1e-12)
    assert (40 in counts) == may_be_dense


def test_a_long_flat_part_of_an_envelope_takes_one_exponential(each_engine, monkeypatch):
    calls, exponentiate = [], stepper._exponentiate
    monkeypatch.setattr(stepper, "_exponentiate", lambda *a: calls.append(1) or exponentiate(*a))
    # A ramp from 0 to 1 until t = 1, and then a plateau.
    envelope = Polynomials(np.array([0.0, 1.0, 1000.0]), np.array([[0.5, 0.5], [1.0, 0.0]]))
    speeds, times = np.array([[2.0], [3.0]]), np.array([0.5, 1, 400, 1000])
    table = piece(ROTATION, 1000.0, 0.0, waveforms=(Waveform((speeds,), envelope=envelope),))
    path, _ = walked(table, [1.0, 0.0], times, np.array([[0.0, 1.0]]))
    assert_close(path[0], np.sin(speeds * np.where(times < 1, times**2 / 2, times - 0.5)), 1e-11)
    assert len(calls) == 1


@pytest.mark.slow
def test_the_longest_stiff_piece_that_is_stepped_keeps_ten_digits():
    table = piece(ROTATION, 3e5, waveforms=(Waveform((1e-3,), 1e-3),))
    path, _ = walked(table, [1.0, 0.0], [3e5])
    assert_close(path[0, 0, 0] + 1j * path[1, 0, 0], np.exp(3e5j) * np.exp(1j * np.sin(300)), 1e-10)


def test_threads_share_a_batch_and_change_no_bit(monkeypatch):
    kernel, workers = choice.load("qutip_dqd._linear.taylor_kernel"), set()
    march = kernel.march
    monkeypatch.setattr(kernel, "march", lambda *a: workers.add(threading.get_ident()) or march(*a))
    speeds = np.linspace(1, 2, 3001)[:, None]
    table, ends = piece(ROTATION, 100.0, speeds, waveforms=(Waveform((1.0,), 1.0),)), []
    for threads in (1, 3):
        with dqd.limits(threads=threads):
            ends.append(walked(table, [1.0, 0.0], [100.0])[1])
    assert workers > {threading.get_ident()}
    assert np.array_equal(*ends)
    assert_close(ends[0][0], np.cos(100 * speeds[:, 0] + np.sin(100)), 1e-11)


def test_a_long_piece_can_be_stopped_between_short_calls(monkeypatch):
    kernel, stop, slice_counts = (
        choice.load("qutip_dqd._linear.taylor_kernel"),
        threading.Event(),
        [],
    )

    def march(generator, slices, *arguments):
        slice_counts.append(len(slices.degrees))
        stop.set()

    monkeypatch.setattr(kernel, "march", march)
    _, terms = chain(20_000)
    terms.may_be_dense = False
    with pytest.raises(CancelledError), progress.watched("a walk"), progress.until(stop):
        walked(piece(terms, 5e3), np.ones(20_000), [5e3])
    # Each of its thousands of slices takes some milliseconds.
    assert len(slice_counts) == 1
    assert slice_counts[0] < 100
