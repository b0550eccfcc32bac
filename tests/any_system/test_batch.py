"""The argument `batch`: each member gets what `qutip.mesolve` gives for its own `args`."""

import math
import pickle
import threading

import numpy as np
import pytest
import qutip

import qutip_dqd as dqd
from qutip_dqd._any_system import evolution

mesolve = dqd.analytic.mesolve
TIGHT = {"method": "vern9", "atol": 1e-14, "rtol": 1e-13, "nsteps": 10**7}
B = qutip.destroy(3)
N, X, Y = B.dag() @ B, B + B.dag(), 1j * (B.dag() - B)
KET = qutip.Qobj([0.6, 0.8j, 0])
TIMES = np.linspace(0, 2, 5)
BATCH = {"a": np.array([[0.0], [0.7], [1.9]]), "d": np.array([-1.0, 0.4])}
pytestmark = pytest.mark.filterwarnings("ignore:.*compilation of string", "ignore:The signature")


def member_by_member(H, c_ops, state=KET, batch=BATCH, times=TIMES):
    arrays = dict(zip(batch, np.broadcast_arrays(*batch.values()), strict=True))
    shape = next(iter(arrays.values())).shape
    states = [
        qutip.mesolve(
            H, state, times, c_ops, args={k: float(a[i]) for k, a in arrays.items()}, options=TIGHT
        ).states
        for i in np.ndindex(shape)
    ]
    return np.reshape([[s.full() for s in row] for row in states], (*shape, len(times), 3, -1))


DETUNED = [N, lambda t, d: d]
FORMS = {
    "NumPy": ([DETUNED, [X, lambda t, a: a * np.exp(-((t - 1) ** 2))]], [0.3 * B]),
    "math": ([DETUNED, [X, lambda t, a: math.sin(a * t)]], [0.3 * B]),
    "a branch on time": ([DETUNED, [X, lambda t, a: a * t if t > 0 else 0.0]], []),
    "a branch on the member": ([DETUNED, [X, lambda t, a: np.cos(t) if a else 0.0]], [B]),
    "a sum over the array": ([DETUNED, [X, lambda t, a: np.sum(a * np.cos(t))]], [B]),
    "a dict": ([[N, lambda t, args: args["d"]], [X, lambda t, args: args["a"] * t]], [B]),
    "strings": ([[N, "d"], [X, "a * cos(t)"]], [[B, "sqrt(a)"]]),
    "an offset and a drive": ([X, [N, lambda t, a, d: d + a * np.cos(3 * t)]], [0.3 * B]),
    "chirps": ([N, [X, lambda t, a, d: np.cos((a + d) * t**2)]], [0.3 * B]),
    "complex": (
        [[B, lambda t, a, d: a * np.exp(1j * d * t)], [B.dag(), "a * exp(-1j * d * t)"]],
        [],
    ),
    "a jump of two terms": (X, [[[B, lambda t, a: a * t], [N, lambda t, d: np.exp(1j * d * t)]]]),
    "operator functions": (lambda t, d: d * N + X, [lambda t, a: a * t * B]),
    "a Liouvillian": (
        qutip.liouvillian(
            qutip.QobjEvo([X, DETUNED], args={"d": 9}),
            [qutip.QobjEvo([B, lambda t, a: a + 1j * t], args={"a": 9})],
        ),
        [],
    ),
    "not Hermitian": ([X, DETUNED, [-1j * N, lambda t, a: 9 * a]], []),
    "many blocks": (DETUNED, [[N, lambda t, a: a * t]]),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_coefficients(form):
    H, c_ops = FORMS[form]
    expected = member_by_member(H, c_ops)
    result = mesolve(H, KET, TIMES, c_ops, batch=BATCH)
    np.testing.assert_allclose(result.states, expected, rtol=0, atol=1e-10)
    np.testing.assert_array_equal(result.final_state, result.states[:, :, -1])

    rho = expected if expected.shape[-1] > 1 else expected * expected.conj().swapaxes(-1, -2)
    result = mesolve(H, KET, TIMES, c_ops, e_ops=[Y, B], batch=BATCH)
    assert [values.dtype for values in result.expect] == [float, complex]
    for values, e_op in zip(result.expect, [Y, B], strict=True):
        np.testing.assert_allclose(values, np.einsum("ij,...ji", e_op.full(), rho), atol=1e-10)


def test_a_numpy_function_is_called_with_arrays():
    calls = []

    def pulse(t, a, d):
        calls.append(t)
        return a * np.where(t > 0, np.sin(t + d), 0.0)

    batch = {"a": np.linspace(0, 1, 30)[:, None], "d": np.linspace(0, 1, 20)}
    mesolve([N, [X, pulse]], KET, TIMES, e_ops=N, batch=batch)
    assert len(calls) < 50


@pytest.mark.parametrize("hint", [{}, {"period": 0.5}, {"switches": [0.7]}])
def test_tiles_and_threads_change_nothing(hint, monkeypatch):
    H, c_ops = [X, [N, lambda t, a, d: d + a * np.cos(4 * np.pi * t)]], [0.3 * B]
    threads, run = set(), evolution.Evolution.run

    def noted(*arguments):
        threads.add(threading.get_ident())
        run(*arguments)

    monkeypatch.setattr(evolution.Evolution, "run", noted)
    monkeypatch.setattr(evolution.Stage, "members_at_once", lambda *_: 2)
    monkeypatch.setattr("qutip_dqd._any_system.reading.pieces.FITTED_MEMBERS", 4)
    with dqd.limits(threads=2):
        result = mesolve(H, KET, TIMES, c_ops, batch=BATCH, **hint)
    assert threads - {threading.get_ident()}
    np.testing.assert_allclose(result.states, member_by_member(H, c_ops), rtol=0, atol=1e-10)


def test_each_member_has_its_own_brief_pulse():
    starts, widths = np.linspace(3, 900, 20)[:, None], np.array([1e-3, 0.37])
    H = [qutip.sigmax(), lambda t, start, width: 1.0 * (start <= t) * (t < start + width)]
    batch = {"start": starts, "width": widths}
    result = mesolve(H, qutip.basis(2), [0, 1000], e_ops=qutip.sigmay(), batch=batch)
    np.testing.assert_allclose(
        result.expect[0][..., 1], 0 * starts - np.sin(2 * widths), atol=1e-10
    )


def test_members_with_rates_far_apart():
    hop, fast = (qutip.sigmam() & qutip.qeye(2)).to("dense"), np.array([1e-3, 1e6, 1e12])
    c_ops = [[c, lambda t, fast: np.sqrt(fast) * (t > 1)] for c in (hop, hop.dag())]
    c_ops.append(qutip.qeye(2) & qutip.sigmam())
    e_ops = [qutip.qeye(2) & qutip.fock_dm(2), qutip.sigmaz() & qutip.qeye(2)]
    result = mesolve(0 * hop, qutip.basis([2, 2]), [0, 3], c_ops, e_ops=e_ops, batch={"fast": fast})
    np.testing.assert_allclose(result.expect[0][:, 1], np.exp(-3), rtol=0, atol=1e-11)
    np.testing.assert_allclose(result.expect[1][:, 1], np.exp(-4 * fast), rtol=0, atol=1e-11)


def test_the_result_of_a_batch():
    (H, c_ops), times = FORMS["NumPy"], [0, 2, 1]
    e_ops = {"N": N, "tN": qutip.QobjEvo([N, lambda t: t])}
    e_ops["purity"] = lambda t, state: t * state.purity()
    options = {"store_final_state": True}
    result = mesolve(H, KET, times, c_ops, e_ops=e_ops, options=options, batch=BATCH)
    alone = mesolve(H, KET, times, c_ops, e_ops=e_ops, options=options, args={"a": 1.9, "d": -1})
    assert isinstance(result, qutip.Result)
    assert list(result.e_data) == list(e_ops)
    np.testing.assert_allclose(np.array(result.expect)[:, 2, 0], alone.expect, atol=1e-12)
    np.testing.assert_allclose(result.final_state[2, 0], alone.final_state.full(), atol=1e-12)
    assert "(3, 2) members" in repr(result)

    result = mesolve(H, KET, times, c_ops, batch=BATCH)
    assert b"_any_system" not in pickle.dumps(result)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).states, result.states)


