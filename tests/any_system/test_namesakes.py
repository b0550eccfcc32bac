"""The functions of `analytic` take what their namesakes in the installed QuTiP take."""

import inspect

import numpy as np
import pytest
import qutip

import qutip_dqd as dqd

TIGHT = {"method": "vern9", "atol": 1e-14, "rtol": 1e-13, "nsteps": 10**7}
A = qutip.destroy(3)
STATIC = 0.7 * A.dag() @ A + 0.2j * (A**2 - A.dag() ** 2)
H = [STATIC, [A + A.dag(), lambda t: np.sin(2 * t + 0.4) + 0.3 * np.cos(4 * t)]]
KET = qutip.Qobj([0.6, 0.48j, 0.64])


@pytest.mark.parametrize("name", ["mesolve", "sesolve", "propagator", "steadystate"])
def test_signatures(name):
    ours = inspect.signature(getattr(dqd.analytic, name)).parameters
    theirs = inspect.signature(getattr(qutip, name)).parameters
    by_position = [p.name for p in ours.values() if p.kind is p.POSITIONAL_OR_KEYWORD]
    for position, parameter in enumerate(theirs.values()):
        if parameter.kind is parameter.VAR_KEYWORD:
            continue
        # QuTiP 5.1 takes e_ops by position as _e_ops, and so on.
        keyword = parameter.name.lstrip("_")
        assert keyword in ours
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            assert by_position[position] == {"A": "H"}.get(keyword, keyword)
        if parameter.default is not parameter.empty:
            assert ours[keyword].default is not parameter.empty


def test_the_keywords_that_steadystate_documents():
    section = inspect.getdoc(qutip.steadystate).partition("Parameters")[2].partition("Returns")[0]
    documented = {line.partition(":")[0].strip() for line in section.splitlines() if ":" in line}
    keywords = {word for word in documented if word.isidentifier()}
    tuning = dict.fromkeys(keywords - {"A", "c_op_list", "rho"}, 1)
    assert tuning.keys() >= {"use_rcm", "use_wbm", "weight", "sparse", "power_tol"}
    ours = dqd.analytic.steadystate(A=STATIC, c_ops=[A], rho=KET.proj(), **tuning)
    np.testing.assert_allclose(ours.full(), qutip.steadystate(STATIC, [A]).full(), atol=1e-13)


def test_propagator_takes_the_keywords_of_qobjevo():
    keywords = {"tlist": np.linspace(0, 2, 5), "boundary_conditions": "natural", "compress": False}
    keywords |= {
        "function_style": "pythonic",
        "args": {"args": 2.0},
        "copy": True,
        "options": TIGHT,
    }
    samples = np.array([0.3, -1, 2, 0.5, 1])
    H = [[STATIC, samples], [A + A.dag(), lambda t, args: np.cos(args * t)]]
    ours = dqd.analytic.propagator(H, 1.5, **keywords)
    # QuTiP 5.1 does not pass function_style on to the functions in a list.
    theirs = qutip.propagator([H[0], [H[1][0], lambda t: np.cos(2 * t)]], 1.5, **keywords)
    np.testing.assert_allclose(ours.full(), theirs.full(), rtol=0, atol=1e-10)


def test_piecewise_t():
    H = [STATIC, [A + A.dag(), lambda t: 1.0 if t < 0.4 else 0.0]]
    expected = (-0.6j * STATIC).expm() @ (-0.4j * (STATIC + A + A.dag())).expm()
    ours = dqd.analytic.propagator(H, 1.0, None, None, None, [0.4])
    np.testing.assert_allclose(ours.full(), expected.full(), rtol=0, atol=1e-13)


@pytest.mark.parametrize("hints", [{}, {"period": np.pi}, {"switches": [-1.1], "period": np.pi}])
@pytest.mark.parametrize("c_ops", [None, [0.3 * A]])
def test_time_runs_backwards(c_ops, hints):
    def undone(start, stop):
        return qutip.propagator(H, [start, stop], c_ops, options=TIGHT)[-1].inv()

    ours = dqd.analytic.propagator(H, -7.3, c_ops, **hints)
    np.testing.assert_allclose(ours.full(), undone(-7.3, 0).full(), rtol=0, atol=1e-10)
    e_ops = [A, lambda t, state: t]
    result = dqd.analytic.mesolve(H, KET, [0.5, -5, -0.2], c_ops, e_ops=e_ops, **hints)
    expected = [qutip.expect(A, undone(t, 0.5)(KET)) for t in (-5, -0.2)]
    np.testing.assert_allclose(result.expect[0][1:], expected, rtol=0, atol=1e-10)
    assert result.e_data[1] == result.times == [0.5, -5, -0.2]


@pytest.mark.parametrize("psi0", [KET, 2 * KET, qutip.qeye(3), A + 0.3j * STATIC])
@pytest.mark.parametrize("loss", [0, 0.2j])
def test_sesolve(psi0, loss):
    arguments = [*H, -loss * A.dag() @ A], psi0.to("dense"), np.linspace(0, 2, 5)
    keywords = {"e_ops": [A, STATIC], "options": TIGHT | {"store_states": True}}
    ours, theirs = (module.sesolve(*arguments, **keywords) for module in (dqd.analytic, qutip))
    np.testing.assert_allclose(ours.expect, theirs.expect, rtol=0, atol=1e-10)
    for state, expected in zip(ours.states, theirs.states, strict=True):
        assert state.dims == expected.dims
        np.testing.assert_allclose(state.full(), expected.full(), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("H", "psi0", "words"),
    [(qutip.liouvillian(STATIC), KET, "Use mesolve"), (STATIC, KET.dag(), "psi0 must be a ket")],
)
def test_sesolve_refuses(H, psi0, words):
    with pytest.raises(TypeError, match=words):
        dqd.analytic.sesolve(H, psi0, [0, 1])