@pytest.mark.slow
def test_it_works_inside_a_sweep():
    pytest.importorskip("xarray")
    H, c_ops = FORMS["NumPy"]

    def final(a, d):
        return mesolve(H, KET, TIMES, c_ops, e_ops=N, batch={"a": a, "d": d}).expect[0][..., -1]

    swept = dqd.sweep(final, {"a": BATCH["a"][:, 0], "d": BATCH["d"]}, chunk_size=2)
    np.testing.assert_allclose(swept, final(**BATCH), atol=1e-12)


@pytest.mark.parametrize(
    ("batch", "error", "words"),
    [
        ([1, 2], TypeError, "batch must be a dict"),
        ({"a": ["x"]}, TypeError, r"batch\['a'\] must be an array of numbers"),
        ({"a": [1, np.nan]}, ValueError, "no NaN"),
        ({"a": []}, ValueError, "must have values"),
        ({"a": [1, 2], "d": [1, 2, 3]}, ValueError, r"a \(2,\), d \(3,\)"),
        ({"a": [1, 2], "typo": [1, 2]}, ValueError, r"batch\['typo'\] reaches no coefficient"),
        ({"a": [1, np.inf]}, ValueError, "H must be finite"),
        ({"a": np.ones((10**4, 1)), "d": np.ones(10**7)}, MemoryError, "states of shape"),
    ],
)
def test_bad_input(batch, error, words):
    with pytest.raises(error, match=words):
        mesolve([X, lambda t, a, d=1: a * d], KET, TIMES, batch=batch)
